"""`fit`: from experiments to laws."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from femad._errors import InputError, SolveError, suggest
from femad._threads import ThreadPool
from femad.learn.checks import check_trainable
from femad.learn.errors.repeats import Repeats
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.lists import Experiment, checked, specimens_in
from femad.learn.experiments.parameters import AbstractExtra, Parameters
from femad.learn.infer.bounds import limit_runaways, on_bounds
from femad.learn.infer.discovery import Candidate, Discovery
from femad.learn.infer.discretisation import mesh_errors
from femad.learn.infer.maps import Map
from femad.learn.infer.phases import with_maps
from femad.learn.infer.uncertainty import Uncertainty, estimate
from femad.learn.infer.verdict import Remark, Verdict, judge
from femad.learn.infer.weights import by_noise
from femad.learn.optimise.descent import Optax
from femad.learn.optimise.levenberg import LevenbergMarquardt
from femad.learn.optimise.optimiser import AbstractOptimiser
from femad.learn.optimise.start import starting_guess
from femad.learn.optimise.training import Progress, Training
from femad.learn.problem.problem import Problem
from femad.learn.pure.loss import Loss, Losses
from femad.learn.pure.space import Bounds, Space
from femad.learn.simulation.door import sharing_cores
from femad.learn.simulation.predict import (
    Prediction,
    predictions,
    trained_ranges,
    with_maps_applied,
)
from femad.learn.solvers.forward import AbstractForwardSolver, FiniteElements
from femad.models.coverage import Range
from femad.models.files import Stored, write_model
from femad.models.law import AbstractLaw, Model
from femad.models.laws.fibres import unfolded
from femad.models.parameters import stiffer
from femad.models.traits import is_isotropic

if TYPE_CHECKING:
    import optax

Optimiser: TypeAlias = "AbstractOptimiser | optax.GradientTransformation"


class Method(NamedTuple):
    """How a fit was made."""

    stages: Sequence[AbstractOptimiser]
    loss: Loss
    discover: Discovery | None
    held: dict[str, list[str]]  # by material, the parameters that were not trained


@dataclass(frozen=True)
class Fit:
    """The outcome of training.

    Attributes:
        model: The trained law, or dict of laws, in the form in which it was given.
        laws: The same, always by material name.
        converged: Whether the last optimiser met its tolerance.
        history: Each term of the loss, at the start and after every iteration.
        predictions: Of every experiment, by name.
        trained_range: By material, the largest covered stretch in each standard test, and along
            each fibre, and the factors by which the volume grew and shrank.
        candidates: The error against the number of terms.
        uncertainty: Intervals and bands, unless they were switched off.
        maps: By specimen name, the stiffness or the phases that were learned.
        extras: By experiment name, its trained extras. A map is one of them, and so is the
            `Factor` of a repeat, by which it is stiffer than the typical specimen.
    """

    model: Model
    laws: dict[str, AbstractLaw]
    converged: bool
    history: list[Losses]
    predictions: dict[str, Prediction]
    trained_range: dict[str, Range]
    candidates: list[Candidate]
    uncertainty: Uncertainty | None
    maps: dict[str, Map] = field(default_factory=dict)
    extras: dict[str, tuple[AbstractExtra, ...]] = field(default_factory=dict)
    _remarks: Sequence[Remark] = ()
    _repeats: Repeats = field(default_factory=lambda: Repeats({}, {}, {}))
    _by_noise: Loss = field(default_factory=Loss)
    _method: Method | None = None

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the laws are good, doubtful or poor, and why."""
        outcome = self.laws, self.predictions, self.trained_range, self.converged
        return judge(*outcome, self._remarks, self._repeats.scatter)

    @property
    def scatter(self) -> dict[str, float]:
        """By material, the standard deviation of the log of a specimen's stiffness.

        It is there for the materials whose repeats differ by more than their noise.
        """
        return {
            name: scatter.deviation
            for name, scatter in self._repeats.scatter.items()
            if scatter.is_clear
        }

    def own_model(self, experiment: str) -> Model:
        """The model of one experiment. For a repeat, that is the typical one times its factor."""
        if experiment not in self.predictions:
            raise InputError(
                f'There is no experiment "{experiment}". {suggest(experiment, self.predictions)}'
            )
        extras = self.extras.get(experiment, ())
        factor = math.prod(float(extra.value) for extra in extras if extra.name == "factor")
        laws = {name: stiffer(law, factor) for name, law in self.laws.items()}
        return laws if isinstance(self.model, Mapping) else next(iter(laws.values()))

    def log_density(self, model: Model | Parameters) -> Float[Array, ""]:
        """The log of the posterior density of other laws, up to a constant, for a sampler.

        It is minus the loss that weighs each value by its estimated error, with any priors.

        Args:
            model: Like `model`, or `Parameters` if the extras are to change too.
        """
        given = model if isinstance(model, Parameters) else Parameters(model, self.extras)
        # The experiments have their maps already.
        extras = {name: [e for e in group if not e.is_map] for name, group in given.extras.items()}
        experiments = [prediction.experiment for prediction in self.predictions.values()]
        return -self._by_noise(Parameters(given.model, extras), experiments)

    @property
    def parameters(self) -> Parameters:
        """The model with its extras, for `Loss`, `predict` or a further `fit`."""
        return Parameters(self.model, self.extras)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a model file, with the trained range and all that the bands need."""
        write_model(path, self._stored)

    @property
    def _stored(self) -> Stored:
        """Its origin has what a table or an export must say beside the laws."""
        origin: dict[str, Any] = {"verdict": self.verdict.grade}
        origin["fixed"] = self._method.held if self._method else {}
        for specimen in specimens_in([each.experiment for each in self.predictions.values()]):
            for name in materials_of(specimen, self.laws) if specimen.trains else ():
                turns = specimen.mesh.frames is not None and not is_isotropic(self.laws[name])
                for key in ["stiffness_map"] * specimen.has_map + ["local_axes"] * turns:
                    origin[key] = sorted({*origin.get(key, ()), name})
        spreads = dict(self.uncertainty._spreads) if self.uncertainty else {}
        return Stored(self.laws, self.trained_range, origin, spreads)

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def loss(self) -> float:
        return sum(self.history[-1].values())


def fit(
    model: Model | Parameters,
    experiments: Experiment | Sequence[Experiment],
    *,
    optimiser: "Optimiser | Sequence[Optimiser]" = LevenbergMarquardt(),
    loss: Loss = Loss(),
    discover: Discovery | None = Discovery(),
    uncertainty: bool = True,
    frozen: Collection[str] = (),
    fixed: Collection[str] = (),
    bounds: Bounds | None = None,
    rescale: bool = True,
    repeats: bool = True,
    solver: AbstractForwardSolver = FiniteElements(),
    callback: Callable[[Progress], None] | None = None,
    resume: Mapping[str, np.ndarray] | None = None,
) -> Fit:
    """Train a law, or a dict of laws, on specimens and curves.

    Args:
        model: The starting law, laws by material name, or `Parameters` with extras.
        experiments: Specimens and curves. Those whose role is `"test"` are only predicted.
        optimiser: One, or several to run in turn, such as `[Adam(), LBFGS()]`.
        loss: How the misfits add up.
        discover: How terms are chosen; `None` leaves them all free.
        uncertainty: Whether to estimate intervals and bands.
        frozen: The names of materials that are known, and not trained.
        fixed: Parameters that keep their values, such as `"jm"`, `"rubber.jm"` or `"alpha[0]"`.
        bounds: `(low, high)` by such names. `None` leaves that end as it is: by default a
            parameter keeps its sign.
        rescale: Whether the laws are first scaled to the measured force, and kept from overflow.
        repeats: Whether repeats of a test get a factor each, if they differ by more than noise.
        solver: What solves the specimens.
        callback: Called with the `Progress` after each iteration.
        resume: A `Progress.checkpoint` of the same fit, to carry on from.

    Returns:
        The trained laws, with their predictions and uncertainty.
    """
    given, experiments = checked(model, experiments)
    extras = {
        name: [e for e in group if not e.is_estimated] for name, group in given.extras.items()
    }
    for experiment in specimens_in(experiments):
        named = [extra.name for extra in extras.get(experiment.name, ())]
        if experiment.trains and (
            more := [extra for extra in experiment._unknowns if extra.name not in named]
        ):
            extras[experiment.name] = [*extras.get(experiment.name, ()), *more]
    given, stages = Parameters(given.model, extras), _stages(optimiser, loss)
    check_trainable(
        Space(with_maps_applied(given, experiments)[0], frozen, fixed), experiments, loss
    )
    mapped, maps = with_maps(given, experiments, frozen, solver)
    start, experiments = with_maps_applied(mapped, experiments)
    present = {
        name for test in experiments if test.trains for name in materials_of(test, start.laws)
    }
    frozen = {*frozen, *start.laws.keys() - present}  # a map may find that a material is absent
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    for experiment in (test for test in experiments if not test.trains):
        fixed += [
            f"{experiment.name}.{extra.name}" for extra in start.extras.get(experiment.name, ())
        ]
    space = Space(start, frozen, fixed, bounds)
    problem = Problem.of(loss, space, experiments, solver)
    remarks, candidates, rivals, bands = [], [], [], None

    with sharing_cores(problem.all_simulations), ThreadPool(1) as aside:
        for run in problem.simulations[:1]:
            with suppress(Exception):  # it comes again where it matters, with its place
                run.compile_kernels(space.laws(space.start))
        rehearse = isinstance(stages[0], LevenbergMarquardt)
        training = Training(problem, starting_guess(problem, rescale, rehearse), callback)
        prunes, last = discover is not None and bool(space.slots), stages[-1]
        first = last._before_pruning() if prunes and problem.simulations else last
        training.run([*stages[:-1], first], resume)
        with _optional("The errors were not estimated", remarks):
            training.calibrate(first, repeats)
        # A mesh's error hardly depends on which terms stay, and their search leaves a core idle.
        errors = aside.submit(mesh_errors, training.problem, training.best) if uncertainty else None
        if discover is not None and prunes:
            with _optional("No terms were removed", remarks):
                unpruned = np.sqrt(training.best.loss / training.problem.size)
                candidates, rivals = training.prune(discover)
                if discover.solver is not None:
                    error = np.sqrt(training.best.loss / training.problem.size)
                    text = (
                        f"With terms that {discover.solver} has built in, the error is {error:.2%}"
                    )
                    remarks.append(Remark("good", f"{text}. With all terms it is {unpruned:.2%}."))
                training.calibrate(LevenbergMarquardt(), repeats)
        if (
            first is not last
            and training.converged
            and not any(candidate.chosen for candidate in candidates)
        ):
            training.polish(last)
        training.best, runaways = limit_runaways(training.problem, training.best)
        best, problem = training.finish(), training.problem
        trained = jax.tree.map(_on_device, problem.space.parameters(best.values))
        laws = {name: unfolded(trained.laws[name]) for name in start.laws}
        solved = {run.specimen.name: path for run, path in zip(problem.simulations, best.states)}
        predicted = predictions(trained, experiments, problem.all_simulations, solved)
        ranges = {k: v for k, v in trained_ranges(predicted).items() if k not in frozen}
        with _optional("The bounds were not checked", remarks):
            remarks += runaways + on_bounds(problem, best)
        spread = training.repeats() if repeats else Repeats({}, {}, {})
        if errors:
            with _optional("There are no intervals", remarks):
                learned = [
                    name for name, learned_map in maps.items() if learned_map.phases is not None
                ]
                bands = estimate(
                    problem, best, predicted, ranges, rivals, errors.result(), spread, learned
                )
                remarks += bands._remarks
    extras = {name: tuple(e for e in group if e.is_map) for name, group in mapped.extras.items()}
    extras |= {name: (*extras.get(name, ()), *group) for name, group in trained.extras.items()}
    final = laws if isinstance(given.model, Mapping) else next(iter(laws.values()))
    outcome = training.converged, training.history, predicted, ranges, candidates, bands
    held = {
        name: [
            key for (owner, key), free in zip(space.names, space.free) if owner == name and not free
        ]
        for name in laws
    }
    beside = remarks, spread, by_noise(problem, best), Method(stages, loss, discover, held)
    return Fit(final, laws, *outcome, maps, extras, *beside)


@contextmanager
def _optional(consequence: str, remarks: list[Remark]) -> Iterator[None]:
    """A calculation beside the fit may fail, but must not cost the trained laws."""
    try:
        yield
    except (SolveError, np.linalg.LinAlgError, MemoryError, jax.errors.JaxRuntimeError) as error:
        remarks.append(Remark("doubtful", f"{consequence}, because a calculation failed: {error}"))


def _on_device(leaf: object) -> object:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


def _stages(optimiser: Any, loss: Loss) -> list[AbstractOptimiser]:
    def stage(given: Any) -> AbstractOptimiser:
        if isinstance(given, AbstractOptimiser):
            return given
        import optax

        if not isinstance(given, optax.GradientTransformation):
            raise refusal
        return Optax(given)

    refusal = InputError("optimiser must be one of femad's, an optax one, or a list of those.")
    # An optax optimiser is a named tuple.
    is_one = hasattr(optimiser, "init") or not isinstance(optimiser, Iterable)
    if not (stages := list(map(stage, [optimiser] if is_one else optimiser))):
        raise refusal
    # A robust loss learns what is typical from the residuals, so it needs a second round.
    return stages + stages[-1:] * loss.robust
