"""A pressure that follows the surface. It is given, or found so that a displacement is met."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from femad._arrays import namespace, replaced
from femad._errors import InputError
from femad.fem.body import Nodal, Solved, on_solved
from femad.fem.boundary import BoundaryConditions, of_term, some_nodes
from femad.fem.elements import hex8
from femad.fem.linear.operator import CellMatrices
from femad.fem.mesh.mesh import Mesh, Where, node_positions
from femad.fem.mesh.positions import OfPosition, values_at
from femad.fem.terms.term import AbstractTerm, Site, Term, Values, Vector, as_path, unit_vector

# Gauss's two points along the way from rest, which integrate a swept volume exactly.
_ALONG_THE_WAY = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Pressure(AbstractTerm):
    """`t = -p J F^-T N`. Its tangent is unsymmetric where the surface has a free edge."""

    def traction(self, position: Vector, displacement: Vector, normal: Vector) -> Vector:
        return -self.value * normal

    def _pattern(self, points: Nodal) -> Nodal:
        return 0 * points

    @property
    def _loads(self) -> Any:
        return self.value


class VaryingPressure(Pressure):
    """A pressure that is a function of the reference position, interpolated between the nodes."""

    nodal_pressure: Float[Array, "*steps nodes"]

    def __init__(self, mesh: Mesh, where: Where, function: OfPosition):
        AbstractTerm.__init__(self, mesh, where, 1.0)
        self.nodal_pressure = values_at(function, node_positions(mesh), self.nodes, "the pressure")

    def _tractions_on_faces(self) -> Callable:
        at_points = jnp.asarray(self.nodal_pressure)[self._faces.corners] @ hex8.FACE_VALUES.T
        return lambda position, displacement, normal: -at_points[..., None] * normal

    def _pattern(self, points: Nodal) -> Nodal:
        # Neither a plate's mirror nor a wedge's turn changes a vector along y.
        return self.nodal_pressure[:, None] * np.array([[0.0, 1.0, 0.0]])

    @property
    def _loads(self) -> Any:
        return self.nodal_pressure


class Gauge(eqx.Module):
    """The mean displacement of some nodes along a direction."""

    nodes: Bool[Array, " nodes"]
    direction: Vector


class UnknownPressure(AbstractTerm):
    """`value` is the reading of the `gauge`, or without one the volume that the surface sweeps."""

    gauge: Gauge | None
    _is_constraint = True

    def __init__(self, mesh: Mesh, where: Where, value: Values, gauge: Gauge | None):
        super().__init__(mesh, where, value)
        self.gauge = gauge

    def traction(self, position: Vector, displacement: Vector, normal: Vector) -> Vector:
        return -normal

    def _forces(self, site: Site, imbalance: Solved) -> Solved:
        u = site.displacement

        def areas(share: float) -> Solved:
            return self._load(site._replace(displacement=share * u))

        probe, pressure = self._balancing(site, imbalance)
        if self.gauge is None:
            swept = sum(jnp.vdot(areas(share), u) for share in _ALONG_THE_WAY) / 2
            excess = (swept - self.value) / jnp.sum(jnp.linalg.norm(areas(0.0) + 1e-100, axis=1))
        else:
            read = on_solved(site.mesh, self.gauge.nodes)
            excess = jnp.mean(u @ self.gauge.direction, where=read) - self.value
        spring = jnp.mean(site.stiffness, where=on_solved(site.mesh, self.nodes))
        return pressure * areas(1.0) - probe * spring * excess

    def _slopes(self, site: Site, imbalance: Solved) -> CellMatrices:
        return self._balancing(site, imbalance)[1] * super()._slopes(site, imbalance)

    def _balancing(self, site: Site, imbalance: Solved) -> tuple[Solved, Array]:
        """One equation, along the areas at rest, is given up for the constraint.

        Returns its direction, and the pressure that meets it.
        """
        rest = self._load(site._replace(displacement=0 * site.displacement))
        probe = jnp.where(site.free & ~site.claimed[:, None], rest, 0.0)
        probe /= jnp.linalg.norm(probe)
        return probe, jnp.vdot(probe, imbalance) / jnp.vdot(probe, self._load(site))

    def _pattern(self, points: Nodal) -> Nodal:
        return 0 * points

    @property
    def _loads(self) -> Any:
        return ()

    def _on(self, mesh: Mesh, within: Any) -> Term:
        term = super()._on(mesh, within)
        if self.gauge is None:
            return term
        nodes = within(np.asarray(self.gauge.nodes))
        return replaced(term, gauge=Gauge(nodes=nodes, direction=self.gauge.direction))


def pressure(
    mesh: Mesh,
    where: Where,
    value: Values | OfPosition | None = None,
    *,
    volume: Values | None = None,
    displacement: Values | None = None,
    at: Where | None = None,
    direction: Sequence[float] = (0.0, 1.0, 0.0),
) -> BoundaryConditions:
    """A pressure that follows the deformed surface. A positive one pushes into the body.

    Give one of `value`, `volume` and `displacement`, as a number or one for each load step. With
    the last two, the pressure is an unknown, and so can pass a peak. `applied_pressure` reads it.

    Args:
        mesh: The body.
        where: It acts on the outer faces whose corners are all among these nodes.
        value: The pressure. It may also be a function that takes one reference point of the
            shape (3,), and is interpolated between the nodes.
        volume: How much the surface sweeps into the body. That is the growth of a cavity which
            is closed, or whose rim stays in its plane.
        displacement: The mean displacement of the nodes `at`.
        at: As `where`.
        direction: Along which `displacement` counts.

    Returns:
        Conditions to combine with others by `|`.
    """
    given = [control for control in (value, volume, displacement) if control is not None]
    if len(given) != 1 or (displacement is None) != (at is None):
        raise InputError("pressure needs one of its value, volume=, or displacement= with at=.")
    if callable(value):
        return of_term(VaryingPressure(mesh, where, value))
    path = as_path(given[0], "The pressure's load")  # pyright: ignore[reportArgumentType]
    if value is not None:
        return of_term(Pressure(mesh, where, path))  # pyright: ignore[reportArgumentType]
    gauge = None
    if at is not None:
        gauge = Gauge(nodes=some_nodes(mesh, at), direction=unit_vector(direction, "direction"))
    return of_term(UnknownPressure(mesh, where, path, gauge))


class PressureReading(eqx.Module):
    """An unknown pressure is a support, so the reactions on its free nodes tell its size."""

    term: UnknownPressure
    points: Nodal
    free: Bool[Array, "nodes 3"]

    def __init__(self, mesh: Mesh, bc: BoundaryConditions):
        unknown = [term for term in bc.terms if isinstance(term, UnknownPressure)]
        if len(unknown) != 1:
            raise InputError(
                f"These conditions have {len(unknown)} unknown pressures, and one is needed. "
                "Give femad.pressure a volume or a displacement."
            )
        xp = namespace(mesh.points, bc)
        held = xp.asarray(bc.fixed) | mesh.formulation.held(xp.asarray(mesh.points))
        for term in bc.terms:
            if term._holds_nodes:
                held |= xp.asarray(term.nodes)[:, None]
        self.term = unknown[0]
        self.points = mesh.points
        self.free = ~held

    def __call__(self, displacement: Nodal, reactions: Nodal) -> Float[Array, ""]:
        areas = jnp.where(self.free, self.term._nodal(self.points, displacement), 0.0)
        return jnp.vdot(areas, reactions) / jnp.vdot(areas, areas)


def applied_pressure(mesh: Mesh, bc: BoundaryConditions, solution: Any) -> Float[Array, "*steps"]:
    """The pressure that a `volume` or a `displacement` called for.

    Args:
        mesh: As given to `solve`.
        bc: As given to `solve`.
        solution: What it returned.

    Returns:
        The pressure at each load step.
    """
    read = jnp.vectorize(PressureReading(mesh, bc).__call__, signature="(n,3),(n,3)->()")
    return read(solution.displacement, solution.reactions)
