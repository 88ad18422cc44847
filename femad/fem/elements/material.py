"""Stress and moduli at the Gauss points: the derivatives of `psi(F) - p (J - 1)`.

An invariant law is differentiated with respect to its two invariants alone, and the chain rule
does the rest. Any other law is differentiated with respect to F. Each law sees only the points
of its own phase.
"""

from collections.abc import Callable, Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from femad._errors import InputError, suggest
from femad.fem.elements import kernels
from femad.fem.elements.kernels import IDENTITY, Field, Moduli, Tensor, keep
from femad.fem.mesh.mesh import Mesh
from femad.models.law import AbstractInvariantLaw, AbstractLaw, Model, as_laws, isochoric, slopes


class Phase(eqx.Module):
    law: AbstractLaw
    members: Int[Array, " members"] | None  # None is the whole body

    def evaluate(
        self, function: Callable, values: Float[Array, "... points cells"], rest: np.ndarray
    ) -> Float[Array, "... points cells"]:
        """`function(law, value)` at this phase's points, and zero elsewhere."""
        *_, points, cells = values.shape
        flat = values.reshape(*rest.shape, -1)
        mapped = jax.vmap(partial(function, self.law), -1, -1)
        if self.members is None:
            results = mapped(flat)
            return results.reshape(*results.shape[:-1], points, cells)
        # Padding reads the state of rest, where no law overflows, and writes nowhere.
        real = self.members < points * cells
        index = jnp.where(
            real, self.members % points * cells + self.members // points, self.members
        )
        own = flat.at[..., index].get(mode="clip")
        results = mapped(jnp.where(real.reshape(rest.ndim * (1,) + (-1,)), own, rest[..., None]))
        spread = jnp.zeros((*results.shape[:-1], points * cells))
        return (
            spread.at[..., index].set(results, mode="drop").reshape(*spread.shape[:-1], -1, cells)
        )


def phases_of(mesh: Mesh, model: Model) -> tuple[Phase, ...]:
    laws = as_laws(model)
    if not isinstance(model, Mapping) or (not mesh._phases and len(laws) == 1):
        return (Phase(next(iter(laws.values())), None),)
    if not mesh._phases:
        raise InputError(
            f"The model has the laws {list(laws)}, but the mesh has no phases. Say where each "
            "applies with mesh.with_phases(names), or pass one law."
        )
    for name in mesh._phases:
        if name not in laws:
            raise InputError(f'The mesh\'s phase "{name}" has no law. {suggest(name, laws)}')
    whole = len(mesh._phases) == 1
    return tuple(Phase(laws[name], None if whole else it) for name, it in mesh._phases.items())


def compliance(phases: tuple[Phase, ...], like: Field) -> Field:
    """One over the bulk modulus, and zero where the solid is incompressible."""
    parts = (
        phase.evaluate(lambda law, _: 1 / law.bulk_modulus, like, np.zeros(()))
        for phase in phases
        if phase.law.bulk_modulus is not None
    )
    return sum(parts, jnp.zeros_like(like))


class Response:
    """The material's answer to a deformation gradient and a pressure."""

    def __init__(self, phases: tuple[Phase, ...], F: Tensor, pressure: Float[Array, " cells"]):
        self.F, self.pressure = F, pressure[None]
        self.isotropic = [it for it in phases if isinstance(it.law, AbstractInvariantLaw)]
        self.general = [it for it in phases if not isinstance(it.law, AbstractInvariantLaw)]
        self.cofactor, self.J = kernels.cofactor(F)
        self.C = kernels.product(kernels.transpose(F), F)
        self.I1 = self.C[0, 0] + self.C[1, 1] + self.C[2, 2]
        # J^(-2/3). NaN in an inverted cell, which is how the solver learns of it.
        self.scale = keep(lambda: jnp.exp(-2 / 3 * jnp.log(self.J)))
        I2 = kernels.inner(self.cofactor, self.cofactor)
        self.invariants = keep(lambda: jnp.stack([self.I1 * self.scale, I2 * self.scale**2]))
        self.half_dI2 = _times(self.I1, F) - kernels.product(F, self.C)
        self.slopes = self._of_invariants(slopes, (2,))

    def stress(self) -> Tensor:
        """The first Piola-Kirchhoff stress."""
        W1, W2, WJ = self._chain(self.slopes)
        P = _times(2 * W1, self.F) + _times(2 * W2, self.half_dI2)
        P += _times(WJ - self.pressure, self.cofactor)
        return P + self._of_deformation(jax.grad)

    def moduli(self) -> Moduli:
        """`dP/dF` at a fixed pressure."""
        F, H, C, J, s = self.F, self.cofactor, self.C, self.J, self.scale
        (psi1, psi2), (first, second) = self.slopes, self.invariants
        curvature = self._of_invariants(jax.jacfwd(slopes, 1), (2, 2))
        W1, W2, WJ = self._chain(self.slopes)

        # The gradients of the isochoric invariants, and of the law's two slopes.
        d1 = keep(lambda: _times(2 * s, F) - _times(2 / 3 * first / J, H))
        d2 = keep(lambda: _times(2 * s**2, self.half_dI2) - _times(4 / 3 * second / J, H))
        dpsi1, dpsi2 = keep(lambda: [_times(it[0], d1) + _times(it[1], d2) for it in curvature])
        # What couples a change of volume to the rest, through the powers of J.
        coupling = keep(
            lambda: (
                _times(-4 / 3 * W1 / J, F)
                + _times(-8 / 3 * W2 / J, self.half_dI2)
                + _times((5 / 9 * psi1 * first + 14 / 9 * psi2 * second) / J**2, H)
            )
        )
        volumetric = keep(lambda: _times((WJ - self.pressure) / J, H))
        stretched = keep(lambda: _times(2 * W2, F))
        right = keep(lambda: _times(2 * W1 + 2 * W2 * self.I1, IDENTITY) - _times(2 * W2, C))
        left = kernels.product(stretched, kernels.transpose(F))

        A = _outer(d1, dpsi1) + _outer(d2, dpsi2) + _outer(coupling, H) + _outer(H, coupling)
        A += _outer(volumetric, H) - _crossed(volumetric, H)
        A += 2 * _outer(stretched, F) - _crossed(stretched, F)
        A += _paired(IDENTITY, right) - _paired(left, IDENTITY)
        return A + self._of_deformation(jax.hessian)

    def _chain(self, psi: Float[Array, "2 points cells"]) -> tuple[Field, Field, Field]:
        """The energy's derivatives with respect to the plain invariants I1, I2 and J."""
        first, second = self.invariants
        by_volume = -(2 / 3 * psi[0] * first + 4 / 3 * psi[1] * second) / self.J
        return keep(lambda: (psi[0] * self.scale, psi[1] * self.scale**2, by_volume))

    def _of_invariants(self, function: Callable, shape: tuple[int, ...]) -> Array:
        parts = (it.evaluate(function, self.invariants, np.full(2, 3.0)) for it in self.isotropic)
        return keep(lambda: sum(parts, jnp.zeros(shape + self.J.shape)))

    def _of_deformation(self, derivative: Callable) -> Array | float:
        def function(law: AbstractLaw, F: Float[Array, "3 3"]) -> Array:
            return derivative(lambda F: law.energy(isochoric(F)))(F)

        return sum((it.evaluate(function, self.F, np.eye(3)) for it in self.general), 0.0)


def _times(scalar: Field, A: Tensor | np.ndarray) -> Tensor:
    return scalar[None, None] * A


def _outer(A: Tensor, B: Tensor) -> Moduli:
    """`A_iJ B_kL`"""
    return A[:, :, None, None] * B[None, None]


def _crossed(A: Tensor, B: Tensor) -> Moduli:
    """`A_iL B_kJ`"""
    return A[:, None, None, :] * kernels.transpose(B)[None, :, :, None]


def _paired(A: Tensor | np.ndarray, B: Tensor | np.ndarray) -> Moduli:
    """`A_ik B_JL`"""
    return jnp.asarray(A)[:, None, :, None] * B[None, :, None, :]
