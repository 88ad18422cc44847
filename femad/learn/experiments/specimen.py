"""A specimen: an experiment that needs a finite element solve."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from femad._arrays import replaced
from femad._errors import InputError
from femad.adjoint.implicit import ForwardMode
from femad.fem.boundary import BoundaryConditions, is_loaded, step_count
from femad.fem.elements.fields import deformation_gradients
from femad.fem.mesh.mesh import Mesh
from femad.fem.solve import solve
from femad.fem.step import State, at_rest
from femad.learn.experiments import stacking
from femad.learn.experiments.base import (
    AbstractExperiment,
    Laws,
    Protocol,
    Role,
    check_options,
    check_values,
    materials_of,
    optional_floats,
    rate_of,
)
from femad.learn.experiments.observations import AbstractObservation, Measurement
from femad.learn.experiments.parameters import AbstractExtra, Parameters
from femad.models.homogeneous import checked_times


class Specimen(AbstractExperiment):
    """A body, its load path, and what was measured along it.

    Args:
        name: Each experiment needs its own.
        mesh: The body.
        bc: Its supports and loads, with one load step for each measurement.
        observations: What was measured, such as `Forces` and `Displacements`.
        role: A `"test"` specimen is predicted, and never trained on.
        material: What a mesh without phases is made of. Leave it out if there is only one.
        time: When each load step is reached, in seconds from rest. A relaxing law needs it.
        learn: `"phases"` finds where each material lies, and `"stiffness"` a factor on the
            energy of each cell. Both need `Displacements`.
        tolerance: The share by which its cross-section may be wrong, at 95 %. It widens the bands.
    """

    name: str = eqx.field(static=True)
    mesh: Mesh
    bc: BoundaryConditions
    observations: Sequence[AbstractObservation]
    role: Role = eqx.field(default="train", kw_only=True, static=True)
    material: str | None = eqx.field(default=None, kw_only=True, static=True)
    time: Float[np.ndarray, " steps"] | None = eqx.field(
        default=None, kw_only=True, converter=optional_floats
    )
    learn: Literal["phases", "stiffness"] | None = eqx.field(
        default=None, kw_only=True, static=True
    )
    tolerance: float = eqx.field(default=0.0, kw_only=True)
    _own_steps: Any = eqx.field(default=None, kw_only=True, repr=False)  # before a stack's padding
    _unknowns: tuple = eqx.field(default=(), kw_only=True, repr=False)
    # A homogeneous reading of the same test, from which a fit starts.
    _rough: Any = eqx.field(default=None, kw_only=True, repr=False)
    needs_solve, to_check = True, "the grips, the scale and the pairing"
    _aligned = staticmethod(stacking.aligned_specimens)

    @property
    def steps(self) -> int:
        return step_count(self.bc) or 1

    def __check_init__(self) -> None:
        check_options(self.name, self.role, self.tolerance)
        if self.bc.fixed.shape != self.mesh.points.shape:
            raise InputError(f'Specimen "{self.name}": its boundary conditions fit another mesh.')
        if self.time is not None:
            checked_times(self.time, self.steps)
        if self.learn not in (None, "phases", "stiffness"):
            raise InputError(f'Specimen "{self.name}": learn must be "phases" or "stiffness".')
        if self.learn and not any(seen._shows_map and seen.weight for seen in self.observations):
            raise InputError(
                f'Specimen "{self.name}": a map is learned from displacements, but none are '
                "observed."
            )
        for seen in self.observations:
            place = f'Specimen "{self.name}", {seen.name}'
            one = eqx.filter_eval_shape(type(seen).predict, seen, at_rest(self.mesh))
            if seen.measured.shape != (self.steps, *one.shape):
                raise InputError(
                    f"{place}: the measurements have the shape {seen.measured.shape}, but "
                    f"{self.steps} load steps need {(self.steps, *one.shape)}."
                )
            check_values(place, seen.measured, seen.weight, seen.noise)

    @property
    def measurements(self) -> list[Measurement]:
        steps = self.steps if self._own_steps is None else self._own_steps
        measurements = []
        for label, seen in zip(labels_of(self), self.observations):
            degrees = seen._degrees or (0, 0)
            given = (
                seen.measured,
                seen.weight,
                seen.noise,
                degrees[self.is_loaded],
                degrees[0] == 1,
            )
            measurements.append(
                Measurement(seen.name, f"{self.name}: {label}", *given, steps, **seen._traits)
            )
        return measurements

    @property
    def protocol(self) -> Protocol:
        loads = [seen for seen in self.measurements if seen.is_load]
        rig = (
            repr(self.mesh.formulation.revolves),
            *(type(term).__name__ for term in self.bc.terms),
        )
        kind = "specimen", *rig, *((seen.name, seen.directions) for seen in loads)
        peaks = [seen.measured.flat[np.nanargmax(np.abs(seen.measured))] for seen in loads]
        travel = np.abs(np.reshape(self.bc.displacement, (-1, self.mesh.points.size))).max(axis=1)
        rate = rate_of(travel / np.ptp(np.asarray(self.mesh.points), axis=0).max(), self.time)
        return Protocol(kind, np.array(peaks or [1.0]), rate)

    @property
    def has_map(self) -> bool:
        return self.mesh.stiffness is not None

    @property
    def is_loaded(self) -> bool:
        return is_loaded(self.bc)

    def _under(self, parameters: Parameters) -> "Specimen":
        """As in `solve`, a lone law ignores any phases."""
        specimen = self
        if self.mesh.phases and not isinstance(parameters.model, Mapping):
            specimen = replaced(self, mesh=replaced(self.mesh, phases={}))
        return specimen._with(parameters.extras.get(self.name, ()))

    def _with(self, extras: Sequence[AbstractExtra]) -> "Specimen":
        mesh, bc = self.mesh, self.bc
        for extra in extras:
            mesh, bc = extra._reshaped(mesh, self.is_loaded), extra._loaded(bc)
        specimen = self if mesh is self.mesh else replaced(self, mesh=mesh, learn=None)
        return specimen if bc is self.bc else replaced(specimen, bc=bc)

    def _named_materials(self, laws: Laws) -> list[str]:
        if self.mesh.phases:
            return list(self.mesh.phases)
        if self.learn == "phases" and self.material is None:
            return list(laws)
        return super()._named_materials(laws)

    def _run(self, laws: Laws) -> tuple[tuple[Array, ...], Float[Array, "states 3 3"]]:
        model = {name: laws[name] for name in materials_of(self, laws)}
        with self._as_place():
            # Forward mode can be transposed, and so serves jax.grad and jax.jacfwd alike.
            options = {"time": self.time, "adjoint": ForwardMode(), "throw": False}
            solution = solve(self.mesh, model, self.bc, **options)
        states = with_steps(State(solution.displacement, solution.pressure, solution.reactions))
        return observe(self.observations, states), _gradients(self.mesh, states.displacement)


def with_steps(state: State) -> State:
    return state if state.pressure.ndim > 1 else State._make(field[None] for field in state)


@eqx.filter_jit
def observe(observations: Sequence[AbstractObservation], states: State) -> tuple[Array, ...]:
    return jax.vmap(lambda state: tuple(seen.predict(state) for seen in observations))(states)


@eqx.filter_jit
def _gradients(mesh: Mesh, displacements: Float[Array, "steps nodes 3"]) -> Array:
    farthest = displacements[jax.numpy.argmax(jax.numpy.sum(displacements**2, axis=(1, 2)))]
    return deformation_gradients(mesh, farthest).reshape(3, 3, -1).transpose(2, 0, 1)


def labels_of(specimen: Specimen) -> list[str]:
    """A name of its own for each observation: "force", "force 2" and so on."""
    names = [observation.name for observation in specimen.observations]
    counts = [names[: index + 1].count(name) for index, name in enumerate(names)]
    return [name if count == 1 else f"{name} {count}" for name, count in zip(names, counts)]
