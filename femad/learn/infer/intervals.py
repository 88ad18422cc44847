"""The parameters' intervals, for the laws as they are printed: with their pruned terms at zero.

An interval has three parts, which add in quadrature. The noise's part comes from the sandwich, or
from the loss's profile where the sandwich is in doubt. The specimens' part comes from errors that a
whole specimen shares. The mesh's part is the doubt about the correction for the mesh. If the laws
lack that correction, one end of the interval moves by it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from femad.learn.errors.algebra import principal_axes
from femad.learn.errors.series import Z95
from femad.learn.infer.discretisation import REMAINDER, as_deviation, reaching_to
from femad.learn.infer.profile import Profile, Tangent
from femad.learn.infer.sandwich import Sandwich
from femad.learn.problem.reduced import ReducedModel
from femad.learn.pure.space import Space
from femad.models.parameters import Mask, Vector

Reaches = Float[np.ndarray, "2 parameters"]
"""How far each interval reaches below and above its value."""


class PrintedIntervals(NamedTuple):
    """What is known of each entry of the vector. One that isn't printed has no uncertainty.

    Attributes:
        ends: The low and the high end of each interval.
        root: A root of the covariance.
        parts: By cause, the half-width of each interval.
        correction: What must still be added to the values, to correct them for the meshes.
    """

    ends: Float[np.ndarray, "parameters 2"]
    root: Float[np.ndarray, "parameters columns"]
    parts: dict[str, Vector]
    correction: Vector


def printed_parameters(space: Space, values: Vector) -> Mask:
    """The trained parameters, without those of pruned terms and the exponents that have gone."""
    kept = [slot for slot in space.slots if values[slot.weight]]
    is_printed = space.free_with(kept)
    for slot in kept:
        if slot.term.limit and not values[slot.shapes[0]]:
            is_printed[slot.shapes[0]] = False
    return is_printed


def printed_intervals(
    model: ReducedModel,
    sandwich: Sandwich,
    is_printed: Mask,
    units: Vector,
    is_corrected: bool,
    most_parameters: int = 30,
) -> PrintedIntervals:
    """Estimate the intervals.

    Args:
        model: The reduced model at the fit.
        sandwich: The terms of the printed parameters, in their `units`.
        is_printed: Which parameters those are.
        units: The prior deviation of each parameter.
        is_corrected: Whether the laws were corrected for the meshes.
        most_parameters: More parameters that act together are a network's weights, which mean
            nothing one by one. Their intervals are linear, and held within the prior.
    """
    space = model.problem.space
    # This matrix takes a change of the printed parameters, in their units, to the whole vector.
    to_vector = np.diag(units)[:, is_printed]
    noise_root = to_vector @ sandwich.noise_root()
    by_specimens = to_vector @ sandwich.response(sandwich.pulls)
    by_meshes = to_vector @ sandwich.response(sandwich.mesh_pull)

    noise = np.tile(Z95 * np.linalg.norm(noise_root, axis=1), (2, 1))
    count, groups = connected_components(sandwich.matrix != 0)
    for group in range(count):
        places = np.flatnonzero(is_printed)[groups == group]
        if len(places) <= most_parameters:
            noise[:, places] = _noise_reaches(model, sandwich.of(groups == group), places, units)

    specimens = Z95 * np.linalg.norm(by_specimens, axis=1)
    mesh = REMAINDER * np.abs(by_meshes)
    correction = np.zeros(len(units)) if is_corrected else by_meshes
    below, above = reaching_to(correction, *np.sqrt(noise**2 + specimens**2 + mesh**2))
    ends = np.clip([model.values - below, model.values + above], *_limits(space))
    return PrintedIntervals(
        ends=np.where(is_printed, ends, model.values).T,
        root=np.hstack([noise_root, by_specimens, as_deviation(REMAINDER * by_meshes)]),
        parts={"noise": noise.mean(axis=0), "specimens": specimens, "mesh": mesh},
        correction=correction,
    )


def _limits(space: Space) -> tuple[Vector, Vector]:
    """An interval is cut at its parameter's bounds, but not at an exponent's default ones."""
    is_open = space.is_signed & ~space.is_bounded
    return np.where(is_open, -np.inf, space.lower), np.where(is_open, np.inf, space.upper)


def _noise_reaches(
    model: ReducedModel,
    sandwich: Sandwich,
    places: np.ndarray,
    units: Vector,
    linear_within: float = 0.05,
) -> Reaches:
    """The noise's part, for one group of parameters that act together. No prior narrows it.

    If all intervals are within the share `linear_within` of their values, no law can bend enough
    over them to matter.
    """
    values = model.values[places]
    effects = np.sqrt(sandwich.matrix.diagonal())
    # In these scales each parameter moves the residuals by one, which keeps the digits of `H^-1`.
    scales = np.divide(1, effects, out=np.zeros_like(effects), where=effects > 0)
    matrix = sandwich.matrix * np.outer(scales, scales)
    noise = sandwich.noise * np.outer(scales, scales)
    axes, roots = principal_axes(matrix)
    inverse = (axes / roots**2) @ axes.T
    variances = np.maximum(np.diagonal(inverse @ noise @ inverse), 0.0)
    steps = scales * units[places]
    # A parameter that takes part in a direction with no effect has no linear interval.
    is_determined = np.sum(axes**2, axis=1) > 1 - 1e-6
    half_widths = np.where(is_determined, Z95 * np.sqrt(variances) * steps, np.inf)
    if (half_widths <= linear_within * np.abs(values)).all():
        return np.tile(half_widths, (2, 1))

    profile = Profile(model, places)
    lower, upper = _limits(model.problem.space)
    reaches = np.zeros((2, len(places)))
    for index, place in enumerate(places):
        if is_determined[index]:
            path = inverse[index] * steps
            tangent = Tangent(path=path / path[index], half_width=half_widths[index])
            variance = variances[index] / inverse[index, index]
        else:
            tangent = Tangent(path=np.eye(len(places))[index], half_width=np.inf)
            variance = np.trace(noise) / (np.trace(matrix) + 1e-300)
        reaches[:, index] = [
            profile.reach(place, float(bound), tangent, float(variance), float(units[place]))
            for bound in (lower[place], upper[place])
        ]
    return reaches
