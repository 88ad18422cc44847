"""Where one solve's time goes, on a 50 x 50 x 1 plate with the grey-box law.

It runs on JAX's default device, so on a GPU it takes the GPU's timings.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import nudged, pulled, score, table, warm_seconds

import femad
from femad.fem.elements import hex8
from femad.fem.equilibrium import Equilibrium
from femad.models.law import isochoric, volume_ratio


def cell_energy(unknowns, corners, law):
    jacobians = jnp.einsum("ai,qaj->qij", corners, hex8.GRADIENTS)
    F = jnp.eye(3) + jnp.einsum(
        "ai,qaj,qjk->qik", unknowns[:24].reshape(8, 3), hex8.GRADIENTS, jnp.linalg.inv(jacobians)
    )
    density = jax.vmap(lambda F: law.energy(isochoric(F)) - unknowns[24] * (volume_ratio(F) - 1))(F)
    return density @ jnp.linalg.det(jacobians)


def pieces(mirror):
    mesh = femad.box((40, 40, 2), (50, 50, 1), mirror=mirror)
    first = femad.GreyBoxCANN(key=jax.random.key(0))
    law, bc = nudged(first), pulled(mesh, 10.0)
    guess = femad.solve(mesh, first, bc)
    equations = jax.jit(Equilibrium)(mesh, law, bc)
    unknowns = equations.unknowns(guess.displacement, guess.pressure)
    tangent = equations.tangent(unknowns)
    factorise = jax.jit(lambda it: it.factorise(femad.NestedDissection()))
    local = jnp.hstack([guess.displacement[mesh.cells].reshape(-1, 24), guess.pressure[:, None]])

    def loss(law, mesh, bc, guess):
        return score(
            femad.solve(
                mesh, law, bc, guess=guess, root_finder=femad.Newton(rtol=1e-9), throw=False
            )
        )

    work = {
        "Residual": partial(equations.balance, unknowns),
        "Tangent": partial(equations.tangent, unknowns),
        "`jax.hessian` of the cell energy": partial(
            jax.jit(jax.vmap(jax.hessian(cell_energy), (0, 0, None))),
            local,
            mesh.points[mesh.cells],
            law,
        ),
        "Factorisation": partial(factorise, tangent),
        "Substitution": partial(
            jax.jit(lambda it, rhs: it.solve(rhs)), factorise(tangent), unknowns
        ),
        "Warm solve": partial(jax.jit(loss), law, mesh, bc, guess),
        "Warm solve and gradient": partial(jax.jit(jax.value_and_grad(loss)), law, mesh, bc, guess),
    }
    return list(work), 1e3 * np.array(warm_seconds(*work.values(), repeats=15))


print(f"Device: {jax.devices()[0].device_kind}\n")
(names, mirrored), (_, full) = pieces(True), pieces(False)
table(["Piece", "Mirror [ms]", "Full element [ms]"], zip(names, mirrored.tolist(), full.tolist()))
table(
    ["Ratio", "Mirror", "Full element"],
    [
        [name, *(float(it[a] / it[b]) for it in (mirrored, full))]
        for name, a, b in (("Hessian / tangent", 2, 1), ("With gradient / solve alone", 6, 5))
    ],
)
