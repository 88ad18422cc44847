"""Whether a law can be used: judged by the errors beyond the noise, and by their pattern."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from femad.learn.errors.model import Errors
from femad.learn.errors.repeats import Scatter, best_factor
from femad.learn.infer import advice
from femad.learn.infer.stability import instabilities
from femad.learn.simulation.predict import Prediction
from femad.models.coverage import Range
from femad.models.law import AbstractLaw

Grade = Literal["good", "doubtful", "poor"]
GRADES: tuple[Grade, ...] = "good", "doubtful", "poor"
Remark = tuple[Grade, str]

# Specimens of one batch differ by about the first. Past the second, the law has the wrong shape.
DOUBTFUL, POOR = 0.1, 0.3
_UNSEEN = "The law doesn't carry over to a test experiment. Train on one like it too."


class Verdict(NamedTuple):
    """How far the laws can be trusted.

    Attributes:
        grade: `"good"`, `"doubtful"` or `"poor"`.
        reasons: The likely causes, and what to try next.
    """

    grade: Grade
    reasons: list[str]


def judge(
    laws: Mapping[str, AbstractLaw],
    predictions: Mapping[str, Prediction],
    ranges: Mapping[str, Range],
    converged: bool | None,
    of_training: Sequence[Remark] = (),
    scatter: Mapping[str, Scatter] = {},
) -> Verdict:
    """`converged` is None if nothing was trained."""
    remarks: list[Remark] = list(of_training)
    tries, misfits = [], []
    if converged is False:
        remarks.append(("doubtful", "Training did not converge. Raise max_iterations or epochs."))
    if not any(prediction.errors for prediction in predictions.values()):
        remarks.append(("doubtful", "Nothing was measured, so nothing checks this prediction."))
    solved = [
        prediction
        for prediction in predictions.values()
        if prediction.errors and not prediction.failure
    ]
    for name, prediction in predictions.items():
        unseen = converged is not None and prediction.experiment.role == "test"
        if prediction.failure:
            remarks.append(
                (
                    "doubtful" if unseen else "poor",
                    f'"{name}": the law can\'t be solved at every step.',
                )
            )
            continue
        if not prediction.errors:
            continue
        spreads = [spread.reach for key, spread in scatter.items() if key in prediction.invariants]
        errors = _errors(prediction, max(spreads, default=0.0) * unseen)
        faults = list(_misfits(errors))
        remarks.extend(
            ("doubtful" if unseen else grade, f'"{name}": {text}') for grade, text in faults
        )
        tries += [_UNSEEN] * bool(faults and unseen)
        misfits += [prediction] * bool(faults and not unseen)
        remarks.extend(("doubtful", f'"{name}": {text}') for text in _too_noisy(errors))
        if text := advice.missed_start(prediction, laws) or advice.early_contact(prediction):
            remarks.append(("doubtful", f'"{name}": {text}'))
        if (text := advice.rate_effect(prediction, laws)) is not None:
            remarks.append(("good", f'"{name}": {text}'))
    for name, limits in ranges.items():
        if any(place.is_within(limits) for place in instabilities(laws[name])):
            remarks.append(
                ("doubtful", f'"{name}" is unstable within its trained range. Don\'t use it there.')
            )
    remarks.sort(key=lambda remark: -GRADES.index(remark[0]))
    tries += advice.for_misfits(misfits, solved, laws)
    reasons = dict.fromkeys([*(text for _, text in remarks), *tries])
    return Verdict(remarks[0][0] if remarks else "good", list(reasons))


def _errors(prediction: Prediction, spread: float) -> list[Errors]:
    """An unseen specimen may be stiffer or softer by `spread`, in the logarithm."""
    measurements, factor = prediction.experiment.measurements, 1.0
    if spread:
        log = np.nan_to_num(np.log(best_factor(measurements, prediction.values)))
        factor = np.exp(np.clip(log, -spread, spread))
    return [
        Errors(seen, seen.rest + (predicted - seen.rest) * factor**seen.degree)
        for seen, predicted in zip(measurements, prediction.values)
        if seen.is_measured
    ]


def _shares(errors: Sequence[Errors]) -> Iterator[tuple[str, float, float]]:
    """By kind of measurement, the pattern and the noise as shares of the signal."""
    for name in dict.fromkeys(misfit.seen.name for misfit in errors):
        like = [misfit for misfit in errors if misfit.seen.name == name]
        squares = sum(
            misfit.values * np.array([misfit.pattern, misfit.noise, misfit.signal]) ** 2
            for misfit in like
        )
        pattern, noise, signal = np.sqrt(squares).tolist()
        yield name, pattern / (signal + 1e-300), noise / (signal + 1e-300)


def _misfits(errors: Sequence[Errors]) -> Iterator[Remark]:
    for name, pattern, noise in _shares(errors):
        error = f"the {name} error of {np.hypot(pattern, noise):.0%}"
        if pattern > POOR:
            yield "poor", f"{error} is far too large to use the law."
        elif pattern > DOUBTFUL:
            yield "doubtful", f"{error} is more than noise explains."


def _too_noisy(errors: Sequence[Errors]) -> Iterator[str]:
    for name, pattern, noise in _shares(errors):
        if noise > POOR and pattern <= DOUBTFUL:
            yield f"the noise is {noise:.0%} of the {name}, and hides the law's shape."
