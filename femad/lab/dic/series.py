"""A series of DIC frames, in the specimen's plane and in mm."""

import glob
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from femad._errors import InputError
from femad.lab import limits, schema
from femad.lab.dic.archive import archived_frame, read_archive
from femad.lab.dic.layouts import Frame, read_frame
from femad.lab.notes import Notes
from femad.learn.experiments.surface import Points

_SAME_POINT = 1e-3  # in spacings: what rounding in a file may move a point by
_REPEATED = 0.2  # of the rows: more than a few doubled points, so the file holds several sets
_FLAT = 0.05  # a surface's depth over its width, beyond which it is no plate
_STILL = 0.01  # of the largest motion: a reference frame shows only noise
_STILL_STEP = 0.2  # the same, of an even step, since a long film's first step is small too
_MOVED_POINT = 20  # times `_SAME_POINT`, for a coordinate less a displacement, both rounded
_PROBES = 2000  # points; their median spacing is good to a per cent


@dataclass
class Measured:
    """Displacements are NaN where a point was lost in a frame."""

    points: Points
    displacements: Float[np.ndarray, "frames points 2"]
    to_specimen: Callable[[Points], Points]  # from the coordinates of the files
    to_files: Callable[[Points], Points]
    heights: Float[np.ndarray, "frames points"] | None = None  # a stereo system's motion in z

    def at(self, frames: np.ndarray, points: np.ndarray) -> "Measured":
        """Some of it. A frame of -1 is one that wasn't filmed."""

        def picked(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, np.nan * values[:1]])[np.ix_(frames, points)]

        heights = None if self.heights is None else picked(self.heights)
        return replace(
            self,
            points=self.points[points],
            displacements=picked(self.displacements),
            heights=heights,
        )


class Series:
    """The frames of a specimen. Each is read when it is needed."""

    def __init__(
        self,
        folder: Path,
        spec: schema.DicSpec,
        pixels_per_mm: float | None,
        others: Collection[Path] = (),
    ):
        self.spec, self.pixels_per_mm = spec, pixels_per_mm
        self._own_points = None if spec.coordinates is None else folder / spec.coordinates
        self._notes, others = Notes(), [*others, self._own_points]
        self.paths = [
            path
            for pattern in spec.files
            for path in matching(folder, pattern)
            if path not in others
        ]
        is_archive = self.paths and self.paths[0].suffix.lower() == ".npz"
        self.archive = read_archive(self.paths) if is_archive else {}
        self.count = len(self.archive["DIC_disp"]) if self.archive else len(self.paths)
        if not self.count:
            raise InputError(f"dic = {spec.files} matches no frame in {folder}. Check the pattern.")
        raw = {index: self._read_file(index) for index in {0, self.count - 1}}
        self._first, self._sum = raw[0], (0, raw[0])
        self._is_deformed = _moves_with_specimen(raw[0], raw[self.count - 1])
        if self._is_deformed:
            self._notes.say("x and y move with the specimen, so x - u and y - v are the reference.")
        if self._first.is_tracked:
            self._notes.say("The frames hold current positions, and the first is the reference.")
        self._ends = {index: self._read(index, frame) for index, frame in raw.items()}

    @property
    def starts_at_rest(self) -> bool:
        """Whether the first frame is a reference, with no more motion than noise."""
        first, last = (np.linalg.norm(self._ends[end].displacements) for end in (0, self.count - 1))
        return bool(
            self.count > 1
            and first <= min(_STILL, _STILL_STEP / self.count) * max(last, self._midway)
        )

    @cached_property
    def _midway(self) -> float:
        """The motion halfway through, since a cycle may end where it began."""
        return float(np.linalg.norm(self._read(self.count // 2).displacements))

    @property
    def numbers(self) -> list[int] | None:
        """The last number in each file's name, if they tell the frames apart."""
        digits = [re.findall(r"\d+", path.stem) for path in self.paths]
        varying = [
            column
            for column in zip(*(each[::-1] for each in digits))
            if len(set(column)) == self.count
        ]
        return [int(values) for values in varying[0]] if varying and not self.archive else None

    def name(self, index: int) -> str:
        if self.archive:
            return f"{self.paths[0].name}, frame {index + 1}"
        return self.paths[index].name

    def read(self, indices: Sequence[int], notes: Notes) -> Measured:
        first = self._ends[0] if len(self._ends[0].positions) >= 4 else self._ends[self.count - 1]
        tolerance = _SAME_POINT * spacing(first.identity) if len(first.identity) >= 4 else 0.0
        identity, positions, rows, lost = np.zeros((0, 2)), first.positions[:0], [], 0
        for index in indices:
            frame = self._ends.get(index) or self._read(index)
            same_columns = frame.positions.shape[1] == first.positions.shape[1]
            if frame.in_pixels != first.in_pixels or not same_columns:
                raise InputError(
                    f"{self.name(index)}: has other units or columns than the first frame."
                )
            if len(frame.positions) < 4:
                raise InputError(
                    f"{self.name(index)}: has under four valid points. "
                    "Leave it out with dic.frames."
                )
            if not np.isclose(ratio := frame.scale / first.scale, 1):
                frame = frame._replace(
                    **{key: getattr(frame, key) * ratio for key in Frame._fields[:3]}
                )
            slots = _match(identity, frame, tolerance, self.name(index))
            new = slots < 0
            slots[new] = len(identity) + np.arange(new.sum())
            identity = np.concatenate([identity, frame.identity[new]])
            positions = np.concatenate([positions, frame.positions[new]])
            limits.check_count(
                self.name(index),
                len(identity) * len(indices),
                limits.MAX_DIC_VALUES,
                "points times frames",
                "Set fewer steps.",
            )
            rows.append((slots, frame.displacements))
            lost += frame.lost

        down = (self.spec.y_direction or ("down" if first.y_down else "up")) == "down"
        turn, lift = _plane(positions, notes)
        # With y down, z points away from the cameras.
        scales = first.scale * np.array([1.0, -1.0, -1.0] if down else [1.0] * 3)[: len(turn)]
        centre = positions.mean(axis=0)
        axes, shift = turn * scales, (centre[:2] - self.spec.origin) * scales[:2]

        def placed(points: np.ndarray) -> Points:
            return (points - centre) @ axes[:, :2] + shift

        def in_files(points: Points) -> Points:
            return ((points - shift) @ np.linalg.pinv(axes[:, :2]) + centre)[:, :2]

        # One order for the points, so that the order of the rows can't change a result.
        order = np.lexsort(identity.T)
        rank = np.argsort(order)
        displacements = np.full((len(rows), len(identity), len(turn)), np.nan)
        for target, (slots, values) in zip(displacements, rows):
            target[rank[slots]] = values @ axes
        unit = f"units of {first.scale:g} mm"
        if first.in_pixels:
            unit = f"pixels at {self.pixels_per_mm:g} per mm"
        notes.say(
            f"DIC: {first.software}, {len(identity):,} points, in {unit}, "
            f"y {'down' if down else 'up'}. {lost:,} values are flagged or empty, and "
            f"{np.isnan(displacements[..., 0]).mean():.1%} are lost in all."
        )
        notes.take(self._notes)
        heights = displacements[..., 2] if len(turn) == 3 else None
        return Measured(
            placed(positions[order]),
            displacements[..., :2],
            lambda xy: placed(lift(xy)),
            in_files,
            heights,
        )

    def _read(self, index: int, frame: Frame | None = None) -> Frame:
        """With reference positions, and the whole motion from there."""
        if self.spec.increments:
            done, total = self._sum if self._sum[0] <= index else (0, self._first)
            for later in range(done + 1, index + 1):
                total = _added(total, self._read_file(later), self.name(later))
            self._sum = index, total
            return total
        frame = frame or self._read_file(index)
        if frame.is_tracked:
            first, shared = _common(self._first, frame)
            if len(frame.positions) + frame.lost != len(self._first.positions) + self._first.lost:
                raise InputError(
                    f"{self.name(index)}: must list the first frame's points, in its order."
                )
            positions = self._first.positions[first]
            return frame._replace(
                positions=positions,
                displacements=frame.positions[shared] - positions,
                identity=positions[:, :2],
            )
        if self._is_deformed:
            positions = frame.positions - frame.displacements
            identity = frame.identity if frame.has_pixels else positions[:, :2]
            return frame._replace(positions=positions, identity=identity)
        return frame

    def _read_file(self, index: int) -> Frame:
        if self.archive:
            return archived_frame(self.archive, index)
        return read_frame(
            self.paths[index], self.spec, self.pixels_per_mm, self._own_points, self._notes
        )


def matching(folder: Path, pattern: str) -> list[Path]:
    """The files of a pattern, in natural order: frame2 before frame10."""
    pattern = pattern.replace("\\", "/")
    literal = pattern.replace("[", "[[]")
    names = glob.glob(literal, root_dir=folder) or glob.glob(pattern, root_dir=folder)

    def natural(name: str) -> list:
        return [
            int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", name)
        ]

    return [folder / name for name in sorted(names, key=natural)]


def spacing(points: Points) -> float:
    """The pitch of a square grid with the same density of points."""
    probes = points[:: max(1, len(points) // _PROBES)]
    count = min(8, len(points) - 1)
    reach = np.median(KDTree(points, balanced_tree=False).query(probes, count + 1)[0].max(axis=1))
    return float(reach / np.sqrt(count / 4))


def _common(first: Frame, second: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The indices in each frame of the points that both have."""
    if min(len(first.identity), len(second.identity)) < 4:
        return np.zeros(0, int), np.zeros(0, int)
    reach = _SAME_POINT * spacing(first.identity)
    distances, slots = KDTree(first.identity).query(second.identity, distance_upper_bound=reach)
    return np.asarray(slots)[np.isfinite(distances)], np.flatnonzero(np.isfinite(distances))


def _added(total: Frame, step: Frame, name: str) -> Frame:
    before, later = _common(total, step)
    if 2 * len(later) < len(step.identity):
        raise InputError(
            f"{name}: has other points than the frame before, so increments can't be added."
        )
    moved = total.displacements[before] + step.displacements[later]
    return step._replace(
        positions=step.positions[later], displacements=moved, identity=step.identity[later]
    )


def _moves_with_specimen(first: Frame, last: Frame) -> bool:
    if first.has_pixels and len((pairs := _common(first, last))[0]):
        drift, motion = (
            now[pairs[1]] - before[pairs[0]] for now, before in zip(last[:2], first[:2])
        )
        return bool(np.linalg.norm(drift - motion) < np.linalg.norm(drift))
    undone = [f._replace(identity=(f.positions - f.displacements)[:, :2]) for f in (first, last)]
    as_given, as_undone = len(_common(first, last)[0]), len(_common(*undone)[0])
    return not first.is_tracked and as_undone > max(as_given, len(last.identity) / 2)


def _match(known: Points, frame: Frame, tolerance: float, name: str) -> np.ndarray:
    """Each point's index among those seen before, or -1."""
    if np.array_equal(known, frame.identity):
        return np.arange(len(known))
    if not len(known):
        rows = frame.identity[np.lexsort(frame.identity.T)]
        if np.mean((np.diff(rows, axis=0) == 0).all(axis=1)) > _REPEATED:
            if len(np.unique(frame.positions, axis=0)) == len(rows):
                raise InputError(
                    f"{name}: holds several layers in z. Volume data isn't supported, so export "
                    "the points of one face."
                )
            raise InputError(
                f"{name}: lists many points more than once. Give one file for each frame."
            )
        return np.full(len(frame.identity), -1)
    tree = KDTree(known, balanced_tree=False)
    distances, slots = tree.query(frame.identity, distance_upper_bound=tolerance)
    if np.isinf(distances).mean() > 0.5:
        moved = tree.query(frame.identity - frame.displacements[:, :2])[0]
        if np.median(moved) < _MOVED_POINT * tolerance:
            raise InputError(
                f"{name}: x and y move with the specimen. Export the undeformed coordinates."
            )
    return np.where(np.isinf(distances), -1, slots)


def _plane(
    positions: np.ndarray, notes: Notes
) -> tuple[np.ndarray, Callable[[Points], np.ndarray]]:
    """The specimen's axes in the files' coordinates, and a map from x and y onto its plane."""
    if positions.shape[1] == 2:
        return np.eye(2), lambda points: points
    centre = positions.mean(axis=0)
    spreads, axes = np.linalg.eigh(np.cov(positions.T))
    normal = axes[:, 0] * np.copysign(1, axes[2, 0])
    tilt = np.degrees(np.arccos(min(normal[2], 1)))
    notes.say(f"The surface is tilted by {tilt:.1f} degrees, and was turned into the x-y plane.")
    if spreads[0] > _FLAT**2 * spreads[1]:
        notes.warn("The stereo surface isn't flat, but femad treats it as a flat plate.")
    turn = Rotation.align_vectors([[0.0, 0.0, 1.0]], [normal])[0].as_matrix()

    def lift(points: Points) -> np.ndarray:
        return np.column_stack([points, centre[2] - (points - centre[:2]) @ normal[:2] / normal[2]])

    return turn.T, lift
