"""Which terms of the library each solver's built-in materials hold."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from femad.learn.pure.space import Slot


class _Material(NamedTuple):
    """Patterns of the terms' labels, and how many of each kind it takes."""

    matrix: str
    most: int = 99
    fibres: str = r"(exp )?\(I4_\d - 1\)\^2"
    most_fibres: int = 0


_POLYNOMIAL, _OGDEN = r"\(I[12] - 3\)(\^2)?", r"Ogden|Hencky|\(I[12] - 3\)"
_NEO_HOOKEAN = r"\(I1 - 3\)"
_ISOCHORIC = r"(exp )?\(I[12] - 3\)(\^2)?|sqrt I2|Ogden|Hencky"

SOLVERS = {
    # Its Holzapfel material has one set of constants, and so one family or one mirror pair.
    "abaqus": [
        _Material(_POLYNOMIAL),
        _Material(_OGDEN, 6),
        _Material(_NEO_HOOKEAN, most_fibres=1),
    ],
    # The export to ANSYS refuses fibres, because no source gives the order of their constants.
    "ansys": [_Material(_POLYNOMIAL), _Material(_OGDEN)],
    "ls-dyna": [_Material(_POLYNOMIAL), _Material(_OGDEN)],
    "calculix": [
        _Material(_POLYNOMIAL),
        _Material(_OGDEN, 3),
        _Material(_NEO_HOOKEAN, most_fibres=2),
    ],
    "febio": [
        _Material(_ISOCHORIC, fibres=r"(exp )?\(I4_.*|\(I5_.*", most_fibres=99),
        _Material(r"(exp )?\(I[12] - 3\)(\^2)?|sqrt I2|.*foam|.*J.*"),
    ],
}


def holds(solver: str | None, kept: Collection[Slot]) -> bool:
    def fits(material: _Material, slots: Sequence[Slot]) -> bool:
        matrix, fibres = _parts(material, slots)
        is_whole = len(matrix) + len(fibres) == len(slots)
        return is_whole and len(matrix) <= material.most and len(fibres) <= material.most_fibres

    return solver is None or all(
        any(fits(material, _elastic(kept, name)) for material in SOLVERS[solver])
        for name in {slot.material for slot in kept}
    )


def families(slots: Sequence[Slot], solver: str | None) -> list[frozenset[Slot]]:
    """For each of its materials, all the terms from which that may be made."""
    if solver is None:
        return [frozenset(slots)]
    viscous = [slot for slot in slots if slot.term.label == "relaxation"]
    parts = ((material, *_parts(material, slots)) for material in SOLVERS[solver])
    return [
        frozenset(viscous + matrix + fibres * bool(material.most_fibres))
        for material, matrix, fibres in parts
    ]


def _elastic(slots: Collection[Slot], name: str) -> list[Slot]:
    return [slot for slot in slots if slot.material == name and slot.term.label != "relaxation"]


def _parts(material: _Material, slots: Sequence[Slot]) -> list[list[Slot]]:
    patterns = material.matrix, material.fibres
    return [
        [slot for slot in slots if re.fullmatch(pattern, slot.term.label)] for pattern in patterns
    ]
