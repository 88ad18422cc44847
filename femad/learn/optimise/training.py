"""Running the optimisers in turn, with checkpoints, and then choosing the terms."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from femad._errors import InputError, SolveError
from femad.fem.step import State
from femad.learn.errors.repeats import OwnFactor, Repeats, repeats_in
from femad.learn.infer.discovery import Candidate, Choice, Discovery, cleared
from femad.learn.infer.search import Search
from femad.learn.infer.weights import by_noise
from femad.learn.optimise.levenberg import LevenbergMarquardt
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate
from femad.learn.optimise.start import is_useless
from femad.learn.problem.problem import PRIOR, Evaluation, Problem
from femad.learn.problem.reduced import ReducedModel
from femad.learn.pure.loss import Losses
from femad.models.parameters import Vector

_ROUND_OFF = 1e-7  # of the loss of predicting zero
_SAME_START = 1e-6  # of the first loss, between a checkpoint and the fit that resumes it
_SIMILAR_START = 2.0  # the same, as a factor, for the checkpoints of earlier releases
_NO_KNEE = 1e100  # how a checkpoint stores the knee of a loss that isn't robust
_MOST_ROUNDS = 6  # of estimating the errors and training again; each gains about a digit
# Shares of the loss: a gain beyond training's tolerance, and one of a tenth of the error.
_PROMISING, _CLEARLY, _MOST_ESCAPES = 0.98, 0.8, 2
_SETTLED = 2e-3, 0.1  # in the logarithm: of a specimen's factor, and of a measurement's weight


class Progress(NamedTuple):
    """What `fit` reports to its `callback` after each iteration.

    Attributes:
        iteration: How many are done.
        loss: The loss after it.
        checkpoint: Plain arrays. Pass them as `resume=` to carry on. None once the optimisers
            are done, while terms are pruned and errors are estimated.
    """

    iteration: int
    loss: float
    checkpoint: dict[str, np.ndarray] | None


class Training:
    def __init__(
        self, problem: Problem, first: Evaluation, callback: Callable[[Progress], None] | None
    ):
        self.problem, self.best, self.callback = problem, first, callback
        self.history: list[Losses] = [first.losses]
        self.converged, self._free = False, problem.free
        self._factors: dict[str, float] = {}

    def run(
        self, stages: Sequence[AbstractOptimiser], resume: Mapping[str, np.ndarray] | None
    ) -> None:
        first, iterate = (0, None) if resume is None else self._restore(resume)
        for index, stage in list(enumerate(stages))[first:]:
            if iterate is None:
                self._recalibrate()
                iterate = Iterate(self.best, stage.init(self.problem, self.best), False)
            self.best, self.converged = self._iterate(self.problem, stage, iterate, index)
            iterate = None
        self.converged &= not is_useless(self.problem, self.best)

    def calibrate(self, stage: AbstractOptimiser, repeats: bool) -> None:
        """Give repeats their factors, and weigh by the noise if the loss asks for that."""
        for _ in range(_MOST_ROUNDS):
            problem, best = self.problem, self.best
            factors = self.repeats().factors if repeats else {}
            moves = [
                np.log(factor / self._factors.get(name, 1.0)) for name, factor in factors.items()
            ]
            if is_moved := np.abs(moves).max(initial=0.0) > _SETTLED[0]:
                held = {name: [OwnFactor(factor)] for name, factor in factors.items()}
                problem = problem.but(space=problem.space.holding(held))
                best = problem.evaluate(best.values, best)
            if problem.loss.normalise == "noise":
                before, loss = problem.loss._variances, by_noise(problem, best)
                ratios = [
                    np.mean(variance / (loss._variances or {})[k])
                    for k, variance in (before or {}).items()
                ]
                is_moved |= not before or np.abs(np.log(ratios)).max() > _SETTLED[1]
                problem = problem.but(loss=loss).recalibrated(best)
            if not is_moved:
                return
            best = problem.judged(best.values, best.states)
            self.best, self.converged = self._refine(problem.but(free=self._free), stage, best)
            self.problem, self._factors = problem, factors

    def repeats(self) -> Repeats:
        """An experiment with a user's own `Factor` is not compared with others."""
        problem, given = self.problem, self.problem.space.template.extras
        compared = [
            experiment
            for experiment in problem.experiments
            if experiment.trains
            and not any(extra.name == "factor" for extra in given.get(experiment.name, ()))
        ]
        predictions = problem.predictions(self.best.values, self.best.states)
        return repeats_in(compared, problem.space.templates, predictions, self._factors)

    def prune(self, settings: Discovery) -> tuple[list[Candidate], list[Vector]]:
        """Keep the chosen terms. Returns the best law of each size, and the chosen one's rivals."""
        search = self._search(settings)
        problem, full = self.problem, self.best
        for choice in (shortlist := search.shortlist()):
            if len(choice.kept) == len(problem.space.slots) and not self.converged:
                break  # with nothing to remove, the outcome stays that of the user's optimiser
            with suppress(SolveError):
                pruned, converged = self._refit(search, choice)
                allowed = (choice.error * (1 + settings.tolerance)) ** 2 + _ROUND_OFF
                is_last = settings.solver is not None and choice is shortlist[-1]
                if settings.terms is not None or is_last or pruned.loss <= allowed * problem.size:
                    self.converged = converged and (self.converged or pruned.loss < full.loss)
                    self.best = pruned
                    self._free = choice.free
                    return [
                        tried.candidate(tried is choice) for tried in search.front
                    ], search.rivals(choice)
        return [choice.candidate() for choice in search.front], []

    def _search(self, settings: Discovery) -> Search:
        """It tries many more shapes than training, and may so find the way out of a poor minimum.
        The solve that was linearised there then misleads, and the search starts anew."""
        problem = self.problem
        search = Search(ReducedModel.of(problem, self.best), settings)
        for _ in range(_MOST_ESCAPES if problem.simulations and self.converged else 0):
            lowest = min(search.front, key=lambda choice: choice.error, default=None)
            loss = self.best.loss - search.evidence.floor * problem.size
            if lowest is None or not lowest.error**2 * problem.size < _PROMISING * loss:
                break
            try:
                refitted, _ = self._refit(search, lowest)
            except SolveError:
                break
            if not refitted.loss < _CLEARLY * loss:
                break
            self.best, search = refitted, Search(ReducedModel.of(problem, refitted), settings)
        return search

    def _refit(self, search: Search, choice: Choice) -> tuple[Evaluation, bool]:
        problem = self.problem
        near = problem.evaluate(choice.values, self.best)
        at, converged = self._refine(problem.but(free=choice.free), LevenbergMarquardt(), near)
        return problem.solved(at._replace(values=search.model.with_matrix(at.values))), converged

    def polish(self, stage: AbstractOptimiser) -> None:
        self.best, self.converged = self._refine(self.problem, stage, self.best)

    def finish(self) -> Evaluation:
        """The final parameters, whose loss is then the last of the history."""
        self._recalibrate()
        self.history[-1] = self.best.losses
        return self.best._replace(values=cleared(self.problem.space, self.best.values))

    def _refine(
        self, problem: Problem, stage: AbstractOptimiser, near: Evaluation
    ) -> tuple[Evaluation, bool]:
        stage, memory = stage._from_near(problem, near)
        return self._iterate(problem, stage, Iterate(near, memory, False), None)

    def _iterate(
        self, problem: Problem, stage: AbstractOptimiser, iterate: Iterate, index: int | None
    ) -> tuple[Evaluation, bool]:
        while not (iterate.converged or iterate.stopped):
            iterate = stage.step(problem, iterate.evaluation, iterate.memory)
            self.history.append(iterate.evaluation.losses)
            if self.callback is not None:
                checkpoint = None if index is None else self._checkpoint(iterate, index)
                self.callback(Progress(len(self.history) - 1, iterate.evaluation.loss, checkpoint))
        return problem.solved(iterate.evaluation), bool(iterate.converged)

    def _recalibrate(self) -> None:
        if self.problem.loss.robust:
            self.problem = self.problem.recalibrated(self.best)
            self.best = self.problem.judged(self.best.values, self.best.states)

    def _checkpoint(self, iterate: Iterate, stage: int) -> dict[str, np.ndarray]:
        problem, at = self.problem, iterate.evaluation
        arrays = {f"memory.{key}": value for key, value in iterate.memory.items()}
        for index, (run, path) in enumerate(zip(problem.simulations, at.states)):
            steps = zip(*(run.resized(state, padded=False) for state in path.values()))
            arrays |= {
                f"{field}.{index}": np.stack(rows) for field, rows in zip(State._fields, steps)
            }
        return arrays | {
            "stage": np.array(stage),
            "values": at.values,
            "solved": np.array(problem.is_solved(at)),
            "converged": np.array(iterate.converged),
            "stopped": np.array(iterate.stopped),
            "knees": np.array(
                [weighting.knee or _NO_KNEE for weighting in problem.weightings.values()]
            ),
            "history": np.array(json.dumps(self.history)),
        }

    def _restore(self, saved: Mapping[str, np.ndarray]) -> tuple[int, Iterate]:
        # Earlier releases started a little otherwise, and their states were not always solved.
        is_old, history, values = (
            "solved" not in saved,
            json.loads(str(saved["history"])),
            saved["values"],
        )
        then, now = (
            {k: v for k, v in entry[0].items() if k != PRIOR} for entry in (history, self.history)
        )
        agrees = then.keys() == now.keys() and values.shape == self.best.values.shape
        if agrees and not is_old:
            agrees = all(abs(then[k] - now[k]) <= _SAME_START * sum(now.values()) for k in now)
        if agrees:
            pairs = zip(self.problem.weightings.items(), saved["knees"].tolist())
            knees = {
                k: weighting._replace(knee=None if x == _NO_KNEE else x)
                for (k, weighting), x in pairs
            }
            problem = self.problem = self.problem.but(weightings=knees)
            current = problem.evaluate(values) if is_old else self._stored(saved, history[-1])
            ratios = (
                sum(then.values()) / sum(now.values()),
                sum(history[-1].values()) / current.loss,
            )
            agrees = any(1 / _SIMILAR_START < ratio < _SIMILAR_START for ratio in ratios)
            memory = {k.removeprefix("memory."): v for k, v in saved.items() if "memory." in k}
            if agrees:
                self.history, flags = (
                    history,
                    (bool(saved["converged"]), bool(saved.get("stopped"))),
                )
                return int(saved["stage"]), Iterate(current, memory, *flags)
        raise InputError("The checkpoint belongs to other data or laws. Start the fit afresh.")

    def _stored(self, saved: Mapping[str, np.ndarray], losses: Losses) -> Evaluation:
        states = []
        for index, run in enumerate(self.problem.simulations):
            steps = map(State._make, zip(*(saved[f"{field}.{index}"] for field in State._fields)))
            states.append({i: run.resized(state, padded=True) for i, state in enumerate(steps)})
        if saved["solved"]:
            return self.problem.judged(saved["values"], states)
        return Evaluation(saved["values"], states, losses)
