"""The mesh: hexahedra, named boundaries and material phases."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, ScalarLike

from femad._arrays import as_float64, is_traced, namespace, replaced
from femad._errors import InputError, suggest
from femad.fem.elements import hex8
from femad.fem.elements.formulation import Full, Mirror
from femad.fem.mesh import checks
from femad.fem.mesh.positions import Selection, as_mask
from femad.fem.mesh.topology import Topology, topology_of
from femad.models.law import positive
from femad.models.laws.fibres import unit_vectors

SIDES = {
    "left": (0, -1),
    "right": (0, 1),
    "bottom": (1, -1),
    "top": (1, 1),
    "back": (2, -1),
    "front": (2, 1),
}
"""The boundaries that every mesh has, each with its axis and its outward sign."""

Where = str | Selection
"""Nodes, as a boundary's name, a boolean mask, a list of indices or a function of position."""


class Mesh(eqx.Module):
    """Hexahedra with their corners in meshio's order.

    The nodes on each side of the bounding box form the boundaries `left` and `right` (x),
    `bottom` and `top` (y), `back` and `front` (z).

    Args:
        points: The nodes' coordinates.
        cells: The eight nodes of each cell.
        boundaries: Adds or replaces names, with masks, node indices or functions of position.
        mirror: Whether a flat plate is solved for its front face alone.

    Attributes:
        phases: By material, its share of each Gauss point that is solved for. It is empty until
            `with_phases` sets it.
        stiffness: The factor on each cell's energy from `with_stiffness`, or None.
        frames: The axes of the laws in each cell, as columns, or None for the global axes.
        formulation: The symmetry that the solver uses: none, a mirror plane or a revolution.
        topology: The solver's numbering of the nodes, and its order of elimination. The members
            of `formulation` and `topology` are internal, and may change in any release.
    """

    points: Float[Array, "nodes 3"]
    cells: Int[Array, "cells 8"]
    boundaries: dict[str, Bool[Array, " nodes"]]
    formulation: Full = eqx.field(static=True)
    phases: dict[str, Float[Array, "cells points"]]
    stiffness: Float[Array, " cells"] | None
    frames: Float[Array, "cells 3 3"] | None
    topology: Topology

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        *,
        boundaries: Mapping[str, Selection] | None = None,
        mirror: bool = False,
        _formulation: Full | None = None,
    ):
        self.points = _as_points(points)
        if self.points.ndim != 2 or self.points.shape[1] != 3:
            raise InputError(
                f"points must have the shape (nodes, 3), but has {self.points.shape}. "
                "For a plate from 2D points, use femad.extrude."
            )
        known = None if is_traced(points) else np.asarray(points, dtype=float)
        cells = checks.checked_cells(cells, 8, len(self.points))
        if known is not None:
            checks.check_volumes(known[cells])
        if mirror:
            checks.check_mirror(cells, known)
        positions = self.points if known is None else known
        named = {
            name: as_mask(nodes, positions, name) for name, nodes in (boundaries or {}).items()
        }
        with jax.ensure_compile_time_eval():
            self.cells = jax.device_put(cells)
            self.boundaries = jax.device_put(_sides(positions, np.unique(cells)) | named)
        self.formulation = _formulation or (Mirror() if mirror else Full())
        self.phases = {}
        self.stiffness = None
        self.frames = None
        self.topology = topology_of(cells, known, self.formulation.corners)

    @property
    def mirror(self) -> bool:
        return isinstance(self.formulation, Mirror)

    @property
    def quadrature_points(self) -> Float[Array, "cells 8 3"]:
        return jnp.matmul(hex8.VALUES, self.points[self.cells])

    def select(self, where: Where) -> Bool[Array, " nodes"]:
        """The mask of a boundary's name, of node indices, of a mask, or of a function.

        A function takes one point of the shape (3,), as in `lambda p: jnp.isclose(p[0], 0.0)`.
        """
        if isinstance(where, str):
            if where not in self.boundaries:
                advice = suggest(where, self.boundaries)
                raise InputError(f'There is no boundary "{where}". {advice}')
            return self.boundaries[where]
        if not callable(where):
            return as_mask(where, self.points, "the selection")
        mask = as_mask(where, node_positions(self), "the selection")
        # A stack pads its meshes with nodes at the origin, which no cell uses.
        return mask & _marked(self.cells, len(self.points))

    def with_points(self, points: ArrayLike) -> "Mesh":
        """This mesh with its nodes at other positions, which may be traced.

        Boundaries, phases, stiffness, frames and symmetry stay with their nodes and cells. On a
        wedge, only the radius and the height of the meridian count, and the turned face follows.
        Faults in traced points are left to `solve`, which reports them in its result.
        """
        moved = _as_points(points)
        if moved.ndim != 2 or moved.shape != self.points.shape:
            raise InputError(
                f"with_points needs the shape of the mesh's own points, {self.points.shape}, but "
                f"got {moved.shape}. Move the members of a stack under jax.vmap."
            )
        if self.formulation.revolves:
            moved = _as_points(_as_wedge(self, moved))
        if not is_traced((moved, self.cells)):
            known = np.asarray(moved)
            cells = np.asarray(self.cells)
            checks.check_volumes(known[cells])
            if self.mirror:
                checks.check_mirror(cells, known)
        return replaced(self, points=moved)

    def with_phases(self, names: ArrayLike | Sequence[str]) -> "Mesh":
        """This mesh with a material's name for each cell, or for each of its quadrature points.

        `solve` then takes a dict of laws by those names.
        """
        labels = np.asarray(names)
        cells = len(self.cells)
        if labels.shape not in ((cells,), (cells, 8)) or labels.dtype.kind not in "UO":
            raise InputError(
                f"Phases must be names in the shape ({cells},) or ({cells}, 8), but are "
                f'{labels.dtype} in the shape {labels.shape}. Try np.where(inside, "a", "b").'
            )
        labels = np.broadcast_to(labels.astype(str).reshape(cells, -1), (cells, 8))
        if self.formulation.image is not None:
            if (labels[:, :4] != labels[:, 4:]).any():
                raise InputError(
                    "The phases differ through the thickness, which breaks the mirror symmetry. "
                    "Build the mesh with mirror=False."
                )
            labels = labels[:, 4:]
        phases = {
            str(name): jax.device_put((labels == name).astype(float)) for name in np.unique(labels)
        }
        return eqx.tree_at(lambda mesh: mesh.phases, self, phases)

    def with_stiffness(self, factors: ArrayLike) -> "Mesh":
        """This mesh with each cell's energy multiplied by a positive factor.

        `jax.grad` of a solve reaches all factors for the cost of one adjoint.
        """
        factors = positive(factors, "Each factor")
        if factors.shape != (len(self.cells),):
            raise InputError(
                f"Give one factor for each of the {len(self.cells)} cells, not {factors.shape}."
            )
        return replaced(self, stiffness=factors)

    def with_fibres(self, directions: ArrayLike) -> "Mesh":
        """This mesh with the laws' x axis along a vector, or an angle in degrees, in each cell.

        Their y axis lies in the x-y plane, to the left of it. A law with `fibres=[0]` thus
        follows the directions, and one with `fibres=[30, -30]` straddles them.
        """
        x = unit_vectors(directions)
        xp = namespace(x)
        x = xp.asarray(x)
        if len(x) != len(self.cells):
            raise InputError(
                f"Give one direction for each of the {len(self.cells)} cells, not {len(x)}."
            )
        if self.mirror and not is_traced(x) and np.abs(x[:, 2]).max() > 1e-9:
            raise InputError("Fibres leave the plate's plane. Build the mesh with mirror=False.")
        y = xp.cross(np.array([[0.0, 0.0, 1.0]]), x)
        y = xp.where(xp.abs(x[:, 2:]) < 1 - 1e-12, y, np.array([[0.0, 1.0, 0.0]]))
        y = y / xp.linalg.norm(y, axis=1, keepdims=True)
        return replaced(self, frames=jax.device_put(xp.stack([x, y, xp.cross(x, y)], axis=2)))


def node_positions(mesh: Mesh) -> Float[Any, "nodes 3"]:
    """Where a user's function sees each node. On a wedge, both faces lie on the meridian."""
    xp = namespace(mesh.points, mesh.cells)
    points = xp.asarray(mesh.points)
    if not mesh.formulation.revolves:
        return points
    return points[_meridian_nodes(mesh)]


def phase_labels(mesh: Mesh, default: str) -> np.ndarray:
    """The name of the main material at every quadrature point, in the shape (cells, 8)."""
    if not mesh.phases:
        return np.full((len(mesh.cells), 8), default, dtype=object)
    largest = np.argmax(np.stack(list(mesh.phases.values())), axis=0)
    solved = np.array(list(mesh.phases), dtype=object)[largest]
    return np.tile(solved, 8 // mesh.formulation.corners)


def extrude(
    points: ArrayLike,
    quads: ArrayLike,
    thickness: ScalarLike,
    mirror: bool = False,
    *,
    boundaries: Mapping[str, Selection] | None = None,
) -> Mesh:
    """A plate that is one cell thick.

    Args:
        points: Their x and y.
        quads: The four points of each cell, anticlockwise.
        thickness: Along z.
        mirror: Whether it is solved for its front face alone.
        boundaries: Named sets of the points. They cover both faces. A function of position is
            asked at z = 0.

    Returns:
        A mesh whose nodes are `points` at z = 0, and then again at z = `thickness`.
    """
    as_float64(points, "points")
    as_float64(thickness, "thickness")
    xp = namespace(points, thickness)
    flat = xp.asarray(points)
    if flat.ndim != 2 or flat.shape[1] != 2:
        raise InputError(f"points must have the shape (nodes, 2), but has {flat.shape}.")
    if xp.ndim(thickness) or (not is_traced(thickness) and np.asarray(thickness) <= 0):
        raise InputError(f"thickness must be one positive number, but is {thickness}.")
    count = len(flat)
    quads = checks.checked_cells(quads, 4, count)
    back = xp.hstack([flat, np.zeros((count, 1))])
    front = xp.hstack([flat, xp.full((count, 1), thickness, dtype=float)])
    return Mesh(
        xp.vstack([back, front]),
        np.hstack([quads, quads + count]),
        boundaries=on_layers(boundaries, points, layers=2),
        mirror=mirror,
    )


def on_layers(
    boundaries: Mapping[str, Selection] | None, flat: Any, layers: int
) -> dict[str, Bool[Any, " nodes"]]:
    """Named sets of some points in the x-y plane, as masks for several copies of those points."""
    xp = namespace(flat)
    positions = xp.pad(xp.asarray(flat, dtype=float), ((0, 0), (0, 1)))
    masks = {name: as_mask(nodes, positions, name) for name, nodes in (boundaries or {}).items()}
    return {name: namespace(mask).tile(mask, layers) for name, mask in masks.items()}


def grid(
    x: Float[np.ndarray, " nx"], y: Float[np.ndarray, " ny"]
) -> tuple[Float[np.ndarray, "nodes 2"], Int[np.ndarray, "cells 4"]]:
    """Points and quadrilaterals between these lines. The index along y runs fastest."""
    index = np.arange(len(x) * len(y)).reshape(len(x), len(y))
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1)
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2), quads.reshape(-1, 4)


def box(size: Sequence[ScalarLike] | Array, cells: Sequence[int], *, mirror: bool = False) -> Mesh:
    """A block with one corner at the origin.

    Args:
        size: Its lengths along x, y and z. They may be traced.
        cells: How many there are along each.
        mirror: Whether a plate, one cell thick, is solved for its front face alone.

    Returns:
        The mesh.
    """
    lengths = namespace(size).asarray(size, dtype=float)
    is_positive = is_traced(lengths) or (lengths > 0).all()
    if lengths.shape != (3,) or not is_positive or len(cells) != 3 or min(cells) <= 0:
        raise InputError(f"A box needs three positive sizes and counts, not {size} and {cells}.")
    checks.check_size(int(np.prod(np.add(cells, 1))), int(np.prod(cells)))
    if is_traced(lengths):
        # A box of unit cubes has the same boundaries and order of nodes, and those stay known.
        cubes = box(cells, cells, mirror=mirror)
        return cubes.with_points(cubes.points / np.array([cells], dtype=float) * lengths[None])
    x, y, z = (np.linspace(0.0, length, count + 1) for length, count in zip(lengths, cells))
    flat, quads = grid(x, y)
    points = np.column_stack([np.tile(flat, (len(z), 1)), np.repeat(z, len(flat))])
    layers = [np.hstack([quads, quads + len(flat)]) + k * len(flat) for k in range(cells[2])]
    return Mesh(points, np.vstack(layers), mirror=mirror)


def _as_points(points: ArrayLike) -> Float[Array, "nodes 3"]:
    """Points that are known stay so under `jit`, where they can then be checked."""
    with jax.ensure_compile_time_eval():
        return as_float64(points, "points")


def _sides(points: Array | np.ndarray, used: np.ndarray) -> dict[str, Array | np.ndarray]:
    low = points[used].min(axis=0)
    high = points[used].max(axis=0)
    tolerance = 1e-6 * (high - low)
    return {
        name: abs(points[:, axis] - (high if sign > 0 else low)[axis]) <= tolerance[axis]
        for name, (axis, sign) in SIDES.items()
    }


def _marked(nodes: Int[Any, "..."], count: int) -> Bool[Any, " nodes"]:
    """The mask of these node indices, which may be traced."""
    if is_traced(nodes):
        return jnp.zeros(count, bool).at[nodes].set(True)
    return np.isin(np.arange(count), nodes)


def _meridian_nodes(wedge: Mesh) -> Int[Any, " nodes"]:
    """For each node of the turned face its twin on the meridian, and for any other node itself."""
    twins = np.arange(len(wedge.points), dtype=np.int32)
    if is_traced(wedge.cells):
        return jnp.asarray(twins).at[wedge.cells[:, :4]].set(wedge.cells[:, 4:])
    cells = np.asarray(wedge.cells)
    twins[cells[:, :4]] = cells[:, 4:]
    return twins


def _as_wedge(wedge: Mesh, points: Float[Array, "nodes 3"]) -> Float[Any, "nodes 3"]:
    """The points of a wedge whose meridian lies where it does in `points`."""
    twins = _meridian_nodes(wedge)
    xp = namespace(points, twins)
    meridian = xp.asarray(points)[twins]
    if not is_traced(meridian):
        meridian = checks.checked_meridian(meridian)
    meridian = meridian * np.array([[1.0, 1.0, 0.0]])
    is_turned = twins != np.arange(len(twins), dtype=np.int32)
    return xp.where(is_turned[:, None], meridian @ np.transpose(wedge.formulation.image), meridian)  # pyright: ignore[reportArgumentType, reportCallIssue]
