"""The loss as a function of one vector, evaluated on the host by the accelerators."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad._arrays import replaced, slope_of
from femad.fem.step import State
from femad.learn.errors.model import Errors
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.lists import Experiment, curves_in, specimens_in
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import AbstractExtra, Parameters, adjusted
from femad.learn.homogeneous.tables import StressTable
from femad.learn.problem import samples
from femad.learn.pure.loss import Loss, Losses, Weighting, Weightings
from femad.learn.pure.space import Space, rows_for
from femad.learn.simulation.door import simulations, solve_all
from femad.learn.simulation.simulation import Path, Simulation
from femad.learn.solvers.forward import AbstractForwardSolver
from femad.models.law import Reach, has_history
from femad.models.parameters import Mask, Vector

Batch = Sequence[tuple[str, range | None]]
"""Experiments by name, each specimen with some of its load steps."""

PRIOR = "penalty"  # its name among the losses

# Errors below the first are round-off. A specimen's mesh errs by up to the second, in a pattern
# that a needless term can soak up. What the best law leaves beyond the noise shows how much:
# a free law absorbs all but about a fifth of such a pattern.
_ROUND_OFF, MESH_ERROR, _ABSORBED = 1e-4, 0.01, 5
_THINNED_ROWS, _THINNED_POINTS = 128, 12  # for each material, and at least for each curve
_WORTH_THINNING = 1.5  # times those rows; fewer would not repay another table


class Evaluation(NamedTuple):
    """The training experiments under one set of parameters. Nothing changes it afterwards.

    Attributes:
        values: The parameters of all materials, and then any extras, as one vector.
        states: Each specimen's state at each load step.
        losses: Each term of the loss, by name.
    """

    values: Vector
    states: Sequence[Path]
    losses: Losses

    @property
    def loss(self) -> float:
        return sum(self.losses.values())


class _Solved(list):
    """States that are known to be the equilibria of these `values`."""

    values: Vector


class _PriorOfVector:
    """The prior and its derivatives. Each is compiled when it is first needed."""

    def __init__(self, residuals: Callable[[Array], Array], like: Vector):
        self.rows = len(jax.eval_shape(residuals, like))
        self._residuals, self._jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
        self.value_and_grad = jax.jit(jax.value_and_grad(lambda x: jnp.sum(residuals(x) ** 2) / 2))

    def residuals(self, values: Vector) -> np.ndarray:
        return np.asarray(self._residuals(values)) if self.rows else np.zeros(0)

    def linearised(self, values: Vector, wanted: Mask) -> Float[np.ndarray, "1+wanted rows"]:
        jacobian = self._jacobian(values) if self.rows else np.zeros((0, len(values)))
        return np.vstack([self.residuals(values), np.asarray(jacobian).T[wanted]])


@dataclasses.dataclass(frozen=True)
class Problem:
    loss: Loss
    space: Space
    free: Mask
    experiments: Sequence[Experiment]  # those that train
    simulations: Sequence[Simulation]  # of their specimens
    all_simulations: Sequence[Simulation]  # with the specimens that only test
    weightings: Weightings
    solver: AbstractForwardSolver

    @classmethod
    def of(
        cls,
        loss: Loss,
        space: Space,
        experiments: Sequence[Experiment],
        solver: AbstractForwardSolver,
    ) -> "Problem":
        training = [experiment for experiment in experiments if experiment.role == "train"]
        runs = simulations(specimens_in(experiments), space.templates, solver)
        weightings = {
            m.label: loss._weighting(m) for experiment in training for m in experiment.measurements
        }
        trained = [run for run in runs if run.specimen.role == "train"]
        return cls(loss, space, space.free, training, trained, runs, weightings, solver)

    def but(self, **fields: object) -> "Problem":
        """With some other fields. What was compiled is shared."""
        other = replaced(self, **fields)
        for cached in ("thinned", "_curve_rows", "_curve_weighting"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def measurements(self) -> dict[str, list[Measurement]]:
        return {experiment.name: experiment.measurements for experiment in self.experiments}

    @property
    def size(self) -> float:
        """The loss of predicting zero."""
        every = (seen for group in self.measurements.values() for seen in group)
        parts = (self.weightings[m.label].scale * (m.measured - m.origin) for m in every)
        return sum(float(np.nansum(part**2)) for part in parts) / 2

    def evaluate(self, values: Vector, near: Evaluation | None = None) -> Evaluation:
        return self.solve(values, None if near is None else near.states)

    def solve(
        self, values: Vector, guesses: Sequence[Path] | None = None, is_trial: bool = False
    ) -> Evaluation:
        """Solve every specimen, and raise a `SolveError` if a step fails."""
        guesses = [{}] * len(self.simulations) if guesses is None else guesses
        runs = [run.impatient if is_trial else run for run in self.simulations_at(values)]
        outcomes = solve_all(runs, self.space.laws(values), guesses, give_up=True)
        for outcome in outcomes:
            if outcome.failure is not None:
                raise outcome.failure
        return self.judged(values, [outcome.states for outcome in outcomes])

    def judged(self, values: Vector, equilibria: Sequence[Path]) -> Evaluation:
        predictions, states = self.predictions(values, equilibria), _Solved(equilibria)
        states.values = values.copy()
        with np.errstate(all="ignore"):
            residuals = {
                label: weigh(predictions[label]) for label, weigh in self.weightings.items()
            }
            residuals |= {PRIOR: self.prior.residuals(values)} if self.prior.rows else {}
            losses = {
                label: float(np.sum(residual**2) / 2) for label, residual in residuals.items()
            }
        return Evaluation(values, states, losses)

    def is_solved(self, at: Evaluation) -> bool:
        """An optimiser's states may lag behind its values."""
        return np.array_equal(getattr(at.states, "values", ()), at.values)

    def solved(self, at: Evaluation) -> Evaluation:
        return (self.judged if self.is_solved(at) else self.solve)(at.values, at.states)

    def simulations_at(self, values: Vector) -> list[Simulation]:
        extras = self.space.extras(values)
        return [run.under(extras.get(run.specimen.name, ())) for run in self.simulations]

    def predictions(self, values: Vector, states: Sequence[Path]) -> dict[str, np.ndarray]:
        """By each measurement's label."""
        joined = self.of_curves(values, np.zeros(len(values), bool))[0]
        predicted = {
            label: joined[rows].reshape(self.weightings[label].measured.shape)
            for label, rows in self._curve_rows.items()
        }
        for run, path in zip(self.simulations_at(values), states):
            labels = [seen.label for seen in self.measurements[run.specimen.name]]
            predicted |= zip(labels, map(np.stack, zip(*map(run.observe, path.values()))))
        return predicted

    def recalibrated(self, at: Evaluation) -> "Problem":
        """With the knees of a robust loss set by these residuals."""
        predicted = self.predictions(at.values, at.states)
        every = (seen for group in self.measurements.values() for seen in group)
        return self.but(
            weightings={m.label: self.loss._weighting(m, predicted[m.label]) for m in every}
        )

    def errors(self, at: Evaluation) -> dict[str, Errors]:
        """Of each measurement that counts, by its label."""
        predicted = self.predictions(at.values, at.states)
        every = (seen for group in self.measurements.values() for seen in group if seen.weight)
        return {m.label: Errors(m, predicted[m.label], self.weightings[m.label]) for m in every}

    def floor(self, errors: dict[str, Errors]) -> float:
        """The squared relative error below which nothing counts in the choice of terms."""
        pattern = sum(e.size * (e.pattern / e.signal) ** 2 for e in errors.values() if e.signal)
        pattern *= bool(self.simulations) / sum(misfit.size for misfit in errors.values())
        return _ROUND_OFF**2 + min(_ABSORBED**2 * pattern, MESH_ERROR**2)

    @cached_property
    def _tables(self) -> dict[str, tuple[list[Curve], StressTable]]:
        curves: dict[str, list[Curve]] = {}
        for curve in curves_in(self.experiments):
            curves.setdefault(materials_of(curve, self.space.templates)[0], []).append(curve)
        laws = self.space.templates
        return {
            name: (tests, StressTable.of(laws[name], tests, is_searched=True))
            for name, tests in curves.items()
        }

    @cached_property
    def _curve_rows(self) -> dict[str, slice]:
        """Where each measurement of the curves stands among all of them."""
        curves = (curve for tests, _ in self._tables.values() for curve in tests)
        labels = [seen.label for curve in curves for seen in self.measurements[curve.name]]
        ends = np.cumsum([0, *(self.weightings[label].measured.size for label in labels)])
        return dict(zip(labels, map(slice, ends, ends[1:])))

    @cached_property
    def _curve_weighting(self) -> Weighting:
        return Weighting.joined([self.weightings[label] for label in self._curve_rows])

    def of_curves(self, values: Vector, wanted: Mask) -> Float[np.ndarray, "1+wanted rows"]:
        """The predictions of all curves, and below them their slopes by the wanted parameters."""
        both = np.zeros((1 + np.count_nonzero(wanted), len(self._curve_weighting.scale)))
        start, extras = 0, self.space.extras(values)
        for material, (curves, table) in self._tables.items():
            span = self.space.slices[material]
            plain = table.joined(values[span], wanted[span])
            both[rows_for(span, wanted), start : (start := start + plain.shape[1])] = plain
            for name in (curve.name for curve in curves if curve.name in extras):
                trained = np.array(self.space.extras_of(name), int)
                places = np.cumsum(wanted)[trained[wanted[trained]]]
                for seen in self.measurements[name]:
                    rows = both[:, self._curve_rows[seen.label]]
                    plain = rows[0].reshape(self.weightings[seen.label].measured.shape)
                    predicted, factors, by_extras = self.adjusted(values, name, seen, plain)
                    rows *= factors.ravel()
                    rows[0], rows[places] = predicted.ravel(), by_extras[wanted[trained]]
        return both

    def adjusted(
        self, values: Vector, name: str, seen: Measurement, plain: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "extras values"]]:
        """A prediction after the extras, with its slopes by the plain one and by them."""

        def adjust(plain: np.ndarray, values: Vector) -> np.ndarray:
            return adjusted(plain, seen, self.space.extras(values).get(name, ()))

        units = [np.arange(len(values)) == index for index in self.space.extras_of(name)]
        slopes = [
            slope_of(lambda t, u=u: adjust(plain, values + t * u), np.zeros(())) for u in units
        ]
        by_plain = slope_of(lambda plain: adjust(plain, values), plain)
        return adjust(plain, values), by_plain, np.reshape(slopes, (len(units), plain.size))

    def _weighed(self, values: Vector, wanted: Mask) -> Float[np.ndarray, "1+wanted rows"]:
        both, weigh = self.of_curves(values, wanted), self._curve_weighting
        both[1:] *= weigh.slope(both[0])
        both[0] = weigh(both[0])
        return both

    def curve_residuals(self, values: Vector, wanted: Mask) -> dict[str, np.ndarray]:
        """By each measurement's label: its residuals, and below them their slopes."""
        both = self._weighed(values, wanted)
        return {label: both[:, rows] for label, rows in self._curve_rows.items()}

    @cached_property
    def prior(self) -> "_PriorOfVector":
        prior = self.loss._prior(self.space.parameters(self.space.start), self.experiments)
        return _PriorOfVector(
            lambda values: prior.residuals(self.space.parameters(values)), self.space.start
        )

    def without_solves(self, values: Vector, wanted: Mask) -> Float[np.ndarray, "1+wanted rows"]:
        """The residuals of the curves and the priors, and below them their slopes."""
        both = self._weighed(values, wanted)
        return np.hstack([both, self.prior.linearised(values, wanted)]) if self.prior.rows else both

    @property
    def batches(self) -> Batch:
        """The parts of the loss that don't depend on each other."""
        steps = [
            (run.specimen.name, steps) for run in self.simulations for steps in run.independent
        ]
        return [*steps, *((curve.name, None) for curve in curves_in(self.experiments))]

    def gradient(
        self, values: Vector, guesses: Sequence[Path], batch: Batch, prior_share: float = 1.0
    ) -> tuple[Evaluation, Vector]:
        """A batch's part of the loss and its gradient, by the adjoint method."""
        states, losses, gradient = list(guesses), {}, np.zeros(len(values))
        if self.prior.rows and prior_share:
            loss, slopes = jax.device_get(self.prior.value_and_grad(values))
            losses[PRIOR], gradient = prior_share * float(loss), prior_share * slopes
        has_curves = any(steps is None for _, steps in batch)
        curves = self.curve_residuals(values, np.ones(len(values), bool)) if has_curves else {}
        names = [run.specimen.name for run in self.simulations]
        for name, steps in batch:
            labels = [seen.label for seen in self.measurements[name]]
            if steps is None:
                parts = [curves[label][0] @ curves[label][0] / 2 for label in labels]
                gradient += sum(curves[label][1:] @ curves[label][0] for label in labels)
            else:
                index = names.index(name)
                weightings = [self.weightings[label].at(np.array(steps)) for label in labels]
                inputs = self.simulations[index], weightings, steps, states[index]
                slopes, (parts, fields) = _of_steps(self.space.parameters(values), *inputs)
                gradient += self.space.flatten(slopes)
                solved = map(State._make, zip(*jax.device_get(fields)))
                states[index] = {**states[index], **dict(zip(steps, solved))}
            for label, part in zip(labels, jax.device_get(parts)):
                losses[label] = losses.get(label, 0.0) + float(part)
        return Evaluation(values, states, losses), gradient * self.free

    @cached_property
    def thinned(self) -> "Problem":
        """With fewer points of long curves, for searches that evaluate thousands of laws."""
        curves, weightings = {}, dict(self.weightings)
        for material, (tests, _) in self._tables.items():
            rows = sum(curve.stress.size for curve in tests)
            if (
                has_history(self.space.templates[material])
                or rows <= _WORTH_THINNING * _THINNED_ROWS
            ):
                continue
            for curve in tests:
                points = len(curve.stress)
                count = min(points, max(_THINNED_POINTS, points * _THINNED_ROWS // rows))
                kept = ((np.arange(count) + 0.5) * points / count).astype(int)
                curves[curve.name] = replaced(curve, stretch=curve.stretch[kept])
                for seen in curve.measurements:
                    few = weightings[seen.label].at(kept)
                    weightings[seen.label] = few._replace(scale=few.scale * np.sqrt(points / count))
        if not curves:
            return self
        other = self.but(
            weightings=weightings, experiments=[curves.get(e.name, e) for e in self.experiments]
        )
        del vars(other)["_tables"]
        return other

    def reaches(self, states: Sequence[Path]) -> dict[str, Reach]:
        """For each material that occurs, its deformations and times in training."""
        counted = [pair for pair in zip(self.simulations, states) if pair[0].specimen.trains]
        pools, times = samples.pools(*zip(*counted)) if counted else {}, {}
        for experiment in (experiment for experiment in self.experiments if experiment.trains):
            for name in materials_of(experiment, self.space.templates):
                times.setdefault(name, []).extend(
                    [] if experiment.time is None else [experiment.time]
                )
        for name, (curves, _) in self._tables.items():
            for curve in (curve for curve in curves if curve.trains):
                pools.setdefault(name, []).append(curve._deformations)
        return {
            name: Reach(samples.typical(pool), *samples.time_span(times.get(name, [])))
            for name, pool in pools.items()
        }


@eqx.filter_grad(has_aux=True)
def _of_steps(
    parameters: Parameters,
    run: Simulation,
    weightings: list[Weighting],
    steps: range,
    guesses: Path,
) -> tuple[Array, tuple[Array, State]]:
    extras: Sequence[AbstractExtra] = parameters.extras.get(run.specimen.name, ())
    predicted, states = run.under(extras).traced(parameters.laws, steps, guesses)
    total, parts = _half_squares(weightings, predicted)
    return total, (parts, states)


@jax.jit
def _half_squares(weightings: list[Weighting], predicted: Sequence[Array]) -> tuple[Array, Array]:
    parts = jnp.stack(
        [jnp.sum(weigh(values) ** 2) / 2 for weigh, values in zip(weightings, predicted)]
    )
    return jnp.sum(parts), parts
