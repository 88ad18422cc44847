"""The cells of a map, and its edge-preserving prior."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from femad.fem.elements.hex8 import FACES, point_volumes
from femad.fem.mesh.mesh import Mesh

Cells = Float[np.ndarray, " cells"]

_ROUNDED = 0.05  # the jump below which the prior is quadratic
_REWEIGHTINGS = 20


class Grid(NamedTuple):
    """How the cells touch."""

    volumes: Cells  # they add up to one
    pairs: Int[np.ndarray, "faces 2"]
    lengths: Float[np.ndarray, " faces"]  # in units of the specimen's size

    @classmethod
    def of(cls, mesh: Mesh) -> "Grid":
        cells, points = np.asarray(mesh.cells), np.asarray(mesh.points)
        faces = np.sort(cells[:, FACES].reshape(-1, 4), axis=1)
        order = np.lexsort(faces.T)
        shared = np.flatnonzero((faces[order[1:]] == faces[order[:-1]]).all(axis=1))
        pairs = np.column_stack([order[shared], order[shared + 1]]) // 6
        volumes = np.sum(point_volumes(points[cells], np), axis=1)
        gaps = np.linalg.norm(np.diff(points[cells].mean(axis=1)[pairs], axis=1)[:, 0], axis=1)
        size = np.sqrt(volumes.sum() / np.ptp(points[:, 2]))
        return cls(
            volumes / volumes.sum(),
            pairs,
            volumes[pairs].mean(axis=1) / volumes.sum() * size / gaps,
        )

    def variation(self, logs: Float[Array, " cells"]) -> Float[Array, " faces"]:
        """Residuals, half of whose squares add up to the total variation."""
        jumps = logs[self.pairs[:, 1]] - logs[self.pairs[:, 0]]
        return jumps * jnp.sqrt(2 * self.lengths / (jnp.hypot(jumps, _ROUNDED) + _ROUNDED))

    def smoothing(self, reach: float) -> sparse.csc_array:
        """`1 - reach^2 Laplacian`, in cells."""
        links = sparse.coo_array(
            (np.ones(len(self.pairs)), tuple(self.pairs.T)), 2 * self.volumes.shape
        )
        laplacian = sparse.csc_array(csgraph.laplacian(links + links.T))
        return sparse.csc_array(sparse.eye_array(len(self.volumes)) + reach**2 * laplacian)

    def levelled(self, logs: Cells, across: Cells) -> Cells:
        """Without stripes that depend on `across` alone, as far as that lowers the variation.

        A stripe along the load carries more force but strains like its neighbours, so only
        the prior can tell its level, and a descent finds that very slowly.
        """
        knots = np.linspace(across.min(), across.max(), int(np.sqrt(len(logs))) + 1)
        stripes = np.maximum(1 - np.abs(across[:, None] - knots) / (knots[1] - knots[0]), 0)
        basis, jumps = (np.diff(field[self.pairs], axis=1)[:, 0] for field in (stripes, logs))
        offsets = np.zeros(len(knots))
        for _ in range(_REWEIGHTINGS):
            weighted = basis.T * self.lengths / np.hypot(jumps - basis @ offsets, _ROUNDED / 10)
            offsets = np.linalg.lstsq(weighted @ basis, weighted @ jumps, rcond=1e-10)[0]
        return logs - stripes @ offsets
