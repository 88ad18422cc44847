"""Which columns of a table hold a homogeneous test, and in which measures."""

import re
from typing import NamedTuple

import numpy as np

from femad._errors import InputError
from femad.lab import schema, units
from femad.lab.notes import Notes
from femad.lab.records import force
from femad.lab.tables.layout import key_of
from femad.lab.tables.table import Table

_STRAINS = {
    "stretch": "stretch stretches stretchratio lambda λ lam streckung",
    "strain": (
        "strain engineeringstrain nominalstrain tensilestrain compressivestrain axialstrain "
        "dehnung 应变"
    ),
    "true_strain": "truestrain logstrain logarithmicstrain henckystrain",
    "shear": "shear gamma γ shearstrain amountofshear",
}
_NOMINAL = [
    "nominalstress",
    "engineeringstress",
    "pk1",
    "piola",
    "p",
    "p11",
    "p12",
    "stress",
    "tensilestress",
    "compressivestress",
    "shearstress",
    "spannung",
    "应力",
]
_CAUCHY = ["cauchystress", "truestress", "cauchy"]
_AMBIGUOUS = ["sigma", "σ"]
_LATERAL = [
    side + measure for side in ("lateral", "transverse") for measure in ("stretch", "strain")
]
NAME_COLUMNS = (
    "Name them in the study, by header or number: columns = { stretch = 1, stress = 2 } and "
    'unit = "MPa".'
)

_LEAST_LATERAL = 0.3  # no usual test narrows so far, so less is a strain


class Raw(NamedTuple):
    """In the file's own measures and signs, but in MPa, N, mm and s. One column for each axis."""

    measure: str  # a key of `_STRAINS`, or "travel"
    across: np.ndarray
    up: np.ndarray
    time: np.ndarray | None
    lateral: np.ndarray | None  # a stretch
    rows: np.ndarray  # counted from 1
    kind: str  # "nominal", "cauchy" or "force"
    names: tuple[str, str]
    unit: str
    has_strain_unit: bool


def read_columns(table: Table, spec: schema.CurveSpec, needs_time: bool, notes: Notes) -> Raw:
    given = {
        role: [table.named(c) for c in (own if isinstance(own, tuple) else [own])]
        for role, own in spec.columns.items()
    }
    measure, across, kind, up = _pair(table, spec, given)
    time = given.get("time", [table.find(force.NAMES["time"])])[0] if needs_time else None
    lateral = given.get("lateral", [table.find(_LATERAL)])[0]
    values = table.numbers(*across, *up, *([] if time is None else [time]))
    rows = np.flatnonzero(np.isfinite(values).all(axis=0))
    if spec.rows is not None:
        rows = rows[(rows + 1 >= spec.rows[0]) & (rows + 1 <= spec.rows[1])]
    if len(rows) < 2:
        raise InputError(f"{table.path}: has under two complete rows to read. {NAME_COLUMNS}")

    def scaled(
        columns: list[int], unit: str | None, default: str | None, quantity: str, key: str
    ) -> np.ndarray:
        factors = [
            units.factor(unit or table.unit(c) or default, quantity, table.place(c), key)
            for c in columns
        ]
        return table.numbers(*columns).T[rows] * factors

    unit, is_raw = spec.unit or table.unit(up[0]), kind == "force"
    if unit is None and not is_raw:
        notes.warn(
            f'{table.place(up[0])} has no unit, so MPa is assumed. Set unit = "MPa", or another, '
            "to confirm."
        )
    names = tuple(table.names[own[0]] if table.names else "" for own in (across, up))
    if (
        kind == "nominal"
        and spec.stress is None
        and spec.mode != "simple-shear"
        and key_of(names[1]).startswith((*_AMBIGUOUS,))
    ):
        notes.warn(
            f'Is "{names[1]}" the Cauchy stress? It is read as nominal stress. Set '
            'stress = "cauchy", or stress = "nominal" to confirm.'
        )
    sideways = None
    if lateral is not None:
        sideways = scaled([lateral], None, "", "ratio", "unit")[:, 0]
        is_strain = (
            "strain" in key_of(table.names[lateral])
            if table.names
            else np.nanmedian(sideways) < _LEAST_LATERAL
        )
        sideways = sideways + is_strain
    return Raw(
        measure,
        scaled(
            across,
            spec.strain_unit,
            *((None, "length") if measure == "travel" else ("", "ratio")),
            "strain_unit",
        ),
        scaled(up, spec.unit, *((None, "force") if is_raw else ("MPa", "stress")), "unit"),
        None if time is None else scaled([time], spec.time_unit, None, "time", "time_unit")[:, 0],
        sideways,
        rows + 1,
        kind,
        (names[0], names[1]),
        unit or "MPa",
        bool(spec.strain_unit or table.unit(across[0])),
    )


def _pair(
    table: Table, spec: schema.CurveSpec, given: dict[str, list[int]]
) -> tuple[str, list[int], str, list[int]]:
    """The measure of strain and its columns, and the kind of stress and its columns."""
    count = 1 + (spec.mode == "biaxial")

    def find(keys: list[str] | tuple[str, ...]) -> list[int] | None:
        if count == 1:
            found = [table.find_only(keys, NAME_COLUMNS)]
            return None if None in found else found  # pyright: ignore[reportReturnType]
        numbers = [str("xyz".index(axis) + 1) for axis in spec.axes]
        for marks in (
            spec.axes,
            [2 * axis for axis in spec.axes],
            numbers,
            [2 * n for n in numbers],
            "12",
        ):
            found = [table.find_only([key + mark for key in keys], NAME_COLUMNS) for mark in marks]
            if None not in found:
                return found  # pyright: ignore[reportReturnType]
        return None

    stresses = (_CAUCHY + _NOMINAL if spec.stress == "cauchy" else _NOMINAL + _CAUCHY) + _AMBIGUOUS
    up = given.get("stress") or (None if "force" in given or spec.area else find(stresses))
    is_cauchy = bool(up and table.names and re.match("|".join(_CAUCHY), key_of(table.names[up[0]])))
    kind = spec.stress or ("cauchy" if is_cauchy else "nominal")
    if up is None:
        up, kind = given.get("force") or find(force.NAMES["force"]), "force"
    strains = {measure: given[measure] for measure in (*_STRAINS, "travel") if measure in given}
    order = ["shear", "strain", "stretch"] if spec.mode == "simple-shear" else list(_STRAINS)
    for measure in ["travel", *order] if spec.length else [*order, "travel"]:
        keys = force.NAMES["travel"] if measure == "travel" else _STRAINS[measure].split()
        if not strains and (found := find(keys)) is not None:
            strains[measure] = found
    if up is None or len(strains) != 1 or any(len(own) != count for own in (up, *strains.values())):
        pairs = " A biaxial test has two of each, as in stretch = [1, 2]." * (count - 1)
        raise InputError(
            f"{table.path}: can't tell which columns are stretch and stress. {table.describe()} "
            f"{NAME_COLUMNS}{pairs}"
        )
    measure, across = strains.popitem()
    missing = ["area (in mm^2)"] * (kind == "force" and not spec.area) + ["length (in mm)"] * (
        measure == "travel" and not spec.length
    )
    if missing:
        raise InputError(
            f"{table.path}: holds the machine's raw values. Give the undeformed "
            f"{' and '.join(missing)}, "
            "or list it under [[specimens]] with an outline."
        )
    if (measure == "shear") != (spec.mode == "simple-shear") and measure not in (
        "strain",
        "travel",
    ):
        fix = (
            f"If it is the amount of shear, set columns = {{ shear = {across[0] + 1} }}."
            if measure != "shear"
            else "Check the mode."
        )
        raise InputError(
            f"{table.place(across[0])} holds the {measure}, which doesn't suit the mode "
            f'"{spec.mode}". {fix}'
        )
    return measure, across, kind, up
