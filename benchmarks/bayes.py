"""femad's 95 % intervals beside those of the posterior that `Fit.log_density` defines.

Both cases are simulated, with Mooney and Rivlin's law. Its two parameters are sampled on a grid,
which needs no sampler and has no sampling error. The plate is simulated on the fit's own mesh, so
the allowance for a mesh's error, which the posterior lacks, is shown apart.
"""

import tempfile
from pathlib import Path

import jax
import numpy as np
from common import table, write_toml

import femad
from femad.learn.infer.uncertainty import spreads_of

TRUTH = {"c10": 0.2, "c01": 0.05}
OUTLINE = {"rectangle": [[0, 0], [10, 10]]}
DESIGNS = {
    "Curve": {"curves": [{"name": "a", "mode": "uniaxial", "stretch": 3.0, "steps": 40}]},
    "Plate": {
        "specimens": [
            {"name": "a", "thickness": 1.0, "outline": OUTLINE, "travel": 8.0, "steps": 6}
            | {"cell_size": 2.0, "refinement": 1.0, "force_noise": 0.01, "lost": 0.0}
        ]
    },
}


def half_widths(fit):
    """The grid lies along the axes of femad's covariance from noise, out to five deviations."""
    line, law = np.linspace(-5, 5, 21), fit.laws["m"]
    axes, sizes, _ = np.linalg.svd(spreads_of(fit.uncertainty)["m"].root[:, :2])
    steps = np.stack(np.meshgrid(line, line)).reshape(2, -1).T
    points = np.array([law.c10, law.c01]) + steps @ (axes * sizes).T
    density = jax.jit(lambda x: fit.log_density({"m": femad.MooneyRivlin(*x)}))
    logs = np.array([density(x) for x in points])
    weights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
    return 1.96 * np.sqrt(np.diag(np.cov(points.T, aweights=weights, ddof=0)))


rows = []
for label, tests in DESIGNS.items():
    with tempfile.TemporaryDirectory() as folder:
        design = {"materials": {"m": {"law": "mooney-rivlin", **TRUTH}}, **tests}
        study = femad.read_study(femad.simulate(write_toml(Path(folder, "d.toml"), design), folder))
    options = {"model": femad.MooneyRivlin(0.4, 0.1), "loss": femad.Loss("noise")}
    fit = study.fit(**options)
    corrected = study.fit(**options, correct_mesh=True)
    for name, half in zip(TRUTH, half_widths(fit)):
        wholes = [np.ptp(each.uncertainty.parameters["m"][name]) / 2 for each in (fit, corrected)]
        widths = fit.uncertainty.parts["m"][name]["noise"], *wholes
        rows.append([label, name, float(half), *(float(width / half) for width in widths)])
headings = ["The posterior's half-width", "The noise's part over that", "The whole", "If corrected"]
table(["Data", "Parameter", *headings], rows)
