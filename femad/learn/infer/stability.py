"""Where a law loses Drucker's stability in the standard tests.

It is stable while its energy is convex in the logarithmic strains that keep the volume.
"""

from typing import NamedTuple

import numpy as np

from femad.learn.homogeneous.stresses import Samples, projected_stress
from femad.models.coverage import TESTS, Range, is_outside, mode_invariants
from femad.models.homogeneous import Mode, deformations
from femad.models.law import AbstractLaw
from femad.models.parameters import flatten

_FARTHEST, _POINTS = 6.0, 90  # stretches from its inverse to itself, in steps of 2 %
_STEP = 1e-5
_PLANE = np.array([[1.0, -1.0, 0.0], [1.0, 1.0, -2.0]]) / np.sqrt([[2.0], [6.0]])
_NEGATIVE = -1e-4  # of the largest stiffness, well clear of the finite differences' error


class Instability(NamedTuple):
    mode: Mode
    stretch: float

    def is_within(self, limits: Range | None) -> bool:
        state = mode_invariants(self.mode, np.array([self.stretch]))
        return limits is None or not is_outside(limits, state)[0]


def instabilities(law: AbstractLaw) -> list[Instability]:
    """The first unstable state of each test, in tension and in compression."""
    ends = {mode: (_FARTHEST, 1 / _FARTHEST)[: 1 + (mode != "pure-shear")] for mode in TESTS}
    paths = [(mode, np.geomspace(1.0, end, _POINTS)) for mode in TESTS for end in ends[mode]]
    shifts = np.exp(_STEP * np.concatenate([_PLANE, -_PLANE]))
    F = np.concatenate([deformations(*path) for path in paths])[None] * shifts[:, None, None]  # pyright: ignore[reportArgumentType]
    # The Kirchhoff stress in the plane of the strains that keep the volume.
    samples, values = Samples.timeless(F.reshape(-1, 3, 3)), flatten(law)
    directions = samples.deformations[:, :, None] * _PLANE[:, None]
    tau = projected_stress(law, samples, directions, False)(values, np.zeros(len(values), bool))
    with np.errstate(all="ignore"):
        H = np.subtract(*tau.reshape(2, 2, -1, 2))
        H = H / np.abs(H).max(axis=(0, 2), keepdims=True)
        mean, half = (H[0, :, 0] + H[1, :, 1]) / 2, (H[0, :, 0] - H[1, :, 1]) / 2
        is_unstable = np.reshape(mean - np.hypot(half, H[0, :, 1]) < _NEGATIVE, (-1, _POINTS))
    return [
        Instability(mode, float(stretches[np.argmax(unstable)]))  # pyright: ignore[reportArgumentType]
        for (mode, stretches), unstable in zip(paths, is_unstable)
        if unstable.any()
    ]


def stable_range(law: AbstractLaw) -> tuple[float, float]:
    stretches = [place.stretch for place in instabilities(law)]
    low = max((stretch for stretch in stretches if stretch <= 1), default=1 / _FARTHEST)
    return low, min((stretch for stretch in stretches if stretch >= 1), default=_FARTHEST)


def describe(unstable: list[Instability]) -> str:
    if not unstable:
        return (
            f"It is stable in the standard tests, from 1/{_FARTHEST:g} to {_FARTHEST:g} in stretch."
        )
    places = ", ".join(f"{place.stretch:.2f} in the {place.mode} test" for place in unstable)
    return f"It is unstable beyond a stretch of {places}."
