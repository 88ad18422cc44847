"""An energy of the principal stretches, as a function of `C` in axes that are held still.

The features are the diagonal `c` and the shears `e` of `C` in its present principal axes. The
shears are zero, and their derivatives stand for the turning of the axes. To third order,

    W = W(c) + sum of q_ab(c) e_ab^2 + 2 t e_01 e_12 e_02,

where `q_ab = (W_a - W_b) / (c_a - c_b)` and `t = (q_ab - q_ac) / (c_b - c_c)`. Both quotients
have finite limits where stretches coincide.

The stress and the stiffness need the series to second order. Only a second derivative of a solve
needs the cubic terms, so they are not even traced until the energy is differentiated three times.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad._errors import InputError
from femad.models.derivatives import primitive
from femad.models.features import PAIRS
from femad.models.tensors import total

Scalar = Float[Array, ""]
Squares = Float[Array, "3"]
Features = Float[Array, "6"]
StretchEnergy = Callable[[Float[Array, "3"]], Scalar]
"""A function of the three stretches. It must be a pytree that holds its own parameters, as a
law's method and an `equinox.Partial` do."""

# For closer stretches the limit replaces a difference quotient. Both are then good to 1e-10.
_CLOSE = 3e-6
# The cubic terms divide by a gap twice. At this gap, round-off costs them about 1e-8.
_CLOSE_FOR_CUBIC = 1e-4


def of_squares(energy: StretchEnergy, squares: Squares) -> Scalar:
    return energy(jnp.sqrt(squares))


def with_turning(energy: StretchEnergy, values: Features, *, separable: bool) -> Scalar:
    """The energy of the `Principal` features. Its first three derivatives are exact."""
    W = partial(of_squares, energy)
    c = jax.lax.stop_gradient(values[:3])
    if separable:
        slopes, bends = jax.jvp(jax.grad(W), (c,), (jnp.ones(3),))
        limits = [(bends[a] + bends[b]) / 2 for a, b in PAIRS]
    else:
        slopes = jax.grad(W)(c)
        H = jax.hessian(W)(c)
        limits = [(H[a, a] + H[b, b]) / 2 - H[a, b] for a, b in PAIRS]
    series = W(values[:3])
    for (a, b), limit, shear in zip(PAIRS, limits, values[3:]):
        close = jnp.abs(c[a] - c[b]) < _CLOSE * c[a]
        quotient = (slopes[a] - slopes[b]) / jnp.where(close, 1.0, c[a] - c[b])
        series += jnp.where(close, limit, quotient) * shear**2
    return series + _cubic_terms(energy, values, 0)


def _cubic_value(energy: StretchEnergy, values: Features, order: int) -> Array:
    if order < 3:
        return jnp.zeros((6,) * order)
    return _third_derivative(energy, values)


def _cubic_jvp(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
    energy, values, order = arguments
    if order == 3:
        raise InputError(
            "A law in the principal stretches has three derivatives of its energy, and so two of "
            "its stress or of a solve. For one more, take central differences."
        )
    value = _cubic_terms(energy, values, order)
    change = tangents[1]
    if change is None:
        return value, jnp.zeros_like(value)
    derivative = _cubic_terms(energy, values, order + 1)
    return value, total(derivative[k] * change[k] for k in range(6))


_cubic_terms = primitive(
    "cubic_terms",
    value=_cubic_value,
    shape=lambda energy, values, order: (6,) * order,
    jvp=_cubic_jvp,
)
"""The derivative of some `order` of the cubic terms, by the features."""


def _third_derivative(energy: StretchEnergy, values: Features) -> Float[Array, "6 6 6"]:
    c = values[:3]
    quotients = partial(_first_quotients, energy)
    slopes = jax.jacfwd(quotients)(c)
    t = _second_quotient(c, quotients(c), slopes)

    def cubic(change: Features) -> Scalar:
        shears = change[3:]
        return shears**2 @ slopes @ change[:3] + 2 * t * shears[0] * shears[1] * shears[2]

    return jax.jacfwd(jax.hessian(cubic))(jnp.zeros(6))


def _first_quotients(energy: StretchEnergy, c: Squares) -> Float[Array, "3"]:
    """`q` of each of the `PAIRS`, in a form whose own derivative is accurate too."""
    gradient = jax.grad(partial(of_squares, energy))

    def quotient(apart: Float[Array, "3"]) -> Scalar:
        gap = apart @ c
        close = jnp.abs(gap) < _CLOSE_FOR_CUBIC * jnp.abs(apart) @ c / 2
        # The quotient is a mean curvature along the line from `c` to `c` with the pair swapped.
        # The energy is symmetric, so both points of Gauss's rule give the same value.
        gauss_point = c - (1 - 1 / np.sqrt(3)) * gap / 2 * apart
        limit = apart @ jax.jvp(gradient, (gauss_point,), (apart,))[1] / 2
        return jnp.where(close, limit, apart @ gradient(c) / jnp.where(close, 1.0, gap))

    return jax.vmap(quotient)(jnp.array([np.eye(3)[a] - np.eye(3)[b] for a, b in PAIRS]))


def _second_quotient(c: Squares, q: Float[Array, "3"], slopes: Float[Array, "3 3"]) -> Scalar:
    """`t`, from whichever stretches differ. `slopes` are the derivatives of `q` by `c`."""
    # Each of the `PAIRS` is known here by the axis that it leaves out.
    without = np.array([1, 2, 0])
    q = q[without]
    slopes = slopes[without]
    gaps = jnp.stack([c[a] - c[b] for a, b in PAIRS])
    rises = jnp.stack([q[b] - q[a] for a, b in PAIRS])
    limit = sum(slopes[b, a] - slopes[b, b] for a in range(3) for b in range(3) if a != b) / 6
    close = jnp.max(jnp.abs(gaps)) < _CLOSE_FOR_CUBIC * c[0]
    return jnp.where(close, limit, rises @ gaps / jnp.where(close, 1.0, gaps @ gaps))
