"""Calling Python from a compiled program, in a way that JAX's compilation cache can store.

JAX's own callbacks put an address into the program, so it is compiled anew in every process.
A foreign function is found by its name. This one is a ctypes handler, which reads the call
frame of `xla/ffi/api/c_api.h`. Where that isn't as expected, an ordinary callback serves.
"""

import ctypes
from collections.abc import Callable
from ctypes import POINTER, Structure, c_int, c_int64, c_size_t, c_uint32, c_void_p
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

from femad._compile import once
from femad._interpreter.rules import FOREIGN

_API_MAJOR, _METADATA, _EXECUTE, _INTERNAL = 0, 1, 3, 13
_DTYPES = {1: np.bool_, 4: np.int32, 5: np.int64, 12: np.float64}

Function = Callable[..., None]
"""It takes the result's array, which it fills, and then the arguments."""

_alive: list[Any] = []


def _struct(**fields: Any) -> type[Structure]:
    return type("Struct", (Structure,), {"_fields_": [("size", c_size_t), *fields.items()]})


_Version = _struct(extension=c_void_p, major=c_int, minor=c_int)
_Metadata = _struct(version=_Version, traits=c_uint32)
_Extension = _struct(type=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Error = _struct(extension=c_void_p, message=ctypes.c_char_p, code=c_int)
_Api = _struct(
    extension=c_void_p,
    version=_Version,
    internal=c_void_p,
    create_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)),
)
_Buffer = _struct(
    extension=c_void_p, dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64)
)
_Buffers = _struct(
    extension=c_void_p, count=c_int64, types=c_void_p, items=POINTER(POINTER(_Buffer))
)
_Frame = _struct(
    extension=POINTER(_Extension),
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
)
_Handler = ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))


def foreign(name: str, function: Function) -> Callable[..., Array]:
    """`call(result_shape, *arrays)`. Under `vmap`, every array gains the leading axes."""
    if not is_cacheable():
        return _as_callback(function)
    return _register(name, function)


def _as_callback(function: Function) -> Callable[..., Array]:
    def callback(_context: Any, *buffers: Any) -> None:
        function(*map(np.asarray, buffers))

    return lambda result, *arrays: buffer_callback(callback, result, vmap_method="expand_dims")(
        *arrays
    )


def _register(name: str, function: Function) -> Callable[..., Array]:
    def handle(pointer: Any) -> int | None:
        frame = pointer.contents
        if frame.extension and frame.extension.contents.type == _METADATA:
            metadata = frame.extension.contents.metadata.contents
            metadata.version, metadata.traits = frame.api.contents.version, 0
        elif frame.stage == _EXECUTE and frame.results.size == ctypes.sizeof(_Buffers):
            try:
                function(*_arrays(frame.results), *_arrays(frame.arguments))
            except BaseException as error:  # XLA must get an error of its own, or it crashes
                report = _Error(ctypes.sizeof(_Error), None, repr(error).encode(), _INTERNAL)
                return frame.api.contents.create_error(report)

    _alive.append(_Handler(handle))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_alive[-1]), platform="cpu")
    FOREIGN[name] = function
    return lambda result, *arrays: jax.ffi.ffi_call(name, result, vmap_method="expand_dims")(
        *arrays
    )


def _arrays(buffers: Any) -> list[np.ndarray]:
    arrays = []
    for buffer in (item.contents for item in buffers.items[: buffers.count]):
        shape, dtype = buffer.dims[: buffer.rank], np.dtype(_DTYPES[buffer.dtype])
        memory = (ctypes.c_char * (dtype.itemsize * int(np.prod(shape)))).from_address(buffer.data)
        arrays.append(np.ndarray(shape, dtype, memoryview(memory)))
    return arrays


@once
def is_cacheable() -> bool:
    """A new major version may lay the frame out anew. Within one, try a call."""
    try:
        with open(f"{jax.ffi.include_dir()}/xla/ffi/api/c_api.h", encoding="utf-8") as header:
            if f"#define XLA_FFI_API_MAJOR {_API_MAJOR}\n" not in header.read():
                return False
        call = _register("femad_probe", lambda result, given: np.negative(given, out=result))
        probe = np.arange(6, dtype=np.int32).reshape(2, 3)
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            program = jax.jit(lambda x: call(jax.ShapeDtypeStruct(x.shape, x.dtype), x))
            with jax.ensure_compile_time_eval():
                return np.array_equal(program.lower(probe).compile()(probe), -probe)
    except (OSError, RuntimeError, AttributeError):
        return False
