"""The default optimiser."""

from collections.abc import Iterator

import numpy as np

from femad._errors import SolveError
from femad.learn import start
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate, Memory
from femad.learn.optimise.surrogate import Surrogate, linearise
from femad.learn.problem import Losses, Problem, States
from femad.learn.space import Mask
from femad.models.parameters import Vector

_FAINT = 1e-3  # a damping that hardly shortens a step
_LARGEST_CHANGE = 4.0  # of any stress in one iteration, as a factor


class LevenbergMarquardt(AbstractOptimiser):
    """Damped Gauss-Newton steps on forward sensitivities. A failed solve is a rejected step.

    It has converged when a step changes the loss by less than `rtol` of it.
    """

    max_iterations: int = 30
    rtol: float = 1e-3

    def _iterate(
        self, problem: Problem, values: Vector, free: Mask, memory: Memory
    ) -> Iterator[Iterate]:
        damping, done = float(memory.get("damping", 1e-5)), int(memory.get("done", 0))
        losses = problem.losses(values, [run.states for run in problem.runs])
        surrogate, blocked = None, bool(memory.get("blocked", False))
        for iteration in range(done, self.max_iterations):
            surrogate = surrogate or Surrogate(problem, linearise(problem, values, free))
            trial, damping = _propose(surrogate, values, free, damping, explore=iteration < 3)
            loss = sum(losses.values())
            small = self.rtol * loss + surrogate.negligible
            hoped = surrogate.loss(values) - surrogate.loss(trial)
            try:
                trial, states, trial_losses = _best_scale(problem, trial, problem.solve(trial))
                gained = loss - sum(trial_losses.values())
                blocked = blocked and damping > _FAINT
            except SolveError:
                states, trial_losses, gained, blocked = [], losses, -np.inf, True
            # A step that failed solves have cut short says nothing of the minimum.
            converged = bool(max(hoped, gained) < small and (damping <= _FAINT or not blocked))
            if gained > 0:
                values, losses, surrogate = trial, trial_losses, None
                problem.accept(states)
                damping *= 0.1 if gained > 0.7 * hoped else 1.0 if gained > 0.25 * hoped else 5.0
            else:
                damping = min(max(30 * damping, 1e-4), 1e4)
            damping = max(damping, 1e-9)
            kept = {"damping": damping, "done": iteration + 1, "blocked": blocked}
            memory = {key: np.array(value) for key, value in kept.items()}
            yield Iterate(values, losses, converged, memory)
            if converged:
                return


def _propose(
    surrogate: Surrogate, values: Vector, free: Mask, damping: float, explore: bool
) -> tuple[Vector, float]:
    """The surrogate's minimum, damped until no stress changes by too large a factor."""
    problem, space = surrogate.problem, surrogate.space
    starts = [values]
    if explore:  # a network's minima are many, so also try it bent in other places
        samples = problem.samples(problem.runs, problem.curves)
        for bend in (1.0, 4.0):
            other = np.where(
                free, space.flatten(start.suited(space.laws(values), samples, bend)), values
            )
            if not np.array_equal(other, starts[-1]):
                starts.append(other)
    steps = 40 if problem.runs else 300
    trial, _ = min(
        (surrogate.minimise(it, free, damping, steps=steps) for it in starts), key=lambda it: it[1]
    )
    while surrogate.largest_change(trial) > _LARGEST_CHANGE and damping < 1e4:
        damping *= 5
        trial, _ = surrogate.minimise(values, free, damping, steps=steps)
    return trial, damping


def _best_scale(problem: Problem, values: Vector, states: States) -> tuple[Vector, States, Losses]:
    """A step that changes the phases' contrast misses the force. A common factor mends that."""

    def at(factor: float) -> tuple[Vector, States, Losses]:
        scaled = problem.scaled(values, states, factor)
        return *scaled, problem.losses(*scaled)

    def loss(option: tuple[Vector, States, Losses]) -> float:
        return sum(option[2].values())

    unscaled = at(1.0)
    if not (problem.runs and problem.is_scalable):
        return unscaled
    options = [unscaled, at(0.9), at(1.1)]
    middle, low, high = map(loss, options)
    if (curvature := low + high - 2 * middle) > 0:
        options.append(at(float(np.clip(1 + 0.05 * (low - high) / curvature, 0.5, 2.0))))
    best = min(options, key=loss)
    if problem.scales_exactly:
        return best
    if loss(best) > 0.9 * middle:  # too little gain for another solve
        return unscaled
    solved = problem.solve(best[0])
    return min(unscaled, (best[0], solved, problem.losses(best[0], solved)), key=loss)
