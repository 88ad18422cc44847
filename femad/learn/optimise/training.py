"""Minimising the loss: the optimisers run in turn, and each iteration is recorded."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femad.learn.optimise.checkpoint import as_checkpoint, restored
from femad.learn.optimise.optimiser import (
    AbstractOptimiser,
    Iterate,
    first_iterate,
    from_near,
    iterations,
)
from femad.learn.optimise.start import is_useless
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.loss import Losses


class Progress(NamedTuple):
    """What `fit` reports to its `callback` after each iteration.

    Attributes:
        iteration: How many are done.
        loss: The loss after it.
        checkpoint: Plain arrays. Pass them as `resume=` to carry on. None once the optimisers
            are done, while terms are pruned and errors are estimated.
    """

    iteration: int
    loss: float
    checkpoint: dict[str, np.ndarray] | None


class Trained(NamedTuple):
    """Where a stage of a fit has ended.

    Attributes:
        problem: The problem, as the stages so far have weighed it.
        best: The solved parameters.
        converged: Whether the last optimiser met its tolerance.
    """

    problem: Problem
    best: Evaluation
    converged: bool


class Log:
    """It runs optimisers, keeps the losses of all their iterations, and tells the user of each."""

    def __init__(self, start: Evaluation, callback: Callable[[Progress], None] | None):
        self.history: list[Losses] = [start.losses]
        self._callback = callback
        self._as_json: list[str] = []

    def run(
        self,
        problem: Problem,
        optimiser: AbstractOptimiser,
        iterate: Iterate,
        stage: int | None = None,
    ) -> Trained:
        """Only an optimiser with a `stage`, its index among the user's, leaves checkpoints."""
        last = iterate
        for last, losses in iterations(optimiser, problem, iterate, self._callback is not None):
            self.history += losses
            if self._callback is not None:
                checkpoint = None
                if stage is not None:
                    self._as_json += map(json.dumps, self.history[len(self._as_json) :])
                    checkpoint = as_checkpoint(problem, stage, last, self._as_json)
                progress = Progress(
                    iteration=len(self.history) - 1,
                    loss=last.evaluation.loss,
                    checkpoint=checkpoint,
                )
                self._callback(progress)
        best = problem.solved(last.evaluation)
        return Trained(problem=problem, best=best, converged=bool(last.converged))

    def refine(self, problem: Problem, optimiser: AbstractOptimiser, near: Evaluation) -> Trained:
        """Train from a start that is close to the minimum already."""
        return self.run(problem, *from_near(optimiser, problem, near))


def minimise(
    problem: Problem,
    start: Evaluation,
    optimisers: Sequence[AbstractOptimiser],
    log: Log,
    resume: Mapping[str, np.ndarray] | None = None,
) -> Trained:
    """Run each optimiser from where the one before ended, or carry on from a checkpoint."""
    trained = Trained(problem=problem, best=start, converged=False)
    next_stage = 0
    if resume is not None:
        problem, stage, iterate, log.history = restored(problem, start, resume)
        trained = log.run(problem, optimisers[min(stage, len(optimisers) - 1)], iterate, stage)
        next_stage = stage + 1
    for stage in range(next_stage, len(optimisers)):
        problem, best, _ = with_new_knees(trained)
        optimiser = optimisers[stage]
        trained = log.run(problem, optimiser, first_iterate(optimiser, problem, best), stage)
    if is_useless(trained.problem, trained.best):
        return trained._replace(converged=False)
    return trained


def with_new_knees(trained: Trained) -> Trained:
    """A robust loss takes the typical misfit from the best laws so far."""
    problem, best, converged = trained
    if not problem.loss.robust:
        return trained
    problem = problem.with_loss(problem.loss, best)
    best = problem.evaluation(best.values, best.states)
    return Trained(problem=problem, best=best, converged=converged)
