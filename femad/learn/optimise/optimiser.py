"""What `fit` asks of an optimiser."""

import abc
from collections.abc import Collection, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from femad.learn.experiments.base import Laws
from femad.learn.experiments.lists import Experiment, checked
from femad.learn.problem.problem import Evaluation, Objective
from femad.learn.pure.loss import Loss
from femad.learn.pure.space import Space
from femad.learn.solvers.forward import AbstractForwardSolver
from femad.models.parameters import Mask, Vector

Memory = dict[str, np.ndarray]


class Problem:
    """What `fit` hands to an optimiser, which needs only `evaluate`, `gradient` and `free`."""

    def __init__(
        self,
        laws: Laws,
        experiments: Sequence[Experiment],
        loss: Loss,
        solver: AbstractForwardSolver,
        frozen: Collection[str] = (),
        rehearsed: bool = False,  # has no effect, and stays for programs that pass it
    ):
        parameters, experiments = checked(laws, experiments)
        self._objective = Objective.of(loss, Space(parameters, frozen), experiments, solver)
        self.free: Mask = self._objective.free
        """Which entries of the parameters may change."""

    @classmethod
    def _of(cls, objective: Objective) -> "Problem":
        problem = object.__new__(cls)
        problem._objective, problem.free = objective, objective.free
        return problem

    def evaluate(self, values: Vector, near: Evaluation | None = None) -> Evaluation:
        """Solve every training specimen, starting from the states of `near`.

        Raises:
            SolveError: If any load step fails.
        """
        return self._objective.evaluate(values, None if near is None else near.states)

    def gradient(self, at: Evaluation) -> Vector:
        """The loss's gradient by the parameters, by the adjoint method."""
        return self._objective.gradient(at.values, at.states, self._objective.batches)[1]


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
