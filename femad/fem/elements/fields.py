"""Stress, stretch and invariants at the quadrature points."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from femad._arrays import with_array_leaves
from femad.fem.elements import kernels, material
from femad.fem.equilibrium import REFLECTION
from femad.fem.mesh.mesh import Mesh
from femad.fem.solve import Solution, without_names
from femad.fem.step import State
from femad.models.law import Model


class Fields(NamedTuple):
    """Values at each cell's eight Gauss points, in the order of `mesh.quadrature_points`."""

    deformation: Float[Array, "*steps cells 8 3 3"]
    stress: Float[Array, "*steps cells 8 3 3"]  # Cauchy
    stretch: Float[Array, "*steps cells 8"]  # the largest principal one
    invariants: Float[Array, "*steps cells 8 2"]  # isochoric


def evaluate(mesh: Mesh, model: Model, solution: Solution | State) -> Fields:
    """The deformation gradient, Cauchy stress, largest stretch and invariants of a solution."""
    model = with_array_leaves(model, "model")
    return _evaluate(without_names(mesh), model, solution.displacement, solution.pressure)


def largest_stretch(deformation: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """The root of `C : M`, where `M` projects onto the first principal direction.

    `M` comes from squaring `C` again and again, and is held constant. The first derivative is
    still exact, and it stays finite where two stretches coincide.
    """

    def product(A: Array, B: Array) -> Array:
        return kernels.total(A[:, k, None] * B[None, k] for k in range(len(A)))

    def square(_: int, M: Array) -> Array:
        M = product(M, M)
        return M / kernels.total(M[k, k] for k in range(len(M)))[None, None]

    F = jnp.moveaxis(deformation, (-2, -1), (0, 1))
    C = product(F.swapaxes(0, 1), F)
    M = jax.lax.fori_loop(0, 42, square, jax.lax.stop_gradient(C))
    return jnp.sqrt(jnp.sum(C * M, axis=(0, 1)))


def deformation_gradients(mesh: Mesh, displacement: Float[Array, "nodes 3"]) -> kernels.Tensor:
    """At the Gauss points that the solver uses."""
    corners = mesh.cells[:, 4:] if mesh.mirror else mesh.cells
    shape = kernels.geometry(mesh.points[mesh.cells], mesh.mirror)
    return kernels.deformation(shape, displacement[corners].T)


@eqx.filter_jit
def _evaluate(mesh: Mesh, model: Model, displacement: Array, pressure: Array) -> Fields:
    if pressure.ndim > 1:
        return jax.lax.map(lambda it: _evaluate(mesh, model, *it), (displacement, pressure))
    F = deformation_gradients(mesh, displacement)
    response = material.Response(material.phases_of(mesh, model), F, pressure)
    stress = kernels.product(response.stress(), kernels.transpose(F)) / response.J[None, None]

    F, stress = (tensor.transpose(3, 2, 0, 1) for tensor in (F, stress))
    front = Fields(F, stress, largest_stretch(F), response.invariants.T)
    if not mesh.mirror:
        return front
    flip = (REFLECTION.T @ REFLECTION)[None, None]
    back = front._replace(deformation=flip * F, stress=flip * stress)
    return jax.tree.map(lambda *faces: jnp.concatenate(faces, axis=1), back, front)
