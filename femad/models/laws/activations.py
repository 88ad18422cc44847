"""Convex functions that stay finite. The exporters know them by these names."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

EXPONENT_LIMIT = 200.0


@jax.jit
def softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`ln(1 + exp(x))`."""
    return _softplus(x)


@jax.custom_jvp
def _softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    # At zero, both summands take the slope of their right side. JAX 0.10 may differentiate this
    # formula in a second derivative, in place of the rule below.
    return jnp.where(x >= 0, x, 0.0) + jnp.log(1.0 + jnp.exp(-jnp.abs(x)))


# The rule spares the logarithm wherever only the slope is needed, and is smooth at zero.
_softplus.defjvps(lambda dx, _, x: jax.nn.sigmoid(x) * dx)


@jax.jit
def exponential(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`exp(x) - 1`, continued along its tangent past `EXPONENT_LIMIT` so as not to overflow."""
    capped = jnp.where(x < EXPONENT_LIMIT, x, EXPONENT_LIMIT)
    return jnp.exp(capped) * (1.0 + (x - capped)) - 1.0


@jax.jit
def ramp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`max(x, 0)`. Round-off at rest doesn't switch it on."""
    return jnp.where(x > 1e-14, x, 0.0)


@jax.jit
def power_term(exponent: Float[Array, "*shape"], base: Float[Array, "*shape"]) -> Array:
    """`2 (base^a - 1 - a ln base) / a^2`, which is `ln(base)^2` where the exponent `a` is zero."""
    log, small = jnp.log(base), jnp.abs(exponent) < 1e-3
    a, x = jnp.where(small, 1.0, exponent), exponent * log
    series = log**2 * (1 + x / 3 * (1 + x / 4))
    return jnp.where(small, series, 2 * (exponential(x) - x) / a**2)
