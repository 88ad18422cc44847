"""A rigid grip that moves along an axis and turns about it, driven by motion or by load."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from femad._arrays import as_float64, namespace
from femad._errors import InputError
from femad.fem.body import Nodal, Solved, on_solved
from femad.fem.boundary import BoundaryConditions, of_term, some_nodes
from femad.fem.mesh.mesh import Mesh, Where
from femad.fem.terms.contact import middle
from femad.fem.terms.term import Blocks, Site, Term, Values, Vector, as_path, unit_vector


class LoadedGrip(Term):
    """`value` is its force or travel, and `twist` its torque or its angle in radians."""

    twist: Float[Array, "*steps"]
    centre: Vector
    axis: Vector
    slides: bool = eqx.field(static=True)  # under a force
    turns: bool = eqx.field(static=True)  # under a torque
    _is_constraint = _holds_nodes = True

    def _forces(self, site: Site, imbalance: Solved) -> Solved:
        held = on_solved(site.mesh, self.nodes)[:, None]
        u = site.displacement
        axis = jnp.where(held, self.axis[None], 0.0)
        hoop = jnp.cross(axis, site.position - self.centre[None])
        arm = jnp.cross(hoop, axis)
        travel = self.value
        angle = self.twist
        if self.slides:
            travel = jnp.vdot(axis, u) / jnp.sum(held)
        if self.turns:
            angle = jnp.arctan2(jnp.vdot(hoop, u), jnp.vdot(arm, arm + u))
        rigid = travel * axis + (jnp.cos(angle) - 1) * arm + jnp.sin(angle) * hoop
        # One spring for all nodes keeps the slip at right angles to the motions that are free.
        forces = imbalance - jnp.mean(site.stiffness, where=held[:, 0]) * (u - rigid)
        motions = [(axis, self.value)] * self.slides
        motions += [(jnp.cos(angle) * hoop - jnp.sin(angle) * arm, self.twist)] * self.turns
        for motion, load in motions:
            forces += motion * (load - jnp.vdot(motion, imbalance)) / jnp.vdot(motion, motion)
        return jnp.where(held & site.free, forces, 0.0)

    def _held(self, site: Site, imbalance: Solved) -> Blocks:
        held = on_solved(site.mesh, self.nodes)[:, None] & site.free
        return held[:, None] * np.eye(3)[None]

    def _pattern(self, points: Nodal) -> Nodal:
        hoop = jnp.cross(self.axis[None], points - self.centre[None])
        return self.axis[None] + hoop * (self.turns | (self.twist != 0))

    @property
    def _supported(self) -> Bool[Array, "nodes 3"]:
        along = jnp.abs(self.axis) > 0.5
        return self.nodes[:, None] & jnp.where(along, not self.slides, not self.turns)[None]

    @property
    def _loads(self) -> Any:
        return [self.value] * self.slides + [self.twist] * self.turns


def grip(
    mesh: Mesh,
    where: Where,
    *,
    travel: Values | None = None,
    force: Values | None = None,
    angle: Values | None = None,
    torque: Values | None = None,
    axis: Sequence[float] = (0.0, 1.0, 0.0),
    centre: ArrayLike | Sequence[float] | None = None,
) -> BoundaryConditions:
    """Glue some nodes to a rigid grip, which moves along an axis and turns about it.

    Each value is one number, or one for each load step. `resultant` reads force and torque.

    Args:
        mesh: The body.
        where: A boundary's name, a mask of nodes, or their indices.
        travel: Along the axis; by default zero.
        force: In place of `travel`, as in a creep test.
        angle: About the axis, in degrees, by the right-hand rule; by default zero.
        torque: In place of `angle`.
        axis: Its direction.
        centre: A point on it. By default it is the middle of the nodes, or on a wedge's axis.

    Returns:
        Conditions to combine with others by `|`.
    """
    if (travel is not None and force is not None) or (angle is not None and torque is not None):
        raise InputError("A grip takes travel= or force=, and angle= or torque=, but not both.")
    nodes = some_nodes(mesh, where)
    along = unit_vector(axis, "axis")
    if mesh.formulation.revolves and abs(np.asarray(along)[1]) != 1:
        raise InputError("A wedge's grip moves along y. For another axis, use a full mesh.")
    centre = as_float64(middle(mesh, nodes) if centre is None else centre, "centre")
    value, twist = (
        as_path(next((given for given in pair if given is not None), 0.0), name)
        for pair, name in (
            ((force, travel), "travel or force"),
            ((torque, angle), "angle or torque"),
        )
    )
    xp = namespace(mesh.points, nodes, centre, value, twist)
    twist = twist if torque is not None else as_float64(xp.radians(twist), "angle")
    if force is not None or torque is not None:
        kinds = force is not None, torque is not None
        return of_term(LoadedGrip(nodes, value, twist, centre, along, *kinds))
    if len({value.shape, twist.shape} - {()}) > 1:
        raise InputError("The grip's travel and angle have different numbers of steps.")
    along = np.asarray(along)[None]
    hoop = xp.cross(along, xp.asarray(mesh.points) - xp.asarray(centre)[None])
    value, twist = (values[..., None, None] for values in xp.broadcast_arrays(value, twist))
    fields = (xp.broadcast_to(along, hoop.shape), xp.cross(hoop, along), hoop)
    factors = value, xp.cos(twist) - 1, xp.sin(twist)
    moved = sum(a * b.reshape((1,) * (a.ndim - 2) + b.shape) for a, b in zip(factors, fields))
    return BoundaryConditions(xp.broadcast_to(xp.asarray(nodes)[:, None], hoop.shape), moved)


def resultant(
    mesh: Mesh, solution: Any, where: Where, centre: ArrayLike | Sequence[float] | None = None
) -> tuple[Float[Array, "*steps 3"], Float[Array, "*steps 3"]]:
    """The force and the torque that supports, grips and indenters exert on some nodes.

    Args:
        mesh: As given to `solve`.
        solution: What it returned.
        where: A boundary's name, a mask of nodes, or their indices.
        centre: About which the torque counts; by default as in `grip`.

    Returns:
        Both, for the whole body. A wedge has them along its axis alone.
    """
    nodes = some_nodes(mesh, where)
    arms = mesh.points - jnp.asarray(middle(mesh, nodes) if centre is None else centre)[None]
    kept = np.array([[0.0, 1.0, 0.0]]) if mesh.formulation.revolves else np.ones((1, 3))

    def summed(displacement: Nodal, reactions: Nodal) -> tuple[Array, ...]:
        both = reactions, jnp.cross(arms + displacement, reactions)
        return tuple(jnp.sum(field * kept, axis=0, where=nodes[:, None]) for field in both)

    read = jnp.vectorize(summed, signature="(n,3),(n,3)->(3),(3)")
    return read(solution.displacement, solution.reactions)
