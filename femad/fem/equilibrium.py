"""The weak form of one load step, and its tangent.

With the pressure `p` constant in each cell, equilibrium makes stationary

    integral of  psi(F) - p (J - 1) - p^2 / (2 K)  dV  -  loads . u.

The unknowns are free of units: lengths count in cell sizes, and stresses in shear moduli.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from femad._arrays import constant
from femad.fem.boundary import BoundaryConditions, nodal_loads
from femad.fem.elements import kernels, material
from femad.fem.linear.operator import CellDofs, assemble, gather
from femad.fem.linear.tangent import Tangent, Unknowns
from femad.fem.mesh.mesh import Mesh
from femad.models.law import Model, Scalar

Nodal = Float[Array, "nodes 3"]

REFLECTION = np.array([[1.0, 1.0, -1.0]])


class Balance(NamedTuple):
    """Internal less external forces, and the size against which each entry counts as small."""

    imbalance: Unknowns
    scale: Unknowns


class Equilibrium(eqx.Module):
    mesh: Mesh
    phases: tuple[material.Phase, ...]
    shape: kernels.Geometry
    length: Scalar
    modulus: Scalar
    dofs: CellDofs
    compliance: Float[Array, " cells"]
    fixed: Bool[Array, " unknowns"]
    prescribed: Unknowns
    loads: Unknowns

    def __init__(self, mesh: Mesh, model: Model, bc: BoundaryConditions):
        self.mesh, self.phases = mesh, material.phases_of(mesh, model)
        nodes, corners = mesh._topology.nodes, mesh._topology.corners
        real = corners[:, 0] < len(nodes)
        points = mesh.points[mesh.cells]
        widths = jnp.abs(points[:, 6] - points[:, 0]).mean(axis=1)
        self.length = jax.lax.stop_gradient(jnp.mean(widths, where=real))
        moduli = [constant(it.law).shear_modulus for it in self.phases]
        self.modulus = jnp.max(jnp.stack(moduli))

        shape = kernels.geometry((points - points[:, :1]) / self.length, mesh.mirror)
        volumes = jnp.where(real[None], shape.volumes, 0.0)
        self.shape = shape._replace(volumes=volumes)
        softness = material.compliance(self.phases, volumes) * self.modulus
        self.compliance = kernels.total(softness * volumes)
        self.dofs = jnp.concatenate([3 * corners.T + axis for axis in range(3)])

        held = bc.fixed.at[nodes].get(mode="fill", fill_value=True)
        self.fixed = jnp.concatenate([held.ravel(), ~real])
        zeros = jnp.zeros(len(corners))
        self.prescribed = self.unknowns(jnp.where(bc.fixed, bc.displacement, 0.0), zeros)
        force = nodal_loads(mesh, bc) / (self.modulus * self.length**2)
        self.loads = jnp.concatenate([self._faces * self._restrict(force), zeros])

    @eqx.filter_jit
    def balance(self, unknowns: Unknowns) -> Balance:
        response, p = self._response(unknowns)
        forces = kernels.nodal_forces(self.shape, response.stress()) / self.modulus
        internal = assemble(forces.reshape(self.dofs.shape), self.dofs, len(unknowns) - len(p))
        volume_change = kernels.total((response.J - 1) * self.shape.volumes)
        imbalance = jnp.concatenate([internal, -volume_change - self.compliance * p]) - self.loads

        # Forces count against the largest in any cell. The floor is where round-off begins.
        level = jnp.max(jnp.abs(forces)) + 1e-2 * (1 + jnp.max(jnp.abs(unknowns[: len(internal)])))
        volumes = kernels.total(self.shape.volumes) * jnp.minimum(level, 1.0)
        scale = jnp.concatenate([jnp.full(len(internal), level), volumes])
        return Balance(imbalance, jax.lax.stop_gradient(jnp.where(self.fixed, level, scale)))

    @eqx.filter_jit
    def tangent(self, unknowns: Unknowns) -> Tangent:
        response, _ = self._response(unknowns)
        K = kernels.stiffness(self.shape, response.moduli() / self.modulus)
        B = -kernels.nodal_forces(self.shape, response.cofactor).reshape(self.dofs.shape)
        K = K.reshape(len(B), *B.shape)
        return Tangent(K, B, self.compliance, self.dofs, self.fixed, self.mesh._topology.dissection)

    def residual(self, unknowns: Unknowns) -> tuple[Unknowns, Balance]:
        """What Newton drives to zero: the imbalance, or the distance from a prescribed value."""
        balance = self.balance(unknowns)
        return jnp.where(self.fixed, unknowns - self.prescribed, balance.imbalance), balance

    def unknowns(self, displacement: Nodal, pressure: Float[Array, " cells"]) -> Unknowns:
        return jnp.concatenate(
            [self._restrict(displacement) / self.length, pressure / self.modulus]
        )

    def displacement(self, unknowns: Unknowns) -> Nodal:
        return self._extend(unknowns) * self.length

    def pressure(self, unknowns: Unknowns) -> Float[Array, " cells"]:
        return unknowns[-len(self.compliance) :] * self.modulus

    def force(self, imbalance: Unknowns) -> Nodal:
        return self._extend(imbalance) * (self.modulus * self.length**2 / self._faces)

    @property
    def _faces(self) -> float:
        return 2.0 if self.mesh.mirror else 1.0

    def _response(self, unknowns: Unknowns) -> tuple[material.Response, Float[Array, " cells"]]:
        u, p = jnp.split(unknowns, [len(unknowns) - len(self.compliance)])
        F = kernels.deformation(self.shape, gather(u, self.dofs).reshape(3, -1, len(p)))
        return material.Response(self.phases, F, p * self.modulus), p

    def _restrict(self, field: Nodal) -> Float[Array, " dofs"]:
        """A field on the solver's nodes. Under the mirror, that is the mean of both faces."""
        topology = self.mesh._topology
        front = field.at[topology.nodes].get(mode="fill", fill_value=0)
        if topology.images is None:
            return front.ravel()
        back = field.at[topology.images].get(mode="fill", fill_value=0)
        return ((front + REFLECTION * back) / 2).ravel()

    def _extend(self, unknowns: Unknowns) -> Nodal:
        topology = self.mesh._topology
        front = unknowns[: -len(self.compliance)].reshape(-1, 3)
        field = jnp.zeros(self.mesh.points.shape).at[topology.nodes].set(front, mode="drop")
        if topology.images is None:
            return field
        return field.at[topology.images].set(REFLECTION * front, mode="drop")
