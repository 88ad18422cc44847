"""Textbook laws."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ScalarLike

from femad._arrays import as_float64
from femad.models.law import AbstractInvariantLaw, Scalar, positive
from femad.models.laws.activations import exponential


def _real(name: str) -> Scalar:
    def convert(value: ScalarLike) -> Scalar:
        return as_float64(value, name)

    return eqx.field(converter=convert)


def _positive(name: str) -> Scalar:
    def convert(value: ScalarLike) -> Scalar:
        return positive(value, name)

    return eqx.field(converter=convert)


class NeoHookean(AbstractInvariantLaw):
    """`mu / 2 (I1 - 3)`"""

    mu: Scalar = _positive("mu")
    moduli = ("mu",)

    def invariant_energy(self, first: Scalar, second: Scalar, /) -> Scalar:
        return self.mu / 2 * (first - 3)


class MooneyRivlin(AbstractInvariantLaw):
    """`c10 (I1 - 3) + c01 (I2 - 3)`"""

    c10: Scalar = _real("c10")
    c01: Scalar = _real("c01")
    moduli = ("c10", "c01")

    def invariant_energy(self, first: Scalar, second: Scalar, /) -> Scalar:
        return self.c10 * (first - 3) + self.c01 * (second - 3)


class Yeoh(AbstractInvariantLaw):
    """`c10 (I1 - 3) + c20 (I1 - 3)^2 + c30 (I1 - 3)^3`"""

    c10: Scalar = _positive("c10")
    c20: Scalar = _real("c20")
    c30: Scalar = _real("c30")
    moduli = ("c10", "c20", "c30")
    signed = ("c20", "c30")

    def invariant_energy(self, first: Scalar, second: Scalar, /) -> Scalar:
        strain = first - 3
        return self.c10 * strain + self.c20 * strain**2 + self.c30 * strain**3


class Gent(AbstractInvariantLaw):
    """`-mu jm / 2 ln(1 - (I1 - 3) / jm)`. Energy and stress are NaN past the limit `jm`."""

    mu: Scalar = _positive("mu")
    jm: Scalar = _positive("jm")
    moduli = ("mu",)

    def invariant_energy(self, first: Scalar, second: Scalar, /) -> Scalar:
        # The slope of a plain logarithm stays finite past the limit; that of a root doesn't.
        return -self.mu * self.jm * jnp.log(jnp.sqrt(1 - (first - 3) / self.jm))


class Demiray(AbstractInvariantLaw):
    """`mu / (2 b) (exp(b (I1 - 3)) - 1)`"""

    mu: Scalar = _positive("mu")
    b: Scalar = _positive("b")
    moduli = ("mu",)

    def invariant_energy(self, first: Scalar, second: Scalar, /) -> Scalar:
        return self.mu / (2 * self.b) * exponential(self.b * (first - 3))
