"""The `femad` command as a user runs it: with an empty cache, and then with a full one.

With --against, another checkout of femad runs the same commands in turn.
"""

import argparse
import json
import tempfile
from pathlib import Path

from common import ROOT, data_folder, run_femad, table

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--against", type=Path, help="the other checkout")
checkouts = [ROOT, *filter(None, [parser.parse_args().against])]
plate, rows = ("fit", data_folder() / "printed-plates/stiff3.toml"), []
work = [("Stiff3, empty cache", plate), ("Stiff3, full cache", plate), ("Demo", ("demo",))]
with tempfile.TemporaryDirectory() as folder:
    for label, arguments in work:
        places = [Path(folder, f"{arguments[0]}{index}") for index in range(len(checkouts))]
        (ours, memory), *others = (
            run_femad(
                *arguments,
                "--out",
                place / "out",
                "--overwrite",
                cache=place / "cache",
                checkout=checkout,
            )
            for checkout, place in zip(checkouts, places)
        )
        (errors,) = json.loads((places[0] / "out/metrics.json").read_text())["specimens"].values()
        shares = [100 * errors[f"{kind}_error"] for kind in ("displacement", "force")]
        rows.append([label, ours, memory, *shares, *(other / ours for other, _ in others)])
headings = ["Run", "Time [s]", "Peak [MB]", "Displacement [%]", "Force [%]", "The other over this"]
table(headings[: len(rows[0])], rows)
