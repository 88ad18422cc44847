"""The `femad` command. Only running a command imports JAX."""

import atexit
import ctypes
import gc
import io
import os
import platform
import sys
from pathlib import Path
from types import ModuleType
from typing import Annotated, Literal

import typer

from femad._errors import FemadError
from femad._version import __version__

_OBJECTS_A_COLLECTION = 100_000  # importing and tracing make millions, and hardly any cycles
# In seconds. A thread that calls NumPy waits so long after each call, while another one traces.
_TURN = 2e-4
# glibc's `M_TRIM_THRESHOLD`, `M_TOP_PAD` and `M_MMAP_THRESHOLD`, in bytes. By default it hands each
# solve's working memory back to the system, and the next solve faults every page in again.
_MALLOC = {-1: 2**28, -2: 2**26, -3: 2**25}

app = typer.Typer(
    help="Learn material laws from DIC and force measurements.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]
ModelPath = Annotated[Path, typer.Argument(metavar="FILE", help="A model.json from a fit.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
NewOut = Annotated[Path | None, typer.Option(metavar="DIR", help="By default, a new folder here.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Figures = Annotated[Literal["pdf", "svg"] | None, typer.Option(help="Also save the figures.")]
StoredLaws = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Take the laws of a model.json.")
]


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"femad {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version, and exit."
        ),
    ] = False,
) -> None:
    pass  # Typer takes the options that belong to no command from this function's arguments.


@app.command()
def demo(out: NewOut = None, overwrite: Overwrite = False) -> None:
    """Simulate a two-phase plate, fit it and report. Needs no files."""
    _commands().demo(out, overwrite=overwrite)


@app.command()
def check(study: StudyPath, out: NewOut = None) -> None:
    """Print and draw what was read and assumed, with no solve."""
    _commands().check(study, out)


@app.command()
def fit(
    study: StudyPath,
    out: Out,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on from a checkpoint.")] = False,
    overwrite: Overwrite = False,
    terms: Annotated[int | None, typer.Option(min=1, help="Keep this many terms in all.")] = None,
    model: StoredLaws = None,
    figures: Figures = None,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Process 0 of a cluster.")
    ] = None,
    processes: Annotated[int | None, typer.Option(min=1, help="How many processes it has.")] = None,
    process_id: Annotated[int | None, typer.Option(min=0, help="Which one this is.")] = None,
) -> None:
    """Train the laws. Writes model.json, report.html, the tables and the fields."""
    if coordinator is not None or processes is not None or process_id is not None:
        _join_cluster(coordinator, processes, process_id)
    _commands().fit(
        study, out, resume=resume, overwrite=overwrite, terms=terms, model=model, figures=figures
    )


@app.command()
def predict(
    study: StudyPath,
    model: Annotated[Path, typer.Option(metavar="FILE", help="A model.json from a fit.")],
    out: Out,
    overwrite: Overwrite = False,
    figures: Figures = None,
) -> None:
    """Write the same outputs as fit, from stored laws. The tests need no measured load."""
    _commands().predict(study, model, out, overwrite=overwrite, figures=figures)


@app.command()
def compare(
    study: StudyPath,
    out: Out,
    laws: Annotated[
        str | None, typer.Option(help="Such as yeoh,ogden:3,library. By default, all that suit.")
    ] = None,
    overwrite: Overwrite = False,
    figures: Figures = None,
) -> None:
    """Fit several laws to one study, and rank them."""
    _commands().compare(study, laws, out, overwrite=overwrite, figures=figures)


@app.command()
def plan(
    model: ModelPath,
    design: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its tests, in place of the standard ones.")
    ] = None,
    parameter: Annotated[
        str | None, typer.Option(help="Narrow this one, not the whole law.")
    ] = None,
    noise: Annotated[
        float, typer.Option(min=1e-9, help="Of a standard test, as a share of its largest stress.")
    ] = 0.01,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write plan.csv here.")] = None,
) -> None:
    """Rank further tests by how far each would narrow the law."""
    _commands().plan(model, design, parameter, noise, out)


@app.command()
def simulate(
    design: Annotated[Path, typer.Argument(metavar="DESIGN.toml", help="The experiment.")],
    out: Out,
    model: StoredLaws = None,
) -> None:
    """Write a virtual experiment as a lab's files, with its study file."""
    _commands().simulate(design, out, model)


@app.command()
def distil(model: ModelPath, out: Out, overwrite: Overwrite = False) -> None:
    """Turn grey-box laws into white-box formulas, over their trained range."""
    _commands().distil(model, out, overwrite=overwrite)


@app.command()
def export(
    model: ModelPath,
    format: Annotated[
        str,
        typer.Option(
            help="abaqus, abaqus-uhyper, abaqus-table, ansys, ls-dyna, febio, calculix, felupe, "
            "comsol, sympy or latex."
        ),
    ],
    out: Out,
    approximate: Annotated[
        bool, typer.Option("--approximate", help="Allow the nearest law that fits.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write the laws for another solver."""
    _commands().export(model, format, out, approximate=approximate, overwrite=overwrite)


def _join_cluster(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connect to the other processes, with all the GPUs that this one can see.

    Where JAX detects Slurm or Open MPI, it gives each process only one GPU. That is wanted only
    if several processes see the same GPUs. `JAX_LOCAL_DEVICE_IDS` overrules both choices.
    """
    if coordinator is None or processes is None or process_id is None or process_id >= processes:
        raise FemadError(
            "A cluster needs --coordinator, --processes, and a --process-id below that."
        )
    import jax

    jax.distributed.initialize(
        coordinator_address=coordinator,
        num_processes=processes,
        process_id=process_id,
        cluster_detection_method=None if _shares_its_gpus() else "deactivate",
    )


def _shares_its_gpus() -> bool:
    """Whether the launcher put several processes on a machine, and left its GPUs undivided."""
    if int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", 1)) > 1:
        return True
    if "SLURM_STEP_NUM_NODES" not in os.environ or "SLURM_GPUS_PER_TASK" in os.environ:
        return False
    return int(os.environ.get("SLURM_NTASKS", 1)) > int(os.environ["SLURM_STEP_NUM_NODES"])


def _commands() -> ModuleType:
    from femad import commands

    return commands


def _tune_process() -> None:
    """Only the command does this, as the process is its own. The library changes nothing."""
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    sys.setswitchinterval(_TURN)
    atexit.register(gc.freeze)  # spares a last collection of all that is about to go
    if platform.libc_ver()[0] == "glibc":
        for option, size in _MALLOC.items():
            ctypes.CDLL(None).mallopt(option, size)


def main() -> None:
    _tune_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="replace")
    try:
        app()
    except (FemadError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
    except SystemExit as stop:
        if stop.code == 130:
            print(
                "Interrupted. A fit carries on from its last iteration with --resume.",
                file=sys.stderr,
                flush=True,
            )
            os._exit(130)  # a solve or a compilation may still be running on another thread
        raise
