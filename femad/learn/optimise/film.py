"""A starting guess that needs no solve: the laws that balance a filmed deformation best."""

import numpy as np

from femad.learn.optimise.virtual_work import VirtualWork
from femad.learn.problem.least_squares import minimise
from femad.learn.problem.problem import Problem
from femad.learn.pure.space import Space
from femad.models.law import shear_modulus_at_rest
from femad.models.parameters import Mask, Vector


def balancing_the_film(problem: Problem, explained: float = 0.5, turns: int = 8) -> Vector | None:
    """The values with the least imbalance, or None if the film can't tell.

    Args:
        problem: Each trained material must occur in a plate that was filmed all over.
        explained: The most that may be left of a plain law's squared imbalance. If more is left,
            the imbalance is noise. A term stays if the imbalance would grow as much without it.
        turns: In how many directions the fibres start.
    """
    space = problem.space
    possible = [VirtualWork.of(simulation.specimen, space) for simulation in problem.simulations]
    works = [work for work in possible if work is not None]
    reaches = {name: reach for work in works for name, reach in work.reaches.items()}
    if not works or set(space.trained) - reaches.keys() or space.is_extra.any():
        return None

    def imbalance(values: Vector, wanted: Mask) -> np.ndarray:
        return np.hstack([each(values, wanted) for each in (*works, problem.without_solves)])

    def best_of(starts: list[tuple[Vector, Mask]]) -> tuple[Vector, float]:
        """A rough minimum is enough, because the fit proper follows."""
        minima = [
            minimise(imbalance, space, values, free, floor=0.0, steps=40, rtol=0.01)
            for values, free in starts
        ]
        return min(minima, key=lambda minimum: minimum[1])

    fresh = space.restarted(space.start, reaches, 1.0)
    is_plain = space.free & space.is_modulus & (fresh != 0)
    plain, plain_imbalance = best_of([(fresh, is_plain)])
    starts = with_fibres_turned(space, plain, turns) or [plain]
    values, full_imbalance = best_of([(start, space.free) for start in starts])
    if not full_imbalance < explained * plain_imbalance:
        return None

    # Terms that only soak up noise can make a body unstable, so they go, as in EUCLID.
    while True:
        weights = [s.weight for s in space.slots if values[s.weight] and not is_plain[s.weight]]
        if not weights:
            break
        fewer = [values * (np.arange(len(values)) != weight) for weight in weights]
        sparser, left = best_of([(start, _in_use(space, start) | is_plain) for start in fewer])
        if not explained * left < full_imbalance:
            break
        values = sparser
    is_solid = all(shear_modulus_at_rest(law) > 0 for law in space.laws(values).values())
    return values if is_solid else None


def with_fibres_turned(space: Space, values: Vector, count: int) -> list[Vector]:
    """Starts with the learned fibres in `count` directions, and with no weight on them."""
    headings = [place for place in space.headings if space.free[place]]
    if not headings:
        return []
    bare = values.copy()
    bare[[slot.weight for slot in space.slots if set(slot.shapes) & set(headings)]] = 0.0
    turn = np.pi / count * np.isin(np.arange(len(bare)), headings)
    return [space.allowed(bare + turns * turn) for turns in range(count)]


def _in_use(space: Space, values: Vector) -> Mask:
    """The free parameters, without those of the terms that have no weight."""
    return space.free_with(slot for slot in space.slots if values[slot.weight])
