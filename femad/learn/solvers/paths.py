"""Whole load paths as pure functions, which `jit`, `vmap` and `grad` can transform."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from femad._arrays import constant, with_array_leaves
from femad._errors import FemadError, InputError
from femad.adjoint.implicit import AbstractMode
from femad.fem.boundary import BoundaryConditions, at_step, step_count
from femad.fem.mesh.mesh import Mesh
from femad.fem.solve import solve, without_names
from femad.fem.step import State, at_rest, failed_state, finite_or
from femad.learn.solvers.backend import member
from femad.learn.solvers.finite_elements import FiniteElements, is_built_in, solve_options
from femad.learn.solvers.interface import AbstractForwardSolver
from femad.models.law import Model, as_laws, has_history


class LoadPath(NamedTuple):
    """The inputs of one solve. The guesses have an axis of steps, and are NaN where unknown."""

    mesh: Mesh
    model: Model
    bc: BoundaryConditions
    time: Float[np.ndarray, " steps"] | None
    guesses: State


def unsolved(mesh: Mesh, steps: int) -> State:
    """States that are NaN at every step. As guesses, they start a load path from rest."""
    return State._make(np.full((steps, *field.shape), np.nan) for field in at_rest(mesh))


def solve_paths(
    paths: Sequence[LoadPath], solver: AbstractForwardSolver | None, adjoint: AbstractMode
) -> list[State]:
    """The states of each path, with an axis of steps. A step that fails is NaN.

    Paths whose arrays have the same shapes share one copy of the solver in a compiled program.
    """
    options = solve_options(solver) if isinstance(solver, FiniteElements) else {}
    options |= {"adjoint": adjoint, "throw": False}
    states: dict[int, State] = {}
    alike: dict[Hashable, dict[int, LoadPath]] = {}
    for index, path in enumerate(paths):
        if solver is not None and takes_single_steps(solver, path.model):
            states[index] = _step_by_step(path, solver)
        else:
            bc = with_array_leaves(path.bc, "bc")
            unnamed = path._replace(mesh=without_names(path.mesh), bc=bc)
            alike.setdefault(structure_of(unnamed), {})[index] = unnamed
    for group in alike.values():
        members = list(group.values())
        if len(members) == 1:
            states |= dict.fromkeys(group, _solve_path(members[0], options))
        else:
            states |= zip(group, _solve_alike(members, options))
    return [states[index] for index in range(len(paths))]


def takes_single_steps(solver: AbstractForwardSolver, model: Model) -> bool:
    """Whether the solver is a user's, whose `solve` is then called for each load step."""
    if not any(has_history(law) for law in as_laws(model).values()):
        return not is_built_in(solver)
    if not isinstance(solver, FiniteElements):
        raise InputError("A law with history needs femad's own solver. Leave out solver=.")
    return False


def structure_of(tree: PyTree) -> Hashable:
    """Trees of one structure differ only in the values of their arrays, so they can be stacked."""
    leaves, definition = jax.tree.flatten(tree)
    kinds = ((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    return definition, tuple(kinds)


def _solve_path(path: LoadPath, options: dict[str, Any]) -> State:
    has_steps = step_count(path.bc) is not None
    guess = path.guesses if has_steps else member(path.guesses, 0)
    solution = solve(path.mesh, path.model, path.bc, time=path.time, guess=guess, **options)
    state = State(solution.displacement, solution.pressure, solution.reactions)
    return state if has_steps else State._make(field[None] for field in state)


@eqx.filter_jit
def _solve_alike(paths: Sequence[LoadPath], options: dict[str, Any]) -> list[State]:
    """A CPU solves the paths in turn, since a batch waits for its slowest member."""
    arrays = [eqx.filter(path, eqx.is_array) for path in paths]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays)

    def solve_one(arrays: LoadPath) -> State:
        return _solve_path(eqx.combine(arrays, paths[0]), options)

    if jax.default_backend() == "cpu":
        states = jax.lax.map(solve_one, stack)
    else:
        states = jax.vmap(solve_one)(stack)
    return [member(states, index) for index in range(len(paths))]


def _step_by_step(path: LoadPath, solver: AbstractForwardSolver) -> State:
    previous = at_rest(path.mesh)
    states = []
    for step in range(len(path.guesses.pressure)):
        guess = finite_or(constant(member(path.guesses, step)), previous)
        try:
            state = solver.solve(path.mesh, path.model, at_step(path.bc, step), guess)
        except FemadError:
            state = failed_state(path.mesh)
        previous = finite_or(constant(state), previous)
        states.append(state)
    return jax.tree.map(lambda *fields: jnp.stack(fields), *states)
