"""What was measured on a specimen, and how a solution predicts it."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from femad._arrays import is_traced
from femad._errors import InputError, some
from femad.fem.elements.fields import largest_stretch
from femad.fem.mesh.mesh import Mesh, Where
from femad.fem.step import State
from femad.learn.experiments import surface

DISPLACEMENT_WEIGHT = 2.0  # as in the paper


def _floats(values: ArrayLike) -> np.ndarray:
    return np.asarray(values, dtype=float)


class Measurement(NamedTuple):
    """One observation of a specimen, or one quantity of a curve, as the loss sees it."""

    name: str  # "force"
    label: str  # "plate: force 2", which no other has
    measured: Any
    weight: Any
    noise: Any
    degree: int = 0  # the power of the laws' stiffness to which it is proportional, if any
    is_load: bool = False  # whether it is a force or a stress
    steps: Any = None  # how many load steps lie along the first axis; None for a curve
    points: Any = None  # where the values along the second axis lie, for a field
    rest: float = 0.0  # its value in the undeformed state
    origin: float = 0.0  # from where its error counts: a lateral stretch by its strain, say
    relative: bool = False
    peer: "Measurement | None" = None  # the measurement from which it takes its weight
    order: Any = slice(None)  # of its rows, so that neighbours in time or strain follow each other
    directions: tuple = ()  # of a load, for each of its columns
    is_motion: bool = False  # whether it changes when the whole test is shifted
    shows_volume: bool = False  # whether it is the contraction across the load

    @property
    def is_field(self) -> bool:
        return self.steps is not None and self.measured[0].size > 1

    @property
    def is_measured(self) -> bool:
        return is_traced(self.measured) or not np.isnan(self.measured).all()

    @property
    def is_sorted(self) -> bool:
        return not isinstance(self.order, slice)

    @property
    def signal(self) -> np.ndarray:
        """What the deformation adds to it."""
        if not self.is_motion:
            return self.measured - self.rest
        counts = np.maximum(np.isfinite(self.measured).sum(axis=1, keepdims=True), 1)
        return self.measured - np.nansum(self.measured, axis=1, keepdims=True) / counts


class AbstractObservation(eqx.Module):
    """One measured quantity. Subclass it, give it a `name`, and write `predict`.

    `measured` has a leading axis of load steps, and is NaN where a value was lost. `weight`
    multiplies its part of the loss. `noise`, its standard deviation, replaces the normalisation.
    """

    measured: Float[np.ndarray, "steps ..."] = eqx.field(converter=_floats)
    weight: float = eqx.field(default=1.0, kw_only=True)
    noise: float | None = eqx.field(default=None, kw_only=True)
    name: ClassVar[str] = "observation"
    # Its `Measurement.degree` under prescribed travel, and under dead loads. None has it tried.
    _degrees: ClassVar[tuple[int, int] | None] = None
    _label: ClassVar[str | None] = None  # with its unit, for an axis
    _shows_map: ClassVar[bool] = False  # whether a map of stiffness can be learned from it

    @abc.abstractmethod
    def predict(self, state: State) -> Float[Array, "..."]:
        """The value at one load step, in the shape of `measured[step]`."""

    @property
    def _traits(self) -> dict[str, Any]:
        """Further fields of its `Measurement`."""
        return {}


class Forces(AbstractObservation):
    """The total force that the supports exert on some nodes.

    Args:
        mesh: The specimen's.
        where: A boundary's name, a mask of nodes, or their indices.
        measured: The force at each load step, or NaN.
        direction: Along which it counts.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    nodes: Int[np.ndarray, " held"]
    direction: Float[np.ndarray, "3"]
    name, _label = "force", "Force [N]"
    _degrees = 1, 0

    def __init__(
        self,
        mesh: Mesh,
        where: Where,
        measured: ArrayLike | Sequence[float],
        *,
        direction: Sequence[float] | np.ndarray = (0.0, 1.0, 0.0),
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.measured, self.weight, self.noise = np.atleast_1d(measured), weight, noise
        self.nodes = np.flatnonzero(mesh.select(where))
        self.direction = np.asarray(direction) / np.linalg.norm(direction)

    def predict(self, state: State) -> Float[Array, ""]:
        # In a stack, the list of nodes is filled up with -1.
        return jnp.sum(state.reactions[self.nodes] @ self.direction, where=self.nodes >= 0)

    @property
    def _traits(self) -> dict[str, Any]:
        return {} if is_traced(self) else {"directions": (tuple(np.abs(self.direction).round(1)),)}


class AbstractField(AbstractObservation):
    """A quantity at points of the front face, given by their undeformed x and y."""

    points: Float[np.ndarray, "points 2"]
    nodes: Int[np.ndarray, "points 4"]
    _degrees = 0, 0

    @property
    def _traits(self) -> dict[str, Any]:
        return {"points": self.points}


class Displacements(AbstractField):
    """In-plane displacements of points on the front face.

    Args:
        mesh: The specimen's.
        points: Their undeformed x and y.
        measured: In the shape (steps, points, 2). NaN where lost.
        weight: Multiplies its part of the loss. Without `noise` it is 2, as in the paper.
        noise: Its standard deviation, which replaces the normalisation.
    """

    shares: Float[np.ndarray, "points 4"]
    name = "displacement"
    _degrees, _shows_map = (0, -1), True

    def __init__(
        self,
        mesh: Mesh,
        points: ArrayLike,
        measured: ArrayLike,
        *,
        weight: float | None = None,
        noise: float | None = None,
    ):
        if weight is None:  # a stated noise level says all about the balance
            weight = DISPLACEMENT_WEIGHT if noise is None else 1.0
        self.measured, self.weight, self.noise = measured, weight, noise
        self.points, at = _located(mesh, points)
        self.nodes, self.shares = at.nodes, surface.interpolation(at)

    def predict(self, state: State) -> Float[Array, "points 2"]:
        in_plane = state.displacement[:, :2]
        return sum(self.shares[:, a, None] * in_plane[self.nodes[:, a]] for a in range(4))  # pyright: ignore[reportReturnType]

    @property
    def _traits(self) -> dict[str, Any]:
        return super()._traits | {"is_motion": True}


class Stretches(AbstractField):
    """The largest in-plane principal stretch, over a field or along a path.

    Args:
        mesh: The specimen's.
        points: Their undeformed x and y.
        measured: In the shape (steps, points). NaN where lost.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    gradients: Float[np.ndarray, "points 4 2"]
    name = "stretch"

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
        self.points, at = _located(mesh, points)
        self.nodes, self.gradients = at.nodes, surface.differentiation(mesh, at)

    def predict(self, state: State) -> Float[Array, " points"]:
        corners = state.displacement[self.nodes, :2]
        return largest_stretch(jnp.eye(2)[None] + corners.swapaxes(1, 2) @ self.gradients)

    @property
    def _traits(self) -> dict[str, Any]:
        return super()._traits | {"rest": 1.0}


class Thinning(AbstractField):
    """The front face's motion out of the plane, as a stereo system sees it at `points`.

    A specimen may also drift or tilt, so only what remains beside the best plane counts.

    Args:
        mesh: The specimen's.
        points: Their undeformed x and y.
        measured: Towards the cameras, in the shape (steps, points). NaN where lost.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation.
    """

    shares: Float[np.ndarray, "points 4"]
    planes: Float[np.ndarray, "points 3"]  # orthonormal, over the points that are never lost
    name = "thinning"

    def __init__(
        self,
        mesh: Mesh,
        points: ArrayLike,
        measured: ArrayLike,
        *,
        weight: float = 1.0,
        noise: float | None = None,
    ):
        self.points, at = _located(mesh, points)
        self.nodes, self.shares = at.nodes, surface.interpolation(at)
        heights = _floats(measured)
        filmed = np.isfinite(heights).any(axis=1)
        whole = np.asarray(np.isfinite(heights[filmed]).all(axis=0))
        self.planes = np.linalg.qr(np.c_[np.ones(len(whole)), self.points] * whole[:, None])[0]
        relief = heights - np.nan_to_num(heights) @ self.planes @ self.planes.T
        self.measured, self.weight, self.noise = np.where(whole, relief, np.nan), weight, noise

    def predict(self, state: State) -> Float[Array, " points"]:
        heights = jnp.sum(self.shares * state.displacement[self.nodes, 2], axis=1)
        return heights - self.planes @ (heights @ self.planes)

    @property
    def _traits(self) -> dict[str, Any]:
        return super()._traits | {"shows_volume": True}


def _located(mesh: Mesh, points: ArrayLike) -> tuple[surface.Points, surface.Location]:
    points = _floats(points)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError(
            f"points must be finite, in the shape (points, 2), but have {points.shape}."
        )
    at = surface.locate(mesh, points)
    if not at.found.all():
        raise InputError(
            f"Points {some(np.flatnonzero(~at.found))} lie off the mesh's front face. Leave them "
            "out, and check that points and mesh share their origin and unit."
        )
    return points, at
