"""Which terms of the library each solver's built-in materials hold."""

import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from femad.learn.pure.space import Slot


class _Material(NamedTuple):
    """A solver's built-in material.

    Attributes:
        matrix: A pattern for the labels of the matrix's terms that it holds.
        most_matrix: How many of those it holds.
        fibres: A pattern for the labels of the fibres' terms that it holds.
        most_fibres: How many of those it holds.
    """

    matrix: str
    most_matrix: float = math.inf
    fibres: str = r"(exp )?\(I4_\d - 1\)\^2"
    most_fibres: float = 0

    def holds(self, slots: Sequence[Slot]) -> bool:
        """Whether it can hold all of these elastic terms at once."""
        matrix = len(_matching(self.matrix, slots))
        fibres = len(_matching(self.fibres, slots))
        knows_all = matrix + fibres == len(slots)
        return knows_all and matrix <= self.most_matrix and fibres <= self.most_fibres


_POLYNOMIAL = r"\(I[12] - 3\)(\^2)?"
_OGDEN = r"Ogden|Hencky|\(I[12] - 3\)"
_NEO_HOOKEAN = r"\(I1 - 3\)"
_ISOCHORIC = r"(exp )?\(I[12] - 3\)(\^2)?|sqrt I2|Ogden|Hencky"
_RELAXATION = "relaxation"  # A Prony series stands beside the elastic material, and takes no room.

SOLVERS = {
    # Abaqus's Holzapfel material has one set of constants, and so one family or one mirror pair.
    "abaqus": [
        _Material(matrix=_POLYNOMIAL),
        _Material(matrix=_OGDEN, most_matrix=6),
        _Material(matrix=_NEO_HOOKEAN, most_fibres=1),
    ],
    # The export to ANSYS refuses fibres, because no source gives the order of their constants.
    "ansys": [_Material(matrix=_POLYNOMIAL), _Material(matrix=_OGDEN)],
    "ls-dyna": [_Material(matrix=_POLYNOMIAL), _Material(matrix=_OGDEN)],
    "calculix": [
        _Material(matrix=_POLYNOMIAL),
        _Material(matrix=_OGDEN, most_matrix=3),
        _Material(matrix=_NEO_HOOKEAN, most_fibres=2),
    ],
    "febio": [
        _Material(matrix=_ISOCHORIC, fibres=r"(exp )?\(I4_.*|\(I5_.*", most_fibres=math.inf),
        _Material(matrix=r"(exp )?\(I[12] - 3\)(\^2)?|sqrt I2|.*foam|.*J.*"),
    ],
}


def holds(solver: str | None, kept: Collection[Slot]) -> bool:
    """Whether the solver has a built-in material for each of the laws that these terms make."""
    if solver is None:
        return True
    for name in {slot.material for slot in kept}:
        elastic = [s for s in kept if s.material == name and s.term.label != _RELAXATION]
        if not any(material.holds(elastic) for material in SOLVERS[solver]):
            return False
    return True


def families(slots: Sequence[Slot], solver: str | None) -> list[frozenset[Slot]]:
    """For each of the solver's materials, all the terms from which it may be made."""
    if solver is None:
        return [frozenset(slots)]
    found = []
    for material in SOLVERS[solver]:
        family = _matching(_RELAXATION, slots) + _matching(material.matrix, slots)
        if material.most_fibres:
            family += _matching(material.fibres, slots)
        found.append(frozenset(family))
    return found


def _matching(pattern: str, slots: Sequence[Slot]) -> list[Slot]:
    return [slot for slot in slots if re.fullmatch(pattern, slot.term.label)]
