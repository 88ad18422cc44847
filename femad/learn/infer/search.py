"""The search for the best set of terms of each size.

Terms are first removed from the full law one by one. They are then swapped and added, from few to
many. Each move trains only the terms that a linear screen ranks highest, and it trains them on the
reduced model, which needs no solve.
"""

from dataclasses import dataclass

import numpy as np

from femad._errors import InputError
from femad.learn.infer.discovery import Choice, Discovery, Kept
from femad.learn.infer.evidence import Evidence
from femad.learn.infer.screening import Screen, unused_slots
from femad.learn.infer.targets import families, holds
from femad.learn.problem.reduced import ReducedModel
from femad.learn.pure.space import Slot, Space
from femad.models.parameters import Vector
from femad.models.traits import with_like_parts_merged


@dataclass(frozen=True)
class _Rules:
    """How hard the search tries, and what counts. Values without a reason were chosen by trial.

    Attributes:
        removals: How many of the weakest terms are tried as the next to go.
        swaps: How many terms are trained in the place of each kept one.
        additions: How many terms are trained as a further one.
        alone: This many times as many are trained as the only term, whose shape the screen
            judges worst.
        rounds: The most rounds of swaps at each size.
        patience: How many further sizes are tried after the score has stopped falling.
        steps: The most steps in training a set of terms.
        rtol: The tolerance of that training. It is enough to rank the sets, and the chosen one
            is trained in full afterwards.
        damping: What that training charges for a change of stress, so that the stress stays put
            where the data can't see it.
        tie: A smaller difference in the score is no evidence. A round of swaps that gains less
            than a tenth of it is the last.
        rivalry: A set within this much of the chosen score is a rival. It means odds of 20 to 1.
        small_exponent: A smaller exponent is also tried at zero, where its term is a logarithm.
        vanishing_exponent: A smaller exponent always goes to zero, which changes the shape of
            the stress by less than a per cent or two.
        trace: The share of the weights that a law keeps while it has no matrix, so that it can
            still be evaluated. It changes no stress that counts.
    """

    removals: int = 2
    swaps: int = 2
    additions: int = 3
    alone: int = 4
    rounds: int = 3
    patience: int = 2
    steps: int = 30
    rtol: float = 1e-3
    damping: float = 1e-7
    tie: float = 1.0
    rivalry: float = 6.0
    small_exponent: float = 1.0
    vanishing_exponent: float = 0.1
    trace: float = 1e-6


_RULES = _Rules()


class Search:
    """The outcome of a search, which runs when this is built.

    Attributes:
        tried: Every set of terms that was trained.
        best: The best of them for each number of terms.
    """

    def __init__(self, model: ReducedModel, settings: Discovery):
        self.model = model
        self.settings = settings
        self.space: Space = model.problem.space
        self.evidence = Evidence(model, settings.tolerance)
        self.tried: list[Choice] = []
        self.best: dict[int, Choice] = {}
        self._screen = Screen(model, _RULES.damping)

        for family in families(self.space.slots, settings.solver):
            self._remove_one_by_one(family)
        self._swap_and_add()
        self.best = {size: self._tamest_tie(choice) for size, choice in self.best.items()}

    @property
    def front(self) -> list[Choice]:
        """The best choice of each size, from few terms to many."""
        return [self.best[size] for size in sorted(self.best)]

    def shortlist(self) -> list[Choice]:
        """The choices to refit in turn, until one bears out its estimate."""
        front = self.front
        if not front:
            return []
        terms = self.settings.terms
        if terms is None:
            contenders = self._contenders()
            larger = [choice for choice in front if len(choice.kept) > len(contenders[-1].kept)]
            # The contenders fit about equally well, so the prior decides between them.
            return sorted(contenders, key=lambda choice: choice.prior) + larger
        fewest = len(front[0].kept)
        if terms < fewest:
            raise InputError(f"terms is {terms}, but these materials need at least {fewest}.")
        return [choice for choice in front if len(choice.kept) <= terms][-1:]

    def rivals(self, chosen: Choice) -> list[Vector]:
        """The parameters of other sets of terms that fit about as well, the best first."""
        close = [
            choice
            for choice in self.tried
            if choice.kept != chosen.kept
            and choice.score <= chosen.score + _RULES.rivalry
            and choice.error <= chosen.error * (1 + self.settings.tolerance)
        ]
        # A set may have been trained several times, and only its best values count.
        by_terms: dict[Kept, Vector] = {}
        for choice in sorted(close, key=_score_of):
            by_terms.setdefault(choice.kept, choice.values)
        return list(by_terms.values())

    # The moves of the search.

    def _remove_one_by_one(self, family: Kept) -> None:
        """Start from all terms of `family`, and remove the weakest until no more can go."""
        start = self.model.with_matrix(self._only(family, self.model.values))
        choice = self._train(self._kept_in(start), start)
        while True:
            removable = [s for s in sorted(choice.kept) if self._is_solid(choice.kept - {s})]
            weakest = self._screen.weakest_first(choice, removable)[: _RULES.removals]
            if not weakest:
                return
            smaller = [self._train(choice.kept - {slot}, choice.values) for slot in weakest]
            choice = min(smaller, key=_score_of)

    def _swap_and_add(self) -> None:
        """From the smallest law upwards, improve the best of each size and add a term to it."""
        size = min(self.best, default=len(self.space.slots))
        while size in self.best and size <= self._largest_size():
            for _ in range(_RULES.rounds):
                before = self.best[size]
                for slot in sorted(before.kept):
                    self._add_one(before.kept - {slot}, before.values, _RULES.swaps)
                if self.best[size].score > before.score - _RULES.tie / 10:
                    break
            self._add_one(self.best[size].kept, self.best[size].values, _RULES.additions)
            size += 1

    def _add_one(self, kept: Kept, near: Vector, count: int) -> None:
        """Train `kept` with each of the `count` further terms that promise most."""
        values = self._only(kept, near, 0.0 if self._is_solid(kept) else _RULES.trace)
        allowed = [s for s in unused_slots(self.space, kept) if self._is_allowed(kept | {s})]
        proposals = self._screen.proposals(kept, values, allowed)
        if not kept:
            count *= _RULES.alone
        # A term with no shape but a direction costs less, so the best of those is trained too.
        headings = set(self.space.headings)
        plain = [other for other in proposals[count:] if headings.issuperset(other.slot.shapes)]
        for proposal in proposals[:count] + plain[:1]:
            self._train(kept | {proposal.slot}, self.space.allowed(proposal.added_to(near)))

    # Training and scoring one set of terms.

    def _train(self, kept: Kept, near: Vector) -> Choice:
        """Train these terms, and the simpler laws that their trained values come close to."""
        values, _ = self.model.thinned.minimise(
            self._only(kept, near),
            self.space.free_with(kept),
            _RULES.damping,
            steps=_RULES.steps,
            rtol=_RULES.rtol,
        )
        values = self.model.with_matrix(values)
        survivors = self._kept_in(values)
        if self.space.headings:
            merged = self._with_fibres_merged(values)
            kept_in_merged = self._kept_in(merged)
            if kept_in_merged != survivors and len(kept_in_merged) <= len(kept):
                return self._train(kept_in_merged, merged)
        choices = []
        for slot in sorted(slot for slot in survivors if slot.term.limit):
            exponent = slot.shapes[0]
            at_limit = values.copy()
            at_limit[exponent] = 0.0
            at_limit = self.space.allowed(at_limit)  # The user's bounds may rule the limit out.
            if abs(values[exponent]) < _RULES.small_exponent and not at_limit[exponent]:
                choices.append(self._train(self._kept_in(at_limit), at_limit))
                if abs(values[exponent]) < _RULES.vanishing_exponent:
                    return choices[-1]
        choices.append(self._record(survivors, values))
        return min(choices, key=_score_of)

    def _with_fibres_merged(self, values: Vector) -> Vector:
        """Two families of fibres that have turned onto one line become one family."""
        laws = {
            name: with_like_parts_merged(self.space.law(name, values))
            for name in self.space.trained
        }
        return self.space.with_laws(values, laws)

    def _record(self, kept: Kept, values: Vector) -> Choice:
        """Score a trained law, and remember it."""
        losses = self.model.losses(values)
        error = float(np.sqrt(sum(losses.values()) / self.model.size))
        misfit = self.evidence.misfit(losses)
        score = np.inf
        if self._is_allowed(kept) and np.isfinite(error):
            laws = {name: self.space.law(name, values) for name in {s.material for s in kept}}
            score = self.evidence.score(misfit, kept, laws)
        free = self.space.free_with(kept)
        choice = Choice(
            kept=kept, values=values, free=free, error=error, misfit=misfit, score=score
        )
        self.tried.append(choice)
        size = len(kept)
        if score < (self.best[size].score if size in self.best else np.inf):
            self.best[size] = choice
        return choice

    # Choosing between the sets that were trained.

    def _winner(self) -> Choice:
        return min(self.best.values(), key=_score_of)

    def _largest_size(self) -> int:
        return self.settings.terms or len(self._winner().kept) + _RULES.patience

    def _contenders(self) -> list[Choice]:
        """The choices within the tolerance of the winner, from few terms to many."""
        winner = self._winner()
        tolerance = self.settings.tolerance
        # The score rises by this much if every error grows by the tolerance.
        slack = self.evidence.count * 2 * np.log1p(tolerance)
        contenders: list[Choice] = []
        for choice in self.front:
            scores_well = choice.score <= winner.score + slack
            has_close_misfit = choice.misfit <= winner.misfit + slack
            has_close_error = choice.error <= winner.error * (1 + tolerance)
            # Two plain terms cost less than one with a shape, but must then fit better than it.
            beats_smaller = all(choice.misfit < smaller.misfit for smaller in contenders)
            if scores_well and (has_close_misfit or has_close_error) and beats_smaller:
                contenders.append(choice)
        return contenders

    def _tamest_tie(self, best: Choice) -> Choice:
        """Round-off can swap the scores of two laws. The prior then decides, if it is clear."""
        tamer = [
            choice
            for choice in self.tried
            if len(choice.kept) == len(best.kept)
            and choice.score < best.score + _RULES.tie
            and choice.prior < best.prior - _RULES.tie
        ]
        return min(tamer, key=_score_of, default=best)

    # Sets of terms, and the parameters that stand for them.

    def _is_solid(self, kept: Kept) -> bool:
        """Squares and fibres alone have no stiffness at rest, and no solve could start."""
        return self.space.needs_matrix <= {slot.material for slot in kept if slot.term.is_matrix}

    def _is_allowed(self, kept: Kept) -> bool:
        return self._is_solid(kept) and holds(self.settings.solver, kept)

    def _only(self, kept: Kept, values: Vector, trace: float = 0.0) -> Vector:
        """`values` with the weights of all other terms multiplied by `trace`."""
        values = values.copy()
        values[[slot.weight for slot in unused_slots(self.space, kept)]] *= trace
        return values

    def _kept_in(self, values: Vector) -> Kept:
        """The terms whose weight isn't zero."""
        return frozenset(_in_effect(s, values) for s in self.space.slots if values[s.weight])


def _in_effect(slot: Slot, values: Vector) -> Slot:
    """The term itself or, where its exponent is zero, its limit, which has no shape."""
    if not slot.term.limit or values[slot.shapes[0]]:
        return slot
    limit = slot.term._replace(label=slot.term.limit, trials=(), limit=None)
    return slot._replace(shapes=(), term=limit)


def _score_of(choice: Choice) -> float:
    return choice.score
