"""All that is trained as one vector, in which each entry knows its bounds."""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from femad._arrays import replaced
from femad._compile import interpreted
from femad._errors import InputError, suggest
from femad.learn.experiments.parameters import AbstractExtra, Parameters
from femad.learn.pure.priors import select
from femad.models import parameters as vectors
from femad.models.law import AbstractLaw, Reach, Term
from femad.models.parameters import Layout, Mask, Vector
from femad.models.traits import stress_scale, terms_of

Bounds = Mapping[str, Sequence[float | None]]

_BEYOND_TRIALS = 1.5  # a steeper power than that fits a single point
_GENTLE_RATE = 1e-3  # of an exponential term that pruning has cleared, so that it can grow again


class Slot(NamedTuple):
    """Where a material's term stands in the vector."""

    material: str
    weight: int
    shapes: tuple[int, ...]
    term: Term


class Space:
    """The laws' parameters come first, material by material, and then the extras."""

    def __init__(
        self,
        parameters: Parameters,
        frozen: Collection[str] = (),
        fixed: Collection[str] = (),
        bounds: Bounds | None = None,
    ):
        self.template, self.templates = parameters, parameters.laws
        self.held: Mapping[str, Sequence[AbstractExtra]] = {}
        """Further extras, which are no part of the vector."""
        for name in set(frozen) - self.templates.keys():
            raise InputError(
                f'The frozen material "{name}" has no law. {suggest(name, self.templates)}'
            )
        self.trained = [name for name in self.templates if name not in frozen]
        extras = [(name, extra) for name, group in parameters.extras.items() for extra in group]
        owners = [*self.templates, *(name for name, _ in extras)]
        layouts = [*map(vectors.layout, self.templates.values()), *(_layout(e) for _, e in extras)]
        ends = np.cumsum([len(layout.names) for layout in layouts])
        spans = [slice(end - len(layout.names), end) for layout, end in zip(layouts, ends)]
        self.slices = dict(zip(self.templates, spans))
        self._extra_slices = spans[len(self.templates) :]
        self.names = [
            (owner, name) for owner, layout in zip(owners, layouts) for name in layout.names
        ]
        kinds = map(np.concatenate, list(zip(*layouts))[1:])
        self.is_modulus, self.is_weight, self.is_signed, may_grow, self.is_magnitude = kinds
        self.start = self.flatten(parameters)
        self.is_extra = np.arange(len(self.start)) >= ends[len(self.templates) - 1]
        self.trainable = self.is_extra | np.array(
            [owner in self.trained for owner, _ in self.names], bool
        )
        for key in [fixed] if isinstance(fixed, str) else fixed:
            self.trainable[select(key, self.names)] = False

        slots = [slot for name in self.trained for slot in self._slots(name)]
        for slot in (slot for slot in slots if slot.term.is_exponential and may_grow[slot.weight]):
            if self.trainable[rate := slot.shapes[0]] and not self.start[[slot.weight, rate]].any():
                self.start[rate] = _GENTLE_RATE
        self._bound(slots, bounds or {})
        self.sign = np.where(self.is_signed | (self.lower >= 0), 1.0, -1.0)
        self.free: Mask = self.trainable & (may_grow | self.is_bounded | (self.start != 0))
        may_vanish = self.free & (self.lower <= 0) & (self.upper >= 0)
        self.slots = [slot for slot in slots if may_vanish[slot.weight]]
        """The terms that discovery may remove."""
        kept = [slot for slot in slots if self.start[slot.weight] and slot not in self.slots]
        self.needs_matrix = {slot.material for slot in self.slots if slot.term.is_matrix}
        self.needs_matrix -= {slot.material for slot in kept if slot.term.is_matrix}
        self.headings = [
            self.names.index((name, heading))
            for name in self.trained
            for heading in self.templates[name]._headings()
        ]

    def free_with(self, kept: Iterable[Slot]) -> Mask:
        """The free parameters, but for those of the other terms."""
        free = self.free.copy()
        free[[i for slot in self.slots for i in (slot.weight, *slot.shapes)]] = False
        free[[i for slot in kept for i in (slot.weight, *slot.shapes)]] = True
        return free & self.free

    def _slots(self, material: str) -> list[Slot]:
        law, span = self.templates[material], self.slices[material]
        index = {name: i for i, (_, name) in enumerate(self.names[span], int(span.start))}
        terms = [term for term in terms_of(law) if term.weight in index]
        if any(term.is_matrix is None for term in terms):
            stiffness = np.asarray(_modulus_slopes(self.start[span], law))
            solid = dict(zip(index, stiffness > 1e-9 * stiffness[self.is_modulus[span]].max()))
            terms = [
                term._replace(is_matrix=bool(solid[term.weight]))
                if term.is_matrix is None
                else term
                for term in terms
            ]
        return [
            Slot(material, index[term.weight], tuple(index[name] for name in term.shapes), term)
            for term in terms
        ]

    def _bound(self, slots: Sequence[Slot], bounds: Bounds) -> None:
        """Unless the user says otherwise, a parameter keeps its sign."""
        self.lower = np.where(self.is_signed | (self.start < 0), -np.inf, 0.0)
        self.upper = np.where(self.is_signed | (self.start >= 0), np.inf, 0.0)
        for slot in (slot for slot in slots if slot.term.trials):
            size = max(
                _BEYOND_TRIALS * max(map(abs, slot.term.trials)), abs(self.start[slot.shapes[0]])
            )
            self.lower[slot.shapes[0]], self.upper[slot.shapes[0]] = -size, size
        self.is_bounded = np.zeros(len(self.start), bool)
        for key, pair in bounds.items():
            chosen = select(key, self.names)
            if not isinstance(pair, Sequence) or len(pair) != 2:
                raise InputError(f'The bounds of "{key}" must be a pair, such as (50, None).')
            for ends, given in zip((self.lower, self.upper), pair):
                ends[chosen] = ends[chosen] if given is None else given
            if not (self.lower[chosen] < self.upper[chosen]).all():
                raise InputError(f'The bounds of "{key}" leave no room. List the lower one first.')
            if (self.is_magnitude[chosen] & (self.lower[chosen] < 0)).any():
                raise InputError(f'"{key}" counts by its magnitude. Give bounds of zero or more.')
            self.is_bounded[chosen] = True
        self.is_signed = self.is_signed | ((self.lower < 0) & (self.upper > 0))
        self.start = np.where(
            self.trainable, np.clip(self.start, self.lower, self.upper), self.start
        )

    def flatten(self, parameters: Parameters) -> Vector:
        laws, extras = parameters.laws, parameters.extras
        given = self.template.extras.items()
        of_extras = [np.ravel(e.value) for name, like in given for e in extras[name][: len(like)]]
        return np.concatenate(
            [*(vectors.flatten(laws[name]) for name in self.templates), *of_extras]
        )

    def law(self, name: str, values: Any) -> AbstractLaw:
        return vectors.unflatten(self.templates[name], values[self.slices[name]])

    def laws(self, values: Any) -> dict[str, AbstractLaw]:
        return {name: self.law(name, values) for name in self.templates}

    def extras(self, values: Any) -> dict[str, tuple[AbstractExtra, ...]]:
        spans = iter(self._extra_slices)
        trained = {
            name: tuple(
                replaced(e, value=values[next(spans)].reshape(e.value.shape)) for e in group
            )
            for name, group in self.template.extras.items()
        }
        return trained | {
            name: (*trained.get(name, ()), *group) for name, group in self.held.items()
        }

    def holding(self, extras: Mapping[str, Sequence[AbstractExtra]]) -> "Space":
        other = copy.copy(self)
        other.held = extras
        return other

    def parameters(self, values: Any) -> Parameters:
        return Parameters(self.laws(values), self.extras(values))

    def extras_of(self, experiment: str) -> list[int]:
        """Where its trained extras stand."""
        trainable = np.flatnonzero(self.is_extra & self.trainable)
        return [index for index in trainable.tolist() if self.names[index][0] == experiment]

    def allowed(self, values: Vector) -> Vector:
        """The nearest values that keep all bounds, and all that is fixed."""
        return np.where(self.free, np.clip(values, self.lower, self.upper), self.start)

    def scaled(self, values: Vector, factor: float) -> Vector:
        return self.allowed(values * np.where(self.is_modulus, factor, 1.0))

    def with_laws(self, values: Vector, laws: Mapping[str, AbstractLaw]) -> Vector:
        values = values.copy()
        for name, law in laws.items():
            values[self.slices[name]] = vectors.flatten(law)
        return self.allowed(values)

    def restarted(self, values: Vector, reaches: Mapping[str, Reach], steepness: float) -> Vector:
        """Each network afresh, with its nonlinearity moved to where the deformations are."""
        names = [name for name in self.trained if name in reaches]
        fresh = {
            name: self.law(name, values)._restarted(reaches[name], steepness) for name in names
        }
        return self.with_laws(values, fresh)


def rows_for(span: slice, wanted: Mask) -> np.ndarray:
    """In a stack of values and their slopes by the wanted parameters, the rows of one law."""
    rows = np.arange(
        np.count_nonzero(wanted[: span.start]), np.count_nonzero(wanted[: span.stop]) + 1
    )
    rows[0] = 0
    return rows


def _layout(extra: AbstractExtra) -> Layout:
    names = [extra.name + "".join(f"[{i}]" for i in at) for at in np.ndindex(extra.value.shape)]
    no, signed = np.zeros(len(names), bool), np.full(len(names), extra._is_signed)
    return Layout(names, no, signed, signed, signed, no)


@interpreted
@jax.grad
def _modulus_slopes(values: Any, law: AbstractLaw) -> Any:
    return stress_scale(vectors.unflatten(law, values))
