"""Bodies of revolution about the y axis, as a wedge or in full."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from femad._arrays import as_float64, replaced
from femad._errors import InputError, suggest
from femad.fem.elements.formulation import WEDGE_ANGLE, Wedge, turned
from femad.fem.mesh import checks
from femad.fem.mesh.mesh import Mesh, as_mask, grid

Interval = tuple[float, float]

_SAMPLES = 4000  # of the density of nodes along a line
_CORE = 0.45  # of a full cylinder's radius: the most that the square in its middle takes


def revolve(
    points: ArrayLike,
    quads: ArrayLike,
    *,
    boundaries: Mapping[str, ArrayLike] | None = None,
    around: int | None = None,
) -> Mesh:
    """A body of revolution about y. A law's x is its hoop, y its axis, and z its radius.

    Args:
        points: The radius and the height of each point of the meridian.
        quads: The four points of each cell, anticlockwise.
        boundaries: Named sets of the points.
        around: How many cells make a full ring, which must then stay clear of the axis. By default
            it is one thin wedge, whose reactions are those of the whole body. There, x means the
            radial direction in all conditions, and z the hoop.

    Returns:
        The mesh. A wedge's nodes are the turned points, and then the points themselves at z = 0.
    """
    flat = np.array(as_float64(points, "points"))
    if flat.ndim != 2 or flat.shape[1] != 2:
        raise InputError(f"points must have the shape (nodes, 2), but has {flat.shape}.")
    flat[np.abs(flat[:, 0]) < 1e-12 * np.abs(flat).max(), 0] = 0.0
    if flat[:, 0].min() < 0 or (around is not None and (around < 3 or not flat[:, 0].all())):
        raise InputError("Radii can't be negative. A full ring needs a hole, and around=3 or more.")
    count, quads = len(flat), checks.checked_cells(quads, 4, len(flat))
    angles = [WEDGE_ANGLE, 0.0] if around is None else -2 * np.pi * np.arange(around) / around
    meridian = np.c_[flat, np.zeros(count)]
    cells = [
        np.hstack([quads + k * count, quads + (k + 1) % len(angles) * count])
        for k in range(around or 1)
    ]
    named = {k: np.tile(as_mask(v, count, k), len(angles)) for k, v in (boundaries or {}).items()}
    nodes = np.vstack([meridian @ turned(angle).T for angle in angles])
    kind = Wedge() if around is None else None
    return _with_hoop(Mesh(nodes, np.vstack(cells), boundaries=named, _formulation=kind))


def cylinder(
    radius: float,
    height: float,
    cells: Sequence[int] = (12, 12),
    *,
    inner_radius: float = 0.0,
    towards: Sequence[str | Interval] = (),
    ratio: float | Sequence[float] | np.ndarray = 10.0,
    around: int | None = None,
) -> Mesh:
    """A cylinder, a disc or a tube that stands on y = 0, with a law's axes as in `revolve`.

    Its boundaries are `bottom`, `top` and `side`, and a tube's `inner` or a cylinder's `axis`.

    Args:
        radius: The outer one.
        height: Along y.
        cells: How many lie along the radius, and along the height.
        inner_radius: That of a tube.
        towards: Where the cells are finest: boundaries by name, and ranges `(from, to)` of the
            radius. A glued cylinder wants `["side", "top", "bottom"]`.
        ratio: Of the largest cell's size to the smallest's: one number, or one a direction.
        around: How many cells go round it in full 3D. By default it is a wedge.

    Returns:
        The mesh.
    """
    ratios = np.resize(ratio, 2)
    if not (
        0 <= inner_radius < radius and height > 0 and len(cells) == 2 and min(*cells, *ratios) >= 1
    ):
        raise InputError(
            "A cylinder needs a positive height, a radius beyond its inner one, two positive "
            "counts of cells, and a ratio of one or more."
        )
    checks.check_size((around or 2) * float(np.prod(np.add(cells, 1.0))), 0)
    inside = "inner" if inner_radius else "axis"
    places = {
        "side": (0, radius),
        inside: (0, inner_radius),
        "bottom": (1, 0.0),
        "top": (1, height),
    }
    fine: tuple[list[Interval], ...] = [], []
    for target in [towards] if isinstance(towards, str) else towards:
        if isinstance(target, str) and target not in places:
            raise InputError(f'A cylinder has no boundary "{target}". {suggest(target, places)}')
        axis, span = (
            (places[target][0], (places[target][1],) * 2)
            if isinstance(target, str)
            else (0, target)
        )
        fine[axis].append((span[0], span[1]))
    radii = graded(inner_radius, radius, cells[0], fine[0], ratios[0])
    heights = graded(0.0, height, cells[1], fine[1], ratios[1])
    if around is None or inner_radius:
        mesh = revolve(*grid(radii, heights), around=around)
    else:
        mesh = _with_hoop(layered(*_disc(radii, around), heights))
    x, y, z = np.asarray(mesh.points).T
    position = np.hypot(x, z), y
    named = {k: np.abs(position[i] - at) < 1e-9 * radius for k, (i, at) in places.items()}
    return replaced(mesh, boundaries=jax.device_put(named))


def graded(
    low: float, high: float, count: int, fine: Sequence[Interval], ratio: float
) -> Float[np.ndarray, " nodes"]:
    """Cells grow in proportion to their distance from the `fine` ranges."""
    line = np.linspace(low, high, _SAMPLES + 1)
    middles = (line[1:] + line[:-1]) / 2
    gaps = [np.maximum(np.maximum(a - middles, middles - b), 0.0) for a, b in fine]
    distance = np.min(gaps or [0 * middles], axis=0)
    counted = np.cumsum(np.r_[0.0, 1 / (1 + (ratio - 1) * distance / (distance.max() or 1.0))])
    return np.interp(np.linspace(0, counted[-1], count + 1), counted, line)


def layered(
    flat: Float[np.ndarray, "n 2"], quads: Int[np.ndarray, "cells 4"], heights: np.ndarray
) -> Mesh:
    """A plan in x and -z, stacked along y."""
    x, depth = np.tile(flat, (len(heights), 1)).T
    layers = [
        np.hstack([quads, quads + len(flat)]) + k * len(flat) for k in range(len(heights) - 1)
    ]
    return Mesh(np.c_[x, np.repeat(heights, len(flat)), -depth], np.vstack(layers))


def _disc(radii: np.ndarray, around: int) -> tuple[np.ndarray, np.ndarray]:
    """A square in the middle, and rings round it."""
    if around % 8 or around < 8:
        raise InputError(f"A full cylinder needs a multiple of 8 cells around, not {around}.")
    side = around // 4
    first = int(np.clip(np.searchsorted(radii, _CORE * radii[-1]), 0, side // 2))
    rings = radii[min(first + 1, len(radii) - 1) :]
    line = np.linspace(-1, 1, side + 1)
    square, quads = grid(line, line)
    rim = np.flatnonzero(np.abs(square).max(axis=1) == 1)
    rim = rim[np.argsort(np.arctan2(*square[rim].T[::-1]))]
    angles = 2 * np.pi * (np.arange(around) + 1) / around - np.pi
    # The square bulges half way to a circle, so that the first ring has cells of one size.
    bulged = square * (1 + np.sqrt(1 - square[:, ::-1] ** 2 / 2)) / 2
    points = [bulged * rings[0] * side / (side + 2) / 1.2]
    points += [ring * np.c_[np.cos(angles), np.sin(angles)] for ring in rings]
    loops = np.vstack([rim, len(square) + np.arange(len(rings) * around).reshape(-1, around)])
    onwards = np.roll(loops, -1, axis=1)
    outer = np.stack([loops[:-1], loops[1:], onwards[1:], onwards[:-1]], axis=-1).reshape(-1, 4)
    return np.vstack(points), np.vstack([quads, outer])


def _with_hoop(mesh: Mesh) -> Mesh:
    solved = np.asarray(mesh.cells)[:, -mesh.formulation.corners :]
    outwards = np.asarray(mesh.points)[solved].mean(axis=1) * [1.0, 0.0, 1.0]
    outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)
    axis = np.broadcast_to([0.0, 1.0, 0.0], outwards.shape)
    frames = np.stack([np.cross(axis, outwards), axis, outwards], axis=2)
    return replaced(mesh, frames=jax.device_put(frames))
