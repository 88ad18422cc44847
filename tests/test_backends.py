"""Whatever the interpreter and the formulas can't do is compiled, and gives the same result."""

import functools
import gc
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fitting import MESH, curves, measured_with
from helpers import pulled, write_strip
from jax.extend.core import Primitive
from jax.interpreters import mlir

import femad
from femad import _compile
from femad._interpreter import formulas, known, rules, script
from femad.learn.homogeneous import formulas as law_formulas

STRETCH = np.linspace(1.1, 2.5, 8)
# The neo-Hookean law's nominal stress in uniaxial tension, for mu = 0.5.
PULL = femad.Curve("pull", "uniaxial", STRETCH, 0.5 * (STRETCH - STRETCH**-2))


@pytest.fixture
def fresh_programs(monkeypatch):
    """No script of an earlier test is reused, and none that this test breaks is kept."""
    for program in gc.get_objects():
        if type(program) is _compile.Program:
            monkeypatch.setattr(program, "_traces", {})
    uncached = law_formulas._formulas.__wrapped__
    monkeypatch.setattr(law_formulas, "_formulas", functools.cache(uncached))


def broken(*_, **__):
    raise KeyError("a parameter that JAX has renamed")


def forbid_the_interpreter(monkeypatch):
    def fail(*_, **__):
        pytest.fail("the xla backend used the interpreter")  # No fallback catches this failure.

    monkeypatch.setattr(script.Script, "run", fail)
    monkeypatch.setattr(formulas.Evaluator, "plan", fail)


def softening_curve(_):
    stretch = np.array([1.3, 1.7, 2.0, 1.7, 1.3, 1.8, 2.3, 2.6, 2.0, 1.5, 1.2])
    stress = femad.nominal_stress(
        femad.Mullins(femad.NeoHookean(0.5), 2.0, 0.2, 0.1), "uniaxial", stretch
    )
    noise = np.random.default_rng(0).normal(1, 0.002, len(stretch))
    curve = femad.Curve("cycles", "uniaxial", stretch, stress * noise)
    return femad.fit(femad.Mullins(femad.NeoHookean(1.0), 3.0, 0.3, 0.2), curve)


def library_curves(_):
    return femad.fit(femad.LibraryCANN(), curves(noise=0.002))


def plate(folder):
    study = femad.read_study(write_strip(folder, extra="cell_size = 4.0"))
    return study.fit(model=femad.Demiray(1.0, 0.1))


def cylinder(folder):
    stretch = np.linspace(1, 0.8, 6)
    rows = np.c_[4 * (stretch - 1), 20 * (stretch - stretch**-2)]
    np.savetxt(folder / "log.csv", rows, delimiter=",", header="travel [mm],force [N]", comments="")
    (folder / "study.toml").write_text(
        'materials.m = "neo-hookean"\n[[specimens]]\nname = "glued"\nforce = "log.csv"\n'
        "cylinder = { radius = 4.0, height = 4.0 }\ncell_size = 2.0\n"
    )
    return femad.read_study(folder / "study.toml").fit()


@pytest.mark.parametrize(
    "fitted",
    [
        library_curves,
        softening_curve,
        pytest.param(plate, marks=pytest.mark.slow),
        pytest.param(cylinder, marks=pytest.mark.slow),
    ],
)
def test_both_backends_give_the_same_fit(fitted, tmp_path, monkeypatch, fallbacks):
    def outcome():
        fit = fitted(tmp_path)
        (law,) = fit.laws.values()
        stress = femad.nominal_stress(law, "uniaxial", STRETCH)
        band = fit.uncertainty.stress_band("uniaxial", STRETCH)
        return fit, stress, np.array(band)

    host, host_stress, host_band = outcome()
    assert not fallbacks(), "the interpreter doesn't know this release of JAX"
    monkeypatch.setenv("FEMAD_BACKEND", "xla")
    forbid_the_interpreter(monkeypatch)
    xla, xla_stress, xla_band = outcome()

    assert host.converged and xla.converged and host.verdict.grade == xla.verdict.grade
    np.testing.assert_allclose(xla_stress, host_stress, rtol=1e-6)
    np.testing.assert_allclose(xla_band, host_band, rtol=1e-4)
    for name, prediction in host.predictions.items():
        assert xla.predictions[name].errors == pytest.approx(prediction.errors, abs=1e-6)


def test_another_backend_is_an_error(monkeypatch, tmp_path, cli):
    monkeypatch.setenv("FEMAD_BACKEND", "gpu")
    with pytest.raises(femad.InputError, match=r'is "gpu". Set it to "host" or "xla"'):
        femad.fit(femad.NeoHookean(1.0), PULL)
    printed = cli("check", write_strip(tmp_path), "--out", tmp_path / "out", status=1)
    assert printed.startswith("Error: The environment variable FEMAD_BACKEND")


FAULTS = {
    "setting up a rule": lambda patch: patch.setattr(rules, "rule_for", broken),
    "running a rule": lambda patch: patch.setitem(rules.ELEMENTWISE, "mul", broken),
    "a rule's shape": lambda patch: patch.setitem(rules.ELEMENTWISE, "mul", lambda a, b: a[None]),
    "a formula's slope": lambda patch: patch.setitem(formulas._PARTIALS, "mul", broken),
    "running a formula": lambda patch: patch.setitem(formulas._FUNCTIONS, "div", broken),
}


@pytest.mark.usefixtures("fresh_programs")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_rule_costs_no_fit_and_no_report(fault, monkeypatch, fallbacks, tmp_path):
    FAULTS[fault](monkeypatch)
    fit = femad.fit(femad.NeoHookean(2.0), PULL)
    femad.report(fit, tmp_path / "report.html")
    assert fit.converged and fit.model.mu == pytest.approx(0.5, rel=1e-8)
    assert fallbacks()


@pytest.mark.slow
@pytest.mark.usefixtures("fresh_programs")
@pytest.mark.parametrize(
    ("table", "name"), [(script._BRANCHING, "while"), (rules.OWN, "in_blocks")], ids=["loop", "all"]
)
def test_a_broken_rule_costs_no_solve(table, name, monkeypatch, fallbacks, tmp_path):
    study = femad.read_study(write_strip(tmp_path, extra="cell_size = 4.0"))
    monkeypatch.setitem(table, name, broken)
    fit = study.fit(model=femad.NeoHookean(1.0), uncertainty=False)
    assert fit.converged and fit.model.mu == pytest.approx(0.5, rel=1e-6)
    assert any("renamed" in message for message in fallbacks())


def later_primitive(name, function):
    """A primitive under a name that the interpreter knows, but with a parameter that it doesn't."""
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda x, **_: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


def test_a_rule_needs_all_of_its_parameters(fallbacks):
    tanh = later_primitive("tanh", lambda x, slope: jnp.tanh(slope * x))
    x = np.array([0.1, 0.4])

    def function(x):
        return tanh.bind(x, slope=2.0) - tanh.bind(x, slope=3.0)

    np.testing.assert_allclose(_compile.interpreted(function)(x), np.tanh(2 * x) - np.tanh(3 * x))
    assert not fallbacks()
    with pytest.raises(formulas.NoFormula):
        formulas.formulas_of(jax.make_jaxpr(function)(x), formulas.variables((2,)))


class UsersLaw(femad.AbstractInvariantLaw):
    """A neo-Hookean law, whose `I1 - 3` first passes through a function."""

    mu: jax.Array
    through: object
    moduli = ("mu",)

    def invariant_energy(self, first, second):
        return self.mu / 2 * self.through(first - 3)


def test_a_formula_is_written_only_where_a_new_parameter_changes_nothing():
    exp = later_primitive("exp", lambda x, base: base**x)
    natural = UsersLaw(jnp.array(2.0), lambda x: exp.bind(x, base=np.e))
    assert float(femad.to_sympy(natural).subs("I1", 4)) == pytest.approx(np.e)
    with pytest.raises(femad.InputError, match='uses "exp"'):
        femad.to_sympy(UsersLaw(jnp.array(2.0), lambda x: exp.bind(x, base=2.0)))


@pytest.mark.usefixtures("fresh_programs")
def test_a_jax_whose_every_parameter_is_new_still_fits_and_exports(monkeypatch, tmp_path):
    monkeypatch.setattr(known, "_PARAMETERS", dict.fromkeys(known._PARAMETERS, frozenset()))
    monkeypatch.setattr(known, "_UNSET", ())
    fit = femad.fit(femad.Ogden(1.0, 3.0), PULL)
    np.testing.assert_allclose([*fit.model.mu, *fit.model.alpha], [0.5, 2.0], rtol=1e-6)
    assert list(femad.export(fit, "calculix", tmp_path).values()) == ["exact"]


def printing(x):
    jax.debug.print("inside the law")
    return x


def through_complex_numbers(x):
    return ((x + 1j * x) / (1 + 1j)).real


@pytest.mark.parametrize("through", [printing, through_complex_numbers])
def test_an_unusual_law_fits_curves(through, capfd):
    fit = femad.fit(UsersLaw(jnp.array(2.0), through), PULL)
    assert fit.converged and fit.model.mu == pytest.approx(0.5, rel=1e-8)
    assert "MPa" in femad.formula(fit.model)
    jax.effects_barrier()
    assert ("inside the law" in capfd.readouterr().out) == (through is printing)


@pytest.mark.slow
@pytest.mark.parametrize("through", [printing, through_complex_numbers])
def test_an_unusual_law_fits_a_plate(through):
    specimen = measured_with(femad.NeoHookean(0.5), pulled(MESH, [3.0]))
    fit = femad.fit(UsersLaw(jnp.array(2.0), through), specimen, uncertainty=False)
    assert fit.converged and fit.model.mu == pytest.approx(0.5, rel=1e-6)


AWKWARD = {
    "whole exponents": lambda x: jnp.sum(x ** jnp.arange(4)),
    "no number in the other branch": lambda x: x + jnp.where(x > 1, (x - 1) ** 2.5, 0.0),
    "no slope behind a guard": lambda x: x + jnp.sqrt(jnp.where(x > 1, x - 1, 0.0)),
    "a clipped power": lambda x: x + jnp.maximum(x - 1, 0.0) ** 1.5,
    "a check that passes": lambda x: eqx.error_if(x, x > 100, "the chains have locked"),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_law_has_the_stress_that_jax_gives(name, caplog):
    law, stretch = UsersLaw(jnp.array(0.5), AWKWARD[name]), np.array([0.7, 1.0, 1.3, 2.0])
    predicted = femad.predict(law, femad.Curve("pull", "uniaxial", stretch, stretch - 1))["pull"]
    expected = femad.nominal_stress(law, "uniaxial", stretch)
    assert np.isfinite(expected[-1]) and "locked" not in caplog.text
    np.testing.assert_allclose(predicted.values[0], expected, rtol=1e-10, atol=1e-14)


def test_a_plain_law_of_a_users_has_a_formula():
    assert law_formulas.formulas_for(UsersLaw(jnp.array(0.5), jnp.expm1)).work.variables


class Exponential(femad.AbstractInvariantLaw):
    mu: float
    b: float
    moduli = ("mu",)

    def invariant_energy(self, first, second):
        return self.mu / 2 * jnp.expm1(self.b * (first - 3)) / self.b


@pytest.mark.parametrize("mu", [0.5, 0.0])
def test_zero_over_zero_is_no_stress(mu):
    law = Exponential(mu, 0.0)
    assert np.isnan(femad.nominal_stress(law, "uniaxial", STRETCH)).all()
    assert np.isnan(femad.predict(law, PULL)["pull"].values[0]).all()


IN_A_BLOCK = """
import sys, jax, femad
with jax.enable_x64(True):
    study = femad.read_study(sys.argv[1])
    fit = study.fit(model=femad.NeoHookean(1.0))
    femad.report(fit, sys.argv[2], study)
    assert fit.uncertainty.mesh_errors
print(float(fit.model.mu), fit.verdict.grade)
"""


@pytest.mark.slow
def test_a_fit_works_inside_a_block_of_float64(tmp_path):
    study = write_strip(tmp_path, extra="cell_size = 4.0")
    command = [sys.executable, "-c", IN_A_BLOCK, study, tmp_path / "report.html"]
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0 and "float32" not in done.stderr, done.stderr
    mu, grade = done.stdout.split()
    assert float(mu) == pytest.approx(0.5, rel=1e-8) and grade == "good"
