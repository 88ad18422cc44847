"""The deformations that each material meets."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float, Int

from femad._compile import interpreted
from femad.learn.homogeneous.stresses import Deformations, Samples
from femad.learn.simulation.simulation import Path, Simulation
from femad.models.features import Kinematics, invariants_of
from femad.models.law import AbstractLaw
from femad.models.response import energy_of

SAMPLES = 128
_PATHS = 16  # points that are followed in time
_STEPS = 4  # of each specimen, where time doesn't matter
_FARTHEST = np.array([1, 2, 6, 20])  # the ranks of the extreme points that are kept
PROBES = 16
_SHORT_STEP = 0.1  # a quantile, so that one repeated time stamp doesn't set the shortest time
_MOST_STRAINED = 2000  # points among which the extremes are sought, which bounds the cost


def pools(runs: Sequence[Simulation], paths: Sequence[Path]) -> dict[str, list[Deformations]]:
    """By material, all its points at a few steps of each specimen."""
    by_material: dict[str, list[Deformations]] = {}
    for run, path in zip(runs, paths):
        for step in list(path)[:: -max(1, len(path) // _STEPS)]:
            for name, gradients in run.deformations(path[step]).items():
                by_material.setdefault(name, []).append(gradients)
    return by_material


def typical(pool: Sequence[Deformations], count: int = SAMPLES) -> Deformations:
    """Evenly spaced members, and the most deformed by each invariant."""
    joined = np.concatenate([gradients[_chosen(gradients, count)] for gradients in pool])
    return joined[_chosen(joined, count)]


def in_time(name: str, runs: Sequence[Simulation], paths: Sequence[Path]) -> Samples:
    """A few points of each specimen through all its steps, one specimen after the other."""
    parts = []
    for run, path in zip(runs, paths):
        if name in run.materials and run.intervals is not None:
            F = np.stack([run.deformations(state)[name] for state in path.values()])
            farthest = F[np.argmax(np.sum(F**2, axis=(1, 2, 3)))]
            parts.append((F[:, _chosen(farthest, _PATHS)], run.intervals, np.arange(len(F)) == 0))
    return Samples._make(map(np.concatenate, zip(*parts)))


def _chosen(gradients: Deformations, count: int) -> Int[np.ndarray, " count"]:
    spread = np.linspace(0, len(gradients) - 1, count - 2 * len(_FARTHEST)).astype(int)
    largest = np.argsort(np.sum(gradients**2, axis=(1, 2)), kind="stable")[-_MOST_STRAINED:]
    order = np.argsort(invariants_of(gradients[largest]), axis=0, kind="stable")
    return np.concatenate([spread, largest[order[-np.minimum(_FARTHEST, len(largest))].ravel()]])


def energies(law: AbstractLaw, deformations: Deformations) -> Float[np.ndarray, " samples"]:
    """At up to `PROBES` deformations, which keep the volume."""
    filled = np.resize(deformations, (PROBES, 3, 3))
    axes = np.linalg.eigh(filled.mT @ filled)[1].mT
    return np.asarray(_energies(law, filled, axes)[0])[: len(deformations)]


@interpreted
def _energies(law: AbstractLaw, deformations: Array, axes: Array) -> tuple[Array]:
    motion = Kinematics(deformations.transpose(1, 2, 0), axes.transpose(1, 2, 0))
    return (energy_of(law._parts(None, aligned=True), motion),)


def time_span(records: Sequence[np.ndarray]) -> tuple[float, float]:
    """From the usual shortest step to the longest record."""
    steps = np.concatenate([[0.0], *(np.diff(time, prepend=0.0) for time in records)])
    if not steps.any():
        return 1.0, 1.0
    longest = max(time[-1] for time in records)
    return float(np.quantile(steps[steps > 0], _SHORT_STEP)), float(longest)
