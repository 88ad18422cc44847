"""Lists of experiments, as a user gives them."""

from collections.abc import Sequence

from femad._errors import InputError, suggest
from femad.learn.experiments.curve import Curve
from femad.learn.experiments.parameters import Parameters, as_parameters, like_model
from femad.learn.experiments.specimen import Specimen, for_model
from femad.models.law import Model

Experiment = Specimen | Curve


def specimens_in(experiments: Sequence[Experiment]) -> list[Specimen]:
    return [experiment for experiment in experiments if isinstance(experiment, Specimen)]


def curves_in(experiments: Sequence[Experiment]) -> list[Curve]:
    return [experiment for experiment in experiments if isinstance(experiment, Curve)]


def for_training(experiments: Sequence[Experiment]) -> list[Experiment]:
    return [experiment for experiment in experiments if experiment.role == "train"]


def as_list(experiments: Experiment | Sequence[Experiment]) -> list[Experiment]:
    items = [experiments] if isinstance(experiments, Experiment) else list(experiments)
    if not items or not all(isinstance(item, Experiment) for item in items):
        raise InputError("The experiments must be one or more femad.Specimen and femad.Curve.")
    names = [item.name for item in items]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f'Two experiments are named "{name}". Give each its own name.')
    return items


def checked(
    model: Model | Parameters, experiments: Experiment | Sequence[Experiment]
) -> tuple[Parameters, list[Experiment]]:
    """A user's arguments in one form. The extras have not yet acted on the experiments."""
    parameters = as_parameters(model)
    items = as_list(experiments)
    names = [item.name for item in items]
    for name in parameters.extras:
        if name not in names:
            raise InputError(f'"{name}" has extras, but is no experiment. {suggest(name, names)}')
    return parameters, [
        for_model(item, parameters.model) if isinstance(item, Specimen) else item for item in items
    ]


def with_maps_applied(
    parameters: Parameters, experiments: Sequence[Experiment]
) -> tuple[Parameters, list[Experiment]]:
    """Maps are not trained with the laws. They go into the meshes, and the other extras stay."""
    mapped = []
    other_extras = {}
    for experiment in experiments:
        extras = parameters.extras.get(experiment.name, ())
        mapped.append(experiment.with_extras([extra for extra in extras if extra.is_map]))
    for name, extras in parameters.extras.items():
        others = [extra for extra in extras if not extra.is_map]
        if others:
            other_extras[name] = others
    return Parameters(parameters.model, other_extras), mapped


def with_maps_restored(trained: Parameters, given: Parameters) -> Parameters:
    """`trained` in the form of `given`: with its maps, and as a lone law if it was one."""
    extras = {}
    for name in {**given.extras, **trained.extras}:
        maps = [extra for extra in given.extras.get(name, ()) if extra.is_map]
        extras[name] = (*maps, *trained.extras.get(name, ()))
    return Parameters(like_model(given.model, trained.laws), extras)


def extras_of_tests(parameters: Parameters, experiments: Sequence[Experiment]) -> list[str]:
    """The extras that no training experiment determines, by their names in `fixed`."""
    return [
        f"{experiment.name}.{extra.name}"
        for experiment in experiments
        if not experiment.trains
        for extra in parameters.extras.get(experiment.name, ())
    ]
