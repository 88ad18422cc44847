"""All homogeneous tests of one material at once, with derivatives by its parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from femad._compile import Program
from femad.learn.experiments.curve import Curve
from femad.learn.homogeneous import stresses
from femad.learn.homogeneous.stresses import TINY, Samples, WithSlopes
from femad.models import homogeneous, parameters
from femad.models.homogeneous import Loading, Test
from femad.models.law import AbstractLaw, has_history, softness, unit_of_stress
from femad.models.parameters import Mask, Vector
from femad.models.traits import is_compressible

Entries = Int[np.ndarray, "states k"]
"""What is wanted of each state, in the list of its deformation gradient and then its stress."""


class StressTable:
    """It predicts each test's stresses, and then its lateral stretches where `lateral` says so."""

    def __init__(self, law: AbstractLaw, tests: Sequence[Test], lateral: Sequence[bool] = ()):
        in_time = has_history(law) and any(test.substeps is not None for test in tests)
        lateral = lateral or [False] * len(tests)
        numbers: Any = np.arange(9).reshape(1, 3, 3)
        self._groups: list[WithSlopes] = []
        picks, start = {}, 0
        for settles, prepare in ((False, _prescribed), (True, _settled)):
            chosen = [
                i for i, test in enumerate(tests) if homogeneous.settles(law, test.mode) == settles
            ]
            width = max(((tests[i].mode == "biaxial") + 1 + lateral[i] for i in chosen), default=0)
            parts = []
            for index, test in ((i, tests[i]) for i in chosen):
                states, rows = test.states()
                measured = 9 + homogeneous.measured_entries(test.mode, test.axes, numbers).ravel()
                wanted = [
                    *measured,
                    *homogeneous.lateral_entry(test.axes, numbers)[: int(lateral[index])],
                ]
                parts.append((*states, np.tile(np.resize(wanted, width), (len(states.free), 1))))
                places = start + width * rows[:, None] + np.arange(len(wanted))
                picks[index] = [places[:, : len(measured)].reshape(test.stretch.shape)]
                picks[index] += list(places[:, len(measured) :].T)
                start += parts[-1][-1].size
            if parts:
                *states, entries = map(np.concatenate, zip(*parts))
                self._groups.append(prepare(law, Loading._make(states), entries, in_time))
        in_order = [pick for index in sorted(picks) for pick in picks[index]]
        self.shapes, self._picked = (
            [pick.shape for pick in in_order],
            np.concatenate(in_order, None),
        )
        self._ends = np.cumsum([pick.size for pick in in_order])[:-1]

    @classmethod
    def of(cls, law: AbstractLaw, curves: Sequence[Curve]) -> "StressTable":
        lateral = [curve.lateral is not None for curve in curves]
        return cls(law, [curve._test(law) for curve in curves], lateral)

    def joined(self, values: Vector, wanted: Mask) -> Float[np.ndarray, "1+wanted values"]:
        """All predictions in one row, and below it their slopes by the wanted parameters."""
        return np.hstack([group(values, wanted) for group in self._groups])[:, self._picked]

    def stresses(self, values: Vector) -> list[np.ndarray]:
        """Each prediction in its own shape."""
        parts = np.split(self.joined(values, np.zeros(len(values), bool))[0], self._ends)
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes)]

    def __call__(
        self, values: Vector
    ) -> list[tuple[np.ndarray, Float[np.ndarray, "values parameters"]]]:
        """Each prediction in its own shape, and its Jacobian with one row a value."""
        parts = np.split(self.joined(values, np.ones(len(values), bool)).T, self._ends)
        return [(part[:, 0].reshape(shape), part[:, 1:]) for part, shape in zip(parts, self.shapes)]


def _prescribed(law: AbstractLaw, states: Loading, entries: Entries, in_time: bool) -> WithSlopes:
    """Where the test sets the whole deformation, a measured stress is linear in the law's."""
    F, units = np.asarray(states.deformation), np.eye(9).reshape(3, 3, 9, 1)
    by_units = homogeneous.unloaded(
        np.moveaxis(F, 0, 2)[:, :, None], units, states.free.T[:, None]
    )[0]
    picked = np.arange(len(F))[:, None], entries % 9
    D = (
        by_units.reshape(9, 3, 3, -1).transpose(3, 0, 1, 2)[picked]
        * (entries >= 9)[..., None, None]
    )
    samples = Samples(F[:, None], np.asarray(states.interval), np.asarray(states.is_first))
    project = stresses.projected_stress(law, samples, D[:, None], in_time)
    stretches = np.ravel(F.reshape(-1, 9)[picked] * (entries < 9))

    def evaluate(values: Vector, wanted: Mask) -> np.ndarray:
        both = project(values, wanted)
        both[0] += stretches
        return both

    return evaluate


def _settled(law: AbstractLaw, states: Loading, entries: Entries, in_time: bool) -> WithSlopes:
    """Where free stretches are solved for, a search repays a compiled program."""
    if in_time:
        picked = np.ravel(18 * np.arange(len(entries))[:, None] + entries)
        return stresses.picking([_settling.bound(law, states, picked, True)])

    def by_program() -> WithSlopes:
        rows = Loading._make(np.repeat(field, entries.shape[1], axis=0) for field in states)
        return stresses.in_chunks(
            lambda *chunk: _settling.bound(law, *chunk, False), rows, entries.ravel()
        )

    return stresses.with_fallback(law, lambda: _by_formulas(law, states, entries), by_program)


def _by_formulas(law: AbstractLaw, states: Loading, entries: Entries) -> WithSlopes:
    """`homogeneous._settle` in NumPy. The states are the last axis, and before them the changes."""
    formulas = stresses.formulas_for(law)
    guess, free = np.diagonal(states.deformation, axis1=1, axis2=2).T, np.asarray(states.free).T
    unit, bulk_modulus = np.eye(3), stresses.bulk_modulus(law)
    along = unit[:, :, None] * unit[:, None]  # each axis in turn
    known = (formulas.D, along[..., None, None]), (formulas.E, along[..., None])
    known += (formulas.axes, unit), (formulas.F[unit == 0], np.zeros(6))
    run = formulas.evaluator(law, *known, inputs=formulas.F.diagonal())

    def evaluate(values: Vector, wanted: Mask) -> np.ndarray:
        modulus, bulk = (
            unit_of_stress(parameters.unflatten(law, values)),
            bulk_modulus(values, wanted),
        )
        bulk = bulk[0] + 1j * TINY * np.concatenate([np.zeros((3, 1)), bulk[1:]])
        compliance = np.zeros(bulk.shape) if not is_compressible(law) else softness(bulk, modulus)

        def at(logs: np.ndarray, wanted: Mask) -> list[Any]:
            """The gaps and the fields, as each logarithm and each wanted parameter moves."""
            stretches, count = guess * np.exp(logs), 3 + wanted.sum()
            asked = formulas.stiffness, *formulas.with_slopes(formulas.work, wanted)
            stiffness, stress, *slopes = run(asked, [*values, *stretches])
            moves = np.eye(3, count)[..., None] * free[:, None]
            changes = np.zeros((3, count, len(guess.T)))
            changes[:, :3] = stiffness * stretches * free
            changes[:, 3:] = stresses.stacked(slopes, (3, 1, len(guess.T)))[:, :, 0].swapaxes(0, 1)
            F = unit[..., None, None] * stretches[:, None] * (1 + 1j * TINY * moves)
            P = unit[..., None, None] * (stress + 1j * TINY * changes)
            gaps, P = homogeneous.imbalance(F, P, free[:, None], modulus, compliance[:count])
            return [np.where(free[:, None], gaps, 1j * TINY * np.eye(3, count)[..., None]), F, P]

        def solved(gaps: Any, vector: np.ndarray) -> np.ndarray:
            return homogeneous.solve(gaps[:, :3].imag.swapaxes(0, 1)[:, :, None] / TINY, vector)

        with np.errstate(all="ignore"):
            logs, size = homogeneous.first_guess(guess, free, compliance[0].real), np.ones(1)
            for _ in range(homogeneous.MAX_ITERATIONS):
                gaps = at(logs, np.zeros_like(wanted))[0]
                step, size = homogeneous.limited(solved(gaps, gaps[:, :1].real)[:, 0])
                logs = logs - step
                if not (size > homogeneous.SETTLED).any():
                    break
            gaps, *tensors = at(np.where(size <= homogeneous.SETTLED, logs, np.nan), wanted)
            fields: Any = np.concatenate(tensors).reshape(18, *gaps.shape[1:])
            moves = solved(gaps, gaps[:, 3:].imag / TINY)
            slopes = fields[:, 3:].imag - np.einsum("ejn,jwn->ewn", fields[:, :3].imag, moves)
        both = np.concatenate([fields[:, :1].real, slopes / TINY], axis=1).transpose(1, 2, 0)
        return both[:, np.arange(len(entries))[:, None], entries].reshape(len(both), -1)

    return evaluate


@Program
def _settling(
    law: AbstractLaw, states: Loading, picked: Array, in_time: bool, values: Array
) -> tuple[Array]:
    def predict(values: Array, states: Loading, picked: Array) -> tuple[Array, Array]:
        F, P = homogeneous.respond(
            parameters.unflatten(law, values), states, in_time, "first-order"
        )
        predicted = jnp.stack([F, P], axis=1).ravel()[picked]
        return predicted, predicted

    if in_time:
        jacobian, predictions = jax.jacfwd(predict, has_aux=True)(values, states, picked)
    else:
        each = jax.tree.map(lambda field: field[:, None], states)
        jacobian, predictions = jax.vmap(jax.grad(predict, has_aux=True), (None, 0, 0))(
            values, each, picked
        )
    return (jnp.column_stack([predictions, jacobian]),)
