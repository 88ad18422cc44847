"""Small, dense least squares over a law's parameters, with no finite element solve.

The method is Levenberg-Marquardt within bounds. With the residuals `r` and their Jacobian `J`,
each step `s` descends on the quadratic model

    g . s + s . (H + damping I) s / 2,    where g = J^T r and H = J^T J.

A step that lowers the cost is taken. After any other, the damping rises, which shortens the next
trial and turns it towards the steepest descent.

The stress is linear in the weights, so a weight moves linearly and may stop exactly at zero.
A shape parameter that keeps its sign moves by its logarithm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dgesv  # pyright: ignore[reportAttributeAccessIssue]

from femad.learn.pure.space import Space
from femad.models.parameters import Mask, Vector

Residual = Callable[[Vector, Mask], Float[np.ndarray, "1+free rows"]]
"""The residuals, and below them their slopes by the free parameters."""

NO_EFFECT = 1e-150
"""A column of a Jacobian with a smaller norm counts as zero, since its square could underflow."""


@dataclass(frozen=True)
class StepControl:
    """How long the steps are, and when they end. The values were chosen by trial.

    The columns of `J` are scaled to a norm of at most one, so a damping is a pure number.
    """

    first_damping: float = 1e-3
    least_damping: float = 1e-13
    """A smaller damping would be lost in the round-off of `H`."""
    most_damping: float = 1e8
    """A step with this damping moves nothing, so the search ends."""
    retreat: float = 5.0
    """The factor on the damping after a step that gained nothing."""
    least_effect: float = 0.05
    """A shape is scaled as if it changed at least this share of the whole stress. The rate of a
    weak term would otherwise take wild steps."""
    patience: int = 3
    """The gain is judged over so many steps, since one step along a valley may gain little."""
    hopeless: float = 1e-3
    """The search ends if a failed step promised less than this share of the tolerance."""
    most_bounds: int = 12
    """One step meets at most so many bounds. The next step meets the rest."""

    def damping_after(self, damping: float, gain_ratio: float) -> float:
        """The ratio is the gain over the promised one. Steps are cheap, so the rule is bold."""
        factor = 0.1 if gain_ratio > 0.9 else 0.5 if gain_ratio > 0.5 else 1.5
        return max(damping * factor, self.least_damping)


_USUAL_CONTROL = StepControl()


class _Point(NamedTuple):
    values: Vector
    cost: float
    products: Float[np.ndarray, "1+free 1+free"]  # These are `r . r` and `g`, and below them `H`.


@np.errstate(all="ignore")
def minimise(
    residual: Residual,
    space: Space,
    values: Vector,
    free: Mask,
    *,
    floor: float,
    steps: int,
    rtol: float,
    control: StepControl = _USUAL_CONTROL,
) -> tuple[Vector, float]:
    """The parameters that minimise `floor + |residual|^2 / 2`, and that minimum.

    The search ends after `steps`, or once the last few have gained less than `rtol` of the cost.
    """

    def evaluate(values: Vector) -> _Point:
        rows = residual(values, free)
        products = rows @ rows.T
        cost = floor + float(products[0, 0]) / 2 if np.isfinite(products.trace()) else np.inf
        return _Point(values=values, cost=cost, products=products)

    def descend(point: _Point, damping: float) -> tuple[_Point | None, float]:
        """A point of lower cost, if any damping finds one, and the damping for the next step."""
        model = _QuadraticModel(point, unknowns, control)
        while damping < control.most_damping:
            step = model.step(damping)
            trial = evaluate(model.values_after(step))
            if trial.cost < point.cost:
                gain_ratio = (point.cost - trial.cost) / model.promised_gain(step)
                return trial, control.damping_after(damping, gain_ratio)
            if 0 <= -(model.g @ step) < control.hopeless * rtol * point.cost:
                break
            damping *= control.retreat
        return None, damping

    point = evaluate(values)
    if not np.isfinite(point.cost) or not free.any():
        return point.values, point.cost
    unknowns = _Unknowns(space, free)
    damping = control.first_damping
    earlier_costs = [np.inf] * control.patience
    for _ in range(steps):
        better, damping = descend(point, damping)
        if better is None:
            break
        earlier_costs.append(point.cost)
        point = better
        if earlier_costs[-control.patience] - point.cost < rtol * point.cost:
            break
    return point.values, point.cost


class _Unknowns:
    """The kinds and the bounds of the free parameters."""

    def __init__(self, space: Space, free: Mask):
        self.free = free
        self.is_weight = space.is_weight[free]
        self.is_modulus = space.is_modulus[free]
        self.is_linear = self.is_weight | space.is_signed[free]
        self.lower = space.lower[free]
        self.upper = space.upper[free]
        self.identity = np.eye(len(self.lower))

    def distance(self, start: Vector, end: Vector) -> Vector:
        """The difference of each parameter's values, or of their logarithms if it moves so."""
        return np.where(self.is_linear | (start == end), end - start, np.log(abs(end / start)))


class _QuadraticModel:
    """The cost near a point. Each unknown counts in the unit that moves the residuals by one."""

    def __init__(self, point: _Point, unknowns: _Unknowns, control: StepControl):
        self._values = point.values
        self._current = current = point.values[unknowns.free]
        self._unknowns = unknowns
        self._control = control

        # By the chain rule, a slope by a logarithm is the plain slope times the value.
        chain = np.where(unknowns.is_linear, 1.0, current)
        H = point.products[1:, 1:]
        effects = np.sqrt(H.diagonal()) * abs(chain)
        # Doubling all moduli adds the whole stress to the residuals once more.
        doubling = abs(current) * chain * unknowns.is_modulus
        whole_stress = np.sqrt(abs(doubling @ H @ doubling)) or effects.max()
        least = control.least_effect * whole_stress + NO_EFFECT
        self._units = 1 / np.maximum(effects, np.where(unknowns.is_weight, NO_EFFECT, least))
        scales = chain * self._units
        self.H = H * scales * scales[:, None]
        self.g = point.products[0, 1:] * scales

        self._to_lower = unknowns.distance(current, unknowns.lower) / self._units
        self._to_upper = unknowns.distance(current, unknowns.upper) / self._units
        # A shape changes by at most one, or by a factor of e, in each step. The logarithm of a
        # negative shape falls towards its upper bound, so the two distances are sorted.
        longest = np.where(unknowns.is_weight, np.inf, 1 / self._units)
        self._lowest = np.maximum(np.minimum(self._to_lower, self._to_upper), -longest)
        self._highest = np.minimum(np.maximum(self._to_lower, self._to_upper), longest)

    def step(self, damping: float) -> Vector:
        """Descend on the damped model, and hold each unknown at the first bound that it meets.

        Each pass heads for the minimum over the unknowns that aren't held. It stops at that
        minimum, or at the nearest bound on the way, from where the next pass goes on.
        """
        H = self.H + damping * self._unknowns.identity
        g = self.g
        step = np.zeros(len(g))
        # An unknown is held from the start if it lies on a bound that the descent would cross.
        is_held = ((self._lowest == 0) & (g >= 0)) | ((self._highest == 0) & (g <= 0))
        for _ in range(self._control.most_bounds):
            moving = np.flatnonzero(~is_held)
            if not len(moving):
                break
            direction = np.zeros(len(g))
            # The checks in `np.linalg.solve` would take longer than so small a solve.
            direction[moving] = -dgesv(H[moving[:, None], moving], (g + H @ step)[moving])[2]
            bounds = np.where(direction < 0, self._lowest, self._highest)
            room = np.where(direction != 0, (bounds - step) / direction, np.inf)
            length = min(1.0, room.min())
            meets_bound = room <= length
            step = np.where(meets_bound, bounds, step + length * direction)
            is_held |= meets_bound
            if length == 1:
                break
        return step

    def promised_gain(self, step: Vector) -> float:
        """The fall of the undamped model. It is kept positive, since the gain is divided by it."""
        return float(max(-(self.g @ step + step @ self.H @ step / 2), NO_EFFECT**2))

    def values_after(self, step: Vector) -> Vector:
        """All parameters. One that reaches a bound lies exactly on it, whatever the round-off."""
        unknowns = self._unknowns
        change = step * self._units
        moved = np.where(unknowns.is_linear, self._current + change, self._current * np.exp(change))
        moved = np.minimum(np.maximum(moved, unknowns.lower), unknowns.upper)
        moved = np.where(step == self._to_upper, unknowns.upper, moved)
        values = self._values.copy()
        values[unknowns.free] = np.where(step == self._to_lower, unknowns.lower, moved)
        return values
