"""Whether a point is a minimum, by the loss's gradient in the parameters themselves.

An optimiser moves a parameter that keeps its sign by a softplus, or by its logarithm. Both are flat
near zero, and a law may be flat in a very large shape. There the loss stops falling, although the
gradient says that it could.
"""

from dataclasses import dataclass

import numpy as np

from femad._errors import SolveError
from femad.learn.errors.algebra import unexplained_part
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.problem.reduced import ReducedModel
from femad.models.parameters import Vector

MOST_EXTRAS = 200
"""No more extras are linearised, since each may cost a solve."""


@dataclass(frozen=True)
class _Test:
    """The test of a minimum.

    Attributes:
        rtol: A step must gain this share of the loss, which is the default optimiser's tolerance.
        floor: It must also gain this share of the loss of predicting zero. That is a change of
            0.01 % in the predictions.
        steps: The Gauss-Newton steps that are tried.
        damping: What those steps charge for a change of stress that the specimens can't see.
        dormant: A shape is dormant if it should change by more than this many times its size.
        stride: The factor by which a dormant shape is moved, until it acts.
        strides: The most of those moves, which span twelve decades.
        most_parameters: More free parameters are a network's, in which others stand in for a
            dormant one.
    """

    rtol: float = 1e-3
    floor: float = 1e-8
    steps: int = 3
    damping: float = 1e-5
    dormant: float = 3.0
    stride: float = 2.0
    strides: int = 40
    most_parameters: int = 30


_TEST = _Test()


def lower_point(problem: Problem, at: Evaluation, rtol: float = 0.0) -> Evaluation | None:
    """A solved point of clearly lower loss, if a few Gauss-Newton steps find one.

    Args:
        problem: What is minimised.
        at: Where an optimiser has come to rest.
        rtol: The optimiser's tolerance. It counts if it is looser than the test's own.
    """
    if np.count_nonzero(problem.free & problem.space.is_extra) > MOST_EXTRAS:
        return None
    least_gain = max(rtol, _TEST.rtol) * at.loss + _TEST.floor * problem.size
    try:
        model = ReducedModel.of(problem, at)
        woken = with_dormant_shapes_woken(model, least_gain)
        starts = [at.values] if woken is None else [woken, at.values]
        for start in starts:
            values, loss = model.minimise(start, problem.free, _TEST.damping, steps=_TEST.steps)
            if loss < at.loss - least_gain:
                lower = problem.evaluate(values, at)
                if lower.loss < at.loss - least_gain:
                    return lower
    except SolveError:
        pass  # A point that can't be solved is no better.
    return None


def with_dormant_shapes_woken(model: ReducedModel, least_gain: float) -> Vector | None:
    """The values, with each shape that hardly acts, but should, moved to where it does.

    Args:
        model: The loss near the values.
        least_gain: What the shape must promise, if the other parameters follow it.

    Returns:
        None if there is no such shape.
    """
    space = model.problem.space
    free = model.problem.free
    shapes = np.flatnonzero(free & ~space.is_weight & ~space.is_signed)
    if not len(shapes) or np.count_nonzero(free) > _TEST.most_parameters:
        return None
    residual, jacobian = model.linearised(model.values, _TEST.damping, free)
    is_interior = free & (space.lower < model.values) & (model.values < space.upper)
    woken = model.values.copy()
    for place in shapes.tolist():
        others = is_interior & (np.arange(len(free)) != place)
        direction = unexplained_part(jacobian[:, place], jacobian[:, others])
        effect = np.linalg.norm(direction)
        if not effect > 1e-8 * np.linalg.norm(jacobian[:, place]):
            continue  # The others can do all that this shape does.
        pull = -residual @ direction / effect
        value = model.values[place]
        if pull**2 / 2 > least_gain and abs(pull) > _TEST.dormant * effect * abs(value):
            factor = _TEST.stride if pull * value > 0 else 1 / _TEST.stride
            woken[place] = _where_it_acts(model, place, factor, residual, abs(pull))
    return None if np.array_equal(woken, model.values) else woken


@np.errstate(all="ignore")
def _where_it_acts(
    model: ReducedModel, place: int, factor: float, residual: np.ndarray, wanted: float
) -> float:
    """Multiply a shape by `factor` until it changes the residuals by about the `wanted` amount.

    A shape that is on its way to a limit, such as zero, never does, and stays as it is.
    """
    space = model.problem.space
    values = model.values.copy()
    change = 0.0
    for _ in range(_TEST.strides):
        last = values[place]
        values[place] = np.clip(last * factor, space.lower[place], space.upper[place])
        (moved,) = model.residual(values, _TEST.damping, np.zeros(len(values), bool))
        before = change
        change = np.linalg.norm(moved - residual)
        if not np.isfinite(change):
            return last
        if change > wanted / _TEST.dormant:
            return values[place]
        # Towards a limit, the change levels off. Away from one, it grows with each stride.
        if change < np.sqrt(_TEST.stride) * before:
            break
    return model.values[place]
