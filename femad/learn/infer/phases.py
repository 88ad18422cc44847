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
from femad.learn.simulation.door import solve_all
from femad.learn.solvers.forward import AbstractForwardSolver, FiniteElements
from femad.models import parameters as vectors
from femad.models.law import unit_of_stress

# A second material must differ by this factor, and halve the held-out squared error. A mesh's
# own error and an uneven thickness make fainter patterns.
_LEAST_CONTRAST, _LEAST_GAIN = 1.3, 0.5**0.5
_ROUNDS = 50
_EDGE = 0.1  # of a step's height: the width of its sigmoid
_STRAY = 0.01  # of the volume at either end of the scale, which a few bad cells may take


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
        field, heights = self.value[: -len(self.middles)], self.value[-len(self.middles) :]
        return heights @ jax.nn.sigmoid((field[None] - self.middles) / self.widths)


def with_maps(
    start: Parameters,
    experiments: Sequence[Experiment],
    frozen: Collection[str],
    solver: AbstractForwardSolver,
) -> tuple[Parameters, dict[str, Map]]:
    """The starting laws with each map as an extra, and what was learned."""
    maps, laws, extras = {}, start.laws, dict(start.extras)
    for specimen in (specimen for specimen in specimens_in(experiments) if specimen.learn):
        if not isinstance(solver, FiniteElements):
            raise InputError("A map needs femad's own solver. Leave out solver=.")
        with threadpool_limits(1):
            training = MapTraining(specimen, laws, solver)
            learned = learn_map(training)
            extra: AbstractExtra = StiffnessMap(np.log(learned.stiffness))
            if specimen.learn == "phases":
                learned = with_phases(learned, training, materials_of(specimen, laws))
                extra = PhaseMap(specimen.mesh.with_phases(np.asarray(learned.phases)).phases)
                laws |= _with_contrast(laws, learned, frozen) if not maps else {}
        others = (extra for extra in extras.get(specimen.name, ()) if not extra.is_map)
        maps[specimen.name], extras[specimen.name] = learned, (extra, *others)
    return Parameters(laws, extras), maps


def boundary_shifts(problem: Problem, at: Evaluation, name: str) -> dict[str, np.ndarray]:
    """What the predictions of a specimen would change by, if its learned inclusions were larger.

    A map places a boundary to about half a cell, which counts as one standard deviation.
    """
    for run, path in zip(problem.simulations_at(at.values), at.states):
        if run.specimen.name != name or len(shares := run.specimen.mesh.phases) < 2:
            continue
        pairs = Grid.of(run.specimen.mesh).pairs
        matrix, grown = max(shares, key=lambda key: np.sum(shares[key])), {}
        for key in shares.keys() - {matrix}:
            inside, beside = np.asarray(shares[key]), np.zeros(np.shape(shares[key]))
            np.maximum.at(
                beside, pairs.ravel(), inside[pairs[:, ::-1].ravel()].mean(1, keepdims=True)
            )
            grown[key] = inside + np.asarray(shares[matrix]) * beside / 2 / (len(shares) - 1)
        grown[matrix] = 1 - sum(grown.values())
        other = run.under([*run.extras, PhaseMap({key: grown[key] for key in shares})])
        ((states, failure),) = solve_all([other], problem.space.laws(at.values), [path])
        if failure is not None:
            raise failure
        before, after = (
            map(np.stack, zip(*map(run.observe, solved.values()))) for solved in (path, states)
        )
        return {
            m.label: new - old for m, old, new in zip(problem.measurements[name], before, after)
        }
    return {}


def _with_contrast(laws: Laws, learned: Map, frozen: Collection[str]) -> Laws:
    """Laws that start as stiff against each other as their phases are in the map."""
    scaled, modulus = {}, unit_of_stress(next(iter(laws.values())))
    for name in set(learned.phases if learned.phases is not None else ()) - set(frozen):
        law, level = laws[name], np.median(learned.stiffness[learned.phases == name])
        scaled[name] = vectors.stiffer(law, level * modulus / unit_of_stress(law))
    return scaled


def with_phases(learned: Map, training: MapTraining, materials: Sequence[str]) -> Map:
    """The materials take the levels of the map, in the order of their areas."""
    logs = training.grid.levelled(np.log(learned.stiffness), training.across)
    volumes = training.grid.volumes
    levels = _levels(logs, volumes, len(materials))
    while len(levels) > 1 and np.diff(levels).min() < np.log(_LEAST_CONTRAST):
        levels = _levels(logs, volumes, len(levels) - 1)
    if learned.held_out_error > _LEAST_GAIN * learned.uniform_error:
        levels = levels[:1]
    if len(levels) > 1:
        # The map is trained again as steps between its levels, whose heights are trained too.
        heights, middles = np.diff(levels), (levels[1:] + levels[:-1])[:, None] / 2
        stepped = _SteppedMap(np.append(logs, heights), middles, _EDGE * heights[:, None])
        stepped = training.descend(stepped, learned.weight)
        logs, levels = np.asarray(stepped.logs), np.cumsum([0.0, *stepped.value[len(logs) :]])
        error = training.held_out_errors[1]
        learned = learned._replace(stiffness=np.exp(logs - volumes @ logs), held_out_error=error)
    distances = np.abs(logs[:, None] - levels)
    nearest = distances.argmin(axis=1)
    ranks = np.argsort(np.argsort(-np.bincount(nearest, volumes, len(levels)), kind="stable"))
    two = np.sort(np.c_[distances, np.full(len(logs), np.inf)], axis=1)
    doubt = 2 * two[:, 0] / (two[:, 0] + two[:, 1])
    return learned._replace(phases=np.array(materials, dtype=object)[ranks[nearest]], doubt=doubt)


def _levels(logs: Cells, volumes: Cells, count: int) -> np.ndarray:
    """Lloyd's clustering by medians, from levels that span the map."""
    order = np.argsort(logs)

    def quantile(share: float, members: np.ndarray) -> float:
        ranked = order[members[order]]
        return logs[ranked][np.cumsum(volumes[ranked]) >= share * volumes[ranked].sum()][0]

    everywhere = np.ones(len(logs), bool)
    levels = np.linspace(quantile(_STRAY, everywhere), quantile(1 - _STRAY, everywhere), count)
    for _ in range(_ROUNDS):
        nearest = np.abs(logs[:, None] - levels).argmin(axis=1)
        levels = np.array(
            [quantile(0.5, nearest == k) if k in nearest else levels[k] for k in range(count)]
        )
    return levels
