"""Lists of experiments, as a user gives them."""

from collections.abc import Sequence
from typing import Any

from femad._errors import InputError, suggest
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.parameters import Parameters, as_parameters
from femad.learn.experiments.specimen import Specimen
from femad.models.law import Model

Experiment = Specimen | Curve


def specimens_in(experiments: Sequence[Any]) -> list[Specimen]:
    return [experiment for experiment in experiments if experiment.needs_solve]


def curves_in(experiments: Sequence[Any]) -> list[Curve]:
    return [experiment for experiment in experiments if not experiment.needs_solve]


def as_list(experiments: Experiment | Sequence[Experiment]) -> list[Experiment]:
    items = [experiments] if isinstance(experiments, Experiment) else list(experiments)
    if not items or not all(isinstance(item, Experiment) for item in items):
        raise InputError("The experiments must be one or more femad.Specimen and femad.Curve.")
    names = [item.name for item in items]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f'Two experiments are named "{twice[0]}". Give each its own name.')
    return items


def checked(
    model: Model | Parameters, experiments: Experiment | Sequence[Experiment]
) -> tuple[Parameters, list[Experiment]]:
    """A user's arguments in one form. The extras have not yet acted on the experiments."""
    parameters, items = as_parameters(model), as_list(experiments)
    names = [item.name for item in items]
    for name in parameters.extras.keys() - set(names):
        raise InputError(f'"{name}" has extras, but is no experiment. {suggest(name, names)}')
    return parameters, [item._under(Parameters(parameters.model)) for item in items]
