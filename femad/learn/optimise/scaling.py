"""A common factor on all moduli. Its effect is foreseen without a solve, and then solved."""

from collections.abc import Sequence

import numpy as np

from femad._errors import InputError, SolveError
from femad.fem.step import State
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.priors import median_ratio
from femad.learn.simulation.simulation import Path

_FACTORS = np.geomspace(0.5, 2.0, 71)  # one step misses the force by less than these ends
_WORTH_A_SOLVE = 0.1  # of the loss; the next iteration gains less than this anyway


def scaled(problem: Problem, at: Evaluation, factor: float) -> Evaluation:
    """A law may hold any of its moduli constant, so the scaled states are only a guess."""

    def stiffer(state: State) -> State:
        return State(state.displacement, factor * state.pressure, factor * state.reactions)

    guesses: Sequence[Path] = [
        {i: stiffer(state) for i, state in path.items()} for path in at.states
    ]
    return problem.solve(problem.space.scaled(at.values, factor), guesses)


def stiffness_ratio(problem: Problem, at: Evaluation) -> float:
    """By how much the laws are too soft: from forces, or from displacements under dead loads."""
    predictions, logs = problem.predictions(at.values, at.states), []
    for seen in (seen for group in problem.measurements.values() for seen in group):
        predicted = predictions[seen.label]
        if not (seen.degree and seen.weight and np.isfinite(predicted).all() and predicted.any()):
            continue
        if (ratio := median_ratio(seen, predicted)) <= 0:
            raise InputError(
                f"{seen.label}: the measurements and the model have opposite signs. Tension "
                "counts as positive; check the direction of the force and of the axes."
            )
        logs += [seen.degree * np.log(ratio)] if np.isfinite(ratio) else []
    return float(np.exp(np.mean(logs))) if logs else 1.0


def with_best_scale(problem: Problem, at: Evaluation) -> Evaluation:
    """A step that changes the phases' contrast misses the force. A common factor mends that."""
    runs, space = problem.simulations, problem.space
    if not runs or any(run.specimen.is_loaded for run in runs) or not space.is_modulus.any():
        return at
    predictions = problem.predictions(at.values, at.states)
    loads = [seen.label for group in problem.measurements.values() for seen in group if seen.degree]
    gains = [
        sum(
            at.losses[k] - np.sum(problem.weightings[k](factor * predictions[k]) ** 2) / 2
            for k in loads
        )
        for factor in _FACTORS
    ]
    if not np.max(gains) > _WORTH_A_SOLVE * at.loss:
        return at
    try:
        return min(
            at,
            scaled(problem, at, _FACTORS[np.argmax(gains)]),
            key=lambda evaluation: evaluation.loss,
        )
    except SolveError:
        return at
