"""Trying a piece of advice before it is given. On curves alone, a trial needs no solve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import numpy as np

from femad._arrays import replaced
from femad._errors import FemadError
from femad.learn.errors.model import Errors
from femad.learn.experiments.base import Laws
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.lists import Experiment
from femad.learn.infer.stages import missed_stage, missed_start
from femad.learn.simulation.predict import Prediction
from femad.models.law import AbstractLaw, has_history, unit_of_stress
from femad.models.laws.history import Relaxing
from femad.models.laws.library import LibraryCANN
from femad.models.laws.wrapper import layers
from femad.models.traits import is_compressible

Predictions = Mapping[str, Prediction]
Refit = Callable[[Laws, Sequence[Experiment]], Predictions]
"""A quick fit of other laws or other curves, with the options of the fit that is judged."""


@dataclass(frozen=True)
class _Gains:
    """When a trial has helped. The values were chosen by trial.

    Attributes:
        richer_law: A richer law must leave less than this share of the pattern in the errors.
        harmless: Other weights may raise no curve's error by more than this share of its signal.
    """

    richer_law: float = 0.7
    harmless: float = 0.1


_GAINS = _Gains()


class Outcome(NamedTuple):
    """What other weights do.

    Attributes:
        mends: Whether the curve's start and all its stages are then met.
        is_harmless: Whether no curve is clearly worse for it.
        error: The largest error of any curve.
    """

    mends: bool
    is_harmless: bool
    error: float


class Trials:
    """Each method tries some advice for one experiment, and gives None if it can't be tried.

    Args:
        laws: The fitted laws.
        predictions: What they predict.
        refit: It is None if a fit would need solves, or if nothing was trained.
    """

    def __init__(self, laws: Laws, predictions: Predictions, refit: Refit | None):
        self._laws = laws
        self._refit = refit
        self._training = {name: p for name, p in predictions.items() if p.experiment.trains}
        self._with_other_law: dict[tuple[str, Callable], Predictions] = {}

    def relative_weights(self, name: str) -> Outcome | None:
        """What becomes of a curve, if all curves with a missed part count by relative errors."""
        after = self._with_relative_weights if self._refit else None
        if not after:
            return None
        is_harmless = True
        for other, before in self._training.items():
            is_spoilt = _misses_a_part(after[other]) and not _misses_a_part(before)
            if is_spoilt or _pattern(after[other]) > _pattern(before) + _GAINS.harmless:
                is_harmless = False
        return Outcome(
            mends=not _misses_a_part(after[name]),
            is_harmless=is_harmless,
            error=max(prediction.errors["stress"] for prediction in after.values()),
        )

    def library_helps(self, name: str) -> bool | None:
        return self._other_law_helps(name, _as_library)

    def relaxation_helps(self, name: str) -> bool | None:
        if any(each.experiment.time is None for each in self._training.values()):
            return None
        return self._other_law_helps(name, _with_relaxation)

    @cached_property
    def _with_relative_weights(self) -> Predictions:
        curves = [
            replaced(each.experiment, relative=True) if _misses_a_part(each) else each.experiment
            for each in self._training.values()
        ]
        return self._tried(self._laws, curves)

    def _other_law_helps(
        self, name: str, change: Callable[[AbstractLaw], AbstractLaw]
    ) -> bool | None:
        if self._refit is None or name not in self._training:
            return None
        before = self._training[name]
        (material,) = before.invariants
        law = self._laws[material]
        # A law whose volume or history must be solved for compiles for many seconds.
        if is_compressible(law) or has_history(law):
            return None
        if (material, change) not in self._with_other_law:
            curves = [each.experiment for each in self._training.values()]
            laws = {**self._laws, material: change(law)}
            self._with_other_law[material, change] = self._tried(laws, curves)
        after = self._with_other_law[material, change]
        return _pattern(after[name]) < _GAINS.richer_law * _pattern(before) if after else None

    def _tried(self, laws: Laws, curves: Sequence[Experiment]) -> Predictions:
        """There are no predictions if the trial fails."""
        assert self._refit is not None
        try:
            after = self._refit(laws, curves)
        except (FemadError, np.linalg.LinAlgError):
            return {}
        return {} if any(prediction.failure for prediction in after.values()) else after


def _as_library(law: AbstractLaw) -> AbstractLaw:
    return eqx.tree_at(lambda outer: layers(outer)[-1], law, LibraryCANN(unit_of_stress(law)))


def _with_relaxation(law: AbstractLaw) -> AbstractLaw:
    return Relaxing(law, [0.5], [1.0])


def _misses_a_part(prediction: Prediction) -> bool:
    return bool(missed_start(prediction) or missed_stage(prediction))


def _pattern(prediction: Prediction) -> float:
    """The error of a curve's stress beyond its noise, as a share of the stress."""
    assert isinstance(prediction.experiment, Curve)
    errors = Errors(prediction.experiment.measurements[0], prediction.values[0])
    return errors.pattern / errors.signal
