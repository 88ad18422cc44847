"""A result as a whole body, for ParaView."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from femad._errors import InputError
from femad.fem.elements.formulation import turned
from femad.fem.mesh.mesh import Mesh

if TYPE_CHECKING:
    import meshio

_AROUND = 36


def sweep(mesh: Mesh, state: Any, step: int = -1, *, around: int = _AROUND) -> "meshio.Mesh":
    """One load step as a `meshio.Mesh`. A wedge is swept round its axis.

    Args:
        mesh: As given to `solve`.
        state: What it returned.
        step: Which load step, if there are several.
        around: How many cells go round.

    Returns:
        The body with its displacements, reactions and pressures. Save it by `.write("body.vtu")`.
    """
    fields = [np.asarray(field) for field in (state.displacement, state.reactions, state.pressure)]
    u, reactions, pressure = (field[step] if fields[2].ndim > 1 else field for field in fields)
    return swept(mesh, u, reactions, {"pressure": pressure}, around)


def swept(
    mesh: Mesh, displacement: Any, reactions: Any, by_cell: Mapping[str, Any], around: int = _AROUND
) -> "meshio.Mesh":
    """A cell's nine values are a tensor, and turn with it."""
    cells = np.asarray(mesh.cells)
    by_cell = {k: np.asarray(values) for k, values in by_cell.items()}
    vectors = [np.asarray(field) for field in (mesh.points, displacement, reactions)]
    if mesh.formulation.revolves:
        if around < 3:
            raise InputError(f"around must be 3 or more, but is {around}.")
        front, quads = np.unique(cells[:, 4:], return_inverse=True)
        quads = quads.reshape(-1, 4)
        angles = -2 * np.pi * np.arange(around) / around
        vectors[2] = vectors[2] * 2 / around
        vectors = [np.vstack([field[front] @ turned(a).T for a in angles]) for field in vectors]
        starts = np.arange(around)[:, None, None] * len(front)
        cells = np.concatenate([quads + starts, quads + np.roll(starts, -1)], axis=2).reshape(-1, 8)
        turns = np.stack([turned(a - np.pi / around) for a in angles])[:, None]
        by_cell = {
            name: (turns @ values.reshape(-1, 3, 3) @ turns.mT).reshape(-1, 9)
            if values.shape[1:] == (9,)
            else np.tile(values, around)
            for name, values in by_cell.items()
        }
    point_data: Any = {"displacement": vectors[1], "reactions": vectors[2]}
    cell_data: Any = {name: [values] for name, values in by_cell.items()}
    import meshio

    return meshio.Mesh(vectors[0], [("hexahedron", cells)], point_data, cell_data)
