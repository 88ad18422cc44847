"""Optimisers that follow adjoint gradients: the paper's Adam, L-BFGS, and any from optax."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax
from scipy.special import expit

from femad._errors import FemadError
from femad.learn.experiments import Curve
from femad.learn.forward.runs import Simulation
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate, Memory
from femad.learn.problem import Losses, Problem
from femad.learn.space import Mask
from femad.models.parameters import Vector

Batch = list[Curve | tuple[Simulation, int]]


class Adam(AbstractOptimiser):
    """Algorithm 1 of the paper: one Adam update for each load step of each specimen.

    The rate climbs from `base_rate` to `peak_rate` in `step_size` epochs, and falls back in as
    many. Training stops when an epoch changes the loss by less than `rtol` of it.
    """

    epochs: int = 300
    base_rate: float = 1e-4
    peak_rate: float = 0.05
    step_size: int = 15
    rtol: float = 1e-6

    def _iterate(
        self, problem: Problem, values: Vector, free: Mask, memory: Memory
    ) -> Iterator[Iterate]:
        updates = len(_everything(problem))

        def rate(update: Any) -> Any:
            phase = (update // updates % (2 * self.step_size)).astype(float) / self.step_size
            return self.peak_rate - (self.peak_rate - self.base_rate) * abs(phase - 1)

        inner = Optax(optax.adam(rate), epochs=self.epochs, rtol=self.rtol, each_step=True)
        return inner._iterate(problem, values, free, memory)


class Optax(AbstractOptimiser):
    """Any optax optimiser that needs only gradients.

    It updates once an epoch, or with `each_step` after every load step. After a failed solve it
    goes back to the last parameters that could be solved.
    """

    transformation: optax.GradientTransformation
    epochs: int = 300
    rtol: float = 1e-6
    each_step: bool = False

    def _iterate(
        self, problem: Problem, values: Vector, free: Mask, memory: Memory
    ) -> Iterator[Iterate]:
        objective = _Objective(problem, values, free, memory)
        raw, safe = objective.start, memory.get("safe", objective.start)
        state = _restored(self.transformation.init(raw), memory)
        update = jax.jit(self.transformation.update)
        everything = _everything(problem)
        batches = [[item] for item in everything] if self.each_step else [everything]
        previous = float(memory.get("loss", np.inf))
        for epoch in range(int(memory.get("done", 0)), self.epochs):
            losses, failed = {}, False
            for batch in batches:
                if (outcome := objective(raw, batch, 1 / len(batches))) is None:
                    raw, failed = safe, True
                    continue
                _add(losses, outcome[0])
                change, state = update(outcome[1], state, raw)
                safe, raw = raw, raw + np.asarray(change)
            loss = np.nan if failed else sum(losses.values())
            converged, previous = bool(abs(loss - previous) < self.rtol * loss), loss
            if converged or epoch + 1 == self.epochs:
                raw = safe if objective(raw, everything, 0.0) is None else raw
            memory = objective.remember(raw, state, epoch, loss) | {"safe": safe}
            yield Iterate(objective.values(raw), {} if failed else losses, converged, memory)
            if converged:
                return


class LBFGS(AbstractOptimiser):
    """L-BFGS on the whole loss, with a backtracking line search that survives failed solves."""

    max_iterations: int = 100
    rtol: float = 1e-6

    def _iterate(
        self, problem: Problem, values: Vector, free: Mask, memory: Memory
    ) -> Iterator[Iterate]:
        objective, everything = _Objective(problem, values, free, memory), _everything(problem)
        scaling = optax.scale_by_lbfgs(memory_size=20)
        raw, update = objective.start, jax.jit(scaling.update)
        state = _restored(scaling.init(raw), memory)
        if memory:
            loss, gradient = float(memory["loss"]), memory["gradient"]
        elif first := objective(raw, everything, 1.0):
            loss, gradient = sum(first[0].values()), first[1]
        else:
            return
        for iteration in range(int(memory.get("done", 0)), self.max_iterations):
            direction, state = update(gradient, state, raw)
            direction = -np.asarray(direction)
            if not direction @ gradient < 0:  # the curvature pairs mislead, so forget them
                direction, state = -gradient / (np.abs(gradient).max() + 1e-300), scaling.init(raw)
            direction /= max(1.0, np.abs(direction).max())
            before, losses = loss, {}
            for length in 0.5 ** np.arange(16):
                trial = objective(raw + length * direction, everything, 1.0)
                if trial and sum(trial[0].values()) <= loss + 1e-4 * length * direction @ gradient:
                    raw, (losses, gradient) = raw + length * direction, trial
                    loss = sum(losses.values())
                    break
            # A line search that finds nothing proves a minimum only if the slope is flat.
            converged = bool(
                before - loss <= self.rtol * loss
                if losses
                else -direction @ gradient <= 1e3 * self.rtol * loss
            )
            memory = objective.remember(raw, state, iteration, loss) | {"gradient": gradient}
            yield Iterate(objective.values(raw), losses, converged, memory)
            if converged or not losses:
                return


class _Objective:
    """The loss over raw weights. As in the paper, a softplus keeps each sign."""

    def __init__(self, problem: Problem, values: Vector, free: Mask, memory: Memory):
        self.problem, self.space, self.fixed = problem, problem.parameters, values
        self.moves = free & (self.space.is_signed | (values != 0))
        sizes = np.where(values == 0, 1.0, np.abs(values))
        raw = np.where(self.space.is_signed, values, sizes + np.log(-np.expm1(-sizes)))
        self.start = memory.get("raw", raw)

    def values(self, raw: Vector) -> Vector:
        values = np.where(self.space.is_signed, raw, self.space.sign * np.logaddexp(raw, 0))
        return np.where(self.moves, values, self.fixed)

    def __call__(self, raw: Vector, batch: Batch, penalty: float) -> tuple[Losses, Vector] | None:
        """The losses and their gradient, with this share of the penalty. None if a solve fails."""
        problem, values = self.problem, self.values(raw)
        residual, jacobian = problem.penalty.residual(values)
        losses = {name: penalty * it for name, it in problem.penalty.losses(values).items()}
        gradient = penalty * residual @ jacobian
        for item in batch:
            if isinstance(item, Curve):
                residual, jacobian = problem.curve_residual(item, values)
                own = {problem.misfits[item.name][0].name: float(residual @ residual / 2)}
                slope = residual @ jacobian
            else:
                try:
                    own, slope, item[0].states[item[1]] = problem.step_gradient(*item, values)
                except FemadError:
                    return None
            _add(losses, own)
            gradient = gradient + slope
        gradient *= self.moves * np.where(self.space.is_signed, 1.0, self.space.sign * expit(raw))
        return (losses, gradient) if np.isfinite(gradient @ gradient) else None

    def remember(self, raw: Vector, state: Any, iteration: int, loss: float) -> Memory:
        leaves = {f"optax{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
        return {"raw": raw, "done": np.array(iteration + 1), "loss": np.array(loss), **leaves}


def _everything(problem: Problem) -> Batch:
    steps = [(run, step) for run in problem.runs for step in range(run.specimen.steps)]
    return [*steps, *problem.curves]


def _restored(state: Any, memory: Memory) -> Any:
    leaves, tree = jax.tree.flatten(state)
    return tree.unflatten([memory.get(f"optax{i}", leaf) for i, leaf in enumerate(leaves)])


def _add(total: Losses, losses: Losses) -> None:
    for name, loss in losses.items():
        total[name] = total.get(name, 0.0) + loss
