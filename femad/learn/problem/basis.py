"""A law's stress at a sample of deformations, and the directions in which it can change.

A specimen feels a law only through its stress at the deformations that occur in it. The rank of
that stress's Jacobian is therefore all that a solve can tell, however many weights there are.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from femad.learn.homogeneous.stresses import Samples, bulk_modulus, projected_stress
from femad.models import parameters
from femad.models.law import AbstractLaw, has_history
from femad.models.parameters import Mask, Vector
from femad.models.traits import is_compressible, is_isotropic

# A direction counts if it changes the stress by this much of what the strongest does.
FAINTEST = 1e-4
_LARGEST_UNIT = 30.0  # of a parameter that isn't a weight, in its own size


class Sampler:
    """The Kirchhoff stress at each sample, and then the bulk modulus as one more."""

    def __init__(self, law: AbstractLaw, samples: Samples, in_time: bool):
        in_time = in_time and has_history(law)
        principal = is_isotropic(law) and not in_time
        if principal:
            stretches = np.linalg.svd(samples.deformations, compute_uv=False)
            samples = samples._replace(deformations=stretches[..., None] * np.eye(3))
        rows, columns = np.diag_indices(3) if principal else np.triu_indices(3)
        units = np.eye(3)[rows, :, None] * np.eye(3)[columns, None]
        units -= (not is_compressible(law)) * (rows == columns)[:, None, None] * np.eye(3) / 3
        directions = units @ samples.deformations[:, :, None]
        self.law, self.width, self._bulk = law, len(units), bulk_modulus(law)
        self._stress = projected_stress(law, samples, directions, in_time)

    def __call__(self, values: Vector, wanted: Mask) -> Float[np.ndarray, "1+wanted stresses"]:
        """The stresses, and below them their slopes by the wanted parameters."""
        stress = self._stress(values, wanted)
        last = np.zeros((len(stress), self.width))
        if is_compressible(self.law):
            last[:, :1] = self._bulk(values, wanted)
        return np.concatenate([stress, last], axis=1)

    def stress(self, values: Vector) -> Float[np.ndarray, " stresses"]:
        return self(values, np.zeros(len(values), bool))[0]

    def sizes(self, stress: np.ndarray) -> Float[np.ndarray, " samples"]:
        return np.linalg.norm(stress.reshape(-1, self.width), axis=1)

    def relative(self, values: Vector) -> tuple[np.ndarray, ...]:
        """The stress and its Jacobian, weighted so that each sample counts relatively."""
        both = self(values, np.ones(len(values), bool))
        stress, jacobian = both[0], both[1:].T
        sizes = self.sizes(stress)
        weights = np.repeat(1 / np.hypot(sizes, sizes[:-1].mean() / 2), self.width)
        weights[-self.width :] *= np.sqrt(len(sizes)) / 2  # the volume is a fifth of the whole
        weights /= np.linalg.norm(stress * weights)
        return stress * weights, jacobian * weights[:, None], weights


class Basis(NamedTuple):
    """Orthonormal changes of the sampled stress, and the parameter changes that cause them."""

    sampler: Sampler
    weights: Float[np.ndarray, " stresses"]  # they give the reference stress the norm one
    reference: Float[np.ndarray, " stresses"]
    modes: Float[np.ndarray, "stresses k"]
    directions: Float[np.ndarray, "k parameters"]  # of a natural size, for finite differences
    strengths: Float[np.ndarray, " k"]  # how much of its mode each direction makes
    rest: Vector  # a random blend of all directions that were left out


def basis(sampler: Sampler, values: Vector, free: Mask, faintest: float = FAINTEST) -> Basis:
    stress, jacobian, weights = sampler.relative(values)
    units = natural_units(sampler.law, values, jacobian) * free
    left, singular, right = np.linalg.svd(jacobian * units, full_matrices=False)
    rank = np.count_nonzero(singular > faintest * singular[0])
    blend = np.random.default_rng(0).uniform(0.5, 1.5, len(values)) * free
    blend -= right[:rank].T @ (right[:rank] @ blend)
    # A weight that no sample feels may still act somewhere in the body.
    layout = parameters.layout(sampler.law)
    unfelt = np.where(layout.is_modulus, np.abs(values * layout.is_modulus).max(), np.abs(values))
    rest = blend * np.where(units > 0, units, unfelt) * (np.abs(blend) > 1e-9)
    return Basis(
        sampler, weights, stress, left[:, :rank], right[:rank] * units, singular[:rank], rest
    )


def natural_units(
    law: AbstractLaw, values: Vector, jacobian: Float[np.ndarray, "stresses parameters"]
) -> Vector:
    """The change of each parameter that alone would double the stress, within reason."""
    layout, sizes = parameters.layout(law), np.abs(values)
    effect = np.linalg.norm(jacobian, axis=0)
    units = np.divide(1, effect, out=np.zeros_like(effect), where=effect > 1e-150)
    reasonable = _LARGEST_UNIT * np.where(layout.is_signed, np.maximum(sizes, 1.0), sizes)
    return np.where(layout.is_weight, units, np.minimum(units, reasonable))
