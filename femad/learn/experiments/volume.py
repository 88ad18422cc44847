"""What is measured on a solid: torque, pressure, diameter, and the motion of points in 3D."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.spatial import KDTree

from femad._arrays import constant, namespace
from femad.fem.boundary import BoundaryConditions
from femad.fem.elements.hex8 import shape_functions
from femad.fem.mesh.mesh import Mesh, Where
from femad.fem.step import State
from femad.fem.terms.contact import middle
from femad.fem.terms.pressure import PressureReading
from femad.fem.terms.term import Values, unit_vector
from femad.learn.experiments.location import INSIDE, Location, interpolation, located
from femad.learn.experiments.observations import (
    AbstractObservation,
    as_series,
    at_nodes,
    check_found,
    checked_points,
    node_list,
)


class Torques(AbstractObservation):
    """The torque that the supports exert on some nodes, about an axis through their middle.

    Args:
        mesh: The specimen's mesh.
        where: A boundary's name, a mask of nodes, their indices, or a function of position.
        measured: The torque at each load step, or NaN.
        axis: Its direction.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    nodes: Int[np.ndarray, " held"]
    arms: Float[np.ndarray, "held 3"]
    axis: Float[np.ndarray, "3"]
    name = "torque"
    _label = "Torque [N mm]"
    _degrees = (1, 0)

    def __init__(
        self,
        mesh: Mesh,
        where: Where,
        measured: Values,
        *,
        axis: Any = (0.0, 1.0, 0.0),
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured = as_series(measured)
        self.weight = weight
        self.noise = noise
        self.axis = unit_vector(axis, "axis")
        mask = mesh.select(where)
        self.nodes = node_list(mesh, mask)
        self.arms = at_nodes(mesh.points, self.nodes) - middle(mesh, mask)[None]

    def predict(self, state: State) -> Float[Array, ""]:
        arms = self.arms + at_nodes(state.displacement, self.nodes)
        torques = jnp.cross(arms, at_nodes(state.reactions, self.nodes))
        return jnp.sum(torques @ self.axis, where=self.nodes >= 0)


class Pressures(AbstractObservation):
    """A pressure that is an unknown of the solve.

    Args:
        mesh: The specimen's mesh.
        bc: Its conditions, with a `pressure` that is given a volume or a displacement.
        measured: The pressure at each load step, or NaN.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    reading: PressureReading
    name = "pressure"
    _label = "Pressure [MPa]"
    _degrees = (1, 0)

    def __init__(
        self,
        mesh: Mesh,
        bc: BoundaryConditions,
        measured: Values,
        *,
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured = as_series(measured)
        self.weight = weight
        self.noise = noise
        self.reading = PressureReading(mesh, bc)

    def predict(self, state: State) -> Float[Array, ""]:
        return self.reading(state.displacement, state.reactions)


class Travel(AbstractObservation):
    """The mean displacement of some nodes, such as those of a grip that is driven by force.

    Args:
        mesh: The specimen's mesh.
        where: A boundary's name, a mask of nodes, their indices, or a function of position.
        measured: The travel at each load step, or NaN.
        direction: Along which it counts.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    nodes: Int[np.ndarray, " held"]
    direction: Float[np.ndarray, "3"]
    name = "travel"
    _label = "Travel [mm]"
    _degrees = (0, -1)

    def __init__(
        self,
        mesh: Mesh,
        where: Where,
        measured: Values,
        *,
        direction: Any = (0.0, 1.0, 0.0),
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured = as_series(measured)
        self.weight = weight
        self.noise = noise
        self.nodes = node_list(mesh, where)
        self.direction = unit_vector(direction, "direction")

    def predict(self, state: State) -> Float[Array, ""]:
        return jnp.mean(
            at_nodes(state.displacement, self.nodes) @ self.direction, where=self.nodes >= 0
        )


class Diameters(AbstractObservation):
    """The mean deformed diameter of some nodes about y. Its error counts against its change.

    Args:
        mesh: The specimen's mesh.
        where: A boundary's name, a mask of nodes, their indices, or a function of position.
        measured: The diameter at each load step, or NaN.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    nodes: Int[np.ndarray, " held"]
    positions: Float[np.ndarray, "held 3"]
    rest: float
    name = "diameter"
    _label = "Diameter [mm]"
    _degrees = (0, 0)

    def __init__(
        self,
        mesh: Mesh,
        where: Where,
        measured: Values,
        *,
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured = as_series(measured)
        self.weight = weight
        self.noise = noise
        self.nodes = node_list(mesh, where)
        self.positions = at_nodes(mesh.points, self.nodes)
        self.rest = _mean_diameter(self.positions, self.nodes)

    def predict(self, state: State) -> Float[Array, ""]:
        return _mean_diameter(self.positions + at_nodes(state.displacement, self.nodes), self.nodes)

    @property
    def _traits(self) -> dict[str, Any]:
        return {"rest": self.rest, "origin": self.rest}


class Motions(AbstractObservation):
    """Displacements in 3D of points on a solid or in it, from stereo DIC or volume correlation.

    Args:
        mesh: The specimen's mesh. A wedge takes points from all round the body.
        points: Their undeformed x, y and z.
        measured: In the shape (steps, points, 3). NaN where lost.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    points: Float[np.ndarray, "points 3"]
    # Charts and models of the errors see the points along their two widest directions.
    plan: Float[np.ndarray, "points 2"]
    nodes: Int[np.ndarray, "points corners"]
    shares: Float[np.ndarray, "points corners"]
    # These are the cosine and the sine of each point's angle from a wedge's meridian.
    turns: Float[np.ndarray, "points 2"]
    name = "displacement"
    _degrees = (0, -1)

    def __init__(
        self,
        mesh: Mesh,
        points: ArrayLike,
        measured: ArrayLike,
        *,
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured = measured
        self.weight = weight
        self.noise = noise
        self.points = checked_points(points, 3)
        at = locate_in(mesh, self.points)
        check_found(at, "the mesh")
        self.nodes = at.nodes
        self.shares = interpolation(at)
        self.plan = _plan_of(constant(self.points))
        self.turns = _turns_of(mesh, self.points)

    def predict(self, state: State) -> Float[Array, "points 3"]:
        x, y, z = jnp.sum(
            self.shares[..., None] * at_nodes(state.displacement, self.nodes), axis=1
        ).T
        cos, sin = self.turns.T
        return jnp.stack([cos * x - sin * z, y, sin * x + cos * z], axis=1)

    @property
    def _traits(self) -> dict[str, Any]:
        return {"points": self.plan}


def _mean_diameter(positions: Float[Any, "held 3"], nodes: Int[Any, " held"]) -> Any:
    xp = namespace(positions, nodes)
    is_listed = xp.asarray(nodes) >= 0
    # A node that isn't listed may lie on the axis, where the radius has no derivative.
    across = xp.where(is_listed[:, None], xp.asarray(positions)[:, ::2], 1.0)
    return xp.asarray(2 * xp.mean(xp.linalg.norm(across, axis=1), where=is_listed))


def _plan_of(points: Float[Any, "points 3"]) -> Float[Any, "points 2"]:
    centred = points - points.mean(axis=0, keepdims=True)
    _, directions = namespace(points).linalg.eigh(centred.T @ centred)
    return centred @ directions[:, 1:]


def _turns_of(mesh: Mesh, points: Float[Any, "points 3"]) -> Float[Any, "points 2"]:
    xp = namespace(points)
    angles = np.zeros(len(points))
    if mesh.formulation.revolves:
        angles = xp.arctan2(points[:, 2], points[:, 0])
    return xp.column_stack([xp.cos(angles), xp.sin(angles)])


def locate_in(mesh: Mesh, points: Float[Any, "points 3"], overhang: float = 0.3) -> Location:
    """Each point's cell, or the nearest one. The mesh and the points may be traced.

    Args:
        mesh: The specimen's mesh. On a wedge, each point is first turned into the meridian.
        points: Their x, y and z.
        overhang: How far outside a cell a point may lie, in half-widths. A curved surface stands
            clear of the cells' flat faces. The default was chosen by trial.
    """
    xp = namespace(points)
    points = xp.asarray(points)
    cells = namespace(mesh.cells).asarray(mesh.cells)
    if mesh.formulation.revolves:
        cells = cells[:, 4:]
        points = xp.column_stack([xp.hypot(points[:, 0], points[:, 2]), points[:, 1]])
    return located(partial(_search, overhang=overhang), points, mesh.points, cells)


def _search(
    points: Float[np.ndarray, "points dim"],
    nodes: Float[np.ndarray, "nodes 3"],
    cells: Int[np.ndarray, "cells corners"],
    *,
    overhang: float,
    tries: int = 27,
) -> Location:
    """The cells with the nearest centres are tried in turn. 27 `tries` are a cell's neighbours."""
    corners = nodes[cells, : points.shape[1]]
    ranks: Any = list(range(1, min(tries, len(cells)) + 1))
    nearest = np.asarray(KDTree(corners.mean(axis=1)).query(points, ranks)[1])
    cell = nearest[:, 0].copy()
    natural = np.zeros(points.shape)
    excess = np.full(len(points), np.inf)
    for candidates in nearest.T:
        pending = np.flatnonzero(excess > INSIDE)
        at, beyond = _invert(corners[candidates[pending]], points[pending])
        is_better = beyond < excess[pending]
        improved = pending[is_better]
        cell[improved] = candidates[improved]
        natural[improved] = at[is_better]
        excess[improved] = beyond[is_better]
    return Location(found=excess <= overhang, nodes=cells[cell], natural=natural)


def _invert(
    corners: Float[np.ndarray, "points corners dim"],
    points: Float[np.ndarray, "points dim"],
    steps: int = 8,
) -> tuple[np.ndarray, np.ndarray]:
    """Natural coordinates by `steps` of Newton's method, and how far outside the cell they are."""
    natural = np.zeros(points.shape)
    step = np.zeros(points.shape)
    for _ in range(steps):
        values, gradients = shape_functions(natural)
        gap = points - np.einsum("pa,pai->pi", values, corners)
        step = (np.linalg.pinv(corners.swapaxes(1, 2) @ gradients) @ gap[..., None])[..., 0]
        natural = np.clip(natural + step, -2, 2)
    converged = np.abs(step).max(axis=1) < 1e-6
    return natural, np.where(converged, np.abs(natural).max(axis=1) - 1, np.inf)
