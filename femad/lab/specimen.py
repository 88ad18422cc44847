"""From a specimen's files to something that can be solved and compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femad._errors import InputError
from femad.fem.mesh.mesh import Mesh
from femad.lab import schema, slips
from femad.lab.dic.series import Measured, Series, spacing
from femad.lab.grips import (
    Grip,
    Motion,
    boundary_conditions,
    find_grips,
    measured_motion,
    rigid_motions,
)
from femad.lab.meshing.geometry import specimen_mesh, with_phases
from femad.lab.notes import Notes
from femad.lab.observed import observations_of
from femad.lab.records import force as records
from femad.lab.records import timeline
from femad.learn.experiments import Specimen
from femad.learn.surface import locate


@dataclass
class Prepared:
    """A specimen, and what is needed to show and score it. `dic` holds the points on the mesh."""

    specimen: Specimen
    grips: list[Grip]
    travel: np.ndarray
    force: np.ndarray | None
    pairing: timeline.Pairing | None
    dic: Measured | None


class _Loading(NamedTuple):
    mesh: Mesh
    grips: list[Grip]
    motions: list[Motion]
    travel: np.ndarray
    force: np.ndarray | None
    pairing: timeline.Pairing | None = None
    dic: Measured | None = None


def prepare(
    folder: Path, spec: schema.SpecimenSpec, materials: Sequence[str], notes: Notes
) -> Prepared:
    series = _series(folder, spec)
    record = _record(folder, spec, series, notes)
    if series is None:
        loading = _unfilmed(folder, spec, materials, record, notes)
    else:
        loading = _filmed(folder, spec, materials, series, record, notes)
    mesh, grips, motions, travel, force, pairing, dic = loading
    kinds = ", ".join(f"{it.name} ({it.kind})" for it in grips)
    load = "" if force is None else f", and the force at {grips[-1].name} {force[-1]:.4g} N"
    notes.say(f"Grips: {kinds}. Travel reaches {travel[-1]:.4g} mm{load}.")
    if force is not None:
        slips.check_signs(force, travel)
    bc = boundary_conditions(mesh, grips, motions, force)
    observations = observations_of(folder, spec, mesh, grips[-1], len(travel), force, dic, notes)
    specimen = Specimen(spec.name, mesh, bc, observations, role=spec.role, material=spec.material)
    return Prepared(specimen, grips, travel, force, pairing, dic)


def _unfilmed(
    folder: Path,
    spec: schema.SpecimenSpec,
    materials: Sequence[str],
    record: records.Record | None,
    notes: Notes,
) -> _Loading:
    mesh = specimen_mesh(folder, spec, None, materials, notes)
    mesh = with_phases(folder, spec, mesh, materials, None, None, notes)
    grips = find_grips(mesh, spec.grips, filmed=False, ragged=False)
    travel, force = timeline.without_frames(spec, record, notes)
    return _Loading(mesh, grips, rigid_motions(grips, travel), travel, force)


def _filmed(
    folder: Path,
    spec: schema.SpecimenSpec,
    materials: Sequence[str],
    series: Series,
    record: records.Record | None,
    notes: Notes,
) -> _Loading:
    pairing = record and timeline.pair(record, series, notes)
    frames = timeline.choose_frames(series, pairing, spec.steps, notes)
    dic = series.read(frames, notes)
    mesh, pitch = specimen_mesh(folder, spec, dic, materials, notes), spacing(dic.points)
    thickness = np.ptp(np.asarray(mesh.points)[:, 2])
    slips.check_scale(dic.points, pitch, thickness, not spec.pixels_per_mm, notes)
    if drawn := bool(spec.mesh or spec.outline):
        slips.check_overlap(mesh, dic.points, pitch, notes)
    mesh = with_phases(folder, spec, mesh, materials, series, dic, notes)

    grips = find_grips(mesh, spec.grips, filmed=True, ragged=not drawn)
    motions = _motions(mesh, grips, dic, pitch, spec, record, pairing, frames)
    travel, force, kept = _paired(grips, motions, pairing, frames, series, notes)
    seen = locate(mesh, dic.points).found
    if not seen.all():
        notes.say(f"{np.sum(~seen):,} DIC points lie off the mesh, and serve only the grips.")
    dic = Measured(dic.points[seen], dic.displacements[np.ix_(kept, seen)], dic.to_specimen)
    if len(grips) == 2:
        slips.check_contraction(dic, notes)
    return _Loading(mesh, grips, [it[kept] for it in motions], travel, force, pairing, dic)


def _series(folder: Path, spec: schema.SpecimenSpec) -> Series | None:
    if spec.dic is None:
        return None
    others = [
        folder / it.file for it in (spec.force, spec.phases, spec.stretch_path) if it and it.file
    ]
    return Series(folder, spec.dic, spec.pixels_per_mm, others)


def _record(
    folder: Path, spec: schema.SpecimenSpec, series: Series | None, notes: Notes
) -> records.Record | None:
    force = spec.force or schema.ForceSpec()
    own_file = force.values is not None or (force.file and not force.file.lower().endswith(".npz"))
    if series is not None and "instron_force" in series.archive and not own_file:
        values = force.sign * series.archive["instron_force"]
        travel = series.archive.get("instron_disp")
        return records.Record(values, str(series.paths[0]), force, travel=travel)
    if spec.force is None:
        notes.warn("No force is given. Displacements alone can't fix how stiff a material is.")
        return None
    return records.read_record(folder, force, notes)


def _motions(
    mesh: Mesh,
    grips: list[Grip],
    dic: Measured,
    pitch: float,
    spec: schema.SpecimenSpec,
    record: records.Record | None,
    pairing: timeline.Pairing | None,
    frames: list[int],
) -> list[Motion]:
    """Clamps take the machine's travel where it is known by frame, and otherwise the DIC's."""
    travel = None
    if all(grip.kind == "clamped" for grip in grips):
        if spec.travel is not None:
            if len(spec.travel) != len(frames):
                raise InputError(
                    f"There are {len(spec.travel)} values of travel for {len(frames)} load steps."
                )
            travel = np.array(spec.travel)
        elif (
            record
            and pairing
            and pairing.method != "travel"
            and pairing.forces is not None
            and record.has("travel")
        ):
            travel = records.travel_at(record, pairing.forces[frames])
    if travel is None:
        return [measured_motion(mesh, grip, dic, pitch) for grip in grips]
    return rigid_motions(grips, travel)


def _paired(
    grips: list[Grip],
    motions: list[Motion],
    pairing: timeline.Pairing | None,
    frames: list[int],
    series: Series,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Travel and force at the steps that are kept, and their indices."""
    outward = grips[-1].outward
    opposite = int(np.argmin([grip.outward @ outward for grip in grips]))
    near, far = (motions[index].mean(axis=1) @ outward for index in (opposite, -1))
    travel, kept = far - near, np.arange(len(frames))
    if pairing is None:
        return travel, None, kept
    notes.say(
        "Force is paired with the frames by "
        f"{'grip travel' if pairing.method == 'travel' else pairing.method}."
    )
    if pairing.forces is not None:
        return travel, pairing.forces[frames], kept
    assert pairing.branch is not None
    # With one grip at rest, the crosshead moves just as the other does.
    still, moving = sorted((near, far), key=lambda it: np.abs(it).max())
    crosshead = np.abs(moving if np.abs(still).max() < 0.05 * np.abs(moving).max() else travel)
    force = records.force_at(pairing.branch, crosshead)
    kept = kept[: timeline.loading_steps(crosshead, notes)]
    kept = kept[timeline.with_force(force[kept], [series.name(frames[it]) for it in kept], notes)]
    if crosshead.max() < 0.8 * pairing.branch[0][-1] and series.spec.frames is None:
        notes.warn(
            f"The filmed edges move {crosshead.max():.3g} mm, and the "
            f"machine {pairing.branch[0][-1]:.3g} mm. "
            "Pairing by travel holds only if those edges are at the clamps, and the scale is right."
        )
    return travel[kept], force[kept], kept
