"""Parameters that end on a bound, where the data would take them further, or that run off."""

from contextlib import suppress

import numpy as np

from femad._errors import SolveError
from femad.learn.infer.verdict import Remark
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.problem.reduced import EXACT, ReducedModel
from femad.models.law import unit_of_stress

_NEAR = 1e-4  # of a parameter's size: as near as a softplus comes to zero
_COSTLY = 0.5  # of the loss: without the bound, the error would be 30 % lower
_FAR = 1e3  # times its start, or the law's shear modulus: so large a value may have run off
_SAME = 1e-3  # of the loss, as training's own tolerance


def reined_in(problem: Problem, at: Evaluation) -> tuple[Evaluation, list[Remark]]:
    """A parameter that has run off is taken back as far as the loss can't tell, and named."""
    space, remarks = problem.space, []
    allowed = (1 + _SAME) * at.loss + EXACT * problem.size
    acting = space.free & ~space.is_extra & ~space.is_bounded
    acting[[i for slot in space.slots if not at.values[slot.weight] for i in slot.shapes]] = False
    for index in np.flatnonzero(acting):
        (owner, name), value = space.names[index], at.values[index]
        usual = abs(space.start[index]) or np.inf
        if space.is_modulus[index]:
            usual = abs(unit_of_stress(space.law(owner, at.values))) or np.inf
        for size in (size for size in usual * _FAR * 10.0 ** np.arange(5) if size < abs(value)):
            with suppress(SolveError):
                values = np.where(
                    np.arange(len(at.values)) == index, np.sign(value) * size, at.values
                )
                if (moved := problem.evaluate(values, at)).loss <= allowed:
                    text = f"any value beyond {values[index]:.2g} fits as well, so it is held there"
                    remarks.append(("good", f'{name} of "{owner}" is not determined: {text}.'))
                    at = moved
                    break
    return at, remarks


def on_bounds(problem: Problem, at: Evaluation) -> list[Remark]:
    space, values = problem.space, at.values
    sizes = np.where(space.is_modulus, np.abs(values * space.is_modulus).max(), np.abs(values))
    low, high = (np.abs(values - end) <= _NEAR * sizes for end in (space.lower, space.upper))
    # In a network or a Prony series, zero is no bound of the fit's making: it leaves a term out.
    may_turn = space.is_weight & space.is_modulus & ~space.is_magnitude
    suspects = space.free & (low | high) & (space.is_bounded | may_turn)
    if not suspects.any():
        return []
    model = ReducedModel.of(problem, at)
    residual, jacobian = model.linearised(values, None)
    jacobian = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    inner, terms, remarks = (
        jacobian[:, space.free & ~low & ~high],
        {slot.weight for slot in space.slots},
        [],
    )
    for index in np.flatnonzero(suspects):
        unexplained = (
            jacobian[:, index] - inner @ np.linalg.lstsq(inner, jacobian[:, index], 1e-8)[0]
        )
        pull = -residual @ unexplained / (np.linalg.norm(unexplained) + 1e-8)
        if (pull < 0) != low[index] or pull**2 / 2 <= EXACT * model.size:
            continue
        costly, (owner, name) = pull**2 / 2 > _COSTLY * at.loss, space.names[index]
        if costly or space.is_bounded[index] or index not in terms:
            bound = (space.lower if low[index] else space.upper)[index]
            way = f"To allow that, start it at {name} = {-0.01 * space.sign[index]:g}"
            way = "Widen its bounds" if space.is_bounded[index] else way
            remarks.append(
                (
                    "doubtful" if costly else "good",
                    f'{name} of "{owner}" ends on its bound of {bound:g}, and the data would take '
                    f"it beyond. {way}.",
                )
            )
    return remarks
