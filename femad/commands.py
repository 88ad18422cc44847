"""What each command does. `cli.py` imports this only when one runs, since it loads JAX.

What only some commands need is imported when they need it.
"""

import os
import time
import warnings
from contextlib import nullcontext
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import platformdirs

import femad
from femad import _compile
from femad._backend import backend
from femad._errors import InputError, SolveError
from femad._files import inert, safe_names, write_csv
from femad.lab.checkpoints import load_checkpoint, save_checkpoint
from femad.lab.study import Study, read_study, study_for
from femad.learn.checks import check_trainable
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.parameters import as_parameters
from femad.learn.experiments.specimen import Specimen
from femad.learn.infer.discovery import Discovery
from femad.learn.optimise.training import Progress
from femad.learn.planning import bands_for
from femad.learn.pure.space import Space
from femad.learn.result import Fit
from femad.learn.simulation.predict import predict as predict_experiments
from femad.models.coverage import Range
from femad.models.files import Stored, load, read_model, save
from femad.models.law import AbstractLaw
from femad.models.laws.grey_box import GreyBoxCANN
from femad.models.laws.white_box import WhiteBoxCANN
from femad.models.laws.wrapper import layers
from femad.output import folder, terminal
from femad.output.results import Results
from femad.output.staging import staged, unused
from femad.output.terminal import say
from femad.output.unlisted import CHECKPOINT, MODEL

jax.config.update("jax_enable_x64", True)
backend()  # A faulty FEMAD_BACKEND is reported now, before its error could be blamed on a file.
if cache := os.environ.get("FEMAD_CACHE", platformdirs.user_cache_dir("femad")):
    _compile.use_cache(Path(cache))
_compile.watch_compiler()


def fit(
    path: Path,
    out: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    terms: int | None = None,
    model: Path | None = None,
    figures: str | None = None,
) -> Fit:
    from femad.output.writing import files_of_results

    started, leader = _clocks(), jax.process_index() == 0
    terminal.console.quiet = not leader
    stored = {} if model is None else load(model)
    study, options = study_for(path, stored), {}
    if model is not None:
        options |= {"model": study._from(stored), "rescale": False}
    if terms is not None:
        options["discover"] = Discovery(terms=terms, solver=study._spec.training.solver)
    claim = folder.claimed(
        out,
        overwrite=overwrite,
        resume=resume,
        planned=[*files_of_results(study), CHECKPOINT],
        inputs=study._files,
    )
    with claim if leader else nullcontext():
        result = _train(study, out, resume, options)
        if leader:
            _finish(out, Results.of(result, study), started, figures)
    return result


def _train(study: Study, out: Path, resume: bool, options: dict[str, Any]) -> Fit:
    terminal.show_study(study)
    checkpoint = out / CHECKPOINT
    saved = None
    if resume and checkpoint.exists():
        saved = load_checkpoint(checkpoint, study)
    elif resume:
        say(f"{out} holds no checkpoint, so training starts from the beginning.")
    with terminal.training_bar() as advance:

        def on_progress(progress: Progress) -> None:
            if jax.process_index() == 0 and progress.checkpoint is not None:
                save_checkpoint(checkpoint, study, progress.checkpoint)
            advance(progress)

        return study.fit(callback=on_progress, resume=saved, **options)


def predict(
    path: Path, model: Path, out: Path, *, overwrite: bool, figures: str | None = None
) -> None:
    from femad.output.writing import files_of_results

    started, stored = _clocks(), read_model(model)
    laws, ranges, origin, spreads = stored
    study = study_for(path, laws)
    if unknown := [e.name for e in study.experiments if isinstance(e, Specimen) and e.learn]:
        raise InputError(
            f'{path}: the map of "{unknown[0]}" is learned in a fit, and a model holds only laws. '
            "Give it the phases table that the fit wrote, or no map."
        )
    for name in (
        name for experiment in study.experiments for name in materials_of(experiment, study.laws)
    ):
        if name not in laws:
            raise InputError(
                f'{model}: has no material "{name}", which {path} needs. '
                f"It has {list(laws)}. Rename it in the study."
            )
    planned = files_of_results(study)
    with folder.claimed(out, overwrite=overwrite, planned=planned, inputs=study._files):
        terminal.show_study(study)
        used = {name: laws[name] for name in study.laws if name in laws}
        predicted = predict_experiments(used, study.experiments)
        stored = Stored(used, ranges, origin, {k: spreads[k] for k in used if k in spreads})
        bands = bands_for(stored, predicted)
        _finish(out, Results(used, predicted, ranges, None, study, bands, origin), started, figures)


def compare(
    path: Path, laws: str | None, out: Path, *, overwrite: bool, figures: str | None
) -> None:
    from femad.lab.comparison import laws_to_compare
    from femad.output import comparison

    study = read_study(path)
    given = [name.strip() for name in (laws or "").split(",") if name.strip()]
    names = laws_to_compare(study, given or None)

    def report(rival: comparison.Rival) -> None:
        say(f"{rival.law}: {rival.failure or f'{rival.training_error:.2%} in training.'}")

    planned = comparison.files_of_comparison(names)
    with folder.claimed(out, overwrite=overwrite, planned=planned, inputs=study._files):
        terminal.show_study(study)
        rivals = femad.compare(study, names, callback=report)
        if not any(rival.fit for rival in rivals):
            raise InputError(f"No law could be fitted. {rivals[0].failure}")
        for warning in comparison.write_comparison(out, study, rivals, figures):
            terminal.warn(warning)
    terminal.table(comparison.HEADINGS, [comparison.in_words(r) for r in rivals if r.fit])
    say(f"Open {out / 'comparison.html'}. The laws are in {out / 'models'}.")


def plan(
    model: Path, design: Path | None, parameter: str | None, noise: float, out: Path | None
) -> None:
    model = model / MODEL if model.is_dir() else model
    if design is None:
        forecasts = femad.plan(model, parameter=parameter, noise=noise)
    else:
        from femad.lab.simulate import Design, read_toml, tests_of

        tests = tests_of(design, read_toml(design, Design), load(model), refined=False)
        noises = {test.experiment.name: test.noise or noise for test in tests}
        forecasts = femad.plan(
            model, [test[0] for test in tests], parameter=parameter, noise=noises
        )
    rows = [
        [
            name,
            f"{100 * share:.3g} %",
            f"{low:.4g} to {high:.4g}" if parameter else f"±{100 * high:.2g} %",
        ]
        for name, share, (low, high) in forecasts
    ]
    terminal.table(["Test", "Width left", f"95 % interval of {parameter or 'the stress'}"], rows)
    say(f"Test this next: {forecasts[0].name}. The forecast takes the law's form to be right.")
    if out is not None:
        cells = [(inert(name), share, *interval) for name, share, interval in forecasts]
        with folder.claimed(out, overwrite=True, planned=["plan.csv"]), staged(out) as scratch:
            write_csv(scratch / "plan.csv", [("test", "share", "low", "high"), *cells])


def check(path: Path, out: Path | None) -> None:
    from femad.output.report import drawing, preview

    study = read_study(path)
    terminal.show_study(study)
    try:
        check_trainable(Space(as_parameters(study.laws), study._frozen), study.experiments)
    except InputError as error:
        terminal.warn(f"The study can be predicted, but not fitted. {error}")
    out = out or unused(Path(f"{path.stem.replace('.', '-')}-check"))
    labels = safe_names(experiment.name for experiment in study.experiments)
    pictures = {f"{labels[name]}.check.png": setup for name, setup in study.setups.items()}
    with folder.claimed(out, overwrite=True, planned=pictures), staged(out) as scratch:
        for name, setup in pictures.items():
            (scratch / name).write_bytes(drawing.png(preview.of(setup), dpi=110))
    say(f"Pictures of what was read are in {out}.")


def demo(out: Path | None, *, overwrite: bool) -> None:
    out = out or unused(Path("femad-demo"))
    data = unused(out / "experiment")
    with folder.claimed(out, overwrite=overwrite):
        say("Simulating a two-phase plate, with noise and lost points.")
        with as_file(files("femad.lab") / "demo.toml") as design:
            study = femad.simulate(design, data)
    result = fit(study, out, overwrite=overwrite)
    terminal.show_recovery(load(data / "true_model.json"), result.laws, result.trained_range)


def simulate(design: Path, out: Path, model: Path | None = None) -> None:
    study = femad.simulate(design, out, model=model)
    say(f"Wrote a simulated experiment. Fit it with: femad fit {study} --out DIR")


def distil(model: Path, out: Path, *, overwrite: bool) -> None:
    laws, ranges, origin, _ = read_model(model)
    networks = [name for name, law in laws.items() if isinstance(layers(law)[-1], GreyBoxCANN)]
    if not networks:
        raise InputError(f"{model}: holds no grey-box law, so there is nothing to distil.")
    with folder.claimed(out, overwrite=True, planned=[MODEL]):
        if (out / MODEL).exists() and not overwrite:
            raise InputError(f"{out}: holds a {MODEL}. Choose another --out, or add --overwrite.")
        for name in networks:
            laws[name] = _distilled(name, laws[name], ranges.get(name, 2.0))
        with staged(out) as scratch:
            save(scratch / MODEL, laws, trained_range=ranges, origin=origin)
    say(f"Wrote {out / MODEL}.")


def _distilled(name: str, law: AbstractLaw, trained_range: Range | float) -> AbstractLaw:
    """The law with a white-box formula in place of its network."""
    network = layers(law)[-1]
    student = WhiteBoxCANN(bulk_modulus=network.bulk_modulus)
    result = femad.distil(network, student, trained_range)
    law = eqx.tree_at(lambda outer: layers(outer)[-1], law, result.model)
    errors = ", ".join(
        f"{prediction.errors['stress']:.2%} {mode}"
        for mode, prediction in result.predictions.items()
    )
    say(f"{name}: {femad.formula(law)}", "bold")
    say(f"  It differs from the network by {errors}.")
    return law


def export(model: Path, format: str, out: Path, *, approximate: bool, overwrite: bool) -> None:
    with warnings.catch_warnings(record=True) as caught:
        written = femad.export(model, format, out, approximate=approximate, overwrite=overwrite)
    for warning in caught:
        terminal.warn(str(warning.message))
    if (checks := out / "check" / format).exists():
        say(f"{checks} has a one-element job for each material, and femad's forces for it.")
    for path, verdict in written.items():
        say(f"{path}: {verdict}")


def _clocks() -> tuple[float, float]:
    return time.perf_counter(), _compile.compile_seconds()


def _finish(out: Path, results: Results, started: tuple[float, float], figures: str | None) -> None:
    from femad.output.writing import write_results

    terminal.show_results(write_results(out, results, figures))
    whole, compiling = (now - then for now, then in zip(_clocks(), started))
    say(f"Took {whole:.1f} s, with {compiling:.1f} s of compiling. Open {out / 'report.html'}.")
    if failed := [name for name, prediction in results.predictions.items() if prediction.failure]:
        raise SolveError(
            f"The results are written, but {failed} couldn't be predicted "
            "in full. See the warnings above."
        )
