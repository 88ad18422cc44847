"""Established sparse direct solvers, called on the host, and the choice of a default."""

import abc
import functools
import hashlib
import importlib.util
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from femad._errors import InputError
from femad.fem.linear.dissection import Dissection
from femad.fem.linear.multifrontal import NestedDissection
from femad.fem.linear.operator import AbstractSymmetricSolver, Stiffness

Solve = Callable[[np.ndarray], np.ndarray]
Factorise = Callable[[sparse.csr_array], Solve]

# Past this many operations, padding and full products cost more than the call to Pardiso.
_PARDISO_PAYS = 1e10


def default_solver(plan: Dissection) -> lx.AbstractLinearSolver:
    on_cpu = jax.default_backend() == "cpu"
    if on_cpu and plan.work > _PARDISO_PAYS and importlib.util.find_spec("pypardiso"):
        return Pardiso()
    return NestedDissection()


class _AbstractHostSolver(AbstractSymmetricSolver):
    """The state is the matrix, so the solver is pure. The host keeps the last factors."""

    @staticmethod
    @abc.abstractmethod
    def _factoriser() -> Factorise:
        """It is given upper triangles of one pattern. Each call ends the last one's `Solve`."""

    def init(self, operator: Any, options: dict[str, Any]) -> tuple[Array, ...]:
        assert isinstance(operator, Stiffness)
        # Two random projections tell matrices apart, more cheaply than hashing them each call.
        weights = jax.random.uniform(jax.random.key(0), (2, *operator.matrices.shape[1:]))
        rows = jnp.arange(1.0, len(operator.matrices) + 1)
        fingerprint = jnp.einsum("i,ijc,kjc->kc", rows**0.5, operator.matrices, weights)
        return fingerprint, operator.matrices, operator.dofs, operator.fixed

    def compute(
        self, state: tuple[Array, ...], vector: Array, options: dict[str, Any]
    ) -> tuple[Array, lx.RESULTS, dict[str, Any]]:
        result = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
        call = buffer_callback(_callback(type(self)), result, vmap_method="sequential")
        return call(vector, *state), lx.RESULTS.successful, {}


class SuperLU(_AbstractHostSolver):
    """SciPy's SuperLU. It runs on the CPU only."""

    @staticmethod
    def _factoriser() -> Factorise:
        def factorise(upper: sparse.csr_array) -> Solve:
            matrix = sparse.csc_array(upper + sparse.triu(upper, 1).T)
            settings = {"diag_pivot_thresh": 1e-6, "options": {"SymmetricMode": True}}
            return splu(matrix, permc_spec="MMD_AT_PLUS_A", **settings).solve

        return factorise


class Pardiso(_AbstractHostSolver):
    """Intel MKL's Pardiso, from the `pardiso` extra. It runs on x86 CPUs only."""

    def __check_init__(self) -> None:
        if not importlib.util.find_spec("pypardiso"):
            raise InputError('Pardiso is not installed. Install femad with the extra "pardiso".')

    @staticmethod
    def _factoriser() -> Factorise:
        from pypardiso import PyPardisoSolver  # pyright: ignore[reportMissingImports]

        solver, ordered = PyPardisoSolver(mtype=-2), False  # symmetric, indefinite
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
            finally:
                mkl.MKL_Set_Num_Threads_Local(before)

        def factorise(upper: sparse.csr_array) -> Solve:
            nonlocal ordered
            run(22 if ordered else 12, upper, np.zeros(len(upper.indptr) - 1))
            ordered = True
            return functools.partial(run, 33, upper)

        weakref.finalize(factorise, solver.free_memory, everything=True)
        return factorise


class _Pattern:
    """Where a mesh's cell matrices go in a sparse upper triangle, and that matrix's solver."""

    def __init__(self, dofs: np.ndarray, size: int, factorise: Factorise):
        self.dofs, self.size, self._factorise = dofs.copy(), size, factorise
        rows, columns = dofs[:, None].astype(np.int64), dofs[None]
        self._used = np.flatnonzero((rows <= columns) & (columns < size))
        codes = np.append((rows * size + columns).flat[self._used], np.arange(size) * (size + 1))
        codes, self._slots = np.unique(codes, return_inverse=True)
        starts = np.searchsorted(codes, np.arange(size + 1) * size)
        self._indices = (codes % size).astype(np.int32), starts.astype(np.int32)

    def factorise(self, matrices: np.ndarray, fixed: np.ndarray) -> Solve:
        """A matrix that is singular or not finite gives NaN, which Newton reports."""
        values = np.bincount(self._slots, np.append(matrices.take(self._used), fixed))
        if np.isfinite(values).all():
            with suppress(RuntimeError):
                return self._factorise(sparse.csr_array((values, *self._indices)))
        return lambda vector: np.full_like(vector, np.nan)


@functools.cache
def _callback(solver: type[_AbstractHostSolver]) -> Callable:
    lock = threading.Lock()
    recent: dict[bytes, tuple[_Pattern, Solve]] = {}

    def callback(_context: Any, out: Any, *buffers: Any) -> None:
        vector, fingerprint, matrices, dofs, fixed = map(np.asarray, buffers)
        key = hashlib.sha256(b"".join(it.tobytes() for it in (fingerprint, dofs, fixed))).digest()
        with lock:
            if key not in recent:
                # Two are kept, for two threads. The older one makes way, and lends its ordering.
                pattern = recent.pop(next(iter(recent)))[0] if len(recent) > 1 else None
                if not (
                    pattern and pattern.size == len(fixed) and np.array_equal(pattern.dofs, dofs)
                ):
                    pattern = _Pattern(dofs, len(fixed), solver._factoriser())
                recent[key] = pattern, pattern.factorise(matrices, fixed)
            recent[key] = recent.pop(key)
            np.asarray(out)[...] = recent[key][1](vector.copy())

    return callback
