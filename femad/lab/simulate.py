"""Virtual experiments, written as the files that a lab would have."""

import csv
import io
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import tomli_w
from pydantic import Field

from femad._arrays import require_float64
from femad._errors import InputError, SolveError, suggest
from femad._files import safe_names, write_text
from femad.fem.mesh.mesh import extrude, grid
from femad.lab import limits, schema
from femad.lab.grips import boundary_conditions, find_grips, rigid_motions
from femad.lab.materials import make_law
from femad.lab.meshing.outline import corners_of, default_cell_size, mesh_outline
from femad.lab.meshing.phases import PhaseMap, read_phases, with_phase_map
from femad.lab.notes import Notes
from femad.lab.schema import NonNegative, Positive
from femad.lab.toml_files import read_toml
from femad.learn.experiments import Specimen
from femad.learn.observations import Displacements, Forces
from femad.learn.predict import predict
from femad.learn.surface import Points, locate
from femad.models.files import save


class Inclusion(schema.Ellipse):
    material: str


class Virtual(schema.Section):
    name: schema.Name
    role: schema.Role = "train"
    material: str | None = None  # of all that no inclusion covers; by default the first
    thickness: Positive
    outline: schema.OutlineSpec
    inclusions: tuple[Inclusion, ...] = ()
    phases: schema.PhasesSpec | None = None
    grips: tuple[str, str] = ("bottom", "top")
    clamped: bool = False
    travel: float
    steps: Annotated[int, Field(gt=0, le=10_000)] = 8
    cell_size: Positive | None = None  # of the fit; the simulation's is finer by `refinement`
    refinement: Annotated[float, Field(ge=1)] = 1.5
    dic_spacing: Positive | None = None
    noise: NonNegative = 0.02  # mm
    noise_length: NonNegative = 0.0  # mm, over which the noise is correlated
    force_noise: NonNegative = 0.003  # of the largest force
    lost: Annotated[float, Field(ge=0, lt=0.9)] = 0.02


class Design(schema.Section):
    version: int = schema.VERSION
    seed: Annotated[int, Field(ge=0)] = 0
    materials: Annotated[dict[schema.Name, schema.MaterialSpec], Field(min_length=1)]
    specimens: Annotated[list[Virtual], Field(min_length=1)]


def simulate(design: str | PathLike[str], out: str | PathLike[str]) -> Path:
    """Run the virtual experiment of a design file, and return the path of its study file.

    `out` gets DIC frames, forces, phases, `study.toml`, and the laws in `true_model.json`.
    """
    require_float64()
    path, out = Path(design), Path(out)
    spec = read_toml(path, Design)
    folders = safe_names(it.name for it in spec.specimens)
    for taken in (out / it for it in ("study.toml", *folders.values())):
        if taken.exists():
            raise InputError(f"{taken}: exists already. Simulate into another folder.")
    try:
        laws = {name: make_law(name, it, 0, known=True) for name, it in spec.materials.items()}
        built = [_build(path.parent, it, list(laws)) for it in spec.specimens]
        found = predict(laws, [specimen for specimen, _ in built])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if failures := [it.failure for it in found.values() if it.failure]:
        raise SolveError(f"{path}: {failures[0]}")

    rng, entries = np.random.default_rng(spec.seed), []
    for virtual, (specimen, phase_map) in zip(spec.specimens, built):
        folder, (force, displacements) = folders[virtual.name], found[virtual.name].values
        points = specimen.observations[1].points  # pyright: ignore[reportAttributeAccessIssue]
        _write_measurements(out / folder, virtual, points, displacements, force, rng)
        entry = virtual.model_dump(
            mode="json",
            include={"name", "role", "thickness", "outline", "steps", "cell_size"},
            exclude_none=True,
        )
        kind = "clamped" if virtual.clamped else "measured"
        entry |= {
            "dic": f"{folder}/frame*.csv",
            "force": f"{folder}/force.csv",
            "grips": [{"edge": it, "kind": kind} for it in virtual.grips],
        }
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
        "materials": dict.fromkeys(laws, "white-box"),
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
    waves = rng.normal(0, 1 / length, (2, 200))
    shifts = rng.uniform(0, 2 * np.pi, (1, 200))
    return size * np.cos(points @ waves + shifts) @ rng.normal(0, 0.1, (200, 2))


def _build(folder: Path, virtual: Virtual, materials: list[str]) -> tuple[Specimen, PhaseMap]:
    size = (virtual.cell_size or default_cell_size(virtual.outline)) / virtual.refinement
    mesh = extrude(*mesh_outline(virtual.outline, size), virtual.thickness, mirror=True)
    phase_map = _phase_map(folder, virtual, materials)
    mesh = with_phase_map(mesh, phase_map)
    grips = find_grips(
        mesh, [schema.GripSpec(edge=it) for it in virtual.grips], filmed=False, ragged=False
    )
    grips = [it._replace(kind="clamped" if virtual.clamped else "measured") for it in grips]
    bc = boundary_conditions(mesh, grips, rigid_motions(grips, _travel(virtual)), None)
    points = _camera_grid(virtual, 1)
    points = points[locate(mesh, points).found]
    unknown = np.ones((virtual.steps, len(points), 2))
    force = Forces(mesh, grips[1].nodes, unknown[:, 0, 0], direction=[*grips[1].outward, 0])
    observations = [force, Displacements(mesh, points, unknown)]
    return Specimen(virtual.name, mesh, bc, observations), phase_map


def _travel(virtual: Virtual) -> np.ndarray:
    return virtual.travel * np.arange(1, virtual.steps + 1) / virtual.steps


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
    return grid(*(np.linspace(it.min(), it.max(), int(n)) for it, n in zip(corners.T, counts)))[0]


def _phase_map(folder: Path, virtual: Virtual, materials: list[str]) -> PhaseMap:
    for name in filter(None, [virtual.material, *(it.material for it in virtual.inclusions)]):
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
        for it in virtual.inclusions:
            local = ((points - it.centre) @ [1, 1j]) * np.exp(-1j * np.radians(it.angle))
            names[np.hypot(local.real / it.radii[0], local.imag / it.radii[1]) <= 1] = it.material
        return names

    return at


def _write_measurements(
    folder: Path,
    virtual: Virtual,
    points: Points,
    displacements: np.ndarray,
    force: np.ndarray,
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
    noisy = force + rng.normal(0, virtual.force_noise * np.abs(force).max(), len(force))
    rows = np.column_stack([np.arange(1, len(force) + 1), _travel(virtual), noisy])
    _write_csv(
        folder / "force.csv", ("frame", "travel [mm]", "force [N]"), np.char.mod("%.8g", rows)
    )


def _write_csv(path: Path, header: tuple[str, ...], rows: Iterable[Any]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    write_text(path, text.getvalue())
