"""The `femad` command as a user runs it: with an empty cache, and then with a full one.

With --against, another checkout of femad runs the same commands in turn.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import data_folder, table


def run(checkout, cache, out, *arguments):
    """Seconds and peak megabytes."""
    command = [sys.executable, "-m", "femad", *map(str, arguments), "--out", out, "--overwrite"]
    variables = os.environ | {"FEMAD_CACHE": str(cache)}
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=checkout, env=variables, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return time.perf_counter() - start, round(usage.ru_maxrss / 2**10)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--against", type=Path, help="the other checkout")
checkouts = [Path(__file__).parents[1], *filter(None, [parser.parse_args().against])]
plate, rows = ("fit", data_folder() / "printed-plates/stiff3.toml"), []
work = [("Stiff3, empty cache", plate), ("Stiff3, full cache", plate), ("Demo", ("demo",))]
with tempfile.TemporaryDirectory() as folder:
    for label, arguments in work:
        places = [Path(folder, f"{arguments[0]}{index}") for index in range(len(checkouts))]
        (ours, memory), *others = (
            run(checkout, place / "cache", place / "out", *arguments)
            for checkout, place in zip(checkouts, places)
        )
        (errors,) = json.loads((places[0] / "out/metrics.json").read_text())["specimens"].values()
        shares = [100 * errors[f"{kind}_error"] for kind in ("displacement", "force")]
        rows.append([label, ours, memory, *shares, *(other / ours for other, _ in others)])
headings = ["Run", "Time [s]", "Peak [MB]", "Displacement [%]", "Force [%]", "The other over this"]
table(headings[: len(rows[0])], rows)
