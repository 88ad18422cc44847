"""Swapping linear solvers and root finders."""

import importlib.util
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from helpers import distorted, pulled, relative
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import femad
from femad._compile import interpreted
from femad.fem.body import Body
from femad.fem.equilibrium import Equilibrium
from femad.fem.linear import blas, multifrontal, roots
from femad.fem.linear.host_call import call_on_host
from femad.fem.linear.host_solvers import default_solver
from femad.fem.linear.operator import Stiffness
from femad.models.tensors import keep

MESH = distorted(femad.box((3, 3, 3), (3, 3, 3)))
LAW = femad.MooneyRivlin(0.2, 0.05)
ON_CPU = jax.default_backend() == "cpu"
HAS_PARDISO = importlib.util.find_spec("pypardiso") is not None


@pytest.mark.parametrize(
    "options",
    [
        {"linear_solver": femad.SuperLU()},
        {"linear_solver": femad.NestedDissection()},
        {"linear_solver": lx.Cholesky()},
        {"linear_solver": lx.CG(rtol=1e-10, atol=1e-13)},
        {"root_finder": optx.Newton(rtol=1e-11, atol=1e-11)},
        {"root_finder": optx.LevenbergMarquardt(rtol=1e-12, atol=1e-12)},
    ],
    ids=lambda chosen: type(*chosen.values()).__name__,
)
def test_other_solvers_agree(options):
    expected, found = (
        femad.solve(MESH, LAW, pulled(MESH, 0.5), **chosen) for chosen in ({}, options)
    )
    assert relative(found.displacement, expected.displacement) < 1e-8
    assert relative(found.reactions, expected.reactions) < 1e-8
    default = femad.Banded() if ON_CPU else femad.NestedDissection()
    assert found.stats.linear_solver == type(options.get("linear_solver", default)).__name__


@pytest.mark.parametrize(
    "name",
    [
        "NestedDissection",
        "Banded",
        "SuperLU",
        pytest.param("Pardiso", marks=pytest.mark.skipif(not HAS_PARDISO, reason="no Pardiso")),
    ],
)
def test_direct_solvers_take_indefinite_matrices(name):
    mesh = femad.box((7, 4, 3), (7, 4, 3))
    rng = np.random.default_rng(0)
    solver = getattr(femad, name)()

    @jax.jit
    def solved(pressure, vector):
        equations = Equilibrium(Body(mesh), LAW, pulled(mesh, 0.0))
        operator = (
            equations.tangent(equations.unknowns(0 * mesh.points, jnp.full(84, pressure)))
            .factorise(solver)
            .operator
        )
        return operator.as_matrix(), lx.linear_solve(operator, vector, solver).value

    for pressure, definite in ((0.0, True), (3.0, False)):
        vector = rng.normal(size=mesh.points.size)
        matrix, found = solved(pressure, vector)
        assert (np.linalg.eigvalsh(matrix)[0] > 0) == definite
        assert relative(found, np.linalg.solve(matrix, vector)) < 1e-6


def test_a_large_block_gets_pardiso_where_it_is_installed():
    small, large = (
        default_solver(femad.box((1, 1, 1), (n, n, n)).topology.dissection) for n in (6, 24)
    )
    assert isinstance(small, femad.Banded if ON_CPU else femad.NestedDissection)
    assert isinstance(large, femad.Pardiso if HAS_PARDISO and ON_CPU else femad.NestedDissection)


def test_solve_and_gradient_lower_for_cuda_with_no_callback():
    def loss(law, mesh, bc):
        return jnp.sum(femad.solve(mesh, law, bc, throw=False).reactions ** 2)

    law = femad.GreyBoxCANN(key=jax.random.key(0))
    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(
        law, MESH, pulled(MESH, 0.5)
    )
    calls = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert exported.platforms == ("cuda",)
    assert calls and all(call.startswith("cu") for call in calls)


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def test_keep_branches_only_on_a_cpu():
    def energy(x):
        return jnp.sum(keep(lambda: jnp.sin(x)) ** 2)

    x = np.ones((2, 300))
    for function in (energy, jax.grad(energy), jax.vmap(energy)):
        assert "stablehlo.case" in lowered(function, "cpu", x)
        assert "stablehlo.case" not in lowered(function, "cuda", x)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_keep_has_second_derivatives(outer, inner):
    rates = np.linspace(0, 1, 300)

    def energy(x):
        return jnp.sum(keep(lambda: jnp.exp(rates * x)) ** 2)

    expected = np.sum(4 * rates**2 * np.exp(rates))
    assert jax.jit(outer(inner(energy)))(0.5) == pytest.approx(expected, rel=1e-13)


@pytest.fixture
def eigenproblems(monkeypatch):
    """Lists each matrix that reaches the eigensolver."""
    matrices = []
    eigh = jax.lax.linalg.eigh

    def watched(matrix, **options):
        jax.debug.callback(lambda given: matrices.append(np.array(given)), matrix)
        return eigh(matrix, **options)

    monkeypatch.setattr(jax.lax.linalg, "eigh", watched)
    jax.clear_caches()
    yield matrices
    jax.clear_caches()


def test_only_finite_indefinite_fronts_reach_the_eigensolver(eigenproblems):
    matrices = np.random.default_rng(0).normal(size=(3, 2, 6, 6))
    matrices += matrices.mT + 20 * np.eye(6)
    matrices[0, 1] -= 20 * np.eye(6)
    matrices[2, 0] = np.nan
    matrices[2, 1, 0, 0] = -np.inf
    root, signs = map(np.asarray, jax.jit(jax.vmap(roots.roots_together))(matrices))
    jax.effects_barrier()
    np.testing.assert_array_equal(np.sign(eigenproblems), [np.sign(matrices[0, 1])])
    inverses = root.mT @ (signs[..., None] * root)
    np.testing.assert_allclose(inverses[:2], np.linalg.inv(matrices[:2]), atol=1e-10)
    assert np.isnan(inverses[2]).all()


@pytest.mark.parametrize("roots_of", [roots.roots_together, roots.roots_in_turn])
def test_an_indefinite_front_may_have_rows_of_very_different_sizes(roots_of):
    matrices = np.random.default_rng(0).normal(size=(3, 6, 6))
    matrices += matrices.mT
    matrices *= 1e18
    # The third unknown is a fixed one, in a body that has become very stiff.
    matrices[:, 2] = 0.0
    matrices[:, :, 2] = 0.0
    matrices[:, 2, 2] = 1.0
    root, signs = map(np.asarray, jax.jit(roots_of)(matrices))
    sizes = np.sqrt(np.abs(matrices).max(axis=1))
    errors = root.mT @ (signs[..., None] * root) - np.linalg.inv(matrices)
    assert np.abs(sizes[:, None] * errors * sizes[..., None]).max() < 1e-10


def random_stiffness(mesh, shift):
    """Each cell's matrix has eigenvalues within about 14 of `shift`."""
    dofs = np.concatenate([3 * np.asarray(mesh.topology.corners).T + axis for axis in range(3)])
    matrices = np.random.default_rng(0).normal(size=(24, 24, len(mesh.cells)))
    matrices = matrices + matrices.swapaxes(0, 1) + shift * np.eye(24)[:, :, None]
    return Stiffness(matrices, dofs, jnp.zeros(mesh.points.size, bool), mesh.topology.dissection)


def test_a_failed_member_leaves_the_others_right_on_the_accelerators_route(eigenproblems):
    mesh = femad.box((6, 3, 1), (6, 3, 1))
    vector = np.random.default_rng(1).normal(size=mesh.points.size)

    @jax.jit
    @jax.vmap
    def solved(shift):
        operator = random_stiffness(mesh, shift)
        factors = multifrontal._on_accelerator(operator)
        return operator.as_matrix(), multifrontal._substitute(factors, jnp.asarray(vector))

    for shift, is_indefinite in ((40.0, False), (0.0, True)):
        matrices, found = map(np.asarray, solved(np.array([30.0, np.nan, shift])))
        jax.effects_barrier()
        assert bool(eigenproblems) == is_indefinite
        assert all(np.isfinite(matrix).all() for matrix in eigenproblems)
        assert np.isnan(found[1]).all()
        for member in (0, 2):
            assert relative(found[member], np.linalg.solve(matrices[member], vector)) < 1e-9


def test_an_accelerator_decides_once_in_a_factorisation_of_definite_fronts():
    mesh = femad.box((12, 12, 1), (12, 12, 1))
    assert len(mesh.topology.dissection.levels) == 3

    def factorise(shift):
        return femad.NestedDissection().init(random_stiffness(mesh, shift), {})

    for function, shift in ((factorise, 30.0), (jax.vmap(factorise), np.ones(2))):
        program = jax.jit(function).trace(shift).lower(lowering_platforms=("cuda",))
        assert unavoidable_decisions(program.compiler_ir()) == ["stablehlo.case"]


def unavoidable_decisions(module):
    """The conditionals and loops of a program that lie inside no other."""
    functions = {function.name.value: function for function in module.body.operations}

    def is_array(value):
        return bool(value.type.shape)

    def inside(region):
        decisions = []
        for operation in (child.operation for child in region.blocks[0].operations):
            if operation.name == "func.call":
                decisions += inside(functions[operation.attributes["callee"].value].body)
            elif operation.name == "stablehlo.case" and len(operation.regions) == 1:
                # An older JAX leaves a choice of platform as a conditional with one branch.
                decisions += inside(operation.regions[0])
            elif operation.name == "stablehlo.case" and not is_array(operation.results[0]):
                continue  # It also picks that branch's number by a conditional on a constant.
            elif operation.name in ("stablehlo.case", "stablehlo.while"):
                decisions.append(operation.name)
        return decisions

    return inside(functions["main"].body)


@pytest.mark.slow
def test_a_host_solver_keeps_meshes_of_one_size_apart():
    rng = np.random.default_rng(0)
    for _ in range(4):
        cells = rng.permutation(np.asarray(MESH.cells))
        mesh = femad.Mesh(MESH.points, cells, boundaries=MESH.boundaries)
        options = {}, {"linear_solver": femad.SuperLU()}
        expected, found = (
            femad.solve(mesh, LAW, pulled(mesh, 0.5), **option) for option in options
        )
        assert relative(found.displacement, expected.displacement) < 1e-8
        assert found.stats.iterations <= expected.stats.iterations + 1


@pytest.mark.skipif(not HAS_PARDISO, reason="no Pardiso")
def test_pardiso_survives_a_change_of_the_thread_limit():
    line = sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(120, 120))
    matrix, vector = sparse.kronsum(line, line), np.ones(120**2)
    factorise = femad.Pardiso._factoriser()
    for limit in (2, 1, 2):
        with threadpool_limits(limit):
            found = factorise(sparse.csr_array(sparse.triu(limit * matrix)))(vector)
        assert relative(limit * matrix @ found, vector) < 1e-10


@pytest.mark.skipif(not HAS_PARDISO, reason="no Pardiso")
def test_an_error_of_pardiso_is_a_failed_solve(monkeypatch):
    from pypardiso.pardiso_wrapper import PyPardisoError, PyPardisoSolver

    def fail(solver, *_):
        if solver.phase > 0:  # it may still free its memory
            raise PyPardisoError(-4)

    monkeypatch.setattr(PyPardisoSolver, "_call_pardiso", fail)
    with pytest.raises(femad.SolveError):
        femad.solve(MESH, LAW, pulled(MESH, 0.5), linear_solver=femad.Pardiso())


def test_a_host_call_takes_a_whole_batch_on_both_backends(fallbacks):
    shapes = []

    def subtract(result, a, b):
        shapes.append((a.shape, b.shape))
        np.subtract(a, b, out=result)

    def differences(columns, shared):
        result = jax.ShapeDtypeStruct((3,), np.float64)
        return jax.vmap(lambda column: call_on_host(subtract, result, column, shared), 1)(columns)

    columns = np.arange(6.0).reshape(3, 2)
    shared = np.array([1.0, 10.0, 100.0])
    with jax.default_device(jax.devices("cpu")[0]):  # Only a CPU's programs call the host.
        for program in (jax.jit(differences), interpreted(differences)):
            np.testing.assert_array_equal(program(columns, shared), columns.T - shared)
    assert shapes == [((2, 3), (1, 3))] * 2
    assert not fallbacks()


def test_the_users_blas_threads_are_left_alone():
    before = threadpool_info()
    femad.solve(MESH, LAW, pulled(MESH, 0.5))
    assert threadpool_info()[: len(before)] == before


def test_any_thread_can_hold_blas_to_one_thread_and_the_last_restores_it():
    def counts():
        return {
            pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"
        }

    if not counts():
        pytest.skip("OpenBLAS is not in use")
    first, second = blas.one_thread(), blas.one_thread()
    with threadpool_limits(2), ThreadPoolExecutor(1) as early, ThreadPoolExecutor(1) as late:
        early.submit(first.__enter__).result()
        assert early.submit(counts).result() == {1}
        late.submit(second.__enter__).result()
        early.submit(first.__exit__, None, None, None).result()
        assert late.submit(counts).result() == {1}
        late.submit(second.__exit__, None, None, None).result()
        assert counts() == {2}
