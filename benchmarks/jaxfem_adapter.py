"""JAX-FEM as a forward solver for `femad.fit`.

The discretisation is femad's: HEX8 with one pressure a cell. The bulk modulus must be finite,
so that the pressure can be eliminated in JAX-FEM's universal kernel.
"""

import contextlib
import io
import logging

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from pypardiso import PyPardisoSolver
from scipy import sparse

import femad
from femad.fem.mesh.mesh import phase_labels
from femad.models.law import as_laws, isochoric, volume_ratio

with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner
    from jax_fem import logger
    from jax_fem.generate_mesh import Mesh
    from jax_fem.problem import Problem
    from jax_fem.solver import ad_wrapper

logger.setLevel(logging.ERROR)


class Solid(Problem):
    def custom_init(self, mesh, laws):
        self.unravel = ravel_pytree(laws)[1]
        theirs = np.asarray(self.fes[0].get_physical_quad_points())
        order = np.linalg.norm(
            theirs[:, :, None] - np.asarray(mesh.quadrature_points)[:, None], axis=-1
        ).argmin(axis=2)
        labels = np.take_along_axis(phase_labels(mesh, next(iter(laws))), order, axis=1)
        self.shares = jnp.asarray(
            np.stack([labels == name for name in sorted(laws)], axis=1), float
        )

    def get_universal_kernel(self):
        def energy(u, gradients, volumes, weights, shares):
            laws = self.unravel(weights).values()
            F = jnp.eye(3) + jnp.einsum("ai,qaj->qij", u.reshape(8, 3), gradients)
            shape = sum(
                share * jax.vmap(law.energy)(jax.vmap(isochoric)(F))
                for law, share in zip(laws, shares)
            )
            compliance = sum(share / law.bulk_modulus for law, share in zip(laws, shares)) @ volumes
            return shape @ volumes + ((jax.vmap(volume_ratio)(F) - 1) @ volumes) ** 2 / (
                2 * compliance
            )

        def kernel(u, _points, gradients, volumes, _tests, weights, shares):
            return jax.grad(energy)(u, gradients, volumes[0], weights, shares)

        return kernel

    def set_params(self, weights):
        self.internal_vars = [
            jnp.broadcast_to(weights, (self.num_cells, len(weights))),
            self.shares,
        ]


class Pardiso:
    """For JAX-FEM's `custom_solver`. It orders a pattern once, and then only refactorises."""

    def __init__(self):
        self.solver, self.pattern = PyPardisoSolver(), None

    def __call__(self, matrix, rhs, _guess, _options):
        pointers, indices, values = matrix.getValuesCSR()
        self.solver.set_phase(23 if np.array_equal(indices, self.pattern) else 13)
        self.pattern = indices
        return self.solver._call_pardiso(
            sparse.csr_matrix((values, indices, pointers)), np.array(rhs)
        )


class JaxFem(femad.AbstractForwardSolver):
    """`rtol` is relative to a typical nodal force, like femad's."""

    rtol: float = 1e-9
    linear: dict = eqx.field(default_factory=lambda: {"custom_solver": Pardiso()})
    adjoint: dict = eqx.field(default_factory=lambda: {"custom_solver": Pardiso()})
    problems: dict = eqx.field(default_factory=dict)

    def solve(self, mesh, model, bc, guess):
        laws, points = as_laws(model), np.asarray(mesh.points)
        if (key := points.tobytes()) not in self.problems:
            template = jax.tree.map(lambda leaf: np.zeros(leaf.shape), laws)
            self.problems[key] = Solid(
                Mesh(points, np.asarray(mesh.cells)), vec=3, dim=3, additional_info=(mesh, template)
            )
        problem, weights = self.problems[key], ravel_pytree(laws)[0]
        fixed = np.array(bc.fixed)
        target = np.asarray(bc.displacement)
        u = np.asarray(guess.displacement)
        if mesh.mirror and not fixed[:, 2].any():  # the full element needs holding along z
            fixed[np.argmax(fixed[:, 0]), 2] = True
        element, start = problem.fes[0], u[fixed]
        element.node_inds_list, element.vec_inds_list = ([indices] for indices in np.nonzero(fixed))
        size = np.ptp(points[np.asarray(mesh.cells[0])], axis=0).mean()
        tolerance = (
            self.rtol
            * np.sqrt(u.size)
            * size**2
            * max(float(law.shear_modulus) for law in jax.lax.stop_gradient(laws).values())
        )

        # JAX-FEM's Newton takes no sub-steps of its own.
        count = 1 + int(np.abs(target[fixed] - start).max() / (0.05 * np.ptp(points)))
        for step in range(1, count + 1):
            element.vals_list = [start + (target[fixed] - start) * step / count]
            options = {
                "newton": {
                    "linear": self.linear,
                    "initial_guess": [jnp.asarray(u)],
                    "tol": tolerance,
                    "rel_tol": 0.0,
                }
            }
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    (u,) = ad_wrapper(problem, options, self.adjoint)(
                        weights if step == count else jax.lax.stop_gradient(weights)
                    )
            except AssertionError as error:
                raise femad.SolveError(f"JAX-FEM failed: {error}") from None
        problem.set_params(weights)
        reactions = jnp.where(np.asarray(bc.fixed), problem.compute_residual([u])[0], 0.0)
        return femad.State(u, jnp.zeros(len(mesh.cells)), reactions)
