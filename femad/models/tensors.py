"""Tensor algebra at many points at once, laid out for speed.

Every array has its tensor indices first and the points last, and each contraction is an
unrolled sum of broadcast products. XLA then runs one vectorised loop over the points, which is
several times faster than batches of small matrix products. Lower-case indices `i, k` are
spatial, and `J, L` are material.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from femad._compile import is_small_program

Field = Float[Array, "*points"]
Tensor = Float[Array, "3 3 *points"]
Moduli = Float[Array, "3 3 3 3 *points"]

T = TypeVar("T")

IDENTITY: Any = np.eye(3)[:, :, None]

_WORTH_KEEPING = 256  # An array with no more entries is cheaper to compute again than to store.
_SWEEPS = 4  # Jacobi's method converges quadratically, and four sweeps reach round-off.


def keep(compute: Callable[[], T]) -> T:
    """The result of `compute()`, whose arrays a program for a CPU stores in memory.

    XLA's compiler for CPUs would otherwise compute an array again inside every loop that
    broadcasts it. Derivatives of the arrays are stored too. On any other device, this does nothing.
    """
    result = compute()
    if is_small_program.get():
        return result
    return jax.tree.map(_kept, result)


def _kept(array: Array) -> Array:
    if np.size(array) <= _WORTH_KEEPING:
        return array
    return _keep.bind(array)


def _through_a_conditional(array: Array) -> Array:
    """The same array, which XLA must have finished before it can go on.

    The CPU compiler drops a plain barrier before it fuses loops. But it never fuses across a
    conditional, and it learns too late that this one always takes the same branch.
    """
    always = jax.lax.optimization_barrier(np.True_)
    return jax.lax.cond(always, lambda: array, lambda: jnp.zeros_like(array))


# This primitive is the identity. The conditional appears only when it is lowered for a CPU, so
# `grad` and `vmap` never see one, and a GPU never makes its host wait for one.
_keep = Primitive("keep")
_keep.def_impl(jnp.asarray)
_keep.def_abstract_eval(lambda array: array)
ad.deflinear2(_keep, lambda cotangent, _: [_keep.bind(cotangent)])
batching.defvectorized(_keep)
mlir.register_lowering(_keep, lambda _, array: [array])
mlir.register_lowering(
    _keep, mlir.lower_fun(_through_a_conditional, multiple_results=False), platform="cpu"
)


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
    """The cofactor and the determinant. They are NumPy's arrays if `A` is."""

    def at(i: int, j: int) -> Field:
        return A[i % 3, j % 3]

    entries = [
        at(i + 1, j + 1) * at(i + 2, j + 2) - at(i + 1, j + 2) * at(i + 2, j + 1)
        for i in range(3)
        for j in range(3)
    ]
    if isinstance(A, np.ndarray):
        H: Any = np.stack(entries).reshape(A.shape)
    else:
        H = keep(lambda: jnp.stack(entries).reshape(A.shape))
    determinant = total(A[0, j] * H[0, j] for j in range(3))
    return H, determinant


def outer(A: Tensor, B: Tensor) -> Moduli:
    """`A_iJ B_kL`"""
    return A[:, :, None, None] * B[None, None]


def crossed(A: Tensor, B: Tensor) -> Moduli:
    """`A_iL B_kJ`"""
    return A[:, None, None, :] * transpose(B)[None, :, :, None]


def paired(A: Tensor, B: Tensor) -> Moduli:
    """`A_ik B_JL`"""
    return jnp.asarray(A)[:, None, :, None] * B[None, :, None, :]


class _Rotated(NamedTuple):
    """The axes `a`, `b` and `c`, and the components of a symmetric tensor along them."""

    a: Float[Array, "3 points"]
    b: Float[Array, "3 points"]
    c: Float[Array, "3 points"]
    aa: Field
    bb: Field
    cc: Field
    ab: Field
    bc: Field
    ca: Field


def eigenvectors(A: Float[Array, "3 3 points"]) -> Float[Array, "3 3 points"]:
    """The eigenvectors of a symmetric tensor, one in each row. They have no derivative."""
    A = jax.lax.stop_gradient(A)
    a, b, c = jnp.zeros_like(A) + IDENTITY
    start = _Rotated(
        a=a, b=b, c=c, aa=A[0, 0], bb=A[1, 1], cc=A[2, 2], ab=A[0, 1], bc=A[1, 2], ca=A[2, 0]
    )
    end = jax.lax.fori_loop(0, 3 * _SWEEPS, lambda _, tensor: _jacobi_rotation(tensor), start)
    return jnp.stack([end.a, end.b, end.c])


def _jacobi_rotation(old: _Rotated) -> _Rotated:
    """Turn the axes about `c` until the component `ab` vanishes.

    The axes `b, c, a` are then renamed `a, b, c`, so the next rotation removes another component.
    """
    gap = old.bb - old.aa
    # The tiny number avoids 0 / 0 where the tensor is already isotropic in this plane.
    spread = jnp.abs(gap) + jnp.sqrt(gap**2 + 4 * old.ab**2) + 1e-100
    tan = keep(lambda: jnp.where(gap < 0, -2.0, 2.0) * old.ab / spread)
    cos = keep(lambda: 1 / jnp.sqrt(1 + tan**2))
    sin = tan * cos
    return _Rotated(
        a=sin[None] * old.a + cos[None] * old.b,
        b=old.c,
        c=cos[None] * old.a - sin[None] * old.b,
        aa=old.bb + tan * old.ab,
        bb=old.cc,
        cc=old.aa - tan * old.ab,
        ab=sin * old.ca + cos * old.bc,
        bc=cos * old.ca - sin * old.bc,
        ca=0 * old.ab,
    )
