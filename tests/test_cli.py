"""The command, run as users run it."""

import html.parser
import importlib.metadata
import json
import os
import signal
import socket
import subprocess
import sys
from unittest import mock

import jax
import meshio
import numpy as np
import pytest
from helpers import FIXTURES, edit, relative

import femad
import femad.cli

NASTY = '<script>"$x_$/[red]\n&'
DESIGN = f"""
[materials]
{json.dumps(NASTY)} = {{ law = "mooney-rivlin", c10 = 0.2, c01 = 0.04 }}
""" + "".join(
    f"""
[[specimens]]
name = {json.dumps(name)}
role = "{role}"
thickness = 1.5
outline = {{ rectangle = [[0, 0], [{width}, 12]] }}
clamped = true
travel = {travel}
steps = 4
cell_size = 2.0
refinement = 1.0
dic_spacing = 0.6
noise = 0.005
"""
    for name, role, width, travel in (("short", "train", 12, 6.0), (NASTY, "test", 10, 14.0))
)


@pytest.fixture(scope="module")
def study(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    (folder / "design.toml").write_text(DESIGN)
    cli("simulate", folder / "design.toml", "--out", folder)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def fitted(cli, study):
    out = study.parent / "fitted"
    return out, cli("fit", study, "--out", out)


def test_fit_recovers_the_law_and_marks_extrapolation(fitted):
    out, printed = fitted
    metrics = json.loads((out / "metrics.json").read_text(encoding="utf-8"))
    assert metrics["training"]["converged"] and metrics["specimens"][NASTY]["force_error"] < 0.02
    assert (
        metrics["specimens"]["short"]["displacement_error"] < 0.003
        and metrics["specimens"]["short"]["stretch_error"] < 0.01
    )
    assert metrics["specimens"][NASTY]["outside_trained_range"] == [False, True, True, True]
    assert "outside the trained range" in printed and "[red]" in printed and "[MPa]" in printed
    assert len(metrics["specimens"][NASTY]["force_band"]["low"]) == 4
    assert femad.load(out / "model.json")[NASTY].shear_modulus == pytest.approx(0.48, rel=0.02)
    assert sorted(path.name for path in out.iterdir()) == [
        ".femad-files.json",
        "curves",
        "fields",
        "metrics.json",
        "model.json",
        "parameters.csv",
        "parameters.tex",
        "report.html",
    ]


@pytest.mark.slow
def test_version_1_designs_and_metrics_hold(cli, tmp_path):
    study = femad.simulate(FIXTURES / "design-v1.toml", tmp_path)
    cli("predict", study, "--model", tmp_path / "true_model.json", "--out", tmp_path / "out")
    stored, today = (
        json.loads(path.read_text(encoding="utf-8"))
        for path in (FIXTURES / "metrics-v1.json", tmp_path / "out/metrics.json")
    )
    assert stored.keys() <= today.keys() and today["specimens"]["strip"]["force_error"] < 0.01
    assert stored["specimens"]["strip"].keys() <= today["specimens"]["strip"].keys()


def test_fields_open(fitted):
    grid = meshio.read(fitted[0] / "fields/short.004.vtu")
    assert grid.point_data["displacement"][:, 1].max() == pytest.approx(6.0, abs=0.01)
    assert (
        grid.cell_data["cauchy_stress"][0].shape == (36, 9)
        and len(list(fitted[0].glob("fields/*.pvd"))) == 2
    )


def test_the_report_is_offline_and_names_stay_text(fitted):
    tags, texts = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((fitted[0] / "report.html").read_text(encoding="utf-8"))
    assert [tag for tag, _ in tags].count("script") == 1 and NASTY in texts
    sources = [
        attributes[key] for _, attributes in tags for key in ("src", "href") if key in attributes
    ]
    assert len(sources) >= 18 and all(source.startswith("data:image/png") for source in sources)


def test_predict_repeats_the_fits_errors(cli, study, fitted, tmp_path):
    cli("predict", study, "--model", fitted[0] / "model.json", "--out", tmp_path)
    again, first = (
        json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
        for folder in (tmp_path, fitted[0])
    )
    assert again["specimens"][NASTY]["force_error"] == pytest.approx(
        first["specimens"][NASTY]["force_error"], rel=1e-5
    )
    assert "training" not in again and (tmp_path / "report.html").exists()


def test_an_earlier_result_is_kept(cli, study, fitted):
    before = (fitted[0] / "model.json").stat().st_mtime_ns
    assert "--overwrite" in cli("fit", study, "--out", fitted[0], status=1)
    assert (fitted[0] / "model.json").stat().st_mtime_ns == before


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_resume_after_an_interruption(cli, study, fitted, tmp_path, name):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    with cli.start("fit", study, "--out", tmp_path, PYTHONUNBUFFERED="1") as process:
        next(line for line in process.stdout if line.startswith("Iteration 1"))
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.stdout.read()
    assert process.returncode != 0 and not (tmp_path / "metrics.json").exists()
    assert "Iteration 1:" not in cli("fit", study, "--out", tmp_path, "--resume")
    assert (tmp_path / "model.json").read_bytes() == (fitted[0] / "model.json").read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="needs JAX's CPU collectives")
@pytest.mark.slow
def test_two_processes_fit_as_one(cli, study, fitted, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    local = {
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "GLOO_SOCKET_IFNAME": "lo",
        "JAX_NUM_CPU_DEVICES": "2",
    }
    processes = [
        cli.start(
            "fit",
            study,
            "--out",
            tmp_path,
            "--coordinator",
            address,
            "--processes",
            2,
            "--process-id",
            index,
            **local,
        )
        for index in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=2400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], outputs
    shared, single = (femad.load(folder / "model.json")[NASTY] for folder in (tmp_path, fitted[0]))
    assert relative(shared.weights, single.weights) < 1e-9


@pytest.mark.parametrize(
    ("launcher", "detection"),
    [
        ({}, "deactivate"),
        ({"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2"}, "deactivate"),
        ({"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "1"}, None),
        (
            {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "1", "SLURM_GPUS_PER_TASK": "2"},
            "deactivate",
        ),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, "deactivate"),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, None),
    ],
)
def test_a_process_takes_all_its_gpus_unless_it_shares_them(monkeypatch, launcher, detection):
    initialize = mock.create_autospec(jax.distributed.initialize)
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(femad.cli, "_commands", mock.Mock())
    command = "fit study.toml --out out --coordinator first:7341 --processes 2 --process-id 1"
    with mock.patch.dict(os.environ, launcher, clear=True):
        femad.cli.app(command.split(), standalone_mode=False)
    initialize.assert_called_once_with(
        coordinator_address="first:7341",
        num_processes=2,
        process_id=1,
        cluster_detection_method=detection,
    )


def test_check_draws_and_names_mistakes(cli, study, tmp_path):
    assert "paired with the frames by row" in cli("check", study, "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 2
    (tmp_path / "study.toml").write_bytes(study.read_bytes())
    assert 'Did you mean "thickness"' in cli(
        "check", edit(tmp_path / "study.toml", "thickness", "thikness"), status=1
    )


@pytest.mark.slow
def test_distil_and_export(cli, tmp_path):
    assert "psi = " in cli("distil", FIXTURES / "model-v1.json", "--out", tmp_path)
    cli("export", tmp_path / "model.json", "--format", "febio", "--out", tmp_path)
    assert len(list(tmp_path.glob("*.feb"))) == 7
    stresses = [
        femad.nominal_stress(femad.load(path)["grey-box"], "uniaxial", np.linspace(1, 2.5, 9))
        for path in (tmp_path / "model.json", FIXTURES / "model-v1.json")
    ]
    assert relative(*stresses) < 0.005


def test_help_needs_neither_jax_nor_matplotlib():
    output = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "femad", "--help"],
        capture_output=True,
        encoding="utf-8",
        check=True,
    )
    assert "simulate" in output.stdout and "femad.cli" in output.stderr
    assert " jax" not in output.stderr and " matplotlib" not in output.stderr


def test_the_version_is_the_same_everywhere(cli, fitted):
    version = importlib.metadata.version("femad")
    assert femad.__version__ == version != "0.1.0"
    assert cli("--version") == f"femad {version}\n"
    model = json.loads((fitted[0] / "model.json").read_text(encoding="utf-8"))
    assert model["origin"]["femad"] == version
    assert f"with femad {version} " in (fitted[0] / "report.html").read_text(encoding="utf-8")


def test_a_fit_of_curves_compiles_nothing_and_loads_no_more_than_it_uses(tmp_path):
    rows = "".join(f"{x},{0.5 * (x - x**-2)}\n" for x in np.linspace(1, 3, 20))
    (tmp_path / "pull.csv").write_text(f"stretch,stress [MPa]\n{rows}")
    curve = '[[curves]]\nname = "pull"\nmode = "uniaxial"\nfile = "pull.csv"\n'
    (tmp_path / "study.toml").write_text(f'[materials]\nrubber = "library"\n{curve}')
    output = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "femad", "fit", "study.toml", "--out", "out"],
        capture_output=True,
        encoding="utf-8",
        check=True,
        cwd=tmp_path,
        env=os.environ | {"FEMAD_CACHE": "", "JAX_LOG_COMPILES": "1"},
    )
    assert "0.25 (I1 - 3)" in output.stdout and "Finished tracing" in output.stderr
    for unwanted in ("XLA compilation", " optax", " meshio", " scipy.interpolate", "pyplot"):
        assert unwanted not in output.stderr
