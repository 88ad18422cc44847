"""Running specimens through a forward solver, each load step from its last equilibrium."""

import dataclasses
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from femad._errors import FemadError, SolveError
from femad.fem.linear.host_solvers import AbstractHostSolver
from femad.fem.mesh.mesh import Mesh
from femad.fem.solve import without_names
from femad.fem.stacking import padded_meshes, rounded_up
from femad.fem.step import State
from femad.learn.experiments.base import Laws
from femad.learn.experiments.specimen import Specimen
from femad.learn.simulation import workers
from femad.learn.simulation.simulation import Path, Simulation
from femad.learn.solvers.forward import (
    AbstractForwardSolver,
    FiniteElements,
)

_SIMILAR = 2.0  # meshes within this ratio of sizes are padded to share a program
_ENOUGH_RUNS = 4  # so many specimens keep the cores busy with one chain of steps each


class Outcome(NamedTuple):
    states: Path  # of the steps that were solved
    failure: SolveError | None


def simulations(
    specimens: Sequence[Specimen], laws: Laws, solver: AbstractForwardSolver
) -> list[Simulation]:
    meshes = [specimen.mesh for specimen in specimens]
    solvers = [solver] * len(meshes)
    for group in _similar(meshes) if isinstance(solver, FiniteElements) else ():
        assert isinstance(solver, FiniteElements)
        padded, shared = prepared([meshes[index] for index in group], solver)
        for index, mesh in zip(group, padded):
            meshes[index], solvers[index] = mesh, shared
    return [Simulation(*each[:2], laws, each[2]) for each in zip(specimens, meshes, solvers)]


def prepared(meshes: Sequence[Mesh], solver: FiniteElements) -> tuple[list[Mesh], FiniteElements]:
    """Meshes padded to share a program, and the solver that suits the last and largest."""
    unnamed = [without_names(mesh) for mesh in meshes]
    linear = solver._settings(unnamed[-1]).linear_solver
    on_host = isinstance(linear, AbstractHostSolver) and jax.default_backend() == "cpu"
    return (rounded_up if on_host else padded_meshes)(unnamed), dataclasses.replace(
        solver, linear_solver=linear
    )


def _similar(meshes: Sequence[Mesh]) -> list[list[int]]:
    """Groups that can share a program, each from its smallest mesh to its largest."""
    kinds = [
        (
            repr(m.formulation),
            bool(m.phases),
            m.stiffness is None,
            m.frames is None,
            len(m.cells),
        )
        for m in meshes
    ]
    groups: list[list[int]] = []
    for index in sorted(range(len(meshes)), key=kinds.__getitem__):
        first = kinds[groups[-1][0]] if groups else None
        if not first or first[:-1] != kinds[index][:-1] or kinds[index][-1] > _SIMILAR * first[-1]:
            groups.append([])
        groups[-1].append(index)
    return groups


def solve_all(
    runs: Sequence[Simulation], laws: Laws, guesses: Sequence[Path], *, give_up: bool = False
) -> list[Outcome]:
    """`give_up` stops all runs at the first failure."""
    failed = threading.Event()

    def work(task: tuple[int, range]) -> list[workers.Record]:
        (index, steps), records = task, []
        walk = runs[index].walk(laws, steps, guesses[index])
        for step in steps:
            if (give_up and failed.is_set()) or (outcome := next(walk, None)) is None:
                break
            if isinstance(outcome, FemadError):
                failed.set()
            # Records pass between processes, so they hold arrays alone.
            record = (
                outcome._asdict() if isinstance(outcome, State) else {"why": np.array(str(outcome))}
            )
            records.append(record | {"run": np.array(index), "step": np.array(step)})
        return records

    tasks = []
    for index, run in enumerate(runs):
        count = run.specimen.steps
        # With no earlier states, a step starts from one before it. Two chains keep two cores busy.
        stride = 2 if len(runs) < _ENOUGH_RUNS and run.intervals is None and run.width == 1 else 1
        chains = [range(first, count, stride) for first in range(min(stride, count))]
        tasks += [
            (index, steps)
            for steps in (run.groups if len(guesses[index]) == count else chains)[::-1]
        ]
    records = sorted(workers.run(work, tasks, is_thread_safe(runs)), key=lambda r: int(r["step"]))

    def outcome(index: int) -> Outcome:
        of_run, name = [r for r in records if r["run"] == index], runs[index].specimen.name
        states = {
            int(r["step"]): State._make(map(r.get, State._fields)) for r in of_run if "why" not in r
        }
        failures = (
            f'Specimen "{name}", load step {r["step"] + 1}: {r["why"]}'
            for r in of_run
            if "why" in r
        )
        return Outcome(states, next(map(SolveError, failures), None))

    return [outcome(index) for index in range(len(runs))]


def is_thread_safe(runs: Sequence[Simulation]) -> bool:
    return all(isinstance(run.solver, FiniteElements) for run in runs)


def sharing_cores(runs: Sequence[Simulation]) -> AbstractContextManager:
    """The matrices are small, so the cores do more on separate load steps than inside BLAS.

    A user's solver takes one step at a time, and keeps its threads.
    """
    return threadpool_limits(1) if is_thread_safe(runs) else nullcontext()
