"""A mesh as the solver sees it. This is worked out once for a whole load path."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from femad.fem.elements import kernels
from femad.fem.linear.operator import CellDofs, gather
from femad.fem.mesh.mesh import Mesh
from femad.models.law import Scalar

Nodal = Float[Array, "nodes 3"]
Dofs = Float[Array, " dofs"]

REFLECTION = np.array([[1.0, 1.0, -1.0]])


class Body(eqx.Module):
    """Lengths count in cell sizes. Under the mirror, only the front face has unknowns."""

    mesh: Mesh
    shape: kernels.Geometry
    length: Scalar
    dofs: CellDofs
    real: Bool[Array, " cells"]  # false where padded

    def __init__(self, mesh: Mesh):
        corners, points = mesh._topology.corners, mesh.points[mesh.cells]
        self.mesh, self.real = mesh, corners[:, 0] < len(mesh._topology.nodes)
        widths = jnp.abs(points[:, 6] - points[:, 0]).mean(axis=1)
        self.length = jax.lax.stop_gradient(jnp.mean(widths, where=self.real))
        shape = kernels.geometry((points - points[:, :1]) / self.length, mesh.mirror, mesh._frames)
        self.shape = shape._replace(volumes=jnp.where(self.real[None], shape.volumes, 0.0))
        self.dofs = jnp.concatenate([3 * corners.T + axis for axis in range(3)])

    @property
    def faces(self) -> float:
        return 2.0 if self.mesh.mirror else 1.0

    def deformation(self, displacement: Dofs) -> Float[Array, "3 3 points"]:
        corners = gather(displacement, self.dofs).reshape(3, -1, len(self.real))
        return kernels.deformation(self.shape, corners).reshape(3, 3, -1)

    def restrict(self, field: Nodal) -> Dofs:
        """A field on the solver's nodes. Under the mirror, that is the mean of both faces."""
        topology = self.mesh._topology
        front = field.at[topology.nodes].get(mode="fill", fill_value=0)
        if topology.images is None:
            return front.ravel()
        back = field.at[topology.images].get(mode="fill", fill_value=0)
        return ((front + REFLECTION * back) / 2).ravel()

    def extend(self, values: Dofs) -> Nodal:
        topology, front = self.mesh._topology, values.reshape(-1, 3)
        field = jnp.zeros(self.mesh.points.shape).at[topology.nodes].set(front, mode="drop")
        if topology.images is None:
            return field
        return field.at[topology.images].set(REFLECTION * front, mode="drop")
