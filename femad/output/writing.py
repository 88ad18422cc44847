"""Writing all results, whole or not at all."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from femad._files import inert, safe_names, write_csv, write_json, write_text
from femad._threads import ThreadPool
from femad.lab.study import Study
from femad.learn.experiments.specimen import Specimen
from femad.learn.infer.uncertainty import spreads_of
from femad.models.files import Stored, write_model
from femad.output.folder import has_checkpoint
from femad.output.metrics import metrics
from femad.output.report.canvas import save_figures
from femad.output.report.page import figures_of, pictures_of, render
from femad.output.results import Results
from femad.output.staging import avoid_users_files, curves_and_figures, staged
from femad.output.tables import write_curves, write_parameters
from femad.output.unlisted import CHECKPOINT, MODEL
from femad.output.vtu import write_fields


def write_results(out: Path, results: Results, figures: str | None = None) -> dict[str, Any]:
    """All is made in a scratch folder first, so old and new results never stand side by side.

    `figures` is the suffix of the files in which those are saved too.
    """
    inputs = results.study._files if results.study else ()
    with staged(out, "fit", inputs=inputs) as scratch:
        pictures = pictures_of(results)
        content = metrics(results)
        spreads = spreads_of(results.bands)
        spreads = {name: spread for name, spread in spreads.items() if name in results.laws}
        origin = {**_data_of(results), **results.origin} if results.fit else dict(results.origin)
        write_model(
            scratch / MODEL,
            Stored(dict(results.laws), dict(results.trained_range), origin, spreads),
        )
        _write_phases(scratch / "phases", results)
        write_parameters(scratch, results)
        write_curves(scratch / "curves", results)
        with ThreadPool(1) as aside:
            fields = aside.submit(write_fields, scratch / "fields", results)
            write_text(scratch / "report.html", render(results, pictures, content))
            fields.result()
        if figures is not None:
            save_figures(scratch / "figures", figures_of(results), figures)
        content["warnings"] += avoid_users_files(scratch, out, inputs)
        content["files"] = sorted(
            path.relative_to(scratch).as_posix() for path in curves_and_figures(scratch)
        )
        write_json(scratch / "metrics.json", content)
    if has_checkpoint(out):
        (out / CHECKPOINT).unlink()
    return content


def files_of_results(study: Study) -> list[str]:
    """Glob patterns for the files that `write_results` will write, but for curves and figures."""
    patterns = [MODEL, "metrics.json", "report.html", "parameters.csv", "parameters.tex"]
    labels = safe_names(experiment.name for experiment in study.experiments)
    for experiment in study.experiments:
        label = labels[experiment.name]
        if isinstance(experiment, Specimen):
            patterns += [f"fields/{label}.pvd", f"fields/{label}.[0-9][0-9][0-9].vtu"]
            if experiment.learn == "phases":
                patterns.append(f"phases/{label}.csv")
    return patterns


def _data_of(results: Results) -> dict[str, Any]:
    """The study, and each experiment with a digest of its measured values."""
    data = {}
    for name, prediction in results.predictions.items():
        measured = b"".join(
            np.ascontiguousarray(seen.measured).tobytes()
            for seen in prediction.experiment.measurements
        )
        data[name] = {
            "role": prediction.experiment.role,
            "sha256": hashlib.sha256(measured).hexdigest(),
        }
    study = results.study.path.name if results.study else None
    return {"study": study, "data": data}


def _write_phases(folder: Path, results: Results) -> None:
    """A row for each cell, in the DIC files' coordinates, so that a study can read them back."""
    labels = safe_names(results.predictions)
    for name, learned in results.maps.items():
        specimen, setup = results.predictions[name].experiment, results.setup(name)
        if learned.phases is None or not isinstance(specimen, Specimen):
            continue
        centres = np.asarray(specimen.mesh.points)[np.asarray(specimen.mesh.cells), :2].mean(axis=1)
        centres = setup.dic.to_files(centres) if setup and setup.dic else centres
        rows = [
            (f"{x:.8g}", f"{y:.8g}", inert(phase)) for (x, y), phase in zip(centres, learned.phases)
        ]
        write_csv(folder / f"{labels[name]}.csv", [("x", "y", "material"), *rows])
