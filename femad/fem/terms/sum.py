"""All terms of one load step, in the solver's units, and their part of the tangent."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from femad.fem.body import Body, Dofs, Solved, on_solved
from femad.fem.linear.operator import assemble
from femad.fem.linear.tangent import AbstractCorrection, Unknowns
from femad.fem.terms.term import Blocks, Site, Term
from femad.models.law import Scalar


class Terms(eqx.Module):
    """Each sees what those before it leave: loads come first, and those that hold nodes last."""

    terms: tuple[Term, ...]
    site: Site
    length: Scalar
    modulus: Scalar
    share: Scalar  # of the followers, which Newton takes on by and by

    def __init__(
        self, terms: tuple[Term, ...], body: Body, fixed: Bool[Array, "n 3"], modulus: Scalar
    ):
        self.terms = tuple(sorted(terms, key=lambda term: (term._is_constraint, term._holds_nodes)))
        self.length = body.length
        self.modulus = modulus
        mesh = body.mesh
        shape = body.shape
        self.share = jnp.ones(())
        corners = mesh.topology.corners.T
        squares = jnp.sum(shape.gradients[0, -len(corners) :] ** 2, axis=1)
        stiffness = assemble(jnp.sum(squares * shape.volumes[None], axis=1), corners, len(fixed))
        stiffness = jax.lax.stop_gradient(stiffness + (stiffness == 0)) * modulus * body.length
        claimed = jnp.zeros(len(fixed), bool)
        for term in (term for term in terms if term._holds_nodes):
            claimed |= on_solved(mesh, term.nodes)
        self.site = Site(mesh, ~fixed, claimed, stiffness, jnp.zeros(fixed.shape))

    def forces(self, u: Dofs, imbalance: Dofs, constraints_only: bool = False) -> Dofs:
        forces = (
            force
            for term, _, _, force in self._each(u, imbalance)
            if term._is_constraint or not constraints_only
        )
        return sum(forces, 0 * self.site.displacement).ravel() / (self.modulus * self.length**2)

    def followers(self, u: Dofs) -> Dofs:
        forces = (force for term, _, _, force in self._each(u, 0 * u) if _follows(term))
        return sum(forces, 0 * self.site.displacement).ravel() / (self.modulus * self.length**2)

    def linearised(self, u: Dofs, imbalance: Dofs) -> "Linearised":
        held = jnp.zeros((len(self.site.free), 3, 3))
        slopes = jnp.zeros((1, 1, 1))
        for term, site, left, _ in self._each(u, imbalance):
            projectors = term._held(site, left)
            if projectors is not None:
                held += projectors
            of_term = term._slopes(site, left)
            if of_term is not None:
                slopes += of_term * (self.share if _follows(term) else 1.0)
        unit = self.modulus * self.length
        on_cells = -(slopes + slopes.swapaxes(0, 1)) / (2 * unit)
        return Linearised(on_cells, self, u, imbalance, held, self.site.stiffness / unit)

    def _each(self, u: Dofs, imbalance: Dofs) -> Iterator[tuple[Term, Site, Solved, Solved]]:
        site = self.site._replace(displacement=u.reshape(-1, 3) * self.length)
        left = imbalance.reshape(-1, 3) * (self.modulus * self.length**2)
        for term in self.terms:
            force = term._forces(site, left) * (self.share if _follows(term) else 1.0)
            yield term, site, left, force
            left -= force


def _follows(term: Term) -> bool:
    return not term._is_constraint and term._supported is False


class Linearised(AbstractCorrection):
    """JAX differentiates the terms, so their tangent is exact whether it is symmetric or not."""

    terms: Terms
    u: Dofs
    imbalance: Dofs
    held: Blocks
    stiffness: Float[Array, " solved"]

    def product(self, solid: Callable, vector: Unknowns, transpose: bool) -> Unknowns:
        size = len(self.u)
        at = (self.u, self.imbalance)
        if transpose and not all(term.symmetric for term in self.terms.terms):
            by_u, by_imbalance = jax.vjp(self.terms.forces, *at)[1](vector[:size])
            return solid(vector.at[:size].subtract(by_imbalance)).at[:size].subtract(by_u)
        image = solid(vector)
        _, change = jax.jvp(self.terms.forces, at, (vector[:size], image[:size]))
        return image.at[:size].subtract(change)

    def blocks(self, penalty: float) -> Blocks:
        return penalty * self.stiffness[:, None, None] * self.held

    def amplified(self, vector: Unknowns, penalty: float) -> Unknowns:
        nodal = vector[: len(self.u)].reshape(-1, 1, 3)
        return vector.at[: len(self.u)].add((penalty - 1) * jnp.sum(self.held * nodal, 2).ravel())
