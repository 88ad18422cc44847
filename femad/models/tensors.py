"""Tensor algebra at many points at once, laid out for speed.

Every array has its tensor indices first and the points last, and each contraction is an
unrolled sum of broadcast products. XLA then runs one vectorised loop over the points, which is
several times faster than batches of small matrix products. Lower-case indices `i, k` are
spatial, and `J, L` are material.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad._compile import is_small_program

Field = Float[Array, "*points"]
Tensor = Float[Array, "3 3 *points"]
Moduli = Float[Array, "3 3 3 3 *points"]

T = TypeVar("T")

IDENTITY: Any = np.eye(3)[:, :, None]

_WORTH_KEEPING = 256  # entries; fewer are cheaper to compute again than to branch for
_SWEEPS = 4  # Jacobi's method converges quadratically, and four sweeps reach round-off


def keep(compute: Callable[[], T]) -> T:
    """`compute()`, stored. Otherwise XLA recomputes it inside every loop that broadcasts it.

    The CPU compiler drops a plain barrier before it fuses loops, but it never fuses across a
    conditional, and it learns too late that this one always takes the same branch.
    """
    if is_small_program.get():
        return compute()
    traced = jax.jit(compute)
    shapes = traced.eval_shape()
    if all(math.prod(leaf.shape) <= _WORTH_KEEPING for leaf in jax.tree.leaves(shapes)):
        return traced()
    always = jax.lax.optimization_barrier(np.True_)
    return jax.lax.cond(always, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))


def total(terms: Iterable[Any]) -> Array:
    return functools.reduce(operator.add, terms)


def transpose(A: Tensor) -> Tensor:
    return A.swapaxes(0, 1)


def times(scalar: Field, A: Tensor) -> Tensor:
    return scalar[None, None] * A


def product(A: Tensor, B: Tensor) -> Tensor:
    return keep(lambda: total(A[:, k, None] * B[None, k] for k in range(3)))


def inner(A: Tensor, B: Tensor) -> Field:
    return total(A[i, j] * B[i, j] for i in range(3) for j in range(3))


def cofactor(A: Tensor) -> tuple[Tensor, Field]:
    """The cofactor and the determinant."""

    def entry(i: int, j: int) -> Field:
        k, m, n, p = (i + 1) % 3, (j + 1) % 3, (i + 2) % 3, (j + 2) % 3
        return A[k, m] * A[n, p] - A[k, p] * A[n, m]

    def entries(stack: Callable = jnp.stack) -> Any:
        return stack([entry(i, j) for i in range(3) for j in range(3)]).reshape(A.shape)

    H = entries(np.stack) if isinstance(A, np.ndarray) else keep(entries)
    return H, total(A[0, j] * H[0, j] for j in range(3))


def outer(A: Tensor, B: Tensor) -> Moduli:
    """`A_iJ B_kL`"""
    return A[:, :, None, None] * B[None, None]


def crossed(A: Tensor, B: Tensor) -> Moduli:
    """`A_iL B_kJ`"""
    return A[:, None, None, :] * transpose(B)[None, :, :, None]


def paired(A: Tensor, B: Tensor) -> Moduli:
    """`A_ik B_JL`"""
    return jnp.asarray(A)[:, None, :, None] * B[None, :, None, :]


def eigenvectors(A: Float[Array, "3 3 points"]) -> Float[Array, "3 3 points"]:
    """Of a symmetric tensor, one in each row, by Jacobi's rotations. They have no derivative."""

    def rotate(_: int, carry: tuple) -> tuple:
        """Remove `ab`, and cycle the axes so that the next rotation removes another entry."""
        (aa, bb, cc, ab, bc, ca), (a, b, c) = carry
        gap = bb - aa
        spread = jnp.abs(gap) + jnp.sqrt(gap**2 + 4 * ab**2) + 1e-100
        tan = keep(lambda: jnp.where(gap < 0, -2.0, 2.0) * ab / spread)
        cos = keep(lambda: 1 / jnp.sqrt(1 + tan**2))
        sin = tan * cos
        entries = bb + tan * ab, cc, aa - tan * ab, sin * ca + cos * bc, cos * ca - sin * bc, 0 * ab
        return entries, (sin[None] * a + cos[None] * b, c, cos[None] * a - sin[None] * b)

    A = jax.lax.stop_gradient(A)
    start = (
        (A[0, 0], A[1, 1], A[2, 2], A[0, 1], A[1, 2], A[2, 0]),
        tuple(jnp.zeros_like(A) + IDENTITY),
    )
    return jnp.stack(jax.lax.fori_loop(0, 3 * _SWEEPS, rotate, start)[1])
