"""How an experiment's extras change a prediction, and its slopes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from femad._arrays import slope_of
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import adjusted
from femad.learn.pure.space import Space
from femad.models.parameters import Vector


class Adjustment(NamedTuple):
    """A prediction after the extras have acted on it.

    Attributes:
        predicted: The adjusted values.
        by_plain: The slope of each by its value before the adjustment.
        by_extras: Their slopes by each of the experiment's trained extras.
    """

    predicted: np.ndarray
    by_plain: np.ndarray
    by_extras: Float[np.ndarray, "extras values"]


def adjustment(
    space: Space, values: Vector, experiment: str, measurement: Measurement, plain: np.ndarray
) -> Adjustment:
    def adjust(plain: np.ndarray, values: Vector) -> np.ndarray:
        return adjusted(plain, measurement, space.extras(values).get(experiment, ()))

    def slope_by(place: int) -> np.ndarray:
        unit = np.arange(len(values)) == place
        return slope_of(lambda change: adjust(plain, values + change * unit), np.zeros(()))

    by_extras = [slope_by(place) for place in space.extras_of(experiment)]
    return Adjustment(
        predicted=adjust(plain, values),
        by_plain=slope_of(lambda plain: adjust(plain, values), plain),
        by_extras=np.reshape(by_extras, (len(by_extras), plain.size)),
    )
