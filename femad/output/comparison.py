"""The table and the page of a comparison."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from femad._files import inert, safe_names, write_csv, write_text
from femad.lab.comparison import Rival
from femad.lab.study import Study
from femad.learn.result import grade_of
from femad.output.records import records
from femad.output.report.canvas import MEASURED, PALETTE, legend, literal, panel, save_figures
from femad.output.report.charts import Figures
from femad.output.report.drawing import Picture
from femad.output.report.html import filled
from femad.output.results import Results
from femad.output.staging import avoid_users_files, staged
from femad.output.symbolic import formula
from femad.output.tables import cell

HEADINGS = ["Law", "Parameters", "Training error", "Test error", "Score", "Stable", "Verdict"]
_COLUMNS = *Rival._fields[:5], "stable_from", "stable_to", "verdict"


def write_comparison(
    out: Path, study: Study, rivals: Sequence[Rival], figures: str | None
) -> list[str]:
    """Returns a warning for each figure that had to take another name."""
    inputs = study._files
    with staged(out, "comparison", inputs=inputs) as scratch:
        _write(scratch, study, rivals, figures)
        return avoid_users_files(scratch, out, inputs)


def files_of_comparison(laws: Iterable[str]) -> list[str]:
    """The files that `write_comparison` will write, apart from the figures."""
    return ["comparison.csv", "comparison.html", *_model_files(laws).values()]


def _model_files(laws: Iterable[str]) -> dict[str, str]:
    names = {law: law.replace(":", "-") for law in laws}
    labels = safe_names(names.values())
    return {law: f"models/{labels[name]}.json" for law, name in names.items()}


def _write(out: Path, study: Study, rivals: Sequence[Rival], figures: str | None) -> None:
    fits = {rival.law: rival.fit for rival in rivals if rival.fit}
    for law, name in _model_files(fits).items():
        fits[law].save(out / name)
    rows = [
        [
            inert(rival.law),
            *map(cell, (*rival[1:5], *(rival.stable or (None, None)))),
            _verdict(rival),
        ]
        for rival in rivals
    ]
    drawn = _overlays({law: Results.of(fit, study) for law, fit in fits.items()})
    page = filled(
        "comparison.html.jinja",
        title=study.path.name,
        headings=HEADINGS,
        rows=map(in_words, rivals),
        images={name: Picture(figure, 110) for name, figure in drawn.items()},
        formulas={
            rival: {k: formula(law) for k, law in fit.laws.items()} for rival, fit in fits.items()
        },
    )
    write_text(out / "comparison.html", page)
    if figures is not None:
        save_figures(out / "figures", drawn, figures)
    write_csv(out / "comparison.csv", [_COLUMNS, *rows])


def in_words(rival: Rival) -> list[str]:
    if rival.stable is None:
        return [rival.law, *"-----", _verdict(rival)]
    errors = ["-" if error is None else f"{100 * error:.3g} %" for error in rival[2:4]]
    stable = " to ".join(f"{stretch:.2f}" for stretch in rival.stable)
    return [
        rival.law,
        str(rival.parameters),
        *errors,
        f"{rival.score:.1f}",
        stable,
        _verdict(rival),
    ]


def _verdict(rival: Rival) -> str:
    if rival.fit is None:
        return f"failed: {rival.failure}"
    return grade_of(rival.fit) + ", not converged" * (not rival.fit.converged)


def _overlays(by_law: dict[str, Results]) -> Figures:
    figures, styles = {}, list(itertools.product(("-", "--"), PALETTE))
    for alike in zip(*map(records, by_law.values())):
        first = alike[0]
        across, x = (
            ("Time [s]", first.time)
            if first.time is not None
            else (first.labels[0], first.abscissa)
        )
        figures[f"comparison/{first.name}"], axes = panel(first.key, across, first.labels[1])
        axes.plot(x, first.measured, "o", color=MEASURED, ms=4, mfc="none", zorder=3)
        axes.margins(y=0.15)
        limits, order = axes.get_ylim(), first.order_along(x)
        for law, record, (line, colour) in zip(by_law, alike, itertools.cycle(styles)):
            axes.plot(
                x[order], record.predicted[order], line, color=colour, lw=1.2, label=literal(law)
            )
        if np.isfinite(first.measured).any():
            axes.set_ylim(limits)
        legend(axes, "best")
    return figures
