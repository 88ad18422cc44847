"""The parameters' covariance `H^-1 B H^-1`.

`H` is the Gauss-Newton matrix, and `B` is how the loss's gradient would scatter if the
experiments were repeated. All is in units in which each parameter has a prior deviation of one.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from femad.learn.errors.model import ASSUMED_ERROR, Errors, Matrix
from femad.learn.errors.repeats import Repeats
from femad.learn.errors.series import Z95
from femad.learn.experiments.base import materials_of
from femad.learn.problem.linearise import Block
from femad.learn.problem.problem import Evaluation, Problem
from femad.models.parameters import Vector

_ROUND_OFF = 1e-13  # of the largest curvature: a smaller eigenvalue is the solver's noise
_SINGULAR = 1e-8  # of the largest value, beyond which an inverse would lose half the digits
_ABSORBED = (
    0.5  # the leverage from which a series alone decides a direction, and so hides its error
)


def covariance_root(
    problem: Problem,
    best: Evaluation,
    blocks: Mapping[str, Block],
    to_blocks: np.ndarray,
    units: Vector,
    repeats: Repeats,
) -> tuple[Matrix, list[str]]:
    """`root @ root.T` is the covariance. Also says which errors had to be assumed."""
    values, space = best.values, problem.space
    predictions, curves = (
        problem.predictions(values, best.states),
        problem.curve_residuals(values, np.ones(len(values), bool)),
    )
    jacobians = {label: both[1:].T * units for label, both in curves.items()}
    matrices, every = (
        {},
        [m for group in problem.measurements.values() for m in group if m.weight],
    )
    for seen in every:
        if (block := blocks.get(seen.label)) is not None and seen.is_field:
            matrices[seen.label] = to_blocks.T @ block.matrix @ to_blocks
        elif block is not None:
            slopes = problem.weightings[seen.label].slope(predictions[seen.label])
            jacobians[seen.label] = slopes.reshape(-1, 1) * block.slopes @ to_blocks
    matrices |= {label: rows.T @ rows for label, rows in jacobians.items()}
    prior = problem.prior.linearised(values, np.ones(len(values), bool))[1:].T * units
    prior = prior.T @ prior * (not (problem.loss.l1 or problem.loss.l2))
    matrix = np.stack([prior, *matrices.values()]).sum(axis=0)
    noise = prior.copy()
    findings = []
    fitted = (values != 0) & space.trainable
    whitening = _inverse_root(matrix[np.ix_(fitted, fitted)])
    stiffer = np.divide(values, units, out=0 * units, where=space.is_modulus & (units > 0))

    tolerated = np.zeros(len(values))
    for experiment in problem.experiments:
        pull = np.zeros(
            len(values)
        )  # what a specimen that is e times as stiff adds to the gradient
        for seen in (m for m in experiment.measurements if m.weight and m.label in matrices):
            weigh, predicted = problem.weightings[seen.label], predictions[seen.label]
            if seen.is_field:
                block, errors = blocks[seen.label], Errors(seen, predicted, weigh)
                noise += (
                    to_blocks.T @ errors.scatter_of_field(block.gradients, block.matrix) @ to_blocks
                )
                pull += matrices[seen.label] @ stiffer * abs(seen.degree)
                continue
            jacobian = jacobians[seen.label]
            by_factor = np.ravel(weigh.slope(predicted) * (predicted - seen.rest)) * seen.degree
            axes, leverages, _ = np.linalg.svd(jacobian[:, fitted] @ whitening, False)
            absorbed = np.c_[
                axes[:, leverages**2 > _ABSORBED], by_factor * (experiment.name in repeats.logs)
            ]
            errors = Errors(seen, predicted, weigh, absorbed)
            noise += errors.scatter_of_series(jacobian)
            pull += by_factor @ jacobian
            if errors.is_assumed and seen.noise is None:
                findings.append(
                    f"{seen.label} has too few values to show its error, so {ASSUMED_ERROR:.0%} is "
                    "assumed. State its noise if you know it."
                )
        scatters = [
            repeats.scatter.get(material) for material in materials_of(experiment, space.templates)
        ]
        noise += (
            np.outer(pull, pull)
            * max((scatter.widened for scatter in scatters if scatter), default=0) ** 2
        )
        tolerated += pull * experiment.tolerance / Z95
    # One gauge measures all specimens, and all meshes are too stiff alike. So such errors add up.
    pulls = sum(
        (terms.pulls.sum(axis=0) @ to_blocks for terms in blocks.values()), np.zeros((1, 1))
    )
    noise += np.outer(tolerated, tolerated) + pulls.T @ pulls
    return _posterior_root(matrix, noise), findings


def narrowed(root: np.ndarray, whitened: Float[np.ndarray, "data n"]) -> np.ndarray:
    """`root` after data whose sensitivities, in units of their noise, are `whitened`."""
    _, strengths, axes = np.linalg.svd(whitened)
    return root @ axes.T / np.hypot(1.0, np.pad(strengths, (0, len(axes) - len(strengths))))


def _inverse_root(matrix: Matrix) -> np.ndarray:
    curvatures, axes = np.linalg.eigh(matrix)
    real = curvatures > _ROUND_OFF * curvatures.max(initial=0.0)
    return axes[:, real] / np.sqrt(curvatures[real])


def _posterior_root(matrix: Matrix, noise: Matrix) -> Matrix:
    """A root of `(I + H B^-1 H)^-1`: the sandwich, held within the unit prior."""
    whitening = _inverse_root(matrix)
    variances, turns = np.linalg.eigh(whitening.T @ noise @ whitening)
    least = _SINGULAR * variances.max(initial=0.0) + 1e-20 * np.linalg.norm(matrix, 2)
    whitened = (turns / np.sqrt(np.maximum(variances, least))).T @ whitening.T @ matrix
    return narrowed(np.eye(len(matrix)), whitened)
