"""Halving every cell, and carrying loads there and fields back."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool
from scipy import sparse

from femad._arrays import replaced
from femad.fem.boundary import BoundaryConditions
from femad.fem.elements.hex8 import CUBE, shape_functions
from femad.fem.mesh.mesh import Mesh
from femad.fem.step import State


class Refinement(NamedTuple):
    """Child `k` of cell `c` is cell `children * c + k`, and lies at the corner `k`."""

    mesh: Mesh
    shares: sparse.csr_array  # of the coarse nodes, at each fine one
    children: int

    def conditions(self, bc: BoundaryConditions) -> BoundaryConditions:
        """Those of one load step, on the fine mesh."""
        force = None
        if bc.force is not None:
            loaded = self._within(np.any(np.asarray(bc.force), axis=1))
            spread = sparse.diags_array(loaded * 1.0) @ self.shares
            force = spread @ (bc.force / np.maximum(spread.sum(axis=0), 1.0)[:, None])
        fixed, moved = self._within(np.asarray(bc.fixed)), self.shares @ np.asarray(bc.displacement)
        fine = BoundaryConditions(fixed, moved, force=force, body_force=bc.body_force)
        loads = tuple(
            replaced(load, nodes=self._within(np.asarray(load.nodes))) for load in bc.tractions
        )
        terms = tuple(term._on(self.mesh, self._within) for term in bc.terms)
        return replaced(fine, tractions=loads, terms=terms)

    def interpolated(self, state: State) -> State:
        """A coarse state on the fine mesh, as a guess."""
        displacement = self.shares @ np.asarray(state.displacement)
        return State._make(
            [displacement, np.repeat(state.pressure, self.children), displacement * 0]
        )

    def restricted(self, state: State) -> State:
        """A fine state at the coarse nodes, with the same total reactions."""
        pressure = np.reshape(state.pressure, (-1, self.children)).mean(axis=1)
        displacement = sparse.csr_array(self.shares == 1).T @ np.asarray(state.displacement)
        return State._make([displacement, pressure, self.shares.T @ np.asarray(state.reactions)])

    def _within(self, mask: Bool[np.ndarray, "nodes ..."]) -> np.ndarray:
        """The fine nodes that lie among these coarse ones."""
        return np.equal(self.shares @ ~mask, 0)


def cell_size_of(mesh: Mesh) -> float:
    corners = np.asarray(mesh.points)[np.asarray(mesh.cells), :2]
    return float(np.median(np.ptp(corners, axis=1).mean(axis=1)))


def children_of(mesh: Mesh) -> int:
    """A plate that is one cell thick stays so."""
    cells = np.asarray(mesh.cells)
    return 8 if np.isin(cells[:, :4], cells[:, 4:]).any() else 4


def refined(mesh: Mesh) -> Refinement:
    cells, children = np.asarray(mesh.cells), children_of(mesh)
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
    fine = Mesh(
        shares @ np.asarray(mesh.points), nodes.reshape(-1, 8), _formulation=mesh.formulation
    )

    def of_nearest_point(share: np.ndarray) -> np.ndarray:
        by_child = np.reshape(share, (len(cells), -1, children)).swapaxes(1, 2)
        return np.repeat(by_child.reshape(len(fine.cells), -1), children, axis=1)

    fields = {"stiffness": mesh.stiffness, "frames": mesh.frames}
    fields = jax.tree.map(lambda field: np.repeat(np.asarray(field), children, axis=0), fields)
    phases = {name: of_nearest_point(np.asarray(shares)) for name, shares in mesh.phases.items()}
    return Refinement(replaced(fine, phases=phases, **fields), shares, children)
