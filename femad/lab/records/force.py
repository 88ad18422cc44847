"""A testing machine's record, and its pairing with the frames."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.optimize import isotonic_regression

from femad._errors import InputError
from femad.lab import schema, units
from femad.lab.notes import Notes
from femad.lab.records import history
from femad.lab.records.history import LOADING, Values
from femad.lab.tables.layout import key_of
from femad.lab.tables.table import Table, read_table

_MARGIN = 0.005  # of a record, by which a camera may overshoot it

NAMES = {
    "force": (
        "force",
        "load",
        "standardkraft",
        "standardforce",
        "kraft",
        "axialforce",
        "axialload",
        "normalforce",
        "compressiveload",
        "compressiveforce",
        "f",
        "fy",
        "力",
        "载荷",
        "负荷",
    ),
    "travel": (
        "travel",
        "displacement",
        "extension",
        "traversenweg",
        "traversenwegabsolut",
        "crosshead",
        "crossheaddisplacement",
        "crossheadtravel",
        "standardweg",
        "standardtravel",
        "weg",
        "stroke",
        "position",
        "elongation",
        "compressiveextension",
        "compressivedisplacement",
        "disp",
        "位移",
    ),
    "time": (
        "time",
        "prüfzeit",
        "prufzeit",
        "testtime",
        "zeit",
        "elapsedtime",
        "totaltime",
        "t",
        "时间",
    ),
    "frame": ("frame", "framenumber", "image", "bild", "step"),
}
_NAME_COLUMNS = (
    'Name it in the study: force = { file = "...", columns = { force = 2 }, unit = "N" }.'
)


@dataclass
class Record:
    """In N, mm and s, as logged. Other columns are converted only when they are needed."""

    force: Values
    place: str
    spec: schema.ForceSpec
    table: Table | None = None
    columns: dict[str, int] | None = None
    travel: Values | None = None

    def has(self, role: str) -> bool:
        return role in (self.columns or {}) or (role == "travel" and self.travel is not None)

    def is_usable(self, role: str) -> bool:
        try:
            return bool(np.ptp(np.nan_to_num(self.column(role))) > 0)
        except InputError:
            return False

    def column(self, role: str) -> Values:
        if role == "travel" and self.travel is not None:
            return self.travel
        if self.table is None or self.columns is None or role not in self.columns:
            listed = "" if self.table is None else f" {self.table.describe()}"
            raise InputError(
                f"{self.place}: has no {role} column.{listed} Name it with force.columns.{role}."
            )
        index = self.columns[role]
        values = self.table.numbers(index)[0]
        if role == "frame":
            return values
        unit = getattr(self.spec, f"{role}_unit") or self.table.unit(index)
        quantity = "length" if role == "travel" else "time"
        return values * units.factor(unit, quantity, self.table.place(index), f"force.{role}_unit")


def read_record(folder: Path, spec: schema.ForceSpec, notes: Notes) -> Record:
    if spec.values is not None:
        scale = units.factor(spec.unit or "N", "force", "force.values", "force.unit")
        return Record(spec.sign * scale * np.array(spec.values), "force", spec)
    if spec.file is None:
        raise InputError('force needs file = "..." or values = [...].')
    table = read_table(folder / spec.file, **spec.reading)
    columns = {role: table.named(column) for role, column in spec.columns.items()}
    loads = [i for i, unit in enumerate(table.units) if unit and units.measures(unit, "force")]
    if "force" not in columns:
        found = table.find_only(NAMES["force"], _NAME_COLUMNS)
        if found is None and len(loads) != 1 and table.width > 1:
            raise InputError(
                f"{table.path}: no force column was found. {table.describe()} {_NAME_COLUMNS}"
            )
        columns["force"] = found if found is not None else [*loads, 0][0]
        if len(loads) > 1:
            notes.warn(
                f"{table.place(columns['force'])} is one of {len(loads)} forces, so the study "
                "uses only one axis. Give each pulling grip its own, as in "
                f'{{ edge = "right", force = {{ file = "{spec.file}", columns = '
                f"{{ force = {loads[-1] + 1}, travel = ... }} }} }}."
            )
    index = columns["force"]
    name = (
        table.names[index] if table.names and key_of(table.names[index]) else f"column {index + 1}"
    )
    # On a machine with several axes, "Load 2" goes with "Position 2", and "Fx" with "Travel x".
    axis = re.sub(
        "|".join(sorted({*NAMES["force"]} - {"fy"}, key=len, reverse=True)),
        "",
        key_of(name),
        count=1,
    )
    is_further = len(loads) > 1 and index != loads[0]
    for role in NAMES.keys() - columns.keys():
        keys = [key + axis for key in NAMES[role]] * (role == "travel")
        keys += NAMES[role] * (role != "travel" or not is_further)
        if (found := table.find(keys)) is not None:
            columns[role] = found
    unit = spec.unit or table.unit(index)
    force = table.numbers(index)[0] * units.factor(unit, "force", table.place(index), "force.unit")
    if not np.nansum(np.abs(force)) > 0:
        raise InputError(f"{table.place(index)} is empty or zero. {_NAME_COLUMNS}")
    notes.say(f'Force: {len(force):,} rows of "{name}" in {unit}, from {table.path.name}.')
    if "sign" not in spec.model_fields_set and is_compressive(name, force):
        notes.say(f'"{name}" is positive in compression, so its sign is turned.')
        spec = schema.ForceSpec(**spec.model_dump(exclude_unset=True), sign=-1)
    return Record(spec.sign * force, str(table.path), spec, table, columns)


def is_compressive(name: str, values: Values) -> bool:
    return bool(re.search("compress|druck", key_of(name)) and np.nansum(values) > 0)


def rows_of_frames(
    record: Record, numbers: list[int] | None, count: int, at_rest: bool
) -> Int[np.ndarray, " frames"] | None:
    """Each frame's row, if the record has one for each. It is -1 where there is none."""
    force = record.force
    if record.has("frame") and numbers is not None:
        try:
            rows = {number: row for row, number in enumerate(record.column("frame"))}
        except InputError:  # the column holds file names
            rows = {}
        found = np.array([rows.get(number, -1) for number in numbers])
        all_rows_used = len(force) < count - at_rest and np.sum(found >= 0) == len(force)
        if len(rows) == len(force) and ((found[at_rest:] >= 0).all() or all_rows_used):
            return found
    unloaded = history.offset_of(force[0], force, None) == force[0]
    if len(force) == count or (len(force) == count + 1 and not at_rest and unloaded):
        return np.arange(count) + len(force) - count
    # With one row too few, the first is a loaded frame's if it lies a like step from zero.
    if (
        len(force) == count - 1
        and at_rest
        and (not unloaded or 3 * abs(force[0]) > abs(force[1] - force[0]))
    ):
        return np.arange(count) - 1
    return None


class Course(NamedTuple):
    """A record's complete rows, from rest at zero, and the stage of each."""

    force: Values
    travel: Values | None
    time: Values | None
    stages: np.ndarray
    started: float  # on the machine's clock

    @property
    def loading(self) -> tuple[Values, Values]:
        """The size of the travel, steadily rising, and the force, on the first loading."""
        assert self.travel is not None
        rows = self.stages == LOADING
        travel = self.travel[rows] * np.sign(self.travel[rows][-1])
        return isotonic_regression(travel).x, self.force[rows]


def course_of(record: Record, needs: Collection[str], whole: bool, notes: Notes) -> Course:
    """`needs` are the columns that must be there. `whole` is as in `history.describe`."""
    columns = {
        role: record.column(role)
        for role in ("travel", "time")
        if role in needs or record.is_usable(role)
    }
    known = np.isfinite(record.force + sum(columns[role] for role in needs))
    if known.sum() < 2:
        raise InputError(f"{record.place}: has under two complete rows. Check its columns.")
    columns = {role: values[known] for role, values in columns.items()}
    columns = {role: values for role, values in columns.items() if np.isfinite(values).all()}
    force, travel, time = record.force[known], columns.get("travel"), columns.get("time")
    if time is not None and (np.diff(time) < 0).any():
        if "time" in needs:
            raise InputError(f"{record.place}: its time runs backwards. Give one test in a file.")
        time = None
    return from_rest(force, travel, time, record.spec.tare, record.place, whole, notes)


def from_rest(
    force: Values,
    travel: Values | None,
    time: Values | None,
    tare: bool | None,
    place: str,
    whole: bool,
    notes: Notes,
) -> Course:
    if travel is not None and not tare and history.starts_in_motion(travel, force):
        if time is not None:
            pace = (time[1] - time[0]) / ((travel[1] - travel[0]) or np.inf)
            time = np.append(time[0] - max(travel[0] * pace, 0.0), time)
        force, travel = np.r_[0.0, force], np.r_[0.0, travel]
    else:
        resting = slice(1)
        if travel is not None:
            # Noise averages out over a dwell. Its last rows may already be on the way.
            dwell = np.argmax(
                np.append(history.split(travel - travel[0], None)[1:], LOADING) != history.DWELL
            )
            moved = np.argmax(np.abs(travel - travel[0]) > 6 * history.noise_of(travel))
            resting = slice(max(1, int(min(dwell // 2, moved))))
            if zero := float(np.mean(travel[resting])):
                notes.say(f"Travel counts from the record's start, at {zero:.4g} mm.")
            travel = travel - zero
        force = tared(force, float(np.mean(force[resting])), tare, place, notes)
    stages = history.split(travel, force)
    if (left_out := history.describe(stages, whole)) is not None:
        notes.say(left_out)
    if np.sum(stages == LOADING) < 2:
        raise InputError(f"{place}: has no steady first loading. Check its columns.")
    started = 0.0 if time is None else float(time[0])
    return Course(force, travel, None if time is None else time - started, stages, started)


def tared(force: Values, first: float, tare: bool | None, place: str, notes: Notes) -> Values:
    if offset := history.offset_of(first, force, tare):
        notes.say(f"The force at rest, {offset:.4g} N, is taken as zero.")
    elif first and tare is None:
        notes.warn(
            f"{place}: starts at {first:.4g} N, which is kept as a true load, though femad takes "
            "the start as free of stress. If it is an offset or a preload, set tare = true."
        )
    return force - offset


def value_at(along: Values, values: Values, wanted: Values) -> Values:
    """NaN outside the record, beyond a small margin."""
    margin = _MARGIN * np.ptp(along)
    inside = (wanted >= along[0] - margin) & (wanted <= along[-1] + margin)
    return np.where(inside, np.interp(wanted, along, values), np.nan)
