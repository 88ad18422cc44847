"""A mesh of a drawn outline: a rectangle or polygon, with holes and slits."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from jaxtyping import Int

from femad._errors import InputError
from femad.fem.mesh import checks
from femad.fem.mesh.mesh import grid
from femad.lab import schema
from femad.lab.meshing.mesh_files import anticlockwise
from femad.lab.meshing.point_mesh import DEFAULT_CELLS
from femad.learn.experiments.surface import Points

# Mesh at twice the size and split every cell, which leaves only quadrilaterals. The last options
# are Gmsh's defaults, which a user's own program may have changed.
_OPTIONS = {
    "General.Terminal": 0,
    "Mesh.MinimumCirclePoints": 10,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.RecombineAll": 1,
    "Mesh.SubdivisionAlgorithm": 1,
    "Mesh.Smoothing": 5,
    "Mesh.Algorithm": 6,
    "Mesh.RecombinationAlgorithm": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
}


def corners_of(outline: schema.OutlineSpec) -> Points:
    if outline.rectangle is None:
        return np.array(outline.polygon)
    (left, bottom), (right, top) = np.sort(outline.rectangle, axis=0)
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])


def default_cell_size(outline: schema.OutlineSpec) -> float:
    x, y = corners_of(outline).T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    if area <= 0:
        raise InputError("The outline encloses no area. Check its corners.")
    return float(np.sqrt(area / DEFAULT_CELLS))


def mesh_outline(
    outline: schema.OutlineSpec, cell_size: float | None
) -> tuple[Points, Int[np.ndarray, "cells 4"]]:
    corners, default = corners_of(outline), default_cell_size(outline)
    size = cell_size or default
    cells = DEFAULT_CELLS * min(default / size, 1e15) ** 2
    checks.check_size(2 * cells, cells)
    if outline.rectangle is not None and not outline.holes and not outline.slits:
        spans = zip(corners[0], corners[2])
        return grid(*(np.linspace(a, b, max(round((b - a) / size), 1) + 1) for a, b in spans))
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"This outline needs Gmsh ({error}). "
            'Install femad\'s extra "gmsh"; on Debian or Ubuntu '
            "it needs libglu1-mesa, libxcursor1, libxinerama1 and libxft2."
        ) from None
    try:
        with _own_model(gmsh, {**_OPTIONS, "Mesh.MeshSizeMax": 2 * size}):
            points, quads = _mesh(gmsh, outline)
    except Exception as error:  # Gmsh raises nothing more specific
        raise InputError(
            f"The outline can't be meshed ({error}). Check that it doesn't cross itself."
        ) from None
    return points, anticlockwise(points, quads)


@contextmanager
def _own_model(gmsh: Any, options: dict[str, float]) -> Iterator[None]:
    """Gmsh has one state for a whole process. A user's models and options are left as they were."""
    with ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in options.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add("femad")
        undo.callback(gmsh.model.remove)
        yield


def _mesh(gmsh: Any, outline: schema.OutlineSpec) -> tuple[Points, np.ndarray]:
    shapes = gmsh.model.occ

    def polygon(corners: Any) -> tuple[int, int]:
        tags = [shapes.addPoint(x, y, 0) for x, y in corners]
        lines = [shapes.addLine(a, b) for a, b in zip(tags, tags[1:] + tags[:1])]
        return 2, shapes.addPlaneSurface([shapes.addCurveLoop(lines)])

    body, cuts = polygon(corners_of(outline)), []
    for hole in outline.holes:
        cuts.append((2, shapes.addDisk(*hole.centre, 0, max(hole.radii), min(hole.radii))))
        angle = np.radians(hole.angle + 90 * (hole.radii[1] > hole.radii[0]))
        shapes.rotate(cuts[-1:], *hole.centre, 0, 0, 0, 1, angle)
    for slit in outline.slits:
        start, end = np.array(slit.start), np.array(slit.end)
        side = (end - start)[::-1] * [1, -1] * slit.width / (2 * np.linalg.norm(end - start))
        cuts.append(polygon([start - side, end - side, end + side, start + side]))
    if cuts:
        shapes.cut([body], cuts)
    shapes.synchronize()
    gmsh.model.mesh.generate(2)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    used, quads = np.unique(gmsh.model.mesh.getElementsByType(3)[1], return_inverse=True)
    order = np.argsort(tags)
    rows = order[np.searchsorted(tags[order], used)]
    return coordinates.reshape(-1, 3)[rows, :2], quads.reshape(-1, 4)
