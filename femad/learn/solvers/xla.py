"""The `xla` backend: `solve` under `jit` and `vmap`.

One program finds the equilibria of a batch and, if it is asked to, their sensitivities. All batches
have one size, so a fit compiles that program once.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int, PyTree

from femad._arrays import replaced
from femad._compile import Program
from femad.adjoint.implicit import ForwardMode
from femad.fem.boundary import BoundaryConditions, at_step, step_count
from femad.fem.linear.multifrontal import NestedDissection
from femad.fem.mesh.mesh import Mesh
from femad.fem.newton import Newton
from femad.fem.solve import solve
from femad.fem.step import Settings, State, failed_state
from femad.learn.solvers.backend import (
    Attempt,
    Backend,
    Segment,
    as_attempt,
    failure_flags,
    in_parts,
    joined,
    length_of,
    member,
    stacked,
)
from femad.models.law import Model


class XlaBackend(Backend):
    """It serves like bodies, whose meshes it keeps on the device as one stack.

    Args:
        meshes: The bodies, padded to one size.
        settings: The root finder, the linear solver and their limit.
        segments: How many segments a call should take.
        steps: The most load steps in a segment.
        needs_sensitivities: Whether the program must be able to differentiate.
        directions: How many tangents a call follows. More take further calls.
        most_cells: The most cells in a call, over all its steps. Their sensitivities need roughly
            100 kB a cell.
    """

    def __init__(
        self,
        meshes: Sequence[Mesh],
        settings: Settings,
        segments: int = 1,
        steps: int = 1,
        needs_sensitivities: bool = True,
        directions: int = 8,
        most_cells: int = 2**16,
    ):
        self._meshes = meshes
        self._stacks: dict[Any, Mesh] = {}
        self._settings = settings
        self._steps = steps
        self._directions = directions if needs_sensitivities else 0
        widest = max(most_cells // (len(meshes[0].cells) * steps), 1)
        calls = math.ceil(segments / widest)
        self.width = math.ceil(segments / calls)

    def equilibria(self, batch: Sequence[Segment], patience: int | None) -> list[list[Attempt]]:
        flags, *fields = jax.device_get(self._call(batch, patience, None)[:4])
        states = State._make(fields)
        attempts: list[list[Attempt]] = [[] for _ in batch]
        for place, segment in enumerate(batch):
            for index in range(len(segment.steps)):
                state = member(member(states, place), index)
                attempts[place].append(as_attempt(flags[place, index], state))
                if flags[place, index].any():
                    break
        return attempts

    def sensitivities(self, batch: Sequence[Segment], directions: PyTree) -> Iterator[State]:
        started = [
            self._call(batch, None, part)[4:] for part in in_parts(directions, self._directions)
        ]
        parts = [State._make(fields) for fields in jax.device_get(started)]
        for place, segment in enumerate(batch):
            for index in range(len(segment.steps)):
                slopes = [member(member(part, place), index) for part in parts]
                yield joined(slopes, length_of(directions))

    def _call(
        self, batch: Sequence[Segment], patience: int | None, directions: PyTree | None
    ) -> tuple[Array, ...]:
        model = batch[0].model
        are_wanted = np.array(directions is not None)
        if directions is None and self._directions:
            directions = jax.tree.map(
                lambda leaf: np.zeros((self._directions, *leaf.shape)),
                eqx.filter(model, eqx.is_inexact_array),
            )
        members = self.filled_up([self._member(segment) for segment in batch])
        arrays = stacked([eqx.filter(each, eqx.is_array) for each in members])
        return _solve_batch(
            self._current_meshes(batch),
            self._with_patience(patience),
            model,
            eqx.combine(arrays, members[0]),
            directions,
            are_wanted,
            portable=isinstance(self._settings.linear_solver, NestedDissection),
        )

    def _member(self, segment: Segment) -> "_Member":
        """A path that is shorter than the longest repeats its last step."""
        rows = np.minimum(np.arange(self._steps), len(segment.steps) - 1)
        no_guess = failed_state(segment.mesh)
        guesses = stacked([segment.states[row] or no_guess for row in rows.tolist()])
        if segment.intervals is None:
            bc = at_step(segment.bc, segment.steps[0])
            time = None
        else:
            bc = at_step(segment.bc, np.array(segment.steps)[rows])
            time = np.cumsum(segment.intervals[rows])
        return _Member(place=np.array(segment.place), bc=bc, time=time, guesses=guesses)

    def _current_meshes(self, batch: Sequence[Segment]) -> Mesh:
        """An extra may change a mesh's phases or its stiffness. Only those are uploaded again."""
        device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        if device not in self._stacks:
            stack = stacked([_with_stiffness(mesh) for mesh in self._meshes])
            self._stacks[device] = jax.device_put(stack, device)
        if all(segment.mesh is self._meshes[segment.place] for segment in batch):
            return self._stacks[device]
        meshes = list(self._meshes)
        for segment in batch:
            meshes[segment.place] = segment.mesh
        phases = stacked([mesh.phases for mesh in meshes])
        stiffness = stacked([_with_stiffness(mesh).stiffness for mesh in meshes])
        return replaced(self._stacks[device], phases=phases, stiffness=stiffness)

    def _with_patience(self, patience: int | None) -> Settings:
        finder = self._settings.root_finder
        if type(finder) is not Newton:
            return self._settings
        limit = np.array(patience or self._settings.max_steps + 1)
        return self._settings._replace(root_finder=_LimitedNewton(finder.rtol, limit=limit))


class _Member(eqx.Module):
    """What differs between the segments of a batch."""

    place: Int[np.ndarray, ""]
    bc: BoundaryConditions
    time: Float[np.ndarray, " steps"] | None
    guesses: State


class _LimitedNewton(Newton):
    """Unlike `max_steps`, its limit on the factorisations can change with no new program."""

    limit: Int[np.ndarray, ""] = eqx.field(kw_only=True)

    def terminate(
        self, fn: Any, y: Array, args: PyTree, options: dict, state: Any, tags: frozenset
    ) -> tuple[Bool[Array, ""], optx.RESULTS]:
        done, result = super().terminate(fn, y, args, options, state, tags)
        gives_up = ~done & (state.factorisations >= self.limit)
        return done, optx.RESULTS.where(gives_up, optx.RESULTS.nonlinear_divergence, result)


def _with_stiffness(mesh: Mesh) -> Mesh:
    """Every mesh gets factors of stiffness, so that a later `Factor` needs no other program."""
    if mesh.stiffness is not None:
        return mesh
    return replaced(mesh, stiffness=np.ones(len(mesh.cells)))


@Program
def _solve_batch(
    meshes: Mesh,
    settings: Settings,
    model: Model,
    members: _Member,
    directions: PyTree | None,
    are_wanted: Bool[Array, ""],
) -> tuple[Array, ...]:
    """The flags of failure, the three fields of the states, and the slopes of those fields.

    Each has an axis of segments and then one of steps. The slopes' next axis is the directions'.
    """
    weights, constants = eqx.partition(model, eqx.is_inexact_array)

    def solve_segment(weights: PyTree, segment: _Member) -> tuple[State, Array]:
        is_path = step_count(segment.bc) is not None
        solution = solve(
            jax.tree.map(lambda stack: stack[segment.place], meshes),
            eqx.combine(weights, constants),
            segment.bc,
            time=segment.time,
            guess=segment.guesses if is_path else member(segment.guesses, 0),
            root_finder=settings.root_finder,
            linear_solver=settings.linear_solver,
            adjoint=ForwardMode(),
            max_steps=settings.max_steps,
            throw=False,
        )
        state = State(solution.displacement, solution.pressure, solution.reactions)
        outputs = state, failure_flags(solution.result)
        return outputs if is_path else jax.tree.map(lambda array: array[None], outputs)

    def solve_all(weights: PyTree) -> tuple[State, Array]:
        return eqx.filter_vmap(lambda segment: solve_segment(weights, segment))(members)

    if directions is None:
        states, flags = solve_all(weights)
        return flags, *states
    states, linear_map, flags = jax.linearize(solve_all, weights, has_aux=True)

    def slopes() -> State:
        return jax.vmap(linear_map, out_axes=2)(directions)

    def zeros() -> State:
        count = length_of(directions)
        return State._make(jnp.zeros((*f.shape[:2], count, *f.shape[2:])) for f in states)

    return flags, *states, *jax.lax.cond(are_wanted, slopes, zeros)
