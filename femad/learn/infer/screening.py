"""Which terms are worth training: linear least squares ranks those to remove and those to add.

A term's stress is linear in its weight, so one Jacobian ranks all terms at once. The stress is far
from linear in a term's *shape*, which is its exponent, rate or direction, so several are tried.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femad.learn.errors.algebra import unexplained_part
from femad.learn.infer.discovery import Choice, Kept
from femad.learn.problem.reduced import ReducedModel
from femad.learn.pure.space import Slot, Space
from femad.models.parameters import Vector


@dataclass(frozen=True)
class _Shapes:
    """The shapes in which an unused term is tried, beside the trials that it lists itself.

    Attributes:
        steepnesses: How steeply a network's terms rise over the strains of the data, from nearly
            polynomial to a sharp knee. They were chosen by trial.
        headings: How many directions a family of fibres is tried in. They lie 15 degrees apart.
    """

    steepnesses: tuple[float, ...] = (0.3, 1.5, 4.0, 10.0)
    headings: int = 12


_SHAPES = _Shapes()


class Proposal(NamedTuple):
    """A term that might be added.

    Attributes:
        slot: The term.
        values: Parameters that hold the shape in which it promises most.
        weight: Its best weight, if nothing else changes.
        gain: The fall in the sum of the squared residuals, if the other terms follow.
    """

    slot: Slot
    values: Vector
    weight: float
    gain: float

    def added_to(self, values: Vector) -> Vector:
        values = values.copy()
        shapes = list(self.slot.shapes)
        values[shapes] = self.values[shapes]
        values[self.slot.weight] = self.weight
        return values


class Screen:
    """Ranks terms by a model's Jacobian, with the `damping` that `ReducedModel.minimise` takes."""

    def __init__(self, model: ReducedModel, damping: float):
        self._model = model
        self._damping = damping
        self._space: Space = model.problem.space
        self._by_steepness = [
            self._space.restarted(model.values, model.reaches, steepness)
            for steepness in _SHAPES.steepnesses
        ]

    def weakest_first(self, choice: Choice, removable: Sequence[Slot]) -> list[Slot]:
        """The `removable` terms, in the order of how well the others could make up for them."""
        _, jacobian = self._model.thinned.linearised(choice.values, self._damping, choice.free)
        if not np.isfinite(jacobian).all():
            return []

        def loss_without(slot: Slot) -> float:
            others = jacobian[:, [other.weight for other in choice.kept if other != slot]]
            effect = jacobian[:, slot.weight] * choice.values[slot.weight]
            return float(np.linalg.norm(unexplained_part(effect, others)))

        return sorted(removable, key=loss_without)

    def proposals(self, kept: Kept, values: Vector, allowed: Sequence[Slot]) -> list[Proposal]:
        """The `allowed` terms that would improve the law, in their best shapes and best first."""
        best: dict[tuple[str, str, bool], Proposal] = {}
        for reshaped in self._reshaped(kept, values):
            for proposal in self._helpful(kept, reshaped, allowed):
                slot = proposal.slot
                # Like terms are one proposal, unless their exponents differ in sign.
                is_positive = bool(slot.term.trials and reshaped[slot.shapes[0]] > 0)
                kind = slot.material, slot.term.label, is_positive
                if proposal.gain > (best[kind].gain if kind in best else 0.0):
                    best[kind] = proposal
        return sorted(best.values(), key=lambda proposal: -proposal.gain)

    def _helpful(self, kept: Kept, values: Vector, allowed: Sequence[Slot]) -> Iterator[Proposal]:
        """The `allowed` terms that would improve the law in the shapes that `values` gives them."""
        weights = [slot.weight for slot in allowed]
        free = self._space.free_with(kept)
        wanted = free.copy()
        wanted[weights] = True
        with np.errstate(all="ignore"):
            residual, jacobian = self._model.thinned.linearised(values, self._damping, wanted)
            if not (np.isfinite(residual).all() and np.isfinite(jacobian[:, free]).all()):
                return
            effects = jacobian[:, weights]
            # A term gains only by the part of its effect that the kept terms can't make.
            new = unexplained_part(np.nan_to_num(effects), jacobian[:, free])
            squares = np.sum(new**2, axis=0)
            is_new = squares > 1e-14 * np.sum(effects**2, axis=0)  # Anything less is round-off.
            pulls = -residual @ new
        has_allowed_sign = self._space.is_signed[weights] | (self._space.sign[weights] * pulls > 0)
        for index in np.flatnonzero(is_new & has_allowed_sign).tolist():
            effect = effects[:, index]
            yield Proposal(
                slot=allowed[index],
                values=values,
                weight=-residual @ effect / np.sum(effect**2),
                gain=(pulls[index] / np.sqrt(squares[index])) ** 2,
            )

    def _reshaped(self, kept: Kept, values: Vector) -> Iterator[Vector]:
        """`values` with the unused terms in other shapes. Their weights keep the law as it is."""
        space = self._space
        unused = unused_slots(space, kept)
        is_loose = np.zeros(len(values), bool)
        is_loose[[index for slot in unused for index in slot.shapes]] = True
        is_loose &= space.free & ~space.free_with(kept) & ~space.is_weight
        headings = [index for index in space.headings if is_loose[index]]
        with_trials = [slot for slot in unused if slot.term.trials]

        # Each heading meets each steepness. A term's own trials take turns alongside.
        steepnesses = len(self._by_steepness)
        count = steepnesses * _SHAPES.headings if headings else steepnesses
        count = max([count, *(len(slot.term.trials) for slot in with_trials)])
        for trial in range(count):
            heading, steepness = divmod(trial, steepnesses)
            reshaped = np.where(is_loose, self._by_steepness[steepness], values)
            reshaped[headings] = values[headings] + np.pi * heading / _SHAPES.headings
            for slot in with_trials:
                reshaped[slot.shapes[0]] = slot.term.trials[trial % len(slot.term.trials)]
            yield space.allowed(reshaped)


def unused_slots(space: Space, kept: Kept) -> list[Slot]:
    """The terms that are not kept. A term that is kept at its limit is known by its weight."""
    weights = {slot.weight for slot in kept}
    return [slot for slot in space.slots if slot.weight not in weights]
