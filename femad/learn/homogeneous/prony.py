"""The stress of a `Relaxing` law along known paths, in NumPy.

The second Piola-Kirchhoff stress is the relaxed one, `Se`, plus `g H` for each term of the series.
A term's overstress `H` follows from step to step by

    H[n] = kept[n] H[n - 1] + built[n] (Se[n] - Se[n - 1]),

where `kept` and `built` depend on the step's length over the term's time. This recurrence is a
bidiagonal linear system, which LAPACK solves for all steps in one call. It is linear in `Se`, so
the slopes by the relaxed law's parameters obey it too.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg.lapack import dtbtrs  # pyright: ignore[reportAttributeAccessIssue]

from femad.learn.homogeneous.slopes import COMPLEX_STEP, Rows, WithSlopes
from femad.models.laws.history import Relaxing, fading
from femad.models.parameters import Mask, Vector

Series = Float[np.ndarray, "*any steps"]


class PronySeries:
    """`P : D` along fixed paths. The caller supplies the stress along `relaxed_directions`."""

    def __init__(
        self,
        law: Relaxing,
        F: Float[np.ndarray, "steps points 3 3"],
        intervals: Float[np.ndarray, " steps"],
        is_first: Bool[np.ndarray, " steps"],
        D: Float[np.ndarray, "steps points k 3 3"],
    ):
        self._term_count = len(law.times)
        self._steps, self._points = F.shape[:2]
        self._intervals = intervals
        self._continues = ~is_first
        # Since `P = F S`, the projection `P : D` is `S : F^T D`, a sum over the six entries of the
        # symmetric `S`. Only those that have a share in some projection are followed in time.
        rows, columns = np.triu_indices(3)
        shares = F.mT[:, :, None] @ D
        shares = (shares + shares.mT)[..., rows, columns] * np.where(rows == columns, 0.5, 1.0)
        is_needed = shares.any(axis=(0, 1, 2))
        self._shares = np.moveaxis(shares[..., is_needed], 0, 3).copy()
        # The entry of `S` along a unit tensor `E` is `P : F^-T E`.
        units = np.eye(3)[rows[is_needed], :, None] * np.eye(3)[columns[is_needed], None]
        self.relaxed_directions = np.linalg.inv(F).mT[:, :, None] @ units

    def stress(self, relaxed_stress: WithSlopes, values: Vector, wanted: Mask) -> Rows:
        # The parameters are those of the relaxed law, then the series' weights, then its times.
        first_weight = len(values) - 2 * self._term_count
        wanted_inside = wanted & (np.arange(len(wanted)) < first_weight)
        row_of = np.cumsum(wanted)

        # The axes are the rows of the result, the points, the entries of `S`, and the steps.
        relaxed = relaxed_stress(values, wanted_inside)
        relaxed = np.moveaxis(relaxed.reshape(len(relaxed), self._steps, self._points, -1), 1, 3)
        rises = relaxed - self._previous(relaxed)
        S = np.zeros((1 + row_of[-1], *relaxed.shape[1:]))
        S[: len(relaxed)] = relaxed

        for weight in range(first_weight, first_weight + self._term_count):
            g = abs(values[weight])
            if not g and not wanted[weight]:
                continue
            time = weight + self._term_count
            # The complex step puts the slopes by the term's time into the imaginary parts.
            kept, built = fading(self._intervals / (values[time] + 1j * COMPLEX_STEP))
            # A term with no weight adds nothing to the slopes by the relaxed law's parameters.
            H = self._accumulated(kept.real, built.real * (rises if g else rises[:1]))
            S[: len(H)] += g * H
            if wanted[weight]:
                S[row_of[weight]] = H[0] if values[weight] >= 0 else -H[0]
            if wanted[time] and g:
                # The recurrence's derivative by the time is the same recurrence, with other gains.
                gains = (kept.imag * self._previous(H[0]) + built.imag * rises[0]) / COMPLEX_STEP
                S[row_of[time]] = g * self._accumulated(kept.real, gains)
        return np.einsum("wpct,pkct->wtpk", S, self._shares).reshape(len(S), -1)

    def _previous(self, series: Series) -> Series:
        """The value one step earlier, which is zero where a path starts."""
        shifted = np.zeros_like(series)
        shifted[..., 1:] = series[..., :-1] * self._continues[1:]
        return shifted

    def _accumulated(self, kept: Float[np.ndarray, " steps"], gains: Series) -> Series:
        """The solution of `H[n] = kept[n] H[n - 1] + gains[n]`."""
        below_diagonal = np.append(-(kept * self._continues)[1:], 0.0)
        # LAPACK is told that the diagonal holds ones, so it never reads the band's first row.
        band = np.stack([kept, below_diagonal], axis=1).T
        H, _ = dtbtrs(band, gains.reshape(-1, self._steps).T, uplo="L", trans="N", diag="U")
        return H.T.reshape(gains.shape)
