"""The default optimiser: a trust region on the reduced model."""

import dataclasses
from contextlib import suppress
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np

from femad._arrays import replaced
from femad._errors import InputError, SolveError
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate, Memory
from femad.learn.optimise.scaling import with_best_scale
from femad.learn.optimise.stationary import MOST_EXTRAS, with_dormant_shapes_woken
from femad.learn.problem.problem import EXACT, Evaluation, Problem
from femad.learn.problem.reduced import Linearisation, ReducedModel
from femad.models.parameters import Vector


@dataclasses.dataclass(frozen=True)
class TrustRegion:
    """How the damping follows the success of each step.

    Attributes:
        first_damping: The damping is what a change of stress costs in the reduced model.
        least_damping: Below this, the damping would be lost in the model's round-off.
        most_damping: With this much, no step is worth a solve.
        factor: By this the damping rises or falls, as in Marquardt (1963).
        poor: A step that brings less of its predicted gain raises the damping.
        good: A step that brings more lowers it. Both are those of algorithm 4.1 in Nocedal and
            Wright's Numerical Optimization.
        largest_change: No stress may change by more than this factor in one step.
    """

    first_damping: float = 1e-5
    least_damping: float = 1e-9
    most_damping: float = 1e4
    factor: float = 10.0
    poor: float = 0.25
    good: float = 0.75
    largest_change: float = 4.0

    def next_damping(self, damping: float, actual_gain: float, predicted_gain: float) -> float:
        if actual_gain > self.good * predicted_gain:
            return max(damping / self.factor, self.least_damping)
        if actual_gain > self.poor * predicted_gain:
            return damping
        return damping * (self.factor if actual_gain > 0 else self.factor**2)


@dataclasses.dataclass(frozen=True)
class Effort:
    """Where the optimiser spends its solves. These values were chosen by trial.

    Attributes:
        restarts: So many first iterations also try each network from fresh starts.
        steepnesses: Those of the fresh starts: a law that hardly stiffens, and one that locks.
        fineness: How much finer a second basis is, if the first leaves out a slope that matters.
        probe: A left-out slope matters if it gains anything over this step, in natural units.
        worth_a_solve: A step must promise this share of the tolerance to be solved.
        before_pruning: The tolerance is this much looser before a search for terms, because the
            last gains come from terms that won't stay.
        foreseen: Before that search, a step that promises less than this share of the loss is
            skipped, since the search gains as much with no solve.
        stalls: After so many iterations in a row with no gain, that search does better.
    """

    restarts: int = 2
    steepnesses: tuple[float, ...] = (1.0, 4.0)
    fineness: int = 8
    probe: float = 0.01
    worth_a_solve: float = 1e-3
    before_pruning: float = 10.0
    foreseen: float = 0.05
    stalls: int = 4


TRUST_REGION = TrustRegion()
EFFORT = Effort()


class _Gains(NamedTuple):
    """Thresholds on a step's gain in the loss.

    Attributes:
        converged: With less left to gain, training has converged.
        worth_a_solve: A step that promises less isn't taken.
        flat: A direction that the basis leaves out must promise less.
    """

    converged: float
    worth_a_solve: float
    flat: float


class _Step(NamedTuple):
    reached: Evaluation
    damping: float
    converged: bool


class LevenbergMarquardt(AbstractOptimiser):
    """Damped Gauss-Newton steps on forward sensitivities. A failed solve is a rejected step.

    Args:
        max_iterations: The most linearisations.
        rtol: It has converged when a step changes the loss by less than this part of it, and
            the gradient is as flat in all other directions.
    """

    max_iterations: int = 30
    rtol: float = 1e-3
    _is_before_pruning: bool = eqx.field(default=False, kw_only=True, repr=False)
    _tests_its_minimum = True

    def init(self, problem: Problem, start: Evaluation) -> Memory:
        if np.count_nonzero(problem.free & problem.space.is_extra) > MOST_EXTRAS:
            raise InputError("So many extras need adjoint gradients. Pass optimiser=femad.LBFGS().")
        return {"damping": np.array(TRUST_REGION.first_damping), "done": np.array(0)}

    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        done = int(memory["done"])
        if done >= self.max_iterations:
            return Iterate(evaluation=current, memory=memory, converged=False, stopped=True)
        gains = self._gains(problem, current)
        step = _Step(reached=current, damping=float(memory["damping"]), converged=False)
        is_stuck = False
        # A user's solver may fail in its finite differences, and the next iteration tries again.
        with suppress(SolveError):
            model = ReducedModel.of(problem, current)
            guess = _best_restart(model, step.damping) if done < EFFORT.restarts else current.values
            step = _trust_region_step(model, guess, step.damping, gains)
            if step.converged and not self._is_before_pruning:
                step = _step_from_woken_shapes(model, step, gains)
            is_stuck = step.reached is current
            if step.converged and _leaves_out_a_slope(model, gains):
                step = step._replace(converged=False)
                step = _step_on_finer_basis(problem, step, gains)
                is_stuck = step.reached is current

        has_gained = current.loss - step.reached.loss >= gains.converged
        stalls = 0 if has_gained else int(memory.get("stalls", 0)) + 1
        has_stalled = self._is_before_pruning and stalls >= EFFORT.stalls
        numbers = {"damping": step.damping, "done": done + 1, "stalls": stalls}
        return Iterate(
            evaluation=step.reached,
            memory=memory | {key: np.array(number) for key, number in numbers.items()},
            converged=step.converged,
            stopped=is_stuck or has_stalled or done + 1 >= self.max_iterations,
        )

    def _gains(self, problem: Problem, current: Evaluation) -> _Gains:
        flat = self.rtol * current.loss + EXACT * problem.size
        converged = flat
        worth_a_solve = EFFORT.worth_a_solve * flat
        if self._is_before_pruning:
            # The search for terms adds the same floor to the loss.
            converged += self.rtol * problem.floor(problem.errors(current)) * problem.size
            worth_a_solve = max(converged, EFFORT.foreseen * current.loss)
        if not problem.simulations:
            worth_a_solve = 0.0  # On curves alone, a step costs no solve.
        return _Gains(converged=converged, worth_a_solve=worth_a_solve, flat=flat)

    def _before_pruning(self) -> Self:
        return replaced(self, rtol=EFFORT.before_pruning * self.rtol, _is_before_pruning=True)

    def _from_near(self, problem: Problem, start: Evaluation) -> tuple[Self, Memory]:
        """Near the minimum, restarts are wasted, so the count of iterations starts after them."""
        limit = self.max_iterations + EFFORT.restarts
        optimiser = replaced(self, max_iterations=limit, _is_before_pruning=False)
        return optimiser, self.init(problem, start) | {"done": np.array(EFFORT.restarts)}


def for_refits(chosen: AbstractOptimiser) -> LevenbergMarquardt:
    """What trains each candidate set of terms. It has the default limits, in a user's subclass."""
    default = LevenbergMarquardt()
    if not isinstance(chosen, LevenbergMarquardt):
        return default
    return replaced(chosen, max_iterations=default.max_iterations, rtol=default.rtol)


def _leaves_out_a_slope(model: ReducedModel, gains: _Gains) -> bool:
    return not EFFORT.probe * abs(model.left_out) <= gains.flat


def _step_from_woken_shapes(model: ReducedModel, converged: _Step, gains: _Gains) -> _Step:
    """A shape that moves by its logarithm can look settled where it has no effect."""
    woken = with_dormant_shapes_woken(model, gains.flat)
    if woken is None:
        return converged
    step = _trust_region_step(model, woken, converged.damping, gains)
    return step if step.reached.loss < converged.reached.loss - gains.flat else converged


def _step_on_finer_basis(problem: Problem, after: _Step, gains: _Gains) -> _Step:
    at = after.reached
    model = ReducedModel(problem, at, Linearisation.of(problem, at, EFFORT.fineness))
    step = _trust_region_step(model, at.values, after.damping, gains)
    return step._replace(converged=step.converged and not _leaves_out_a_slope(model, gains))


def _trust_region_step(model: ReducedModel, guess: Vector, damping: float, gains: _Gains) -> _Step:
    """Raise the damping until a step gains, or until nothing is left to gain."""
    problem = model.problem
    current = model.at
    first_damping = damping
    has_failed = False
    while damping < TRUST_REGION.most_damping:
        trial, _ = model.minimise(guess, problem.free, damping)
        guess = current.values
        if problem.simulations:
            trial = model.with_matrix(trial)
        if model.largest_change(trial) > TRUST_REGION.largest_change:
            damping *= np.sqrt(TRUST_REGION.factor)
            continue
        predicted_gain = current.loss - model.loss(trial)
        if 0 <= predicted_gain < gains.worth_a_solve and not has_failed:
            return _Step(reached=current, damping=damping, converged=True)
        try:
            reached = with_best_scale(problem, problem.solve(trial, current.states, is_trial=True))
        except SolveError:
            damping *= TRUST_REGION.factor**2
            has_failed = True
            continue
        actual_gain = current.loss - reached.loss
        damping = TRUST_REGION.next_damping(damping, actual_gain, predicted_gain)
        # A step that failed solves have cut short says nothing of the minimum.
        converged = bool(max(predicted_gain, actual_gain) < gains.converged) and not has_failed
        if actual_gain > 0 or converged:
            if has_failed:
                damping = min(damping, TRUST_REGION.factor * first_damping)
            best = reached if actual_gain > 0 else current
            return _Step(reached=best, damping=damping, converged=converged)
    return _Step(reached=current, damping=first_damping, converged=False)


def _best_restart(model: ReducedModel, damping: float) -> Vector:
    """A network has many minima, so the model is also minimised from fresh starts."""
    problem = model.problem
    starts = {model.values.tobytes(): model.values}
    for steepness in EFFORT.steepnesses:
        fresh = problem.space.restarted(model.values, model.reaches, steepness)
        start = np.where(problem.free, fresh, model.values)
        starts[start.tobytes()] = start
    if len(starts) == 1:
        return model.values

    def damped_loss(values: Vector) -> float:
        return np.nan_to_num(model.loss(values, damping), nan=np.inf)

    minima = [model.thinned.minimise(start, problem.free, damping)[0] for start in starts.values()]
    return min(model.values, *minima, key=damped_loss)
