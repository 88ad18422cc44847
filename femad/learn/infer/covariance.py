"""Estimating the uncertainty, from the Gauss-Newton matrix and the scatter of the residuals.

The laws are linearised at the fit, with pruned polynomial terms put back at zero weight. Where
the data says nothing, each parameter is taken to be able to double the stress on its own.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from femad.learn.errors.repeats import Repeats
from femad.learn.errors.series import Z95
from femad.learn.experiments.base import Laws
from femad.learn.experiments.parameters import natural_unit
from femad.learn.homogeneous.stresses import Samples
from femad.learn.homogeneous.tables import StressTable
from femad.learn.infer.discretisation import MeshError, advice
from femad.learn.infer.findings import findings_for
from femad.learn.infer.maps import Map
from femad.learn.infer.phases import boundary_shifts
from femad.learn.infer.sandwich import covariance_root
from femad.learn.infer.uncertainty import Uncertainty, intervals_of, with_series
from femad.learn.infer.verdict import Remark
from femad.learn.optimise.training import Trained
from femad.learn.problem import samples
from femad.learn.problem.basis import Basis, Sampler, natural_units
from femad.learn.problem.linearise import bases_at, blocks_at, extras_in
from femad.learn.pure.space import Space
from femad.learn.simulation.predict import Prediction, states_in
from femad.models import coverage, parameters
from femad.models.files import Spread
from femad.models.homogeneous import Test
from femad.models.law import AbstractLaw, Reach, has_history
from femad.models.laws.fibres import unfolded
from femad.models.parameters import Vector

Root = Float[np.ndarray, "parameters columns"]
"""`root @ root.T` is a covariance."""


def estimate_uncertainty(
    trained: Trained,
    predicted: Mapping[str, Prediction],
    ranges: Mapping[str, coverage.Range],
    *,
    rivals: Sequence[Vector],
    mesh_errors: Mapping[str, MeshError | None],
    repeats: Repeats,
    maps: Mapping[str, Map],
) -> tuple[Uncertainty, list[Remark]]:
    """The intervals and bands of a fit, and the doubts that they raise for its verdict."""
    problem, best, _ = trained
    space = problem.space
    values = best.values
    reaches = samples.reaches(problem, best.states)

    # The specimens that only test are linearised too, for the bands of their forces.
    solved = [each for each in problem.all_simulations if predicted[each.name].failure is None]
    states = [states_in(predicted[each.name]) for each in solved]
    bases = bases_at(problem.with_free(space.trainable), values, solved, states)
    shifts = _systematic_shifts(trained, mesh_errors, maps)
    blocks = blocks_at(problem, values, bases, solved, states, shifts)

    units, to_bases = _units(space, values, bases, reaches, predicted)
    to_extras = np.eye(len(values))[extras_in(space, solved)]
    # This matrix takes a change of the parameters, in their units, to the blocks' coordinates.
    to_blocks = np.concatenate([*to_bases, to_extras]) * units
    root, findings = covariance_root(problem, best, blocks, to_blocks, units, repeats)

    ends = _interval_ends(space, values, units, root)
    spreads = _spreads(space, values, units[:, None] * root, ends, ranges, rivals, repeats)
    laws = {name: unfolded(law) for name, law in space.laws(values).items()}
    intervals = intervals_of(laws, spreads)
    for place in np.flatnonzero(units * space.is_extra):
        experiment, name = space.names[place]
        intervals.setdefault(experiment, {})[name] = tuple(ends[place].tolist())

    doubts = []
    for name in space.trained:
        found, doubted = findings_for(
            name, laws[name], spreads[name].root, ranges[name], reaches[name]
        )
        findings += found
        doubts += doubted
    for simulation in problem.simulations:
        findings += advice(simulation.specimen, mesh_errors[simulation.name])

    series = []
    for prediction in (predicted[simulation.name] for simulation in solved):
        for measurement, centre in zip(prediction.experiment.measurements, prediction.values):
            if centre.ndim == 1 and measurement.label in blocks:
                slopes = blocks[measurement.label].slopes @ to_blocks @ root
                half_width = Z95 * np.linalg.norm(slopes, axis=1)
                band = centre - half_width, centre + half_width
                series.append((prediction.experiment.name, measurement, band))
    bands = Uncertainty(
        parameters=intervals,
        forces={},
        findings=findings,
        mesh_errors={name: error.changes for name, error in mesh_errors.items() if error},
        _laws=laws,
        _spreads=spreads,
    )
    return with_series(bands, series), doubts


def _systematic_shifts(
    trained: Trained, mesh_errors: Mapping[str, MeshError | None], maps: Mapping[str, Map]
) -> list[dict[str, np.ndarray]]:
    """Changes of the predictions, by label, that each count as one standard deviation.

    The first is that of all meshes together. Each specimen whose phases were learned adds one.
    """
    problem, best, _ = trained
    of_meshes = {}
    for name, error in mesh_errors.items():
        if error is not None:
            labels = [measurement.label for measurement in problem.measurements[name]]
            of_meshes |= zip(labels, error.shifts)
    with_phases = [name for name, learned in maps.items() if learned.phases is not None]
    return [of_meshes, *(boundary_shifts(problem, best, name) for name in with_phases)]


def _units(
    space: Space,
    values: Vector,
    bases: Mapping[str, Basis],
    reaches: Mapping[str, Reach],
    predicted: Mapping[str, Prediction],
) -> tuple[Vector, list[np.ndarray]]:
    """Each parameter's prior deviation, and the matrices from parameters to each basis."""
    units = np.zeros(len(values))
    to_bases = []
    for name in space.trained:
        law = space.law(name, values)
        span = space.slices[name]
        if name in bases:
            sampler = bases[name].sampler
        else:
            sampler = Sampler(law, Samples.timeless(reaches[name].deformations), in_time=False)
        _, jacobian, _ = sampler.relative(values[span])
        units[span] = natural_units(law, values[span], jacobian)
        if name in bases:
            to_bases.append(np.zeros((len(bases[name].strengths), len(values))))
            to_bases[-1][:, span] = bases[name].modes.T @ jacobian
        elif has_history(law):
            # A parameter that acts only in a curve's time may change by a few times its size.
            units[span] = np.where(units[span], units[span], 3 * np.abs(values[span]))
    extras = space.extras(values)
    for place in np.flatnonzero(space.is_extra):
        experiment, name = space.names[place]
        extra = next(extra for extra in extras[experiment] if name.startswith(extra.name))
        units[place] = natural_unit(extra, predicted[experiment].experiment.measurements)
    return units * space.trainable, to_bases


def _interval_ends(
    space: Space, values: Vector, units: Vector, root: Root
) -> Float[np.ndarray, "parameters 2"]:
    """An interval is cut at its parameter's bounds, but not at an exponent's default ones."""
    half_width = Z95 * units * np.linalg.norm(root, axis=1)
    ends = np.stack([values - half_width, values + half_width])
    is_open = space.is_signed & ~space.is_bounded
    ends = np.where(is_open, ends, np.clip(ends, space.lower, space.upper))
    return np.where(units > 0, ends, values).T


def _spreads(
    space: Space,
    values: Vector,
    root: Root,
    ends: Float[np.ndarray, "parameters 2"],
    ranges: Mapping[str, coverage.Range],
    rivals: Sequence[Vector],
    repeats: Repeats,
) -> dict[str, Spread]:
    """What a model file stores of each trained material's uncertainty."""
    laws = space.laws(values)
    roots = _condensed({name: root[space.slices[name]] for name in space.trained}, laws, ranges)
    rival_values = np.reshape(rivals, (-1, len(values))).T
    spreads = {}
    for name, of_material in roots.items():
        spread = Spread(
            root=of_material,
            intervals=ends[space.slices[name]],
            rivals=rival_values[space.slices[name]],
            scatter=np.array(repeats.scatter.get(name, ()), float),
        )
        spreads[name] = _for_unfolded(laws[name], spread)
    return spreads


def _condensed(
    roots: dict[str, Root], laws: Laws, ranges: Mapping[str, coverage.Range], most: int = 96
) -> dict[str, Root]:
    """The roots with at `most` so many columns, which is more than any library has parameters.

    Of a network's many columns, those stay that move its stress most.
    """
    joint = np.concatenate(list(roots.values()))
    if joint.shape[1] <= most:
        return {name: root[:, joint.any(axis=0)] for name, root in roots.items()}
    rows = []
    for name, root in roots.items():
        beyond_the_data = coverage.largest_stretch(ranges[name]) ** 1.5 + 0.1
        stretches = np.geomspace(1, beyond_the_data, 41)[1:]
        table = StressTable(laws[name], [Test(mode, stretches) for mode in coverage.TESTS])
        jacobian = np.concatenate([slopes for _, slopes in table(parameters.flatten(laws[name]))])
        moves = np.nan_to_num(jacobian @ root)
        rows.append(moves / (np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300))
    _, _, directions = np.linalg.svd(np.concatenate(rows), full_matrices=False)
    return {name: root @ directions[:most].T for name, root in roots.items()}


def _for_unfolded(law: AbstractLaw, spread: Spread) -> Spread:
    """The spread of the law with its mirror pairs written out. That is a linear map."""
    if unfolded(law) is law:
        return spread

    def written_out(values: Vector) -> Vector:
        return parameters.flatten(unfolded(parameters.unflatten(law, values)))

    origin = written_out(np.zeros(len(spread.root)))[:, None]
    matrix = np.transpose([written_out(unit) for unit in np.eye(len(spread.root))]) - origin
    return spread._replace(
        root=matrix @ spread.root,
        intervals=np.sort(origin + matrix @ spread.intervals, axis=1),
        rivals=origin + matrix @ spread.rivals,
    )
