"""Priors and penalties, written as residuals so that every optimiser can use them."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad._arrays import constant, namespace
from femad._errors import InputError
from femad.fem.elements.fields import deformation_gradients
from femad.fem.mesh.mesh import Mesh
from femad.learn.experiments.base import Laws, materials_of
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.lists import Experiment
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import Parameters, priors_of_extras
from femad.learn.pure.forward import States, forward
from femad.learn.pure.space import select
from femad.learn.solvers.interface import AbstractForwardSolver
from femad.models import parameters as vectors
from femad.models.law import AbstractLaw, isochoric
from femad.models.laws.classical import NeoHookean
from femad.models.traits import is_compressible, stress_scale

NormalPriors = tuple[tuple[str, float, float], ...]
"""The name, the mean and the standard deviation of each parameter that has a normal prior."""


def as_rows(priors: Mapping[str, Sequence[float]] | NormalPriors) -> NormalPriors:
    if not isinstance(priors, Mapping):
        return priors
    for name, pair in priors.items():
        if np.shape(pair) != (2,) or not pair[1] > 0:
            raise InputError(f'The prior of "{name}" must be a mean and a positive deviation.')
    return tuple(
        (name, float(mean), float(deviation)) for name, (mean, deviation) in priors.items()
    )


class Prior(eqx.Module):
    """All that the loss holds beside the misfits. Its units come from the experiments alone.

    Attributes:
        l1: As in `Loss`.
        l2: As in `Loss`.
        normal: The normal priors.
        modulus: The unit of stress in the penalties, if there are any.
        largest: By material, the largest deformation gradient that it meets.
    """

    l1: float = eqx.field(static=True)
    l2: float = eqx.field(static=True)
    normal: NormalPriors = eqx.field(static=True)
    modulus: Any = None
    largest: dict[str, Float[Array, "3 3"]] = eqx.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        training: Sequence[Experiment],
        l1: float,
        l2: float,
        normal: NormalPriors,
        solver: AbstractForwardSolver | None,
    ) -> "Prior":
        """The penalties take their units from one run of the experiments with a plain law."""
        if not (l1 or l2):
            return cls(l1=l1, l2=l2, normal=normal)
        parameters = constant(parameters)
        plain = _plain_law(parameters.laws)
        shaped = [each.with_extras(parameters.extras.get(each.name, ())) for each in training]
        all_plain = Parameters(dict.fromkeys(parameters.laws, plain))
        predicted, states = forward(all_plain, shaped, solver)
        return cls(
            l1=l1,
            l2=l2,
            normal=normal,
            modulus=plain.mu * _stiffness_ratio(shaped, predicted),
            largest=_largest_deformations(shaped, parameters.laws, states),
        )

    def residuals(self, parameters: Parameters) -> Float[Array, " residuals"]:
        laws = parameters.laws
        rows = [jnp.zeros(0)]
        for name, deformation in self.largest.items():
            rows += self._penalties(laws[name], isochoric(deformation))
        if self.normal:
            values = jnp.concatenate([vectors.flatten(law) for law in laws.values()])
            names = [(name, key) for name in laws for key in vectors.layout(laws[name]).names]
            for key, mean, deviation in self.normal:
                rows.append((values[select(key, names)] - mean) / deviation)
        return jnp.concatenate([*rows, *priors_of_extras(parameters)])

    def _penalties(self, law: AbstractLaw, F: Float[Array, "3 3"]) -> list[Array]:
        rows = []
        if self.l2:
            units = jnp.where(vectors.layout(law).is_modulus, self.modulus, 1.0)
            rows.append(np.sqrt(2 * self.l2) * vectors.flatten(law) / units)
        if self.l1:
            plain_energy = self.modulus / 2 * (jnp.sum(F**2) - 3)
            # The floor keeps the square root's slope finite.
            energy = jnp.maximum(law.energy(F) / plain_energy, 1e-12)
            rows.append(jnp.sqrt(2 * self.l1 * energy)[None])
        return rows


def _plain_law(laws: Laws, bulk_ratio: float = 8.0) -> NeoHookean:
    """A neo-Hookean law that is as stiff as the stiffest of these.

    If one is compressible, the bulk modulus is `bulk_ratio` shear moduli. That is soft enough to
    solve a test that swells the body.
    """
    modulus = jnp.max(jnp.stack([stress_scale(law) for law in laws.values()]))
    swells = any(is_compressible(law) for law in laws.values())
    return NeoHookean(modulus, bulk_modulus=bulk_ratio * modulus if swells else None)


def _stiffness_ratio(experiments: Sequence[Experiment], predicted: Mapping[str, Array]) -> Any:
    """The factor on a law's stiffness that would match these predictions to the measurements."""
    logs = []
    for experiment in experiments:
        for measurement in experiment.measurements:
            if measurement.degree:
                ratio = median_ratio(measurement, predicted[measurement.label])
                log = measurement.degree * jnp.log(ratio)
                logs.append(jnp.where(measurement.weight > 0, log, jnp.nan))
    return jnp.exp(jnp.nanmean(jnp.stack(logs))) if logs else 1.0


def _largest_deformations(
    experiments: Sequence[Experiment], laws: Laws, states: States
) -> dict[str, Float[Array, "3 3"]]:
    met: dict[str, list] = {}
    for experiment in experiments:
        if isinstance(experiment, Curve):
            deformations = experiment.deformations
        else:
            deformations = _at_largest_step(experiment.mesh, states[experiment.name].displacement)
        for name in materials_of(experiment, laws):
            met.setdefault(name, []).append(deformations)
    return {name: _largest(jnp.concatenate(parts)) for name, parts in met.items()}


def _largest(tensors: Float[Array, "members rows 3"]) -> Float[Array, "rows 3"]:
    return tensors[jnp.argmax(jnp.sum(tensors**2, axis=(1, 2)))]


@eqx.filter_jit
def _at_largest_step(
    mesh: Mesh, displacements: Float[Array, "steps nodes 3"]
) -> Float[Array, "points 3 3"]:
    gradients = deformation_gradients(mesh, _largest(displacements))
    return gradients.reshape(3, 3, -1).transpose(2, 0, 1)


def median_ratio(measurement: Measurement, predicted: Any, least_share: float = 0.1) -> Any:
    """The typical ratio of the measured values to the predicted ones.

    Values below `least_share` of the largest are too noisy for a ratio, and are left out.
    """
    xp = namespace(measurement, predicted)
    sizes = abs(measurement.measured)
    is_clear = (sizes > least_share * xp.nanmax(sizes)) & (predicted != 0)
    ratios = measurement.measured / xp.where(is_clear, predicted, 1.0)
    return xp.nanmedian(xp.where(is_clear, ratios, xp.nan))
