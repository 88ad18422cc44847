"""`train`: a whole training run as one pure function."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from femad._errors import InputError
from femad.learn.experiments.lists import (
    Experiment,
    checked,
    extras_of_tests,
    for_training,
    specimens_in,
    with_maps_applied,
    with_maps_restored,
)
from femad.learn.experiments.parameters import Parameters
from femad.learn.pure.epoch import Descent, Epoch
from femad.learn.pure.forward import States
from femad.learn.pure.loss import Loss, check_complete, prior_of, weightings_of
from femad.learn.pure.softplus import Softplus
from femad.learn.pure.space import Bounds, Space, as_names
from femad.learn.solvers.paths import unsolved
from femad.models.law import Model

if TYPE_CHECKING:
    import optax

Trained = TypeVar("Trained", bound=Model | Parameters)


def train(
    model: Trained,
    experiments: Experiment | Sequence[Experiment],
    optimiser: "optax.GradientTransformation",
    epochs: int,
    *,
    loss: Loss = Loss(),
    frozen: Collection[str] = (),
    fixed: Collection[str] = (),
    bounds: Bounds | None = None,
) -> tuple[Trained, Float[Array, " epochs"]]:
    """Descend on the loss in one `lax.scan`. It works under `jax.jit` and `jax.vmap`.

    Each epoch solves every specimen from its last equilibria, and makes one update. The optimiser
    sees one vector of raw weights, and a softplus keeps each parameter's sign. Unlike `fit`, this
    seeks no starting guess, removes no terms, and doesn't judge whether it has converged.

    Args:
        model: The starting law, laws by material name, or `Parameters` with extras.
        experiments: Specimens and curves. Those whose role is `"test"` add nothing.
        optimiser: Any optax optimiser, such as `optax.adam(0.02)`.
        epochs: The number of updates.
        loss: How the misfits add up, and what solves the specimens.
        frozen: As in `fit`.
        fixed: As in `fit`.
        bounds: As in `fit`.

    Returns:
        The trained model in the form in which it was given, and the loss before each update.
        The loss is NaN where a solve failed. The parameters then go halfway back to the last ones
        that could be solved, and those are the result if the last epoch failed.
    """
    check_complete(loss)
    given, experiments = checked(model, experiments)
    start, experiments = with_maps_applied(given, experiments)
    training = for_training(experiments)
    _check_run(training, optimiser, epochs)
    space = Space(start, frozen, [*as_names(fixed), *extras_of_tests(start, experiments)], bounds)
    epoch = Epoch(
        optimiser=optimiser,
        softplus=Softplus.of(space),
        template=start,
        held={},
        experiments=training,
        weightings=weightings_of(loss, training),
        prior=prior_of(loss, start, training),
        solver=loss.solver,
        moves_knees=loss.robust,
    )
    trained, losses = _scan(epoch, int(epochs))
    result: Any = with_maps_restored(trained, given)
    return result if isinstance(model, Parameters) else result.model, losses


def _check_run(training: Sequence[Experiment], optimiser: Any, epochs: Any) -> None:
    import optax

    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            f"train takes an optax optimiser, such as optax.adam(0.02), and not "
            f"{type(optimiser).__name__}. femad's own optimisers are for fit."
        )
    if not isinstance(epochs, int | np.integer) or epochs < 1:
        raise InputError(
            f"epochs must be a positive whole number, but is {epochs}. Under jit, make it static."
        )
    if not training:
        raise InputError('There is nothing to train: give an experiment the role "train".')
    for specimen in specimens_in(training):
        if specimen.learn:
            raise InputError(
                f'Specimen "{specimen.name}" asks for a map, which only fit learns. Pass the '
                "parameters of its fit as the model, or leave out learn=."
            )


@eqx.filter_jit
def _scan(epoch: Epoch, epochs: int) -> tuple[Parameters, Float[Array, " epochs"]]:
    def advance(carry: tuple[Descent, States], _: None) -> tuple[tuple[Descent, States], Array]:
        descent, states, terms = epoch(*carry)
        return (descent, states), sum(terms.values(), jnp.zeros(()))

    raw = jnp.asarray(epoch.softplus.raw(epoch.softplus.start))
    first = Descent(raw=raw, safe=raw, optimiser_state=epoch.optimiser.init(raw))
    from_rest = {
        each.name: unsolved(each.mesh, each.steps) for each in specimens_in(epoch.experiments)
    }
    (last, _), losses = jax.lax.scan(advance, (first, from_rest), length=epochs)
    return epoch.parameters(jnp.where(jnp.isnan(losses[-1]), last.safe, last.raw)), losses
