"""A law's stress as scalar formulas, which NumPy evaluates with no compilation."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from femad._compile import Program
from femad._interpreter.formulas import (
    Evaluator,
    Scalar,
    formulas_of,
    makes_a_choice,
    slope,
    summands,
    variables,
    without,
)
from femad._interpreter.scalars import NoFormula
from femad.learn.homogeneous.slopes import Rows, WithSlopes
from femad.models import parameters
from femad.models.features import Kinematics, seen
from femad.models.law import AbstractLaw
from femad.models.laws.wrapper import layers
from femad.models.parameters import Mask, Vector
from femad.models.tensors import total
from femad.models.traits import bulk_stiffness, energy_parts, is_compressible


class _Structure(NamedTuple):
    """All of a law but the numbers in its arrays. Laws of one structure share their formulas."""

    tree: Any
    leaves: tuple  # Each array is replaced by its shape.
    parameter_count: int
    is_built_in: bool

    @classmethod
    def of(cls, law: AbstractLaw) -> "_Structure":
        leaves, tree = jax.tree.flatten(law)
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        return cls(
            tree=tree,
            leaves=tuple(shapes),
            parameter_count=len(parameters.flatten(law)),
            is_built_in=all(type(layer).__module__.startswith("femad.") for layer in layers(law)),
        )

    def zero_arrays(self) -> list[np.ndarray]:
        return [np.zeros(leaf.shape, leaf.dtype) for leaf in self.leaves if _is_shape(leaf)]

    def law_with(self, arrays: Iterable[Array]) -> AbstractLaw:
        given = iter(arrays)
        return self.tree.unflatten(next(given) if _is_shape(leaf) else leaf for leaf in self.leaves)


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


class LawFormulas:
    """The formulas of a slow, first loading.

    Their variables are the parameters `values`, the deformation gradient `F`, its principal `axes`,
    and two directions `D` and `E`. `work` is `P : D`, and `bulk` is the bulk modulus.
    """

    def __init__(self, structure: _Structure):
        def energy_and_bulk(values: Array, F: Array, axes: Array, D: Any, E: Any, *arrays: Array):
            law = parameters.unflatten(structure.law_with(arrays), values)
            motion = Kinematics(F[..., None], axes[..., None])
            energies = [
                part.energy(seen(part.features, motion).values[:, 0], None)
                for part in energy_parts(law, aligned=True)
            ]
            return total([0.0, *energies]), bulk_stiffness(law) if is_compressible(law) else 0.0

        tensors = np.zeros((4, 3, 3))
        examples = [np.zeros(structure.parameter_count), *tensors, *structure.zero_arrays()]
        # The terms of the built-in laws are written to stay finite. A user's terms need not be.
        inputs = variables(*(array.shape for array in examples), stay_finite=structure.is_built_in)
        self.values, self.F, self.axes, self.D, self.E, *self._arrays = inputs
        traced = Program(energy_and_bulk).jaxpr(*examples)
        energy, self.bulk = (result.item() for result in formulas_of(traced, inputs))
        # A formula is differentiated forwards, and JAX's stress backwards. The two disagree where
        # a branch of a `where` isn't finite. The built-in laws have no such branch.
        if not structure.is_built_in and makes_a_choice(energy):
            raise NoFormula("where")
        self.work = slope(energy, dict(zip(self.F.flat, self.D.flat)))
        self._by_parameter = functools.cache(lambda of, i: slope(of, {self.values[i]: 1.0}))
        self._with_slopes: dict[tuple[Scalar, bytes], tuple[Scalar, ...]] = {}

    @functools.cached_property
    def terms(self) -> list[tuple[Scalar, Mask]]:
        """The summands of `work`, each with the mask of the parameters that it alone holds."""
        terms = []
        for term in summands(self.work, self.values):
            holds = [bool(_variables_of(term) & value.variables) for value in self.values]
            terms.append((term, np.array(holds, bool)))
        return terms

    @functools.cached_property
    def stiffness(self) -> Scalar:
        """`D : dP/dF : E`, where the principal axes don't turn."""
        return slope(self.work, dict(zip(self.F.flat, self.E.flat)))

    def with_slopes(self, formula: Scalar, wanted: Mask) -> tuple[Scalar, ...]:
        """The formula, and then its slope by each wanted parameter."""
        key = (formula, wanted.tobytes())
        if key not in self._with_slopes:
            slopes = (self._by_parameter(formula, i) for i in np.flatnonzero(wanted).tolist())
            self._with_slopes[key] = (formula, *slopes)
        return self._with_slopes[key]

    def evaluator(self, law: AbstractLaw, known: Sequence = (), inputs: Any = ()) -> Evaluator:
        """It takes the parameters, and then the further variables in `inputs`.

        `known` pairs arrays of variables with their fixed values. A value may have further axes.
        """
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(law) if eqx.is_array(leaf)]
        fixed = {}
        for symbols, numbers in (*zip(self._arrays, arrays), *known):
            for index, symbol in np.ndenumerate(symbols):
                fixed[symbol] = numbers[index]
        return Evaluator(fixed, [*self.values, *inputs])


def _variables_of(formula: Scalar) -> int:
    """A bit for each variable in the formula. A plain number has none."""
    return getattr(formula, "variables", 0)


def formulas_for(law: AbstractLaw) -> LawFormulas:
    """The law's formulas. Raises `NoFormula` if JAX must do the work."""
    formulas = _formulas(_Structure.of(law))
    if isinstance(formulas, str):
        raise NoFormula(formulas)
    return formulas


@functools.cache
def _formulas(structure: _Structure) -> LawFormulas | str:
    """The formulas, or the operation that has none. Both are kept, since tracing takes time."""
    try:
        return LawFormulas(structure)
    except NoFormula as operation:
        return str(operation)


class _Plan(NamedTuple):
    """The evaluation of one term and its wanted slopes."""

    evaluate: Callable[[Sequence], list[Any]]
    own: Mask  # These are the term's parameters.
    rows: list[int]  # The term's slopes go to these rows of the result.


class TermByTerm:
    """`P : D` at fixed deformations, as the sum of the law's terms.

    Discovery tries hundreds of sets of the same terms, so each term is planned on its own. An
    unused term has no stress, but discovery wants the slope by its weight, for a few shapes again
    and again. Those slopes are kept, for up to `most_remembered` samples, which bounds the memory.
    """

    def __init__(
        self,
        law: AbstractLaw,
        F: Float[np.ndarray, "samples 3 3"],
        principal_axes: Float[np.ndarray, "samples 3 3"],
        D: Float[np.ndarray, "samples 3 3"],
        most_remembered: int = 200_000,
    ):
        self._formulas = formulas = formulas_for(law)
        pairs = ((formulas.F, F), (formulas.axes, principal_axes), (formulas.D, D))
        # Each entry of a tensor becomes one contiguous array over the samples.
        known = [(symbols, np.moveaxis(tensor, 0, 2).copy()) for symbols, tensor in pairs]
        self._evaluator = formulas.evaluator(law, known)
        self._size = len(F)
        self._most_remembered = most_remembered
        self._plans: dict[tuple[bytes, bytes], list[_Plan]] = {}
        self._unused: dict[tuple[Callable, bytes], list[Any]] = {}

    @np.errstate(all="ignore")
    def __call__(self, values: Vector, wanted: Mask) -> Rows:
        rows = np.zeros((1 + np.count_nonzero(wanted), self._size))
        inputs = list(values)
        for evaluate, own, slope_rows in self._plans_for(wanted, values == 0):
            key = (evaluate, values[own].tobytes())
            results = self._unused.get(key) or evaluate(inputs)
            # A term that has dropped out gives the plain number zero, in place of an array.
            if type(results[0]) is np.ndarray or results[0]:
                rows[0] += results[0]
            elif len(self._unused) * self._size < self._most_remembered:
                self._unused[key] = results
            for row, result in zip(slope_rows, results[1:]):
                rows[row] = result
        return rows

    def _plans_for(self, wanted: Mask, is_zero: Mask) -> list[_Plan]:
        """A plan for each term that has a stress or a wanted slope."""
        key = (wanted.tobytes(), is_zero.tobytes())
        if key in self._plans:
            return self._plans[key]
        formulas = self._formulas
        zeros = sum(value.variables for value in itertools.compress(formulas.values, is_zero))
        plans = []
        for term, own in formulas.terms:
            own_zeros = zeros & _variables_of(term)
            own_wanted = wanted & own
            if own_wanted.any() or without([term], own_zeros) != [0.0]:
                evaluate = self._evaluator.plan(formulas.with_slopes(term, own_wanted), own_zeros)
                rows = np.cumsum(wanted)[own_wanted].tolist()
                plans.append(_Plan(evaluate=evaluate, own=own, rows=rows))
        self._plans[key] = plans
        return plans


def bulk_modulus(law: AbstractLaw) -> WithSlopes:
    formulas = formulas_for(law)
    evaluator = formulas.evaluator(law)

    def evaluate(values: Vector, wanted: Mask) -> Rows:
        return stacked(evaluator(formulas.with_slopes(formulas.bulk, wanted), list(values)), (1,))

    return evaluate


def stacked(results: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An evaluator's results in one array. Each is broadcast, since it may be a plain number."""
    stack = np.empty((len(results), *shape))
    for index, result in enumerate(results):
        stack[index] = result
    return stack
