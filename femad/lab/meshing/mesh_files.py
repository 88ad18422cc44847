"""Meshes from Gmsh, Abaqus and VTU files."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from femad._errors import InputError, some, suggest
from femad.fem.mesh import checks
from femad.fem.mesh.mesh import Mesh, extrude
from femad.lab import limits, units
from femad.lab.meshing.abaqus import read_abaqus
from femad.lab.meshing.triangles import as_quadrilaterals

_SAVE_ALL = (
    "If Gmsh saved it with Mesh.SaveAll, save it again without, and with "
    "every surface or volume in a physical group."
)
UNNAMED = "unassigned"
_SAME_THICKNESS = 1e-3  # relative: a study gives it to about three digits
_IN_PLANE = 1e-6  # of the mesh's size: the round-off of single precision
_MOST_TAGS = 32  # a field of integers with more values numbers the cells, and marks no regions


def read_mesh(
    path: str | PathLike[str],
    thickness: float | None = None,
    *,
    mirror: bool | None = False,
    unit: str = "mm",
    phases: Collection[str] | None = None,
) -> Mesh:
    """A mesh of hexahedra, or a plane one that is extruded. Each triangle becomes three cells.

    Args:
        path: A Gmsh, Abaqus or VTK file. Its named sets become boundaries.
        thickness: Of a plane mesh.
        mirror: As in `Mesh`. None uses the plate mirror if the mesh allows it.
        unit: Of the coordinates, which are converted to mm.
        phases: The sets of cells that become phases. By default these are all that cover only
            part of the body, unless they overlap. Other cells are of the phase "unassigned".

    Returns:
        The mesh.
    """
    return mesh_of(read_raw(Path(path)), Path(path), thickness, mirror, unit, phases)


def mesh_of(
    raw: Any,
    path: Path,
    thickness: float | None,
    mirror: bool | None,
    unit: str,
    phases: Collection[str] | None,
    fibres: str | None = None,
) -> Mesh:
    """`fibres` names the cell data that holds each cell's direction."""
    if any(block.type == "triangle" for block in raw.cells) and all(
        block.dim < 3 for block in raw.cells
    ):
        raw = as_quadrilaterals(raw)
    dim = max((block.dim for block in raw.cells), default=0)
    body = [index for index, block in enumerate(raw.cells) if block.dim == dim]
    kinds = {raw.cells[index].type for index in body}
    if kinds not in ({"hexahedron"}, {"quad"}):
        raise InputError(
            f"{path}: has {some(sorted(kinds)) or 'no'} cells, but femad "
            "needs 8-node hexahedra, or 4-node "
            "quadrilaterals and 3-node triangles. Recombine the mesh, at first order."
        )
    listed = np.concatenate([raw.cells[index].data for index in body])
    # Gmsh 2 lists a cell once for each group that it is in.
    _, first, same = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
    cells, renumber = listed[np.sort(first)], np.argsort(np.argsort(first))[same.ravel()]
    starts = dict(zip(body, np.cumsum([0] + [len(raw.cells[index]) for index in body])))

    boundaries, regions = dict(raw.point_sets), {}
    for name, blocks in _cell_sets(raw, path).items():
        nodes = [raw.cells[index].data[members].ravel() for index, members in blocks.items()]
        boundaries.setdefault(name, np.concatenate(nodes))
        if inside := [
            starts[index] + members for index, members in blocks.items() if index in starts
        ]:
            regions[name] = np.unique(renumber[np.concatenate(inside)])
    for name, values in raw.point_data.items():
        if values.ndim == 1 and values.dtype.kind in "biu" and set(np.unique(values)) == {0, 1}:
            boundaries.setdefault(name, values.astype(bool))

    points = raw.points.astype(float) * units.factor(unit, "length", str(path), "mesh_unit")
    try:
        checks.checked_cells(cells, cells.shape[1], len(points))
        if dim == 3:
            if thickness and not np.isclose(
                np.ptp(points[cells, 2]), thickness, rtol=_SAME_THICKNESS
            ):
                raise InputError(
                    f"It is {np.ptp(points[cells, 2]):g} mm thick along z, but "
                    f"thickness is {thickness:g}. Correct one of them."
                )
            mirror = checks.can_mirror(cells, points) if mirror is None else mirror
            mesh = Mesh(points, cells, boundaries=boundaries, mirror=mirror)
        elif thickness is None:
            raise InputError("It holds quadrilaterals. Give a thickness to extrude them to.")
        elif points.shape[1] == 3 and np.ptp(points[cells, 2]) > _IN_PLANE * np.ptp(points):
            raise InputError(
                "Its quadrilaterals don't lie in the x-y plane. "
                "If it is a solid, save its volume too."
            )
        else:
            flat = points[:, :2]
            mesh = extrude(
                flat,
                anticlockwise(flat, cells),
                thickness,
                mirror is not False,
                boundaries=boundaries,
            )
        if fibres is not None:
            if fibres not in raw.cell_data:
                raise InputError(
                    f'It has no cell data "{fibres}". {suggest(fibres, raw.cell_data)}'
                )
            directions = np.concatenate([raw.cell_data[fibres][index] for index in body])[
                np.sort(first)
            ]
            mesh = mesh.with_fibres(
                directions.ravel()
                if directions.size == len(cells)
                else np.c_[directions, np.zeros(len(cells))][:, :3]
            )
        return _with_regions(mesh, regions, phases)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def anticlockwise(
    points: Float[np.ndarray, "nodes 2"], quads: Int[np.ndarray, "cells 4"]
) -> np.ndarray:
    """Meshers orient each surface as they like. A fold, though, is left for the mesh to refuse."""
    first = points[quads[:, 2]] - points[quads[:, 0]]
    second = points[quads[:, 3]] - points[quads[:, 1]]
    clockwise = first[:, 0] * second[:, 1] < first[:, 1] * second[:, 0]
    turned = np.where(clockwise[:, None], quads[:, ::-1], quads)
    edges = turned.astype(np.int64) * len(points) + np.roll(turned, 1, axis=1)
    return turned if len(np.unique(edges)) == edges.size else quads


def read_raw(path: Path) -> Any:
    """A `meshio.Mesh`, whose own annotations are too loose to use."""
    import meshio

    limits.check_file(path)
    if path.suffix.lower() == ".inp":
        return read_abaqus(path)
    readers = {".msh": meshio.gmsh.read, ".vtu": meshio.vtu.read, ".vtk": meshio.vtk.read}
    if path.suffix.lower() not in readers:
        raise InputError(
            f"{path}: isn't a known kind of mesh. Give a .msh, .inp, .vtu or .vtk file."
        )
    try:
        raw = readers[path.suffix.lower()](str(path))
        raw.points = np.asarray(raw.points, float)  # a binary .vtk file's are big-endian
        for name, blocks in raw.cell_data.items():
            raw.cell_data[name] = [block.astype(block.dtype.newbyteorder("=")) for block in blocks]
        return raw
    except Exception as error:  # meshio's parsers raise whatever they run into
        hint = _SAVE_ALL if path.suffix.lower() == ".msh" else "Export it again."
        raise InputError(f"{path}: can't be read as a mesh ({error!r}). {hint}") from None


def _cell_sets(raw: Any, path: Path) -> dict[str, dict[int, np.ndarray]]:
    """By name and by block, the members of each set."""
    sets = {name: blocks for name, blocks in raw.cell_sets.items() if not name.startswith("gmsh:")}
    if "gmsh:physical" in raw.cell_data and not sets:
        for name, (tag, dim) in raw.field_data.items():
            tagged = zip(raw.cells, raw.cell_data["gmsh:physical"])
            sets[name] = [
                np.flatnonzero((tags == tag) & (block.dim == dim)) for block, tags in tagged
            ]
            if not any(map(len, sets[name])):
                raise InputError(f'{path}: the group "{name}" has no elements. {_SAVE_ALL}')
    for name, blocks in raw.cell_data.items():
        if not name.startswith("gmsh:") and all(
            block.ndim == 1 and block.dtype.kind in "iu" for block in blocks
        ):
            values = np.unique(np.concatenate(blocks))
            for value in values if len(values) <= _MOST_TAGS else ():
                sets[f"{name}-{value}"] = [np.flatnonzero(block == value) for block in blocks]
    by_name = {
        name: {
            index: np.asarray(block, dtype=int)
            for index, block in enumerate(blocks)
            if block is not None and len(block)
        }
        for name, blocks in sets.items()
    }
    return {name: blocks for name, blocks in by_name.items() if blocks}


def _with_regions(
    mesh: Mesh, regions: dict[str, np.ndarray], wanted: Collection[str] | None
) -> Mesh:
    count = len(mesh.cells)
    if wanted is None:
        chosen = {name: members for name, members in regions.items() if len(members) < count}
    else:
        spelt = {name.lower(): members for name, members in regions.items()} | regions
        chosen = {
            name: spelt[key]
            for name in wanted
            if (key := name if name in spelt else name.lower()) in spelt
        }
    overlap = bool(chosen) and np.bincount(np.concatenate(list(chosen.values()))).max() > 1
    if overlap and wanted is not None:
        raise InputError(
            f"The sets {list(chosen)} overlap, so they can't be phases. Make them disjoint."
        )
    if overlap or not chosen:
        return mesh
    labels = np.full(count, UNNAMED, dtype=object)
    for name, members in chosen.items():
        labels[members] = name
    return mesh.with_phases(labels)
