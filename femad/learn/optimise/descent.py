"""The paper's Adam, and any optimiser from optax. Both run the compiled epochs of `train`."""

import functools
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from femad._errors import FemadError
from femad.learn.optimise.optimiser import AbstractOptimiser, Iterate, Iterations, Memory
from femad.learn.optimise.stationary import lower_point
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.pure.epoch import Descent, Epoch, updates_in
from femad.learn.pure.forward import States
from femad.learn.pure.loss import PRIOR, Losses
from femad.learn.pure.softplus import Softplus
from femad.learn.simulation.simulation import by_step
from femad.learn.solvers.paths import takes_single_steps

if TYPE_CHECKING:
    import optax

_MOST_AT_ONCE = 1024
"""The most epochs in one compiled call, which must reserve room for the losses of each."""

_STRICTER = 100.0
"""The tolerance falls by this factor after a pause that was no minimum, since each test of a
minimum linearises the specimens."""


class Adam(AbstractOptimiser):
    """Algorithm 1 of the paper: one Adam update for each load step of each specimen.

    Args:
        epochs: The most passes through the data.
        base_rate: The lowest rate.
        peak_rate: The highest.
        step_size: The epochs in which the rate climbs, and then falls back.
        rtol: Training stops when an epoch changes the loss by less than this part of it, and a
            Gauss-Newton step would gain nothing either.
    """

    epochs: int = 300
    base_rate: float = 1e-4
    peak_rate: float = 0.05
    step_size: int = 15
    rtol: float = 1e-6
    _tests_its_minimum = True

    def init(self, problem: Problem, start: Evaluation) -> Memory:
        return self._as_optax(problem).init(problem, start)

    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        return self._as_optax(problem).step(problem, current, memory)

    def _iterations(self, problem: Problem, iterate: Iterate, is_watched: bool) -> Iterations:
        if type(self).step is not Adam.step:
            return super()._iterations(problem, iterate, is_watched)
        return self._as_optax(problem)._iterations(problem, iterate, is_watched)

    def _as_optax(self, problem: Problem) -> "Optax":
        updates = updates_in(problem.experiments, problem.space.template)
        adam = _cyclic_adam(self.base_rate, self.peak_rate, self.step_size, updates)
        return Optax(adam, epochs=self.epochs, rtol=self.rtol, each_step=True)


@functools.cache
def _cyclic_adam(
    base_rate: float, peak_rate: float, step_size: int, updates_an_epoch: int
) -> "optax.GradientTransformation":
    """It is cached, because each new transformation would be compiled again."""
    import optax

    def rate(update: Any) -> Any:
        epoch = update // updates_an_epoch
        phase = (epoch % (2 * step_size)).astype(float) / step_size
        return peak_rate - (peak_rate - base_rate) * abs(phase - 1)

    return optax.adam(rate)


class Optax(AbstractOptimiser):
    """Any optax optimiser.

    After a failed solve it goes halfway back to the last parameters that could be solved.

    Args:
        transformation: Such as `optax.adabelief(0.05)`.
        epochs: The most passes through the data.
        rtol: Training stops when an epoch changes the loss by less than this part of it, and a
            Gauss-Newton step would gain nothing either.
        each_step: Whether it updates after every load step, or once an epoch.
    """

    transformation: "optax.GradientTransformation"
    epochs: int = 300
    rtol: float = 1e-6
    each_step: bool = False
    _tests_its_minimum = True

    def init(self, problem: Problem, start: Evaluation) -> Memory:
        raw = np.asarray(Softplus.of(problem.space).raw(start.values))
        return as_memory(raw, self.transformation.init(raw), done=0, loss=np.inf) | {"safe": raw}

    def step(self, problem: Problem, current: Evaluation, memory: Memory) -> Iterate:
        return next(self._epochs(problem, current, memory, one_by_one=True))[0]

    def _iterations(self, problem: Problem, iterate: Iterate, is_watched: bool) -> Iterations:
        if type(self).step is not Optax.step or iterate.converged or iterate.stopped:
            return super()._iterations(problem, iterate, is_watched)
        return self._epochs(problem, iterate.evaluation, iterate.memory, one_by_one=is_watched)

    def _epochs(
        self, problem: Problem, current: Evaluation, memory: Memory, one_by_one: bool
    ) -> Iterations:
        """The number of epochs in a call doubles while calls are short, so Ctrl-C still works."""
        epoch = _epoch_of(problem, self.transformation, self.each_step)
        run = _runner_for(epoch, problem)
        optimiser_state = from_memory(self.transformation.init(memory["raw"]), memory)
        descent = Descent(raw=memory["raw"], safe=memory["safe"], optimiser_state=optimiser_state)
        carry = _Carry(descent, problem.by_name(current.states), np.asarray(memory["loss"], float))
        done = int(memory["done"])
        at_once = 1
        while True:
            started = time.perf_counter()
            wanted = max(min(at_once, self.epochs - done), 1)
            rtol = np.array(float(memory.get("rtol", self.rtol)))
            block = run(carry, np.array(wanted), rtol)
            carry = block.carry
            block = jax.tree.map(np.asarray, block)
            if not one_by_one and time.perf_counter() - started < 0.25:
                at_once = min(2 * at_once, _MOST_AT_ONCE)
            done += int(block.epochs)
            history = _history(block, _labels(problem), current.losses)
            iterate = self._iterate(problem, block, history[-1], done, memory)
            current = iterate.evaluation
            if iterate.converged and lower_point(problem, current, self.rtol) is not None:
                # The loss has only paused, as it does at a low rate. The next pause must be calmer.
                memory = iterate.memory | {"rtol": rtol / _STRICTER}
                iterate = iterate._replace(memory=memory, converged=False)
            yield iterate, [*history[:-1], current.losses]
            if iterate.converged or iterate.stopped:
                return

    def _iterate(
        self, problem: Problem, block: "_Block", losses: Losses, done: int, memory: Memory
    ) -> Iterate:
        """The states lag an update behind the values, as in the paper, until the last epoch."""
        descent, states, loss = block.carry
        at = Evaluation(
            values=block.values,
            states=[by_step(states[simulation.name]) for simulation in problem.simulations],
            losses=losses,
        )
        converged = bool(block.converged)
        stopped = done >= self.epochs
        if converged or stopped:
            at = _last_solvable(problem, at, block.safe_values)
        memory = memory | as_memory(descent.raw, descent.optimiser_state, done, float(loss))
        return Iterate(at, memory | {"safe": np.asarray(descent.safe)}, converged, stopped)


class _Carry(NamedTuple):
    """What passes from one epoch to the next."""

    descent: Descent
    states: States
    loss: Any


class _Block(NamedTuple):
    """What some epochs in a row give.

    Attributes:
        carry: It holds the last epoch's loss, which is NaN if a solve failed.
        epochs: How many epochs ran.
        converged: Whether the last changed the loss by less than the tolerance.
        terms: By label, the terms of the loss in each epoch.
        values: The parameters after the last update.
        safe_values: The last parameters that could be solved.
    """

    carry: _Carry
    epochs: Int[Array, ""]
    converged: Bool[Array, ""]
    terms: dict[str, Float[Array, " epochs"]]
    values: Any = None
    safe_values: Any = None


def _labels(problem: Problem) -> tuple[str, ...]:
    """Those of the loss's terms, in their order."""
    return (*problem.weightings, PRIOR) if problem.prior.rows else tuple(problem.weightings)


def _epoch_of(
    problem: Problem, transformation: "optax.GradientTransformation", each_step: bool
) -> Epoch:
    return Epoch(
        optimiser=transformation,
        softplus=Softplus.of(problem.space),
        template=problem.space.template,
        held=problem.space.held,
        experiments=problem.experiments,
        weightings=problem.weightings,
        prior=problem.prior.prior,
        solver=problem.solver,
        each_step=each_step,
    )


def _runner_for(epoch: Epoch, problem: Problem) -> Callable[[_Carry, Any, Any], _Block]:
    """A function of the carry, the most epochs and the tolerance."""
    labels = _labels(problem)
    laws = problem.space.templates
    if any(takes_single_steps(problem.solver, each.model(laws)) for each in problem.simulations):
        return functools.partial(_run_epochs, epoch, labels, _loop_once)
    arrays, rest = eqx.partition(epoch, eqx.is_array)
    on_device = eqx.combine(jax.device_put(arrays), rest)
    return functools.partial(_compiled_epochs, on_device, labels, jax.lax.while_loop)


def _run_epochs(
    epoch: Epoch, labels: tuple[str, ...], loop: Callable, carry: _Carry, most: Any, rtol: Any
) -> _Block:
    def advance(block: _Block) -> _Block:
        descent, states, terms = epoch(block.carry.descent, block.carry.states)
        loss = sum(terms.values(), jnp.zeros(()))
        return _Block(
            carry=_Carry(descent=descent, states=states, loss=loss),
            epochs=block.epochs + 1,
            converged=abs(loss - block.carry.loss) < rtol * loss,
            terms={
                label: block.terms[label].at[block.epochs].set(terms[label]) for label in labels
            },
        )

    def goes_on(block: _Block) -> Bool[Array, ""]:
        return (block.epochs < most) & ~block.converged

    room = {label: jnp.zeros(_MOST_AT_ONCE) for label in labels}
    first = _Block(carry=carry, epochs=jnp.zeros((), int), converged=jnp.array(False), terms=room)
    block = loop(goes_on, advance, first)
    descent = block.carry.descent
    return block._replace(
        values=epoch.softplus.values(descent.raw), safe_values=epoch.softplus.values(descent.safe)
    )


_compiled_epochs = eqx.filter_jit(_run_epochs)


def _loop_once(_: Callable, advance: Callable, first: _Block) -> _Block:
    """A user's solver need not work under `jit`, so its epochs run one by one."""
    return advance(first)


def _history(block: _Block, labels: tuple[str, ...], before: Losses) -> list[Losses]:
    """The losses of each epoch. One in which a solve failed repeats those of the one before."""
    columns = np.array([block.terms[label][: block.epochs] for label in labels])
    history = [before]
    for row, is_finite in zip(columns.T.tolist(), np.isfinite(columns).all(axis=0)):
        history.append(dict(zip(labels, row)) if is_finite else history[-1])
    return history[1:]


def _last_solvable(problem: Problem, at: Evaluation, safe_values: np.ndarray) -> Evaluation:
    with suppress(FemadError):
        solved = problem.evaluate(at.values, at)
        if np.isfinite(solved.loss):
            return solved
    return problem.evaluate(safe_values, at)


def as_memory(raw: Any, optimiser_state: PyTree, done: int, loss: float) -> Memory:
    leaves = jax.tree.leaves(optimiser_state)
    of_optax = {f"optax{index}": np.asarray(leaf) for index, leaf in enumerate(leaves)}
    return {"raw": np.asarray(raw), "done": np.array(done), "loss": np.array(loss), **of_optax}


def from_memory(like: PyTree, memory: Memory) -> PyTree:
    """The state of an optax optimiser, in the structure of `like`."""
    leaves, structure = jax.tree.flatten(like)
    return structure.unflatten([memory[f"optax{index}"] for index in range(len(leaves))])
