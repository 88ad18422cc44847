"""A description of everything that a user's program can lean on, as plain data."""

import dataclasses
import inspect
import re

import typer

import femad
from femad import cli


def arguments(function):
    """The name, kind and default of each. An object as a default is known by its class."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        plain = isinstance(value, bool | int | float | str | tuple | None)
        return repr(value) if plain else type(value).__name__

    return [
        [name, parameter.kind.name, default(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    ]


def names():
    found = {}
    for name in femad.__all__:
        thing = getattr(femad, name)
        if not inspect.isclass(thing):
            found[name] = arguments(thing)
            continue
        if not issubclass(thing, Exception) and name != "RESULTS":
            found[name] = arguments(thing if issubclass(thing, tuple) else thing.__init__)
        members = {*getattr(thing, "_fields", ()), *getattr(thing, "_name_to_item", ())}
        if dataclasses.is_dataclass(thing):
            members |= {field.name for field in dataclasses.fields(thing)}
        for base in thing.__mro__:
            if base.__module__.startswith("femad"):
                members |= set(vars(base))
        for member in sorted(member for member in members if not member.startswith("_")):
            value = inspect.getattr_static(thing, member, None)
            found[f"{name}.{member}"] = arguments(value) if inspect.isfunction(value) else []
    return found


def flags():
    return {
        name: {parameter.opts[0]: parameter.required for parameter in command.params}
        for name, command in typer.main.get_command(cli.app).commands.items()
    }


def keys(model):
    """Each key of a file's schema as a dotted path, with "!" if required, and each fixed word."""
    whole = model.model_json_schema()

    def walk(node, path):
        if "$ref" in node:
            node = whole["$defs"][node["$ref"].rsplit("/", 1)[1]]
        for word in node.get("enum", node.get("propertyNames", {}).get("enum", ())):
            yield f"{path}={word}"
        for key, child in node.get("properties", {}).items():
            yield f"{path}.{key}" + "!" * (key in node.get("required", ()))
            yield from walk(child, f"{path}.{key}")
        children = [*node.get("anyOf", ()), node.get("items"), node.get("additionalProperties")]
        for child in children:
            if isinstance(child, dict):
                yield from walk(child, path)

    return sorted(set(walk(whole, "")))


def paths(content, path=""):
    """The keys of nested JSON, with a list's entries and a parameter's indices merged."""
    if isinstance(content, list):
        return {found for entry in content for found in paths(entry, path)}
    if not isinstance(content, dict):
        return {path}
    return {path} | {
        found
        for key, value in content.items()
        for found in paths(value, path + "/" + re.sub(r"\[\d+\]", "", key))
    }
