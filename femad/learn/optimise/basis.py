"""A law's stress at a sample of deformations, and its derivatives by the parameters.

A specimen feels a law only through its stress at the deformations that occur in it. A few
directions in parameter space therefore hold nearly all that a solve can tell.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from femad.models import parameters
from femad.models.homogeneous import Mode, nominal_stress
from femad.models.law import AbstractInvariantLaw, AbstractLaw, isochoric, slopes
from femad.models.parameters import Vector

SAMPLES = 128
_DIRECTIONS = 7

Deformations = Float[np.ndarray, "samples 3 3"]


class Basis(NamedTuple):
    """Orthonormal changes of the sampled stress, and the parameter changes that cause them."""

    samples: Deformations
    weights: Float[np.ndarray, " stresses"]  # they give the reference stress the norm one
    reference: Float[np.ndarray, " stresses"]
    modes: Float[np.ndarray, "stresses k"]
    directions: Float[np.ndarray, "k parameters"]  # of a natural size, for finite differences
    strengths: Float[np.ndarray, " k"]  # how much of its mode each direction makes


class Sampler:
    """Deviatoric Kirchhoff stress at fixed deformations: two principal differences, or all nine."""

    def __init__(self, law: AbstractLaw, samples: Deformations):
        if isinstance(law, AbstractInvariantLaw):
            squares = np.linalg.svd(samples, compute_uv=False) ** 2
            samples = squares / np.cbrt(squares.prod(axis=1, keepdims=True))
        # Discovery calls this thousands of times, so the law is taken apart only once.
        arrays, rest = eqx.partition(law, eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)
        others, structure = jax.tree.flatten(rest)
        self.arguments = (tree, structure, tuple(others)), *jax.device_put((leaves, samples))

    def __call__(
        self, values: Vector
    ) -> tuple[np.ndarray, Float[np.ndarray, "stresses parameters"]]:
        both = np.asarray(_sampled_stress(*self.arguments, values))
        return both[:, 0], both[:, 1:]


def basis(law: AbstractLaw, samples: Deformations, free: Bool[np.ndarray, " parameters"]) -> Basis:
    stress, jacobian, weights = relative_stress(law, samples)
    units = natural_units(law, jacobian) * free
    left, singular, right = np.linalg.svd(jacobian * units, full_matrices=False)
    count = min(_DIRECTIONS, len(units))
    real = singular[:count] > 1e-4 * singular[0]
    strengths = np.where(real, singular[:count], np.inf)
    return Basis(samples, weights, stress, left[:, :count] * real, right[:count] * units, strengths)


def relative_stress(law: AbstractLaw, samples: Deformations) -> tuple[np.ndarray, ...]:
    """The stress and its Jacobian, weighted so that each sample counts by its relative change."""
    stress, jacobian = Sampler(law, samples)(parameters.flatten(law))
    sizes = np.linalg.norm(stress.reshape(len(samples), -1), axis=1)
    weights = np.repeat(1 / np.hypot(sizes, sizes.mean() / 2), len(stress) // len(samples))
    weights /= np.linalg.norm(stress * weights)
    return stress * weights, jacobian * weights[:, None], weights


def natural_units(law: AbstractLaw, jacobian: Float[np.ndarray, "stresses parameters"]) -> Vector:
    """The change of each parameter that alone would double the stress, within reason."""
    layout, values = parameters.layout(law), np.abs(parameters.flatten(law))
    effect = np.linalg.norm(jacobian, axis=0)
    units = np.divide(1, effect, out=np.zeros_like(effect), where=effect > 1e-150)
    reasonable = 30 * np.where(layout.is_signed, np.maximum(values, 1.0), values)
    return np.where(layout.is_modulus, units, np.minimum(units, reasonable))


def curve_stress(
    law: AbstractLaw, values: Vector, mode: Mode, stretches: np.ndarray
) -> tuple[np.ndarray, Float[np.ndarray, "points parameters"]]:
    """Nominal stress and its Jacobian."""
    count = len(stretches)
    filled = np.pad(stretches, (0, -count % 64), mode="edge")  # so that curves share a program
    stress, jacobian = jax.device_get(_curve_stress(law, values, mode, filled))
    return stress[:count], jacobian[:count]


@eqx.filter_jit
def _curve_stress(law: AbstractLaw, values: Vector, mode: Mode, stretches: np.ndarray) -> tuple:
    def stress(values: Array, stretch: Array) -> Array:
        return nominal_stress(parameters.unflatten(law, values), mode, stretch)

    return jax.vmap(jax.value_and_grad(stress), (None, 0))(values, stretches)


@jax.jit(static_argnums=0)
def _sampled_stress(static: tuple, leaves: list, samples: Array, values: Vector) -> Array:
    law = eqx.combine(static[0].unflatten(leaves), static[1].unflatten(static[2]))

    def stress(values: Array, sample: Array) -> tuple[Array, Array]:
        own = parameters.unflatten(law, values)
        if isinstance(own, AbstractInvariantLaw):
            psi1, psi2 = slopes(own, jnp.stack([jnp.sum(sample), jnp.sum(1 / sample)]))
            tau = 2 * (psi1 * sample - psi2 / sample)
            tau = tau[:2] - tau[2]
        else:
            tau = (jax.grad(lambda F: own.energy(isochoric(F)))(sample) @ sample.T).ravel()
        return tau, tau

    jacobian, tau = jax.vmap(jax.jacrev(stress, has_aux=True), (None, 0))(values, samples)
    return jnp.column_stack([tau.ravel(), jacobian.reshape(tau.size, -1)])
