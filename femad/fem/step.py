"""One load step: find its equilibrium, and make that differentiable."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jaxtyping import Array, Float, Int, PyTree

from femad._arrays import constant
from femad.adjoint.implicit import AbstractEquation, AbstractMode, ForwardMode
from femad.fem.boundary import BoundaryConditions
from femad.fem.diagnosis import RESULTS, diagnose
from femad.fem.equilibrium import Equilibrium
from femad.fem.linear.tangent import Factors, Unknowns, refine
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.models.law import Model


class State(NamedTuple):
    """A body in equilibrium. Reactions are the forces that the supports exert on it."""

    displacement: Float[Array, "nodes 3"]
    pressure: Float[Array, " cells"]
    reactions: Float[Array, "nodes 3"]


class Statistics(eqx.Module):
    factorisations: Int[Array, "*steps"]
    iterations: Int[Array, "*steps"]
    substeps: Int[Array, "*steps"]
    linear_solver: str = eqx.field(static=True)


class _Equation(AbstractEquation):
    """Equilibrium with the reactions as unknowns, in the places of the fixed displacements.

    One implicit derivative then covers displacements, pressures and reactions. Ordered as free
    and fixed unknowns, the Jacobian is `[[K_ff, 0], [K_df, -I]]`.
    """

    mesh: Mesh
    model: Model
    bc: BoundaryConditions
    linear_solver: lx.AbstractLinearSolver
    rtol: float = eqx.field(static=True)

    def residual(self, root: Unknowns) -> Unknowns:
        equations = Equilibrium(self.mesh, self.model, self.bc)
        unknowns, reactions = _split(equations, root)
        return equations.balance(unknowns).imbalance - reactions

    def solve_linear(
        self,
        root: Unknowns,
        cache: tuple[Equilibrium, Factors | None],
        rhs: Unknowns,
        *,
        transpose: bool,
    ) -> Unknowns:
        equations, factors = cache
        tangent = equations.tangent(_split(equations, root)[0])
        start = jnp.where(equations.fixed, -rhs, 0.0) if transpose else jnp.zeros_like(rhs)
        x, left = refine(tangent, factors, self.linear_solver, rhs, start, self.rtol)
        return x if transpose else jnp.where(equations.fixed, -left, x)


def solve_step(
    mesh: Mesh,
    model: Model,
    bc: BoundaryConditions,
    guess: State,
    root_finder: Any,
    linear_solver: lx.AbstractLinearSolver,
    mode: AbstractMode,
    max_steps: int,
) -> tuple[State, RESULTS, Statistics]:
    """The state is NaN where the result is a failure."""
    equations = Equilibrium(*constant((mesh, model, bc)))
    fault = diagnose(equations, constant(bc))
    start = equations.unknowns(*constant(guess)[:2])
    find = _with_newton if isinstance(root_finder, Newton) else _with_other
    root, factors, result, counts = find(
        equations, start, root_finder, linear_solver, max_steps, fault
    )
    result = RESULTS.where(fault == RESULTS.successful, result, fault)
    found = result == RESULTS.successful

    rtol = 10 * root_finder.rtol if isinstance(root_finder, Newton) else 1e-10
    root = mode.attach(
        _Equation(mesh, model, bc, linear_solver, rtol), root, (equations, factors), found
    )
    state = _state(equations, bc, root)
    state = jax.tree.map(lambda field: jnp.where(found, field, jnp.nan), state)
    return state, result, Statistics(*counts, type(linear_solver).__name__)


def sensitivities(
    mesh: Mesh,
    model: Model,
    bc: BoundaryConditions,
    state: State,
    directions: PyTree,
    linear_solver: lx.AbstractLinearSolver,
    rtol: float,
) -> State:
    """How an equilibrium moves along each of a stack of tangents of the model."""
    equations = Equilibrium(mesh, model, bc)
    root = jnp.where(equations.fixed, 0.0, equations.unknowns(state.displacement, state.pressure))
    weights, rest = eqx.partition(model, eqx.is_inexact_array)

    def moved(weights: PyTree) -> State:
        equation = _Equation(mesh, eqx.combine(weights, rest), bc, linear_solver, rtol)
        found = ForwardMode().attach(equation, root, (equations, None), jnp.array(True))
        return _state(equations, bc, found)

    return jax.vmap(lambda direction: jax.jvp(moved, (weights,), (direction,))[1])(directions)


def _with_newton(
    equations: Equilibrium,
    start: Unknowns,
    newton: Newton,
    linear_solver: lx.AbstractLinearSolver,
    max_steps: int,
    fault: RESULTS,
) -> tuple[Unknowns, Factors | None, RESULTS, tuple[Array, Array, Array]]:
    options = {
        "factorise": eqx.Partial(_factorise, linear_solver),
        "hopeless": fault != RESULTS.successful,
    }
    found = optx.root_find(
        _residual, newton, start, equations, options, has_aux=True, max_steps=max_steps, throw=False
    )
    result = RESULTS.successful
    for theirs, ours in (
        (optx.RESULTS.nonfinite, RESULTS.not_finite),
        (optx.RESULTS.nonlinear_divergence, RESULTS.stalled),
        (optx.RESULTS.nonlinear_max_steps_reached, RESULTS.max_steps_reached),
    ):
        result = RESULTS.where(found.result == theirs, ours, result)
    root = jnp.where(equations.fixed, found.aux.imbalance, found.value)
    counts = found.stats["num_steps"], found.stats["iterations"], found.stats["substeps"]
    return root, found.state.factors, result, counts


def _with_other(
    equations: Equilibrium,
    start: Unknowns,
    root_finder: Any,
    linear_solver: lx.AbstractLinearSolver,
    max_steps: int,
    fault: RESULTS,
) -> tuple[Unknowns, Factors | None, RESULTS, tuple[Array, Array, Array]]:
    """Any optimistix solver. A least-squares one may stop at a mere minimum, so check it."""
    found = optx.root_find(
        _residual, root_finder, start, equations, has_aux=True, max_steps=max_steps, throw=False
    )
    residual, balance = equations.residual(found.value)
    balanced = (jnp.abs(residual) <= max(1e-6, 100 * root_finder.rtol) * balance.scale).all()
    result = RESULTS.where(balanced, RESULTS.successful, RESULTS.root_finder_failed)
    steps = found.stats["num_steps"]
    root = jnp.where(equations.fixed, balance.imbalance, found.value)
    return root, None, result, (steps, steps, jnp.ones_like(steps))


def _residual(unknowns: Unknowns, equations: Equilibrium) -> tuple[Unknowns, Any]:
    return equations.residual(unknowns)


@eqx.filter_jit
def _factorise(
    solver: lx.AbstractLinearSolver,
    equations: Equilibrium,
    at: Unknowns,
    residual: Unknowns,
    crawls: Array,
) -> Factors:
    """A confined body has pressures that do almost no work, and so converge slowly. If Newton
    crawls and the volumes are to blame, the penalty is raised."""
    volumes = jnp.argmax(jnp.abs(residual)) >= len(residual) - len(equations.compliance)
    boost = 100.0 ** jnp.where(volumes, jnp.minimum(crawls, 2), 0).astype(float)
    return equations.tangent(at).factorise(solver, boost)


def _split(equations: Equilibrium, root: Unknowns) -> tuple[Unknowns, Unknowns]:
    fixed = equations.fixed
    return jnp.where(fixed, equations.prescribed, root), jnp.where(fixed, root, 0.0)


def _state(equations: Equilibrium, bc: BoundaryConditions, root: Unknowns) -> State:
    unknowns, reactions = _split(equations, root)
    displacement = jnp.where(bc.fixed, bc.displacement, equations.displacement(unknowns))
    return State(displacement, equations.pressure(unknowns), equations.force(reactions))
