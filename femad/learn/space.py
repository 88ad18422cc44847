"""The parameters of all materials, as one vector."""

from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Bool

from femad._errors import InputError, suggest
from femad.models import parameters
from femad.models.law import AbstractLaw
from femad.models.laws.white_box import WhiteBoxCANN
from femad.models.parameters import Vector

Mask = Bool[np.ndarray, " parameters"]


class Parameters:
    def __init__(self, laws: Mapping[str, AbstractLaw], frozen: Collection[str] = ()):
        for name in frozen:
            if name not in laws:
                raise InputError(f'The frozen material "{name}" has no law. {suggest(name, laws)}')
        self.templates = dict(laws)
        self.trained = [name for name in laws if name not in frozen]
        layouts = [parameters.layout(law) for law in laws.values()]
        ends = np.cumsum([len(it.names) for it in layouts])
        self.slices = {
            n: slice(end - len(it.names), end) for n, it, end in zip(laws, layouts, ends)
        }
        self.names = [name for it in layouts for name in it.names]
        self.is_modulus = np.concatenate([it.is_modulus for it in layouts])
        self.is_signed = np.concatenate([it.is_signed for it in layouts])
        self.start = self.flatten(laws)
        self.sign = np.where(self.is_signed | (self.start >= 0), 1.0, -1.0)

        # A modulus may grow from zero, except in a white-box law, where zero removes a term.
        self.trainable = np.zeros(len(self.start), dtype=bool)
        may_grow = self.is_modulus | self.is_signed
        for name in self.trained:
            self.trainable[self.slices[name]] = True
            may_grow[self.slices[name]] &= not isinstance(laws[name], WhiteBoxCANN)
        self.free: Mask = self.trainable & (may_grow | (self.start != 0))

    def flatten(self, laws: Mapping[str, AbstractLaw]) -> Vector:
        return np.concatenate([parameters.flatten(laws[name]) for name in self.templates])

    def law(self, name: str, values: Vector) -> AbstractLaw:
        return parameters.unflatten(self.templates[name], values[self.slices[name]])

    def laws(self, values: Vector) -> dict[str, AbstractLaw]:
        return {name: self.law(name, values) for name in self.templates}

    def scaled(self, values: Vector, factor: float) -> Vector:
        return values * np.where(self.is_modulus & self.trainable, factor, 1.0)
