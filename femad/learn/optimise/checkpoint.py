"""An optimiser's iterate as plain arrays, from which a fit can carry on."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femad._errors import InputError, SolveError
from femad.fem.step import State
from femad.learn.optimise.optimiser import Iterate
from femad.learn.problem.problem import Evaluation, Problem, is_solved
from femad.learn.pure.loss import PRIOR, Losses
from femad.learn.simulation.simulation import by_step

_NO_KNEE = 1e100
"""How a checkpoint stores the knee of a loss that isn't robust."""


class Restored(NamedTuple):
    """What a checkpoint holds. `stage` is the index of the optimiser that was running."""

    problem: Problem
    stage: int
    iterate: Iterate
    history: list[Losses]


def as_checkpoint(
    problem: Problem, stage: int, iterate: Iterate, history_as_json: Sequence[str]
) -> dict[str, np.ndarray]:
    """The history comes with each entry encoded, so that a long one isn't encoded again."""
    at = iterate.evaluation
    arrays = {f"memory.{key}": value for key, value in iterate.memory.items()}
    for index, states in enumerate(problem.by_name(at.states).values()):
        arrays |= {f"{field}.{index}": rows for field, rows in states._asdict().items()}
    return arrays | {
        "stage": np.array(stage),
        "values": at.values,
        "solved": np.array(is_solved(at)),
        "rehearsed": np.array(False),
        "converged": np.array(iterate.converged),
        "stopped": np.array(iterate.stopped),
        "knees": np.array([each.knee or _NO_KNEE for each in problem.weightings.values()]),
        "history": np.array(f"[{', '.join(history_as_json)}]"),
    }


def restored(problem: Problem, start: Evaluation, saved: Mapping[str, np.ndarray]) -> Restored:
    """`start` is this fit's starting guess, by which it knows its own checkpoints."""
    refusal = InputError("The checkpoint belongs to other data or laws. Start the fit afresh.")
    history = json.loads(str(saved["history"]))
    has_same_terms = _misfits(history[0]).keys() == _misfits(start.losses).keys()
    if not has_same_terms or saved["values"].shape != start.values.shape:
        raise refusal
    problem = _with_knees(problem, saved["knees"])
    if "solved" in saved:
        current = _stored_evaluation(problem, saved, history[-1])
        if current is None:
            raise refusal
        if not _are_equal(history[0], start.losses) and not _ends_alike(problem, saved, current):
            raise refusal
    else:
        # The first releases had another starting guess, and didn't always store solved states.
        current = problem.evaluate(saved["values"])
        if not (
            _are_similar(history[0], start.losses) or _are_similar(history[-1], current.losses)
        ):
            raise refusal
    memory = {key.removeprefix("memory."): saved[key] for key in saved if key.startswith("memory.")}
    iterate = Iterate(
        evaluation=current,
        memory=memory,
        converged=bool(saved["converged"]),
        stopped=bool(saved.get("stopped")),
    )
    return Restored(problem=problem, stage=int(saved["stage"]), iterate=iterate, history=history)


def _with_knees(problem: Problem, knees: np.ndarray) -> Problem:
    weightings = {
        label: weighting._replace(knee=None if knee == _NO_KNEE else knee)
        for (label, weighting), knee in zip(problem.weightings.items(), knees.tolist())
    }
    return problem.with_weightings(weightings)


def _stored_evaluation(
    problem: Problem, saved: Mapping[str, np.ndarray], losses: Losses
) -> Evaluation | None:
    """None if the stored states don't fit the specimens."""
    states = []
    for index, simulation in enumerate(problem.simulations):
        specimen = simulation.specimen
        stored = State._make(saved[f"{field}.{index}"] for field in State._fields)
        if stored.displacement.shape != (specimen.steps, *specimen.mesh.points.shape):
            return None
        states.append(by_step(stored))
    if saved["solved"]:
        return problem.evaluation(saved["values"], states)
    return Evaluation(values=saved["values"], states=states, losses=losses)


def _ends_alike(problem: Problem, saved: Mapping[str, np.ndarray], stored: Evaluation) -> bool:
    """Whether a fit that started elsewhere has ended at values and losses of this problem.

    Earlier releases rehearsed a large fit on a few load steps, and so started elsewhere. Where
    Adam then took over, the stored losses lag behind the values, and can only be similar.
    """
    if not np.allclose(problem.space.allowed(stored.values), stored.values, rtol=1e-9, atol=0):
        return False
    try:
        found = problem.evaluate(stored.values, stored).losses
    except SolveError:
        return False
    losses = json.loads(str(saved["history"]))[-1]
    may_lag = saved.get("rehearsed", True) and saved["stage"] > 0 and not saved["solved"]
    return _are_similar(losses, found) if may_lag else _are_equal(losses, found)


def _are_equal(stored: Losses, found: Losses, rtol: float = 1e-6) -> bool:
    """Whether each misfit agrees to the accuracy of a solve."""
    misfits = _misfits(found)
    tolerance = rtol * sum(misfits.values())
    return all(abs(stored[label] - misfit) <= tolerance for label, misfit in misfits.items())


def _are_similar(stored: Losses, found: Losses, factor: float = 2.0) -> bool:
    stored_sum = sum(_misfits(stored).values())
    found_sum = sum(_misfits(found).values())
    return found_sum / factor < stored_sum < found_sum * factor


def _misfits(losses: Losses) -> Losses:
    return {label: loss for label, loss in losses.items() if label != PRIOR}
