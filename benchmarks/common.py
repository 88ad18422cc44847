"""What the benchmarks share. Times are medians, and each ratio comes from one run."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import tomli_w

import femad

jax.config.update("jax_enable_x64", True)

NETWORKS = ("white-box", "grey-box")


def data_folder():
    if not os.environ.get("FEMAD_DATA"):
        sys.exit("Set FEMAD_DATA to the folder of data that docs/benchmarks.md describes.")
    return Path(os.environ["FEMAD_DATA"]).resolve()


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def warm_seconds(*functions, repeats=9):
    """The functions take turns, so that a busy spell of the machine slows them all."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats + 1)][1:]
    return [statistics.median(times) for times in zip(*rounds)]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def in_new_process(script, *arguments, **variables):
    """Run a script that ends by calling `answer`, so that its peak memory is its own."""
    command = [sys.executable, str(script), *map(str, arguments)]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | variables
    )
    return json.loads(done.stdout.splitlines()[-1])


def answer(**values):
    print("\n" + json.dumps({"memory": peak_megabytes()} | values))


def table(headings, rows):
    for row in [headings, ["---"] * len(headings), *rows]:
        print(
            "| "
            + " | ".join(f"{it:.3g}" if isinstance(it, float) else str(it) for it in row)
            + " |",
            flush=True,
        )
    print()


def write_toml(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(content))
    return path


def pulled(mesh, travel):
    return femad.clamp(mesh, "bottom") | femad.prescribe(mesh, "top", x=0.0, y=travel, z=0.0)


def nudged(law, seed=1):
    """The law after a training step: each weight changed by about one per cent."""
    leaves, tree = jax.tree.flatten(law)
    keys = jax.random.split(jax.random.key(seed), len(leaves))
    return tree.unflatten(
        [it * (1 + 0.01 * jax.random.normal(key, it.shape)) for it, key in zip(leaves, keys)]
    )


def score(state):
    return (state.displacement**2).sum() + (state.reactions**2).sum()
