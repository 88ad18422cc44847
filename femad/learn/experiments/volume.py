"""What is measured on a solid: torque, pressure, diameter, and the motion of points in 3D."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.spatial import KDTree

from femad._errors import InputError, some
from femad.fem.boundary import BoundaryConditions
from femad.fem.elements.hex8 import shape_functions
from femad.fem.mesh.mesh import Mesh, Where
from femad.fem.step import State
from femad.fem.terms.contact import middle
from femad.fem.terms.pressure import PressureReading
from femad.fem.terms.term import Values, unit_vector
from femad.learn.experiments.observations import AbstractObservation

_NEAREST = 27  # cells tried for a point
_OVERHANG = 0.3  # in half-widths: a curved surface stands clear of the cells' flat faces
_NEWTON_STEPS = 8


class Torques(AbstractObservation):
    """The torque that the supports exert on some nodes, about an axis through their middle.

    Args:
        mesh: The specimen's.
        where: A boundary's name, a mask of nodes, or their indices.
        measured: The torque at each load step, or NaN.
        axis: Its direction.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    nodes: Int[np.ndarray, " held"]
    arms: Float[np.ndarray, "held 3"]
    axis: Float[np.ndarray, "3"]
    name, _label, _degrees = "torque", "Torque [N mm]", (1, 0)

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
        self.measured, self.weight, self.noise = np.atleast_1d(measured), weight, noise
        self.nodes, self.axis = (
            np.flatnonzero(mask := mesh.select(where)),
            unit_vector(axis, "axis"),
        )
        self.arms = np.asarray(mesh.points)[self.nodes] - middle(mesh, mask)

    def predict(self, state: State) -> Float[Array, ""]:
        torques = jnp.cross(self.arms + state.displacement[self.nodes], state.reactions[self.nodes])
        return jnp.sum(torques @ self.axis, where=self.nodes >= 0)


class Pressures(AbstractObservation):
    """A pressure that is an unknown of the solve.

    Args:
        mesh: The specimen's.
        bc: Its conditions, with a `pressure` that is given a volume or a displacement.
        measured: The pressure at each load step, or NaN.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    reading: PressureReading
    name, _label, _degrees = "pressure", "Pressure [MPa]", (1, 0)

    def __init__(
        self,
        mesh: Mesh,
        bc: BoundaryConditions,
        measured: Values,
        *,
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured, self.weight, self.noise = np.atleast_1d(measured), weight, noise
        self.reading = PressureReading(mesh, bc)

    def predict(self, state: State) -> Float[Array, ""]:
        return self.reading(state.displacement, state.reactions)


class Travel(AbstractObservation):
    """The mean displacement of some nodes, such as those of a grip that is driven by force.

    Args:
        mesh: The specimen's.
        where: A boundary's name, a mask of nodes, or their indices.
        measured: The travel at each load step, or NaN.
        direction: Along which it counts.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    nodes: Int[np.ndarray, " held"]
    direction: Float[np.ndarray, "3"]
    name, _label, _degrees = "travel", "Travel [mm]", (0, -1)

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
        self.measured, self.weight, self.noise = np.atleast_1d(measured), weight, noise
        self.nodes = np.flatnonzero(mesh.select(where))
        self.direction = unit_vector(direction, "direction")

    def predict(self, state: State) -> Float[Array, ""]:
        return jnp.mean(state.displacement[self.nodes] @ self.direction, where=self.nodes >= 0)


class Diameters(AbstractObservation):
    """The mean deformed diameter of some nodes about y. Its error counts against its change.

    Args:
        mesh: The specimen's.
        where: A boundary's name, a mask of nodes, or their indices.
        measured: The diameter at each load step, or NaN.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    nodes: Int[np.ndarray, " held"]
    positions: Float[np.ndarray, "held 3"]
    rest: float
    name, _label, _degrees = "diameter", "Diameter [mm]", (0, 0)

    def __init__(
        self,
        mesh: Mesh,
        where: Where,
        measured: Values,
        *,
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured, self.weight, self.noise = np.atleast_1d(measured), weight, noise
        self.nodes = np.flatnonzero(mesh.select(where))
        self.positions = np.asarray(mesh.points)[self.nodes]
        self.rest = np.array(2 * np.linalg.norm(self.positions[:, ::2], axis=1).mean())  # pyright: ignore[reportAttributeAccessIssue]

    def predict(self, state: State) -> Float[Array, ""]:
        radii = jnp.linalg.norm((self.positions + state.displacement[self.nodes])[:, ::2], axis=1)
        return 2 * jnp.mean(radii, where=self.nodes >= 0)

    @property
    def _traits(self) -> dict[str, Any]:
        return {"rest": self.rest, "origin": self.rest}


class Motions(AbstractObservation):
    """Displacements in 3D of points on a solid or in it, from stereo DIC or volume correlation.

    Args:
        mesh: The specimen's. A wedge takes points from all round the body.
        points: Their undeformed x, y and z.
        measured: In the shape (steps, points, 3). NaN where lost.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    points: Float[np.ndarray, "points 3"]
    plan: Float[np.ndarray, "points 2"]  # along their two widest directions
    nodes: Int[np.ndarray, "points corners"]
    shares: Float[np.ndarray, "points corners"]
    turns: Float[np.ndarray, "points 2"]  # the cosine and sine of each one's angle from a meridian
    name, _degrees = "displacement", (0, -1)

    def __init__(
        self,
        mesh: Mesh,
        points: ArrayLike,
        measured: ArrayLike,
        *,
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured, self.weight, self.noise = measured, weight, noise
        self.points = np.asarray(points, dtype=float)
        if self.points.shape[1:] != (3,) or not np.isfinite(self.points).all():
            raise InputError(
                f"points must be finite, in the shape (points, 3), not {self.points.shape}."
            )
        is_inside, self.nodes, self.shares = locate_in(mesh, self.points)
        if not is_inside.all():
            raise InputError(
                f"Points {some(np.flatnonzero(~is_inside))} lie off the mesh. Leave them out, and "
                "check that points and mesh share their origin and unit."
            )
        centred = self.points - self.points.mean(axis=0)
        self.plan = centred @ np.linalg.eigh(centred.T @ centred)[1][:, 1:]
        angles = np.arctan2(self.points[:, 2], self.points[:, 0]) * mesh.formulation.revolves
        self.turns = np.c_[np.cos(angles), np.sin(angles)]

    def predict(self, state: State) -> Float[Array, "points 3"]:
        x, y, z = jnp.sum(self.shares[..., None] * state.displacement[self.nodes], axis=1).T
        cos, sin = self.turns.T
        return jnp.stack([cos * x - sin * z, y, sin * x + cos * z], axis=1)

    @property
    def _traits(self) -> dict[str, Any]:
        return {"points": self.plan}


class Location(NamedTuple):
    found: Bool[np.ndarray, " points"]
    nodes: Int[np.ndarray, "points corners"]
    shares: Float[np.ndarray, "points corners"]


def locate_in(mesh: Mesh, points: Float[np.ndarray, "points 3"]) -> Location:
    """Each point's cell, or the nearest one. On a wedge, it is first turned into the meridian."""
    cells, nodes, points = np.asarray(mesh.cells), np.asarray(mesh.points), np.asarray(points)
    if mesh.formulation.revolves:
        cells, nodes = cells[:, 4:], nodes[:, :2]
        points = np.c_[np.hypot(points[:, 0], points[:, 2]), points[:, 1]]
    ranks = list(range(1, min(_NEAREST, len(cells)) + 1))
    nearest = np.asarray(KDTree(nodes[cells].mean(axis=1)).query(points, ranks)[1])  # pyright: ignore[reportArgumentType]
    cell, natural, excess = nearest[:, 0].copy(), 0 * points, np.full(len(points), np.inf)
    for candidates in nearest.T:
        rows = np.flatnonzero(excess > 1e-9)
        corners, at = nodes[cells[candidates[rows]]], 0 * points[rows]
        for _ in range(_NEWTON_STEPS):
            values, gradients = shape_functions(at)
            gap = points[rows] - np.einsum("pa,pai->pi", values, corners)
            step = (np.linalg.pinv(corners.swapaxes(1, 2) @ gradients) @ gap[..., None])[..., 0]
            at = np.clip(at + step, -2, 2)
        beyond = np.where(np.abs(step).max(axis=1) < 1e-6, np.abs(at).max(axis=1) - 1, np.inf)  # pyright: ignore[reportPossiblyUnboundVariable]
        better = beyond < excess[rows]
        rows = rows[better]
        cell[rows], natural[rows], excess[rows] = candidates[rows], at[better], beyond[better]
    return Location(excess <= _OVERHANG, cells[cell], shape_functions(natural)[0])
