"""The cells of a map, and its edge-preserving prior."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from femad.fem.elements.hex8 import FACES, point_volumes
from femad.fem.mesh.mesh import Mesh

Cells = Float[np.ndarray, " cells"]

_SMALL_JUMP = 0.05
"""Below this jump in log stiffness the prior is quadratic, so that it has a slope at zero."""


class Grid(NamedTuple):
    """How the cells of a mesh touch.

    Attributes:
        volumes: Each cell's share of the volume.
        pairs: The two cells at each inner face.
        lengths: The length of each such face in the plane, in units of the specimen's size.
    """

    volumes: Cells
    pairs: Int[np.ndarray, "faces 2"]
    lengths: Float[np.ndarray, " faces"]

    @classmethod
    def of(cls, mesh: Mesh) -> "Grid":
        cells = np.asarray(mesh.cells)
        points = np.asarray(mesh.points)
        pairs = _touching_cells(cells)
        volumes = np.sum(point_volumes(points[cells], np), axis=1)
        centres = points[cells].mean(axis=1)
        distances = np.linalg.norm(centres[pairs[:, 1]] - centres[pairs[:, 0]], axis=1)
        thickness = np.ptp(points[:, 2])
        size = np.sqrt(volumes.sum() / thickness)
        # A face is about as long as the area of its cells over the distance of their centres.
        lengths = volumes[pairs].mean(axis=1) / volumes.sum() * size / distances
        return cls(volumes=volumes / volumes.sum(), pairs=pairs, lengths=lengths)

    def variation(self, logs: Float[Array, " cells"]) -> Float[Array, " faces"]:
        """Residuals, half of whose squares add up to the total variation of the log stiffness."""
        jumps = self._jumps(logs)
        return jumps * jnp.sqrt(2 * self.lengths / (jnp.hypot(jumps, _SMALL_JUMP) + _SMALL_JUMP))

    def smoothing(self, reach: float) -> sparse.csc_array:
        """The matrix `1 - reach^2 Laplacian`. Its inverse smooths a field over `reach` cells."""
        count = len(self.volumes)
        links = sparse.coo_array((np.ones(len(self.pairs)), tuple(self.pairs.T)), (count, count))
        laplacian = sparse.csc_array(csgraph.laplacian(links + links.T))
        return sparse.csc_array(sparse.eye_array(count) + reach**2 * laplacian)

    def levelled(self, logs: Cells, across: Cells, *, rounds: int = 20) -> Cells:
        """Remove stripes that depend on `across` alone, as far as that lowers the variation.

        A stripe along the load carries more force but strains like its neighbours, so only
        the prior can tell its level, and a descent finds that very slowly.

        Args:
            logs: Each cell's log stiffness.
            across: Each cell's position across the load.
            rounds: The rounds of reweighted least squares. Their number was chosen by trial.
        """
        knots = np.linspace(across.min(), across.max(), int(np.sqrt(len(logs))) + 1)
        stripes = np.maximum(1 - np.abs(across[:, None] - knots) / (knots[1] - knots[0]), 0)
        basis = self._jumps(stripes)
        jumps = self._jumps(logs)
        levels = np.zeros(len(knots))
        for _ in range(rounds):
            # Squares that are divided by the last round's sizes add up to the total variation.
            weighted = basis.T * self.lengths / np.hypot(jumps - basis @ levels, _SMALL_JUMP / 10)
            levels = np.linalg.lstsq(weighted @ basis, weighted @ jumps, rcond=1e-10)[0]
        return logs - stripes @ levels

    def _jumps(self, field: Any) -> Any:
        """The difference of a field on the cells across each inner face, in NumPy or JAX."""
        return field[self.pairs[:, 1]] - field[self.pairs[:, 0]]


def _touching_cells(cells: Int[np.ndarray, "cells 8"]) -> Int[np.ndarray, "faces 2"]:
    faces = np.sort(cells[:, FACES].reshape(-1, 4), axis=1)
    # Sorted by their nodes, the two copies of an inner face follow each other.
    order = np.lexsort(faces.T)
    first = np.flatnonzero((faces[order[1:]] == faces[order[:-1]]).all(axis=1))
    return np.column_stack([order[first], order[first + 1]]) // len(FACES)
