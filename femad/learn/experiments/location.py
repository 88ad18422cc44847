"""Where measured points lie in the faces or cells of a mesh, which may be traced.

The search for each point's element runs on the host. The points stay fixed in space, so their
natural coordinates change when the nodes move, and JAX can differentiate that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from femad._arrays import constant, is_traced, namespace
from femad._errors import InputError
from femad.fem.elements.hex8 import shape_functions

# In half-widths of an element: a point that is no farther outside needs no other element.
INSIDE = 1e-9


class Location(NamedTuple):
    """Whether each point lies on the mesh, the nodes of its element, and its place in that."""

    found: Bool[np.ndarray, " points"]
    nodes: Int[np.ndarray, "points corners"]
    natural: Float[np.ndarray, "points dim"]


def located(
    search: Callable[..., Location],
    points: Float[Any, "points dim"],
    nodes: Float[Any, "nodes 3"],
    *further: Any,
) -> Location:
    """`search(points, nodes, *further)`, which is written in NumPy, for arrays of any kind.

    If an array is traced, a point that isn't found has NaN for its natural coordinates.
    """
    arrays = constant((points, nodes, *further))
    if is_traced(arrays):
        at = _search_in_callback(search, *arrays)
    else:
        at = search(*map(np.asarray, arrays))
    if not is_traced((points, nodes, further)):
        return at
    corners = jnp.asarray(nodes)[at.nodes, : points.shape[1]]
    natural: Any = jnp.where(at.found[:, None], _followed(at.natural, corners, points), jnp.nan)
    return at._replace(natural=natural)


def interpolation(at: Location) -> Float[np.ndarray, "points corners"]:
    """The share of each corner in the value at a point."""
    return shape_functions(at.natural)[0]


def inverse(matrices: Float[Any, "points dim dim"]) -> Float[Any, "points dim dim"]:
    """By Cramer's rule, since two of jaxlib's batched calls to LAPACK can deadlock."""
    xp = namespace(matrices)
    if matrices.shape[1] == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        columns = [xp.stack([d, -c], axis=1), xp.stack([-b, a], axis=1)]
    else:
        first, second, third = matrices.swapaxes(0, 1)
        columns = [xp.cross(second, third), xp.cross(third, first), xp.cross(first, second)]
    determinants = xp.sum(matrices[:, 0] * columns[0], axis=1)
    return xp.stack(columns, axis=2) / determinants[:, None, None]


def _search_in_callback(search: Callable[..., Location], *arrays: Any) -> Location:
    count, dim = arrays[0].shape
    nowhere = Location(
        found=np.zeros(count, bool),
        nodes=np.zeros((count, 2**dim), np.int32),
        natural=np.zeros((count, dim)),
    )

    def on_host(*given: Array) -> Location:
        # A compiled program can't raise an InputError, and one member shouldn't stop its batch.
        known = [np.asarray(array) for array in given]
        if not all(np.isfinite(array).all() for array in known):
            return nowhere
        try:
            return search(*known)
        except InputError:
            return nowhere

    shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), nowhere)
    return jax.pure_callback(on_host, shapes, *arrays, vmap_method="sequential")


def _followed(
    natural: Any, corners: Float[Array, "points corners dim"], points: Any
) -> Float[Array, "points dim"]:
    """The natural coordinates that the search found, with their derivatives.

    A Newton step from a root keeps its value. Two make its first three derivatives exact.
    """
    for _ in range(2):
        values, gradients = shape_functions(natural)
        gap = points - jnp.einsum("pa,pai->pi", values, corners)
        jacobians = jnp.einsum("pai,paj->pij", corners, gradients)
        natural = natural + jnp.einsum("pij,pj->pi", inverse(jacobians), gap)
    return natural
