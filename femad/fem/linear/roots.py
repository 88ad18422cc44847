"""Square roots of the inverses of dense symmetric matrices.

The inverse of `A` is written as `R^T S R`, with the root `R` and a diagonal `S` of signs. Where
`A` is positive definite, `R` is the inverse of its Cholesky factor, and all signs are positive.
Otherwise both come from the eigenpairs of `A`, which cost many times as much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Matrix = Float[Array, "rows rows"]
Matrices = Float[Array, "matrices rows rows"]


class SignedRoots(NamedTuple):
    roots: Float[Array, "*matrices rows rows"]
    signs: Float[Array, "*matrices rows"]


def definite_roots(matrices: Matrices) -> SignedRoots:
    """For an accelerator: Cholesky's roots, which are NaN where a matrix isn't definite."""
    factors = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    return _from_cholesky(factors)


@jax.custom_batching.custom_vmap
def roots_together(matrices: Matrices) -> SignedRoots:
    """For an accelerator: the roots of any symmetric matrices, or NaN where one isn't finite.

    Only the indefinite matrices go to the eigensolver, one after the other. A matrix that isn't
    finite never does, since a GPU's eigensolver may raise an error for it.
    """

    def any_is_left(carry: tuple[SignedRoots, Bool[Array, " matrices"]]) -> Bool[Array, ""]:
        _, is_left = carry
        return is_left.any()

    def replace_next(
        carry: tuple[SignedRoots, Bool[Array, " matrices"]],
    ) -> tuple[SignedRoots, Bool[Array, " matrices"]]:
        found, is_left = carry
        index = jnp.argmax(is_left)
        root, signs = _from_eigenpairs(matrices[index])
        found = SignedRoots(
            roots=found.roots.at[index].set(root), signs=found.signs.at[index].set(signs)
        )
        return found, is_left.at[index].set(False)

    definite = definite_roots(matrices)
    has_failed = jnp.isnan(definite.roots[:, -1, -1])
    is_indefinite = has_failed & jnp.isfinite(matrices).all(axis=(1, 2))
    found, _ = jax.lax.while_loop(any_is_left, replace_next, (definite, is_indefinite))
    return found


@roots_together.def_vmap
def _as_one_stack(
    size: int, _is_batched: list[bool], stacks: Float[Array, "members matrices rows rows"]
) -> tuple[SignedRoots, SignedRoots]:
    """A loop under `vmap` would run for all members alike, so their matrices are joined instead."""
    joined = roots_together(stacks.reshape(-1, *stacks.shape[2:]))
    found = jax.tree.map(lambda array: array.reshape(size, -1, *array.shape[1:]), joined)
    is_batched = jax.tree.map(lambda _: True, found)
    return found, is_batched


@jax.custom_batching.sequential_vmap
def roots_in_turn(matrices: Matrices) -> SignedRoots:
    """For a CPU: the roots of any symmetric matrices, or NaN where one isn't finite.

    jaxlib spreads a batch of LAPACK calls over XLA's thread pool, and waits for it on a thread of
    that pool. Two solves that do so at the same time hang for ever on two cores. So LAPACK gets
    one matrix at a time here.
    """

    def root_of(matrix: Matrix) -> SignedRoots:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        has_failed = jnp.isnan(factor[-1, -1])
        return jax.lax.cond(
            has_failed, lambda: _from_eigenpairs(matrix), lambda: _from_cholesky(factor)
        )

    return jax.lax.map(root_of, matrices)


def _from_cholesky(factors: Float[Array, "*matrices rows rows"]) -> SignedRoots:
    identity = jnp.broadcast_to(jnp.eye(factors.shape[-1]), factors.shape)
    roots = jax.lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
    return SignedRoots(roots=roots, signs=jnp.ones(factors.shape[:-1]))


def _from_eigenpairs(matrix: Matrix) -> SignedRoots:
    # Each eigenvalue is only as accurate as the largest allows. A stiffening law makes some rows
    # many orders of magnitude larger than others, so all are first scaled to a similar size.
    largest = jnp.abs(matrix).max(axis=1)
    scales = jax.lax.rsqrt(jnp.where(largest > 0, largest, 1.0))
    scaled = scales[:, None] * matrix * scales[None]
    vectors, values = jax.lax.linalg.eigh(scaled, symmetrize_input=False)
    root = jax.lax.rsqrt(jnp.abs(values))[:, None] * vectors.T * scales[None]
    return SignedRoots(roots=root, signs=jnp.sign(values))
