"""Some outer faces of a mesh, and integrals over them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from femad._arrays import is_traced, namespace
from femad._errors import InputError
from femad.fem.elements import hex8
from femad.fem.linear.operator import CellMatrices
from femad.fem.mesh.mesh import Mesh

_GRAIN = 32  # lists are filled up to a multiple of this, so that similar meshes share a program


class Faces(NamedTuple):
    corners: Int[Array, "faces 4"]  # anticlockwise from outside
    copies: Float[Array, " faces"]  # how often each occurs in the body; zero where padded
    places: Int[Array, " faces"]  # six times its cell, plus its number in `hex8.FACES`

    def integral(
        self, density: Callable, points: Any, displacement: Any
    ) -> Float[Array, "nodes 3"]:
        """Of each shape function times `density(position, displacement, normal)`."""
        shares = self._shares(density, points, jnp.asarray(displacement)[self.corners])
        return jnp.zeros(points.shape).at[self.corners].add(shares)

    def slopes(self, density: Callable, mesh: Mesh, displacement: Any) -> CellMatrices:
        """The derivative of `integral` by the unknowns of each cell."""
        by_unknown = jnp.asarray(mesh.formulation.corner_motions)[:, hex8.FACES]
        motions = by_unknown[:, self.places % 6]

        def along(motion: Float[Array, "faces 4 3"]) -> Array:
            shares = partial(self._shares, density, mesh.points)
            return jax.jvp(shares, (displacement[self.corners],), (motion,))[1]

        slopes = jnp.einsum("jfai,kfai->jkf", motions, jax.vmap(along)(motions))
        return jnp.zeros((*slopes.shape[:2], len(mesh.cells))).at[..., self.places // 6].add(slopes)

    def _shares(self, density: Callable, points: Any, u: Array) -> Float[Array, "faces 4 3"]:
        X = jnp.asarray(points)[self.corners]
        real = self.copies[:, None, None] > 0
        area = jnp.linalg.norm(jnp.where(real, _normals(X), 1.0), axis=-1, keepdims=True)
        values = density(_at_points(X), _at_points(u), _normals(X + u) / area)
        values = jnp.where(real, values * area * self.copies[:, None, None], 0.0)
        return jnp.sum(hex8.FACE_VALUES[None, ..., None] * values[:, :, None], axis=1)


def outer_faces(mesh: Mesh, nodes: Bool[Any, " nodes"]) -> Faces:
    """Those whose corners are all among `nodes`. Where these are traced, all faces are listed."""
    xp = namespace(mesh.cells, mesh.topology, nodes)
    corners = xp.asarray(mesh.cells)[:, hex8.FACES]
    chosen = xp.asarray(nodes)[corners].all(axis=-1) & xp.asarray(mesh.topology.exposed)
    if mesh.formulation.revolves:  # the wedge's two cuts are no surface
        chosen &= np.arange(6)[None] >= 2
    corners = corners.reshape(-1, 4)
    copies = chosen.ravel().astype(float) * mesh.formulation.copies
    if is_traced(chosen):
        return Faces(corners, copies, jnp.arange(len(copies)))
    rows = np.flatnonzero(chosen)
    if not rows.size:
        raise InputError("The load's nodes cover no whole outer face. Select a surface.")
    filled = np.resize(rows, len(rows) - len(rows) % -_GRAIN)
    is_real = np.arange(len(filled)) < len(rows)
    return Faces(*jax.device_put((corners[filled], copies[filled] * is_real, filled)))


def _at_points(corners: Float[Array, "faces 4 3"], weights: np.ndarray = hex8.FACE_VALUES) -> Array:
    return jnp.sum(weights[None, ..., None] * corners[:, None], axis=2)


def _normals(corners: Float[Array, "faces 4 3"]) -> Float[Array, "faces 4 3"]:
    """At the Gauss points, each as long as the area that it stands for."""
    first, second = (_at_points(corners, hex8.FACE_GRADIENTS[..., j]) for j in range(2))
    return jnp.cross(first, second)
