"""Bodies of revolution about the y axis, as a wedge or in full."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int, ScalarLike

from femad._arrays import as_float64, is_traced, replaced
from femad._errors import InputError, suggest
from femad.fem.elements.formulation import WEDGE_ANGLE, Wedge, turned
from femad.fem.mesh import checks
from femad.fem.mesh.mesh import Mesh, grid, on_layers
from femad.fem.mesh.positions import Selection

Interval = tuple[float, float]


def revolve(
    points: ArrayLike,
    quads: ArrayLike,
    *,
    boundaries: Mapping[str, Selection] | None = None,
    around: int | None = None,
) -> Mesh:
    """A body of revolution about y. A law's x is its hoop, y its axis, and z its radius.

    Args:
        points: The radius and the height of each point of the meridian.
        quads: The four points of each cell, anticlockwise.
        boundaries: Named sets of the points. A function of position is given (radius, height, 0).
        around: How many cells make a full ring, which must then stay clear of the axis. By default
            it is one thin wedge, whose reactions are those of the whole body. There, x means the
            radial direction in all conditions, and z the hoop.

    Returns:
        The mesh. A wedge's nodes are the turned points, and then the points themselves at z = 0.
    """
    if is_traced(points):
        raise InputError(
            "revolve needs known points, to tell which lie on the axis. Build the mesh once, and "
            "move its nodes with mesh.with_points."
        )
    with jax.ensure_compile_time_eval():
        flat = np.array(as_float64(points, "points"))
    if flat.ndim != 2 or flat.shape[1] != 2:
        raise InputError(f"points must have the shape (nodes, 2), but has {flat.shape}.")
    count = len(flat)
    meridian = checks.checked_meridian(np.c_[flat, np.zeros(count)])
    if around is not None and (around < 3 or not meridian[:, 0].all()):
        raise InputError("A full ring needs a hole, and around=3 or more.")
    quads = checks.checked_cells(quads, 4, count)
    angles = [WEDGE_ANGLE, 0.0] if around is None else -2 * np.pi * np.arange(around) / around
    cells = [
        np.hstack([quads + k * count, quads + (k + 1) % len(angles) * count])
        for k in range(around or 1)
    ]
    mesh = Mesh(
        np.vstack([meridian @ turned(angle).T for angle in angles]),
        np.vstack(cells),
        boundaries=on_layers(boundaries, meridian[:, :2], layers=len(angles)),
        _formulation=Wedge() if around is None else None,
    )
    return _with_hoop(mesh)


def cylinder(
    radius: ScalarLike,
    height: ScalarLike,
    cells: Sequence[int] = (12, 12),
    *,
    inner_radius: ScalarLike = 0.0,
    towards: Sequence[str | Interval] = (),
    ratio: float | Sequence[float] | np.ndarray = 10.0,
    around: int | None = None,
) -> Mesh:
    """A cylinder, a disc or a tube that stands on y = 0, with a law's axes as in `revolve`.

    Its boundaries are `bottom`, `top` and `side`, and a tube's `inner` or a cylinder's `axis`.
    The radii and the height may be traced. A traced `inner_radius` always makes a tube.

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
    towards = [towards] if isinstance(towards, str) else towards

    def built(radius: Any, height: Any, inner_radius: Any) -> Mesh:
        with jax.ensure_compile_time_eval():
            sizes = float(radius), float(height), float(inner_radius)
            return _cylinder(*sizes, cells, towards, np.resize(ratio, 2), around)

    if not is_traced((radius, height, inner_radius)):
        return built(radius, height, inner_radius)
    if not is_traced((radius, inner_radius)):
        mesh = built(radius, radius, inner_radius)
        return mesh.with_points(mesh.points * jnp.array([[1.0, height / radius, 1.0]]))
    if not all(isinstance(target, str) for target in towards):
        raise InputError(
            "A cylinder with a traced radius can be graded only towards boundaries by name. For "
            "a range of the radius, build it once, and move its nodes with mesh.with_points."
        )
    # The cells of a cylinder with a wall and a height of one are graded in the same proportions.
    bore = 1.0 if is_traced(inner_radius) or inner_radius else 0.0
    mesh = built(bore + 1, 1.0, bore)
    x, y, z = np.asarray(mesh.points).T
    radii = np.hypot(x, z)
    new_radii = inner_radius + (radii - bore) * jnp.subtract(radius, inner_radius)
    widening = new_radii / np.where(radii > 0, radii, 1.0)
    return mesh.with_points(jnp.stack([widening * x, height * y, widening * z], axis=1))


def _cylinder(
    radius: float,
    height: float,
    inner_radius: float,
    cells: Sequence[int],
    towards: Sequence[str | Interval],
    ratios: Float[np.ndarray, "2"],
    around: int | None,
) -> Mesh:
    has_volume = 0 <= inner_radius < radius and height > 0
    if not (has_volume and len(cells) == 2 and min(*cells, *ratios) >= 1):
        raise InputError(
            "A cylinder needs a positive height, a radius beyond its inner one, two positive "
            "counts of cells, and a ratio of one or more."
        )
    checks.check_size((around or 2) * float(np.prod(np.add(cells, 1.0))), 0)
    # Each boundary lies at one value of the radius (axis 0) or of the height (axis 1).
    places = {
        "side": (0, radius),
        "inner" if inner_radius else "axis": (0, inner_radius),
        "bottom": (1, 0.0),
        "top": (1, height),
    }
    fine = _fine_ranges(towards, places)
    radii = graded(inner_radius, radius, cells[0], fine[0], ratios[0])
    heights = graded(0.0, height, cells[1], fine[1], ratios[1])
    if around is None or inner_radius:
        mesh = revolve(*grid(radii, heights), around=around)
    else:
        mesh = _with_hoop(layered(*_disc(radii, around), heights))
    x, y, z = np.asarray(mesh.points).T
    position = [np.hypot(x, z), y]
    boundaries = {
        name: np.abs(position[axis] - value) < 1e-9 * radius
        for name, (axis, value) in places.items()
    }
    return replaced(mesh, boundaries=jax.device_put(boundaries))


def _fine_ranges(
    towards: Sequence[str | Interval], places: Mapping[str, tuple[int, float]]
) -> list[list[Interval]]:
    """The ranges of the radius, and those of the height, where the cells are finest."""
    ranges: list[list[Interval]] = [[], []]
    for target in towards:
        if not isinstance(target, str):
            ranges[0].append((target[0], target[1]))
        elif target in places:
            axis, value = places[target]
            ranges[axis].append((value, value))
        else:
            raise InputError(f'A cylinder has no boundary "{target}". {suggest(target, places)}')
    return ranges


def graded(
    low: float,
    high: float,
    count: int,
    fine: Sequence[Interval],
    ratio: float,
    samples: int = 4000,
) -> Float[np.ndarray, " nodes"]:
    """Nodes along a line, whose cells grow in proportion to their distance from `fine` ranges.

    The density of nodes is integrated over `samples` pieces, which is far more than the cells.
    """
    line = np.linspace(low, high, samples + 1)
    middles = (line[1:] + line[:-1]) / 2
    gaps = [np.maximum(np.maximum(a - middles, middles - b), 0.0) for a, b in fine]
    distance = np.min(gaps or [0 * middles], axis=0)
    sizes = 1 + (ratio - 1) * distance / (distance.max() or 1.0)
    counted = np.cumsum(np.r_[0.0, 1 / sizes])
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


def _disc(radii: np.ndarray, around: int, core: float = 0.45) -> tuple[np.ndarray, np.ndarray]:
    """The points and quadrilaterals of a square in the middle, and of rings round it.

    The square takes at most the share `core` of the radius, which was chosen by trial.
    """
    if around % 8 or around < 8:
        raise InputError(f"A full cylinder needs a multiple of 8 cells around, not {around}.")
    side = around // 4
    first = int(np.clip(np.searchsorted(radii, core * radii[-1]), 0, side // 2))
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
    """The mesh with the laws' axes along the hoop, the axis and the radius of each cell."""
    solved = np.asarray(mesh.cells)[:, -mesh.formulation.corners :]
    outwards = np.asarray(mesh.points)[solved].mean(axis=1) * [1.0, 0.0, 1.0]
    outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)
    axis = np.broadcast_to([0.0, 1.0, 0.0], outwards.shape)
    frames = np.stack([np.cross(axis, outwards), axis, outwards], axis=2)
    return replaced(mesh, frames=jax.device_put(frames))
