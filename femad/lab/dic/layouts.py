"""One DIC frame: which software wrote it, and which columns mean what."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from femad._errors import InputError
from femad.lab import schema, units
from femad.lab.tables.table import Table, read_table

_POSITION = (
    "{x}",
    "coordinate{x}",
    "coor{x}",
    "image{x}",
    "{x}coordinate",
    "position{x}",
    "{x}position",
    "{x}0",
    "{x}ref",
)
_DISPLACEMENT = (
    "{u}",
    "{x}displacement",
    "displacement{x}",
    "{long}displacement{u}",
    "disp{long}displacement{u}",
    "u{x}",
    "d{x}",
    "disp{x}",
    "{x}disp",
    "displacement{u}",
)
_AXES = (("x", "u", "horizontal"), ("y", "v", "vertical"), ("z", "w", "outofplane"))
_NAMES = {
    role: [name.format(x=x, u=u, long=long) for name in names]
    for x, u, long in _AXES
    for role, names in ((x, _POSITION), (u, _DISPLACEMENT))
}
_NAME_COLUMNS = (
    "Name them in the study: "
    'dic = { files = "...", columns = { x = 1, y = 2, u = 3, v = 4 }, unit = "mm" }.'
)


class Frame(NamedTuple):
    """The valid points of one file, in its own axes. Pixels are not yet converted."""

    positions: Float[np.ndarray, "points dim"]
    displacements: Float[np.ndarray, "points dim"]
    identity: Float[np.ndarray, "points 2"]  # what stays the same for a point across frames
    scale: float  # mm for each unit of `positions`
    in_pixels: bool
    software: str
    lost: int


def read_frame(path: Path, spec: schema.DicSpec, pixels_per_mm: float | None) -> Frame:
    table = read_table(path, **spec.reading)
    software, columns, unit = _layout(table, spec, pixels_per_mm is not None)
    roles = ["xyz", "uvw"] if {"z", "w"} <= columns.keys() else ["xy", "uv"]
    used = [columns[role] for role in "".join(roles)]
    stated = [spec.unit or table.unit(column) or unit for column in used]
    stated = [it or next(filter(None, stated), "pixel" if pixels_per_mm else None) for it in stated]
    scales = np.array(
        [_scale(table, column, it, pixels_per_mm) for column, it in zip(used, stated)]
    )
    in_pixels = [units.spelling(str(it)) in units.PIXEL for it in stated]
    if pixels_per_mm and not any(in_pixels):
        raise InputError(
            f"{path}: is in {stated[0]}, not in pixels. Remove pixels_per_mm from the study."
        )

    values = table.numbers(*used) * (scales / scales[0])[:, None]
    positions, displacements = (half.T for half in np.split(values, 2))
    valid = np.isfinite(values).all(axis=0) & _is_flagged_valid(table, software, columns)
    if software == "DaVis":  # it writes a lost vector as exactly zero
        still = (displacements == 0).all(axis=1)
        valid &= ~still | (np.mean(still) > 0.95)
    identity = positions[:, :2]
    if software == "VIC-3D" and {"x", "y", "X"} <= set(table.names):
        identity = table.numbers(table.names.index("x"), table.names.index("y")).T
    kept = positions[valid], displacements[valid], identity[valid]
    return Frame(*kept, float(scales[0]), in_pixels[0], software, int(np.sum(~valid)))


def _layout(
    table: Table, spec: schema.DicSpec, pixels: bool
) -> tuple[str, dict[str, int], str | None]:
    """The software, the columns by role, and the unit that the software implies."""
    columns = {
        role: found for role, names in _NAMES.items() if (found := table.find(names)) is not None
    }
    davis = next(
        (line for line in table.preamble if line.lower().lstrip('"').startswith("#davis")), None
    )
    software, unit = "a plain table", None
    if davis and not table.names and table.width in (4, 6):
        columns = dict(zip("xyuv" if table.width == 4 else "xyzuvw", range(6)))
        stated = [it for it in re.findall(r'"([^"]*)"', davis) if it and units.is_unit(it)]
        table.units = list(np.repeat([stated[0], stated[-1]], table.width // 2)) if stated else []
        software = "DaVis"
    elif table.find(["xdisplacement"]) is not None:
        software = "DaVis"
    elif table.find(["coordinatex"]) is not None:
        software, unit = "DICe", "pixel"
    elif table.find(["imagex", "coorx"]) is not None:
        software = "MatchID"
    elif table.find(["sigma"]) is not None and {"z", "w"} <= columns.keys():
        software, unit = "VIC-3D", "mm"
        # Capitals are calibrated, and small letters are pixels.
        columns |= {
            it: table.names.index(it.upper()) for it in columns if it.upper() in table.names
        }
    elif table.find(["sigma"]) is not None:
        software, unit = "VIC-2D", "pixel"
        calibrated = {role: table.find([role + "c"]) for role in "xyuv"}
        if None not in calibrated.values() and not pixels:
            columns, unit = calibrated, "mm"
    else:
        for role in columns.keys() - spec.columns.keys():
            table.find_only(_NAMES[role], _NAME_COLUMNS)

    columns = dict(columns) | {role: table.named(column) for role, column in spec.columns.items()}
    if missing := [role for role in "xyuv" if role not in columns]:
        if not table.names and table.width > 12:
            raise InputError(
                f"{table.path}: holds one quantity as a matrix, with no coordinates. Export a "
                "table with a row for each point, and the columns X, Y, U and V."
            )
        raise InputError(
            f"{table.path}: no column was found for {', '.join(missing)}. "
            f"{table.describe()} {_NAME_COLUMNS}"
        )
    return software, columns, unit  # pyright: ignore[reportReturnType]


def _scale(table: Table, column: int, unit: str | None, pixels_per_mm: float | None) -> float:
    if unit is None or units.spelling(unit) not in units.PIXEL:
        return units.factor(unit, "length", table.place(column), "dic.unit")
    if pixels_per_mm is None:
        raise InputError(
            f"{table.path}: displacements are in pixels, but the study "
            "gives no scale. Add pixels_per_mm."
        )
    return 1 / pixels_per_mm


def _is_flagged_valid(table: Table, software: str, columns: dict[str, int]) -> np.ndarray:
    valid = np.ones(len(table.lines), dtype=bool)
    flag = columns.get("valid", table.find(["valid", "isvalid"]))
    if flag is not None:
        try:
            valid &= table.numbers(flag)[0] > 0
        except InputError:
            valid &= np.isin(np.char.lower(table.words(flag)), ["true", "yes", "1"])
    for name in ("sigma", "match") if software == "DICe" else ("sigma",):
        if (column := table.find([name])) is not None:
            valid &= ~(table.numbers(column)[0] < 0)
    return valid
