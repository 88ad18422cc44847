"""A specimen's mesh and phases, from whichever source its study names."""

from collections.abc import Sequence
from pathlib import Path

import equinox as eqx
import numpy as np
from scipy.spatial import KDTree

from femad._errors import InputError
from femad.fem.mesh.interfaces import with_phase_map
from femad.fem.mesh.mesh import Mesh, extrude, phase_labels
from femad.lab import schema, slips
from femad.lab.dic.series import Measured, Series
from femad.lab.meshing import phases
from femad.lab.meshing.mesh_files import UNNAMED, mesh_of, read_raw
from femad.lab.meshing.outline import mesh_outline
from femad.lab.meshing.point_mesh import mesh_points
from femad.lab.notes import Notes
from femad.lab.tables.table import read_table


def specimen_mesh(
    folder: Path,
    spec: schema.SpecimenSpec,
    dic: Measured | None,
    materials: Sequence[str],
    notes: Notes,
) -> Mesh:
    if spec.mesh and spec.outline:
        raise InputError("Give either a mesh or an outline, not both.")
    if spec.mesh:
        sets = materials if len(materials) > 1 and not (spec.phases or spec.material) else ()
        raw, named = (
            read_raw(folder / spec.mesh),
            None if _is_table(folder, spec.fibres) else spec.fibres,
        )
        mesh = mesh_of(
            raw,
            folder / spec.mesh,
            spec.thickness,
            spec.mirror and None,
            spec.mesh_unit,
            sets,
            named,
        )
        if (
            isinstance(raw.info, dict)
            and raw.info.get("plane_strain")
            and "plane" not in spec.model_fields_set
        ):
            notes.warn(
                "The mesh has plane-strain elements, but the study is of plane stress, in which "
                'the plate thins. Set plane = "strain", or plane = "stress" to confirm.'
            )
        source = f"from {Path(spec.mesh).name}"
    elif spec.thickness is None:
        raise InputError('The key "thickness" is missing. Add it, in mm.')
    elif spec.outline:
        mesh = extrude(*mesh_outline(spec.outline, spec.cell_size), spec.thickness, spec.mirror)
        source = "from the outline"
    elif dic is None:
        raise InputError("Nothing gives the specimen's shape. Add dic, mesh or outline.")
    else:
        points, quads, holes = mesh_points(dic.points, spec.cell_size)
        mesh = extrude(points, quads, spec.thickness, spec.mirror)
        source = f"over the DIC points, with {holes} hole{'s' * (holes != 1)}"
        notes.warn(
            "The mesh ends at the last DIC points, which stop short of the true edge. The missing "
            "material makes the law seem stiffer than it is. "
            "Give the outline or a mesh to avoid that."
        )
    size = " x ".join(f"{length:.4g}" for length in np.ptp(np.asarray(mesh.points), axis=0))
    notes.say(
        f"Mesh: {len(mesh.cells):,} cells {source}; {size} mm"
        + (", with the plate mirror." if mesh.mirror else ".")
    )
    return mesh


def with_phases(
    folder: Path,
    spec: schema.SpecimenSpec,
    mesh: Mesh,
    materials: Sequence[str],
    series: Series | None,
    dic: Measured | None,
    notes: Notes,
) -> Mesh:
    flat = np.asarray(mesh.points)[:, :2]
    bounds, phase_map = np.stack([flat.min(axis=0), flat.max(axis=0)]), None
    file = spec.phases and spec.phases.file
    if spec.phases and file and not file.lower().endswith(".npz"):
        to_specimen = dic.to_specimen if dic else np.asarray
        phase_map = phases.read_phases(
            folder / file, spec.phases, materials, to_specimen, bounds, notes
        )
    elif (
        series
        and dic
        and "label" in series.archive
        and len(materials) > 1
        and not (spec.material or (spec.phases and spec.phases.learn))
    ):
        points = dic.to_specimen(series.archive["DIC_X"].reshape(-1, 2))
        phase_map = phases.from_labels(
            points, series.archive["label"], spec.phases, materials, notes
        )
    if phase_map is not None:
        mesh = with_phase_map(mesh, phase_map, may_move=spec.mesh is None)
        if dic is not None:
            slips.check_phases(phase_map, dic, bounds, notes)
    if spec.fibres and (spec.mesh is None or _is_table(folder, spec.fibres)):
        mesh = _with_fibre_table(folder / spec.fibres, mesh, dic)
    if UNNAMED in mesh.phases:
        rest = [name for name in materials if name not in mesh.phases]
        if len(rest) != 1:
            raise InputError(
                "Some of the mesh's cells are in no set that is named "
                "after a material. Name them all."
            )
        mesh = eqx.tree_at(
            lambda body: body.phases,
            mesh,
            {rest[0] if k == UNNAMED else k: v for k, v in mesh.phases.items()},
        )
    if mesh.phases:
        labels = phase_labels(mesh, "")
        notes.say(
            "Phases: "
            + ", ".join(f'"{phase}" {np.mean(labels == phase):.0%}' for phase in mesh.phases)
            + "."
        )
    return mesh


def _is_table(folder: Path, name: str | None) -> bool:
    return name is not None and (bool(Path(name).suffix) or (folder / name).is_file())


def _with_fibre_table(path: Path, mesh: Mesh, dic: Measured | None) -> Mesh:
    """Each cell takes the angle of the nearest row. Both are in the DIC files' coordinates."""
    table = read_table(path)
    columns = [table.find(names) for names in (["x"], ["y"], ["angle", "theta", "direction"])]
    if None in columns:
        raise InputError(
            f"{path}: needs the columns x, y and angle, in degrees. {table.describe()}"
        )
    rows = table.numbers(*columns)  # pyright: ignore[reportArgumentType]
    x, y, angle = rows[:, np.isfinite(rows).all(axis=0)]
    if (table.unit(columns[2]) or "").lower().startswith("rad") or not len(x):  # pyright: ignore[reportArgumentType]
        raise InputError(f"{path}: must list angles in degrees.")
    placed, points = dic.to_specimen if dic else np.asarray, np.c_[x, y]
    along = placed(points + np.c_[np.cos(np.radians(angle)), np.sin(np.radians(angle))]) - placed(
        points
    )
    centres = np.asarray(mesh.points)[np.asarray(mesh.cells), :2].mean(axis=1)
    distances, nearest = KDTree(placed(points)).query(centres)
    if np.min(distances) > np.ptp(centres, axis=0).max() / 2:
        raise InputError(
            f"{path}: its points lie off the specimen. Give them in the DIC's coordinates."
        )
    return mesh.with_fibres(np.c_[along[nearest], np.zeros(len(centres))])
