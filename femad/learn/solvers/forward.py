"""The one interface through which training reaches a finite element solver."""

import abc
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import lineax as lx
import numpy as np
from jaxtyping import Array, PyTree

from femad._arrays import is_traced, pad
from femad._backend import backend
from femad._compile import Program, interpreted
from femad._errors import FemadError, SolveError
from femad.fem.body import Body
from femad.fem.boundary import BoundaryConditions, at_step
from femad.fem.diagnosis import FAILURES, as_error, diagnose_path
from femad.fem.elements.blocks import STACK
from femad.fem.linear.host_solvers import AbstractHostSolver, default_solver
from femad.fem.linear.multifrontal import NestedDissection
from femad.fem.linear.tangent import Factors
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.fem.solve import solve
from femad.fem.step import Settings, State, Step
from femad.models.law import Model
from femad.models.response import Past

_DIRECTIONS_AT_ONCE = 24  # on one factorisation; more would take too much memory
_COMPILED_STACK = 8  # their number is rounded up to a multiple, so that few programs serve
_DIFFERENCE = 1e-5

_bodies: dict[int, Body] = {}  # by the identity of a mesh, for as long as that lives


class AbstractForwardSolver(eqx.Module):
    """Write `solve`, and `fit` can use your solver. It is called from one thread, outside `jit`.

    The default optimiser needs nothing more. Adam and L-BFGS also call it under `jax.grad`.
    Laws with history need femad's own solver.
    """

    @abc.abstractmethod
    def solve(self, mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State) -> State:
        """The equilibrium of one load step. Raise `femad.SolveError` if there is none."""

    def sensitivities(
        self, mesh: Mesh, model: Model, bc: BoundaryConditions, state: State, directions: PyTree
    ) -> State:
        """The derivatives of `state` along a stack of tangents of the model's float leaves.

        This default takes finite differences. It only ever increases a parameter, as many are
        bounded by zero, and takes a shorter step where a solve fails.
        """

        def slope(index: int, step: float, retries: int) -> State:
            def moved(sign: int) -> State:
                change = jax.tree.map(lambda d: step * np.maximum(sign * d[index], 0), directions)
                return self.solve(mesh, eqx.apply_updates(model, change), bc, state)

            try:
                return jax.tree.map(lambda up, down: (up - down) / step, moved(1), moved(-1))
            except SolveError:
                if not retries:
                    raise
                return slope(index, step / 3, retries - 1)

        slopes = [slope(index, _DIFFERENCE, 2) for index in range(count_of(directions))]
        return jax.tree.map(lambda *fields: np.stack(fields), *slopes)


class FiniteElements(AbstractForwardSolver):
    """femad's own solver, for `solver=`.

    Args:
        root_finder: As in `femad.solve`.
        linear_solver: As in `femad.solve`.
        max_steps: As in `femad.solve`.
    """

    root_finder: Any = Newton(rtol=1e-9)
    linear_solver: lx.AbstractLinearSolver | None = None
    max_steps: int = 100
    _patience: int = eqx.field(default=2**30, kw_only=True, repr=False)
    _is_dry: bool = eqx.field(default=False, kw_only=True, repr=False)

    def solve(self, mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State) -> State:
        if is_traced((mesh, model)):
            return self._traced(mesh, model, bc, guess, None)
        return self._advance(mesh, model, bc, guess, None)[0]

    def sensitivities(
        self, mesh: Mesh, model: Model, bc: BoundaryConditions, state: State, directions: PyTree
    ) -> State:
        parts = [self._slopes(mesh, model, bc, state, None, few)[0] for few in batches(directions)]
        return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)

    def _settings(self, mesh: Mesh) -> Settings:
        linear = self.linear_solver or default_solver(mesh.topology.dissection)
        return Settings(self.root_finder, linear, self.max_steps, np.array(self._patience))

    def _traced(
        self, mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State, time: Any
    ) -> State:
        options: dict[str, Any] = dict(zip(Settings._fields, self._settings(mesh)[:3]))
        solution = solve(mesh, model, bc, time=time, guess=guess, **options)
        return State(solution.displacement, solution.pressure, solution.reactions)

    def _advance(
        self, mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State, past: Past | None
    ) -> tuple[State, Array | None]:
        """One load step's state and memory."""
        failed, *outputs = self._run(_advance, mesh, model, bc, past, guess)
        if error := _failure(failed):
            raise error
        return State(*outputs[:3]), None if past is None else outputs[3]

    def _advance_together(
        self, mesh: Mesh, model: Model, bc: BoundaryConditions, guesses: Sequence[State]
    ) -> list[State | FemadError]:
        """Independent load steps in one run, which spreads the cost of each NumPy call."""
        outputs = self._run(_advance_together, mesh, model, bc, _stacked(guesses))
        return [_failure(failed) or State(*fields) for failed, *fields in zip(*outputs)]

    def _slopes_together(
        self,
        mesh: Mesh,
        model: Model,
        bc: BoundaryConditions,
        states: Sequence[State],
        directions: PyTree,
    ) -> list[State]:
        inputs = _stacked(states), None, _filled(directions, STACK), None
        slopes = self._run(_slopes_together, mesh, model, bc, *inputs)
        return list(map(State._make, zip(*(field[:, : count_of(directions)] for field in slopes))))

    def _slopes(
        self,
        mesh: Mesh,
        model: Model,
        bc: BoundaryConditions,
        state: State,
        past: Past | None,
        directions: PyTree,
        memories: Array | None = None,
    ) -> tuple[State, Array | None, Array | None]:
        """How an equilibrium moves along `directions`, and its memory with that memory's changes.

        `memories` are the changes of the past, as the step before returned them.
        """
        problem, count = (mesh, model, bc, past, state), count_of(directions)
        is_interpreted = self._is_interpreted(mesh)
        directions = _filled(directions, STACK if is_interpreted else _COMPILED_STACK)
        if past is not None and memories is None:
            memories = np.zeros((count_of(directions), *past.memory.shape))  # pyright: ignore[reportAssignmentType]
        # In stacks of one size, any number of directions needs only one trace.
        factors = self._run(_factors, *problem) if is_interpreted else None
        stacks = batches((directions, memories), STACK if is_interpreted else count_of(directions))
        outputs = list(zip(*(self._run(_slopes, *problem, factors, *stack) for stack in stacks)))
        changes = State._make(np.concatenate(parts)[:count] for parts in outputs[:3])
        if past is None:
            return changes, None, None
        return changes, outputs[3][0], np.concatenate(outputs[4])  # pyright: ignore[reportReturnType]

    def _is_interpreted(self, mesh: Mesh) -> bool:
        """Around a host solver, NumPy runs Newton, and only the element kernels are compiled."""
        settings = self._settings(mesh)
        on_host = isinstance(settings.linear_solver, AbstractHostSolver)
        is_own = isinstance(self.root_finder, Newton) and jax.default_backend() == "cpu"
        return on_host and is_own and backend() == "host"

    def _run(self, program: Program, mesh: Mesh, *rest: Any) -> tuple[Array, ...]:
        settings = self._settings(mesh)
        if not self._is_interpreted(mesh):
            return program(mesh, settings, *rest, portable=_is_portable(settings))
        if id(mesh) not in _bodies:
            _bodies[id(mesh)] = _body(mesh)
            weakref.finalize(mesh, _bodies.pop, id(mesh), None)
        arguments = _bodies[id(mesh)], settings, *rest
        if self._is_dry:
            return program.dry_run(*arguments)
        # Only NumPy can call the kernels of a body in blocks, so XLA starts from the mesh.
        return program.interpret(*arguments, compiled_args=(mesh, settings, *rest))


@interpreted
def _body(mesh: Mesh) -> Body:
    return Body(mesh, in_blocks=True)


def _is_portable(settings: Settings) -> bool:
    return isinstance(settings.linear_solver, NestedDissection)


def count_of(directions: PyTree) -> int:
    return len(jax.tree.leaves(directions)[0])


def batches(directions: PyTree, size: int = _DIRECTIONS_AT_ONCE) -> list[PyTree]:
    starts = range(0, count_of(directions), size)
    return [jax.tree.map(lambda d, i=i: d[i : i + size], directions) for i in starts]


def _filled(directions: PyTree, multiple: int) -> PyTree:
    rows = (count := count_of(directions)) - count % -multiple
    return jax.tree.map(lambda stack: pad(stack, (rows, *stack.shape[1:])), directions)


def _stacked(states: Sequence[State]) -> State:
    return State._make(map(np.stack, zip(*states)))


def _failure(failed: Array) -> FemadError | None:
    return next((as_error(FAILURES[index]) for index in np.flatnonzero(np.asarray(failed))), None)


def _step(
    body: Body | Mesh, settings: Settings, model: Model, bc: BoundaryConditions, past: Past | None
) -> Step:
    return Step(body if isinstance(body, Body) else Body(body), model, bc, past, settings)


def _equilibrium(*problem_and_guess: Any) -> tuple[Array, ...]:
    step, guess = _step(*problem_and_guess[:-1]), problem_and_guess[-1]
    solved = step.find(guess, diagnose_path(step.body, step.model, step.bc))
    failed = jax.numpy.stack([solved.result == failure for failure in FAILURES])
    return failed, *jax.tree.leaves(step.outcome(solved.root))


@Program
def _factors(*problem_and_state: Any) -> Factors:
    return _step(*problem_and_state[:-1]).factors_at(problem_and_state[-1])


def _sensitivities(*problem_and_tangents: Any) -> tuple[Array, ...]:
    *problem, state, factors, directions, memories = problem_and_tangents
    step = _step(*problem)
    factors = step.factors_at(state) if factors is None else factors
    changes, memories = step.sensitivities(state, factors, directions, memories)
    memory = step.equations.remember(step.equations.unknowns(*state[:2]))
    return tuple(jax.tree.leaves((changes, memory, memories)))


def _together(function: Callable) -> Callable:
    """For a path of load steps with no past, and a stack of their states."""

    def together(body: Body, settings: Settings, model: Model, bc: Any, *given: Any) -> tuple:
        def one(step: Any, state: State) -> tuple[Array, ...]:
            return function(body, settings, model, at_step(bc, step), None, state, *given[1:])

        return jax.vmap(one)(np.arange(len(given[0].pressure)), given[0])

    return together


_advance, _slopes = Program(_equilibrium), Program(_sensitivities)
_advance_together = Program(_together(_equilibrium))
_slopes_together = Program(_together(_sensitivities))
