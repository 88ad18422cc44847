"""Quantities that are read off the DIC points by local least squares."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from femad.learn.experiments.surface import Points

FrameMotions = Float[np.ndarray, "frames points 2"]

_NEIGHBOURS = 9
_CHUNK = 50_000
_SPREAD_OUT = 0.05  # the determinant below which the neighbours lie nearly on a line


def affine_fits(
    points: Points, displacements: FrameMotions, at: Points, reach: float = np.inf
) -> Float[np.ndarray, "frames at 3 2"]:
    """The displacement, and its derivatives by x and y, of a plane through the nearest points.

    NaN where too few of them are valid, or where none is within `reach`.
    """
    tree = KDTree(points, balanced_tree=False)
    fits = np.full((len(displacements), len(at), 3, 2), np.nan)
    for start in range(0, len(at), _CHUNK):
        part = slice(start, start + _CHUNK)
        distances, near = tree.query(at[part], min(_NEIGHBOURS, len(points)))
        size = np.asarray(distances)[:, -1:, None]
        basis = np.concatenate(
            [np.ones((*np.shape(near), 1)), (points[near] - at[part, None]) / size], axis=2
        )
        valid, solver = None, np.zeros(0)
        for frame, values in zip(fits, displacements):
            values = values[near]
            if not np.array_equal(valid, now := np.isfinite(values[..., :1])):  # pyright: ignore[reportArgumentType]
                valid, rows = now, (basis * now).swapaxes(1, 2)
                normal = rows @ basis
                good = (np.linalg.det(normal) > _SPREAD_OUT) & (
                    np.asarray(distances)[:, 0] <= reach
                )
                solver = np.full(rows.shape, np.nan)
                solver[good] = np.linalg.solve(normal[good], rows[good])
            frame[part] = solver @ np.nan_to_num(values)
        fits[:, part, 1:] /= size
    return fits


def stretches(points: Points, displacements: FrameMotions) -> Float[np.ndarray, "frames points"]:
    """The largest in-plane principal stretch at each valid point."""
    (xx, yx), (xy, yy) = np.moveaxis(
        affine_fits(points, displacements, points)[:, :, 1:], (2, 3), (0, 1)
    )
    largest = (np.hypot(2 + xx + yy, yx - xy) + np.hypot(xx - yy, yx + xy)) / 2
    return np.where(np.isnan(displacements[..., 0]), np.nan, largest)
