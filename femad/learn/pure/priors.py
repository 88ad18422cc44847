"""Priors and penalties, written as residuals so that every optimiser can use them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad._arrays import constant, namespace
from femad._errors import InputError, suggest
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.lists import Experiment
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import Parameters
from femad.models import parameters as vectors
from femad.models.law import AbstractLaw, isochoric
from femad.models.laws.classical import NeoHookean
from femad.models.traits import is_compressible, stress_scale

_CLEAR = 0.1  # of the largest value: smaller ones are too noisy for a ratio
_SOFT_BULK = 8.0  # in shear moduli: soft enough that a test which swells the body can be solved


def as_rows(priors: Mapping[str, Sequence[float]] | tuple) -> tuple[tuple[str, float, float], ...]:
    if not isinstance(priors, Mapping):
        return priors
    for name, pair in priors.items():
        if np.shape(pair) != (2,) or not pair[1] > 0:
            raise InputError(f'The prior of "{name}" must be a mean and a positive deviation.')
    return tuple(
        (name, float(mean), float(deviation)) for name, (mean, deviation) in priors.items()
    )


class Prior(eqx.Module):
    """All that the loss holds beside the misfits. Its units come from the experiments alone."""

    l1: float = eqx.field(static=True)
    l2: float = eqx.field(static=True)
    normal: tuple[tuple[str, float, float], ...] = eqx.field(static=True)
    modulus: Any = None
    largest: dict[str, Any] = eqx.field(default_factory=dict)  # each material's deformation

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        training: Sequence[Experiment],
        l1: float,
        l2: float,
        normal: Any,
    ) -> "Prior":
        if not (l1 or l2):
            return cls(l1, l2, normal)
        laws, logs, reached = constant(parameters.laws), [], {}
        trial = jnp.max(jnp.stack([stress_scale(law) for law in laws.values()]))
        swells = any(is_compressible(law) for law in laws.values())
        plain = NeoHookean(trial, bulk_modulus=_SOFT_BULK * trial if swells else None)
        for experiment in (experiment._under(constant(parameters)) for experiment in training):
            values, deformations = experiment._run(dict.fromkeys(laws, plain))
            for seen, predicted in zip(experiment.measurements, values):
                if seen.degree:
                    log = seen.degree * jnp.log(median_ratio(seen, predicted))
                    logs.append(jnp.where(seen.weight > 0, log, jnp.nan))
            for name in materials_of(experiment, laws):
                reached.setdefault(name, []).append(deformations)
        largest = {name: jnp.concatenate(gradients) for name, gradients in reached.items()}
        largest = {name: F[jnp.argmax(jnp.sum(F**2, axis=(1, 2)))] for name, F in largest.items()}
        ratio = jnp.exp(jnp.nanmean(jnp.stack(logs))) if logs else 1.0
        return cls(l1, l2, normal, trial * ratio, largest)

    def residuals(self, parameters: Parameters) -> Float[Array, " residuals"]:
        laws, rows = parameters.laws, [jnp.zeros(0)]
        for name, F in self.largest.items():
            rows += self._penalties(laws[name], isochoric(F))
        if self.normal:
            values = jnp.concatenate([vectors.flatten(law) for law in laws.values()])
            names = [
                (owner, key) for owner, law in laws.items() for key in vectors.layout(law).names
            ]
            rows += [(values[select(key, names)] - mean) / size for key, mean, size in self.normal]
        of_extras = (extra._prior() for extras in parameters.extras.values() for extra in extras)
        return jnp.concatenate([*rows, *(row for row in of_extras if row is not None)])

    def _penalties(self, law: AbstractLaw, F: Float[Array, "3 3"]) -> list[Array]:
        rows = []
        if self.l2:
            units = jnp.where(vectors.layout(law).is_modulus, self.modulus, 1.0)
            rows.append(np.sqrt(2 * self.l2) * vectors.flatten(law) / units)
        if self.l1:
            energy = law.energy(F) / (self.modulus / 2 * (jnp.sum(F**2) - 3))
            rows.append(jnp.sqrt(2 * self.l1 * jnp.maximum(energy, 1e-12))[None])
        return rows


def median_ratio(seen: Measurement, predicted: Any) -> Any:
    """Of the measured values to the predicted ones."""
    xp, sizes = namespace(seen, predicted), abs(seen.measured)
    clear = (sizes > _CLEAR * xp.nanmax(sizes)) & (predicted != 0)
    return xp.nanmedian(xp.where(clear, seen.measured / xp.where(clear, predicted, 1.0), xp.nan))


def select(key: str, names: Sequence[tuple[str, str]]) -> np.ndarray:
    """Which of the (owner, parameter) pairs a user means by "jm", "rubber.jm" or "weights[2]".

    The "law." of a wrapper may be left out, where no outer parameter has the same name.
    """
    for skipped in ("", r"(law\.)*"):
        matches = [
            index
            for index, (owner, name) in enumerate(names)
            if re.fullmatch(rf"{skipped}{re.escape(key.removeprefix(owner + '.'))}(\[\d+\])*", name)
        ]
        if matches:
            return np.array(matches)
    known = dict.fromkeys(re.sub(r"^(law\.)*|\[\d+\]", "", name) for _, name in names)
    raise InputError(f'There is no parameter "{key}". {suggest(key.rpartition(".")[2], known)}')
