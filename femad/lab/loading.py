"""A specimen's load steps: how each grip moves, what it carries, and when."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femad._errors import InputError
from femad.fem.mesh.mesh import Mesh
from femad.lab import schema
from femad.lab.dic.series import Measured
from femad.lab.grips import Grip, Motion, opposite, rigid_motion
from femad.lab.notes import Notes
from femad.lab.records import history, stages
from femad.lab.records.course import Course
from femad.lab.records.force import Record, course_in, value_at
from femad.lab.records.history import Trace
from femad.lab.records.reading import signed
from femad.lab.records.stages import Values
from femad.models.law import AbstractLaw, has_history
from femad.models.traits import is_compressible, needs_time

DEFAULT_STEPS = 12
STEPS_A_HOLD = 5
NO_TIME = (
    "The law relaxes, but the record has no time. Give the force file a time column, or give "
    "dic.frame_rate or time = [...]."
)
_AT_REST = 1e-3  # of the travel: a frame this near the start tells nothing


class Needs(NamedTuple):
    """What the laws ask of a test."""

    history: bool
    time: bool
    volume: bool

    @classmethod
    def of(cls, laws: Mapping[str, AbstractLaw]) -> "Needs":
        involved = laws.values()
        return cls(
            any(map(has_history, involved)),
            any(needs_time(law) for law in involved),
            any(is_compressible(law) for law in involved),
        )


class Drive(NamedTuple):
    """What is known of a grip from the machine or the study."""

    record: Record | None
    travel: Values | None


class Loading(NamedTuple):
    mesh: Mesh
    grips: list[Grip]
    motions: list[Motion]
    forces: dict[int, Values]  # by the grip's index
    time: Values | None
    traces: list[Trace]
    dic: Measured | None = None


def opening(grips: Sequence[Grip], motions: Sequence[Motion], index: int) -> Values:
    """How far a grip has moved away from the one that it pulls against."""
    near, other = (motions[k].mean(axis=1) for k in (index, opposite(grips, index)))
    return (near - other) @ grips[index].outward


def trace_of(course: Course, steps: tuple[Values, Values], in_time: bool, whole: bool) -> Trace:
    along = course.time if in_time else course.travel
    assert along is not None
    shown = np.where(stages.used(course.stages, whole), stages.LOADING, course.stages)
    labels = "Time [s]" if in_time else "Travel [mm]", "Force [N]"
    return Trace(along if in_time else along * course.sense, course.force, shown, steps, labels)


def given_time(spec: schema.SpecimenSpec, steps: int) -> Values | None:
    if spec.time is not None and len(spec.time) != steps:
        raise InputError(f"There are {len(spec.time)} values of time for {steps} load steps.")
    return None if spec.time is None else np.array(spec.time)


def unfilmed(
    spec: schema.SpecimenSpec,
    mesh: Mesh,
    grips: list[Grip],
    drives: Mapping[int, Drive],
    needs: Needs,
    notes: Notes,
) -> Loading:
    """The last grip that is driven sets the steps, and the others follow it."""
    if not drives or all(d.travel is None and not d.record for d in drives.values()):
        raise InputError(
            "Nothing says how far the grips move. Give dic, travel = [...], or a force file with "
            "travel."
        )
    travels, forces, traces, time, lead = {}, {}, [], None, None
    for index, (record, travel) in sorted(drives.items(), reverse=True):
        if travel is not None and (record is None or len(record.force) == len(travel)):
            travels[index], forces[index] = travel, record and _as_listed(record, travel, notes)
            if record is not None and needs.time and time is None and record.has("time"):
                time = record.column("time")
            continue
        assert record is not None
        if travel is not None and not record.has("travel"):
            raise InputError(
                f"There are {len(travel)} values of travel, but {len(record.force)} of force."
            )
        course = course_in(record, ["travel"], needs.history and travel is None, notes)
        course = signed(course, record.source, notes)
        rows = step_rows(course, travel, lead, spec.steps, needs, notes)
        lead = lead or (course, rows)
        at = [np.interp(rows, np.arange(len(c)), c) for c in (course.travel, course.force)]  # pyright: ignore[reportArgumentType, reportCallIssue]
        travels[index], forces[index] = at
        if needs.history and course.time is not None and time is None:
            time = np.interp(rows, np.arange(len(course.time)), course.time)
        in_time = needs.history and course.time is not None
        along = time if in_time and time is not None else at[0] * course.sense
        traces.append(trace_of(course, (along, at[1]), in_time, needs.history))
    if len(counts := {len(travel) for travel in travels.values()}) > 1:
        raise InputError(f"The grips have different numbers of load steps: {sorted(counts)}.")
    still = np.zeros(counts.pop())
    motions = [rigid_motion(grip, travels.get(index, still)) for index, grip in enumerate(grips)]
    forces = {index: force for index, force in sorted(forces.items()) if force is not None}
    return Loading(
        mesh,
        grips,
        motions,
        forces,
        time if spec.time is None else given_time(spec, len(still)),
        traces,
    )


def _as_listed(record: Record, travel: Values, notes: Notes) -> Values:
    """A force for each value of travel that the study lists."""
    tare, resting = record.spec.tare, record.force[travel == 0]
    if record.spec.slack or (tare is True and not len(resting)):
        raise InputError(
            f"{record.place}: has a force for each listed travel, so it has no slack, and no row "
            "at rest to tare by. Remove that key, or give the offset in N, as in tare = 0.01."
        )
    return record.sign * (record.force - (resting[0] if tare is True else tare or 0.0))


def step_rows(
    course: Course,
    travel: Values | None,
    lead: tuple[Course, Values] | None,
    steps: int | None,
    needs: Needs,
    notes: Notes,
) -> Values:
    """The place of each load step among the record's rows. It may lie between two."""
    assert course.travel is not None
    every = np.arange(len(course.force), dtype=float)
    if lead is not None and travel is None:
        if len(lead[0].force) == len(every):
            return lead[1]
        if course.time is None or lead[0].time is None:
            raise InputError("The grips' records differ in length, so each needs a time column.")
        clock = np.interp(lead[1], np.arange(len(lead[0].time)), lead[0].time) + lead[0].started
        return np.interp(clock - course.started, course.time, every)
    if needs.history and travel is None:
        whole = stages.used(course.stages, True)
        clock = (every if course.time is None else course.time)[whole]
        times, _ = history.steps_in_time(
            clock, course.travel[whole], steps or DEFAULT_STEPS * 2 // 3, STEPS_A_HOLD
        )
        return np.interp(times, clock, every[whole])
    if travel is not None:
        return _rows_on_one_side(course, course.sense, np.abs(travel), 0, notes)
    # A test may load one way and then the other. Each side gets steps by its share of the travel.
    loading = course.travel[course.stages == stages.LOADING]
    shares = {
        sense: max((sense * loading).max(), 0.0) / np.ptp(np.r_[0.0, loading]) for sense in (1, -1)
    }
    counts = {
        sense: round(share * (steps or DEFAULT_STEPS))
        for sense, share in shares.items()
        if share > stages.NEAR_REST / 2
    }
    return np.unique(
        np.concatenate(
            [
                _rows_on_one_side(course, sense, None, count, notes)
                for sense, count in counts.items()
                if count
            ]
        )
    )


def _rows_on_one_side(
    course: Course, sense: float, wanted: Values | None, count: int, notes: Notes
) -> Values:
    moved, rows = course.loading(sense)
    if wanted is None:
        levels = np.unique(moved[moved > _AT_REST * moved[-1]])
        wanted = levels if len(levels) <= count else levels[-1] * np.arange(1, count + 1) / count
    wanted_rows = value_at(moved, rows * 1.0, np.asarray(wanted))
    if np.isnan(wanted_rows).any():
        notes.warn(
            f"{np.isnan(wanted_rows).sum()} values of travel lie past the force record. They "
            "are left out."
        )
    wanted_rows = wanted_rows[np.isfinite(wanted_rows)]
    # Between two rows that a hold or a cycle parts, the later one stands for the step.
    after = np.minimum(np.searchsorted(rows, wanted_rows), len(rows) - 1)
    return np.unique(np.where(np.diff(rows, prepend=rows[0])[after] > 1, rows[after], wanted_rows))
