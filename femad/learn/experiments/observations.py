"""What was measured on a specimen, and how a solution predicts it."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from femad._arrays import is_traced, namespace
from femad._errors import InputError, some
from femad.fem.elements.fields import largest_stretch
from femad.fem.mesh.mesh import Mesh, Where
from femad.fem.step import State
from femad.fem.terms.term import unit_vector
from femad.learn.experiments import surface
from femad.learn.experiments.location import Location, interpolation
from femad.models.tensors import total

# The paper weighs displacements twice as much as forces.
DISPLACEMENT_WEIGHT = 2.0


def as_floats(values: Any) -> Any:
    """A NumPy array, or a JAX array if the values are traced."""
    return namespace(values).asarray(values, dtype=float)


def as_series(values: Any) -> Any:
    """One number for each load step. A lone number stands for a single step."""
    return namespace(values).atleast_1d(as_floats(values))


def node_list(mesh: Mesh, where: Where) -> Int[Any, " held"]:
    """The indices of some nodes. An index of -1 stands for no node.

    A stack fills its lists up with -1. A traced selection has no known length, so it lists -1 for
    every node that it leaves out.
    """
    mask = mesh.select(where)
    if is_traced(mask):
        return jnp.where(mask, jnp.arange(len(mask)), -1)
    return np.flatnonzero(mask)


def at_nodes(field: Any, nodes: Int[Any, "..."]) -> Any:
    """`field[nodes]`, also where the field is a NumPy array and the indices are traced."""
    return namespace(field, nodes).asarray(field)[nodes]


class Measurement(NamedTuple):
    """One observation of a specimen, or one quantity of a curve, as the loss sees it.

    Attributes:
        name: The kind of quantity, such as "force".
        label: A name that no other measurement has, such as "plate: force 2".
        measured: The values, with NaN where one was lost.
        weight: The factor on its part of the loss.
        noise: The standard deviation of the values, or None if it wasn't stated.
        degree: The power of the laws' stiffness to which the values are proportional, or zero.
        is_load: Whether the quantity is a force or a stress.
        steps: How many load steps lie along the first axis. It is None for a curve.
        points: For a field, where the values along the second axis lie.
        rest: The value in the undeformed state.
        origin: The value from which a relative error counts. A lateral stretch counts from one.
        relative: Whether each value counts by its own relative error.
        peer: The measurement from which this one takes its weight, if any.
        order: The order of the rows in which neighbours in time or strain follow each other.
        directions: For a load, the direction of each of its columns.
        is_motion: Whether the values change when the whole test is shifted.
        shows_volume: Whether the quantity is the contraction across the load.
    """

    name: str
    label: str
    measured: Any
    weight: Any
    noise: Any
    degree: int = 0
    is_load: bool = False
    steps: Any = None
    points: Any = None
    rest: float = 0.0
    origin: float = 0.0
    relative: bool = False
    peer: "Measurement | None" = None
    order: Any = slice(None)
    directions: tuple = ()
    is_motion: bool = False
    shows_volume: bool = False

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
        """The part of the measured values that the deformation causes."""
        if not self.is_motion:
            return self.measured - self.rest
        counts = np.maximum(np.isfinite(self.measured).sum(axis=1, keepdims=True), 1)
        return self.measured - np.nansum(self.measured, axis=1, keepdims=True) / counts


class AbstractObservation(eqx.Module):
    """One measured quantity. Subclass it, give it a `name`, and write `predict`.

    `measured` has a leading axis of load steps, and is NaN where a value was lost. `weight`
    multiplies its part of the loss. `noise`, its standard deviation, replaces the normalisation.
    All three may be traced.
    """

    measured: Float[np.ndarray, "steps ..."] = eqx.field(converter=as_floats)
    weight: float = eqx.field(default=1.0, kw_only=True)
    noise: float | None = eqx.field(default=None, kw_only=True)
    name: ClassVar[str] = "observation"
    # These are `Measurement.degree` under prescribed travel, and under dead loads. With None, a
    # fit finds the degree by trial.
    _degrees: ClassVar[tuple[int, int] | None] = None
    # A chart writes this label, with its unit, on its axis.
    _label: ClassVar[str | None] = None
    # A map of stiffness can be learned only from an observation that sets this.
    _shows_map: ClassVar[bool] = False

    @abc.abstractmethod
    def predict(self, state: State) -> Float[Array, "..."]:
        """The value at one load step, in the shape of `measured[step]`."""

    @property
    def _traits(self) -> dict[str, Any]:
        """Further fields of the observation's `Measurement`, by name."""
        return {}


class Forces(AbstractObservation):
    """The total force that the supports exert on some nodes.

    Args:
        mesh: The specimen's mesh.
        where: A boundary's name, a mask of nodes, their indices, or a function of position.
        measured: The force at each load step, or NaN.
        direction: Along which it counts.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation, which replaces the normalisation.
    """

    nodes: Int[np.ndarray, " held"]
    direction: Float[np.ndarray, "3"]
    name = "force"
    _label = "Force [N]"
    _degrees = (1, 0)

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
        self.measured = as_series(measured)
        self.weight = weight
        self.noise = noise
        self.nodes = node_list(mesh, where)
        self.direction = unit_vector(direction, "direction")

    def predict(self, state: State) -> Float[Array, ""]:
        return jnp.sum(
            at_nodes(state.reactions, self.nodes) @ self.direction, where=self.nodes >= 0
        )

    @property
    def _traits(self) -> dict[str, Any]:
        if is_traced(self.direction):
            return {}
        return {"directions": (tuple(np.abs(np.asarray(self.direction)).round(1)),)}


class AbstractField(AbstractObservation):
    """A quantity at points of the front face, given by their undeformed x and y.

    The mesh may be traced. The points then stay where they are in space, while the nodes move. A
    point that lies off a mesh whose values can't be seen is predicted as NaN.
    """

    points: Float[np.ndarray, "points 2"]
    nodes: Int[np.ndarray, "points 4"]
    _degrees = (0, 0)

    @property
    def _traits(self) -> dict[str, Any]:
        return {"points": self.points}


class Displacements(AbstractField):
    """In-plane displacements of points on the front face.

    Args:
        mesh: The specimen's mesh.
        points: Their undeformed x and y.
        measured: In the shape (steps, points, 2). NaN where lost.
        weight: Multiplies its part of the loss. Without `noise` it is 2, as in the paper.
        noise: Its standard deviation, which replaces the normalisation.
    """

    shares: Float[np.ndarray, "points 4"]
    name = "displacement"
    _degrees = (0, -1)
    _shows_map = True

    def __init__(
        self,
        mesh: Mesh,
        points: ArrayLike,
        measured: ArrayLike,
        *,
        weight: float | None = None,
        noise: float | None = None,
    ):
        if weight is None:
            # A stated noise level already sets the balance against the other observations.
            weight = DISPLACEMENT_WEIGHT if noise is None else 1.0
        self.measured = measured
        self.weight = weight
        self.noise = noise
        self.points = checked_points(points, 2)
        at = _on_front_face(mesh, self.points)
        self.nodes = at.nodes
        self.shares = interpolation(at)

    def predict(self, state: State) -> Float[Array, "points 2"]:
        in_plane = state.displacement[:, :2]
        return total(
            self.shares[:, a, None] * at_nodes(in_plane, self.nodes[:, a]) for a in range(4)
        )

    @property
    def _traits(self) -> dict[str, Any]:
        return super()._traits | {"is_motion": True}


class Stretches(AbstractField):
    """The largest in-plane principal stretch, over a field or along a path.

    Args:
        mesh: The specimen's mesh.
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
        self.measured = measured
        self.weight = weight
        self.noise = noise
        self.points = checked_points(points, 2)
        at = _on_front_face(mesh, self.points)
        self.nodes = at.nodes
        self.gradients = surface.differentiation(mesh, at)

    def predict(self, state: State) -> Float[Array, " points"]:
        corners = at_nodes(state.displacement[:, :2], self.nodes)
        return largest_stretch(jnp.eye(2)[None] + corners.swapaxes(1, 2) @ self.gradients)

    @property
    def _traits(self) -> dict[str, Any]:
        return super()._traits | {"rest": 1.0}


class Thinning(AbstractField):
    """The front face's motion out of the plane, as a stereo system sees it at `points`.

    A specimen may also drift or tilt, so only what remains beside the best plane counts.

    Args:
        mesh: The specimen's mesh.
        points: Their undeformed x and y.
        measured: Towards the cameras, in the shape (steps, points). NaN where lost.
        weight: Multiplies its part of the loss.
        noise: Its standard deviation.
    """

    shares: Float[np.ndarray, "points 4"]
    # These columns are an orthonormal basis of all planes, over the points that are never lost.
    planes: Float[np.ndarray, "points 3"]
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
        self.points = checked_points(points, 2)
        at = _on_front_face(mesh, self.points)
        self.nodes = at.nodes
        self.shares = interpolation(at)
        self.measured, self.planes = _without_planes(as_floats(measured), self.points)
        self.weight = weight
        self.noise = noise

    def predict(self, state: State) -> Float[Array, " points"]:
        heights = jnp.sum(self.shares * at_nodes(state.displacement[:, 2], self.nodes), axis=1)
        return heights - self.planes @ (heights @ self.planes)

    @property
    def _traits(self) -> dict[str, Any]:
        return super()._traits | {"shows_volume": True}


def _without_planes(heights: Float[Any, "steps points"], points: Any) -> tuple[Any, Any]:
    """The heights less each step's best plane, and an orthonormal basis of the planes.

    A point that is lost in any step that was filmed counts as lost in all.
    """
    if heights.ndim != 2 or heights.shape[1] != len(points):
        raise InputError(
            f"The thinning must have the shape (steps, {len(points)}), but has {heights.shape}."
        )
    xp = namespace(heights, points)
    is_known = xp.isfinite(heights)
    is_filmed = is_known.any(axis=1, keepdims=True)
    is_kept = (is_known | ~is_filmed).all(axis=0)
    terms = xp.column_stack([np.ones(len(points)), points])
    planes = xp.linalg.qr(xp.where(is_kept[:, None], terms, 0.0))[0]
    relief = heights - xp.where(is_known, heights, 0.0) @ planes @ planes.T
    return xp.where(is_kept[None], relief, np.nan), planes


def checked_points(points: ArrayLike, dim: int) -> Any:
    """The coordinates of measured points, with `dim` of them in each row."""
    given = as_floats(points)
    if given.shape[1:] != (dim,) or not (is_traced(given) or np.isfinite(given).all()):
        raise InputError(
            f"points must be finite, in the shape (points, {dim}), but have {given.shape}."
        )
    return given


def check_found(at: Location, place: str) -> None:
    """Refuse points that lie off the `place`, if that can be seen."""
    if not is_traced(at.found) and not at.found.all():
        raise InputError(
            f"Points {some(np.flatnonzero(~at.found))} lie off {place}. Leave them out, and check "
            "that points and mesh share their origin and unit."
        )


def _on_front_face(mesh: Mesh, points: surface.Points) -> Location:
    at = surface.locate(mesh, points)
    check_found(at, "the mesh's front face")
    return at
