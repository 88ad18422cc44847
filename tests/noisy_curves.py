"""Simulated curves of Yeoh's law with the kinds of noise that real tests have."""

import numpy as np
from scipy.signal import lfilter

import femad

CHECKED = np.array([1.3, 2.0, 2.9])
KINDS = "Independent", "Drifting", "Proportional", "Four specimens"
UNCOVERED = "Random walk"


def stress_at(stretch):
    strain = stretch**2 + 2 / stretch - 3
    return 2 * (stretch - stretch**-2) * (0.2 + 2 * 0.004 * strain + 3 * 0.0004 * strain**2)


def noisy(kind, seed, specimens=4, noise=0.01, scatter=0.07):
    rng, stretch = np.random.default_rng(seed), np.linspace(1, 3, 81)[1:]
    stress, errors = stress_at(stretch), rng.normal(0, noise, (specimens, 80))
    if kind == "Four specimens":
        rows = stress * np.exp(rng.normal(0, scatter, (specimens, 1))) + errors
    elif kind == UNCOVERED:
        rows = [stress + errors[0] / 2 + np.cumsum(errors[1]) / 4]
    elif kind == "Drifting":
        settled = lfilter([np.sqrt(1 - 0.88**2)], [1, -0.88], errors.ravel())
        rows = [stress + settled[-80:]]
    else:
        rows = [stress + errors[0] * (stress if kind == "Proportional" else 1)]
    return [femad.Curve(f"strip {k}", "uniaxial", stretch, row) for k, row in enumerate(rows)]


def fitted(curves, **options):
    return femad.fit(femad.Yeoh(0.3, 0.001, 0.001), curves, discover=None, **options)


def coverage(kind, seeds, loss=femad.Loss(), **options):
    """At each checked stretch: the share of bands that hold the truth, the median half-width over
    the one that the fits' scatter calls for, and that scatter relative to the stress."""
    held, halves, errors = [], [], []
    for seed in seeds:
        result, truth = fitted(noisy(kind, seed, **options), loss=loss), stress_at(CHECKED)
        low, high = result.uncertainty.stress_band("uniaxial", CHECKED)
        held.append((low <= truth) & (truth <= high))
        halves.append((high - low) / 2)
        errors.append(femad.nominal_stress(result.model, "uniaxial", CHECKED) - truth)
    scatter = np.sqrt(np.mean(np.square(errors), axis=0))
    return np.mean(held, axis=0), np.median(halves, axis=0) / (1.96 * scatter), scatter / truth
