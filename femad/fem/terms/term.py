"""What a term is: the force that it exerts on each node.

A load's force follows from the displacements. A constraint takes up whatever is out of balance
along the directions that it holds, and pushes back as far as it is violated. In equilibrium it is
thus met exactly, with no penalty and no unknown of its own.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from femad._arrays import as_float64, replaced
from femad._errors import InputError
from femad.fem.body import Nodal, Solved, extended, faces_of, on_solved, restricted
from femad.fem.linear.operator import CellMatrices
from femad.fem.mesh.faces import Faces, outer_faces
from femad.fem.mesh.mesh import Mesh, Where

Values = ArrayLike | Sequence[float]
"""One number, or one for each load step."""
Vector = Float[Array, "3"]
Blocks = Float[Array, "solved 3 3"]


class Site(NamedTuple):
    """The solver's nodes at one iterate, in the user's units. Forces are the whole body's."""

    mesh: Mesh
    free: Bool[Array, "solved 3"]
    claimed: Bool[Array, " solved"]  # A constraint holds these nodes.
    stiffness: Float[Array, " solved"]  # It is roughly the solid's at each node.
    displacement: Solved

    @property
    def position(self) -> Solved:
        return on_solved(self.mesh, self.mesh.points)


class Term(eqx.Module):
    """The base of all terms.

    A field named `nodes` is padded with the mesh, and `value` may have an axis of load steps.
    """

    nodes: Bool[Array, " nodes"]
    value: Float[Array, "*steps"]
    symmetric: ClassVar[bool] = False
    _is_constraint: ClassVar[bool] = False
    _holds_nodes: ClassVar[bool] = False
    _is_smooth: ClassVar[bool] = True

    @abc.abstractmethod
    def _forces(self, site: Site, imbalance: Solved) -> Solved:
        """The force on each node. `imbalance` is the internal force, less the terms before."""

    @abc.abstractmethod
    def _pattern(self, points: Nodal) -> Nodal:
        """A field that has every symmetry of the term, and no other."""

    def _held(self, site: Site, imbalance: Solved) -> Blocks | None:
        """At each node, the projector onto the directions that it holds."""
        return None

    def _slopes(self, site: Site, imbalance: Solved) -> CellMatrices | None:
        """The derivative of its forces, as far as that lies within single cells."""
        return None

    @property
    def _supported(self) -> Bool[Array, "nodes 3"] | bool:
        """The displacements that count as fixed, in the check for rigid motions."""
        return False

    @property
    def _loads(self) -> Any:
        """The forces that the term is given. If they are zero, a stiffer body deforms as before."""
        return ()

    def _on(self, mesh: Mesh, within: Any) -> "Term":
        """The term on a finer mesh. `within(mask)` selects the fine nodes among coarse ones."""
        return replaced(self, nodes=within(np.asarray(self.nodes)))


class AbstractTerm(Term):
    """A load on a surface that depends on its motion. Write `traction`, and add it by `bc | term`.

    Set `supports = True` if it holds the body as a spring does. Set `symmetric = True` only if it
    has an energy, which spares the adjoint a transposed tangent.

    Args:
        mesh: The body.
        where: It acts on the outer faces whose corners are all among these nodes.
        value: One number, or one for each load step. In `traction` it is that of the step.
    """

    _faces: Faces
    supports: ClassVar[bool] = False

    def __init__(self, mesh: Mesh, where: Where, value: Values):
        self.nodes = mesh.select(where)
        self.value = as_path(value, "The value")
        self._faces = outer_faces(mesh, self.nodes)

    @abc.abstractmethod
    def traction(self, position: Vector, displacement: Vector, normal: Vector) -> Vector:
        """The force per reference area at the reference `position`.

        `normal` points out of the deformed surface. Its length is the ratio of the areas.
        """

    def _tractions_on_faces(self) -> Callable:
        """`traction`, for all Gauss points of all faces at once."""
        return jax.vmap(jax.vmap(self.traction))

    def _nodal(self, points: Nodal, displacement: Nodal) -> Nodal:
        return self._faces.integral(self._tractions_on_faces(), points, displacement)

    def _load(self, site: Site) -> Solved:
        mesh = site.mesh
        nodal = self._nodal(mesh.points, extended(mesh, site.displacement))
        return faces_of(mesh) * restricted(mesh, nodal)

    def _forces(self, site: Site, imbalance: Solved) -> Solved:
        return self._load(site)

    def _pattern(self, points: Nodal) -> Nodal:
        return jax.vmap(self.traction)(points, 0 * points, 0 * points)

    def _slopes(self, site: Site, imbalance: Solved) -> CellMatrices:
        displacement = extended(site.mesh, site.displacement)
        return self._faces.slopes(self._tractions_on_faces(), site.mesh, displacement)

    @property
    def _supported(self) -> Bool[Array, "nodes 3"] | bool:
        return self.supports and self.nodes[:, None]

    @property
    def _loads(self) -> Any:
        return 1.0

    def _on(self, mesh: Mesh, within: Any) -> "Term":
        term = super()._on(mesh, within)
        return replaced(term, _faces=outer_faces(mesh, term.nodes))


def as_path(value: Values, name: str) -> Float[Array, "*steps"]:
    array = as_float64(value, name)
    if array.ndim > 1 or not array.size:
        raise InputError(f"{name} must be a number, or one list of load steps, not {array.shape}.")
    return array


def unit_vector(direction: ArrayLike | Sequence[float], name: str) -> Any:
    vector = np.asarray(direction, dtype=float)
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise InputError(f"{name} must be a vector, such as (0, 1, 0), but is {direction}.")
    return vector / np.linalg.norm(vector)
