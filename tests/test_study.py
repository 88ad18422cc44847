"""From a study file to specimens: pairing, grips, phases, and the slips that are caught."""

import numpy as np
import pytest
from helpers import edit, write_strip
from PIL import Image

import femad
from femad.fem.mesh.mesh import phase_labels

STRETCHES = np.array([1.2, 1.4, 1.6, 1.8])
FORCES = 12 * (STRETCHES - STRETCHES**-2)
OUTLINE = "outline = { rectangle = [[0, 0], [12, 20]] }"
SECOND = 'rubber = "white-box"', 'rubber = "white-box"\nhard = "neo-hookean"'


@pytest.fixture
def path(tmp_path):
    return write_strip(tmp_path)


def read(path):
    study = femad.read_study(path)
    return (
        study.experiments[0],
        " ".join(study.notes["strip"].facts),
        " ".join(study.notes["strip"].warnings),
    )


def machine_record(folder, largest=1.9):
    """With offsets, uneven in time, and unloading at the end."""
    time = np.linspace(0, 1, 800) ** 1.5 * (largest - 1) * 10
    s = 1 + time / 10
    rows = np.column_stack([time, 20 * (s - 1) + 130, 12 * (s - s**-2) + 0.05])
    back = np.column_stack([time[-1] + time[1:], rows[-2::-1, 1], 0.8 * rows[-2::-1, 2]])
    np.savetxt(
        folder / "force.csv",
        np.vstack([rows, back]),
        "%.9g",
        ",",
        header="Time,Extension,Load\n(s),(mm),(N)",
        comments="",
    )


def rewrite_frames(folder, change):
    for frame in folder.glob("frame*.csv"):
        rows = change(np.loadtxt(frame, delimiter=",", skiprows=1))
        np.savetxt(frame, rows, "%.10g", ",", header="x [mm],y [mm],u [mm],v [mm]", comments="")


@pytest.mark.parametrize("method", ["row", "grip travel", "time"])
def test_pairing(path, method):
    if method != "row":
        machine_record(path.parent)
    if method == "time":
        edit(path, '"frame*.csv"', '{ files = "frame*.csv", frame_rate = 0.5, start_time = 2.0 }')
    specimen, facts, _ = read(path)
    assert f"by {method}" in facts
    np.testing.assert_allclose(specimen.observations[0].measured, FORCES, rtol=1e-5)


def test_frames_past_the_record_are_left_out(path):
    machine_record(path.parent, largest=1.7)
    specimen, _, warnings = read(path)
    assert specimen.steps == 3 and "past the force record" in warnings and "frame4.csv" in warnings


def test_grips_ignore_outliers_and_lost_points(path):
    def spoil(rows):
        rows[62, 2:], rows[41, 2:], rows[104, 3] = np.nan, 0.0, 50.0
        return rows

    rewrite_frames(path.parent, spoil)
    specimen, _, warnings = read(path)
    exact = (np.asarray(specimen.mesh.points) - [6, 0, 0]) * [1.8**-0.5 - 1, 0.8, 0]
    held = np.asarray(specimen.bc.fixed)
    assert held.sum() == 2 * 2 * 13 * 2 and "short of the true edge" in warnings
    np.testing.assert_allclose(specimen.bc.displacement[-1][held], exact[held], atol=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        OUTLINE,
        'grips = ["bottom", { edge = "top", kind = "force" }]',
        'grips = ["top", "bottom"]\nobserve = ["force", "stretch"]\nmirror = false',
    ],
)
def test_the_true_law_predicts_the_strip(tmp_path, keys):
    path = edit(
        write_strip(tmp_path, extra=keys + "\ncell_size = 4.0"),
        '"frame*.csv"',
        '{ files = "frame*.csv", compare_at = "nodes" }',
    )
    study = femad.read_study(path)
    assert (
        max(femad.predict(femad.NeoHookean(0.5), study.experiments)["strip"].errors.values()) < 1e-7
    )


def test_force_alone_with_clamps(path):
    machine_record(path.parent)
    specimen, facts, _ = read(edit(path, 'dic = "frame*.csv"', f"{OUTLINE}\nsteps = 3"))
    assert "top (clamped)" in facts and [seen.name for seen in specimen.observations] == ["force"]
    np.testing.assert_allclose(
        specimen.bc.displacement[:, specimen.mesh.select("top")][:, 0],
        np.outer([6, 12, 18], [0, 1, 0]),
        atol=1e-6,
    )


def test_a_path_is_smoothed_region_by_region(tmp_path):
    def profile(distance):
        return np.where(distance < 5, 1.2 + 0.002 * distance**3, 2 - 0.03 * distance)

    distance = np.linspace(0, 12, 48)
    np.savetxt(
        tmp_path / "path.csv",
        np.column_stack([distance, profile(distance)]),
        delimiter=",",
        header="distance [mm],stretch",
        comments="",
    )
    keys = 'stretch_path = { file = "path.csv", start = [0, 10], end = [12, 10], breaks = [5] }'
    seen = read(write_strip(tmp_path, extra=keys))[0].observations[-1]
    assert seen.name == "path" and len(seen.points) == 200 and np.isnan(seen.measured[:-1]).all()
    np.testing.assert_allclose(seen.measured[-1], profile(seen.points[:, 0]), rtol=1e-9)


@pytest.mark.parametrize("source", ["table", "image", "upside down"])
def test_phases(path, source):
    def stiff_above_14(rows):
        strain = rows[-1, 3] / rows[-1, 1]
        rows[:, 3] = strain * (np.minimum(rows[:, 1], 14) + 0.1 * np.maximum(rows[:, 1] - 14, 0))
        return rows

    rewrite_frames(path.parent, stiff_above_14)
    if source == "table":
        rows = [
            f"{x + 0.5};{y + 0.5};{'HARD' if y >= 14 else 'rubber'}"
            for x in range(12)
            for y in range(20)
        ]
        (path.parent / "phases.csv").write_text("\n".join(["x;y;material", *rows]))
    else:
        mask = np.repeat((np.arange(40) < 12)[:, None], 24, axis=1)
        Image.fromarray(mask if source == "image" else mask[::-1]).save(path.parent / "phases.png")
    edit(
        edit(path, *SECOND),
        "thickness",
        f'phases = "phases.{"csv" if source == "table" else "png"}"\nthickness',
    )
    specimen, _, warnings = read(path)
    assert ("upside down" in warnings) == (source == "upside down")
    right = (phase_labels(specimen.mesh, "") == "hard") == (
        specimen.mesh.quadrature_points[..., 1] > 14
    )
    assert right.all() == (source != "upside down")


def test_a_challenge_archive(path):
    grid = np.moveaxis(np.mgrid[0:12.1, 20:-0.1:-1], 0, -1)
    s = np.concatenate([[1], STRETCHES])
    moved = grid[None] * np.column_stack([s**-0.5 - 1, s - 1])[:, None, None]
    label = np.where(np.linalg.norm(grid - [6, 10], axis=-1) < 3, 2, 7)
    np.savez(
        path.parent / "22.npz",
        DIC_X=grid,
        DIC_disp=moved,
        instron_disp=20 * (s - 1),
        instron_force=12 * (s - s**-2),
        label=label,
    )
    specimen, facts, _ = read(
        edit(edit(edit(path, *SECOND), "frame*.csv", "22.npz"), 'force = "force.csv"', "")
    )
    assert '2 is "hard", 7 is "rubber"' in facts
    np.testing.assert_allclose(specimen.observations[0].measured, FORCES)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("thickness", "thicknes", '"strip": there is no key "thicknes". Did you mean "thickness"'),
        ("2.0", "-2.0", "thickness: this should be greater than 0"),
        ("2.0", "2,0", "decimals with a point"),
        ('"white-box"', '"whitebox"', 'Did you mean "white-box"'),
        ('"white-box"', '{ law = "gent", c10 = 1 }', 'has no "c10"'),
        ("frame*", "farme*", "matches no frame"),
        ("force.csv", "forces.csv", "forces.csv: doesn't exist"),
        ('"force.csv"', '{ file = "force.csv", sign = -1 }', "force.sign"),
        ('"force.csv"', "[1.0, 2.0]", "2 rows for 4 frames"),
        ("thickness", 'grips = ["bottom", "tpo"]\nthickness', 'Did you mean "top"'),
        ("thickness", 'role = "tset"\nthickness', 'Did you mean "test"'),
        ("thickness", "pixels_per_mm = 20\nthickness", "Remove pixels_per_mm"),
        (
            "thickness",
            "outline = { rectangle = [[0, -20], [12, 0]] }\nthickness",
            "misses the DIC points",
        ),
        ("thickness", "cell_size = 1e-4\nthickness", "limit"),
        ("[materials]", "version = 2\n[materials]", "Upgrade femad"),
        (*SECOND, "Give it a material, or phases"),
    ],
)
def test_slips_in_the_study(path, old, new, message):
    with pytest.raises(femad.InputError, match=message) as caught:
        femad.read_study(edit(path, old, new))
    assert "study.toml" in str(caught.value)


def test_slips_in_the_frames(path):
    rewrite_frames(path.parent, lambda rows: rows * [1, 1, -1, 1])
    assert "sign flipped" in read(path)[2]
    rewrite_frames(path.parent, lambda rows: rows * 23)
    assert "really in pixels" in read(path)[2]
    rewrite_frames(path.parent, lambda rows: rows * [1, 1, 1, -1])
    with pytest.raises(femad.InputError, match="flipped against its axis"):
        read(path)


def test_a_study_in_a_code_page_is_not_guessed_at(path):
    text = path.read_text()
    path.write_bytes(f"# Dicke in µm gemessen\n{text}".encode("cp1252"))
    assert read(path)[0].name == "strip"
    path.write_bytes(text.replace("strip", "Образец").encode("cp1251"))
    with pytest.raises(femad.InputError, match="Save it as UTF-8"):
        femad.read_study(path)
