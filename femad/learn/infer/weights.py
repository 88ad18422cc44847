"""The loss that weighs each value by its estimated error. Its negative is a log-density.

Whitening by a strong correlation would let a fit drift from the data. So the correlation only
lowers a measurement's weight as a whole, to that of the independent values which it is worth.
"""

import numpy as np

from femad.learn.errors.model import Errors
from femad.learn.experiments.observations import DISPLACEMENT_WEIGHT
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.loss import Loss, weighed_by


def by_noise(problem: Problem, at: Evaluation) -> Loss:
    """The problem's loss, weighed by the errors that the residuals at `at` show."""
    variances = {label: _variance(errors) for label, errors in problem.errors(at).items()}
    return weighed_by(problem.loss, variances)


def _variance(errors: Errors) -> np.ndarray:
    """What the loss divides each squared error of a measurement by."""
    measurement = errors.measurement
    # Exact data would get an infinite weight, so none counts as better than six digits.
    variance = np.maximum(errors.variance, (1e-6 * errors.signal) ** 2)
    variance = variance * errors.values / errors.count
    if measurement.is_motion and measurement.noise is None:
        # The paper's weight on displacements is a balance by hand, which the noise replaces.
        variance = variance * DISPLACEMENT_WEIGHT
    return variance / measurement.weight
