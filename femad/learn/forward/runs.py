"""Running specimens through a forward solver, each load step from its last equilibrium."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree
from threadpoolctl import threadpool_limits

from femad._errors import FemadError
from femad.fem.boundary import BoundaryConditions, at_step
from femad.fem.elements.fields import deformation_gradients
from femad.fem.mesh.mesh import Mesh, phase_labels
from femad.fem.solve import without_names
from femad.fem.stacking import padded_meshes, padded_to
from femad.fem.step import State
from femad.learn.experiments import Specimen, materials_of
from femad.learn.forward import workers
from femad.learn.forward.programs import Program
from femad.learn.forward.solver import AbstractForwardSolver, FiniteElements
from femad.learn.observations import AbstractObservation
from femad.models.law import AbstractLaw

Laws = Mapping[str, AbstractLaw]

_SIMILAR = 2.0  # meshes within this ratio of sizes are padded to share a program


class Simulation:
    """One specimen, ready to solve. States have the size of the padded mesh."""

    def __init__(self, specimen: Specimen, mesh: Mesh, laws: Laws, solver: AbstractForwardSolver):
        self.specimen, self.mesh, self.solver = specimen, mesh, solver
        self.materials = materials_of(specimen, laws)
        self.sizes = len(specimen.mesh.points), len(specimen.mesh.cells)
        self.bc = padded_to(specimen.bc, len(mesh.points))
        self.states: dict[int, State] = {}
        labels = phase_labels(specimen.mesh, self.materials[0])[:, 4 * mesh.mirror :]
        self._members = {name: np.nonzero(labels == name) for name in self.materials}
        blind = [eqx.tree_at(lambda it: it.measured, it, None) for it in specimen.observations]
        self._observers = jax.tree.map(
            lambda it: jax.device_put(it) if eqx.is_array(it) else it, blind
        )

    @property
    def rest(self) -> State:
        nodal = np.zeros(self.mesh.points.shape)
        return State(nodal, np.zeros(len(self.mesh.cells)), nodal)  # pyright: ignore[reportArgumentType]

    def problem(self, laws: Laws, step: int) -> tuple[Mesh, Any, BoundaryConditions]:
        return self.mesh, self.own(laws), at_step(self.bc, step)

    def own(self, by_material: Mapping[str, Any]) -> Any:
        """The part of a model, or of its tangents, that this mesh uses."""
        if not self.mesh._phases:
            return by_material[self.materials[0]]
        return {name: by_material[name] for name in self.mesh._phases}

    def observe(self, state: State) -> list[np.ndarray]:
        return jax.device_get(list(_observe(self._observers, state, self.sizes)))

    def observe_traced(self, state: State) -> tuple[Array, ...]:
        return _observe_traced(self._observers, state, self.sizes)

    def observe_changes(self, state: State, changes: State) -> list[Float[np.ndarray, "k ..."]]:
        return jax.device_get(list(_observe_changes(self._observers, state, changes, self.sizes)))

    def deformations(self, state: State) -> dict[str, Float[np.ndarray, "points 3 3"]]:
        """The deformation gradient at every quadrature point, by material."""
        gradients = np.asarray(_deformations(self.mesh, state.displacement)[0])
        return {name: gradients[members] for name, members in self._members.items()}


def simulations(
    specimens: Sequence[Specimen], laws: Laws, solver: AbstractForwardSolver
) -> list[Simulation]:
    meshes = [specimen.mesh for specimen in specimens]
    if isinstance(solver, FiniteElements):
        groups: list[list[int]] = []

        def kind(index: int) -> tuple[bool, bool, int]:
            return meshes[index].mirror, bool(meshes[index]._phases), len(meshes[index].cells)

        def share_a_program(smaller: int, larger: int) -> bool:
            one, other = kind(smaller), kind(larger)
            return one[:2] == other[:2] and other[2] <= _SIMILAR * one[2]

        for index in sorted(range(len(meshes)), key=kind):
            if not groups or not share_a_program(groups[-1][0], index):
                groups.append([])
            groups[-1].append(index)
        for group in groups:
            for index, mesh in zip(group, padded_meshes([without_names(meshes[i]) for i in group])):
                meshes[index] = mesh
    return [Simulation(it, mesh, laws, solver) for it, mesh in zip(specimens, meshes)]


def solve_all(
    runs: Sequence[Simulation], laws: Laws, *, give_up: bool = False
) -> list[dict[int, State | str]]:
    """Each run's state at each step, or why there is none. `give_up` stops at the first failure."""
    failed = threading.Event()

    def work(task: tuple[int, range]) -> list[workers.Record]:
        index, steps = task
        run, last, records = runs[index], runs[index].rest, []
        for step in steps:
            record = {"run": np.array(index), "step": np.array(step)}
            if give_up and failed.is_set():
                break
            try:
                last = jax.device_get(
                    run.solver.solve(*run.problem(laws, step), run.states.get(step, last))
                )
                record |= last._asdict()
            except FemadError as error:
                failed.set()
                record["error"] = np.array(
                    f'Specimen "{run.specimen.name}", load step {step + 1}: {error}'
                )
            records.append(record)
        return records

    tasks = []
    for index, run in enumerate(runs):
        count = run.specimen.steps
        # With no earlier states, a step starts from one before it. Two chains keep two cores busy.
        stride = count if len(run.states) == count else 2 if len(runs) < 4 else 1
        tasks += [(index, range(first, count, stride)) for first in range(min(stride, count))[::-1]]
    outcomes: list[dict[int, State | str]] = [{} for _ in runs]
    for record in workers.run(work, tasks, is_thread_safe(runs)):
        outcome = (
            str(record["error"])
            if "error" in record
            else State._make(map(record.get, State._fields))
        )
        outcomes[int(record["run"])][int(record["step"])] = outcome
    return [dict(sorted(it.items())) for it in outcomes]


def is_thread_safe(runs: Sequence[Simulation]) -> bool:
    return all(isinstance(run.solver, FiniteElements) for run in runs)


def sharing_cores(runs: Sequence[Simulation]) -> AbstractContextManager:
    """The matrices are small, so the cores do more on separate load steps than inside BLAS.

    A user's solver takes one step at a time, and keeps its threads.
    """
    return threadpool_limits(1) if is_thread_safe(runs) else nullcontext()


def _predictions(
    observers: Sequence[AbstractObservation], state: State, sizes: tuple[int, int]
) -> tuple[Array, ...]:
    nodes, cells = sizes
    own = State(state.displacement[:nodes], state.pressure[:cells], state.reactions[:nodes])
    return tuple(observer.predict(own) for observer in observers)


_observe = Program(_predictions)
_observe_traced = eqx.filter_jit(_predictions)


@Program
def _observe_changes(
    observers: Sequence[AbstractObservation], state: State, changes: PyTree, sizes: tuple[int, int]
) -> tuple[Array, ...]:
    _, linear = jax.linearize(lambda it: _predictions(observers, it, sizes), state)
    return jax.vmap(linear)(changes)


@Program
def _deformations(mesh: Mesh, displacement: Array) -> tuple[Array]:
    return (deformation_gradients(mesh, displacement).transpose(3, 2, 0, 1),)
