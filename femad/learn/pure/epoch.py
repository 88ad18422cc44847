"""One epoch of gradient descent, as a pure function. `train`, `Adam` and `Optax` all run it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from femad._arrays import constant, replaced, tree_where
from femad.adjoint.implicit import ReverseMode
from femad.fem.boundary import at_step
from femad.fem.step import State
from femad.learn.experiments.lists import Experiment, curves_in, specimens_in
from femad.learn.experiments.parameters import AbstractExtra, Parameters
from femad.learn.experiments.specimen import Specimen, intervals_in
from femad.learn.pure.forward import States, forward
from femad.learn.pure.loss import PRIOR, half_squares, with_knees
from femad.learn.pure.priors import Prior
from femad.learn.pure.softplus import Raw, Softplus
from femad.learn.pure.space import in_fixed_order, parameters_from
from femad.learn.pure.weighting import Weightings
from femad.learn.solvers.backend import member
from femad.learn.solvers.finite_elements import is_built_in
from femad.learn.solvers.interface import AbstractForwardSolver

if TYPE_CHECKING:
    import optax

Terms = dict[str, Float[Array, ""]]
"""Each term of the loss, by its label."""


class Descent(NamedTuple):
    """What passes from one update to the next.

    Attributes:
        raw: The raw weights.
        safe: The last raw weights at which the loss and its gradient were finite.
        optimiser_state: That of the optax optimiser.
    """

    raw: Raw
    safe: Raw
    optimiser_state: PyTree


class Epoch(eqx.Module):
    """A pass through the data.

    Attributes:
        optimiser: It turns gradients by the raw weights into updates.
        softplus: It turns raw weights into the vector of parameters.
        template: The parameters whose structure that vector has.
        held: By experiment, further extras that are not trained.
        experiments: Those that train.
        weightings: Those of their measurements.
        prior: The priors and penalties.
        solver: What solves the specimens, or None for `femad.solve` with its defaults.
        moves_knees: Whether each evaluation sets the knees of a robust loss anew.
        each_step: Whether each load step and each curve gets its own update, as in the paper.
    """

    optimiser: "optax.GradientTransformation"
    softplus: Softplus
    template: Parameters = eqx.field(converter=in_fixed_order)
    held: Mapping[str, Sequence[AbstractExtra]]
    experiments: Sequence[Experiment]
    weightings: Weightings
    prior: Prior
    solver: AbstractForwardSolver | None
    moves_knees: bool = False
    each_step: bool = False

    def __call__(self, descent: Descent, guesses: States) -> tuple[Descent, States, Terms]:
        """The terms are those from before each update. They are NaN if any update failed."""
        if not self.each_step:
            return self._update(descent, self.experiments, self.weightings, guesses, 1.0)
        prior_share = 1 / updates_in(self.experiments, self.template)
        states: States = {}
        totals: Terms = {}
        for experiment in [*specimens_in(self.experiments), *curves_in(self.experiments)]:
            if isinstance(experiment, Specimen) and _has_own_steps(experiment, self.template):
                outcome = self._update_by_steps(descent, experiment, guesses, prior_share)
            else:
                outcome = self._update(descent, [experiment], self.weightings, guesses, prior_share)
            descent, solved, terms = outcome
            states |= solved
            totals |= {label: totals.get(label, 0.0) + term for label, term in terms.items()}
        return descent, states, totals

    def parameters(self, raw: Raw) -> Parameters:
        return parameters_from(self.template, self.held, self.softplus.values(raw))

    def _update_by_steps(
        self, descent: Descent, specimen: Specimen, guesses: States, prior_share: float
    ) -> tuple[Descent, States, Terms]:
        labels = [measurement.label for measurement in specimen.measurements]

        def update(descent: Descent, step: Any) -> tuple[Descent, tuple[State, Terms]]:
            def at_this_step(array: Any) -> Array:
                return jnp.asarray(array)[step][None]

            one_step = replaced(specimen, bc=at_step(specimen.bc, step), time=None)
            weightings = {
                label: self.weightings[label]._replace(
                    measured=at_this_step(self.weightings[label].measured),
                    scale=at_this_step(self.weightings[label].scale),
                )
                for label in labels
            }
            guess = {specimen.name: jax.tree.map(at_this_step, guesses[specimen.name])}
            descent, states, terms = self._update(
                descent, [one_step], weightings, guess, prior_share
            )
            return descent, (member(states[specimen.name], 0), terms)

        if is_built_in(self.solver):
            descent, (states, terms) = jax.lax.scan(update, descent, jnp.arange(specimen.steps))
        else:
            descent, (states, terms) = _scan_in_python(update, descent, specimen.steps)
        return descent, {specimen.name: states}, jax.tree.map(jnp.sum, terms)

    def _update(
        self,
        descent: Descent,
        experiments: Sequence[Experiment],
        weightings: Weightings,
        guesses: States,
        prior_share: float,
    ) -> tuple[Descent, States, Terms]:
        """One update, on the part of the loss that these experiments and this share make."""

        def loss(raw: Raw) -> tuple[Array, tuple[States, Terms]]:
            parameters = self.parameters(raw)
            predicted, states = forward(
                parameters, experiments, self.solver, guesses, ReverseMode()
            )
            current = weightings
            if self.moves_knees:
                current = with_knees(weightings, experiments, predicted)
            terms = {label: half_squares(current[label](predicted[label])) for label in predicted}
            prior = self.prior.residuals(parameters)
            if prior.size:
                terms[PRIOR] = prior_share * half_squares(prior)
            return sum(terms.values(), jnp.zeros(())), (constant(states), terms)

        (value, (states, terms)), gradient = jax.value_and_grad(loss, has_aux=True)(descent.raw)
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        # A line search, as in `optax.lbfgs`, evaluates the loss again.
        keywords = {"value": value, "grad": gradient, "value_fn": lambda raw: loss(raw)[0]}
        descent = self._moved(descent, gradient, is_finite, keywords)
        states = tree_where(is_finite, states, {name: guesses[name] for name in states})
        return (
            descent,
            states,
            {k: jnp.where(is_finite, term, jnp.nan) for k, term in terms.items()},
        )

    def _moved(
        self, descent: Descent, gradient: Raw, is_finite: Bool[Array, ""], keywords: dict[str, Any]
    ) -> Descent:
        """After a failed solve, the weights go halfway back to the last that could be solved."""
        import optax

        update = optax.with_extra_args_support(self.optimiser).update
        change, optimiser_state = update(gradient, descent.optimiser_state, descent.raw, **keywords)
        onwards = Descent(
            raw=self.softplus.within_bounds(descent.raw + jnp.asarray(change)),
            safe=descent.raw,
            optimiser_state=optimiser_state,
        )
        backwards = descent._replace(raw=(descent.raw + descent.safe) / 2)
        return tree_where(is_finite, onwards, backwards)


def updates_in(experiments: Sequence[Experiment], parameters: Parameters) -> int:
    """How many updates an epoch has, if each independent load step and each curve gets one."""
    return sum(
        each.steps if isinstance(each, Specimen) and _has_own_steps(each, parameters) else 1
        for each in experiments
    )


def _has_own_steps(specimen: Specimen, parameters: Parameters) -> bool:
    """Whether the specimen's load steps are independent of each other."""
    return intervals_in(specimen, parameters.laws) is None


def _scan_in_python(function: Callable, carry: PyTree, count: int) -> tuple[PyTree, PyTree]:
    """`lax.scan` over `range(count)`, for a user's solver, which need not work under `jit`."""
    outputs = []
    for index in range(count):
        carry, output = function(carry, index)
        outputs.append(output)
    return carry, jax.tree.map(lambda *arrays: jnp.stack(arrays), *outputs)
