"""`solve` under jit, vmap, grad and jvp."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distorted, pulled, relative

import femad
from femad.fem.elements.fields import largest_stretch

MESH = distorted(femad.box((2, 3, 1), (2, 3, 1)))
PLATE = distorted(femad.box((5, 5, 0.5), (5, 5, 1), mirror=True))
LAW = femad.MooneyRivlin(0.2, 0.05)


@pytest.fixture(autouse=True)
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        yield


def score(solution):
    fields = solution.displacement, solution.pressure, solution.reactions
    return sum(
        jnp.sum(jnp.sin(np.arange(field.size, dtype=float)).reshape(field.shape) * field)
        for field in fields
    )


def central_difference(function, inputs, direction, step=1e-5):
    up, down = (
        function(jax.tree.map(lambda x, d, s=s: x + s * d, inputs, direction))
        for s in (step, -step)
    )
    return np.asarray(up - down) / (2 * step)


@pytest.mark.slow
def test_gradients_reach_weights_values_loads_and_points():
    def loss(inputs, **options):
        law, travel, load, points = inputs
        mesh = femad.Mesh(points, MESH.cells, boundaries=MESH.boundaries)
        bc = (
            pulled(mesh, travel)
            | femad.traction(mesh, "left", x=load[0])
            | femad.body_force(mesh, z=load[1])
        )
        return score(femad.solve(mesh, law, bc, **options))

    law = femad.GreyBoxCANN(0.5, hidden=(4, 3), key=jax.random.key(0), bulk_modulus=40.0)
    inputs = law, jnp.array([0.6, 1.5]), jnp.array([-0.03, 0.01]), MESH.points
    both = jax.jit(jax.value_and_grad(loss))
    gradient, rng = both(inputs)[1], np.random.default_rng(0)
    forward = jax.jit(
        lambda direction: jax.jvp(
            lambda moved: loss(moved, adjoint=femad.ForwardMode()), (inputs,), (direction,)
        )[1]
    )
    for index in range(len(inputs)):
        direction = tuple(
            jax.tree.map(
                lambda x, i=i, index=index: rng.normal(size=x.shape) * (i == index) * 0.1, given
            )
            for i, given in enumerate(inputs)
        )
        expected = central_difference(lambda moved: both(moved)[0], inputs, direction, 1e-4)
        assert sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction))) == pytest.approx(
            expected, rel=1e-6
        )
        assert forward(direction) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_failed_member_spares_the_batch_and_nothing_recompiles():
    traces = []

    def loss(law, travel, thickness):
        traces.append(None)
        mesh = eqx.tree_at(
            lambda box: box.points, PLATE, PLATE.points * jnp.array([[1.0, 1.0, thickness]])
        )
        solution = femad.solve(mesh, law, pulled(mesh, travel), throw=False)
        return jnp.where(solution.success, score(solution), 0.0), solution.success

    batch = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1, 2), has_aux=True), (None, 0, None)))
    travels = jnp.array([1.0, -7.0, 2.5, np.nan])
    (values, success), gradients = batch(LAW, travels, jnp.array(1.0))
    assert success.tolist() == [True, False, True, False]
    clean = batch(LAW, jnp.array([1.0, 1.0, 2.5, 2.5]), jnp.array(1.0))[0][0]
    np.testing.assert_allclose(values[::2], clean[::2], rtol=1e-10)
    inputs = LAW, travels, jnp.array(1.0)
    direction = femad.MooneyRivlin(0.3, -0.2), jnp.full(4, 0.7), jnp.array(0.4)
    expected = central_difference(lambda arguments: batch(*arguments)[0][0], inputs, direction)
    found = sum(jax.tree.leaves(jax.tree.map(jnp.multiply, gradients, direction)))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert found[1] == found[3] == 0
    assert len(traces) == 1


def test_new_values_do_not_recompile(caplog):
    femad.solve(PLATE, LAW, pulled(PLATE, 1.0))
    with jax.log_compiles():
        femad.solve(
            femad.Mesh(2 * np.asarray(PLATE.points), PLATE.cells, mirror=True),
            femad.MooneyRivlin(3, 1),
            pulled(PLATE, 2),
        )
    assert "Compiling" not in caplog.text


def test_a_failure_raises_under_jit():
    with pytest.raises(Exception, match="free to move"):
        jax.jit(femad.solve)(
            PLATE, LAW, femad.prescribe(PLATE, "top", y=1.0)
        ).displacement.block_until_ready()


@pytest.mark.slow
def test_gradient_through_a_stack_of_different_meshes():
    meshes = [femad.box((4, 5, 0.5), cells, mirror=True) for cells in ((6, 5, 1), (3, 4, 1))]
    meshes = [
        box.with_phases(np.where(box.quadrature_points[..., 0] < edge, "a", "b"))
        for box, edge in zip(meshes, (2, 9))
    ]
    conditions = [
        pulled(mesh, travel) | femad.body_force(mesh, x=0.01)
        for mesh, travel in zip(meshes, (1.0, 2.0))
    ]
    laws = {"a": LAW, "b": femad.NeoHookean(2.0)}

    def total(laws):
        solution = jax.vmap(femad.solve, (0, None, 0))(
            femad.stack(meshes), laws, femad.stack(conditions)
        )
        return jnp.sum(solution.reactions[..., 0]) + jnp.sum(solution.displacement**2), solution

    both = jax.value_and_grad(total, has_aux=True)
    (_, solution), gradient = both(laws)
    alone = femad.solve(meshes[1], LAW, conditions[1])
    np.testing.assert_allclose(solution.displacement[1, :40], alone.displacement, atol=1e-9)
    np.testing.assert_allclose(solution.reactions.sum(axis=1)[:, 0], -0.1, rtol=1e-9)
    assert not solution.displacement[1, 40:].any()
    direction = {"a": femad.MooneyRivlin(0.0, 1.0), "b": femad.NeoHookean(1.0)}
    expected = central_difference(lambda moved: both(moved)[0][0], laws, direction)
    assert gradient["a"].c01 + gradient["b"].mu == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_forward_mode_is_linearised_and_transposed_in_a_batch():
    def total(load, travel):
        bc = pulled(PLATE, travel) | femad.traction(PLATE, "left", x=load)
        solution = femad.solve(PLATE, LAW, bc, adjoint=femad.ForwardMode(), throw=False)
        return jnp.where(solution.success, score(solution), 0.0)

    def slopes(load, travel):
        value, linear = jax.linearize(total, load, travel)
        return value, jax.vmap(linear)(*jnp.eye(2))

    travels = jnp.array([1.0, -7.0, 2.5])
    batch = jax.jit(jax.vmap(slopes, (None, 0)))
    found = batch(0.01, travels)[1]
    for index, direction in enumerate(np.eye(2)):
        expected = central_difference(lambda x: batch(*x)[0], (0.01, travels), tuple(direction))
        np.testing.assert_allclose(found[:, index], expected, rtol=1e-6)
    shared = jax.grad(lambda load: jax.vmap(total, (None, 0))(load, travels).sum())(0.01)
    np.testing.assert_allclose(shared, found[:, 0].sum(), rtol=1e-8)


@pytest.mark.parametrize("size", [2, 3])
def test_stretch_has_a_finite_gradient_at_rest(size):
    np.testing.assert_allclose(jax.grad(largest_stretch)(jnp.eye(size)), np.eye(size) / size)
    F = np.eye(size) + 0.3 * np.random.default_rng(0).normal(size=(size, size))
    left, values, right = np.linalg.svd(F)
    assert largest_stretch(F) == pytest.approx(values[0], rel=1e-13)
    assert relative(jax.grad(largest_stretch)(F), np.outer(left[:, 0], right[0])) < 1e-12
