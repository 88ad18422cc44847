"""One specimen, made ready for a backend and for its instruments."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from femad._arrays import pad
from femad._compile import Program
from femad.fem.boundary import BoundaryConditions
from femad.fem.elements.blocks import STACK
from femad.fem.elements.fields import deformation_gradients
from femad.fem.mesh.mesh import Mesh, phase_labels
from femad.fem.stacking import padded_like, padded_to
from femad.fem.step import State
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.observations import AbstractObservation
from femad.learn.experiments.parameters import AbstractExtra, adjusted
from femad.learn.experiments.specimen import Specimen, intervals_in
from femad.learn.solvers.backend import Backend, Segment, in_parts, joined, length_of

StepStates = Mapping[int, State]
"""One specimen's states, by load step."""


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """The backend sees a padded mesh. All states that come in or go out fit the specimen's own.

    Attributes:
        specimen: The experiment, before any extras act on it.
        materials: The names of its laws.
        intervals: How long each load step takes, or None if no law has a history.
        backend: What solves it. Like specimens may share one.
        place: The index of its mesh among those of the backend.
        mesh: The padded mesh, as the extras shape it.
        bc: The conditions on that mesh, as the extras shape them.
        extras: Those that act on it now.
    """

    specimen: Specimen
    materials: list[str]
    intervals: Float[np.ndarray, " steps"] | None
    backend: Backend
    place: int
    mesh: Mesh
    bc: BoundaryConditions
    extras: Sequence[AbstractExtra]
    _observe: Callable
    _observe_slopes: Callable
    _gradients: Callable
    _points_of: dict[str, tuple[np.ndarray, ...]]

    @classmethod
    def of(
        cls, specimen: Specimen, laws: Laws, backend: Backend, mesh: Mesh, place: int = 0
    ) -> "Simulation":
        materials = materials_of(specimen, laws)
        labels = phase_labels(specimen.mesh, materials[0])[:, -mesh.formulation.corners :]
        # Without their measured values, like observations share one traced program.
        observers = [eqx.tree_at(lambda o: o.measured, o, None) for o in specimen.observations]
        return cls(
            specimen=specimen,
            materials=materials,
            intervals=intervals_in(specimen, laws),
            backend=backend,
            place=place,
            mesh=mesh,
            bc=padded_to(specimen.bc, len(mesh.points)),
            extras=(),
            _observe=_observe.bound(observers),
            _observe_slopes=_observe_slopes.bound(observers),
            _gradients=_gradients.bound(mesh),
            _points_of={name: np.nonzero(labels == name) for name in materials},
        )

    @property
    def name(self) -> str:
        return self.specimen.name

    @property
    def segments(self) -> list[range]:
        """The parts of the load path that don't depend on each other."""
        steps = range(self.specimen.steps)
        if self.intervals is not None:
            return [steps]
        return [steps[step : step + 1] for step in steps]

    def under(self, extras: Sequence[AbstractExtra]) -> "Simulation":
        """The simulation with these extras. They must include any that it has already."""
        shaped = self.specimen.with_extras(extras)
        changes: dict[str, Any] = {"extras": extras}
        if shaped.mesh is not self.specimen.mesh:
            changes["mesh"] = padded_like(shaped.mesh, self.mesh)
        if shaped.bc is not self.specimen.bc:
            changes["bc"] = padded_to(shaped.bc, len(self.mesh.points))
        return dataclasses.replace(self, **changes)

    def along(self, specimen: Specimen, laws: Laws) -> "Simulation":
        """The same body and instruments on a shorter load path, which needs no other program."""
        return dataclasses.replace(
            self,
            specimen=specimen,
            intervals=intervals_in(specimen, laws),
            bc=padded_to(specimen.bc, len(self.mesh.points)),
        )

    def model(self, by_material: Mapping[str, Any]) -> Any:
        """The part of the laws, or of their tangents, that the mesh uses."""
        if not self.mesh.phases:
            return by_material[self.materials[0]]
        return {name: by_material[name] for name in self.mesh.phases}

    def segment(self, laws: Laws, steps: range, states: Sequence[State | None]) -> Segment:
        """These load steps as the backend takes them."""
        return Segment(
            mesh=self.mesh,
            model=self.model(laws),
            bc=self.bc,
            steps=steps,
            states=[None if state is None else self._padded(state) for state in states],
            intervals=self.intervals,
            place=self.place,
        )

    def trimmed(self, state: State) -> State:
        """A backend's state, or a stack of its slopes, without the padding."""
        nodes = len(self.specimen.mesh.points)
        cells = len(self.specimen.mesh.cells)
        displacement, pressure, reactions = map(np.asarray, state)
        return State._make(
            [displacement[..., :nodes, :], pressure[..., :cells], reactions[..., :nodes, :]]
        )

    def _padded(self, state: State) -> State:
        nodal = self.mesh.points.shape
        return State._make(map(pad, state, [nodal, (len(self.mesh.cells),), nodal]))

    def observe_plainly(self, state: State) -> list[np.ndarray]:
        """What each observation would measure, before the extras adjust it."""
        return jax.device_get(list(self._observe(*state)))

    def observe(self, state: State) -> list[np.ndarray]:
        """What each observation would measure."""
        plain = self.observe_plainly(state)
        if not self.extras:
            return plain
        return [
            adjusted(values, measurement, self.extras)
            for values, measurement in zip(plain, self.specimen.measurements)
        ]

    def observe_all(self, states: StepStates) -> list[np.ndarray]:
        """The same at every step, with a leading axis of steps."""
        by_step = [self.observe(state) for state in states.values()]
        return [np.stack(values) for values in zip(*by_step)]

    def observe_slopes(self, state: State, slopes: State) -> list[np.ndarray]:
        """How each plain observation moves along a stack of the state's slopes."""
        parts = [list(self._observe_slopes(*state, *part)) for part in in_parts(slopes, STACK)]
        return joined(parts, length_of(slopes))

    def deformations(self, state: State) -> dict[str, Float[np.ndarray, "points 3 3"]]:
        """The deformation gradient at every quadrature point, by material."""
        (gradients,) = self._gradients(pad(state.displacement, self.mesh.points.shape))
        return {
            name: np.asarray(gradients)[points]
            for name, points in self._points_of.items()
            if len(points[0])
        }


def by_step(states: State) -> dict[int, State]:
    """States with a leading axis of steps, as one state for each step."""
    return {step: State._make(fields) for step, fields in enumerate(zip(*states))}


def gradients_in(mesh: Mesh, state: State) -> Float[np.ndarray, "cells points 3 3"]:
    """The deformation gradients of a mesh that has no simulation."""
    return _gradients.interpret(mesh, state.displacement)[0]


@Program
def _observe(observers: Sequence[AbstractObservation], *fields: Array) -> tuple[Array, ...]:
    return tuple(observer.predict(State(*fields)) for observer in observers)


@Program
def _observe_slopes(observers: Sequence[AbstractObservation], *fields: Array) -> tuple[Array, ...]:
    """The fields are the three of a state, and then a stack of slopes of each."""

    def predict(*state: Array) -> tuple[Array, ...]:
        return tuple(observer.predict(State(*state)) for observer in observers)

    _, linear_map = jax.linearize(predict, *fields[:3])
    return jax.vmap(linear_map)(*fields[3:])


@Program
def _gradients(mesh: Mesh, displacement: Array) -> tuple[Array]:
    return (deformation_gradients(mesh, displacement).transpose(3, 2, 0, 1),)
