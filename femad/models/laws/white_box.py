"""The eight-term constitutive neural network of Linka and Kuhl."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from femad._arrays import as_float64
from femad._errors import InputError
from femad.models.law import AbstractInvariantLaw, Scalar, positive
from femad.models.laws.activations import exponential


class Term(NamedTuple):
    invariant: int
    power: int
    is_exponential: bool

    @property
    def label(self) -> str:
        base = f"(I{self.invariant} - 3)" + ("^2" if self.power == 2 else "")
        return f"exp {base}" if self.is_exponential else base


TERMS = tuple(Term(i, power, exp) for i in (1, 2) for power in (1, 2) for exp in (False, True))
"""The terms in the order of `weights`. Term `k` has the rate `k // 2`, if it has one."""

_NEAR_NEO_HOOKEAN = np.array([0.465, 0.2, 2e-4, 0.05, 0.02, 0.25, 2e-5, 0.05])
_RATES = np.array([0.05, 1e-3, 0.02, 1e-4])


class WhiteBoxCANN(AbstractInvariantLaw):
    """A sum of eight readable terms. With `x` each of `a, a^2, b, b^2` in turn,

        psi = sum of  w[2k] x + w[2k + 1] (exp(r[k] x) - 1),   a = I1 - 3,  b = I2 - 3.

    Weights `w` and rates `r` count by their magnitude, so the law is convex for any values,
    and a weight of zero removes its term exactly. Without `weights`, the law starts near a
    neo-Hookean one with the shear modulus `modulus`.
    """

    weights: Float[Array, "8"]
    rates: Float[Array, "4"]
    moduli = ("weights",)

    def __init__(
        self,
        modulus: ScalarLike = 1.0,
        *,
        weights: ArrayLike | list[float] | None = None,
        rates: ArrayLike | list[float] | None = None,
        bulk_modulus: ScalarLike | None = None,
    ):
        if weights is None:
            weights = positive(modulus, "modulus") * _NEAR_NEO_HOOKEAN
        self.weights = as_float64(weights, "weights")
        self.rates = as_float64(_RATES if rates is None else rates, "rates")
        self.bulk_modulus = bulk_modulus
        if self.weights.shape != (8,) or self.rates.shape != (4,):
            raise InputError(
                "A white-box law has 8 weights and 4 rates, but was given the shapes "
                f"{self.weights.shape} and {self.rates.shape}."
            )

    def invariant_energy(self, first: Scalar, second: Scalar, /) -> Scalar:
        w, r = jnp.abs(self.weights), jnp.abs(self.rates)
        a, b = first - 3, second - 3
        energy = jnp.zeros(())
        for k, x in enumerate([a, a**2, b, b**2]):
            energy += w[2 * k] * x + w[2 * k + 1] * exponential(r[k] * x)
        return energy
