"""`solve`: equilibrium along a load path."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from femad._arrays import as_float64, is_traced, require_float64, with_array_leaves
from femad._errors import InputError
from femad.adjoint.implicit import AbstractMode, ReverseMode
from femad.fem.boundary import BoundaryConditions, at_step, step_count
from femad.fem.diagnosis import RESULTS, as_error
from femad.fem.linear.host_solvers import default_solver
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.fem.step import State, Statistics, solve_step
from femad.models.law import Model, as_laws


class Solution(eqx.Module):
    """The fields have a leading step axis if the loads had one, and are NaN for a failed step.

    `pressure` is positive in compression. `reactions` are the forces that the supports exert on
    the body. `femad.RESULTS[result]` says why a step failed, and what to try.
    """

    displacement: Float[Array, "*steps nodes 3"]
    pressure: Float[Array, "*steps cells"]
    reactions: Float[Array, "*steps nodes 3"]
    result: RESULTS
    stats: Statistics

    @property
    def success(self) -> Bool[Array, "*steps"]:
        return self.result == RESULTS.successful


def solve(
    mesh: Mesh,
    model: Model,
    bc: BoundaryConditions,
    *,
    guess: Solution | State | ArrayLike | None = None,
    root_finder: Any = Newton(),
    linear_solver: lx.AbstractLinearSolver | None = None,
    adjoint: AbstractMode = ReverseMode(),
    max_steps: int = 200,
    throw: bool = True,
) -> Solution:
    """Find static equilibrium. Works under `jax.jit`, `jax.vmap` and `jax.grad`.

    - `model`: a law, or a dict of laws by the names of the mesh's phases.
    - `guess`: an earlier solution, or displacements. Otherwise each step starts from the last.
    - `root_finder`: any optimistix root finder. All but `femad.Newton` form dense Jacobians.
    - `linear_solver`: any lineax solver; by default a sparse direct one that suits the mesh.
    - `adjoint`: `ReverseMode()` for `jax.grad`, or `ForwardMode()` for `jax.jvp`.
    - `max_steps`: the most factorisations in one load step.
    - `throw`: whether a failure raises, or is only recorded in the solution's `result`.
    """
    require_float64()
    if not isinstance(mesh, Mesh) or not isinstance(bc, BoundaryConditions):
        raise InputError("solve takes a Mesh, a law and BoundaryConditions, in that order.")
    as_laws(model)
    if mesh.points.ndim != 2 or bc.fixed.shape != mesh.points.shape:
        raise InputError(
            f"The boundary conditions have the shape {bc.fixed.shape}, and the mesh's points "
            f"{mesh.points.shape}. Build them for this mesh, and solve a stack under jax.vmap."
        )
    solution = _solve(
        without_names(mesh),
        with_array_leaves(model, "model"),
        with_array_leaves(bc, "bc"),
        _as_state(guess, mesh, step_count(bc)),
        root_finder,
        default_solver(mesh._topology.dissection) if linear_solver is None else linear_solver,
        adjoint,
        max_steps,
    )
    return _checked(solution) if throw else solution


def without_names(mesh: Mesh) -> Mesh:
    """Meshes that differ only in their boundaries' names should share a compiled program."""
    return eqx.tree_at(lambda it: it.boundaries, mesh, {})


@eqx.filter_jit
def _solve(
    mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State, *settings: Any
) -> Solution:
    steps = step_count(bc)
    if steps is None:
        state, result, stats = solve_step(mesh, model, bc, guess, *settings)
        return Solution(*state, result, stats)
    guess_for_each = guess.pressure.ndim == 2

    def advance(start: State, step: Array) -> tuple[State, Solution]:
        if guess_for_each:
            start = jax.tree.map(lambda field: field[step], guess)
        state, result, stats = solve_step(mesh, model, at_step(bc, step), start, *settings)
        found = result == RESULTS.successful
        start = jax.tree.map(lambda new, old: jnp.where(found, new, old), state, start)
        return jax.lax.stop_gradient(start), Solution(*state, result, stats)

    first = jax.tree.map(lambda field: field[0], guess) if guess_for_each else guess
    return jax.lax.scan(advance, first, jnp.arange(steps))[1]


def _as_state(guess: Any, mesh: Mesh, steps: int | None) -> State:
    if isinstance(guess, Solution | State):
        displacement, pressure = guess.displacement, guess.pressure
    else:
        displacement = np.zeros(mesh.points.shape) if guess is None else as_float64(guess, "guess")
        pressure = np.zeros((*displacement.shape[:-2], len(mesh.cells)))
    shapes = mesh.points.shape, (len(mesh.cells),)
    if (displacement.shape, pressure.shape) not in (shapes, tuple((steps, *it) for it in shapes)):
        raise InputError(
            f"The guess has displacements of the shape {displacement.shape}, but this mesh and "
            f"load path need {mesh.points.shape}, with or without a leading axis of {steps} steps."
        )
    return State(displacement, pressure, displacement)  # pyright: ignore[reportArgumentType]


def _checked(solution: Solution) -> Solution:
    if is_traced(solution.result):
        first = jnp.argmin(jnp.ravel(solution.success))
        result = jax.tree.map(lambda code: jnp.ravel(code)[first], solution.result)
        return result.error_if(solution, result != RESULTS.successful)
    if not (success := np.asarray(solution.success)).all():
        step = int(np.argmin(success))
        result = jax.tree.map(lambda code: code.ravel()[step], solution.result)
        raise as_error(result, f"Load step {step + 1}: " if success.ndim else "")
    return solution
