"""Which frames become load steps, and the force at each."""

from typing import NamedTuple

import numpy as np

from femad._errors import InputError
from femad.lab import schema
from femad.lab.dic.series import Series
from femad.lab.notes import Notes
from femad.lab.records import force as records
from femad.lab.records.force import Record, Values

_DEFAULT_STEPS = 12


class Pairing(NamedTuple):
    """`method` is "row", "time" or "travel"; the last waits for the grips' motion."""

    method: str
    forces: Values | None  # of every frame
    branch: tuple[Values, Values] | None  # the record's time or travel, and its force


def pair(record: Record, series: Series, notes: Notes) -> Pairing:
    method, rate = record.spec.pairing, series.spec.frame_rate
    if method == "time" or (method is None and rate and record.has("time")):
        if rate is None:
            raise InputError("Pairing by time needs dic.frame_rate, in frames a second.")
        numbers = np.array(series.numbers or range(series.count))
        branch = records.loading_branch(record, "time", notes)
        times = series.spec.start_time + (numbers - numbers[0]) / rate
        return Pairing("time", records.force_at(branch, times), branch)
    if method != "travel":
        forces = records.by_row(record, series.numbers, series.count, series.starts_at_rest)
        if forces is not None:
            return Pairing("row", _tared(forces, record, series, notes), None)
        if method == "row" or not record.has("travel"):
            raise InputError(
                f"{record.place}: has {len(record.force)} rows for "
                f"{series.count} frames. Give a row "
                "for each frame, a frame or travel column, or a time column and dic.frame_rate."
            )
    return Pairing("travel", None, records.loading_branch(record, "travel", notes))


def _tared(forces: Values, record: Record, series: Series, notes: Notes) -> Values:
    offset = forces[0] if series.starts_at_rest and np.isfinite(forces[0]) else 0.0
    small = abs(offset) < 0.05 * np.nanmax(np.abs(forces))
    if offset and (record.spec.tare or (record.spec.tare is None and small)):
        notes.say(f"The force at the reference frame, {offset:.4g} N, is taken as zero.")
        return forces - offset
    if offset and record.spec.tare is None:
        notes.warn(
            f"The reference frame carries {offset:.4g} N, but femad takes it as free of stress. "
            "If that is an offset, set force.tare = true."
        )
    return forces


def choose_frames(
    series: Series, pairing: Pairing | None, steps: int | None, notes: Notes
) -> list[int]:
    first, last = series.spec.frames or (1, series.count)
    frames = np.arange(max(first - 1, series.starts_at_rest), min(last, series.count))
    if not len(frames):
        raise InputError(
            f"dic.frames = {[first, last]} leaves none of the "
            f"{series.count} frames, counted from 1."
        )
    if pairing is not None and pairing.forces is not None:
        frames = frames[
            with_force(pairing.forces[frames], [series.name(int(it)) for it in frames], notes)
        ]
        frames = frames[: loading_steps(pairing.forces[frames], notes)]
    chosen = frames[spread(len(frames), steps)].tolist()
    reference = "the first is the reference" if series.starts_at_rest else "none is a reference"
    notes.say(
        f"{len(chosen)} of {series.count} frames are used, up to "
        f"{series.name(chosen[-1])}; {reference}."
    )
    return chosen


def spread(count: int, steps: int | None) -> np.ndarray:
    """Evenly spaced indices that end at the last."""
    steps = min(steps or _DEFAULT_STEPS, count)
    return np.round(np.arange(1, steps + 1) * count / steps).astype(int) - 1


def with_force(forces: Values, names: list[str], notes: Notes) -> np.ndarray:
    known = np.isfinite(forces)
    if not known.all():
        found = (
            f"{np.sum(~known)} of {len(known)} frames lie past the force record or have "
            f"no force, from {names[int(np.argmin(known))]} on"
        )
        if known.mean() < 0.5:
            raise InputError(
                f"{found}. Check the scale, the units and the pairing, "
                "or limit them with dic.frames."
            )
        notes.warn(f"{found}. They are left out.")
    return known


def loading_steps(load: Values, notes: Notes) -> int:
    end = records.first_peak(np.abs(load)) + 1
    if end < len(load):
        notes.warn(f"The load falls again, so the last {len(load) - end} frames are left out.")
    return end


def without_frames(
    spec: schema.SpecimenSpec, record: Record | None, notes: Notes
) -> tuple[Values, Values | None]:
    """Travel and force at each step of a specimen that wasn't filmed."""
    if spec.travel is not None:
        travel = np.array(spec.travel)
        if record is None or len(record.force) == len(travel):
            return travel, record and record.force
        if not record.has("travel"):
            raise InputError(
                f"There are {len(travel)} values of travel, but {len(record.force)} of force."
            )
        forces = records.force_at(records.loading_branch(record, "travel", notes), np.abs(travel))
        known = with_force(forces, [f"{it:g} mm" for it in travel], notes)
        return travel[known], forces[known]
    if record is None or not record.has("travel"):
        raise InputError(
            "Nothing says how far the grips move. "
            "Give dic, travel = [...], or a force file with travel."
        )
    branch = records.loading_branch(record, "travel", notes)
    moved = np.unique(branch[0][branch[0] > 0])
    count = spec.steps or _DEFAULT_STEPS
    travel = moved if len(moved) <= count else moved[-1] * np.arange(1, count + 1) / count
    forces = records.force_at(branch, travel)
    return travel * np.sign(forces[-1]), forces
