"""The signs with which the exponents of a named law start.

Ogden's stress in pure shear is the same for `alpha` and for `-alpha`. So the loss has a minimum for
each sign, and an optimiser seldom crosses from one to the other.
"""

import itertools

import numpy as np

from femad.learn.optimise.levenberg import TRUST_REGION
from femad.learn.problem.problem import EXACT, Evaluation, Problem
from femad.learn.problem.reduced import ReducedModel
from femad.learn.pure.space import Space
from femad.models.parameters import Vector


def with_best_signs(problem: Problem, at: Evaluation, same_loss: float = 1e-3) -> Vector:
    """The values with the signs of the reduced model's best minimum, from starts of all signs.

    Losses within the share `same_loss` are a tie, which goes to the positive sign.
    """
    space = problem.space
    groups = list(filter(None, (exponents_of(space, name) for name in space.trained)))
    values = at.values
    if not groups:
        return values
    model = ReducedModel.of(problem, at).thinned
    for places in groups:
        starts = []
        for signs in itertools.product((1.0, -1.0), repeat=len(places)):
            start = values.copy()
            start[places] = np.abs(values[places]) * signs
            starts.append(space.allowed(start))
        damping = TRUST_REGION.first_damping
        minima = [model.minimise(start, problem.free, damping) for start in starts]
        least = (1 + same_loss) * min(loss for _, loss in minima) + EXACT * problem.size
        best = next(minimum for minimum, loss in minima if loss <= least)
        values = values.copy()
        values[places] = np.copysign(values[places], best[places])
        values = space.allowed(values)
    return values


def exponents_of(space: Space, material: str, most: int = 6) -> list[int]:
    """The places of a material's signed shapes. Discovery tries both signs for its own terms.

    Solvers take at `most` so many Ogden terms. More signed shapes are the biases of a network.
    """
    is_shape = space.free & space.is_signed & ~space.is_weight
    is_shape[[place for slot in space.slots for place in slot.shapes]] = False
    is_shape[space.headings] = False
    places = np.arange(len(is_shape))[space.slices[material]]
    exponents = places[is_shape[places]].tolist()
    return exponents if len(exponents) <= most else []
