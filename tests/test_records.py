"""Tests as labs run them. Each case writes its own input, in the layout of a real export."""

import itertools

import numpy as np
import pytest
from helpers import edit, write_strip

import femad
from femad.lab import units
from femad.lab.records import history

STRIP = "thickness = 2.0\noutline = { rectangle = [[0, 0], [10, 50]] }\ncell_size = 5.0\n"
POINTS = np.mgrid[0:20.1:2, 0:40.1:2].reshape(2, -1).T


def pull(travel):
    stretch = 1 + np.asarray(travel) / 50
    return 10 * (stretch - stretch**-2)


def write(path, header, *columns, separator=",", encoding="utf-8"):
    np.savetxt(
        path,
        np.column_stack(columns),
        "%.9g",
        separator,
        header=header,
        comments="",
        encoding=encoding,
    )


def read(folder, keys, table="specimens", law='"neo-hookean"'):
    (folder / "study.toml").write_text(f'[materials]\nm = {law}\n[[{table}]]\nname = "s"\n{keys}')
    study = femad.read_study(folder / "study.toml")
    notes = study.notes["s"]
    return study.setups["s"], " ".join(notes.facts + notes.warnings)


def steps_of(folder, keys='force = "f.csv"', **options):
    setup, notes = read(folder, STRIP + keys, **options)
    return setup.travel[-1], setup.experiment.observations[0].measured, notes


def curve(folder, keys="", mode="uniaxial", **options):
    setup, notes = read(folder, f'mode = "{mode}"\nfile = "c.csv"\n{keys}', "curves", **options)
    return setup.experiment, notes


def random_record(rng):
    """Dwell, a ramp with holds on the way, then perhaps a hold, cycles or a break."""
    travel, share = [np.zeros(rng.integers(1, 300))], []
    share.append(np.ones(len(travel[0])))
    corners = np.r_[0, np.sort(rng.uniform(4, 18, rng.integers(3))), 20]
    for start, end in itertools.pairwise(corners):
        travel.append(np.arange(start, end, rng.uniform(0.03, 0.1))[1:])
        share.append(np.ones(len(travel[-1])))
        if end < 20 or rng.random() < 0.5:
            travel.append(np.full(rng.integers(40, 2000), end))
            share.append(0.7 + 0.3 * np.exp(-np.arange(len(travel[-1])) / 20))
    if (ending := rng.integers(3)) == 1:
        travel.append(20 - 18 * np.abs(np.sin(np.linspace(0, rng.uniform(1, 9), 600))))
        share.append(np.full(600, 0.6))
    elif ending == 2:
        travel.append(np.linspace(20.05, 24, 70))
        share.append(np.full(70, 0.01))
    travel, share = np.concatenate(travel), np.concatenate(share)
    noise = rng.normal(size=(2, len(travel))) * rng.uniform(0, [[0.02], [0.015]])
    return travel + noise[0] + rng.uniform(-50, 50), pull(travel) * share + noise[1] + 0.1


def test_each_step_lies_on_the_first_loading(tmp_path):
    for seed in (*range(60), 217, 256, 398):  # the last have two holds close together
        write(
            tmp_path / "f.csv",
            "Position (mm),Load (N)",
            *random_record(np.random.default_rng(seed)),
        )
        travel, force, _ = steps_of(tmp_path)
        assert travel[-1] > 19.5, seed
        np.testing.assert_allclose(force, pull(travel), atol=0.12, err_msg=str(seed))


@pytest.mark.parametrize(
    ("after", "words"),
    [
        ([[20.0] * 30, np.linspace(8.8, 6, 30)], "a hold"),
        ([[20.5, 21, 22], [0.1, 0, 0]], "broke"),
        ([[15, 9, 2], [6, 3, 0]], "unloads"),
    ],
)
def test_what_follows_the_ramp_is_named_and_dropped(tmp_path, after, words):
    ramp = np.linspace(0, 20, 21)
    write(
        tmp_path / "f.csv",
        "Extension [mm],Load [N]",
        np.r_[ramp, after[0]] - 25,
        np.r_[pull(ramp), after[1]],
    )
    travel, force, notes = steps_of(tmp_path)
    assert (travel[-1], force[-1]) == pytest.approx((20, pull(20))) and words in notes


def test_step_relaxation_takes_the_ramps_alone(tmp_path):
    ramp = np.linspace(0, -10, 11)
    travel = np.r_[ramp[:6], [-5] * 9, ramp[6:], [-10] * 9]
    write(
        tmp_path / "f.csv",
        "Extension [mm],Load [N]",
        travel,
        pull(travel) * np.where(np.diff(travel, prepend=1), 1, 0.3),
    )
    travel, force, _ = steps_of(tmp_path)
    np.testing.assert_allclose(force, pull(travel))


def test_a_preload_at_an_absolute_position(tmp_path):
    ramp = np.linspace(0, 20, 41)
    header = '"Position(Frame (0,1):Position) (mm)","Load(Frame (0,1):Load) (N)"'
    write(tmp_path / "f.csv", header, 30 + ramp, 1 + pull(ramp))
    travel, force, notes = steps_of(tmp_path)
    assert (travel[-1], force[-1]) == pytest.approx((20, 1 + pull(20))) and "tare = true" in notes
    assert steps_of(tmp_path, 'force = { file = "f.csv", tare = true }')[1][-1] == pytest.approx(
        pull(20)
    )


def test_a_closing_gap_is_not_tension(tmp_path):
    gap = np.linspace(0, -2, 21)
    write(tmp_path / "f.csv", "Gap (microns),Normal force (N)", 1e4 + 1e3 * gap, -pull(gap))
    keys = 'force = { file = "f.csv", columns = { travel = "Gap" } }'
    with pytest.raises(femad.InputError, match=r"force\.sign = -1"):
        steps_of(tmp_path, keys)
    travel, force, _ = steps_of(tmp_path, keys[:-1] + ", sign = -1 }")
    assert (travel[-1], force[-1]) == pytest.approx((-2, pull(-2)))


def test_each_axis_has_its_own_record(tmp_path):
    ramp = np.linspace(0, 1, 21)
    write(
        tmp_path / "f.csv",
        "Load (N),Position (mm),Load2 (N),Position2 (mm)",
        *np.outer([44, 8, 22, 6], ramp),
    )
    assert "only one axis" in steps_of(tmp_path)[2]
    force = 'force = {{ file = "f.csv", columns = {{ force = "{}" }} }}'
    own = '{{ edge = "{}", kind = "sliding", ' + force + " }}"
    rollers = '{ edge = "left", kind = "sliding" }, { edge = "bottom", kind = "sliding" }'
    setup, _ = read(
        tmp_path,
        f"{STRIP}grips = [{rollers}, {own.format('right', 'Load')}, {own.format('top', 'Load2')}]",
    )
    assert [travel[-1] for travel in setup.travel] == pytest.approx([8, 6])
    assert [seen.measured[-1] for seen in setup.experiment.observations] == pytest.approx([44, 22])
    x, y = 1.8, 1.12
    forces = femad.predict(femad.NeoHookean(0.5), setup.experiment)["s"].values
    assert [force[-1] for force in forces] == pytest.approx(
        [50 * (x - x**-3 * y**-2), 10 * (y - y**-3 * x**-2)]
    )


def test_a_days_hold_takes_few_steps(tmp_path):
    time = np.r_[np.linspace(0, 10, 100), np.linspace(10.9, 86400, 100_000)]
    travel = np.minimum(2 * time, 20)
    write(tmp_path / "f.csv", "Time (seconds),Travel (mm),Force (N)", time, travel, pull(travel))
    relaxing = '{ law = "white-box", relaxation = 2 }'
    found = read(tmp_path, STRIP + 'force = "f.csv"', law=relaxing)[0].experiment.time
    assert len(found) < 20 and found[-1] == 86400 and np.isclose(found, 10).any()
    write(tmp_path / "f.csv", "Travel (mm),Force (N)", travel, pull(travel))
    with pytest.raises(femad.InputError, match="has no time"):
        read(tmp_path, STRIP + 'force = "f.csv"', law=relaxing)


@pytest.mark.parametrize("keys", ["", ", frame_rate = 1.0, start_time = 1.0"])
def test_frames_in_a_hold_are_left_out(tmp_path, keys):
    path = edit(write_strip(tmp_path), '"frame*.csv"', f'{{ files = "frame*.csv"{keys} }}')
    for frame in range(5, 31):
        (tmp_path / f"frame{frame}.csv").write_bytes((tmp_path / "frame4.csv").read_bytes())
    time = np.linspace(0, 30, 301)
    s = 1 + 0.2 * np.minimum(time, 4)
    relaxed = 0.7 + 0.3 * np.exp(-np.maximum(time - 4, 0))
    write(
        tmp_path / "force.csv",
        "t [s],travel [mm],force [N]",
        time,
        20 * (s - 1),
        12 * (s - s**-2) * relaxed,
    )
    force = femad.read_study(path).experiments[0].observations[0].measured
    np.testing.assert_allclose(force, (12 * (s - s**-2))[10:41:10], rtol=1e-4)


@pytest.mark.parametrize("order", [1, -1])
def test_clamps_agree_with_the_file_and_the_dic(tmp_path, order):
    grips = ", ".join(
        f'{{ edge = "{edge}", kind = "clamped" }}' for edge in ("bottom", "top")[::order]
    )
    path = write_strip(tmp_path, extra=f"grips = [{grips}]")
    travel = np.array([4.0, 8, 12, 16])
    write(tmp_path / "force.csv", "travel [mm],force [N]", travel, pull(travel))
    specimen = femad.read_study(path).experiments[0]
    for edge, expected in (("bottom", 0 * travel), ("top", travel)):
        np.testing.assert_allclose(
            specimen.bc.displacement[:, specimen.mesh.select(edge), 1][:, 0], expected
        )
    write(tmp_path / "force.csv", "travel [mm],force [N]", 1.3 * travel, pull(travel))
    assert "but the DIC shows 16 mm" in str(femad.read_study(path).notes)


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


def motion(stretch):
    return POINTS * [stretch**-0.5 - 1, stretch - 1]


def tilted(flat):
    return np.c_[0.9 * flat[:, 0], flat[:, 1], 0.19**0.5 * flat[:, 0]]


MATCHID = "disp.Horizontal Displacement U [mm],disp.Vertical Displacement V [mm]"
LAYOUTS = {
    "ARAMIS": (
        "# force: 1\n#  x_undef [mm],y_undef [mm],z_undef [mm],u [mm],v [mm],w [mm]",
        lambda u: (tilted(POINTS), tilted(u)),
        "",
    ),
    "ARAMIS, named": (
        "x_undef [mm],y_undef [mm],z_undef [mm],u,v,w",
        lambda u: (tilted(POINTS), tilted(u)),
        ', columns = { x = "x_undef", y = "y_undef" }',
    ),
    "MatchID": (f"coor.Image X [mm],coor.Image Y [mm],{MATCHID}", lambda u: (POINTS, u), ""),
    "MatchID stereo": (
        "Coordinates.Image X [Pixel],Coordinates.Image Y [Pixel],coor.X [mm],coor.Y [mm],"
        f"coor.Z [mm],{MATCHID},disp.Out-Of-Plane: W [mm]",
        lambda u: (10 * POINTS, tilted(POINTS), tilted(u)),
        "",
    ),
    "OpenCorr stereo": (
        "x,y,u,v,w,ref_x,ref_y,ref_z",
        lambda u: (10 * POINTS, tilted(u), tilted(POINTS)),
        "",
    ),
    "DICe stereo": (
        ",".join(
            [
                "COORDINATE_X,COORDINATE_Y,DISPLACEMENT_X,DISPLACEMENT_Y",
                *(f"MODEL_{k}_{x}" for k in ("COORDINATES", "DISPLACEMENT") for x in "XYZ"),
            ]
        ),
        lambda u: (10 * POINTS, 10 * u, tilted(POINTS), tilted(u)),
        "",
    ),
    "VIC-3D without W": (
        "X,Y,U,V,x,y,u,v,sigma",
        lambda u: (POINTS, u, 9 * POINTS, 9 * u, 0 * u[:, 0]),
        "",
    ),
    "deformed": ("x [mm],y [mm],u [mm],v [mm]", lambda u: (POINTS + u, u), ""),
    "current": ("x [mm],y [mm]", lambda u: (POINTS + u,), ""),
    "coordinates apart": ("u [mm],v [mm]", lambda u: (u,), ', coordinates = "nodes.txt"'),
}


def frames(folder, header, columns, keys="", stretches=(1.0, 1.1, 1.2), more="", **options):
    separator = options.get("separator", ",")
    for index, stretch in enumerate(stretches):
        write(
            folder / f"f{index}.csv",
            header.replace(",", separator),
            *columns(motion(stretch)),
            **options,
        )
    forces = [20 * (s - s**-2) for s in stretches]
    return read(
        folder, f'thickness = 2.0\ndic = {{ files = "f*.csv"{keys} }}\nforce = {forces}\n{more}'
    )


@pytest.mark.parametrize(
    ("separator", "encoding"), [(",", "utf-8"), (";", "utf-16"), ("\t", "utf-8-sig")]
)
@pytest.mark.parametrize("name", LAYOUTS)
def test_dic_layouts(tmp_path, name, separator, encoding):
    write(tmp_path / "nodes.txt", "", POINTS)
    setup, _ = frames(tmp_path, *LAYOUTS[name], separator=separator, encoding=encoding)
    np.testing.assert_allclose(np.ptp(setup.dic.points, axis=0), [20, 40], rtol=1e-6)
    np.testing.assert_allclose(setup.travel[0], [4, 8], rtol=1e-5)


def test_increments(tmp_path):
    totals = iter(np.diff([motion(s) for s in (1, 1.1, 1.2, 1.3)] * 2, axis=0)[[0, 1, 2] * 2])
    layout = "x [mm],y [mm],u [mm],v [mm]", lambda _: (POINTS, next(totals))
    with pytest.raises(femad.InputError, match=r"dic\.increments = true"):
        frames(tmp_path, *layout, stretches=(1.1, 1.2, 1.3))
    setup, _ = frames(tmp_path, *layout, ", increments = true", (1.1, 1.2, 1.3))
    np.testing.assert_allclose(setup.travel[0], [4, 8, 12], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "keys"), [("ZNCC", ""), ("q", ', columns = { valid = "q" }, valid_above = 0.5')]
)
def test_a_quality_column(tmp_path, name, keys):
    hole = np.linalg.norm(POINTS - [10, 20], axis=1) < 6.1
    layout = f"x [mm],y [mm],u [mm],v [mm],{name}", lambda u: (POINTS, u, np.where(hole, 0.3, 0.99))
    setup, notes = frames(tmp_path, *layout, keys)
    assert len(setup.dic.points) == np.sum(~hole) and "with 1 hole" in notes


def test_a_small_davis_specimen_loses_its_mask(tmp_path):
    mask = np.mgrid[30:190:2, 0:160:2].reshape(2, -1).T
    header = '#DaVis 8.1 2D-vector "position" "mm" "position" "mm" "displacement" "mm"'
    setup, _ = frames(
        tmp_path,
        header,
        lambda u: (np.r_[POINTS, mask], np.r_[u + u[-1], 0 * mask]),
        separator="\t",
    )
    assert len(setup.dic.points) == len(POINTS)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ('#DaVis 8.1 2D-vector "" "mm" "velocity" "m/s"', lambda u: (POINTS, u), "velocities"),
        ("x [mm],y [mm],u [mm/s],v [mm/s]", lambda u: (POINTS, u), "velocities"),
        ("x [px],y [px],u [mm],v [mm]", lambda u: (POINTS, u), "pixels"),
        (
            "x [mm],y [mm],z [mm],u,v,w",
            lambda u: (
                np.tile(POINTS, (2, 1)),
                np.repeat([0, 1], len(u)),
                np.tile(u, (2, 2))[:, :3],
            ),
            "Volume data",
        ),
    ],
)
def test_what_is_not_surface_motion_is_refused(tmp_path, header, columns, message):
    with pytest.raises(femad.InputError, match=message):
        frames(tmp_path, header, columns)


def test_a_text_with_no_table_is_named(tmp_path):
    (tmp_path / "f1.vtu").write_text('<?xml version="1.0"?>\n<Piece NumberOfPoints="4">\n')
    with pytest.raises(femad.InputError, match=r"f1\.vtu"):
        read(tmp_path, 'thickness = 2.0\ndic = "f1.vtu"\nforce = 1.0')


def write_deck(folder, kind, cells, more):
    nodes = "".join(f"{3 * j + i + 1}, {5 * i}.D0, {10 * j}\n" for j in range(7) for i in range(3))
    rows = "".join(f"{k}, {', '.join(map(str, cell))}\n" for k, cell in enumerate(cells, 1))
    (folder / "m.inp").write_text(
        f"*Part, name=P\n*Node\n{nodes}*Element,\n type={kind}\n{rows}{more}"
    )


QUADS = [np.array([1, 2, 5, 4]) + i + 3 * j for j in range(6) for i in range(2)]
DECK = 'thickness = 2.0\nmesh = "m.inp"\ngrips = ["low", "Set-1"]\ntravel = 6.0\nforce = 5.3\n'
ASSEMBLY = """*Element, type=T2D2\n99, 1, 2\n*Nset, nset=Set-1, generate\n1, 21, 1
*Orientation, name=O, system=CYLINDRICAL\n0,0,0,0,0,1\n*End Part\n*Assembly, name=A
*Instance, name=P-1, part=P\n*End Instance\n*Nset, nset=Set-1, instance=P-1\n19, 20, 21
*Nset, nset=low\nP-1.1, P-1.2, P-1.3\n*End Assembly\n*Amplitude, name=A, input=a.txt\n"""


@pytest.mark.parametrize(
    ("kind", "cells", "held"),
    [("S4R5", QUADS, 6), ("CPE3", [q[k] for q in QUADS for k in ([0, 1, 2], [0, 2, 3])], 10)],
)
def test_abaqus_forms_and_triangles(tmp_path, kind, cells, held):
    write_deck(tmp_path, kind, cells, ASSEMBLY)
    setup, notes = read(tmp_path, DECK)
    assert [grip.nodes.sum() for grip in setup.grips] == [held, held]
    assert ("plane-strain elements" in notes) == (kind == "CPE3")
    rollers = DECK.replace(
        '"low", "Set-1"', '{ edge = "low", kind = "sliding" }, { edge = "Set-1", kind = "sliding" }'
    )
    found = femad.predict(
        femad.NeoHookean(0.5), read(tmp_path, rollers + 'plane = "strain"')[0].experiment
    )
    assert found["s"].values[0] == pytest.approx(10 * (1.1 - 1.1**-3))


def test_tabs_are_pulled_along_the_specimen(tmp_path):
    write_deck(
        tmp_path,
        "CPS4R",
        QUADS,
        "*Nset, nset=low, generate\n1, 9\n*Nset, nset=Set-1, generate\n13, 21\n",
    )
    assert [grip.outward.tolist() for grip in read(tmp_path, DECK)[0].grips] == [[0, -1], [0, 1]]


def test_corners_of_a_history_are_kept():
    time = np.linspace(0, 30, 3001)
    times, is_corner = history.steps_in_time(
        time, np.interp(time, [0, 4, 20, 22], [0, 8, 8, 3]), 8, 5
    )
    np.testing.assert_allclose(times[is_corner], [4, 20, 22, 30])


def test_a_deeply_nested_study_is_refused(tmp_path):
    (tmp_path / "study.toml").write_text("a = " + "[" * 5000 + "]" * 5000)
    with pytest.raises(femad.InputError, match="nested too deeply"):
        femad.read_study(tmp_path / "study.toml")
