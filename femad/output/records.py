"""Each measured curve beside its prediction, for the figures and the tables alike."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from femad.learn.experiments.curve import Curve
from femad.learn.experiments.specimen import Specimen, labels_of
from femad.learn.infer.uncertainty import curve_band, series_band, spreads_of
from femad.learn.simulation.predict import Prediction
from femad.models.law import has_history
from femad.output.results import Results


class Record(NamedTuple):
    experiment: str
    key: str  # the experiment's name, with a suffix if it has several records
    name: str  # the same, but with no word from the study
    kind: str  # "stress", "force", "torque" and so on
    labels: tuple[str, str]  # of the abscissa and of the values, with their units
    abscissa: np.ndarray
    time: np.ndarray | None
    measured: np.ndarray
    predicted: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None
    in_order: bool = True  # whether neighbouring rows are to be joined

    def order_along(self, x: np.ndarray) -> np.ndarray:
        return np.arange(len(x)) if self.in_order else np.argsort(x)


def records(results: Results) -> list[Record]:
    if not results.records:  # their bands take time, and many figures and tables need them
        for prediction in results.predictions.values():
            results.records += (_of_specimen if prediction.experiment.needs_solve else _of_curve)(
                prediction, results
            )
    return results.records


def _of_specimen(prediction: Prediction, results: Results) -> Iterator[Record]:
    it, bands = prediction.experiment, results.bands
    assert isinstance(it, Specimen)
    setup = results.setup(it.name)
    pairs = zip(labels_of(it), it.observations, prediction.values)
    for index, (label, seen, values) in enumerate(pair for pair in pairs if pair[2].ndim == 1):
        across, along = "Load step", np.arange(1.0, it.steps + 1)
        if setup and index < len(setup.travel):
            across, along = setup.across, setup.travel[index]
        band = series_band(bands, f"{it.name}: {label}") if bands else None
        name = f"{it.name}: {label}" if index else it.name
        if setup and len(setup.loaded) > 1 and index < len(setup.loaded):
            label = f"{seen.name} at {setup.loaded[index]}"
        key, labels = (
            f"{it.name}: {label}" if index or label != seen.name else it.name,
            (across, seen._label or seen.name),
        )
        yield Record(
            it.name, key, name, seen.name, labels, along, it.time, seen.measured, values, band
        )


def _of_curve(prediction: Prediction, results: Results) -> Iterator[Record]:
    it, (material,), bands = prediction.experiment, prediction.invariants, results.bands
    assert isinstance(it, Curve)
    stretch, measured, predicted = (
        values.reshape(len(values), -1).T
        for values in (it.stretch, it.stress, prediction.values[0])
    )
    band, remembers = None, material in results.laws and has_history(results.laws[material])
    if bands and material in spreads_of(bands):
        band = np.reshape(
            curve_band(bands, it, material, prediction.values[0]), (2, len(it.stress), -1)
        )
    labels = "Amount of shear" if it.mode == "simple-shear" else "Stretch", "Nominal stress [MPa]"
    for index in range(len(stretch)):
        key = f"{it.name}: {it.axes[index]}" if it.mode == "biaxial" else it.name
        # A held axis is drawn against the one that moves.
        along = stretch[index] if np.ptp(stretch[index]) > 1e-3 else stretch[index - 1]
        limits = None if band is None else (band[0, :, index], band[1, :, index])
        values = along, it.time, measured[index], predicted[index], limits
        yield Record(it.name, key, key, "stress", labels, *values, it.time is not None or remembers)
