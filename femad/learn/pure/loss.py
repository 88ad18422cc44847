"""The loss: half the sum of the squares of all residuals. `fit` minimises this and no other.

residual = sqrt(weight) (predicted - measured) / |measured|
"""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from femad._arrays import replaced
from femad._errors import InputError, suggest
from femad.fem.step import State
from femad.learn.experiments.lists import Experiment, checked, for_training, specimens_in
from femad.learn.experiments.parameters import Parameters
from femad.learn.pure.forward import States, forward
from femad.learn.pure.priors import Prior, as_rows
from femad.learn.pure.weighting import Normalise, Weighting, Weightings, weighting_of, with_knee
from femad.learn.solvers.interface import AbstractForwardSolver
from femad.models.law import Model

Losses = dict[str, float]
"""Each term of the loss, by its measurement's label."""

PRIOR = "penalty"
"""The label of the priors and penalties among those terms."""


class Loss(eqx.Module):
    """How misfits add up. It is a pure function of the laws and the experiments.

    Args:
        normalise: Divide each observation by its norm over all steps (`"total"`), by its norm at
            each step (`"step"`), or by nothing (`"none"`). A stated noise level takes its place.
            With `"noise"`, `fit` estimates each observation's errors, and weighs by those.
        robust: Let misfits far beyond the typical one grow only logarithmically. Unless the noise
            is stated, the typical one is their median, which derivatives take as a constant.
        l1: Penalise the energy at the largest deformation, which sums the terms' contributions.
        l2: Penalise the squared parameters. Both penalties count stress in the shear modulus of
            the neo-Hookean law that matches the measured forces.
        priors: A mean and a standard deviation for some of the laws' parameters, named as in
            `fit`'s `bounds`. They weigh against the noise, so that must be stated.
        solver: What solves the specimens. By default it is `femad.solve` with its own defaults.
            `fit` uses this solver too, unless it is given one.
    """

    normalise: Normalise = "total"
    robust: bool = False
    l1: float = 0.0
    l2: float = 0.0
    priors: tuple[tuple[str, float, float], ...] = eqx.field(
        default=(), kw_only=True, static=True, converter=as_rows
    )
    solver: AbstractForwardSolver | None = eqx.field(default=None, kw_only=True)
    _variances: Mapping[str, Any] | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        choices = get_args(Normalise)
        if self.normalise not in choices:
            raise InputError(f'normalise is "{self.normalise}". {suggest(self.normalise, choices)}')
        if not (self.l1 >= 0 and self.l2 >= 0):
            raise InputError("The penalties l1 and l2 can't be negative.")
        if not isinstance(self.solver, AbstractForwardSolver | None):
            raise InputError(
                f"solver is {type(self.solver).__name__}, but must be a forward solver, such as "
                "femad.FiniteElements(linear_solver=femad.SuperLU())."
            )

    def __call__(
        self, model: Model | Parameters, experiments: Experiment | Sequence[Experiment]
    ) -> Float[Array, ""]:
        """Half the sum of the squared `residuals`. It is NaN where a step can't be solved."""
        return half_squares(self.residuals(model, experiments))

    def residuals(
        self, model: Model | Parameters, experiments: Experiment | Sequence[Experiment]
    ) -> Float[Array, " residuals"]:
        """The weighted misfits, and then the priors. Both modes of differentiation work.

        Args:
            model: A law, a dict of laws, or `Parameters`.
            experiments: Specimens and curves. Those whose role is `"test"` add nothing.

        Returns:
            One vector, which is zero where a measurement was lost.
        """
        return self._residuals_and_states(model, experiments, None)[0]

    def with_states(
        self,
        model: Model | Parameters,
        experiments: Experiment | Sequence[Experiment],
        guess: Mapping[str, State] | None = None,
    ) -> tuple[Float[Array, ""], States]:
        """The loss, with the equilibria that are a warm start for the next call.

        Args:
            model: A law, a dict of laws, or `Parameters`.
            experiments: Specimens and curves.
            guess: The states of an earlier call. A load step whose guess is missing or isn't
                finite starts from the step before it, and the first step from rest.

        Returns:
            The loss, and by each training specimen's name a `State` with an axis of load steps.
        """
        residuals, states = self._residuals_and_states(model, experiments, guess)
        return half_squares(residuals), states

    def _residuals_and_states(
        self,
        model: Model | Parameters,
        experiments: Experiment | Sequence[Experiment],
        guess: Mapping[str, State] | None,
    ) -> tuple[Float[Array, " residuals"], States]:
        check_complete(self)
        parameters, experiments = checked(model, experiments)
        training = for_training(experiments)
        guesses = {} if guess is None else _checked_guess(guess, experiments)
        predicted, states = forward(parameters, training, self.solver, guesses)
        weightings = weightings_of(self, training, predicted)
        misfits = [weighting(predicted[label]).ravel() for label, weighting in weightings.items()]
        prior = prior_of(self, parameters, training).residuals(parameters)
        return jnp.concatenate([*misfits, prior]), states


def half_squares(residuals: Any) -> Any:
    return (residuals**2).sum() / 2


def check_complete(loss: Loss) -> None:
    if loss.normalise == "noise" and loss._variances is None:
        raise InputError("Only a fit can estimate the noise. Use its result's log_density.")


def weighed_by(loss: Loss, variances: Mapping[str, Any]) -> Loss:
    """The loss that divides each squared misfit by its estimated variance."""
    return replaced(loss, normalise="noise", _variances=variances)


def variances_of(loss: Loss) -> Mapping[str, Any]:
    """By label, the variances that a fit has estimated. It is empty before that."""
    return loss._variances or {}


def weightings_of(
    loss: Loss, experiments: Sequence[Experiment], predicted: Mapping[str, Any] | None = None
) -> dict[str, Weighting]:
    """The weighting of each measurement. A robust loss has knees once it is given predictions."""
    weightings = {
        measurement.label: weighting_of(measurement, loss.normalise, variances_of(loss))
        for experiment in experiments
        for measurement in experiment.measurements
    }
    if loss.robust and predicted is not None:
        return with_knees(weightings, experiments, predicted)
    return weightings


def with_knees(
    weightings: Weightings, experiments: Sequence[Experiment], predicted: Mapping[str, Any]
) -> dict[str, Weighting]:
    return {
        each.label: with_knee(weightings[each.label], each.noise, predicted[each.label])
        for experiment in experiments
        for each in experiment.measurements
    }


def prior_of(loss: Loss, parameters: Parameters, training: Sequence[Experiment]) -> Prior:
    return Prior.of(
        parameters, training, l1=loss.l1, l2=loss.l2, normal=loss.priors, solver=loss.solver
    )


def _checked_guess(guess: Any, experiments: Sequence[Experiment]) -> Mapping[str, State]:
    if not isinstance(guess, Mapping) or not all(isinstance(s, State) for s in guess.values()):
        raise InputError(
            "guess must be the states that with_states returned: a dict with a femad.State for "
            "each specimen's name."
        )
    specimens = {specimen.name: specimen for specimen in specimens_in(experiments)}
    for name, states in guess.items():
        if name not in specimens:
            raise InputError(f'The guess is for "{name}", no specimen. {suggest(name, specimens)}')
        shape = (specimens[name].steps, *specimens[name].mesh.points.shape)
        if states.displacement.shape != shape:
            raise InputError(
                f'The guess for "{name}" has displacements of the shape '
                f"{states.displacement.shape}, but its load steps and its mesh need {shape}."
            )
    return guess
