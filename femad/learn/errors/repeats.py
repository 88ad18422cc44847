"""Specimens of one material differ in stiffness. Repeats of one test show by how much.

Unlike tests can't show it: a law may well be stiffer in one mode or at one rate than in another.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from femad.learn.errors.model import Errors
from femad.learn.errors.series import Z95, widening
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.lists import Experiment
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import Factor

_SAME_PATH = np.cos(np.radians(2.0))  # between the directions in which two tests end
_SAME_RATE = 1.5  # as a factor
_MESH_ERROR = 0.01  # by which two meshes may differ in stiffness, without a word from the verdict
_BY_CHANCE = 0.01  # how often noise alone may pass for a difference between specimens


class OwnFactor(Factor):
    """A repeat's stiffness over the geometric mean of its kind. Each fit estimates it afresh."""

    is_estimated = True

    def __init__(self, value: float):
        self.value, self.scatter = np.asarray(value), None  # pyright: ignore[reportAttributeAccessIssue]


class Scatter(NamedTuple):
    """Of the logarithm of a specimen's stiffness, beyond what its noise explains."""

    deviation: float
    freedom: int
    is_clear: bool

    @property
    def widened(self) -> float:
        """The deviation that gives a normal interval the width of Student's."""
        return self.deviation * widening(self.freedom) ** 0.5

    @property
    def reach(self) -> float:
        return Z95 * self.widened


class Repeats(NamedTuple):
    logs: dict[str, float]  # by experiment: its stiffness over the geometric mean of its kind
    scatter: dict[str, Scatter]  # by material
    factors: dict[str, float]  # the same as `logs`, only where the scatter is clear


def repeats_in(
    experiments: Sequence[Experiment],
    laws: Laws,
    predictions: Mapping[str, np.ndarray],
    factors: Mapping[str, float],
) -> Repeats:
    """`predictions` go by label, and hold the `factors` already."""
    logs, clear, scatter = {}, {}, {}
    for materials, kinds in _kinds(experiments, laws).items():
        deviations, variances = {}, []
        for kind in kinds:
            pairs = np.array([_stiffness(each, predictions) for each in kind])
            of_kind = pairs[:, 0] + np.log([factors.get(each.name, 1.0) for each in kind])
            if np.isfinite(of_kind).all():
                deviations |= zip((each.name for each in kind), (of_kind - of_kind.mean()).tolist())
                variances += [pairs[:, 1].mean()] * (len(kind) - 1)
        if not (freedom := len(variances)):
            continue
        spread, noise = (
            sum(log**2 for log in deviations.values()) / freedom,
            np.mean(variances) + 1e-12,
        )
        is_clear = freedom * spread / noise > special.chdtri(freedom, _BY_CHANCE)
        is_clear = bool(is_clear or deviations.keys() & factors.keys())
        estimate = Scatter(float(np.sqrt(max(spread - noise, 0.0))), freedom, is_clear)
        # Experiments on one material alone speak for it before those that mix several.
        scatter |= {
            name: estimate for name in materials if len(materials) == 1 or name not in scatter
        }
        logs |= deviations
        clear |= {name: float(np.exp(log)) for name, log in deviations.items() if is_clear}
    return Repeats(logs, scatter, clear)


def best_factor(measurements: Sequence[Measurement], predictions: Sequence[np.ndarray]) -> float:
    """On the laws' stiffness, which would suit one experiment best. NaN if it shows none."""
    for degree in (1, -1):
        pairs = [
            np.stack([m.signal.ravel(), m._replace(measured=predicted).signal.ravel()])
            for m, predicted in zip(measurements, predictions)
            if m.degree == degree and m.weight
        ]
        pairs = [pair[:, np.isfinite(pair[0])] / np.sqrt(np.nansum(pair[0] ** 2)) for pair in pairs]
        if pairs and (both := np.hstack(pairs))[0] @ both[1] > 0:
            return float(both[0] @ both[1] / (both[1] @ both[1])) ** degree
    return np.nan


def _stiffness(
    experiment: Experiment, predictions: Mapping[str, np.ndarray]
) -> tuple[float, float]:
    """The logarithm of its best factor, and the variance that its errors give that."""
    measurements = [seen for seen in experiment.measurements if seen.degree and seen.weight]
    factor = best_factor(measurements, [predictions[seen.label] for seen in measurements])
    if np.isnan(factor):
        return np.nan, np.nan
    variances = []
    for seen in measurements:
        scaled = seen.rest + (predictions[seen.label] - seen.rest) * factor**seen.degree
        errors = Errors(seen, scaled)
        variances.append(np.mean(errors.variance) / errors.signal**2 / errors.count)
    return np.log(factor), min(variances) + experiment.needs_solve * _MESH_ERROR**2


def _kinds(experiments: Sequence[Experiment], laws: Laws) -> dict[tuple, list[list[Experiment]]]:
    """By their materials, the groups of two or more experiments that ran the same test."""
    by_materials: dict[tuple, list[list[Experiment]]] = {}
    for experiment in sorted(experiments, key=lambda each: each.name):
        kinds = by_materials.setdefault(tuple(sorted(materials_of(experiment, laws))), [])
        if like := [kind for kind in kinds if _are_alike(kind[0], experiment)]:
            like[0].append(experiment)
        else:
            kinds.append([experiment])
    return {key: [kind for kind in kinds if len(kind) > 1] for key, kinds in by_materials.items()}


def _are_alike(first: Experiment, second: Experiment) -> bool:
    one, other = first.protocol, second.protocol
    if one.kind != other.kind or one.direction.shape != other.direction.shape:
        return False
    if one.rate and other.rate and abs(np.log(one.rate / other.rate)) > np.log(_SAME_RATE):
        return False
    sizes = np.linalg.norm(one.direction) * np.linalg.norm(other.direction)
    return bool(one.direction @ other.direction > _SAME_PATH * sizes)
