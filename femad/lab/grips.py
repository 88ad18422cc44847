"""The gripped edges, and how they move."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from femad._errors import InputError, suggest
from femad.fem.boundary import BoundaryConditions, nodal_loads, traction
from femad.fem.mesh.mesh import SIDES, Mesh
from femad.lab import schema
from femad.lab.dic.series import Measured
from femad.learn.surface import Points, front_quads

Motion = Float[np.ndarray, "frames held 2"]

_BAND = 2.6  # in DIC spacings, so three rows of points
_MOST_POINTS = 5000


class Grip(NamedTuple):
    name: str
    kind: str
    nodes: Bool[np.ndarray, " nodes"]
    outward: Float[np.ndarray, "2"]


def find_grips(
    mesh: Mesh, specs: Sequence[schema.GripSpec], filmed: bool, ragged: bool
) -> list[Grip]:
    """`ragged` says that the mesh follows DIC points, whose edges needn't be straight."""
    points, grips = np.asarray(mesh.points)[:, :2], []
    spelt = {name.lower(): name for name in mesh.boundaries} | {it: it for it in mesh.boundaries}
    for spec in specs:
        if (name := spelt.get(spec.edge, spelt.get(spec.edge.lower()))) is None:
            raise InputError(
                f'There is no edge "{spec.edge}" to grip. {suggest(spec.edge, mesh.boundaries)}'
            )
        nodes = np.asarray(mesh.boundaries[name])
        is_edge = name in SIDES and SIDES[name][0] < 2
        if is_edge and (ragged or len(np.unique(points[nodes], axis=0)) < 2):
            nodes = _ragged_side(mesh, *SIDES[name])
        if len(np.unique(points[nodes], axis=0)) < 2 or (
            nodes.mean() >= 0.5 and name in ("front", "back")
        ):
            raise InputError(
                f'The grip "{name}" isn\'t an edge of the specimen. '
                "Choose another, or name one in the mesh."
            )
        kind = spec.kind or ("measured" if filmed else "clamped")
        if kind == "measured" and not filmed:
            raise InputError(
                f'The grip "{name}" follows the DIC, but there is none. Set kind = "clamped".'
            )
        across = np.linalg.eigh(np.cov(points[nodes].T))[1][:, 0]
        if np.abs(across).max() > 0.98:  # within about ten degrees of an axis
            across = np.round(across)
        outward = across * np.copysign(
            1, across @ (points[nodes].mean(axis=0) - points.mean(axis=0))
        )
        grips.append(Grip(name, kind, nodes, outward + 0.0))
    if len({grip.name for grip in grips}) < len(grips) or any(
        it.kind == "force" for it in grips[:-1]
    ):
        raise InputError(
            'Grips must be different edges, and only the last may be of the kind "force".'
        )
    return grips


def _ragged_side(mesh: Mesh, axis: int, sign: int) -> Bool[np.ndarray, " nodes"]:
    """The outer edges that face this way, near the extreme."""
    points, (quads, _) = np.asarray(mesh.points)[:, :2], front_quads(mesh)
    edges = np.stack([quads, np.roll(quads, -1, axis=1)], axis=-1).reshape(-1, 2)
    _, index, uses = np.unique(np.sort(edges), axis=0, return_index=True, return_counts=True)
    edges = edges[index[uses == 1]]
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=2 * (len(points),))
    loop = csgraph.connected_components(graph, directed=False)[1][edges[:, 0]]
    height, along = sign * points[edges, axis].mean(axis=1), np.diff(points[edges], axis=1)[:, 0]
    lengths = np.linalg.norm(along, axis=1)
    facing = sign * (along[:, 1], -along[:, 0])[axis] > 0.7 * lengths
    depth = max(2.1 * np.median(lengths), 0.08 * np.ptp(points[:, 1 - axis]))
    chosen = edges[facing & (loop == loop[np.argmax(height)]) & (height > height.max() - depth)]
    if not len(chosen):
        return np.zeros(len(points), dtype=bool)
    return KDTree(points[chosen.ravel()]).query(points)[0] < 1e-6 * lengths.min()


def rigid_motions(grips: Sequence[Grip], travel: np.ndarray) -> list[Motion]:
    """The last grip moves outward, and the others stay."""
    return [travel[:, None, None] * it.outward * (it is grips[-1]) for it in grips]


def measured_motion(mesh: Mesh, grip: Grip, dic: Measured, pitch: float) -> Motion:
    """A smooth surface through the DIC points in a band along the edge, taken at its nodes.

    It is a cubic B-spline along the edge, times a line or a parabola across it. Outliers are
    weighted down, and a slight penalty on curvature bridges gaps.
    """
    nodes = np.asarray(mesh.points)[grip.nodes, :2]
    axes = np.column_stack([grip.outward[::-1] * [1, -1], grip.outward])
    own, seen = nodes @ axes, dic.points @ axes
    length = np.ptp(own[:, 0])
    depth = np.maximum(own[:, 1].min() - seen[:, 1], seen[:, 1] - own[:, 1].max()).clip(min=0)
    depth[np.abs(seen[:, 0] - own[:, 0].min() - length / 2) > length / 2 + pitch] = np.inf
    if (gap := np.partition(depth, 3)[3]) > max(4 * pitch, 0.15 * length):
        raise InputError(
            f'The DIC points stop {gap:.3g} mm short of the grip "{grip.name}". End the mesh where '
            'the points end, or make the grip of the kind "clamped".'
        )
    width = gap + max(_BAND * pitch, 0.03 * length)
    band = np.flatnonzero(depth <= width)
    band = np.sort(np.random.default_rng(0).permutation(band)[:_MOST_POINTS])
    offsets = (seen[band, 1] - own[:, 1].mean()) / width
    spans = int(np.clip(length / (5 * pitch), 1, 8))
    degree = 2 if offsets.min() < -0.5 and offsets.max() > 0.5 else 1

    def design(at: Points) -> np.ndarray:
        knots = own[:, 0].min() + length / spans * np.arange(-3, spans + 4)
        along = BSpline.design_matrix(at[:, 0], knots, 3, extrapolate=True).toarray()
        across = np.vander((at[:, 1] - own[:, 1].mean()) / width, degree + 1)
        return (along[:, :, None] * across[:, None]).reshape(len(at), -1)

    basis = design(seen[band])
    bending = np.kron(np.diff(np.eye(spans + 3), 2, axis=0), np.eye(degree + 1))
    motion = []
    for step, values in enumerate(dic.displacements[:, band]):
        valid = np.isfinite(values[:, 0])
        if valid.sum() < 6 or np.ptp(seen[band[valid], 0]) < 0.5 * length:
            raise InputError(
                f"In load step {step + 1}, too few DIC points are left "
                f'along the grip "{grip.name}". '
                "Leave such frames out with dic.frames."
            )
        motion.append(design(own) @ _robust_fit(basis[valid], values[valid], 0.03 * bending))
    return np.stack(motion)


def _robust_fit(basis: np.ndarray, values: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    weights, coefficients = np.ones(len(values)), np.zeros((basis.shape[1], 2))
    for round_ in range(8):
        # The first rounds are stiff, so that the surface can't bend to meet an outlier.
        stiff = penalty.T @ penalty * (1e3 if round_ < 3 else 1)
        weighted = basis.T * weights
        coefficients = np.linalg.lstsq(weighted @ basis + stiff, weighted @ values, rcond=1e-12)[0]
        misfit = np.linalg.norm(basis @ coefficients - values, axis=1)
        weights = 1 / (1 + (misfit / (4 * np.median(misfit) + 1e-12)) ** 2)
    return coefficients


def boundary_conditions(
    mesh: Mesh, grips: Sequence[Grip], motions: Sequence[Motion], force: np.ndarray | None
) -> BoundaryConditions:
    """A measured edge is a cut through the specimen, so its thickness stays free."""
    fixed = np.zeros(mesh.points.shape, dtype=bool)
    values = np.zeros((len(motions[0]), *mesh.points.shape))
    for grip, motion in zip(grips, motions):
        clamped = grip.kind == "clamped"
        values[:, grip.nodes, :2] = motion.mean(axis=1, keepdims=True) if clamped else motion
        fixed[grip.nodes] |= np.array([True, True, clamped]) & (grip.kind != "force")
    if not mesh.mirror and not fixed[:, 2].any():
        fixed[np.argmax(grips[0].nodes), 2] = True
    bc, last = BoundaryConditions(fixed, values * fixed), grips[-1]
    if last.kind != "force":
        return bc
    if force is None:
        raise InputError(
            f'The grip "{last.name}" is driven by force, but the specimen has no force.'
        )
    area = float(np.sum(nodal_loads(mesh, traction(mesh, last.nodes, x=1.0))))
    x, y = np.outer(last.outward, force / area)
    return bc | traction(mesh, last.nodes, x=x, y=y)
