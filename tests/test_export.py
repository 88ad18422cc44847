"""Exports, each compiled, run or parsed back."""

import json
import re
import runpy
import shutil
import subprocess
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from helpers import FIXTURES, built_in_laws, fibre, shaken

import femad

LAWS = built_in_laws()
STATES = np.array([[3.0, 3.0], [3.4, 3.7], [5.0, 4.25], [8.1, 16.5]])
NASTY = "a\"b' <c>/../d\\e\n*STEP --> & coding: x"

DRIVER = """
program driver
  implicit double precision (a-h, o-z)
  character(80) name
  dimension u(2), ui1(3), ui2(6), ui3(6), none(1)
  read (*, '(a)') name
  do
    read (*, *, end=9) bi1, bi2, aj
    call uhyper(bi1, bi2, aj, u, ui1, ui2, ui3, 0d0, 1, name, 0, 0, none, 0, none, none, 0, none)
    write (*, '(11es26.17e3)') u, ui1, ui2
  end do
9 end
"""


class Custom(femad.AbstractInvariantLaw):
    scale: jax.Array

    def invariant_energy(self, first, second):
        mixed = jnp.tanh(0.1 * (first - 3)) * jnp.maximum(second - 3.5, 0.0) ** 2
        return self.scale * (
            first**1.3 - 3**1.3 + jnp.log(second / 3) + jnp.sqrt(first * second) - 3 + mixed
        )


def energies(law):
    return np.array([law.invariant_energy(*state) for state in STATES])


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def run_uhyper(folder, file, name, states):
    (folder / "ABA_PARAM.INC").write_text("      IMPLICIT REAL*8(A-H,O-Z)\n")
    (folder / "driver.f90").write_text(DRIVER)
    assert max(map(len, (folder / file).read_text().splitlines())) <= 72
    flags = ["-ffpe-trap=overflow,invalid,zero", "-fcheck=bounds", "-w"]
    subprocess.run(["gfortran", *flags, file, "driver.f90", "-o", "driver"], cwd=folder, check=True)
    lines = "\n".join([name, *(f"{a} {b} 1.02" for a, b in states)]) + "\n"
    output = subprocess.run(
        [folder / "driver"], input=lines, capture_output=True, text=True, check=True
    ).stdout
    return np.array(output.split(), float).reshape(-1, 11)


@needs("gfortran")
@pytest.mark.parametrize("name", [*LAWS, "custom", "deep"])
def test_uhyper_returns_the_energy_and_its_derivatives(tmp_path, name):
    others = {
        "custom": Custom(jnp.array(0.3), bulk_modulus=70.0),
        "deep": shaken(femad.GreyBoxCANN(hidden=(5, 4, 3), key=jax.random.key(0)), 0),
    }
    law = (LAWS | others)[name]
    states = STATES if name == "gent" else np.vstack([STATES, [[400.1, 40.0], [1800.0, 810000.0]]])
    femad.export({name: law}, "abaqus-uhyper", tmp_path)
    bulk = float(law.bulk_modulus or 0)

    @jax.jit
    def expected(state):
        def energy(invariants):
            return law.invariant_energy(*invariants)

        psi, slope, H = energy(state), jax.grad(energy)(state), jax.hessian(energy)(state)
        return jnp.array(
            [
                psi + bulk * 0.02**2 / 2,
                psi,
                *slope,
                bulk * 0.02,
                H[0, 0],
                H[1, 1],
                bulk,
                H[0, 1],
                0,
                0,
            ]
        )

    np.testing.assert_allclose(
        run_uhyper(tmp_path, f"{name}.f", "ANY", states),
        [expected(state) for state in states],
        rtol=1e-10,
        atol=1e-14,
    )
    assert ("TYPE=COMPRESSIBLE" if bulk else "TYPE=INCOMPRESSIBLE") in (
        tmp_path / f"{name}.uhyper.inp"
    ).read_text()


@needs("gfortran")
def test_one_uhyper_serves_several_materials(tmp_path):
    femad.export({"soft": LAWS["yeoh"], NASTY: LAWS["grey-box"]}, "abaqus-uhyper", tmp_path)
    (deck,) = (path for path in tmp_path.glob("*.inp") if not path.name.startswith("soft"))
    label = re.search(r"^\*MATERIAL, NAME=([\w-]+)$", deck.read_text(), re.MULTILINE)[1]
    for file, name, law in (
        ("all.materials.f", "SOFT", "yeoh"),
        ("all.materials.f", label.upper(), "grey-box"),
        (f"{label}.f", "", "grey-box"),
    ):
        np.testing.assert_allclose(
            run_uhyper(tmp_path, file, name, STATES)[:, 1], energies(LAWS[law]), atol=1e-12
        )


@needs("ccx")
@pytest.mark.parametrize(
    "law",
    [
        LAWS["mooney-rivlin"],
        LAWS["yeoh"],
        femad.WhiteBoxCANN(weights=[0.2, 0, 0.02, 0, 0.05, 0, 0.01, 0], bulk_modulus=3.0),
        LAWS["grey-box"],
    ],
    ids=["first degree", "third degree", "compressible", "approximated"],
)
def test_calculix_gives_the_same_reaction(tmp_path, law):
    (file,) = femad.export({"rubber": law}, "calculix", tmp_path, approximate=True)
    mesh = femad.box((1, 1, 1), (1, 1, 1))
    sides = {"left": 1, "bottom": 2, "back": 3, "top": 2}
    deck = ["*NODE", *(f"{i},{x},{y},{z}" for i, (x, y, z) in enumerate(mesh.points.tolist(), 1))]
    deck += ["*ELEMENT, TYPE=C3D8, ELSET=ALL", "1," + ",".join(map(str, mesh.cells[0] + 1))]
    for side in sides:
        deck += [f"*NSET, NSET={side}", ",".join(map(str, np.flatnonzero(mesh.select(side)) + 1))]
    deck += [
        f"*INCLUDE, INPUT={file.name}",
        "*SOLID SECTION, ELSET=ALL, MATERIAL=rubber",
        "*STEP, NLGEOM, INC=500",
        "*STATIC",
        "0.02,1,1e-6,0.05",
        "*BOUNDARY",
    ]
    deck += [f"{side},{axis},{axis},{0.8 * (side == 'top')}" for side, axis in sides.items()]
    deck += ["*NODE PRINT, NSET=top, TOTALS=ONLY", "RF", "*END STEP"]
    (tmp_path / "job.inp").write_text("\n".join(deck) + "\n")
    subprocess.run(["ccx", "job"], cwd=tmp_path, check=True, capture_output=True)
    bc = (
        femad.prescribe(mesh, "left", x=0.0)
        | femad.prescribe(mesh, "bottom", y=0.0)
        | femad.prescribe(mesh, "back", z=0.0)
    )
    expected = (
        femad.solve(mesh, law, bc | femad.prescribe(mesh, "top", y=0.8))
        .reactions[mesh.select("top"), 1]
        .sum()
    )
    assert float((tmp_path / "job.dat").read_text().split()[-2]) == pytest.approx(
        float(expected), rel=0.01
    )


@pytest.mark.parametrize("name", ["white-box", "yeoh", "demiray", "mooney-rivlin", "gent"])
def test_universal_table_parses_back(tmp_path, name):
    (file,) = femad.export(LAWS[name], "abaqus-table", tmp_path)
    total = 0
    for invariant, kf0, kf1, kf2, w0, w1, w2 in np.loadtxt(
        file, delimiter=",", comments="*", ndmin=2
    ):
        x = w1 * (w0 * (STATES[:, int(invariant) - 1] - 3)) ** kf1
        total += (
            w2 * {(1, 1): x, (1, 2): np.expm1(x), (1, 3): -np.log1p(-np.minimum(x, 0.99))}[kf0, kf2]
        )
    np.testing.assert_allclose(total, energies(LAWS[name]), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("name", ["white-box", "gent", "grey-box"])
def test_sympy_parses_back(tmp_path, name):
    law = (
        femad.GreyBoxCANN(hidden=(3, 3), key=jax.random.key(0))
        if name == "grey-box"
        else LAWS[name]
    )
    source, tex = femad.export({NASTY: law}, "sympy", tmp_path)
    for expression in (runpy.run_path(str(source))["psi"], femad.to_sympy(law)):
        np.testing.assert_allclose(
            sympy.lambdify(sympy.symbols("I1 I2"), expression)(*STATES.T),
            energies(law),
            rtol=1e-11,
            atol=1e-12,
        )
    assert r"\psi &=" in tex.read_text() and r"\bar I_1" in tex.read_text()


@pytest.mark.parametrize("format", ["abaqus-table", "febio", "calculix"])
def test_what_a_format_cannot_hold_is_refused_or_approximated(tmp_path, format):
    with pytest.raises(femad.InputError, match=r"can't be written exactly.*--approximate"):
        femad.export(LAWS["grey-box"], format, tmp_path)
    assert not list(tmp_path.iterdir())
    ((file, verdict),) = femad.export(LAWS["grey-box"], format, tmp_path, approximate=True).items()
    assert (
        max(map(float, re.findall(r"([\d.]+)%", verdict))) < 1
        and "An approximation" in file.read_text()
    )


def test_a_law_of_the_deformation_gradient_is_refused(tmp_path):
    with pytest.raises(femad.InputError, match="only a law of the invariants"):
        femad.export(fibre(), "abaqus-uhyper", tmp_path)


@pytest.mark.parametrize(
    "format",
    ["abaqus-uhyper", "abaqus-table", "febio", "calculix", "sympy", "latex", "abaqus", "comsol"],
)
def test_names_break_nothing_and_units_and_range_travel_along(tmp_path, format):
    content = json.loads((FIXTURES / "model-v1.json").read_text())
    content["materials"] = dict.fromkeys(
        [NASTY, "Rubber", "rubber", "..", "nul"], content["materials"]["yeoh"]
    )
    (tmp_path / "model.json").write_text(json.dumps(content))
    files = [
        path
        for path in femad.export(tmp_path / "model.json", format, tmp_path / "out")
        if path.name != "all.materials.f"
    ]
    assert len({path.name.lower().partition(".")[0] for path in files}) == 5
    for file in files:
        text = file.read_text(encoding="ascii")
        words = re.sub(r"\n(C|\*\*|#|%|  ) +", " ", text)
        assert file.parent == tmp_path / "out" and "\n*STEP" not in text
        assert "mm, N, MPa" in words and "uniaxial stretch up to 2.50" in words
        if format == "febio":
            assert len(ElementTree.parse(file).getroot()) == 1
    files[0].write_text("edited by hand")
    with pytest.raises(femad.InputError, match="--overwrite"):
        femad.export(tmp_path / "model.json", format, tmp_path / "out")


def test_the_comsol_expression_is_the_energy(tmp_path):
    (path,) = femad.export(femad.Gent(0.4, 20.0, bulk_modulus=7.0), "comsol", tmp_path)
    text = path.read_text().splitlines()[-1].removesuffix("*1[MPa]").replace("^", "**")
    state = {"I1CIel": 4.5, "I2CIel": 4.0, "Jel": 1.1}
    found = sympy.sympify(text.replace("solid.", "")).subs(state)
    assert float(found) == pytest.approx(-4 * np.log(1 - 1.5 / 20) + 3.5 * 0.1**2)
