"""Padding different meshes to one size, so that they batch and share a compiled program."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from femad._arrays import is_traced, pad
from femad._errors import InputError
from femad.fem.boundary import BoundaryConditions
from femad.fem.linear.dissection import ABSENT, depth_for
from femad.fem.mesh.mesh import Mesh
from femad.fem.mesh.topology import topology_of

T = TypeVar("T")


def stack(items: Sequence[T]) -> T:
    """Stack meshes, boundary conditions or laws along a new first axis, for `jax.vmap`.

    Smaller meshes and their boundary conditions are padded at the end, with nodes and cells
    that take no part. Member `i` of a solution is thus `displacement[i, :len(meshes[i].points)]`.
    """
    if not items or is_traced(items):
        raise InputError("stack takes a non-empty list, and must be called outside jit and grad.")
    members = padded_meshes(items) if isinstance(items[0], Mesh) else _padded(items)  # pyright: ignore[reportArgumentType]
    return jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *members)


def _padded(items: Sequence[T], fill: Any = None) -> list[T]:
    """The items, each leaf filled up to its largest shape among them."""
    if len({jax.tree.structure(item) for item in items}) > 1:
        raise InputError(
            "These can't be stacked, because they differ in kind. Meshes must agree on the "
            "mirror, boundary conditions on their kinds of load, and laws on their class."
        )
    leaves = [jax.tree.leaves(item) for item in items]
    if any(len({np.ndim(leaf) for leaf in group}) > 1 for group in zip(*leaves)):
        raise InputError("These can't be stacked: only some have an axis of load steps.")
    shapes = [tuple(map(max, zip(*map(np.shape, group)))) for group in zip(*leaves)]

    def filled(leaf: Any, shape: tuple[int, ...]) -> Any:
        if not shape:
            return leaf
        if len(shape) == 3 and leaf.dtype == float and leaf.shape[0] != shape[0]:
            raise InputError("These can't be stacked: their numbers of load steps differ.")
        return jax.device_put(pad(leaf, shape, fill if leaf.dtype == np.int32 and fill else 0))

    structure = jax.tree.structure(items[0])
    return [structure.unflatten(map(filled, member, shapes)) for member in leaves]


def padded_meshes(meshes: Sequence[Mesh]) -> list[Mesh]:
    if len({bool(mesh._phases) for mesh in meshes}) > 1:
        raise InputError("These can't be stacked: only some of the meshes have phases.")
    count = max(len(mesh.cells) for mesh in meshes)
    boundaries = {name for mesh in meshes for name in mesh.boundaries}
    phases = {name for mesh in meshes for name in mesh._phases}

    def aligned(mesh: Mesh) -> Mesh:
        cells = np.asarray(mesh.cells)
        # Copies of a real cell keep the geometry finite. The topology gives them no unknowns.
        copies = np.vstack([cells, np.repeat(cells[:1], count - len(cells), axis=0)])
        return eqx.tree_at(
            lambda it: (it.cells, it.boundaries, it._phases, it._topology),
            mesh,
            (
                copies,
                {name: mesh.boundaries.get(name, np.zeros(1, bool)) for name in boundaries},
                {name: mesh._phases.get(name, np.zeros(0, np.int32)) for name in phases},
                topology_of(cells, np.asarray(mesh.points), mesh.mirror, depth_for(count)),
            ),
        )

    return _padded([aligned(mesh) for mesh in meshes], ABSENT)


def padded_to(bc: BoundaryConditions, nodes: int) -> BoundaryConditions:
    """`bc` for the same mesh once that is padded to `nodes` nodes."""

    def filled(path: tuple, leaf: Any) -> Any:
        axis = {"fixed": -2, "displacement": -2, "force": -2, "nodes": -1}.get(path[-1].name)
        if axis is None:
            return leaf
        shape = list(leaf.shape)
        shape[axis] = nodes
        return pad(leaf, tuple(shape))

    return jax.tree.map_with_path(filled, bc)
