"""Stress curves of homogeneous tests."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from femad._errors import InputError
from femad.lab import schema
from femad.lab.notes import Notes
from femad.lab.records import history
from femad.lab.records.curve_columns import NAME_COLUMNS, Raw, read_columns
from femad.lab.records.force import is_compressive, tared
from femad.lab.records.history import Trace, Values
from femad.lab.tables.table import read_table
from femad.learn.experiments import Curve
from femad.models.law import AbstractLaw, has_history

# The softest silicones reach a strain of 15 or 20, so per cent is likely above the first of
# these, and certain above the second.
_LARGE_STRAIN, _IMPOSSIBLE_STRAIN = 12.0, 30.0
_NEAR_REST = 0.2  # of the largest strain or stress
_JUMP = 0.35  # of the range: a longer step between rows isn't a machine's
_ALL_ROWS = 500  # a longer history is thinned out
_PER_RAMP, _PER_HOLD = 40, 30
_AT_REST = _NEAR_REST / 10  # of the largest strain: no more than an extensometer's noise


def read_curve(
    folder: Path, spec: schema.CurveSpec, laws: Mapping[str, AbstractLaw], notes: Notes
) -> tuple[Curve, Trace]:
    """`laws` are those that it may be made of. One with a history gets the whole record."""
    table, whole = (
        read_table(folder / spec.file, **spec.reading),
        any(map(has_history, laws.values())),
    )
    needs_time = any(law._needs_time for law in laws.values())
    raw = read_columns(table, spec, needs_time, notes)
    if needs_time and (raw.time is None or (np.diff(raw.time) < 0).any()):
        raise InputError(
            f"{table.path}: the law relaxes, but this record has no time column, or its time runs "
            "backwards. Name it with columns.time, and choose one test with rows."
        )
    strain, stress = _measures(raw, spec, str(table.path), notes)
    # Of two axes, the one that moves more tells the stages.
    lead = int(np.argmax(np.ptp(strain, axis=0)))
    stages = _stages(strain[:, lead], stress[:, lead], raw.rows, whole, notes)
    kept = stages != history.BROKEN if whole else stages == history.LOADING
    time = raw.time
    if time is not None and abs(strain[0, lead]) <= _AT_REST * np.abs(strain).max():
        time = time - time[0]
    if whole and kept.sum() > _ALL_ROWS:
        clock = (np.arange(len(kept), dtype=float) if time is None else time)[kept]
        times, _ = history.steps_in_time(clock, strain[kept, lead], _PER_RAMP, _PER_HOLD)
        kept = np.isin(
            np.arange(len(kept)), [0, *np.flatnonzero(kept)[np.searchsorted(clock, times - 1e-12)]]
        )
    stretch = strain + (spec.mode != "simple-shear")
    if spec.range is not None:
        inside = ((stretch >= spec.range[0]) & (stretch <= spec.range[1])).all(axis=1)
        kept &= np.logical_and.accumulate(inside) if whole else inside
    if kept.sum() < 2:
        raise InputError(f"{table.path}: under two points lie in range = {spec.range}. Widen it.")
    notes.say(
        f"{spec.mode}: {kept.sum()} points from {stretch[kept].min():.3g} to "
        f"{stretch[kept].max():.3g}, "
        f"read as {raw.measure.replace('_', ' ')} and "
        f"{raw.kind}{' stress' * (raw.kind != 'force')} in {raw.unit}."
    )
    # An incompressible law can't learn from a lateral stretch, unless fibres make it uneven.
    learns = any(law._bulk is not None or not law._is_isotropic for law in laws.values())
    options = spec.model_dump(include={"role", "material", "weight", "noise", "axes", "relative"})
    options["time"] = None if time is None else time[kept]
    options["lateral"] = raw.lateral[kept] if raw.lateral is not None and learns else None
    columns = slice(None) if spec.mode == "biaxial" else 0
    curve = Curve(spec.name, spec.mode, stretch[kept, columns], stress[kept, columns], **options)
    along, label = (stretch[:, lead], "Stretch or shear") if time is None else (time, "Time [s]")
    stages = np.where(whole & (stages != history.BROKEN), history.LOADING, stages)
    return curve, Trace(
        along,
        stress[:, lead],
        stages,
        (along[kept], stress[kept, lead]),
        (label, "Nominal stress [MPa]"),
    )


def _measures(
    raw: Raw, spec: schema.CurveSpec, place: str, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Engineering strain or shear, and nominal stress, both positive in tension."""
    x, stress, sheared = raw.across, raw.up, spec.mode == "simple-shear"
    if raw.measure == "travel":
        if not history.starts_in_motion(x[:, 0], stress[:, 0]):
            x = x - x[:1]
            stress = np.column_stack(
                [tared(own, own[0], spec.tare, place, notes) for own in stress.T]
            )
        x = x / (spec.length or 1.0)
    stress = stress / (spec.area or 1.0) if raw.kind == "force" else stress
    x = x - (raw.measure == "stretch")

    sign = spec.sign
    from_zero = (
        np.abs(stress[np.argmin(np.abs(x).sum(axis=1))]).max() < _NEAR_REST * np.abs(stress).max()
    )
    if sign is None and is_compressive(raw.names[1], stress):
        sign = -1
        notes.say(f'"{raw.names[1]}" is positive in compression, so its sign is turned.')
    elif (
        sign is None
        and from_zero
        and x.sum() < 0 < stress.sum()
        and np.sum(x * stress) < 0
        and not sheared
    ):
        sign = -1
        notes.warn(
            "The specimen shortens under a positive stress, which is read as compression. Set sign "
            "= -1 to confirm."
        )
    stress = stress * (sign or 1)
    if sign is not None and raw.measure != "stretch" and np.sum(x * stress) < 0:
        x = -x
    strain = np.expm1(x) if raw.measure == "true_strain" and not sheared else x

    if (not sheared and strain.min() <= -1) or np.sum(strain * stress) <= 0:
        raise InputError(
            f"{place}: isn't a {spec.mode} curve as read: stretches must be positive, and stress "
            "must rise with them from zero. If the stress is positive in compression, set "
            f'sign = -1. If the strain is in per cent, set strain_unit = "%". Or is it strain, or '
            f"are the columns swapped? {NAME_COLUMNS}"
        )
    if raw.measure == "strain" and not raw.has_strain_unit and strain.max() > _LARGE_STRAIN:
        doubt = (
            f"{place}: the strain reaches {strain.max():g}, a stretch of {strain.max() + 1:g}. If "
            "that is "
            'true, set strain_unit = "1". Only if it is in per cent, set strain_unit = "%".'
        )
        if strain.max() > _IMPOSSIBLE_STRAIN:
            raise InputError(doubt)
        notes.warn(doubt)
    return strain, stress / (1 + strain) if raw.kind == "cauchy" and not sheared else stress


def _stages(
    strain: Values, stress: Values, rows: np.ndarray, whole: bool, notes: Notes
) -> np.ndarray:
    """A table that doesn't run from rest in small steps is a list of points, and all are used."""
    stages, size = np.full(len(strain), history.LOADING, dtype=object), np.abs(strain).max()
    steps, end = np.abs(np.diff(strain)), len(strain)
    restarts = (
        np.flatnonzero(
            (steps > 0.5 * np.abs(strain[:-1]))
            & (steps > _JUMP * size)
            & (np.abs(strain[1:]) < _NEAR_REST * size)
        )
        + 1
    )
    for row in restarts[:1]:
        is_ordered = row > 2 and (np.diff(np.abs(strain[:row])) > -_AT_REST * size).all()
        goes_on = (
            row < len(strain) - 1
            and (strain[row:] * np.sign(strain[row - 1])).min() > -_AT_REST * size
        )
        if is_ordered and goes_on and not whole:
            end, stages[row:] = row, history.CYCLES
            notes.warn(
                f"The stretch restarts at row {rows[row]}, so the table seems to stack several "
                "tests. "
                f"Only the first is used. Choose with rows = [{rows[0]}, {rows[row - 1]}]."
            )
    from_rest = abs(strain[0]) < _NEAR_REST * size
    if from_rest and (whole or steps[: end - 1].max() <= _JUMP * np.ptp(strain)):
        stages[:end] = history.split(strain[:end], stress[:end])
        if (left_out := history.describe(stages[:end], whole)) is not None:
            notes.say(left_out)
    return stages
