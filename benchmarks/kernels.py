"""Where one solve's time goes on a 50 x 50 x 1 plate, and what other laws cost.

It runs on JAX's default device, so on a GPU it takes the GPU's timings.
"""

import sys
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from common import nudged, pulled, score, table, warm_seconds

import femad
from femad.fem.body import Body
from femad.fem.elements import hex8
from femad.fem.equilibrium import Equilibrium
from femad.fem.linear.host_solvers import default_solver
from femad.models import tensors
from femad.models.law import isochoric, volume_ratio

NETWORK = femad.GreyBoxCANN(key=jax.random.key(0))
MESH = femad.box((40, 40, 2), (50, 50, 1), mirror=True)
BC = pulled(MESH, 10.0)


def cell_energy(unknowns, corners, law):
    jacobians = jnp.einsum("ai,qaj->qij", corners, hex8.GRADIENTS)
    F = jnp.eye(3) + jnp.einsum(
        "ai,qaj,qjk->qik", unknowns[:24].reshape(8, 3), hex8.GRADIENTS, jnp.linalg.inv(jacobians)
    )
    density = jax.vmap(lambda F: law.energy(isochoric(F)) - unknowns[24] * (volume_ratio(F) - 1))(F)
    return density @ jnp.linalg.det(jacobians)


@jax.jit
@partial(jax.value_and_grad, has_aux=True)
def training_step(law, mesh, bc, guess):
    found = femad.solve(mesh, law, bc, guess=guess, root_finder=femad.Newton(1e-9), throw=False)
    return score(found), femad.State(found.displacement, found.pressure, found.reactions)


def warm_step(law):
    """A solve and its gradient after a small change of the law, and the state before it."""
    nodal = np.zeros(MESH.points.shape)
    (_, guess), _ = training_step(law, MESH, BC, femad.State(nodal, np.zeros(2500), nodal))
    assert np.isfinite(guess.displacement).all()
    return partial(training_step, nudged(law), MESH, BC, guess), guess


def without_keep(step):
    users = [module for module in sys.modules.values() if vars(module).get("keep") is tensors.keep]
    patches = [mock.patch.object(module, "keep", lambda compute: compute()) for module in users]
    jax.clear_caches()
    for patch in patches:
        patch.start()
    compiled = step.func.lower(*step.args).compile()
    mock.patch.stopall()
    jax.clear_caches()
    return partial(compiled, *step.args)


def pieces():
    equations = jax.jit(lambda *inputs: Equilibrium(Body(MESH), *inputs))(NETWORK, BC)
    step, state = warm_step(NETWORK)
    unknowns = equations.unknowns(state.displacement, state.pressure)
    tangent = equations.tangent(unknowns)
    solvers = default_solver(MESH.topology.dissection), femad.NestedDissection()
    on_host, in_xla = (jax.jit(lambda K, solver=solver: K.factorise(solver)) for solver in solvers)
    local = jnp.hstack([state.displacement[MESH.cells].reshape(-1, 24), state.pressure[:, None]])
    hessian = jax.jit(jax.vmap(jax.hessian(cell_energy), (0, 0, None)))
    return {
        "Tangent": partial(equations.tangent, unknowns),
        "`jax.hessian` of the full cell's energy": partial(
            hessian, local, MESH.points[MESH.cells], NETWORK
        ),
        "Residual": partial(equations.balance, unknowns),
        "Factorisation": partial(on_host, tangent),
        "Factorisation by `NestedDissection`": partial(in_xla, tangent),
        "Warm solve and gradient": step,
        "The same without `keep`": without_keep(step),
    }


def laws():
    others = {
        "Grey-box": NETWORK,
        "Ogden, three terms": femad.Ogden([0.9, 0.05, 0.05], [1.5, 4.0, -2.0]),
        "Grey-box with a family of fibres": femad.Reinforced(
            NETWORK, [30], weights=np.full((1, 4), 0.05)
        ),
        "Holzapfel-Gasser-Ogden, two families": femad.HolzapfelGasserOgden(0.5, 1, 0.5, [60, -60]),
    }
    return {name: warm_step(law)[0] for name, law in others.items()}


print(f"Device: {jax.devices()[0].device_kind}\n")
for heading, work in (("Piece", pieces()), ("Warm solve and gradient", laws())):
    times = warm_seconds(*work.values(), repeats=15)
    rows = [[name, 1e3 * taken, taken / times[0]] for name, taken in zip(work, times)]
    table([heading, "Time [ms]", "Over the first"], rows)
