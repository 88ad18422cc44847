"""Halving every cell, and carrying loads there and fields back."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import spsolve

from femad._arrays import replaced
from femad.fem.boundary import BoundaryConditions
from femad.fem.distributed import Quadrature, VaryingLoad, quadrature
from femad.fem.elements.hex8 import CUBE, shape_functions
from femad.fem.mesh.mesh import Mesh
from femad.fem.step import State
from femad.fem.terms.pressure import VaryingPressure
from femad.fem.terms.term import Term


class Refinement(NamedTuple):
    """Child `k` of cell `c` is cell `children * c + k`, and lies at the corner `k`."""

    mesh: Mesh
    shares: sparse.csr_array  # It interpolates from the coarse nodes to the fine ones.
    children: int

    def conditions(self, bc: BoundaryConditions) -> BoundaryConditions:
        """The conditions of one load step, on the fine mesh."""
        fine = BoundaryConditions(
            self._within(np.asarray(bc.fixed)),
            self.shares @ np.asarray(bc.displacement),
            force=None if bc.force is None else self._forces(np.asarray(bc.force)),
            body_force=bc.body_force,
        )
        tractions = (
            replaced(load, nodes=self._within(np.asarray(load.nodes))) for load in bc.tractions
        )
        return replaced(
            fine,
            tractions=tuple(tractions),
            varying_loads=tuple(map(self._varying_load, bc.varying_loads)),
            terms=tuple(map(self._term, bc.terms)),
        )

    def _forces(self, coarse: np.ndarray) -> np.ndarray:
        """Each nodal force, shared among the fine nodes that lie between loaded ones."""
        is_loaded = self._within(np.any(coarse, axis=1))
        spread = sparse.diags_array(is_loaded * 1.0) @ self.shares
        return spread @ (coarse / np.maximum(spread.sum(axis=0), 1.0)[:, None])

    def _varying_load(self, load: VaryingLoad) -> VaryingLoad:
        """The load that is linear along each coarse edge, and has the same coarse nodal forces."""
        nodes = None if load.nodes is None else self._within(np.asarray(load.nodes))
        mass = _mass_matrix(quadrature(self.mesh, nodes), len(self.mesh.points))
        fine_sizes = mass.sum(axis=1)
        coarse_sizes = self.shares.T @ fine_sizes
        loaded = np.flatnonzero(coarse_sizes)
        shares = self.shares[:, loaded]
        forces = (coarse_sizes[:, None] * np.asarray(load.nodal_density))[loaded]
        values = spsolve(sparse.csc_array(shares.T @ mass @ shares), forces)
        density = mass @ (shares @ values) / np.where(fine_sizes > 0, fine_sizes, 1.0)[:, None]
        return replaced(load, nodes=nodes, nodal_density=density)

    def _term(self, coarse: Term) -> Term:
        term = coarse._on(self.mesh, self._within)
        if isinstance(coarse, VaryingPressure):
            return replaced(term, nodal_pressure=self.shares @ np.asarray(coarse.nodal_pressure))
        return term

    def interpolated(self, state: State) -> State:
        """A coarse state on the fine mesh, as a guess."""
        displacement = self.shares @ np.asarray(state.displacement)
        pressure = np.repeat(state.pressure, self.children)
        return State._make([displacement, pressure, np.zeros_like(displacement)])

    def restricted(self, state: State) -> State:
        """A fine state at the coarse nodes, with the same total reactions."""
        pressure = np.reshape(state.pressure, (-1, self.children)).mean(axis=1)
        displacement = sparse.csr_array(self.shares == 1).T @ np.asarray(state.displacement)
        return State._make([displacement, pressure, self.shares.T @ np.asarray(state.reactions)])

    def _within(self, mask: Bool[np.ndarray, "nodes ..."]) -> np.ndarray:
        """The fine nodes that lie among these coarse ones."""
        return np.equal(self.shares @ ~mask, 0)


def _mass_matrix(rule: Quadrature, count: int) -> sparse.csr_array:
    """The integral of the product of each two shape functions."""
    entries = np.einsum("eq,qa,qb->eab", rule.weights, rule.shape_values, rule.shape_values)
    corners = np.asarray(rule.corners)
    rows, columns = np.broadcast_arrays(corners[:, :, None], corners[:, None, :])
    return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (count, count))


def cell_size_of(mesh: Mesh) -> float:
    corners = np.asarray(mesh.points)[np.asarray(mesh.cells), :2]
    return float(np.median(np.ptp(corners, axis=1).mean(axis=1)))


def children_of(mesh: Mesh) -> int:
    """A plate that is one cell thick stays so."""
    cells = np.asarray(mesh.cells)
    return 8 if np.isin(cells[:, :4], cells[:, 4:]).any() else 4


def _bulges(mesh: Mesh, sharpest: float = 40.0) -> Float[np.ndarray, "cells 4 2"]:
    """For each side of a plate's cells, the step from its middle to the curve that it stands for.

    A side on the outline is the chord of an arc, if the outline turns the same way at both of its
    ends. The gentler turn gives the curvature, so a straight side that ends in a corner stays
    straight. A turn of more than `sharpest` degrees is always a corner.
    """
    starts = np.asarray(mesh.cells)[:, :4]
    ends = np.roll(starts, -1, axis=1)
    count = len(mesh.points)
    is_outline = ~np.isin(starts.astype(np.int64) * count + ends, ends * np.int64(count) + starts)
    first = starts[is_outline]
    last = ends[is_outline]
    # Positions are complex numbers here, so that a quotient gives the angle between two sides.
    positions = np.asarray(mesh.points)[:, :2] @ [1, 1j]
    chords = positions[last] - positions[first]
    arriving = np.ones(count, complex)
    leaving = np.ones(count, complex)
    arriving[last] = chords
    leaving[first] = chords
    turns = np.angle(leaving / arriving)
    is_smooth = (np.abs(turns) < np.radians(sharpest)) & (np.bincount(first, minlength=count) == 1)
    curvatures = is_smooth * 2 * turns / (np.abs(arriving) + np.abs(leaving))
    gentler = np.median([curvatures[first], curvatures[last], np.zeros(len(first))], axis=0)
    steps = -1j * chords * np.abs(chords) * gentler / 8
    bulges = np.zeros((*starts.shape, 2))
    bulges[is_outline] = np.c_[steps.real, steps.imag]
    return bulges


def refined(mesh: Mesh) -> Refinement:
    cells = np.asarray(mesh.cells)
    children = children_of(mesh)
    corners = (CUBE[:children, None] + CUBE[None]) / 2
    corners[..., 2] = corners[..., 2] if children == 8 else CUBE[:, 2]
    weights = shape_functions(corners.reshape(-1, 3))[0]
    # A new node is known by the old ones between which it lies.
    parents = np.sort(np.where(weights > 0, cells[:, None], -1).reshape(-1, 8), axis=1)
    parents, nodes = np.unique(parents, axis=0, return_inverse=True)
    rows, slots = np.nonzero(parents >= 0)
    shares = sparse.csr_array(
        (1 / np.bincount(rows)[rows], (rows, parents[rows, slots])),
        (len(parents), len(mesh.points)),
    )
    points = shares @ np.asarray(mesh.points)
    if children == 4 and not mesh.formulation.revolves:
        # Each side of a plate's cell gets two new nodes, one on each face of the plate.
        of_children = nodes.reshape(len(cells), children, 8)
        for side, bulge in enumerate(_bulges(mesh).swapaxes(0, 1)):
            for corner in ((side + 1) % 4, (side + 1) % 4 + 4):
                np.add.at(points[:, :2], of_children[:, side, corner], bulge)
    fine = Mesh(points, nodes.reshape(-1, 8), _formulation=mesh.formulation)

    def of_nearest_point(share: np.ndarray) -> np.ndarray:
        by_child = np.reshape(share, (len(cells), -1, children)).swapaxes(1, 2)
        return np.repeat(by_child.reshape(len(fine.cells), -1), children, axis=1)

    fields = {"stiffness": mesh.stiffness, "frames": mesh.frames}
    fields = jax.tree.map(lambda field: np.repeat(np.asarray(field), children, axis=0), fields)
    phases = {name: of_nearest_point(np.asarray(shares)) for name, shares in mesh.phases.items()}
    fine = replaced(fine, phases=phases, **fields)
    return Refinement(mesh=fine, shares=shares, children=children)
