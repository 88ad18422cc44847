"""What each of JAX's primitives does, in NumPy.

A rule is only for an equation that `known.is_known` has accepted. Where a known parameter has a
value that the rule doesn't cover, there is no rule, and the equation is left to JAX.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode, Precision
from scipy import special

_SAME_NAME = (
    "add abs cbrt ceil cos cosh exp expm1 floor log log1p sign sin sinh sqrt square tan tanh"
)

ELEMENTWISE: dict[str, Callable] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{
        name: getattr(operator, name) for name in ("sub", "mul", "eq", "ne", "lt", "le", "gt", "ge")
    },
    "add_any": np.add,
    "neg": np.negative,
    "pow": np.power,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "is_finite": np.isfinite,
    "erf": special.erf,
    "logistic": special.expit,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
}
UNCHANGED = ("copy", "keep", "stop_gradient", "optimization_barrier")

OWN: dict[str, Callable[..., Callable]] = {}
"""For each of femad's own primitives: from its settings to its function."""

_REDUCTIONS = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}
_INDEX_MODES = (
    GatherScatterMode.CLIP,
    GatherScatterMode.FILL_OR_DROP,
    GatherScatterMode.PROMISE_IN_BOUNDS,
)


def elementwise(equation: Any) -> Callable | None:
    """The function, if it acts on each entry alone and so lets its arguments broadcast."""
    name, settings, kind = equation.primitive.name, equation.params, equation.outvars[0].aval.dtype
    if name == "integer_pow":
        return functools.partial(_power, exponent=settings["y"])
    if name == "convert_element_type":
        # XLA and NumPy make different integers of NaN, and of a float that is out of range.
        if equation.invars[0].aval.dtype.kind == "f" and kind.kind in "iu":
            return None
        return lambda x: np.asarray(x, kind)
    if name == "div":
        return np.divide if kind.kind == "f" else _integer_quotient
    if name == "rem" and kind.kind != "f":
        return _integer_remainder
    if name == "polynomial":
        return _polynomial
    if name == "select_n" and len(equation.invars) == 3:
        return _select
    return ELEMENTWISE.get(name)


def _integer_remainder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """XLA has its own results for a division by zero, so that case raises an error here."""
    with np.errstate(all="raise"):
        return np.fmod(a, b)


def _integer_quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """XLA rounds towards zero, where NumPy rounds down."""
    return (a - _integer_remainder(a, b)) // b


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    """Horner's rule. The constant term comes first."""
    value = coefficients[-1] + np.zeros_like(x)
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _select(which: np.ndarray, no: np.ndarray, yes: np.ndarray) -> np.ndarray:
    if which.ndim or no.shape != yes.shape:
        return np.where(which, yes, no)
    return yes if which else no


def _power(base: np.ndarray, exponent: int) -> np.ndarray:
    """By products, which are many times as fast as NumPy's general power."""
    if exponent < 0:
        return 1 / _power(base, -exponent)
    return base**exponent if exponent <= 2 else base * _power(base, exponent - 1)


def rule_for(equation: Any) -> Callable | None:
    """The function of whole arrays."""
    name, settings = equation.primitive.name, equation.params
    shapes, result = [atom.aval.shape for atom in equation.invars], equation.outvars[0].aval
    if name in _REDUCTIONS and (0 not in shapes[0] or _REDUCTIONS[name].identity is not None):
        return functools.partial(
            _REDUCTIONS[name].reduce, axis=settings["axes"], dtype=result.dtype
        )
    if name == "squeeze" or (name == "reshape" and settings["dimensions"] is None):
        return lambda x: x.reshape(result.shape)
    if name == "transpose":
        return lambda x: x.transpose(settings["permutation"])
    if name == "slice":
        strides = settings["strides"] or [1] * len(shapes[0])
        ends = settings["start_indices"], settings["limit_indices"]
        return operator.itemgetter(tuple(map(slice, *ends, strides)))
    if name == "concatenate":
        return lambda *parts: np.concatenate(parts, settings["dimension"])
    if name == "stack":
        return lambda *parts: np.stack(parts, settings["axis"])
    if name == "unstack":
        return lambda x: list(np.moveaxis(x, settings["axis"], 0))
    if name == "split":
        ends = np.cumsum([0, *settings["sizes"]]).tolist()
        parts = [(*[slice(None)] * settings["axis"], part) for part in map(slice, ends, ends[1:])]
        return lambda x: [x[part] for part in parts]
    if name == "tile":
        return lambda x: np.tile(x, settings["reps"])
    if name == "rev":
        return lambda x: np.flip(x, settings["dimensions"])
    if name == "iota":
        return lambda: np.indices(result.shape, result.dtype)[settings["dimension"]]
    if name == "cumsum" and not settings["reverse"]:
        return lambda x: np.cumsum(x, settings["axis"], result.dtype)
    if name == "pad":
        return _pad(settings["padding_config"], result)
    if name == "broadcast_in_dim":
        return lambda x: np.broadcast_to(x.reshape(lifted(equation, x.shape)), result.shape)
    if name == "dot_general" and _is_plain_product(equation):
        return _contraction(len(shapes[0]), len(shapes[1]), settings["dimension_numbers"])
    if name == "dynamic_slice":
        return lambda x, *starts: x[_window(x.shape, starts, result.shape)]
    if name.startswith(("gather", "scatter")) and settings["mode"] not in _INDEX_MODES:
        return None
    if name == "gather":
        return _gather(settings, shapes[0], result)
    if name == "scatter" and settings["update_jaxpr"] is not None:
        return None  # This is `x.at[index].apply(function)`.
    if name in ("scatter", "scatter-add"):
        return _scatter(settings, shapes[0], shapes[2], name == "scatter-add")
    if name == "scatter-sub":
        add = _scatter(settings, shapes[0], shapes[2], True)
        return lambda x, indices, updates: add(x, indices, -updates)
    if name == "dynamic_update_slice":
        return _updated
    if name == "argmax":
        return lambda x: np.argmax(x, settings["axes"][0]).astype(result.dtype)
    if name == "eigh" and settings["lower"] and settings["sort_eigenvalues"]:
        return _eigh
    if name == "platform_index":
        is_cpu = [platforms is None or "cpu" in platforms for platforms in settings["platforms"]]
        return lambda: np.array(is_cpu.index(True), result.dtype)
    return None


def _is_plain_product(equation: Any) -> bool:
    """Whether a product keeps the type of its factors, and asks for no special algorithm."""
    types = {atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}
    precision = equation.params["precision"]
    is_usual = precision is None or (type(precision) is tuple and type(precision[0]) is Precision)
    return len(types) == 1 and is_usual


def _updated(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = x.copy()
    x[_window(x.shape, starts, update.shape)] = update
    return x


def _eigh(matrices: np.ndarray) -> list[np.ndarray]:
    """A matrix that isn't finite gives NaN, as in JAX."""
    is_finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1), keepdims=True))
    values, vectors = np.linalg.eigh(np.where(is_finite, matrices, 0.0))
    return [np.where(is_finite, vectors, np.nan), np.where(is_finite[..., 0], values, np.nan)]


def left_to_jax(equation: Any) -> Callable:
    """For whatever else a user's law may hold. JAX compiles that one operation."""
    primitive = equation.primitive

    def run(*arrays: np.ndarray) -> Any:
        results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
        if primitive.multiple_results:
            return [np.asarray(result) for result in results]
        return np.asarray(results)

    return run


def lifted(broadcast: Any, shape: Sequence[int]) -> tuple[int, ...]:
    """`shape`, with a length of one along each axis that the equation adds."""
    sizes = dict(zip(broadcast.params["broadcast_dimensions"], shape))
    return tuple(sizes.get(axis, 1) for axis in range(len(broadcast.params["shape"])))


def _pad(widths: Sequence[tuple[int, int, int]], result: Any) -> Callable:
    """A negative width cuts entries off."""
    cuts = [(max(-low, 0), max(-high, 0)) for low, high, _ in widths]
    shape = [size + sum(cut) for size, cut in zip(result.shape, cuts)]
    inner = [slice(max(a, 0), n - max(b, 0), gap + 1) for (a, b, gap), n in zip(widths, shape)]
    kept = [slice(low, size - high) for (low, high), size in zip(cuts, shape)]

    def pad(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        padded = np.full(shape, value, result.dtype)
        padded[*inner] = x
        return padded[*kept]

    return pad


def _contraction(left_rank: int, right_rank: int, numbers: Any) -> Callable:
    (left_summed, right_summed), (left_batch, right_batch) = numbers
    left, right = list(range(left_rank)), list(range(left_rank, left_rank + right_rank))
    for one, other in zip((*left_summed, *left_batch), (*right_summed, *right_batch)):
        right[other] = one
    kept = [*left_batch, *(a for a in left if a not in right), *(a for a in right if a not in left)]
    if not left_batch:
        return lambda a, b: np.tensordot(a, b, (left_summed, right_summed))
    return lambda a, b: np.einsum(a, left, b, right, kept)


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple:
    starts = [
        min(max(int(start), 0), whole - size) for start, whole, size in zip(starts, shape, sizes)
    ]
    return tuple(slice(start, start + size) for start, size in zip(starts, sizes))


def _positions(
    indices: np.ndarray, shape: Sequence[int], picked: Sequence[int], numbers: Any, mode: Any
) -> np.ndarray:
    """Where each entry of a gather's result lies in the flat operand; its size if that is outside.

    A scatter's `numbers` list the same five things in the same order.
    """
    windows, collapsed, indexed, batched, indices_batched = numbers
    grids = np.indices(picked, sparse=True)
    rows = [grid for axis, grid in enumerate(grids) if axis not in windows]
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    offsets = dict(zip(spanned, (grids[axis] for axis in windows)))
    offsets |= {axis: rows[row] for axis, row in zip(batched, indices_batched)}
    flat, inside = np.zeros(picked, int), np.ones(picked, bool)
    for axis, size in enumerate(shape):
        position = offsets.get(axis, 0)
        if axis in indexed:
            start = indices[(*rows, indexed.index(axis))].astype(int)
            allowed = np.clip(start, 0, size - 1 - np.max(position, initial=0))
            inside &= (start == allowed) | (mode != GatherScatterMode.FILL_OR_DROP)
            position = position + allowed
        flat = flat * size + position
    return np.where(inside, flat, np.prod(shape, dtype=int))


def _located(settings: dict, shape: Any, picked: Any) -> Callable:
    """Most indices are the same in every call, so the last positions are kept."""
    last = np.zeros(0), np.zeros(0)

    def locate(indices: np.ndarray) -> np.ndarray:
        nonlocal last
        known, positions = last
        if not (known.size and np.array_equal(known, indices)):
            numbers = settings["dimension_numbers"]
            positions = _positions(indices, shape, picked, numbers, settings["mode"])
            last = indices.copy(), positions
        return positions

    return locate


def _axis(settings: dict, shape: Any, picked: Any) -> int | None:
    """The one along which whole slices are picked, as in most of the solver."""
    windows, collapsed, indexed, batched, _ = map(tuple, settings["dimension_numbers"])
    if len(indexed) != 1 or collapsed != indexed or batched:
        return None
    (axis,), after = indexed, len(shape) - indexed[0] - 1
    is_plain = windows == (*range(axis), *range(len(picked) - after, len(picked)))
    sizes = [picked[index] for index in windows]
    return axis if is_plain and sizes == [*shape[:axis], *shape[axis + 1 :]] else None


def _slices(indices: np.ndarray, size: int, mode: Any) -> np.ndarray:
    """Which slices are meant; `size` for those outside."""
    if mode != GatherScatterMode.FILL_OR_DROP:
        return np.clip(indices[..., 0], 0, size - 1)
    # Read as unsigned, a negative index lies outside too.
    return np.minimum(indices[..., 0].view(f"u{indices.itemsize}"), size).astype(int)


def _gather(settings: dict, shape: Any, result: Any) -> Callable:
    if (axis := _axis(settings, shape, result.shape)) is not None:
        outer = (*shape[:axis], 1, *shape[axis + 1 :])
        fill = np.full(outer, settings["fill_value"] or 0, result.dtype)
        return lambda x, indices: np.concatenate([x, fill], axis).take(
            _slices(indices, shape[axis], settings["mode"]), axis
        )
    locate = _located(settings, shape, result.shape)
    outside = np.full(1, settings["fill_value"] or 0, result.dtype)
    return lambda x, indices: np.concatenate([x.ravel(), outside]).take(locate(indices))


def _scatter(settings: dict, shape: Any, picked: Any, adds: bool) -> Callable:
    locate = _located(settings, shape, picked)
    axis = _axis(settings, shape, picked)

    def by_slices(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        assert axis is not None
        slices, before = _slices(indices, shape[axis], settings["mode"]), [slice(None)] * axis
        if adds:
            longer = (*shape[:axis], shape[axis] + 1, *shape[axis + 1 :])
            flat = (
                slices
                if x.ndim == 1
                else np.arange(math.prod(longer)).reshape(longer).take(slices, axis)
            )
            sums = np.bincount(flat.ravel(), updates.ravel(), math.prod(longer)).reshape(longer)
            return x + sums[*before, :-1].astype(x.dtype, copy=False)
        longer = np.concatenate([x, x[*before, :1]], axis)
        longer[*before, slices] = updates
        return longer[*before, :-1]

    def scatter(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        flat = np.concatenate([x.ravel(), np.zeros(1, x.dtype)])
        if adds:
            np.add.at(flat, locate(indices).ravel(), updates.ravel())
        else:
            flat[locate(indices)] = updates
        return flat[:-1].reshape(shape)

    is_quick = axis is not None and 0 not in picked
    return by_slices if is_quick else scatter
