"""Optimisers that follow adjoint gradients: the paper's Adam, L-BFGS, and any from optax."""

import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from femad._errors import FemadError
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate, Memory
from femad.learn.problem.problem import Batch, Evaluation, Problem
from femad.learn.problem.reduced import EXACT
from femad.models.parameters import Vector

if TYPE_CHECKING:
    import optax

_HALVINGS = 16
_ARMIJO = 1e-4
_SEED = 1e-3  # of the largest modulus: where a weight of zero starts, as a softplus has no zero
_FLAT = 1e3  # times the tolerance: the slope that a solve's own error can hide from a line search


class Adam(AbstractOptimiser):
    """Algorithm 1 of the paper: one Adam update for each load step of each specimen.

    Args:
        epochs: The most passes through the data.
        base_rate: The lowest rate.
        peak_rate: The highest.
        step_size: The epochs in which the rate climbs, and then falls back.
        rtol: Training stops when an epoch changes the loss by less than this part of it.
    """

    epochs: int = 300
    base_rate: float = 1e-4
    peak_rate: float = 0.05
    step_size: int = 15
    rtol: float = 1e-6

    def init(self, problem: Problem, start: Evaluation) -> Memory:
        return _cyclic(self, len(problem.batches)).init(problem, start)

    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        return _cyclic(self, len(problem.batches)).step(problem, current, memory)


@functools.cache
def _cyclic(adam: Adam, updates: int) -> "Optax":
    import optax

    def rate(update: Any) -> Any:
        phase = (update // updates % (2 * adam.step_size)).astype(float) / adam.step_size
        return adam.peak_rate - (adam.peak_rate - adam.base_rate) * abs(phase - 1)

    return Optax(optax.adam(rate), epochs=adam.epochs, rtol=adam.rtol, each_step=True)


class Optax(AbstractOptimiser):
    """Any optax optimiser that needs only gradients.

    After a failed solve it goes back to the last parameters that could be solved.

    Args:
        transformation: Such as `optax.adabelief(0.05)`.
        epochs: The most passes through the data.
        rtol: Training stops when an epoch changes the loss by less than this part of it.
        each_step: Whether it updates after every load step, or once an epoch.
    """

    transformation: "optax.GradientTransformation"
    epochs: int = 300
    rtol: float = 1e-6
    each_step: bool = False

    def init(self, problem: Problem, start: Evaluation) -> Memory:
        raw = _raw(problem, start.values)
        return _remember(raw, self.transformation.init(raw), 0, np.inf) | {"safe": raw}

    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        raw, safe = memory["raw"], memory["safe"]
        state, done = _restored(self.transformation.init(raw), memory), int(memory["done"]) + 1
        batches = [[item] for item in problem.batches] if self.each_step else [problem.batches]
        at, losses, failed = current, {}, False
        for batch in batches:
            if (outcome := _gradient(problem, at, raw, batch, 1 / len(batches))) is None:
                raw, failed = safe, True
                continue
            at, gradient = outcome
            for name, loss in at.losses.items():
                losses[name] = losses.get(name, 0.0) + loss
            change, state = _update(self.transformation, gradient, state, raw)
            safe, raw = raw, _within_bounds(problem, raw + np.asarray(change))
        loss = np.nan if failed else sum(losses.values())
        converged = bool(abs(loss - float(memory["loss"])) < self.rtol * loss)
        # The states lag an update behind, as in the paper, until the last epoch.
        at = Evaluation(_values(problem, raw)[0], at.states, current.losses if failed else losses)
        if converged or done >= self.epochs:
            at = _solved(problem, at, raw) or problem.evaluate(_values(problem, safe)[0], at.states)
        memory = _remember(raw, state, done, loss) | {"safe": safe}
        return Iterate(at, memory, converged, done >= self.epochs)


class LBFGS(AbstractOptimiser):
    """L-BFGS on the whole loss, with a backtracking line search that survives failed solves.

    Args:
        max_iterations: The most line searches.
        rtol: It has converged when a step changes the loss by less than this part of it.
    """

    max_iterations: int = 100
    rtol: float = 1e-6

    def init(self, problem: Problem, start: Evaluation) -> Memory:
        raw = _raw(problem, start.values)
        first, gradient = _gradient(problem, start, raw) or (start, np.nan * raw)
        return _remember(raw, _curvature().init(raw), 0, first.loss) | {"gradient": gradient}

    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        done = int(memory["done"]) + 1
        accepted = self._line_search(problem, current, memory)
        if not (accepted.converged or accepted.stopped):
            return accepted._replace(stopped=done >= self.max_iterations)
        # A softplus is flat near zero, so a small weight can look settled and yet want to grow.
        at, raw, space = accepted.evaluation, accepted.memory["raw"], problem.space
        wanted = space.is_weight & ~space.is_signed & (accepted.memory["gradient"] < 0)
        raised = np.where(wanted, np.maximum(raw, _raw(problem, at.values * ~wanted)), raw)
        trial = _gradient(problem, at, raised) if (raised != raw).any() else None
        if trial is None or not trial[0].loss < (1 - self.rtol) * at.loss:
            return accepted
        memory = _remember(raised, _curvature().init(raw), done, trial[0].loss)
        return Iterate(
            trial[0], memory | {"gradient": trial[1]}, False, done >= self.max_iterations
        )

    def _line_search(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        raw, loss, gradient = memory["raw"], float(memory["loss"]), memory["gradient"]
        is_held = (_within_bounds(problem, raw - np.sign(gradient)) == raw) & (gradient != 0)
        gradient, state = np.where(is_held, 0, gradient), _restored(_curvature().init(raw), memory)
        direction, state = _update(_curvature(), gradient, state, raw)
        direction = np.where(is_held, 0.0, -np.asarray(direction))
        if not direction @ gradient < 0:  # the curvature pairs mislead, so forget them
            direction, state = -gradient / (np.abs(gradient).max() + 1e-300), _curvature().init(raw)
        direction /= max(1.0, np.abs(direction).max())
        slope = direction @ gradient
        for length in 0.5 ** np.arange(_HALVINGS if np.isfinite(slope) else 0):
            moved = _within_bounds(problem, raw + length * direction)
            trial = _gradient(problem, current, moved)
            if trial and (reached := trial[0]).loss <= loss + _ARMIJO * length * slope:
                memory = _remember(moved, state, int(memory["done"]) + 1, reached.loss)
                converged = bool(loss - reached.loss <= self.rtol * reached.loss)
                return Iterate(reached, memory | {"gradient": trial[1]}, converged)
        # A line search that finds nothing proves a minimum only if the slope is flat.
        flat = _FLAT * self.rtol * loss + EXACT * problem.size
        return Iterate(current, memory, bool(-slope <= flat), stopped=True)


@functools.cache
def _curvature() -> "optax.GradientTransformation":
    import optax

    return optax.scale_by_lbfgs(memory_size=20)


@eqx.filter_jit
def _update(transformation: "optax.GradientTransformation", *arguments: Any) -> Any:
    return transformation.update(*arguments)


def _raw(problem: Problem, values: Vector) -> Vector:
    """Weights with no constraint. As in the paper, a softplus keeps each sign."""
    space = problem.space
    largest = (
        np.abs(values * space.is_modulus).max() or np.abs(space.start * space.is_modulus).max()
    )
    seed = _SEED * np.where(space.is_modulus, largest or 1.0, 1.0)
    return _inverse(problem, np.where((values == 0) & ~space.is_signed, seed, values))


def _inverse(problem: Problem, values: Vector) -> Vector:
    with np.errstate(divide="ignore"):
        raw = np.abs(values) + np.log(-np.expm1(-np.abs(values)))
    return np.where(problem.space.is_signed, values, raw)


def _within_bounds(problem: Problem, raw: Vector) -> Vector:
    space = problem.space
    return np.clip(
        raw, *np.sort([_inverse(problem, space.lower), _inverse(problem, space.upper)], 0)
    )


def _values(problem: Problem, raw: Vector) -> tuple[Vector, Vector]:
    """The parameters, and the slope of each by its raw weight."""
    space = problem.space
    values, slopes = jax.device_get(_softplus(raw, space.is_signed, space.sign))
    return space.allowed(values), slopes


@jax.jit
def _softplus(raw: Any, is_signed: Any, sign: Any) -> Any:
    def constrained(raw: Any) -> Any:
        return jnp.where(is_signed, raw, sign * jax.nn.softplus(raw))

    return jax.jvp(constrained, (raw,), (jnp.ones_like(raw),))


def _gradient(
    problem: Problem, near: Evaluation, raw: Vector, batch: Batch = (), share: float = 1.0
) -> tuple[Evaluation, Vector] | None:
    """Of a batch with this share of the prior, or of the whole loss. None if a solve fails."""
    values, slopes = _values(problem, raw)
    try:
        reached, gradient = problem.gradient(values, near.states, batch or problem.batches, share)
    except FemadError:
        return None
    return (reached, gradient * slopes) if np.isfinite(gradient @ gradient) else None


def _solved(problem: Problem, near: Evaluation, raw: Vector) -> Evaluation | None:
    try:
        solved = problem.evaluate(_values(problem, raw)[0], near)
    except FemadError:
        return None
    return solved if np.isfinite(solved.loss) else None


def _remember(raw: Vector, state: Any, done: int, loss: float) -> Memory:
    leaves = {f"optax{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
    return {"raw": raw, "done": np.array(done), "loss": np.array(loss), **leaves}


def _restored(state: Any, memory: Memory) -> Any:
    leaves, tree = jax.tree.flatten(state)
    return tree.unflatten([memory[f"optax{i}"] for i in range(len(leaves))])
