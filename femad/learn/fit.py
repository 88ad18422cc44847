"""`fit`: from experiments to laws."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import optax

from femad._errors import InputError, SolveError
from femad.fem.step import State
from femad.learn import start
from femad.learn.experiments import Experiment
from femad.learn.forward.runs import sharing_cores
from femad.learn.forward.solver import AbstractForwardSolver, FiniteElements
from femad.learn.infer import discovery
from femad.learn.infer.discovery import Candidate, Discovery
from femad.learn.infer.uncertainty import Uncertainty, estimate
from femad.learn.loss import Loss
from femad.learn.optimise.descent import Optax
from femad.learn.optimise.levenberg import LevenbergMarquardt
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate, Memory
from femad.learn.predict import Prediction, checked, predictions, trained_ranges
from femad.learn.problem import Losses, Problem
from femad.models.coverage import Range
from femad.models.law import AbstractLaw, Model
from femad.models.parameters import Vector

Optimiser = AbstractOptimiser | optax.GradientTransformation


class Progress(NamedTuple):
    """What `fit` reports after each iteration. Pass `checkpoint` as `resume=` to carry on."""

    iteration: int
    loss: float
    checkpoint: dict[str, np.ndarray] | None  # plain arrays; None while terms are pruned


@dataclass(frozen=True)
class Fit:
    """The outcome of training.

    - `model`: the trained law, or dict of laws, in the form in which it was given.
    - `converged`: whether the last optimiser met its tolerance.
    - `history`: each term of the loss, at the start and after every iteration.
    - `predictions`: of every experiment, by name.
    - `trained_range`: by material, the largest covered stretch in each standard test.
    - `candidates`: error against the number of white-box terms.
    """

    model: Model
    laws: dict[str, AbstractLaw]
    converged: bool
    history: list[Losses]
    predictions: dict[str, Prediction]
    trained_range: dict[str, Range]
    candidates: list[Candidate]
    uncertainty: Uncertainty | None

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def loss(self) -> float:
        return sum(self.history[-1].values())


def fit(
    model: Model,
    experiments: Experiment | Sequence[Experiment],
    *,
    optimiser: Optimiser | Sequence[Optimiser] = LevenbergMarquardt(),
    loss: Loss = Loss(),
    discover: Discovery | None = Discovery(),
    uncertainty: bool = True,
    frozen: Collection[str] = (),
    rescale: bool = True,
    solver: AbstractForwardSolver = FiniteElements(),
    callback: Callable[[Progress], None] | None = None,
    resume: Mapping[str, np.ndarray] | None = None,
) -> Fit:
    """Train a law, or a dict of laws, on specimens and curves.

    - `optimiser`: one, or several to run in turn, such as `[Adam(), LBFGS()]`.
    - `discover`: how white-box terms are pruned; `None` leaves them all free.
    - `frozen`: the names of materials that are known, and not trained.
    - `rescale`: whether the laws are first scaled to the measured force.
    """
    laws, experiments = checked(model, experiments)
    start.check_trainable(laws, experiments, frozen)
    problem = Problem(laws, experiments, loss, solver, frozen)
    with sharing_cores(problem.all_runs):
        training = _Training(problem, _stages(optimiser, loss), callback)
        values = training.run(rescale, resume)
        candidates = []
        if discover is not None and discovery.slots_of(problem.parameters):
            values, candidates = training.prune(values, discover)
        laws = {
            name: jax.tree.map(_on_device, law)
            for name, law in problem.parameters.laws(values).items()
        }
        found = predictions(laws, experiments, problem.all_runs)
        ranges = {k: v for k, v in trained_ranges(found).items() if k not in frozen}
        bands = estimate(problem, values, found, ranges) if uncertainty else None
    trained = laws if isinstance(model, Mapping) else next(iter(laws.values()))
    return Fit(
        trained, laws, training.converged, training.history, found, ranges, candidates, bands
    )


def _on_device(leaf: object) -> object:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


def _stages(optimiser: Optimiser | Sequence[Optimiser], loss: Loss) -> list[AbstractOptimiser]:
    given = [optimiser] if isinstance(optimiser, Optimiser) else list(optimiser)
    if not given or not all(isinstance(it, Optimiser) for it in given):
        raise InputError("optimiser must be one of femad's, an optax one, or a list of those.")
    stages = [it if isinstance(it, AbstractOptimiser) else Optax(it) for it in given]
    # A robust loss learns what is typical from the residuals, so it needs a second round.
    return stages + stages[-1:] * loss.robust


class _Training:
    def __init__(
        self,
        problem: Problem,
        stages: list[AbstractOptimiser],
        callback: Callable[[Progress], None] | None,
    ):
        self.problem, self.stages, self.callback = problem, stages, callback
        self.history: list[Losses] = []
        self.converged = False

    def run(self, rescale: bool, resume: Mapping[str, np.ndarray] | None) -> Vector:
        problem = self.problem
        values = start.first_values(problem, rescale)
        problem.penalty.calibrate(values, problem.samples(problem.runs, problem.curves))
        self.history = [self._losses(values)]
        if broken := [name for name, it in self.history[0].items() if not np.isfinite(it)]:
            raise InputError(
                f"The starting law gives no finite value for {broken}. Change its parameters."
            )
        first, memory = 0, {}
        if resume is not None:
            first, values, memory = self._restore(resume)
        for index, stage in list(enumerate(self.stages))[first:]:
            if not memory:
                self.converged = False
                self._rescale_outliers(values)
            if not self.converged:
                for iterate in stage._iterate(problem, values, problem.parameters.free, memory):
                    values = iterate.values
                    self._record(iterate, index)
            memory = {}
            if not isinstance(stage, LevenbergMarquardt):  # its states lag an update behind
                problem.accept(problem.solve(values))
                self.history[-1] = self._losses(values)
        return values

    def prune(self, values: Vector, settings: Discovery) -> tuple[Vector, list[Candidate]]:
        problem = self.problem
        front = discovery.search(problem, values)
        size = sum(it.size for it in problem.training_misfits)
        unpruned = self.history[-1], self.converged, [run.states for run in problem.runs]
        for choice in discovery.shortlist(front, settings) if front else ():
            try:
                problem.accept(problem.solve(choice.values))
            except SolveError:
                continue
            pruned = choice.values
            for iterate in LevenbergMarquardt()._iterate(problem, pruned, choice.free, {}):
                pruned = iterate.values
                self._record(iterate._replace(converged=iterate.converged and unpruned[1]), None)
            allowed = size * ((choice.candidate.error * (1 + settings.tolerance)) ** 2 + 1e-7)
            if settings.terms is not None or sum(self.history[-1].values()) <= allowed:
                candidates = [it.candidate._replace(chosen=it is choice) for it in front]
                return discovery.cleared(problem.parameters, pruned), candidates
        self.history[-1], self.converged, states = unpruned
        problem.accept(states)
        return discovery.cleared(problem.parameters, values), [it.candidate for it in front]

    def _losses(self, values: Vector) -> Losses:
        return self.problem.losses(values, [run.states for run in self.problem.runs])

    def _rescale_outliers(self, values: Vector) -> None:
        if self.problem.loss.robust:
            predicted = self.problem.predictions(values, [run.states for run in self.problem.runs])
            for term, rows in zip(self.problem.training_misfits, predicted):
                term.set_knee(rows)

    def _record(self, iterate: Iterate, stage: int | None) -> None:
        self.history.append(iterate.losses or self.history[-1])
        self.converged = iterate.converged
        if self.callback is not None:
            checkpoint = None if stage is None else self._checkpoint(iterate, stage)
            self.callback(
                Progress(len(self.history) - 1, sum(self.history[-1].values()), checkpoint)
            )

    def _checkpoint(self, iterate: Iterate, stage: int) -> dict[str, np.ndarray]:
        arrays = {f"memory.{key}": value for key, value in iterate.memory.items()}
        for index, run in enumerate(self.problem.runs):
            for field, steps in zip(State._fields, zip(*run.states.values())):
                arrays[f"{field}.{index}"] = np.stack(steps)
        return arrays | {
            "stage": np.array(stage),
            "values": iterate.values,
            "converged": np.array(iterate.converged),
            "knees": np.array([term.knee for term in self.problem.training_misfits]),
            "history": np.array(json.dumps(self.history)),
        }

    def _restore(self, saved: Mapping[str, np.ndarray]) -> tuple[int, Vector, Memory]:
        problem, history = self.problem, json.loads(str(saved["history"]))
        same_start = history[0].keys() == self.history[0].keys() and np.allclose(
            list(history[0].values()),
            list(self.history[0].values()),
            rtol=0,
            atol=1e-6 * sum(history[0].values()),
        )
        if not same_start or saved["values"].shape != problem.parameters.start.shape:
            raise InputError("The checkpoint belongs to other data or laws. Start the fit afresh.")
        self.history, self.converged = history, bool(saved["converged"])
        for term, knee in zip(problem.training_misfits, saved["knees"]):
            term.knee = float(knee)
        for index, run in enumerate(problem.runs):
            fields = [saved[f"{field}.{index}"] for field in State._fields]
            run.states = {step: State(*state) for step, state in enumerate(zip(*fields))}
        memory = {k.removeprefix("memory."): v for k, v in saved.items() if k.startswith("memory.")}
        return int(saved["stage"]), saved["values"], memory
