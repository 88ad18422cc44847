"""A law's stress at known deformations, and its slopes by the parameters.

Every value is a projection `P : D`, the energy's derivative along a direction `D`. So one formula
of the energy serves all tables and samples. Where that fails, the law runs as a JAX program.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg.lapack import dtbtrs  # pyright: ignore[reportAttributeAccessIssue]

from femad._compile import Program
from femad._interpreter.fallback import FastPath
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
from femad.models import parameters
from femad.models.features import Kinematics, seen
from femad.models.law import AbstractLaw, has_history
from femad.models.laws.history import Relaxing, fading
from femad.models.laws.wrapper import layers
from femad.models.parameters import Mask, Vector
from femad.models.response import Response
from femad.models.tensors import total
from femad.models.traits import bulk_stiffness, is_compressible

Deformations = Float[np.ndarray, "samples 3 3"]
WithSlopes = Callable[[Vector, Mask], Float[np.ndarray, "1+wanted values"]]
"""From a law's parameters to some values, and below them their slopes by those that are wanted."""

_GRAIN = 128  # rows of a program, so that all tables of a law share one
_REMEMBERED = 200_000  # rows of unused terms' slopes, in one table
TINY = 1e-40  # imaginary, for a derivative that is exact to round-off


class Samples(NamedTuple):
    """Some points of a material, followed in time. An elastic law needs only one step."""

    deformations: Float[np.ndarray, "steps points 3 3"]
    intervals: Float[np.ndarray, " steps"]
    is_first: Bool[np.ndarray, " steps"]

    @classmethod
    def timeless(cls, deformations: Deformations) -> "Samples":
        return cls(deformations[None], np.zeros(1), np.ones(1, bool))


def projected_stress(
    law: AbstractLaw,
    samples: Samples,
    directions: Float[np.ndarray, "steps points k 3 3"],
    in_time: bool,
) -> WithSlopes:
    """Of the first Piola-Kirchhoff stress, with no pressure."""
    if in_time and has_history(law):
        if type(law) is Relaxing and not has_history(law.law):
            return _relaxing(law, samples, directions)
        return picking([_along_paths.bound(law, samples, directions)])
    F = np.repeat(samples.deformations.reshape(-1, 3, 3), directions.shape[2], axis=0)
    rows = F, np.linalg.eigh(np.nan_to_num(F.mT @ F))[1].mT, directions.reshape(F.shape)

    def by_formulas() -> WithSlopes:
        formulas = formulas_for(law)
        F, axes, D = (np.moveaxis(tensor, 0, 2).copy() for tensor in rows)
        evaluate = formulas.evaluator(law, (formulas.F, F), (formulas.axes, axes), (formulas.D, D))
        return _term_by_term(formulas, evaluate, len(rows[0]))

    def by_program() -> WithSlopes:
        return in_chunks(lambda *chunk: _row_by_row.bound(law, *chunk), *rows)

    return with_fallback(law, by_formulas, by_program)


def with_fallback(
    law: AbstractLaw, by_formulas: Callable[[], WithSlopes], by_program: Callable[[], WithSlopes]
) -> WithSlopes:
    """Evaluate by the formulas for as long as they work. Each way is set up when it is needed."""
    fast_path = FastPath(f"The formula of {type(law).__name__}")
    formulas = functools.cache(by_formulas)
    program = functools.cache(by_program)

    def evaluate(values: Vector, wanted: Mask) -> np.ndarray:
        return fast_path.run(lambda: formulas()(values, wanted), lambda: program()(values, wanted))

    return evaluate


def _term_by_term(formulas: "LawFormulas", evaluate: Evaluator, size: int) -> WithSlopes:
    """A search tries hundreds of sets of the same terms, and each unused term in a few shapes."""

    @functools.cache
    def plans(wanted: bytes, is_zero: bytes) -> list[tuple[Callable, Mask, list[int]]]:
        asked, found = np.frombuffer(wanted, bool), []
        zeros = sum(each.variables for each in itertools.compress(formulas.values, is_zero))
        for term, own in formulas.terms:
            bits, picked = zeros & getattr(term, "variables", 0), asked & own
            if picked.any() or without([term], bits) != [0.0]:
                plan = evaluate.plan(formulas.with_slopes(term, picked), bits)
                found.append((plan, own, np.cumsum(asked)[picked].tolist()))
        return found

    unused: dict[tuple, list] = {}

    @np.errstate(all="ignore")
    def stress(values: Vector, wanted: Mask) -> np.ndarray:
        both, inputs = np.zeros((1 + np.count_nonzero(wanted), size)), list(values)
        for plan, own, rows in plans(wanted.tobytes(), (values == 0).tobytes()):
            results = unused.get(key := (plan, values[own].tobytes())) or plan(inputs)
            if type(results[0]) is np.ndarray or results[0]:
                both[0] += results[0]
            elif len(unused) * size < _REMEMBERED:
                unused[key] = results
            for row, result in zip(rows, results[1:]):
                both[row] = result
        return both

    return stress


def bulk_modulus(law: AbstractLaw) -> WithSlopes:
    """The stiffness that the pressure answers to, or zero if the law is incompressible."""

    def by_formulas() -> WithSlopes:
        formulas = formulas_for(law)
        evaluate = formulas.evaluator(law)
        return lambda values, wanted: stacked(
            evaluate(formulas.with_slopes(formulas.bulk, wanted), list(values)), (1,)
        )

    return with_fallback(law, by_formulas, lambda: picking([_bulk.bound(law)]))


class LawFormulas:
    """`work` is `P : D` in a slow, first loading. `axes` are the principal ones of `F`."""

    def __init__(self, tree: Any, leaves: tuple, count: int, is_built_in: bool):
        def energy_and_bulk(values: Array, F: Array, axes: Array, _: Any, __: Any, *arrays: Array):
            given = iter(arrays)
            template = tree.unflatten(next(given) if _is_shape(leaf) else leaf for leaf in leaves)
            law = parameters.unflatten(template, values)
            motion = Kinematics(F[..., None], axes[..., None])
            parts = law._parts(None, True)
            energies = (
                part.energy(seen(part.features, motion).values[:, 0], None) for part in parts
            )
            return total([0.0, *energies]), 0.0 if not is_compressible(law) else bulk_stiffness(law)

        like = [np.zeros(count), *np.zeros((4, 3, 3))]
        like += [np.zeros(leaf.shape, leaf.dtype) for leaf in leaves if _is_shape(leaf)]
        # The terms of the built-in laws are written to stay finite. A user's terms need not be.
        inputs = variables(*(array.shape for array in like), stay_finite=is_built_in)
        self.values, self.F, self.axes, self.D, self.E, *self._arrays = inputs
        traced = Program(energy_and_bulk).jaxpr(*like)
        energy, self.bulk = (result.item() for result in formulas_of(traced, inputs))
        # A formula is differentiated forwards, and JAX's stress backwards. The two disagree where
        # a branch of a `where` isn't finite. The built-in laws have no such branch.
        if not is_built_in and makes_a_choice(energy):
            raise NoFormula("where")
        self.work = slope(energy, dict(zip(self.F.flat, self.D.flat)))
        self._by_parameter = functools.cache(lambda of, i: slope(of, {self.values[i]: 1.0}))
        self._selections: dict[tuple, tuple] = {}

    @functools.cached_property
    def terms(self) -> list[tuple[Scalar, Mask]]:
        """Of `work`, each with the parameters that it alone holds."""
        return [
            (
                term,
                np.array(
                    [bool(getattr(term, "variables", 0) & v.variables) for v in self.values], bool
                ),
            )
            for term in summands(self.work, self.values)
        ]

    @functools.cached_property
    def stiffness(self) -> Scalar:
        """`D : dP/dF : E`, where the principal axes don't turn."""
        return slope(self.work, dict(zip(self.F.flat, self.E.flat)))

    def with_slopes(self, formula: Scalar, wanted: Mask) -> tuple[Scalar, ...]:
        if (key := (formula, wanted.tobytes())) not in self._selections:
            slopes = (self._by_parameter(formula, i) for i in np.flatnonzero(wanted).tolist())
            self._selections[key] = formula, *slopes
        return self._selections[key]

    def evaluator(self, law: AbstractLaw, *known: tuple, inputs: Any = ()) -> Evaluator:
        """As a function of the parameters, and then of any further `inputs`."""
        arrays = map(np.asarray, filter(eqx.is_array, jax.tree.leaves(law)))
        pairs = (*zip(self._arrays, arrays), *known)
        values = {each: array[at] for names, array in pairs for at, each in np.ndenumerate(names)}
        return Evaluator(values, [*self.values, *inputs])


def formulas_for(law: AbstractLaw) -> LawFormulas:
    """Laws of one structure share their formulas. Raises `NoFormula` if JAX must do the work."""
    is_built_in = all(type(layer).__module__.startswith("femad.") for layer in layers(law))
    formulas = _formulas(*_structure(law), is_built_in)
    if isinstance(formulas, str):
        raise NoFormula(formulas)
    return formulas


def _structure(law: AbstractLaw) -> tuple[Any, tuple, int]:
    leaves, tree = jax.tree.flatten(law)
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return tree, tuple(shapes), len(parameters.flatten(law))


@functools.cache
def _formulas(tree: Any, leaves: tuple, count: int, is_built_in: bool) -> LawFormulas | str:
    """The formulas, or the operation that has none. Both are kept, since tracing takes time."""
    try:
        return LawFormulas(tree, leaves, count, is_built_in)
    except NoFormula as operation:
        return str(operation)


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def stacked(results: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    stack = np.empty((len(results), *shape))
    for index, result in enumerate(results):
        stack[index] = result
    return stack


def _relaxing(law: Relaxing, samples: Samples, directions: np.ndarray) -> WithSlopes:
    """`Relaxing._along`, with each term's recurrence as one bidiagonal solve."""
    F, (steps, points) = samples.deformations, samples.deformations.shape[:2]
    # `P : D` is a sum over those entries of the second Piola-Kirchhoff stress `S` that count.
    rows, columns = np.triu_indices(3)
    shares = F.mT[:, :, None] @ directions
    shares = (shares + shares.mT)[..., rows, columns] * np.where(rows == columns, 0.5, 1.0)
    counted = shares.any(axis=(0, 1, 2))
    units = np.eye(3)[rows[counted], :, None] * np.eye(3)[columns[counted], None]
    shares = np.moveaxis(shares[..., counted], 0, 3).copy()
    relaxed = projected_stress(law, samples, np.linalg.inv(F).mT[:, :, None] @ units, False)
    count, goes_on = len(law.times), ~samples.is_first
    first = len(parameters.flatten(law)) - 2 * count

    def before(series: np.ndarray) -> np.ndarray:
        shifted = np.zeros_like(series)
        shifted[..., 1:] = series[..., :-1] * goes_on[1:]
        return shifted

    def carried(kept: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """`H = kept before(H) + gains`"""
        band = np.stack([kept, np.append(-(kept * goes_on)[1:], 0.0)], axis=1).T
        return dtbtrs(band, gains.reshape(-1, steps).T, "L", "N", "U")[0].T.reshape(gains.shape)

    def evaluate(values: Vector, wanted: Mask) -> np.ndarray:
        inner, places = wanted & (np.arange(len(wanted)) < first), np.cumsum(wanted)
        S = np.moveaxis(relaxed(values, inner).reshape(1 + inner.sum(), steps, points, -1), 1, 3)
        whole = np.zeros((1 + places[-1], *S.shape[1:]))
        whole[: len(S)], rises = S, S - before(S)
        for weight in range(first, first + count):
            g, time = abs(values[weight]), weight + count
            if g or wanted[weight]:
                kept, built = fading(samples.intervals / (values[time] + 1j * TINY))
                over = carried(kept.real, built.real * rises[: len(S) if g else 1])
                whole[: len(over)] += g * over
                if wanted[weight]:
                    whole[places[weight]] = over[0] if values[weight] >= 0 else -over[0]
                if wanted[time] and g:
                    gains = (kept.imag * before(over[0]) + built.imag * rises[0]) / TINY
                    whole[places[time]] = g * carried(kept.real, gains)
        return np.einsum("wpct,pkct->wtpk", whole, shares).reshape(len(whole), -1)

    return evaluate


def in_chunks(bind: Callable[..., Callable], *rows: Any) -> WithSlopes:
    """Independent rows go through a program in chunks of one size."""
    count = len(jax.tree.leaves(rows)[0])
    starts = range(0, count, _GRAIN)
    picks = (np.minimum(np.arange(start, start + _GRAIN), count - 1) for start in starts)
    chunks = (jax.tree.map(lambda field, pick=pick: field[pick], rows) for pick in picks)
    return picking([bind(*chunk) for chunk in chunks], count)


def picking(programs: list[Callable], count: int | None = None) -> WithSlopes:
    """A program gives the slopes by all parameters, with a row for each value."""

    def evaluate(values: Vector, wanted: Mask) -> np.ndarray:
        started = [program(values)[0] for program in programs]
        return np.concatenate(started)[:count, np.append(True, wanted)].T

    return evaluate


@Program
def _bulk(law: AbstractLaw, values: Array) -> tuple[Array]:
    def modulus(values: Array) -> Array:
        bulk = bulk_stiffness(parameters.unflatten(law, values))
        return jnp.zeros(()) if bulk is None else bulk

    value, slopes = jax.value_and_grad(modulus)(values)
    return (jnp.append(value, slopes)[None],)


@Program
def _row_by_row(law: AbstractLaw, F: Array, axes: Array, D: Array, values: Array) -> tuple[Array]:
    def work(values: Array, F: Array, axes: Array, D: Array) -> Array:
        parts = parameters.unflatten(law, values)._parts(None, aligned=True)
        motion = Kinematics(F[..., None], axes[..., None])
        return jnp.sum(Response(parts, motion).stress()[..., 0] * D)

    both = jax.vmap(jax.value_and_grad(work), (None, 0, 0, 0))(values, F, axes, D)
    return (jnp.column_stack(both),)


@Program
def _along_paths(law: AbstractLaw, samples: Samples, D: Array, values: Array) -> tuple[Array]:
    def works(values: Array) -> tuple[Array, Array]:
        def along(F: Any) -> Array:
            motion = Kinematics(jnp.moveaxis(F, 0, 2))
            return parameters.unflatten(law, values)._along(motion, *samples[1:])  # pyright: ignore[reportArgumentType]

        P = jax.vmap(along, 1)(samples.deformations).transpose(3, 0, 1, 2)
        return (jnp.sum(P[:, :, None] * D, axis=(3, 4)).ravel(),) * 2  # pyright: ignore[reportReturnType]

    return (jnp.column_stack(jax.jacfwd(works, has_aux=True)(values)[::-1]),)
