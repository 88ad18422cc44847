"""`predict`: what laws say of experiments."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from femad._arrays import require_float64, with_array_leaves
from femad.fem.step import State
from femad.learn.experiments import Curve, Experiment, Specimen, as_list, materials_of
from femad.learn.forward.runs import Laws, Simulation, sharing_cores, simulations, solve_all
from femad.learn.forward.solver import AbstractForwardSolver, FiniteElements
from femad.models import coverage
from femad.models.homogeneous import nominal_stress
from femad.models.law import Model, as_laws

_KEPT_STATES = 4000  # for each material, of a specimen's quadrature points over all steps


class Prediction(NamedTuple):
    """What the laws say of one experiment. Steps that couldn't be solved are NaN.

    - `values`: an array for each observation, shaped like its measurements; or a curve's stress.
    - `state`: a specimen's fields, with a leading axis of steps.
    - `invariants`: by material, a sample of the states that occur.
    - `failure`: why a step couldn't be solved.
    """

    experiment: Experiment
    values: tuple[np.ndarray, ...]
    state: State | None
    invariants: dict[str, Float[np.ndarray, "steps samples 2"]]
    failure: str | None = None

    @property
    def errors(self) -> dict[str, float]:
        """`|predicted - measured| / |measured|` by observation name; a curve's is "stress"."""
        if isinstance(self.experiment, Curve):
            return {"stress": relative_error(self.values[0], self.experiment.stress)}
        pairs = list(zip(self.experiment.observations, self.values))
        return {it.name: relative_error(values, it.measured) for it, values in pairs[::-1]}

    def outside(self, trained_range: Mapping[str, coverage.Range]) -> Float[np.ndarray, " steps"]:
        """At each step or curve point, the share of the body that is outside the trained range."""
        shares = [
            coverage.is_outside(trained_range[name], np.nan_to_num(states, nan=3.0).reshape(-1, 2))
            .reshape(states.shape[:2])
            .mean(axis=1)
            if name in trained_range
            else np.zeros(len(states))
            for name, states in self.invariants.items()
        ]
        return np.max(shares, axis=0)


def relative_error(predicted: np.ndarray, measured: np.ndarray) -> float:
    valid = ~np.isnan(measured)
    with np.errstate(all="ignore"):
        return float(
            np.linalg.norm((predicted - measured)[valid]) / np.linalg.norm(measured[valid])
        )


def predict(
    model: Model,
    experiments: Experiment | Sequence[Experiment],
    *,
    solver: AbstractForwardSolver = FiniteElements(),
) -> dict[str, Prediction]:
    """Run the experiments with these laws, and return the predictions by name.

    A specimen that can't be solved doesn't stop the others: look at its `failure`.
    """
    laws, experiments = checked(model, experiments)
    runs = simulations([it for it in experiments if isinstance(it, Specimen)], laws, solver)
    with sharing_cores(runs):
        return predictions(laws, experiments, runs)


def checked(
    model: Model, experiments: Experiment | Sequence[Experiment]
) -> tuple[Laws, list[Experiment]]:
    """The laws by name, and the experiments. As in `solve`, a lone law ignores any phases."""
    require_float64()
    laws = {name: with_array_leaves(law, name) for name, law in as_laws(model).items()}

    def uniform(it: Experiment) -> Experiment:
        if isinstance(model, Mapping) or not isinstance(it, Specimen) or not it.mesh._phases:
            return it
        return eqx.tree_at(lambda it: it.mesh._phases, it, {})

    return laws, [uniform(it) for it in as_list(experiments)]


def predictions(
    laws: Laws, experiments: Sequence[Experiment], runs: Sequence[Simulation]
) -> dict[str, Prediction]:
    """The runs are left holding the states that were found."""
    found = {}
    for run, outcomes in zip(runs, solve_all(runs, laws)):
        run.states = {step: it for step, it in outcomes.items() if not isinstance(it, str)}
        failure = next((it for it in outcomes.values() if isinstance(it, str)), None)
        found[run.specimen.name] = _of_specimen(run, failure)
    for it in experiments:
        if isinstance(it, Curve):
            (name,) = materials_of(it, laws)
            stress = np.asarray(nominal_stress(laws[name], it.mode, it.stretch))
            states = {name: coverage.mode_invariants(it.mode, it.stretch)[:, None]}
            failure = None
            if not np.isfinite(stress).all():
                failure = (
                    f'Curve "{it.name}": the law has no finite stress at some of these stretches.'
                )
            found[it.name] = Prediction(it, (stress,), None, states, failure)
    return {it.name: found[it.name] for it in experiments}


def trained_ranges(found: Mapping[str, Prediction]) -> dict[str, coverage.Range]:
    """A specimen counts without the farthest one per cent of a step's quadrature points."""
    ranges: dict[str, coverage.Range] = {}
    for prediction in (it for it in found.values() if it.experiment.role == "train"):
        for name, states in prediction.invariants.items():
            own = coverage.trained_range(
                states[np.isfinite(states[..., 0])], states.shape[1] // 100
            )
            ranges[name] = {mode: max(it, ranges.get(name, own)[mode]) for mode, it in own.items()}
    return ranges


def _of_specimen(run: Simulation, failure: str | None) -> Prediction:
    steps = run.specimen.steps
    lost = State._make(field * np.nan for field in run.rest)
    states = [run.states.get(step, lost) for step in range(steps)]
    values = tuple(np.stack(each) for each in zip(*map(run.observe, states)))
    invariants: dict[str, list[np.ndarray]] = {name: [] for name in run.materials}
    for state in states:
        for name, gradients in run.deformations(state).items():
            chosen = np.random.default_rng(0).permutation(len(gradients))[
                : max(400, _KEPT_STATES // steps)
            ]
            with np.errstate(invalid="ignore"):
                invariants[name].append(coverage.invariants_of(gradients[chosen]))
    nodes, cells = run.sizes
    fields = (np.stack(field)[:, :size] for field, size in zip(zip(*states), (nodes, cells, nodes)))
    stacked = {name: np.stack(each) for name, each in invariants.items()}
    return Prediction(run.specimen, values, State(*fields), stacked, failure)  # pyright: ignore[reportArgumentType]
