"""How often the 95 % intervals and bands hold the truth, how wide they are, and what they cost.

All experiments are simulated, by the seeded generators in `tests/`.
"""

import argparse
import statistics
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from common import ROOT, run_femad, table, warm_seconds, write_toml

import femad
from femad.models.files import kind_of

sys.path.insert(0, str(ROOT / "tests"))
import noisy_curves
import random_fits

PARTS = "noise", "curves", "meshes", "time"
SCORES = "Truth inside [%]: least", "most", "Width over that needed: least", "most"
TIMED = "Gent, far from its limit", "Library, two terms", "Plate, Mooney-Rivlin", "Plate, library"


def scores(by_fit):
    """The range over the parameters, or over the stretches, of the share held and the width."""
    if not by_fit:
        return ["-"] * len(SCORES)
    held = [100 * random_fits.share_held(column) for column in zip(*by_fit)]
    widths = [random_fits.width_over_needed(column) for column in zip(*by_fit)]
    return [min(held), max(held), min(widths), max(widths)]


def kinds_of_noise(seeds):
    rows = []
    for kind in (*noisy_curves.KINDS, noisy_curves.UNCOVERED):
        held, widths, _ = noisy_curves.coverage(kind, seeds)
        rows.append([kind, *map(float, (100 * held.min(), 100 * held.max(), widths.max()))])
    table(["Noise", *SCORES[:2], "Width over that needed, at most"], rows)


def intervals_and_bands(cases, seeds, folder, **options):
    of_parameters = []
    of_bands = []
    for index, (name, case) in enumerate(cases.items()):
        parameters = []
        bands = {"all": [], "true terms": []}
        for seed in seeds:
            truth, experiments = random_fits.drawn(case, seed, folder / f"{index}-{seed}")
            fit = femad.fit(case.start(), experiments, **options)
            found = random_fits.parameter_intervals(fit, truth)
            bands["all"].append(random_fits.stress_intervals(fit, truth))
            if found:
                parameters.append(list(found.values()))
                bands["true terms"].append(bands["all"][-1])
        of_parameters.append([name, len(parameters), *scores(parameters)])
        for which, by_fit in bands.items():
            if which == "all" or 0 < len(by_fit) < len(seeds):
                errors = [100 * (at.value / at.truth - 1) for band in by_fit for at in band]
                sizes = float(np.mean(errors)), float(np.sqrt(np.mean(np.square(errors))))
                of_bands.append([name, which, *scores(by_fit), *sizes])
    table(["Parameters", "Fits with the true terms", *SCORES], of_parameters)
    table(["Bands", "Fits", *SCORES, "Error [%]: mean", "root mean square"], of_bands)


def study_of(name, folder):
    """The study file of a case, whose law has its usual start."""
    case = random_fits.CASES[name]
    _, experiments = random_fits.drawn(case, 0, folder)
    law = kind_of(case.start())
    if name in random_fits.ON_MESHES:
        content = tomllib.loads((folder / "study.toml").read_text())
        return experiments, content | {"materials": {"material": law}}
    folder.mkdir()
    curves = []
    for curve in experiments:
        file = folder / f"{curve.name}.csv"
        rows = np.c_[curve.stretch, curve.stress]
        np.savetxt(file, rows, delimiter=",", header="stretch,stress [MPa]", comments="")
        curves.append({"name": curve.name, "mode": curve.mode, "file": file.name})
    return experiments, {"materials": {"material": law}, "curves": curves}


def time_ratios(name, folder, repeats=5):
    """With intervals over without: the command from an empty cache, and a repeated `fit`."""
    experiments, content = study_of(name, folder)
    seconds = {True: [], False: []}
    for _ in range(repeats):
        for is_on, times in seconds.items():
            study = write_toml(
                folder / "timed.toml", content | {"training": {"uncertainty": is_on}}
            )
            times.append(run_femad("fit", study, "--out", folder / "out", "--overwrite")[0])
    start = random_fits.CASES[name].start()
    on, off = warm_seconds(
        lambda: femad.fit(start, experiments).loss,
        lambda: femad.fit(start, experiments, uncertainty=False).loss,
        repeats=repeats,
    )
    return [name, statistics.median(seconds[True]) / statistics.median(seconds[False]), on / off]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--count", type=int, default=100, help="of plates or solids in each row")
parser.add_argument("--curves", type=int, default=300, help="of fits to curves in each row")
parser.add_argument("--first-seed", type=int, default=0)
parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
parser.add_argument("--correct-mesh", action="store_true", help="also with correct_mesh=True")
given = parser.parse_args()
of_curves = range(given.first_seed, given.first_seed + given.curves)
of_meshes = range(given.first_seed, given.first_seed + given.count)
with tempfile.TemporaryDirectory() as scratch:
    if "noise" in given.only:
        kinds_of_noise(of_curves)
    if "curves" in given.only:
        intervals_and_bands(random_fits.ON_CURVES, of_curves, Path(scratch))
    if "meshes" in given.only:
        intervals_and_bands(random_fits.ON_MESHES, of_meshes, Path(scratch))
        if given.correct_mesh:
            intervals_and_bands(random_fits.ON_MESHES, of_meshes, Path(scratch), correct_mesh=True)
    if "time" in given.only:
        rows = [time_ratios(name, Path(scratch, name)) for name in TIMED]
        table(["Time with intervals over without", "The command", "A repeated fit"], rows)
