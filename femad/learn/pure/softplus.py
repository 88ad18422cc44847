"""Raw weights with no constraint. As in the paper, a softplus keeps each parameter's sign."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad._arrays import constant, namespace
from femad.learn.pure.space import Space
from femad.models.parameters import Mask, Vector

Raw = Float[Array | np.ndarray, " parameters"]


class Softplus(NamedTuple):
    """The map from raw weights to the entries of a `Space`, whose fields these are."""

    start: Vector
    lower: Vector
    upper: Vector
    free: Mask
    is_modulus: Mask
    is_signed: Mask
    sign: Vector

    @classmethod
    def of(cls, space: Space) -> "Softplus":
        return cls._make(getattr(space, field) for field in cls._fields)

    def values(self, raw: Raw) -> Any:
        """The parameters. One that rests on a bound keeps its slope, so that it can leave again."""
        unbounded = jnp.where(self.is_signed, raw, self.sign * jax.nn.softplus(raw))
        bounded = constant(jnp.clip(unbounded, self.lower, self.upper))
        return jnp.where(self.free, bounded + (unbounded - constant(unbounded)), self.start)

    def raw(self, values: Any, seed: float = 1e-3) -> Raw:
        """A softplus has no zero, so a zero starts at `seed`, or at that share of the moduli."""
        xp = namespace(self, values)
        largest = xp.max(xp.abs(values * self.is_modulus))
        largest = xp.where(largest > 0, largest, xp.max(xp.abs(self.start * self.is_modulus)))
        seeds = seed * xp.where(self.is_modulus & (largest > 0), largest, 1.0)
        return self._inverse(xp.where((values == 0) & ~self.is_signed, seeds, values))

    def within_bounds(self, raw: Raw) -> Raw:
        xp = namespace(self, raw)
        ends = constant((self._inverse(self.lower), self._inverse(self.upper)))
        return xp.clip(raw, xp.minimum(*ends), xp.maximum(*ends))

    def _inverse(self, values: Any) -> Raw:
        xp = namespace(self, values)
        with np.errstate(divide="ignore"):
            raw = xp.abs(values) + xp.log(-xp.expm1(-xp.abs(values)))
        return xp.where(self.is_signed, values, raw)
