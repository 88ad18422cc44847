"""The measured printed plate: femad's default fit against Algorithm 1 on JAX-FEM.

Each is timed, with its compilation, until it is within 10 % of the best loss. Both start from the
same white-box laws, scaled to the force. Adam has the paper's settings for its two-phase case.
"""

import argparse
import contextlib
import time

import numpy as np
from common import data_folder, table
from jaxfem_adapter import JaxFem

import femad


class Done(Exception):
    pass


def trace(study, stop, **options):
    """The time and loss of each iteration."""
    laws = {name: femad.WhiteBoxCANN(bulk_modulus=50.0) for name in study.laws}
    seen = []
    start = time.perf_counter()

    def record(progress):
        seen.append((time.perf_counter() - start, progress.loss))
        print(f"{seen[-1][0]:.0f} s: {progress.loss:.5g}", flush=True)
        if len(seen) > 1 and stop(*seen[-1]):  # it takes two to show the pace
            raise Done

    with contextlib.suppress(Done):
        femad.fit(
            laws, study.experiments, callback=record, discover=None, uncertainty=False, **options
        )
    return seen


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cap", type=float, default=3600, help="seconds for the peer")
cap = parser.parse_args().cap
study = femad.read_study(data_folder() / "printed-plates/stiff3.toml")
ours = trace(study, lambda *_: False)
goal = 1.1 * ours[-1][1]
adam = femad.Adam(epochs=1000, base_rate=0.002, peak_rate=0.02, step_size=25)
runs = {"femad, default": ours}
for name, solver in (
    ("femad, Algorithm 1", femad.FiniteElements()),
    ("JAX-FEM, Algorithm 1", JaxFem()),
):
    runs[name] = trace(
        study, lambda spent, loss: loss <= goal or spent > cap, optimiser=adam, solver=solver
    )
rows, fastest = [], next(spent for spent, loss in ours if loss <= goal)
for name, seen in runs.items():
    count = next((index for index, (_, loss) in enumerate(seen, 1) if loss <= goal), None)
    spent = seen[(count or 0) - 1][0]
    if count is None:  # Algorithm 1 takes the same steps on either solver
        ours_alike = runs["femad, Algorithm 1"]
        np.testing.assert_allclose(np.array(seen)[:, 1], np.array(ours_alike)[: len(seen), 1], 1e-3)
        count, name = len(ours_alike), f"{name}, extrapolated from {len(seen)} epochs"
        spent += (count - len(seen)) * float(np.min(np.diff(np.array(seen)[:, 0])))
    rows.append([name, count, round(spent), spent / fastest])
table(["Fit", "Iterations or epochs", "Time [s]", "Time / femad's"], rows)
