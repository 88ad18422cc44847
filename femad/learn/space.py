"""The parameters of all materials, as one vector."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from femad._errors import InputError, suggest
from femad.models import parameters
from femad.models.law import AbstractLaw, Reach, Term
from femad.models.parameters import Mask, Vector

_BEYOND_TRIALS = 1.5  # a steeper power than that fits a single point


class Slot(NamedTuple):
    """Where a material's term stands in the vector."""

    material: str
    weight: int
    shapes: tuple[int, ...]
    term: Term


class Parameters:
    def __init__(self, laws: Mapping[str, AbstractLaw], frozen: Collection[str] = ()):
        for name in frozen:
            if name not in laws:
                raise InputError(f'The frozen material "{name}" has no law. {suggest(name, laws)}')
        self.templates = dict(laws)
        self.trained = [name for name in laws if name not in frozen]
        layouts = [parameters.layout(law) for law in laws.values()]
        ends = np.cumsum([len(layout.names) for layout in layouts])
        self.slices = {
            n: slice(end - len(own.names), end) for n, own, end in zip(laws, layouts, ends)
        }
        self.names = [name for layout in layouts for name in layout.names]
        kinds = map(np.concatenate, list(zip(*layouts))[1:])
        self.is_modulus, self.is_weight, self.is_signed, may_grow = kinds
        self.start = self.flatten(laws)
        self.sign = np.where(self.is_signed | (self.start >= 0), 1.0, -1.0)
        self.trainable = np.zeros(len(self.start), dtype=bool)
        for name in self.trained:
            self.trainable[self.slices[name]] = True
        self.free: Mask = self.trainable & (may_grow | (self.start != 0))

        self.slots: list[Slot] = []
        self.headings: list[int] = []
        for name in self.trained:
            own = self.slices[name]
            index = dict(zip(self.names[own], range(own.start, own.stop)))
            self.headings += [index[heading] for heading in laws[name]._headings()]
            self.slots += [
                Slot(name, index[term.weight], tuple(map(index.__getitem__, term.shapes)), term)
                for term in laws[name]._terms()
                if term.weight in index and self.free[index[term.weight]]
            ]
        self.limits = np.full(len(self.start), np.inf)  # on the size of each signed parameter
        for slot in (slot for slot in self.slots if slot.term.trials):
            self.limits[slot.shapes[0]] = _BEYOND_TRIALS * np.abs(slot.term.trials).max()

    def flatten(self, laws: Mapping[str, AbstractLaw]) -> Vector:
        return np.concatenate([parameters.flatten(laws[name]) for name in self.templates])

    def law(self, name: str, values: Vector) -> AbstractLaw:
        return parameters.unflatten(self.templates[name], values[self.slices[name]])

    def laws(self, values: Vector) -> dict[str, AbstractLaw]:
        return {name: self.law(name, values) for name in self.templates}

    def scaled(self, values: Vector, factor: float) -> Vector:
        return values * np.where(self.is_modulus & self.trainable, factor, 1.0)

    def restarted(self, values: Vector, reaches: Mapping[str, Reach], steepness: float) -> Vector:
        """Each network afresh, with its nonlinearity moved to where the deformations are."""
        laws = self.laws(values)
        fresh = {
            name: laws[name]._restarted(reaches[name], steepness)
            for name in self.trained
            if name in reaches
        }
        return self.flatten(laws | fresh)
