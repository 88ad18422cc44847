"""The mesh of a solid, graded for the test that it is in."""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from femad._arrays import replaced
from femad._errors import InputError
from femad.fem.mesh.mesh import Mesh
from femad.fem.mesh.revolution import cylinder, layered
from femad.fem.refinement import cell_size_of
from femad.fem.terms.contact import FILLET
from femad.lab import schema
from femad.lab.meshing.geometry import specimen_mesh
from femad.lab.meshing.outline import default_cell_size, mesh_outline
from femad.lab.notes import Notes

_AROUND = 24  # cells round a full cylinder
_UNDER, _GROWTH = 16, 0.17  # cells under a sphere, and by what share they grow away from it
_SUNK = 6  # cells at a punch's edge in its depth; smaller ones are drawn round it and invert
_THIN = 5.0  # the radius over the height, from which a disc bends as a plate
# A sheet lies across y. Its laws still have x and y in its plane, and z along its normal.
_SHEET = np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, -1.0, 0.0]])


def solid_mesh(
    folder: Path,
    spec: schema.SpecimenSpec,
    materials: Sequence[str],
    is_isotropic: bool,
    depth: float,
    notes: Notes,
) -> Mesh:
    """`depth` is the farthest that an indenter goes."""
    if spec.mesh:
        return specimen_mesh(
            folder, spec.model_copy(update={"mirror": False}), None, materials, notes
        )
    if spec.outline:
        mesh, words = _window(spec), "from the outline"
    else:
        mesh = _revolved(spec, is_isotropic, depth, 1.0)
        if spec.cell_size:
            mesh = _revolved(spec, is_isotropic, depth, cell_size_of(mesh) / spec.cell_size)
        words = "in a wedge of revolution" if mesh.formulation.revolves else "in full 3D"
    if not is_isotropic and spec.tube is None:
        is_sheet = any(grip.kind == "pressure" for grip in spec.grips)
        frames = jax.device_put(np.tile(_SHEET, (len(mesh.cells), 1, 1))) if is_sheet else None
        mesh = replaced(mesh, frames=frames)
        notes.say("The law's x and y lie in the sheet." if is_sheet else "The law's y is the axis.")
    notes.say(f"Mesh: {len(mesh.cells):,} cells {words}.")
    return mesh


def _revolved(spec: schema.SpecimenSpec, is_isotropic: bool, depth: float, finer: float) -> Mesh:
    def counts(*plain: float) -> list[int]:
        return [max(round(count * finer), 1) for count in plain]

    if (tube := spec.tube) is not None:  # a slice of it, since all slices are alike
        wall = tube.radius - tube.inner_radius
        return cylinder(tube.radius, wall, (*counts(8), 1), inner_radius=tube.inner_radius)
    assert spec.cylinder is not None
    radius, height = spec.cylinder.radius, spec.cylinder.height
    held = [grip.edge for grip in spec.grips if grip.kind in (None, "clamped", "force")]
    indenter = next((grip for grip in spec.grips if grip.kind == "indenter"), None)
    if indenter is not None and (indenter.sphere or indenter.punch):
        reach = min(indenter.punch or np.sqrt(indenter.sphere * depth), indenter.sphere or np.inf)  # pyright: ignore[reportOptionalOperand]
        reach = min(reach, radius)
        finest = reach / _UNDER
        if indenter.punch:
            finest = max(0.7 * (indenter.fillet or FILLET * reach), depth / _SUNK)
        span = (reach - 2 * finest, reach) if indenter.punch else (0.0, reach)
        # So many cells, each larger than the last by the growth, cover these distances.
        distances = np.array([span[0], radius - reach, height])
        ratios = 1 + _GROWTH * distances / finest
        inner, outer, down = np.log(ratios) / _GROWTH
        cells, towards = (inner + np.ptp(span) / finest + outer, down), [span, indenter.edge]
        ratio = np.array([ratios[:2].max(), ratios[2]])
    elif any(grip.kind == "pressure" for grip in spec.grips) and radius > _THIN * height:
        cells, towards, ratio = (32, 2), ["side"], max(radius / height / 3, 1.0)
    else:
        cells, towards, ratio = (22, 20) if held else (4, 4), ["side", *held] * bool(held), 15.0
    if is_isotropic:
        return cylinder(radius, height, counts(*cells), towards=towards, ratio=ratio)
    cells, around = counts(*(count / 2.5 for count in cells)), 8 * counts(_AROUND / 8)[0]
    return cylinder(radius, height, cells, towards=towards, ratio=ratio**0.5, around=around)


def _window(spec: schema.SpecimenSpec) -> Mesh:
    """The outline's x and y become x and -z."""
    assert spec.outline is not None
    if spec.thickness is None:
        raise InputError('The key "thickness" is missing. Add it, in mm.')
    flat, quads = mesh_outline(spec.outline, spec.cell_size or 2 * default_cell_size(spec.outline))
    mesh = layered(flat, quads, np.array([0.0, spec.thickness]))
    edges = np.sort(np.stack([quads, np.roll(quads, -1, axis=1)], axis=-1).reshape(-1, 2))
    edges, uses = np.unique(edges, axis=0, return_counts=True)
    named = {name: mesh.boundaries[name] for name in ("bottom", "top")}
    side = np.tile(np.isin(np.arange(len(flat)), edges[uses == 1]), 2)
    return replaced(mesh, boundaries=named | {"side": jax.device_put(side)})
