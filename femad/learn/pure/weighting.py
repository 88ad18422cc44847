"""From a measurement's prediction to its residuals. All of it works in NumPy and in JAX."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from femad._arrays import constant, namespace, slope_of
from femad.learn.experiments.observations import Measurement

Normalise = Literal["total", "step", "none", "noise"]

NORMAL_DEVIATION = 1.4826
"""The standard deviation of normal noise, over its median size."""


class Weighting(NamedTuple):
    """The residuals of one measurement are `scale * (predicted - measured)`, or zero where lost.

    Attributes:
        measured: The measured values, which are NaN where they were lost.
        scale: The factor on each misfit, in the same shape.
        knee: The misfit at which a robust loss bends away from the square, or None.
    """

    measured: Any
    scale: Any
    knee: Any = None

    def __call__(self, predicted: Any) -> Any:
        xp = namespace(self, predicted)
        misfit = xp.where(xp.isnan(self.measured), 0.0, predicted - self.measured)
        if self.knee is not None:
            misfit = self.knee * xp.arcsinh(misfit / self.knee)
        return self.scale * misfit

    def slope(self, predicted: np.ndarray) -> np.ndarray:
        """The derivative of each residual by its predicted value."""
        if self.knee is None:
            return np.where(np.isnan(self.measured), 0.0, self.scale)
        return slope_of(self, predicted)

    def at(self, rows: Any) -> "Weighting":
        """The weighting of some load steps or points alone."""
        return Weighting(measured=self.measured[rows], scale=self.scale[rows], knee=self.knee)

    @staticmethod
    def joined(parts: Sequence["Weighting"]) -> "Weighting":
        """The weighting of several predictions in one row. Either all have a knee, or none has."""

        def row(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([np.zeros(0), *arrays], axis=None)

        knees = row([np.full(part.measured.size, part.knee or 0.0) for part in parts])
        return Weighting(
            measured=row([part.measured for part in parts]),
            scale=row([part.scale for part in parts]),
            knee=knees if knees.any() else None,
        )


Weightings = Mapping[str, Weighting]
"""By each measurement's label."""


def weighting_of(
    measurement: Measurement, normalise: Normalise, variances: Mapping[str, Any]
) -> Weighting:
    """The weighting with no knee. `variances` are those that a fit has estimated, by label."""
    xp = namespace(measurement)
    if not measurement.is_measured:
        scale = 0.0
    elif measurement.label in variances:
        scale = xp.sqrt(1 / variances[measurement.label])
    elif measurement.peer is not None:
        scale = _like_peer(measurement, weighting_of(measurement.peer, normalise, variances))
    else:
        variance = _variance(measurement, normalise)
        # Under `jit`, it can't be seen that nothing was measured. The variance is zero then.
        scale = xp.sqrt(measurement.weight / xp.where(variance > 0, variance, 1.0))
    return Weighting(
        measured=measurement.measured, scale=xp.broadcast_to(scale, measurement.measured.shape)
    )


def with_knee(
    weighting: Weighting,
    noise: Any,
    predicted: Any,
    deviations: float = 3.0,
    least_share: float = 1e-6,
) -> Weighting:
    """The weighting of a robust loss.

    Args:
        weighting: That of the plain loss.
        noise: The measurement's stated deviation. If it is None, the median misfit gives one.
        predicted: The predicted values. The knee counts as constant in their derivatives.
        deviations: The knee in standard deviations. Normal noise passes three in 0.3 % of values.
        least_share: The least knee over the median value, so that exact data isn't all outliers.
    """
    xp = namespace(weighting, noise, predicted)
    if noise is None:
        noise = NORMAL_DEVIATION * xp.nanmedian(xp.abs(constant(predicted) - weighting.measured))
    least = least_share * xp.nanmedian(xp.abs(weighting.measured)) + 1e-30
    # A measurement that is lost throughout has no median, and any knee serves it.
    knee = xp.nan_to_num(xp.maximum(deviations * noise, least), nan=1.0)
    return weighting._replace(knee=knee)


def _like_peer(lateral: Measurement, of_stress: Weighting, least_strain: float = 0.05) -> Any:
    """An error of 1 % counts the same in a lateral strain as in the stress.

    A foam has next to no lateral strain. `least_strain` keeps its noise from ruling the fit.
    """
    xp = namespace(lateral)
    scale = xp.mean(of_stress.scale, where=~xp.isnan(of_stress.measured))
    strain = xp.sqrt(xp.nanmean((lateral.measured - lateral.rest) ** 2))
    stress = xp.sqrt(xp.nanmean(of_stress.measured**2))
    return scale * stress / xp.maximum(strain, least_strain)


def _variance(
    measurement: Measurement,
    normalise: Normalise,
    resolution: float = 0.01,
    least_step: float = 1e-4,
) -> Any:
    """What each squared misfit is divided by.

    Args:
        measurement: The measured quantity.
        normalise: As in `Loss`.
        resolution: A relative error is taken of at least this share of the largest value, which
            is about what a load cell resolves.
        least_step: A load step counts as having at least this share of the sum of squares, so
            that a step at rest doesn't rule the loss.
    """
    xp = namespace(measurement)
    if measurement.noise is not None:
        return measurement.noise**2
    values = xp.nan_to_num(measurement.measured - measurement.origin)
    squares = values**2
    if measurement.relative:
        sizes = squares + (resolution * xp.max(abs(values))) ** 2
        return sizes * xp.sum(squares / sizes)
    if normalise == "none":
        return 1.0
    if normalise == "step":
        if measurement.steps is None:
            return (1 + least_step) * xp.sum(squares)
        of_steps = xp.sum(squares, axis=tuple(range(1, squares.ndim)), keepdims=True)
        return measurement.steps * of_steps + least_step * xp.sum(squares)
    return xp.sum(squares)
