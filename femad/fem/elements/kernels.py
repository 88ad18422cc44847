"""Kinematics and cell integrals, laid out for speed.

Every array has its tensor indices first and the cells last, and each contraction is an
unrolled sum of broadcast products. XLA then runs one vectorised loop over the cells, which is
several times faster than batches of small matrix products. Lower-case indices `i, k` are
spatial, `J, L` are material, `a, b` are corners and `q` is a Gauss point.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad.fem.elements import hex8

Tensor = Float[Array, "3 3 points cells"]
Moduli = Float[Array, "3 3 3 3 points cells"]
Field = Float[Array, "points cells"]

T = TypeVar("T")

IDENTITY = np.eye(3)[:, :, None, None]


def keep(compute: Callable[[], T]) -> T:
    """`compute()`, stored. Otherwise XLA recomputes it inside every loop that broadcasts it.

    The CPU compiler drops a plain barrier before it fuses loops, but it never fuses across a
    conditional, and it learns too late that this one always takes the same branch.
    """
    traced = jax.jit(compute)
    shapes = traced.eval_shape()
    always = jax.lax.optimization_barrier(np.True_)
    return jax.lax.cond(always, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))


class Geometry(NamedTuple):
    # `[i, a, J]` is the change of `F_iJ` with the displacement `i` of corner `a`. In the full
    # element it is the same for every `i`, and that axis has the length one.
    gradients: Float[Array, "#3 corners 3 points cells"]
    volumes: Field


def total(terms: Iterable[Any]) -> Array:
    return functools.reduce(operator.add, terms)


def transpose(A: Tensor) -> Tensor:
    return A.swapaxes(0, 1)


def product(A: Tensor, B: Tensor) -> Tensor:
    return keep(lambda: total(A[:, k, None] * B[None, k] for k in range(3)))


def inner(A: Tensor, B: Tensor) -> Field:
    return total(A[i, j] * B[i, j] for i in range(3) for j in range(3))


def cofactor(A: Tensor) -> tuple[Tensor, Field]:
    """The cofactor and the determinant."""

    def entry(i: int, j: int) -> Field:
        k, m, n, p = (i + 1) % 3, (j + 1) % 3, (i + 2) % 3, (j + 2) % 3
        return A[k, m] * A[n, p] - A[k, p] * A[n, m]

    H = keep(lambda: jnp.stack([entry(i, j) for i in range(3) for j in range(3)]).reshape(A.shape))
    return H, total(A[0, j] * H[0, j] for j in range(3))


def geometry(corners: Float[Array, "cells 8 3"], mirror: bool) -> Geometry:
    """Shape gradients and Gauss weights.

    Under the mirror, a back corner follows its front corner in x and y and opposes it in z.
    The front four Gauss points then stand for all eight.
    """
    natural = (hex8.GRADIENTS[4:] if mirror else hex8.GRADIENTS).transpose(1, 2, 0)[..., None]
    X = keep(lambda: corners.transpose(1, 2, 0))
    H, volumes = cofactor(
        keep(lambda: total(X[a][:, None, None] * natural[a][None] for a in range(8)))
    )
    if mirror:
        natural = natural[None, 4:] + np.array([1, 1, -1]).reshape(3, 1, 1, 1, 1) * natural[:4]
    else:
        natural = natural[None]
    inverse = keep(lambda: H / volumes[None, None])
    gradients = total(natural[:, :, None, j] * inverse[None, None, :, j] for j in range(3))
    return keep(lambda: Geometry(gradients, volumes * (2.0 if mirror else 1.0)))


def deformation(shape: Geometry, displacement: Float[Array, "3 corners cells"]) -> Tensor:
    """`F = I + Grad u`"""
    u, G = keep(lambda: displacement), shape.gradients
    return keep(lambda: total(u[:, a, None, None] * G[:, a] for a in range(u.shape[1])) + IDENTITY)


def nodal_forces(shape: Geometry, stress: Tensor) -> Float[Array, "3 corners cells"]:
    """`f_ia = integral of P_iJ G_aJ`"""
    P, G = keep(lambda: stress * shape.volumes[None, None]), shape.gradients
    return keep(
        lambda: total(P[:, None, J, q] * G[:, :, J, q] for J in range(3) for q in range(P.shape[2]))
    )


def stiffness(shape: Geometry, moduli: Moduli) -> Float[Array, "3 corners 3 corners cells"]:
    """`K_iakb = integral of G_aJ A_iJkL G_bL`"""
    A, G = keep(lambda: moduli * shape.volumes[None, None, None, None]), shape.gradients
    GA = keep(lambda: total(G[:, :, J, None, None] * A[:, None, J] for J in range(3)))
    return keep(
        lambda: total(
            GA[:, :, :, None, L, q] * G[None, None, :, :, L, q]
            for L in range(3)
            for q in range(A.shape[4])
        )
    )
