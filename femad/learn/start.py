"""Before training: checks on the problem, and a first law of the right stiffness and range."""

from collections.abc import Collection, Mapping, Sequence

import equinox as eqx
import numpy as np

from femad._errors import InputError, SolveError
from femad.fem.boundary import is_loaded
from femad.learn.experiments import Curve, Experiment, Specimen, materials_of
from femad.learn.observations import AbstractField, Displacements, Forces
from femad.learn.optimise.response import Deformations
from femad.learn.problem import Problem
from femad.learn.space import Parameters
from femad.models.coverage import invariants_of
from femad.models.law import AbstractLaw
from femad.models.laws.grey_box import GreyBoxCANN
from femad.models.laws.white_box import WhiteBoxCANN
from femad.models.parameters import Vector


def check_trainable(
    laws: Mapping[str, AbstractLaw], experiments: Sequence[Experiment], frozen: Collection[str]
) -> None:
    training = [it for it in experiments if it.role == "train"]
    specimens = [it for it in training if isinstance(it, Specimen)]
    counted = [it for it in training if isinstance(it, Curve) and it.weight]
    counted += [it for specimen in specimens for it in specimen.observations if it.weight]
    if not counted or not Parameters(laws, frozen).free.any():
        raise InputError(
            "There is nothing to train: give an experiment the role "
            '"train", and leave a law unfrozen.'
        )
    used = {name for it in training for name in materials_of(it, laws)}
    for name in laws.keys() - used - set(frozen):
        raise InputError(
            f'No training experiment contains the material "{name}". '
            "Add one, or remove the material."
        )
    if len({it.noise is None for it in counted}) > 1:
        silent = [it.name for it in counted if it.noise is None]
        raise InputError(
            f"State the noise of every observation or of none. It is missing for {silent}."
        )
    blind = all(isinstance(it, AbstractField) for it in counted) and used.isdisjoint(frozen)
    if blind and not any(is_loaded(it.bc) for it in specimens):
        raise InputError(
            "No force was measured. Under prescribed displacements, a law twice as stiff deforms "
            "just the same, so its scale can't be found. Add a force or a stress curve."
        )


def first_values(problem: Problem, rescale: bool) -> Vector:
    """The starting parameters. The problem is left holding their states."""
    space = problem.parameters
    values, loaded = space.start, any(is_loaded(run.bc) for run in problem.runs)
    for attempts_left in reversed(range(8 if loaded and rescale else 1)):
        try:
            problem.accept(problem.solve(values))
            break
        except SolveError as error:
            if not attempts_left:
                raise SolveError(f"The starting law can't be solved. {error}") from None
            values = space.scaled(values, 10.0)  # a dead load needs a law that can carry it
    if not rescale or not (space.is_modulus & space.trainable).any():
        return values

    earlier = [run.states for run in problem.runs]
    candidate, states = problem.scaled(values, earlier, _stiffness_ratio(problem, values))
    try:
        problem.accept(states if problem.scales_exactly else problem.solve(candidate))
    except SolveError:
        return values
    return candidate


def _stiffness_ratio(problem: Problem, values: Vector) -> float:
    """By how much the laws are too soft: from forces, or from displacements under dead loads."""
    powers = []
    for it in (it for it in problem.experiments if it.role == "train"):
        if isinstance(it, Curve):
            powers.append(1)
        else:
            moves = -1 if is_loaded(it.bc) else 0
            kinds = {Forces: 1 + moves, Displacements: moves}
            powers += [kinds.get(type(observation), 0) for observation in it.observations]
    ratios = []
    predictions = problem.predictions(values, [run.states for run in problem.runs])
    for term, predicted, power in zip(problem.training_misfits, predictions, powers):
        measured, predicted = term.measured.ravel(), predicted.ravel()
        large = (np.abs(measured) > 0.1 * np.nanmax(np.abs(measured))) & (predicted != 0)
        if power and large.any() and term.scale.any():
            if (ratio := np.median(measured[large] / predicted[large])) <= 0:
                raise InputError(
                    f"{term.name}: the measurements and the model have opposite signs. Tension "
                    "counts as positive; check the direction of the force and of the axes."
                )
            ratios.append(power * np.log(ratio))
    return float(np.exp(np.mean(ratios))) if ratios else 1.0


def _reach(samples: Deformations) -> np.ndarray:
    """The largest `I1 - 3` and `I2 - 3`."""
    return np.maximum(invariants_of(samples).max(axis=0) - 3, 1e-6)


def suited(
    laws: Mapping[str, AbstractLaw], samples: Mapping[str, Deformations], bend: float
) -> dict[str, AbstractLaw]:
    """The laws, with each network's nonlinearity moved to where the deformations are.

    `bend` is the size of the activations' arguments at the largest deformation.
    """

    def moved(law: AbstractLaw, a: float, b: float) -> AbstractLaw:
        if isinstance(law, WhiteBoxCANN):
            rates = bend / np.array([a, a**2, b, b**2])
            modulus = np.abs(np.asarray(law.weights)[0]) + np.abs(np.asarray(law.weights)[4])
            return eqx.tree_at(
                lambda it: (it.weights, it.rates), law, (modulus * np.eye(8)[0], rates)
            )
        if isinstance(law, GreyBoxCANN):
            first = np.abs(np.asarray(law.weights[0]))
            factors = bend / np.array([a, b]) / first.mean(axis=0)
            # Half of the units take each invariant, so that they can bend apart.
            own = np.where((np.arange(len(first))[:, None] % 2) == np.arange(2), 1.0, 0.02)
            readout = np.asarray(law.readout) * 2 / factors[0]
            first = first * factors * own * np.array([1.0, min(1.0, 0.3 * b / a)])
            return eqx.tree_at(lambda it: (it.weights[0], it.readout), law, (first, readout))
        return law

    return {
        name: moved(law, *_reach(samples[name])) if name in samples else law
        for name, law in laws.items()
    }
