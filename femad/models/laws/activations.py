"""Convex, increasing functions that stay finite. The exporters know them by these names."""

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
    return jnp.maximum(x, 0.0) + jnp.log(1.0 + jnp.exp(-jnp.abs(x)))


# The rule spares the logarithm wherever only the slope is needed, and is smooth at zero.
_softplus.defjvps(lambda dx, _, x: jax.nn.sigmoid(x) * dx)


@jax.jit
def exponential(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`exp(x) - 1`, continued along its tangent past `EXPONENT_LIMIT` so as not to overflow."""
    capped = jnp.where(x < EXPONENT_LIMIT, x, EXPONENT_LIMIT)
    return jnp.exp(capped) * (1.0 + (x - capped)) - 1.0
