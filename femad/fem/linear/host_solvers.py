"""Established direct solvers, called on the host, and the choice of a default."""

import abc
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, Int

from femad._compile import once
from femad._errors import InputError
from femad.fem.linear import libraries
from femad.fem.linear.dissection import Dissection
from femad.fem.linear.host_call import call_on_host
from femad.fem.linear.multifrontal import NestedDissection
from femad.fem.linear.operator import AbstractSymmetricSolver, Stiffness
from femad.fem.linear.store import Store

# A band's work grows faster with the mesh than a dissection's. Up to these numbers of operations
# of the dissection, the band is the quicker all the same.
_PARDISO_PAYS = 2e9
_DISSECTION_PAYS = 2e10


def default_solver(plan: Dissection | None, repeated: bool = True) -> lx.AbstractLinearSolver:
    """The quickest solver for a mesh with this dissection, on JAX's default device.

    Pardiso must first load and order the matrix. So it takes over on a smaller mesh if the solve
    is `repeated`, as in a fit.
    """
    if plan is None:  # The mesh was padded for a host solver.
        return Banded()
    if jax.default_backend() != "cpu":
        return NestedDissection()
    pardiso_pays = _PARDISO_PAYS if repeated else _DISSECTION_PAYS
    if plan.work > pardiso_pays and _has_pardiso():
        return Pardiso()
    if plan.work < _DISSECTION_PAYS:
        return Banded()
    return NestedDissection()


class _Factorised(NamedTuple):
    """The state of a host solver. It holds the matrix, so lost factors can be made again."""

    token: Int[Array, ""]  # the number under which the host's `Store` keeps the factors
    operator: Stiffness


class AbstractHostSolver(AbstractSymmetricSolver):
    """A solver that calls a library on the host, which keeps the most recent factors.

    In a program for an accelerator, `NestedDissection` stands in.
    """

    @staticmethod
    @abc.abstractmethod
    def _factoriser() -> libraries.Factorise: ...

    def init(self, operator: Any, options: dict[str, Any]) -> _Factorised:
        assert isinstance(operator, Stiffness)
        store = _store_of(type(self))

        def on_host() -> Int[Array, ""]:
            token_type = jax.ShapeDtypeStruct((), np.int64)
            return call_on_host(store.factorise, token_type, *_arrays_of(operator))

        token = jax.lax.platform_dependent(cpu=on_host, default=lambda: jnp.zeros((), np.int64))
        return _Factorised(token=token, operator=operator)

    def compute(
        self, state: _Factorised, vector: Float[Array, " dofs"], options: dict[str, Any]
    ) -> tuple[Float[Array, " dofs"], lx.RESULTS, dict[str, Any]]:
        store = _store_of(type(self))
        leaves, tree = jax.tree.flatten(state.operator)

        def on_host() -> Float[Array, " dofs"]:
            result = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
            arrays = _arrays_of(state.operator)
            return call_on_host(store.solve, result, vector, state.token, *arrays)

        def by_dissection(vector: Array, *leaves: Array) -> Float[Array, " dofs"]:
            operator = tree.unflatten(leaves)
            return lx.linear_solve(operator, vector, NestedDissection(), throw=False).value

        def on_accelerator() -> Float[Array, " dofs"]:
            return _lazily.bind(vector, *leaves, function=by_dissection)

        solution = jax.lax.platform_dependent(cpu=on_host, default=on_accelerator)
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
        if not _has_pardiso():
            raise InputError('Pardiso is not installed. Install femad with the extra "pardiso".')


def _has_pardiso() -> bool:
    return importlib.util.find_spec("pypardiso") is not None


@once
def _store_of(solver: type[AbstractHostSolver]) -> Store:
    """All solvers of one class share their factors."""
    return Store(solver._factoriser)


def _arrays_of(operator: Stiffness) -> tuple[Array, ...]:
    """The matrix, in the form that a `Store` takes."""
    return jax.lax.stop_gradient(operator.matrices), operator.dofs, operator.fixed


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], *, function: Callable
) -> tuple[Array, int]:
    """The rule for `_lazily` under `vmap`. The vector is always batched, as the result is."""
    size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    vectors = batching.bdim_at_front(arrays[0], axes[0], size)
    for_each_vector = jax.vmap(function, in_axes=(0, *axes[1:]))
    return _lazily.bind(vectors, *arrays[1:], function=for_each_vector), 0


# This primitive is `function(vector, ...)`, whose result has the vector's shape. The function is
# traced only when a program is lowered for a platform that runs it, which spares a CPU that time.
_lazily = Primitive("lazily")
_lazily.def_impl(lambda *arrays, function: function(*arrays))
_lazily.def_abstract_eval(lambda vector, *_, function: vector)
mlir.register_lowering(_lazily, mlir.lower_fun(_lazily.impl, multiple_results=False))
batching.primitive_batchers[_lazily] = _batched
