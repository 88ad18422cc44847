"""Dead loads that are spread over a surface or through the body, and their nodal forces."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from femad.fem.elements import hex8
from femad.fem.mesh.faces import outer_faces
from femad.fem.mesh.mesh import Mesh


class Quadrature(NamedTuple):
    """Gauss's rule over some faces, or over all cells. Either is an element here."""

    corners: Int[Array, "elements corners"]
    weights: Float[Array, "elements points"]  # Each point stands for this area or volume.
    shape_values: Float[np.ndarray, "points corners"]

    def positions(self, nodes: Float[Any, "nodes 3"]) -> Float[Array, "elements points 3"]:
        return jnp.einsum("qa,eai->eqi", self.shape_values, jnp.asarray(nodes)[self.corners])

    def shares(self, count: int) -> Float[Array, " nodes"]:
        """The area or the volume that each of the mesh's `count` nodes stands for."""
        return jnp.zeros(count).at[self.corners].add(self.weights @ self.shape_values)

    def nodal_means(
        self, values: Float[Array, "*steps elements points 3"], count: int
    ) -> Float[Array, "*steps nodes 3"]:
        """The mean of the values round each node, weighted by the node's shape function."""
        by_corner = jnp.einsum("eq,qa,...eqi->...eai", self.weights, self.shape_values, values)
        sums = jnp.zeros((*values.shape[:-3], count, 3)).at[..., self.corners, :].add(by_corner)
        shares = self.shares(count)
        return sums / jnp.broadcast_to(jnp.where(shares > 0, shares, 1.0)[:, None], sums.shape)


def quadrature(mesh: Mesh, nodes: Bool[Any, " nodes"] | None) -> Quadrature:
    """Over the outer faces whose corners are all among `nodes`, or with None over the body."""
    points = jnp.asarray(mesh.points)
    if nodes is None:
        is_real = mesh.topology.corners[:, :1] < len(mesh.topology.nodes)
        volumes = hex8.point_volumes(points[mesh.cells]) * mesh.formulation.copies
        weights = jnp.where(is_real, volumes, 0.0)
        return Quadrature(corners=mesh.cells, weights=weights, shape_values=hex8.VALUES)
    faces = outer_faces(mesh, nodes)
    weights = faces.copies[:, None] * hex8.point_areas(points[faces.corners])
    return Quadrature(corners=faces.corners, weights=weights, shape_values=hex8.FACE_VALUES)


class Traction(eqx.Module):
    """One force per reference area, on the outer faces among `nodes`."""

    nodes: Bool[Array, " nodes"]
    vector: Float[Array, "*steps 3"]


class VaryingLoad(eqx.Module):
    """A traction, or without `nodes` a body force, that was given as a function of position.

    The function was evaluated at the Gauss points. `nodal_density` times the area or the volume
    that a node stands for is the consistent force on that node.
    """

    nodes: Bool[Array, " nodes"] | None
    nodal_density: Float[Array, "*steps nodes 3"]
