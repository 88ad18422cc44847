"""The formats by name."""

from collections.abc import Callable

from femad.output.export import abaqus, checks, febio, formulas
from femad.output.export.exported import Exported, Files

FORMATS: dict[str, Callable[[Exported], Files]] = {
    "abaqus": abaqus.own_or_user,
    "abaqus-uhyper": abaqus.user_routine,
    "abaqus-table": abaqus.table,
    "febio": febio.material_file,
    "calculix": abaqus.calculix,
    "comsol": formulas.comsol,
    "sympy": formulas.sympy_source,
    "latex": formulas.latex,
}
JOBS: dict[str, Callable[[Exported, Files, checks.Check], Files]] = {
    **dict.fromkeys(("abaqus", "abaqus-uhyper", "abaqus-table"), checks.abaqus_job),
    "calculix": checks.calculix_job,
    "febio": checks.febio_job,
}
