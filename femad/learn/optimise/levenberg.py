"""The default optimiser: a starting guess, and then a trust region on the reduced model."""

from contextlib import suppress

import equinox as eqx
import jax
import numpy as np

from femad._errors import InputError, SolveError
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate, Memory
from femad.learn.optimise.scaling import with_best_scale
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.problem.reduced import EXACT, ReducedModel
from femad.models.parameters import Vector

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e-9, 1e4
_POOR, _GOOD = 0.25, 0.75  # of the predicted gain, as in Nocedal and Wright's algorithm 4.1
_FACTOR = 10.0  # on the damping, as Marquardt has it
_LARGEST_CHANGE = 4.0  # of any stress in one step, as a factor
_GUESSES = 2  # iterations that first try the networks from fresh starts
_STEEPNESSES = 1.0, 4.0  # of those: a law that hardly stiffens, and one that locks
_PROBE = 0.01  # the step, in natural units, over which a left-out slope must gain nothing
_BEFORE_PRUNING = 10  # times the tolerance: the last gains come from terms that won't stay
_WORTH_A_SOLVE = 1e-3  # of the tolerance: the least promised gain, in the last step of a fit
_FORESEEN = 0.05  # of the loss: a gain that the search for terms makes on the model, with no solve
_STALLS = 4  # iterations in a row with no gain, after which the search for terms does better
_MOST_EXTRAS = 200  # each may cost a solve in every iteration


class LevenbergMarquardt(AbstractOptimiser):
    """Damped Gauss-Newton steps on forward sensitivities. A failed solve is a rejected step.

    Args:
        max_iterations: The most linearisations.
        rtol: It has converged when a step changes the loss by less than this part of it, and
            the gradient is as flat in all other directions.
    """

    max_iterations: int = 30
    rtol: float = 1e-3
    _is_rough: bool = eqx.field(default=False, kw_only=True, repr=False)

    def init(self, problem: Problem, start: Evaluation) -> Memory:
        if np.count_nonzero(problem.free & problem.space.is_extra) > _MOST_EXTRAS:
            raise InputError("So many extras need adjoint gradients. Pass optimiser=femad.LBFGS().")
        return {"damping": np.array(_FIRST_DAMPING), "done": np.array(0)}

    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        damping, done = float(memory["damping"]), int(memory["done"])
        if done >= self.max_iterations:
            return Iterate(current, memory, False, True)
        best, converged, stuck = current, False, False
        small = flat = self.rtol * current.loss + EXACT * problem.size
        slight = _WORTH_A_SOLVE * small
        if self._is_rough:  # the search for terms adds the same floor to the loss
            small += self.rtol * problem.floor(problem.errors(current)) * problem.size
            slight = max(small, _FORESEEN * current.loss)
        slight *= bool(problem.simulations)  # on curves alone, a step costs no solve
        with suppress(SolveError):  # a user's solver may fail in its finite differences
            # Where the basis leaves out a slope that matters, a finer one gets its turn.
            for fine in (False, True):
                model = ReducedModel.of(problem, best, fine)
                guess = _guess(model, damping) if done < _GUESSES and not fine else best.values
                best, damping, converged = _trust_region_step(model, guess, damping, small, slight)
                stuck = best is current
                if not converged or _PROBE * abs(model.left_out) <= flat:
                    break
                converged = False
        stalls = (int(memory.get("stalls", 0)) + 1) * (current.loss - best.loss < small)
        memory = jax.tree.map(np.array, {"damping": damping, "done": done + 1, "stalls": stalls})
        stopped = stuck or (self._is_rough and stalls >= _STALLS) or done + 1 >= self.max_iterations
        return Iterate(best, memory, converged, stopped)

    def _before_pruning(self) -> AbstractOptimiser:
        return LevenbergMarquardt(self.max_iterations, _BEFORE_PRUNING * self.rtol, _is_rough=True)

    def _from_near(self, problem: Problem, start: Evaluation) -> tuple[AbstractOptimiser, Memory]:
        memory = {"damping": np.array(_FIRST_DAMPING), "done": np.array(_GUESSES)}
        return LevenbergMarquardt(self.max_iterations + _GUESSES, self.rtol), memory


def _trust_region_step(
    model: ReducedModel, guess: Vector, damping: float, small: float, slight: float
) -> tuple[Evaluation, float, bool]:
    """The first step that gains, the next damping, and whether under `small` is left to gain.

    A step that promises less than `slight` isn't taken.
    """
    problem, current, first_damping, failed = model.problem, model.at, damping, False
    while damping < _MOST_DAMPING:
        trial, guess = model.minimise(guess, problem.free, damping)[0], current.values
        trial = model.with_matrix(trial) if problem.simulations else trial
        if model.largest_change(trial) > _LARGEST_CHANGE:
            damping *= np.sqrt(_FACTOR)
            continue
        if 0 <= (predicted := current.loss - model.loss(trial)) < slight and not failed:
            return current, damping, True
        try:
            reached = with_best_scale(problem, problem.solve(trial, current.states, True))
        except SolveError:
            damping, failed = _FACTOR**2 * damping, True
            continue
        actual = current.loss - reached.loss
        if actual > _GOOD * predicted:
            damping = max(damping / _FACTOR, _LEAST_DAMPING)
        elif not actual > _POOR * predicted:
            damping *= _FACTOR if actual > 0 else _FACTOR**2
        # A step that failed solves have cut short says nothing of the minimum.
        converged = bool(max(predicted, actual) < small) and not failed
        if actual > 0 or converged:
            damping = min(damping, _FACTOR * first_damping) if failed else damping
            return reached if actual > 0 else current, damping, converged
    return current, first_damping, False


def _guess(model: ReducedModel, damping: float) -> Vector:
    """A network's minima are many, so the model is also minimised from fresh starts."""
    problem, values = model.problem, model.values
    fresh = (
        problem.space.restarted(values, model.reaches, steepness) for steepness in _STEEPNESSES
    )
    starts = {
        start.tobytes(): start
        for start in (values, *(np.where(problem.free, start, values) for start in fresh))
    }
    if len(starts) == 1:
        return values
    minima = [model.thinned.minimise(start, problem.free, damping)[0] for start in starts.values()]
    return min(
        values, *minima, key=lambda minimum: np.nan_to_num(model.loss(minimum, damping), nan=np.inf)
    )
