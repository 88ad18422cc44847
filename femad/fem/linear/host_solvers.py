"""Established direct solvers, called on the host, and the choice of a default."""

import abc
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from femad._compile import once
from femad._errors import InputError
from femad.fem.linear import libraries
from femad.fem.linear.dissection import Dissection
from femad.fem.linear.foreign import foreign
from femad.fem.linear.multifrontal import NestedDissection
from femad.fem.linear.operator import AbstractSymmetricSolver, Stiffness
from femad.fem.linear.store import Store

# A band's work grows faster with the mesh than a dissection's. Up to this many operations of
# the dissection, the band wins all the same: against Pardiso, and against `NestedDissection`.
_PARDISO_PAYS, _DISSECTION_PAYS = 2e9, 2e10


def default_solver(plan: Dissection | None, repeated: bool = True) -> lx.AbstractLinearSolver:
    """Pardiso must load and order first, which pays only if the solve is `repeated`."""
    if plan is None:  # the mesh was padded for a host solver
        return Banded()
    if jax.default_backend() != "cpu":
        return NestedDissection()
    if plan.work > (_PARDISO_PAYS if repeated else _DISSECTION_PAYS) and importlib.util.find_spec(
        "pypardiso"
    ):
        return Pardiso()
    return Banded() if plan.work < _DISSECTION_PAYS else NestedDissection()


class AbstractHostSolver(AbstractSymmetricSolver):
    """The state is the matrix, so the solver is pure. The host keeps the last factors.

    In a program for an accelerator, `NestedDissection` stands in.
    """

    @staticmethod
    @abc.abstractmethod
    def _factoriser() -> libraries.Factorise: ...

    def init(self, operator: Any, options: dict[str, Any]) -> tuple[Array, Stiffness]:
        assert isinstance(operator, Stiffness)
        factorise, _ = host_calls(type(self))
        token = jax.lax.platform_dependent(
            cpu=lambda: factorise(jax.ShapeDtypeStruct((), np.int64), *_system(operator)),
            default=lambda: jnp.zeros((), np.int64),
        )
        return token, operator

    def compute(
        self, state: tuple[Array, Stiffness], vector: Array, options: dict[str, Any]
    ) -> tuple[Array, lx.RESULTS, dict[str, Any]]:
        (token, operator), (_, solve) = state, host_calls(type(self))
        result, (leaves, tree) = (
            jax.ShapeDtypeStruct(vector.shape, vector.dtype),
            jax.tree.flatten(operator),
        )

        def in_xla(vector: Array, *leaves: Array) -> Array:
            return lx.linear_solve(
                tree.unflatten(leaves), vector, NestedDissection(), throw=False
            ).value

        solution = jax.lax.platform_dependent(
            cpu=lambda: solve(result, vector, token, *_system(operator)),
            default=lambda: _lazily.bind(vector, *leaves, function=in_xla),
        )
        return solution, lx.RESULTS.successful, {}


class Banded(AbstractHostSolver):
    """LAPACK's banded Cholesky method: the default on a CPU, up to middling meshes.

    A tangent that is indefinite, or whose band is too wide, goes to SuperLU.
    """

    _factoriser = staticmethod(libraries.banded)


class SuperLU(AbstractHostSolver):
    """SciPy's sparse LU factorisation, for `linear_solver=`."""

    _factoriser = staticmethod(libraries.superlu)


class Pardiso(AbstractHostSolver):
    """Intel MKL's Pardiso, from the `pardiso` extra: the default for large meshes on x86 CPUs."""

    _factoriser = staticmethod(libraries.pardiso)

    def __check_init__(self) -> None:
        if not importlib.util.find_spec("pypardiso"):
            raise InputError('Pardiso is not installed. Install femad with the extra "pardiso".')


@once
def host_calls(solver: type[AbstractHostSolver]) -> tuple[Callable, Callable]:
    """The calls that factorise and solve. A stored program needs them registered too, and XLA
    refuses a name that is registered twice."""
    store, name = Store(solver._factoriser), f"femad_{solver.__name__}"
    return foreign(f"{name}_factorise", store.factorise), foreign(f"{name}_solve", store.solve)


def _system(operator: Stiffness) -> tuple[Array, ...]:
    return jax.lax.stop_gradient(operator.matrices), operator.dofs, operator.fixed


def _batched(arrays: tuple, axes: tuple, *, function: Callable) -> tuple[Array, int]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    vector = batching.bdim_at_front(arrays[0], axes[0], size)
    return _lazily.bind(vector, *arrays[1:], function=jax.vmap(function, (0, *axes[1:]))), 0


# `function(vector, ...)`, in the vector's shape. It is traced only for a platform that runs it.
_lazily = Primitive("lazily")
_lazily.def_impl(lambda *arrays, function: function(*arrays))
_lazily.def_abstract_eval(lambda vector, *_, function: vector)
mlir.register_lowering(_lazily, mlir.lower_fun(_lazily.impl, multiple_results=False))
batching.primitive_batchers[_lazily] = _batched
