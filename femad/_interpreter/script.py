"""A traced function as a list of NumPy calls.

All that follows from the known arguments is worked out once. So for a table of stresses, the
invariants are computed at the start, and a call evaluates only the terms and their slopes.
"""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from femad._interpreter import rules
from femad._interpreter.known import CALLS, Jaxpr, inner_program, is_known, scan_counts, unwrapped


class _Value(NamedTuple):
    slot: int
    shape: tuple[int, ...]  # as it is stored, with a length of one where it is only broadcast


class _Call(NamedTuple):
    function: Callable
    arguments: tuple[int, ...]
    result: int
    spent: tuple[int, ...] = ()  # the arguments that no later call needs


class Script:
    """`known` has an array for each argument that never changes, and None for the others."""

    def __init__(self, traced: Jaxpr, known: Sequence[Any]):
        if traced.effects:
            raise NotImplementedError("A script drops and merges calls, so it can have no effects.")
        self._shapes = [aval.shape for aval in traced.out_avals]
        self._memory: list[Any] = []  # None where a value differs from call to call
        self._calls: list[_Call] = []
        # These functions are never run ahead of time, as one may report an error from a branch
        # that is never taken.
        self._deferred: set[Callable] = set()
        self._repeats: dict[Hashable, _Value] = {}
        given = [self._stored(array, aval.shape) for array, aval in zip(known, traced.in_avals)]
        self._inputs = [value.slot for value, array in zip(given, known) if array is None]
        with np.errstate(all="ignore"):
            results = zip(self._inline(traced, given), traced.out_avals)
            self._outputs = [self._whole(value, aval.shape).slot for value, aval in results]
        self._repeats = {}
        self._prune()

    def given(self, arrays: Sequence[Any]) -> "Script":
        """The same function of its further arguments, once its first are these."""
        other = copy.copy(self)
        other._memory = memory = self._memory.copy()
        other._inputs, other._calls = self._inputs[len(arrays) :], []
        for slot, array in zip(self._inputs, arrays):
            memory[slot] = np.asarray(array)
        with np.errstate(all="ignore"):
            for call in self._calls:
                arguments = [memory[slot] for slot in call.arguments]
                if any(argument is None for argument in arguments):
                    other._calls.append(call)
                else:
                    memory[call.result] = call.function(*arguments)
        other._prune()
        return other

    def _prune(self) -> None:
        """Drop the calls and the arrays that no result needs."""
        needed, calls = set(self._outputs), []
        for call in reversed(self._calls):
            if call.result in needed:
                calls.append(call._replace(spent=tuple(set(call.arguments) - needed)))
                needed.update(call.arguments)
        self._calls = calls[::-1]
        self._memory = [
            array if slot in needed else None for slot, array in enumerate(self._memory)
        ]

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            results = [np.array(array) for array in self.run(list(map(np.asarray, arrays)))]
        if [result.shape for result in results] != self._shapes:
            raise NotImplementedError("A rule gave another shape than JAX does.")
        return results

    def run(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The results may share their memory with the arguments, and with each other."""
        memory = self._memory.copy()
        for slot, array in zip(self._inputs, arrays, strict=True):
            memory[slot] = array
        read = memory.__getitem__
        for function, arguments, result, spent in self._calls:
            memory[result] = function(*map(read, arguments))
            for slot in spent:
                memory[slot] = None
        return list(map(read, self._outputs))

    def _stored(self, array: Any, shape: tuple[int, ...]) -> _Value:
        self._memory.append(array if array is None or type(array) is list else np.asarray(array))
        return _Value(len(self._memory) - 1, shape)

    def _apply(self, function: Callable, given: Sequence[_Value], shape: Any, key: Any) -> _Value:
        """Calls with the same `key` and arguments are made once."""
        key = (key, *given)
        if key not in self._repeats:
            arrays = [self._memory[value.slot] for value in given]
            is_constant = function not in self._deferred and all(a is not None for a in arrays)
            self._repeats[key] = stored = self._stored(
                function(*arrays) if is_constant else None, shape
            )
            if not is_constant:
                slots = tuple(value.slot for value in given)
                self._calls.append(_Call(function=function, arguments=slots, result=stored.slot))
        return self._repeats[key]

    def _whole(self, value: _Value, shape: tuple[int, ...]) -> _Value:
        if value.shape == shape:
            return value
        return self._apply(lambda x: np.full(shape, x), [value], shape, shape)

    def _inline(self, traced: Jaxpr, given: Sequence[_Value]) -> list[_Value]:
        jaxpr, arrays = unwrapped(traced)
        constants = [self._stored(array, np.shape(array)) for array in arrays]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *given], strict=True))

        def read(atom: Any) -> _Value:
            if not isinstance(atom, Literal):
                return values[atom]
            array = np.asarray(atom.val, atom.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]
            key = array.dtype, array.shape, array.tobytes()
            return self._apply(lambda: array, [], array.shape, key)

        for equation in jaxpr.eqns:
            if equation.outvars:
                results = self._of_equation(equation, [read(atom) for atom in equation.invars])
                values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _of_equation(self, equation: Any, given: list[_Value]) -> Sequence[_Value]:
        name = equation.primitive.name
        if name in rules.OWN:
            function = rules.OWN[name](**equation.params)
            return self._on_whole_arrays(function, equation, given, _identity(equation))
        if is_known(equation):
            results = self._by_rule(equation, given)
            if results is not None:
                return results
        definition = _definition(equation)
        if definition is not None:
            return self._inline(definition, given)
        # Nothing tells when two unknown equations are the same, so each gets a key of its own.
        function = rules.left_to_jax(equation)
        self._deferred.add(function)
        return self._on_whole_arrays(function, equation, given, object())

    def _by_rule(self, equation: Any, given: list[_Value]) -> Sequence[_Value] | None:
        """The results of a known equation, or None if no rule covers its parameters' values."""
        name = equation.primitive.name
        if name in rules.UNCHANGED:
            return given
        if name in CALLS:
            return self._inline(inner_program(equation), given)
        if name == "cond" and self._memory[given[0].slot] is not None:
            which = int(self._memory[given[0].slot])
            return self._inline(equation.params["branches"][which], given[1:])
        if name in _BRANCHING:
            constants = [self._memory[value.slot] for value in self._arguments(equation, given)]
            function = _BRANCHING[name](equation, constants)
            return self._on_whole_arrays(function, equation, given, object())
        if name == "broadcast_in_dim":
            shape = rules.lifted(equation, given[0].shape)
            if shape == given[0].shape or not given[0].shape:
                return given
            return [self._apply(lambda x: x.reshape(shape), given, shape, ("lifted", shape))]
        key = _identity(equation)
        function = rules.elementwise(equation)
        if function is not None:
            shape = np.broadcast_shapes(*(value.shape for value in given))
            return [self._unless_neutral(name, given) or self._apply(function, given, shape, key)]
        function = rules.rule_for(equation)
        return None if function is None else self._on_whole_arrays(function, equation, given, key)

    def _arguments(self, equation: Any, given: Sequence[_Value]) -> list[_Value]:
        """The equation's arguments, each broadcast to its whole shape."""
        return [self._whole(value, atom.aval.shape) for value, atom in zip(given, equation.invars)]

    def _on_whole_arrays(
        self, function: Callable, equation: Any, given: Sequence[_Value], key: Hashable
    ) -> list[_Value]:
        arguments = self._arguments(equation, given)
        shapes = [atom.aval.shape for atom in equation.outvars]
        if not equation.primitive.multiple_results:
            return [self._apply(function, arguments, shapes[0], key)]
        every = [self._apply(function, arguments, (), key)]
        return [self._apply(lambda x, i=i: x[i], every, shape, i) for i, shape in enumerate(shapes)]

    def _unless_neutral(self, name: str, given: Sequence[_Value]) -> _Value | None:
        """Differentiation leaves many a sum with zero, and many a product with one."""
        neutral = {"add": 0, "add_any": 0, "mul": 1}.get(name)
        for one, other in (given, given[::-1]) if neutral is not None else ():
            if not one.shape and self._memory[one.slot] == neutral:
                return other
        return None


def _identity(equation: Any) -> Hashable:
    """Two equations with the same identity give the same results for the same arguments.

    The parameters are compared as objects, because their printed form may hide a constant.
    """
    results = tuple((atom.aval.shape, atom.aval.dtype) for atom in equation.outvars)
    return equation.primitive, frozenset(equation.params.items()), results


def _definition(equation: Any) -> Jaxpr | None:
    """Equinox and Lineax define their primitives as JAX functions."""
    if not getattr(equation.primitive.impl, "__module__", "").startswith(("equinox", "lineax")):
        return None
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    return jax.make_jaxpr(functools.partial(equation.primitive.impl, **equation.params))(*shapes)


def _body(traced: Jaxpr, known: Sequence[Any]) -> Callable:
    """A loop's body as a function of all its arguments, of which the first are `known`."""
    known = [*known, *[None] * (len(traced.in_avals) - len(known))]
    script, varying = Script(traced, known), [i for i, array in enumerate(known) if array is None]
    return lambda *arrays: script.run([arrays[i] for i in varying])


def _cond(equation: Any, known: Sequence[Any]) -> Callable:
    branches = [_body(branch, known[1:]) for branch in equation.params["branches"]]
    return lambda which, *arrays: branches[int(which)](*arrays)


def _while(equation: Any, known: Sequence[Any]) -> Callable:
    settings = equation.params
    first, last = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
    goes_on = _body(settings["cond_jaxpr"], known[:first])
    step = _body(settings["body_jaxpr"], known[first:last])

    def loop(*arrays: np.ndarray) -> list[np.ndarray]:
        carry = list(arrays[last:])
        # Under `vmap`, each member has a condition of its own, and rests once that fails.
        while (active := goes_on(*arrays[:first], *carry)[0]).any():
            pairs = zip(step(*arrays[first:last], *carry), carry)
            carry = [np.where(active.T, a.T, b.T).T if active.ndim else a for a, b in pairs]
        return carry

    return loop


def _scan(equation: Any, known: Sequence[Any]) -> Callable:
    settings = equation.params
    first, carried = scan_counts(equation)
    step = _body(settings["jaxpr"], known[:first])
    length, results = settings["length"], settings["jaxpr"].out_avals[carried:]

    def loop(*arrays: np.ndarray) -> list[np.ndarray]:
        carry, series = arrays[first : first + carried], arrays[first + carried :]
        stacks = [np.empty((length, *result.shape), result.dtype) for result in results]
        for index in range(length)[:: -1 if settings["reverse"] else 1]:
            outputs = step(*arrays[:first], *carry, *[stack[index] for stack in series])
            carry = outputs[:carried]
            for stack, row in zip(stacks, outputs[carried:]):
                stack[index] = row
        return [*carry, *stacks]

    return loop


_BRANCHING = {"cond": _cond, "while": _while, "scan": _scan}
