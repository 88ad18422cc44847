"""Specimens of one material differ in stiffness. Repeats of one test show by how much.

Unlike tests can't show it: a law may well be stiffer in one mode or at one rate than in another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from femad.learn.errors.model import MESH_ERROR, Errors
from femad.learn.errors.series import Z95, widening
from femad.learn.experiments.base import Laws, Protocol, materials_of
from femad.learn.experiments.lists import Experiment
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import Factor

Group = list[Experiment]
"""Two or more experiments that ran the same test on the same materials."""


@dataclass(frozen=True)
class _Criteria:
    """When tests are repeats, and when their specimens differ. The values were chosen by trial.

    Attributes:
        angle: The most degrees between the directions in which the strains of two repeats end.
        rate_ratio: The largest factor between their rates.
        significance: How often noise alone may pass for a difference between specimens.
    """

    angle: float = 2.0
    rate_ratio: float = 1.5
    significance: float = 0.01


_CRITERIA = _Criteria()


class OwnFactor(Factor):
    """A repeat's stiffness over the geometric mean of its group. Each fit estimates it afresh."""

    is_estimated = True

    def __init__(self, value: float):
        self.value = np.asarray(value)  # pyright: ignore[reportAttributeAccessIssue]
        self.scatter = None


class Scatter(NamedTuple):
    """How the logarithm of a specimen's stiffness varies, beyond what its noise explains.

    Attributes:
        deviation: The standard deviation.
        freedom: The degrees of freedom of that estimate.
        is_clear: Whether noise alone would hardly make the specimens differ as much.
    """

    deviation: float
    freedom: int
    is_clear: bool

    @property
    def widened(self) -> float:
        """The deviation that gives a normal interval the width of Student's."""
        return self.deviation * widening(self.freedom) ** 0.5

    @property
    def reach(self) -> float:
        """The half-width of the interval that holds 95 % of further specimens."""
        return Z95 * self.widened


class Repeats(NamedTuple):
    """How the repeats of a fit differ.

    Attributes:
        logs: By experiment, the logarithm of its stiffness over the geometric mean of its group.
        scatter: By material, how much those logarithms vary.
        factors: By experiment, the ratio itself, but only where the scatter is clear.
        groups: The names of the experiments in each group that has such factors.
    """

    logs: dict[str, float]
    scatter: dict[str, Scatter]
    factors: dict[str, float]
    groups: list[list[str]]

    @classmethod
    def none(cls) -> "Repeats":
        return cls(logs={}, scatter={}, factors={}, groups=[])


def repeats_in(
    experiments: Sequence[Experiment],
    laws: Laws,
    predictions: Mapping[str, np.ndarray],
    factors: Mapping[str, float],
) -> Repeats:
    """Compare the repeats. `predictions` go by label, and include the `factors` found so far."""
    repeats = Repeats.none()
    for materials, groups in _groups(experiments, laws).items():
        logs, variances = _log_stiffnesses(groups, predictions, factors)
        if not logs:
            continue
        scatter = _scatter(logs, variances)
        # Repeats keep their factors once they have them, so that the rounds of a fit settle.
        if logs.keys() & factors.keys():
            scatter = scatter._replace(is_clear=True)
        repeats.logs.update(logs)
        if scatter.is_clear:
            repeats.factors.update({name: float(np.exp(log)) for name, log in logs.items()})
            names = [[member.name for member in group] for group in groups]
            repeats.groups.extend(group for group in names if group[0] in logs)
        for name in materials:
            # Experiments on one material alone speak for it before those that mix several.
            if len(materials) == 1 or name not in repeats.scatter:
                repeats.scatter[name] = scatter
    return repeats


def best_factor(measurements: Sequence[Measurement], predictions: Sequence[np.ndarray]) -> float:
    """The factor on the laws' stiffness that fits one experiment best, or NaN if none shows."""
    # Forces rise with the stiffness. Failing those, displacements under a dead load fall with it.
    for degree in (1, -1):
        pairs = [
            _unit_signals(measurement, predicted)
            for measurement, predicted in zip(measurements, predictions)
            if measurement.degree == degree and measurement.weight
        ]
        if pairs:
            measured, predicted = np.hstack(pairs)
            if measured @ predicted > 0:
                return float(measured @ predicted / (predicted @ predicted)) ** degree
    return np.nan


def errors_if_stiffer(measurement: Measurement, predicted: np.ndarray, factor: float) -> Errors:
    """The errors that would be left if the laws were `factor` times as stiff."""
    signal = (predicted - measurement.rest) * factor**measurement.degree
    return Errors(measurement, measurement.rest + signal)


def _unit_signals(measurement: Measurement, predicted: np.ndarray) -> np.ndarray:
    """The measured and the predicted signal as two rows, over the norm of the measured one."""
    measured = measurement.signal.ravel()
    pair = np.stack([measured, measurement._replace(measured=predicted).signal.ravel()])
    return pair[:, np.isfinite(measured)] / np.sqrt(np.nansum(measured**2))


def _log_stiffnesses(
    groups: Sequence[Group], predictions: Mapping[str, np.ndarray], factors: Mapping[str, float]
) -> tuple[dict[str, float], list[float]]:
    """Each experiment's log stiffness about the mean of its group, and what noise adds to those.

    The list has a variance for each degree of freedom, of which a group's mean takes one.
    """
    logs = {}
    variances = []
    for group in groups:
        names = [experiment.name for experiment in group]
        further, noise = np.transpose([_log_factor(member, predictions) for member in group])
        total = further + np.log([factors.get(name, 1.0) for name in names])
        if np.isfinite(total).all():
            logs.update(zip(names, (total - total.mean()).tolist()))
            freedom = len(group) - 1
            variances.extend(np.full(freedom, noise.mean()))
    return logs, variances


def _log_factor(
    experiment: Experiment, predictions: Mapping[str, np.ndarray]
) -> tuple[float, float]:
    """The logarithm of an experiment's best factor, and the variance of that estimate."""
    measurements = [each for each in experiment.measurements if each.degree and each.weight]
    predicted = [predictions[measurement.label] for measurement in measurements]
    factor = best_factor(measurements, predicted)
    if np.isnan(factor):
        return np.nan, np.nan
    left = [errors_if_stiffer(*pair, factor) for pair in zip(measurements, predicted)]
    variance = min(np.mean(errors.variance) / errors.signal**2 / errors.count for errors in left)
    if experiment.needs_solve:
        variance += MESH_ERROR**2
    return np.log(factor), float(variance)


def _scatter(logs: Mapping[str, float], variances: Sequence[float]) -> Scatter:
    """Take the noise from the observed variance, and test their ratio against chi-squared."""
    freedom = len(variances)
    observed = sum(log**2 for log in logs.values()) / freedom
    noise = np.mean(variances) + 1e-12
    return Scatter(
        deviation=float(np.sqrt(max(observed - noise, 0.0))),
        freedom=freedom,
        is_clear=bool(freedom * observed / noise > special.chdtri(freedom, _CRITERIA.significance)),
    )


def _groups(experiments: Sequence[Experiment], laws: Laws) -> dict[tuple[str, ...], list[Group]]:
    """The groups of repeats, by the materials that they involve."""
    by_materials: dict[tuple[str, ...], list[Group]] = {}
    for experiment in sorted(experiments, key=lambda each: each.name):
        groups = by_materials.setdefault(tuple(sorted(materials_of(experiment, laws))), [])
        for group in groups:
            if _are_alike(group[0].protocol, experiment.protocol):
                group.append(experiment)
                break
        else:
            groups.append([experiment])
    return {
        materials: [group for group in groups if len(group) > 1]
        for materials, groups in by_materials.items()
    }


def _are_alike(one: Protocol, other: Protocol) -> bool:
    if one.kind != other.kind or one.direction.shape != other.direction.shape:
        return False
    if (
        one.rate
        and other.rate
        and abs(np.log(one.rate / other.rate)) > np.log(_CRITERIA.rate_ratio)
    ):
        return False
    lengths = np.linalg.norm(one.direction) * np.linalg.norm(other.direction)
    return bool(one.direction @ other.direction > np.cos(np.radians(_CRITERIA.angle)) * lengths)
