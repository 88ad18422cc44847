"""What a lab hands in: tables, curves, figures, comparisons, predictions and plans.

The data is Gent's law in closed form, with seeded noise.
"""

import base64
import csv
import io
import json

import numpy as np
import pytest
from helpers import FIXTURES, built_in_laws, new_laws
from PIL import Image

import femad
from femad.models.textbook import textbook
from femad.output.report.html import typeset

MU, JM = 0.4, 40.0
CURVES = """
[[curves]]
name = "pull"
mode = "uniaxial"
file = "uniaxial.csv"

[[curves]]
name = "blow"
mode = "equibiaxial"
file = "equibiaxial.csv"
role = "test"
"""


def gent(mode, x):
    thinning = x**-0.5 if mode == "uniaxial" else x**-2.0
    first = x**2 + thinning**2 + (x * thinning) ** -2
    return MU * JM / (JM - first + 3) * (x - thinning**2 / x)


def study_in(folder, material='"gent"', more="", top=4.0):
    rng = np.random.default_rng(0)
    for mode, end in (("uniaxial", top), ("equibiaxial", 2.5)):
        x = np.linspace(1, end, 31)[1:]
        stress = gent(mode, x) + rng.normal(0, 0.01 * gent(mode, x).max(), 30)
        header = "stretch,nominal stress [MPa]"
        np.savetxt(
            folder / f"{mode}.csv", np.c_[x, stress], delimiter=",", header=header, comments=""
        )
    (folder / "study.toml").write_text(f"[materials]\nrubber = {material}\n{CURVES}{more}")
    return folder / "study.toml"


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, start):
    (key,) = (key for key in rows[0] if key.startswith(start))
    return np.array([row[key] or "nan" for row in rows], float)


@pytest.fixture(scope="module")
def out(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gent")
    (folder / "out/curves").mkdir(parents=True)
    (folder / "out/curves/pull.csv").write_text("a user's own file")
    cli("fit", study_in(folder), "--out", folder / "out", "--figures", "pdf")
    return folder / "out"


def test_the_parameter_table_holds_the_truth(out):
    rows = rows_of(out / "parameters.csv")
    assert list(rows[0]) == ["material", "name", "value", "unit", "low", "high"]
    assert [(row["name"], row["unit"]) for row in rows] == [("mu", "MPa"), ("jm", "")]
    for row, truth in zip(rows, (MU, JM)):
        assert float(row["low"]) < truth < float(row["high"]) < 1.3 * truth
    assert r"$J_m$" in (out / "parameters.tex").read_text()


def test_curves_and_figures_are_saved_and_nothing_is_lost(out):
    rows = rows_of(out / "curves/blow.csv")
    truth = gent("equibiaxial", column(rows, "stretch"))
    assert (column(rows, "low") < truth).all() and (truth < column(rows, "high")).all()
    np.testing.assert_allclose(column(rows, "predicted"), truth, rtol=0.02)
    assert "measured nominal stress [MPa]" in rows[0]
    assert (out / "figures/curves-rubber.pdf").read_bytes().startswith(b"%PDF")
    assert (out / "curves/pull.csv").read_text() == "a user's own file"
    assert "measured nominal stress [MPa]" in rows_of(out / "curves/pull-2.csv")[0]


def test_the_report_answers_first(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    marks = (
        "Verdict:",
        r"\psi =",
        "<td>jm</td>",
        "in the standard tests",
        "<h2>Summary",
        "Levenberg",
    )
    assert sorted(marks, key=page.index) == list(marks)


@pytest.mark.parametrize("name", sorted({*new_laws(), *built_in_laws()} - {"grey-box"}))
def test_every_law_is_typeset(name):
    written = textbook((built_in_laws() | new_laws())[name])
    pictures = [str(picture) for _, picture in typeset(written.terms)]
    assert len(pictures) == len(written.terms) > 0
    assert all(picture.startswith("data:image/png;base64,iVBOR") for picture in pictures)
    assert len({each.name for each in written.parameters}) == len(written.parameters)


def test_a_law_prints_its_values_and_no_pruned_term():
    assert str(femad.Gent(0.4, 20.0)) == "Gent(mu=0.4, jm=20)"
    law = femad.Relaxing(femad.LibraryCANN(0.3, mu=[0, 0.1, 0]), [0.0, 0.5], [1.0, 9.0])
    found = [(parameter.name, parameter.value) for parameter in textbook(law).parameters]
    assert found == [("c10", 0.15), ("mu", 0.1), ("alpha", 5.0), ("g1", 0.5), ("tau1", 9.0)]
    assert "| 0.15 | MPa |" in law._repr_markdown_()


def test_a_study_fixes_and_bounds_parameters(tmp_path):
    def fitted(keys):
        return femad.read_study(study_in(tmp_path, f'{{ law = "gent", {keys} }}')).fit()

    jm = femad.parameter_table(fitted("jm = { value = 60, fixed = true }"))[1]
    assert jm == ("rubber", "jm", 60, "", 60, 60, True)
    bounded = fitted("jm = { min = 50, max = 70 }")
    assert bounded.laws["rubber"].jm == pytest.approx(50)
    assert any(
        'jm of "rubber" ends on its bound of 50' in reason for reason in bounded.verdict.reasons
    )
    for keys, reason in (("fixed = true", "needs a value"), ("min = 7, max = 5", "less than max")):
        with pytest.raises(femad.InputError, match=f"rubber, jm: .*{reason}"):
            fitted(f"jm = {{ {keys} }}")


def test_a_fit_starts_from_a_stored_law(cli, out, tmp_path):
    cli("fit", out.parent / "study.toml", "--model", out / "model.json", "--out", tmp_path)
    first, second = (
        json.loads((folder / "metrics.json").read_text()) for folder in (out, tmp_path)
    )
    start = sum(second["training"]["history"][0].values())
    assert start == pytest.approx(first["training"]["loss"], rel=1e-6)


UNMEASURED = """
[materials]
rubber = "gent"

[[curves]]
name = "path"
mode = "equibiaxial"
file = "path.csv"

[[specimens]]
name = "strip"
thickness = 2.0
outline = { rectangle = [[0, 0], [4, 10]] }
cell_size = 2.0
grips = [{ edge = "bottom", kind = "sliding" }, { edge = "top", kind = "sliding" }]
travel = [5.0, 10.0]
"""


def test_a_stored_law_predicts_what_was_not_measured(cli, out, tmp_path):
    (tmp_path / "path.csv").write_text("strain [%]\n50\n100\n")
    (tmp_path / "study.toml").write_text(UNMEASURED)
    cli(
        "predict", tmp_path / "study.toml", "--model", out / "model.json", "--out", tmp_path / "out"
    )
    bands, x = femad.Uncertainty.load(out / "model.json"), np.array([1.5, 2.0])
    for name, mode, area in (("path", "equibiaxial", 1.0), ("strip", "uniaxial", 8.0)):
        rows = rows_of(tmp_path / f"out/curves/{name}.csv")
        assert np.isnan(column(rows, "measured")).all()
        np.testing.assert_allclose(column(rows, "predicted"), area * gent(mode, x), rtol=0.02)
        width, (low, high) = column(rows, "high") - column(rows, "low"), bands.stress_band(mode, x)
        np.testing.assert_allclose(width, area * (high - low), rtol=0.02)


def test_figures_takes_predictions():
    found = femad.predict(femad.Gent(MU, JM), femad.Curve("a", "uniaxial", [1.5, 2.0], None))
    line = femad.figures(found)["stress/a"].axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), gent("uniaxial", np.array([1.5, 2.0])))


def test_a_stored_model_keeps_its_bands():
    low, high = femad.Uncertainty.load(FIXTURES / "model-v2-bands.json").stress_band(
        "uniaxial", [3.0]
    )
    assert low < gent("uniaxial", 3.0) < high < 1.03 * low


def test_compare_ranks_the_true_law_first_and_outlives_a_failure(cli, out, tmp_path):
    laws = "neo-hookean,holzapfel-gasser-ogden,gent,ogden:3"
    cli("compare", out.parent / "study.toml", "--laws", laws, "--out", tmp_path)
    rows = rows_of(tmp_path / "comparison.csv")
    assert [row["law"] for row in rows] == [
        "gent",
        "ogden:3",
        "neo-hookean",
        "holzapfel-gasser-ogden",
    ]
    assert [row["parameters"] for row in rows] == ["2", "6", "1", ""]
    assert float(rows[0]["test_error"]) < 0.03 and "needs its directions" in rows[3]["verdict"]
    assert (tmp_path / "comparison.html").read_text().count("<img") == 2


@pytest.mark.parametrize("solver", ["abaqus", "ansys", "ls-dyna", "calculix"])
def test_discovery_keeps_to_what_a_solver_has_built_in(tmp_path, solver):
    more = f'[training]\nsolver = "{solver}"\nuncertainty = false\n'
    fit = femad.read_study(study_in(tmp_path, '"library"', more, top=6.0)).fit()
    ((file, verdict),) = femad.export(fit, solver, tmp_path / "out").items()
    assert verdict == "exact" and "USER" not in file.read_text()
    assert fit.predictions["pull"].errors["stress"] < 0.08
    assert any(f"With terms that {solver} has built in" in reason for reason in fit.verdict.reasons)


DESIGN = """
seed = {seed}
[[curves]]
name = "further"
mode = "{mode}"
stretch = {stretch}
steps = 30
"""


@pytest.mark.parametrize(("mode", "stretch"), [("uniaxial", 5.5), ("equibiaxial", 3.2)])
def test_a_plan_foretells_the_interval_of_a_refit(out, tmp_path, mode, stretch):
    study, widths = femad.read_study(out.parent / "study.toml"), []
    candidate = femad.Curve("further", mode, np.linspace(1, stretch, 31)[1:], None)
    (forecast,) = femad.plan(out / "model.json", candidate, parameter="jm")
    for seed in range(5):
        (tmp_path / "design.toml").write_text(DESIGN.format(seed=seed, mode=mode, stretch=stretch))
        written = femad.simulate(
            tmp_path / "design.toml", tmp_path / str(seed), model=out / "model.json"
        )
        more = [study.experiments[0], *femad.read_study(written).experiments]
        widths.append(np.ptp(study.fit(experiments=more).uncertainty.parameters["rubber"]["jm"]))
    assert forecast.share < 0.5
    assert 1 / 1.5 < np.median(widths) / np.ptp(forecast.interval) < 1.5


def test_the_plan_command_prefers_the_larger_strain(cli, out, tmp_path):
    tests = [DESIGN.format(seed=0, mode="uniaxial", stretch=end) for end in (1.5, 5.0)]
    text = tests[0].replace("further", "near") + tests[1].replace("seed = 0", "")
    (tmp_path / "design.toml").write_text(text)
    cli("plan", out, "--design", tmp_path / "design.toml", "--parameter", "jm", "--out", tmp_path)
    assert [row["test"] for row in rows_of(tmp_path / "plan.csv")] == ["further", "near"]
    assert len(femad.plan(out / "model.json")) == 5


def test_the_report_states_a_laws_history_and_what_g_refers_to(tmp_path):
    law = femad.Relaxing(femad.Mullins(femad.NeoHookean(0.5), 2.0, 0.15, 0.1), [0.6], [3.0])
    time = np.arange(1.0, 31)
    stretch = np.interp(time, [0, 10, 20, 30], [1, 2, 2, 1])
    blank = femad.Curve("a", "uniaxial", stretch, None, time=time)
    stress = femad.predict(law, blank)["a"].values[0]
    fit = femad.fit(law, femad.Curve("a", "uniaxial", stretch, stress, time=time))
    femad.report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in (r"\mathrm{erf}", r"\sum_i g_i", "Relaxed shear modulus 0.5", "g1 = 0.375"):
        assert words in page


def test_a_minus_sign_is_as_dark_as_a_plus():
    """Each sign's darkest pixel counts, after the picture has shrunk as it does on a screen."""

    def darkest(sign):
        _, (_, picture) = typeset(["x", rf"\quad {sign}"])
        data = base64.b64decode(str(picture).partition(",")[2])
        image = Image.open(io.BytesIO(data)).convert("L").reduce(2)
        return np.asarray(image)[:, -image.width // 3 :].min()

    assert darkest("-") < max(darkest("+"), 130)
