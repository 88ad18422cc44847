"""Functions with a derivative of their own, which holds at every order.

`jax.custom_jvp` can't serve for that. JAX drops its rule where the function is part of a linear
map, and JAX 0.10 also drops it from a `scan` that has been through `jax.grad`. A second derivative
is then wrong, with no error. JAX never looks inside a primitive, so its rules always apply.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import equinox.internal as eqxi
import jax.numpy as jnp
from jax.core import ShapedArray
from jaxtyping import Array


def primitive(
    name: str,
    *,
    value: Callable[..., Array],
    shape: Callable[..., tuple[int, ...]],
    jvp: Callable[[tuple, tuple], tuple[Array, Array]],
    transpose: Callable[[tuple, Array], tuple] | None = None,
) -> Callable[..., Array]:
    """A function from any pytrees to one array of float64. It works under `jit` and `vmap`.

    The rules must take every traced array from their arguments, and none from a closure.

    Args:
        name: What a traced program calls the function.
        value: The function itself. It is traced only when a program is compiled.
        shape: The shape of the result, from the shapes of the arguments.
        jvp: The result and its tangent, from the arguments and theirs. A zero tangent is None.
        transpose: For a linear function, the cotangents of the arguments from that of the result.
    """

    def abstract_value(*arguments: Any) -> ShapedArray:
        return ShapedArray(shape(*arguments), jnp.float64)

    def refuse_to_transpose(arguments: tuple, cotangent: Array) -> NoReturn:
        raise TypeError(f"{name} is not linear, so it has no transpose.")

    operation = eqxi.create_vprim(
        name,
        eqxi.filter_primitive_def(value),
        eqxi.filter_primitive_def(abstract_value),
        eqxi.filter_primitive_jvp(jvp),
        eqxi.filter_primitive_transpose(transpose or refuse_to_transpose, materialise_zeros=True),
    )
    return partial(eqxi.filter_primitive_bind, operation)
