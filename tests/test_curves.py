"""Stress curves as labs save them, and the verdict on their fits."""

import numpy as np
import pytest
from lab_files import read, write

import femad
from femad.lab import units


def curve(folder, keys="", mode="uniaxial", **options):
    setup, notes = read(folder, f'mode = "{mode}"\nfile = "c.csv"\n{keys}', "curves", **options)
    return setup.experiment, notes


X = np.linspace(1, 2, 11)
P = 0.5 * (X - X**-2)


def test_a_strain_source_in_brackets(tmp_path):
    write(
        tmp_path / "c.csv",
        "Tensile strain (Extension),Tensile stress\n(%),(kN/m2)",
        100 * (X - 1),
        1e3 * P,
    )
    np.testing.assert_allclose([curve(tmp_path)[0].stretch, curve(tmp_path)[0].stress], [X, P])


@pytest.mark.parametrize(
    ("header", "signs", "keys"),
    [
        ("Compressive strain,Compressive stress\n(%),(MPa)", (-1, -1), ""),
        ("Strain,Stress\n%,MPa", (1, -1), ""),
        ("Strain [%],Stress [MPa]", (-1, -1), "sign = -1"),
    ],
)
def test_compression(tmp_path, header, signs, keys):
    x = np.linspace(1, 0.6, 11)
    write(tmp_path / "c.csv", header, signs[0] * 100 * (x - 1), signs[1] * (x - x**-2))
    found = curve(tmp_path, keys)[0]
    np.testing.assert_allclose([found.stretch, found.stress], [x, x - x**-2], atol=1e-8)


def test_raw_force_and_travel(tmp_path):
    write(
        tmp_path / "c.csv",
        "Displacement (inches),Force (lbs)",
        50 * (X - 1) / 25.4 + 3,
        20 * P / 4.4482216,
    )
    with pytest.raises(femad.InputError, match=r"area .* and length"):
        curve(tmp_path)
    found = curve(tmp_path, "area = 20\nlength = 50")[0]
    np.testing.assert_allclose([found.stretch, found.stress], [X, P], atol=1e-6)


def test_stacked_protocols_and_sigma(tmp_path):
    write(tmp_path / "c.csv", "lambda,sigma [MPa]", np.r_[X, X], np.r_[X * P, 2 * X * P])
    found, notes = curve(tmp_path)
    assert len(found.stretch) == 11 and "rows = [1, 11]" in notes and "the Cauchy stress?" in notes
    np.testing.assert_allclose(
        curve(tmp_path, 'rows = [12, 22]\nstress = "cauchy"')[0].stress, 2 * P
    )


def test_advice_on_curves_is_valid(tmp_path):
    write(tmp_path / "c.csv", "lambda,P_MPa", X - 1.5, X - 1.5)
    with pytest.raises(femad.InputError, match=r"columns = \{ shear = 1 \}"):
        curve(tmp_path, mode="simple-shear")
    assert curve(tmp_path, "columns = { shear = 1 }", "simple-shear")[0].stretch[0] == -0.5
    write(
        tmp_path / "c.csv",
        "Engineering Strain;Engineering Stress (MPa)",
        15 * (X - 1),
        P,
        separator=";",
    )
    assert curve(tmp_path)[0].stretch[-1] == 16


def test_a_remark_under_a_short_block(tmp_path):
    rows = [f"{x},{p},{x},{p}" for x, p in zip(X, P)]
    (tmp_path / "c.csv").write_text(
        "\n".join(["a,b,c,d", *rows, ",,2.1,1", "factor =,0.1,2.2,1", ",,2.3,1"])
    )
    np.testing.assert_allclose(
        curve(tmp_path, "columns = { stretch = 1, stress = 2 }")[0].stress, P
    )


def test_a_biaxial_table(tmp_path):
    write(
        tmp_path / "c.csv",
        "stretch x,stretch z,Cauchy stress z [kPa],Cauchy stress x [kPa]",
        X,
        X**0.5,
        P,
        2 * P,
    )
    found = curve(tmp_path, 'axes = "xz"', "biaxial")[0]
    np.testing.assert_allclose(1e3 * found.stress.T, [2 * P / X, P / X**0.5], rtol=1e-7)


@pytest.mark.parametrize(
    ("stretch", "stress", "grade", "words"),
    [
        (X, P, "good", ""),
        (
            X - 0.5,
            np.where(X < 1.5, -0.1 * np.tanh(9 * (1.5 - X)), X - 1.5),
            "poor",
            "far too large",
        ),
    ],
)
def test_the_verdict(stretch, stress, grade, words):
    verdict = femad.fit(
        femad.WhiteBoxCANN(), femad.Curve("c", "uniaxial", stretch, stress), uncertainty=False
    ).verdict
    assert verdict.grade == grade and words in " ".join(verdict.reasons)


def test_a_missed_start_is_not_good_and_relative_weights_mend_it():
    x = np.linspace(1, 10, 91)
    stress = (x - x**-2) * (0.1 + 0.35 * (x / 10) ** 2 / (0.25 + (x / 10) ** 2))
    results = [
        femad.fit(
            femad.NeoHookean(1.0),
            femad.Curve("c", "uniaxial", x, stress, relative=relative),
            uncertainty=False,
        )
        for relative in (False, True)
    ]
    assert results[0].verdict.grade != "good" and "relative = true" in str(results[0].verdict)
    # Here the weights cost more than they gain, so the verdict states their price.
    assert f"rises to {results[1].predictions['c'].errors['stress']:.0%}" in str(results[0].verdict)
    assert results[1].model.mu < 0.7 * results[0].model.mu


@pytest.mark.parametrize(
    ("unit", "quantity", "size"),
    [
        *[("microns", "length", 1e-3), ("inches", "length", 25.4), ("kip", "force", 4448.2216)],
        *[("µN", "force", 1e-6), ("g", "force", 0.00980665), ("seconds", "time", 1)],
        *[
            ("kgf/mm²", "stress", 9.80665),
            ("lbf/in2", "stress", 0.00689476),
            ("µm/m", "ratio", 1e-6),
        ],
        *[
            ("mPa", "stress", 1e-9),
            ("MPA", "stress", 1),
            ("MN/m^2", "stress", 1),
            ("mN/mm2", "stress", 1e-3),
        ],
    ],
)
def test_units(unit, quantity, size):
    assert units.factor(unit, quantity, "", "") == pytest.approx(size, rel=1e-6)
