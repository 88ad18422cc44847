"""What the commands print. Users' text is never read as markup."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

import femad
from femad._files import one_line
from femad.lab.study import Study
from femad.learn.homogeneous.tables import StressTable
from femad.learn.optimise.training import Progress
from femad.models.coverage import Range, describe
from femad.models.homogeneous import Test
from femad.models.law import AbstractLaw, shear_modulus_at_rest
from femad.models.parameters import flatten

console = Console(highlight=False)


def say(text: str, style: str = "") -> None:
    console.print(Text(one_line(text), style), soft_wrap=True)


def warn(text: str) -> None:
    say(f"Warning: {text}", "yellow")


def show_study(study: Study) -> None:
    for experiment in study.experiments:
        say(f"{experiment.name} ({experiment.role})", "bold")
        for fact in study.notes[experiment.name].facts:
            say(f"  {fact}")
        for warning in study.notes[experiment.name].warnings:
            say(f"  Warning: {warning}", "yellow")


@contextmanager
def training_bar() -> Iterator[Callable[[Progress], None]]:
    columns = (
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}"),
    )
    with progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Compiling the solver", total=None)

        def advance(step: Progress) -> None:
            words = f"Iteration {step.iteration}: loss {step.loss:.6g}" + " (refining)" * (
                step.checkpoint is None
            )
            bar.update(task, description=words)
            if not console.is_terminal and (step.iteration <= 30 or step.iteration % 25 == 0):
                say(words)

        yield advance


def show_results(content: dict[str, Any]) -> None:
    from femad.output.metrics import error_table

    headings, rows = error_table(content)
    shown = [index for index, heading in enumerate(headings) if not heading.startswith("Median")]
    table([headings[i] for i in shown], ([row[i] for i in shown] for row in rows))
    if candidates := content.get("training", {}).get("candidates"):
        sizes = [
            f"{sum(map(len, candidate['terms'].values()))}: {candidate['error']:.2%}"
            + " (chosen)" * candidate["chosen"]
            for candidate in candidates
        ]
        say(f"Error by number of terms: {', '.join(sizes)}. --terms N picks another.")
    for name, material in content["materials"].items():
        say(f"{name}: {material['formula']}", "bold")
        if material["scatter"]:
            say(f"  It is the typical law. Specimens differ from it by {material['scatter']:.1%}.")
        for rival in material.get("rivals", ()):
            say(f"  This fits about as well: {rival}")
        say(f"  Trained range: {describe(material['trained_range'])}.")
        say(f"  {material['stability']}")
    for name, entry in content["specimens"].items():
        if "contact" in entry:
            low, high = entry.get("intervals", {}).get("contact", (0, 0))
            within = f" ± {(high - low) / 2:.2g}" * (high > low)
            say(f"{name}: the indenter touches at {entry['contact']:.6g}{within} mm.")
    for finding in content["findings"]:
        say(finding)
    for warning in content["warnings"]:
        warn(warning)
    colour = {"good": "green", "doubtful": "yellow", "poor": "red"}[content["verdict"]]
    say(f"Verdict: {content['verdict']}.", f"bold {colour}")
    for reason in content["verdict_reasons"]:
        say(f"  {'Warning: ' * (content['verdict'] != 'good')}{reason}")


def show_recovery(
    truth: Mapping[str, AbstractLaw],
    learned: Mapping[str, AbstractLaw],
    ranges: Mapping[str, Range],
) -> None:
    rows = []
    for name, law in truth.items():
        stretch = round(ranges[name]["uniaxial"], 2)
        for kind, shown in (("true", law), ("recovered", learned[name])):
            pulled = StressTable(shown, [Test("uniaxial", np.array([stretch]))])
            stress = pulled.stresses(flatten(shown))[0].item()
            rows.append(
                [
                    name,
                    kind,
                    femad.formula(shown),
                    f"{shear_modulus_at_rest(shown):.4f}",
                    f"{stress:.4f} at {stretch}",
                ]
            )
    table(["Material", "", "Law", "Shear modulus", "Uniaxial stress"], rows)


def table(headings: list[str], rows: Iterable[list[str]]) -> None:
    drawn = Table(box=box.SIMPLE_HEAD)
    for heading in headings:
        drawn.add_column(Text(heading), overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(one_line(cell)) for cell in row))
    console.print(drawn)
