"""One load step: find its equilibrium, and make that differentiable."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float, Int, PyTree

from femad._arrays import constant, is_traced, namespace, replaced, tree_where
from femad.adjoint.implicit import AbstractEquation, AbstractMode
from femad.fem.body import Body, completed
from femad.fem.boundary import BoundaryConditions
from femad.fem.diagnosis import RESULTS, diagnose
from femad.fem.elements.material import Memory
from femad.fem.equilibrium import Equilibrium, prescribed
from femad.fem.linear.tangent import Factors, Tangent, Unknowns, refine
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.models.law import Model
from femad.models.response import Past

# Gauss-Newton needs few digits of its Jacobian, and one pass with fresh factors gives them.
_SENSITIVITY_RTOL = 1e-3


class State(NamedTuple):
    """A body in equilibrium.

    Attributes:
        displacement: Of each node.
        pressure: In each cell, positive in compression.
        reactions: The forces that supports, grips, indenters and unknown pressures exert on it.
    """

    displacement: Float[Array, "nodes 3"]
    pressure: Float[Array, " cells"]
    reactions: Float[Array, "nodes 3"]


def at_rest(mesh: Mesh) -> State:
    nodal = np.zeros(mesh.points.shape)
    return State._make([nodal, np.zeros(len(mesh.cells)), nodal])


def failed_state(mesh: Mesh) -> State:
    """The state of a load step that wasn't solved, which is NaN throughout."""
    return State._make(np.nan * field for field in at_rest(mesh))


def finite_or(guess: State, otherwise: State) -> State:
    """A failed step is NaN. As a guess it would fail the next solve too, so it is passed over."""
    xp = namespace(guess)
    is_finite = xp.isfinite(xp.asarray(guess.displacement)).all()
    is_finite &= xp.isfinite(xp.asarray(guess.pressure)).all()
    if is_traced(is_finite):
        return tree_where(is_finite, guess, otherwise)
    return guess if is_finite else otherwise


class Statistics(eqx.Module):
    factorisations: Int[Array, "*steps"]
    iterations: Int[Array, "*steps"]
    substeps: Int[Array, "*steps"]
    linear_solver: str = eqx.field(static=True)


class Settings(NamedTuple):
    """How a load step is solved. The first three fields are as in `solve`.

    Attributes:
        patience: If it is given, Newton gives up after so many factorisations, and accepts a guess
            that is a root without factorising. So it suits only a solve with no derivatives. Unlike
            `max_steps`, it can change with no new program.
    """

    root_finder: Any
    linear_solver: lx.AbstractLinearSolver
    max_steps: int
    patience: Any = None


class Found(NamedTuple):
    """What the root finder leaves behind. It has no derivatives."""

    root: Unknowns
    factors: Factors | None
    result: RESULTS
    counts: tuple[Array, Array, Array]


class Step(AbstractEquation):
    """Equilibrium with the reactions as unknowns, in the places of the fixed displacements.

    One implicit derivative then covers displacements, pressures and reactions. Ordered as free
    and fixed unknowns, the Jacobian is `[[K_ff, 0], [K_df, -I]]`. The past is one more input,
    so a gradient runs back through it to the steps before.
    """

    body: Body
    model: Model
    bc: BoundaryConditions
    past: Past | None
    settings: Settings

    @property
    def equations(self) -> Equilibrium:
        return Equilibrium(self.body, self.model, self.bc, self.past)

    def residual(self, root: Unknowns) -> Unknowns:
        equations = Equilibrium(self.body, self.model, self.bc, self.past, is_pulled_back=True)
        unknowns, reactions = _split(equations, root)
        return equations.balance(unknowns).imbalance - reactions

    def solve_linear(
        self, root: Unknowns, cache: Factors | None, rhs: Unknowns, *, transpose: bool
    ) -> Unknowns:
        equations = constant(self).equations
        (finder, linear_solver, *_) = self.settings
        tangent = equations.tangent(_split(equations, root)[0])
        start = jnp.where(equations.fixed, -rhs, 0.0) if transpose else None
        rtol = 10 * finder.rtol if isinstance(finder, Newton) else 1e-10
        factors = tangent.factorise(linear_solver) if cache is None else cache
        x, left = refine(tangent, factors, rhs, start, rtol, cache is None, transpose)
        return x if transpose else jnp.where(equations.fixed, -left, x)

    def find(self, guess: State, fault: RESULTS) -> Found:
        """Find the root, with no derivatives. `fault` is what is wrong with the whole load path."""
        frozen = constant(self)
        equations = frozen.equations
        fault = diagnose(equations, frozen.bc, fault)
        find = _with_newton if isinstance(frozen.settings.root_finder, Newton) else _with_other
        solved = find(equations, equations.unknowns(*constant(guess)[:2]), frozen.settings, fault)
        return solved._replace(
            result=RESULTS.where(fault == RESULTS.successful, solved.result, fault)
        )

    def outcome(
        self, root: Unknowns, tangent: Tangent | None = None
    ) -> tuple[State, Memory | None]:
        """The state that a root stands for, and the memory at the end of the step."""
        equations = self.equations
        bc = self.bc
        unknowns, reactions = _split(equations, root)
        mesh = self.body.mesh
        reactions = equations.reactions(unknowns, reactions, tangent)
        displacement = jnp.where(bc.fixed, prescribed(mesh, bc), equations.displacement(unknowns))
        state = State(completed(mesh, displacement), equations.pressure(unknowns), reactions)
        return state, equations.remember(unknowns)

    def solve(
        self, guess: State, fault: RESULTS, mode: AbstractMode
    ) -> tuple[State, Memory | None, RESULTS, Statistics]:
        """Where the result is a failure, the state is NaN and the memory is as it was."""
        root, factors, result, counts = self.find(guess, fault)
        is_solved = result == RESULTS.successful
        state, memory = self.outcome(
            mode.attach(self, jnp.where(is_solved, root, 0.0), factors, is_solved)
        )
        state = jax.tree.map(lambda field: jnp.where(is_solved, field, jnp.nan), state)
        if self.past is not None:
            memory = jnp.where(is_solved, memory, self.past.memory)  # pyright: ignore[reportArgumentType]
        return (
            state,
            memory,
            result,
            Statistics(*counts, type(self.settings.linear_solver).__name__),
        )

    def factors_at(self, state: State) -> Factors:
        equations = self.equations
        tangent = equations.tangent(equations.unknowns(*state[:2]))
        return tangent.factorise(self.settings.linear_solver)

    def sensitivities(
        self, state: State, factors: Factors, directions: PyTree, memories: Array | None
    ) -> tuple[State, Array | None]:
        """How the outcome at this equilibrium moves along a stack of tangents.

        These are tangents of the model and of the past.
        """
        equations = self.equations
        tangent = factors.tangent
        # The reactions count linearly in the residual, so any value serves for them.
        root = equations.unknowns(state.displacement, state.pressure)
        weights, rest = eqx.partition(self.model, eqx.is_inexact_array)
        inputs = weights, None if self.past is None else self.past.memory

        def moved(weights: PyTree, memory: Array) -> Step:
            past = None if self.past is None else self.past._replace(memory=memory)
            return Step(self.body, eqx.combine(weights, rest), self.bc, past, self.settings)

        def along(*change: PyTree) -> tuple[State, Array | None]:
            rhs = -jax.jvp(lambda *x: moved(*x).residual(root), inputs, change)[1]
            x, left = refine(tangent, factors, rhs, None, _SENSITIVITY_RTOL, fresh=True)
            change = jnp.where(equations.fixed, -left, x), *change
            return jax.jvp(lambda x, *y: moved(*y).outcome(x, tangent), (root, *inputs), change)[1]

        return jax.vmap(along)(directions, memories)


def _with_newton(
    equations: Equilibrium, start: Unknowns, settings: Settings, fault: RESULTS
) -> Found:
    newton, linear_solver, max_steps, patience = settings
    options = {
        "factorise": eqx.Partial(_factorise, linear_solver),
        "hopeless": fault != RESULTS.successful,
        "patience": patience,
        "is_smooth": equations.terms is None or all(t._is_smooth for t in equations.terms.terms),
    }
    solution = optx.root_find(
        _residual, newton, start, equations, options, has_aux=True, max_steps=max_steps, throw=False
    )
    result = RESULTS.successful
    for theirs, ours in (
        (optx.RESULTS.nonfinite, RESULTS.not_finite),
        (optx.RESULTS.nonlinear_divergence, RESULTS.stalled),
        (optx.RESULTS.nonlinear_max_steps_reached, RESULTS.max_steps_reached),
    ):
        result = RESULTS.where(solution.result == theirs, ours, result)
    root = jnp.where(equations.fixed, solution.state.point.aux.imbalance, solution.value)
    counts = solution.stats["num_steps"], solution.stats["iterations"], solution.stats["substeps"]
    return Found(root=root, factors=solution.state.factors, result=result, counts=counts)


def _with_other(
    equations: Equilibrium, start: Unknowns, settings: Settings, fault: RESULTS
) -> Found:
    """Any optimistix solver. A least-squares one may stop at a mere minimum, so check it."""
    root_finder, _, max_steps, _ = settings
    solution = optx.root_find(
        _residual, root_finder, start, equations, has_aux=True, max_steps=max_steps, throw=False
    )
    residual, balance = equations.residual(solution.value)
    balanced = (jnp.abs(residual) <= max(1e-6, 100 * root_finder.rtol) * balance.scale).all()
    result = RESULTS.where(balanced, RESULTS.successful, RESULTS.root_finder_failed)
    steps = solution.stats["num_steps"]
    root = jnp.where(equations.fixed, balance.imbalance, solution.value)
    counts = steps, steps, jnp.ones_like(steps)
    return Found(root=root, factors=None, result=result, counts=counts)


def _residual(unknowns: Unknowns, equations: Equilibrium) -> tuple[Unknowns, Any]:
    return equations.residual(unknowns)


@eqx.filter_jit
def _factorise(
    solver: lx.AbstractLinearSolver,
    equations: Equilibrium,
    at: Unknowns,
    residual: Unknowns,
    slow_tries: Array,
    share: Array,
) -> Factors:
    """A confined body has pressures that do almost no work, and so converge slowly. If Newton
    is slow and the volumes are to blame, the penalty is raised."""
    volumes = jnp.argmax(jnp.abs(residual)) >= len(residual) - len(equations.compliance)
    boost = 100.0 ** jnp.where(volumes, jnp.minimum(slow_tries, 2), 0).astype(float)
    if equations.terms is not None:
        equations = replaced(equations, terms=replaced(equations.terms, share=share))
    return equations.tangent(at).factorise(solver, boost)


def _split(equations: Equilibrium, root: Unknowns) -> tuple[Unknowns, Unknowns]:
    """The displacements and pressures that a root stands for, and its reactions."""
    fixed = equations.fixed
    return jnp.where(fixed, equations.prescribed, root), jnp.where(fixed, root, 0.0)
