"""Which specimens share a program, and which backend each gets."""

import math
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from femad._backend import backend
from femad.fem.boundary import at_step
from femad.fem.mesh.mesh import Mesh
from femad.fem.solve import without_names
from femad.fem.stacking import padded_meshes, padded_to, rounded_up
from femad.fem.step import Settings
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.specimen import Specimen, intervals_in
from femad.learn.simulation.simulation import Simulation
from femad.learn.solvers.backend import UserBackend
from femad.learn.solvers.finite_elements import (
    FiniteElements,
    factorises_on_host,
    runs_on_host,
    settings_for,
)
from femad.learn.solvers.host import HostBackend
from femad.learn.solvers.interface import AbstractForwardSolver
from femad.learn.solvers.paths import structure_of, takes_single_steps
from femad.learn.solvers.xla import XlaBackend


def simulations_of(
    specimens: Sequence[Specimen],
    laws: Laws,
    solver: AbstractForwardSolver,
    *,
    is_repeated: bool = True,
    needs_sensitivities: bool = True,
) -> list[Simulation]:
    """A simulation for each specimen, in their order.

    Args:
        specimens: Each needs its own name.
        laws: Later calls may change their parameters, but not their structure.
        solver: What solves them.
        is_repeated: Whether they will be solved often enough to repay a costly linear solver.
        needs_sensitivities: Whether their programs must be able to differentiate.
    """
    simulations: list[Simulation] = []
    built_in = []
    for specimen in specimens:
        model = {name: laws[name] for name in materials_of(specimen, laws)}
        if takes_single_steps(solver, model):
            simulations.append(Simulation.of(specimen, laws, UserBackend(solver), specimen.mesh))
        else:
            built_in.append(specimen)

    for group in _of_similar_size(built_in, laws):
        assert isinstance(solver, FiniteElements)
        unnamed = [without_names(specimen.mesh) for specimen in group]
        settings = settings_for(solver, unnamed[-1], is_repeated)
        meshes = rounded_up(unnamed) if factorises_on_host(settings) else padded_meshes(unnamed)
        if runs_on_host(settings):
            for specimen, mesh in zip(group, meshes):
                own = HostBackend(mesh, settings, _count_segments(specimen, laws))
                simulations.append(Simulation.of(specimen, laws, own, mesh))
        else:
            for alike in _of_one_structure(group, meshes, laws):
                simulations += _on_xla(alike, laws, settings, needs_sensitivities)
    by_name = {simulation.name: simulation for simulation in simulations}
    return [by_name[specimen.name] for specimen in specimens]


def _of_similar_size(
    specimens: Sequence[Specimen], laws: Laws, largest_ratio: float = 2.0
) -> list[list[Specimen]]:
    """Groups whose meshes are padded to one size, each from its smallest mesh to its largest.

    No mesh grows by more than `largest_ratio`, so padding at most doubles the work of a solve.
    """
    groups: dict[Hashable, list[list[Specimen]]] = {}
    for specimen in sorted(specimens, key=lambda each: len(each.mesh.cells)):
        mesh = specimen.mesh
        kind = (
            repr(mesh.formulation),
            bool(mesh.phases),
            mesh.stiffness is None,
            mesh.frames is None,
            intervals_in(specimen, laws) is None,
        )
        of_kind = groups.setdefault(kind, [])
        if not of_kind or len(mesh.cells) > largest_ratio * len(of_kind[-1][0].mesh.cells):
            of_kind.append([])
        of_kind[-1].append(specimen)
    return [group for of_kind in groups.values() for group in of_kind]


def _of_one_structure(
    specimens: Sequence[Specimen], meshes: Sequence[Mesh], laws: Laws
) -> list[list[tuple[Specimen, Mesh]]]:
    """Like specimens have the same materials and kinds of load, so they can go in one call."""
    groups: dict[Hashable, list[tuple[Specimen, Mesh]]] = {}
    for specimen, mesh in zip(specimens, meshes):
        # A call holds single steps, or whole paths if the laws have a history.
        steps = 0 if intervals_in(specimen, laws) is None else np.zeros(1, int)
        bc = at_step(padded_to(specimen.bc, len(mesh.points)), steps)
        materials = tuple(mesh.phases or materials_of(specimen, laws))
        groups.setdefault((materials, structure_of(bc)), []).append((specimen, mesh))
    return list(groups.values())


def _on_xla(
    alike: Sequence[tuple[Specimen, Mesh]],
    laws: Laws,
    settings: Settings,
    needs_sensitivities: bool,
) -> list[Simulation]:
    """A call takes all segments that train, or an equal share of them for each device."""
    specimens = [specimen for specimen, _ in alike]
    training = [specimen for specimen in specimens if specimen.role == "train"] or specimens
    segments = sum(_count_segments(specimen, laws) for specimen in training)
    has_history = intervals_in(specimens[0], laws) is not None
    shared = XlaBackend(
        [mesh for _, mesh in alike],
        settings,
        # Where XLA only stands in for the host backend, the cores take one segment each.
        segments=math.ceil(segments / jax.device_count()) if backend() == "xla" else 1,
        steps=max(specimen.steps for specimen in specimens) if has_history else 1,
        needs_sensitivities=needs_sensitivities,
    )
    return [
        Simulation.of(specimen, laws, shared, mesh, place)
        for place, (specimen, mesh) in enumerate(alike)
    ]


def _count_segments(specimen: Specimen, laws: Laws) -> int:
    return specimen.steps if intervals_in(specimen, laws) is None else 1
