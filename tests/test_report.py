"""Reports and metrics of every kind of experiment, and of one that can't be solved."""

import base64
import io
import json
import re

import numpy as np
import pytest
from helpers import write_strip
from matplotlib.image import imread

import femad
from femad.output import writing
from femad.output.results import Results

OTHERS = """cell_size = 4.0
stretch_path = { file = "path.csv", start = [0, 10], end = [12, 10] }

[[specimens]]
name = "crushed"
role = "test"
thickness = 2.0
outline = { rectangle = [[0, 0], [12, 20]] }
cell_size = 4.0
travel = [-1.0, -25.0]
force = [-2.0, -90.0]

[[curves]]
name = "shear"
mode = "simple-shear"
file = "shear.csv"
"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    path = write_strip(tmp_path_factory.mktemp("mixed"), extra=OTHERS)
    (path.parent / "path.csv").write_text("distance [mm],stretch\n0,1.8\n6,1.8\n12,1.8\n")
    (path.parent / "shear.csv").write_text("shear,stress [kPa]\n0,0\n0.5,250\n1,500\n")
    study = femad.read_study(path)
    return study.fit(), study


def test_figures_show_the_data(fitted):
    figures = femad.figures(*fitted, step=0)
    wanted = {"loss", "terms", "force/strip", "force/crushed", "path/strip", "stress/shear"}
    assert wanted | {"maps/strip", "law/rubber/uniaxial", "invariants/rubber"} <= figures.keys()
    measured, predicted = figures["stress/shear"].axes[0].lines[:2]
    np.testing.assert_allclose([measured.get_ydata(), predicted.get_ydata()], [[0, 0.25, 0.5]] * 2)
    assert np.nanmax(figures["maps/strip"].axes[0].images[0].get_array()) == pytest.approx(4.0)


def test_a_failed_test_specimen_loses_nothing(fitted, tmp_path):
    writing.write_results(tmp_path, Results.of(*fitted))
    metrics = json.loads((tmp_path / "metrics.json").read_text(encoding="utf-8"))
    crushed, strip = metrics["specimens"]["crushed"], metrics["specimens"]["strip"]
    assert crushed["force_error"] is None and "load step 2" in crushed["failure"]
    assert (
        max(strip[f"{kind}_error"] for kind in ("force", "displacement", "stretch", "path")) < 1e-6
    )
    assert "solve failed" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("fields/crushed.*.vtu"))) == 1


def test_an_unconverged_fit_says_so(tmp_path):
    curve = femad.Curve("a", "uniaxial", [1.5, 2.0, 3.0], [0.5, 0.9, 2.0])
    result = femad.fit(femad.Demiray(1.0, 0.1), curve, optimiser=femad.Adam(epochs=2))
    femad.report(result, tmp_path / "report.html")
    assert "did not converge" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_report_shows_the_figures_that_python_gets(fitted, tmp_path):
    fit, study = fitted
    femad.report(fit, tmp_path / "report.html", study)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    source = re.search(r'src="data:image/png;base64,([^"]+)" alt="stress/shear"', page)[1]
    shown = imread(io.BytesIO(base64.b64decode(source)))
    femad.figures(fit, study)["stress/shear"].savefig(tmp_path / "shear.png", dpi=110)
    np.testing.assert_array_equal(shown, imread(tmp_path / "shear.png"))
