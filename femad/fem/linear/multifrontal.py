"""A sparse direct solver made of XLA operations alone.

Each level of the dissection is one batch of dense fronts `[[A, B], [B^T, D]]`. With
`A^-1 = R^T S R` and `S` a diagonal of signs, a front keeps the root `R` and the coupling
`W = R B`, and hands the remainder `D - W^T S W` to its parent. There is no host callback, so the
solver batches under `vmap`, lowers for accelerators, and can be kept in a compilation cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from femad.fem.linear.dissection import Level
from femad.fem.linear.operator import AbstractSymmetricSolver, Stiffness, gather
from femad.fem.linear.roots import SignedRoots, definite_roots, roots_in_turn, roots_together
from femad.models.tensors import keep, total

Blocks = Float[Array, "fronts rows columns"]
Vector = Float[Array, " dofs"]


class _Fronts(NamedTuple):
    """The factors of one level."""

    eliminated: Int[Array, "fronts eliminated"]
    kept: Int[Array, "fronts kept"]
    root: Float[Array, "fronts eliminated eliminated"]
    signs: Float[Array, "fronts eliminated"]
    coupling: Float[Array, "fronts eliminated kept"]


_Factors = tuple[_Fronts, ...]  # from the leaves to the top of the tree


class NestedDissection(AbstractSymmetricSolver):
    """Multifrontal Cholesky factorisation, which also takes indefinite matrices."""

    def init(self, operator: Any, options: dict[str, Any]) -> _Factors:
        return _factorise(operator)

    def compute(
        self, state: _Factors, vector: Vector, options: dict[str, Any]
    ) -> tuple[Vector, lx.RESULTS, dict[str, Any]]:
        return _substitute(state, vector), lx.RESULTS.successful, {}


@jax.jit
def _factorise(operator: Stiffness) -> _Factors:
    return jax.lax.platform_dependent(operator, cpu=_on_cpu, default=_on_accelerator)


def _on_cpu(operator: Stiffness) -> _Factors:
    return _eliminate_levels(operator, _leaves(operator), roots_in_turn)


def _on_accelerator(operator: Stiffness) -> _Factors:
    """Take the matrix to be positive definite, and start again if it wasn't.

    At each branch of a program, the host must wait for the accelerator to decide. Checking every
    level would make it wait once a level, whereas this makes it wait once in all.
    """
    leaves = _leaves(operator)
    factors = _eliminate_levels(operator, leaves, definite_roots)
    has_failed = jnp.stack([jnp.isnan(fronts.root[:, -1, -1]).any() for fronts in factors]).any()
    # A matrix that isn't finite has no factors, so a second try would be wasted on it.
    is_indefinite = has_failed & jnp.isfinite(leaves).all()
    # Under `vmap`, a condition that differed between the members would run both branches always.
    any_is_indefinite = eqxi.unvmap_any(is_indefinite)
    return jax.lax.cond(
        any_is_indefinite,
        lambda: _eliminate_levels(operator, leaves, roots_together),
        lambda: factors,
    )


def _eliminate_levels(
    operator: Stiffness, leaves: Blocks, roots_of: Callable[[Blocks], SignedRoots]
) -> _Factors:
    assert operator.dissection is not None
    factors = []
    remainders = None
    for level in operator.dissection.levels:
        fronts = leaves if remainders is None else _from_children(remainders, level)
        is_idle = operator.fixed.at[level.eliminated].get(mode="fill", fill_value=True)
        eliminated, remainders = _eliminate(fronts, level, is_idle, roots_of)
        factors.append(eliminated)
    return tuple(factors)


def _eliminate(
    fronts: Blocks,
    level: Level,
    is_idle: Bool[Array, "fronts eliminated"],
    roots_of: Callable[[Blocks], SignedRoots],
) -> tuple[_Fronts, Blocks]:
    """One level's factors and remainders. An unknown is idle if it is fixed or only padding."""
    count = is_idle.shape[1]
    # The row of an idle unknown is zero, and gets a one on the diagonal.
    idle_diagonal = jnp.eye(count)[None] * is_idle[:, None].astype(float)
    A = fronts[:, :count, :count] + idle_diagonal
    B = fronts[:, :count, count:]
    D = fronts[:, count:, count:]
    root, signs = roots_of(A)
    coupling = root @ B
    remainders = D - (coupling * signs[..., None]).mT @ coupling
    factors = _Fronts(
        eliminated=level.eliminated, kept=level.kept, root=root, signs=signs, coupling=coupling
    )
    return factors, remainders


@jax.jit
def _substitute(factors: _Factors, x: Vector) -> Vector:
    """Turn the right-hand side `x` into the solution: forwards up the tree, and back down."""
    options: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
    intermediates = []
    for fronts in factors:
        z = fronts.signs * jnp.einsum("fij,fj->fi", fronts.root, gather(x, fronts.eliminated))
        x = x.at[fronts.kept].subtract(jnp.einsum("fi,fij->fj", z, fronts.coupling), **options)
        intermediates.append(z)
    for fronts, z in zip(reversed(factors), reversed(intermediates)):
        z -= fronts.signs * jnp.einsum("fij,fj->fi", fronts.coupling, gather(x, fronts.kept))
        x = x.at[fronts.eliminated].set(jnp.einsum("fi,fij->fj", z, fronts.root), **options)
    return x


def _leaves(operator: Stiffness) -> Blocks:
    """The fronts of the lowest level, each the sum of its cells' matrices."""
    plan = operator.dissection
    assert plan is not None
    fronts, eliminated = plan.levels[0].eliminated.shape
    size = eliminated + plan.levels[0].kept.shape[1]
    # A front lists three unknowns a node, with the eliminated nodes before the kept ones.
    first = jnp.where(plan.place < 0, eliminated + 3 * (-1 - plan.place), 3 * plan.place)
    columns = jnp.concatenate([first, first + 1, first + 2], axis=1).astype(int)
    rows = plan.leaf[:, None].astype(int) * size + columns
    entries = rows[:, :, None] * size + columns[:, None]
    flat = jnp.zeros(fronts * size * size)
    flat = flat.at[entries].add(operator.matrices.T, mode="drop", wrap_negative_indices=False)
    return flat.reshape(fronts, size, size)


def _from_children(remainders: Blocks, level: Level) -> Blocks:
    """The sum of the children's remainders. One flat gather is far faster than two nested."""
    size = remainders.shape[1]
    children, fronts, _ = level.kept_from.shape
    index_type = np.int32 if remainders.size < 2**31 else np.int64
    sources = jnp.concatenate([level.eliminated_from, level.kept_from], axis=2).astype(index_type)
    # An unknown that a child lacks reads that child's last row and column, which are zero.
    columns = jnp.minimum(sources, size - 1)
    child = np.arange(len(remainders), dtype=index_type).reshape(fronts, children).T[..., None]
    row_starts = (child * size + columns) * size
    flat = keep(remainders.ravel)  # XLA would otherwise redo the elimination's last step here.

    def of_child(starts: Int[Array, "fronts rows"], offsets: Int[Array, "fronts rows"]) -> Blocks:
        entries = starts[:, :, None] + offsets[:, None]
        return flat.at[entries].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return keep(lambda: total(map(of_child, row_starts, columns)))
