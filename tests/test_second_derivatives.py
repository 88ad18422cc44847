"""Second derivatives of laws, of `solve` and of the loss, against differences of the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distorted, pulled, relative

import femad
from femad.fem.elements.fields import largest_stretch

BLOCK = distorted(femad.box((2, 2, 1), (1, 2, 1)))
PLATE = femad.box((2, 3, 0.5), (2, 2, 1), mirror=True)


class Coupled(femad.AbstractStretchLaw):
    """Its energy is no sum over the stretches."""

    mu: jax.Array

    def stretch_energy(self, stretches):
        return self.mu * (jnp.sum(stretches**3) * jnp.sum(1 / stretches) - 9) / 15


class Creeping(femad.AbstractHistoryLaw):
    """A user's law, whose one internal variable follows the first invariant."""

    mu: jax.Array
    time: jax.Array

    def initial_state(self):
        return jnp.zeros(1)

    def step_energy(self, F, state, interval):
        return self.mu / 2 * (jnp.sum(F**2) - 3) / (1 + state[0])

    def next_state(self, F, state, interval):
        return state + (jnp.sum(F**2) - 3 - state) * (1 - jnp.exp(-interval / self.time))


def score(*fields):
    """A number that every entry affects, and not linearly."""
    values = jnp.concatenate([field.ravel() for field in fields])
    return jnp.sum(np.sin(1.0 + np.arange(len(values))) * (values + values**2))


def solved(*problem, **options):
    solution = femad.solve(*problem, **options)
    return score(solution.displacement, solution.pressure, solution.reactions)


def differences(function, x, step=1e-5):
    columns = [function(x + step * unit) - function(x - step * unit) for unit in np.eye(len(x))]
    return np.stack(columns, axis=-1) / (2 * step)


def check(function, x, outer=jax.jacfwd, inner=jax.grad):
    """One program gives the gradient and the Hessian, which halves the compilation."""

    def twice(x):
        gradient = inner(function)(x)
        return gradient, gradient

    both = jax.jit(outer(twice, has_aux=True))
    x = jnp.asarray(x)
    expected = differences(lambda moved: both(moved)[1], x)
    np.testing.assert_allclose(both(x)[0], expected, rtol=1e-5, atol=1e-7 * np.abs(expected).max())


def moved(mesh, amount):
    """The mesh, bent and stretched in its plane."""
    x, y, _ = np.asarray(mesh.points).T
    return mesh.with_points(mesh.points + amount * np.c_[0.2 * x * y, 0.3 * y + 0.1 * x**2, 0 * x])


@pytest.mark.parametrize("law", [femad.Ogden([0.4, 0.02], [1.3, -5.0]), Coupled(jnp.array(0.5))])
def test_a_stretch_law_has_third_derivatives_where_stretches_coincide(law):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    directions = rng.normal(size=(3, 3, 2))

    def hessian(x, F):
        return jax.hessian(lambda x: law.energy(F + directions @ x))(x)

    both = jax.jit(jax.jacfwd(lambda x, F: (hessian(x, F),) * 2, has_aux=True))
    for stretches in (
        [1.0, 1.0, 1.0],
        [1.5, 0.8, 0.8],
        [1.4, 0.9, 0.7],
        [1.0, 1.00001, 1.00003],
        [1.0, 1.00004, 1.0002],
        [0.8, 1.2, 1.20004],
    ):
        F = turn @ np.diag(stretches) @ turn.T
        expected = differences(lambda x, F=F: both(x, F)[1], np.zeros(2), 5e-5)
        assert relative(both(np.zeros(2), F)[0], expected) < 1e-5, stretches


def test_a_fourth_derivative_of_a_stretch_law_is_refused():
    def energy(shear):
        return femad.Ogden(0.4, 1.3).energy(jnp.eye(3).at[0, 1].set(shear))

    with pytest.raises(femad.InputError, match="three derivatives"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(jax.jacfwd(jax.jacfwd(energy)))), 0.1)


@pytest.mark.parametrize("size", [2, 3])
def test_the_largest_stretch_has_a_second_derivative(size):
    F = np.eye(size) + 0.3 * np.random.default_rng(0).normal(size=(size, size))
    check(lambda entries: largest_stretch(entries.reshape(size, size)), F.ravel())


@pytest.mark.slow
def test_the_hessian_of_a_pulled_block_has_its_closed_form():
    mesh = femad.box((1, 1, 1), (1, 1, 1), mirror=True)
    held = femad.prescribe(mesh, "bottom", y=0.0) | femad.prescribe(mesh, "left", x=0.0)

    def force(x):
        bc = held | femad.prescribe(mesh, "top", y=x[1] - 1)
        solution = femad.solve(mesh, femad.NeoHookean(x[0]), bc)
        return solution.reactions[mesh.select("top"), 1].sum()

    x = jnp.array([0.5, 1.6])
    expected = jax.hessian(lambda x: x[0] * (x[1] - x[1] ** -2))(x)
    np.testing.assert_allclose(jax.hessian(force)(x), expected, atol=1e-8)


def test_a_mixed_derivative_is_not_taken_for_forward_mode():
    def total(mu, travel):
        return solved(PLATE, femad.NeoHookean(mu), pulled(PLATE, travel))

    assert jax.eval_shape(jax.jacfwd(jax.grad(total, 0), 1), 0.5, 0.3).shape == ()


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_forward_mode_with_the_default_adjoint_names_the_remedy(transform):
    def total(travel):
        return solved(PLATE, femad.NeoHookean(0.5), pulled(PLATE, travel))

    with pytest.raises(femad.InputError, match="ForwardMode"):
        transform(lambda travel: jax.jvp(total, (travel,), (1.0,)))(0.3)
    with pytest.raises(femad.InputError, match="ForwardMode"):
        transform(jax.jacfwd(total))(0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "outer, inner, adjoint",
    [
        (jax.jacrev, jax.grad, femad.ReverseMode()),
        (jax.jacfwd, jax.jacfwd, femad.ForwardMode()),
        (jax.jacrev, jax.grad, femad.ForwardMode()),
    ],
    ids=["reverse twice", "forward twice", "transposed twice"],
)
def test_each_order_of_modes_through_a_history(outer, inner, adjoint):
    def total(x):
        bc = pulled(PLATE, x[2] * jnp.array([1.0, 1.5]))
        return solved(PLATE, Creeping(x[0], x[1]), bc, time=[1.0, 2.0], adjoint=adjoint)

    check(total, [0.5, 1.5, 0.8], outer, inner)


@pytest.mark.slow
def test_by_the_law_the_loads_and_the_points_with_relaxation_and_a_stretch_law():
    def total(x):
        mesh = moved(PLATE, x[3])
        law = femad.Relaxing(femad.Ogden(0.5, x[0]), weights=0.7, times=x[1])
        bc = pulled(mesh, x[2] * jnp.array([0.0, 1.0, 1.5]))
        bc |= femad.traction(mesh, "left", x=(x[2] - 0.8) * 0.1)
        return solved(mesh, law, bc, time=[0.5, 1.0, 2.0])

    check(total, [3.0, 1.5, 0.8, 0.1])


@pytest.mark.slow
def test_with_softening_and_fibres():
    def total(x):
        virgin = femad.HolzapfelGasserOgden(0.2, 0.3, x[0], [60, 100], 0.1, bulk_modulus=x[3])
        law = femad.Mullins(virgin, r=2.0, m=x[1], beta=0.1)
        return solved(PLATE, law, pulled(PLATE, x[2] * jnp.array([1.5, 1.0])))

    check(total, [0.8, 0.05, 0.6, 5.0])


@pytest.mark.slow
@pytest.mark.parametrize("control", ["value", "volume"])
def test_with_a_follower_pressure(control):
    def total(x):
        mesh = moved(BLOCK, x[2])
        bc = femad.clamp(mesh, "bottom") | femad.pressure(mesh, "left", **{control: x[1]})
        return solved(mesh, femad.MooneyRivlin(0.3, x[0]), bc)

    check(total, [0.1, 0.06, 0.1])


@pytest.mark.slow
def test_with_a_sphere_whose_tip_touches_a_node():
    mesh = femad.box((2, 1, 2), (2, 1, 2))

    def total(x):
        start = jnp.array([x[3], 1.0, 1.0])
        bc = femad.clamp(mesh, "bottom") | femad.contact(
            mesh, "top", x[1], sphere=x[2], start=start
        )
        return solved(mesh, femad.NeoHookean(0.5, bulk_modulus=x[0]), bc)

    check(total, [3.0, 0.25, 3.0, 1.0])


@pytest.mark.slow
def test_the_loss_of_a_specimen():
    points = [[0.3, 0.4], [1.6, 2.2]]
    observations = [
        femad.Forces(PLATE, "top", [0.3, 0.5]),
        femad.Displacements(PLATE, points, np.full((2, 2, 2), 0.2)),
        femad.Stretches(PLATE, points, np.full((2, 2), 1.2)),
    ]
    specimen = femad.Specimen("plate", PLATE, pulled(PLATE, [0.6, 1.2]), observations)

    def loss(x):
        weights = x[0] * np.array([1.0, 0.2, 0.1, 0.1, 0.2, 0.1, 0.1, 0.1])
        alpha = x[2] * np.array([1.0, 2.0, -1.0])
        law = femad.LibraryCANN(weights=weights, root=0.05, mu=x[1] * np.ones(3), alpha=alpha)
        return femad.Loss()(law, specimen)

    check(loss, [0.1, 0.05, 2.5])


@pytest.mark.slow
def test_the_loss_of_a_curve_with_free_stretches_and_a_history():
    curve = femad.Curve(
        "foam", "uniaxial", [1.05, 1.1], [0.1, 0.2], time=[1.0, 2.0], lateral=[0.99, 0.97]
    )

    def loss(x):
        law = femad.Relaxing(femad.NeoHookean(x[0], bulk_modulus=x[1]), weights=0.7, times=x[2])
        return femad.Loss()(law, curve)

    check(loss, [0.5, 1.0, 1.5])
