"""`femad fit` on the measured printed plate: compilation, training and memory, cold and cached."""

import json
import sys
import tempfile
import time
from pathlib import Path

from common import NETWORKS, answer, data_folder, in_new_process, table, write_toml


def one_run(study, out):
    from femad import commands
    from femad.lab.study import Study
    from femad.learn.forward.programs import compile_seconds

    fit, spent = Study.fit, {}

    def timed(*arguments, **options):
        start, compiled = time.perf_counter(), compile_seconds()
        result = fit(*arguments, **options)
        spent["training"] = time.perf_counter() - start - (compile_seconds() - compiled)
        return result

    Study.fit = timed
    commands.fit(Path(study), Path(out), overwrite=True)
    answer(compiling=compile_seconds(), **spent)


def main():
    import tomllib

    source, rows = data_folder() / "printed-plates", []
    content = tomllib.loads((source / "stiff3.toml").read_text())
    content["specimens"][0] |= {
        key: str(source / content["specimens"][0][key]) for key in ("dic", "force", "phases")
    }
    for law in NETWORKS:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            study = write_toml(
                folder / "study.toml",
                content | {"materials": dict.fromkeys(content["materials"], law)},
            )
            for run in ("first", "second"):
                start = time.perf_counter()
                found = in_new_process(
                    __file__, study, folder / "out", FEMAD_CACHE=str(folder / "cache")
                )
                whole = time.perf_counter() - start
                metrics = json.loads((folder / "out/metrics.json").read_text())
                errors = [
                    100 * metrics["specimens"]["stiff3"][f"{it}_error"]
                    for it in ("displacement", "force")
                ]
                rows.append(
                    [
                        law,
                        run,
                        whole,
                        found["compiling"],
                        found["training"],
                        metrics["training"]["iterations"],
                        *errors,
                        round(found["memory"]),
                    ]
                )
    table(
        [
            "Law",
            "Run",
            "Whole [s]",
            "Compiling [s]",
            "Training [s]",
            "Iterations",
            "Displacement [%]",
            "Force [%]",
            "Peak [MB]",
        ],
        rows,
    )


if __name__ == "__main__":
    one_run(*sys.argv[1:]) if sys.argv[1:] else main()
