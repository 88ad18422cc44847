"""The L1 and L2 penalties, written as residuals so that every optimiser can use them."""

from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from femad.learn.loss import Loss
from femad.learn.space import Parameters
from femad.models import parameters
from femad.models.law import AbstractLaw, Reach, isochoric
from femad.models.parameters import Vector


class Penalty:
    """L1 is the energy at the largest deformation, relative to its first value.

    That is the sum of the terms' contributions there, as none is negative.
    """

    def __init__(self, space: Parameters, loss: Loss):
        self.space, self.l1, self.l2 = space, loss.l1, loss.l2
        self.references: dict[str, tuple[np.ndarray, float]] = {}
        self.units = np.ones(len(space.start))

    def calibrate(self, values: Vector, reaches: Mapping[str, Reach]) -> None:
        for name in self.space.trained if self.l1 or self.l2 else ():
            own, law = self.space.slices[name], self.space.law(name, values)
            samples = reaches[name].deformations
            largest = samples[np.argmax(np.sum(samples**2, axis=(1, 2)))]
            self.references[name] = largest, float(_energy(values[own], law, largest)[0])
            self.units[own] = np.where(self.space.is_modulus[own], float(law.shear_modulus), 1.0)

    def residual(self, values: Vector) -> tuple[np.ndarray, Float[np.ndarray, "rows parameters"]]:
        factors = np.sqrt(2 * self.l2) * self.space.trainable / self.units
        rows = len(values) if self.l2 else 0
        residuals, jacobians = [(factors * values)[:rows]], [np.diag(factors)[:rows]]
        for name, (largest, first) in self.references.items() if self.l1 else ():
            own, row = self.space.slices[name], np.zeros((1, len(values)))
            energy, slopes = jax.device_get(
                _energy(values[own], self.space.templates[name], largest)
            )
            root = np.sqrt(2 * self.l1 * max(energy, 1e-12 * first) / first)
            row[0, own] = self.l1 * slopes / (first * root)
            residuals.append(np.array([root]))
            jacobians.append(row)
        return np.concatenate(residuals), np.concatenate(jacobians)

    def losses(self, values: Vector) -> dict[str, float]:
        if not (self.l1 or self.l2):
            return {}
        return {"penalty": float(np.sum(self.residual(values)[0] ** 2) / 2)}


@eqx.filter_jit
@jax.value_and_grad
def _energy(values: Array, law: AbstractLaw, deformation: Array) -> Array:
    return parameters.unflatten(law, values).energy(isochoric(deformation))
