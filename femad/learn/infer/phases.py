"""Specimens whose phases or stiffness are unknown get them before their laws are trained."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from femad.fem.mesh.mesh import Mesh
from femad.learn.experiments import Experiment, Specimen, materials_of
from femad.learn.forward.runs import Laws
from femad.learn.forward.solver import AbstractForwardSolver, FiniteElements
from femad.learn.infer.maps import Cells, Grid, Map, learn_map
from femad.learn.space import Parameters

# A second material must differ by this factor, and halve the held-out squared error. A mesh's
# own error and an uneven thickness make fainter patterns.
_LEAST_CONTRAST, _LEAST_GAIN = 1.3, 0.5**0.5
_ROUNDS = 50


def with_maps(
    laws: Laws,
    experiments: Sequence[Experiment],
    frozen: Collection[str],
    solver: AbstractForwardSolver,
) -> tuple[Laws, list[Experiment], list[str], dict[str, Map]]:
    """The starting laws, the experiments with their maps, the laws not to train, and the maps."""
    maps, mapped, laws = {}, [], dict(laws)
    for specimen in experiments:
        if not isinstance(specimen, Specimen) or specimen.learn is None:
            mapped.append(specimen)
            continue
        if not isinstance(solver, FiniteElements):
            raise InputError("A map needs femad's own solver. Leave out solver=.")
        names, mesh = materials_of(specimen, laws), specimen.mesh
        with threadpool_limits(1):
            found = learn_map(specimen, laws, solver)
        if specimen.learn == "stiffness":
            mesh = mesh.with_stiffness(found.stiffness)
        else:
            found = with_phases(found, mesh, names)
            mesh = mesh.with_phases(found.phases)  # pyright: ignore[reportArgumentType]
            laws |= _with_contrast(laws, found, frozen) if not maps else {}
        maps[specimen.name] = found
        mapped.append(dataclasses.replace(specimen, mesh=mesh, learn=None))
    trained = (experiment for experiment in mapped if experiment.role == "train")
    present = {name for experiment in trained for name in materials_of(experiment, laws)}
    return laws, mapped, [name for name in laws if name in frozen or name not in present], maps


def _with_contrast(laws: Laws, found: Map, frozen: Collection[str]) -> Laws:
    """Laws that start as stiff against each other as their phases are in the map."""
    scaled = {}
    for name in set(found.phases if found.phases is not None else ()) - set(frozen):
        space, level = (
            Parameters({name: laws[name]}),
            np.median(found.stiffness[found.phases == name]),
        )
        modulus = float(next(iter(laws.values()))._modulus)
        scaled[name] = space.law(
            name, space.scaled(space.start, level * modulus / float(laws[name]._modulus))
        )
    return scaled


def with_phases(found: Map, mesh: Mesh, materials: Sequence[str]) -> Map:
    """The materials take the levels of the map, in the order of their areas."""
    logs, volumes = np.log(found.stiffness), Grid.of(mesh).volumes
    levels = _levels(logs, volumes, len(materials))
    while len(levels) > 1 and np.diff(levels).min() < np.log(_LEAST_CONTRAST):
        levels = _levels(logs, volumes, len(levels) - 1)
    if found.held_out_error > _LEAST_GAIN * found.uniform_error:
        levels = levels[:1]
    distances = np.abs(logs[:, None] - levels)
    nearest = distances.argmin(axis=1)
    ranks = np.argsort(np.argsort(-np.bincount(nearest, volumes, len(levels)), kind="stable"))
    two = np.sort(np.c_[distances, np.full(len(logs), np.inf)], axis=1)
    doubt = 2 * two[:, 0] / (two[:, 0] + two[:, 1])
    return found._replace(phases=np.array(materials, dtype=object)[ranks[nearest]], doubt=doubt)


def _levels(logs: Cells, volumes: Cells, count: int) -> np.ndarray:
    """Lloyd's clustering by medians, from levels that span the map."""
    order = np.argsort(logs)

    def quantile(share: float, members: np.ndarray) -> float:
        own = order[members[order]]
        return logs[own[np.searchsorted(np.cumsum(volumes[own]), share * volumes[own].sum())]]

    everywhere = np.ones(len(logs), bool)
    levels = np.linspace(quantile(0.01, everywhere), quantile(0.99, everywhere), count)
    for _ in range(_ROUNDS):
        nearest = np.abs(logs[:, None] - levels).argmin(axis=1)
        levels = np.array(
            [quantile(0.5, nearest == k) if k in nearest else levels[k] for k in range(count)]
        )
    return levels
