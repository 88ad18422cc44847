"""Relaxation and softening, against closed forms, differences and FElupe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distorted, pulled, relative
from scipy.integrate import quad
from scipy.special import erf

import femad

CELL = femad.box((1, 1, 1), (1, 1, 1))
ROLLERS = (
    femad.prescribe(CELL, "left", x=0.0)
    | femad.prescribe(CELL, "bottom", y=0.0)
    | femad.prescribe(CELL, "back", z=0.0)
)
MU, G, TAU = 0.3, 0.8, 2.0
LAW = femad.Relaxing(femad.NeoHookean(MU), G, TAU)


def cell_force(law, stretches, time=None):
    bc = ROLLERS | femad.prescribe(CELL, "right", x=np.subtract(stretches, 1))
    return femad.solve(CELL, law, bc, time=time).reactions[:, CELL.select("right"), 0].sum(axis=1)


def test_relaxation_after_a_step():
    time = np.array([0.0, 0.5, 2.0, 30.0])
    expected = MU * (1.5 - 1.5**-2) * (1 + G * np.exp(-time / TAU))
    np.testing.assert_allclose(cell_force(LAW, [1.5] * 4, time), expected, rtol=1e-9)


def test_creep_at_small_strain():
    time = np.linspace(0, 10, 201)
    found = femad.solve(
        CELL, LAW, ROLLERS | femad.traction(CELL, "right", x=np.full(201, 1e-5)), time=time
    )
    expected = 1e-5 / (3 * MU) * (1 - G / (1 + G) * np.exp(-time / (TAU * (1 + G))))
    np.testing.assert_allclose(found.displacement[:, -1, 0], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_ramp_converges_in_the_second_order():
    def overstress(relaxed):
        """By parts, so that the integral needs no rate."""
        memory = quad(lambda s: np.exp((s - 4) / TAU) * relaxed(1 + s / 4), 0, 4, epsabs=1e-13)[0]
        return relaxed(2.0) + G * (relaxed(2.0) - memory / TAU)

    along = overstress(lambda x: MU * (1 - (x**2 + 2 / x) / (3 * x**2)))
    across = overstress(lambda x: MU * (1 - (x**2 + 2 / x) * x / 3))
    exact = 2 * along - across / 4
    errors = [
        abs(cell_force(LAW, 1 + np.arange(1, n + 1) / n, 4 * np.arange(1, n + 1) / n)[-1] - exact)
        for n in (8, 16)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    time = np.linspace(0.4, 4, 10)
    assert femad.nominal_stress(LAW, "uniaxial", 1 + time / 4, time=time)[-1] == pytest.approx(
        exact, rel=1e-4
    )


def test_no_cycle_of_tension_gives_work_back():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        law = femad.Relaxing(
            femad.Mullins(femad.MooneyRivlin(0.2, 0.05), 2.0, 0.1),
            rng.uniform(0, 2, 2),
            rng.lognormal(0, 2, 2),
        )
        corners, time = np.r_[1, rng.uniform(1, 2, 4), 1], np.linspace(0, rng.lognormal(1, 2), 401)
        stretch = np.interp(time, np.linspace(0, time[-1], 6), corners)
        assert np.trapezoid(femad.nominal_stress(law, "uniaxial", stretch, time=time), stretch) > 0


CYCLES = np.array([1.3, 1.6, 1.4, 1.1, 1.5, 1.9, 1.2])


def test_mullins_softening():
    W = MU / 2 * (CYCLES**2 + 2 / CYCLES - 3)
    largest = np.maximum.accumulate(W)
    expected = MU * (CYCLES - CYCLES**-2) * (1 - erf((largest - W) / (0.05 + 0.2 * largest)) / 2.5)
    law = femad.Mullins(femad.NeoHookean(MU), 2.5, 0.05, 0.2)
    np.testing.assert_allclose(cell_force(law, CYCLES), expected, rtol=1e-9)
    np.testing.assert_allclose(
        femad.nominal_stress(law, "uniaxial", CYCLES, time=np.arange(7)), expected
    )


def test_mullins_against_felupe():
    felupe = pytest.importorskip("felupe")
    theirs, memory, expected = (
        felupe.OgdenRoxburgh(felupe.NeoHooke(mu=MU), r=2.5, m=0.05, beta=0.2),
        np.zeros((1, 1, 1)),
        [],
    )
    for x in CYCLES:
        P, memory = theirs.gradient([np.diag([x, x**-0.5, x**-0.5])[..., None, None], memory])
        expected.append((P[0, 0] - P[1, 1] * x**-1.5).item())
    found = cell_force(femad.Mullins(femad.NeoHookean(MU), 2.5, 0.05, 0.2), CYCLES)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


class Damage(femad.AbstractHistoryLaw):
    """It loses stiffness with the time that it has spent strained."""

    mu: jax.Array

    def initial_state(self):
        return jnp.zeros(1)

    def step_energy(self, F, state, interval):
        return self.mu / 2 * jnp.exp(-state[0]) * (jnp.sum(F**2) - 3)

    def next_state(self, F, state, interval):
        return state + interval * (jnp.sum(F**2) - 3)


def test_a_users_history_is_one_small_class():
    expected = MU * (2 - 2**-2) * np.exp(-0.1 * 2 * np.arange(3))
    np.testing.assert_allclose(
        cell_force(Damage(jnp.array(MU)), [2.0] * 3, [0.1, 0.2, 0.3]), expected
    )


MESH = distorted(femad.box((3, 3, 1), (3, 3, 1), mirror=True)).with_phases([*"aababaaba"])
TIME = np.linspace(0.3, 6, 20)


def score(x, **options):
    softening = femad.Mullins(femad.NeoHookean(x[0]), 2.0, x[1])
    laws = {"a": femad.Relaxing(softening, x[2:4], x[4:6]), "b": femad.NeoHookean(1.0)}
    found = femad.solve(MESH, laws, pulled(MESH, x[6] * np.sin(TIME / 2)), time=TIME, **options)
    return jnp.sum(found.reactions**2) + jnp.sum(found.displacement**2)


@pytest.mark.slow
def test_gradients_run_back_through_twenty_steps():
    x, steps = np.array([0.3, 0.1, 0.5, 0.8, 0.7, 4.0, 1.5]), 1e-3 * np.eye(7)
    shifted = np.concatenate([x + k * steps * x for k in (-2, -1, 1, 2)])
    scores = np.reshape(jax.jit(jax.vmap(score))(shifted), (4, 7))
    differences = np.array([1, -8, 8, -1]) @ scores / (12e-3 * x)
    np.testing.assert_allclose(jax.jit(jax.grad(score))(x), differences, rtol=1e-6)
    forward = jax.jit(jax.jacfwd(lambda x: score(x, adjoint=femad.ForwardMode())))(x)
    np.testing.assert_allclose(forward, differences, rtol=1e-6)


@pytest.mark.slow
def test_sub_steps_leave_the_history_alone_and_a_failure_ends_the_path():
    law, bc = femad.Relaxing(femad.Demiray(0.3, 0.5), G, TAU), pulled(MESH, [7.0, 7.0])
    rough = femad.solve(MESH, law, bc, time=[1.0, 2.0])
    direct = femad.solve(MESH, law, bc, time=[1.0, 2.0], guess=rough)
    assert rough.stats.substeps[0] > 1 == direct.stats.substeps[0]
    assert relative(rough.history, direct.history) < 1e-9
    failed = femad.solve(MESH, law, pulled(MESH, [-4.0, 1.0]), time=[1.0, 2.0], throw=False)
    assert not failed.success.any()


def test_evaluate_knows_the_history():
    found = femad.solve(
        CELL, LAW, ROLLERS | femad.prescribe(CELL, "right", x=[0.5, 0.5]), time=[0, 2.0]
    )
    expected = MU * (1.5**2 - 1 / 1.5) * (1 + G * np.exp([0, -1]))
    np.testing.assert_allclose(femad.evaluate(CELL, LAW, found).stress[:, 0, 0, 0, 0], expected)


def test_relaxation_needs_time():
    with pytest.raises(femad.InputError, match="Pass time="):
        cell_force(LAW, [1.1, 1.2])
    with pytest.raises(femad.InputError, match="backwards"):
        cell_force(LAW, [1.1, 1.2], [2.0, 1.0])
