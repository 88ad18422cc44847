"""What an experiment that has not been run would show, and how far it would narrow the laws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from femad._errors import InputError, SolveError, suggest
from femad.learn.errors.model import MESH_ERROR
from femad.learn.errors.series import Z95
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.lists import Experiment, as_list
from femad.learn.experiments.specimen import Specimen
from femad.learn.homogeneous.tables import StressTable
from femad.learn.infer.sandwich import narrowed
from femad.learn.infer.uncertainty import Uncertainty, stored_uncertainty, whole_root, with_series
from femad.learn.result import Fit, as_stored
from femad.learn.simulation.door import sensitivities, sharing_cores
from femad.learn.simulation.grouping import simulations_of
from femad.learn.simulation.predict import Prediction, predict, states_in
from femad.learn.solvers.finite_elements import FiniteElements
from femad.models import coverage, parameters
from femad.models.files import Stored, read_model
from femad.models.homogeneous import Mode, Test
from femad.models.textbook import textbook
from femad.models.traits import is_isotropic, needs_time


class Forecast(NamedTuple):
    """What to expect once a candidate is measured and fitted with the data so far.

    Attributes:
        name: The candidate's.
        share: The width of the 95 % interval, over what it is now.
        interval: Of the parameter. For the whole law, it is the relative error of the stress.
    """

    name: str
    share: float
    interval: tuple[float, float]


class _Target(NamedTuple):
    """What a plan is to narrow.

    Attributes:
        root: Rows whose norm is the target's standard deviation.
        centre: Its value.
        convert: It takes such a value to the unit of the parameter table.
    """

    root: Float[np.ndarray, "rows columns"]
    centre: float
    convert: Callable


def plan(
    fit: Any,
    candidates: Experiment | Sequence[Experiment] | None = None,
    *,
    parameter: str | None = None,
    noise: float | Mapping[str, float] = 0.01,
) -> list[Forecast]:
    """Rank tests by how far each would narrow the laws.

    Args:
        fit: A `Fit`, or the path of its model file.
        candidates: Curves and specimens, whose measured values are ignored. By default they are
            the standard tests, as far as the training data strained each material.
        parameter: A name from the parameter table, such as `"jm"` or `"rubber.jm"`. By default
            it is the stress in the standard tests, up to that strain.
        noise: Where a candidate states none, its deviation as a share of the largest value. One
            number, or one for each candidate by name.

    Returns:
        A forecast for each, the most helpful first.
    """
    stored = as_stored(fit) if isinstance(fit, Fit) else read_model(fit)
    if not stored.spreads:
        raise InputError("A plan needs the fit's uncertainty. Fit again, and leave that on.")
    stored = _with_one_root(stored, is_printed=parameter is not None)
    experiments = _standard_tests(stored) if candidates is None else as_list(candidates)
    target = _whole_law(stored) if parameter is None else _parameter(stored, parameter)
    deviation_now = np.linalg.norm(target.root)
    # A last column stands for the error of a candidate's mesh, on which the target doesn't depend.
    root = np.pad(target.root, ((0, 0), (0, 1)))
    forecasts = []
    for name, prediction in predict(stored.laws, experiments).items():
        if prediction.failure is not None:
            raise SolveError(f"{prediction.failure} Load that candidate less.")
        share = noise[name] if isinstance(noise, Mapping) else noise
        whitened = _whitened(prediction, _slopes_of(stored, prediction), share)
        deviation = np.linalg.norm(narrowed(root, whitened))
        ends = [target.convert(target.centre + side * Z95 * deviation) for side in (-1, 1)]
        interval = float(min(ends)), float(max(ends))
        forecasts.append(Forecast(name, share=float(deviation / deviation_now), interval=interval))
    return sorted(forecasts, key=lambda forecast: forecast.share)


def bands_for(stored: Stored, predictions: Mapping[str, Prediction]) -> Uncertainty | None:
    """A model file's uncertainty, with the bands of what these specimens measure at each step."""
    bands = stored_uncertainty(stored)
    if bands is None:
        return None
    series = []
    for name, prediction in predictions.items():
        if not isinstance(prediction.experiment, Specimen) or prediction.failure is not None:
            continue
        slopes = _slopes_of(_with_one_root(stored, is_printed=False), prediction)
        for index, measurement in enumerate(prediction.experiment.measurements):
            centre = prediction.values[index]
            if centre.ndim == 1:
                half_width = Z95 * np.linalg.norm(slopes[index], axis=1)
                series.append((name, measurement, (centre - half_width, centre + half_width)))
    return with_series(bands, series)


def _with_one_root(stored: Stored, is_printed: bool) -> Stored:
    """Each `root` takes in all other doubts. For the law as it is printed, no term is missing."""
    spreads = {}
    for name, spread in stored.spreads.items():
        terms = spread.missing_terms[:, :0] if is_printed else spread.missing_terms
        spreads[name] = spread._replace(root=whole_root(spread._replace(missing_terms=terms)))
    return stored._replace(spreads=spreads)


def _slopes_of(stored: Stored, prediction: Prediction) -> list[np.ndarray]:
    """How each predicted value moves with each column of the covariance's root, which come last."""
    laws = stored.laws
    experiment = prediction.experiment
    columns = next(iter(stored.spreads.values())).root.shape[1]
    roots = {name: np.zeros((len(parameters.flatten(law)), columns)) for name, law in laws.items()}
    roots |= {name: spread.root for name, spread in stored.spreads.items()}
    if isinstance(experiment, Curve):
        (name,) = materials_of(experiment, laws)
        rows = StressTable.of(laws[name], [experiment])(parameters.flatten(laws[name]))
        return [(slopes @ roots[name]).reshape(*values.shape, -1) for values, slopes in rows]
    simulations = simulations_of([experiment], laws, FiniteElements())
    directions = {name: parameters.as_tangents(law, roots[name].T) for name, law in laws.items()}
    with sharing_cores(simulations):
        (by_step,) = sensitivities(
            simulations,
            laws,
            [states_in(prediction)],
            directions,
            lambda owner, step, slopes: [{"slopes": each} for each in slopes],
        )
    by_observation = ([record["slopes"] for record in records] for records in zip(*by_step))
    return [np.moveaxis(np.stack(slopes), 1, -1) for slopes in by_observation]


def _whitened(prediction: Prediction, slopes: Sequence[np.ndarray], noise: float) -> np.ndarray:
    """The slopes in units of the noise, with a last column for the mesh's error."""
    experiment = prediction.experiment
    rows = []
    for measurement, values, slope in zip(experiment.measurements, prediction.values, slopes):
        # A usual mesh gets all its loads wrong alike. `MESH_ERROR` is two standard deviations.
        is_by_mesh = experiment.needs_solve and measurement.is_load
        of_mesh = (MESH_ERROR / 2 if is_by_mesh else 0.0) * values.ravel()
        deviation = measurement.noise or noise * np.abs(values - measurement.rest).max()
        rows.append(np.c_[slope.reshape(values.size, -1), of_mesh] / (deviation or np.inf))
    return np.asarray(np.linalg.qr(np.concatenate(rows), mode="r"))


def _standard_tests(stored: Stored, points: int = 20) -> list[Experiment]:
    """For each trained material, the usual tests, as far as its training data strained it."""
    tests: list[Experiment] = []
    for material in stored.spreads:
        law = stored.laws[material]
        ends = coverage.at_largest_strain(stored.ranges[material])
        shear = ends["pure-shear"] - 1 / ends["pure-shear"]
        paths: list[tuple[str, Mode, float, float]] = [
            *((mode, mode, 1.0, end) for mode, end in ends.items()),
            ("compression", "uniaxial", 1.0, max(ends["equibiaxial"] ** -2, 0.4)),
            ("simple-shear", "simple-shear", 0.0, shear),
        ]
        time = np.arange(1.0, points + 1) if needs_time(law) else None
        owner = f"{material}: " if len(stored.spreads) > 1 else ""
        directions = {"xy": ""} if is_isotropic(law) else {"xy": " along x", "yx": " along y"}
        for title, mode, start, end in paths:
            stretches = np.linspace(start, end, points + 1)[1:]
            for axes, along in directions.items():
                name = f"{owner}{title}{along} to {end:.3g}"
                tests.append(
                    Curve(name, mode, stretches, None, material=material, axes=axes, time=time)
                )
    return tests


def _whole_law(stored: Stored) -> _Target:
    """The root mean square of the stresses' relative deviation, in the standard tests."""
    rows = []
    for material, spread in stored.spreads.items():
        law = stored.laws[material]
        ends = coverage.at_largest_strain(stored.ranges[material])
        tests = [Test(mode, np.linspace(1, end, 11)[1:]) for mode, end in ends.items()]
        for stress, slopes in StressTable(law, tests)(parameters.flatten(law)):
            rows.append(np.nan_to_num(slopes @ spread.root / np.linalg.norm(stress)))
    return _Target(root=np.concatenate(rows) / np.sqrt(len(rows)), centre=0.0, convert=float)


def _parameter(stored: Stored, key: str) -> _Target:
    targets = {}
    for material, spread in stored.spreads.items():
        law = stored.laws[material]
        names = parameters.layout(law).names
        for parameter in textbook(law).parameters:
            if parameter.source is None:
                continue
            row = names.index(parameter.source)
            if spread.root[row].any():
                targets[f"{material}.{parameter.name}"] = _Target(
                    root=spread.root[row][None],
                    centre=parameters.flatten(law)[row],
                    convert=parameter.convert,
                )
    matches = [name for name in targets if key in (name, name.rpartition(".")[2])]
    if len(matches) != 1:
        raise InputError(f'"{key}" isn\'t one trained parameter. {suggest(key, targets)}')
    return targets[matches[0]]
