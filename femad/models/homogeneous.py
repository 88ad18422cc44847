"""Stress in the standard homogeneous tests."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from femad._arrays import as_float64, constant, is_traced, namespace
from femad._errors import InputError, suggest
from femad.models.derivatives import primitive
from femad.models.features import Kinematics
from femad.models.law import AbstractLaw, compliance_of, has_history
from femad.models.response import Past, Response
from femad.models.tensors import cofactor, total

Mode = Literal["uniaxial", "pure-shear", "equibiaxial", "simple-shear", "biaxial"]
MODES: tuple[Mode, ...] = get_args(Mode)
AXES = ("xy", "xz", "yx", "yz", "zx", "zy")

# The second principal stretch, as a power of the first.
_LATERAL = {"uniaxial": -0.5, "pure-shear": 0.0, "equibiaxial": 1.0}
_SUBSTEPS = 8  # between two given times
MAX_ITERATIONS = 40
_LONGEST_STEP = 0.25  # in the logarithm of a free stretch
SETTLED = 1e-8  # the step after which Newton stops, and so about the root of its error

Settling = bool | Literal["first-order"]
"""Whether free stretches are solved for, and whether only a first derivative is wanted."""


class Loading(NamedTuple):
    """States of one or more tests, each test in its order in time."""

    deformation: Float[Array, "states 3 3"]  # of an isotropic, incompressible solid
    free: Bool[Array, "states 3"]  # the axes whose faces carry no load
    plane: Float[Array, "states 3 3"]  # one at the entry that is sheared, if any
    interval: Float[Array, " states"]
    is_first: Bool[Array, " states"]  # the material is new here


class Test(NamedTuple):
    """With `substeps` it is followed in time. Otherwise each point is a first, slow loading."""

    mode: Mode
    stretch: Any
    axes: str = "xy"
    time: Any = None
    substeps: np.ndarray | None = None  # from each point to the next

    def states(self) -> tuple[Loading, np.ndarray]:
        """All states, and which of them are the test's own points."""
        if self.substeps is None:
            return loading(self.mode, self.stretch, self.axes), np.arange(len(self.stretch))
        stretch, time = subdivided(self.mode, self.stretch, self.time, self.substeps)
        return loading(self.mode, stretch, self.axes, time), np.cumsum(self.substeps) - 1


def nominal_stress(
    law: AbstractLaw,
    mode: Mode,
    stretches: ArrayLike | Sequence,
    *,
    axes: str = "xy",
    time: ArrayLike | Sequence[float] | None = None,
) -> Float[Array, "*shape"]:
    """Force per undeformed area, with the faces that the test leaves free unloaded.

    Args:
        law: The material. An anisotropic one is kept from shearing, except in simple shear.
        mode: `"uniaxial"`, `"pure-shear"`, `"equibiaxial"`, `"simple-shear"` or `"biaxial"`.
        stretches: Below one in compression. Amounts of shear for `"simple-shear"`, and pairs
            along the last axis for `"biaxial"`.
        axes: The direction of the pull or slide, then that of the other pull, of the held
            width, or of the sheared planes' normal.
        time: The time of each stretch, in seconds. The test starts from rest at time zero, and
            is linear in between. Without it, each stretch is that of a first, slow loading.

    Returns:
        The stress along the first axis, or along both for `"biaxial"`, in the shape of
        `stretches`. It is NaN where the law has no such state.
    """
    values = checked_stretches(mode, stretches, axes)
    xp = namespace(values, time)
    flat = xp.asarray(values).reshape((-1, 2) if mode == "biaxial" else -1)
    test = Test(mode, flat, axes)
    if time is not None:
        if values.ndim > flat.ndim:
            raise InputError("With time=, the stretches must be one list, in their order in time.")
        test = Test(mode, flat, axes, checked_times(time, len(flat)), np.full(len(flat), _SUBSTEPS))
    return run_test(law, test)[0].reshape(values.shape)


def run_test(law: AbstractLaw, test: Test) -> tuple[Array, Array]:
    """The stress and the lateral stretch at each of the test's points."""
    states, rows = test.states()
    F, P = _respond(law, states, test.substeps is not None, settles(law, test.mode))
    return measured_entries(test.mode, test.axes, P)[rows], lateral_entry(test.axes, F)[rows]


def checked_stretches(mode: Mode, stretches: ArrayLike | Sequence, axes: str = "xy") -> Array:
    if mode not in MODES:
        raise InputError(f'There is no test mode "{mode}". {suggest(mode, MODES)}')
    if axes not in AXES:
        raise InputError(f'axes is "{axes}", but must be two of x, y and z, such as "xz".')
    values = as_float64(stretches, "stretches")
    if mode != "simple-shear" and not is_traced(values) and (np.asarray(values) <= 0).any():
        raise InputError("Stretches must be positive. If these are strains, add one to them.")
    if mode == "biaxial" and values.shape[-1:] != (2,):
        raise InputError(f"A biaxial test needs pairs of stretches, not the shape {values.shape}.")
    return values


def checked_times(time: ArrayLike | Sequence[float], count: int) -> Float[Array, " steps"]:
    times = as_float64(time, "time")
    times = namespace(times).asarray(times)
    if times.size != count or times.ndim > 1:
        raise InputError(f"time must list {count} values, but has the shape {times.shape}.")
    if not is_traced(times) and (np.diff(times.ravel(), prepend=0.0) < 0).any():
        raise InputError("time must start at zero or later, and never run backwards.")
    return times.ravel()


def subdivided(mode: Mode, stretches: Array, times: Array, counts: np.ndarray) -> tuple[Array, ...]:
    """Stretches and times from rest, with each step cut into its count of equal ones."""
    xp = namespace(stretches, times)
    step = np.repeat(np.arange(len(counts)), counts)
    left = (np.cumsum(counts)[step] - 1 - np.arange(len(step))) / counts[step]

    def filled(values: Array, rest: float) -> Array:
        before = xp.concatenate([xp.full_like(values[:1], rest), values[:-1]])
        return values[step] + (before - values)[step] * left.reshape(-1, *[1] * (values.ndim - 1))

    return filled(stretches, float(mode != "simple-shear")), filled(times, 0.0)


def loading(
    mode: Mode,
    stretches: Array | np.ndarray,
    axes: str = "xy",
    time: Array | np.ndarray | None = None,
) -> Loading:
    xp, count = namespace(stretches, time), len(stretches)
    free = np.zeros((count, 3), dtype=bool)
    free[:, _order(axes)[{"uniaxial": 1, "simple-shear": 3}.get(mode, 2) :]] = True
    interval = np.zeros(count) if time is None else xp.diff(time, prepend=0.0)
    plane = np.zeros((count, 3, 3))
    plane[:, *_order(axes)[:2]] = mode == "simple-shear"
    F = deformations(mode, stretches, axes)
    return Loading._make([F, free, plane, interval, np.arange(count) == 0])


def deformations(
    mode: Mode, stretches: Array | np.ndarray, axes: str = "xy"
) -> Float[np.ndarray, "n 3 3"]:
    """The deformation gradients of an isotropic, incompressible solid in this test."""
    xp, unit = namespace(stretches), np.eye(3)[_order(axes)]
    if mode == "simple-shear":
        return np.eye(3)[None] + stretches[:, None, None] * np.outer(unit[0], unit[1])[None]
    first, second = stretches.T if mode == "biaxial" else (stretches, stretches ** _LATERAL[mode])
    return (xp.stack([first, second, 1 / (first * second)], axis=1) @ unit)[:, None] * np.eye(3)[
        None
    ]


def measured_entries(mode: Mode, axes: str, stress: Float[Array, "n 3 3"]) -> Array:
    a, b, _ = _order(axes)
    return (
        stress[:, [a, b], [a, b]]
        if mode == "biaxial"
        else stress[:, a, b if mode == "simple-shear" else a]
    )


def lateral_entry(axes: str, deformation: Float[Array, "n 3 3"]) -> Float[Array, " n"]:
    """The stretch along the axis that `axes` doesn't name."""
    return deformation[:, _order(axes)[2], _order(axes)[2]]


def _order(axes: str) -> list[int]:
    first, second = map("xyz".index, axes)
    return [first, second, 3 - first - second]


def settles(law: AbstractLaw, mode: Mode) -> bool:
    """Whether the free stretches must be solved for."""
    return mode != "simple-shear" and (
        law._bulk is not None or (mode == "uniaxial" and not law._is_isotropic)
    )


def respond(
    law: AbstractLaw, states: Loading, in_time: bool, settling: Settling
) -> tuple[Array, Array]:
    """Each state's deformation gradient, and the entries of its first Piola-Kirchhoff stress
    that the test measures."""
    if not (in_time and has_history(law)):
        return jax.vmap(lambda state: _settle(law, None, state, settling))(states)
    if not settling:
        F, axes = states.deformation, jax.vmap(_principal_axes)(states)
        motion = Kinematics(*(jnp.moveaxis(tensor, 0, 2) for tensor in (F, axes)))
        P = jnp.moveaxis(law._along(motion, states.interval, states.is_first), 2, 0)
        return F, jax.vmap(unloaded)(F, P, states.free)[0]
    rest = jnp.asarray(law._memory())[:, None]

    def advance(memory: Array, state: Loading) -> tuple[Array, tuple[Array, Array]]:
        past = Past(jnp.where(state.is_first, rest, memory), state.interval)
        F, P = _settle(law, past, state, settling)
        return law._remember(Kinematics(F[..., None], _principal_axes(state)[..., None]), past), (
            F,
            P,
        )

    return jax.lax.scan(advance, rest, states)[1]


_respond = eqx.filter_jit(respond)


def _settle(
    law: AbstractLaw, past: Past | None, state: Loading, settling: Settling
) -> tuple[Array, Array]:
    """One state. The unknowns are the logarithms of the free stretches."""
    guess = _diagonal(constant(state.deformation))
    logs = 0 * guess
    if not settling:
        F, stress = _stress_at(law, past, state, logs)
        return F, unloaded(F, stress, state.free)[0]
    if law._bulk is not None:
        compliance = jax.lax.stop_gradient(compliance_of(law, law._modulus))
        logs = first_guess(guess, state.free, compliance)
    frozen = partial(_balance, *constant((law, past, state)))
    if settling == "first-order":
        # One more Newton step with frozen slopes has the right derivative, and compiles fast.
        logs, slopes = _newton(frozen, logs)
        gaps, *fields = _balance(law, past, state, logs)
        step = -solve(slopes[0], gaps)[:, None, None]
        return tuple(field + total(slope * step) for field, slope in zip(fields, slopes[1:]))  # pyright: ignore[reportReturnType]
    logs, _ = _newton(lambda logs: frozen(logs)[:1], logs)
    return _balance(law, past, state, _settled((law, past, state), logs))[1:]


def _stress_at(
    law: AbstractLaw, past: Past | None, state: Loading, logs: Array
) -> tuple[Array, Array]:
    """The deformation gradient with these free stretches, and its stress with no pressure."""
    F = state.deformation * jnp.exp(jnp.where(state.free, logs, 0.0))[None]
    motion = Kinematics(F[..., None], _principal_axes(state)[..., None])
    return F, Response(law._parts(past, True), motion).stress()[..., 0]


def _balance(
    law: AbstractLaw, past: Past | None, state: Loading, logs: Array
) -> tuple[Array, Array, Array]:
    """What vanishes once the free stretches have settled, then the deformation and the stress."""
    F, stress = _stress_at(law, past, state, logs)
    modulus = jax.lax.stop_gradient(law._modulus)
    gaps, P = imbalance(F, stress, state.free, modulus, compliance_of(law, modulus))
    return jnp.where(state.free, gaps, logs), F, P


def _settled_jvp(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The implicit function theorem, in a form that can be differentiated again."""
    inputs, logs = arguments
    logs = _settled(inputs, logs)

    def gaps(inputs: tuple, logs: Array) -> Array:
        law, past, state = inputs
        return _balance(law, past, state, logs)[0]

    change = None
    if jax.tree.leaves(tangents[0]):
        _, change = eqx.filter_jvp(partial(gaps, logs=logs), (inputs,), tangents[:1])
    if change is None:
        return logs, jnp.zeros_like(logs)
    slopes = jax.jacfwd(partial(gaps, inputs))(logs)
    return logs, -solve(slopes.T, change)


_settled = primitive(
    "settled_stretches",
    value=lambda inputs, logs: logs,
    shape=lambda inputs, logs: logs.shape,
    jvp=_settled_jvp,
)
"""The logarithms that Newton found, as a function of the law, its past and the state."""


# The next functions take NumPy's arrays or JAX's, with any further axes after the tensor's own.


def _diagonal(A: Any) -> Any:
    return namespace(A).stack([A[0, 0], A[1, 1], A[2, 2]])


def _first(free: Any) -> Any:
    return free & (free.cumsum(axis=0) == 1)


def unloaded(F: Any, P: Any, free: Any) -> tuple[Any, Any]:
    """The stress under the pressure that unloads the first free face, and that pressure."""
    areas = (F[0, 0] * F[1, 1] * F[2, 2])[None] / _diagonal(F)
    pressure = namespace(F, P, free).where(_first(free), _diagonal(P) / areas, 0.0).sum(axis=0)
    identity = np.eye(3).reshape(3, 3, *[1] * pressure.ndim)
    return P - (pressure[None] * areas)[None] * identity, pressure


def imbalance(F: Any, P: Any, free: Any, modulus: Any, compliance: Any) -> tuple[Any, Any]:
    """The first free axis must keep the volume, and any other bear no load. Also the stress."""
    P, pressure = unloaded(F, P, free)
    volume = (F[0, 0] * F[1, 1] * F[2, 2] - 1 + compliance * pressure / modulus) / (1 + compliance)
    return namespace(P).where(_first(free), volume[None], _diagonal(P * F) / modulus), P


def first_guess(stretches: Any, free: Any, compliance: Any) -> Any:
    """Of the logarithms, from Poisson's ratio at rest."""
    xp = namespace(stretches, free, compliance)
    return xp.where(free, -xp.log(stretches) * xp.minimum(3 * compliance / (3 + compliance), 1), 0)


def limited(step: Any) -> tuple[Any, Any]:
    """A Newton step that isn't too long, and its size before."""
    size = abs(step).max(axis=0)
    return step / namespace(step).maximum(1.0, size / _LONGEST_STEP), size


def solve(columns: Any, vector: Any) -> Any:
    """By Cramer's rule, which compiles far faster than a call to LAPACK."""
    inverse, determinant = cofactor(columns)
    return (inverse * vector[None]).sum(axis=1) / determinant


def _principal_axes(state: Loading) -> Float[Array, "3 3"]:
    """Of a stretch along the axes, or of a simple shear, where one rotation finds them."""
    plane = state.plane
    angle = -jnp.arctan2(2.0, jnp.sum(state.deformation * plane)) / 2
    turn = (jnp.cos(angle) - 1) * jnp.diag(jnp.sum(plane + plane.T, axis=0))
    return jnp.eye(3) + turn + jnp.sin(angle) * (plane - plane.T)


def _newton(function: Callable, logs: Array) -> tuple[Array, tuple[Array, ...]]:
    """The root of the function's first result, and the slopes of all its results there."""

    def slopes_at(logs: Array) -> tuple:
        return jax.vmap(lambda unit: jax.jvp(function, (logs,), (unit,)), out_axes=(None, 0))(
            jnp.eye(3)
        )

    def improve(carry: tuple) -> tuple:
        values, slopes = traced(carry[0])
        step, size = limited(solve(slopes[0], values[0]))
        return carry[0] - step, slopes, size, carry[3] + 1

    traced = jax.jit(slopes_at)
    # If all that is carried follows from `logs`, vmap traces the loop once, and not thrice.
    zero = 0 * logs[0]
    slopes = jax.tree.map(lambda like: jnp.full(like.shape, zero), traced.eval_shape(logs)[1])
    logs, slopes, size, _ = jax.lax.while_loop(
        lambda carry: (carry[2] > SETTLED) & (carry[3] < MAX_ITERATIONS),
        improve,
        (logs, slopes, zero + 1, zero),
    )
    return jnp.where(size <= SETTLED, logs, jnp.nan), slopes
