"""The trilinear hexahedron, its faces, and their Gauss rules."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from femad._arrays import namespace

SQUARE = np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]])
CUBE = np.array([[*corner, z] for z in (-1.0, 1.0) for corner in SQUARE])
FACES = np.array(
    [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
)
"""The corners of each face, anticlockwise from outside."""


def shape_functions(
    at: Float[np.ndarray, "points dim"],
) -> tuple[Float[np.ndarray, "points corners"], Float[np.ndarray, "points corners dim"]]:
    """Values and natural gradients on the square or the cube. The points may be traced."""
    dim = at.shape[1]
    corners = CUBE if dim == 3 else SQUARE
    factors = (1 + at[:, None, :] * corners[None]) / 2
    gradients = []
    for axis in range(dim):
        across = np.delete(np.arange(dim), axis)
        gradients.append(corners[None, :, axis] / 2 * factors[:, :, across].prod(axis=2))
    return factors.prod(axis=2), namespace(at).stack(gradients, axis=-1)


# Gauss point `q` is the one nearest to corner `q`. All weights are one.
VALUES, GRADIENTS = shape_functions(CUBE / np.sqrt(3))
FACE_VALUES, FACE_GRADIENTS = shape_functions(SQUARE / np.sqrt(3))


def point_volumes(
    corners: Float[ArrayLike, "cells 8 3"], xp: ModuleType = jnp
) -> Float[Array, "cells 8"]:
    """The volume that each Gauss point stands for. It is negative in an inverted cell."""
    x, y, z = (GRADIENTS[..., j] @ xp.asarray(corners) for j in range(3))
    return xp.sum(x * xp.cross(y, z), axis=-1)


def point_areas(corners: Float[Array, "faces 4 3"]) -> Float[Array, "faces 4"]:
    """The area that each Gauss point of a face stands for."""
    x, y = (FACE_GRADIENTS[..., j] @ corners for j in range(2))
    return jnp.linalg.norm(jnp.cross(x, y), axis=-1)
