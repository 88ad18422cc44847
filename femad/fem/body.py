"""A mesh as the solver sees it. This is worked out once for a whole load path."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from femad.fem.elements import kernels
from femad.fem.linear.operator import CellDofs
from femad.fem.mesh.mesh import Mesh
from femad.models.law import Scalar

Nodal = Float[Array, "nodes 3"]
Solved = Float[Array, "solved 3"]
"""A field on the solver's nodes: those that cells use, and under a symmetry the front ones."""
Dofs = Float[Array, " dofs"]


class Body(eqx.Module):
    """The geometry of the cells and the numbering of their unknowns. Lengths count in cell sizes.

    Attributes:
        length: The mean size of a cell.
        real: Which cells are not padding.
        in_blocks: Whether compiled kernels do the cells' work, in a program that NumPy runs.
    """

    mesh: Mesh
    shape: kernels.Geometry
    length: Scalar
    dofs: CellDofs
    real: Bool[Array, " cells"]
    in_blocks: bool = eqx.field(static=True)

    def __init__(self, mesh: Mesh, in_blocks: bool = False):
        self.in_blocks = in_blocks
        corners = mesh.topology.corners
        points = mesh.points[mesh.cells]
        self.mesh = mesh
        self.real = corners[:, 0] < len(mesh.topology.nodes)
        widths = jnp.abs(points[:, 6] - points[:, 0]).mean(axis=1)
        self.length = jax.lax.stop_gradient(jnp.mean(widths, where=self.real))
        # A cell far from the origin would lose digits, but a wedge's radius counts from there.
        points = points if mesh.formulation.revolves else points - points[:, :1]
        shape = kernels.geometry(points / self.length, mesh.formulation, mesh.frames)
        volumes = jnp.where(self.real[None], shape.volumes, 0.0)
        self.shape = eqx.tree_at(lambda shape: shape.volumes, shape, volumes)
        self.dofs = jnp.concatenate([3 * corners.T + axis for axis in range(3)])


def on_solved(mesh: Mesh, field: Array, fill: bool | int = 0) -> Array:
    return jnp.asarray(field).at[mesh.topology.nodes].get(mode="fill", fill_value=fill)


def restricted(mesh: Mesh, field: Nodal) -> Solved:
    """A nodal field on the solver's nodes. Under a symmetry, it is the mean of both faces."""
    front = on_solved(mesh, field)
    image = mesh.formulation.image
    if image is None:
        return front
    return (front + field.at[mesh.topology.images].get(mode="fill", fill_value=0) @ image) / 2


def extended(mesh: Mesh, front: Solved) -> Nodal:
    """A field on all nodes. Under a symmetry, the back face takes the image of the front one."""
    # No index occurs twice, except that of the padding, which is dropped.
    once: dict[str, Any] = {"mode": "drop", "unique_indices": True}
    field = jnp.zeros(mesh.points.shape).at[mesh.topology.nodes].set(front, **once)
    image = mesh.formulation.image
    if image is None:
        return field
    return field.at[mesh.topology.images].set(front @ image.T, **once)


def completed(mesh: Mesh, given: Nodal) -> Nodal:
    """On a wedge, a user's values hold for the meridian, and the other face follows."""
    return extended(mesh, on_solved(mesh, given)) if mesh.formulation.revolves else given


def faces_of(mesh: Mesh) -> float:
    """How many nodes share the force of one of the solver's."""
    return 8 / mesh.formulation.corners
