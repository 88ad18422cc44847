"""The one door to the solver. A fit asks here for equilibria, and for their sensitivities.

Both are always asked for a batch of load steps. This file is the schedule of solves: it decides
which steps go in one call, and from which state each starts. A backend does the rest.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from femad._errors import FemadError, SolveError
from femad.fem.step import State
from femad.learn.experiments.base import Laws
from femad.learn.simulation import workers
from femad.learn.simulation.simulation import Simulation, StepStates
from femad.learn.simulation.workers import Record
from femad.learn.solvers.backend import Attempt, Backend
from femad.models import parameters

BRIEF_TRY = 16
"""The most factorisations in a brief try at a load step. A usual step takes one to three."""


class Outcome(NamedTuple):
    """A specimen's states at the steps that were solved, and why the first other one wasn't."""

    states: StepStates
    failure: SolveError | None


class _Part(NamedTuple):
    """A segment of one simulation's load path. `owner` is the simulation's index."""

    owner: int
    steps: range


def equilibria(
    simulations: Sequence[Simulation],
    laws: Laws,
    guesses: Sequence[StepStates] | None = None,
    *,
    is_trial: bool = False,
    stops_at_failure: bool = False,
    in_parallel: bool = True,
) -> list[Outcome]:
    """Solve every load step of every simulation.

    Args:
        simulations: The specimens.
        laws: By material name.
        guesses: For each simulation, the states from which some or all of its steps start.
        is_trial: Whether the laws are on trial near solved ones. Each step then gets only a brief
            try, because if it is hard to solve, another trial is quicker.
        stops_at_failure: Whether the first failure ends the work on all simulations.
        in_parallel: Whether the work is spread over all cores, devices and processes.
    """
    guesses = [{}] * len(simulations) if guesses is None else guesses
    schedule = _Schedule(simulations, laws, guesses, is_trial)
    has_failed = threading.Event()

    def work(chain: list[_Part]) -> list[Record]:
        records = []
        attempts = schedule.along(chain)
        while not (stops_at_failure and has_failed.is_set()):
            owner, step, attempt = next(attempts, (0, 0, None))
            if attempt is None:
                break
            record = {"owner": np.array(owner), "step": np.array(step)}
            if isinstance(attempt, FemadError):
                has_failed.set()
                records.append(record | {"reason": np.array(str(attempt))})
            else:
                records.append(record | attempt._asdict())
        return records

    chains = _chains(simulations, guesses)
    if in_parallel:
        records = workers.run(work, chains, _is_thread_safe(simulations))
    else:
        records = [record for chain in chains for record in work(chain)]
    records.sort(key=lambda record: int(record["step"]))
    return [
        _outcome(simulation, [record for record in records if record["owner"] == owner])
        for owner, simulation in enumerate(simulations)
    ]


def solved_states(
    simulations: Sequence[Simulation],
    laws: Laws,
    guesses: Sequence[StepStates] | None = None,
    is_trial: bool = False,
) -> list[StepStates]:
    """`equilibria` for a caller that needs every step. It raises the first `SolveError`."""
    outcomes = equilibria(simulations, laws, guesses, is_trial=is_trial, stops_at_failure=True)
    for outcome in outcomes:
        if outcome.failure is not None:
            raise outcome.failure
    return [outcome.states for outcome in outcomes]


def sensitivities(
    simulations: Sequence[Simulation],
    laws: Laws,
    states: Sequence[StepStates],
    directions: Laws | None,
    condense: Callable[[int, int, list[np.ndarray]], list[Record]],
    last_only: bool = False,
) -> list[list[list[Record]]]:
    """How the observations move with the laws, as records by simulation and then by load step.

    Args:
        simulations: The specimens.
        laws: By material name.
        states: The equilibria of each simulation.
        directions: A stack of tangents of the laws, or None if there are none.
        condense: It takes a simulation's index, a load step, and the slopes of each plain
            observation there. The slopes of a field are large, so only its records are kept.
        last_only: Whether only the last segment of each load path is wanted.
    """

    def work(batch: list[_Part]) -> list[Record]:
        places = [(part.owner, step) for part in batch for step in part.steps]
        slopes = _observed_slopes(simulations, laws, states, directions, batch)
        return [
            record | {"owner": np.array(owner), "step": np.array(step)}
            for (owner, step), of_step in zip(places, slopes)
            for record in condense(owner, step, of_step)
        ]

    batches = []
    for backend, parts in _by_backend(simulations, last_only).items():
        batches += _cut(parts, backend.width)
    by_step: list[dict[int, list[Record]]] = [{} for _ in simulations]
    for record in workers.run(work, batches, _is_thread_safe(simulations)):
        owner = int(record.pop("owner"))
        by_step[owner].setdefault(int(record.pop("step")), []).append(record)
    return [list(of_simulation.values()) for of_simulation in by_step]


def warm_up(simulation: Simulation, laws: Laws) -> None:
    """Have the backend compile beside the search for a starting guess, if it can."""
    directions = {
        name: parameters.as_tangents(law, parameters.flatten(law)[None])
        for name, law in laws.items()
    }
    steps = simulation.segments[0]
    segment = simulation.segment(laws, steps, [None] * len(steps))
    # A faulty specimen fails again in its first solve, where the error can name the load step.
    with suppress(Exception):
        simulation.backend.warm_up(segment, simulation.model(directions))


def sharing_cores(simulations: Sequence[Simulation]) -> AbstractContextManager:
    """The matrices are small, so the cores do more on separate load steps than inside BLAS.

    A user's solver takes one step at a time, and keeps its threads.
    """
    return threadpool_limits(1) if _is_thread_safe(simulations) else nullcontext()


def _is_thread_safe(simulations: Sequence[Simulation]) -> bool:
    return all(simulation.backend.is_thread_safe for simulation in simulations)


def _by_backend(
    simulations: Sequence[Simulation], last_only: bool = False
) -> dict[Backend, list[_Part]]:
    parts: dict[Backend, list[_Part]] = {}
    for owner, simulation in enumerate(simulations):
        segments = simulation.segments[-1:] if last_only else simulation.segments
        parts.setdefault(simulation.backend, []).extend(_Part(owner, steps) for steps in segments)
    return parts


def _cut(parts: list[_Part], width: int) -> list[list[_Part]]:
    return [parts[first : first + width] for first in range(0, len(parts), width)]


def _chains(
    simulations: Sequence[Simulation], guesses: Sequence[StepStates], enough: int = 4
) -> list[list[_Part]]:
    """The lists of segments that one worker each solves in order.

    A step with no guess starts from an earlier one in its chain. With fewer than `enough`
    simulations, the even and the odd steps make two chains, which keep two cores busy.
    """
    chains = []
    for backend, parts in _by_backend(simulations).items():
        if all(_has_guess(part, guesses) for part in parts):
            of_backend = _cut(parts, backend.width)
        elif backend.width == 1 and len(simulations) < enough:
            of_backend = [parts[0::2], parts[1::2]]
        else:
            of_backend = [parts]
        # The largest loads take longest, so they start first.
        chains += [chain for chain in reversed(of_backend) if chain]
    return chains


def _has_guess(part: _Part, guesses: Sequence[StepStates]) -> bool:
    return all(step in guesses[part.owner] for step in part.steps)


class _Schedule(NamedTuple):
    """It solves chains of segments. The fields are arguments of `equilibria`."""

    simulations: Sequence[Simulation]
    laws: Laws
    guesses: Sequence[StepStates]
    is_trial: bool

    def along(self, chain: list[_Part]) -> Iterator[tuple[int, int, Attempt]]:
        """The simulation's index, the load step and the attempt at it, for each step."""
        width = self.simulations[chain[0].owner].backend.width
        latest: dict[int, State] = {}
        while chain:
            batch = chain[:width]
            settled = self._settle(batch, latest)
            for part, attempts in settled.items():
                for step, attempt in zip(part.steps, attempts):
                    if isinstance(attempt, State):
                        latest[part.owner] = attempt
                    yield part.owner, step, attempt
            chain = [part for part in chain if part not in settled]

    def _settle(self, batch: list[_Part], latest: dict[int, State]) -> dict[_Part, list[Attempt]]:
        """Solve a batch, and return the attempts that are final. The other parts are postponed.

        Steps with no warm start get a brief try, from their simulation's `latest` solved state. If
        one fails, that simulation's later steps are postponed until a nearer start is known. If it
        was the simulation's first step in the batch, it is solved again alone, with a full try.
        """
        lacks_guesses = not all(self._has_near_start(part) for part in batch) and len(batch) > 1
        starts = [self._starts(part, latest) for part in batch]
        tried = self._solve(batch, starts, is_brief=lacks_guesses or self.is_trial)
        settled: dict[_Part, list[Attempt]] = {}
        waiting = set()
        for part, start, attempts in zip(batch, starts, tried):
            if part.owner in waiting:
                continue
            if not isinstance(attempts[-1], FemadError):
                settled[part] = attempts
            elif not lacks_guesses:
                settled[part] = self._from_the_step_before(part) or attempts
            else:
                waiting.add(part.owner)
                if not any(other.owner == part.owner for other in settled):
                    (settled[part],) = self._solve([part], [start], is_brief=self.is_trial)
        return settled

    def _has_near_start(self, part: _Part) -> bool:
        """On a path with history, each step can start from the one before."""
        is_whole_path = self.simulations[part.owner].intervals is not None
        return is_whole_path or _has_guess(part, self.guesses)

    def _starts(self, part: _Part, latest: dict[int, State]) -> list[State | None]:
        guesses = self.guesses[part.owner]
        return [guesses.get(step, latest.get(part.owner)) for step in part.steps]

    def _from_the_step_before(self, part: _Part) -> list[Attempt] | None:
        """Past a local instability, another law's state may lie on a branch that ends.

        The step is then reached as the test reached it.
        """
        guesses = self.guesses[part.owner]
        step = part.steps[0]
        if self.is_trial or step not in guesses or step - 1 not in guesses:
            return None
        return self._solve([part], [[guesses[step - 1]]], is_brief=False)[0]

    def _solve(
        self, batch: list[_Part], starts: Sequence[Sequence[State | None]], is_brief: bool
    ) -> list[list[Attempt]]:
        owners = [self.simulations[part.owner] for part in batch]
        segments = [
            owner.segment(self.laws, part.steps, start)
            for owner, part, start in zip(owners, batch, starts)
        ]
        tried = owners[0].backend.equilibria(segments, BRIEF_TRY if is_brief else None)
        return [
            [owner.trimmed(each) if isinstance(each, State) else each for each in attempts]
            for owner, attempts in zip(owners, tried)
        ]


def _outcome(simulation: Simulation, records: Sequence[Record]) -> Outcome:
    states = {}
    failure = None
    for record in records:
        step = int(record["step"])
        if "reason" not in record:
            states[step] = State._make(record[field] for field in State._fields)
        elif failure is None:
            place = f'Specimen "{simulation.name}", load step {step + 1}'
            failure = SolveError(f"{place}: {record['reason']}")
    return Outcome(states=states, failure=failure)


def _observed_slopes(
    simulations: Sequence[Simulation],
    laws: Laws,
    states: Sequence[StepStates],
    directions: Laws | None,
    batch: list[_Part],
) -> Iterator[list[np.ndarray]]:
    """At each step of the batch, the slopes of each plain observation."""
    places = [(part.owner, step) for part in batch for step in part.steps]
    if directions is None:
        for owner, _ in places:
            yield [np.zeros(0) for _ in simulations[owner].specimen.observations]
        return
    segments = [
        simulations[part.owner].segment(
            laws, part.steps, [states[part.owner][step] for step in part.steps]
        )
        for part in batch
    ]
    first = simulations[batch[0].owner]
    of_states = first.backend.sensitivities(segments, first.model(directions))
    for (owner, step), slopes in zip(places, of_states):
        simulation = simulations[owner]
        yield simulation.observe_slopes(states[owner][step], simulation.trimmed(slopes))
