"""Whether femad gives the CPU's answers on this machine's accelerator, and how fast it is there.

Each case runs on JAX's default device, with the `xla` backend and the linear solver of a GPU. A
second process runs it on the CPU, with the `host` backend and LAPACK. All data is simulated.
Without a GPU, the check still takes the GPU's route, on the CPU.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
from common import pulled, score, seconds, table

import femad

LAW = femad.MooneyRivlin(0.2, 0.05)
PLATE = femad.box((10, 10, 1), (10, 10, 1), mirror=True)
PULL = pulled(PLATE, [2.0, 4.0, 6.0])
POINTS = np.random.default_rng(0).uniform(0, 10, (200, 2))
BATCHES = 1, 16, 256

# Two solves agree to their tolerance of 1e-11. Two fits agree as far as their Jacobians do.
SOLVE_RTOL = 1e-8
FIT_RTOL = 1e-4


def solve_and_gradient(linear_solver):
    def scored(law):
        solution = femad.solve(PLATE, law, PULL, linear_solver=linear_solver, throw=False)
        return score(solution), solution.displacement

    gradient, displacement = jax.grad(scored, has_aux=True)(LAW)
    return {"solve": displacement, "gradient": jax.numpy.stack(jax.tree.leaves(gradient))}


def history(linear_solver):
    law = femad.Relaxing(LAW, 0.8, 2.0)
    options = {"time": [1.0, 2.0, 5.0], "linear_solver": linear_solver, "throw": False}
    return {"history": femad.solve(PLATE, law, pulled(PLATE, [2.0, 4.0, 4.0]), **options).reactions}


def contact_case():
    mesh = femad.cylinder(6.0, 4.0, (10, 6))
    bc = femad.clamp(mesh, "bottom") | femad.contact(mesh, "top", [0.3, 0.6], sphere=2.5)

    def contact(linear_solver):
        solution = femad.solve(mesh, LAW, bc, linear_solver=linear_solver, throw=False)
        return {"contact": solution.reactions}

    return contact


def plate(name, force, displacement):
    observations = [
        femad.Forces(PLATE, "top", force),
        femad.Displacements(PLATE, POINTS, displacement),
    ]
    return femad.Specimen(name, PLATE, PULL, observations)


def noisy_measurements():
    """The force and the film of two plates, with 0.5 % of noise."""
    blank = plate("blank", np.ones(3), np.ones((3, len(POINTS), 2)))
    exact = femad.predict(LAW, blank)["blank"].values
    noise = np.random.default_rng(1)
    return [[(each * noise.normal(1, 0.005, each.shape)).tolist() for each in exact] for _ in "ab"]


def whole_fit(measurements, linear_solver):
    plates = [plate(name, *values) for name, values in zip("ab", measurements)]
    solver = femad.FiniteElements(linear_solver=linear_solver)
    result = femad.fit(femad.WhiteBoxCANN(), plates, solver=solver)
    stretches = np.linspace(1.1, 1.6, 6)
    stress = femad.nominal_stress(result.model, "uniaxial", stretches)
    band = result.uncertainty.stress_band("uniaxial", stretches)
    return {"fit": np.array([stress, *band]) if result.converged else np.nan}


def training_step(count, linear_solver):
    """A compiled update of one law on `count` plates, with its first arguments."""
    travels = np.linspace(3.0, 6.0, count)
    adam = optax.adam(1e-3)

    def scored(law, guesses):
        def one(travel, guess):
            options = {"guess": guess, "linear_solver": linear_solver, "throw": False}
            solution = femad.solve(PLATE, law, pulled(PLATE, travel), **options)
            state = femad.State(solution.displacement, solution.pressure, solution.reactions)
            return score(state), state

        scores, states = jax.vmap(one)(travels, guesses)
        return scores.mean(), states

    def step(law, optimiser_state, guesses):
        gradient, states = jax.grad(scored, has_aux=True)(law, guesses)
        change, optimiser_state = adam.update(gradient, optimiser_state)
        return optax.apply_updates(law, change), optimiser_state, states

    nodal = np.zeros((count, *PLATE.points.shape))
    arguments = LAW, adam.init(LAW), femad.State(nodal, np.zeros((count, len(PLATE.cells))), nodal)
    return jax.jit(step).lower(*arguments).compile(), arguments


def warm_step_seconds(step, arguments, repeats=5):
    """The first step solves from rest. Each later one starts from the states before it."""
    carry = [step(*arguments)]
    jax.block_until_ready(carry)

    def advance():
        carry[0] = step(*carry[0])
        return carry[0]

    median = np.median([seconds(advance) for _ in range(repeats)])
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(carry))
    return median if is_finite else np.nan


def compiled(case, linear_solver):
    return jax.jit(lambda: case(linear_solver)).lower().compile()


def reference():
    """Prints the measurements, and then the CPU's results, each as a line of JSON."""
    measurements = noisy_measurements()
    print(json.dumps(measurements), flush=True)
    results = whole_fit(measurements, femad.Banded())
    for case in (solve_and_gradient, history, contact_case()):
        results |= compiled(case, femad.Banded())()
    print(json.dumps({name: np.asarray(values).tolist() for name, values in results.items()}))


def main():
    started = time.perf_counter()
    os.environ["FEMAD_BACKEND"] = "xla"
    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind} ({device.platform}), backend xla")
    if device.platform == "cpu":
        print("JAX sees no GPU, so the GPU's route runs on the CPU.")
    on_cpu = os.environ | {"JAX_PLATFORMS": "cpu", "FEMAD_BACKEND": "host"}
    command = [sys.executable, __file__, "reference"]
    linear_solver = femad.NestedDissection()
    # Compiling takes most of the time, so the programs compile side by side.
    with (
        subprocess.Popen(command, env=on_cpu, stdout=subprocess.PIPE, text=True) as process,
        ThreadPoolExecutor(min(os.cpu_count() or 1, 6)) as pool,
    ):
        cases = solve_and_gradient, history, contact_case()
        programs = [pool.submit(compiled, case, linear_solver) for case in cases]
        steps = [pool.submit(training_step, count, linear_solver) for count in BATCHES]
        found = whole_fit(json.loads(process.stdout.readline()), linear_solver)
        for program in programs:
            found |= program.result()()
        expected = json.loads(process.stdout.readline())

    rows = []
    for name in ("solve", "gradient", "history", "contact", "fit"):
        difference = np.linalg.norm(np.subtract(found[name], expected[name]))
        difference /= np.linalg.norm(expected[name])
        allowed = FIT_RTOL if name == "fit" else SOLVE_RTOL
        verdict = "agrees" if difference <= allowed else "DIFFERS"
        rows.append([name, f"{difference:.1e}", f"{allowed:.0e}", verdict])
    table(["Case", "Relative difference from the CPU", "Allowed", "Outcome"], rows)

    times = np.array([warm_step_seconds(*step.result()) for step in steps])
    timings = [[n, f"{1e3 * t:.1f}", f"{1e3 * t / n:.2f}"] for n, t in zip(BATCHES, times)]
    table(["Plates of 100 cells", "A warm step [ms]", "For each plate [ms]"], timings)
    print(f"The check took {time.perf_counter() - started:.0f} s.")
    if any(verdict != "agrees" for *_, verdict in rows) or not np.isfinite(times).all():
        sys.exit("The check failed.")


if __name__ == "__main__":
    reference() if sys.argv[1:] == ["reference"] else main()
