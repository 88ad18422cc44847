"""Laws in stretches, fibres and volume, against closed forms and differences."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, distorted, fibre, new_laws, pulled, relative, shaken
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import femad
from femad.models.features import Kinematics
from femad.models.response import Response

LAWS, S = new_laws(), np.array([0.6, 1.0, 1.3, 2.2])
TURNS = Rotation.random(2, rng=0).as_matrix()
STATES = np.stack(
    [
        np.eye(3),
        TURNS[0] @ np.diag([1.44, 1 / 1.2, 1 / 1.2]) @ TURNS[1],
        expm(0.25 * np.random.default_rng(0).normal(size=(3, 3))),
    ]
)


def ogden(mu, alpha, stretches):
    return sum(2 * m / a**2 * (np.sum(stretches**a) - 3) for m, a in zip(mu, alpha))


def written_out(name, F):
    """The energy from its textbook formula, with NumPy's singular values."""
    plain = np.linalg.svd(F, compute_uv=False)
    J = plain.prod()
    isochoric, C = plain / np.cbrt(J), F.T @ F / np.cbrt(J) ** 2
    I1, I2 = np.sum(isochoric**2), np.sum(isochoric**-2)
    a, b = I1 - 3, I2 - 3

    def along(*angles):
        return [np.array([np.cos(np.radians(x)), np.sin(np.radians(x)), 0]) for x in angles]

    if name == "arruda-boyce":
        series = 1 / 2, 1 / 20, 11 / 1050, 19 / 7000, 519 / 673750
        return 0.4 * sum(c * (I1**k - 3**k) / 9 ** (k - 1) for k, c in enumerate(series, 1))
    if name == "carroll":
        return 0.15 * a + 3e-7 * (I1**4 - 81) + 0.1 * (I2**0.5 - 3**0.5)
    if name == "ogden":
        return ogden([0.4, 0.003, 0.01], [1.3, 5, -2], isochoric)
    if name == "extended-tube":
        slack = 1 - 0.0081 * a
        return 0.1 * (0.9919 * a / slack + np.log(slack)) + ogden([0.2], [-0.3], isochoric)
    if name == "hyperfoam":
        terms = (0.2, 4, 1 / 8), (0.02, -2, 1 / 3)
        return sum(
            ogden([m], [x], plain) + 2 * m / x**2 * (J ** (-x * z) - 1) / z for m, x, z in terms
        )
    if name == "holzapfel":
        strains = [max(0.1 * a + 0.7 * (n @ C @ n - 1), 0) for n in along(25, -40)]
        return 0.1 * a + 0.3 / 1.6 * sum(np.expm1(0.8 * E**2) for E in strains)
    if name == "library":
        x = np.array([a, a**2, b, b**2])
        eight = x @ [0.1, 0.01, 0.02, 0.01] + np.expm1(x * [0.05, 1e-3, 0.02, 1e-4]) @ [
            0.2,
            0.1,
            0.1,
            0.1,
        ]
        return eight + 0.05 * (I2**0.5 - 3**0.5) + ogden([0.1, 0.02, 0.01], [1, 5, -4], isochoric)
    if name == "reinforced":
        m, n = along(20, 75)
        x = np.maximum([v @ M @ v - 1 for v in (m, n) for M in (C, C @ C)], 0) ** 2
        y = (m @ C @ n - m @ n) ** 2
        return 0.15 * a + 0.05 * np.sum(x + np.expm1(0.1 * x)) + 0.03 * y + 0.2 * np.expm1(0.1 * y)
    volume = 0.1 * (J**-2 - 1 + 2 * np.log(J))
    return 0.15 * a + volume + ogden([0.1], [1], plain) - 0.2 * np.log(J)


@pytest.mark.parametrize("name", LAWS)
def test_energy_stress_and_moduli(name):
    law, units, h = LAWS[name], np.eye(9).reshape(9, 3, 3), 1e-5

    @jax.jit
    def respond(F):
        response = Response(law._parts(None), Kinematics(F.transpose(1, 2, 0)))
        return response.stress().reshape(9, -1).T, response.moduli().reshape(9, 9, -1).T

    for index, F in enumerate(STATES):
        stress, moduli = respond(np.concatenate([F[None], F + h * units, F - h * units]))
        slopes = [
            written_out(name, F + h * unit) - written_out(name, F - h * unit) for unit in units
        ]
        # A slack fibre has a kink at rest, where differences are of the first order.
        kink = index == 0 and len(law._fibres)
        np.testing.assert_allclose(stress[0], np.divide(slopes, 2 * h), atol=1e-4 if kink else 1e-8)
        if not kink:
            np.testing.assert_allclose(moduli[0], (stress[1:10] - stress[10:]) / (2 * h), atol=1e-7)
    assert eqx.filter_jit(law.energy)(STATES[1]) == pytest.approx(
        written_out(name, STATES[1]), rel=1e-11
    )


class Squares(femad.AbstractStretchLaw):
    def stretch_energy(self, stretches):
        return (jnp.sum(stretches**2) - 3) ** 2 + 0.1 * jnp.sum(stretches**2)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (femad.Ogden([0.4, 0.1], [2, -2]), femad.MooneyRivlin(0.2, 0.05)),
        (Squares(), femad.Yeoh(0.1, 1, 0)),
    ],
)
def test_hessians_where_stretches_coincide(law, twin):
    hessians = jax.jit(lambda each: jax.vmap(jax.hessian(each.energy))(STATES))
    ours, theirs = hessians(law), hessians(twin)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert law.shear_modulus == pytest.approx(twin.shear_modulus)


def test_ogden_in_the_standard_tests():
    law = femad.Ogden(0.4, 3.5)
    for mode, power in (("uniaxial", 0.5), ("pure-shear", 1), ("equibiaxial", 2)):
        expected = 0.8 / 3.5 * (S**2.5 - S ** (-3.5 * power - 1))
        np.testing.assert_allclose(femad.nominal_stress(law, mode, S), expected, atol=1e-12)
    largest = S / 2 + np.hypot(1, S / 2)
    expected = 0.8 / 3.5 * (largest**3.5 - largest**-3.5) / (largest + 1 / largest)
    np.testing.assert_allclose(femad.nominal_stress(law, "simple-shear", S, axes="zx"), expected)
    assert jax.grad(lambda x: femad.nominal_stress(law, "simple-shear", x))(0.0) == pytest.approx(
        0.4
    )


def test_hyperfoam_keeps_its_poissons_ratio():
    expected = 2 * 0.2 / 4 * (S**3 - S ** (-4 * 0.25 - 1))
    found = femad.nominal_stress(femad.Hyperfoam(0.2, 4.0, 0.25), "uniaxial", S)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_biaxial_tests_and_their_axes():
    law = femad.Reinforced(femad.NeoHookean(0.3), [[0, 0, 1]], weights=[[0.5, 0, 0, 0]])
    x, z = pairs = np.array([[1.1, 1.3, 1.2], [1.2, 0.9, 1.0]])
    thin = 1 / (x * z)
    expected = [0.3 * (x - thin**2 / x), 0.3 * (z - thin**2 / z) + 2 * np.maximum(z**2 - 1, 0) * z]
    np.testing.assert_allclose(femad.nominal_stress(law, "biaxial", pairs.T, axes="xz").T, expected)


def test_fibres_are_objective_and_free_of_stress_for_any_weights():
    energy = jax.jit(lambda law, F: jax.value_and_grad(law.energy)(F))
    for seed in range(5):
        law = shaken(
            femad.Reinforced(femad.WhiteBoxCANN(), 2, weights=np.ones((2, 4)), couplings=[[1, 1]]),
            seed,
        )
        np.testing.assert_allclose(energy(law, np.eye(3))[1], 0, atol=1e-12)
        assert energy(law, TURNS[0] @ STATES[2])[0] == pytest.approx(energy(law, STATES[2])[0])
        assert energy(law, STATES[2])[0] > 0


@pytest.mark.parametrize("name", ["ogden", "holzapfel", "compressible"])
def test_each_success_makes_the_written_energy_stationary(name):
    """Random laws' factors, distortions and loads. Work is done along a random direction."""
    gauss = np.array([[x, y, z] for z in (-1, 1) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))])
    local = 1 + gauss[:, None] * gauss / 3**0.5
    slopes = np.stack([gauss[:, j] * np.delete(local, j, 2).prod(axis=2) / 8 for j in range(3)], -1)
    bulk, solved = 2.0 if name == "compressible" else np.inf, 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        factors = rng.lognormal(0, 0.5, 8)
        mesh = distorted(femad.box((2, 2, 2), (2, 2, 2)), 0.2, seed, True).with_stiffness(factors)
        force = rng.normal(0, 0.01, (27, 3))
        bc = pulled(mesh, rng.uniform(-0.5, 1.5)) | femad.BoundaryConditions(
            np.zeros((27, 3), bool), force=force
        )
        found = femad.solve(mesh, LAWS[name], bc, throw=False)
        if not found.success:
            continue
        solved += 1
        X, cells = np.asarray(mesh.points), np.asarray(mesh.cells)
        jacobians = np.einsum("cai,qaj->cqij", X[cells], slopes)

        def potential(u, p, cells=cells, jacobians=jacobians, factors=factors, force=force):
            F = np.eye(3) + np.einsum("cai,qaj->cqij", u[cells], slopes) @ np.linalg.inv(jacobians)
            psi = factors[:, None] * [[written_out(name, point) for point in cell] for cell in F]
            density = (
                psi - p[:, None] * (np.linalg.det(F) - 1) - (p**2 / (2 * bulk * factors))[:, None]
            )
            return np.sum(density * np.linalg.det(jacobians)) - np.sum(force * u)

        u, p = np.asarray(found.displacement), np.asarray(found.pressure)
        du, dp = 1e-6 * rng.normal(size=u.shape), 1e-6 * rng.normal(size=8)
        work = (potential(u + du, p + dp) - potential(u - du, p - dp)) / 2
        assert work == pytest.approx(np.sum(np.asarray(found.reactions) * du), abs=1e-13)
    assert solved >= 5


@pytest.mark.slow
def test_gradients_reach_factors_stretches_and_travel():
    mesh = femad.box((3, 3, 1), (3, 3, 1), mirror=True)

    @jax.jit
    def force(x):
        body, law = mesh.with_stiffness(jnp.exp(x[2:])), femad.Ogden(0.4, x[0])
        return jnp.sum(femad.solve(body, law, pulled(mesh, x[1])).reactions ** 2)

    x, direction = np.r_[3.0, 0.7, np.zeros(9)], np.random.default_rng(0).normal(size=11)
    difference = (force(x + 1e-5 * direction) - force(x - 1e-5 * direction)) / 2e-5
    assert jax.grad(force)(x) @ direction == pytest.approx(float(difference), rel=1e-7)


@pytest.mark.slow
def test_fibres_by_cell_equal_phases_of_fibres():
    mesh, angles = (
        femad.box((3, 3, 1), (3, 3, 1), mirror=True),
        np.where(np.arange(9) % 2, 70.0, 110.0),
    )

    def law(angle):
        return femad.Reinforced(femad.NeoHookean(0.3), [angle], weights=[[0.5, 0, 0.1, 0]])

    phased = mesh.with_phases(np.where(angles > 90, "a", "b")), {"a": law(110), "b": law(70)}
    found = [
        femad.evaluate(*problem, femad.solve(*problem, pulled(mesh, 0.8)))
        for problem in (phased, (mesh.with_fibres(angles), law(0)))
    ]
    assert relative(found[1].stress, found[0].stress) < 1e-9
    assert relative(found[1].deformation, found[0].deformation) < 1e-9


def test_the_mirror_refuses_a_tilted_fibre():
    mesh = femad.box((2, 2, 1), (2, 2, 1), mirror=True)
    with pytest.raises(femad.InputError, match="law breaks the plate's mirror"):
        femad.solve(mesh, fibre((0.0, 0.8, 0.6)), pulled(mesh, 0.5))
    assert femad.solve(mesh, fibre((0.6, 0.8, 0.0)), pulled(mesh, 0.5)).success


def test_unequal_load_paths_are_not_stacked():
    mesh = femad.box((1, 1, 1), (1, 1, 1))
    for load in (lambda y: femad.traction(mesh, "top", y=y), lambda y: femad.body_force(mesh, y=y)):
        with pytest.raises(femad.InputError, match="load steps differ"):
            femad.stack([load([1.0, 2.0]), load([1.0, 2.0, 3.0])])


def test_new_laws_load_back_exactly(tmp_path):
    laws = LAWS | {
        "all": femad.Relaxing(femad.Mullins(femad.Reinforced(fibre(), 1), 2.0, 0.1), 0.5, 3.0)
    }
    femad.save(tmp_path / "model.json", laws)
    loaded = femad.load(tmp_path / "model.json", classes=[type(fibre())])
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, laws))


def test_version_2_models_still_open():
    laws = femad.load(FIXTURES / "model-v2.json")
    assert json.loads((FIXTURES / "model-v2.json").read_text())["version"] == 2
    for name in LAWS:
        assert eqx.filter_jit(laws[name].energy)(STATES[1]) == pytest.approx(
            written_out(name, STATES[1])
        )
    tape = laws["tape"]
    assert (*tape.weights, *tape.times, tape.law.r, tape.shear_modulus) == (0.5, 3.0, 2.0, 0.25)


def test_a_compressible_fibre_law_settles():
    law = femad.Reinforced(femad.NeoHookean(0.5, bulk_modulus=2.0), [0], weights=[[0.3, 0, 0, 0]])

    def energy(x, t):
        J = x * t * t
        return (
            0.25 * ((x * x + 2 * t * t) / J ** (2 / 3) - 3)
            + 0.3 * (x * x / J ** (2 / 3) - 1) ** 2
            + (J - 1) ** 2
        )

    t = brentq(lambda t: jax.grad(energy, 1)(1.5, t), 0.5, 1.2, xtol=1e-15)
    assert femad.nominal_stress(law, "uniaxial", 1.5) == pytest.approx(
        float(jax.grad(energy)(1.5, t)), rel=1e-9
    )


def test_a_formula_keeps_each_term_whole():
    law = femad.LibraryCANN(weights=np.zeros(8), root=0.25, mu=[0.5, 0, 0], alpha=[-0.1, 1, 1])
    assert femad.formula(law) == (
        "psi = 100.0 (l1^-0.1 + l2^-0.1 + l3^-0.1 - 3) + 0.25 (sqrt(I2) - sqrt(3))  [MPa]"
    )


@pytest.mark.parametrize("tension_only", [True, False])
def test_the_shear_modulus_of_fibres_is_the_energys_curvature(tension_only):
    terms = {"weights": np.arange(8).reshape(2, 4) / 9, "couplings": [[0.3, 0.2]]}
    axes = [[1, 2, 0.5], [-1, 1, 3]]
    law = femad.Reinforced(femad.NeoHookean(0.3), axes, **terms, tension_only=tension_only)
    states = np.eye(3) + 1e-4 * np.einsum(
        "s,kij->skij", [1, -1], np.eye(9)[[1, 2, 5]].reshape(3, 3, 3)
    )
    taut = femad.Reinforced(femad.NeoHookean(0.3), axes, couplings=terms["couplings"])
    energies = jax.jit(lambda each: jax.vmap(each.energy)(states.reshape(6, 3, 3)))(
        taut if tension_only else law
    )
    assert law.shear_modulus == pytest.approx(float(np.mean(energies)) * 2e8, rel=1e-5)
