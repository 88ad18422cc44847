"""Stress, stretch and invariants at the quadrature points."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from femad._arrays import with_array_leaves
from femad._errors import InputError
from femad.fem.elements import kernels
from femad.fem.elements.material import Filling, laws_in
from femad.fem.mesh.mesh import Mesh
from femad.fem.solve import Solution, without_names
from femad.fem.step import State
from femad.models.features import Invariants, Kinematics, seen
from femad.models.law import Model, has_history
from femad.models.response import Past
from femad.models.tensors import Tensor, product, total, transpose


class Fields(NamedTuple):
    """Values at each cell's eight Gauss points, in the order of `mesh.quadrature_points`."""

    deformation: Float[Array, "*steps cells 8 3 3"]
    stress: Float[Array, "*steps cells 8 3 3"]  # Cauchy
    stretch: Float[Array, "*steps cells 8"]  # the largest principal one
    invariants: Float[Array, "*steps cells 8 2"]  # isochoric


def evaluate(mesh: Mesh, model: Model, solution: Solution | State) -> Fields:
    """The deformation gradient, Cauchy stress, largest stretch and invariants of a solution.

    Args:
        mesh: As given to `solve`.
        model: As given to `solve`.
        solution: What it returned. A law with history needs the whole `Solution`.

    Returns:
        `deformation`, `stress`, `stretch` and `invariants`, at each cell's eight Gauss points.
    """
    past = solution._past if isinstance(solution, Solution) else None
    if past is None and any(map(has_history, laws_in(mesh, model).values())):
        raise InputError("The stress of a law with history needs the Solution that solve returned.")
    model, fields = with_array_leaves(model, "model"), (solution.displacement, solution.pressure)
    return _evaluate(without_names(mesh), model, *fields, past)


def largest_stretch(deformation: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """The root of `C : M`, where `M` projects onto the first principal direction.

    `M` comes from squaring `C` again and again, and is held constant. The first derivative is
    still exact, and it stays finite where two stretches coincide.
    """

    def times(A: Array, B: Array) -> Array:
        return total(A[:, k, None] * B[None, k] for k in range(len(A)))

    def square(_: int, M: Array) -> Array:
        M = times(M, M)
        return M / total(M[k, k] for k in range(len(M)))[None, None]

    F = jnp.moveaxis(deformation, (-2, -1), (0, 1))
    C = times(F.swapaxes(0, 1), F)
    M = jax.lax.fori_loop(0, 42, square, jax.lax.stop_gradient(C))
    return jnp.sqrt(jnp.sum(C * M, axis=(0, 1)))


def deformation_gradients(mesh: Mesh, displacement: Float[Array, "nodes 3"]) -> Tensor:
    """At the Gauss points that the solver uses, from the material's own axes."""
    corners = mesh.cells[:, -mesh.formulation.corners :]
    shape = kernels.geometry(mesh.points[mesh.cells], mesh.formulation, mesh.frames)
    return kernels.deformation(shape, displacement[corners].T)


@eqx.filter_jit
def _evaluate(mesh: Mesh, model: Model, *fields: Any) -> Fields:
    displacement, pressure, past = fields
    if pressure.ndim > 1:
        return jax.lax.map(lambda step: _evaluate(mesh, model, *step), fields)
    return fields_at(mesh, model, displacement, pressure, past)[0]


def fields_at(
    mesh: Mesh, model: Model, displacement: Array, pressure: Array, past: Past | None
) -> tuple[Fields, Tensor]:
    """At the end of a step, and with the deformation gradients as the laws see them."""
    F = deformation_gradients(mesh, displacement)
    motion, points = Kinematics(F.reshape(3, 3, -1)), F.shape[2:]
    response = Filling(mesh, model).respond(motion, jnp.tile(pressure, points[0]), past)
    stress = product(response.stress(), transpose(motion.F)) / motion.J[None, None]
    invariants = seen(Invariants(), motion).values.reshape(2, *points).T

    F, stress = (tensor.reshape(F.shape).transpose(3, 2, 0, 1) for tensor in (F, stress))
    if mesh.frames is not None:
        F = F @ mesh.frames.swapaxes(1, 2)[:, None]
    front = Fields(F, stress, largest_stretch(F), invariants)
    if (image := mesh.formulation.image) is None:
        return front, motion.F
    F, stress = (jnp.einsum("ik,cqkl,jl->cqij", image, tensor, image) for tensor in (F, stress))
    back = front._replace(deformation=F, stress=stress)
    return jax.tree.map(lambda *faces: jnp.concatenate(faces, axis=1), back, front), motion.F
