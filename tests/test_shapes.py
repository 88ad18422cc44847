"""Meshes, observations and measurements that are traced, and functions of position."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distorted, pulled

import femad
from femad.fem.boundary import at_step, is_loaded, nodal_loads
from femad.fem.refinement import refined
from femad.fem.stacking import padded_to

BLOCK = femad.box((2, 3, 1), (2, 3, 1))
PLATE = femad.box((2, 3, 0.5), (2, 2, 1), mirror=True)
TUBE = femad.cylinder(2.0, 1.0, (2, 2), inner_radius=1.0)
LAW = femad.NeoHookean(0.5)
POINTS = np.array([[0.3, 0.4], [1.6, 2.2], [1.3, 0.7], [0.4, 2.5]])


def slope(function, x, step=1e-6):
    return (function(x + step) - function(x - step)) / (2 * step)


def test_with_points_keeps_all_but_the_points():
    mesh = PLATE.with_phases(["a", "a", "b", "b"]).with_stiffness(np.arange(1.0, 5.0))
    mesh = mesh.with_fibres([0.0, 10.0, 20.0, 30.0])
    turned = np.asarray(mesh.points) @ np.array([[0.0, 2, 0], [-1, 0, 0], [0, 0, 1]])
    moved = mesh.with_points(turned)
    np.testing.assert_array_equal(moved.points, turned)
    assert eqx.tree_equal(moved.with_points(mesh.points), mesh)


@pytest.mark.parametrize(
    "mesh, change, message",
    [
        (BLOCK, lambda points: points[1:], "shape of the mesh's own"),
        (BLOCK, lambda points: points * [-1, 1, 1], "inverted"),
        (BLOCK, lambda points: points * np.nan, "NaN"),
        (PLATE, lambda points: points + points[:, 2:] * [1, 0, 0], "mirror"),
        (TUBE, lambda points: points - [1.5, 0, 0], "negative"),
        (TUBE, lambda points: points + np.array([0, 0, 1]), "z = 0"),
    ],
)
def test_with_points_checks_what_it_can_see(mesh, change, message):
    with pytest.raises(femad.InputError, match=message):
        mesh.with_points(change(np.asarray(mesh.points)))


def test_the_turned_face_of_a_wedge_follows_its_meridian():
    wider = femad.cylinder(2.5, 1.0, (2, 2), inner_radius=1.5)
    points = TUBE.points + np.array([[0.5, 0.0, 0.0]])
    for move in (femad.Mesh.with_points, jax.jit(femad.Mesh.with_points)):
        np.testing.assert_allclose(move(TUBE, points).points, wider.points, atol=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: femad.box((x, 3.0, x / 4), (2, 3, 1), mirror=True),
        lambda x: femad.cylinder(x, 2 * x, (3, 2), towards=["side", "top"]),
        lambda x: femad.cylinder(3.0, x, (3, 2), towards=[(0.0, 1.0)]),
        lambda x: femad.cylinder(3.0, 1.0, (2, 1), inner_radius=x, towards="inner", around=6),
        lambda x: femad.cylinder(x, 1.0, (3, 1), around=8),
    ],
)
def test_a_traced_size_gives_the_same_mesh(build):
    traced = jax.jit(build)(1.7)
    known = build(1.7)
    np.testing.assert_allclose(traced.points, known.points, atol=1e-12)
    assert eqx.tree_equal(traced.boundaries, known.boundaries)


@pytest.mark.slow
def test_the_force_on_a_box_has_its_closed_form_derivative_by_the_size():
    def force(size):
        mesh = femad.box(size, (1, 2, 1), mirror=True)
        bc = femad.prescribe(mesh, "bottom", y=0.0) | femad.prescribe(mesh, "left", x=0.0)
        bc |= femad.prescribe(mesh, lambda p: jnp.isclose(p[1], size[1]), y=1.0)
        return femad.Forces(mesh, "top", 1.0).predict(femad.solve(mesh, LAW, bc))

    def exact(size):
        stretch = 1 + 1 / size[1]
        return size[0] * size[2] * 0.5 * (stretch - stretch**-2)

    size = jnp.array([2.0, 3.0, 0.5])
    np.testing.assert_allclose(jax.jit(jax.grad(force))(size), jax.grad(exact)(size), rtol=1e-8)


def observations_of(mesh, scale):
    """Every kind that needs no pressure. The measured values are `scale` times some constants."""
    heights = np.array([[0.1, 0.3, 0.2, 0.7]])
    inside = np.c_[POINTS, [0.2, 0.4, 0.6, 0.8]]
    return [
        femad.Displacements(mesh, POINTS, scale * np.ones((1, 4, 2))),
        femad.Stretches(mesh, POINTS, scale * np.ones((1, 4))),
        femad.Thinning(mesh, POINTS, scale * heights),
        femad.Motions(mesh, inside, scale * np.ones((1, 4, 3))),
        femad.Forces(mesh, lambda p: p[1] > 2.6, [scale]),
        femad.Torques(mesh, lambda p: p[1] > 2.6, scale),
        femad.Travel(mesh, lambda p: p[1] > 2.6, [scale]),
        femad.Diameters(mesh, lambda p: p[0] > 1.5, [scale]),
    ]


def test_observations_follow_a_traced_mesh_and_traced_measurements():
    rng = np.random.default_rng(0)
    mesh = distorted(BLOCK, keep_surface=True)
    direction = rng.normal(size=mesh.points.shape)
    fields = 0.1 * rng.normal(size=(2, *mesh.points.shape))
    state = femad.State(fields[0], np.zeros(6), fields[1])

    def misfits(x):
        observations = observations_of(mesh.with_points(mesh.points + x * direction), 1 + x)
        return jnp.hstack([(it.predict(state) - it.measured[0]).ravel() for it in observations])

    values, slopes = jax.jit(lambda x: jax.jvp(misfits, (x,), (1.0,)))(0.02)
    np.testing.assert_allclose(values, misfits(0.02), atol=1e-12)
    np.testing.assert_allclose(slopes, slope(misfits, 0.02), atol=1e-8)
    batch = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(misfits))))(jnp.array([0.01, 0.02]))
    bends = slope(lambda x: slope(misfits, x, 1e-4), 0.02, 1e-4)
    np.testing.assert_allclose(batch[1], bends, rtol=1e-5, atol=1e-6)


def test_a_point_off_a_traced_mesh_is_refused_or_not_a_number():
    state = femad.State(np.ones((18, 3)), np.zeros(4), np.zeros((18, 3)))

    def predicted(width):
        mesh = femad.box((width, 3.0, 0.5), (2, 2, 1), mirror=True)
        return femad.Displacements(mesh, POINTS, np.ones((1, 4, 2))).predict(state)[:, 0]

    np.testing.assert_allclose(jax.jit(predicted)(1.4), [1, np.nan, 1, 1])
    with pytest.raises(femad.InputError, match="Points 1 lie off"):
        jax.grad(lambda width: predicted(width).sum())(1.4)


@pytest.mark.slow
def test_the_loss_has_gradients_by_the_shape_and_by_the_measurements():
    def loss(x):
        mesh = femad.box((x[0], 3.0, 0.5), (2, 2, 1), mirror=True)
        observations = [
            femad.Forces(mesh, "top", [x[1], 0.5]),
            femad.Displacements(mesh, POINTS, x[2] * np.ones((2, 4, 2))),
        ]
        specimen = femad.Specimen("plate", mesh, pulled(mesh, [0.6, 1.2]), observations)
        return femad.Loss()(LAW, specimen)

    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    steps = 1e-5 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    values, gradients = both(np.array([2.0, 0.3, 0.2]) + steps)
    np.testing.assert_allclose(gradients[0], (values[1:4] - values[4:]) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda p: jnp.isclose(p[0], 0.0) & (p[1] > 1.5),
        lambda p: np.isclose(p[0], 0.0) & (p[1] > 1.5),
        lambda p: p[0] == 0 and p[1] > 1.5,
    ],
)
def test_a_function_selects_nodes(function):
    x, y, _ = np.asarray(BLOCK.points).T
    expected = (x == 0) & (y > 1.5)
    np.testing.assert_array_equal(BLOCK.select(function), expected)
    np.testing.assert_array_equal(jax.jit(lambda: BLOCK.select(function))(), expected)
    named = femad.Mesh(BLOCK.points, BLOCK.cells, boundaries={"corner": function})
    np.testing.assert_array_equal(named.select("corner"), expected)
    flat = np.asarray(BLOCK.points)[:12, :2]
    plate = femad.extrude(flat, BLOCK.cells[:, :4], 1.0, boundaries={"corner": function})
    np.testing.assert_array_equal(plate.select("corner"), expected)


def test_a_function_selects_whole_rings_of_a_wedge_and_no_padding():
    np.testing.assert_array_equal(TUBE.select(lambda p: p[0] >= 2.0), TUBE.select("side"))
    stack = femad.stack([BLOCK, femad.box((1, 1, 1), (1, 1, 1))])
    counts = jax.vmap(lambda mesh: mesh.select(lambda p: p[0] == 0).sum())(stack)
    assert counts.tolist() == [8, 4]


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: femad.clamp(BLOCK, lambda p: p == 0), "one True or False"),
        (lambda: femad.clamp(BLOCK, lambda p: p[0]), "one True or False"),
        (lambda: femad.clamp(BLOCK, lambda p: p[:, 0] == 0), "one point of the shape"),
        (lambda: femad.prescribe(BLOCK, "top", x=lambda p: jnp.eye(2)), "one number for a point"),
        (lambda: femad.prescribe(BLOCK, "top", x=lambda p: p, y=[1.0, 2.0]), "load steps"),
        (lambda: femad.prescribe(BLOCK, "top", x=lambda p: 1 / p[0]), r"point \[0.0, 3.0, 0.0\]"),
        (lambda: femad.traction(BLOCK, "top", y=lambda p: None), "function for y"),
        (lambda: jax.jit(lambda m: m.select(lambda p: np.isclose(p[0], 0)))(BLOCK), "jax.numpy"),
    ],
)
def test_a_faulty_function_is_named(build, message):
    with pytest.raises(femad.InputError, match=message):
        build()


def test_prescribed_values_follow_their_function_and_have_its_gradient():
    def conditions(size, gain):
        mesh = femad.box((2.0, size, 1.0), (2, 3, 1))
        # The root is NaN at the nodes that aren't selected.
        return femad.prescribe(
            mesh, "top", x=lambda p: gain * jnp.sqrt(p[1] - 1), y=lambda p: p[0] * np.arange(2.0)
        )

    x = np.asarray(BLOCK.points)[:, 0]
    top = np.asarray(BLOCK.select("top"))
    values = conditions(3.0, 0.5).displacement
    np.testing.assert_allclose(values[:, top, 0], 0.5 * np.sqrt(2))
    np.testing.assert_allclose(values[:, top, 1], [0 * x[top], x[top]])
    gradient = jax.jit(jax.grad(lambda *x: conditions(*x).displacement[0, :, 0].sum(), (0, 1)))
    np.testing.assert_allclose(gradient(3.0, 0.5), [6 * 0.25 / np.sqrt(2), 6 * np.sqrt(2)])


def force_and_moment(mesh, bc):
    """The total force along y, and its first moment along x."""
    forces = nodal_loads(mesh, bc)[:, 1]
    return jnp.array([forces.sum(), forces @ mesh.points[:, 0]])


@pytest.mark.parametrize(
    "load, exact",
    [
        (lambda mesh: femad.traction(mesh, "top", y=lambda p: p[0] ** 2), [8 / 3, 4]),
        (lambda mesh: femad.traction(mesh, "top", y=lambda p: 1 if p[0] > 1 else 0), [1, 1.5]),
        (lambda mesh: femad.body_force(mesh, x=1.0, y=lambda p: p[0] * p[1]), [9, 12]),
    ],
)
def test_varying_loads_have_their_exact_force_and_moment(load, exact):
    bc = load(BLOCK)
    assert is_loaded(bc)
    np.testing.assert_allclose(force_and_moment(BLOCK, bc), exact)
    np.testing.assert_allclose(jax.jit(lambda: force_and_moment(BLOCK, load(BLOCK)))(), exact)
    fine = refined(BLOCK)
    np.testing.assert_allclose(force_and_moment(fine.mesh, fine.conditions(bc)), exact)
    stack = femad.stack([BLOCK, femad.box((1, 1, 1), (3, 3, 2))])
    padded = jax.tree.map(lambda leaf: leaf[0], stack)
    np.testing.assert_allclose(force_and_moment(padded, padded_to(bc, 48)), exact)


def test_a_linear_load_is_refined_exactly():
    def loads(mesh):
        bc = femad.traction(mesh, "top", y=lambda p: p[0] * np.array([1.0, 2.0]))
        bc |= femad.body_force(mesh, x=lambda p: p[0] * p[1])
        return at_step(bc | femad.pressure(mesh, "left", lambda p: p[1]), 1)

    fine = refined(BLOCK)
    carried = fine.conditions(loads(BLOCK))
    direct = loads(fine.mesh)
    np.testing.assert_allclose(
        nodal_loads(fine.mesh, carried), nodal_loads(fine.mesh, direct), atol=1e-13
    )
    left = np.asarray(fine.mesh.select("left"))
    heights = np.asarray(fine.mesh.points)[left, 1]
    np.testing.assert_allclose(carried.terms[0].nodal_pressure[left], heights)


def test_a_varying_load_has_gradients_by_the_shape_and_by_its_closure():
    def force(width, gain):
        mesh = femad.box((width, 3.0, 1.0), (2, 3, 1))
        bc = femad.traction(mesh, lambda p: p[1] > 2.9, y=lambda p: gain * p[0] ** 2)
        return force_and_moment(mesh, bc)[0]

    np.testing.assert_allclose(jax.jit(jax.grad(force, (0, 1)))(2.0, 0.5), [0.5 * 4, 8 / 3])


def test_a_varying_load_on_a_wedge_is_that_of_the_whole_ring():
    bc = femad.traction(TUBE, "top", y=lambda p: p[0])
    assert force_and_moment(TUBE, bc)[0] == pytest.approx(2 * np.pi * 7 / 3, rel=1e-6)


@pytest.mark.slow
def test_a_stack_of_bodies_in_water_feels_its_buoyancy():
    """The pressure of water that grows with depth, on all faces but the clamped one at y = 0."""
    meshes = [femad.box((1, 2, 1), (1, 2, 1)), femad.box((2, 1, 1), (1, 1, 1))]

    def conditions(mesh):
        bc = femad.clamp(mesh, "bottom") | femad.body_force(mesh, y=lambda p: 1e-3 * p[1])
        return bc | femad.pressure(mesh, lambda p: True, lambda p: -1e-2 * p[1] * np.ones(1))

    law = femad.NeoHookean(1e4)
    bc = femad.stack([conditions(mesh) for mesh in meshes])
    solution = jax.vmap(femad.solve, (0, None, 0))(femad.stack(meshes), law, bc)
    lift = 1e-2 * 2 + 1e-3 * np.array([2.0, 1.0])
    np.testing.assert_allclose(solution.reactions[:, 0, :, 1].sum(axis=1), -lift, rtol=1e-5)
