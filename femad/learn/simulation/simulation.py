"""One specimen on its padded mesh, whose load steps are solved, observed and differentiated."""

import copy
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from femad._arrays import pad
from femad._compile import Program
from femad._errors import FemadError, InputError, SolveError
from femad.fem.boundary import BoundaryConditions, at_step, step_count
from femad.fem.elements.blocks import BLOCK, STACK
from femad.fem.elements.fields import deformation_gradients
from femad.fem.elements.material import memory_at_rest
from femad.fem.mesh.mesh import Mesh, phase_labels
from femad.fem.solve import intervals_of
from femad.fem.stacking import padded_like, padded_to
from femad.fem.step import State
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.observations import AbstractObservation
from femad.learn.experiments.parameters import AbstractExtra, adjusted
from femad.learn.experiments.specimen import Specimen, with_steps
from femad.learn.solvers.forward import (
    AbstractForwardSolver,
    FiniteElements,
    batches,
)
from femad.models import parameters
from femad.models.response import Past

Path = Mapping[int, State]
"""One specimen's states, by load step."""
_TRIAL = 16  # factorisations in a load step; a usual one takes one to three
_WORTH_BATCHING = 4  # steps; a batch is slower to trace, and waits for its slowest member


class Simulation:
    """One specimen, ready to solve. States have the size of the padded mesh."""

    def __init__(self, specimen: Specimen, mesh: Mesh, laws: Laws, solver: AbstractForwardSolver):
        self.specimen, self.mesh, self.solver = specimen, mesh, solver
        self.materials, self.extras, self._is_trial = materials_of(specimen, laws), (), False
        self.sizes = len(specimen.mesh.points), len(specimen.mesh.cells)
        self.bc = padded_to(specimen.bc, len(mesh.points))
        with specimen._as_place():
            used = [laws[name] for name in self.materials]
            self.intervals = intervals_of(specimen.time, specimen.steps, used)
        if self.intervals is not None and not isinstance(solver, FiniteElements):
            raise InputError("A law with history needs femad's own solver. Leave out solver=.")
        # So many load steps are solved together: those of a small mesh fill one block of cells.
        is_own = isinstance(solver, FiniteElements) and solver._is_interpreted(mesh)
        width = BLOCK // len(mesh.cells) if is_own and self.intervals is None else 1
        self.width = width if min(width, specimen.steps) >= _WORTH_BATCHING else 1
        labels = phase_labels(specimen.mesh, self.materials[0])[:, -mesh.formulation.corners :]
        self._members = {name: np.nonzero(labels == name) for name in self.materials}
        blind = [eqx.tree_at(lambda o: o.measured, o, None) for o in specimen.observations]
        self._observers = blind
        self._observe = _observe.bound(blind, self.sizes)
        self._observe_changes = _observe_changes.bound(blind, self.sizes)
        self._deformations = _deformations.bound(mesh)

    def under(self, extras: Sequence[AbstractExtra]) -> "Simulation":
        """As these extras shape it. They may be traced."""
        other, specimen = copy.copy(self), self.specimen._with(extras)
        other.extras = extras
        if specimen.mesh is not self.specimen.mesh:
            other.mesh = padded_like(specimen.mesh, self.mesh)
        if specimen.bc is not self.specimen.bc:
            other.bc = padded_to(specimen.bc, len(self.mesh.points))
        return other

    @property
    def impatient(self) -> "Simulation":
        """For a trial law near a solved one. If it is hard to solve, another is quicker."""
        other = copy.copy(self)
        other._is_trial = True
        if isinstance(self.solver, FiniteElements):
            other.solver = dataclasses.replace(self.solver, _patience=_TRIAL)
        return other

    @property
    def independent(self) -> list[range]:
        """The stretches of the load path that don't depend on each other."""
        steps = range(self.specimen.steps)
        return [steps[i : i + 1] for i in steps] if self.intervals is None else [steps]

    @property
    def groups(self) -> list[range]:
        """The same, joined where they are solved together."""
        return self.independent if self.width == 1 else self._cut(range(self.specimen.steps))

    def _cut(self, steps: range) -> list[range]:
        return [steps[first : first + self.width] for first in range(0, len(steps), self.width)]

    def _batches(self, steps: range) -> Iterator[tuple[int, list[int], BoundaryConditions]]:
        """How many steps each has, those filled up to the width, and their loads."""
        for few in self._cut(steps):
            full = [*few, *[few[-1]] * (self.width - len(few))]
            yield len(few), full, at_step(self.bc, np.array(full))

    @property
    def rest(self) -> State:
        return at_rest(self.mesh)

    def resized(self, state: State, padded: bool) -> State:
        """A state of the specimen's own mesh, or of the padded one."""
        unpadded = trimmed(state, self.specimen.mesh)
        return State._make(map(pad, unpadded, map(np.shape, self.rest))) if padded else unpadded

    def used(self, by_material: Mapping[str, Any]) -> Any:
        """The part of a model, or of its tangents, that this mesh uses."""
        if not self.mesh.phases:
            return by_material[self.materials[0]]
        return {name: by_material[name] for name in self.mesh.phases}

    def walk(self, laws: Laws, steps: range, guesses: Path) -> Iterator[State | FemadError]:
        """Each step's state, or why it has none. With history, a failure ends the path."""
        model, last, memory = self.used(laws), self.rest, self._rest_memory(laws)
        if self.width > 1:
            yield from self._walk_together(model, steps, guesses)
            return
        for step in steps:
            problem = self.mesh, model, at_step(self.bc, step), guesses.get(step, last)
            try:
                if self.intervals is None:
                    before = guesses.get(step - 1) if step in guesses else None
                    state = self._solved(*problem, None if self._is_trial else before)
                else:
                    state, memory = self._own_solver._advance(*problem, self._past(memory, step))
                yield (last := jax.device_get(state))
            except FemadError as error:
                yield error
                if self.intervals is not None:
                    return

    def _solved(
        self, mesh: Mesh, model: Any, bc: BoundaryConditions, guess: State, before: State | None
    ) -> State:
        """Past a local instability, another law's state may lie on a branch that ends. The step
        is then reached as the test reached it, from the one `before`."""
        try:
            return self.solver.solve(mesh, model, bc, guess)
        except SolveError:
            if before is None:
                raise
        return self.solver.solve(mesh, model, bc, before)

    def _walk_together(
        self, model: Any, steps: range, guesses: Path
    ) -> Iterator[State | FemadError]:
        """Steps with no guess get a brief try from the last solved one, and then from a nearer."""
        last = self.rest

        def tried(run: Simulation, steps: range) -> list[State | FemadError]:
            count, full, bc = next(self._batches(steps))
            near = [guesses.get(step, last) for step in full]
            return run._own_solver._advance_together(self.mesh, model, bc, near)[:count]

        while steps:
            if all(step in guesses for step in steps):
                outcomes = tried(self, steps)
            else:
                solved = takewhile(lambda got: isinstance(got, State), tried(self.impatient, steps))
                outcomes = list(solved) or tried(self, steps[:1])
            for outcome in outcomes:
                last, steps = outcome if isinstance(outcome, State) else last, steps[1:]
                yield outcome

    def slopes(
        self, laws: Laws, steps: range, states: Path, tangents: Laws
    ) -> Iterator[list[np.ndarray]]:
        """At each step, how each plain observation moves along a stack of tangents of the laws."""
        for step, groups in zip(steps, self._changes(laws, steps, states, tangents)):
            rows = []
            for changes in groups:
                count = len(changes.pressure)
                full = (pad(field, (count - count % -STACK, *field.shape[1:])) for field in changes)
                seen = [self._observe_changes(*states[step], *s) for s in batches([*full], STACK)]
                rows.append([np.concatenate(slopes)[:count] for slopes in zip(*seen)])
            yield [np.concatenate(each) for each in zip(*rows)]

    def _changes(
        self, laws: Laws, steps: range, states: Path, tangents: Laws
    ) -> Iterator[Iterable[State]]:
        """At each step, how the state moves along each group of the tangents."""
        model, groups = self.used(laws), batches(self.used(tangents))
        if self.width > 1:
            for count, full, bc in self._batches(steps):
                problem = self.mesh, model, bc, [states[step] for step in full]
                yield from zip(
                    *(
                        self._own_solver._slopes_together(*problem, group)[:count]
                        for group in groups
                    )
                )
            return
        memory, memories = self._rest_memory(laws), [None] * len(groups)
        for step in steps:
            problem = self.mesh, model, at_step(self.bc, step), states[step]
            if self.intervals is None:
                yield (self.solver.sensitivities(*problem, group) for group in groups)
                continue
            problem = *problem, self._past(memory, step)
            moved = [self._own_solver._slopes(*problem, *pair) for pair in zip(groups, memories)]
            changes, (memory, *_), memories = zip(*moved)
            yield changes

    def compile_kernels(self, laws: Laws) -> None:
        """A dry run of a solve and its slopes, so that they compile while the start is sought."""
        if isinstance(self.solver, FiniteElements) and self.solver._is_interpreted(self.mesh):
            dry = copy.copy(self)
            dry.solver = dataclasses.replace(self.solver, _is_dry=True)
            tangents = {
                name: parameters.as_tangents(law, parameters.flatten(law)[None])
                for name, law in laws.items()
            }
            next(dry.slopes(laws, range(1), {0: self.rest}, tangents))
            next(dry.walk(laws, range(1), {0: self.rest}))

    def traced(self, laws: Laws, steps: range, guesses: Path) -> tuple[list[Array], State]:
        """Predictions and states of one step or of all, with a leading axis, under `jax.vjp`."""
        if len(steps) == 1 and self.intervals is None:
            bc = at_step(self.bc, steps[0])
            state = self.solver.solve(self.mesh, self.used(laws), bc, guesses[steps[0]])
        else:
            guess = jax.tree.map(
                lambda *fields: np.stack(fields), *(guesses[step] for step in steps)
            )
            guess = guesses[0] if step_count(self.bc) is None else guess
            state = self._own_solver._traced(
                self.mesh, self.used(laws), self.bc, guess, self.specimen.time
            )
        plain, states = _observe_traced(self._observers, state, self.sizes)
        return self._adjusted(plain), states

    def observe(self, state: State) -> list[np.ndarray]:
        return self._adjusted(self.observe_plainly(state))

    def observe_plainly(self, state: State) -> list[np.ndarray]:
        """Before the extras' adjustments."""
        return jax.device_get(list(self._observe(*state)))

    def _adjusted(self, plain: Sequence[Any]) -> list[Any]:
        if not self.extras:
            return list(plain)
        return [adjusted(*pair, self.extras) for pair in zip(plain, self.specimen.measurements)]

    def deformations(self, state: State) -> dict[str, Float[np.ndarray, "points 3 3"]]:
        """The deformation gradient at every quadrature point, by material."""
        gradients = np.asarray(self._deformations(state.displacement)[0])
        return {
            name: gradients[members] for name, members in self._members.items() if len(members[0])
        }

    @property
    def _own_solver(self) -> FiniteElements:
        assert isinstance(self.solver, FiniteElements)
        return self.solver

    def _rest_memory(self, laws: Laws) -> Any:
        return None if self.intervals is None else memory_at_rest(self.mesh, self.used(laws))

    def _past(self, memory: Any, step: int) -> Past:
        return Past(memory, np.asarray(self.intervals[step]))  # pyright: ignore[reportOptionalSubscript, reportArgumentType]


def at_rest(mesh: Mesh) -> State:
    nodal = np.zeros(mesh.points.shape)
    return State._make([nodal, np.zeros(len(mesh.cells)), nodal])


def trimmed(state: State, mesh: Mesh) -> State:
    """Without the padding that `mesh` lacks."""
    sizes = len(mesh.points), len(mesh.cells), len(mesh.points)
    return State._make(np.asarray(field)[:size] for field, size in zip(state, sizes))


def _predictions(
    observers: Sequence[AbstractObservation], state: State, sizes: tuple[int, int]
) -> tuple[Array, ...]:
    nodes, cells = sizes
    unpadded = State(state.displacement[:nodes], state.pressure[:cells], state.reactions[:nodes])
    return tuple(observer.predict(unpadded) for observer in observers)


@Program
def _observe(
    observers: Sequence[AbstractObservation], sizes: tuple[int, int], *state: Array
) -> tuple[Array, ...]:
    return _predictions(observers, State(*state), sizes)


@eqx.filter_jit
def _observe_traced(
    observers: Sequence[AbstractObservation], state: State, sizes: tuple[int, int]
) -> tuple[tuple[Array, ...], State]:
    states = with_steps(state)
    return jax.vmap(lambda one: _predictions(observers, one, sizes))(states), states


@Program
def _observe_changes(
    observers: Sequence[AbstractObservation], sizes: tuple[int, int], *fields: Array
) -> tuple[Array, ...]:
    """The fields are those of a state, and then a stack of changes of each."""
    _, linear = jax.linearize(
        lambda *moved: _predictions(observers, State(*moved), sizes), *fields[:3]
    )
    return jax.vmap(linear)(*fields[3:])


@Program
def _deformations(mesh: Mesh, displacement: Array) -> tuple[Array]:
    return (deformation_gradients(mesh, displacement).transpose(3, 2, 0, 1),)
