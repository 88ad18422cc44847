"""The load steps of a specimen that was filmed."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from femad._errors import InputError
from femad.fem.mesh.mesh import Mesh
from femad.lab import schema, slips
from femad.lab.dic.series import Measured, Series, spacing
from femad.lab.grip_motion import measured_motion, rough_motion
from femad.lab.grips import (
    Grip,
    Motion,
    find_grips,
    opposite,
    rigid_motion,
)
from femad.lab.loading import (
    DEFAULT_STEPS,
    STEPS_A_HOLD,
    Drive,
    Loading,
    Needs,
    given_time,
    opening,
    trace_of,
)
from femad.lab.meshing.geometry import specimen_mesh, with_phases
from femad.lab.notes import Notes
from femad.lab.records import pairing
from femad.lab.records.force import value_at
from femad.lab.records.pairing import Frames, Pairing
from femad.lab.records.stages import Values
from femad.learn.experiments.surface import locate

_AT_REST = 0.05  # of its partner's motion: a grip that moves less stands still
_AGREES, _ROUGHLY = 0.1, 0.5  # clamps against the DIC, in the camera's view and outside it
_FILMED_TRAVEL = 0.8  # of the machine's, below which the filmed edges aren't at the clamps


def filmed(
    folder: Path,
    spec: schema.SpecimenSpec,
    materials: Sequence[str],
    series: Series,
    drives: Mapping[int, Drive],
    needs: Needs,
    notes: Notes,
) -> Loading:
    pairings = {
        i: pairing.pair(d.record, series, needs.history, notes)
        for i, d in sorted(drives.items())
        if d.record
    }
    lead = pairings[max(pairings)] if pairings else None
    usable = pairing.usable_frames(series, list(pairings.values()), needs.history, notes)
    whole = needs.history and lead is not None and lead.force is not None

    def at(usable: Frames) -> tuple[Frames, Loading, Notes]:
        steps, time, remarks = (
            usable[pairing.spread(len(usable), spec.steps or DEFAULT_STEPS)],
            None,
            Notes(),
        )
        if whole and lead is not None:
            steps, time = pairing.in_time(
                usable, lead, spec.steps or DEFAULT_STEPS * 2 // 3, STEPS_A_HOLD
            )
        loading = _seen(
            folder, spec, materials, series, steps[steps >= 0], pairings, drives, remarks
        )
        if whole and lead is not None and time is not None:
            loading = _between_frames(loading, steps, time, lead)._replace(
                time=None if lead.time is None else time
            )
        return steps, loading, remarks

    steps, loading, of_steps = at(usable)
    if lead is not None and lead.force is not None and not series.spec.increments and not whole:
        slips.check_increments(
            lead.force[steps], opening(loading.grips, loading.motions, max(pairings))
        )
    kept = np.ones(len(steps), bool)
    all_rows = any(drive.record and drive.record.spec.all_rows for drive in drives.values())
    if not whole and not all_rows and not (needs.history and lead is None):
        # The frames themselves may show a hold or a return that the record couldn't place.
        kept = _on_first_loading(loading, max(pairings, default=-1), notes)
        if not kept[-1] and len(usable) > len(steps):
            steps, loading, of_steps = at(usable[usable <= steps[np.flatnonzero(kept)[-1]]])
            kept = _on_first_loading(loading, max(pairings, default=-1), notes)
    notes.take(of_steps)
    loading, kept = _with_forces(loading, steps, kept, pairings, series, whole, notes)
    if needs.history and not whole and lead is not None:
        notes.warn(
            "Only the first loading can be paired by travel. Give dic.frame_rate to use the rest."
        )
    if lead is None and (clock := pairing.frame_times(series)) is not None:
        loading = loading._replace(time=clock[steps])

    assert loading.dic is not None
    steps, seen = steps[kept], locate(loading.mesh, loading.dic.points).found
    reference = "the first is the reference" if series.starts_at_rest else "none is a reference"
    notes.say(
        f"{np.sum(steps >= 0)} of {series.count} frames are used, up to "
        f"{series.name(steps.max())}; {reference}."
    )
    if not seen.all():
        notes.say(f"{np.sum(~seen):,} DIC points lie off the mesh, and serve only the grips.")
    dic = loading.dic.at(np.flatnonzero(kept), np.flatnonzero(seen))
    if len(loading.grips) == 2:
        slips.check_contraction(dic, notes)
    time = loading.time[kept] if needs.history and loading.time is not None else None
    return loading._replace(
        motions=[motion[kept] for motion in loading.motions],
        forces={index: force[kept] for index, force in loading.forces.items()},
        time=time if spec.time is None else given_time(spec, len(steps)),
        dic=dic,
    )


def _seen(
    folder: Path,
    spec: schema.SpecimenSpec,
    materials: Sequence[str],
    series: Series,
    frames: Frames,
    pairings: Mapping[int, Pairing],
    drives: Mapping[int, Drive],
    notes: Notes,
) -> Loading:
    """The mesh, and the grips' motion in these frames."""
    dic = series.read(frames.tolist(), notes)
    mesh, pitch = specimen_mesh(folder, spec, dic, materials, notes), spacing(dic.points)
    thickness = np.ptp(np.asarray(mesh.points)[:, 2])
    slips.check_scale(dic.points, pitch, thickness, not spec.pixels_per_mm, notes)
    if drawn := bool(spec.mesh or spec.outline):
        slips.check_overlap(mesh, dic.points, pitch, notes)
    mesh = with_phases(folder, spec, mesh, materials, series, dic, notes)
    grips = find_grips(mesh, spec.grips, filmed=True, ragged=not drawn)

    travels = {}
    for index, drive in drives.items():
        known, travel = pairings.get(index), drive.travel
        if travel is None and known and known.travel is not None and known.force is not None:
            travel = known.travel[frames] * np.sign(known.travel[frames] @ known.force[frames])
        rigid = all(
            grips[k].kind in ("clamped", "sliding") for k in (index, opposite(grips, index))
        )
        if travel is not None and rigid:
            if len(travel) != len(frames):
                raise InputError(
                    f"There are {len(travel)} values of travel for {len(frames)} load steps."
                )
            travels[index] = travel
    return Loading(
        mesh, grips, _motions(mesh, grips, dic, pitch, travels, notes), {}, None, [], dic
    )


def _motions(
    mesh: Mesh,
    grips: list[Grip],
    dic: Measured,
    pitch: float,
    travels: Mapping[int, Values],
    notes: Notes,
) -> list[Motion]:
    """Clamps open by the machine's travel where that is known. The DIC says which of them moves."""
    driven, seen, unseen = (
        {k for index in travels for k in (index, opposite(grips, index))},
        [],
        set(),
    )
    for index, grip in enumerate(grips):
        try:
            seen.append(measured_motion(mesh, grip, dic, pitch))
        except InputError:
            if index not in driven:
                raise
            seen.append(rough_motion(mesh, grip, dic))
            unseen.add(index)
    motions = list(seen)
    for index, travel in travels.items():
        other = opposite(grips, index)
        is_rough, filmed = bool({index, other} & unseen), opening(grips, seen, index)
        if other in travels:  # each has its own
            motions[index], filmed = (
                rigid_motion(grips[index], travel),
                seen[index].mean(axis=1) @ grips[index].outward,
            )
        else:
            share = float(
                seen[index].mean(axis=1)
                @ grips[index].outward
                @ filmed
                / (filmed @ filmed + 1e-300)
            )
            share = (
                round(share)
                if abs(share - round(share)) < (_ROUGHLY / 2 if is_rough else _AT_REST)
                else share
            )
            motions[index] = rigid_motion(grips[index], share * travel)
            motions[other] = rigid_motion(grips[other], (1 - share) * travel)
        if np.linalg.norm(filmed - travel) > (_ROUGHLY if is_rough else _AGREES) * np.linalg.norm(
            travel
        ):
            notes.warn(
                f'The clamp "{grips[index].name}" travels {travel[-1]:.3g} mm, but the DIC shows '
                f"{filmed[-1]:.3g} mm. If the specimen slips or the machine gives, use kind = "
                '"measured".'
            )
    return motions


def _between_frames(loading: Loading, steps: Frames, time: Values, lead: Pairing) -> Loading:
    """With the steps that have no frame. There, the grips follow the machine's travel."""
    shown, course = steps >= 0, lead.course
    if shown.all() or loading.dic is None or course is None or course.time is None:
        return loading

    def filled(values: np.ndarray) -> np.ndarray:
        known = np.concatenate([0 * values[:1], values])
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(np.r_[-1e-9, time[shown]], known, k=1)(time)

    travel = 0 * time if course.travel is None else np.interp(time, course.time, course.travel)
    far = int(np.argmax(np.abs(travel[shown])))
    detour = (travel - filled(travel[shown])) / (travel[shown][far] or np.inf)
    motions = [filled(motion) + detour[:, None, None] * motion[far] for motion in loading.motions]
    frames = np.where(shown, np.cumsum(shown) - 1, -1)
    return loading._replace(
        motions=motions, dic=loading.dic.at(frames, np.arange(len(loading.dic.points)))
    )


def _on_first_loading(loading: Loading, index: int, notes: Notes) -> np.ndarray:
    index %= len(loading.grips)
    # With several axes, any of them may rest while another pulls.
    travel = opening(loading.grips, loading.motions, index)
    if len(loading.grips) > 2:
        every = [opening(loading.grips, loading.motions, k) for k in range(len(loading.grips))]
        travel = np.abs(every).sum(axis=0)
    return pairing.on_course(pairing.stages_of_frames(travel, None), False, notes)


def _with_forces(
    loading: Loading,
    steps: Frames,
    kept: np.ndarray,
    pairings: Mapping[int, Pairing],
    series: Series,
    whole: bool,
    notes: Notes,
) -> tuple[Loading, np.ndarray]:
    forces, traces, time = {}, [], loading.time
    for index, (method, by_frame, _, clock, _, course) in pairings.items():
        notes.say(f"Force is paired with the frames by {method}.")
        if by_frame is None:
            assert course is not None
            along, (travel, rows) = _crosshead(loading, index), course.loading(course.sense)
            if course.time is not None:
                time = np.interp(along, travel, course.time[rows])
            forces[index], kept = value_at(travel, course.force[rows], along), kept.copy()
            kept[kept] = pairing.with_force(forces[index][kept], steps[kept], series, notes)
            if along.max() < _FILMED_TRAVEL * travel[-1] and series.spec.frames is None:
                notes.warn(
                    f"The filmed edges move {along.max():.3g} mm, and the machine {travel[-1]:.3g} "
                    "mm. "
                    "Pairing by travel holds only if those edges are at the clamps, and the scale "
                    "is right."
                )
        elif course is not None and course.time is not None and clock is not None:
            along = clock[steps] if time is None else time
            forces[index] = np.interp(along, course.time, course.force)
        else:
            along, forces[index] = steps, by_frame[steps]
        if course is not None:
            traces.append(
                trace_of(course, (along[kept], forces[index][kept]), by_frame is not None, whole)
            )
    return loading._replace(forces=forces, traces=traces, time=time), kept


def _crosshead(loading: Loading, index: int) -> Values:
    """With one grip at rest, the crosshead moves just as the other does."""
    grips = loading.grips
    ends = (
        loading.motions[k].mean(axis=1) @ grips[index].outward
        for k in (index, opposite(grips, index))
    )
    still, moving = sorted(ends, key=lambda motion: np.abs(motion).max())
    at_rest = np.abs(still).max() < _AT_REST * np.abs(moving).max()
    return np.abs(moving if at_rest else moving - still)
