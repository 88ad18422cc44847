"""The laws and the training options that a study asks for."""

import inspect
from typing import Any

import jax
import optax

from femad._errors import InputError, suggest
from femad.lab import schema
from femad.learn.infer.discovery import Discovery
from femad.learn.loss import Loss
from femad.learn.optimise.descent import LBFGS, Adam, Optax
from femad.learn.optimise.levenberg import LevenbergMarquardt
from femad.learn.optimise.optimiser import AbstractOptimiser
from femad.models.files import BUILT_IN
from femad.models.law import AbstractLaw

# Only their ratios matter, since training first scales each law to the force.
_STARTS = {"mu": 1.0, "c10": 0.45, "c01": 0.05, "c20": 0.0, "c30": 0.0, "jm": 200.0, "b": 0.05}
_OPTIMISERS = {
    "levenberg-marquardt": LevenbergMarquardt,
    "adam": Adam,
    "l-bfgs": LBFGS,
    "lbfgs": LBFGS,
}


def make_law(name: str, spec: schema.MaterialSpec, seed: int, *, known: bool) -> AbstractLaw:
    """A `known` law isn't trained, so it must be given in full."""
    if spec.law not in BUILT_IN:
        raise InputError(
            f'materials, {name}: there is no law "{spec.law}". {suggest(spec.law, BUILT_IN)}'
        )
    kind = BUILT_IN[spec.law]
    takes = inspect.signature(kind.__init__).parameters
    given = spec.model_dump(exclude={"law", "frozen"}, exclude_none=True)
    for key in given.keys() - takes.keys():
        allowed = [it for it in takes if it in schema.MaterialSpec.model_fields]
        raise InputError(
            f'materials, {name}: a {spec.law} law has no "{key}". It takes {", ".join(allowed)}.'
        )
    starts: dict[str, Any] = {key: value for key, value in _STARTS.items() if key in takes}
    if known and (missing := [it for it in starts or ["weights"] if it not in given]):
        raise InputError(
            f"materials, {name}: this law isn't trained, so it needs {', '.join(missing)}."
        )
    if "key" in takes:
        starts["key"] = jax.random.key(seed)
    try:
        return kind(**starts | given)
    except InputError as error:
        raise InputError(f"materials, {name}: {error}") from None


def fit_options(spec: schema.TrainingSpec) -> dict[str, Any]:
    """Keyword arguments for `fit`."""
    return {
        "optimiser": [_optimiser(name, spec) for name in spec.optimiser],
        "loss": Loss(spec.normalise, spec.robust, spec.l1, spec.l2),
        "discover": Discovery(spec.discovery_tolerance, spec.terms) if spec.discovery else None,
        "uncertainty": spec.uncertainty,
    }


def _optimiser(name: str, spec: schema.TrainingSpec) -> AbstractOptimiser:
    def settings(kind: type) -> dict[str, Any]:
        return spec.model_dump(include=set(inspect.signature(kind).parameters), exclude_none=True)

    if name in _OPTIMISERS:
        return _OPTIMISERS[name](**settings(_OPTIMISERS[name]))
    aliases = {
        f"optax.{it.replace('_', '-')}": it
        for it in dir(optax)
        if _takes_a_rate(getattr(optax, it))
    }
    if name not in aliases:
        raise InputError(
            f'training, optimiser: there is no "{name}". {suggest(name, [*_OPTIMISERS, *aliases])}'
        )
    return Optax(getattr(optax, aliases[name])(spec.learning_rate), **settings(Optax))


def _takes_a_rate(function: Any) -> bool:
    if not inspect.isfunction(function) or function.__name__ == "lbfgs":
        return False
    parameters = inspect.signature(function).parameters
    rest = [it for name, it in parameters.items() if name != "learning_rate"]
    return list(parameters)[:1] == ["learning_rate"] and all(
        it.default is not it.empty for it in rest
    )
