"""The finite element core against closed forms and another solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distorted, fibre, pulled, relative

import femad
from femad.fem.body import Body
from femad.fem.elements import hex8
from femad.fem.equilibrium import Equilibrium
from femad.models.law import isochoric

LAW = femad.MooneyRivlin(0.2, 0.05)
CUBE = distorted(femad.box((3, 3, 3), (3, 3, 3)), 0.2, keep_surface=True)
ROLLERS = (
    femad.prescribe(CUBE, "left", x=0.0)
    | femad.prescribe(CUBE, "bottom", y=0.0)
    | femad.prescribe(CUBE, "back", z=0.0)
)


def test_twisted_block_matches_felupe(data):
    it = np.load(data / "felupe/twisted_block.npz")
    law = femad.MooneyRivlin(it["c10"], it["c01"], bulk_modulus=it["bulk_modulus"])
    solution = femad.solve(
        femad.Mesh(it["points"], it["cells"]),
        law,
        femad.BoundaryConditions(it["fixed"], it["prescribed"]),
    )
    np.testing.assert_allclose(solution.displacement, it["displacement"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(solution.reactions, it["reactions"], rtol=0, atol=1e-9)


def test_patch_on_a_distorted_mesh():
    F = np.asarray(isochoric(jnp.array([[1.3, 0.2, 0.1], [0.05, 0.9, -0.15], [0.1, 0.0, 1.1]])))
    points = np.asarray(CUBE.points)
    exact, surface = points @ (F - np.eye(3)).T, ((points == 0) | (points == 3)).any(axis=1)
    solution = femad.solve(
        CUBE, LAW, femad.BoundaryConditions(np.repeat(surface[:, None], 3, 1), exact)
    )
    np.testing.assert_allclose(solution.displacement, exact, rtol=0, atol=1e-10)
    fields, B = femad.evaluate(CUBE, LAW, solution), F @ F.T
    deviator = 0.4 * B - 0.1 * np.linalg.inv(B)
    deviator -= np.trace(deviator) / 3 * np.eye(3)
    stress = np.asarray(fields.stress) + np.asarray(solution.pressure)[
        :, None, None, None
    ] * np.eye(3)
    np.testing.assert_allclose(stress - deviator, 0, atol=1e-9)
    np.testing.assert_allclose(fields.stretch, np.linalg.svd(F)[1][0], rtol=1e-10)
    np.testing.assert_allclose(fields.invariants[..., 1], np.trace(np.linalg.inv(B)), rtol=1e-10)


@pytest.mark.parametrize("s", [0.6, 1.000001, 3.0])
@pytest.mark.parametrize("mode", ["uniaxial", "pure-shear", "equibiaxial"])
def test_homogeneous_stress(mode, s):
    bc = ROLLERS | femad.prescribe(CUBE, "right", x=3 * (s - 1))
    if mode != "uniaxial":
        bc |= femad.prescribe(CUBE, "top", y=3 * (s - 1) * (mode == "equibiaxial"))
    expected = {
        "uniaxial": 2 * (s - s**-2) * (0.2 + 0.05 / s),
        "pure-shear": 2 * (s - s**-3) * 0.25,
        "equibiaxial": 2 * (s - s**-5) * (0.2 + 0.05 * s**2),
    }[mode]
    reactions = femad.solve(CUBE, LAW, bc).reactions[CUBE.select("right"), 0]
    assert reactions.sum() / 9 == pytest.approx(expected, rel=1e-9, abs=1e-13)


def test_dead_loads_along_a_path():
    s = np.array([1.0, 1.5, 2.5])
    stress = 2 * (s - s**-2) * (0.2 + 0.05 / s)
    bc = ROLLERS | femad.traction(CUBE, "right", x=stress)
    solution = femad.solve(CUBE, LAW, bc | femad.body_force(CUBE, z=np.zeros(3)))
    np.testing.assert_allclose(
        solution.displacement[..., 0], np.outer(s - 1, CUBE.points[:, 0]), atol=1e-9
    )
    np.testing.assert_allclose(solution.pressure[:, 0], -stress * s / 3, atol=1e-9)
    weighed = femad.solve(CUBE, LAW, bc | femad.body_force(CUBE, z=np.full(3, -0.01)))
    np.testing.assert_allclose(
        weighed.reactions.sum(axis=1)[:, ::2], np.column_stack([-9 * stress, [0.27] * 3]), atol=1e-9
    )


@pytest.mark.slow
def test_inflated_tube_converges_at_second_order():
    """Plane strain, where `r^2 = R^2 + c`. Only the bore is driven, and nothing locks."""
    errors = []
    for n in (3, 6):
        block = femad.box((1, np.pi / 2, 1), (n, 2 * n, 1))
        R, angle, z = np.asarray(block.points).T + np.array([[1], [0], [0]])
        mesh = femad.Mesh(np.column_stack([R * np.cos(angle), R * np.sin(angle), z]), block.cells)
        radial = np.column_stack([np.cos(angle), np.sin(angle), 0 * z])
        fixed = (
            np.column_stack([block.select("top"), block.select("bottom"), z > -1])
            | np.asarray(block.select("left"))[:, None]
        )
        solution = femad.solve(
            mesh, LAW, femad.BoundaryConditions(fixed, 0.5 * radial * (R == 1)[:, None])
        )
        # The hoop force across a cut balances the pressure on the deformed bore.
        inner, outer = 1.5, np.sqrt(4 + 1.25) / 2
        pressure = 0.5 * (np.log(inner / outer) + (outer**-2 - inner**-2) / 2)
        force = np.sum(
            np.asarray(solution.reactions)
            * radial
            * (R == 1)[:, None]
            * ~np.isin(angle, [0, angle.max()])[:, None]
        )
        errors.append(abs(force / (pressure * inner * np.pi / 2 * (1 - 1 / (2 * n))) - 1))
    assert errors[1] < 5e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_a_beam_bends_without_locking():
    mesh = femad.box((10, 1, 0.1), (80, 8, 1), mirror=True)
    bc = femad.prescribe(mesh, "left", x=0.0, y=0.0) | femad.traction(mesh, "right", y=1e-6)
    tip = femad.solve(mesh, LAW, bc).displacement[mesh.select("right"), 1].mean()
    assert tip == pytest.approx(1e-6 * (1000 / (3 * 1.5 / 12) + 10 / (5 / 6 * 0.5)), rel=0.04)


def test_mirror_equals_the_full_element():
    plate = distorted(femad.box((6, 6, 0.7), (6, 6, 1), mirror=True), 0.2, keep_surface=True)
    names = np.where(
        np.linalg.norm(plate.quadrature_points[..., :2] - 2.5, axis=-1) < 1.6, "stiff", "soft"
    )
    laws = {
        "soft": femad.GreyBoxCANN(0.4, key=jax.random.key(0)),
        "stiff": femad.Yeoh(1.0, 0.1, 0.0, bulk_modulus=30.0),
    }
    found = []
    for mirror in (True, False):
        mesh = femad.Mesh(plate.points, plate.cells, mirror=mirror).with_phases(names)
        solution = femad.solve(
            mesh, laws, pulled(mesh, 3.0) | femad.traction(mesh, "left", x=-0.02)
        )
        found.append(
            [
                solution.displacement,
                solution.pressure,
                solution.reactions,
                *femad.evaluate(mesh, laws, solution),
            ]
        )
    for mirrored, full in zip(*found):
        np.testing.assert_allclose(mirrored, full, rtol=0, atol=1e-8)


def test_units_make_no_difference():
    in_mm = femad.solve(CUBE, LAW, pulled(CUBE, 2.0))
    mesh = femad.Mesh(CUBE.points * 1e-3, CUBE.cells)
    in_m = femad.solve(mesh, femad.MooneyRivlin(0.2e6, 0.05e6), pulled(mesh, 2e-3))
    assert relative(in_m.displacement * 1e3, in_mm.displacement) < 1e-12
    assert relative(in_m.pressure * 1e-6, in_mm.pressure) < 1e-11
    assert relative(in_m.reactions, in_mm.reactions) < 1e-11
    assert in_m.stats.iterations == in_mm.stats.iterations


def test_a_large_twist_takes_its_own_sub_steps():
    offsets = (np.asarray(CUBE.points)[:, [0, 2]] - 1.5) @ [1, 1j]
    turn = offsets * (np.exp(2.0j) - 1) * np.asarray(CUBE.select("top"))
    bc = femad.BoundaryConditions(
        pulled(CUBE, 0.0).fixed, np.column_stack([turn.real, 3.0 * CUBE.select("top"), turn.imag])
    )
    solution = femad.solve(CUBE, femad.MooneyRivlin(0.2, 0.05), bc)
    assert np.abs(solution.reactions.sum(axis=0)).max() < 1e-9
    volumes = hex8.point_volumes((CUBE.points + solution.displacement)[CUBE.cells])
    np.testing.assert_allclose(
        volumes.sum(axis=1), hex8.point_volumes(CUBE.points[CUBE.cells]).sum(axis=1), rtol=1e-9
    )


def test_tangent_is_the_hessian_of_the_energy():
    laws = {
        "a": femad.GreyBoxCANN(key=jax.random.key(0)),
        "b": fibre((0.6, 0.8, 0.0)),
        "c": femad.WhiteBoxCANN(bulk_modulus=9.0),
    }
    rng, names = np.random.default_rng(0), np.array([*"abcabcaa", *"ccbbaabc"]).reshape(2, 8)
    mesh = distorted(femad.box((2, 1, 1), (2, 1, 1))).with_phases(names)
    equations = jax.jit(Equilibrium)(Body(mesh), laws, pulled(mesh, 0.0))
    unknowns = 0.1 * rng.normal(size=38)
    jacobians = np.einsum("cai,qaj->cqij", mesh.points[mesh.cells], hex8.GRADIENTS)

    def energy(unknowns):
        u, p = equations.displacement(unknowns), equations.pressure(unknowns)
        F = np.eye(3)[None, None] + jnp.einsum(
            "cai,qaj,cqjk->cqik", u[mesh.cells], hex8.GRADIENTS, np.linalg.inv(jacobians)
        )
        density = -p[:, None] * (jnp.linalg.det(F) - 1) - (names == "c") * p[:, None] ** 2 / 18
        for name, law in laws.items():
            density += (names == name) * jax.vmap(jax.vmap(law.energy))(
                jax.vmap(jax.vmap(isochoric))(F)
            )
        return jnp.sum(density * np.linalg.det(jacobians)) / (
            equations.modulus * equations.body.length**3
        )

    assert (
        relative(equations.balance(unknowns).imbalance, jax.jit(jax.grad(energy))(unknowns)) < 1e-12
    )
    assert (
        relative(
            jax.jit(jax.vmap(equations.tangent(unknowns).mv))(np.eye(38)),
            jax.jit(jax.hessian(energy))(unknowns),
        )
        < 1e-12
    )


@pytest.mark.parametrize(
    ("bc", "error", "message"),
    [
        (
            femad.prescribe(CUBE, "bottom", y=0.0) | femad.prescribe(CUBE, "top", y=1.0),
            femad.InputError,
            "free to move",
        ),
        (femad.clamp(CUBE, np.array([0, 3])), femad.InputError, "free to move"),
        (pulled(CUBE, -3.5), femad.SolveError, "did not converge"),
        (
            femad.BoundaryConditions(np.ones((64, 3), bool), 0.1 * CUBE.points),
            femad.SolveError,
            "did not converge",
        ),
    ],
)
def test_a_hopeless_problem_says_why(bc, error, message):
    with pytest.raises(error, match=message):
        femad.solve(CUBE, LAW, bc)
    solution = femad.solve(CUBE, LAW, bc, throw=False)
    assert not solution.success and np.isnan(solution.displacement).all()
    assert message in femad.RESULTS[solution.result]


def test_a_load_that_breaks_the_mirror_is_refused():
    mesh = femad.box((10, 1, 0.1), (80, 8, 1), mirror=True)
    with pytest.raises(femad.InputError, match="mirror symmetry"):
        femad.solve(mesh, LAW, femad.clamp(mesh, "left") | femad.traction(mesh, "right", z=1e-6))


POINTS, CELLS = np.asarray(CUBE.points), np.asarray(CUBE.cells)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: femad.Mesh(POINTS, np.roll(CELLS, 4, axis=1)), "Cells 0, 1.* inverted"),
        (lambda: femad.Mesh(POINTS * [1, 1, 0], CELLS), "degenerate"),
        (lambda: femad.Mesh(POINTS, CELLS[:, [0, 1, 2, 2, 4, 5, 6, 6]]), "degenerate"),
        (lambda: femad.Mesh(POINTS, CELLS + 1), "Cells 26 have a node index out of range"),
        (lambda: femad.Mesh(POINTS, CELLS - 1), "out of range"),
        (lambda: femad.Mesh(POINTS[:, :2], CELLS), r"shape \(nodes, 3\)"),
        (lambda: femad.Mesh(POINTS, CELLS[:, :4]), r"shape \(cells, 8\)"),
        (lambda: femad.Mesh(POINTS * [1, np.nan, 1], CELLS), r"NaN or infinite at index \[0, 1\]"),
        (lambda: femad.Mesh(POINTS.astype("float32"), CELLS), "float32"),
        (lambda: femad.Mesh(POINTS, CELLS, mirror=True), "one cell thick"),
        (lambda: femad.box((1, 1, 1), (1000, 1000, 1000)), "limit"),
        (lambda: femad.clamp(CUBE, "botom"), 'Did you mean "bottom"'),
        (lambda: femad.prescribe(CUBE, "top", y=np.nan), "NaN"),
        (lambda: femad.BoundaryConditions(np.ones((64, 3), bool), np.zeros((63, 3))), "shape"),
        (
            lambda: pulled(CUBE, [1.0, 2.0]) | femad.body_force(CUBE, x=np.ones(3)),
            "numbers of steps",
        ),
        (
            lambda: femad.solve(CUBE, LAW, pulled(femad.box((1, 1, 1), (1, 1, 1)), 1.0)),
            "for this mesh",
        ),
        (lambda: femad.solve(CUBE, {"a": LAW, "b": LAW}, ROLLERS), "no phases"),
        (
            lambda: femad.solve(CUBE.with_phases(["soft"] * 27), {"sofft": LAW}, ROLLERS),
            "has no law",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(femad.InputError, match=message):
        build()


@pytest.mark.parametrize("as_state", [False, True])
def test_a_guess_that_is_not_finite_starts_from_rest(as_state):
    mesh, law = femad.box((2, 3, 1), (2, 3, 1)), femad.NeoHookean(0.4)
    bc = pulled(mesh, [0.5, 1.0])
    plain = femad.solve(mesh, law, bc)
    spoilt = np.array(plain.displacement)
    spoilt[0, 3, 1] = np.nan
    guess = femad.State(spoilt, plain.pressure, plain.reactions) if as_state else spoilt
    again = femad.solve(mesh, law, bc, guess=guess)
    np.testing.assert_allclose(again.displacement, plain.displacement, atol=1e-9)
    assert again.stats.iterations[0] == plain.stats.iterations[0]
