"""Why a mesh can't be used."""

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from femad._arrays import is_traced
from femad._errors import InputError, some
from femad.fem.elements.hex8 import point_volumes

MAX_UNKNOWNS = 5_000_000


def check_size(nodes: float, cells: float) -> None:
    unknowns = 3 * nodes + cells
    if unknowns > MAX_UNKNOWNS:
        amount = f"{unknowns:,.0f}" if unknowns <= 1e15 else f"{1e15:,.0f} or more"
        raise InputError(
            f"The mesh has {amount} unknowns, and the limit is {MAX_UNKNOWNS:,}. Use larger cells."
        )


def checked_cells(cells: ArrayLike, corners: int, nodes: int) -> Int[np.ndarray, "cells corners"]:
    if is_traced(cells):
        raise InputError(
            "The cells are traced, but a mesh is ordered when it is built. Build it outside "
            "jit and vmap, and pass it in whole; femad.stack batches different meshes."
        )
    cells = np.asarray(cells)
    if cells.ndim != 2 or cells.shape[1] != corners or not len(cells):
        raise InputError(f"cells must have the shape (cells, {corners}), but has {cells.shape}.")
    if cells.dtype.kind not in "iu":
        raise InputError(f"cells must hold integer node indices, but holds {cells.dtype}.")
    check_size(nodes, len(cells))
    stray = np.flatnonzero(((cells < 0) | (cells >= nodes)).any(axis=1))
    if stray.size:
        raise InputError(
            f"Cells {some(stray)} have a node index out of range: there are {nodes} nodes, and "
            f"cell {stray[0]} is {cells[stray[0]].tolist()}. Count nodes from zero."
        )
    pinched = np.flatnonzero((np.diff(np.sort(cells), axis=1) == 0).any(axis=1))
    if pinched.size:
        raise InputError(
            f"Cells {some(pinched)} are degenerate: they use a node twice. Mesh with true "
            "hexahedra or quadrilaterals, not collapsed ones."
        )
    return cells.astype(np.int32)


def check_volumes(corners: Float[np.ndarray, "cells 8 3"]) -> None:
    corners = corners - corners[:, :1]
    smallest = point_volumes(corners, np).min(axis=1)
    negligible = 1e-12 * np.abs(corners).max(axis=(1, 2)) ** 3
    inverted = np.flatnonzero(smallest < -negligible)
    if inverted.size:
        raise InputError(
            f"Cells {some(inverted)} are inverted. List the corners in meshio's order (one face "
            "anticlockwise as seen from the opposite face, then that face), or remesh there."
        )
    flat = np.flatnonzero(smallest <= negligible)
    if flat.size:
        raise InputError(f"Cells {some(flat)} are degenerate: they have no volume. Remesh there.")


def can_mirror(cells: Int[np.ndarray, "cells 8"], points: np.ndarray | None) -> bool:
    """Whether each back node has one front node, and lies opposite it if the points are known."""
    back = cells[:, :4].ravel()
    front = cells[:, 4:].ravel()
    pairs = len(np.unique(np.column_stack([back, front]), axis=0))
    fits = 2 * pairs == len(np.unique(cells))
    if fits and points is not None:
        gap = np.abs(points[back, :2] - points[front, :2]).max()
        warp = np.ptp(points[back, 2] + points[front, 2])
        fits = max(gap, warp) <= 1e-9 * np.ptp(points, axis=0).max()
    return bool(fits)


def check_mirror(cells: Int[np.ndarray, "cells 8"], points: np.ndarray | None) -> None:
    if not can_mirror(cells, points):
        raise InputError(
            "mirror=True needs a flat plate in the x-y plane, one cell thick, whose faces mirror "
            "each other. Build it with femad.extrude, or leave the mirror off."
        )


def checked_meridian(points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "points 3"]:
    """The meridian of a body of revolution. A radius that is only round-off becomes zero."""
    negligible = 1e-12 * np.abs(points).max()
    points = points.copy()
    points[np.abs(points[:, 0]) < negligible, 0] = 0.0
    if points[:, 0].min() < 0:
        raise InputError("Radii can't be negative. Keep the meridian at x = 0 or beyond.")
    if np.abs(points[:, 2]).max() > negligible:
        raise InputError("A wedge's meridian must stay at z = 0. Move its nodes in x and y only.")
    return points
