"""What an experiment that has not been run would show, and how far it would narrow the laws."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from femad._arrays import replaced
from femad._errors import InputError, SolveError, suggest
from femad.fem.step import State
from femad.learn.errors.series import Z95
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.lists import Experiment, as_list
from femad.learn.experiments.specimen import Specimen
from femad.learn.fit import Fit
from femad.learn.homogeneous.tables import StressTable
from femad.learn.infer.sandwich import narrowed
from femad.learn.infer.uncertainty import Uncertainty
from femad.learn.simulation.door import sharing_cores, simulations
from femad.learn.simulation.predict import Prediction, predict
from femad.learn.solvers.forward import FiniteElements
from femad.models import coverage, parameters
from femad.models.files import Stored, read_model
from femad.models.homogeneous import Test
from femad.models.textbook import textbook
from femad.models.traits import is_isotropic, needs_time

_POINTS = 20  # of a standard test
_MESH_ERROR = 0.005  # a deviation: the share by which a usual mesh gets all its loads wrong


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
    stored = fit._stored if isinstance(fit, Fit) else read_model(fit)
    if (bands := Uncertainty._of(stored)) is None:
        raise InputError("A plan needs the fit's uncertainty. Fit again, and leave that on.")
    experiments = _standard_tests(stored) if candidates is None else as_list(candidates)
    target, centre, convert = _law(stored) if parameter is None else _parameter(stored, parameter)
    forecasts, now = [], np.linalg.norm(target)
    for name, prediction in predict(stored.laws, experiments).items():
        if prediction.failure is not None:
            raise SolveError(f"{prediction.failure} Load that candidate less.")
        share = noise[name] if isinstance(noise, Mapping) else noise
        whitened = _whitened(prediction, slopes_of(bands, prediction), share)
        then = np.linalg.norm(narrowed(np.pad(target, ((0, 0), (0, 1))), whitened))
        low, high = sorted(float(convert(centre + side * Z95 * then)) for side in (-1, 1))
        forecasts.append(Forecast(name, float(then / now), (low, high)))
    return sorted(forecasts, key=lambda forecast: forecast.share)


def slopes_of(bands: Uncertainty, prediction: Prediction) -> list[np.ndarray]:
    """How each predicted value moves with each column of the covariance's root, which come last."""
    laws, roots, experiment = bands._laws, bands._roots, prediction.experiment
    count = next(iter(roots.values())).shape[1]
    roots = {
        k: roots.get(k, np.zeros((len(parameters.flatten(law)), count))) for k, law in laws.items()
    }
    if isinstance(experiment, Curve):
        (name,) = materials_of(experiment, laws)
        rows = StressTable.of(laws[name], [experiment])(parameters.flatten(laws[name]))
        return [(slopes @ roots[name]).reshape(*values.shape, -1) for values, slopes in rows]
    (run,) = simulations([experiment], laws, FiniteElements())
    path = {
        i: run.resized(State(*fields), True)
        for i, fields in enumerate(zip(*prediction.state or ()))
    }
    tangents = {name: parameters.as_tangents(law, roots[name].T) for name, law in laws.items()}
    with sharing_cores([run]):
        steps = list(run.slopes(laws, range(experiment.steps), path, tangents))
    return [np.moveaxis(np.stack(rows), 1, -1) for rows in zip(*steps)]


def with_series(bands: Uncertainty, predictions: Mapping[str, Prediction]) -> Uncertainty:
    """With the bands of these specimens' forces, and of all else that has a value a step."""
    forces, series = {}, {}
    for name, prediction in predictions.items():
        if isinstance(prediction.experiment, Specimen) and prediction.failure is None:
            rows = zip(
                prediction.experiment.measurements, prediction.values, slopes_of(bands, prediction)
            )
            for seen, values, slopes in (row for row in rows if row[1].ndim == 1):
                half = Z95 * np.linalg.norm(slopes, axis=1)
                series[seen.label] = values - half, values + half
                if seen.is_load:
                    forces[seen.label if name in forces else name] = series[seen.label]
    return replaced(bands, forces=forces, _series=series)


def _whitened(prediction: Prediction, slopes: Sequence[np.ndarray], noise: float) -> np.ndarray:
    """In units of the noise. A last column stands for the mesh's error."""
    rows = []
    for seen, values, slope in zip(prediction.experiment.measurements, prediction.values, slopes):
        by_mesh = _MESH_ERROR * prediction.experiment.needs_solve * seen.is_load * values.ravel()
        deviation = seen.noise or noise * np.abs(values - seen.rest).max()
        rows.append(np.c_[slope.reshape(values.size, -1), by_mesh] / (deviation or np.inf))
    return np.asarray(np.linalg.qr(np.concatenate(rows), mode="r"))


def _standard_tests(stored: Stored) -> list[Experiment]:
    tests: list[Experiment] = []
    for name in stored.spreads:
        law, ends = stored.laws[name], coverage.at_largest_strain(stored.ranges[name])
        paths: list[tuple[str, Any, float, float]] = [
            (mode, mode, 1.0, end) for mode, end in ends.items()
        ]
        paths.append(("compression", "uniaxial", 1.0, max(ends["equibiaxial"] ** -2, 0.4)))
        paths.append(
            ("simple-shear", "simple-shear", 0.0, ends["pure-shear"] - 1 / ends["pure-shear"])
        )
        time = np.arange(1.0, _POINTS + 1) if needs_time(law) else None
        for words, mode, start, end in paths:
            for axes in ("xy",) if is_isotropic(law) else ("xy", "yx"):
                title = f"{name}: " * (len(stored.spreads) > 1) + words
                title += f" along {axes[0]}" * (not is_isotropic(law)) + f" to {end:.3g}"
                stretches = np.linspace(start, end, _POINTS + 1)[1:]
                tests.append(
                    Curve(title, mode, stretches, None, material=name, axes=axes, time=time)
                )
    return tests


def _law(stored: Stored) -> tuple[np.ndarray, float, Any]:
    """Rows whose norm is the root mean square of the stresses' relative deviation."""
    rows = []
    for name, spread in stored.spreads.items():
        law, ends = stored.laws[name], coverage.at_largest_strain(stored.ranges[name])
        tests = [Test(mode, np.linspace(1, end, 11)[1:]) for mode, end in ends.items()]
        for stress, slopes in StressTable(law, tests)(parameters.flatten(law)):
            rows.append(np.nan_to_num(slopes @ spread.root / np.linalg.norm(stress)))
    return np.concatenate(rows) / np.sqrt(len(rows)), 0.0, float


def _parameter(stored: Stored, key: str) -> tuple[np.ndarray, float, Any]:
    known = {}
    for name, spread in stored.spreads.items():
        law = stored.laws[name]
        rows = dict(
            zip(parameters.layout(law).names, zip(spread.root[:, None], parameters.flatten(law)))
        )
        for parameter in textbook(law).parameters:
            if parameter.source is not None and rows[parameter.source][0].any():
                known[f"{name}.{parameter.name}"] = *rows[parameter.source], parameter.convert
    matches = [entry for name, entry in known.items() if key in (name, name.rpartition(".")[2])]
    if len(matches) != 1:
        raise InputError(f'"{key}" isn\'t one trained parameter. {suggest(key, known)}')
    return matches[0]
