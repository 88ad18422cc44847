"""Whether the experiments can determine the laws at all."""

from collections.abc import Sequence

import numpy as np

from femad._errors import InputError
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.lists import Experiment, specimens_in
from femad.learn.experiments.parameters import priors_of_extras
from femad.learn.experiments.specimen import Specimen
from femad.learn.experiments.stacking import random_state
from femad.learn.pure.loss import Loss
from femad.learn.pure.space import Space


def check_trainable(space: Space, experiments: Sequence[Experiment], loss: Loss = Loss()) -> None:
    training = [experiment for experiment in experiments if experiment.trains]
    if not training or not space.free.any():
        raise InputError(
            'There is nothing to train: give an experiment with a measured force the role "train", '
            "and leave a law unfrozen."
        )
    made_of = {each.name: set(materials_of(each, space.templates)) for each in training}
    for name in space.trained:
        if not any(name in materials for materials in made_of.values()):
            raise InputError(
                f'No training experiment contains the material "{name}". '
                "Add one, or remove the material."
            )
    _check_noise(space, training, loss)
    _check_scales(space, training, made_of)


def _check_noise(space: Space, training: Sequence[Experiment], loss: Loss) -> None:
    counted = [
        measurement
        for experiment in training
        for measurement in experiment.measurements
        if measurement.weight and measurement.peer is None
    ]
    unstated = [measurement.label for measurement in counted if measurement.noise is None]
    if unstated and len(unstated) < len(counted):
        raise InputError(
            f"State the noise of every observation or of none. It is missing for {unstated}."
        )
    if unstated and (loss.priors or priors_of_extras(space.template)):
        raise InputError(f"A prior weighs against the noise, so state that of {unstated}.")


def _check_scales(
    space: Space, training: Sequence[Experiment], made_of: dict[str, set[str]]
) -> None:
    """A material's scale follows from a force, or from a known material in the same specimen."""
    is_held = space.is_modulus & (space.start != 0) & ~space.trainable
    known = {
        name
        for name, span in space.slices.items()
        if name not in space.trained or is_held[span].any()
    }
    without_force = {each.name for each in specimens_in(training) if not _shows_stiffness(each)}
    # A scale passes from specimen to specimen, at least one further in each round.
    for _ in training:
        for name, materials in made_of.items():
            if name not in without_force or materials & known:
                known |= materials
    for name in space.trained:
        if name not in known:
            raise InputError(
                f'No force was measured on the material "{name}". Under prescribed displacements, '
                "a law twice as stiff deforms just the same, so its scale can't be found. Add a "
                "force or a stress curve, or freeze the material."
            )


def _shows_stiffness(specimen: Specimen) -> bool:
    """A user's own observation is tried on two states that differ only in their stress."""
    state = random_state(specimen.mesh)
    pressure, reactions = (2 * np.asarray(field) for field in state[1:])
    stiffer = state._replace(pressure=pressure, reactions=reactions)
    for observation in specimen.observations:
        if not observation.weight:
            continue
        if observation._degrees is not None:
            shows_it = bool(observation._degrees[0])
        else:
            predicted = observation.predict(state), observation.predict(stiffer)
            shows_it = not np.array_equal(*predicted, equal_nan=True)
        if shows_it:
            return True
    return specimen.is_loaded
