"""`predict`: what laws say of experiments."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from femad._arrays import is_traced, namespace
from femad.fem.step import State
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.lists import Experiment, checked, curves_in, specimens_in
from femad.learn.experiments.parameters import Parameters, adjusted
from femad.learn.homogeneous.tables import StressTable
from femad.learn.simulation.door import Outcome, sharing_cores, simulations, solve_all
from femad.learn.simulation.simulation import Path, Simulation
from femad.learn.solvers.forward import AbstractForwardSolver, FiniteElements
from femad.models import coverage
from femad.models.homogeneous import Test
from femad.models.law import AbstractLaw, Model
from femad.models.parameters import flatten
from femad.models.traits import is_compressible

_KEPT_STATES = 4000  # for each material, of a specimen's quadrature points over all steps
_LEAST_STATES = 400  # of one step, so that the hundredth that is left out is several points
_HOT_SPOTS = 100  # one point in so many may lie in a corner, whose strain the data hardly sees


class Prediction(NamedTuple):
    """What the laws say of one experiment. Steps that couldn't be solved are NaN.

    Attributes:
        experiment: The specimen or the curve.
        values: An array for each observation, shaped like its measurements. Of a curve, the
            stress, and then the lateral stretch if that was measured.
        state: A specimen's fields, with a leading axis of steps.
        invariants: By material, a sample of the states that occur: `I1`, `I2`, then `J` and
            each fibre's `I4` where the law has them.
        failure: Why a step couldn't be solved.
    """

    experiment: Experiment
    values: tuple[np.ndarray, ...]
    state: State | None
    invariants: dict[str, Float[np.ndarray, "steps samples kinds"]]
    failure: str | None = None

    @property
    def errors(self) -> dict[str, float]:
        """`|predicted - measured| / |measured|`, over all observations of each name together.

        A curve's are "stress", and "lateral" for its lateral strain.
        """
        xp, groups = namespace(self.values), {}
        for seen, predicted in zip(self.experiment.measurements, self.values):
            pair = xp.stack([predicted.ravel(), seen.measured.ravel()]) - seen.origin
            if seen.is_measured:
                groups.setdefault(seen.name, []).append(pair)
        return {name: relative_error(*xp.hstack(pairs)) for name, pairs in groups.items()}

    @property
    def r2(self) -> list[float]:
        """A curve's coefficient of determination, for each column of stress."""
        if self.experiment.needs_solve or not self.errors:
            return []
        measured = self.experiment.measurements[0].measured.reshape(len(self.values[0]), -1)
        gaps = np.sum((self.values[0].reshape(measured.shape) - measured) ** 2, axis=0)
        with np.errstate(all="ignore"):
            return (1 - gaps / np.sum((measured - measured.mean(axis=0)) ** 2, axis=0)).tolist()

    def outside(self, trained_range: Mapping[str, coverage.Range]) -> Float[np.ndarray, " steps"]:
        """At each step or curve point, the share of the body that is outside the trained range."""
        shares = [
            coverage.is_outside(trained_range[name], states.reshape(-1, states.shape[2]))
            .reshape(states.shape[:2])
            .mean(axis=1)
            if name in trained_range
            else np.zeros(len(states))
            for name, states in self.invariants.items()
        ]
        return np.max(shares, axis=0)


def relative_error(predicted: Any, measured: Any) -> float:
    xp = namespace(predicted, measured)
    gaps = xp.where(xp.isnan(measured), 0.0, predicted - xp.nan_to_num(measured))
    with np.errstate(all="ignore"):
        error = xp.sqrt(xp.sum(gaps**2) / xp.nansum(measured**2))
    return error if is_traced(error) else float(error)


def predict(
    model: Model | Parameters,
    experiments: Experiment | Sequence[Experiment],
    *,
    solver: AbstractForwardSolver = FiniteElements(),
) -> dict[str, Prediction]:
    """Run the experiments with these laws.

    Args:
        model: A law, a dict of laws by material name, or `Parameters`.
        experiments: Specimens and curves, of any role.
        solver: What solves the specimens.

    Returns:
        The predictions by name. One that fails doesn't stop the others: look at its `failure`.
        Under `jax.grad` or `jax.jit`, each has only its `values` and `errors`.
    """
    parameters, experiments = checked(model, experiments)
    if is_traced((parameters, experiments)):
        values: Any = (experiment.predict(parameters) for experiment in experiments)
        return {
            experiment.name: Prediction(experiment, next(values), None, {})
            for experiment in experiments
        }
    parameters, experiments = with_maps_applied(parameters, experiments)
    runs = simulations(specimens_in(experiments), parameters.laws, solver)
    with sharing_cores(runs):
        return predictions(parameters, experiments, runs, {})


def with_maps_applied(
    parameters: Parameters, experiments: Sequence[Experiment]
) -> tuple[Parameters, list[Experiment]]:
    """Maps go into the meshes, and only the other extras stay."""
    maps, rest = (
        {
            name: [e for e in extras if e.is_map == is_map]
            for name, extras in parameters.extras.items()
        }
        for is_map in (True, False)
    )
    mapped = [experiment._under(Parameters(parameters.model, maps)) for experiment in experiments]
    return Parameters(
        parameters.model, {name: extras for name, extras in rest.items() if extras}
    ), mapped


def predictions(
    parameters: Parameters,
    experiments: Sequence[Experiment],
    runs: Sequence[Simulation],
    solved: Mapping[str, Path],
) -> dict[str, Prediction]:
    """`solved` has the states of specimens that need no solve."""
    laws, extras = parameters.laws, parameters.extras
    named = {run.specimen.name: run.under(extras.get(run.specimen.name, ())) for run in runs}
    unsolved = {name: run for name, run in named.items() if name not in solved}
    outcomes = dict(zip(unsolved, solve_all(list(unsolved.values()), laws, [{}] * len(unsolved))))
    outcomes |= {name: Outcome(path, None) for name, path in solved.items()}
    predicted = {name: _of_specimen(run, laws, outcomes[name]) for name, run in named.items()}
    for name, law in laws.items():
        curves = [test for test in curves_in(experiments) if materials_of(test, laws) == [name]]
        rows = iter(StressTable.of(law, curves).stresses(flatten(law)) if curves else ())
        for curve in curves:
            of_curve = extras.get(curve.name, ())
            values = tuple(
                np.asarray(adjusted(next(rows), seen, of_curve)) for seen in curve.measurements
            )
            failure = None
            if not np.isfinite(values[0]).all():
                failure = f'Curve "{curve.name}": the law has no finite stress at some stretches.'
            states = coverage.states_of(law, _settled_deformations(law, curve))[:, None]
            predicted[curve.name] = Prediction(curve, values, None, {name: states}, failure)
    return {experiment.name: predicted[experiment.name] for experiment in experiments}


def _settled_deformations(law: AbstractLaw, curve: Curve) -> np.ndarray:
    """With the volume that the law gives them in a slow test."""
    F, test = np.array(curve._deformations), Test(curve.mode, curve.stretch, curve.axes)
    if is_compressible(law) and curve.mode != "simple-shear":
        lateral = np.nan_to_num(StressTable(law, [test], [True]).stresses(flatten(law))[1], nan=1.0)
        diagonal = np.diagonal(F, axis1=1, axis2=2)
        F[:, range(3), range(3)] = np.where(test.states()[0].free, lateral[:, None], diagonal)
    return F


def trained_ranges(predicted: Mapping[str, Prediction]) -> dict[str, coverage.Range]:
    """A specimen counts without the farthest one per cent of a step's quadrature points."""
    ranges: dict[str, coverage.Range] = {}
    for prediction in (
        prediction for prediction in predicted.values() if prediction.experiment.trains
    ):
        for name, states in prediction.invariants.items():
            reached = coverage.trained_range(
                states[np.isfinite(states[..., 0])], states.shape[1] // _HOT_SPOTS
            )
            ranges[name] = coverage.united(reached, ranges.get(name, reached))
    return ranges


def _of_specimen(run: Simulation, laws: Laws, outcome: Outcome) -> Prediction:
    steps = run.specimen.steps
    lost = State._make(field * np.nan for field in run.rest)
    states = [outcome.states.get(step, lost) for step in range(steps)]
    values = tuple(np.stack(each) for each in zip(*map(run.observe, states)))
    invariants: dict[str, list[np.ndarray]] = {name: [] for name in run.materials}
    for state in states:
        for name, gradients in run.deformations(state).items():
            chosen = np.random.default_rng(0).permutation(len(gradients))[
                : max(_LEAST_STATES, _KEPT_STATES // steps)
            ]
            with np.errstate(invalid="ignore"):
                invariants[name].append(coverage.states_of(laws[name], gradients[chosen]))
    fields = map(np.stack, zip(*(run.resized(state, padded=False) for state in states)))
    failure = None if outcome.failure is None else str(outcome.failure)
    stacked = {name: np.stack(each) for name, each in invariants.items() if each}
    return Prediction(run.specimen, values, State(*fields), stacked, failure)  # pyright: ignore[reportArgumentType]
