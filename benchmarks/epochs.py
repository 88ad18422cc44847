"""What an epoch of Adam costs in `train` and in `fit`, against a scan that is written by hand.

An epoch's time is the difference between a long run and a short one, both compiled already. So
it holds no set-up. The data is simulated.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import pulled, table, warm_seconds

import femad

START = femad.MooneyRivlin(0.5, 0.2)
ADAM = optax.adam(0.002)
POINTS = np.random.default_rng(0).uniform(0, 10, (200, 2))


def plate(cells):
    mesh = femad.box((10, 10, 1), (cells, cells, 1), mirror=True)
    bc = pulled(mesh, [1.5, 3.0, 4.5, 6.0])

    def measuring(force, film):
        observations = [femad.Forces(mesh, "top", force), femad.Displacements(mesh, POINTS, film)]
        return femad.Specimen("plate", mesh, bc, observations)

    blank = measuring(np.ones(4), np.ones((4, len(POINTS), 2)))
    return measuring(*femad.predict(femad.MooneyRivlin(0.2, 0.05), blank)["plate"].values)


def by_hand(specimen, epochs):
    """The loss is written again on top of `solve`, to the tolerance that `fit` uses."""
    options = {"root_finder": femad.Newton(rtol=1e-9), "throw": False}

    def loss(law, guess):
        solution = femad.solve(specimen.mesh, law, specimen.bc, guess=guess, **options)
        states = femad.State(solution.displacement, solution.pressure, solution.reactions)
        misfits = [
            each.weight
            * jnp.sum((jax.vmap(each.predict)(states) - each.measured) ** 2)
            / np.sum(each.measured**2)
            for each in specimen.observations
        ]
        return sum(misfits) / 2, states

    def epoch(carry, _):
        law, optimiser_state, guess = carry
        (value, states), gradient = jax.value_and_grad(loss, has_aux=True)(law, guess)
        change, optimiser_state = ADAM.update(gradient, optimiser_state)
        return (optax.apply_updates(law, change), optimiser_state, states), value

    first = START, ADAM.init(START), femad.Loss().with_states(START, specimen)[1]["plate"]
    run = jax.jit(lambda carry: jax.lax.scan(epoch, carry, length=epochs)[1])
    return lambda: run(first)


def by_train(specimen, epochs):
    loss = femad.Loss(solver=femad.FiniteElements())
    return lambda: femad.train(START, specimen, ADAM, epochs, loss=loss)


def by_fit(specimen, epochs, optimiser=None, callback=None):
    optimiser = optimiser or femad.Optax(ADAM, epochs=epochs, rtol=0.0)
    options = {"rescale": False, "uncertainty": False, "callback": callback}
    return lambda: femad.fit(START, specimen, optimiser=optimiser, **options).loss


WAYS = {
    "A scan by hand": by_hand,
    "`train`": by_train,
    "`fit` with `Optax`": by_fit,
    "The same with a callback, as the command has": lambda specimen, epochs: by_fit(
        specimen, epochs, callback=lambda progress: None
    ),
    "`fit` with `Adam`, which updates at each load step": lambda specimen, epochs: by_fit(
        specimen, epochs, femad.Adam(epochs, base_rate=5e-4, peak_rate=5e-4, rtol=0.0)
    ),
}

columns = []
for cells, short, long in ((5, 20, 220), (20, 5, 45)):
    specimen = plate(cells)
    runs = [way(specimen, epochs) for way in WAYS.values() for epochs in (short, long)]
    times = np.reshape(warm_seconds(*runs, repeats=3), (-1, 2))
    an_epoch = (times[:, 1] - times[:, 0]) / (long - short)
    columns += [1e3 * an_epoch, an_epoch / an_epoch[0]]
headings = ["Way", "25 cells [ms]", "Ratio", "400 cells [ms]", "Ratio"]
table(headings, [[name, *map(float, row)] for name, row in zip(WAYS, np.transpose(columns))])
