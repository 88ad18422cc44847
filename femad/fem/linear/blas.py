"""Holding OpenBLAS to one thread, from whichever thread XLA calls."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from threadpoolctl import LibController, ThreadpoolController

_SETTERS = [
    f"{prefix}openblas_set_num_threads{suffix}"
    for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64"))
]

_lock = threading.Lock()
_found: list[list] = []  # the counts that each running call met; the first are the user's


@contextmanager
def one_thread() -> Iterator[None]:
    """A narrow band's blocks are too small to share, and BLAS threads that wait for each other
    spin, for seconds on a busy machine. The user's setting returns when the last call ends."""
    per_thread, shared = _libraries()
    with _lock:
        _found.append([library.num_threads for library in shared])
        for library in shared:
            _setter(library)(1)
    try:
        with per_thread.limit(limits=1):
            yield
    finally:
        with _lock:
            for library, count in zip(shared, _found.pop()):
                _setter(library)(count)


@functools.cache
def _libraries() -> tuple[ThreadpoolController, list[LibController]]:
    openblas = ThreadpoolController().select(internal_api="openblas")
    shared = openblas.select(threading_layer="pthreads").lib_controllers
    return openblas.select(threading_layer="openmp"), shared


@functools.cache
def _setter(library: LibController) -> Callable:
    """threadpoolctl lets only one Python thread set a shared pool, and ignores the others."""
    name = next(name for name in _SETTERS if hasattr(library.dynlib, name))
    return getattr(library.dynlib, name)
