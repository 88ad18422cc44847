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
from femad.fem.mesh.mesh import Mesh
from femad.fem.solve import intervals_of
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
    naming,
    optional_floats,
    rate_of,
)
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.observations import AbstractObservation, Measurement
from femad.learn.experiments.parameters import (
    AbstractExtra,
    Parameters,
    adjusted,
    as_parameters,
    reshaped,
)
from femad.learn.solvers.paths import LoadPath, solve_paths, unsolved
from femad.models.homogeneous import checked_times
from femad.models.law import Model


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
    # A member of a stack keeps here how many load steps it had before it was padded.
    _own_steps: Any = eqx.field(default=None, kw_only=True)
    _unknowns: tuple[AbstractExtra, ...] = eqx.field(default=(), kw_only=True)
    _rough: Curve | None = eqx.field(default=None, kw_only=True)
    needs_solve = True
    to_check = "the grips, the scale and the pairing"
    _aligned = staticmethod(stacking.aligned_specimens)

    def __check_init__(self) -> None:
        place = f'Specimen "{self.name}"'
        check_options(self.name, self.role, self.tolerance)
        if self.bc.fixed.shape != self.mesh.points.shape:
            raise InputError(f"{place}: its boundary conditions fit another mesh.")
        if self.time is not None:
            checked_times(self.time, self.steps)
        if self.learn not in (None, "phases", "stiffness"):
            raise InputError(f'{place}: learn must be "phases" or "stiffness".')
        if self.learn and not any(each.weight for each in filmed_fields(self)):
            raise InputError(
                f"{place}: a map is learned from displacements, but none are observed."
            )
        for observation in self.observations:
            self._check_observation(observation)

    def _check_observation(self, observation: AbstractObservation) -> None:
        place = f'Specimen "{self.name}", {observation.name}'
        one_step = eqx.filter_eval_shape(type(observation).predict, observation, at_rest(self.mesh))
        shape = (self.steps, *one_step.shape)
        if observation.measured.shape != shape:
            raise InputError(
                f"{place}: the measurements have the shape {observation.measured.shape}, but "
                f"{self.steps} load steps need {shape}."
            )
        check_values(place, observation.measured, observation.weight, observation.noise)

    def __repr__(self) -> str:
        if not eqx.is_array(self.mesh.cells):  # It is a filtered tree, such as a gradient.
            return eqx.tree_pformat(self)
        *stack, cells, _ = self.mesh.cells.shape
        observed = ", ".join(labels_of(self)) or "nothing"
        if stack:
            return f"Specimen(a stack of {stack[0]}, {cells} cells, observes {observed})"
        return (
            f'Specimen("{self.name}", {cells} cells, {self.steps} load steps, '
            f"observes {observed}, {self.role})"
        )

    def predict(self, parameters: Model | Parameters) -> tuple[Array, ...]:
        parameters = as_parameters(parameters)
        extras = parameters.extras.get(self.name, ())
        specimen = for_model(self, parameters.model).with_extras(extras)
        path = load_path(specimen, parameters.laws)
        (states,) = solve_paths([path], solver=None, adjoint=ForwardMode())
        return observed(self, states, extras)

    @property
    def steps(self) -> int:
        return step_count(self.bc) or 1

    @property
    def measurements(self) -> list[Measurement]:
        """One for each observation."""
        measurements = []
        for label, observation in zip(labels_of(self), self.observations):
            under_travel, under_load = observation._degrees or (0, 0)
            measurement = Measurement(
                name=observation.name,
                label=f"{self.name}: {label}",
                measured=observation.measured,
                weight=observation.weight,
                noise=observation.noise,
                degree=under_load if self.is_loaded else under_travel,
                is_load=under_travel == 1,
                steps=self.steps if self._own_steps is None else self._own_steps,
                **observation._traits,
            )
            measurements.append(measurement)
        return measurements

    @property
    def protocol(self) -> Protocol:
        """How the test was run, by which a fit knows its repeats."""
        loads = [measurement for measurement in self.measurements if measurement.is_load]
        kind = (
            "specimen",
            self.mesh.formulation.revolves,
            *(type(term).__name__ for term in self.bc.terms),
            *((load.name, load.directions) for load in loads),
        )
        peaks = [load.measured.flat[np.nanargmax(np.abs(load.measured))] for load in loads]
        travel = np.abs(np.reshape(self.bc.displacement, (-1, self.mesh.points.size))).max(axis=1)
        size = np.ptp(np.asarray(self.mesh.points), axis=0).max()
        return Protocol(
            kind=kind, direction=np.array(peaks or [1.0]), rate=rate_of(travel / size, self.time)
        )

    @property
    def has_map(self) -> bool:
        return self.mesh.stiffness is not None

    @property
    def is_loaded(self) -> bool:
        """Whether forces or pressures drive it, so that a stiffer law deforms less."""
        return is_loaded(self.bc)

    @property
    def unknown_extras(self) -> tuple[AbstractExtra, ...]:
        return self._unknowns

    @property
    def rough_curve(self) -> Curve | None:
        """The same test read as a homogeneous one, from which a fit starts. A tube may have one."""
        return self._rough

    def with_extras(self, extras: Sequence[AbstractExtra]) -> "Specimen":
        mesh, bc = reshaped(self.mesh, self.bc, extras)
        specimen = self
        if mesh is not self.mesh:
            specimen = replaced(specimen, mesh=mesh, learn=None)
        if bc is not self.bc:
            specimen = replaced(specimen, bc=bc)
        return specimen

    def _named_materials(self, laws: Laws) -> list[str]:
        if self.mesh.phases:
            return list(self.mesh.phases)
        if self.learn == "phases" and self.material is None:
            return list(laws)
        return super()._named_materials(laws)


def for_model(specimen: Specimen, model: Model) -> Specimen:
    """As in `solve`, a lone law ignores any phases."""
    if specimen.mesh.phases and not isinstance(model, Mapping):
        return replaced(specimen, mesh=replaced(specimen.mesh, phases={}))
    return specimen


def intervals_in(specimen: Specimen, laws: Laws) -> Any:
    """How long each load step takes. It is None unless a law of the specimen has a history."""
    used = [laws[name] for name in materials_of(specimen, laws)]
    with naming(specimen):
        return intervals_of(specimen.time, specimen.steps, used)


def load_path(specimen: Specimen, laws: Laws, guesses: State | None = None) -> LoadPath:
    """What a solver needs of a specimen. Without guesses, it starts from rest."""
    model = {name: laws[name] for name in materials_of(specimen, laws)}
    is_lone = not specimen.mesh.phases and len(model) == 1
    return LoadPath(
        mesh=specimen.mesh,
        model=next(iter(model.values())) if is_lone else model,
        bc=specimen.bc,
        time=None if intervals_in(specimen, laws) is None else specimen.time,
        guesses=unsolved(specimen.mesh, specimen.steps) if guesses is None else guesses,
    )


def observed(
    specimen: Specimen, states: State, extras: Sequence[AbstractExtra]
) -> tuple[Array, ...]:
    """What each observation would measure in these states, which have an axis of steps."""
    plain = _observe(specimen.observations, states)
    return tuple(
        adjusted(values, measurement, extras)
        for values, measurement in zip(plain, specimen.measurements)
    )


@eqx.filter_jit
def _observe(observations: Sequence[AbstractObservation], states: State) -> tuple[Array, ...]:
    return jax.vmap(lambda state: tuple(each.predict(state) for each in observations))(states)


def filmed_fields(specimen: Specimen) -> list[AbstractObservation]:
    """The observations from which a map of stiffness can be learned."""
    return [observation for observation in specimen.observations if observation._shows_map]


def labels_of(specimen: Specimen) -> list[str]:
    """A name of its own for each observation: "force", "force 2" and so on."""
    names = [observation.name for observation in specimen.observations]
    counts = [names[: index + 1].count(name) for index, name in enumerate(names)]
    return [name if count == 1 else f"{name} {count}" for name, count in zip(names, counts)]
