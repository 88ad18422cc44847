"""Derivatives of a root `x` of `R(x, theta) = 0`, by the implicit function theorem.

The root is found beforehand, by any means and with no derivatives. A mode then attaches

    dx = -(dR/dx)^-1 (dR/dtheta) dtheta.

On the right, the root and the linear solve each carry their own derivative. So JAX can
differentiate this formula again, and a second derivative needs no new root and no new factors.

A root that wasn't found gets zero derivatives, so it can't spoil the rest of a batch.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from femad.adjoint.reverse_only import reverse_only
from femad.models.derivatives import primitive

Root = Float[Array, " unknowns"]


class AbstractEquation(eqx.Module):
    """`R(x, theta)`, where `theta` is every floating-point leaf of this module."""

    @abc.abstractmethod
    def residual(self, root: Root) -> Root: ...

    @abc.abstractmethod
    def solve_linear(self, root: Root, cache: Any, rhs: Root, *, transpose: bool) -> Root:
        """Solve with `dR/dx` or its transpose. `cache` is what the root finder left behind."""


class AbstractMode(eqx.Module):
    """How a solve is differentiated."""

    @abc.abstractmethod
    def attach(
        self, equation: AbstractEquation, root: Root, cache: Any, found: Bool[Array, ""]
    ) -> Root:
        """`root`, as a differentiable function of `equation`."""


class ReverseMode(AbstractMode):
    """The adjoint method, for `jax.grad` and `jax.vjp`: one linear solve for all inputs.

    The gradient can be differentiated again in either mode, so `jax.hessian` works too.
    """

    def attach(
        self, equation: AbstractEquation, root: Root, cache: Any, found: Bool[Array, ""]
    ) -> Root:
        return _root_with_adjoint(reverse_only(equation), root, cache, found)


class ForwardMode(AbstractMode):
    """Forward sensitivities, for `jax.jvp` and `jax.jacfwd`: one linear solve for each input.

    JAX can transpose them, so `jax.grad` works too, with more memory than `ReverseMode` needs.
    Second derivatives work in any order of the two modes.
    """

    def attach(
        self, equation: AbstractEquation, root: Root, cache: Any, found: Bool[Array, ""]
    ) -> Root:
        return _root_with_tangent(_Solved(equation=equation, root=root, cache=cache, found=found))


class _Solved(NamedTuple):
    """An equation, and what its root finder returned."""

    equation: AbstractEquation
    root: Root
    cache: Any
    found: Bool[Array, ""]


# Forward mode: the root and its tangent.


def _root_jvp(arguments: tuple, tangents: tuple) -> tuple[Root, Root]:
    (solved,) = arguments
    (change,) = tangents
    root = _root_with_tangent(solved)
    imbalance = _change_of(
        lambda equation: equation.residual(root), solved.equation, change.equation
    )
    if imbalance is None:
        return root, jnp.zeros_like(root)
    return root, _solve_linear(solved._replace(root=root), -imbalance, False)


_root_with_tangent = primitive(
    "implicit_root",
    value=lambda solved: solved.root,
    shape=lambda solved: solved.root.shape,
    jvp=_root_jvp,
)


# Reverse mode: the root and its adjoint.


@eqx.filter_custom_vjp
def _root_with_adjoint(equation: AbstractEquation, root: Root, cache: Any, found: Array) -> Root:
    return _root_with_tangent(_Solved(equation=equation, root=root, cache=cache, found=found))


@_root_with_adjoint.def_fwd
def _forward_pass(
    perturbed: PyTree, equation: AbstractEquation, root: Root, cache: Any, found: Array
) -> tuple[Root, Root]:
    # The backward pass gets the root with its tangent, which only a second derivative uses.
    root = _root_with_tangent(_Solved(equation=equation, root=root, cache=cache, found=found))
    return root, root


@_root_with_adjoint.def_bwd
def _backward_pass(
    root: Root,
    cotangent: Root,
    perturbed: PyTree,
    equation: AbstractEquation,
    bare_root: Root,
    cache: Any,
    found: Array,
) -> PyTree:
    solved = _Solved(equation=equation, root=root, cache=cache, found=found)
    multiplier = _solve_linear(solved, cotangent, True)
    theta, rest = eqx.partition(equation, perturbed)
    _, pullback = jax.vjp(lambda theta: eqx.combine(theta, rest).residual(root), theta)
    (gradient,) = pullback(-multiplier)
    return jax.tree.map(lambda leaf: jnp.where(found, leaf, 0), gradient)


# The linear solve `A y = rhs`, where `A` is `dR/dx` or its transpose.


def _solve_linear(solved: _Solved, rhs: Root, transpose: bool) -> Root:
    # Under vmap, this mask also gives each member a right side of its own, which transposing needs.
    return _linear_primitive(solved, jnp.where(solved.found, rhs, 0), transpose)


def _linear_solution(solved: _Solved, rhs: Root, transpose: bool) -> Root:
    solution = solved.equation.solve_linear(solved.root, solved.cache, rhs, transpose=transpose)
    return jnp.where(solved.found, solution, 0)


def _linear_jvp(arguments: tuple, tangents: tuple) -> tuple[Root, Root]:
    """`dy = A^-1 (drhs - dA y)`, where `dA` comes from the residual itself."""
    solved, rhs, transpose = arguments
    change, rhs_change, _ = tangents
    solution = _solve_linear(solved, rhs, transpose)

    def product(inputs: tuple[AbstractEquation, Root]) -> Root:
        equation, root = inputs
        if transpose:
            return jax.vjp(equation.residual, root)[1](solution)[0]
        return jax.jvp(equation.residual, (root,), (solution,))[1]

    inputs = (solved.equation, solved.root)
    product_change = _change_of(product, inputs, (change.equation, change.root))
    if product_change is None:
        remainder = jnp.zeros_like(rhs) if rhs_change is None else rhs_change
    else:
        remainder = -product_change if rhs_change is None else rhs_change - product_change
    return solution, _solve_linear(solved, remainder, transpose)


def _linear_transpose(arguments: tuple, cotangent: Root) -> tuple:
    solved, _, transpose = arguments
    nothing = jax.tree.map(lambda leaf: None, solved)
    return nothing, _solve_linear(solved, cotangent, not transpose), None


_linear_primitive = primitive(
    "implicit_linear_solve",
    value=_linear_solution,
    shape=lambda solved, rhs, transpose: rhs.shape,
    jvp=_linear_jvp,
    transpose=_linear_transpose,
)


def _change_of(function: Callable, inputs: PyTree, tangents: PyTree) -> Root | None:
    """The tangent of `function(inputs)`, or None where it is known to be zero."""
    if not jax.tree.leaves(tangents):
        return None
    return eqx.filter_jvp(function, (inputs,), (tangents,))[1]
