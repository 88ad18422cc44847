"""Factorisations by LAPACK, SuperLU and Pardiso, of matrices with one pattern."""

import copy
import ctypes
import functools
import importlib
import os
import sys
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from femad._compile import once
from femad.fem.linear.blas import one_thread

Solve = Callable[[np.ndarray], np.ndarray]
Factorise = Callable[[sparse.csr_array], Solve]
"""It is given upper triangles of one pattern. Each call ends the last one's `Solve`."""

# A band with more entries for each entry of the matrix is too empty to beat SuperLU.
_WIDEST_BAND = 60
_THREADS_PAY = 600  # from this bandwidth on
_INTEGERS = {b"int": ctypes.c_int, b"int64_t": ctypes.c_int64, b"npy_int64": ctypes.c_int64}
_MKL = "PYPARDISO_MKL_RT"


def superlu() -> Factorise:
    def factorise(upper: sparse.csr_array) -> Solve:
        matrix = sparse.csc_array(upper + sparse.triu(upper, 1).T)
        settings = {"diag_pivot_thresh": 1e-6, "options": {"SymmetricMode": True}}
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", **settings).solve

    return factorise


def banded() -> Factorise:
    """Cholesky's method in a band whose memory is reused. SuperLU takes what it can't."""
    if _routine("dpbtrf", 6)[1] is None:
        return superlu()
    band, places = None, np.zeros(0, int)

    def factorise(upper: sparse.csr_array) -> Solve:
        nonlocal band, places
        size = len(upper.indptr) - 1
        if band is None:
            rows = np.repeat(np.arange(size), np.diff(upper.indptr))
            width = int((upper.indices - rows).max()) + 1
            if size * width > _WIDEST_BAND * len(rows):
                return superlu()(upper)
            band, places = np.empty((size, width)), rows * (width - 1) + upper.indices
        factors, width = band, band.shape[1]
        factors.fill(0.0)
        factors.ravel()[places] = upper.data
        with one_thread() if width < _THREADS_PAY else nullcontext():
            if _lapack("dpbtrf", size, width - 1, factors, width):
                return superlu()(upper)

        def solve(vector: np.ndarray) -> np.ndarray:
            _lapack("dpbtrs", size, width - 1, 1, factors, width, vector, size)
            return vector

        return solve

    return factorise


def _lapack(name: str, *arguments: int | np.ndarray) -> int:
    """A routine on a lower triangle, and its `info`. SciPy's wrappers would hold Python's lock."""
    routine, integer = _routine(name, len(arguments) + 2)
    info = integer()
    pointers = (
        item.ctypes.data if isinstance(item, np.ndarray) else ctypes.byref(integer(item))
        for item in arguments
    )
    routine(b"L", *pointers, ctypes.byref(info))
    return info.value


@functools.cache
def _routine(name: str, count: int) -> tuple[Callable, Any]:
    """And the type of its integers, which the capsule's name gives. None if that is unknown."""
    capsule = importlib.import_module("scipy.linalg.cython_lapack").__pyx_capi__[name]
    api = ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(
        capsule
    )
    open_it = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = open_it(("PyCapsule_GetPointer", api))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address), _integer_in(signature)


def _integer_in(signature: bytes) -> Any:
    """A build of SciPy may have 64-bit integers, or give them a name that hides their size."""
    return _INTEGERS.get(signature.split(b", ")[1].removesuffix(b" *"))


@once
def _pypardiso() -> Any:
    """Unless it is told where MKL lies, its import searches the whole environment for seconds."""
    installed = sorted(Path(sys.prefix).glob("lib/libmkl_rt.so*"))
    if tell := installed and _MKL not in os.environ:
        os.environ[_MKL] = str(installed[0])
    try:
        return importlib.import_module("pypardiso")
    finally:
        if tell:
            del os.environ[_MKL]


def pardiso() -> Factorise:
    pypardiso = _pypardiso()
    # A new solver would search for MKL again.
    solver, ordered = copy.copy(pypardiso.ps), False
    solver.pt, solver.iparm = np.zeros_like(solver.pt), np.zeros_like(solver.iparm)
    solver.set_matrix_type(-2)  # symmetric, indefinite
    # Own settings: METIS ordering, pivots perturbed at 1e-13, Bunch-Kaufman pivoting.
    for index, value in {1: 1, 2: 2, 10: 13, 21: 1}.items():
        solver.set_iparm(index, value)
    # Pardiso crashes if it factorises on fewer threads than it ordered on.
    mkl: Any = solver.libmkl
    threads = mkl.MKL_Get_Max_Threads()

    # pypardiso's public methods would order the same pattern afresh for each matrix.
    def run(phase: int, upper: sparse.csr_array, vector: np.ndarray) -> np.ndarray:
        solver.set_phase(phase)
        before = mkl.MKL_Set_Num_Threads_Local(threads)
        try:
            return solver._call_pardiso(upper, vector)
        except pypardiso.pardiso_wrapper.PyPardisoError as error:
            raise RuntimeError(str(error)) from None
        finally:
            mkl.MKL_Set_Num_Threads_Local(before)

    def factorise(upper: sparse.csr_array) -> Solve:
        nonlocal ordered
        run(22 if ordered else 12, upper, np.zeros(len(upper.indptr) - 1))
        ordered = True
        return functools.partial(run, 33, upper)

    weakref.finalize(factorise, solver.free_memory, everything=True)
    return factorise
