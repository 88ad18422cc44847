"""Finding the fewest white-box terms that explain the training data."""

import itertools
from typing import NamedTuple

import equinox as eqx
import numpy as np

from femad._errors import InputError
from femad.learn import start
from femad.learn.optimise.surrogate import Surrogate, linearise
from femad.learn.problem import Problem
from femad.learn.space import Mask, Parameters
from femad.models.homogeneous import nominal_stress
from femad.models.law import AbstractLaw
from femad.models.laws.white_box import TERMS, WhiteBoxCANN
from femad.models.parameters import Vector

# An exponential term has a second parameter, and extrapolates wildly. It has to earn its place.
_EXPONENTIAL_SURCHARGE = 1.2
# A law has exploded if, at the data's largest stretch, its equibiaxial stress is this many times
# what its uniaxial stress explains. It is kept only if no tame law is within thrice its error.
_EXPLODED, _EXPLODED_SURCHARGE = 100.0, 9.0
_DAMPING = 1e-7


class Discovery(eqx.Module):
    """Keep the fewest terms whose error is within `tolerance` of the best, as a fraction of it.

    `terms` picks a number of terms instead, counted over all white-box materials.
    """

    tolerance: float = 0.05
    terms: int | None = None


class Candidate(NamedTuple):
    """The best law found with a given number of terms.

    `error` is the root of its loss, relative to that of a prediction of zero. Where specimens
    take part, it is estimated from their linearisation at the unpruned law.
    """

    terms: dict[str, list[str]]
    error: float
    chosen: bool = False

    @property
    def size(self) -> int:
        return sum(map(len, self.terms.values()))


class Choice(NamedTuple):
    candidate: Candidate
    values: Vector
    free: Mask
    score: float


Slot = tuple[str, int]  # a material, and the index of one of its terms


def slots_of(space: Parameters) -> list[Slot]:
    return [
        (name, term)
        for name in space.trained
        if isinstance(space.templates[name], WhiteBoxCANN)
        for term in range(len(TERMS))
        if space.free[space.slices[name].start + term]
    ]


def search(problem: Problem, values: Vector) -> list[Choice]:
    """For each number of terms, from few to many, the best set: by elimination, then by swaps."""
    space, slots = problem.parameters, slots_of(problem.parameters)
    surrogate = Surrogate(problem, linearise(problem, values, space.free))
    samples = problem.samples(problem.runs, problem.curves)
    fresh = space.flatten(start.suited(space.laws(values), samples, 1.5))
    size = sum(term.size for term in problem.training_misfits)
    largest = {name: np.linalg.norm(it, 2, axis=(1, 2)).max() for name, it in samples.items()}
    tried: dict[frozenset[Slot], Choice] = {}

    def attempt(kept: frozenset[Slot], near: Vector) -> Choice:
        if kept not in tried:
            near, free = near.copy(), space.free.copy()
            for slot in slots:
                weight, *rate = _indices(space, slot)
                if slot not in kept:
                    near[[weight, *rate]], free[[weight, *rate]] = 0.0, False
                elif near[weight] == 0:
                    near[rate] = fresh[rate]
            near, _ = surrogate.minimise(near, free, _DAMPING, steps=40, rtol=1e-4)
            loss = surrogate.loss(near)
            labels: dict[str, list[str]] = {}
            for name, term in sorted(kept):
                labels.setdefault(name, []).append(TERMS[term].label)
            surcharge = _EXPONENTIAL_SURCHARGE ** sum(
                TERMS[term].is_exponential for _, term in kept
            )
            if any(_explodes(space.law(name, near), largest[name]) for name in labels):
                surcharge *= _EXPLODED_SURCHARGE
            # Errors below 0.01 % are all alike, or exact data would keep every term.
            score = (loss + 1e-8 * size) * surcharge if _is_stiff(space, kept, near) else np.inf
            tried[kept] = Choice(Candidate(labels, float(np.sqrt(loss / size))), near, free, score)
        return tried[kept]

    def best(options: list[frozenset[Slot]], near: Vector) -> frozenset[Slot]:
        return min(options, key=lambda it: attempt(it, near).score)

    kept = frozenset(slot for slot in slots if values[_indices(space, slot)[0]] != 0)
    front = [attempt(kept, values)]
    while True:
        while True:
            swaps = [
                kept - {old} | {new}
                for old, new in itertools.product(sorted(kept), slots)
                if new not in kept and new[0] == old[0]
            ]
            better = best([kept, *filter(_has_modulus, swaps)], tried[kept].values)
            if not tried[better].score < 0.999 * tried[kept].score:
                break
            kept = better
        front[-1] = tried[kept]
        fewer = [kept - {slot} for slot in sorted(kept) if sum(it[0] == slot[0] for it in kept) > 1]
        if not (fewer := list(filter(_has_modulus, fewer))):
            break
        kept = best(fewer, tried[kept].values)
        front.append(tried[kept])
    return [choice for choice in front[::-1] if np.isfinite(choice.score)]


def shortlist(front: list[Choice], discovery: Discovery) -> list[Choice]:
    """The choices to refit in turn, until one bears out its estimate."""
    if discovery.terms is None:
        limit = min(choice.score for choice in front) * (1 + discovery.tolerance) ** 2
        return [choice for choice in front if choice.score <= limit]
    sizes = [choice.candidate.size for choice in front]
    if discovery.terms < sizes[0]:
        raise InputError(
            f"terms is {discovery.terms}, but these materials need at least {sizes[0]}."
        )
    return [choice for choice in front if choice.candidate.size <= discovery.terms][-1:]


def cleared(space: Parameters, values: Vector) -> Vector:
    """`values` with no rate left on a term whose weight is zero."""
    values = values.copy()
    for slot in slots_of(space):
        indices = _indices(space, slot)
        values[indices] *= values[indices[0]] != 0
    return values


def _indices(space: Parameters, slot: Slot) -> list[int]:
    """Where a term's weight stands in the parameter vector, and its rate if it has one."""
    first, term = space.slices[slot[0]].start, slot[1]
    return [first + term] + [first + len(TERMS) + term // 2] * TERMS[term].is_exponential


def _explodes(law: AbstractLaw, stretch: float) -> bool:
    uniaxial, equibiaxial = (
        np.asarray(nominal_stress(law, it, stretch)) for it in ("uniaxial", "equibiaxial")
    )
    # The second invariant alone makes a ratio of stretch^3, which is no explosion.
    return bool(equibiaxial > _EXPLODED * stretch**3 * uniaxial)


def _has_modulus(kept: frozenset[Slot]) -> bool:
    """Squared terms alone have no stiffness at rest, and no solver could start from there."""
    return {name for name, _ in kept} == {name for name, term in kept if TERMS[term].power == 1}


def _is_stiff(space: Parameters, kept: frozenset[Slot], values: Vector) -> bool:
    stiff = {
        slot[0] for slot in kept if TERMS[slot[1]].power == 1 and values[_indices(space, slot)[0]]
    }
    return stiff == {name for name, _ in kept}
