"""A map of stiffness, learned from displacements under an edge-preserving prior.

It is an extra, with one logarithmic factor for each cell. L-BFGS minimises

    ln(robust loss) + weight * total variation,

on adjoint gradients. The logarithm makes the weight independent of the noise. The weight is
lowered while that helps on patches of points which the map never sees.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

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
from femad.fem.step import at_rest
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.parameters import AbstractExtra, Parameters, stiffened
from femad.learn.experiments.specimen import Specimen, filmed_fields
from femad.learn.experiments.surface import patches
from femad.learn.infer.grid import Cells, Grid
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.loss import Loss
from femad.learn.simulation import workers
from femad.learn.simulation.simulation import StepStates
from femad.learn.solvers.finite_elements import FiniteElements
from femad.models.laws.wrapper import relaxed


@dataclasses.dataclass(frozen=True)
class _Settings:
    """How a map is trained. These values were chosen by trial.

    Attributes:
        frames: The map is trained at these shares of the largest motion.
        patches: The filmed points are cut into so many patches a side.
        held_out: This share of the patches is never trained on.
        weights: The prior's weights in turn, for a jump of e across the whole specimen.
        worthwhile: A weaker prior must cut the held-out misfit to this share to be preferred.
        iterations: The most of L-BFGS at each weight.
        stalled: L-BFGS stops at a smaller relative gain.
        smoothing: Its steps are smooth over this share of the specimen's size.
        first_step: The root mean square of its first step, in the logarithm.
        widest: No cell's logarithm goes beyond this, either way.
        rtol: The tolerance of each solve. A map needs far less accuracy than a law.
    """

    frames: tuple[float, ...] = (0.5, 1.0)
    patches: int = 14
    held_out: float = 0.2
    weights: tuple[float, ...] = (0.3, 0.1, 0.03, 0.01)
    worthwhile: float = 0.9
    iterations: int = 18
    stalled: float = 2e-4
    smoothing: float = 0.02
    first_step: float = 0.2
    widest: float = 5.0
    rtol: float = 1e-6


_SETTINGS = _Settings()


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
    return jnp.exp(jnp.clip(extra.logs, -_SETTINGS.widest, _SETTINGS.widest))


@jax.jit
@jax.value_and_grad
def _variation(value: Array, extra: StiffnessMap, grid: Grid) -> Array:
    return jnp.sum(grid.variation(replaced(extra, value=value).logs) ** 2) / 2


AnyMap = TypeVar("AnyMap", bound=StiffnessMap)


class HeldOut(NamedTuple):
    """How a map does on the points that it never saw.

    Attributes:
        score: The square of the mean distance from the measured displacement, which is robust.
        error: The relative error of the displacements.
    """

    score: float
    error: float


class MapTraining:
    """It fits maps to a specimen's displacements in a few frames, under the slow starting laws.

    Attributes:
        grid: How the cells touch.
        across: The position of each cell across the direction of the load.
    """

    def __init__(self, specimen: Specimen, laws: Laws, solver: FiniteElements):
        film: Any = filmed_fields(specimen)[0]
        sizes = np.nan_to_num(np.sqrt(np.nansum(film.measured**2, axis=(1, 2))))
        steps = sorted({int(np.argmax(sizes >= share * sizes.max())) for share in _SETTINGS.frames})
        mesh = replaced(specimen.mesh, stiffness=None)
        materials = materials_of(specimen, laws)
        if specimen.learn == "phases":
            mesh = replaced(mesh, phases={})
            materials = materials[:1]
        lots = np.random.default_rng(0).random(_SETTINGS.patches**2)
        self._is_held_out = lots[patches(film.points, _SETTINGS.patches)] < _SETTINGS.held_out
        self._measured = film.measured[steps]
        self._frames = []
        for step, field in zip(steps, self._measured):
            shown = np.where(self._is_held_out[:, None], np.nan, field)
            frame = Specimen(
                f"{specimen.name}, frame {step + 1}",
                mesh,
                at_step(specimen.bc, step),
                [replaced(film, measured=shown[None], noise=None)],
                material=materials[0],
            )
            self._frames.append(frame)
        self._laws = {name: relaxed(laws[name]) for name in materials}
        self._solver = dataclasses.replace(solver, root_finder=Newton(rtol=_SETTINGS.rtol))
        self._states: list[list[StepStates]] | None = None
        self.grid = Grid.of(mesh)

        motion = self._measured[-1]
        _, axes = np.linalg.eigh(np.cov(motion[np.isfinite(motion[:, 0])].T))
        centres = np.asarray(mesh.points)[np.asarray(mesh.cells), :2].mean(axis=1)
        self.across = centres @ axes[:, 0]

    def descend(
        self, start: AnyMap, weight: float, iterations: int = _SETTINGS.iterations
    ) -> tuple[AnyMap, HeldOut]:
        """The map that L-BFGS reaches from `start`, with the prior at this weight."""
        problems = self._problems(start)
        descent = _Descent(problems, start, weight, self.grid, self._states)
        origin = np.zeros(len(start.value))
        if iterations:
            options = {
                "maxiter": iterations,
                "maxfun": iterations + 4,
                "maxcor": 30,
                "ftol": _SETTINGS.stalled,
            }
            optimize.minimize(descent, origin, jac=True, method="L-BFGS-B", options=options)
        else:
            descent(origin)
        self._states = descent.best_states
        predicted = [
            problem.simulations[0].observe(states[0])[0]
            for problem, (states,) in zip(problems, descent.best_states)
        ]
        return replaced(start, value=descent.best_value), self._held_out(np.stack(predicted))

    def _problems(self, start: StiffnessMap) -> list[Problem]:
        """Each frame is its own problem, so that each core gets one."""
        loss = Loss("none", robust=True)
        problems = []
        for index, frame in enumerate(self._frames):
            parameters = Parameters(self._laws, {frame.name: [start]})
            problem = Problem(parameters, [frame], loss, self._solver, frozen=self._laws)
            if self._states is not None:
                latest = Evaluation(problem.space.start, self._states[index], losses={})
                problem = problem.with_loss(loss, latest)
            problems.append(problem)
        return problems

    def _held_out(self, predicted: Float[np.ndarray, "frames points 2"]) -> HeldOut:
        measured = self._measured[:, self._is_held_out]
        distances = np.linalg.norm(predicted[:, self._is_held_out] - measured, axis=2)
        return HeldOut(
            score=float(np.nanmean(distances) ** 2),
            error=float(np.sqrt(np.nansum(distances**2) / np.nansum(measured**2))),
        )


class _Descent:
    """The function that SciPy minimises. It keeps its latest states, and its best point."""

    def __init__(
        self,
        problems: list[Problem],
        start: StiffnessMap,
        weight: float,
        grid: Grid,
        states: list[list[StepStates]] | None,
    ):
        self._problems = problems
        self._start = start
        self._weight = weight
        self._grid = grid
        self._smoothed = splu(
            grid.smoothing(_SETTINGS.smoothing * np.sqrt(len(grid.volumes)))
        ).solve
        mesh = problems[0].simulations[0].specimen.mesh
        self._states: list = states or [[{0: at_rest(mesh)}] for _ in problems]
        self._lowest = np.inf
        self.best_value = start.value
        self.best_states: list[list[StepStates]] = self._states

    def __call__(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        space = self._problems[0].space
        values = space.start.copy()
        values[space.is_extra] += self._preconditioned(step)

        def of_frame(frame: int) -> tuple[Evaluation, np.ndarray]:
            return self._problems[frame].with_gradient(values, self._states[frame])

        try:
            evaluations, gradients = zip(*workers.each(of_frame, range(len(self._problems))))
        except FemadError:
            if not np.isfinite(self._lowest):
                raise
            # A map that can't be solved counts as worse than the best, so the search turns back.
            return self._lowest + 1.0, np.zeros(len(step))
        self._states = [evaluation.states for evaluation in evaluations]
        loss = sum(evaluation.loss for evaluation in evaluations) + 1e-300
        value = values[space.is_extra]
        variation, of_variation = jax.device_get(_variation(value, self._start, self._grid))
        total = np.log(loss) + self._weight * variation
        if total < self._lowest:
            self._lowest = total
            self.best_value = value
            self.best_states = self._states
        gradient = (
            np.stack(gradients).sum(axis=0)[space.is_extra] / loss + self._weight * of_variation
        )
        return total, self._preconditioned(gradient)

    def _preconditioned(self, step: np.ndarray) -> np.ndarray:
        """Steps are smooth at first, so that large features form before the cells' own noise."""
        cells = len(self._grid.volumes)
        smooth = np.sqrt(cells) * self._smoothed(step[:cells])
        return _SETTINGS.first_step * np.append(smooth, step[cells:])


def learn_map(training: MapTraining) -> Map:
    """A map for the laws as they start. It is uniform unless one helps on the held-out points."""
    grid = training.grid
    uniform = StiffnessMap(np.zeros(len(grid.volumes)))
    latest, best_held_out = training.descend(uniform, weight=0.0, iterations=0)
    best = Map(
        stiffness=np.exp(latest.logs),
        phases=None,
        doubt=None,
        held_out_error=best_held_out.error,
        uniform_error=best_held_out.error,
        weight=np.inf,
    )
    for weight in _SETTINGS.weights:
        start = StiffnessMap(grid.levelled(latest.logs, training.across))
        latest, held_out = training.descend(start, weight)
        if held_out.score < _SETTINGS.worthwhile * best_held_out.score:
            best_held_out = held_out
            stiffness = np.exp(latest.logs - grid.volumes @ latest.logs)
            best = best._replace(stiffness=stiffness, held_out_error=held_out.error, weight=weight)
        elif weight != _SETTINGS.weights[0]:
            break
    return best
