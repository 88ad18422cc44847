"""A mesh of the area that the DIC points cover.

A grid is laid over the points. A cell is dropped if a large empty disc can reach its centre, so
real holes stay open and scattered lost points are bridged.
"""

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage
from scipy.spatial import KDTree

from femad._errors import InputError
from femad.fem.mesh import checks
from femad.fem.mesh.mesh import grid
from femad.lab.dic.series import spacing
from femad.learn.experiments.surface import Points

DEFAULT_CELLS = 2500
_MOST_CELLS_AT_PITCH = 4500
_FINE = 4  # raster points a cell, for the discs' centres
_ONE_PIECE = 0.9  # of the cells; the rest may be specks around the specimen
# The radius of the smallest gap that is a hole, in pitches. Lost points leave smaller ones.
_HOLE_IN_A_GRID, _HOLE_IN_A_CLOUD = 1.9, 2.6
_LEAST_HOLE = 0.75  # the same in cells, which can't show a smaller one
_MARGIN = 1.5  # in radii, so that a disc fits all around the specimen


def mesh_points(
    points: Points, cell_size: float | None
) -> tuple[Points, Int[np.ndarray, "cells 4"], int]:
    """Nodes, quadrilaterals, and the number of holes."""
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    pitch = spacing(points)
    if extent.min() <= 0 or pitch <= 0:
        raise InputError(
            "The DIC points cover no area, so they can't be meshed. Check the x and y columns."
        )
    # On a regular grid, nodes go where the points are.
    lines = [np.unique(np.round((axis - axis.min()) / pitch, 2)).astype(float) for axis in points.T]
    regular = len(lines[0]) * len(lines[1]) < 6 * len(points)
    covered = len(points) * pitch**2
    if cell_size is None and regular and len(points) <= _MOST_CELLS_AT_PITCH:
        counts = np.round([line[-1] / np.median(np.diff(line)) for line in lines])
    else:
        counts = np.round(extent / (cell_size or max(pitch, np.sqrt(covered / DEFAULT_CELLS))))
    counts = np.clip(counts, 1, 1e15)
    checks.check_size(2 * int(np.prod(counts + 1)), int(counts.prod()))
    counts = counts.astype(int)
    size = extent / counts

    radius = max(
        (_HOLE_IN_A_GRID if regular else _HOLE_IN_A_CLOUD) * pitch, _LEAST_HOLE * size.max()
    )
    solid = _largest_piece(~_reached_by_discs(points, low, size, counts, radius))
    holes = ndimage.label(np.pad(~solid, 1, constant_values=True), np.ones((3, 3)))[1] - 1  # pyright: ignore[reportIndexIssue]
    nodes, quads = grid(
        *(start + step * np.arange(n + 1) for start, step, n in zip(low, size, counts))
    )
    used, quads = np.unique(quads[solid.ravel()], return_inverse=True)
    return nodes[used], quads.reshape(-1, 4), holes


def _reached_by_discs(
    points: Points, low: np.ndarray, size: np.ndarray, counts: np.ndarray, radius: float
) -> Bool[np.ndarray, "nx ny"]:
    step = size / _FINE
    margin = np.ceil(_MARGIN * radius / step).astype(int)
    axes = [
        start + h * np.arange(-m, _FINE * n + m + 1)
        for start, h, m, n in zip(low, step, margin, counts)
    ]
    raster = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    clear = (
        KDTree(points, balanced_tree=False).query(raster, distance_upper_bound=radius)[0] >= radius
    )
    reached = ndimage.distance_transform_edt(~clear, sampling=step) < radius  # pyright: ignore[reportOperatorIssue]
    return reached[np.ix_(*(m + _FINE // 2 + _FINE * np.arange(n) for m, n in zip(margin, counts)))]


def _largest_piece(solid: Bool[np.ndarray, "nx ny"]) -> Bool[np.ndarray, "nx ny"]:
    pieces, count = ndimage.label(solid)  # pyright: ignore[reportGeneralTypeIssues]
    sizes = np.bincount(np.asarray(pieces, int).ravel(), minlength=2)[1:]
    if not count or sizes.max() < _ONE_PIECE * sizes.sum():
        raise InputError(
            "The DIC points fall into separate patches. Give the specimen's mesh or outline."
        )
    return pieces == 1 + np.argmax(sizes)
