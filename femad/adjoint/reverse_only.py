"""A clear error for forward-mode differentiation of the adjoint method.

A `custom_vjp` has no forward mode, and JAX's own error doesn't say what to do. So each tangent
on its way into the `custom_vjp` passes through a guard. Reverse mode only transposes the guard,
which does nothing. Forward mode has to evaluate it, which raises.
"""

from functools import partial
from typing import Any, NoReturn

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from femad._arrays import is_traced
from femad._errors import InputError


def reverse_only(tree: PyTree) -> PyTree:
    """The same values, whose first derivatives may be taken only in reverse mode."""
    arrays, rest = eqx.partition(tree, lambda leaf: eqx.is_inexact_array(leaf) and is_traced(leaf))
    return eqx.combine(_with_guarded_tangents(arrays), rest)


@jax.custom_jvp
def _with_guarded_tangents(arrays: PyTree) -> PyTree:
    return arrays


@partial(_with_guarded_tangents.defjvp, symbolic_zeros=True)
def _guard_tangents(arguments: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """The values come back with no guard, so a gradient can be differentiated in either mode."""

    def guarded(tangent: Array | SymbolicZero) -> Array | SymbolicZero:
        return tangent if isinstance(tangent, SymbolicZero) else _guard.bind(tangent)

    return arguments[0], jax.tree.map(guarded, tangents[0])


def _refuse(*arguments: Any, **parameters: Any) -> NoReturn:
    raise InputError(
        "femad.solve was differentiated in forward mode, as by jax.jvp or jax.jacfwd, but its "
        "default adjoint serves only reverse mode. Pass adjoint=femad.ForwardMode() to solve."
    )


_guard = Primitive("reverse_only")
_guard.def_abstract_eval(lambda tangent: tangent)
_guard.def_impl(_refuse)
mlir.register_lowering(_guard, _refuse)
batching.primitive_batchers[_guard] = _refuse
ad.primitive_jvps[_guard] = _refuse
ad.primitive_transposes[_guard] = lambda cotangent, tangent: [cotangent]
