"""Cells that follow the boundary between phases.

A cell that holds two materials strains them alike, so it is nearly as stiff as the stiffer one.
An inclusion then acts larger than it is, and its law comes out too soft.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from femad._arrays import replaced
from femad.fem.elements.hex8 import FACES, VALUES, point_volumes, shape_functions
from femad.fem.mesh.mesh import Mesh

Points = Float[np.ndarray, "points 2"]
PhaseMap = Callable[[Points], np.ndarray]
"""The name of the material at each point."""

_PURE = 0.75  # a cell with this share of one material is taken as all of it
_THINNEST = 0.1  # of its first volume: what each Gauss point must keep
_REACH = 0.75  # in cell sizes: how far around a node the boundary is looked for
_ROUNDS = 4


def with_phase_map(mesh: Mesh, phase_map: PhaseMap, may_move: bool) -> Mesh:
    """If the nodes of a plate `may_move`, those between two phases go onto the boundary."""
    if may_move:
        mesh = replaced(mesh, points=jax.device_put(_followed(mesh, phase_map)))
    corners = np.asarray(mesh.points)[np.asarray(mesh.cells), :2]
    at = VALUES[4 * mesh.mirror :] @ corners
    labels = np.tile(phase_map(at.reshape(-1, 2)).reshape(len(at), -1), 1 + mesh.mirror)
    if may_move:
        main, share = _main_phase(corners[:, 4:], phase_map)
        labels = np.where(share[:, None] >= _PURE, main[:, None], labels)
    return mesh.with_phases(labels)


def _main_phase(
    quads: Float[np.ndarray, "cells 4 2"], phase_map: PhaseMap
) -> tuple[np.ndarray, np.ndarray]:
    within = shape_functions(np.mgrid[-0.8:0.81:0.4, -0.8:0.81:0.4].reshape(2, -1).T)[0]
    names, labels = np.unique(phase_map((within @ quads).reshape(-1, 2)), return_inverse=True)
    shares = (labels.reshape(len(quads), -1, 1) == np.arange(len(names))).mean(axis=1)
    return names[shares.argmax(axis=1)], shares.max(axis=1)


def _followed(mesh: Mesh, phase_map: PhaseMap) -> Float[np.ndarray, "nodes 3"]:
    """Each cell takes its main phase, and the staircase between them is laid onto the boundary."""
    points = np.asarray(mesh.points)
    cells = np.asarray(mesh.cells)
    quads = cells[:, 4:]
    main = _main_phase(points[cells[:, 4:], :2], phase_map)[0]
    names, index = np.unique(main, return_inverse=True)
    touches = np.zeros((len(points), len(names)), bool)
    touches[quads, index[:, None]] = True
    rim = cells[:, FACES[2:]][np.asarray(mesh.topology.exposed)[:, 2:]]
    nodes = np.setdiff1d(np.flatnonzero(touches.sum(axis=1) == 2), rim)
    if not len(nodes):
        return points
    sizes = np.zeros(len(points))
    sizes[quads] = np.linalg.norm(points[quads[:, 2]] - points[quads[:, 0]], axis=1)[
        :, None
    ] / np.sqrt(2)
    disc = np.mgrid[-1:1:15j, -1:1:15j].reshape(2, -1).T
    disc = disc[np.hypot(*disc.T) <= 1]
    radii = _REACH * sizes[nodes, None]
    phases = names[touches[nodes].argmax(axis=1)]
    moved = points[nodes, :2]
    for _ in range(_ROUNDS):
        # On the boundary, half of a disc is of each phase. The excess says how far off it is.
        around = moved[:, None] + radii[..., None] * disc
        inside = phase_map(around.reshape(-1, 2)).reshape(len(nodes), -1) == phases[:, None]
        inward = (inside - 0.5) @ disc
        inward /= np.linalg.norm(inward, axis=1, keepdims=True) + 1e-9
        moved = moved - np.pi / 2 * radii * (inside.mean(axis=1, keepdims=True) - 0.5) * inward

    shifts = np.zeros(points.shape)
    before = point_volumes(points[cells], np)
    shifts[nodes, :2] = moved - points[nodes, :2]
    least = np.minimum(_corner_areas(points[quads, :2]), 0.0)
    for factor in [0.7] * 12 + [0.0] * len(cells):
        shifts[cells[:, :4]] = shifts[quads]
        thin = (point_volumes((points + shifts)[cells], np) < _THINNEST * before).any(axis=1)
        # A cell with a very reflex corner can be solved, but its halves would be inverted.
        thin |= (_corner_areas((points + shifts)[quads, :2]) < least).any(axis=1)
        if not thin.any():
            break
        shifts[quads[thin]] *= factor
    return points + shifts


def _corner_areas(quads: Float[np.ndarray, "cells 4 2"]) -> Float[np.ndarray, "cells 4"]:
    """A little inside each corner, just beyond the Gauss point of the quarter there."""
    ahead, behind = (np.roll(quads, shift, axis=1) - quads for shift in (-1, 1))
    areas = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
    return 0.82 * areas + 0.18 * areas.mean(axis=1, keepdims=True)
