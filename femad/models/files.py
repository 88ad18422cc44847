"""Model files: versioned JSON that loads back exactly, and never runs code."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from femad._arrays import as_float64, require_float64
from femad._errors import InputError, suggest
from femad._files import write_json
from femad.models.coverage import TESTS, Range
from femad.models.law import AbstractLaw, Model, as_laws
from femad.models.laws import classical
from femad.models.laws.grey_box import GreyBoxCANN
from femad.models.laws.white_box import WhiteBoxCANN

FORMAT, VERSION = "femad-model", 1
UNITS = {"length": "mm", "force": "N", "stress": "MPa"}

BUILT_IN: dict[str, type[AbstractLaw]] = {
    "white-box": WhiteBoxCANN,
    "grey-box": GreyBoxCANN,
    "neo-hookean": classical.NeoHookean,
    "mooney-rivlin": classical.MooneyRivlin,
    "yeoh": classical.Yeoh,
    "gent": classical.Gent,
    "demiray": classical.Demiray,
}


def kind_of(law: AbstractLaw) -> str:
    return next((name for name, it in BUILT_IN.items() if type(law) is it), type(law).__name__)


def save(
    path: str | PathLike[str], model: Model, *, trained_range: Mapping[str, Range] | None = None
) -> None:
    """Write laws, whose stresses are in MPa, and the deformations that they were trained on."""
    materials = {}
    for name, law in as_laws(model).items():
        fields = {it.name: _encode(getattr(law, it.name)) for it in dataclasses.fields(law)}
        materials[name] = {"law": kind_of(law), "parameters": fields}
        if trained_range and name in trained_range:
            materials[name]["trained_range"] = dict(trained_range[name])
    write_json(
        Path(path), {"format": FORMAT, "version": VERSION, "units": UNITS, "materials": materials}
    )


def load(
    path: str | PathLike[str], *, classes: Sequence[type[AbstractLaw]] = ()
) -> dict[str, AbstractLaw]:
    """The laws of a model file, by material name. List any laws of your own in `classes`."""
    return read_model(path, classes)[0]


def read_model(
    path: str | PathLike[str], classes: Sequence[type[AbstractLaw]] = ()
) -> tuple[dict[str, AbstractLaw], dict[str, Range]]:
    require_float64()
    known = BUILT_IN | {it.__name__: it for it in classes}
    laws, ranges = {}, {}
    for name, entry in _materials(Path(path)).items():
        try:
            if entry["law"] not in known:
                raise InputError(
                    f'the law "{entry["law"]}" is unknown. {suggest(entry["law"], known)} '
                    "Pass a law of your own as femad.load(path, classes=[YourLaw])."
                )
            laws[name] = _build(known[entry["law"]], entry["parameters"])
            if "trained_range" in entry:
                ranges[name] = {mode: float(entry["trained_range"][mode]) for mode in TESTS}
        except InputError as error:
            raise InputError(f'{path}: material "{name}": {error}') from None
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f'{path}: material "{name}" is damaged ({type(error).__name__}: {error}). '
                "Restore the file, or fit again."
            ) from None
    return laws, ranges


def _materials(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: can't be read ({error.strerror}). Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: isn't JSON ({error}). Give a model.json from a fit.") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path}: isn't a femad model file. Give a model.json from a fit.")
    if content.get("version") != VERSION:
        raise InputError(
            f"{path}: has the format version {content.get('version')}, and this femad reads "
            f"version {VERSION}. Upgrade femad."
        )
    if content.get("units") != UNITS:
        raise InputError(f"{path}: has the units {content.get('units')}, but they must be {UNITS}.")
    if not isinstance(content.get("materials"), dict) or not content["materials"]:
        raise InputError(f"{path}: lists no materials. Restore the file, or fit again.")
    return content["materials"]


def _encode(value: Any) -> Any:
    if eqx.is_inexact_array(value):
        return np.asarray(as_float64(value, "A parameter")).tolist()
    if isinstance(value, tuple | list):
        return {"items": [_encode(item) for item in value]}
    if value is None or isinstance(value, float):
        return value
    if isinstance(value, bool | int | str):
        return {"constant": value}
    raise InputError(
        f"A law with a field of the type {type(value).__name__} can't be saved. Use float "
        "arrays, numbers, strings, and tuples of those."
    )


def _decode(value: Any, name: str) -> Any:
    if not isinstance(value, dict):
        return None if value is None else as_float64(value, name)
    if "constant" in value:
        return value["constant"]
    return tuple(_decode(it, name) for it in value["items"])


def _build(kind: type[AbstractLaw], parameters: dict[str, Any]) -> AbstractLaw:
    declared = {it.name: it for it in dataclasses.fields(kind)}
    if set(parameters) | {"bulk_modulus"} != set(declared):
        raise InputError(f"it has the parameters {list(parameters)}, but needs {list(declared)}.")
    fields = {name: _decode(parameters.get(name), name) for name in declared}
    if kind in BUILT_IN.values() and kind is not GreyBoxCANN:
        law = kind(**fields)
    else:  # these constructors don't take the fields as they are stored
        law = object.__new__(kind)
        for name, value in fields.items():
            if declared[name].metadata.get("static"):
                value = jax.tree.map(lambda it: it.item() if eqx.is_array(it) else it, value)
            object.__setattr__(law, name, value)
    if isinstance(law, GreyBoxCANN):
        layers = [weight.shape[:1] for weight in law.weights]
        if layers != [bias.shape for bias in law.biases]:
            raise InputError("its weights and biases differ in shape. Restore the file.")
    if jax.eval_shape(law.energy, np.eye(3)).shape != ():
        raise InputError("a parameter is a list where one number belongs.")
    return law
