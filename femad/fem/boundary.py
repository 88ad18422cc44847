"""Supports and dead loads, and the further terms that go with them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from femad._arrays import as_float64, is_traced, namespace, replaced
from femad._errors import InputError
from femad.fem.elements import hex8
from femad.fem.mesh.faces import outer_faces
from femad.fem.mesh.mesh import Mesh, Where
from femad.fem.terms.term import Term, Values

# Of each field that may have an axis of steps, without that axis.
_RANKS = {"displacement": 2, "force": 2, "body_force": 1, "vector": 1, "value": 0, "twist": 0}


class _Traction(eqx.Module):
    nodes: Bool[Array, " nodes"]
    vector: Float[Array, "*steps 3"]


class BoundaryConditions(eqx.Module):
    """Supports and dead loads, from arrays.

    A leading axis of steps on any value makes a load path. `a | b` combines conditions: loads add
    up, and where both prescribe a displacement, `b` wins.

    Args:
        fixed: Which displacements are prescribed, in the shape (nodes, 3).
        displacement: Their values, by default zero.
        force: A force on each node.
        body_force: A force per reference volume, as one vector.
    """

    fixed: Bool[Array, "nodes 3"]
    displacement: Float[Array, "*steps nodes 3"]
    force: Float[Array, "*steps nodes 3"] | None
    body_force: Float[Array, "*steps 3"] | None
    tractions: tuple[_Traction, ...]
    terms: tuple[Term, ...]

    def __init__(
        self,
        fixed: ArrayLike,
        displacement: ArrayLike | None = None,
        *,
        force: ArrayLike | None = None,
        body_force: Values | None = None,
    ):
        mask = namespace(fixed).asarray(fixed)
        if mask.dtype != bool or mask.ndim != 2 or mask.shape[1] != 3:
            raise InputError(
                "fixed must be a boolean mask of the shape (nodes, 3), but is "
                f"{mask.dtype} in the shape {mask.shape}."
            )
        self.fixed = jax.device_put(mask)
        values = np.zeros(mask.shape) if displacement is None else displacement
        self.displacement = _path(values, mask.shape, "displacement")
        self.force = None if force is None else _path(force, mask.shape, "force")
        self.body_force = None if body_force is None else _path(body_force, (3,), "body_force")
        self.tractions, self.terms = (), ()
        step_count(self)

    def __or__(self, other: "BoundaryConditions | Term") -> "BoundaryConditions":
        other = of_term(other) if isinstance(other, Term) else other
        if self.fixed.shape != other.fixed.shape:
            raise InputError("These boundary conditions belong to meshes of different sizes.")
        step_count(self, other)
        xp = namespace(self, other)

        def total(a: Array | None, b: Array | None) -> Array | None:
            return b if a is None else a if b is None else xp.add(a, b)

        merged = BoundaryConditions(
            xp.logical_or(self.fixed, other.fixed),
            xp.where(other.fixed, other.displacement, self.displacement),
            force=total(self.force, other.force),
            body_force=total(self.body_force, other.body_force),
        )
        tractions, terms = self.tractions + other.tractions, self.terms + other.terms
        return replaced(merged, tractions=tractions, terms=terms)

    def __ror__(self, other: Term) -> "BoundaryConditions":
        return of_term(other) | self


def of_term(term: Term) -> BoundaryConditions:
    return replaced(BoundaryConditions(np.zeros((len(term.nodes), 3), dtype=bool)), terms=(term,))


def clamp(mesh: Mesh, where: Where) -> BoundaryConditions:
    """Hold some nodes still.

    Args:
        mesh: The body.
        where: A boundary's name, a mask of nodes, or their indices.

    Returns:
        Conditions to combine with others by `|`.
    """
    return prescribe(mesh, where, x=0.0, y=0.0, z=0.0)


def prescribe(
    mesh: Mesh,
    where: Where,
    *,
    x: Values | None = None,
    y: Values | None = None,
    z: Values | None = None,
) -> BoundaryConditions:
    """Move some nodes. A direction that is left out stays free.

    Args:
        mesh: The body.
        where: A boundary's name, a mask of nodes, or their indices.
        x: The displacement along x: one number, or one for each load step.
        y: The same along y.
        z: The same along z.

    Returns:
        Conditions to combine with others by `|`.
    """
    given = np.array([value is not None for value in (x, y, z)])
    if not given.any():
        raise InputError("prescribe needs x=, y= or z=. To hold all three, use femad.clamp.")
    nodes, vector = some_nodes(mesh, where), _vector(x, y, z)
    xp = namespace(nodes, vector)
    fixed = xp.asarray(nodes)[:, None] & given[None]
    return BoundaryConditions(fixed, xp.where(fixed, xp.asarray(vector)[..., None, :], 0.0))


def traction(
    mesh: Mesh, where: Where, *, x: Values = 0.0, y: Values = 0.0, z: Values = 0.0
) -> BoundaryConditions:
    """A dead load on the outer faces whose corners are all in `where`.

    Args:
        mesh: The body.
        where: A boundary's name, a mask of nodes, or their indices.
        x: The force per reference area along x: one number, or one for each load step.
        y: The same along y.
        z: The same along z.

    Returns:
        Conditions to combine with others by `|`.
    """
    nodes = some_nodes(mesh, where)
    outer_faces(mesh, nodes)  # it refuses nodes that cover none
    free = BoundaryConditions(np.zeros(mesh.points.shape, dtype=bool))
    return replaced(free, tractions=(_Traction(nodes, _vector(x, y, z)),))


def body_force(
    mesh: Mesh, *, x: Values = 0.0, y: Values = 0.0, z: Values = 0.0
) -> BoundaryConditions:
    """A dead load throughout the body.

    Args:
        mesh: The body.
        x: The force per reference volume along x: one number, or one for each load step.
        y: The same along y.
        z: The same along z.

    Returns:
        Conditions to combine with others by `|`.
    """
    return BoundaryConditions(np.zeros(mesh.points.shape, dtype=bool), body_force=_vector(x, y, z))


def step_count(*conditions: BoundaryConditions) -> int | None:
    """The number of load steps, or None where no value has a step axis."""
    counts = set()
    for bc in conditions:
        _map_paths(lambda path: counts.add(len(path)), bc)
    if len(counts) > 1:
        raise InputError(f"The loads have different numbers of steps: {sorted(counts)}.")
    return counts.pop() if counts else None


def at_step(bc: BoundaryConditions, step: int | Array | np.ndarray) -> BoundaryConditions:
    xp = namespace(bc, step)
    return _map_paths(lambda path: xp.asarray(path)[step], bc)


def nodal_loads(mesh: Mesh, bc: BoundaryConditions) -> Float[Array, "nodes 3"]:
    """The consistent nodal forces of one load step."""
    loads = jnp.zeros(mesh.points.shape) if bc.force is None else bc.force
    if bc.body_force is not None:
        volumes = hex8.point_volumes(mesh.points[mesh.cells]) @ hex8.VALUES
        real = mesh.topology.corners[:, :1] < len(mesh.topology.nodes)
        shares = jnp.where(real, volumes * mesh.formulation.copies, 0.0)[..., None]
        loads = loads.at[mesh.cells].add(shares * bc.body_force[None, None])
    for load in bc.tractions:
        corners, copies, _ = outer_faces(mesh, load.nodes)
        shares = (copies[:, None] * hex8.corner_areas(mesh.points[corners]))[..., None]
        loads = loads.at[corners].add(shares * load.vector[None, None])
    return loads


def _map_paths(function: Callable, bc: BoundaryConditions) -> BoundaryConditions:
    """Apply `function` to each value that has a step axis."""

    def visit(path: tuple, leaf: Array) -> Array:
        rank = _RANKS.get(getattr(path[-1], "name", ""))
        return function(leaf) if rank is not None and leaf.ndim > rank else leaf

    return jax.tree.map_with_path(visit, bc)


def _path(values: Values, shape: tuple[int, ...], name: str) -> Array:
    array = as_float64(values, name)
    if shape not in (array.shape, array.shape[1:]) or not array.size:
        raise InputError(
            f"{name} must have the shape {shape}, with or without a leading axis of steps, "
            f"but has {array.shape}."
        )
    return array


def some_nodes(mesh: Mesh, where: Where) -> Bool[Array, " nodes"]:
    nodes = mesh.select(where)
    if not is_traced(nodes) and not np.asarray(nodes).any():
        raise InputError("The selection holds no node. Check its coordinates and tolerance.")
    return nodes


def _vector(*components: Values | None) -> Float[Array, "*steps 3"]:
    parts = [
        as_float64(0.0 if component is None else component, name)
        for component, name in zip(components, "xyz")
    ]
    shapes = {part.shape for part in parts} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise InputError(
            "x, y and z must each be a number or one list of load steps, but have the shapes "
            f"{[part.shape for part in parts]}. For values by node, use BoundaryConditions."
        )
    xp = namespace(parts)
    return jax.device_put(xp.stack(xp.broadcast_arrays(*parts), axis=-1))


def is_loaded(bc: BoundaryConditions) -> bool:
    others = [traction.vector for traction in bc.tractions], [term._loads for term in bc.terms]
    loads = jax.tree.leaves((bc.force, bc.body_force, others))
    return any(is_traced(load) or np.any(np.asarray(load)) for load in loads)
