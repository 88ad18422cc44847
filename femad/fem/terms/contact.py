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
FILLET = 0.05  # of a punch's radius. Nodes would catch on a sharp edge.
_ENDLESS = 1e30


class Contact(Term):
    """Its profile is flat out to `flat`, and then a circle of `rounding`. `value` is its travel."""

    start: Vector
    direction: Vector
    flat: Scalar
    rounding: Scalar
    _is_constraint = _holds_nodes = True
    _is_smooth = False

    def _gaps(self, position: Solved) -> tuple[Float[Array, " solved"], Solved]:
        """And the indenter's normal beside each node."""
        offset, direction = position - self.start[None], self.direction[None]
        ahead = offset @ self.direction
        aside = offset - ahead[:, None] * direction
        radius = jnp.sqrt(jnp.sum(aside**2, axis=1) + 1e-60)
        beyond = jnp.where(radius > self.flat, radius - self.flat, 0.0)
        sine = jnp.minimum(beyond / self.rounding, np.sin(_STEEPEST))
        cosine = jnp.sqrt(1 - sine**2)
        height = self.rounding * (1 - cosine) + (beyond - sine * self.rounding) * np.tan(_STEEPEST)
        normal = cosine[:, None] * direction + (sine / radius)[:, None] * aside
        return (ahead - self.value + height) * cosine, normal

    def _pushes(self, site: Site, imbalance: Solved) -> tuple[Array, Array, Solved]:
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
    nodes, along = some_nodes(mesh, where), unit_vector(direction, "direction")
    flat, rounding = _ENDLESS, 1.0
    if sphere is not None:
        flat, rounding = 0.0, positive(sphere, "sphere")
    elif punch is not None:
        xp = namespace(punch, fillet)
        radius = xp.asarray(positive(punch, "punch"))
        rounding = FILLET * radius if fillet is None else xp.asarray(positive(fillet, "fillet"))
        flat = xp.maximum(radius - rounding, 0.0)
    start = _touching(mesh, nodes, np.asarray(along)) if start is None else start
    if (start := as_float64(start, "start")).shape != (3,):
        raise InputError(f"start must be one point, but has the shape {start.shape}.")
    shape = as_float64(flat, "punch"), as_float64(rounding, "fillet")
    return of_term(Contact(nodes, as_path(travel, "travel"), start, along, *shape))


def middle(mesh: Mesh, nodes: Any) -> Any:
    """Of the box round these nodes, in the whole body."""
    xp = namespace(mesh.points, nodes)
    points = xp.where(xp.asarray(nodes)[:, None], xp.asarray(mesh.points), np.nan)
    centre = (xp.nanmin(points, axis=0) + xp.nanmax(points, axis=0)) / 2
    return centre * np.array([0.0, 1.0, 0.0]) if mesh.formulation.revolves else centre


def _touching(mesh: Mesh, nodes: Any, direction: np.ndarray) -> Any:
    xp, centre = namespace(mesh.points, nodes), middle(mesh, nodes)
    ahead = xp.where(xp.asarray(nodes), xp.asarray(mesh.points) @ direction, np.inf)
    return centre + (ahead.min() - centre @ direction) * direction
