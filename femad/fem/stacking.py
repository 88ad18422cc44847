"""Padding different meshes to one size, so that they batch and share a compiled program."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from femad._arrays import is_traced, namespace, pad, replaced
from femad._errors import InputError
from femad.fem.boundary import BoundaryConditions, step_count
from femad.fem.linear.dissection import ABSENT, depth_for
from femad.fem.mesh.mesh import Mesh
from femad.fem.mesh.topology import Topology, topology_of

T = TypeVar("T")


def stack(items: Sequence[T]) -> T:
    """Stack meshes, boundary conditions, laws or experiments, for `jax.vmap`.

    Smaller meshes and their boundary conditions are padded at the end, with nodes and cells
    that take no part. Member `i` of a solution is thus `displacement[i, :len(meshes[i].points)]`.

    Args:
        items: Things of one kind. Boundary conditions must have the same number of steps.

    Returns:
        One such thing, each of whose arrays has a new first axis.
    """
    if not items or is_traced(items):
        raise InputError("stack takes a non-empty list, and must be called outside jit and grad.")
    given: list[Any] = list(items)
    kind = type(given[0])
    if hasattr(kind, "_aligned") and all(type(item) is kind for item in given):
        # An experiment pads itself, as only it knows its measurements.
        members = kind._aligned(given)
    elif all(isinstance(item, Mesh) for item in given):
        members = padded_meshes(given)
    elif all(isinstance(item, BoundaryConditions) for item in given):
        counts = {step_count(bc) for bc in given} - {None}
        if len(counts) > 1:
            raise InputError(
                f"These can't be stacked: their numbers of load steps differ: {counts}."
            )
        members = _padded(given)
    else:
        members = _padded(given)
        if len({tuple(map(np.shape, jax.tree.leaves(item))) for item in given}) > 1:
            raise InputError("These can't be stacked: their parameters differ in shape.")
    if len({jax.tree.structure(member) for member in members}) > 1:
        raise InputError(
            "These can't be stacked, because they differ in kind. Experiments must agree on their "
            "material, mode, kinds of load and of observation, and on which have a time or a noise."
        )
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
        return jax.device_put(pad(leaf, shape, fill if leaf.dtype == np.int32 and fill else 0))

    structure = jax.tree.structure(items[0])
    return [structure.unflatten(map(filled, member, shapes)) for member in leaves]


def padded_meshes(meshes: Sequence[Mesh]) -> list[Mesh]:
    """Meshes of one size, with the same names, and with dissections of one depth."""
    if len({bool(mesh.phases) for mesh in meshes}) > 1:
        raise InputError("These can't be stacked: only some of the meshes have phases.")
    count = max(len(mesh.cells) for mesh in meshes)
    boundaries = {name for mesh in meshes for name in mesh.boundaries}
    phases = {name for mesh in meshes for name in mesh.phases}

    def aligned(mesh: Mesh) -> Mesh:
        cells = np.asarray(mesh.cells)
        points = np.asarray(mesh.points)
        return replaced(
            _with_cells(mesh, count, sorted(phases)),
            boundaries={name: mesh.boundaries.get(name, np.zeros(1, bool)) for name in boundaries},
            topology=topology_of(cells, points, mesh.formulation.corners, depth_for(count)),
        )

    return _padded([aligned(mesh) for mesh in meshes], ABSENT)


def rounded_up(meshes: Sequence[Mesh]) -> list[Mesh]:
    """Meshes for a host solver, padded to one of a few sizes, so that they share programs."""
    cells = _round(max(len(mesh.cells) for mesh in meshes))
    nodes = 2 * _round(max(len(mesh.points) + 1 for mesh in meshes) // 2)
    phases = sorted({name for mesh in meshes for name in mesh.phases})
    bodies = max(len(mesh.topology.bodies) for mesh in meshes)

    def filled(array: Any, length: int, value: Any) -> Any:
        return None if array is None else pad(array, (length, *array.shape[1:]), value)

    def padded(mesh: Mesh) -> Mesh:
        unpadded = mesh.topology
        solved = nodes * mesh.formulation.corners // 8
        topology = Topology(
            nodes=filled(unpadded.nodes, solved, ABSENT),
            images=filled(unpadded.images, solved, ABSENT),
            corners=filled(unpadded.corners, cells, ABSENT),
            body=filled(unpadded.body, solved, ABSENT),
            bodies=filled(unpadded.bodies, bodies, False),
            exposed=filled(unpadded.exposed, cells, False),
            dissection=None,
        )
        mesh = _with_cells(mesh, cells, phases)
        return jax.device_put(
            replaced(mesh, points=filled(mesh.points, nodes, 0.0), topology=topology)
        )

    return [padded(mesh) for mesh in meshes]


def _with_cells(mesh: Mesh, count: int, phases: Sequence[str]) -> Mesh:
    """The mesh filled up with copies of its first cell, which keep every calculation finite.

    The topology gives those copies no unknowns.
    """
    copies = np.where(np.arange(count) < len(mesh.cells), np.arange(count), 0)
    absent = np.zeros((1 + copies.max(), mesh.formulation.corners))
    by_cell = {"cells": mesh.cells, "stiffness": mesh.stiffness, "frames": mesh.frames}
    by_cell["phases"] = {name: mesh.phases.get(name, absent) for name in phases}
    return replaced(mesh, **jax.tree.map(lambda array: np.asarray(array)[copies], by_cell))


def padded_like(mesh: Mesh, padded: Mesh) -> Mesh:
    """`padded`, with the phases and the stiffness that `mesh` now has."""
    shaped = _with_cells(mesh, len(padded.cells), list(mesh.phases))
    return replaced(padded, stiffness=shaped.stiffness, phases=padded.phases | shaped.phases)


def _round(size: int) -> int:
    """The size rounded up to the next of sixteen in each doubling, which wastes 2 % on average."""
    grain = 2 ** max(size.bit_length() - 5, 4 if size <= 16 else 5)
    return -(-size // grain) * grain


def padded_to(bc: BoundaryConditions, nodes: int) -> BoundaryConditions:
    """`bc` for the same mesh once that is padded to `nodes` nodes."""
    axis_of_nodes = {
        "fixed": -2,
        "displacement": -2,
        "force": -2,
        "nodal_density": -2,
        "nodes": -1,
        "nodal_pressure": -1,
    }

    def filled(path: tuple, leaf: Any) -> Any:
        axis = axis_of_nodes.get(getattr(path[-1], "name", ""))
        if axis is None:
            return leaf
        shape = list(leaf.shape)
        shape[axis] = nodes
        return namespace(leaf).pad(leaf, [(0, new - old) for new, old in zip(shape, leaf.shape)])

    return jax.tree.map_with_path(filled, bc)
