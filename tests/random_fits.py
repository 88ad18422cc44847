"""Seeded, simulated experiments whose true law is known, and how a fit's intervals hold it.

Each seed draws the law's parameters, the test and the noise. Plates and solids go through their
files, and are simulated on a mesh that is three times as fine as the fit's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tomli_w

import femad
from femad.models.textbook import textbook

THREE_MODES = "uniaxial", "pure-shear", "equibiaxial"
REFINEMENT = 3.0


class Case(NamedTuple):
    """`truth` draws a law, and `measure` makes its experiments. A fit starts from `start`."""

    truth: Callable
    start: Callable
    measure: Callable


def noisy_curve(rng, law, name, mode, stretch, time=None, factor=1.0):
    stress = (
        factor
        * femad.predict(law, femad.Curve(name, mode, stretch, None, time=time))[name].values[0]
    )
    noise = rng.uniform(0.003, 0.015) * np.abs(stress).max()
    measured = stress + rng.normal(0, noise, len(stress))
    return femad.Curve(name, mode, stretch, measured, time=time)


def pulls(end, modes=("uniaxial",)):
    def measure(rng, law, _):
        stretch = np.linspace(1, 1 + (end - 1) * rng.uniform(0.8, 1), 41)[1:]
        return [noisy_curve(rng, law, mode, mode, stretch) for mode in modes]

    return measure


def repeats(rng, law, _):
    """Five strips differ in stiffness by a tenth, and break at different stretches."""
    strips = []
    for index in range(5):
        stretch = np.linspace(1, rng.uniform(2, 3), 26)[1:]
        factor = np.exp(rng.normal(0, 0.1))
        strips.append(noisy_curve(rng, law, f"strip {index}", "uniaxial", stretch, factor=factor))
    return strips


def ramp_and_hold(rng, law, _):
    time = np.r_[np.linspace(0, 2, 21)[1:], np.geomspace(2, 100, 41)[1:]]
    return [noisy_curve(rng, law, "hold", "uniaxial", np.minimum(1 + time / 4, 1.5), time)]


def cycles(rng, law, _):
    stretch = np.interp(np.arange(1, 81), [0, 15, 30, 55, 80], [1, 1.6, 1, 2.2, 1])
    return [noisy_curve(rng, law, "cycles", "uniaxial", stretch)]


def simulated(rng, law, folder, **tests):
    """The experiments of a design. A folder that holds them already is only read."""
    if not (folder / "study.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        femad.save(folder / "law.json", {"material": law})
        design = {"seed": int(rng.integers(2**31)), "model": "law.json", **tests}
        (folder / "design.toml").write_text(tomli_w.dumps(design))
        femad.simulate(folder / "design.toml", folder)
    return femad.read_study(folder / "study.toml").experiments


def plate(rng, law, folder):
    """A filmed strip with one hole, on a mesh of about 100 to 400 cells."""
    hole = {"centre": [rng.uniform(8, 12), rng.uniform(10, 14)], "radius": rng.uniform(3, 4.5)}
    specimen = {
        "name": "strip",
        "thickness": 2.0,
        "outline": {"rectangle": [[0, 0], [20, 24]], "holes": [hole]},
        "travel": rng.uniform(14, 22),
        "steps": 8,
        "cell_size": rng.uniform(1.2, 2.5),
        "refinement": REFINEMENT,
        "dic_spacing": 0.7,
        "noise": rng.uniform(0.01, 0.04),
        "noise_length": float(rng.choice([0.0, 3.0])),
        "force_noise": rng.uniform(0.001, 0.006),
    }
    return simulated(rng, law, folder, specimens=[specimen])


def glued_cylinder(rng, law, folder):
    solid = {
        "name": "cylinder",
        "cylinder": {"radius": 4.0, "height": rng.uniform(4, 8)},
        "travel": rng.uniform(2.0, 3.0),
        "steps": 16,
        "refinement": REFINEMENT,
        "force_noise": rng.uniform(0.002, 0.01),
    }
    return simulated(rng, law, folder, solids=[solid])


def library_law(c10, c20=0.0, c01=0.0):
    return femad.LibraryCANN(weights=[c10, 0, c20, 0, c01, 0, 0, 0])


def mooney_rivlin(rng):
    return femad.MooneyRivlin(rng.uniform(0.15, 0.3), rng.uniform(0.03, 0.08))


def gent(rng):
    return femad.Gent(rng.uniform(0.3, 0.6), rng.uniform(10, 16))


def two_terms(rng):
    return library_law(rng.uniform(0.15, 0.3), c20=rng.uniform(0.01, 0.03))


ON_CURVES = {
    "Mooney-Rivlin": Case(mooney_rivlin, lambda: femad.MooneyRivlin(1.0, 0.1), pulls(3.0)),
    "Yeoh": Case(
        lambda rng: femad.Yeoh(rng.uniform(0.15, 0.3), rng.uniform(-0.005, 0.005), 4e-4),
        lambda: femad.Yeoh(0.3, 0.001, 0.001),
        pulls(3.0),
    ),
    "Ogden, of either sign": Case(
        lambda rng: femad.Ogden([0.3], [rng.choice([-1, 1]) * rng.uniform(1.5, 4)]),
        lambda: femad.Ogden([1.0], [2.0]),
        pulls(2.0, THREE_MODES),
    ),
    "Gent, far from its limit": Case(gent, lambda: femad.Gent(1.0, 50.0), pulls(1.5)),
    "Gent, five repeats": Case(gent, lambda: femad.Gent(1.0, 50.0), repeats),
    "Demiray, to 10 % of strain": Case(
        lambda rng: femad.Demiray(0.01, rng.uniform(0.1, 2.0)),
        lambda: femad.Demiray(1.0, 1.0),
        pulls(1.1),
    ),
    "Prony series": Case(
        lambda rng: femad.Relaxing(femad.NeoHookean(0.3), [0.6], [rng.uniform(1, 30)]),
        lambda: femad.Relaxing(femad.NeoHookean(1.0), [0.5], [5.0]),
        ramp_and_hold,
    ),
    "Mullins, with a small beta": Case(
        lambda rng: femad.Mullins(femad.NeoHookean(0.5), 2.0, 0.15, rng.uniform(0.005, 0.1)),
        lambda: femad.Mullins(femad.NeoHookean(1.0), 3.0, 0.2, 0.1),
        cycles,
    ),
    "Library, one term": Case(
        lambda rng: library_law(rng.uniform(0.1, 0.4)), femad.LibraryCANN, pulls(2.5, THREE_MODES)
    ),
    "Library, two terms": Case(two_terms, femad.LibraryCANN, pulls(2.5, THREE_MODES)),
}
ON_MESHES = {
    "Plate, Mooney-Rivlin": Case(mooney_rivlin, lambda: femad.MooneyRivlin(1.0, 0.1), plate),
    "Plate, library": Case(two_terms, femad.LibraryCANN, plate),
    "Plate, library on Gent's law": Case(gent, femad.LibraryCANN, plate),
    "Cylinder, Demiray": Case(
        lambda rng: femad.Demiray(0.01, rng.uniform(0.5, 1.5)),
        lambda: femad.Demiray(1.0, 1.0),
        glued_cylinder,
    ),
}
CASES = ON_CURVES | ON_MESHES


class Interval(NamedTuple):
    """An estimate with its interval, beside the truth."""

    low: float
    value: float
    high: float
    truth: float


def drawn(case, seed, folder=None):
    """The true law and its experiments."""
    rng = np.random.default_rng(seed)
    truth = case.truth(rng)
    return truth, case.measure(rng, truth, folder)


def parameter_intervals(fit, truth):
    """By name. There are none if the fit has other terms than the truth."""
    true = {parameter.name: parameter.value for parameter in textbook(truth).parameters}
    rows = femad.parameter_table(fit)
    if [row.name for row in rows] != list(true):
        return {}
    return {row.name: Interval(row.low, row.value, row.high, true[row.name]) for row in rows}


def stress_intervals(fit, truth, count=5):
    """The band of the uniaxial stress, at even steps through the trained range."""
    stretches = np.linspace(1, fit.trained_range["material"]["uniaxial"], count + 1)[1:]
    low, high = fit.uncertainty.stress_band("uniaxial", stretches)
    fitted, true = (femad.nominal_stress(law, "uniaxial", stretches) for law in (fit.model, truth))
    return [Interval(*map(float, row)) for row in zip(low, fitted, high, true)]


def share_held(intervals):
    return float(np.mean([each.low <= each.truth <= each.high for each in intervals]))


def width_over_needed(intervals):
    """Each error counts in units of its interval's reach on the side where the truth lies.

    For normal errors and exact intervals, the root mean square of those ratios is 1 / 1.96.
    """
    ratios = []
    for low, value, high, truth in intervals:
        reach = high - value if truth > value else value - low
        ratios.append((truth - value) / reach)
    return float(1 / (1.96 * np.sqrt(np.mean(np.square(ratios)))))
