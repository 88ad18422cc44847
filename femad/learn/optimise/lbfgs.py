"""L-BFGS on adjoint gradients, in the raw weights of a softplus."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from femad._errors import FemadError
from femad.learn.optimise.descent import as_memory, from_memory
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate, Memory
from femad.learn.optimise.stationary import lower_point
from femad.learn.problem.problem import EXACT, Evaluation, Problem
from femad.learn.pure.softplus import Softplus
from femad.models.parameters import Vector

if TYPE_CHECKING:
    import optax


class _Point(NamedTuple):
    """Raw weights, their evaluation, and the loss's gradient by them."""

    raw: Vector
    evaluation: Evaluation
    gradient: Vector

    def memory(self, curvature: Any, done: int) -> Memory:
        memory = as_memory(self.raw, curvature, done, self.evaluation.loss)
        return memory | {"gradient": self.gradient}


class LBFGS(AbstractOptimiser):
    """L-BFGS on the whole loss, with a backtracking line search that survives failed solves.

    Args:
        max_iterations: The most line searches.
        rtol: It has converged when a step changes the loss by less than this part of it, and
            a Gauss-Newton step gains nothing either. Otherwise it goes on from that step.
    """

    max_iterations: int = 100
    rtol: float = 1e-6
    _tests_its_minimum = True

    def init(self, problem: Problem, start: Evaluation) -> Memory:
        raw = np.asarray(Softplus.of(problem.space).raw(start.values))
        point = _point_at(problem, raw, start) or _Point(raw, start, np.nan * raw)
        return point.memory(_curvature().init(raw), done=0)

    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        done = int(memory["done"]) + 1
        is_last = done >= self.max_iterations
        searched = self._line_search(problem, current, memory)
        if not (searched.converged or searched.stopped):
            return searched._replace(stopped=is_last)
        revived = _with_small_weights_revived(problem, searched)
        if revived is None or revived.evaluation.loss >= (1 - self.rtol) * searched.evaluation.loss:
            revived = _after_gauss_newton(problem, searched.evaluation, self.rtol)
        if revived is None:
            return searched
        memory = revived.memory(_curvature().init(revived.raw), done)
        return Iterate(revived.evaluation, memory, converged=False, stopped=is_last)

    def _line_search(
        self,
        problem: Problem,
        current: Evaluation,
        memory: Memory,
        halvings: int = 16,
        armijo: float = 1e-4,
    ) -> Iterate:
        """Halve the step until it meets Armijo's condition, with Nocedal and Wright's constant."""
        softplus = Softplus.of(problem.space)
        raw = memory["raw"]
        loss = float(memory["loss"])
        direction, slope, curvature = _direction(softplus, memory)
        lengths = 0.5 ** np.arange(halvings) if np.isfinite(slope) else []
        for length in lengths:
            trial = _point_at(problem, softplus.within_bounds(raw + length * direction), current)
            if trial is not None and trial.evaluation.loss <= loss + armijo * length * slope:
                reached = trial.evaluation.loss
                return Iterate(
                    evaluation=trial.evaluation,
                    memory=trial.memory(curvature, int(memory["done"]) + 1),
                    converged=bool(loss - reached <= self.rtol * reached),
                )
        # A line search that finds nothing proves a minimum only if the slope is flat. A solve's own
        # error can hide a slope of about a thousand times the tolerance.
        flat = 1e3 * self.rtol * loss + EXACT * problem.size
        return Iterate(current, memory, converged=bool(-slope <= flat), stopped=True)


def _direction(softplus: Softplus, memory: Memory) -> tuple[Vector, float, Any]:
    """The direction of the search, the loss's slope along it, and the updated curvature pairs."""
    raw = memory["raw"]
    gradient = memory["gradient"]
    is_on_bound = (softplus.within_bounds(raw - np.sign(gradient)) == raw) & (gradient != 0)
    gradient = np.where(is_on_bound, 0, gradient)
    ascent, curvature = _update(gradient, from_memory(_curvature().init(raw), memory), raw)
    direction = np.where(is_on_bound, 0.0, -np.asarray(ascent))
    if not direction @ gradient < 0:
        # The curvature pairs mislead, so they are forgotten.
        direction = -gradient / (np.abs(gradient).max() + 1e-300)
        curvature = _curvature().init(raw)
    direction /= max(1.0, np.abs(direction).max())
    return direction, direction @ gradient, curvature


def _with_small_weights_revived(problem: Problem, iterate: Iterate) -> _Point | None:
    """A softplus is flat near zero, so a small weight can look settled and yet want to grow."""
    space = problem.space
    at = iterate.evaluation
    raw = iterate.memory["raw"]
    wants_to_grow = space.is_weight & ~space.is_signed & (iterate.memory["gradient"] < 0)
    seeded = Softplus.of(space).raw(at.values * ~wants_to_grow)
    raised = np.where(wants_to_grow, np.maximum(raw, seeded), raw)
    return _point_at(problem, raised, at) if (raised != raw).any() else None


def _after_gauss_newton(
    problem: Problem, at: Evaluation, rtol: float, seed: float = 1e-9
) -> _Point | None:
    """Where the search goes on, if `at` is no minimum. A weight of zero starts at the `seed`."""
    lower = lower_point(problem, at, rtol)
    if lower is None:
        return None
    return _point_at(problem, Softplus.of(problem.space).raw(lower.values, seed), lower)


def _point_at(problem: Problem, raw: Any, near: Evaluation) -> _Point | None:
    """None if a solve fails, or if the gradient isn't finite."""
    values, slopes = jax.device_get(_values_and_slopes(Softplus.of(problem.space), raw))
    try:
        evaluation, gradient = problem.with_gradient(values, near.states)
    except FemadError:
        return None
    if not np.isfinite(gradient @ gradient):
        return None
    return _Point(raw=raw, evaluation=evaluation, gradient=gradient * slopes)


@jax.jit
def _values_and_slopes(softplus: Softplus, raw: Any) -> Any:
    return jax.jvp(softplus.values, (raw,), (np.ones(len(raw)),))


@functools.cache
def _curvature() -> "optax.GradientTransformation":
    import optax

    return optax.scale_by_lbfgs(memory_size=20)


@jax.jit
def _update(gradient: Any, curvature: Any, raw: Any) -> Any:
    return _curvature().update(gradient, curvature, raw)
