"""The errors along a curve or a force record, as a Gaussian process.

    covariance(i, j) = s^2 d_i d_j [(1 - w) delta_ij + w exp(-|i - j| / length)]
    d_i^2 = 1 - g + g signal_i^2

Neighbours share the part `w` of the variance, and the part `g` grows with the signal. A record is
too short to fix `w`, `length` and `g`, so each choice of them counts by its posterior.
The likelihood is the restricted one (Patterson and Thompson 1971), since a fit absorbs the
slowest part of the errors and hides it from the residuals.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from femad.learn.errors.algebra import Columns, Matrix, unit_columns

Values = Float[np.ndarray, " values"]
Bins = Int[np.ndarray, " values"]
Deviations = Float[np.ndarray, "g bins"]
Kernels = Float[np.ndarray, "lengths bins bins"]
ByChoice = Float[np.ndarray, "w lengths g"]

Z95 = 1.959964  # A normal interval of 95 % reaches this many deviations to each side.
LEAST_FREEDOM = 3  # With fewer degrees of freedom, Student's t has no variance.


@dataclass(frozen=True)
class _Process:
    """The choices that the Gaussian process has. The values were chosen by trial.

    Attributes:
        shared: The choices of `w`, from independent errors to a pure drift.
        growth: The choices of `g`, from a constant error to a relative one.
        lengths: How many lengths are tried, from one bin to a quarter of the record.
        plain: The prior probability of `w = 0`, and likewise of `g = 0`: odds of three to one.
        most_bins: A longer record is averaged down to this many bins. A law is smooth, so it
            can feel nothing finer.
        round_off: The relative size below which a residual counts as zero.
        least_direction: A fitted direction counts only if it differs from the others by this much.
            The `host` backend's sensitivities err by up to about 1e-5, which must not count.
    """

    shared: tuple[float, ...] = (0.0, 0.3, 0.7, 0.9, 0.99, 0.9999)
    growth: tuple[float, ...] = (0.0, 0.5, 0.9, 0.99, 0.999)
    lengths: int = 7
    plain: float = 0.75
    most_bins: int = 100
    round_off: float = 1e-9
    least_direction: float = 1e-4


_PROCESS = _Process()


class Series(NamedTuple):
    """The errors of one column of a measurement, weighted as in the loss.

    Attributes:
        rows: Where its values stand in the flattened measurement, in order of time or strain.
        bins: The bin of each value.
        covariance: The covariance of the bins' means.
        variance: The variance of each value.
        independent: How many independent values would tell as much.
        freedom: The number of bins, less the directions that the fit has absorbed.
    """

    rows: Int[np.ndarray, " values"]
    bins: Bins
    covariance: Float[np.ndarray, "bins bins"]
    variance: Values
    independent: float
    freedom: int

    def scatter(self, jacobian: Columns) -> Matrix:
        """The covariance of `jacobian.T @ errors`, widened as Student's t asks."""
        slopes = jacobian[self.rows]
        sums = _sums(self.bins, slopes)
        about_means = slopes - _means(self.bins, slopes)[self.bins]
        between_bins = sums.T @ self.covariance @ sums
        within_bins = (about_means.T * self.variance) @ about_means
        return (between_bins + within_bins) * widening(max(self.freedom, LEAST_FREEDOM))


def widening(freedom: float) -> float:
    """The factor on an estimated variance that gives a normal interval the width of Student's."""
    return float(special.stdtrit(freedom, 0.975) / Z95) ** 2


def series_of(
    rows: np.ndarray, residual: Values, signal: Values, scale: Values, fitted: Columns
) -> Series:
    """Estimate the errors of the values at `rows`, which lists them in order of time or strain.

    Args:
        rows: Indices into the other arguments, which hold the whole measurement.
        residual: The error times `scale`, or NaN where a value was lost.
        signal: What the deformation adds to the prediction.
        scale: The factor that the loss puts on each error.
        fitted: The directions in which the fit has removed the error from the residual.
    """
    positions = np.flatnonzero(np.isfinite(residual[rows]))
    rows = rows[positions]
    bin_size = math.ceil(len(rows) / _PROCESS.most_bins)
    bins = np.arange(len(rows)) // bin_size
    members = np.bincount(bins)

    # Only the residual across the fitted directions says anything about the errors.
    fitted_axes = _orthonormal(_means(bins, fitted[rows]))
    binned = _means(bins, residual[rows, None])
    across = binned - fitted_axes @ (fitted_axes.T @ binned)
    norm = np.linalg.norm(across)
    freedom = len(members) - fitted_axes.shape[1]
    if freedom < 1 or not norm > _PROCESS.round_off * np.linalg.norm(binned) + 1e-100:
        return Series(
            rows=rows,
            bins=bins,
            covariance=np.zeros((len(members), len(members))),
            variance=np.zeros(len(rows)),
            independent=len(rows),
            freedom=freedom,
        )

    profiles = _variance_profiles(signal[rows], scale[rows])
    deviations = np.sqrt(_means(bins, profiles).T * bin_size / members)
    kernels = _kernels(_means(bins, positions[:, None] / bin_size))
    amplitudes = _posterior_amplitudes(fitted_axes, across / norm, deviations, kernels) * norm**2

    # The covariance is the posterior mean over all choices, of a shared and an unshared part.
    w = np.array(_PROCESS.shared)
    shared = np.tensordot(w, amplitudes, 1)
    unshared = np.tensordot(1 - w, amplitudes, 1).sum(axis=0)
    mean_kernels = np.tensordot(shared.T, kernels, 1)
    covariance = np.einsum("gij,gi,gj->ij", mean_kernels, deviations, deviations)
    covariance += np.diag(unshared @ deviations**2)
    # The mean of a bin has averaged away most of the unshared error that a single value has.
    variance = profiles @ (shared.sum(axis=0) + bin_size * unshared)
    return Series(
        rows=rows,
        bins=bins,
        covariance=covariance,
        variance=variance,
        independent=_independent_count(bins, covariance, variance),
        freedom=freedom,
    )


def _orthonormal(columns: Columns) -> Columns:
    axes, strengths, _ = np.linalg.svd(unit_columns(columns), full_matrices=False)
    return axes[:, strengths > _PROCESS.least_direction]


def _variance_profiles(signal: Values, scale: Values) -> Float[np.ndarray, "values g"]:
    """`d^2` of the weighted errors, for each choice of `g`."""
    g = np.array(_PROCESS.growth)
    power = signal**2 / (np.mean(signal**2) + 1e-300)
    return scale[:, None] ** 2 * (1 - g + g * power[:, None])


def _kernels(centres: Float[np.ndarray, "bins 1"]) -> Kernels:
    """The correlation `exp(-|i - j| / length)` between bins, for each choice of `length`."""
    lengths = np.geomspace(1, max(len(centres) / 4, 2), _PROCESS.lengths)
    return np.exp(-np.abs(centres - centres.T) / lengths[:, None, None])


def _posterior_amplitudes(
    fitted_axes: Columns, residual: Columns, deviations: Deviations, kernels: Kernels
) -> ByChoice:
    """For each choice, its posterior probability times its estimate of `s^2`.

    With the covariance `s^2 C`, the fitted axes `X` and `f` degrees of freedom, the restricted
    likelihood is

        -2 ln L = ln det C + ln det (X^T C^-1 X) + f ln (r^T C^-1 r),

    where `r` is the residual after a generalised least-squares fit of `X`.
    """
    # For every w, the correlation has the kernel's eigenvectors, so they whiten it cheaply.
    eigenvalues, axes = np.linalg.eigh(kernels)
    w = np.array(_PROCESS.shared)[:, None, None]
    spectra = (1 - w + w * eigenvalues)[:, :, None]
    columns = np.c_[fitted_axes, residual] / deviations[..., None]
    whitened = axes.swapaxes(1, 2)[:, None] @ columns / np.sqrt(spectra)[..., None]

    # The last squared pivot of a QR factorisation is r^T C^-1 r. The others give the determinant.
    pivots = np.diagonal(np.linalg.qr(whitened, mode="r"), axis1=-2, axis2=-1) ** 2
    squares = pivots[..., -1]
    log_det_covariance = np.log(spectra).sum(axis=-1) + 2 * np.log(deviations).sum(axis=-1)
    log_det_fitted = np.log(pivots[..., :-1]).sum(axis=-1)
    freedom = len(residual) - fitted_axes.shape[1]
    log_likelihood = -(log_det_covariance + log_det_fitted + freedom * np.log(squares + 1e-300)) / 2

    likelihood = np.exp(log_likelihood - log_likelihood.max())
    posterior = likelihood * _prior(_PROCESS.shared)[:, None, None] * _prior(_PROCESS.growth)
    return posterior / posterior.sum() * (squares / freedom)


def _prior(choices: tuple[float, ...]) -> np.ndarray:
    """The first choice is the plain one. The others share the rest of the probability equally."""
    others = len(choices) - 1
    return np.append(_PROCESS.plain, np.full(others, (1 - _PROCESS.plain) / others))


def _independent_count(bins: Bins, covariance: np.ndarray, variance: Values) -> float:
    """How many independent values have a mean as certain as these have, each in its deviations."""
    members = np.bincount(bins)
    deviations = np.sqrt(_means(bins, variance[:, None]))
    correlation = covariance / np.outer(deviations, deviations)
    return float(min(len(bins) ** 2 / (members @ correlation @ members), len(bins)))


def _sums(bins: Bins, columns: Columns) -> Float[np.ndarray, "bins k"]:
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    return np.add.reduceat(columns, starts, axis=0)


def _means(bins: Bins, columns: Columns) -> Float[np.ndarray, "bins k"]:
    return _sums(bins, columns) / np.bincount(bins)[:, None]
