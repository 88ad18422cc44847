"""95 % intervals, from the Gauss-Newton matrix and the scatter of the residuals.

The laws are linearised at the fit, with pruned polynomial terms put back at zero weight. Where
the data says nothing, each parameter is taken to be able to double the stress on its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float

from femad._errors import InputError, suggest
from femad.learn.infer import scatter
from femad.learn.observations import Forces
from femad.learn.optimise import response
from femad.learn.predict import Prediction
from femad.learn.problem import Problem
from femad.models import coverage, parameters
from femad.models.homogeneous import Mode, checked_stretches
from femad.models.law import AbstractInvariantLaw, AbstractLaw
from femad.models.parameters import Vector

Z95 = 1.959964

Band = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Uncertainty:
    """All intervals and bands are 95 % ones, as `(low, high)`.

    - `parameters`: by material and parameter name.
    - `forces`: by specimen name, the band of its predicted force at each step.
    - `findings`: in words, what the data leaves open and which test would help most.
    """

    parameters: dict[str, dict[str, tuple[float, float]]]
    forces: dict[str, Band]
    findings: list[str]
    _laws: Mapping[str, AbstractLaw]
    _roots: dict[str, Float[np.ndarray, "parameters n"]]  # the covariance is `root @ root.T`

    def stress_band(
        self, mode: Mode, stretches: ArrayLike | list[float], material: str | None = None
    ) -> Band:
        """The band of the nominal stress. `material` may be left out if only one was trained."""
        if material is None and len(self._roots) == 1:
            (material,) = self._roots
        if material not in self._roots:
            raise InputError(f"Name a trained material. {suggest(str(material), self._roots)}")
        stretches = np.asarray(checked_stretches(mode, stretches))
        stress, spread = _spread(
            self._laws[material], self._roots[material], mode, stretches.ravel()
        )
        half = Z95 * np.linalg.norm(spread, axis=1)
        return (stress - half).reshape(stretches.shape), (stress + half).reshape(stretches.shape)


def estimate(
    problem: Problem,
    values: Vector,
    found: Mapping[str, Prediction],
    ranges: Mapping[str, coverage.Range],
) -> Uncertainty:
    space, laws = problem.parameters, problem.parameters.laws(values)
    runs = [run for run in problem.all_runs if found[run.specimen.name].failure is None]
    samples = problem.samples(problem.runs, problem.curves)
    units = np.zeros(len(values))
    for name in space.trained:
        jacobian = response.relative_stress(laws[name], samples[name])[1]
        units[space.slices[name]] = response.natural_units(laws[name], jacobian)

    # `onto` takes a change of the parameters, counted in those units, to the bases' coordinates.
    bases, rows = problem.bases(values, space.trainable, runs), [np.zeros((0, len(values)))]
    for name, basis in bases.items():
        rows.append(np.zeros((basis.modes.shape[1], len(values))))
        rows[-1][:, space.slices[name]] = (
            basis.modes.T @ response.relative_stress(laws[name], basis.samples)[1]
        )
    onto = np.concatenate(rows) * units
    blocks = problem.linearise(values, bases, runs)

    series, matrix, noise = [], np.zeros(2 * values.shape), np.zeros(2 * values.shape)
    for curve in problem.curves:
        residual, jacobian = problem.curve_residual(curve, values)
        series.append((problem.misfits[curve.name][0], residual, jacobian * units))
    for name in (run.specimen.name for run in problem.runs):
        for term, block, predicted in zip(
            problem.misfits[name], blocks.get(name, []), found[name].values
        ):
            if term.measured.shape[1] == 1:
                residual = np.concatenate(
                    [term.residual(row, step) for step, row in enumerate(predicted)]
                )
                slopes = np.stack([term.slope(row, step) for step, row in enumerate(predicted)])
                series.append((term, residual, slopes * block.slopes @ onto))
            elif term.scale.any():
                matrix += onto.T @ block.matrix @ onto
                own = scatter.of_field(term, block.gradients, block.matrix, block.losses.sum())
                noise += onto.T @ own @ onto
    matrix += sum(own.T @ own for *_, own in series)
    fitted = np.ix_(*2 * [(values != 0) & space.trainable])
    inverse, findings = np.linalg.pinv(matrix[fitted], rcond=1e-8, hermitian=True), []
    for term, residual, own in series:
        part, assumed = scatter.of_series(
            term, residual, own, float(np.sum(inverse * (own.T @ own)[fitted]))
        )
        noise += part
        if assumed:
            findings.append(
                f"{term.name} has too few values to show its error, so {scatter.ASSUMED_ERROR:.0%} "
                "is assumed. State its noise if you know it."
            )

    root = _posterior_root(matrix, noise)
    roots = {name: (units[:, None] * root)[space.slices[name]] for name in space.trained}
    half = Z95 * units * np.linalg.norm(root, axis=1)
    low = np.where(
        space.is_signed | (space.sign < 0), values - half, np.maximum(values - half, 0.0)
    )
    intervals = {
        name: {
            space.names[i]: (float(low[i]), float(values[i] + half[i]))
            for i in range(len(values))[space.slices[name]]
            if units[i]
        }
        for name in space.trained
    }
    forces = {}
    for specimen in (run.specimen for run in runs):
        name = specimen.name
        for observation, block, force in zip(
            specimen.observations, blocks.get(name, []), found[name].values
        ):
            if isinstance(observation, Forces):
                width = Z95 * np.linalg.norm(block.slopes @ onto @ root, axis=1)
                forces.setdefault(name, (force - width, force + width))
    for name in space.trained:
        findings += _findings(name, laws[name], roots[name], max(ranges[name].values()))
    return Uncertainty(intervals, forces, findings, laws, roots)


def _posterior_root(matrix: scatter.Matrix, noise: scatter.Matrix) -> scatter.Matrix:
    """A root of `(I + H B^-1 H)^-1`: the sandwich `H^-1 B H^-1`, held within a unit prior."""
    curvatures, axes = np.linalg.eigh(matrix)
    real = curvatures > 1e-13 * curvatures.max()
    roots, axes = np.sqrt(curvatures[real]), axes[:, real]
    variances, turns = np.linalg.eigh((axes / roots).T @ noise @ (axes / roots))
    variances = np.maximum(variances, 1e-8 * variances.max() + 1e-20 * curvatures.max())
    return _narrowed(np.eye(len(matrix)), (turns / np.sqrt(variances)).T @ (axes * roots).T)


def _narrowed(root: np.ndarray, whitened: Float[np.ndarray, "data n"]) -> np.ndarray:
    """`root` after data whose sensitivities, in units of their noise, are `whitened`."""
    _, strengths, axes = np.linalg.svd(whitened)
    return root @ axes.T / np.hypot(1.0, np.pad(strengths, (0, len(axes) - len(strengths))))


def _spread(law: AbstractLaw, root: np.ndarray, mode: Mode, stretches: np.ndarray) -> Band:
    stress, jacobian = response.curve_stress(law, parameters.flatten(law), mode, stretches)
    return stress, jacobian @ root


def _findings(name: str, law: AbstractLaw, root: np.ndarray, largest: float) -> list[str]:
    stretches, relative = np.linspace(1, max(largest, 1.01), 11)[1:], {}
    for mode in coverage.TESTS:
        stress, spread = _spread(law, root, mode, stretches)
        with np.errstate(all="ignore"):
            relative[mode] = np.clip(
                np.nan_to_num(spread / np.sqrt(np.mean(stress**2)), nan=1e6), -1e6, 1e6
            )
    widths = {mode: Z95 * np.linalg.norm(it) / np.sqrt(len(it)) for mode, it in relative.items()}
    words = ", ".join(
        f"{mode} stress " + (f"to ±{100 * width:.2g} %" if width < 0.95 else "not at all")
        for mode, width in widths.items()
    )
    findings = [f'Up to a stretch of {largest:.2f}, the data determines for "{name}": {words}.']
    if isinstance(law, AbstractInvariantLaw) and widths["equibiaxial"] > max(
        0.2, 3 * widths["uniaxial"]
    ):
        findings.append(
            f'How "{name}" depends on the second invariant is poorly '
            "determined: the data has little biaxial stretch."
        )

    def left_after(mode: Mode) -> float:
        """What stays open after ten points of this test, with 2 % noise."""
        every = _narrowed(np.concatenate(list(relative.values())), relative[mode] / 0.02)
        return float(np.mean(np.linalg.norm(every, axis=1)))

    if max(widths.values()) > 0.05:
        best = min(coverage.TESTS, key=left_after)
        findings.append(f'Of the standard tests, the {best} one would narrow "{name}" most.')
    return findings
