"""Small, dense least squares over a law's parameters, with no finite element solve."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dgesv  # pyright: ignore[reportAttributeAccessIssue]

from femad.learn.pure.space import Space
from femad.models.parameters import Mask, Vector

Residual = Callable[[Vector, Mask], Float[np.ndarray, "1+free rows"]]
"""The residuals, and below them their slopes by the free parameters."""

# Columns are scaled to the norm one, so the least damping is round-off, and the most stops a step.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-13, 1e8
_RETREAT = 5  # the factor on the damping after a step that gained nothing
_LEAST_EFFECT = 0.05  # of the whole stress; or else a weak term's rate would take wild steps
_PATIENCE = 3  # steps over which the gain is judged, since one along a valley may gain little
_HOPELESS = 1e-3  # of the tolerance: a step that promises less is round-off
_MOST_BOUNDS = 12  # met in one step; the next step meets the rest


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
) -> tuple[Vector, float]:
    """The parameters that minimise `floor + |residual|^2 / 2`, and that minimum.

    Levenberg-Marquardt within the bounds. Stress is linear in the moduli, so they move linearly
    and may stop exactly at zero. Other parameters that keep their sign move by their logarithm.
    """
    linear = (space.is_weight | space.is_signed)[free]
    is_modulus, is_weight = space.is_modulus[free], space.is_weight[free]
    lower, upper, logarithmic = space.lower[free], space.upper[free], ~linear

    def evaluate(values: Vector) -> tuple[float, np.ndarray]:
        """The cost, and the products of the residuals and their slopes with each other."""
        both = residual(values, free)
        products = both @ both.T
        return floor + float(products[0, 0]) / 2 if np.isfinite(
            products.trace()
        ) else np.inf, products

    cost, products = evaluate(values)
    damping, recent, identity = _FIRST_DAMPING, [np.inf] * _PATIENCE, np.eye(len(linear))
    for _ in range(steps if np.isfinite(cost) and free.any() else 0):
        current = values[free]
        H, rates = products[1:, 1:], np.where(linear, 1.0, current)
        effect, moduli = np.sqrt(H.diagonal()) * abs(rates), abs(current) * rates * is_modulus
        whole = np.sqrt(abs(moduli @ H @ moduli)) or effect.max()
        units = 1 / np.maximum(effect, np.where(is_weight, 1e-150, _LEAST_EFFECT * whole + 1e-150))
        rates *= units
        H, g = H * rates * rates[:, None], products[0, 1:] * rates
        to_lower, to_upper = (
            _distance(current, end, logarithmic) / units for end in (lower, upper)
        )
        # A shape changes by at most one, or by a factor of e, in each step.
        longest = np.where(is_weight, np.inf, 1 / units)
        lowest = np.maximum(np.minimum(to_lower, to_upper), -longest)
        highest = np.minimum(np.maximum(to_lower, to_upper), longest)
        while damping < _MOST_DAMPING:
            step = _bounded_step(H + damping * identity, g, lowest, highest)
            trial, change = values.copy(), step * units
            moved = np.where(linear, current + change, current * np.exp(change))
            moved = np.where(step == to_upper, upper, np.minimum(np.maximum(moved, lower), upper))
            trial[free] = np.where(step == to_lower, lower, moved)
            outcome = evaluate(trial)
            if outcome[0] < cost:
                gain = (cost - outcome[0]) / max(-(g @ step + step @ H @ step / 2), 1e-300)
                damping = max(damping * _next_damping(float(gain)), _LEAST_DAMPING)
                break
            if -(g @ step) < _HOPELESS * rtol * cost and g @ step <= 0:
                return values, cost
            damping *= _RETREAT
        else:
            break
        recent.append(cost)
        values, (cost, products) = trial, outcome
        if recent[-_PATIENCE] - cost < rtol * cost:
            break
    return values, cost


def _distance(current: Vector, end: Vector, logarithmic: Mask) -> Vector:
    return np.where(logarithmic & (current != end), np.log(abs(end / current)), end - current)


def _next_damping(gain: float) -> float:
    """A trust-region rule, by the part of the hoped gain that came. Cheap steps may be bold."""
    return 0.1 if gain > 0.9 else 0.5 if gain > 0.5 else 1.5


def _bounded_step(
    H: np.ndarray, g: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """Descend on the quadratic model, holding each unknown at the first bound that it meets."""
    step, held = np.zeros(len(g)), ((lowest == 0) & (g >= 0)) | ((highest == 0) & (g <= 0))
    for _ in range(_MOST_BOUNDS):
        if not len(rest := np.flatnonzero(~held)):
            break
        direction = np.zeros(len(g))
        direction[rest] = -dgesv(H[rest[:, None], rest], (g + H @ step)[rest])[2]
        bound = np.where(direction < 0, lowest, highest)
        room = np.where(direction != 0, (bound - step) / direction, np.inf)
        length = min(1.0, room.min())
        met = room <= length
        step, held = np.where(met, bound, step + length * direction), held | met
        if length == 1:
            break
    return step
