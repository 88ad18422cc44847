"""Error bars, repeats and the verdict, on simulated curves."""

import jax
import numpy as np
import pytest
from fitting import MESH, POINTS, measured_with
from noisy_curves import CHECKED, KINDS, UNCOVERED, coverage, fitted, noisy, stress_at

import femad
from femad._arrays import replaced
from femad.learn.errors.series import series_of

STRETCH = np.linspace(1, 3, 41)[1:]


def width(result, **options):
    return np.ptp(result.uncertainty.stress_band("uniaxial", CHECKED, **options), axis=0)


def curve_of(stress, mode="uniaxial", seed=0, stretch=STRETCH, **options):
    noise = np.random.default_rng(seed).normal(0, 0.003 * np.abs(stress).max(), len(stretch))
    return femad.Curve(f"{mode} {seed} {options}", mode, stretch, stress + noise, **options)


def words_of(result):
    return " ".join([*result.verdict.reasons, *result.uncertainty.findings])


ABSORBED = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="The law absorbs a drift that never returns."
)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, pytest.param(UNCOVERED, marks=ABSORBED)])
def test_bands_hold_the_truth_and_are_not_too_wide(kind):
    held, widths, _ = coverage(kind, range(60))
    assert held.min() >= 0.9 and widths.max() < 1.7


def test_repeats_get_a_factor_each_and_a_wider_band_for_the_next():
    factors = np.array([0.8, 0.95, 1.1, 1.2])
    result = fitted(
        [curve_of(factor * stress_at(STRETCH), seed=k) for k, factor in enumerate(factors)]
    )
    assert result.scatter["material"] == pytest.approx(np.log(factors).std(ddof=1), rel=0.03)
    moduli = [result.own_model(name).c10 for name in result.predictions]
    np.testing.assert_allclose(moduli, 0.2 * factors, rtol=0.01)
    assert (width(result, next_specimen=True) > 2 * width(result)).all()
    assert result.verdict.grade == "good" and "compressible" not in words_of(result)
    assert not fitted([curve_of(stress_at(STRETCH), seed=k) for k in range(4)]).scatter


def test_a_tolerance_widens_the_band_by_itself():
    result = fitted(curve_of(stress_at(STRETCH), tolerance=0.05))
    np.testing.assert_allclose(width(result) / 2 / stress_at(CHECKED), 0.05, rtol=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_order_units_and_lost_values_change_nothing_that_they_should_not(seed):
    curves, rng = noisy("Four specimens", seed), np.random.default_rng(seed)
    plain, rows = fitted(curves), rng.permutation(80)
    shuffled = [femad.Curve(c.name, c.mode, c.stretch[rows], 1e3 * c.stress[rows]) for c in curves]
    other = fitted(shuffled[::-1])
    np.testing.assert_allclose(width(other), 1e3 * width(plain), rtol=0.02)
    assert other.verdict == plain.verdict
    (curve,) = noisy("Independent", seed)
    lost = replaced(curve, stress=np.where(np.arange(80) % 4, np.nan, curve.stress))
    assert width(fitted(lost)).mean() > width(fitted(curve)).mean()


def test_the_order_of_points_and_a_rigid_shift_change_no_plates_verdict():
    force, moved = (seen.measured for seen in measured_with(femad.NeoHookean(0.4)).observations)
    rng = np.random.default_rng(0)
    pattern = 0.2 * moved.max(axis=1, keepdims=True) * np.sin(POINTS[:, ::-1] / 1.5)
    moved = moved + pattern + rng.normal(0, 0.02, moved.shape)

    def judged(order, shift):
        bc = femad.prescribe(MESH, "bottom", x=0.0, y=shift, z=0.0)
        bc |= femad.prescribe(MESH, "top", x=0.0, y=shift + np.array([3.0, 6.0, 9.0]), z=0.0)
        film = femad.Displacements(MESH, POINTS[order], moved[:, order] + np.array([0, shift]))
        plate = femad.Specimen("plate", MESH, bc, [femad.Forces(MESH, "top", force), film])
        return femad.fit(femad.NeoHookean(1.0), plate)

    plain, rows = judged(np.argsort(POINTS[:, 1]), 0.0), rng.permutation(len(POINTS))
    assert plain.verdict.grade != "good"
    for other in (judged(rows, 0.0), judged(rows, 10.0)):
        assert other.verdict == plain.verdict
        np.testing.assert_allclose(width(other), width(plain), rtol=0.05)


def test_a_law_without_a_second_invariant_is_not_warned_of_it():
    curve = curve_of(stress_at(STRETCH))
    assert "second invariant" not in words_of(femad.fit(femad.Gent(1.0, 50.0), curve))
    assert "second invariant" in words_of(femad.fit(femad.WhiteBoxCANN(), curve))


def test_advice_comes_only_with_its_signature():
    plain = 0.4 * (STRETCH - STRETCH**-2)
    across = [curve_of(plain), curve_of(3 * plain, axes="yx")]
    assert "fibres" in words_of(femad.fit(femad.NeoHookean(1.0), across))
    assert (
        femad.fit(femad.Reinforced(femad.NeoHookean(1.0), [90]), across).loss
        < femad.fit(femad.NeoHookean(1.0), across).loss / 3
    )
    steep = words_of(femad.fit(femad.NeoHookean(1.0), curve_of(plain * STRETCH**2)))
    assert "library" in steep and "fibres" not in steep and "compressible" not in steep


@pytest.mark.slow
def test_an_undetermined_parameter_does_not_run_off():
    result = femad.fit(femad.Compressible(femad.NeoHookean(1.0)), curve_of(stress_at(STRETCH)))
    assert result.model.bulk < 1e8 and "bulk" in words_of(result)


def test_the_log_density_is_as_wide_as_the_intervals():
    result = femad.fit(femad.NeoHookean(1.0), curve_of(0.4 * (STRETCH - STRETCH**-2)))
    curvature = jax.hessian(lambda mu: result.log_density(femad.NeoHookean(mu)))(result.model.mu)
    half = np.ptp(result.uncertainty.parameters["material"]["mu"]) / 2
    assert half == pytest.approx(1.96 / np.sqrt(-curvature), rel=0.35)


@pytest.mark.slow
def test_measured_repeats(data):
    result = femad.read_study(data / "curves/repeats/study.toml").fit()
    assert next(iter(result.scatter.values())) == pytest.approx(0.071 / 0.397, rel=0.1)
    assert "compressible = true" not in words_of(result)


def test_the_error_of_a_sensitivity_costs_no_degree_of_freedom():
    """The second fitted direction is the first, but for what the host backend gets wrong."""
    force, ones = np.array([1.0, 1.8, 2.4]), np.ones(3)
    fitted = np.c_[force, force + 1e-6 * np.array([1.0, -1.0, 1.0])]
    series = series_of(np.arange(3), np.array([0.01, -0.02, 0.01]), force, ones, fitted)
    assert series.freedom == 2


class Unnamed(femad.AbstractInvariantLaw):
    """A user's law that doesn't say which of its parameters are moduli."""

    a: jax.Array
    b: jax.Array

    def invariant_energy(self, first, second):
        return self.a * (first - 3) + self.b * (first - 3) ** 2


OWN_LAWS = {
    "a known bulk modulus": femad.NeoHookean(0.4, bulk_modulus=1.0),
    "no moduli": Unnamed(np.array(0.2), np.array(0.01)),
    "no moduli, in a Prony series": femad.Relaxing(
        Unnamed(np.array(0.2), np.array(0.01), bulk_modulus=2.0), [0.5], [3.0]
    ),
}


@pytest.mark.parametrize("case", OWN_LAWS)
def test_a_repeats_own_model_predicts_what_the_fit_did(case, tmp_path):
    law = OWN_LAWS[case]
    time = np.arange(1.0, 41)
    blank = femad.Curve("blank", "uniaxial", STRETCH, None, time=time)
    stress = femad.predict(law, blank)["blank"].values[0]
    data = [
        femad.Curve(f"strip {factor}", "uniaxial", STRETCH, factor * stress, time=time)
        for factor in (0.7, 1.0, 1.4)
    ]
    result = femad.fit(law, data, uncertainty=False)
    assert result.scatter
    femad.save(tmp_path / "own.json", result.own_model("strip 1.4"))
    for own in (
        result.own_model("strip 1.4"),
        femad.load(tmp_path / "own.json", classes=[Unnamed]),
    ):
        (predicted,) = femad.predict(own, blank)["blank"].values
        np.testing.assert_allclose(predicted, result.predictions["strip 1.4"].values[0], rtol=1e-7)
    femad.report(result, tmp_path / "report.html")
