"""From parameters to predictions, as a pure function."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxtyping import Array

from femad.adjoint.implicit import AbstractMode, ForwardMode
from femad.fem.step import State
from femad.learn.experiments.lists import Experiment, specimens_in
from femad.learn.experiments.parameters import Parameters
from femad.learn.experiments.specimen import Specimen, load_path, observed
from femad.learn.solvers.interface import AbstractForwardSolver
from femad.learn.solvers.paths import solve_paths

States = dict[str, State]
"""By specimen name, its states with a leading axis of load steps."""


class Forward(NamedTuple):
    """What the parameters predict.

    Attributes:
        values: By each measurement's label, its predicted values.
        states: The equilibria of the specimens. A step that failed is NaN.
    """

    values: dict[str, Array]
    states: States


def forward(
    parameters: Parameters,
    experiments: Sequence[Experiment],
    solver: AbstractForwardSolver | None = None,
    guesses: Mapping[str, State] = {},
    adjoint: AbstractMode = ForwardMode(),
) -> Forward:
    """Run the experiments. JAX can transpose forward mode, so the default serves both modes."""
    specimens = specimens_in(experiments)
    paths = []
    for specimen in specimens:
        shaped = specimen.with_extras(parameters.extras.get(specimen.name, ()))
        paths.append(load_path(shaped, parameters.laws, guesses.get(specimen.name)))
    solved = solve_paths(paths, solver, adjoint)
    states = {specimen.name: of_path for specimen, of_path in zip(specimens, solved)}

    values = {}
    for experiment in experiments:
        if isinstance(experiment, Specimen):
            extras = parameters.extras.get(experiment.name, ())
            predicted = observed(experiment, states[experiment.name], extras)
        else:
            predicted = experiment.predict(parameters)
        labels = [measurement.label for measurement in experiment.measurements]
        values |= zip(labels, predicted)
    return Forward(values=values, states=states)
