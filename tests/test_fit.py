"""Training, on data whose true law is known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fitting import (
    BC,
    MESH,
    MODES,
    POINTS,
    STRETCHES,
    TRUTH,
    curves,
    measured_with,
    observations,
    specimen,
)
from helpers import fibre, relative

import femad


def test_a_mixed_fit_finds_the_true_terms(exact):
    result = femad.fit(femad.WhiteBoxCANN(50.0), [specimen(exact), *curves(modes=["equibiaxial"])])
    assert result.converged and result.iterations <= 15
    np.testing.assert_allclose(result.model.weights, TRUTH.weights, rtol=1e-4)
    assert [candidate.size for candidate in result.candidates if candidate.chosen] == [3]
    assert max(result.predictions["plate"].errors.values()) < 1e-5


def test_lost_points_and_outliers(exact):
    displacement = exact[1].copy()
    displacement[:, :20], displacement[1:, 20:28] = np.nan, 30.0
    spoilt = specimen([exact[0], displacement, *exact[2:]], 0.001)

    for robust in (False, True):
        loss = femad.Loss(robust=robust)
        found = femad.fit(femad.WhiteBoxCANN(), spoilt, loss=loss, uncertainty=False)
        assert relative(found.predictions["plate"].values[1], exact[1]) < 5e-4

    # Without the stretches and the width, only the film tells how the law depends on I2.
    displacement[1:, 20:28] = 3.0
    filmed = femad.Specimen("plate", MESH, BC, observations(exact[0], displacement, *exact[2:])[:2])
    true_stress = femad.nominal_stress(TRUTH, "equibiaxial", [1.3, 1.6])
    errors = {}
    for robust in (False, True):
        loss = femad.Loss(robust=robust)
        law = femad.fit(femad.WhiteBoxCANN(), filmed, loss=loss, uncertainty=False).model
        errors[robust] = relative(femad.nominal_stress(law, "equibiaxial", [1.3, 1.6]), true_stress)
    assert errors[True] < 0.005 and errors[False] > 0.1

    # A lost point counts as one that was never filmed.
    fewer = [filmed.observations[0], femad.Displacements(MESH, POINTS[20:], displacement[:, 20:])]
    with_gaps, without = (
        femad.fit(femad.MooneyRivlin(0.3, 0.1), plate, uncertainty=False)
        for plate in (filmed, femad.Specimen("plate", MESH, BC, fewer))
    )
    assert with_gaps.history[0] == pytest.approx(without.history[0], rel=1e-9)
    assert with_gaps.model.c01 == pytest.approx(float(without.model.c01), rel=1e-6)


def test_a_robust_loss_shrugs_off_outliers():
    stretch = np.linspace(1.1, 3, 30)
    spoilt = 0.4 * (stretch - stretch**-2) + np.random.default_rng(0).normal(0, 0.002, 30)
    curve = femad.Curve("a", "uniaxial", stretch, spoilt + 0.5 * (np.arange(30) % 10 == 5))
    fits = (
        femad.fit(femad.NeoHookean(1.0), curve, loss=femad.Loss(robust=r)) for r in (False, True)
    )
    plain, robust = (abs(fit.model.mu - 0.4) for fit in fits)
    assert robust < 0.004 and robust < plain / 3


def test_displacements_alone_are_refused(exact):
    with pytest.raises(femad.InputError, match="No force was measured"):
        femad.fit(
            femad.WhiteBoxCANN(), femad.Specimen("plate", MESH, BC, observations(*exact)[1:2])
        )


def test_test_data_changes_nothing_and_is_marked():
    training = curves(modes=["uniaxial"], noise=0.005)
    alone = femad.fit(femad.WhiteBoxCANN(), training)
    both = femad.fit(
        femad.WhiteBoxCANN(), training + curves(femad.NeoHookean(9.0), ["equibiaxial"], role="test")
    )
    assert eqx.tree_equal(alone.model, both.model)
    assert both.trained_range["material"] == pytest.approx(
        {"uniaxial": 2.5, "pure-shear": 1, "equibiaxial": 1}
    )
    assert not both.predictions["uniaxial"].outside(both.trained_range).any()
    assert both.predictions["equibiaxial"].outside(both.trained_range)[1:].all()


def test_the_user_can_choose_the_number_of_terms():
    result = femad.fit(femad.WhiteBoxCANN(), curves(), discover=femad.Discovery(terms=2))
    assert np.count_nonzero(result.model.weights) == 2
    errors = [candidate.error for candidate in result.candidates[:3]]
    assert errors == sorted(errors, reverse=True)


def test_penalties():
    data, options = curves(noise=0.01), {"discover": None, "uncertainty": False}
    plain, lasso = (
        femad.fit(femad.WhiteBoxCANN(), data, loss=femad.Loss(l1=strength), **options).model
        for strength in (0.0, 0.3)
    )
    assert np.count_nonzero(lasso.weights) < np.count_nonzero(plain.weights)
    # (mu - 2)^2 / 8 + l2 (mu / 2)^2 is least at mu = 2 / (1 + 2 l2).
    ridge = femad.fit(
        femad.NeoHookean(1.0), curves(femad.NeoHookean(2.0), ["uniaxial"]), loss=femad.Loss(l2=0.1)
    )
    assert ridge.model.mu == pytest.approx(2 / 1.2, rel=1e-4)


def test_stated_noise_gives_the_textbook_interval():
    shape = STRETCHES - STRETCHES**-2
    curve = femad.Curve(
        "a", "uniaxial", STRETCHES, 0.5 * shape + 1e-4 * (-1) ** np.arange(16), noise=0.02
    )
    low, high = femad.fit(femad.NeoHookean(1.0), curve).uncertainty.parameters["material"]["mu"]
    assert (high - low) / 2 == pytest.approx(1.96 * 0.02 / np.linalg.norm(shape), rel=0.01)


def test_a_pruned_term_is_not_known_to_be_zero():
    result = femad.fit(
        femad.WhiteBoxCANN(), curves(femad.NeoHookean(0.5), ["uniaxial"], noise=0.01)
    )
    assert result.model.weights[6] == 0
    # The band, and not the printed law's table, allows for that term.
    with_term = eqx.tree_at(
        lambda law: law.weights, result.model, replace_fn=lambda w: w.at[6].set(1e-3)
    )
    high = result.uncertainty.stress_band("equibiaxial", 2.0)[1]
    assert femad.nominal_stress(with_term, "equibiaxial", 2.0) < high
    widths = [
        np.ptp(result.uncertainty.stress_band(mode, 2.0)) for mode in ("uniaxial", "equibiaxial")
    ]
    assert widths[1] > 20 * widths[0]
    assert (
        "second invariant" in result.uncertainty.findings[1]
        and "the equibiaxial one" in result.uncertainty.findings[2]
    )


@pytest.mark.slow
def test_a_network_distils_into_its_formula():
    network = femad.fit(
        femad.GreyBoxCANN(key=jax.random.key(0)), curves(femad.MooneyRivlin(0.2, 0.05))
    )
    formula = femad.distil(
        network.model, femad.WhiteBoxCANN(), network.trained_range["material"]
    ).model
    np.testing.assert_allclose(formula.weights, [0.2, 0, 0, 0, 0.05, 0, 0, 0], atol=1e-3)


def test_a_users_law_is_trained_and_a_frozen_one_is_not():
    start = eqx.tree_at(lambda old: old.stiffness, fibre(), jnp.array(0.1))
    result = femad.fit(
        {"tendon": start, "known": TRUTH},
        curves(fibre(), MODES[:2], material="tendon"),
        frozen=["known"],
    )
    assert result.laws["tendon"].stiffness == pytest.approx(0.7, rel=1e-5)
    assert eqx.tree_equal(
        (result.laws["known"], result.laws["tendon"].direction), (TRUTH, start.direction)
    )


def test_discovery_prefers_a_law_that_does_not_explode():
    wild = femad.WhiteBoxCANN(weights=[0.2, 0, 0, 0, 0, 0, 0, 2e-3], rates=[0, 0, 0, 0.6])
    law = femad.fit(femad.WhiteBoxCANN(), curves(wild, ["uniaxial"], noise=0.005)).model
    assert femad.nominal_stress(wild, "equibiaxial", 2.5) > 1e80
    assert femad.nominal_stress(law, "equibiaxial", 2.5) < 1e4


class Families(femad.AbstractLaw):
    """A matrix, and five families of fibres with two moduli each."""

    mu: jax.Array
    stiffness: jax.Array
    moduli = ("mu", "stiffness")

    def energy(self, F):
        angles = np.radians([5, 35, 70, 100, 140])
        along = jnp.sum((F @ np.array([np.cos(angles), np.sin(angles), 0 * angles])) ** 2, axis=0)
        strains = jnp.stack([(along - 1) ** 2, (along - 1) ** 4])
        return self.mu / 2 * (jnp.sum(F**2) - 3) + jnp.sum(self.stiffness * strains)


@pytest.mark.slow
def test_eleven_parameters_are_all_found():
    truth = Families(
        jnp.array(0.4), jnp.asarray(np.random.default_rng(0).uniform(0.01, 0.06, (2, 5)))
    )
    result = femad.fit(Families(jnp.array(1.0), jnp.full((2, 5), 0.05)), measured_with(truth))
    assert result.converged
    np.testing.assert_allclose(result.model.stiffness, truth.stiffness, rtol=1e-3)
    assert result.model.mu == pytest.approx(0.4, rel=1e-3)
    assert len(result.uncertainty.parameters["material"]) == 11


@pytest.mark.slow
def test_a_rank_that_is_too_low_does_not_pass_for_convergence(monkeypatch):
    monkeypatch.setattr("femad.learn.problem.linearise.FAINTEST", 0.3)
    truth = Families(
        jnp.array(0.4), jnp.asarray(np.random.default_rng(0).uniform(0.01, 0.06, (2, 5)))
    )
    start = Families(jnp.array(1.0), jnp.full((2, 5), 0.05))
    result = femad.fit(start, measured_with(truth), uncertainty=False)
    # With the coarse basis alone, the fit would stop at a loss of 2e-5 and call that converged.
    assert result.converged and result.loss < 1e-9
    np.testing.assert_allclose(result.model.stiffness, truth.stiffness, rtol=1e-3)


class KnownFibre(type(fibre())):
    constants = ("direction", "stiffness")


def test_a_modulus_may_be_constant():
    truth = KnownFibre(jnp.array(0.4), jnp.array(0.1), jnp.array([0.0, 1.0, 0.0]))
    start = eqx.tree_at(lambda law: law.mu, truth, jnp.array(2.0))
    assert femad.fit(start, measured_with(truth), uncertainty=False).model.mu == pytest.approx(
        0.4, rel=1e-5
    )


def test_every_force_counts(exact):
    seen = [
        femad.Forces(MESH, "top", exact[0]),
        femad.Forces(MESH, "bottom", 100 * exact[0], direction=(0, -1, 0), weight=1e-9),
    ]
    result = femad.fit(femad.WhiteBoxCANN(), femad.Specimen("plate", MESH, BC, seen), discover=None)
    assert result.predictions["plate"].errors["force"] == pytest.approx(0.99, rel=1e-3)
    assert list(result.uncertainty.forces) == ["plate", "plate: force 2"]
    assert {"force/plate", "force/plate: force 2"} <= femad.figures(result).keys()
    assert result.verdict.grade == "poor"


def test_bands_keep_the_sign_of_the_stress():
    result = femad.fit(femad.WhiteBoxCANN(), curves(femad.NeoHookean(0.5), ["uniaxial"], 0.03))
    assert (result.uncertainty.stress_band("equibiaxial", [1.5, 2.5])[0] >= 0).all()
