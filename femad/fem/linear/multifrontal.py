"""A sparse direct solver made of XLA operations alone.

Each level of the dissection is one batch of dense fronts `[[A, B], [B^T, D]]`. With
`A^-1 = R^T S R` and `S` a diagonal of signs, a front keeps `R` and `W = R B`, and hands
`D - W^T S W` to its parent. There is no host callback, so the solver batches under `vmap`,
lowers for accelerators, and can be kept in a compilation cache.
"""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, Int

from femad.fem.linear.dissection import Level
from femad.fem.linear.operator import AbstractSymmetricSolver, Stiffness, gather
from femad.models.tensors import keep, total

Blocks = Float[Array, "fronts rows columns"]


class _Fronts(NamedTuple):
    eliminated: Int[Array, "fronts eliminated"]
    kept: Int[Array, "fronts kept"]
    root: Float[Array, "fronts eliminated eliminated"]
    signs: Float[Array, "fronts eliminated"]
    coupling: Float[Array, "fronts eliminated kept"]


class NestedDissection(AbstractSymmetricSolver):
    """Multifrontal Cholesky factorisation, which also takes indefinite matrices."""

    def init(self, operator: Any, options: dict[str, Any]) -> tuple[_Fronts, ...]:
        return _factorise(operator)

    def compute(
        self, state: tuple[_Fronts, ...], vector: Array, options: dict[str, Any]
    ) -> tuple[Array, lx.RESULTS, dict[str, Any]]:
        return _substitute(state, vector), lx.RESULTS.successful, {}


@jax.jit
def _factorise(operator: Stiffness) -> tuple[_Fronts, ...]:
    assert operator.dissection is not None
    factors, remainders = [], None
    for level in operator.dissection.levels:
        fronts = _leaves(operator) if remainders is None else _from_children(remainders, level)
        idle = operator.fixed.at[level.eliminated].get(mode="fill", fill_value=True)
        root, signs, coupling, remainders = _eliminate(fronts, idle)
        factors.append(_Fronts(level.eliminated, level.kept, root, signs, coupling))
    return tuple(factors)


def _eliminate(fronts: Blocks, idle: Array) -> tuple[Blocks, Array, Blocks, Blocks]:
    n = idle.shape[1]
    A, B, D = fronts[:, :n, :n], fronts[:, :n, n:], fronts[:, n:, n:]
    root, signs = _inverse_root(A + jnp.eye(n)[None] * idle[:, None].astype(float))
    coupling = root @ B
    update = (coupling * signs[..., None]).mT @ coupling
    return root, signs, coupling, (D - update)


@jax.jit
def _substitute(factors: tuple[_Fronts, ...], x: Float[Array, " dofs"]) -> Float[Array, " dofs"]:
    options: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
    partial = []
    for fronts in factors:
        z = fronts.signs * jnp.einsum("fij,fj->fi", fronts.root, gather(x, fronts.eliminated))
        x = x.at[fronts.kept].subtract(jnp.einsum("fi,fij->fj", z, fronts.coupling), **options)
        partial.append(z)
    for fronts, z in zip(factors[::-1], partial[::-1]):
        z -= fronts.signs * jnp.einsum("fij,fj->fi", fronts.coupling, gather(x, fronts.kept))
        x = x.at[fronts.eliminated].set(jnp.einsum("fi,fij->fj", z, fronts.root), **options)
    return x


def _leaves(operator: Stiffness) -> Blocks:
    plan = operator.dissection
    assert plan is not None
    fronts, eliminated = plan.levels[0].eliminated.shape
    size = eliminated + plan.levels[0].kept.shape[1]
    place = jnp.where(plan.place < 0, eliminated - 3 - 3 * plan.place, 3 * plan.place)
    place = jnp.concatenate([place, place + 1, place + 2], axis=1).astype(int)
    rows = plan.leaf[:, None].astype(int) * size + place
    blocks = jnp.zeros(fronts * size * size).at[rows[:, :, None] * size + place[:, None]]
    blocks = blocks.add(operator.matrices.T, mode="drop", wrap_negative_indices=False)
    return blocks.reshape(fronts, size, size)


def _from_children(remainders: Blocks, level: Level) -> Blocks:
    """The sum of the children's remainders. One flat gather is far faster than two nested."""
    size, (children, fronts, _) = remainders.shape[1], level.kept_from.shape
    kind = np.int32 if remainders.size < 2**31 else np.int64
    sources = jnp.concatenate([level.eliminated_from, level.kept_from], axis=2).astype(kind)
    columns = jnp.minimum(sources, size - 1)
    child = np.arange(len(remainders), dtype=kind).reshape(fronts, children).T[..., None]
    rows = (child * size + columns) * size
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    flat = remainders.ravel()
    return keep(
        lambda: total(
            flat.at[i[:, :, None] + j[:, None]].get(**options) for i, j in zip(rows, columns)
        )
    )


def _inverse_root(A: Blocks) -> tuple[Blocks, Float[Array, "fronts rows"]]:
    """`R` and the signs `S` of every front."""
    return jax.lax.platform_dependent(A, cpu=_one_at_a_time, default=_root_and_signs)


@jax.custom_batching.sequential_vmap
def _one_at_a_time(A: Blocks) -> tuple[Blocks, Array]:
    # jaxlib spreads a batch of LAPACK calls over XLA's thread pool, and waits for it on a thread
    # of that pool. Two solves that do so at the same time hang for ever on two cores.
    return jax.lax.map(_root_and_signs, A)


def _root_and_signs(A: Float[Array, "*fronts n n"]) -> tuple[Array, Float[Array, "*fronts n"]]:
    """From Cholesky where `A` is positive definite, and else from its eigenpairs."""
    L = jax.lax.linalg.cholesky(A, symmetrize_input=False)

    def definite() -> tuple[Array, Array]:
        identity = jnp.broadcast_to(jnp.eye(A.shape[-1]), A.shape)
        inverse = jax.lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)
        return inverse, jnp.ones(A.shape[:-1])

    def indefinite() -> tuple[Array, Array]:
        vectors, values = jax.lax.linalg.eigh(A, symmetrize_input=False)
        return vectors.mT * jax.lax.rsqrt(jnp.abs(values))[..., None], jnp.sign(values)

    return jax.lax.cond(eqxi.unvmap_any(jnp.isnan(L[..., -1, -1]).any()), indefinite, definite)
