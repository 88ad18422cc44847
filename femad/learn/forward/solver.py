"""The one interface through which training reaches a finite element solver."""

import abc
from typing import Any

import equinox as eqx
import jax
import lineax as lx
import numpy as np
from jaxtyping import Array, PyTree

from femad._arrays import is_traced
from femad.adjoint.implicit import ReverseMode
from femad.fem import step
from femad.fem.boundary import BoundaryConditions
from femad.fem.diagnosis import FAILURES, as_error
from femad.fem.linear.host_solvers import default_solver
from femad.fem.linear.multifrontal import NestedDissection
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.fem.solve import solve
from femad.fem.step import State
from femad.learn.forward.programs import Program
from femad.models.law import Model


class AbstractForwardSolver(eqx.Module):
    """Write `solve`, and `fit` can use your solver. It is called from one thread, outside `jit`.

    The default optimiser needs nothing more. Adam and L-BFGS also call it under `jax.grad`.
    """

    @abc.abstractmethod
    def solve(self, mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State) -> State:
        """The equilibrium of one load step. Raise `femad.SolveError` if there is none."""

    def sensitivities(
        self, mesh: Mesh, model: Model, bc: BoundaryConditions, state: State, directions: PyTree
    ) -> State:
        """The derivatives of `state` along a stack of tangents of the model's float leaves.

        This default takes finite differences. It only ever increases a parameter, as many are
        bounded by zero.
        """

        def moved(index: int, sign: int) -> State:
            change = jax.tree.map(lambda it: 1e-5 * np.maximum(sign * it[index], 0), directions)
            return self.solve(mesh, eqx.apply_updates(model, change), bc, state)

        slopes = [
            jax.tree.map(lambda up, down: (up - down) / 1e-5, moved(index, 1), moved(index, -1))
            for index in range(len(jax.tree.leaves(directions)[0]))
        ]
        return jax.tree.map(lambda *fields: np.stack(fields), *slopes)


class FiniteElements(AbstractForwardSolver):
    """femad's own solver, with the options of `femad.solve`."""

    root_finder: Any = Newton(rtol=1e-9)
    linear_solver: lx.AbstractLinearSolver | None = None
    max_steps: int = 100

    def solve(self, mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State) -> State:
        linear = self._linear(mesh)
        if is_traced(model):
            options = {"root_finder": self.root_finder, "max_steps": self.max_steps}
            found = solve(mesh, model, bc, guess=guess, linear_solver=linear, **options)
            return State(found.displacement, found.pressure, found.reactions)
        arguments = mesh, model, bc, guess, self.root_finder, linear, self.max_steps
        *state, failed = _solve(*arguments, portable=isinstance(linear, NestedDissection))
        for index in np.flatnonzero(np.asarray(failed)):
            raise as_error(FAILURES[index])
        return State(*state)

    def sensitivities(
        self, mesh: Mesh, model: Model, bc: BoundaryConditions, state: State, directions: PyTree
    ) -> State:
        linear = self._linear(mesh)
        arguments = mesh, model, bc, state, directions, linear
        return State(*_sensitivities(*arguments, portable=isinstance(linear, NestedDissection)))

    def _linear(self, mesh: Mesh) -> lx.AbstractLinearSolver:
        return self.linear_solver or default_solver(mesh._topology.dissection)


@Program
def _solve(
    mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State, *settings: Any
) -> tuple[Array, ...]:
    root_finder, linear, max_steps = settings
    state, result, _ = step.solve_step(
        mesh, model, bc, guess, root_finder, linear, ReverseMode(), max_steps
    )
    return *state, jax.numpy.stack([result == failure for failure in FAILURES])


@Program
def _sensitivities(*arguments: Any) -> tuple[Array, ...]:
    # Gauss-Newton needs few digits of its Jacobian, and one pass with fresh factors gives them.
    return tuple(step.sensitivities(*arguments, rtol=1e-3))
