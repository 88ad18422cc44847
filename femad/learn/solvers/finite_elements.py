"""femad's own solver, and the choice of the backend that runs it."""

from typing import Any

import jax
import lineax as lx
from jaxtyping import PyTree

from femad._arrays import is_traced
from femad._backend import backend
from femad._errors import FemadError, InputError
from femad.fem.boundary import BoundaryConditions, step_count
from femad.fem.linear.host_solvers import AbstractHostSolver, default_solver
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.fem.solve import solve
from femad.fem.step import Settings, State, at_rest, finite_or
from femad.learn.solvers.backend import Backend, Segment
from femad.learn.solvers.host import HostBackend
from femad.learn.solvers.interface import AbstractForwardSolver
from femad.learn.solvers.xla import XlaBackend
from femad.models.law import Model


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

    def solve(self, mesh: Mesh, model: Model, bc: BoundaryConditions, guess: State) -> State:
        if is_traced((mesh, model, bc, guess)):
            solution = solve(mesh, model, bc, guess=guess, **solve_options(self))
            return State(solution.displacement, solution.pressure, solution.reactions)
        chosen = _backend_for_one_step(self, mesh, needs_sensitivities=False)
        segment = _one_step(mesh, model, bc, finite_or(guess, at_rest(mesh)))
        ((attempt,),) = chosen.equilibria([segment], patience=None)
        if isinstance(attempt, FemadError):
            raise attempt
        return attempt

    def sensitivities(
        self, mesh: Mesh, model: Model, bc: BoundaryConditions, state: State, directions: PyTree
    ) -> State:
        chosen = _backend_for_one_step(self, mesh, needs_sensitivities=True)
        return next(chosen.sensitivities([_one_step(mesh, model, bc, state)], directions))


def _one_step(mesh: Mesh, model: Model, bc: BoundaryConditions, state: State) -> Segment:
    steps = step_count(bc) or 1
    if steps > 1:
        raise InputError(
            f"A forward solver takes one load step, but these conditions have {steps}. For a whole "
            "load path, call femad.solve."
        )
    return Segment(mesh=mesh, model=model, bc=bc, steps=range(1), states=[state])


def _backend_for_one_step(solver: FiniteElements, mesh: Mesh, needs_sensitivities: bool) -> Backend:
    settings = settings_for(solver, mesh)
    if runs_on_host(settings):
        return HostBackend(mesh, settings, segments=1)
    return XlaBackend([mesh], settings, needs_sensitivities=needs_sensitivities)


def is_built_in(solver: AbstractForwardSolver | None) -> bool:
    """Whether femad may solve in its own way. A subclass that overrides a method is a user's."""
    if solver is None:
        return True
    kind = type(solver)
    return kind.solve is FiniteElements.solve and kind.sensitivities is FiniteElements.sensitivities


def solve_options(solver: FiniteElements) -> dict[str, Any]:
    """The keywords with which `femad.solve` does what this solver does."""
    return {
        "root_finder": solver.root_finder,
        "linear_solver": solver.linear_solver,
        "max_steps": solver.max_steps,
    }


def settings_for(solver: FiniteElements, mesh: Mesh, is_repeated: bool = True) -> Settings:
    """The solver's settings, with the linear solver that suits the mesh if none was chosen."""
    linear_solver = solver.linear_solver or default_solver(mesh.topology.dissection, is_repeated)
    return Settings(
        root_finder=solver.root_finder, linear_solver=linear_solver, max_steps=solver.max_steps
    )


def factorises_on_host(settings: Settings) -> bool:
    is_host_solver = isinstance(settings.linear_solver, AbstractHostSolver)
    return is_host_solver and jax.default_backend() == "cpu"


def runs_on_host(settings: Settings) -> bool:
    """Whether the `host` backend is chosen, and can run these solvers. If not, `xla` runs them."""
    is_newton = isinstance(settings.root_finder, Newton)
    return backend() == "host" and is_newton and factorises_on_host(settings)
