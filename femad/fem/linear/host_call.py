"""Calling a NumPy function from a traced program.

The call is a primitive of femad's own, so that both backends can run it. The interpreter calls
the function directly, and a compiled program calls it through one of JAX's callbacks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from femad._interpreter import rules

HostFunction = Callable[..., None]
"""A function that fills its first argument with the result. The other arguments are its inputs."""


def call_on_host(function: HostFunction, result: jax.ShapeDtypeStruct, *arrays: Array) -> Array:
    """The array that `function` fills. It has the shape and type of `result`, and no derivative.

    Under `vmap`, the function is still called once. Every array then gains a leading axis, which
    has the length one where all members of the batch share the array.
    """
    return _host_call.bind(*arrays, function=function, shape=result.shape, dtype=result.dtype)


def _in_numpy(function: HostFunction, shape: tuple[int, ...], dtype: np.dtype) -> Callable:
    def call(*arrays: np.ndarray) -> np.ndarray:
        result = np.empty(shape, dtype)
        function(result, *arrays)
        return result

    return call


def _in_xla(
    *arrays: Array, function: HostFunction, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    # Unlike `jax.pure_callback`, this callback reads XLA's memory without copying it.
    callback = buffer_callback(_on_buffers(function), jax.ShapeDtypeStruct(shape, dtype))
    return callback(*arrays)


@functools.cache  # A call outside `jit` would otherwise be compiled anew each time.
def _on_buffers(function: HostFunction) -> Callable[..., None]:
    def callback(_context: Any, *buffers: Any) -> None:
        function(*map(np.asarray, buffers))

    return callback


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], shape: tuple[int, ...], **settings: Any
) -> tuple[Array, int]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    stacks = [
        jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes)
    ]
    return _host_call.bind(*stacks, shape=(size, *shape), **settings), 0


_host_call = Primitive("host_call")
_host_call.def_impl(_in_xla)
_host_call.def_abstract_eval(lambda *_, function, shape, dtype: ShapedArray(shape, dtype))
mlir.register_lowering(_host_call, mlir.lower_fun(_in_xla, multiple_results=False))
batching.primitive_batchers[_host_call] = _batched
rules.OWN[_host_call.name] = _in_numpy
