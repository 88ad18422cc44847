"""The face of a specimen that the camera sees, and where points lie on it."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from femad._errors import InputError
from femad.fem.elements.hex8 import FACES, shape_functions
from femad.fem.mesh.mesh import Mesh

Points = Float[np.ndarray, "points 2"]

REGIONS = 16  # of a field, within each of which its errors may be shared

_OVERHANG = 0.1  # how far past its edge a face still holds a point, in half-widths
_CHUNK = 100_000
_FLAT = 1e-6  # of a length: the round-off of single precision
_REACH = 1.2  # times the largest face's radius, which leaves room for points just outside
_NEAREST = 24  # faces tried for a point: two rings of neighbours
_NEWTON_STEPS = 7  # a bilinear map takes three or four


class Location(NamedTuple):
    found: Bool[np.ndarray, " points"]
    nodes: Int[np.ndarray, "points 4"]
    natural: Points


def front_quads(mesh: Mesh) -> tuple[Int[np.ndarray, "faces 4"], Int[np.ndarray, " faces"]]:
    """The faces at the largest z, anticlockwise, and the cell of each."""
    if mesh.formulation.revolves:
        return np.asarray(mesh.cells)[:, 4:], np.arange(len(mesh.cells))
    z = np.asarray(mesh.points)[:, 2]
    faces = np.asarray(mesh.cells)[:, FACES]
    cell, side = np.nonzero((z[faces] >= z[faces].max() - _FLAT * np.ptp(z)).all(axis=-1))
    if not len(cell):
        raise InputError(
            "The mesh has no flat face at its largest z, which is what the camera sees."
        )
    return faces[cell, side], cell


def locate(mesh: Mesh, points: Points) -> Location:
    """Find each point's face, trying the faces with the nearest centres in turn."""
    quads, _ = front_quads(mesh)
    corners = np.asarray(mesh.points)[quads, :2]
    centres = corners.mean(axis=1)
    reach = _REACH * np.linalg.norm(corners - centres[:, None], axis=-1).max()
    tree, count = KDTree(centres), len(points)
    face, natural, excess = np.zeros(count, int), np.zeros((count, 2)), np.full(count, np.inf)
    for start in range(0, count, _CHUNK):
        pending = np.arange(start, min(start + _CHUNK, count))
        for rank in range(1, min(_NEAREST, len(quads)) + 1):
            distance, candidate = tree.query(
                points[pending], cast(int, [rank]), distance_upper_bound=reach
            )
            near = np.isfinite(np.asarray(distance)[:, 0])
            pending = pending[near]
            candidate = np.asarray(candidate)[near, 0]
            at, beyond = _invert(corners[candidate], points[pending])
            better = beyond < excess[pending]
            chosen = pending[better]
            face[chosen] = candidate[better]
            natural[chosen] = at[better]
            excess[chosen] = beyond[better]
            pending = pending[excess[pending] > 1e-9]
            if not len(pending):
                break
    return Location(excess <= _OVERHANG, quads[face].astype(np.int32), natural)


def interpolation(at: Location) -> Float[np.ndarray, "points 4"]:
    return shape_functions(at.natural)[0]


def differentiation(mesh: Mesh, at: Location) -> Float[np.ndarray, "points 4 2"]:
    gradients = shape_functions(at.natural)[1]
    jacobian = np.asarray(mesh.points)[at.nodes, :2].swapaxes(1, 2) @ gradients
    return gradients @ np.linalg.inv(jacobian)


def patches(points: Points, count: int = int(REGIONS**0.5)) -> Int[np.ndarray, " points"]:
    """Cut the points into `count` by `count` equally filled regions."""
    levels = np.linspace(0, 1, count + 1)[1:-1]
    column, row = (np.digitize(axis, np.quantile(axis, levels)) for axis in points.T)
    return column * count + row


def _invert(corners: Float[np.ndarray, "points 4 2"], points: Points) -> tuple[Points, np.ndarray]:
    """Natural coordinates by Newton's method, and how far outside the face they are."""
    p0, p1, p2, p3 = corners.transpose(1, 2, 0)
    a, b, c = (p1 + p2 - p0 - p3) / 4, (p2 + p3 - p0 - p1) / 4, (p0 + p2 - p1 - p3) / 4
    target = points.T - (p0 + p1 + p2 + p3) / 4
    s, t = np.zeros((2, len(points)))
    gap = target
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            ds, dt = a + c * t, b + c * s
            determinant = ds[0] * dt[1] - ds[1] * dt[0]
            s = np.clip(s + (gap[0] * dt[1] - gap[1] * dt[0]) / determinant, -2, 2)
            t = np.clip(t + (ds[0] * gap[1] - ds[1] * gap[0]) / determinant, -2, 2)
            gap = target - (a * s + b * t + c * s * t)
    converged = np.hypot(*gap) <= _FLAT * np.hypot(*a)
    return np.column_stack([s, t]), np.where(converged, np.maximum(abs(s), abs(t)) - 1, np.inf)
