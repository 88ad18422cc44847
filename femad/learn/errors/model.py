"""The errors of one measurement, estimated from its residuals in the specimen's own frame.

Neighbours are those in the body, in time or in strain, and never those in the file.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from femad.learn.errors.series import Columns, Series, series_of, widening
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.surface import REGIONS
from femad.learn.pure.loss import NORMAL_DEVIATION, Weighting

Matrix = Float[np.ndarray, "k k"]

ASSUMED_ERROR = 0.05  # of a measurement that leaves no residual to judge by
_LEAST_FREEDOM = 2  # one residual alone may be small by chance
_LEAST_COUNT = 4  # a curve's level, slope, bend and end
_FEWEST_BENDS = 5  # a median of fewer is the curve's own shape
_NEIGHBOURS, _PROBES = 4, 2000  # the noise of a field shows at so many points, beside so many
_SINGULAR = 1e-13


class Errors:
    """`weigh` gives the residuals of the loss, and `fitted` the directions that they lack."""

    def __init__(
        self,
        seen: Measurement,
        predicted: np.ndarray,
        weigh: Weighting | None = None,
        fitted: Columns | None = None,
    ):
        self.seen, self.predicted, self._fitted = seen, predicted, fitted
        self.weigh = weigh or Weighting(seen.measured, np.ones(predicted.shape))
        self.gaps = predicted - seen.measured
        self.values = np.count_nonzero(np.isfinite(seen.measured))

    @cached_property
    def signal(self) -> float:
        """The root mean square of what the deformation adds to the measurement."""
        return _size(self.seen.signal)

    @property
    def size(self) -> float:
        """The loss of predicting that it adds nothing."""
        return float(np.nansum((self.weigh.scale * self.seen.signal) ** 2) / 2)

    @cached_property
    def error(self) -> float:
        return _size(self.gaps)

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the part that neighbours don't share."""
        return min(roughness(self.seen, self.gaps), self.error)

    @property
    def pattern(self) -> float:
        """The root mean square of the rest."""
        return float(np.sqrt(self.error**2 - self.noise**2))

    @cached_property
    def series(self) -> list[Series]:
        """One for each column, such as a biaxial curve's two stresses."""
        seen, scale = self.seen, self.weigh.scale.ravel()
        residual = np.where(np.isnan(self.gaps), np.nan, self.weigh(self.predicted)).ravel()
        signal = (self.predicted - seen.rest).ravel()
        fitted = (scale * signal)[:, None] if self._fitted is None else self._fitted
        columns = np.arange(len(scale)).reshape(len(self.gaps), -1)[seen.order].T
        measured = [rows for rows in columns if np.isfinite(residual[rows]).any()]
        return [series_of(rows, residual, signal, scale, fitted) for rows in measured]

    @cached_property
    def count(self) -> float:
        """How many independent values would tell as much."""
        if not self.seen.is_field:
            return sum(
                max(series.independent, min(len(series.rows), _LEAST_COUNT))
                for series in self.series
            )
        # A pattern is known to the resolution of a few regions, however many points lie in them.
        shared = (self.pattern / (self.error + 1e-300)) ** 2
        return self.values / (1 + shared * (self.values / min(self.values, REGIONS) - 1))

    @property
    def is_assumed(self) -> bool:
        """Whether too few values are left to show the error."""
        return (
            not self.seen.is_field
            and sum(series.freedom for series in self.series) < _LEAST_FREEDOM
        )

    @property
    def variance(self) -> np.ndarray:
        """Of each value. A stated noise is its least."""
        variances = np.full(self.gaps.shape, self.error**2)
        if self.is_assumed:
            variances[:] = max(self.error, self.seen.noise or ASSUMED_ERROR * self.signal) ** 2
        elif not self.seen.is_field:
            for series in self.series:
                shape = series.variance / self.weigh.scale.flat[series.rows] ** 2
                # The residuals lack the error along the fitted directions, and may show more.
                variances.flat[series.rows] = shape + max(self.error**2 - shape.mean(), 0.0)
        return np.maximum(variances, (self.seen.noise or 0.0) ** 2)

    def scatter_of_series(self, jacobian: Columns) -> Matrix:
        """The covariance of the loss's gradient, if the experiment were repeated."""
        scale = self.weigh.scale.ravel()
        if self.is_assumed:
            return (jacobian.T * scale**2 * self.variance.ravel()) @ jacobian
        covariance = np.sum([series.scatter(jacobian) for series in self.series], axis=0)
        if self.seen.noise is None:
            return covariance
        return _larger((jacobian.T * (scale * self.seen.noise) ** 2) @ jacobian, covariance)

    def scatter_of_field(
        self, gradients: Float[np.ndarray, "steps regions k"], matrix: Matrix
    ) -> Matrix:
        """The same, as the largest of errors that are independent by point, frame or region.

        Noise in the grips and correlated DIC noise are shared within a frame. Model error stays
        in its region from frame to frame.
        """
        stated = np.mean(self.weigh.scale) * (self.seen.noise or 0.0)
        covariance = max(np.sum(self.weigh(self.predicted) ** 2) / self.values, stated**2) * matrix
        for groups in (gradients.sum(axis=1), gradients.sum(axis=0)):
            if (count := int(np.count_nonzero(groups.any(axis=1)))) > 1:
                factor = count / (count - 1) * widening(max(count - 1, 3))
                covariance = _larger(covariance, groups.T @ groups * factor)
        return covariance


def roughness(seen: Measurement, values: np.ndarray) -> float:
    """The standard deviation of `values` about their neighbours. They are shaped like `seen`."""
    if seen.points is None:
        along = np.moveaxis(values, 1, 0) if seen.is_field else values[seen.order]
        columns = along.reshape(len(along), -1).T
        bends = np.concatenate(
            [np.diff(column[np.isfinite(column)], 2) for column in columns]
        ) / np.sqrt(6)
    else:
        order = np.lexsort(seen.points.T)
        points, count = seen.points[order], min(_NEIGHBOURS, len(order) - 1)
        probes = points[:: len(points) // _PROBES + 1]
        near = values[
            :, order[np.reshape(KDTree(points).query(probes, count + 1)[1], (-1, count + 1))]
        ]
        bends = near[:, :, 0] - near[:, :, 1:].sum(axis=2) / (count or np.nan)
        bends = bends / np.sqrt(1 + 1 / max(count, 1))
    bends = np.abs(bends[np.isfinite(bends)])
    return NORMAL_DEVIATION * float(np.median(bends)) if bends.size >= _FEWEST_BENDS else 0.0


def _size(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else 0.0


def _larger(first: Matrix, second: Matrix) -> Matrix:
    """A matrix that is no smaller than either, in any direction where `first` isn't zero."""
    values, axes = np.linalg.eigh(first)
    real = values > _SINGULAR * values.max()
    root, inverse = axes[:, real] * np.sqrt(values[real]), axes[:, real] / np.sqrt(values[real])
    ratios, turns = np.linalg.eigh(inverse.T @ second @ inverse)
    return (root @ turns * np.maximum(ratios, 1.0)) @ (root @ turns).T
