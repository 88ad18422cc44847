"""The folder of results."""

import tempfile
from pathlib import Path
from typing import Any

from femad._errors import InputError
from femad._files import write_json, write_text
from femad.models.files import save
from femad.output.metrics import metrics
from femad.output.report.page import render
from femad.output.results import Results
from femad.output.vtu import write_fields

MODEL, CHECKPOINT = "model.json", "checkpoint.npz"
_DERIVED = ("metrics.json", "report.html", "fields")


def claim(out: Path, *, overwrite: bool, resume: bool = False) -> None:
    """Make sure, before any work, that results can go here and will replace nothing unasked."""
    unfinished = (out / CHECKPOINT).exists()
    if unfinished and not (overwrite or resume):
        raise InputError(
            f"{out}: holds an unfinished fit. "
            "Add --resume to carry on, or --overwrite to start afresh."
        )
    earlier = [name for name in (MODEL, *_DERIVED) if (out / name).exists()]
    if earlier and not overwrite and not unfinished:
        raise InputError(
            f"{out}: holds an earlier result ({earlier[0]}). "
            "Choose another --out, or add --overwrite."
        )
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(
            f"{out}: can't be written to ({error.strerror}). Choose another --out."
        ) from None


def write_results(out: Path, results: Results) -> dict[str, Any]:
    """All is made in a scratch folder first, so old and new results never stand side by side."""
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as name:
        scratch = Path(name)
        save(scratch / MODEL, results.laws, trained_range=results.trained_range)
        if not (out / MODEL).exists():  # the laws are safe, whatever happens to the figures
            save(out / MODEL, results.laws, trained_range=results.trained_range)
        content = metrics(results)
        write_json(scratch / "metrics.json", content)
        write_fields(scratch / "fields", results)
        write_text(scratch / "report.html", render(results, content))
        for old in [
            out / "metrics.json",
            out / "report.html",
            *out.glob("fields/*.[0-9][0-9][0-9].vtu"),
            *out.glob("fields/*.pvd"),
        ]:
            old.unlink(missing_ok=True)
        for new in [
            scratch / MODEL,
            *scratch.glob("fields/*"),
            scratch / "report.html",
            scratch / "metrics.json",
        ]:
            (target := out / new.relative_to(scratch)).parent.mkdir(exist_ok=True)
            new.replace(target)
    (out / CHECKPOINT).unlink(missing_ok=True)
    return content
