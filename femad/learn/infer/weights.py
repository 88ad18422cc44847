"""The loss that weighs each value by its estimated error. Its negative is a log-density.

Whitening by a strong correlation would let a fit drift from the data. So the correlation only
lowers a measurement's weight as a whole, to that of the independent values which it is worth.
"""

import numpy as np

from femad.learn.experiments.observations import DISPLACEMENT_WEIGHT
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.loss import Loss

_EXACT = 1e-6  # of the signal: no measurement counts as better than this


def by_noise(problem: Problem, at: Evaluation) -> Loss:
    variances = {}
    for label, errors in problem.errors(at).items():
        seen = errors.seen
        # The paper's weight on displacements is a balance by hand, which the noise replaces.
        usual = DISPLACEMENT_WEIGHT if seen.is_motion and seen.noise is None else 1.0
        variance = np.maximum(errors.variance, (_EXACT * errors.signal) ** 2)
        variances[label] = variance * errors.values / errors.count * usual / seen.weight
    return problem.loss.weighed_by(variances)
