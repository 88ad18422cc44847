"""A law's strain energy at a few deformations, with no compilation."""

import numpy as np
from jaxtyping import Array, Float

from femad._compile import interpreted
from femad.learn.homogeneous.stresses import Deformations
from femad.models.features import Kinematics
from femad.models.law import AbstractLaw
from femad.models.response import energy_of
from femad.models.traits import energy_parts

PROBES = 16
"""The most deformations in one call. Every call is padded to so many, to trace a law only once."""


def energies(law: AbstractLaw, deformations: Deformations) -> Float[np.ndarray, " samples"]:
    """The energy density of a slow, first loading to each deformation, which keeps the volume."""
    if len(deformations) > PROBES:
        raise ValueError(f"At most {PROBES} deformations fit in a call, not {len(deformations)}.")
    F = np.resize(deformations, (PROBES, 3, 3))
    principal_axes = np.linalg.eigh(F.mT @ F).eigenvectors.mT
    (densities,) = _energies(law, F, principal_axes)
    return np.asarray(densities)[: len(deformations)]


@interpreted
def _energies(
    law: AbstractLaw, F: Float[Array, "probes 3 3"], principal_axes: Float[Array, "probes 3 3"]
) -> tuple[Float[Array, " probes"]]:
    motion = Kinematics(F.transpose(1, 2, 0), principal_axes.transpose(1, 2, 0))
    return (energy_of(energy_parts(law, aligned=True), motion),)
