"""The mesh's own error, from one more solve on cells of half the size."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from femad._arrays import pad
from femad._compile import interpreted
from femad._errors import FemadError
from femad.fem.boundary import BoundaryConditions, at_step
from femad.fem.elements.fields import deformation_gradients
from femad.fem.elements.material import memory_at_rest
from femad.fem.linear.host_solvers import default_solver
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.fem.refinement import Refinement, cell_size_of, children_of, refined
from femad.fem.stacking import padded_to
from femad.fem.step import State
from femad.learn.experiments.base import Laws
from femad.learn.experiments.specimen import Specimen, labels_of
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.simulation.door import prepared
from femad.learn.simulation.simulation import Path, Simulation, at_rest, trimmed
from femad.learn.solvers.forward import FiniteElements
from femad.models.laws.history import FOREVER
from femad.models.response import Past

# The most cells of the finer mesh, for a plate (four children a cell) and for a solid (eight).
# More would take longer than the fit itself.
_MOST_CELLS = {4: 60_000, 8: 5_000}
_MATTERS = 0.01  # about what a load cell and a measured thickness are good to
_LEAST_VOLUME = 0.5  # of the coarse mesh's least: with less, Newton hardly finds its way
_RTOL = 1e-5  # far below any change that is worth telling
_MOST_FACTORISATIONS, _FROM_NEAR = 40, 12  # they bound the time that a failing solve can cost


class MeshError(NamedTuple):
    """What halving the cells does to each observation of a specimen."""

    shifts: list[np.ndarray]  # at every step
    changes: dict[str, float]  # relative, at the step that was solved


def mesh_errors(problem: Problem, at: Evaluation) -> dict[str, MeshError | None]:
    laws, errors = problem.space.laws(at.values), {}
    for run, path in zip(problem.simulations_at(at.values), at.states):
        try:
            errors[run.specimen.name] = mesh_error(run, laws, path)
        except (FemadError, MemoryError):
            errors[run.specimen.name] = None
    return errors


def mesh_error(run: Simulation, laws: Laws, path: Path) -> MeshError | None:
    """At the largest load step that the finer mesh can start from, for slow loading. The other
    steps follow in proportion.

    None if the solver is a user's, or the finer mesh is too large.
    """
    specimen, children = run.specimen._with(run.extras), children_of(run.specimen.mesh)
    too_large = children * len(specimen.mesh.cells) > _MOST_CELLS[children]
    if too_large or not isinstance(run.solver, FiniteElements):
        return None
    fine = refined(specimen.mesh)
    steps = sorted(path, key=lambda step: -float(np.linalg.norm(path[step].displacement)))
    states = {step: run.resized(path[step], padded=False) for step in steps}
    step = next(
        (index for index in steps if _is_whole(specimen.mesh, fine, states[index])), steps[-1]
    )
    state, bc = states[step], at_step(specimen.bc, step)
    # With history, the coarse mesh needs its slow solve too. Padded, it shares the fine program.
    meshes = [specimen.mesh] * (run.intervals is not None) + [fine.mesh]
    linear = default_solver(fine.mesh.topology.dissection, repeated=False)
    meshes, solver = prepared(
        meshes, FiniteElements(Newton(rtol=_RTOL), linear, _MOST_FACTORISATIONS)
    )

    def solved(unpadded: Mesh, padded: Mesh, bc: BoundaryConditions, guess: State) -> State:
        """A guess that breaks the new cells' volumes may mislead Newton, and then rest serves."""
        problem, rest = (padded, run.used(laws), padded_to(bc, len(padded.points))), at_rest(padded)
        # One endless step is slow loading, and needs no other kernels than training did.
        memory: Any = None if run.intervals is None else memory_at_rest(*problem[:2])
        past = None if memory is None else Past._make([memory, np.array(FOREVER)])
        with suppress(FemadError):
            if step == steps[0]:
                guess = State._make(map(pad, guess, map(np.shape, rest)))
                near = replace(solver, _patience=_FROM_NEAR)._advance(*problem, guess, past)
                return trimmed(near[0], unpadded)
        return trimmed(solver._advance(*problem, rest, past)[0], unpadded)

    state = state if run.intervals is None else solved(specimen.mesh, meshes[0], bc, state)
    finer = solved(fine.mesh, meshes[-1], fine.conditions(bc), fine.interpolated(state))
    finer = fine.restricted(finer)
    coarse, better = (run.observe(run.resized(each, padded=True)) for each in (state, finer))
    every_step = map(np.stack, zip(*map(run.observe, path.values())))
    shifts, changes = [], {}
    for label, rest, old, new, rows in zip(
        labels_of(specimen), run.observe(run.rest), coarse, better, every_step
    ):
        signal = np.ravel(old - rest)
        size = signal @ signal + 1e-300
        shares = (rows - rest).reshape(len(rows), -1) @ signal / size
        shifts.append(np.outer(shares, new - old))
        changes[label] = float(np.linalg.norm(new - old) / np.sqrt(size))
    return MeshError(shifts, changes)


def _is_whole(mesh: Mesh, fine: Refinement, state: State) -> bool:
    """A cell may be crushed at a corner, beyond its Gauss points, which a half of it shows."""
    both = (mesh, state), (fine.mesh, fine.interpolated(state))
    before, after = (np.linalg.det(_gradients(body, at.displacement).T).min() for body, at in both)
    return bool(after > _LEAST_VOLUME * before)


_gradients = interpreted(deformation_gradients)


def advice(specimen: Specimen, error: MeshError | None) -> list[str]:
    if error is None:
        return [f'"{specimen.name}" was not solved on a finer mesh. The bands lack its mesh error.']
    label, change = max(error.changes.items(), key=lambda item: item[1])
    if change < _MATTERS:
        return []
    size, label = cell_size_of(specimen.mesh), label.rstrip(" 0123456789")
    # Corners and clamps make the error fall only as fast as the cells' size.
    return [
        f'"{specimen.name}": cells of half the size change the {label} by {change:.1%}. The bands '
        f"include that. To narrow them, try cell_size = {size * _MATTERS / (2 * change):.2g}."
    ]
