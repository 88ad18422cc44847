"""The loss: `sum of weight / 2 |predicted - measured|^2 / |measured|^2`, plus penalties."""

from dataclasses import dataclass, replace
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float

from femad._errors import InputError, suggest

Normalise = Literal["total", "step", "none"]

_RELATIVE_FLOOR = 0.01  # of the largest stress: about what a load cell resolves
_DEVIATION = 1.4826  # of normal noise, over its median size
MEDIAN_BEND = np.sqrt(6) / _DEVIATION  # the median size of a second difference of unit noise
_KNEE = 3  # in deviations, which noise alone hardly ever reaches
_LEAST_KNEE = 1e-6  # of the median value, so that exact data isn't all outliers
_LEAST_STEP = 1e-4  # of the mean square, so that a step at rest doesn't rule the loss


class Loss(eqx.Module):
    """How misfits add up.

    Args:
        normalise: Divide each observation by its norm over all steps (`"total"`), by its norm at
            each step (`"step"`), or by nothing (`"none"`). A stated noise level takes its place.
        robust: Let misfits far beyond the typical one grow only logarithmically.
        l1: Penalise the terms' contributions to the energy at the largest deformation.
        l2: Penalise the squared parameters, with moduli in units of the first shear modulus.
    """

    normalise: Normalise = "total"
    robust: bool = False
    l1: float = 0.0
    l2: float = 0.0

    def __check_init__(self) -> None:
        if self.normalise not in (choices := ("total", "step", "none")):
            raise InputError(f'normalise is "{self.normalise}". {suggest(self.normalise, choices)}')
        if not (self.l1 >= 0 and self.l2 >= 0):
            raise InputError("The penalties l1 and l2 can't be negative.")


@dataclass
class Misfit:
    """One observation's or one curve's part of the loss. A curve has a single step."""

    name: str
    measured: Float[np.ndarray, "steps values"]
    scale: Float[np.ndarray, "steps #values"]
    noise: float | None
    origin: float = 0.0  # the value at rest
    knee: float = 1e100  # where a robust loss bends away from the square

    def residual(self, predicted: np.ndarray, step: int) -> np.ndarray:
        measured = self.measured[step]
        gap = np.where(np.isnan(measured), 0.0, predicted.ravel() - measured)
        return self.scale[step] * self.knee * np.arcsinh(gap / self.knee)

    def slope(self, predicted: np.ndarray, step: int) -> np.ndarray:
        """The derivative of each residual with respect to its prediction."""
        gap = predicted.ravel() - self.measured[step]
        return np.nan_to_num(self.scale[step] / np.hypot(1.0, gap / self.knee))

    def set_knee(self, predicted: Float[np.ndarray, "steps ..."]) -> None:
        """Three standard deviations, estimated from the median misfit unless they are stated."""
        gaps = np.abs(predicted.reshape(self.measured.shape) - self.measured)
        deviation = self.noise or _DEVIATION * float(np.nanmedian(gaps))
        self.knee = max(
            _KNEE * deviation, _LEAST_KNEE * float(np.nanmedian(np.abs(self.measured))), 1e-100
        )

    def thinned(self, kept: np.ndarray, points: int) -> "Misfit":
        """A curve's misfit at some of its points, which stand for all."""
        columns = np.arange(self.measured.size).reshape(points, -1)[kept].ravel()
        scale = np.broadcast_to(self.scale, self.measured.shape)[:, columns]
        return replace(
            self, measured=self.measured[:, columns], scale=scale * np.sqrt(points / len(kept))
        )

    @property
    def size(self) -> float:
        """The loss of a prediction of zero."""
        return float(np.nansum((self.scale * (self.measured - self.origin)) ** 2) / 2)


def make_misfit(
    name: str,
    measured: np.ndarray,
    weight: float,
    noise: float | None,
    loss: Loss,
    relative: bool = False,
) -> Misfit:
    measured = measured.reshape(len(measured), -1)
    squares = np.nansum(measured**2, axis=1)
    if relative and noise is None:
        sizes = np.hypot(np.nan_to_num(measured), _RELATIVE_FLOOR * np.nanmax(np.abs(measured)))
        return Misfit(
            name, measured, np.sqrt(weight / np.nansum((measured / sizes) ** 2)) / sizes, None
        )
    if noise is not None:
        norms = np.full(len(measured), noise**2)
    elif loss.normalise == "total":
        norms = np.full(len(measured), squares.sum())
    elif loss.normalise == "step":
        norms = len(measured) * (squares + _LEAST_STEP * squares.mean())
    else:
        norms = np.ones(len(measured))
    return Misfit(name, measured, np.sqrt(weight / norms)[:, None], noise)
