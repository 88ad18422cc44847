"""Warm starts in the pure loss, and a whole training run as one function."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fitting import STRETCHES, curves, measured_with
from helpers import pulled

import femad

TRUE = femad.NeoHookean(2.0)
MESH = femad.box((10, 10, 1), (2, 2, 1), mirror=True)


@pytest.fixture(scope="module")
def plate():
    return measured_with(TRUE, pulled(MESH, [2.0, 5.0]), MESH)


def adam_on_mu(start, epochs, rate):
    """Adam as Kingma and Ba give it. Every load is mu / 2 times its measurement."""
    raw, first, second, losses = np.log(np.expm1(start)), 0.0, 0.0, []
    for count in range(1, epochs + 1):
        mu = np.logaddexp(raw, 0)
        losses.append((mu / 2 - 1) ** 2 / 2)
        gradient = (mu - 2) / 4 / (1 + np.exp(-raw))
        first = 0.9 * first + 0.1 * gradient
        second = 0.999 * second + 0.001 * gradient**2
        raw -= rate * first / (1 - 0.9**count) / (np.sqrt(second / (1 - 0.999**count)) + 1e-8)
    return np.logaddexp(raw, 0), losses


def test_warm_starts_give_the_same_loss_and_nan_means_rest(plate):
    # Two factorisations can't reach these loads from rest, but they finish a warm start.
    brief = femad.Loss(solver=femad.FiniteElements(max_steps=2))
    value, states = femad.Loss().with_states(femad.NeoHookean(1.0), plate)
    assert value == pytest.approx(1 / 8, rel=1e-9)
    assert states["plate"].displacement[1, :, 1].max() == pytest.approx(5.0)
    assert np.isnan(brief(femad.NeoHookean(1.01), plate))
    warm, _ = brief.with_states(femad.NeoHookean(1.01), plate, guess=states)
    assert warm == pytest.approx((1.01 / 2 - 1) ** 2 / 2, rel=1e-8)

    crushed = dataclasses.replace(plate, bc=pulled(MESH, [2.0, -12.0]))
    failed, spoilt = femad.Loss().with_states(TRUE, crushed)
    assert np.isnan(failed) and np.isnan(spoilt["plate"].displacement[1]).all()
    again, _ = femad.Loss().with_states(femad.NeoHookean(1.0), plate, guess=spoilt)
    assert again == pytest.approx(1 / 8, rel=1e-9)


def test_a_guess_for_something_else_is_refused(plate):
    states = femad.Loss().with_states(TRUE, plate)[1]
    one_step = jax.tree.map(lambda field: field[:1], states)
    for guess, words in (
        (states["plate"], "a dict with a femad.State"),
        ({"plat": states["plate"]}, 'Did you mean "plate"'),
        (one_step, r"shape \(1, 18, 3\)"),
    ):
        with pytest.raises(femad.InputError, match=words):
            femad.Loss().with_states(TRUE, plate, guess)


def test_like_specimens_share_one_solver(plate):
    softer = measured_with(femad.NeoHookean(0.5), pulled(MESH, [1.0, 3.0]), MESH)
    both = [plate, dataclasses.replace(softer, name="softer")]

    def loops(experiments):
        lowered = jax.jit(femad.Loss()).lower(femad.NeoHookean(1.0), experiments)
        return lowered.compile().as_text().count(" while(")

    assert femad.Loss()(femad.NeoHookean(1.0), both) == pytest.approx(1 / 8 + 1 / 2, rel=1e-9)
    assert loops(both) <= loops([plate]) + 1


class Doubling(femad.AbstractForwardSolver):
    """It reports twice the true reactions, so that its use shows."""

    def solve(self, mesh, model, bc, guess):
        state = femad.FiniteElements().solve(mesh, model, bc, guess)
        return state._replace(reactions=2 * state.reactions)


class DoublingSubclass(femad.FiniteElements):
    solve = Doubling.solve


@pytest.mark.parametrize("solver", [Doubling(), DoublingSubclass()], ids=["own", "subclass"])
def test_the_loss_a_traced_predict_and_fit_honour_a_solver(plate, solver):
    def force(law):
        return femad.predict(law, plate, solver=solver)["plate"].values[0][-1]

    measured, loss = plate.observations[0].measured, femad.Loss(solver=solver)
    assert loss(TRUE, plate) == pytest.approx(1 / 2, rel=1e-7)
    assert jax.grad(force)(TRUE).mu == pytest.approx(measured[-1], rel=1e-7)
    fitted = femad.fit(TRUE, plate, loss=loss, uncertainty=False)
    assert fitted.model.mu == pytest.approx(1.0, rel=1e-5)


def test_a_traced_predict_honours_the_limits_of_femads_solver(plate):
    def force(law):
        solver = femad.FiniteElements(max_steps=2)
        return femad.predict(law, plate, solver=solver)["plate"].values[0]

    assert np.isnan(jax.jit(force)(TRUE)).all()


@pytest.mark.slow
def test_train_and_fit_are_adam_on_a_plate(plate):
    expected, expected_losses = adam_on_mu(1.0, 30, 0.05)
    law, losses = femad.train(femad.NeoHookean(1.0), plate, optax.adam(0.05), 30)
    assert isinstance(law, femad.NeoHookean) and law.mu == pytest.approx(expected, rel=1e-7)
    np.testing.assert_allclose(losses, expected_losses, rtol=1e-6, atol=1e-12)

    optimiser = femad.Optax(optax.adam(0.05), epochs=30, rtol=0.0)
    options = {"optimiser": optimiser, "rescale": False, "uncertainty": False}
    fitted = femad.fit(femad.NeoHookean(1.0), plate, **options)
    assert fitted.model.mu == pytest.approx(expected, rel=1e-7)
    history = [sum(terms.values()) for terms in fitted.history[1:-1]]
    np.testing.assert_allclose(history, expected_losses[:-1], rtol=1e-6, atol=1e-12)

    watched = []
    one_by_one = femad.fit(femad.NeoHookean(1.0), plate, callback=watched.append, **options)
    assert len(watched) == 30 and one_by_one.history == fitted.history


@pytest.mark.slow
def test_an_ensemble_over_starts_and_data_is_one_call(plate):
    """The second member's forces are halved, so it starts at its own minimum."""
    force, film = plate.observations
    halved = [femad.Forces(MESH, "top", force.measured / 2), film]
    data = femad.stack([plate, dataclasses.replace(plate, name="b", observations=halved)])
    starts = femad.stack([femad.NeoHookean(0.5), femad.NeoHookean(1.0)])

    @jax.jit
    @jax.vmap
    def trained(law, specimen):
        return femad.train(law, specimen, optax.sgd(2.0), 6)

    laws, losses = trained(starts, data)
    raw = np.log(np.expm1(0.5))
    for _ in range(6):
        raw -= 2.0 * (np.logaddexp(raw, 0) - 2) / 4 / (1 + np.exp(-raw))
    assert losses.shape == (2, 6) and losses[1].max() < 1e-14
    np.testing.assert_allclose(laws.mu, [np.logaddexp(raw, 0), 1.0], rtol=1e-6)


@pytest.mark.slow
def test_a_failed_solve_costs_one_epoch():
    """This strip bears its load only if it is stiff enough, and the first update overshoots."""
    bc = femad.prescribe(MESH, "bottom", y=0.0) | femad.prescribe(MESH, "left", x=0.0)
    bc |= femad.traction(MESH, "top", y=[1.0])
    blank = femad.Specimen("strip", MESH, bc, [femad.Travel(MESH, "top", [1.0])])
    true = femad.MooneyRivlin(0.0, 0.8)  # Its nominal stress never exceeds 2 c01.
    strip = dataclasses.replace(
        blank, observations=[femad.Travel(MESH, "top", *blank.predict(true))]
    )
    law, losses = femad.train(femad.MooneyRivlin(0.0, 2.0), strip, optax.adam(2.5), 4, fixed="c10")
    assert np.isnan(losses[1]) and np.isfinite(losses[2]) and losses[2] < losses[0]
    assert np.isfinite(femad.Loss()(law, strip))


def test_signs_bounds_and_fixed_values_hold_under_vmap():
    """The data wants a negative c01, and c10 = 0.5."""
    data = curves(femad.MooneyRivlin(0.5, -0.02))
    starts = femad.stack([femad.MooneyRivlin(0.1, 0.1), femad.MooneyRivlin(0.9, -0.1)])

    def trained(**options):
        return jax.vmap(lambda law: femad.train(law, data, optax.adam(0.1), 1500, **options))(
            starts
        )

    free, _ = trained()
    assert 0 <= free.c01[0] < 1e-3
    assert (free.c10[1], free.c01[1]) == pytest.approx((0.5, -0.02), abs=1e-3)
    limited, _ = trained(bounds={"c10": (0.3, 0.4)}, fixed=["c01"])
    np.testing.assert_allclose(limited.c10, [0.3, 0.4], rtol=1e-12)
    assert limited.c01.tolist() == [0.1, -0.1]


def test_extras_frozen_laws_and_a_line_search():
    stress = femad.nominal_stress(TRUE, "uniaxial", STRETCHES)
    data = [
        femad.Curve("a", "uniaxial", STRETCHES, stress + 0.1, material="new"),
        femad.Curve("b", "uniaxial", STRETCHES, stress, material="known"),
    ]
    laws = {"new": femad.NeoHookean(1.0), "known": femad.NeoHookean(3.0)}
    start = femad.Parameters(laws, {"a": [femad.Offset()]})
    found, losses = femad.train(start, data, optax.lbfgs(), 20, frozen=["known"])
    assert (found.laws["new"].mu, found.extras["a"][0].value) == pytest.approx((2.0, 0.1), 1e-6)
    assert found.laws["known"].mu == 3.0 and losses[-1] == pytest.approx(1 / 8)


@pytest.mark.parametrize("loss", [femad.Loss(robust=True), femad.Loss("step", l1=0.01, l2=0.01)])
def test_train_descends_on_the_given_loss(loss):
    data, start = curves(TRUE, noise=0.05), femad.MooneyRivlin(0.7, 0.1)
    law, losses = femad.train(start, data, optax.sgd(0.1), 1, loss=loss)
    gradient = jax.grad(loss)(start, data)
    raw = np.log(np.expm1(0.7))
    moved = raw - 0.1 * gradient.c10 * jax.nn.sigmoid(raw)
    assert losses[0] == pytest.approx(float(loss(start, data)), rel=1e-10)
    assert law.c10 == pytest.approx(np.logaddexp(moved, 0), rel=1e-10)


def test_the_extra_of_an_experiment_with_no_weight_is_held():
    data = [*curves(TRUE, ["uniaxial"]), *curves(TRUE, ["pure-shear"], weight=0.0)]
    start = femad.Parameters(TRUE, {"pure-shear": [femad.Factor(2.0, scatter=0.1)]})
    found, _ = femad.train(start, data, optax.adam(0.1), 5)
    assert found.extras["pure-shear"][0].value == 2.0


def test_what_train_cannot_do_is_refused(plate):
    adam = optax.adam(0.1)
    for arguments, words in (
        ((plate, femad.Adam(), 5), "an optax optimiser"),
        ((plate, adam, 0), "positive whole number"),
        ((dataclasses.replace(plate, role="test"), adam, 5), "nothing to train"),
        ((dataclasses.replace(plate, learn="stiffness"), adam, 5), "only fit learns"),
    ):
        with pytest.raises(femad.InputError, match=words):
            femad.train(TRUE, *arguments)


def test_a_curves_stress_may_be_traced():
    """The loss is |stress - measured|^2 / 2 with no normalisation."""
    stress = np.asarray(femad.nominal_stress(TRUE, "uniaxial", STRETCHES))

    def loss(measured):
        return femad.Loss("none")(TRUE, femad.Curve("a", "uniaxial", STRETCHES, measured))

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(jnp.asarray(1.1 * stress)), 0.1 * stress)


def test_reprs_are_short(plate):
    assert repr(plate) == (
        'Specimen("plate", 4 cells, 2 load steps, observes force, displacement, train)'
    )
    assert "a stack of 2" in repr(femad.stack([plate, plate]))
    assert "Specimen" in repr(eqx.filter(plate, eqx.is_inexact_array))
    assert "Curve" in repr(jax.tree.map(lambda leaf: 0, curves()[0]))
    text = repr(femad.fit(femad.NeoHookean(1.0), plate, uncertainty=False))
    assert "material: NeoHookean" in text and "verdict: good" in text and len(text) < 150
