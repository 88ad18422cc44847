"""A testing machine's record, and its pairing with the frames."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.optimize import isotonic_regression

from femad._errors import InputError
from femad.lab import schema, units
from femad.lab.notes import Notes
from femad.lab.tables.layout import key_of
from femad.lab.tables.table import Table, read_table

Values = Float[np.ndarray, " rows"]

_NAMES = {
    "force": (
        "force",
        "load",
        "standardkraft",
        "standardforce",
        "kraft",
        "axialforce",
        "axialload",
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
    """In N, mm and s. Other columns are converted only when a pairing needs them."""

    force: Values
    place: str
    spec: schema.ForceSpec
    table: Table | None = None
    columns: dict[str, int] | None = None
    travel: Values | None = None

    def has(self, role: str) -> bool:
        return role in (self.columns or {}) or (role == "travel" and self.travel is not None)

    def column(self, role: str) -> Values:
        if role == "travel" and self.travel is not None:
            return self.travel
        if self.table is None or self.columns is None or role not in self.columns:
            raise InputError(
                f"{self.place}: has no {role} column. Name it with force.columns.{role}."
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
    for role in _NAMES.keys() - columns.keys():
        found = (
            table.find_only(_NAMES[role], _NAME_COLUMNS)
            if role == "force"
            else table.find(_NAMES[role])
        )
        if found is not None:
            columns[role] = found
    if "force" not in columns:
        in_newtons = [
            i
            for i, it in enumerate(table.units)
            if it and units.spelling(it) in units.FACTORS["force"]
        ]
        if len(in_newtons) != 1 and table.width > 1:
            raise InputError(
                f"{table.path}: no force column was found. {table.describe()} {_NAME_COLUMNS}"
            )
        columns["force"] = in_newtons[0] if in_newtons else 0
    index = columns["force"]
    unit = spec.unit or table.unit(index)
    force = table.numbers(index)[0] * units.factor(unit, "force", table.place(index), "force.unit")
    if not np.nansum(np.abs(force)) > 0:
        raise InputError(f"{table.place(index)} is empty or zero. {_NAME_COLUMNS}")
    name = (
        table.names[index] if table.names and key_of(table.names[index]) else f"column {index + 1}"
    )
    notes.say(f'Force: {len(force):,} rows of "{name}" in {unit}, from {table.path.name}.')
    return Record(spec.sign * force, str(table.path), spec, table, columns)


def by_row(record: Record, numbers: list[int] | None, count: int, at_rest: bool) -> Values | None:
    """The force of each frame, if the record has a row for each. NaN where it has none."""
    force = record.force
    if record.has("frame") and numbers is not None:
        try:
            rows = dict(zip(record.column("frame"), force))
        except InputError:  # the column holds file names
            rows = {}
        found = np.array([rows.get(number, np.nan) for number in numbers])
        known = np.isfinite(found)
        all_rows_used = len(force) < count - at_rest and known.sum() == len(force)
        if len(rows) == len(force) and (known[at_rest:].all() or all_rows_used):
            return found
    unloaded = abs(force[0]) < 0.02 * np.nanmax(np.abs(force))
    if len(force) == count:
        return force
    if len(force) == count - 1 and at_rest and not unloaded:
        return np.concatenate([[0.0], force])
    if len(force) == count + 1 and not at_rest and unloaded:
        return force[1:]
    return None


def loading_branch(record: Record, role: str, notes: Notes) -> tuple[Values, Values]:
    """Travel or time, and force, from the start to the first peak of the load."""
    along, force = record.column(role), record.force
    known = np.isfinite(along + force)
    along, force = along[known], force[known]
    if len(force) < 2:
        raise InputError(f"{record.place}: has under two complete rows of {role} and force.")
    unloaded = abs(force[0]) < 0.05 * np.abs(force).max()
    if record.spec.tare or (record.spec.tare is None and unloaded):
        notes.say(
            f"The record's first row is taken as zero: {force[0]:.4g} N"
            + (f" at {along[0]:.4g} mm." if role == "travel" else ".")
        )
        force, along = force - force[0], along - along[0] * (role == "travel")
    elif record.spec.tare is None:
        notes.warn(
            f"{record.place}: starts at {force[0]:.4g} N, which is kept as a true load. If it is "
            "an offset, set force.tare = true."
        )
    end = first_peak(np.abs(along) if role == "travel" else np.abs(force)) + 1
    if end < len(force) and np.abs(force[end:]).min() < 0.8 * abs(force[end - 1]):
        notes.say(f"The record also unloads; its first {end:,} rows, the loading branch, are used.")
    else:
        end = len(force) if role == "time" else end
    along, force = along[:end], force[:end]
    if role == "travel":
        along = np.abs(along)
        if along[0] > 0:
            along, force = np.concatenate([[0.0], along]), np.concatenate([[0.0], force])
    steady = isotonic_regression(along).x
    if end < 2 or np.abs(steady - along).max() > 0.1 * np.ptp(along):
        raise InputError(
            f"{record.place}: its {role} doesn't rise steadily, so it "
            "can't be paired. Check the columns."
        )
    return steady, force


def first_peak(values: Values) -> int:
    """Where the values turn back for good, after the first half of their rise."""
    highest = np.maximum.accumulate(values)
    fallen = np.flatnonzero((values < highest - 0.1 * highest[-1]) & (highest > 0.3 * highest[-1]))
    return int(np.argmax(values[: fallen[0]])) if len(fallen) else len(values) - 1


def force_at(branch: tuple[Values, Values], wanted: Values) -> Values:
    """NaN outside the record, beyond a margin of half a per cent."""
    along, force = branch
    margin = 0.005 * np.ptp(along)
    inside = (wanted >= along[0] - margin) & (wanted <= along[-1] + margin)
    return np.where(inside, np.interp(wanted, along, force), np.nan)


def travel_at(record: Record, forces: Values) -> Values:
    """The machine's travel when it first reached these forces."""
    travel, force = loading_branch(record, "travel", Notes())
    return np.sign(forces) * np.interp(np.abs(forces), np.maximum.accumulate(np.abs(force)), travel)
