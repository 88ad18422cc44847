"""femad beside JAX-FEM and FElupe, on the same meshes, laws and tolerance.

Cold is the first call from rest, with compilation. Warm is a call after a small change of the
weights, from the last solution, straight after another such call, as in a training loop. Each
solver has its own process, for its peak memory, and they take turns at the warm calls, so that a
busy spell of the machine slows them all. All have the settings in `TUNING`, unless named untuned.
"""

import argparse
import itertools
import multiprocessing
import os
import time
from functools import partial
from unittest import mock

import jax
import numpy as np
from common import nudged, peak_megabytes, pulled, score, seconds, table
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import femad

BULK, RTOL = 200.0, 1e-9
MESHES = {"plate": ((40, 40, 2), (50, 50, 1)), "block": ((40, 40, 40), (16, 16, 16))}
TUNING = {"OPENBLAS_NUM_THREADS": "1", "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
SPAWN = multiprocessing.get_context("spawn")


def set_up(shape, mirror=False):
    mesh = femad.box(*MESHES[shape], mirror=mirror)
    nodal = np.zeros(mesh.points.shape)
    return mesh, pulled(mesh, 10.0), femad.State(nodal, np.zeros(len(mesh.cells)), nodal)


def with_gradient(solve):
    def loss(law, *arguments):
        found = solve(law, *arguments)
        return score(found), femad.State(found.displacement, found.pressure, found.reactions)

    return jax.value_and_grad(loss, has_aux=True)


def warmed(first, again, *arguments):
    """Make the cold call, and return the warm one. That gives displacements and a gradient."""
    law = femad.GreyBoxCANN(key=jax.random.key(0), bulk_modulus=BULK)
    guess = jax.block_until_ready(first(law, *arguments))[0][1]
    laws = itertools.cycle([nudged(law, seed) for seed in range(5)])  # so no factors are reused

    def warm():
        (_, state), gradient = again(next(laws), guess, *arguments[1:])
        return np.asarray(state.displacement), ravel_pytree(jax.device_get(gradient))[0]

    return warm


def own_solve(law, guess, mesh, bc, linear=None):
    options = {"root_finder": femad.Newton(rtol=RTOL), "linear_solver": linear}
    return femad.solve(mesh, law, bc, guess=guess, **options)


def own(shape, mirror=False, linear=None):
    mesh, bc, rest = set_up(shape, mirror)
    both = jax.jit(with_gradient(partial(own_solve, linear=linear)))
    return warmed(both, both, rest, mesh, bc)


def jaxfem(shape, stock=None):
    from jaxfem_adapter import JaxFem

    (mesh, bc, rest), best = set_up(shape), JaxFem(RTOL)
    other = JaxFem(RTOL, {stock: {}}, {stock: {}}, best.problems) if stock else best
    calls = (lambda law, guess, it=it: it.solve(mesh, law, bc, guess) for it in (best, other))
    return warmed(*map(with_gradient, calls), rest)


def own_forward(shape):
    mesh, bc, rest = set_up(shape)
    guess = own_solve(femad.NeoHookean(1.0, bulk_modulus=BULK), rest, mesh, bc)
    law = femad.NeoHookean(1.01, bulk_modulus=BULK)
    return lambda: (np.asarray(own_solve(law, guess, mesh, bc).displacement),)


def felupe_forward(shape):
    import felupe
    import pypardiso

    mesh, bc, _ = set_up(shape)
    grid = felupe.Mesh(np.asarray(mesh.points), np.asarray(mesh.cells), "hexahedron")
    field = felupe.FieldContainer([felupe.Field(felupe.RegionHexahedron(grid), dim=3)])
    fixed = np.ravel(bc.fixed)

    def solve(share, mu):
        solid = felupe.SolidBodyNearlyIncompressible(felupe.NeoHooke(mu=mu), field, bulk=BULK)
        held = {"dof0": np.flatnonzero(fixed), "dof1": np.flatnonzero(~fixed)}
        values = share * np.ravel(bc.displacement)[fixed]
        options = {"solver": pypardiso.spsolve, "tol": RTOL, "verbose": 0}
        felupe.newtonraphson(items=[solid], **held, ext0=values, **options)
        return field[0].values.copy()

    guess = [solve(share, 1.0) for share in (0.25, 0.5, 0.75, 1.0)][-1]

    def warm():
        field[0].values[:] = guess
        return (solve(1.0, 1.01),)

    return warm


def serve(start, pipe):
    began = time.perf_counter()
    warm = start()
    pipe.send(time.perf_counter() - began)
    pipe.send(warm())
    while pipe.recv():
        warm()
        pipe.send(seconds(warm))
    pipe.send(peak_megabytes())


def launch(name, start):
    pipe, theirs = SPAWN.Pipe()
    worker = SPAWN.Process(target=serve, args=(start, theirs), daemon=True)
    with mock.patch.dict(os.environ, {} if "untuned" in name else TUNING):
        worker.start()
    theirs.close()
    return pipe, worker


def compare(solvers, rounds=11):
    """The first solver is the reference, and the others must agree with it."""
    pipes, found, answers = {}, {}, []
    for name, start in solvers.items():
        pipes[name], _ = launch(name, start)
        found[name] = {"cold": pipes[name].recv()}
        answers.append(pipes[name].recv())
        gaps = [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(answers[-1], answers[0])]
        assert max(gaps) < 1e-6, f"{name} disagrees by {gaps}"
        found[name]["gap"] = max(gaps)

    def ask(message):
        return [pipe.send(message) or pipe.recv() for pipe in pipes.values()]

    times = np.median([ask(True) for _ in range(rounds)], axis=0)
    for it, warm, memory in zip(found.values(), times, ask(False)):
        it |= {"warm": float(warm), "ratio": float(times[0] / warm), "memory": round(memory)}
    return found


def show(results):
    headings = ["Solver", "Cold [s]", "Warm [s]", "Speed-up", "Peak [MB]", "Differs by"]
    keys = "cold", "warm", "ratio", "memory"
    rows = [[name, *map(it.get, keys), f"{it['gap']:.0e}"] for name, it in results.items()]
    table(headings, rows)


def plot(results, path):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    colours = ["#0072b2" if "femad" in name else "#999999" for name in results]
    labels = {"warm": "Warm [s]", "cold": "Cold [s]", "memory": "Peak memory [MB]"}
    for axes, key in zip(figure.subplots(1, 3, sharey=True), labels):
        bars = axes.barh(list(results), [it[key] for it in results.values()], color=colours)
        axes.bar_label(bars, fmt="%d" if key == "memory" else "%.3g", padding=2)
        axes.set(xlabel=labels[key], ylim=(len(results) - 0.5, -0.5))
        axes.margins(x=0.2)
    figure.savefig(path, dpi=100)


def time_stock_solver(name, limit):
    pipe, worker = launch(name, partial(jaxfem, "plate", name))
    try:
        pipe.recv()
        began = time.perf_counter()
        if not pipe.poll(limit):
            return f"over {limit:g}"
        pipe.recv()
        return time.perf_counter() - began
    except EOFError:
        return "failed"
    finally:
        worker.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="peers.png")
    parser.add_argument("--stock-limit", type=float, default=120, help="seconds for a stock solver")
    given, results = parser.parse_args(), {}
    for shape in MESHES:
        starts = {"JAX-FEM, Pardiso": partial(jaxfem, shape), "femad": partial(own, shape)}
        if shape == "plate":
            starts["femad, Pardiso"] = partial(own, shape, linear=femad.Pardiso())
            starts["femad, mirror"] = partial(own, shape, mirror=True)
            starts["JAX-FEM, Pardiso, untuned"] = starts["JAX-FEM, Pardiso"]
            starts["femad, untuned"] = starts["femad"]
            starts["femad, mirror, untuned"] = starts["femad, mirror"]
        results |= compare({f"{shape}: {name}": it for name, it in starts.items()})
    show(results)
    plot(results, given.plot)
    print("Forward solves of a neo-Hookean law:\n")
    forward = {"FElupe, Pardiso": felupe_forward, "femad": own_forward}
    show(compare({f"plate: {name}": partial(it, "plate") for name, it in forward.items()}))
    stock = "spsolve_solver", "petsc_solver", "jax_solver"
    table(
        ["JAX-FEM's stock solver, plate", "Warm [s]"],
        [[it, time_stock_solver(it, given.stock_limit)] for it in stock],
    )


if __name__ == "__main__":
    main()
