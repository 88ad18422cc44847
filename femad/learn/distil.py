"""Teaching one law to imitate another."""

import numpy as np

from femad.learn.experiments.curve import Curve
from femad.learn.experiments.parameters import Parameters
from femad.learn.fit import Fit, fit
from femad.learn.infer.discovery import Discovery
from femad.learn.pure.space import Space
from femad.models.coverage import TESTS, Range
from femad.models.homogeneous import nominal_stress
from femad.models.law import ONLY_MATERIAL, AbstractLaw

_STRETCHED = 1.001  # less is round-off in a test that training never reached
_POINTS = 33  # of each curve, several times as many as a student has weights to a test
_TRACE = 0.01  # of a term's first weight: too little to show, and enough to grow again


def distil(
    teacher: AbstractLaw,
    student: AbstractLaw,
    stretch: float | Range = 2.0,
    *,
    discover: Discovery | None = Discovery(),
) -> Fit:
    """Fit `student` to `teacher`'s stress in uniaxial, pure shear and equibiaxial tension.

    This turns a grey-box law into a formula, and pre-trains a network on a classical law.

    Args:
        teacher: The law to imitate.
        student: The starting law.
        stretch: The largest one, or a fit's `trained_range[material]`.
        discover: As in `fit`.

    Returns:
        The student's fit to those curves.
    """
    curves = []
    for mode in TESTS:
        largest = stretch if isinstance(stretch, int | float) else stretch[mode]
        if largest > _STRETCHED:
            stretches = np.linspace(1.0, largest, _POINTS)
            curves.append(Curve(mode, mode, stretches, nominal_stress(teacher, mode, stretches)))
    return fit(student, curves, discover=discover, uncertainty=False)


def pretrained(network: AbstractLaw, teacher: AbstractLaw, stretch: float) -> AbstractLaw:
    """A network that imitates `teacher`, with every one of its terms still alive."""
    space = Space(Parameters(network))
    taught = space.flatten(distil(teacher, network, stretch, discover=None).parameters)
    trace = _TRACE * space.scaled(space.start, float(teacher.shear_modulus / network.shear_modulus))
    faint = space.is_modulus & (np.abs(taught) < np.abs(trace))
    values = np.where(faint, trace, taught)
    for slot in space.slots:  # a faint term keeps its first, gentle shape
        if faint[slot.weight]:
            values[list(slot.shapes)] = space.start[list(slot.shapes)]
    return space.law(ONLY_MATERIAL, values)
