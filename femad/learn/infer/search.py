"""The search for the best set of terms of each size."""

from collections.abc import Iterable

import numpy as np

from femad._errors import InputError
from femad.learn.infer.discovery import Choice, Discovery, Kept
from femad.learn.infer.evidence import Evidence
from femad.learn.infer.targets import families, holds
from femad.learn.problem.reduced import ReducedModel
from femad.learn.pure.space import Slot, Space
from femad.models.parameters import Vector

_DAMPING = 1e-7
_STEEPNESSES = (0.3, 1.5, 4.0, 10.0)  # from nearly polynomial to a sharp knee
_HEADINGS = 12  # directions in which an unused family of fibres is tried
_POLISHED = 3  # of the terms that promise most, in each move
_ALONE = 4  # times as many for a term on its own, whose shape a linear screen judges worst
_PATIENCE = 2  # further terms that are tried after the score has stopped falling
_RIVALRY = 6.0  # in score: odds of 20 to 1
_SHAPE_COST, _UNUSUAL_COST = 1.5, 0.5  # in weights; the second breaks ties
_ROUNDS = 3  # of swaps at each size
_TIE = 1.0  # a smaller difference in the score is no evidence
_WORTH_A_ROUND = _TIE / 10
_STEPS, _RTOL = 30, 1e-3  # enough to rank candidates; the chosen one is trained in full
_LAST_TRACE = 1e-6  # of a weight: it changes no stress that counts
# A small exponent is also tried at its limit, where the term is a logarithm. A vanishing one
# changes the shape of the stress by under a per cent or two, and always goes there.
_SMALL, _VANISHING = 1.0, 0.1
_ROUND_OFF = 1e-14  # of a term's squared effect, when the other terms explain all of it


class Search:
    """Terms are removed from the full law one by one, and then added and swapped from few to many.

    A term is first screened in many shapes by linear least squares. Only the best are trained.
    """

    def __init__(self, model: ReducedModel, settings: Discovery):
        self.model, self.settings = model, settings
        self.evidence = Evidence(model, settings.tolerance)
        self.space: Space = model.problem.space
        self.tried: list[Choice] = []
        self.best: dict[int, Choice] = {}
        self._shapes = [
            self.space.restarted(model.values, model.reaches, steepness)
            for steepness in _STEEPNESSES
        ]

        for slots in families(self.space.slots, settings.solver):
            first = model.with_matrix(self._without(slots, model.values))
            choice = self._train(self._kept_in(first), first)
            while fewer := self._weakest(choice):
                choice = min((self._train(kept, choice.values) for kept in fewer), key=_score)
        size = min(self.best, default=len(self.space.slots))
        while size in self.best and size <= (settings.terms or self._winner() + _PATIENCE):
            for _ in range(_ROUNDS):
                before = self.best[size]
                for slot in sorted(before.kept):
                    self._grow(before.kept - {slot}, before.values, _POLISHED - 1)
                if self.best[size].score > before.score - _WORTH_A_ROUND:
                    break
            self._grow(self.best[size].kept, self.best[size].values, _POLISHED)
            size += 1
        self.best = {size: self._tamest(choice) for size, choice in self.best.items()}

    @property
    def front(self) -> list[Choice]:
        return [self.best[size] for size in sorted(self.best)]

    def shortlist(self) -> list[Choice]:
        """The choices to refit in turn, until one bears out its estimate."""
        front, terms = self.front, self.settings.terms
        if not front:
            return []
        if terms is None:
            winner = self.best[self._winner()]
            slack = self.evidence.count * 2 * np.log1p(tolerance := self.settings.tolerance)
            fair = [
                c
                for c in front
                if c.score <= winner.score + slack
                and (c.misfit <= winner.misfit + slack or c.error <= winner.error * (1 + tolerance))
            ]
            # Two plain terms cost less than one with a shape, but must then fit better than it.
            fair = [
                c
                for i, c in enumerate(fair)
                if all(c.misfit < smaller.misfit for smaller in fair[:i])
            ]
            larger = [c for c in front if len(c.kept) > max(len(choice.kept) for choice in fair)]
            # These fit about as well, so the prior decides: the fewest parameters, and the tamest.
            return sorted(fair, key=lambda choice: choice.prior) + larger
        if terms < len(front[0].kept):
            raise InputError(
                f"terms is {terms}, but these materials need at least {len(front[0].kept)}."
            )
        return [choice for choice in front if len(choice.kept) <= terms][-1:]

    def rivals(self, chosen: Choice) -> list[Vector]:
        """Other sets of terms that the data can't tell from the chosen one."""
        close = sorted((c for c in self.tried if c.score <= chosen.score + _RIVALRY), key=_score)
        as_good = [c for c in close if c.error <= chosen.error * (1 + self.settings.tolerance)]
        return list({c.kept: c.values for c in as_good[::-1] if c.kept != chosen.kept}.values())

    def _tamest(self, best: Choice) -> Choice:
        """Round-off can swap the scores of two laws. The prior then decides, if it is clear."""
        tied = (
            c for c in self.tried if len(c.kept) == len(best.kept) and c.score < best.score + _TIE
        )
        return min((c for c in tied if c.prior < best.prior - _TIE), key=_score, default=best)

    def _winner(self) -> int:
        return len(min(self.best.values(), key=_score).kept)

    def _is_solid(self, kept: Kept) -> bool:
        """Squares and fibres alone have no stiffness at rest, and no solve could start."""
        return self.space.needs_matrix <= {slot.material for slot in kept if slot.term.is_matrix}

    def _is_allowed(self, kept: Kept) -> bool:
        return self._is_solid(kept) and holds(self.settings.solver, kept)

    def _without(self, kept: Kept, values: Vector, trace: float = 0.0) -> Vector:
        values = values.copy()
        values[[slot.weight for slot in self._open(kept)]] *= trace
        return values

    def _open(self, kept: Kept) -> list[Slot]:
        taken = {slot.weight for slot in kept}
        return [slot for slot in self.space.slots if slot.weight not in taken]

    def _kept_in(self, values: Vector) -> Kept:
        """A term whose exponent is zero is its limit, which has no shape."""
        return frozenset(
            Slot(
                slot.material,
                slot.weight,
                (),
                slot.term._replace(label=limit, trials=(), limit=None),
            )
            if (limit := slot.term.limit) and not values[slot.shapes[0]]
            else slot
            for slot in self.space.slots
            if values[slot.weight]
        )

    def _train(self, kept: Kept, near: Vector) -> Choice:
        space = self.space
        values, _ = self.model.thinned.minimise(
            self._without(kept, near),
            self.space.free_with(kept),
            _DAMPING,
            steps=_STEPS,
            rtol=_RTOL,
        )
        values = self.model.with_matrix(values)
        if space.headings:
            merged = space.with_laws(
                values, {k: space.law(k, values)._merged() for k in space.trained}
            )
            if len(self._kept_in(merged)) <= len(kept) and self._kept_in(merged) != self._kept_in(
                values
            ):
                return self._train(self._kept_in(merged), merged)
        choices = []
        for slot in sorted(slot for slot in self._kept_in(values) if slot.term.limit):
            at_limit = space.allowed(values * (np.arange(len(values)) != slot.shapes[0]))
            if (exponent := abs(values[slot.shapes[0]])) < _SMALL and not at_limit[slot.shapes[0]]:
                choices.append(self._train(self._kept_in(at_limit), at_limit))
                if exponent < _VANISHING:
                    return choices[-1]
        return min([*choices, self._score(values)], key=_score)

    def _score(self, values: Vector) -> Choice:
        kept = self._kept_in(values)
        losses, score = self.model.losses(values), np.inf
        error, misfit = (
            np.sqrt(sum(losses.values()) / self.model.size),
            self.evidence.misfit(losses),
        )
        if self._is_allowed(kept) and np.isfinite(error):
            laws = {slot.material: self.space.law(slot.material, values) for slot in kept}
            score = self.evidence.score(misfit, _cost(kept), laws)
        choice = Choice(kept, values, self.space.free_with(kept), float(error), misfit, score)
        self.tried.append(choice)
        if score < (self.best[len(kept)].score if len(kept) in self.best else np.inf):
            self.best[len(kept)] = choice
        return choice

    def _weakest(self, choice: Choice) -> list[Kept]:
        """The sets with one term fewer that would lose least, by the linear model."""
        jacobian = self.model.thinned.linearised(choice.values, _DAMPING, choice.free)[1]

        def cost(slot: Slot) -> float:
            others = jacobian[:, [s.weight for s in choice.kept if s != slot]]
            return float(
                np.linalg.norm(
                    _across(others, jacobian[:, slot.weight] * choice.values[slot.weight])
                )
            )

        if not np.isfinite(jacobian).all():
            return []
        removable = [slot for slot in sorted(choice.kept) if self._is_solid(choice.kept - {slot})]
        return [choice.kept - {slot} for slot in sorted(removable, key=cost)[:2]]

    def _grow(self, kept: Kept, near: Vector, count: int) -> None:
        """Train `kept` with each of the `count` further terms that promise most."""
        # A law that has lost its matrix keeps a trace of it, so that it can still be evaluated.
        base = self._without(kept, near, 0.0 if self._is_solid(kept) else _LAST_TRACE)
        open_slots = [slot for slot in self._open(kept) if self._is_allowed(kept | {slot})]
        free, promising, weights = (
            self.space.free_with(kept),
            {},
            [slot.weight for slot in open_slots],
        )
        either_sign, sign = self.space.is_signed[weights], self.space.sign[weights]
        wanted = free | np.isin(np.arange(len(free)), weights)
        for values in self._variants(kept, base):
            with np.errstate(all="ignore"):
                residual, jacobian = self.model.thinned.linearised(values, _DAMPING, wanted)
                columns = jacobian[:, weights]
                if not np.isfinite(residual).all() or not np.isfinite(jacobian[:, free]).all():
                    continue
                unexplained = _across(jacobian[:, free], np.nan_to_num(columns))
                pull, size = -residual @ unexplained, np.sum(unexplained**2, axis=0)
                real = size > _ROUND_OFF * np.sum(columns**2, axis=0)
            for index in np.flatnonzero(real & (either_sign | (sign * pull > 0))):
                slot, gain = open_slots[index], (pull[index] / np.sqrt(size[index])) ** 2
                # Like terms are one candidate, but for the sign of their exponent.
                key = (
                    slot.material,
                    slot.term.label,
                    bool(slot.term.trials and values[slot.shapes[0]] > 0),
                )
                if gain > promising.get(key, (0.0,))[0]:
                    alone = -residual @ columns[:, index] / np.sum(columns[:, index] ** 2)
                    promising[key] = gain, slot, values, alone
        count *= 1 if kept else _ALONE
        ranked = sorted(promising.values(), key=lambda entry: -entry[0])
        # A term with no shape costs less, so the best of those gets its chance too.
        plain = [e for e in ranked[count:] if not set(e[1].shapes) - set(self.space.headings)][:1]
        for _, slot, values, weight in ranked[:count] + plain:
            start = near.copy()
            start[list(slot.shapes)], start[slot.weight] = values[list(slot.shapes)], weight
            self._train(kept | {slot}, self.space.allowed(start))

    def _variants(self, kept: Kept, base: Vector) -> Iterable[Vector]:
        """`base` with the unused terms in other shapes, which leaves the law as it is."""
        loose = ~self.space.free_with(kept) & self.space.free & ~self.space.is_weight
        loose &= np.isin(
            np.arange(len(base)), [i for slot in self._open(kept) for i in slot.shapes]
        )
        headings = [index for index in self.space.headings if loose[index]]
        shaped = [slot for slot in self._open(kept) if slot.term.trials]
        count = max([len(_STEEPNESSES), *(len(slot.term.trials) for slot in shaped)])
        for k in range(max(count, _HEADINGS * len(_STEEPNESSES) * bool(headings))):
            values = np.where(loose, self._shapes[k % len(_STEEPNESSES)], base)
            values[headings] = base[headings] + np.pi * (k // len(_STEEPNESSES)) / _HEADINGS
            for slot in shaped:
                values[slot.shapes[0]] = slot.term.trials[k % len(slot.term.trials)]
            yield self.space.allowed(values)


def _cost(kept: Kept) -> float:
    """The number of parameters. A shape counts for more, as it is picked from a wide range."""
    shapes = len({index for slot in kept for index in slot.shapes})
    return len(kept) + _SHAPE_COST * shapes + _UNUSUAL_COST * sum(s.term.is_unusual for s in kept)


def _score(choice: Choice) -> float:
    return choice.score


def _across(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The part of `vectors` that the columns of `basis` can't make."""
    basis = basis / (np.linalg.norm(basis, axis=0) + 1e-300)
    return vectors - basis @ np.linalg.lstsq(basis, vectors, rcond=1e-8)[0]
