"""The parameters' intervals, against closed forms, SciPy, and the truth of simulated tests."""

import csv
import json

import numpy as np
import pytest
import random_fits
from fitting import MODES, curves, measured_with
from helpers import FIXTURES, pulled
from scipy import optimize

import femad
from femad.fem.refinement import refined

STRETCH = np.linspace(1, 3, 41)[1:]


def shape_of(stretch):
    """The neo-Hookean stress in uniaxial tension, over the shear modulus."""
    return stretch - stretch**-2


def strain_of(stretch):
    return stretch**2 + 2 / stretch - 3


def gent(stretch, mu, jm):
    return mu * shape_of(stretch) / (1 - strain_of(stretch) / jm)


def interval(fit, name):
    return fit.uncertainty.parameters["material"][name]


def test_a_kept_term_has_the_interval_of_the_law_that_is_printed():
    data = curves(femad.NeoHookean(0.5), noise=0.004, seed=1)
    library = femad.fit(femad.LibraryCANN(), data)
    named = femad.fit(femad.NeoHookean(1.0), data)
    (row,) = femad.parameter_table(library)
    assert row.low < 0.25 < row.high < 1.01 * row.low
    assert [2 * row.low, 2 * row.high] == pytest.approx(interval(named, "mu"), rel=1e-5)
    assert interval(library, "weights[4]") == (0, 0)
    # The doubt about the terms stays in the bands.
    bands = [fit.uncertainty.stress_band("equibiaxial", 4.0) for fit in (library, named)]
    assert np.ptp(bands[0]) > 2 * np.ptp(bands[1])


def test_rival_laws_have_other_terms_and_fit_as_well():
    stretch = np.linspace(1, 1.5, 21)[1:]
    stress = 0.4 * shape_of(stretch) + np.random.default_rng(0).normal(0, 0.01, 20)
    fit = femad.fit(femad.LibraryCANN(), femad.Curve("a", "uniaxial", stretch, stress))
    rivals = fit.uncertainty.rivals["material"]
    formulas = {femad.formula(law) for law in [fit.model, *rivals]}
    assert 1 <= len(rivals) <= 3 and len(formulas) == len(rivals) + 1
    for rival in rivals:
        misfit = femad.nominal_stress(rival, "uniaxial", stretch) - stress
        assert np.std(misfit) < 0.012


@pytest.mark.parametrize("seed", range(8))
def test_an_interval_does_not_collapse_near_zero(seed):
    """At so little strain, Demiray's stress is linear in `mu` and in `mu b`."""
    stretch = np.linspace(1, 1.1, 21)[1:]
    columns = np.c_[shape_of(stretch), shape_of(stretch) * strain_of(stretch)] * 0.01
    noise = 4e-5
    stress = columns @ [1.0, 0.2] + np.random.default_rng(seed).normal(0, noise, 20)
    fit = femad.fit(femad.Demiray(1.0, 1.0), femad.Curve("a", "uniaxial", stretch, stress))
    half_width = 1.96 * noise * np.sqrt(np.linalg.inv(columns.T @ columns)[1, 1])
    low, high = interval(fit, "b")
    assert low < 0.2 < high and 0.6 < (high - fit.model.b) / half_width < 2


def test_a_plate_keeps_the_interval_of_a_shape_near_zero():
    plate = measured_with(femad.NeoHookean(0.4))
    force = plate.observations[0]
    stated = femad.Forces(plate.mesh, "top", force.measured, noise=0.05)
    plate = femad.Specimen("plate", plate.mesh, plate.bc, [stated])
    fit = femad.fit(femad.Demiray(1.0, 0.1), plate)
    assert fit.model.b < 1e-4 and interval(fit, "b")[1] > 0.01


def test_mullins_beta_keeps_its_interval_near_zero():
    stretch = np.interp(np.arange(1, 81), [0, 15, 30, 55, 80], [1, 1.6, 1, 2.2, 1])
    truth = femad.Mullins(femad.NeoHookean(0.5), 2.0, 0.15, 0.005)
    exact = femad.predict(truth, femad.Curve("a", "uniaxial", stretch, None))["a"].values[0]
    estimates = []
    for seed in range(6):
        stress = exact + np.random.default_rng(seed).normal(0, 0.01, 80)
        start = femad.Mullins(femad.NeoHookean(1.0), 3.0, 0.2, 0.1)
        fit = femad.fit(start, femad.Curve("a", "uniaxial", stretch, stress))
        estimates.append(fit.model.beta)
        assert 0.01 < interval(fit, "beta")[1] < 0.3
    assert min(estimates) < 1e-3


@pytest.mark.parametrize(("end", "is_open"), [(1.6, False), (1.15, True)])
def test_an_interval_follows_the_profile_of_the_loss(end, is_open):
    """With the noise stated, the ends are where SciPy's least misfit has risen by 1.96 squared."""
    stretch = np.linspace(1, end, 31)[1:]
    stress = gent(stretch, 0.4, 12.0)
    curve = femad.Curve("a", "uniaxial", stretch, stress, noise=0.012)

    def rise(jm):
        column = gent(stretch, 1.0, jm)[:, None]
        return np.linalg.lstsq(column, stress)[1][0] / 0.012**2 - 1.96**2

    low, high = interval(femad.fit(femad.Gent(1.0, 50.0), curve), "jm")
    assert low == pytest.approx(optimize.brentq(rise, 1.01 * strain_of(end), 12), rel=0.1)
    assert (rise(1e9) < 0) == is_open
    assert high == (np.inf if is_open else pytest.approx(optimize.brentq(rise, 12, 1e9), rel=0.1))
    assert high - 12 > 2 * (12 - low)


def test_an_open_end_passes_through_every_file(cli, tmp_path):
    stretch = np.linspace(1, 1.15, 31)[1:]
    rows = np.c_[stretch, gent(stretch, 0.4, 12.0)]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="stretch,stress [MPa]", comments="")
    curve = 'name = "a"\nmode = "uniaxial"\nfile = "a.csv"\nnoise = 0.012\n'
    (tmp_path / "study.toml").write_text(f'materials.m = "gent"\n[[curves]]\n{curve}')
    out = tmp_path / "out"
    cli("fit", tmp_path / "study.toml", "--out", out)
    with (out / "parameters.csv").open() as file:
        assert float(list(csv.DictReader(file))[1]["high"]) == np.inf
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["materials"]["m"]["intervals"]["jm"][1] > 1e300
    assert femad.Uncertainty.load(out / "model.json").parameters["m"]["jm"][1] == np.inf
    page = (out / "report.html").read_text(encoding="utf-8")
    table = (out / "parameters.tex").read_text()
    assert "to ∞" in page and r"\infty" in table
    assert "as it is printed" in page and "as it is printed" in table


def test_the_scatter_of_repeats_widens_the_modulus_and_not_the_shape():
    """SciPy fits `jm` and one modulus for each strip."""
    rng = np.random.default_rng(0)
    factors = np.array([0.87, 1.1, 0.95, 1.13, 0.98])
    stretches = [np.linspace(1, end, 26)[1:] for end in (2.0, 2.2, 2.5, 2.8, 3.0)]
    exact = [gent(stretch, 0.4 * factor, 12.0) for stretch, factor in zip(stretches, factors)]
    noises = [0.005 * np.sqrt(np.mean(stress**2)) for stress in exact]
    stresses = [stress + rng.normal(0, noise, 25) for stress, noise in zip(exact, noises)]
    strips = [
        femad.Curve(f"strip {index}", "uniaxial", stretch, stress)
        for index, (stretch, stress) in enumerate(zip(stretches, stresses))
    ]
    fit = femad.fit(femad.Gent(1.0, 50.0), strips)

    def model(_, jm, *moduli):
        return np.concatenate([gent(x, mu, jm) for x, mu in zip(stretches, moduli)])

    sigma = np.repeat(noises, 25)
    start = [12.0, *0.4 * factors]
    _, covariance = optimize.curve_fit(model, None, np.concatenate(stresses), start, sigma, True)
    low, high = interval(fit, "jm")
    assert low < 12 < high and 0.8 < (high - low) / (3.92 * np.sqrt(covariance[0, 0])) < 1.5
    of_the_mean = 2.776 * np.log(factors).std(ddof=1) / np.sqrt(5)
    assert np.ptp(interval(fit, "mu")) / 2 / fit.model.mu == pytest.approx(of_the_mean, rel=0.05)
    parts = fit.uncertainty.parts["material"]
    assert parts["jm"]["specimens"] < parts["jm"]["noise"] / 100
    assert parts["mu"]["specimens"] > 10 * parts["mu"]["noise"]


def test_a_penalty_leaves_a_users_prior_in_the_interval():
    curve = femad.Curve("a", "uniaxial", STRETCH, 0.5 * shape_of(STRETCH), noise=0.5)
    loss = femad.Loss(l2=1e-6, priors={"mu": (0.5, 0.01)})
    fit = femad.fit(femad.NeoHookean(1.0), curve, loss=loss)
    precision = np.sum(shape_of(STRETCH) ** 2) / 0.5**2 + 1 / 0.01**2
    assert np.ptp(interval(fit, "mu")) == pytest.approx(3.92 / np.sqrt(precision), rel=0.01)


def test_a_fixed_bulk_modulus_is_not_called_undetermined():
    law = femad.Compressible(femad.NeoHookean(0.5), 5.0)
    data = curves(law, MODES[:1], noise=0.001)
    fit = femad.fit(law, data, fixed=["bulk", "weight", "mu[0]", "mu[1]", "mu[2]"], discover=None)
    assert "bulk" not in " ".join(fit.verdict.reasons)


@pytest.mark.slow
@pytest.mark.parametrize(("modes", "is_open"), [(MODES[:1], True), (MODES, False)])
def test_a_bulk_modulus_needs_more_than_one_modes_stress(modes, is_open):
    data = curves(femad.Compressible(femad.NeoHookean(0.5), 1.0), modes, noise=0.003, seed=1)
    fit = femad.fit(femad.Compressible(femad.NeoHookean(1.0)), data)
    assert ("bulk" in " ".join(fit.verdict.reasons)) == is_open
    assert (abs(fit.model.bulk - 1) > 0.1) == is_open


def ring(cells):
    """A quarter of a ring, one cell wide."""
    angles = np.linspace(0, np.pi / 2, cells + 1)
    points = np.concatenate([radius * np.c_[np.cos(angles), np.sin(angles)] for radius in (2, 3)])
    first = np.arange(cells)
    quads = np.c_[first, first + cells + 1, first + cells + 2, first + 1]
    return femad.extrude(points, quads, 1.0, mirror=True)


def test_halved_cells_follow_a_curved_outline_and_keep_its_corners():
    points = np.asarray(refined(ring(6)).mesh.points)
    radii = np.hypot(points[:, 0], points[:, 1])
    angles = np.degrees(np.arctan2(points[:, 1], points[:, 0]))
    # Without the curve, the new nodes of the two arcs would lie 0.9 % inside them.
    on_arcs = (np.abs(radii - 2.5) > 0.3) & (angles > 14) & (angles < 76)
    np.testing.assert_allclose(radii[on_arcs], np.round(radii[on_arcs]), rtol=1e-4)
    assert points[:, :2].min() > -1e-12
    plain = refined(femad.box((3, 2, 1), (3, 2, 1), mirror=True)).mesh.points
    np.testing.assert_allclose(np.asarray(plain)[:, :2] % 0.5, 0, atol=1e-12)


def test_the_correction_for_a_coarse_mesh_comes_close_to_the_truth():
    """The data comes from a mesh six times as fine, which the correction never sees."""
    coarse, fine = (femad.box((12, 6, 1), (2 * k, k, 1), mirror=True) for k in (2, 12))
    travel = np.linspace(0.5, 3, 12)
    state = femad.solve(fine, femad.NeoHookean(0.5), pulled(fine, travel))
    force = state.reactions[:, fine.select("top"), 1].sum(axis=1)
    measured = [femad.Forces(coarse, "top", force)]
    specimen = femad.Specimen("s", coarse, pulled(coarse, travel), measured)
    plain = femad.fit(femad.NeoHookean(1.0), specimen)
    corrected = femad.fit(femad.NeoHookean(1.0), specimen, correct_mesh=True)

    bias = 0.5 - plain.model.mu
    assert bias > 0.01 and abs(0.5 - corrected.model.mu) < bias / 3
    parts = plain.uncertainty.parts["material"]["mu"]
    assert plain.model.mu + parts["correction"] == pytest.approx(
        float(corrected.model.mu), rel=5e-3
    )
    assert corrected.uncertainty.parts["material"]["mu"]["correction"] == 0
    for fit in (plain, corrected):
        low, high = interval(fit, "mu")
        band = fit.uncertainty.stress_band("uniaxial", 1.3)
        assert low < 0.5 < high and band[0] < 0.5 * shape_of(1.3) < band[1]
    assert np.ptp(interval(corrected, "mu")) < 0.7 * np.ptp(interval(plain, "mu"))
    alone = femad.fit(femad.NeoHookean(1.0), specimen, correct_mesh=True, uncertainty=False)
    assert alone.model.mu == corrected.model.mu and alone.uncertainty is None


def test_a_stored_model_keeps_its_correction_and_its_missing_terms():
    bands = femad.Uncertainty.load(FIXTURES / "model-v2-correction.json")
    (law,) = femad.load(FIXTURES / "model-v2-correction.json").values()
    low, high = bands.stress_band("uniaxial", 1.5)
    fitted = femad.nominal_stress(law, "uniaxial", 1.5)
    assert 0 < 1.3 * (fitted - low) < high - fitted < 0.03 * fitted


def fits_with_truths(name, count, folder):
    case = random_fits.CASES[name]
    for seed in range(count):
        truth, experiments = random_fits.drawn(case, seed, folder / str(seed))
        yield femad.fit(case.start(), experiments), truth


@pytest.mark.slow
@pytest.mark.parametrize("name", random_fits.ON_CURVES)
def test_intervals_hold_the_truth_and_are_not_too_wide(name, tmp_path):
    """With 60 fits, a share of 95 % falls below 85 % about once in a thousand times."""
    by_parameter = {}
    for fit, truth in fits_with_truths(name, 60, tmp_path):
        for parameter, found in random_fits.parameter_intervals(fit, truth).items():
            by_parameter.setdefault(parameter, []).append(found)
    assert by_parameter
    for intervals in by_parameter.values():
        assert len(intervals) > 50 and random_fits.share_held(intervals) >= 0.85
        assert 0.75 < random_fits.width_over_needed(intervals) < 1.5


@pytest.mark.slow
def test_a_plates_intervals_and_bands_hold_the_truth(tmp_path):
    parameters = []
    stresses = []
    for fit, truth in fits_with_truths("Plate, Mooney-Rivlin", 8, tmp_path):
        parameters += random_fits.parameter_intervals(fit, truth).values()
        stresses += random_fits.stress_intervals(fit, truth)
    for intervals in (parameters, stresses):
        assert random_fits.share_held(intervals) >= 0.9
        assert random_fits.width_over_needed(intervals) < 1.5


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Gent's law stiffens faster than the library's terms, where too few cells show it.",
)
def test_a_plates_band_holds_a_law_outside_the_library_to_the_end_of_its_range(tmp_path):
    fits = fits_with_truths("Plate, library on Gent's law", 8, tmp_path)
    at_the_end = [random_fits.stress_intervals(*pair)[-1] for pair in fits]
    assert random_fits.share_held(at_the_end) >= 0.9


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The band allows for a pruned term, and this true law has none.",
)
def test_a_plates_band_is_not_too_wide_at_the_end_of_its_range(tmp_path):
    fits = fits_with_truths("Plate, library", 24, tmp_path)
    with_true_terms = [pair for pair in fits if random_fits.parameter_intervals(*pair)]
    at_the_end = [random_fits.stress_intervals(*pair)[-1] for pair in with_true_terms]
    assert random_fits.width_over_needed(at_the_end) < 1.5
