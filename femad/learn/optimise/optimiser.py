"""What `fit` asks of an optimiser."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np

from femad.learn.problem.problem import Evaluation, Problem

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

    `fit` calls `step` until it has converged or stopped.
    """

    @abc.abstractmethod
    def init(self, problem: Problem, start: Evaluation) -> Memory:
        """The first memory: plain arrays, by name."""

    @abc.abstractmethod
    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        """One iteration, from the last one's evaluation and memory."""

    def _before_pruning(self) -> "AbstractOptimiser":
        """For a law that is only the start of a search for its terms."""
        return self

    def _from_near(self, problem: Problem, start: Evaluation) -> tuple["AbstractOptimiser", Memory]:
        """The optimiser and its first memory, for a start that is close already."""
        return self, self.init(problem, start)
