"""Whole virtual experiments: designs, maps, and what the commands write."""

import json

import numpy as np
import pytest
from helpers import distorted, edit, pulled, write_strip

import femad
from femad import _compile
from femad.fem.mesh.interfaces import with_phase_map
from femad.fem.refinement import refined

PLATE = """[[specimens]]
name = "plate"
thickness = 2.0
outline = { rectangle = [[0, 0], [20, 20]] }
cell_size = 1.25
"""
SOFT = '[materials]\nmatrix = { law = "neo-hookean", mu = 0.3 }\n'


def simulated(folder, design):
    folder.mkdir(exist_ok=True)
    (folder / "design.toml").write_text(design)
    return femad.simulate(folder / "design.toml", folder)


def with_unknown_phases(path):
    text = path.read_text().split("[specimens.phases]")[0]
    specimen = "[[specimens]]" + text.partition("[[specimens]]")[2]
    specimen = specimen.replace('name = "plate"', 'name = "plate"\nphases = { learn = true }')
    path.write_text('[materials]\nmatrix = "neo-hookean"\nspot = "neo-hookean"\n' + specimen)
    return path


@pytest.mark.slow
def test_a_soft_inclusion_is_found(tmp_path):
    spot = 'inclusions = [{ material = "spot", centre = [9, 11], radius = 5 }]'
    design = (
        f'{SOFT}spot = {{ law = "neo-hookean", mu = 0.08 }}\n{PLATE}travel = 6.0\nsteps = 3\n{spot}'
    )
    result = femad.read_study(with_unknown_phases(simulated(tmp_path, design))).fit(
        uncertainty=False
    )
    mesh = result.predictions["plate"].experiment.mesh
    inside = (
        np.linalg.norm(mesh.quadrature_points.mean(axis=1)[:, :2] - np.array([[9, 11]]), axis=1) < 5
    )
    found = result.maps["plate"].phases == "spot"
    assert 2 * np.sum(inside & found) / (inside.sum() + found.sum()) > 0.85
    assert [law.mu for law in result.laws.values()] == pytest.approx([0.3, 0.08], rel=0.2)
    assert {"phases/plate", "stiffness/plate"} <= femad.figures(result).keys()


@pytest.mark.slow
def test_a_small_inclusions_band_allows_for_its_learned_shape(tmp_path):
    spot = 'inclusions = [{ material = "spot", centre = [9, 11], radius = 3 }]'
    design = (
        f'{SOFT}spot = {{ law = "neo-hookean", mu = 0.08 }}\n{PLATE}travel = 6.0\nsteps = 3\n{spot}'
    )
    result = femad.read_study(with_unknown_phases(simulated(tmp_path, design))).fit()
    for name, mu in (("matrix", 0.3), ("spot", 0.08)):
        low, high = result.uncertainty.parameters[name]["mu"]
        assert mu / 4 < low < mu < high < 2 * mu


@pytest.mark.slow
def test_plain_plates_get_no_inclusion(tmp_path):
    invented = 0
    for seed in range(20):
        noise = (
            f"noise = 0.03\nnoise_length = {seed % 2 * 2.0}\nclamped = {str(seed % 4 > 1).lower()}"
        )
        path = simulated(
            tmp_path / str(seed), f"seed = {seed}\n{SOFT}{PLATE}travel = 6.0\nsteps = 3\n{noise}"
        )
        result = femad.read_study(with_unknown_phases(path)).fit(uncertainty=False)
        invented += "spot" in result.maps["plate"].phases
    assert invented <= 1


def test_cells_follow_a_boundary():
    mesh = femad.box((20, 20, 1), (16, 16, 1), mirror=True)
    followed = with_phase_map(
        mesh, lambda at: np.where(np.hypot(*(at - 10).T) < 5.3, "in", "out"), True
    )
    shares = np.asarray(followed.phases["in"]).mean(axis=1)
    assert set(shares) == {0, 1}
    cells = np.asarray(followed.cells)
    rim = np.intersect1d(cells[shares == 0], cells[shares == 1])
    np.testing.assert_allclose(
        np.hypot(*(np.asarray(followed.points)[rim, :2] - 10).T), 5.3, atol=0.2
    )


@pytest.mark.slow
def test_a_biaxial_protocol_in_time_goes_through_the_commands(tmp_path, cli):
    law = """[materials.tape]
    law = "neo-hookean"
    mu = 0.3
    relaxation = { weights = [0.8], times = [2.0] }
    """
    grips = """grips = [
      { edge = "left", kind = "sliding" },
      { edge = "bottom", kind = "sliding" },
      { edge = "right", kind = "sliding", travel = 4.0 },
      { edge = "top", kind = "sliding", travel = 8.0 },
    ]
    protocol = [[2, 1.0], [12, 1.0], [14, 0.5]]
    steps = 5
    """
    study = simulated(tmp_path / "data", law + PLATE.replace("1.25", "4.0") + grips)
    cli("check", study, "--out", tmp_path / "check")
    assert "Verdict: good" in cli("fit", study, "--out", tmp_path / "out")
    tape = femad.load(tmp_path / "out/model.json")["tape"]
    assert [tape.shear_modulus, *tape.weights, *tape.times] == pytest.approx(
        [0.3, 0.8, 2], rel=0.05
    )
    assert "spectrum/tape" in (tmp_path / "out/report.html").read_text()
    origin = json.loads((tmp_path / "out/model.json").read_text())["origin"]
    assert origin["verdict"] == "good" and list(origin["data"]) == ["plate"]
    cli("export", tmp_path / "out/model.json", "--format", "febio", "--out", tmp_path / "febio")
    assert "judged good" in (tmp_path / "febio/tape.feb").read_text()


@pytest.mark.slow
def test_the_cache_is_trimmed_and_mended(tmp_path, cli, monkeypatch):
    study, cache = edit(write_strip(tmp_path), "white-box", "neo-hookean"), tmp_path / "cache"

    def fit():
        with cli.start(
            "fit", study, "--out", tmp_path / "out", "--overwrite", FEMAD_CACHE=str(cache)
        ) as run:
            return run.communicate()[0]

    fit()
    largest = max(cache.glob("*-cache"), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    users = ["cake.traced", "notes.txt", "page-cache"]
    for name in users:
        (cache / name).write_text("not femad's")
    assert "cache entry" not in fit() and largest.stat().st_size > 100
    monkeypatch.setattr(_compile, "_CACHE_BYTES", 0)
    _compile._trim(cache)
    assert sorted(path.name for path in cache.iterdir()) == users


@pytest.mark.parametrize("mirror", [True, False])
def test_halved_cells_carry_loads_phases_and_linear_fields(mirror):
    coarse = distorted(femad.box((3, 2, 2), (3, 2, 2 - mirror), mirror=mirror))
    left = np.asarray(coarse.quadrature_points)[:, :, 0] < 1.5
    coarse = coarse.with_phases(np.where(left, "a", "b"))
    fine = refined(coarse)
    assert len(fine.mesh.cells) == len(coarse.cells) * (4 if mirror else 8)
    centres = np.asarray(fine.mesh.quadrature_points).mean(axis=1)
    np.testing.assert_array_equal(fine.mesh.phases["a"].mean(axis=1), centres[:, 0] < 1.5)
    top = np.arange(len(coarse.points)) // 3 % 4 == 3
    bc = femad.BoundaryConditions(np.zeros((len(top), 3), bool), force=np.outer(top, [1, 2, 0]))
    np.testing.assert_allclose(fine.conditions(bc).force.sum(axis=0), bc.force.sum(axis=0))
    state = femad.State(fine.mesh.points, np.ones(len(fine.mesh.cells)), fine.mesh.points)
    back = fine.restricted(state)
    np.testing.assert_allclose(back.displacement, coarse.points)
    np.testing.assert_allclose(back.reactions.sum(axis=0), state.reactions.sum(axis=0))


def test_a_coarse_mesh_widens_the_band_and_is_named():
    """The data comes from a mesh four times as fine, which the estimate never sees."""
    coarse, fine = (femad.box((12, 6, 1), (2 * k, k, 1), mirror=True) for k in (2, 8))
    travel, law = np.linspace(0.5, 3, 12), femad.NeoHookean(0.5)
    force = femad.solve(fine, law, pulled(fine, travel)).reactions[:, fine.select("top"), 1].sum(1)
    specimen = femad.Specimen(
        "s", coarse, pulled(coarse, travel), [femad.Forces(coarse, "top", force)]
    )
    result = femad.fit(law, specimen)
    bias, bands = 0.5 / result.model.mu - 1, result.uncertainty
    assert bias > 0.02 and bias / 2 < bands.mesh_errors["s"]["force"] < bias
    low, high = bands.parameters["material"]["mu"]
    assert low < 0.5 < high and any("try cell_size" in text for text in bands.findings)
