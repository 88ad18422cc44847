"""The gripped edges, and the conditions that they impose."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from femad._errors import InputError, suggest
from femad.fem.boundary import BoundaryConditions, nodal_loads, traction
from femad.fem.mesh.mesh import SIDES, Mesh
from femad.lab import schema
from femad.learn.experiments.surface import front_quads

Motion = Float[np.ndarray, "frames held 2"]

_ALONG_AN_AXIS = 0.98  # the cosine of about ten degrees
_FACING = 0.7  # the cosine of 45 degrees: a step of a ragged edge counts for the nearer side
_RAGGED_CELLS, _RAGGED_SHARE = 2.1, 0.08  # how deep a ragged edge may be, in cells or of its length
_SAME_NODE = 1e-6  # of the shortest edge: round-off between the front and back faces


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
    spelt = {name.lower(): name for name in mesh.boundaries} | {
        known: known for known in mesh.boundaries
    }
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
    facing = sign * (along[:, 1], -along[:, 0])[axis] > _FACING * lengths
    depth = max(_RAGGED_CELLS * np.median(lengths), _RAGGED_SHARE * np.ptp(points[:, 1 - axis]))
    chosen = edges[facing & (loop == loop[np.argmax(height)]) & (height > height.max() - depth)]
    if not len(chosen):
        return np.zeros(len(points), dtype=bool)
    return KDTree(points[chosen.ravel()]).query(points)[0] < _SAME_NODE * lengths.min()


def rigid_motion(grip: Grip, travel: np.ndarray) -> Motion:
    return travel[:, None, None] * grip.outward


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
