"""How the specimens' residuals change along each direction of the laws' stress, and each extra."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from femad.learn.experiments.base import Laws
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.surface import patches
from femad.learn.homogeneous.stresses import Samples
from femad.learn.problem import samples
from femad.learn.problem.basis import FAINTEST, Basis, Sampler, basis
from femad.learn.problem.problem import Problem
from femad.learn.pure.space import Space
from femad.learn.simulation import workers
from femad.learn.simulation.door import is_thread_safe, solve_all
from femad.learn.simulation.simulation import Path, Simulation
from femad.models import parameters
from femad.models.law import has_history
from femad.models.parameters import Vector

_FINER = 8  # times the samples, and its cube in the rank's threshold
_SERIES_REGIONS = 8
_DIFFERENCE = 1e-5  # by an extra that changes the solve: about the root of a solve's error


class Block(NamedTuple):
    """One observation's Gauss-Newton terms, by the bases' coordinates and then the extras.

    A field's gradient is kept by region, which shows how its errors are correlated.
    """

    matrix: Float[np.ndarray, "k k"]
    gradients: Float[np.ndarray, "steps regions k"]
    slopes: Float[np.ndarray, "steps k"]  # of the first predicted value
    losses: Float[np.ndarray, " steps"]
    left_out: Float[np.ndarray, " steps"]  # the loss's slope along what the bases leave out
    pulls: Float[np.ndarray, "steps shifts k"]  # what shifts of the predictions add to the gradient


def bases_at(
    problem: Problem,
    values: Vector,
    runs: Sequence[Simulation],
    paths: Sequence[Path],
    fine: bool = False,
) -> dict[str, Basis]:
    """`fine` takes more samples and fainter directions."""
    space, pools, bases = problem.space, samples.pools(runs, paths), {}
    for name in (name for name in space.trained if name in pools):
        law, span = space.templates[name], space.slices[name]
        if has_history(law):
            sampled = samples.in_time(name, runs, paths)
        else:
            sampled = Samples.timeless(samples.typical(pools[name], samples.SAMPLES * _FINER**fine))
        if (free := problem.free[span]).any():
            faintest = FAINTEST / _FINER ** (3 * fine)
            bases[name] = basis(Sampler(law, sampled, True), values[span], free, faintest)
    return bases


def extras_in(space: Space, runs: Sequence[Simulation]) -> list[int]:
    return [index for run in runs for index in space.extras_of(run.specimen.name)]


def blocks_at(
    problem: Problem,
    values: Vector,
    bases: dict[str, Basis],
    runs: Sequence[Simulation],
    paths: Sequence[Path],
    shifts: Sequence[Mapping[str, np.ndarray]] = ({},),
    last_only: bool = False,
) -> dict[str, Block]:
    """A block for each observation. They go by label, as each of the `shifts` does.

    `last_only` takes just the last of each specimen's independent steps.
    """
    space, extras = problem.space, extras_in(problem.space, runs)
    if not bases and not extras:
        return {}
    laws, tangents = space.laws(values), _tangents(space, bases)
    strengths = np.concatenate([np.zeros(0), *(sampled.strengths for sampled in bases.values())])[
        :, None
    ]
    solves = [_solves_by_extras(space, values, *pair) for pair in zip(runs, paths)]
    runs = [run.under(space.extras(values).get(run.specimen.name, ())) for run in runs]
    measurements = [run.specimen.measurements for run in runs]
    regions = {seen.label: _regions(seen) for of_specimen in measurements for seen in of_specimen}

    def block(index: int, column: int, step: int, plain: np.ndarray, changes: np.ndarray) -> Block:
        name, seen = runs[index].specimen.name, measurements[index][column]
        predicted, factors, by_extras = problem.adjusted(values, name, seen, plain)
        slopes, rest = np.split(changes.reshape(-1, plain.size) * factors.ravel(), [len(strengths)])
        of_extras = np.zeros((len(extras), plain.size))
        for extra, row in zip(space.extras_of(name), by_extras):
            moved = solves[index][extra][step][column] if extra in solves[index] else plain
            of_extras[extras.index(extra)] = row + np.ravel(factors * (moved - plain)) / _DIFFERENCE
        slopes = np.concatenate([slopes / strengths, of_extras])
        weigh = (problem.weightings.get(seen.label) or problem.loss._weighting(seen)).at(step)
        residual, scale = np.ravel(weigh(predicted)), np.ravel(weigh.slope(predicted))
        jacobian = slopes * scale
        return Block(
            jacobian @ jacobian.T,
            np.stack([np.bincount(regions[seen.label], row * residual) for row in jacobian], 1),
            slopes[:, 0],
            residual @ residual / 2,
            np.sum(rest * scale * residual),
            np.stack(
                [
                    jacobian
                    @ (scale * np.ravel(shift[seen.label][step] if seen.label in shift else 0))
                    for shift in shifts
                ]
            ),
        )

    def work(task: tuple[int, range]) -> list[workers.Record]:
        index, steps = task
        run, path = runs[index], paths[index]
        none = [[np.zeros(0)] * len(measurements[index])] * len(steps)
        return [
            block(index, column, step, *pair)._asdict()
            for step, changes in zip(
                steps, run.slopes(laws, steps, path, tangents) if bases else none
            )
            for column, pair in enumerate(zip(run.observe_plainly(path[step]), changes))
        ]

    tasks = [
        (i, steps)
        for i, run in enumerate(runs)
        for steps in (run.independent[-1:] if last_only else run.groups)
    ]
    labels = [seen.label for i, steps in tasks for _ in steps for seen in measurements[i]]
    records: dict[str, list[workers.Record]] = {}
    for label, record in zip(labels, workers.run(work, tasks, is_thread_safe(runs))):
        records.setdefault(label, []).append(record)
    stacked = {
        label: Block(*(np.stack([record[key] for record in of_steps]) for key in Block._fields))
        for label, of_steps in records.items()
    }
    return {
        label: terms._replace(matrix=terms.matrix.sum(axis=0)) for label, terms in stacked.items()
    }


def _solves_by_extras(space: Space, values: Vector, run: Simulation, path: Path) -> dict[int, list]:
    """For each extra that changes the solve, the plain observations once it has moved a little."""
    moved_values, name = {}, run.specimen.name
    for index in space.extras_of(name):
        moved = run.under(
            space.extras(values + _DIFFERENCE * (np.arange(len(values)) == index))[name]
        )
        if _changes_solve(space, index, run):
            ((states, failure),) = solve_all([moved], space.laws(values), [path])
            if failure is not None:
                raise failure
            moved_values[index] = [moved.observe_plainly(state) for state in states.values()]
    return moved_values


def _changes_solve(space: Space, index: int, run: Simulation) -> bool:
    owner, name = space.names[index]
    named = [extra for extra in space.template.extras[owner] if name.startswith(extra.name)]
    return run.specimen._with(named) is not run.specimen


def _tangents(space: Space, bases: dict[str, Basis]) -> Laws:
    """One stack of all materials' directions, and last the blend of what they leave out."""
    start = 0
    rows = np.zeros(
        (1 + sum(len(sampled.directions) for sampled in bases.values()), len(space.start))
    )
    for name, of_material in bases.items():
        rows[start : start + len(of_material.directions), space.slices[name]] = (
            of_material.directions
        )
        rows[-1, space.slices[name]] = of_material.rest
        start += len(of_material.directions)
    rows = rows if rows[-1].any() else rows[:-1]
    return {
        name: parameters.as_tangents(law, rows[:, space.slices[name]])
        for name, law in space.templates.items()
    }


def _regions(seen: Measurement) -> np.ndarray:
    size = seen.measured[0].size
    if seen.points is not None:
        return np.repeat(patches(seen.points), size // len(seen.points))
    return np.arange(size) * min(size, _SERIES_REGIONS) // size
