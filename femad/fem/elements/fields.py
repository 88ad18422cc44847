"""Stress, stretch and invariants at the quadrature points."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
    model = with_array_leaves(model, "model")
    return _evaluate(without_names(mesh), model, solution.displacement, solution.pressure, past)


def largest_stretch(deformation: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """The root of the largest eigenvalue of `C`.

    Its first derivative stays finite where two stretches coincide. The largest stretch has a kink
    there, so its second derivative across the kink is enormous.
    """
    F = jnp.moveaxis(deformation, (-2, -1), (0, 1))
    return jnp.sqrt(_largest_eigenvalue(_times(F.swapaxes(0, 1), F)))


@jax.custom_jvp
def _largest_eigenvalue(C: Float[Array, "n n *batch"]) -> Float[Array, "*batch"]:
    return jnp.sum(C * _first_projector(C), axis=(0, 1))


@_largest_eigenvalue.defjvp
def _largest_eigenvalue_jvp(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The projector's own change adds nothing to the first derivative, only to the second."""
    (C,) = arguments
    (change,) = tangents
    projector = _first_projector(C)
    return jnp.sum(C * projector, axis=(0, 1)), jnp.sum(change * projector, axis=(0, 1))


def _first_projector(C: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    """The projector onto the first principal direction, found by squaring `C` again and again."""

    def square(_: int, M: Array) -> Array:
        M = _times(M, M)
        return M / total(M[k, k] for k in range(len(M)))[None, None]

    # So many squarings tell apart two eigenvalues that differ by 1e-11 of their size.
    return jax.lax.fori_loop(0, 42, square, C)


def _times(A: Array, B: Array) -> Array:
    return total(A[:, k, None] * B[None, k] for k in range(len(A)))


def deformation_gradients(mesh: Mesh, displacement: Float[Array, "nodes 3"]) -> Tensor:
    """`F` at the Gauss points that the solver uses, from the material's own axes."""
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
    """The fields at the end of a step, and the deformation gradients as the laws see them."""
    F = deformation_gradients(mesh, displacement)
    points, cells = F.shape[2:]
    motion = Kinematics(F.reshape(3, 3, -1))
    response = Filling(mesh, model).respond(motion, jnp.tile(pressure, points), past)
    cauchy = product(response.stress(), transpose(motion.F)) / motion.J[None, None]
    invariants = seen(Invariants(), motion).values.reshape(2, points, cells).T

    def by_cell(tensor: Tensor) -> Float[Array, "cells points 3 3"]:
        return tensor.reshape(3, 3, points, cells).transpose(3, 2, 0, 1)

    deformation = by_cell(F)
    if mesh.frames is not None:
        deformation = deformation @ mesh.frames.swapaxes(1, 2)[:, None]
    solved = Fields(
        deformation=deformation,
        stress=by_cell(cauchy),
        stretch=largest_stretch(deformation),
        invariants=invariants,
    )
    return _with_back_face(solved, mesh.formulation.image), motion.F


def _with_back_face(front: Fields, image: np.ndarray | None) -> Fields:
    """Under a symmetry, the four Gauss points at the back are images of those at the front."""
    if image is None:
        return front

    def imaged(tensor: Array) -> Array:
        return jnp.einsum("ik,cqkl,jl->cqij", image, tensor, image)

    back = front._replace(deformation=imaged(front.deformation), stress=imaged(front.stress))
    return jax.tree.map(lambda *faces: jnp.concatenate(faces, axis=1), back, front)
