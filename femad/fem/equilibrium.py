"""The weak form of one load step, and its tangent.

With the pressure `p` constant in each cell, equilibrium makes stationary

    integral of  psi(F) - p (J - 1) - p^2 / (2 K)  dV  -  loads . u.

For a law with history, `psi` is the potential of the step. The unknowns are free of units:
lengths count in cell sizes, and stresses in shear moduli.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from femad._arrays import constant
from femad.fem.body import Body, Nodal
from femad.fem.boundary import BoundaryConditions, nodal_loads
from femad.fem.elements import kernels
from femad.fem.elements.material import Filling, Memory
from femad.fem.linear.operator import assemble
from femad.fem.linear.tangent import Tangent, Unknowns
from femad.models.features import Kinematics
from femad.models.law import Model, Scalar
from femad.models.response import Past, Response
from femad.models.tensors import total


class Balance(NamedTuple):
    """Internal less external forces, and the size against which each entry counts as small."""

    imbalance: Unknowns
    scale: Unknowns


class Equilibrium(eqx.Module):
    body: Body
    filling: Filling
    past: Past | None
    modulus: Scalar
    compliance: Float[Array, " cells"]
    fixed: Bool[Array, " unknowns"]
    prescribed: Unknowns
    loads: Unknowns

    def __init__(self, body: Body, model: Model, bc: BoundaryConditions, past: Past | None = None):
        self.body, self.filling, self.past = body, Filling(body.mesh, model), past
        self.modulus = constant(self.filling).modulus
        volumes, zeros = body.shape.volumes, jnp.zeros(len(body.real))
        self.compliance = total(
            self.filling.compliance(self.modulus).reshape(volumes.shape) * volumes
        )
        held = bc.fixed.at[body.mesh._topology.nodes].get(mode="fill", fill_value=True)
        self.fixed = jnp.concatenate([held.ravel(), ~body.real])
        self.prescribed = self.unknowns(jnp.where(bc.fixed, bc.displacement, 0.0), zeros)
        force = nodal_loads(body.mesh, bc) / (self.modulus * body.length**2)
        self.loads = jnp.concatenate([body.faces * body.restrict(force), zeros])

    @eqx.filter_jit
    def balance(self, unknowns: Unknowns) -> Balance:
        (u, p), shape, dofs = self._split(unknowns), self.body.shape, self.body.dofs
        response = self._response(u, p)
        forces = kernels.nodal_forces(shape, response.stress()) / self.modulus
        internal = assemble(forces.reshape(dofs.shape), dofs, len(u))
        volume_change = total((response.motion.J.reshape(shape.volumes.shape) - 1) * shape.volumes)
        imbalance = jnp.concatenate([internal, -volume_change - self.compliance * p]) - self.loads

        # Forces count against the largest in any cell. The floor is where round-off begins.
        level = jnp.max(jnp.abs(forces)) + 1e-2 * (1 + jnp.max(jnp.abs(u)))
        volumes = total(shape.volumes) * jnp.minimum(level, 1.0)
        scale = jnp.concatenate([jnp.full(len(u), level), volumes])
        return Balance(imbalance, jax.lax.stop_gradient(jnp.where(self.fixed, level, scale)))

    @eqx.filter_jit
    def tangent(self, unknowns: Unknowns) -> Tangent:
        shape, dofs = self.body.shape, self.body.dofs
        response = self._response(*self._split(unknowns))
        K = kernels.stiffness(shape, lambda: response.moduli() / self.modulus)
        B = -kernels.nodal_forces(shape, response.motion.cofactor).reshape(dofs.shape)
        plan = self.body.mesh._topology.dissection
        return Tangent(K.reshape(len(B), *B.shape), B, self.compliance, dofs, self.fixed, plan)

    def residual(self, unknowns: Unknowns) -> tuple[Unknowns, Balance]:
        """What Newton drives to zero: the imbalance, or the distance from a prescribed value."""
        balance = self.balance(unknowns)
        return jnp.where(self.fixed, unknowns - self.prescribed, balance.imbalance), balance

    def remember(self, unknowns: Unknowns) -> Memory | None:
        """The internal variables at the end of the step."""
        if self.past is None:
            return None
        return self.filling.remember(self.body.deformation(self._split(unknowns)[0]), self.past)

    def unknowns(self, displacement: Nodal, pressure: Float[Array, " cells"]) -> Unknowns:
        u = self.body.restrict(displacement) / self.body.length
        return jnp.concatenate([u, pressure / self.modulus])

    def displacement(self, unknowns: Unknowns) -> Nodal:
        return self.body.extend(self._split(unknowns)[0]) * self.body.length

    def pressure(self, unknowns: Unknowns) -> Float[Array, " cells"]:
        return self._split(unknowns)[1] * self.modulus

    def force(self, imbalance: Unknowns) -> Nodal:
        unit = self.modulus * self.body.length**2 / self.body.faces
        return self.body.extend(self._split(imbalance)[0]) * unit

    def _split(self, unknowns: Unknowns) -> list[Array]:
        return jnp.split(unknowns, [len(unknowns) - len(self.body.real)])

    def _response(self, u: Array, p: Float[Array, " cells"]) -> Response:
        pressure = jnp.tile(p * self.modulus, len(self.body.shape.volumes))
        return self.filling.respond(Kinematics(self.body.deformation(u)), pressure, self.past)
