"""Whole studies on outside data."""

import json

import jax
import numpy as np
import pytest

import femad

LAWS = ["white-box", "grey-box"]


def study_of_curves(folder, law, entries, training=""):
    text = f'[materials]\nrubber = "{law}"\n[training]\n{training}\n'
    for name, mode, file, keys in entries:
        text += (
            f'[[curves]]\nname = "{name}"\nmode = "{mode}"\nfile = "{file.as_posix()}"\n{keys}\n'
        )
    (folder / "study.toml").write_text(text)
    result = femad.read_study(folder / "study.toml").fit()
    assert result.converged
    return result, np.array([it.errors["stress"] for it in result.predictions.values()])


@pytest.mark.parametrize("law", LAWS)
def test_printed_plate(data, law):
    study = femad.read_study(data / "printed-plates/stiff3.toml")
    if law == "grey-box":
        study.laws.update(
            {
                name: femad.GreyBoxCANN(key=jax.random.key(seed))
                for seed, name in enumerate(study.laws)
            }
        )
    result = study.fit(uncertainty=False)
    errors = result.predictions["stiff3"].errors
    assert result.converged and result.iterations <= 30
    assert errors["displacement"] <= 0.036 and errors["force"] <= 0.04
    assert result.laws["matrix"].shear_modulus == pytest.approx(0.22, rel=0.1)
    assert result.laws["inclusion"].shear_modulus == pytest.approx(1.35, rel=0.1)


def test_perforated_strips(data, cli, tmp_path):
    cli("fit", data / "felupe/perforated/study.toml", "--out", tmp_path)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    law = femad.load(tmp_path / "model.json")["rubber"]
    unseen = metrics["specimens"]["three_holes"]
    assert unseen["force_error"] <= 0.015 and unseen["displacement_error"] <= 0.005
    assert np.count_nonzero(law.weights) <= 4
    stretch, uniaxial, _, equibiaxial = np.loadtxt(
        data / "felupe/perforated/true_nominal_stress.csv", delimiter=",", skiprows=2
    ).T
    np.testing.assert_allclose(
        femad.nominal_stress(law, "uniaxial", stretch[:15]), uniaxial[:15], rtol=0.01
    )
    np.testing.assert_allclose(
        femad.nominal_stress(law, "equibiaxial", stretch), equibiaxial, rtol=0.25
    )
    widths = {
        mode: it["high"][-1] - it["low"][-1]
        for mode, it in metrics["materials"]["rubber"]["stress_bands"].items()
    }
    assert widths["equibiaxial"] > 10 * widths["uniaxial"]


def test_perforated_strips_without_their_meshes(data, tmp_path):
    folder = data / "felupe/perforated"
    lines = [
        it for it in (folder / "study.toml").read_text().splitlines() if not it.startswith("mesh")
    ]
    text = "\n".join(
        it.replace('= "', f'= "{folder.as_posix()}/') if it.startswith(("dic", "force")) else it
        for it in lines
    )
    (tmp_path / "study.toml").write_text(text)
    study = femad.read_study(tmp_path / "study.toml")
    assert "with 6 holes" in str(study.notes["six_holes"]) and "with 3 holes" in str(
        study.notes["three_holes"]
    )
    result = study.fit(uncertainty=False)
    assert result.converged and result.predictions["three_holes"].errors["force"] < 0.05


@pytest.mark.parametrize(
    ("law", "training", "limit"),
    [("white-box", "discovery = false", 0.043), ("grey-box", "", 0.044), ("white-box", "", 0.065)],
)
def test_meunier(data, tmp_path, law, training, limit):
    keys = 'columns = { stress = 1, stretch = 2 }\nunit = "MPa"\nrange = [1, 9]'
    entries = [
        (it, mode, data / f"curves/meunier/{it}/stress_stretch.txt", keys)
        for it, mode in (("UT", "uniaxial"), ("PS", "pure-shear"))
    ]
    assert np.sqrt(np.mean(study_of_curves(tmp_path, law, entries, training)[1] ** 2)) <= limit


@pytest.mark.parametrize(
    ("law", "training"), [("white-box", ""), ("grey-box", ""), ("white-box", "pretrain = {}")]
)
def test_treloar(data, tmp_path, law, training):
    modes = ("uniaxial", "pure-shear", "equibiaxial")
    entries = [
        (it, it, data / f"curves/treloar/{it.replace('-', '_')}_steinmann.csv", "") for it in modes
    ]
    assert study_of_curves(tmp_path, law, entries, training)[1].max() < 0.06


def test_brain(data, tmp_path):
    file = data / "curves/brain/CANNsBRAINdata.xlsx"
    entries = [
        ("axial", "uniaxial", file, 'sheet = "Sheet1"\ncolumns = { stretch = 1, stress = 2 }'),
        ("shear", "simple-shear", file, 'sheet = "Sheet1"\ncolumns = { shear = 3, stress = 4 }'),
    ]
    result, errors = study_of_curves(tmp_path, "white-box", entries)
    assert result.predictions["axial"].experiment.stress[0] == pytest.approx(-1.1484e-3)
    # The cortex is far stiffer in compression than in tension, which only I2 can express.
    assert errors.max() < 0.25 and not result.laws["rubber"].weights[:4].any()
