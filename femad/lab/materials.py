"""The laws and the training options that a study asks for."""

import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np

from femad._arrays import replaced
from femad._errors import InputError, suggest
from femad.lab import schema
from femad.learn.infer.discovery import Discovery
from femad.learn.optimise.descent import Adam, Optax
from femad.learn.optimise.lbfgs import LBFGS
from femad.learn.optimise.levenberg import LevenbergMarquardt
from femad.learn.optimise.optimiser import AbstractOptimiser
from femad.learn.pure.loss import Loss
from femad.models.files import BUILT_IN
from femad.models.law import AbstractLaw, unit_of_stress
from femad.models.laws.fibres import Reinforced
from femad.models.laws.history import Mullins, Relaxing
from femad.models.laws.library import Compressible
from femad.models.laws.stretches import Hyperfoam
from femad.models.laws.wrapper import layers
from femad.models.traits import fibres_of

# Only their ratios matter, since training first scales each law to the force.
_STARTS: dict[str, dict[str, Any]] = {
    "white-box": {},
    "grey-box": {},
    "library": {},
    "neo-hookean": {"mu": 1.0},
    "mooney-rivlin": {"c10": 0.45, "c01": 0.05},
    "yeoh": {"c10": 0.45, "c20": 0.0, "c30": 0.0},
    "gent": {"mu": 1.0, "jm": 200.0},
    "demiray": {"mu": 1.0, "b": 0.05},
    "arruda-boyce": {"mu": 1.0, "locking": 6.0},
    "carroll": {"a": 0.45, "b": 0.0, "c": 0.1},
    "ogden": {"mu": [0.9, 0.05, 0.05], "alpha": [1.5, 4.0, -2.0]},
    "extended-tube": {"gc": 0.5, "ge": 0.5, "delta": 0.05, "beta": 0.5},
    "hyperfoam": {"mu": [0.9, 0.1], "alpha": [4.0, -2.0], "nu": 0.1},
    "holzapfel-gasser-ogden": {"c10": 0.5, "k1": 1.0, "k2": 0.5, "kappa": 0.05},
}
_SPECIAL = "white-box", "grey-box", "hyperfoam", "holzapfel-gasser-ogden"
_EXPONENTS = 1.5, 4.0, -2.0, 8.0, -6.0, 12.0
_ADDITIONS = {"fibres", "tension_only", "compressible", "relaxation", "mullins"}
_FIRST_RELAXATION = 0.3  # of the relaxed stiffness, over all terms
_FIRST_SOFTENING = {"r": 3.0, "m": 0.02, "beta": 0.3}  # m in shear moduli
_OPTIMISERS = {
    "levenberg-marquardt": LevenbergMarquardt,
    "adam": Adam,
    "l-bfgs": LBFGS,
    "lbfgs": LBFGS,
}


def make_law(name: str, spec: schema.MaterialSpec, seed: int, *, known: bool) -> AbstractLaw:
    """A `known` law isn't trained, so it must be given in full."""
    try:
        return _with_additions(_plain_law(spec, seed, known), spec, known)
    except InputError as error:
        raise InputError(f"materials, {name}: {error}") from None


def _plain_law(spec: schema.MaterialSpec, seed: int, known: bool) -> AbstractLaw:
    if spec.law not in _STARTS:
        raise InputError(f'there is no law "{spec.law}". {suggest(spec.law, _STARTS)}')
    kind, starts = BUILT_IN[spec.law], dict(_STARTS[spec.law])
    takes = inspect.signature(kind.__init__).parameters
    given = spec.model_dump(
        exclude={"law", "frozen", *_ADDITIONS - takes.keys()}, exclude_none=True
    )
    for key in given.keys() - takes.keys():
        allowed = [key for key in takes if key in schema.MaterialSpec.model_fields]
        raise InputError(f'a {spec.law} law has no "{key}". It takes {", ".join(allowed)}.')
    for key, held in _held(spec).items():
        given[key] = held.value
        if held.value is None:  # the usual start, unless the bounds forbid it
            del given[key]
            starts |= {key: np.clip(starts[key], held.min, held.max)} if key in starts else {}
    needed = [key for key in starts or ["weights"] if key not in ("kappa", "nu")]
    if known and (missing := [key for key in needed if key not in given]):
        raise InputError(f"this law isn't trained, so it needs {', '.join(missing)}.")
    if "fibres" in takes and not isinstance(given.get("fibres"), list):
        raise InputError(f"a {spec.law} law needs its directions, as in fibres = [30, -30].")
    if isinstance(given.get("mu"), list) and "alpha" not in takes:
        raise InputError(f"mu must be one number in a {spec.law} law.")
    if "alpha" in given and "mu" in starts:
        starts["mu"] = [1.0] * np.size(given["alpha"])
    seeded = {"key": jax.random.key(seed)} if "key" in takes else {}
    return kind(**({} if known else starts) | seeded | given)


def _held(spec: schema.MaterialSpec) -> dict[str, schema.Held]:
    return {key: held for key, held in spec if isinstance(held, schema.Held)}


def limits_of(name: str, spec: schema.MaterialSpec, law: AbstractLaw) -> tuple[list[str], dict]:
    """What `fit` takes as `fixed` and as `bounds`."""
    fixed, bounds = [], {}
    for key, held in _held(spec).items():
        ends = held.min, held.max
        if key == "nu":  # Hyperfoam trains it as beta
            key, ends = "beta", [nu and (nu / (1 - 2 * nu) if nu < 0.5 else None) for nu in ends]
        path = f"{name}.{'law.' * (len(layers(law)) - 1)}{key}"
        fixed += [path] * held.fixed
        bounds |= {path: ends} if held.min is not None or held.max is not None else {}
    return fixed, bounds


def with_fixed_values(
    law: AbstractLaw, spec: schema.MaterialSpec, stated: AbstractLaw
) -> AbstractLaw:
    """A stored `law`, with the values that the study fixes in its `own` law."""
    stored, given = layers(law)[-1], layers(stated)[-1]
    keys = ["beta" if key == "nu" else key for key, held in _held(spec).items() if held.fixed]
    if not keys or type(stored) is not type(given):
        return law
    core = replaced(stored, **{key: getattr(given, key) for key in keys})
    return eqx.tree_at(lambda outer: layers(outer)[-1], law, core)


def rivals_of(spec: schema.MaterialSpec) -> list[str]:
    """The names of the laws that suit a material."""
    plain = [name for name in _STARTS if name not in (*_SPECIAL, "ogden")]
    foams = ["hyperfoam"] * (spec.compressible or spec.law == "hyperfoam")
    fibred = ["holzapfel-gasser-ogden"] * isinstance(spec.fibres, list)
    return [*plain, "ogden:1", "ogden:2", "ogden:3", *foams, *fibred]


def as_rival(spec: schema.MaterialSpec, rival: str) -> schema.MaterialSpec:
    """The material with another law, such as "ogden:3". Its fibres, volume and history stay."""
    law, _, count = rival.strip().lower().replace("_", "-").partition(":")
    if law not in _STARTS:
        raise InputError(f'There is no law "{law}". {suggest(law, _STARTS)}')
    if count and not ("alpha" in _STARTS[law] and count in list("123456")):
        raise InputError(f'"{rival}": only ogden and hyperfoam take a count of terms, from 1 to 6.')
    if law == spec.law and not count:
        return spec
    keys = {key: getattr(spec, key) for key in (*_ADDITIONS, "bulk_modulus")} | {"law": law}
    keys["compressible"] = spec.compressible or spec.law == "hyperfoam"
    keys |= {"bulk_modulus": None} if law == "hyperfoam" else {}
    if count:
        keys |= {"mu": [0.9, *[0.05] * (int(count) - 1)], "alpha": list(_EXPONENTS[: int(count)])}
    return schema.MaterialSpec.model_validate(keys)


def _with_additions(law: AbstractLaw, spec: schema.MaterialSpec, known: bool) -> AbstractLaw:
    learns_fibres = bool(spec.fibres) and not len(fibres_of(law))
    if known and (
        learns_fibres
        or spec.compressible
        or spec.mullins is True
        or (spec.relaxation and isinstance(spec.relaxation, int))
    ):
        raise InputError(
            "this law isn't trained, so it needs numbers: holzapfel-gasser-ogden for fibres, "
            "bulk_modulus, relaxation = { weights = [...], times = [...] } or "
            "mullins = { r = ..., m = ... }."
        )
    if learns_fibres:
        law = Reinforced(law, spec.fibres, tension_only=spec.tension_only)  # pyright: ignore[reportArgumentType]
    if spec.compressible and not isinstance(law, Hyperfoam):
        law = Compressible(law)
    if isinstance(spec.mullins, schema.Softening):
        law = Mullins(law, **spec.mullins.model_dump())
    elif spec.mullins:
        law = Mullins(law, **_FIRST_SOFTENING | {"m": _FIRST_SOFTENING["m"] * unit_of_stress(law)})
    if isinstance(spec.relaxation, schema.Prony):
        return Relaxing(law, **spec.relaxation.model_dump())
    if count := spec.relaxation:
        return Relaxing(law, [_FIRST_RELAXATION / count] * count, 10.0 ** np.arange(count))
    return law


def fit_options(spec: schema.TrainingSpec) -> dict[str, Any]:
    """Keyword arguments for `fit`."""
    return {
        "optimiser": [_optimiser(name, spec) for name in spec.optimiser],
        "loss": Loss(spec.normalise, spec.robust, spec.l1, spec.l2),
        "discover": Discovery(spec.discovery_tolerance, spec.terms, spec.solver)
        if spec.discovery
        else None,
        "uncertainty": spec.uncertainty,
        "repeats": spec.repeats,
    }


def _optimiser(name: str, spec: schema.TrainingSpec) -> AbstractOptimiser:
    def settings(kind: type) -> dict[str, Any]:
        return spec.model_dump(include=set(inspect.signature(kind).parameters), exclude_none=True)

    if name in _OPTIMISERS:
        return _OPTIMISERS[name](**settings(_OPTIMISERS[name]))
    import optax

    aliases = {
        f"optax.{alias.replace('_', '-')}": alias
        for alias in dir(optax)
        if _takes_a_rate(getattr(optax, alias))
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
    rest = [parameter for name, parameter in parameters.items() if name != "learning_rate"]
    return list(parameters)[:1] == ["learning_rate"] and all(
        parameter.default is not parameter.empty for parameter in rest
    )
