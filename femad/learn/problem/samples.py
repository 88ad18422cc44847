"""The deformations that each material meets."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from femad.learn.experiments.base import materials_of
from femad.learn.homogeneous.stresses import Deformations, Samples
from femad.learn.problem.problem import Problem
from femad.learn.simulation.simulation import Simulation, StepStates
from femad.models.features import invariants_of
from femad.models.law import Reach

SAMPLES = 128
"""How many deformations stand for all that a material meets."""


def reaches(problem: Problem, states: Sequence[StepStates]) -> dict[str, Reach]:
    """For each material that occurs, its deformations and times in training."""
    counted = [place for place, each in enumerate(problem.simulations) if each.specimen.trains]
    met = pools([problem.simulations[i] for i in counted], [states[i] for i in counted])
    for material, curves in problem.curves.by_material.items():
        for curve in curves:
            if curve.trains:
                met.setdefault(material, []).append(curve.deformations)
    clocks: dict[str, list[np.ndarray]] = {material: [] for material in met}
    for experiment in problem.experiments:
        if experiment.trains and experiment.time is not None:
            for material in met.keys() & materials_of(experiment, problem.space.templates):
                clocks[material].append(experiment.time)
    return {name: Reach(typical(pool), *time_span(clocks[name])) for name, pool in met.items()}


def pools(
    simulations: Sequence[Simulation], states: Sequence[StepStates], steps: int = 4
) -> dict[str, list[Deformations]]:
    """By material, all its points at about so many `steps` of each specimen, from the last back."""
    by_material: dict[str, list[Deformations]] = {}
    for simulation, of_specimen in zip(simulations, states):
        stride = max(1, len(of_specimen) // steps)
        for state in list(of_specimen.values())[::-stride]:
            for name, gradients in simulation.deformations(state).items():
                by_material.setdefault(name, []).append(gradients)
    return by_material


def typical(pool: Sequence[Deformations], count: int = SAMPLES) -> Deformations:
    """Evenly spaced members of the pool, and the most deformed by each invariant."""
    joined = np.concatenate([gradients[_chosen(gradients, count)] for gradients in pool])
    return joined[_chosen(joined, count)]


def in_time(
    material: str, simulations: Sequence[Simulation], states: Sequence[StepStates], points: int = 16
) -> Samples:
    """A few `points` of each specimen through all its steps, one specimen after the other."""
    parts = []
    for simulation, of_specimen in zip(simulations, states):
        if material not in simulation.materials or simulation.intervals is None:
            continue
        F = np.stack([simulation.deformations(state)[material] for state in of_specimen.values()])
        farthest_step = F[np.argmax(np.sum(F**2, axis=(1, 2, 3)))]
        part = Samples(
            deformations=F[:, _chosen(farthest_step, points)],
            intervals=simulation.intervals,
            is_first=np.arange(len(F)) == 0,
        )
        parts.append(part)
    return Samples._make(map(np.concatenate, zip(*parts)))


def time_span(clocks: Sequence[np.ndarray]) -> tuple[float, float]:
    """The usual shortest step and the longest record, in seconds.

    The shortest is the first decile, so that one repeated time stamp doesn't set it.
    """
    steps = np.concatenate([[0.0], *(np.diff(time, prepend=0.0) for time in clocks)])
    if not steps.any():
        return 1.0, 1.0
    longest = max(time[-1] for time in clocks)
    return float(np.quantile(steps[steps > 0], 0.1)), float(longest)


def _chosen(
    gradients: Deformations,
    count: int,
    ranks: tuple[int, ...] = (1, 2, 6, 20),
    candidates: int = 2000,
) -> Int[np.ndarray, " count"]:
    """Evenly spaced points, and then those with these `ranks` in each invariant.

    The ranks are sought among so many most strained `candidates`, which bounds the cost.
    """
    spaced = np.linspace(0, len(gradients) - 1, count - 2 * len(ranks)).astype(int)
    strained = np.argsort(np.sum(gradients**2, axis=(1, 2)), kind="stable")[-candidates:]
    order = np.argsort(invariants_of(gradients[strained]), axis=0, kind="stable")
    extreme = strained[order[-np.minimum(ranks, len(strained))].ravel()]
    return np.concatenate([spaced, extreme])
