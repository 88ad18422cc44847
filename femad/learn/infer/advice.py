"""What to try next. An option is advised only where the data shows what it would mend."""

from collections.abc import Iterator, Sequence

import numpy as np

from femad.learn.errors.model import Errors, roughness
from femad.learn.errors.repeats import best_factor
from femad.learn.experiments.base import Laws
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.lists import curves_in
from femad.learn.experiments.observations import Measurement
from femad.learn.simulation.predict import Prediction
from femad.models.law import AbstractLaw
from femad.models.traits import is_compressible, is_isotropic, needs_time, terms_of

_SHOWS = 0.1  # the relative difference from which a signature counts
_CLEAR = 4.0  # in standard deviations of the noise
_MISSED_START = 2.0  # as a factor on the stress
_WIDE = 12  # terms, which only the library has
_EARLY_EXCESS = 0.05  # of the early force: the sign of a rate effect
_IDLE = 0.01  # of the largest force: an indenter that bears less has hardly touched
_RESOLVED = 1e-3  # of the largest value: the last digit of a load cell


def for_misfits(
    misfits: Sequence[Prediction], solved: Sequence[Prediction], laws: Laws
) -> Iterator[str]:
    """`solved` are all predictions, since anisotropy shows only between experiments."""
    for prediction in misfits:
        involved = _laws_of(prediction, laws)
        like = [
            other for other in solved if other.invariants.keys() == prediction.invariants.keys()
        ]
        causes = []
        if all(is_isotropic(law) for law in involved) and _depends_on_direction(like):
            causes.append("The stiffness depends on the direction of the load. Try fibres = 1.")
        if all(not is_compressible(law) for law in involved) and _changes_volume(prediction):
            causes.append("The material seems to change its volume. Try compressible = true.")
        if _is_uneven(prediction):
            causes.append(
                "Parts of the specimen stretch more than others. Try stiffness_map = true."
            )
        if (
            not causes
            and _has_other_shape(prediction)
            and any(len(terms_of(law)) < _WIDE for law in involved)
        ):
            causes.append('The load follows another course than this law can. Try "library".')
        yield from causes
        yield f"Check {prediction.experiment.to_check} with femad check."


def missed_start(prediction: Prediction, laws: Laws) -> str | None:
    """By the first three points of a curve that stand clear of the noise and of any offset."""
    for curve in (curve for curve in curves_in([prediction.experiment]) if curve.stress.ndim == 1):
        strain, measured = np.abs(curve.strain), curve.stress
        offset = np.abs(measured[strain < 1e-9]).max(initial=0.0)
        noise = roughness(curve.measurements[0], measured)
        least = _CLEAR * max(noise, offset, _RESOLVED * np.nanmax(np.abs(measured)))
        clear = np.flatnonzero((np.abs(measured) > least) & (strain > 0))
        first = clear[np.argsort(strain[clear], kind="stable")[:3]]
        ratios = np.maximum(prediction.values[0][first] / measured[first], 1e-3)
        if len(first) and (factor := np.exp(abs(np.median(np.log(ratios))))) > _MISSED_START:
            fix = " Set relative = true for this curve." * (curve.trains and not curve.relative)
            return f"the start of the curve is missed by a factor of {factor:.2g}.{fix}"
    return None


def early_contact(prediction: Prediction) -> str | None:
    """A wrong shape of the curve can draw a learned contact point out into the air."""
    if not any(extra.name == "contact" for extra in prediction.experiment.unknown_extras):
        return None
    for seen, predicted in _loads(prediction):
        resolved = _IDLE * np.nanmax(np.abs(seen.measured))
        idle = np.cumprod(np.abs(seen.measured) < resolved).astype(bool)
        if idle.sum() > 1 and np.ptp(predicted[idle]) > 2 * np.ptp(seen.measured[idle]) + resolved:
            return (
                "the fit has the indenter bear load where the record shows none, which lowers the "
                "modulus. Check the sample's size, and give the machine's compliance."
            )
    return None


def rate_effect(prediction: Prediction, laws: Laws) -> str | None:
    """Only a test with a clock can be fitted with relaxation, but a table may have lost its own."""
    if any(needs_time(law) for law in _laws_of(prediction, laws)):
        return None
    fix = "Try relaxation = 1" + " with the test's times" * (prediction.experiment.time is None)
    for seen, predicted in _loads(prediction):
        if seen.measured.ndim == 1 and _starts_steeply(seen, predicted):
            return f"the force rises faster at first than the law lets it, as if it relaxed. {fix}."
    return None


def _laws_of(prediction: Prediction, laws: Laws) -> list[AbstractLaw]:
    return [laws[name] for name in prediction.invariants]


def _loads(prediction: Prediction) -> list[tuple[Measurement, np.ndarray]]:
    pairs = zip(prediction.experiment.measurements, prediction.values)
    return [(seen, predicted) for seen, predicted in pairs if seen.is_load and seen.is_measured]


def _starts_steeply(seen: Measurement, predicted: np.ndarray) -> bool:
    rows = np.arange(len(predicted))[seen.order]
    rows = rows[np.isfinite(seen.measured[rows])]
    rows = (
        rows[::-1]
        if seen.is_sorted and abs(predicted[rows[0]]) > abs(predicted[rows[-1]])
        else rows
    )
    measured, third = seen.measured[rows], len(rows) // 3
    if (
        third < 2
        or abs(measured[0]) > abs(measured[-1])
        or predicted[rows[0]] * predicted[rows[-1]] < 0
    ):
        return False
    excess = (measured - predicted[rows]) * np.sign(measured[-1])
    noise = _CLEAR * Errors(seen, predicted).noise / np.sqrt(third)
    early = excess[:third].mean()
    enough = max(_EARLY_EXCESS * np.abs(measured[:third]).mean(), noise)
    return bool(early > enough and excess[-third:].mean() < early / 2)


def _depends_on_direction(predictions: Sequence[Prediction]) -> bool:
    """Whether one kind of load is met with another stiffness along another axis."""
    log_factors: dict[tuple, dict[tuple, list[float]]] = {}
    for prediction in predictions:
        for seen, predicted in _loads(prediction):
            columns = (values.reshape(len(values), -1).T for values in (seen.measured, predicted))
            for axis, measured, column in zip(seen.directions, *columns):
                if not np.nansum(measured**2) > _SHOWS**2 * np.nansum(seen.measured**2):
                    continue
                factor = best_factor(
                    [seen._replace(measured=measured, degree=1, weight=1)], [column]
                )
                kind = prediction.experiment.protocol.kind[0], np.nansum(measured) > 0
                log_factors.setdefault(kind, {}).setdefault(axis, []).append(np.log(factor))
    return any(
        np.ptp([np.mean(logs) for logs in axes.values()]) > _SHOWS for axes in log_factors.values()
    )


def _changes_volume(prediction: Prediction) -> bool:
    """Whether it narrows less than it must, or crushes as a foam does."""
    for seen, predicted in zip(prediction.experiment.measurements, prediction.values):
        pair = np.stack([seen.signal, seen._replace(measured=predicted).signal])
        if seen.is_motion:  # across the load, the field varies least
            spread = np.nansum(pair[1] ** 2, axis=(0, 1))
            pair = pair[..., np.argmin(spread)]
        if (seen.is_motion or seen.shows_volume) and (
            np.nansum(pair[0] * pair[1])
            < (1 - 2 * _SHOWS) * np.sum(pair[1] ** 2, where=np.isfinite(pair[0]))
        ):
            return True
    return any(map(_crushes, curves_in([prediction.experiment])))


def _crushes(curve: Curve) -> bool:
    """A solid that keeps its volume spreads under compression, and so its secant modulus rises."""
    if curve.mode != "uniaxial" or (rows := (curve.strain < 0) & (curve.stress < 0)).sum() < 6:
        return False
    order = np.argsort(-curve.strain[rows])
    secants = [
        np.median(third)
        for third in np.array_split((curve.stress[rows] / curve.strain[rows])[order], 3)
    ]
    return bool(min(secants[1:]) < (1 - _SHOWS) * secants[0])


def _is_uneven(prediction: Prediction) -> bool:
    """Whether a pattern is left in the displacements that no uniform strain explains."""
    for seen, predicted in zip(prediction.experiment.measurements, prediction.values):
        if seen.is_motion and not prediction.experiment.has_map:
            gaps, plane = predicted - seen.measured, np.c_[np.ones(len(seen.points)), seen.points]
            for frame in gaps:
                seen_there = np.isfinite(frame).all(axis=1)
                frame -= (
                    plane @ np.linalg.lstsq(plane[seen_there], frame[seen_there], rcond=None)[0]
                )
            errors = Errors(seen, seen.measured + gaps)
            if errors.pattern > _SHOWS / 2 * errors.signal:
                return True
    return False


def _has_other_shape(prediction: Prediction) -> bool:
    errors = [Errors(*pair) for pair in _loads(prediction)]
    return any(misfit.pattern > max(_SHOWS * misfit.signal, misfit.noise) for misfit in errors)
