"""The settings and the outcome of finding the few terms that explain the training data."""

from typing import NamedTuple

import equinox as eqx

from femad._errors import InputError, suggest
from femad.learn.infer.targets import SOLVERS
from femad.learn.pure.space import Slot, Space
from femad.models.parameters import Mask, Vector


class Discovery(eqx.Module):
    """How a law's terms are chosen: by their posterior, under a prior for tame extrapolation.

    Args:
        tolerance: A law with fewer terms is kept if it falls short of the best by no more than
            this fraction of the error.
        terms: Picks a number of terms instead, counted over all materials.
        solver: `"abaqus"`, `"ansys"`, `"ls-dyna"`, `"calculix"` or `"febio"`. Only such terms are
            chosen as one of its built-in materials holds.
    """

    tolerance: float = 0.05
    terms: int | None = None
    solver: str | None = None

    def __check_init__(self) -> None:
        if self.solver is not None and self.solver not in SOLVERS:
            raise InputError(f'There is no solver "{self.solver}". {suggest(self.solver, SOLVERS)}')


class Candidate(NamedTuple):
    """The best law found with a given number of terms.

    Attributes:
        terms: Their labels, by material.
        error: The root of its loss, relative to that of a prediction of zero. Where specimens
            take part, it is estimated from their linearisation at the unpruned law.
        chosen: Whether it is the fit's law.
    """

    terms: dict[str, list[str]]
    error: float
    chosen: bool = False

    @property
    def size(self) -> int:
        return sum(map(len, self.terms.values()))


Kept = frozenset[Slot]
"""The terms that a law keeps."""


class Choice(NamedTuple):
    """One set of terms that the search has trained and scored.

    Attributes:
        kept: The terms.
        values: The trained parameters.
        free: The parameters that stay free when all other terms are removed.
        error: The root of the loss, relative to that of a prediction of zero.
        misfit: The part of the score that comes from the data.
        score: The whole score, of which less is better. It is infinite if the set isn't allowed.
    """

    kept: Kept
    values: Vector
    free: Mask
    error: float
    misfit: float
    score: float

    @property
    def prior(self) -> float:
        """The part of the score that charges for parameters and for wild extrapolation."""
        return self.score - self.misfit

    def candidate(self, chosen: bool = False) -> Candidate:
        labels: dict[str, list[str]] = {}
        for slot in sorted(self.kept):
            labels.setdefault(slot.material, []).append(slot.term.label)
        return Candidate(terms=labels, error=self.error, chosen=chosen)


def cleared(space: Space, values: Vector) -> Vector:
    """`values` with no rate left on an exponential term whose weight is zero."""
    values = values.copy()
    for slot in space.slots:
        if slot.term.is_exponential and not values[slot.weight] and space.free[slot.shapes[0]]:
            values[slot.shapes[0]] = 0.0
    return space.allowed(values)
