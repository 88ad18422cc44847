"""What `fit` asks of an optimiser."""

import abc
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np

from femad.learn.optimise.stationary import lower_point
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.loss import Losses

Memory = dict[str, np.ndarray]


class Iterate(NamedTuple):
    """What one step of an optimiser returns.

    Attributes:
        evaluation: Where it stands now.
        memory: All else that it needs to carry on. Checkpoints store it.
        converged: Whether it has found a minimum.
        stopped: Whether it gives up, or has run out of iterations.
    """

    evaluation: Evaluation
    memory: Memory
    converged: bool
    stopped: bool = False


class AbstractOptimiser(eqx.Module):
    """The base of all optimisers. Write `init` and `step`, and pass it to `fit`.

    `fit` calls `step` until it has converged or stopped. If a Gauss-Newton step would still gain
    where it has converged, the fit counts as not converged.
    """

    _tests_its_minimum: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, problem: Problem, start: Evaluation) -> Memory:
        """The first memory: plain arrays, by name."""

    @abc.abstractmethod
    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        """One iteration, from the last one's evaluation and memory."""

    def _before_pruning(self) -> Self:
        return self

    def _from_near(self, problem: Problem, start: Evaluation) -> tuple[Self, Memory]:
        return self, self.init(problem, start)

    def _iterations(self, problem: Problem, iterate: Iterate, is_watched: bool) -> "Iterations":
        while not (iterate.converged or iterate.stopped):
            iterate = self.step(problem, iterate.evaluation, iterate.memory)
            if iterate.converged and not self._tests_its_minimum:
                solved = problem.solved(iterate.evaluation)
                if lower_point(problem, solved, getattr(self, "rtol", 0.0)) is not None:
                    iterate = iterate._replace(converged=False, stopped=True)
            yield iterate, [iterate.evaluation.losses]


Iterations = Iterator[tuple[Iterate, list[Losses]]]
"""Each iterate, with the losses of all iterations since the one before."""


def iterations(
    optimiser: AbstractOptimiser, problem: Problem, iterate: Iterate, is_watched: bool = False
) -> Iterations:
    """Carry on until the optimiser has converged or stopped.

    Unless each iterate `is_watched`, an optimiser may take many iterations in one compiled call.
    """
    return optimiser._iterations(problem, iterate, is_watched)


def first_iterate(optimiser: AbstractOptimiser, problem: Problem, start: Evaluation) -> Iterate:
    return Iterate(evaluation=start, memory=optimiser.init(problem, start), converged=False)


def from_near(
    optimiser: AbstractOptimiser, problem: Problem, start: Evaluation
) -> tuple[AbstractOptimiser, Iterate]:
    """The optimiser and its first iterate, for a start that is close to the minimum already."""
    optimiser, memory = optimiser._from_near(problem, start)
    return optimiser, Iterate(evaluation=start, memory=memory, converged=False)


def before_pruning(optimiser: AbstractOptimiser) -> AbstractOptimiser:
    """The optimiser for a law that is only the start of a search for its terms."""
    return optimiser._before_pruning()
