"""Checks and conversions for arrays that may or may not be traced."""

import copy
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PyTree

from femad._errors import InputError

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy where nothing is traced, since JAX would compile each small operation."""
    return jnp if is_traced(trees) else np


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX is in float32 mode, which is too coarse for an incompressible solid. Call "
            'jax.config.update("jax_enable_x64", True) before you make any array.'
        )


def as_float64(value: Any, name: str, must_be_finite: bool = True) -> Float[Array, "..."]:
    """`value` as a float64 array. Refuses float32, and NaN where the values can be seen."""
    require_float64()
    traced = is_traced(value)
    array = jnp.asarray(value) if traced else np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold numbers, but holds {array.dtype}.")
    if array.dtype.kind == "f" and array.dtype != np.float64:
        raise InputError(
            f"{name} is {array.dtype}, but femad needs float64. Convert it with "
            '.astype("float64"), and enable jax_enable_x64 before you make any array.'
        )
    if traced:
        return jnp.asarray(array, dtype=jnp.float64)
    is_finite = np.isfinite(np.asarray(array))
    if must_be_finite and not is_finite.all():
        place = f" at index {np.argwhere(~is_finite)[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} is NaN or infinite{place}. Give finite values.")
    return jax.device_put(array.astype(np.float64))


def with_array_leaves(tree: PyTree, name: str) -> PyTree:
    """Turn Python floats into arrays, so that a new value is data and not a new program."""

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == np.float64 and not leaf.weak_type:
            return leaf
        if isinstance(leaf, float) or np.dtype(getattr(leaf, "dtype", int)).kind == "f":
            return as_float64(leaf, name + jax.tree_util.keystr(path))
        return leaf

    return jax.tree.map_with_path(convert, tree)


def pad(array: Any, shape: tuple[int, ...], value: Any = 0) -> np.ndarray:
    """`array`, filled up to `shape` at the end of each axis."""
    array = np.asarray(array)
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return np.pad(array, widths, constant_values=value)


def constant(tree: PyTree) -> PyTree:
    """`tree` with no derivatives."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def tree_where(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    """`chosen` if the condition holds, and else `otherwise`. The condition may be traced."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def slope_of(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """The derivative of an elementwise NumPy function, exact to round-off, by a complex step."""
    return np.imag(function(at + 1e-40j)) * 1e40


def replaced(module: T, **fields: Any) -> T:
    """A copy with other fields. It skips the constructor, so they may be traced."""
    other = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(other, name, value)
    return other
