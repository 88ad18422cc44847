"""The verdict on each stage of a record, its advice, and what a test can't tell apart."""

import numpy as np
import pytest

import femad
from femad._arrays import replaced
from femad.learn.infer.stages import stages_of


def shape_of(stretch):
    return stretch - stretch**-2


def words_of(fit):
    return " ".join(fit.verdict.reasons)


def simulated(law, stretch, time, noise=0.0, seed=0, name="c", mode="uniaxial"):
    blank = femad.Curve(name, mode, stretch, None, time=time)
    stress = femad.predict(law, blank)[name].values[0]
    stress = stress + np.random.default_rng(seed).normal(0, noise * stress.max(), len(stress))
    return femad.Curve(name, mode, stretch, stress, time=time)


def along(corners, rows=30):
    """The stretches and times of a path through `(time, stretch)` corners."""
    times, stretches = np.transpose([(0, 1), *corners])
    time = np.interp(np.arange(1, rows * len(corners) + 1) / rows, range(len(times)), times)
    return np.interp(time, times, stretches), time


def viscous(weights=(0.8,), times=(3.0,)):
    return femad.Relaxing(femad.NeoHookean(0.3), list(weights), list(times))


@pytest.mark.parametrize("seed", range(4))
def test_stages_are_found_under_a_noisy_travel(seed):
    stretch, time = along([(2, 1.5), (200, 1.5), (204, 1.1), (205, 2.0), (300, 2.0)])
    stretch += np.random.default_rng(seed).normal(0, 0.002, len(time))
    curve = femad.Curve("c", "uniaxial", stretch, None, time=time)
    stages = stages_of(femad.predict(viscous(), curve)["c"])
    assert [stage.kind for stage in stages] == ["loading", "hold", "unloading", "loading", "hold"]
    np.testing.assert_allclose([stage.rows[-1] for stage in stages], [29, 59, 89, 119, 149], atol=2)


def test_a_motion_back_that_raises_the_strain_is_no_unloading():
    """A strip is pulled along x, and then stretched along y to its first width."""
    along_x = np.r_[np.linspace(1, 2, 11)[1:], np.full(10, 2.0)]
    along_y = np.r_[along_x[:10] ** -0.5, np.linspace(2**-0.5, 1, 11)[1:]]
    curve = femad.Curve("c", "biaxial", np.c_[along_x, along_y], None, time=np.arange(1.0, 21))
    stages = stages_of(femad.predict(viscous(), curve)["c"])
    assert [stage.kind for stage in stages] == ["loading", "loading"]


def long_hold():
    """Three relaxation times span four decades, and the ramp's large stresses rule the loss."""
    time = np.r_[np.linspace(0, 4, 101)[1:], np.geomspace(4, 1804, 41)[1:]]
    truth = viscous([8.0, 1.5, 0.5], [0.4, 15.0, 400.0])
    return simulated(truth, 1 + np.minimum(time / 4, 1), time, noise=5e-4)


def test_the_end_of_a_hold_is_judged_by_its_own_size():
    curve = long_hold()
    fit = femad.fit(viscous([0.5, 0.5], [1.0, 10.0]), curve)
    prediction = fit.predictions["c"]
    assert prediction.errors["stress"] < 0.05 < prediction.values[0][-1] / curve.stress[-1] - 1
    assert fit.verdict.grade == "doubtful" and "at the end of the hold" in words_of(fit)
    assert femad.fit(viscous([0.5] * 3, [1.0, 10.0, 100.0]), curve).verdict.grade == "good"


@pytest.mark.parametrize("terms", [1, 2])
def test_relative_weights_are_advised_just_where_they_mend_a_stage(terms):
    start = viscous([0.5] * terms, [1.0, 10.0][:terms])
    plain = femad.fit(start, long_hold())
    followed = femad.fit(start, replaced(long_hold(), relative=True))
    assert "is missed" in words_of(plain)
    assert ("relative = true" in words_of(plain)) == ("is missed" not in words_of(followed))


def test_a_missed_unloading_is_named():
    """A law with no history follows the long loading, and misses the short return."""
    stretch = np.r_[np.linspace(1, 2, 201)[1:], np.linspace(2, 1.1, 9)[1:]]
    stress = 0.4 * shape_of(stretch) * np.where(np.arange(208) < 200, 1.0, 0.8)
    fit = femad.fit(femad.NeoHookean(1.0), femad.Curve("c", "uniaxial", stretch, stress))
    assert fit.predictions["c"].errors["stress"] < 0.05 and fit.verdict.grade == "doubtful"
    assert "in the unloading (points 201 to 208)" in words_of(fit)


@pytest.mark.parametrize("seed", range(12))
def test_noise_alone_misses_no_stage(seed):
    rng = np.random.default_rng(seed)
    corners = [(2, 1.8), (60, 1.8), (62, 1.0), (120, 1.0), (121, 1.3)]
    stretch, time = along(corners, rows=rng.integers(5, 60))
    curve = simulated(viscous([6.0]), stretch, time, rng.uniform(0.005, 0.04), seed)
    assert "missed" not in words_of(femad.fit(viscous(), curve, uncertainty=False))


def test_a_load_cell_that_rings_at_the_start_is_no_doubt():
    stretch = np.linspace(1, 0.8, 451)[1:]
    stress = 0.01 * shape_of(stretch)
    rows = np.arange(450)
    stress += 0.008 * stress[-1] * np.exp(-rows / 12) * np.sin(0.9 * rows + 0.7)
    stress += np.random.default_rng(0).normal(0, 2e-4 * abs(stress[-1]), 450)
    curve = femad.Curve("c", "uniaxial", stretch, stress, time=(rows + 1) / 90)
    assert femad.fit(femad.NeoHookean(1.0), curve).verdict == ("good", [])


def test_the_noise_of_a_dense_curve_misses_no_start():
    stretch = np.linspace(1, 2.5, 50_000)
    curve = simulated(femad.Gent(0.4, 12.0), stretch, None, noise=0.004)
    assert femad.fit(femad.Gent(1.0, 50.0), curve).verdict == ("good", [])


def test_the_library_is_not_advised_where_it_does_not_help():
    stretch = np.linspace(1, 3, 41)[1:]
    wavy = 0.4 * shape_of(stretch) * (1 + 0.3 * np.sin(9 * stretch))
    steep = 0.4 * shape_of(stretch) * stretch**2
    for stress, helps in ((wavy, False), (steep, True)):
        fit = femad.fit(femad.NeoHookean(1.0), femad.Curve("c", "uniaxial", stretch, stress))
        assert fit.verdict.grade != "good" and ("library" in words_of(fit)) == helps


def test_one_pull_at_one_rate_cannot_tell_relaxation_from_yield():
    strain = np.linspace(0, 0.06, 121)[1:]
    stress = 35 * (1 - np.exp(-strain / 0.02)) + 150 * strain
    curve = femad.Curve("c", "uniaxial", 1 + strain, stress, time=1500 * strain)
    fit = femad.fit(viscous(), curve)
    assert fit.predictions["c"].errors["stress"] < 0.02 and fit.verdict.grade == "doubtful"
    for words in ("yield or damage", "unloading", "hold", "second rate"):
        assert words in words_of(fit)
    assert "yield and damage" in words_of(femad.fit(femad.NeoHookean(1.0), curve))
    assert femad.fit(fit.model, curve, fixed=["weights", "times"]).verdict.grade == "good"


@pytest.mark.parametrize(
    ("paths", "grade"),
    [
        ([[(10, 2.0)], [(11, 1.8)]], "doubtful"),
        ([[(10, 2.0)], [(5, 2.0)]], "good"),
        ([[(5, 2.0), (20, 2.0)]], "good"),
        ([[(5, 2.0), (10, 1.3)]], "good"),
        ([[(20, 1.5), (22, 2.0)]], "good"),
    ],
    ids=["a repeat", "a second rate", "a hold", "an unloading", "a jump in rate"],
)
def test_each_advised_test_settles_it(paths, grade):
    data = [
        simulated(viscous(), *along(corners), noise=0.001, seed=index, name=f"c{index}")
        for index, corners in enumerate(paths)
    ]
    assert femad.fit(viscous([0.3], [1.0]), data).verdict.grade == grade


def test_softening_needs_an_unloading():
    law = femad.Mullins(femad.NeoHookean(0.5), 2.0, 0.15, 0.1)
    for corners, is_doubted in (([(1, 2.0)], True), ([(1, 2.0), (2, 1.0)], False)):
        fit = femad.fit(law, simulated(law, along(corners)[0], None, noise=0.002))
        assert ("never unloaded" in words_of(fit)) == is_doubted


def test_shear_alone_cannot_tell_an_exponents_sign():
    stretch = np.linspace(1, 2, 21)[1:]
    data = simulated(femad.Ogden([0.3], [-3.0]), stretch, None, mode="pure-shear")
    fits = [femad.fit(femad.Ogden([1.0], [alpha]), data) for alpha in (2.0, -2.0)]
    assert [fit.model.alpha[0] for fit in fits] == pytest.approx([3, 3], rel=1e-4)
    assert fits[0].verdict.grade == "doubtful" and "either sign" in words_of(fits[0])


def test_a_curve_that_never_moves_is_judged_too():
    pull = simulated(femad.NeoHookean(0.5), np.linspace(1.05, 2, 20), None)
    idle = femad.Curve("idle", "uniaxial", np.ones(5), np.full(5, 0.01))
    assert femad.fit(femad.NeoHookean(1.0), [pull, idle]).verdict.grade == "poor"


BULGE = """
materials.rubber = { law = "gent", mu = 0.3, jm = 20.0 }

[[solids]]
name = "bulge"
cylinder = { radius = 20.0, height = 1.0 }
grips = ["side", { edge = "bottom", kind = "pressure" }]
height = 15.0
steps = 8
"""


@pytest.mark.slow
def test_a_bulges_height_asks_for_a_film_or_a_biaxial_curve(tmp_path):
    (tmp_path / "design.toml").write_text(BULGE)
    study = femad.read_study(femad.simulate(tmp_path / "design.toml", tmp_path))
    options = {"model": femad.Gent(0.5, 30.0), "uncertainty": False}
    assert "Film the bulge" in words_of(study.fit(**options))
    curve = simulated(femad.Gent(0.3, 20.0), np.linspace(1.05, 2, 20), None, mode="equibiaxial")
    both = study.fit(experiments=[*study.experiments, curve], **options)
    assert "bulge" not in words_of(both)
