"""95 % intervals, from the Gauss-Newton matrix and the scatter of the residuals.

The laws are linearised at the fit, with pruned polynomial terms put back at zero weight. Where
the data says nothing, each parameter is taken to be able to double the stress on its own.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike

import numpy as np
from jaxtyping import ArrayLike, Float

from femad._errors import InputError, suggest
from femad.fem.step import State
from femad.learn.errors.repeats import Repeats, Scatter
from femad.learn.errors.series import Z95
from femad.learn.experiments.curve import Curve
from femad.learn.homogeneous.stresses import Samples
from femad.learn.homogeneous.tables import StressTable
from femad.learn.infer.discretisation import MeshError, advice
from femad.learn.infer.findings import findings_for
from femad.learn.infer.phases import boundary_shifts
from femad.learn.infer.sandwich import covariance_root
from femad.learn.infer.verdict import Remark
from femad.learn.problem.basis import Sampler, natural_units
from femad.learn.problem.linearise import bases_at, blocks_at, extras_in
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.simulation.predict import Prediction
from femad.models import coverage, parameters
from femad.models.files import Spread, Stored, read_model
from femad.models.homogeneous import Mode, Test, checked_stretches
from femad.models.law import AbstractLaw, has_history
from femad.models.laws.fibres import unfolded
from femad.models.parameters import Vector

Band = tuple[np.ndarray, np.ndarray]

_MOST_COLUMNS = 96  # more than any library has parameters
_FEW = 3  # times its own size: the prior of a parameter that acts only in a curve's time


@dataclass(frozen=True)
class Uncertainty:
    """All intervals and bands are 95 % ones, as `(low, high)`.

    Attributes:
        parameters: By material and parameter name. An experiment's extras are under its name.
        forces: By specimen name, the band of its predicted force at each step. Further forces
            are under names such as `"plate: force 2"`.
        findings: In words, what the data leaves open and which test would help most.
        mesh_errors: By training specimen and observation, the relative change on cells of half
            the size. The bands allow for twice that.
    """

    parameters: dict[str, dict[str, tuple[float, float]]]
    forces: dict[str, Band]
    findings: list[str]
    _laws: Mapping[str, AbstractLaw]
    _spreads: Mapping[str, Spread]
    mesh_errors: dict[str, dict[str, float]] = field(default_factory=dict)
    _remarks: Sequence[Remark] = ()
    _series: Mapping[str, Band] = field(default_factory=dict)  # of all that has a value a step

    @classmethod
    def load(cls, path: str | PathLike[str], classes: Sequence[type] = ()) -> "Uncertainty":
        """The intervals and bands that a fit stored with its laws.

        Args:
            path: A model file.
            classes: As in `load`.
        """
        if (bands := cls._of(read_model(path, classes))) is None:
            raise InputError(f"{path}: holds no uncertainty. Fit again, and leave uncertainty on.")
        return bands

    @classmethod
    def _of(cls, stored: Stored) -> "Uncertainty | None":
        if not stored.spreads:
            return None
        return cls(_intervals(stored.laws, stored.spreads), {}, [], stored.laws, stored.spreads)

    @property
    def _roots(self) -> dict[str, Float[np.ndarray, "parameters n"]]:
        return {name: spread.root for name, spread in self._spreads.items()}

    def stress_band(
        self,
        mode: Mode,
        stretches: ArrayLike | list[float],
        material: str | None = None,
        *,
        axes: str = "xy",
        next_specimen: bool = False,
    ) -> Band:
        """The band of the nominal stress in a first, slow loading.

        It never crosses zero where the stress can't, and it spans the rival laws that fit the
        data about as well.

        Args:
            mode: As in `nominal_stress`.
            stretches: As in `nominal_stress`.
            material: Leave it out if only one was trained.
            axes: As in `nominal_stress`.
            next_specimen: Whether it is to hold one further specimen, and not the typical one.
                That needs repeats.
        """
        if material is None and len(self._roots) == 1:
            (material,) = self._roots
        if material not in self._roots:
            raise InputError(f"Name a trained material. {suggest(str(material), self._roots)}")
        given, law = np.asarray(checked_stretches(mode, stretches, axes)), self._laws[material]
        test = Test(mode, given.reshape((-1, 2) if mode == "biaxial" else -1), axes)
        table = StressTable(law, [test])
        stress, jacobian = table(parameters.flatten(law))[0]
        half = Z95 * np.linalg.norm(jacobian @ self._roots[material], axis=1).reshape(stress.shape)
        if next_specimen:
            if not len(scatter := self._spreads[material].scatter):
                raise InputError(
                    f'No test of "{material}" was repeated, so its scatter is unknown.'
                )
            half = np.hypot(half, Scatter(*scatter).reach * stress)
        # Towards zero the band is taken in the logarithm, where it can't change the sign.
        inner = stress * np.exp(-half / (np.abs(stress) + 1e-300))
        inner = stress - np.sign(stress) * half if mode == "biaxial" else inner
        rivals = [table.stresses(values)[0] for values in self._spreads[material].rivals.T]
        spanned = np.stack([inner, stress + np.sign(stress) * half, *rivals])
        return np.fmin.reduce(spanned).reshape(given.shape), np.fmax.reduce(spanned).reshape(
            given.shape
        )

    def _of_curve(self, curve: Curve, material: str, predicted: np.ndarray) -> Band:
        """The typical law's band, widened to hold the curve's own prediction."""
        law = self._laws[material]
        if has_history(law):
            stress, jacobian = StressTable.of(law, [curve])(parameters.flatten(law))[0]
            half = Z95 * np.linalg.norm(jacobian @ self._roots[material], axis=1)
            low, high = (stress + sign * half.reshape(stress.shape) for sign in (-1, 1))
        else:
            low, high = self.stress_band(curve.mode, curve.stretch, material, axes=curve.axes)
        return np.minimum(low, predicted), np.maximum(high, predicted)


def estimate(
    problem: Problem,
    best: Evaluation,
    predicted: Mapping[str, Prediction],
    ranges: Mapping[str, coverage.Range],
    rivals: Sequence[Vector],
    errors: Mapping[str, MeshError | None],
    repeats: Repeats,
    learned: Collection[str],
) -> Uncertainty:
    """`learned` names the specimens whose phases were learned."""
    space, values = problem.space, best.values
    laws, reaches = space.laws(values), problem.reaches(best.states)
    runs = [run for run in problem.all_simulations if predicted[run.specimen.name].failure is None]
    paths = [
        {
            i: run.resized(State(*fields), True)
            for i, fields in enumerate(zip(*predicted[run.specimen.name].state or ()))
        }
        for run in runs
    ]
    bases = bases_at(problem.but(free=space.trainable), values, runs, paths)
    shifts = {
        seen.label: shift
        for name, error in errors.items()
        for seen, shift in zip(problem.measurements[name], error.shifts if error else ())
    }
    moved = [boundary_shifts(problem, best, name) for name in learned]
    blocks = blocks_at(problem, values, bases, runs, paths, [shifts, *moved])

    # `to_blocks` takes a change of the parameters, in their units, to the blocks' coordinates.
    units, rows = np.zeros(len(values)), []
    for name in space.trained:
        span = space.slices[name]
        if name in bases:
            jacobian = bases[name].sampler.relative(values[span])[1]
            rows.append(np.zeros((len(bases[name].strengths), len(values))))
            rows[-1][:, span] = bases[name].modes.T @ jacobian
        else:
            sampler = Sampler(laws[name], Samples.timeless(reaches[name].deformations), False)
            jacobian = sampler.relative(values[span])[1]
        units[span] = natural_units(laws[name], values[span], jacobian)
        if has_history(laws[name]) and name not in bases:
            units[span] = np.where(units[span], units[span], _FEW * np.abs(values[span]))
    extras = space.extras(values)
    for index in np.flatnonzero(space.is_extra):
        owner, name = space.names[index]
        extra = next(extra for extra in extras[owner] if name.startswith(extra.name))
        units[index] = extra._unit(predicted[owner].experiment.measurements)
    units *= space.trainable
    to_blocks = np.concatenate([*rows, np.eye(len(values))[extras_in(space, runs)]]) * units
    root, findings = covariance_root(problem, best, blocks, to_blocks, units, repeats)

    roots = {name: (units[:, None] * root)[space.slices[name]] for name in space.trained}
    half = Z95 * units * np.linalg.norm(root, axis=1)
    low, high = (
        np.where(space.is_signed & ~space.is_bounded, end, np.clip(end, space.lower, space.upper))
        for end in (values - half, values + half)
    )
    ends, spreads = np.where(units[:, None] > 0, np.c_[low, high], values[:, None]), {}
    others = np.reshape(rivals, (-1, len(values))).T
    for name, condensed in _condensed(roots, laws, ranges).items():
        rows, scatter = space.slices[name], np.array(repeats.scatter.get(name, ()), float)
        spreads[name] = _unfolded(laws[name], Spread(condensed, ends[rows], others[rows], scatter))
    written = {name: unfolded(law) for name, law in laws.items()}
    intervals = _intervals(written, spreads)
    for index in np.flatnonzero(units * space.is_extra):
        owner, name = space.names[index]
        intervals.setdefault(owner, {})[name] = float(low[index]), float(high[index])
    forces, series = {}, {}
    for name in (run.specimen.name for run in runs):
        for seen, force in zip(predicted[name].experiment.measurements, predicted[name].values):
            if force.ndim == 1 and seen.label in blocks:
                width = Z95 * np.linalg.norm(blocks[seen.label].slopes @ to_blocks @ root, axis=1)
                series[seen.label] = force - width, force + width
                if seen.is_load:
                    forces[seen.label if name in forces else name] = series[seen.label]
    remarks = []
    for name in space.trained:
        said, doubts = findings_for(
            name, written[name], spreads[name].root, ranges[name], reaches[name]
        )
        findings, remarks = findings + said, remarks + doubts
    for run in problem.simulations:
        findings += advice(run.specimen, errors[run.specimen.name])
    changes = {name: error.changes for name, error in errors.items() if error}
    return Uncertainty(intervals, forces, findings, written, spreads, changes, remarks, series)


def _intervals(laws: Mapping[str, AbstractLaw], spreads: Mapping[str, Spread]) -> dict[str, dict]:
    return {
        name: {
            key: tuple(ends.tolist())
            for key, ends, row in zip(
                parameters.layout(laws[name]).names, spread.intervals, spread.root
            )
            if row.any()
        }
        for name, spread in spreads.items()
    }


def _condensed(
    roots: dict[str, np.ndarray],
    laws: Mapping[str, AbstractLaw],
    ranges: Mapping[str, coverage.Range],
) -> dict[str, np.ndarray]:
    """With few columns. Of a network's many, those stay that move its stress most."""
    joint = np.concatenate(list(roots.values()))
    if joint.shape[1] > _MOST_COLUMNS:
        rows = []
        for name, root in roots.items():
            stretches = np.geomspace(1, coverage.largest_stretch(ranges[name]) ** 1.5 + 0.1, 41)[1:]
            table = StressTable(laws[name], [Test(mode, stretches) for mode in coverage.TESTS])
            moves = np.nan_to_num(
                np.concatenate([jacobian for _, jacobian in table(parameters.flatten(laws[name]))])
                @ root
            )
            rows.append(moves / (np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300))
        kept = np.linalg.svd(np.concatenate(rows), full_matrices=False)[2][:_MOST_COLUMNS].T
        return {name: root @ kept for name, root in roots.items()}
    return {name: root[:, joint.any(axis=0)] for name, root in roots.items()}


def _unfolded(law: AbstractLaw, spread: Spread) -> Spread:
    """For the law with its mirror pairs written out, which is linear in the parameters."""
    if unfolded(law) is law:
        return spread

    def written(values: Vector) -> Vector:
        return parameters.flatten(unfolded(parameters.unflatten(law, values)))

    origin = written(np.zeros(len(spread.root)))[:, None]
    matrix = np.transpose([written(unit) for unit in np.eye(len(spread.root))]) - origin
    ends, rivals = (origin + matrix @ each for each in (spread.intervals, spread.rivals))
    return spread._replace(
        root=matrix @ spread.root, intervals=np.sort(ends, axis=1), rivals=rivals
    )
