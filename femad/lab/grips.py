"""The gripped edges, and how they move."""

from collections.abc import Mapping, Sequence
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
_ALONG_AN_AXIS = 0.98  # the cosine of about ten degrees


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
        outward = _outward(mesh, nodes) if spec.direction is None else np.array(spec.direction)
        if not outward.any():
            raise InputError(f'The grip "{name}" has no direction. Give it direction = [x, y].')
        outward = outward / np.linalg.norm(outward)
        if kind == "sliding" and outward.all():
            raise InputError(f'The sliding grip "{name}" must face along x or y. Turn the mesh.')
        grips.append(Grip(name, kind, nodes, outward + 0.0))
    if len({grip.name for grip in grips}) < len(grips) or all(
        grip.kind == "force" for grip in grips
    ):
        raise InputError('Grips must be different edges, and not all of the kind "force".')
    return grips


def _outward(mesh: Mesh, nodes: Bool[np.ndarray, " nodes"]) -> Float[np.ndarray, "2"]:
    """Across an edge. For a tab, across the line where it leaves the free body."""
    points, quads = np.asarray(mesh.points)[:, :2], front_quads(mesh)[0]
    partly = quads[nodes[quads].any(axis=1) & ~nodes[quads].all(axis=1)]
    line = points[nodes]
    if nodes[quads].all(axis=1).any() and len(partly):
        line = points[np.unique(partly[nodes[partly]])]
    across = np.linalg.eigh(np.cov(line.T))[1][:, 0]
    if np.abs(across).max() > _ALONG_AN_AXIS:
        across = np.round(across)
    inside = points[partly[~nodes[partly]]] if len(partly) else points
    return across * np.copysign(1, across @ (line.mean(axis=0) - inside.mean(axis=0)))


def opposite(grips: Sequence[Grip], index: int) -> int:
    """The grip that this one pulls against."""
    others = [other for other in range(len(grips)) if other != index]
    return min(others, key=lambda other: grips[other].outward @ grips[index].outward)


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


def rigid_motion(grip: Grip, travel: np.ndarray) -> Motion:
    return travel[:, None, None] * grip.outward


def rough_motion(mesh: Mesh, grip: Grip, dic: Measured) -> Motion:
    """For a clamp out of the camera's view: the mean strain, carried on to it."""
    centre, motion = np.asarray(mesh.points)[grip.nodes, :2].mean(axis=0), []
    basis = np.column_stack([np.ones(len(dic.points)), dic.points - centre])
    for values in dic.displacements:
        valid = np.isfinite(values[:, 0])
        motion.append(np.linalg.lstsq(basis[valid], values[valid])[0][:1])
    return np.stack(motion)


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
    mesh: Mesh,
    grips: Sequence[Grip],
    motions: Sequence[Motion],
    forces: Mapping[int, np.ndarray],
    plane: str,
) -> BoundaryConditions:
    """A measured edge is a cut through the specimen, so its thickness stays free."""
    fixed = np.zeros(mesh.points.shape, dtype=bool)
    values = np.zeros((len(motions[0]), *mesh.points.shape))
    for grip, motion in zip(grips, motions):
        held = np.array(
            [
                *(grip.outward != 0 if grip.kind == "sliding" else [True, True]),
                grip.kind == "clamped",
            ]
        )
        motion = motion if grip.kind == "measured" else motion.mean(axis=1, keepdims=True)
        for axis in np.flatnonzero(held) if grip.kind != "force" else ():
            fixed[grip.nodes, axis] = True
            values[:, grip.nodes, axis] = motion[..., axis] if axis < 2 else 0.0
    fixed[:, 2] |= plane == "strain"
    # What no grip holds is pinned at one place, which takes no force.
    first, flat = np.flatnonzero(grips[0].nodes), np.asarray(mesh.points)[:, :2]
    middle = first[np.argmin(np.linalg.norm(flat[first] - flat[first].mean(axis=0), axis=1))]
    for axis in np.flatnonzero(~fixed[:, :2].any(axis=0)):
        fixed[(flat == flat[middle]).all(axis=1), axis] = True
        values[:, fixed[:, axis], axis] = motions[0][
            :, np.searchsorted(first, middle) % motions[0].shape[1], axis, None
        ]
    if not mesh.mirror and not fixed[:, 2].any():
        fixed[first[0], 2] = True
    bc = BoundaryConditions(fixed, values)
    for index, grip in enumerate(grips):
        if grip.kind != "force":
            continue
        if index not in forces:
            raise InputError(
                f'The grip "{grip.name}" is driven by force, but has none. Give it one.'
            )
        area = float(np.sum(nodal_loads(mesh, traction(mesh, grip.nodes, x=1.0))))
        x, y = np.outer(grip.outward, forces[index] / area)
        bc |= traction(mesh, grip.nodes, x=x, y=y)
    return bc
