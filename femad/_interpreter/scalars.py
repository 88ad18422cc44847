"""Running a traced function on arrays of symbols, one entry at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from femad._interpreter import rules

Operations = Callable[[Any], Callable | None]
"""From an equation to what it does to single symbols, if it acts on each entry alone."""

_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"
_REARRANGING = "broadcast_in_dim reshape squeeze slice transpose concatenate stack unstack split"


class NoFormula(Exception):
    """Its argument names the operation that can't be done on symbols."""


def on_scalars(
    traced: ClosedJaxpr, inputs: Sequence[Any], operations: Operations, number: Callable = float
) -> list[np.ndarray]:
    """Symbols need `+`, `*` and `**`. `number` turns a constant into what they combine with."""

    def symbols(values: np.ndarray) -> np.ndarray:
        return values if values.dtype == object else _each(number, values)

    def run(closed: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], map(np.asarray, [*constants, *inputs])))

        def read(atom: Any) -> np.ndarray:
            return np.asarray(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = apply(equation, [read(atom) for atom in equation.invars])
            known |= zip(equation.outvars, map(np.asarray, results))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(equation: Any, values: list[np.ndarray]) -> Sequence[Any]:
        name, settings = equation.primitive.name, equation.params
        is_symbolic = any(value.dtype == object for value in values)
        if is_symbolic and (operation := operations(equation)) is not None:
            return [_each(operation, *map(symbols, values))]
        if name in _CALLS:
            return run(settings.get("call_jaxpr") or settings["jaxpr"], values)
        if not is_symbolic and name == "dot_general":  # so that a network's constant is the law's
            return [equation.primitive.bind(*values, **settings)]
        is_picking = name in ("gather", "rev") and all(v.dtype != object for v in values[1:])
        if not is_symbolic or is_picking or name in _REARRANGING.split():
            if name in rules.UNCHANGED:
                return values
            rule = rules.elementwise(equation) or rules.rule_for(equation)
            results = (rule or rules.left_to_jax(equation))(*values)
            return results if equation.primitive.multiple_results else [results]
        if name == "integer_pow":
            return [_each(functools.partial(pow, exp=settings["y"]), *map(symbols, values))]
        if name == "reduce_sum":
            return [np.array(values[0].sum(axis=tuple(settings["axes"])), dtype=object)]
        if name == "dot_general" and (contract := rules.rule_for(equation)):
            return [np.array(contract(*map(symbols, values)), dtype=object)]
        raise NoFormula(name)

    return [symbols(result) for result in run(traced, inputs)]


def _each(function: Callable, *values: np.ndarray) -> np.ndarray:
    return np.array(np.frompyfunc(function, len(values), 1)(*values), dtype=object)
