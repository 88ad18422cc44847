"""The door to the solver: which load steps each backend is given in a call."""

import dataclasses

import jax
import numpy as np
import pytest
from fitting import measured_with
from helpers import pulled

import femad
from femad import _compile
from femad.learn.problem.reduced import ReducedModel
from femad.learn.solvers import xla

LAW, TRUE = femad.Gent(0.3, 40.0), femad.MooneyRivlin(0.2, 0.05)
GPU_SOLVER = femad.FiniteElements(linear_solver=femad.NestedDissection())


def plate(name, cells, travels, law=TRUE, **options):
    mesh = femad.box((10, 10, 1), (cells, 3, 1), mirror=True)
    specimen = measured_with(law, pulled(mesh, travels), mesh, **options)
    return dataclasses.replace(specimen, name=name)


@pytest.fixture
def calls(monkeypatch):
    """Selects the xla backend with no program compiled, and lists its calls' arguments."""
    program, recorded = _compile.Program(xla._solve_batch._function), []

    def record(*arguments, **options):
        recorded.append(arguments)
        return program(*arguments, **options)

    def start():
        monkeypatch.setenv("FEMAD_BACKEND", "xla")
        monkeypatch.setattr(xla, "_solve_batch", record)
        return recorded, program._traces

    return start


def test_femads_solver_takes_one_step_and_starts_from_rest_for_nan():
    mesh = femad.box((1, 1, 1), (1, 1, 1), mirror=True)
    held = femad.prescribe(mesh, "bottom", y=0.0) | femad.prescribe(mesh, "left", x=0.0)
    lost = femad.State(np.full((8, 3), np.nan), np.zeros(1), np.zeros((8, 3)))

    def solved(travel):
        bc = held | femad.prescribe(mesh, "top", y=travel)
        return femad.FiniteElements().solve(mesh, femad.NeoHookean(0.5), bc, lost)

    force = solved(1.0).reactions[np.asarray(mesh.select("top")), 1].sum()
    assert force == pytest.approx(0.5 * (2 - 2**-2), rel=1e-7)
    with pytest.raises(femad.InputError, match="one load step"):
        solved([0.5, 1.0])


@pytest.mark.slow
def test_like_specimens_go_in_one_call_and_a_fit_compiles_two_programs(calls):
    """The second plate is a fifth stiffer, so the fit also gives each repeat a factor."""
    data = [
        plate("a", 3, [2.0, 4.0, 6.0]),
        plate("b", 4, [3.0, 6.0], femad.MooneyRivlin(0.24, 0.06)),
        plate("c", 2, [1.0, 2.0, 3.0, 4.0, 5.0, 6.0], role="test"),
    ]
    host = femad.fit(femad.WhiteBoxCANN(), data)
    recorded, programs = calls()

    problem = femad.Problem(LAW, data, femad.Loss(), GPU_SOLVER)
    first = problem.evaluate(problem.space.start)
    problem.evaluate(1.1 * problem.space.start, first)
    assert [call[3].place.tolist() for call in recorded] == [[1, 1, 1, 2, 2]] * 2
    assert recorded[0][0] is recorded[1][0] and isinstance(recorded[0][0].points, jax.Array)

    programs.clear()
    found = femad.fit(femad.WhiteBoxCANN(), data, solver=GPU_SOLVER)
    assert len(programs) == 2 and found.scatter.keys() == {"material"}
    np.testing.assert_allclose(found.model.weights, host.model.weights, rtol=1e-4)
    for name in "ab":
        expected = host.uncertainty.mesh_errors[name]
        assert found.uncertainty.mesh_errors[name] == pytest.approx(expected, rel=1e-2)
    np.testing.assert_allclose(found.uncertainty.forces["c"], host.uncertainty.forces["c"], 1e-3)


@pytest.mark.slow
def test_paths_with_history_and_of_unlike_length_go_in_one_call(calls):
    law = femad.Relaxing(LAW, 0.5, 2.0)
    data = [plate("a", 3, [2.0, 4.0, 4.0], time=[1, 2, 5]), plate("b", 4, [3.0], time=[0.5])]
    recorded, _ = calls()
    problem = femad.Problem(law, data, femad.Loss(), femad.FiniteElements())
    start = problem.space.start
    model = ReducedModel(problem, problem.evaluate(start))
    assert len(recorded) == 2  # One finds the equilibria, and one their sensitivities.

    def loss(values):
        return problem.evaluate(values, model.at).loss

    differences = [(loss(start + h) - loss(start - h)) / 2e-5 for h in 1e-5 * np.eye(len(start))]
    residual, jacobian = model.linearised(start, None)
    np.testing.assert_allclose(residual @ jacobian, differences, rtol=1e-3)
    assert model.at.loss == pytest.approx(float(femad.Loss()(law, data)), rel=1e-7)


@pytest.mark.slow
def test_a_failed_step_spares_the_others_of_its_call(calls):
    good = plate("good", 3, [2.0, 4.0, 6.0])
    crushed = dataclasses.replace(good, name="crushed", bc=pulled(good.mesh, [2.0, -12.0, 6.0]))
    calls()
    predicted = femad.predict(TRUE, [crushed, good])
    assert '"crushed", load step 2' in predicted["crushed"].failure
    assert predicted["good"].failure is None and predicted["good"].errors["force"] < 1e-8
    force = predicted["crushed"].values[0]
    assert np.isnan(force[1])
    np.testing.assert_allclose(force[::2], good.observations[0].measured[::2], rtol=1e-8)
