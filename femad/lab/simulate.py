"""Virtual experiments, written as the files that a lab would have."""

import csv
import io
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from femad._arrays import require_float64
from femad._errors import InputError, SolveError, suggest
from femad._files import safe_names, write_text
from femad.fem.mesh.interfaces import PhaseMap, with_phase_map
from femad.fem.mesh.mesh import extrude, grid
from femad.lab import limits, schema
from femad.lab.design import Design, Virtual, VirtualGrip
from femad.lab.grips import boundary_conditions, find_grips, rigid_motion
from femad.lab.materials import make_law
from femad.lab.meshing.outline import corners_of, default_cell_size, mesh_outline
from femad.lab.meshing.phases import read_phases
from femad.lab.notes import Notes
from femad.lab.toml_files import read_toml
from femad.learn.experiments import Specimen
from femad.learn.observations import Displacements, Forces
from femad.learn.predict import predict
from femad.learn.surface import Points, locate
from femad.models.files import save
from femad.models.law import AbstractInvariantLaw, AbstractLaw
from femad.models.laws.history import Mullins, Relaxing
from femad.models.laws.wrapper import layers

_SOFT_VOLUME = 100.0  # in shear moduli: a test can hardly tell a stiffer volume from a rigid one
_WAVES = 200  # random ones, whose sum is Gaussian enough


def simulate(design: str | PathLike[str], out: str | PathLike[str]) -> Path:
    """Run the virtual experiment of a design file.

    Args:
        design: The TOML file.
        out: The folder for DIC frames, forces, phases, `study.toml`, and the laws in
            `true_model.json`.

    Returns:
        The path of the study file.
    """
    require_float64()
    path, out = Path(design), Path(out)
    spec = read_toml(path, Design)
    folders = safe_names(virtual.name for virtual in spec.specimens)
    for taken in (out / entry for entry in ("study.toml", *folders.values())):
        if taken.exists():
            raise InputError(f"{taken}: exists already. Simulate into another folder.")
    try:
        laws = {
            name: make_law(name, material, 0, known=True)
            for name, material in spec.materials.items()
        }
        built = [_build(path.parent, virtual, list(laws)) for virtual in spec.specimens]
        found = predict(laws, [specimen for specimen, _ in built])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if failures := [prediction.failure for prediction in found.values() if prediction.failure]:
        raise SolveError(f"{path}: {failures[0]}")

    rng, entries = np.random.default_rng(spec.seed), []
    for virtual, (specimen, phase_map) in zip(spec.specimens, built):
        folder, (*forces, displacements) = folders[virtual.name], found[virtual.name].values
        points = specimen.observations[-1].points  # pyright: ignore[reportAttributeAccessIssue]
        _write_measurements(out / folder, virtual, points, displacements, forces, rng)
        entry = virtual.model_dump(
            mode="json",
            include={"name", "role", "thickness", "outline", "steps", "cell_size", "plane"}
            - ({"steps"} if virtual.protocol else set()),
            exclude_none=True,
        )
        grips: list[dict[str, Any]] = [
            {"edge": grip.edge, "kind": _kind(virtual, grip)} for grip in virtual.grips
        ]
        *others, _ = moving = _travels(virtual)
        for index in others:
            grips[index]["force"] = f"{folder}/force{index + 1}.csv"
        last = entry if max(moving) == len(grips) - 1 else grips[max(moving)]
        last["force"] = f"{folder}/force.csv"
        entry |= {"dic": f"{folder}/frame*.csv", "grips": grips}
        if len(laws) > 1:
            fine = _camera_grid(virtual, 2)
            rows = [
                (f"{x:.6g}", f"{y:.6g}", list(laws).index(name))
                for (x, y), name in zip(fine, phase_map(fine))
            ]
            _write_csv(out / folder / "phases.csv", ("x [mm]", "y [mm]", "material"), rows)
            entry["phases"] = {
                "file": f"{folder}/phases.csv",
                "labels": {name: i for i, name in enumerate(laws)},
            }
        entries.append(entry)
    save(out / "true_model.json", laws)
    study = {
        "version": schema.VERSION,
        "materials": {name: _to_learn(law) for name, law in laws.items()},
        "specimens": entries,
    }
    write_text(
        out / "study.toml",
        "# Simulated data. The true laws are in true_model.json.\n" + tomli_w.dumps(study),
    )
    return out / "study.toml"


def _dic_noise(points: Points, size: float, length: float, rng: np.random.Generator) -> Points:
    """Gaussian noise, whose correlation falls off as `exp(-d^2 / (2 length^2))`."""
    if not length:
        return rng.normal(0, size, points.shape)
    waves = rng.normal(0, 1 / length, (2, _WAVES))
    shifts = rng.uniform(0, 2 * np.pi, (1, _WAVES))
    return size * np.cos(points @ waves + shifts) @ rng.normal(0, np.sqrt(2 / _WAVES), (_WAVES, 2))


def _build(folder: Path, virtual: Virtual, materials: list[str]) -> tuple[Specimen, PhaseMap]:
    size = (virtual.cell_size or default_cell_size(virtual.outline)) / virtual.refinement
    mesh = extrude(*mesh_outline(virtual.outline, size), virtual.thickness, mirror=True)
    phase_map = _phase_map(folder, virtual, materials)
    mesh = with_phase_map(mesh, phase_map, may_move=True)
    specs = [
        schema.GripSpec(edge=grip.edge, kind="sliding" if grip.kind == "sliding" else None)
        for grip in virtual.grips
    ]
    grips = find_grips(mesh, specs, filmed=False, ragged=False)
    grips = [grip._replace(kind=_kind(virtual, own)) for grip, own in zip(grips, virtual.grips)]
    travels, (time, shares) = _travels(virtual), _course(virtual)
    motions = [
        rigid_motion(grip, travels.get(index, 0 * shares)) for index, grip in enumerate(grips)
    ]
    bc = boundary_conditions(mesh, grips, motions, {}, virtual.plane)
    points = _camera_grid(virtual, 1)
    points = points[locate(mesh, points).found]
    unknown = np.ones((len(shares), len(points), 2))
    forces = [
        Forces(mesh, grips[i].nodes, unknown[:, 0, 0], direction=[*grips[i].outward, 0])
        for i in travels
    ]
    return Specimen(
        virtual.name, mesh, bc, [*forces, Displacements(mesh, points, unknown)], time=time
    ), phase_map


def _kind(virtual: Virtual, grip: VirtualGrip) -> str:
    return grip.kind or ("clamped" if virtual.clamped else "measured")


def _course(virtual: Virtual) -> tuple[np.ndarray | None, np.ndarray]:
    """The time of each step, and the share of the travel. Each leg of a protocol has `steps`."""
    even = np.arange(1, virtual.steps + 1) / virtual.steps
    if virtual.protocol is None:
        return None, even
    times, shares = np.array([(0.0, 0.0), *virtual.protocol]).T
    if (np.diff(times) <= 0).any():
        raise InputError(f'"{virtual.name}": the times of the protocol must rise.')
    # A hold is filmed more often at its start, where it relaxes fastest.
    legs = np.where(np.diff(shares)[:, None] == 0, even**2, even)
    time = (times[:-1, None] + np.diff(times)[:, None] * legs).ravel()
    return time, np.interp(time, times, shares)


def _travels(virtual: Virtual) -> dict[int, np.ndarray]:
    """Of each grip that moves, by its index."""
    given = [grip.travel for grip in virtual.grips]
    given[-1] = virtual.travel if given[-1] is None else given[-1]
    if not any(given):
        raise InputError(
            f'"{virtual.name}": the key "travel" is missing. Add it, or give it to a grip.'
        )
    return {
        index: travel * _course(virtual)[1]
        for index, travel in enumerate(given)
        if travel is not None
    }


def _to_learn(law: AbstractLaw) -> str | dict[str, Any]:
    """A material of the study that could find this law."""
    keys: dict[str, Any] = {"fibres": len(law._fibres)} if len(law._fibres) else {}
    for layer in layers(law):
        keys |= {"relaxation": len(layer.times)} if isinstance(layer, Relaxing) else {}
        keys |= {"mullins": True} if isinstance(layer, Mullins) else {}
    keys |= (
        {"compressible": True}
        if law._bulk is not None and law._bulk < _SOFT_VOLUME * law._modulus
        else {}
    )
    name = "white-box" if isinstance(layers(law)[-1], AbstractInvariantLaw) else "library"
    return {"law": name, **keys} if keys else name


def _camera_grid(virtual: Virtual, refinement: int) -> Points:
    corners = corners_of(virtual.outline)
    pitch = (
        virtual.dic_spacing or virtual.cell_size or default_cell_size(virtual.outline)
    ) / refinement
    counts = np.maximum(np.round(np.ptp(corners, axis=0) / pitch), 3) + 1
    limits.check_count(
        virtual.name,
        counts.prod() * virtual.steps,
        limits.MAX_DIC_VALUES,
        "points times frames",
        "Raise dic_spacing.",
    )
    return grid(
        *(np.linspace(span.min(), span.max(), int(n)) for span, n in zip(corners.T, counts))
    )[0]


def _phase_map(folder: Path, virtual: Virtual, materials: list[str]) -> PhaseMap:
    for name in filter(
        None, [virtual.material, *(inclusion.material for inclusion in virtual.inclusions)]
    ):
        if name not in materials:
            raise InputError(
                f'"{virtual.name}" is made of "{name}", which has no '
                f"law. {suggest(name, materials)}"
            )
    if virtual.phases is not None and virtual.phases.file:
        corners = corners_of(virtual.outline)
        bounds = np.stack([corners.min(axis=0), corners.max(axis=0)])
        return read_phases(
            folder / virtual.phases.file, virtual.phases, materials, np.asarray, bounds, Notes()
        )

    def at(points: Points) -> np.ndarray:
        names = np.full(len(points), virtual.material or materials[0], dtype=object)
        for inclusion in virtual.inclusions:
            local = ((points - inclusion.centre) @ [1, 1j]) * np.exp(
                -1j * np.radians(inclusion.angle)
            )
            names[
                np.hypot(local.real / inclusion.radii[0], local.imag / inclusion.radii[1]) <= 1
            ] = inclusion.material
        return names

    return at


def _write_measurements(
    folder: Path,
    virtual: Virtual,
    points: Points,
    displacements: np.ndarray,
    forces: list[np.ndarray],
    rng: np.random.Generator,
) -> None:
    for frame, exact in enumerate(displacements, 1):
        noisy = exact + _dic_noise(points, virtual.noise, virtual.noise_length, rng)
        rows = np.column_stack([points, noisy])[rng.random(len(points)) >= virtual.lost]
        _write_csv(
            folder / f"frame{frame}.csv",
            ("x [mm]", "y [mm]", "u [mm]", "v [mm]"),
            np.char.mod("%.8g", rows),
        )
    travels, time = _travels(virtual), _course(virtual)[0]
    for (index, travel), force in zip(travels.items(), forces):
        noisy = force + rng.normal(0, virtual.force_noise * np.abs(force).max(), len(force))
        columns = {"frame": np.arange(1, len(force) + 1), "travel [mm]": travel, "force [N]": noisy}
        columns |= {} if time is None else {"time [s]": time}
        name = "force.csv" if index == max(travels) else f"force{index + 1}.csv"
        _write_csv(folder / name, tuple(columns), np.char.mod("%.8g", np.c_[*columns.values()]))


def _write_csv(path: Path, header: tuple[str, ...], rows: Iterable[Any]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    write_text(path, text.getvalue())
