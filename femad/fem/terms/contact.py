"""Frictionless contact of nodes with a rigid indenter.

    force = max(0, imbalance . n - c gap) n

In equilibrium, a node thus either bears no force or has no gap (Alart and Curnier 1991).
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, ScalarLike

from femad._arrays import as_float64, namespace
from femad._errors import InputError
from femad.fem.body import Nodal, Solved, on_solved
from femad.fem.boundary import BoundaryConditions, of_term, some_nodes
from femad.fem.mesh.mesh import Mesh, Where
from femad.fem.terms.term import Blocks, Site, Term, Values, Vector, as_path, unit_vector
from femad.models.law import Scalar, positive

# From this slope on, the indenter goes on as a cone. It then pushes every node forwards, however
# deep a first guess has it, and can never lie buried under the surface.
_STEEPEST = np.radians(85.0)
# Nodes would catch on a sharp edge, so a punch is rounded by this share of its radius by default.
FILLET = 0.05
_ENDLESS = 1e30  # A plane is a punch of this radius.


class Contact(Term):
    """An indenter whose profile is flat out to the radius `flat`, and then a circle of the radius
    `rounding`. `value` is its travel along `direction`, from the point `start`."""

    start: Vector
    direction: Vector
    flat: Scalar
    rounding: Scalar
    _is_constraint = True
    _holds_nodes = True
    _is_smooth = False

    def _gaps(self, position: Solved) -> tuple[Float[Array, " solved"], Solved]:
        """Each node's distance from the indenter, and the indenter's normal beside it."""
        direction = self.direction[None]
        offset = position - self.start[None]
        ahead = offset @ self.direction
        aside = offset - ahead[:, None] * direction
        squared = jnp.sum(aside**2, axis=1)

        # The radius has no derivative on the axis, so a sphere's cap is written in its square.
        widest = self.rounding * np.sin(_STEEPEST)
        on_cap = (self.flat == 0) & (squared < widest**2)
        on_rim = ~on_cap & (squared > self.flat**2)
        radius = jnp.sqrt(jnp.where(on_rim, squared, 1.0))
        beyond = jnp.where(on_rim, radius - self.flat, 0.0)
        on_circle = jnp.minimum(beyond, widest)

        # The profile's slope has the sine `lean` times the radius.
        lean = jnp.where(on_cap, 1.0, on_circle / radius) / self.rounding
        cosine = jnp.sqrt(1 - lean**2 * squared)
        height = self.rounding * (1 - cosine) + (beyond - on_circle) * np.tan(_STEEPEST)
        normal = cosine[:, None] * direction + lean[:, None] * aside
        return (ahead - self.value + height) * cosine, normal

    def _pushes(self, site: Site, imbalance: Solved) -> tuple[Array, Array, Solved]:
        """Which nodes touch, how hard each would be pushed, and along which free direction."""
        gap, normal = self._gaps(site.position + site.displacement)
        normal = jnp.where(site.free, normal, 0.0)
        squared = jnp.sum(normal**2, axis=1)
        movable = on_solved(site.mesh, self.nodes) & (squared > 1e-12)
        normal /= jnp.sqrt(jnp.where(movable, squared, 1.0))[:, None]
        push = jnp.sum(imbalance * normal, axis=1) - site.stiffness * gap
        return movable & (push >= 0), push, normal

    def _forces(self, site: Site, imbalance: Solved) -> Solved:
        touches, push, normal = self._pushes(site, imbalance)
        return jnp.where(touches, push, 0.0)[:, None] * normal

    def _held(self, site: Site, imbalance: Solved) -> Blocks:
        touches, _, normal = self._pushes(site, imbalance)
        return jnp.where(touches[:, None, None], normal[:, :, None] * normal[:, None], 0.0)

    def _pattern(self, points: Nodal) -> Nodal:
        gap, normal = self._gaps(points)
        return (jnp.abs(gap) + self.rounding)[:, None] * normal

    @property
    def _supported(self) -> Bool[Array, "nodes 3"]:
        return self.nodes[:, None] & (jnp.abs(self.direction) > 0.5)[None]


def contact(
    mesh: Mesh,
    where: Where,
    travel: Values = 0.0,
    *,
    sphere: ScalarLike | None = None,
    punch: ScalarLike | None = None,
    fillet: ScalarLike | None = None,
    direction: Sequence[float] = (0.0, -1.0, 0.0),
    start: ArrayLike | Sequence[float] | None = None,
) -> BoundaryConditions:
    """A rigid, frictionless sphere, flat punch or plane. Its forces are among the reactions.

    Args:
        mesh: The body.
        where: The nodes that it may touch.
        travel: How far it has moved from `start`: one number, or one for each load step.
        sphere: The radius of a sphere.
        punch: The radius of a round, flat punch. With neither, it is a plane.
        fillet: The radius of the punch's edge, by default 5 % of its own.
        direction: In which it moves and pushes.
        start: Where its tip is at first. By default it is level with the foremost node, and over
            the middle of the nodes, or on a wedge's axis.

    Returns:
        Conditions to combine with others by `|`.
    """
    if (sphere is not None and punch is not None) or (fillet is not None and punch is None):
        raise InputError("An indenter is a sphere= or a punch=, and only a punch has a fillet=.")
    nodes = some_nodes(mesh, where)
    along = unit_vector(direction, "direction")
    flat, rounding = _profile(sphere, punch, fillet)
    if start is None:
        start = _touching(mesh, nodes, along)
    tip = as_float64(start, "start")
    if tip.shape != (3,):
        raise InputError(f"start must be one point, but has the shape {tip.shape}.")
    indenter = Contact(
        nodes=nodes,
        value=as_path(travel, "travel"),
        start=tip,
        direction=along,
        flat=as_float64(flat, "punch"),
        rounding=as_float64(rounding, "fillet"),
    )
    return of_term(indenter)


def _profile(
    sphere: ScalarLike | None, punch: ScalarLike | None, fillet: ScalarLike | None
) -> tuple[Any, Any]:
    """The radius of the indenter's flat part, and that of the rounding beyond it."""
    if sphere is not None:
        return 0.0, positive(sphere, "sphere")
    if punch is None:
        return _ENDLESS, 1.0
    radius = positive(punch, "punch")
    rounding = None if fillet is None else positive(fillet, "fillet")
    xp = namespace(radius, rounding)
    radius = xp.asarray(radius)
    rounding = FILLET * radius if rounding is None else xp.asarray(rounding)
    return xp.maximum(radius - rounding, 0.0), rounding


def middle(mesh: Mesh, nodes: Any) -> Any:
    """The centre of the box round these nodes. On a wedge, it lies on the axis."""
    xp = namespace(mesh.points, nodes)
    points = xp.where(xp.asarray(nodes)[:, None], xp.asarray(mesh.points), np.nan)
    centre = (xp.nanmin(points, axis=0) + xp.nanmax(points, axis=0)) / 2
    return centre * np.array([0.0, 1.0, 0.0]) if mesh.formulation.revolves else centre


def _touching(mesh: Mesh, nodes: Any, direction: np.ndarray) -> Any:
    """The point over the middle of the nodes that is level with the foremost of them."""
    xp = namespace(mesh.points, nodes)
    centre = middle(mesh, nodes)
    ahead = xp.where(xp.asarray(nodes), xp.asarray(mesh.points) @ direction, np.inf)
    return centre + (ahead.min() - centre @ direction) * direction
