"""A common factor on all moduli. Its effect is foreseen without a solve, and then solved."""

import numpy as np

from femad._errors import InputError, SolveError
from femad.fem.step import State
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.loss import half_squares
from femad.learn.pure.priors import median_ratio


def scaled(problem: Problem, at: Evaluation, factor: float) -> Evaluation:
    """A law may hold some of its moduli constant, so the scaled states are only a guess."""

    def stiffer(state: State) -> State:
        return state._replace(pressure=factor * state.pressure, reactions=factor * state.reactions)

    guesses = [{step: stiffer(state) for step, state in states.items()} for states in at.states]
    return problem.solve(problem.space.scaled(at.values, factor), guesses)


def stiffness_ratio(problem: Problem, at: Evaluation) -> float:
    """By how much the laws are too soft, by the forces or by displacements under dead loads."""
    predictions = problem.predictions(at.values, at.states)
    logs = []
    for measurement in problem.all_measurements:
        predicted = predictions[measurement.label]
        is_usable = np.isfinite(predicted).all() and predicted.any()
        if not (measurement.degree and measurement.weight and is_usable):
            continue
        ratio = median_ratio(measurement, predicted)
        if ratio <= 0:
            raise InputError(
                f"{measurement.label}: the measurements and the model have opposite signs. Tension "
                "counts as positive; check the direction of the force and of the axes."
            )
        if np.isfinite(ratio):
            logs.append(measurement.degree * np.log(ratio))
    return float(np.exp(np.mean(logs))) if logs else 1.0


def with_best_scale(
    problem: Problem, at: Evaluation, widest: float = 2.0, worth_a_solve: float = 0.1
) -> Evaluation:
    """A step that changes the phases' contrast misses the force. A common factor mends that.

    Args:
        problem: Its specimens must be driven by their travel, or nothing is done.
        at: Where the step has led.
        widest: One step misses the force by less than this factor.
        worth_a_solve: The least gain, as a share of the loss. The next iteration makes a smaller
            one anyway.
    """
    is_loaded = any(simulation.specimen.is_loaded for simulation in problem.simulations)
    if not problem.simulations or is_loaded or not problem.space.is_modulus.any():
        return at
    predictions = problem.predictions(at.values, at.states)
    loads = [measurement.label for measurement in problem.all_measurements if measurement.degree]

    def gain(factor: float) -> float:
        return sum(
            at.losses[label] - half_squares(problem.weightings[label](factor * predictions[label]))
            for label in loads
        )

    factors = np.geomspace(1 / widest, widest, 71)  # They lie 2 % apart.
    gains = [gain(factor) for factor in factors]
    if not np.max(gains) > worth_a_solve * at.loss:
        return at
    try:
        rescaled = scaled(problem, at, factors[np.argmax(gains)])
    except SolveError:
        return at
    return rescaled if rescaled.loss < at.loss else at
