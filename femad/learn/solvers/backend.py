"""What a backend is: something that solves a batch of load steps, and differentiates it."""

import abc
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from femad._arrays import pad
from femad._errors import FemadError
from femad.fem.boundary import BoundaryConditions, at_step
from femad.fem.diagnosis import FAILURES, RESULTS, as_error
from femad.fem.mesh.mesh import Mesh
from femad.fem.step import State, at_rest
from femad.learn.solvers.interface import AbstractForwardSolver
from femad.models.law import Model

T = TypeVar("T")

Attempt = State | FemadError
"""A load step's equilibrium, or the reason why it has none."""


class Segment(NamedTuple):
    """Load steps of one body that don't depend on any other steps.

    Under an elastic law, a segment is a single step. With history, it is the whole load path.

    Attributes:
        mesh: The body.
        model: Its law, or the laws of its phases.
        bc: The conditions along its whole load path.
        steps: The segment's steps on that path.
        states: One for each step. To find an equilibrium it is the guess, where None stands for
            the step before or for rest. For sensitivities it is the equilibrium.
        intervals: How long each step takes, or None for elastic laws.
        place: The index of the mesh among those for which the backend was made.
    """

    mesh: Mesh
    model: Model
    bc: BoundaryConditions
    steps: range
    states: Sequence[State | None]
    intervals: Float[np.ndarray, " steps"] | None = None
    place: int = 0


class Backend(abc.ABC):
    """It serves one or more bodies that are alike. All segments of a batch have one model."""

    width: int = 1
    """The most segments in a batch."""
    is_thread_safe: bool = True

    @abc.abstractmethod
    def equilibria(self, batch: Sequence[Segment], patience: int | None) -> list[list[Attempt]]:
        """For each segment, the attempts at its steps, up to the first that fails.

        `patience` is the most factorisations in a step, where that is below the solver's limit.
        """

    @abc.abstractmethod
    def sensitivities(self, batch: Sequence[Segment], directions: PyTree) -> Iterator[State]:
        """For each step of each segment, the slopes of its state along tangents of the model."""

    def warm_up(self, segment: Segment, directions: PyTree) -> None:  # noqa: B027
        """Start to compile what such segments need, if that can go on beside other work."""

    def filled_up(self, batch: Sequence[T]) -> list[T]:
        """Copies of its last member fill a batch up to the width, so that one program serves."""
        missing = self.width - len(batch)
        return [*batch, *itertools.repeat(batch[-1], missing)]


class UserBackend(Backend):
    """A user's solver, which takes one load step at a time."""

    is_thread_safe = False

    def __init__(self, solver: AbstractForwardSolver):
        self._solver = solver

    def equilibria(self, batch: Sequence[Segment], patience: int | None) -> list[list[Attempt]]:
        (segment,) = batch
        bc = at_step(segment.bc, segment.steps[0])
        guess = segment.states[0] or at_rest(segment.mesh)
        try:
            state = self._solver.solve(segment.mesh, segment.model, bc, guess)
        except FemadError as error:
            return [[error]]
        return [[jax.device_get(state)]]

    def sensitivities(self, batch: Sequence[Segment], directions: PyTree) -> Iterator[State]:
        (segment,) = batch
        (state,) = segment.states
        assert state is not None
        bc = at_step(segment.bc, segment.steps[0])
        yield self._solver.sensitivities(segment.mesh, segment.model, bc, state, directions)


def failure_flags(result: RESULTS) -> Bool[jax.Array, "*steps failures"]:
    """A result as a plain array, which is all that a stored program can return."""
    return jax.numpy.stack([result == failure for failure in FAILURES], axis=-1)


def as_attempt(flags: Bool[np.ndarray, " failures"], state: State) -> Attempt:
    if flags.any():
        return as_error(FAILURES[int(np.argmax(flags))])
    return state


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """One tree whose arrays have a new first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def member(stack: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda array: array[index], stack)


def joined(stacks: Sequence[PyTree], count: int) -> PyTree:
    """The first `count` members of these stacks, as one stack."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *stacks)


def length_of(stack: PyTree) -> int:
    return len(jax.tree.leaves(stack)[0])


def in_parts(stack: PyTree, size: int) -> list[PyTree]:
    """A stack cut into parts of one size, so that one program serves. Zeros fill the last part."""

    def part(start: int) -> PyTree:
        return jax.tree.map(
            lambda array: pad(array[start : start + size], (size, *array.shape[1:])), stack
        )

    return [part(start) for start in range(0, length_of(stack), size)]
