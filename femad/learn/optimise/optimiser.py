"""What `fit` asks of an optimiser."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np

from femad.learn.problem import Losses, Problem
from femad.learn.space import Mask
from femad.models.parameters import Vector

Memory = dict[str, np.ndarray]


class Iterate(NamedTuple):
    values: Vector
    losses: Losses
    converged: bool
    memory: Memory  # all else that is needed to carry on from here


class AbstractOptimiser(eqx.Module):
    @abc.abstractmethod
    def _iterate(
        self, problem: Problem, values: Vector, free: Mask, memory: Memory
    ) -> Iterator[Iterate]:
        """Improve `values`, whose states the problem holds. `memory` is empty at the start."""
