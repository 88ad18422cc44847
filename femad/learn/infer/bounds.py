"""Parameters that end on a bound, where the data would take them further, or that run off."""

from dataclasses import dataclass

import numpy as np

from femad._errors import SolveError
from femad.learn.errors.algebra import unexplained_part, unit_columns
from femad.learn.infer.verdict import Remark
from femad.learn.problem.problem import EXACT, Evaluation, Problem
from femad.learn.problem.reduced import ReducedModel
from femad.learn.pure.space import Space
from femad.models.law import unit_of_stress
from femad.models.parameters import Mask, Vector


@dataclass(frozen=True)
class _Limits:
    """When a parameter has run off or is held back.

    Attributes:
        far: A value may have run off beyond these multiples of its start, or of the law's shear
            modulus. They are tried in turn as its limit, and were chosen by trial.
        same_loss: A loss that is larger by this share counts as the same, as it does in training.
        near: A value is on its bound within this share of its size. A softplus comes about as
            near to zero.
        costly: A bound that costs this share of the loss makes a fit doubtful. Without the
            bound, the error would be 30 % lower.
    """

    far: tuple[float, ...] = (1e3, 1e4, 1e5, 1e6, 1e7)
    same_loss: float = 1e-3
    near: float = 1e-4
    costly: float = 0.5


_LIMITS = _Limits()


def limit_runaways(problem: Problem, at: Evaluation) -> tuple[Evaluation, list[Remark]]:
    """Take each parameter that has run off back as far as the loss can't tell, and name it."""
    space = problem.space
    allowed_loss = (1 + _LIMITS.same_loss) * at.loss + EXACT * problem.size
    may_run_off = space.free & ~space.is_extra & ~space.is_bounded
    for slot in space.slots:
        if not at.values[slot.weight]:
            may_run_off[list(slot.shapes)] = False
    remarks = []
    for index in np.flatnonzero(may_run_off).tolist():
        limited = _limited(problem, at, index, allowed_loss)
        if limited is not None:
            at = limited
            owner, name = space.names[index]
            text = f"any value beyond {at.values[index]:.2g} fits as well, so it is held there"
            remarks.append(Remark("good", f'{name} of "{owner}" is not determined: {text}.'))
    return at, remarks


def on_bounds(problem: Problem, at: Evaluation) -> list[Remark]:
    """Name the parameters that the data would take beyond the bound on which they end."""
    space = problem.space
    is_low, is_high = _at_bounds(space, at.values)
    # In a network or a Prony series, zero is no bound of the fit's making: it leaves a term out.
    may_change_sign = space.is_weight & space.is_modulus & ~space.is_magnitude
    suspects = space.free & (is_low | is_high) & (space.is_bounded | may_change_sign)
    if not suspects.any():
        return []
    model = ReducedModel.of(problem, at)
    residual, jacobian = model.linearised(at.values, None)
    jacobian = unit_columns(jacobian)
    of_interior = jacobian[:, space.free & ~is_low & ~is_high]
    removable = {slot.weight for slot in space.slots}
    remarks = []
    for index in np.flatnonzero(suspects).tolist():
        # If this parameter were set free and the others followed, the loss would fall by `gain`.
        direction = unexplained_part(jacobian[:, index], of_interior)
        pull = -residual @ direction / (np.linalg.norm(direction) + 1e-8)
        gain = pull**2 / 2
        pulls_outwards = (pull < 0) == is_low[index]
        if not pulls_outwards or gain <= EXACT * model.size:
            continue
        is_costly = gain > _LIMITS.costly * at.loss
        # A term that discovery may remove is expected to end at zero.
        if is_costly or space.is_bounded[index] or index not in removable:
            text = _bound_in_words(space, index, is_low[index])
            remarks.append(Remark("doubtful" if is_costly else "good", text))
    return remarks


def _limited(
    problem: Problem, at: Evaluation, index: int, allowed_loss: float
) -> Evaluation | None:
    """The fit with one parameter at the nearest limit that the loss allows, if there is one."""
    space = problem.space
    usual = space.start[index]
    if space.is_modulus[index]:
        owner, _ = space.names[index]
        usual = unit_of_stress(space.law(owner, at.values))
    for multiple in _LIMITS.far:
        limit = abs(usual) * multiple
        if not 0 < limit < abs(at.values[index]):
            break
        values = at.values.copy()
        values[index] = np.sign(values[index]) * limit
        try:
            limited = problem.evaluate(values, at)
        except SolveError:
            continue
        if limited.loss <= allowed_loss:
            return limited
    return None


def _at_bounds(space: Space, values: Vector) -> tuple[Mask, Mask]:
    """Which values are on their lower bound, and which on their upper one."""
    largest_modulus = np.abs(values * space.is_modulus).max()
    margins = _LIMITS.near * np.where(space.is_modulus, largest_modulus, np.abs(values))
    return np.abs(values - space.lower) <= margins, np.abs(values - space.upper) <= margins


def _bound_in_words(space: Space, index: int, is_low: bool) -> str:
    owner, name = space.names[index]
    bound = space.lower[index] if is_low else space.upper[index]
    if space.is_bounded[index]:
        fix = "Widen its bounds"
    else:
        fix = f"To allow that, start it at {name} = {-0.01 * space.sign[index]:g}"
    return (
        f'{name} of "{owner}" ends on its bound of {bound:g}, and the data would take it beyond. '
        f"{fix}."
    )
