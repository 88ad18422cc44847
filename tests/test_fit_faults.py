"""Ways in which a fit could be wrong and not say so."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fitting import MODES, STRETCHES, TRUTH, Dashpot, Width, curves, measured_with
from helpers import pulled, write_strip

import femad
from femad.fem.mesh.interfaces import with_phase_map
from femad.fem.refinement import refined


@pytest.mark.slow
def test_a_fit_reports_what_its_law_predicts():
    plate = measured_with(Dashpot(jnp.array(0.3)), time=[1.0, 2.0, 3.0])
    plate = dataclasses.replace(plate, observations=plate.observations[:1])
    result = femad.fit(Dashpot(jnp.array(5.0)), plate, uncertainty=False)
    again = femad.predict(result.model, plate)["plate"]
    np.testing.assert_allclose(result.predictions["plate"].values, again.values, 1e-7)
    assert result.model.mu == pytest.approx(0.3, rel=1e-4)


def test_the_fields_of_a_dashpot_hold_its_viscous_stress():
    mesh, stretch, time = femad.box((1, 1, 1), (1, 1, 1)), np.array([1.1, 1.3]), [1.0, 1.5]
    bc = femad.prescribe(mesh, "left", x=0.0) | femad.prescribe(mesh, "back", z=0.0)
    bc |= femad.prescribe(mesh, "bottom", y=0.0) | femad.prescribe(mesh, "top", y=stretch - 1)
    law = Dashpot(jnp.array(0.3))
    stress = femad.evaluate(mesh, law, femad.solve(mesh, law, bc, time=time)).stress[:, 0, 0, 1, 1]
    rates = [
        np.diff(values, prepend=1) / np.diff(time, prepend=0)
        for values in (stretch**2, 1 / stretch)
    ]
    viscous = 0.2 * (stretch**2 * rates[0] - rates[1] / stretch)
    np.testing.assert_allclose(stress, 0.3 * (stretch**2 - 1 / stretch) + viscous, 1e-8)


@pytest.mark.parametrize("kind", ["displacements", "a user's own", "a force of no weight"])
def test_a_material_that_no_force_sees_is_refused(kind):
    plate = measured_with(TRUTH)
    force, field = plate.observations
    weightless = femad.Forces(plate.mesh, "top", force.measured, weight=0.0)
    seen = {"displacements": [field], "a user's own": [Width(np.ones(3))]}
    blind = dataclasses.replace(
        plate, observations=seen.get(kind, [field, weightless]), material="b"
    )
    with pytest.raises(femad.InputError, match='No force was measured on the material "b"'):
        femad.fit({"a": TRUTH, "b": TRUTH}, [*curves(material="a"), blind])


@pytest.mark.parametrize("c01", [0.0, 1e-12])
def test_a_gradient_method_lets_a_modulus_leave_zero(c01):
    data = curves(femad.MooneyRivlin(0.2, 0.05))
    result = femad.fit(femad.MooneyRivlin(1.0, c01), data, optimiser=femad.LBFGS())
    assert result.converged
    assert (result.model.c10, result.model.c01) == pytest.approx((0.2, 0.05), rel=1e-3)


@pytest.mark.parametrize("optimiser", [femad.LevenbergMarquardt(), femad.LBFGS()])
def test_a_modulus_that_wants_the_other_sign_is_named(optimiser):
    data = curves(femad.MooneyRivlin(0.3, -0.01))
    verdict = femad.fit(femad.MooneyRivlin(1.0, 0.1), data, optimiser=optimiser).verdict
    assert verdict.grade == "doubtful" and "c01 = -0.01" in verdict.reasons[0]
    advised = femad.fit(femad.MooneyRivlin(1.0, -0.01), data, optimiser=optimiser)
    opened = femad.fit(femad.MooneyRivlin(1.0, 0.1), data, bounds={"c01": (-1, 1)})
    assert [advised.model.c01, opened.model.c01] == pytest.approx([-0.01, -0.01], rel=1e-3)


def test_a_discovered_law_can_be_fitted_again():
    first = femad.fit(femad.LibraryCANN(), curves(), uncertainty=False).model
    assert not np.any(first.rates)
    result = femad.fit(first, curves(femad.Demiray(0.4, 0.3)), uncertainty=False)
    (chosen,) = (choice for choice in result.candidates if choice.chosen)
    assert chosen.terms == {"material": ["exp (I1 - 3)"]}
    assert result.model.rates[0] == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize(
    "start",
    [
        femad.HolzapfelGasserOgden(0.5, 1.0, 0.5, [0], 0.05),
        femad.Demiray(1.0, 9.0),
        femad.Gent(1.0, 5.0),
    ],
    ids=["holzapfel", "demiray", "gent"],
)
def test_a_start_that_overflows_is_tamed(start):
    stretch = np.linspace(1, 7.5, 20)
    stress = femad.nominal_stress(femad.Gent(0.27, 85.0), "uniaxial", stretch)
    result = femad.fit(start, femad.Curve("a", "uniaxial", stretch, stress), uncertainty=False)
    assert result.converged and result.predictions["a"].errors["stress"] < 0.05


def test_a_law_that_is_worse_than_none_has_not_converged():
    curve = femad.Curve("a", "uniaxial", [3.0, 5.0, 7.0], [1.0, 2.0, 4.0])
    result = femad.fit(femad.Demiray(1.0, 9.0), curve, rescale=False, uncertainty=False)
    assert result.converged == (result.predictions["a"].errors["stress"] < 1)


def test_a_curve_of_no_weight_is_not_trained_on():
    data = curves(modes=MODES[:1]) + curves(modes=MODES[2:], weight=0.0)
    assert femad.fit(TRUTH, data).trained_range["material"]["equibiaxial"] == 1


@pytest.fixture(scope="module")
def hencky():
    stress = 0.4 * 3 * np.log(STRETCHES) / STRETCHES  # Hencky's law in tension
    noise = np.random.default_rng(0).normal(0, 0.001, 16)
    result = femad.fit(femad.LibraryCANN(), femad.Curve("a", "uniaxial", STRETCHES, stress + noise))
    return result, next(choice.terms["material"] for choice in result.candidates if choice.chosen)


@pytest.mark.xfail(strict=True, reason="by chance, a trace of sqrt I2 fits this noise 14 % better")
def test_henckys_law_needs_no_further_term(hencky):
    assert hencky[1] == ["Hencky"]


def test_an_exponent_of_zero_is_a_term_of_its_own(hencky):
    result, terms = hencky
    assert "Hencky" in terms and "Ogden" not in terms
    assert result.model.shear_modulus == pytest.approx(0.4, rel=0.01)
    assert "(ln(l1)^2 + ln(l2)^2 + ln(l3)^2)" in femad.formula(result.model)


@pytest.mark.slow
def test_two_families_on_one_line_become_one():
    truth = femad.Reinforced(femad.NeoHookean(0.2), [35], weights=[[0.1, 0, 0.03, 0]])
    data = []
    for k, strains in enumerate([[0.4, 0.1], [0.1, 0.4], [0.3, 0.3]]):
        stretch = 1 + np.outer(np.linspace(0, 1, 12), strains)
        data.append(
            femad.Curve(str(k), "biaxial", stretch, femad.nominal_stress(truth, "biaxial", stretch))
        )
    twins = femad.Reinforced(femad.NeoHookean(0.2), 2, weights=[[0.1, 0, 0, 0], [0, 0, 0.03, 0]])
    twins = jax.tree.map(lambda x: np.radians([35.0, 35.0]) if x is twins.angles else x, twins)
    law = femad.fit(twins, data, uncertainty=False).model
    assert np.count_nonzero(np.any(np.asarray(law.weights), axis=1)) == 1
    assert femad.formula(law).count("fibre") == 1


class Polynomial(femad.AbstractInvariantLaw):
    linear: jax.Array
    square: jax.Array
    moduli = ("linear", "square")

    def invariant_energy(self, first, second):
        strains = jnp.stack([first - 3, second - 3])
        return self.linear @ strains + self.square @ strains**2


def test_a_users_law_joins_discovery():
    data = curves(femad.Yeoh(0.2, 0.01, 0.0))
    result = femad.fit(Polynomial(jnp.ones(2), jnp.ones(2)), data, uncertainty=False)
    (chosen,) = (choice for choice in result.candidates if choice.chosen)
    assert chosen.terms == {"material": ["linear[0]", "square[0]"]}
    assert result.model.linear[1] == result.model.square[1] == 0


def test_a_study_takes_another_model(tmp_path):
    study = femad.read_study(write_strip(tmp_path, extra="cell_size = 4.0"))
    for model in (femad.NeoHookean(1.0), {"rubber": femad.NeoHookean(1.0)}):
        result = study.fit(model=model, uncertainty=False)
        assert type(result.model) is type(model)
        assert result.laws["rubber"].mu == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_cells_that_follow_a_boundary_can_be_halved(seed):
    centres = np.random.default_rng(seed).uniform(3, 17, (6, 1, 2))

    def blobs(at):
        return np.where((np.linalg.norm(at - centres, axis=2) < 2.3).any(axis=0), "in", "out")

    mesh = with_phase_map(femad.box((20, 20, 1), (14, 14, 1), mirror=True), blobs, True)
    assert len(refined(mesh).mesh.cells) == 4 * 14**2


def test_a_side_calculation_does_not_cost_the_fit(monkeypatch):
    points = [[0, 0], [10, 0], [4.4, 4.4], [0, 10]]  # a dart, whose halves are inverted
    mesh = femad.extrude(np.array(points, float), [[0, 1, 2, 3]], 1.0, mirror=True)
    plate = femad.Specimen(
        "a", mesh, pulled(mesh, [1.0, 2.0]), [femad.Forces(mesh, "top", [1, 1.9])]
    )
    findings = femad.fit(femad.NeoHookean(1.0), plate).uncertainty.findings
    assert any("not solved on a finer mesh" in text for text in findings)

    def fail(*_, **__):
        raise np.linalg.LinAlgError("on purpose")

    monkeypatch.setattr("femad.learn.fit.estimate_uncertainty", fail)
    result = femad.fit(femad.NeoHookean(1.0), plate)
    assert result.uncertainty is None and "no intervals" in " ".join(result.verdict.reasons)
