"""Whether the experiments can determine the laws at all."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from femad._errors import InputError
from femad.fem.step import State
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.lists import Experiment, specimens_in
from femad.learn.experiments.specimen import Specimen
from femad.learn.pure.loss import Loss
from femad.learn.pure.space import Space


def check_trainable(space: Space, experiments: Sequence[Experiment], loss: Loss = Loss()) -> None:
    training = [experiment for experiment in experiments if experiment.trains]
    if not training or not space.free.any():
        raise InputError(
            'There is nothing to train: give an experiment with a measured force the role "train", '
            "and leave a law unfrozen."
        )
    made_of = {
        experiment.name: set(materials_of(experiment, space.templates)) for experiment in training
    }
    for name in set(space.trained).difference(*made_of.values()):
        raise InputError(
            f'No training experiment contains the material "{name}". '
            "Add one, or remove the material."
        )
    counted = [
        m for experiment in training for m in experiment.measurements if m.weight and m.peer is None
    ]
    silent = [seen.label for seen in counted if seen.noise is None]
    if silent and len(silent) < len(counted):
        raise InputError(
            f"State the noise of every observation or of none. It is missing for {silent}."
        )
    extras = (extra for extras in space.template.extras.values() for extra in extras)
    if silent and (loss.priors or any(extra._prior() is not None for extra in extras)):
        raise InputError(f"A prior weighs against the noise, so state that of {silent}.")

    # A material's scale follows from a force, or from a known material in the same specimen.
    held = space.is_modulus & (space.start != 0) & ~space.trainable
    known = {
        name for name, span in space.slices.items() if name not in space.trained or held[span].any()
    }
    blind = {specimen.name for specimen in specimens_in(training) if not _shows_stiffness(specimen)}
    for _ in training:
        known = known.union(
            *(
                materials
                for name, materials in made_of.items()
                if name not in blind or materials & known
            )
        )
    for name in (name for name in space.trained if name not in known):
        raise InputError(
            f'No force was measured on the material "{name}". Under prescribed displacements, a '
            "law twice as stiff deforms just the same, so its scale can't be found. Add a force "
            "or a stress curve, or freeze the material."
        )


def _shows_stiffness(specimen: Specimen) -> bool:
    """A user's own observation is tried on two states that differ only in their stress."""
    nodes, cells = specimen.mesh.points.shape, len(specimen.mesh.cells)
    rng = np.random.default_rng(0)
    u, p, f = (rng.uniform(0.01, 0.02, shape) for shape in (nodes, cells, nodes))
    for seen in (seen for seen in specimen.observations if seen.weight):
        if seen._degrees is None:
            states = (State._make(map(jnp.asarray, (u, k * p, k * f))) for k in (1, 2))
            if not np.array_equal(*map(seen.predict, states), equal_nan=True):
                return True
        elif seen._degrees[0]:
            return True
    return specimen.is_loaded
