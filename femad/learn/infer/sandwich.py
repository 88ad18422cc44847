"""The terms of the parameters' covariance `H^-1 B H^-1`.

`H` is the Gauss-Newton matrix, and `B` is how the loss's gradient would scatter if the
experiments were repeated. All is in units in which each parameter has a prior deviation of one.

An error that moves all values of an experiment together adds a *pull* to the gradient, and the
outer product of that pull to `B`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from femad.learn.errors.algebra import Columns, Matrix, principal_axes
from femad.learn.errors.model import ASSUMED_ERROR, Errors
from femad.learn.errors.repeats import Repeats
from femad.learn.errors.series import Z95
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.lists import Experiment
from femad.learn.experiments.observations import Measurement
from femad.learn.problem.linearise import Block
from femad.learn.problem.problem import Evaluation, Problem
from femad.models.parameters import Mask, Vector


class Sandwich(NamedTuple):
    """How the errors of the experiments act on the parameters.

    Attributes:
        matrix: `H`.
        noise: The part of `B` that the residuals show, with that of any priors.
        pulls: A column for each error that is shared by a whole specimen, of one deviation: the
            scatter of repeats, the stated tolerances, and the boundaries of learned phases.
        mesh_pull: What the finer meshes would add to the gradient.
    """

    matrix: Matrix
    noise: Matrix
    pulls: Float[np.ndarray, "k errors"]
    mesh_pull: Vector

    def of(self, free: Mask) -> "Sandwich":
        """The terms of some parameters, while the others are held."""
        return Sandwich(
            matrix=self.matrix[np.ix_(free, free)],
            noise=self.noise[np.ix_(free, free)],
            pulls=self.pulls[free],
            mesh_pull=self.mesh_pull[free],
        )

    def noise_root(self) -> Matrix:
        """A root of `(I + H B^-1 H)^-1`, which is the sandwich held within the unit prior."""
        whitening = _inverse_root(self.matrix)
        variances, rotation = np.linalg.eigh(whitening.T @ self.noise @ whitening)
        # This floor keeps half of the digits of the inverse of B, and allows for exact data.
        least = 1e-8 * variances.max(initial=0.0) + 1e-20 * np.linalg.norm(self.matrix)
        whitened = (rotation / np.sqrt(np.maximum(variances, least))).T @ whitening.T @ self.matrix
        return narrowed(np.eye(len(self.matrix)), whitened)

    def response(self, pulls: np.ndarray) -> np.ndarray:
        """How far each pull would move the minimum. The prior holds what the data leaves open."""
        axes, roots = principal_axes(self.matrix)
        # Against residuals of this variance, the unit prior adds as much to each curvature.
        variance = np.trace(self.noise) / (np.trace(self.matrix) + 1e-300)
        return -(axes / (roots**2 + variance)) @ (axes.T @ pulls)

    def root(self) -> Float[np.ndarray, "k columns"]:
        """`root @ root.T` is the covariance that all errors but the meshes' cause."""
        return np.hstack([self.noise_root(), self.response(self.pulls)])


class _Share(NamedTuple):
    """What one measurement adds to `B`.

    Attributes:
        scatter: The covariance of the gradient that its own errors cause.
        pull: What a specimen that is e times as stiff would add to the gradient.
        is_assumed: Whether its error is neither stated nor estimated.
    """

    scatter: Matrix
    pull: Vector
    is_assumed: bool


def sandwich_at(
    problem: Problem,
    best: Evaluation,
    blocks: Mapping[str, Block],
    to_blocks: np.ndarray,
    units: Vector,
    repeats: Repeats,
) -> tuple[Sandwich, list[str]]:
    """Estimate the errors, and linearise their effect on the parameters.

    Args:
        problem: What was fitted, without any penalties.
        best: The fit.
        blocks: The Gauss-Newton terms of the specimens' measurements, by label. Their first shift
            is that of the finer meshes.
        to_blocks: The matrix that takes a change of the parameters to the blocks' coordinates.
        units: The prior deviation of each parameter.
        repeats: How the specimens differ.

    Returns:
        The terms, and a sentence for each measurement whose error had to be assumed.
    """
    linearised = _Linearised(problem, best, blocks, to_blocks, units, repeats)
    noise = linearised.prior.copy()
    pulls = []
    by_tolerances = np.zeros(len(units))
    findings = []
    for experiment in problem.experiments:
        pull = np.zeros(len(units))
        for measurement in experiment.measurements:
            if not measurement.weight or measurement.label not in linearised.matrices:
                continue
            share = linearised.share(measurement, is_repeat=experiment.name in repeats.logs)
            noise += share.scatter
            pull += share.pull
            if share.is_assumed:
                findings.append(
                    f"{measurement.label} has too few values to show its error, so "
                    f"{ASSUMED_ERROR:.0%} is assumed. State its noise if you know it."
                )
        pulls.append(pull * _specimen_deviation(problem, experiment, repeats))
        by_tolerances += pull * experiment.tolerance / Z95
    # One gauge measures all specimens, and all meshes are too stiff alike. So the pulls of such
    # errors add up before they are squared.
    by_shifts = np.zeros((1, len(units)))
    for block in blocks.values():
        by_shifts = by_shifts + block.pulls.sum(axis=0) @ to_blocks
    by_meshes, *by_phases = by_shifts
    columns = np.transpose([*pulls, by_tolerances, *by_phases])
    sandwich = Sandwich(
        matrix=linearised.matrix,
        noise=noise,
        pulls=columns[:, columns.any(axis=0)],
        mesh_pull=by_meshes,
    )
    return sandwich, findings


def narrowed(root: np.ndarray, whitened: Float[np.ndarray, "data n"]) -> np.ndarray:
    """A covariance's `root` after more data, whose sensitivities over its noise are `whitened`."""
    _, strengths, axes = np.linalg.svd(whitened)
    strengths = np.pad(strengths, (0, len(axes) - len(strengths)))
    return root @ axes.T / np.hypot(1.0, strengths)


class _Linearised:
    """The residuals of a fit, linearised in its parameters.

    Attributes:
        jacobians: By label, the Jacobian of each curve and each record. A field's is too large.
        matrices: By label, each measurement's part of `H`.
        prior: The priors' part of `H`.
        matrix: `H` itself.
    """

    def __init__(
        self,
        problem: Problem,
        best: Evaluation,
        blocks: Mapping[str, Block],
        to_blocks: np.ndarray,
        units: Vector,
        repeats: Repeats,
    ):
        self._weightings = problem.weightings
        self._predictions = problem.predictions(best.values, best.states)
        self._blocks = blocks
        self._to_blocks = to_blocks

        every_slope = np.ones(len(units), bool)
        curves = problem.curve_residuals(best.values, every_slope)
        self.jacobians = {label: rows[1:].T * units for label, rows in curves.items()}
        self.matrices: dict[str, Matrix] = {}
        for measurements in problem.measurements.values():
            for measurement in measurements:
                if measurement.weight and measurement.label in blocks:
                    self._add_block(measurement)
        for names in repeats.groups:
            self._let_factors_follow([problem.measurements[name] for name in names])
        self.matrices |= {label: rows.T @ rows for label, rows in self.jacobians.items()}

        jacobian = problem.prior.linearised(best.values, every_slope)[1:].T * units
        self.prior = jacobian.T @ jacobian
        self.matrix = np.sum([self.prior, *self.matrices.values()], axis=0)

        self._is_fitted = (best.values != 0) & problem.space.trainable
        self._whitening = _inverse_root(self.matrix[np.ix_(self._is_fitted, self._is_fitted)])
        # This change of the parameters raises the logarithm of every modulus by one.
        is_scaled = problem.space.is_modulus & (units > 0)
        self._stiffening = np.divide(best.values, units, out=np.zeros(len(units)), where=is_scaled)

    def share(self, measurement: Measurement, is_repeat: bool) -> _Share:
        if measurement.is_field:
            return self._share_of_field(measurement)
        return self._share_of_series(measurement, is_repeat)

    def _add_block(self, measurement: Measurement) -> None:
        label = measurement.label
        block = self._blocks[label]
        if measurement.is_field:
            self.matrices[label] = self._to_blocks.T @ block.matrix @ self._to_blocks
        else:
            slopes = self._weightings[label].slope(self._predictions[label])
            self.jacobians[label] = slopes.reshape(-1, 1) * block.slopes @ self._to_blocks

    def _by_stiffness(self, measurement: Measurement) -> np.ndarray:
        """The slope of a series' residuals by the logarithm of its specimen's stiffness."""
        predicted = self._predictions[measurement.label]
        slopes = self._weightings[measurement.label].slope(predicted)
        return np.ravel(slopes * (predicted - measurement.rest)) * measurement.degree

    def _let_factors_follow(self, group: Sequence[Sequence[Measurement]]) -> None:
        """A repeat's factor takes up whatever makes it seem stiffer than the rest of its group.

        So a repeat's level says nothing of the law's shape, and the scatter of the levels moves
        only the moduli.
        """
        members = []
        apparent = []  # These are the slopes of each member's log stiffness by the parameters.
        for measurements in group:
            loads = [each for each in measurements if each.degree and each.label in self.jacobians]
            signals = {load.label: self._by_stiffness(load) for load in loads}
            size = sum(signal @ signal for signal in signals.values())
            if size:
                slopes = sum(signal @ self.jacobians[label] for label, signal in signals.items())
                members.append(signals)
                apparent.append(slopes / size)
        for signals, slopes in zip(members, apparent):
            for label, signal in signals.items():
                self.jacobians[label] -= np.outer(signal, slopes - np.mean(apparent, axis=0))

    def _share_of_field(self, measurement: Measurement) -> _Share:
        label = measurement.label
        errors = Errors(measurement, self._predictions[label], self._weightings[label])
        scatter = errors.scatter_of_field(self._blocks[label].gradients, self._blocks[label].matrix)
        return _Share(
            scatter=self._to_blocks.T @ scatter @ self._to_blocks,
            pull=self.matrices[label] @ self._stiffening * abs(measurement.degree),
            is_assumed=False,
        )

    def _share_of_series(self, measurement: Measurement, is_repeat: bool) -> _Share:
        jacobian = self.jacobians[measurement.label]
        weighting = self._weightings[measurement.label]
        predicted = self._predictions[measurement.label]
        by_stiffness = self._by_stiffness(measurement)
        # A repeat has a factor of its own, which absorbs one more direction of its error.
        by_own_factor = by_stiffness if is_repeat else np.zeros(len(by_stiffness))
        fitted = np.c_[self._decided_by(jacobian), by_own_factor]
        errors = Errors(measurement, predicted, weighting, fitted)
        return _Share(
            scatter=errors.scatter_of_series(jacobian),
            pull=by_stiffness @ jacobian,
            is_assumed=errors.is_assumed and measurement.noise is None,
        )

    def _decided_by(self, jacobian: Columns) -> Columns:
        """The directions in which one series outweighs all other data, and so hides its error."""
        whitened = jacobian[:, self._is_fitted] @ self._whitening
        axes, strengths, _ = np.linalg.svd(whitened, full_matrices=False)
        leverages = strengths**2
        return axes[:, leverages > 1 / 2]


def _specimen_deviation(problem: Problem, experiment: Experiment, repeats: Repeats) -> float:
    """The standard deviation of the logarithm of this specimen's stiffness, as repeats show it."""
    materials = materials_of(experiment, problem.space.templates)
    deviations = [repeats.scatter[name].widened for name in materials if name in repeats.scatter]
    return max(deviations, default=0.0)


def _inverse_root(matrix: Matrix) -> np.ndarray:
    axes, roots = principal_axes(matrix)
    return axes / roots
