"""The host's recent factorisations, each under a token that the compiled program carries.

The program also carries the matrix, so factors that were given up are simply made again.
"""

import itertools
import os
import threading
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from femad.fem.linear.libraries import Factorise, Solve

# Unknowns times those of one cell. A plate of 2,500 cells has about 100,000.
_ROOM = 1_000_000


class _Pattern:
    """Where a mesh's cell matrices go in a sparse upper triangle, of the free unknowns alone."""

    def __init__(self, dofs: np.ndarray, fixed: np.ndarray):
        self.dofs, self.fixed, self.free = dofs.copy(), fixed.copy(), np.flatnonzero(~fixed)
        size = len(self.free)
        places = np.append(np.where(fixed, size, np.cumsum(~fixed) - 1), size)
        rows = (columns := places.take(dofs, mode="clip"))[:, None]
        used = np.flatnonzero((rows <= columns) & (columns < size))
        codes = np.append((rows * size + columns).flat[used], np.arange(size) * (size + 1))
        codes, slots = np.unique(codes, return_inverse=True)
        starts = np.searchsorted(codes, np.arange(size + 1) * size)
        self._indices = (codes % max(size, 1)).astype(np.int32), starts.astype(np.int32)
        pairs = slots[: len(used)].astype(np.int32), used
        self._sum = sparse.csr_array(
            (np.ones(len(used)), pairs), (len(codes), dofs.size * len(dofs))
        )

    def fits(self, dofs: np.ndarray, fixed: np.ndarray) -> bool:
        return np.array_equal(self.fixed, fixed) and np.array_equal(self.dofs, dofs)

    def upper(self, matrices: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((self._sum @ matrices.ravel(), *self._indices), 2 * self.free.shape)


class _Slot:
    """One matrix's factors. The next matrix of the same pattern reuses its order and memory."""

    def __init__(self, pattern: _Pattern, factorise: Factorise):
        self.pattern, self.factorise = pattern, factorise
        self.solve: Solve | None = None

    def fill(self, matrices: np.ndarray) -> None:
        """A matrix that is singular, too large or not finite gives NaN, which Newton reports."""
        self.solve = None
        with suppress(RuntimeError, MemoryError):
            upper = self.pattern.upper(matrices)
            if np.isfinite(upper.data).all():
                self.solve = self.factorise(upper) if upper.nnz else np.copy


class Store:
    """Arrays may have leading axes from `vmap`, of the length one where they are shared."""

    def __init__(self, factoriser: Callable[[], Factorise]):
        self._factoriser, self._lock = factoriser, threading.Lock()
        self._tokens = itertools.count(1)
        self._idle: dict[int, _Slot] = {}  # from the least recently used
        self._filling, self._users = 0, 1  # how many threads factorise now, and ever did at once

    def factorise(self, tokens: np.ndarray, *system: np.ndarray) -> None:
        for index in np.ndindex(tokens.shape):
            tokens[index] = token = next(self._tokens)
            self._release(token, self._filled(tokens.size, *(_at(a, index) for a in system)))

    def solve(
        self, results: np.ndarray, vectors: np.ndarray, tokens: np.ndarray, *system: np.ndarray
    ) -> None:
        results[...] = np.nan
        for index in np.ndindex(results.shape[:-1]):
            with self._lock:
                slot = self._idle.pop(token := int(_at(tokens, index)), None)
            slot = slot or self._filled(tokens.size, *(_at(a, index) for a in system))
            with suppress(RuntimeError, MemoryError):
                if slot is not None and slot.solve is not None:
                    vector, free = _at(vectors, index).copy(), slot.pattern.free
                    vector[free] = slot.solve(vector[free])
                    results[index] = vector
            self._release(token, slot)

    def _filled(
        self, batch: int, matrices: np.ndarray, dofs: np.ndarray, fixed: np.ndarray
    ) -> _Slot | None:
        # Room for a whole batch, and for one matrix on each core where they are small.
        room = batch * int(np.clip(_ROOM // (len(fixed) * len(dofs)), 1, 2 + (os.cpu_count() or 1)))
        with self._lock:
            self._filling += 1
            self._users = max(self._users, self._filling)
            known = next(
                (s.pattern for s in self._idle.values() if s.pattern.fits(dofs, fixed)), None
            )
            slot = None
            while len(self._idle) >= max(room, batch * self._users):
                slot = self._idle.pop(next(iter(self._idle)))
        try:
            if slot is None or not slot.pattern.fits(dofs, fixed):
                slot = _Slot(known or _Pattern(dofs, fixed), self._factoriser())
            slot.fill(matrices)
            return slot
        except MemoryError:
            return None
        finally:
            with self._lock:
                self._filling -= 1

    def _release(self, token: int, slot: _Slot | None) -> None:
        if slot is not None:
            with self._lock:
                self._idle[token] = slot


def _at(array: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    return array[tuple(min(i, length - 1) for i, length in zip(index, array.shape))]
