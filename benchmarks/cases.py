"""What the paper's three cases share: each is a study file, fitted with both networks."""

import argparse
from pathlib import Path

from common import write_toml

import femad
from femad.output.metrics import metrics
from femad.output.results import Results


def arguments(description, name, **more):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out", name), help="a new folder")
    for flag, options in more.items():
        parser.add_argument(f"--{flag}", **options)
    given = parser.parse_args()
    given.out = given.out.resolve()
    return given


def fit(folder, materials, law, train, specimens, curves=()):
    """Train on the experiments named in `train`. Returns every experiment's errors in per cent."""

    def with_roles(entries):
        return [
            entry | {"role": "train" if entry["name"] in train else "test"} for entry in entries
        ]

    content = {
        "materials": dict.fromkeys(materials, law),
        "specimens": with_roles(specimens),
        "curves": with_roles(curves),
        "training": {"uncertainty": False},
    }
    study = femad.read_study(write_toml(folder / f"{law}-{'-'.join(train)}.toml", content))
    result = study.fit()
    found = metrics(Results.of(result, study))
    print(
        f"{law} on {', '.join(train)}: {result.iterations} "
        f"iterations, converged: {result.converged}",
        flush=True,
    )
    for name, material in found["materials"].items():
        print(f"  {name}: {material['formula']}")
    return {
        name: {
            key.removesuffix("_error"): "failed" if entry["failure"] else 100 * value
            for key, value in entry.items()
            if key.endswith("_error") and (value is not None or entry["failure"])
        }
        for name, entry in (found["specimens"] | found["curves"]).items()
    }
