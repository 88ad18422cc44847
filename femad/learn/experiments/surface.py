"""The face of a specimen that the camera sees, and where points lie on it."""

from functools import partial
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from femad._arrays import namespace
from femad._errors import InputError
from femad.fem.elements.hex8 import FACES, shape_functions
from femad.fem.mesh.mesh import Mesh
from femad.learn.experiments.location import INSIDE, Location, inverse, located
from femad.learn.experiments.location import interpolation as interpolation

Points = Float[np.ndarray, "points 2"]
Quads = Int[np.ndarray, "faces 4"]

# A field is cut into so many regions, and its errors may be shared within each.
REGIONS = 16

# Coordinates that differ by this share of a length are equal. It is single precision's round-off.
_ROUND_OFF = 1e-6


def front_quads(mesh: Mesh) -> tuple[Quads, Int[np.ndarray, " faces"]]:
    """The faces at the largest z, anticlockwise, and the cell of each."""
    arrays = map(np.asarray, (mesh.points, mesh.cells, _named_front(mesh)))
    return _front_quads(*arrays, revolves=mesh.formulation.revolves)


def locate(mesh: Mesh, points: Points, overhang: float = 0.1) -> Location:
    """Each point's face, and its place in that. The mesh and the points may be traced.

    Args:
        mesh: The specimen's mesh.
        points: Their x and y.
        overhang: How far past its edge a face still holds a point, in half-widths. A curved
            outline stands clear of the straight edges. The default was chosen by trial.
    """
    search = partial(_search, revolves=mesh.formulation.revolves, overhang=overhang)
    return located(search, points, mesh.points, mesh.cells, _named_front(mesh))


def differentiation(mesh: Mesh, at: Location) -> Float[np.ndarray, "points 4 2"]:
    """The share of each corner in the gradient by x and y at a point."""
    xp = namespace(mesh.points, at)
    gradients = shape_functions(at.natural)[1]
    corners = xp.asarray(mesh.points)[at.nodes, :2]
    return gradients @ inverse(corners.swapaxes(1, 2) @ gradients)


def patches(points: Points, count: int = int(REGIONS**0.5)) -> Int[np.ndarray, " points"]:
    """Cut the points into `count` by `count` equally filled regions."""
    levels = np.linspace(0, 1, count + 1)[1:-1]
    column, row = (np.digitize(axis, np.quantile(axis, levels)) for axis in points.T)
    return column * count + row


def _named_front(mesh: Mesh) -> Bool[Any, " nodes"]:
    return mesh.boundaries.get("front", np.zeros(len(mesh.points), bool))


def _front_quads(
    nodes: np.ndarray, cells: np.ndarray, named_front: np.ndarray, *, revolves: bool
) -> tuple[Quads, Int[np.ndarray, " faces"]]:
    if revolves:
        return cells[:, 4:], np.arange(len(cells))
    faces = cells[:, FACES]
    z = nodes[:, 2]
    is_foremost = (z[faces] >= z[faces].max() - _ROUND_OFF * np.ptp(z)).all(axis=-1)

    # The front keeps its name when `with_points` bends it, and the camera still sees it then.
    is_named = named_front[faces].all(axis=-1)
    corners = nodes[faces[is_named]]
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    is_foremost[is_named] |= normals[:, 2] > np.hypot(normals[:, 0], normals[:, 1])

    cell, side = np.nonzero(is_foremost)
    if not len(cell):
        raise InputError(
            "The mesh has no flat face at its largest z, which is what the camera sees."
        )
    return faces[cell, side], cell


def _search(
    points: Points,
    nodes: np.ndarray,
    cells: np.ndarray,
    named_front: np.ndarray,
    *,
    revolves: bool,
    overhang: float,
    chunk: int = 100_000,
) -> Location:
    """The points are taken `chunk` at a time, which bounds the memory."""
    quads, _ = _front_quads(nodes, cells, named_front, revolves=revolves)
    corners = nodes[quads, :2]
    starts = range(0, max(len(points), 1), chunk)
    parts = [_best_faces(corners, points[start : start + chunk]) for start in starts]
    face, natural, excess = map(np.concatenate, zip(*parts))
    return Location(found=excess <= overhang, nodes=quads[face].astype(np.int32), natural=natural)


def _best_faces(
    corners: Float[np.ndarray, "faces 4 2"], points: Points, tries: int = 24
) -> tuple[np.ndarray, Points, np.ndarray]:
    """Each point's face, its natural coordinates there, and how far outside the face it is.

    The faces with the nearest centres are tried in turn. 24 `tries` are two rings of neighbours.
    """
    centres = corners.mean(axis=1)
    tree = KDTree(centres)
    # A fifth more than the largest face's radius leaves room for points just outside.
    reach = 1.2 * np.linalg.norm(corners - centres[:, None], axis=-1).max()
    face = np.zeros(len(points), int)
    natural = np.zeros((len(points), 2))
    excess = np.full(len(points), np.inf)
    pending = np.arange(len(points))
    for rank in range(1, min(tries, len(corners)) + 1):
        if not len(pending):
            break
        distance, nearest = tree.query(
            points[pending], cast(int, [rank]), distance_upper_bound=reach
        )
        is_near = np.isfinite(np.asarray(distance)[:, 0])
        pending = pending[is_near]
        candidate = np.asarray(nearest)[is_near, 0]
        at, beyond = _invert(corners[candidate], points[pending])
        is_better = beyond < excess[pending]
        improved = pending[is_better]
        face[improved] = candidate[is_better]
        natural[improved] = at[is_better]
        excess[improved] = beyond[is_better]
        pending = pending[excess[pending] > INSIDE]
    return face, natural, excess


def _invert(
    corners: Float[np.ndarray, "points 4 2"], points: Points, steps: int = 7
) -> tuple[Points, np.ndarray]:
    """Natural coordinates by Newton's method, and how far outside the face they are.

    The face is `centre + a s + b t + c s t`. Three or four `steps` usually invert that.
    """
    p0, p1, p2, p3 = corners.transpose(1, 2, 0)
    a = (p1 + p2 - p0 - p3) / 4
    b = (p2 + p3 - p0 - p1) / 4
    c = (p0 + p2 - p1 - p3) / 4
    target = points.T - (p0 + p1 + p2 + p3) / 4
    s = np.zeros(len(points))
    t = np.zeros(len(points))
    gap = target
    with np.errstate(all="ignore"):
        for _ in range(steps):
            along_s = a + c * t
            along_t = b + c * s
            determinant = along_s[0] * along_t[1] - along_s[1] * along_t[0]
            s = np.clip(s + (gap[0] * along_t[1] - gap[1] * along_t[0]) / determinant, -2, 2)
            t = np.clip(t + (along_s[0] * gap[1] - along_s[1] * gap[0]) / determinant, -2, 2)
            gap = target - (a * s + b * t + c * s * t)
    converged = np.hypot(*gap) <= _ROUND_OFF * np.hypot(*a)
    return np.column_stack([s, t]), np.where(converged, np.maximum(abs(s), abs(t)) - 1, np.inf)
