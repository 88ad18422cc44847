"""A user's functions of position, which select nodes or give boundary values.

Such a function takes one point of the shape (3,). It is mapped over the points by `jax.vmap`. One
that JAX can't trace, as it uses NumPy or Python's `if`, is called for one point after another.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from femad._arrays import as_float64, constant, is_traced, namespace
from femad._errors import InputError

OfPosition = Callable[[Any], Any]
Selection = ArrayLike | OfPosition
"""Nodes, as a boolean mask, a list of indices, or a function that is true at their positions."""


def as_mask(nodes: Selection, points: Float[Any, "nodes 3"], name: str) -> Bool[Any, " nodes"]:
    count = len(points)
    if callable(nodes):
        return _where_true(nodes, points, name)
    given = namespace(nodes).asarray(nodes)
    if given.dtype == bool and given.shape == (count,):
        return given
    are_indices = isinstance(given, np.ndarray) and given.dtype.kind in "iu"
    if are_indices and ((given >= 0) & (given < count)).all():
        return np.isin(np.arange(count), given)
    raise InputError(
        f"The nodes of {name} must be a boolean mask of the shape ({count},), or indices from 0 "
        f"to {count - 1}, but are {given.dtype} in the shape {given.shape}."
    )


def _where_true(function: OfPosition, points: Any, name: str) -> Bool[Any, " nodes"]:
    mask = _at_each(function, constant(points), name)
    if mask.dtype != bool or mask.ndim != 1:
        raise InputError(
            f"The function for {name} must return one True or False for a point, but returns "
            f"{mask.dtype} in the shape {mask.shape[1:]}. Try lambda p: jnp.isclose(p[0], 0.0)."
        )
    return mask


def values_at(
    function: OfPosition,
    points: Float[Any, "points 3"],
    is_needed: Bool[Any, " points"],
    name: str,
) -> Float[Array, "*steps points"]:
    """The function's value at the points where it `is_needed`, and zero at the others."""
    xp = namespace(points, is_needed)
    points = xp.asarray(points)
    is_needed = xp.asarray(is_needed)
    # The function may be NaN where it isn't needed, and that would spoil its gradient.
    stand_in = points[xp.argmax(is_needed)]
    values = _at_each(function, xp.where(is_needed[:, None], points, stand_in[None]), name)
    if values.ndim > 2 or not values.size:
        raise InputError(
            f"The function for {name} must return one number for a point, or one for each load "
            f"step, but returns the shape {values.shape[1:]}."
        )
    if not is_traced(values) and values.dtype.kind == "f":
        _check_finite(values, points, is_needed, name)
    values = namespace(values).moveaxis(values, 0, -1)
    values = as_float64(values, f"The function for {name}", must_be_finite=False)
    return jnp.where(jnp.broadcast_to(is_needed, values.shape), values, 0.0)


def _check_finite(values: np.ndarray, points: Any, is_needed: Any, name: str) -> None:
    is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if is_finite.all():
        return
    place = ""
    if not is_traced((points, is_needed)):
        place = f" at the point {points[np.argmax(is_needed & ~is_finite)].tolist()}"
    raise InputError(f"The function for {name} is NaN or infinite{place}. Give finite values.")


def _at_each(function: OfPosition, points: Float[Any, "points 3"], name: str) -> Any:
    """The results along a first axis. They are a NumPy array unless they are traced."""
    try:
        results = _mapped(function, points, name)
    except IndexError as error:
        raise InputError(
            f"The function for {name} is given one point of the shape (3,), so its x is p[0] and "
            f"not p[:, 0]. It failed with: {error}"
        ) from error
    return namespace(results).asarray(results)


def _mapped(function: OfPosition, points: Float[Any, "points 3"], name: str) -> Any:
    try:
        # Under jit, a selection on a known mesh should stay known.
        with jax.ensure_compile_time_eval():
            return jax.vmap(lambda point: jnp.asarray(function(point)))(jnp.asarray(points))
    except (TypeError, ValueError) as error:
        if is_traced(points):
            raise InputError(
                f"The mesh is traced, but JAX can't trace the function for {name}. Write it with "
                "jax.numpy, with & and | for `and` and `or`, and with jnp.where for `if`."
            ) from error
    results = [function(point) for point in np.array(points)]
    shapes = {np.shape(result) for result in results}
    if len(shapes) > 1:
        raise InputError(
            f"The function for {name} must return one shape at every point, but returns "
            f"{sorted(shapes)}."
        )
    return results
