"""How time and memory grow with specimens, steps in time and DIC points."""

import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import jax
import numpy as np
from common import answer, in_new_process, pulled, score, table, warm_seconds, write_toml

import femad

LAW = femad.GreyBoxCANN(key=jax.random.key(0))


def specimens():
    """`predict` on plates of slightly different sizes, with one load step each."""
    plates = []
    for index in range(23):
        mesh = femad.box((40, 40, 2), (50, 50 - index % 3, 1), mirror=True)
        plates.append(
            femad.Specimen(str(index), mesh, pulled(mesh, 10.0), [femad.Forces(mesh, "top", [1.0])])
        )
    one, many = warm_seconds(
        *(partial(femad.predict, LAW, group) for group in (plates[:1], plates)), repeats=3
    )
    return ["23 specimens / one", one, many, many / one, "", "", ""]


def steps():
    """A relaxing plate's gradient through 10 and 100 steps. The memory is XLA's working memory."""
    mesh, work, memory = femad.box((40, 40, 2), (30, 30, 1), mirror=True), [], []
    law = femad.Relaxing(femad.NeoHookean(0.3), [0.5], [2.0])
    for count in (10, 100):
        time = np.linspace(0, 10, count + 1)[1:]

        def loss(law, bc, time=time):
            return score(femad.solve(mesh, law, bc, time=time))

        arguments = law, pulled(mesh, time)
        compiled = jax.jit(jax.grad(loss)).lower(*arguments).compile()
        work.append(partial(compiled, *arguments))
        memory.append(compiled.memory_analysis().temp_size_in_bytes / 2**20)
    small, large = warm_seconds(*work, repeats=3)
    return ["Ten times the steps", small, large, large / small, *memory, memory[1] / memory[0]]


def points():
    """Reading and preparing four frames, with lost points, of 100,000 and 1,000,000 points."""
    work, memory, rng = [], [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        for side in (316, 1000):
            specimen = {
                "name": "a",
                "thickness": 2.0,
                "dic": "frame*.csv",
                "force": [1.0, 2.0, 3.0, 4.0],
            }
            study = write_toml(
                Path(name, str(side), "study.toml"),
                {"materials": {"a": "white-box"}, "specimens": [specimen]},
            )
            grid = np.mgrid[0 : 40 : side * 1j, 0 : 40 : side * 1j].reshape(2, -1).T
            for frame in range(1, 5):
                rows = np.column_stack([grid, grid * [-0.04, 0.1] * frame])[
                    rng.random(len(grid)) > 0.02
                ]
                np.savetxt(
                    study.parent / f"frame{frame}.csv",
                    rows,
                    "%.6f",
                    ",",
                    header="x [mm],y [mm],u [mm],v [mm]",
                    comments="",
                )
            work.append(partial(femad.read_study, study))
        small, large = warm_seconds(*work, repeats=1)
        for read in work:
            tracemalloc.start()
            read()
            memory.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
    return ["Ten times the DIC points", small, large, large / small, *memory, memory[1] / memory[0]]


PARTS = {part.__name__: part for part in (specimens, steps, points)}
if sys.argv[1:]:
    answer(row=PARTS[sys.argv[1]]())
else:
    headings = ["Work", "Small [s]", "Large [s]", "Ratio", "Small [MB]", "Large [MB]", "Ratio"]
    table(headings, [in_new_process(__file__, part)["row"] for part in PARTS])
