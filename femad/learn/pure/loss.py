"""The loss: half the sum of the squares of all residuals. `fit` minimises this and no other.

residual = sqrt(weight) (predicted - measured) / |measured|
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad._arrays import constant, namespace, replaced, slope_of
from femad._errors import InputError, suggest
from femad.learn.experiments.lists import Experiment, checked
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import Parameters
from femad.learn.pure.priors import Prior, as_rows
from femad.models.law import Model

Normalise = Literal["total", "step", "none", "noise"]

_RELATIVE_FLOOR = 0.01  # of the largest stress: about what a load cell resolves
NORMAL_DEVIATION = 1.4826  # of normal noise, over its median size
_KNEE = 3  # in deviations, which noise alone hardly ever reaches
_LEAST_KNEE = 1e-6  # of the median value, so that exact data isn't all outliers
_LEAST_STEP = 1e-4  # of the mean square, so that a step at rest doesn't rule the loss
_LEAST_LATERAL_STRAIN = 0.05  # a foam has next to none, and its noise must not rule the fit


class Weighting(NamedTuple):
    """From one measurement's prediction to its residuals, value by value, in NumPy or JAX."""

    measured: Any
    scale: Any  # in the same shape
    knee: Any = None  # where a robust loss bends away from the square

    def __call__(self, predicted: Any) -> Any:
        xp = namespace(self, predicted)
        gap = xp.where(xp.isnan(self.measured), 0.0, predicted - self.measured)
        return self.scale * (gap if self.knee is None else self.knee * xp.arcsinh(gap / self.knee))

    def slope(self, predicted: np.ndarray) -> np.ndarray:
        if self.knee is None:
            return np.where(np.isnan(self.measured), 0.0, self.scale)
        return slope_of(self, predicted)

    @staticmethod
    def joined(parts: Sequence["Weighting"]) -> "Weighting":
        """For several predictions in one row. Either all have a knee, or none has."""
        fields = (np.broadcast_arrays(*part[:2], part.knee or 0.0) for part in parts)
        measured, scale, knee = (np.concatenate(each, None) for each in zip([()] * 3, *fields))
        return Weighting(measured, scale, knee if knee.any() else None)

    def at(self, rows: Any) -> "Weighting":
        return Weighting(self.measured[rows], self.scale[rows], self.knee)


class Loss(eqx.Module):
    """How misfits add up. It is a pure function of the laws and the experiments.

    Args:
        normalise: Divide each observation by its norm over all steps (`"total"`), by its norm at
            each step (`"step"`), or by nothing (`"none"`). A stated noise level takes its place.
            With `"noise"`, `fit` estimates each observation's errors, and weighs by those.
        robust: Let misfits far beyond the typical one grow only logarithmically. Unless the noise
            is stated, the typical one is their median, which derivatives take as a constant.
        l1: Penalise the energy at the largest deformation, which sums the terms' contributions.
        l2: Penalise the squared parameters. Both penalties count stress in the shear modulus of
            the neo-Hookean law that matches the measured forces.
        priors: A mean and a standard deviation for some of the laws' parameters, named as in
            `fit`'s `bounds`. They weigh against the noise, so that must be stated.
    """

    normalise: Normalise = "total"
    robust: bool = False
    l1: float = 0.0
    l2: float = 0.0
    priors: tuple[tuple[str, float, float], ...] = eqx.field(
        default=(), kw_only=True, static=True, converter=as_rows
    )
    _variances: Mapping[str, Any] | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if self.normalise not in (choices := ("total", "step", "none", "noise")):
            raise InputError(f'normalise is "{self.normalise}". {suggest(self.normalise, choices)}')
        if not (self.l1 >= 0 and self.l2 >= 0):
            raise InputError("The penalties l1 and l2 can't be negative.")

    def __call__(
        self, model: Model | Parameters, experiments: Experiment | Sequence[Experiment]
    ) -> Float[Array, ""]:
        """Half the sum of the squared `residuals`. It is NaN where a step can't be solved."""
        return jnp.sum(self.residuals(model, experiments) ** 2) / 2

    def residuals(
        self, model: Model | Parameters, experiments: Experiment | Sequence[Experiment]
    ) -> Float[Array, " residuals"]:
        """The weighted misfits, and then the priors. Both modes of differentiation work.

        Args:
            model: A law, a dict of laws, or `Parameters`.
            experiments: Specimens and curves. Those whose role is `"test"` add nothing.

        Returns:
            One vector, which is zero where a measurement was lost.
        """
        if self.normalise == "noise" and self._variances is None:
            raise InputError("Only a fit can estimate the noise. Use its result's log_density.")
        parameters, experiments = checked(model, experiments)
        training = [experiment for experiment in experiments if experiment.role == "train"]
        misfits = [
            self._weighting(seen, predicted)(predicted).ravel()
            for experiment in training
            for seen, predicted in zip(experiment.measurements, experiment.predict(parameters))
        ]
        return jnp.concatenate([*misfits, self._prior(parameters, training).residuals(parameters)])

    def weighed_by(self, variances: Mapping[str, Any]) -> "Loss":
        """The loss that divides each squared misfit by these variances, which go by label."""
        return replaced(self, normalise="noise", _variances=variances)

    def _prior(self, parameters: Parameters, training: Sequence[Experiment]) -> Prior:
        return Prior.of(parameters, training, self.l1, self.l2, self.priors)

    def _weighting(self, seen: Measurement, predicted: Any = None) -> Weighting:
        xp = namespace(seen, predicted)
        scale, knee = xp.broadcast_to(self._scale(seen), seen.measured.shape), None
        if self.robust and predicted is not None:
            deviation = seen.noise
            if deviation is None:
                deviation = NORMAL_DEVIATION * xp.nanmedian(
                    xp.abs(constant(predicted) - seen.measured)
                )
            least = _LEAST_KNEE * xp.nanmedian(xp.abs(seen.measured)) + 1e-30
            knee = xp.maximum(_KNEE * deviation, least)
        return Weighting(seen.measured, scale, knee)

    def _scale(self, seen: Measurement) -> Any:
        xp, measured = namespace(seen), seen.measured
        if not seen.is_measured:
            return 0.0
        if self._variances is not None and seen.label in self._variances:
            return xp.sqrt(1 / self._variances[seen.label])
        if (peer := seen.peer) is not None:  # an error of 1 % counts the same in both
            scale = xp.mean(self._weighting(peer).scale, where=~xp.isnan(peer.measured))
            strain = xp.sqrt(xp.nanmean((measured - seen.rest) ** 2))
            stress = xp.sqrt(xp.nanmean(peer.measured**2))
            return scale * stress / xp.maximum(strain, _LEAST_LATERAL_STRAIN)
        measured = measured - seen.origin
        if seen.noise is not None:
            variance = seen.noise**2
        elif seen.relative:
            sizes = xp.nan_to_num(measured) ** 2 + (_RELATIVE_FLOOR * xp.nanmax(abs(measured))) ** 2
            variance = sizes * xp.nansum(measured**2 / sizes)
        elif self.normalise == "none":
            variance = 1.0
        elif self.normalise == "step":
            within = None if seen.steps is None else tuple(range(1, measured.ndim))
            squares = xp.nansum(measured**2, axis=within, keepdims=True)
            steps = 1 if seen.steps is None else seen.steps
            variance = steps * squares + _LEAST_STEP * xp.sum(squares)
        else:
            variance = xp.nansum(measured**2)
        return xp.sqrt(seen.weight / variance)


Losses = dict[str, float]
Weightings = Mapping[str, Weighting]
"""By each measurement's label."""
