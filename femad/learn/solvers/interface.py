"""What a user's own finite element solver must provide."""

import abc

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from femad._errors import SolveError
from femad.fem.boundary import BoundaryConditions
from femad.fem.mesh.mesh import Mesh
from femad.fem.step import State
from femad.models.law import Model

DIFFERENCE_STEP = 1e-5
"""The step of a finite difference of solves. It is about the root of a solve's error, 1e-9."""


class AbstractForwardSolver(eqx.Module):
    """Write `solve`, and `fit` can use your solver. It calls that from one thread, outside `jit`.

    The default optimiser needs nothing more. Adam and L-BFGS also call it under `jax.grad`, and
    `train` under `jax.jit` too. Laws with history need femad's own solver.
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

        def solve_moved(index: int, step: float) -> State:
            change = jax.tree.map(lambda stack: np.maximum(step * stack[index], 0), directions)
            return self.solve(mesh, eqx.apply_updates(model, change), bc, state)

        def difference(index: int, step: float, retries: int) -> State:
            try:
                above = solve_moved(index, step)
                below = solve_moved(index, -step)
            except SolveError:
                if not retries:
                    raise
                return difference(index, step / 3, retries - 1)
            return jax.tree.map(lambda up, down: (up - down) / step, above, below)

        count = len(jax.tree.leaves(directions)[0])
        slopes = [difference(index, DIFFERENCE_STEP, retries=2) for index in range(count)]
        return jax.tree.map(lambda *fields: np.stack(fields), *slopes)
