"""A map of stiffness, learned from displacements under an edge-preserving prior.

It is an extra, with one logarithmic factor for each cell. L-BFGS minimises

    ln(robust loss) + weight * total variation,

on adjoint gradients. The logarithm makes the weight independent of the noise. The weight is
lowered while that helps on patches of points which the map never sees.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize
from scipy.sparse.linalg import splu

from femad._arrays import replaced
from femad._errors import FemadError
from femad.fem.boundary import at_step
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.parameters import AbstractExtra, Parameters, stiffened
from femad.learn.experiments.specimen import Specimen
from femad.learn.experiments.surface import patches
from femad.learn.infer.grid import Cells, Grid
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.loss import Loss
from femad.learn.pure.space import Space
from femad.learn.simulation import workers
from femad.learn.solvers.forward import FiniteElements
from femad.models.laws.wrapper import relaxed

_FRAMES = (0.5, 1.0)  # shares of the largest motion, at which the map is trained
_PATCHES, _HELD_OUT = 14, 0.2  # a side, and their share
_WEIGHTS = (0.3, 0.1, 0.03, 0.01)  # the prior's, for a jump of e across the whole specimen
_WORTHWHILE = 0.9  # of the held-out misfit: what a weaker prior must reach to be preferred
_ITERATIONS = 18  # at each weight
_STALLED = 2e-4
_SMOOTHING = 0.02  # of the specimen's size
_FIRST_STEP = 0.2  # root mean square, in the logarithm
_WIDEST = 5.0  # in the logarithm, either way
_RTOL = 1e-6  # of each solve; the map needs far less than a fit does


class Map(NamedTuple):
    """What was learned of a specimen, cell by cell.

    Attributes:
        stiffness: The factor on each cell's energy. With phases, it is what they were read from.
        phases: The material of each cell, if phases were learned.
        doubt: With phases, from 0 where a cell is clearly of its material to 1 midway.
        held_out_error: The displacement error on points that the map was not trained on.
        uniform_error: The same error with no map.
        weight: The weight of the prior that was chosen.
    """

    stiffness: Cells
    phases: np.ndarray | None
    doubt: Cells | None
    held_out_error: float
    uniform_error: float
    weight: float


class StiffnessMap(AbstractExtra):
    """The logarithm of a factor on each cell's energy."""

    value: Any
    name = "stiffness"
    is_map = True

    @property
    def logs(self) -> Any:
        return self.value

    def _reshaped(self, mesh: Mesh, is_loaded: bool) -> Mesh:
        return stiffened(mesh, _factors(self))


@jax.jit
def _factors(extra: StiffnessMap) -> Float[Array, " cells"]:
    return jnp.exp(jnp.clip(extra.logs, -_WIDEST, _WIDEST))


@jax.jit
@jax.value_and_grad
def _variation(value: Array, extra: StiffnessMap, grid: Grid) -> Array:
    return jnp.sum(grid.variation(replaced(extra, value=value).logs) ** 2) / 2


class MapTraining:
    """A specimen's displacements in a few frames, under a slow loading and the starting laws."""

    def __init__(self, specimen: Specimen, laws: Laws, solver: FiniteElements):
        seen: Any = next(seen for seen in specimen.observations if seen._shows_map)
        sizes = np.nan_to_num(np.sqrt(np.nansum(seen.measured**2, axis=(1, 2))))
        steps = sorted({int(np.argmax(sizes >= share * sizes.max())) for share in _FRAMES})
        mesh, names = replaced(specimen.mesh, stiffness=None), materials_of(specimen, laws)
        if specimen.learn == "phases":
            mesh, names = replaced(mesh, phases={}), names[:1]
        regions = patches(seen.points, _PATCHES)
        self.held_out = np.random.default_rng(0).random(_PATCHES**2)[regions] < _HELD_OUT
        self.measured = seen.measured[steps]
        self.frames = [
            Specimen(
                f"{specimen.name}, frame {step + 1}",
                mesh,
                at_step(specimen.bc, step),
                [
                    replaced(
                        seen,
                        measured=np.where(self.held_out[:, None], np.nan, field)[None],
                        noise=None,
                    )
                ],
                material=names[0],
            )
            for step, field in zip(steps, self.measured)
        ]
        self.laws = {name: relaxed(laws[name]) for name in names}
        self.solver = dataclasses.replace(solver, root_finder=Newton(rtol=_RTOL))
        self.grid = Grid.of(mesh)
        self.states: Any = None
        motion = self.measured[-1]
        load = np.linalg.eigh(np.cov(motion[np.isfinite(motion[:, 0])].T))[1]
        self.across = np.asarray(mesh.points)[np.asarray(mesh.cells), :2].mean(axis=1) @ load[:, 0]

    def _problems(self, extra: StiffnessMap) -> list[Problem]:
        """One for each frame, so that each core gets one."""
        spaces = (
            Space(Parameters(self.laws, {frame.name: [extra]}), self.laws) for frame in self.frames
        )
        loss = Loss("none", robust=True)
        return [
            Problem.of(loss, space, [frame], self.solver)
            for space, frame in zip(spaces, self.frames)
        ]

    def descend(self, extra: StiffnessMap, weight: float, iterations: int = _ITERATIONS) -> Any:
        """The map that L-BFGS reaches from `extra`."""
        problems, grid, count = self._problems(extra), self.grid, len(self.grid.volumes)
        start, is_extra = problems[0].space.start, problems[0].space.is_extra
        if self.states is None:
            self.states = [[{0: problem.simulations[0].rest}] for problem in problems]
        else:
            pairs = zip(problems, self.states)
            problems = [
                problem.recalibrated(Evaluation(start, states, {})) for problem, states in pairs
            ]
        # Steps are smooth at first, so that large features form before the cells' own noise.
        smoothed = splu(grid.smoothing(_SMOOTHING * np.sqrt(count))).solve
        lowest: Any = np.inf, extra, self.states

        def preconditioned(step: np.ndarray) -> np.ndarray:
            return _FIRST_STEP * np.append(np.sqrt(count) * smoothed(step[:count]), step[count:])

        def value_and_gradient(raw: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal lowest
            values = start.copy()
            values[is_extra] += preconditioned(raw)
            tasks = [
                (problem, values, states) for problem, states in zip(problems, self.states or ())
            ]
            try:
                outcomes = workers.each(
                    lambda problem, *at: problem.gradient(*at, problem.batches), tasks
                )
            except FemadError:
                if not np.isfinite(lowest[0]):
                    raise
                return lowest[0] + 1.0, np.zeros(len(raw))
            self.states, loss = (
                [at.states for at, _ in outcomes],
                sum(at.loss for at, _ in outcomes) + 1e-300,
            )
            variation, pull = jax.device_get(_variation(values[is_extra], extra, grid))
            if (total := np.log(loss) + weight * variation) < lowest[0]:
                lowest = total, replaced(extra, value=values[is_extra]), self.states
            return total, preconditioned(
                sum(slopes[is_extra] for _, slopes in outcomes) / loss + weight * pull
            )

        raw = np.zeros(len(extra.value))
        options = {"maxiter": iterations, "maxfun": iterations + 4, "maxcor": 30, "ftol": _STALLED}
        if iterations:
            optimize.minimize(value_and_gradient, raw, jac=True, method="L-BFGS-B", options=options)
        else:
            value_and_gradient(raw)
        extra, self.states = lowest[1:]
        runs = (problem.simulations[0] for problem in problems)
        self.predicted = np.stack(
            [run.observe(paths[0][0])[0] for run, paths in zip(runs, self.states)]
        )
        return extra

    @property
    def held_out_errors(self) -> tuple[float, float]:
        """Of the last map, on the points that it never saw: a robust mean square, and the error."""
        measured = self.measured[:, self.held_out]
        gaps = np.linalg.norm(self.predicted[:, self.held_out] - measured, axis=2)
        return float(np.nanmean(gaps) ** 2), float(
            np.sqrt(np.nansum(gaps**2) / np.nansum(measured**2))
        )


def learn_map(training: MapTraining) -> Map:
    """A map for laws as they start. It is uniform unless one helps on the held-out points."""
    grid = training.grid
    logs = training.descend(StiffnessMap(np.zeros(len(grid.volumes))), 0.0, iterations=0).logs
    best_score, error = training.held_out_errors
    best = Map(np.exp(logs), None, None, error, error, np.inf)
    for weight in _WEIGHTS:
        logs = training.descend(StiffnessMap(grid.levelled(logs, training.across)), weight).logs
        score, error = training.held_out_errors
        if score < _WORTHWHILE * best_score:
            best_score, factors = score, np.exp(logs - grid.volumes @ logs)
            best = best._replace(stiffness=factors, held_out_error=error, weight=weight)
        elif weight != _WEIGHTS[0]:
            break
    return best
