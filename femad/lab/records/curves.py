"""Stress curves of homogeneous tests."""

from pathlib import Path

import numpy as np

from femad._errors import InputError
from femad.lab import schema, units
from femad.lab.notes import Notes
from femad.lab.records.force import first_peak
from femad.lab.tables.layout import key_of
from femad.lab.tables.table import Table, read_table
from femad.learn.experiments import Curve

_MEASURES = {
    "stretch": ("stretch", "stretches", "stretchratio", "lambda", "λ", "lam", "streckung"),
    "strain": ("strain", "engineeringstrain", "nominalstrain", "tensilestrain", "dehnung", "应变"),
    "true_strain": ("truestrain", "logstrain", "logarithmicstrain", "henckystrain"),
    "shear": ("shear", "gamma", "γ", "shearstrain", "amountofshear"),
}
_NOMINAL = (
    "nominalstress",
    "engineeringstress",
    "pk1",
    "piola",
    "p",
    "p11",
    "p12",
    "stress",
    "tensilestress",
    "shearstress",
    "spannung",
    "应力",
)
_CAUCHY = ("cauchystress", "truestress", "cauchy")
_NAME_COLUMNS = (
    "Name them in the study, by header or number: columns = { "
    'stretch = 1, stress = 2 } and unit = "MPa".'
)


def read_curve(folder: Path, spec: schema.CurveSpec, notes: Notes) -> Curve:
    table = read_table(folder / spec.file, **spec.reading)
    measure, across, up = _columns(table, spec)
    x, stress = table.numbers(across, up)
    known = np.isfinite(x + stress)
    x, stress = x[known], stress[known]
    x = x * units.factor(table.unit(across) or "", "ratio", table.place(across), "columns")
    if (unit := spec.unit or table.unit(up)) is None:
        notes.warn(
            f"{table.place(up)} has no unit, so MPa is assumed. "
            'Set unit = "MPa", or another, to confirm.'
        )
    stress = stress * units.factor(unit or "MPa", "stress", table.place(up), "unit")

    sheared = spec.mode == "simple-shear"
    if (measure == "shear") != sheared and measure != "strain":
        raise InputError(
            f"{table.place(across)} holds the {measure}, which "
            f'doesn\'t suit the mode "{spec.mode}".'
        )
    stretch = x if sheared or measure == "stretch" else 1 + x if measure == "strain" else np.exp(x)
    named_cauchy = bool(table.names) and key_of(table.names[up]) in _CAUCHY
    kind = spec.stress or ("cauchy" if named_cauchy else "nominal")
    strain = stretch - (not sheared)
    if len(stretch) < 2 or (not sheared and stretch.min() <= 0) or strain @ stress <= 0:
        raise InputError(
            f"{table.path}: isn't a {spec.mode} curve as read: stretches must be positive, and "
            "stress must rise with them from zero. "
            f"Is it strain, or are the columns swapped? {_NAME_COLUMNS}"
        )
    if measure == "strain" and strain.max() > 12:
        raise InputError(
            f"{table.place(across)} reaches {strain.max():g}. "
            "If that is per cent, write [%] in its header."
        )
    if kind == "cauchy" and not sheared:
        stress = stress / stretch

    kept = np.ones(len(stretch), dtype=bool)
    end = first_peak(np.abs(strain - strain[0])) + 1
    if end < len(strain) and _unloads(strain, end):
        kept[end:] = False
        notes.say(f"The curve also unloads; its first {end} points, the loading branch, are used.")
    if spec.range is not None:
        kept &= (stretch >= spec.range[0]) & (stretch <= spec.range[1])
    if kept.sum() < 2:
        raise InputError(f"{table.path}: under two points lie in range = {spec.range}. Widen it.")
    notes.say(
        f"{spec.mode}: {kept.sum()} points from "
        f"{stretch[kept].min():.3g} to {stretch[kept].max():.3g}, "
        f"read as {measure.replace('_', ' ')} and {kind} stress in {unit or 'MPa'}."
    )
    options = {key: getattr(spec, key) for key in ("role", "material", "weight", "noise")}
    return Curve(spec.name, spec.mode, stretch[kept], stress[kept], **options)


def _unloads(strain: np.ndarray, end: int) -> bool:
    """Whether the rest walks back along the first branch, and isn't just in another order."""
    steps = np.abs(np.diff(strain[: end + 3]))
    return bool(
        steps.max() <= 0.35 * np.ptp(strain)
        and (np.diff(np.abs(strain[:end] - strain[0])) >= -0.02 * np.ptp(strain)).all()
    )


def _columns(table: Table, spec: schema.CurveSpec) -> tuple[str, int, int]:
    given = {role: table.named(column) for role, column in spec.columns.items()}
    stress = given.pop("stress", None)
    if stress is None:
        stress = table.find_only(
            _CAUCHY + _NOMINAL if spec.stress == "cauchy" else _NOMINAL + _CAUCHY, _NAME_COLUMNS
        )
    for measure in _MEASURES if spec.mode != "simple-shear" else ("shear", "strain", "stretch"):
        if not given and (found := table.find_only(_MEASURES[measure], _NAME_COLUMNS)) is not None:
            given[measure] = found
    if stress is None or len(given) != 1:
        raise InputError(
            f"{table.path}: can't tell which columns are stretch and "
            f"stress. {table.describe()} {_NAME_COLUMNS}"
        )
    return *given.popitem(), stress
