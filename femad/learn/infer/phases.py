"""Specimens whose phases or stiffness are unknown get them before their laws are trained."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from femad._arrays import replaced
from femad._errors import InputError
from femad.fem.mesh.mesh import Mesh
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.lists import Experiment, specimens_in
from femad.learn.experiments.parameters import AbstractExtra, Parameters
from femad.learn.infer.grid import Cells, Grid
from femad.learn.infer.maps import Map, MapTraining, StiffnessMap, learn_map
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.simulation.door import solved_states
from femad.learn.solvers.finite_elements import FiniteElements
from femad.learn.solvers.interface import AbstractForwardSolver
from femad.models.law import unit_of_stress
from femad.models.parameters import stiffer


class PhaseMap(AbstractExtra):
    """Each material's share of each Gauss point."""

    value: Any
    name = "phases"
    is_map = True

    def _reshaped(self, mesh: Mesh, is_loaded: bool) -> Mesh:
        return replaced(mesh, phases=self.value)


class _SteppedMap(StiffnessMap):
    """A field for each cell, and then the heights of the steps that it climbs."""

    middles: Any
    widths: Any

    @property
    def logs(self) -> Any:
        field = self.value[: -len(self.middles)]
        heights = self.value[-len(self.middles) :]
        return heights @ jax.nn.sigmoid((field[None] - self.middles) / self.widths)


def with_maps(
    start: Parameters,
    experiments: Sequence[Experiment],
    frozen: Collection[str],
    solver: AbstractForwardSolver,
) -> tuple[Parameters, dict[str, Map]]:
    """The starting laws with each map as an extra, and by specimen name what was learned."""
    maps = {}
    laws = start.laws
    extras = dict(start.extras)
    for specimen in specimens_in(experiments):
        if not specimen.learn:
            continue
        if not isinstance(solver, FiniteElements):
            raise InputError("A map needs femad's own solver. Leave out solver=.")
        with threadpool_limits(1):
            training = MapTraining(specimen, laws, solver)
            learned = learn_map(training)
            extra: AbstractExtra = StiffnessMap(np.log(learned.stiffness))
            if specimen.learn == "phases":
                learned = with_phases(learned, training, materials_of(specimen, laws))
                extra = PhaseMap(specimen.mesh.with_phases(np.asarray(learned.phases)).phases)
                if not maps:
                    laws |= _with_contrast(laws, learned, frozen)
        others = [other for other in extras.get(specimen.name, ()) if not other.is_map]
        extras[specimen.name] = (extra, *others)
        maps[specimen.name] = learned
    return Parameters(laws, extras), maps


def boundary_shifts(problem: Problem, at: Evaluation, name: str) -> dict[str, np.ndarray]:
    """What the predictions of a specimen would change by, if its learned inclusions were larger.

    A map places a boundary to about half a cell, which counts as one standard deviation.
    """
    for simulation, states in zip(problem.simulations_at(at.values), at.states):
        mesh = simulation.specimen.mesh
        if simulation.name != name or len(mesh.phases) < 2:
            continue
        grown = simulation.under([*simulation.extras, PhaseMap(_with_inclusions_grown(mesh))])
        (grown_states,) = solved_states([grown], problem.space.laws(at.values), [states])
        changes = zip(simulation.observe_all(grown_states), simulation.observe_all(states))
        labels = [measurement.label for measurement in problem.measurements[name]]
        return {label: new - old for label, (new, old) in zip(labels, changes)}
    return {}


def _with_inclusions_grown(mesh: Mesh) -> dict[str, np.ndarray]:
    """The phases' shares, once the inclusions take half of each cell of the matrix beside them."""
    shares = {name: np.asarray(share) for name, share in mesh.phases.items()}
    pairs = Grid.of(mesh).pairs
    matrix = max(shares, key=lambda name: shares[name].sum())
    grown = {}
    for name in shares.keys() - {matrix}:
        beside = np.zeros(shares[name].shape)
        of_neighbours = shares[name][pairs[:, ::-1].ravel()].mean(axis=1, keepdims=True)
        np.maximum.at(beside, pairs.ravel(), of_neighbours)
        grown[name] = shares[name] + shares[matrix] * beside / 2 / (len(shares) - 1)
    grown[matrix] = 1 - sum(grown.values())
    return {name: grown[name] for name in shares}


def _with_contrast(laws: Laws, learned: Map, frozen: Collection[str]) -> Laws:
    """Laws that start as stiff against each other as their phases are in the map."""
    assert learned.phases is not None
    modulus = unit_of_stress(next(iter(laws.values())))
    scaled = {}
    for name in set(learned.phases) - set(frozen):
        level = np.median(learned.stiffness[learned.phases == name])
        scaled[name] = stiffer(laws[name], level * modulus / unit_of_stress(laws[name]))
    return scaled


def with_phases(
    learned: Map, training: MapTraining, materials: Sequence[str], edge: float = 0.1
) -> Map:
    """The materials take the levels of the map, in the order of their areas.

    The map is trained again as steps between its levels, whose heights are trained too. Each step
    is a sigmoid, whose width is `edge` times its height.
    """
    volumes = training.grid.volumes
    logs = training.grid.levelled(np.log(learned.stiffness), training.across)
    levels = _distinct_levels(learned, logs, volumes, len(materials))
    if len(levels) > 1:
        heights = np.diff(levels)
        middles = (levels[1:] + levels[:-1]) / 2
        start = _SteppedMap(np.append(logs, heights), middles[:, None], edge * heights[:, None])
        stepped, held_out = training.descend(start, learned.weight)
        levels = np.cumsum([0.0, *stepped.value[len(logs) :]])
        logs = np.asarray(stepped.logs)
        stiffness = np.exp(logs - volumes @ logs)
        learned = learned._replace(stiffness=stiffness, held_out_error=held_out.error)

    distances = np.abs(logs[:, None] - levels)
    level_of_cell = distances.argmin(axis=1)
    areas = np.bincount(level_of_cell, volumes, len(levels))
    rank_of_level = np.argsort(np.argsort(-areas, kind="stable"))
    phases = np.array(materials, dtype=object)[rank_of_level[level_of_cell]]
    # With a single level, the second nearest is infinitely far, and there is no doubt.
    nearest, second, *_ = np.sort(np.c_[distances, np.full(len(logs), np.inf)], axis=1).T
    return learned._replace(phases=phases, doubt=2 * nearest / (nearest + second))


def _distinct_levels(
    learned: Map, logs: Cells, volumes: Cells, most: int, least_contrast: float = 1.3
) -> np.ndarray:
    """A further material must differ by `least_contrast`, and halve the held-out squared error.

    A mesh's own error and an uneven thickness make fainter patterns than that.
    """
    levels = _levels(logs, volumes, most)
    while len(levels) > 1 and np.diff(levels).min() < np.log(least_contrast):
        levels = _levels(logs, volumes, len(levels) - 1)
    if learned.held_out_error**2 > learned.uniform_error**2 / 2:
        return levels[:1]
    return levels


def _levels(
    logs: Cells, volumes: Cells, count: int, stray: float = 0.01, rounds: int = 50
) -> np.ndarray:
    """Lloyd's clustering by medians, from levels that span the map.

    A few bad cells may take a `stray` share of the volume at either end of the scale.
    """
    order = np.argsort(logs)

    def quantile(share: float, members: np.ndarray) -> float:
        ranked = order[members[order]]
        return logs[ranked][np.cumsum(volumes[ranked]) >= share * volumes[ranked].sum()][0]

    everywhere = np.ones(len(logs), bool)
    levels = np.linspace(quantile(stray, everywhere), quantile(1 - stray, everywhere), count)
    for _ in range(rounds):
        nearest = np.abs(logs[:, None] - levels).argmin(axis=1)
        for level in np.unique(nearest):
            levels[level] = quantile(0.5, nearest == level)
    return levels
