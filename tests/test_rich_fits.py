"""Training laws with fibres, volume and history."""

import numpy as np
import pytest
from fitting import BC, MESH, curves, measured_with
from helpers import pulled
from scipy.optimize import brentq

import femad


def test_compressible_phases_are_found_in_a_few_steps():
    mesh = MESH.with_phases(np.where(np.arange(25) // 5 == 2, "stiff", "soft"))

    def laws(**moduli):
        return {name: femad.NeoHookean(mu, bulk_modulus=20.0) for name, mu in moduli.items()}

    plate = measured_with(laws(soft=0.2, stiff=2.0), mesh=mesh)
    result = femad.fit(laws(soft=1.0, stiff=1.0), plate, uncertainty=False)
    assert [result.model[name].mu for name in ("soft", "stiff")] == pytest.approx(
        [0.2, 2.0], rel=1e-4
    )
    first, second = (sum(losses.values()) for losses in result.history[:2])
    assert result.converged and second < first / 2


@pytest.mark.parametrize("angle", [20, 125])
@pytest.mark.slow
def test_fibres_are_found_from_any_start(angle):
    truth = femad.Reinforced(femad.NeoHookean(0.2), [angle], weights=[[0.1, 0, 0, 0]])
    both_ways = (
        BC
        | femad.prescribe(MESH, "left", x=0.0)
        | femad.prescribe(MESH, "right", x=[1.0, 2.0, 3.0])
    )
    result = femad.fit(
        femad.Reinforced(femad.NeoHookean(1.0), 1),
        measured_with(truth, both_ways),
        uncertainty=False,
    )
    assert abs(float(result.model.directions[0] @ truth.directions[0])) > np.cos(np.radians(0.01))
    np.testing.assert_allclose(result.model.weights, truth.weights, atol=1e-4)


@pytest.mark.parametrize("optimiser", [femad.LevenbergMarquardt(), femad.LBFGS(rtol=1e-9)])
@pytest.mark.slow
def test_relaxation_is_trained_through_the_solve(optimiser):
    truth, time = femad.Relaxing(femad.NeoHookean(0.3), 0.8, 2.0), [1.0, 2.0, 3.0, 5.0, 9.0]
    plate = measured_with(truth, pulled(MESH, [2.0, 4.0, 4.0, 4.0, 4.0]), time=time)
    start = femad.Relaxing(femad.NeoHookean(1.0), 0.3, 1.0)
    found = femad.fit(start, plate, optimiser=optimiser, uncertainty=False).model
    assert [found.shear_modulus, *found.weights, *found.times] == pytest.approx(
        [0.3, 0.8, 2], rel=2e-3
    )


def test_unsupported_relaxation_terms_are_removed():
    time = np.r_[np.linspace(0.1, 1, 10), 1 + np.geomspace(0.1, 60, 25)]
    stretch = np.minimum(1 + time, 2.0)
    stress = femad.nominal_stress(
        femad.Relaxing(femad.NeoHookean(0.3), 0.8, 4.0), "uniaxial", stretch, time=time
    )
    noisy = stress + np.random.default_rng(0).normal(0, 0.002, len(time))
    start = femad.Relaxing(femad.WhiteBoxCANN(), [0.1] * 3, [1.0, 10.0, 100.0])
    found = femad.fit(start, femad.Curve("hold", "uniaxial", stretch, noisy, time=time)).model
    assert np.asarray(found.times)[np.asarray(found.weights) > 0] == pytest.approx([4.0], rel=0.05)
    with pytest.raises(femad.InputError, match="depends on time"):
        femad.fit(start, femad.Curve("hold", "uniaxial", stretch, noisy))


@pytest.mark.slow
def test_the_volume_is_learned_from_the_lateral_stretch_or_not_at_all():
    # A neo-Hookean solid in tension: the volume that frees its sides, in closed form.
    J = np.linspace(1.0, 1.12, 14)[1:]
    shape = np.array(
        [brentq(lambda s, J=J: 0.5 * (s**2 - 1 / s) / 3 - 4 * J * (J - 1), 1, 9) for J in J]
    )
    stretch, lateral = shape * np.cbrt(J), np.cbrt(J) / np.sqrt(shape)
    stress = 0.5 * (shape**2 - 1 / shape) / stretch
    start = femad.Compressible(femad.NeoHookean(1.0))
    found = femad.fit(start, femad.Curve("a", "uniaxial", stretch, stress, lateral=lateral)).model
    assert (found.bulk, found.shear_modulus) == pytest.approx((4.0, 0.5), rel=1e-3)
    blind = femad.fit(start, curves(femad.NeoHookean(0.5), ["uniaxial"], noise=0.005))
    assert any("bulk modulus" in finding for finding in blind.uncertainty.findings)


@pytest.mark.slow
@pytest.mark.parametrize("buckles", [True, False])
def test_the_library_tells_whether_fibres_bear_compression(buckles):
    truth = femad.Reinforced(
        femad.NeoHookean(0.3), [0], weights=[[0.2, 0, 0, 0]], tension_only=buckles
    )
    curves = []
    for name, strains in {"along": [0.4, 0.1], "across": [-0.2, 0.5]}.items():
        stretch = 1 + np.outer(np.linspace(0, 1, 12), strains)
        curves.append(
            femad.Curve(name, "biaxial", stretch, femad.nominal_stress(truth, "biaxial", stretch))
        )
    law = femad.fit(femad.Reinforced(femad.LibraryCANN(), [0]), curves, uncertainty=False).model
    found = [law.weights[0, 0], law.struts[0]]
    np.testing.assert_allclose(found, [0.2 * buckles, 0.2 * (not buckles)], rtol=1e-3)
