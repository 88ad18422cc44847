"""Before training: checks on the problem, and a first law of the right stiffness."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from femad._errors import InputError, SolveError
from femad.fem.boundary import is_loaded
from femad.learn.experiments import Curve, Experiment, Specimen, materials_of
from femad.learn.observations import AbstractField, Displacements, Forces
from femad.learn.problem import Evaluation, Problem
from femad.learn.space import Parameters
from femad.models.law import AbstractLaw

_STIFFENINGS = 7  # tenfold each, which spans a gel to a metal
_CLEAR = 0.1  # of the largest value: smaller ones are too noisy for a ratio
_STIFFER = 10.0  # a few such factors span the range from a gel to a hard rubber


def check_trainable(
    laws: Mapping[str, AbstractLaw], experiments: Sequence[Experiment], frozen: Collection[str]
) -> None:
    training = [experiment for experiment in experiments if experiment.role == "train"]
    specimens = [experiment for experiment in training if isinstance(experiment, Specimen)]
    counted = [
        experiment for experiment in training if isinstance(experiment, Curve) and experiment.weight
    ]
    counted += [seen for specimen in specimens for seen in specimen.observations if seen.weight]
    if not counted or not Parameters(laws, frozen).free.any():
        raise InputError(
            "There is nothing to train: give an experiment the role "
            '"train", and leave a law unfrozen.'
        )
    used = {name for experiment in training for name in materials_of(experiment, laws)}
    for name in laws.keys() - used - set(frozen):
        raise InputError(
            f'No training experiment contains the material "{name}". '
            "Add one, or remove the material."
        )
    if len({data.noise is None for data in counted}) > 1:
        silent = [data.name for data in counted if data.noise is None]
        raise InputError(
            f"State the noise of every observation or of none. It is missing for {silent}."
        )
    blind = all(isinstance(data, AbstractField) for data in counted) and used.isdisjoint(frozen)
    if blind and not any(is_loaded(specimen.bc) for specimen in specimens):
        raise InputError(
            "No force was measured. Under prescribed displacements, a law twice as stiff deforms "
            "just the same, so its scale can't be found. Add a force or a stress curve."
        )


def first_evaluation(problem: Problem, rescale: bool) -> Evaluation:
    space = problem._space
    values, loaded = space.start, any(is_loaded(run.bc) for run in problem._runs)
    attempts_left = _STIFFENINGS if loaded and rescale else 0
    while True:
        try:
            first = problem.evaluate(values)
            break
        except SolveError as error:
            if not attempts_left:
                raise SolveError(f"The starting law can't be solved. {error}") from None
            # A dead load needs a law that can carry it.
            values, attempts_left = space.scaled(values, _STIFFER), attempts_left - 1
    if not rescale or not (space.is_modulus & space.trainable).any():
        return first
    scaled = problem._scaled(first, _stiffness_ratio(problem, first))
    try:
        return scaled if problem._scaling(values)[1] else problem.evaluate(scaled.values, first)
    except SolveError:
        return first


def _stiffness_ratio(problem: Problem, first: Evaluation) -> float:
    """By how much the laws are too soft: from forces, or from displacements under dead loads."""
    powers = []
    for experiment in (
        experiment for experiment in problem._experiments if experiment.role == "train"
    ):
        if isinstance(experiment, Curve):
            powers += [1] + [0] * (experiment.lateral is not None)
        else:
            moves = -1 if is_loaded(experiment.bc) else 0
            kinds = {Forces: 1 + moves, Displacements: moves}
            powers += [kinds.get(type(observation), 0) for observation in experiment.observations]
    ratios = []
    predictions = problem._predictions(first.values, first.states)
    for term, predicted, power in zip(problem._training, predictions, powers):
        measured, predicted = term.measured.ravel(), predicted.ravel()
        large = (np.abs(measured) > _CLEAR * np.nanmax(np.abs(measured))) & (predicted != 0)
        if power and large.any() and term.scale.any():
            if (ratio := np.median(measured[large] / predicted[large])) <= 0:
                raise InputError(
                    f"{term.name}: the measurements and the model have opposite signs. Tension "
                    "counts as positive; check the direction of the force and of the axes."
                )
            ratios.append(power * np.log(ratio))
    return float(np.exp(np.mean(ratios))) if ratios else 1.0
