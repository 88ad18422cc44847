"""The starting guess: laws that can be solved, are as stiff as the data, and don't overflow."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from jaxtyping import Float, Int

from femad._arrays import replaced
from femad._errors import FemadError, InputError, SolveError
from femad.fem.boundary import at_step
from femad.fem.step import State
from femad.learn.experiments.lists import specimens_in
from femad.learn.experiments.specimen import Specimen
from femad.learn.optimise.levenberg import LevenbergMarquardt
from femad.learn.optimise.optimiser import Iterate
from femad.learn.optimise.scaling import scaled, stiffness_ratio
from femad.learn.optimise.virtual_work import VirtualWork
from femad.learn.problem.least_squares import minimise
from femad.learn.problem.problem import PRIOR, Evaluation, Problem
from femad.learn.problem.reduced import ReducedModel
from femad.learn.pure.space import Space
from femad.learn.simulation.simulation import Path
from femad.models.law import shear_modulus_at_rest
from femad.models.parameters import Mask, Vector
from femad.models.traits import trains_volume

_DECADES = 7  # of stiffness, which span a gel to a metal; and of a shape, either way
_OVERFLOW, _TAME = 1e9, 1e3  # stresses over the moduli: no solid's, and a stiffening solid's
_TURNS = 4  # first directions of the fibres; training covers the 22 degrees between
_EARLY = 4  # the first of this many parts of the load path
_FIRM = 0.1  # of its stiffness: the matrix that a law needs to be solved from rest
_STEPS, _ROUGH_GAIN = 40, 0.01  # in balancing the measured displacements
_EXPLAINED = 0.5  # of a plain law's squared imbalance: if more is left, it is noise
_ROUGHLY = LevenbergMarquardt(max_iterations=5, rtol=0.2)  # the fit proper does the rest
_FEW = 3  # load steps of a rehearsal: enough for a stress curve's slope, dip and upturn
_WORTH_REHEARSING = 5000  # cells times steps; fewer are solved in less time than it takes to set up
_REHEARSAL = LevenbergMarquardt(rtol=0.1, _is_rough=True)


def starting_guess(problem: Problem, rescale: bool, rehearse: bool = False) -> Evaluation:
    """`rehearse` trains large specimens on a few of their load steps first."""
    if not rescale:
        return _aimed(problem, _finite(_solvable(problem, problem.space.start, 0)))
    filmed = None
    with suppress(FemadError):
        filmed = _from_the_film(problem)
    if rehearse and (few := _few_steps(problem)) is not None:
        with suppress(FemadError):
            at = _first_guess(problem, few, filmed)
            if filmed is not None and at.values is filmed:
                few = few.but(free=_in_use(problem.space, filmed))
            at = _trained(few, at, _REHEARSAL)
            at = problem.solve(at.values, _between(problem, at), is_trial=True)
            if not is_useless(problem, at):
                return at
    return _first_guess(problem, problem, filmed)


def _first_guess(whole: Problem, problem: Problem, filmed: Vector | None) -> Evaluation:
    """For `problem`, which may hold only some load steps of the `whole`."""
    with suppress(FemadError):
        if filmed is not None and not is_useless(problem, at := problem.evaluate(filmed)):
            return at
    if (early := _homogeneous(whole) or _early_part(whole)) is not None:
        with suppress(FemadError):
            at = _trained(early, _aimed(early, _tame(early, early.space.start)), _ROUGHLY)
            if early.simulations:
                return _tame(problem, at.values)
            firm = ReducedModel(early, at).with_matrix(at.values, _FIRM)
            return _finite(_solvable(problem, firm, _DECADES))
    return _aimed(problem, _tame(problem, problem.space.start))


def _trained(problem: Problem, at: Evaluation, optimiser: LevenbergMarquardt) -> Evaluation:
    iterate = Iterate(at, optimiser.init(problem, at), False)
    while not (iterate.converged or iterate.stopped):
        iterate = optimiser.step(problem, iterate.evaluation, iterate.memory)
    return iterate.evaluation


def is_useless(problem: Problem, at: Evaluation) -> bool:
    """Whether the laws fit worse than no law at all."""
    return not at.loss - at.losses.get(PRIOR, 0.0) < problem.size


def _solvable(problem: Problem, values: Vector, stiffenings: int) -> Evaluation:
    """A dead load needs a law that can carry it."""
    try:
        return problem.evaluate(values)
    except SolveError as error:
        if not stiffenings or not any(run.specimen.is_loaded for run in problem.simulations):
            raise SolveError(f"The starting law can't be solved. {error}") from None
    return _solvable(problem, problem.space.scaled(values, 10.0), stiffenings - 1)


def _finite(at: Evaluation) -> Evaluation:
    if broken := [name for name, loss in at.losses.items() if not np.isfinite(loss)]:
        raise InputError(
            f"The starting law gives no finite value for {broken}. Change its parameters."
        )
    return at


def _matched(problem: Problem, values: Vector) -> Evaluation:
    first, space = _solvable(problem, values, _DECADES), problem.space
    if (space.is_modulus & space.free).any():
        with suppress(SolveError):
            first = scaled(problem, first, stiffness_ratio(problem, first))
            # Where nothing is in proportion to the stiffness, as in a tube, it is sought by trial.
            degrees = [seen.degree for group in problem.measurements.values() for seen in group]
            for factor in () if any(degrees) else (1 / 2, 2.0):
                while (other := scaled(problem, first, factor)).loss < 0.99 * first.loss:
                    first = other
    return first


def _tame(problem: Problem, values: Vector) -> Evaluation:
    """A law that locks or explodes within a curve gets the nearest shape that doesn't."""

    def stiffening(values: Vector) -> float:
        stresses = problem.of_curves(values, np.zeros(len(values), bool))
        moduli = np.abs(values[problem.space.is_modulus]).sum() or 1.0
        return np.nan_to_num(np.abs(stresses).max(initial=0.0) / moduli, nan=np.inf)

    for group in _other_shapes(problem, values) if stiffening(values) > _OVERFLOW else ():
        if options := [shape for shape in group if stiffening(shape) < _TAME]:
            values = options[0]
            break
    return _finite(_matched(problem, values))


def _other_shapes(problem: Problem, values: Vector) -> Iterator[list[Vector]]:
    """Each field of shapes ten times smaller and larger, then a hundred times, and so on."""
    space = problem.space
    fields = np.array([re.sub(r"\[\d+\]", "", " ".join(name)) for name in space.names])
    shapes = space.free & ~space.is_weight & ~space.is_extra
    masks = [*(fields == name for name in dict.fromkeys(fields[shapes])), shapes]
    for decade in range(1, _DECADES + 1):
        pairs = itertools.product(masks, (-decade, decade))
        yield [space.allowed(values * 10.0 ** (power * mask)) for mask, power in pairs]


def _aimed(problem: Problem, first: Evaluation) -> Evaluation:
    """A fibre that starts across the true one gets no weight, and then feels no pull to turn."""
    space = problem.space
    turned = _turned(space, first.values, _TURNS)

    def promise(option: Evaluation) -> float:
        model = ReducedModel(problem, option, last_only=True).thinned
        return model.minimise(option.values, space.free, 1e-5)[1]

    with suppress(SolveError):
        if turned:
            options = [] if np.array_equal(turned[0], first.values) else [first]
            plain = problem.evaluate(turned[0], first) if options else first
            options += [plain._replace(values=start) for start in turned]
            return min(options, key=promise)
    return first


def _turned(space: Space, values: Vector, count: int) -> list[Vector]:
    """With no weight on the fibres whose direction is learned, and those in several directions."""
    headings, bare = [index for index in space.headings if space.free[index]], values.copy()
    bare[[slot.weight for slot in space.slots if set(slot.shapes) & set(headings)]] = 0.0
    turn = np.pi / count * np.isin(np.arange(len(bare)), headings)
    return [space.allowed(bare + k * turn) for k in range(count * bool(headings))]


def _from_the_film(problem: Problem) -> Vector | None:
    """The laws that balance the measured displacements best, unless noise hides the imbalance."""
    space = problem.space
    possible = [VirtualWork.of(run.specimen, space) for run in problem.simulations]
    works = [work for work in possible if work is not None]
    reaches = {name: reach for work in works for name, reach in work.reaches.items()}
    if not works or set(space.trained) - reaches.keys() or space.is_extra.any():
        return None

    def imbalance(values: Vector, wanted: Mask) -> np.ndarray:
        return np.hstack([each(values, wanted) for each in (*works, problem.without_solves)])

    def balanced(values: Vector, free: Mask) -> tuple[Vector, float]:
        return minimise(imbalance, space, values, free, floor=0.0, steps=_STEPS, rtol=_ROUGH_GAIN)

    values = space.restarted(space.start, reaches, 1.0)
    is_plain = space.free & space.is_modulus & (values != 0)
    plain, before = balanced(values, is_plain)
    options = [
        balanced(start, space.free) for start in _turned(space, plain, 2 * _TURNS) or [plain]
    ]
    values, after = min(options, key=lambda option: option[1])
    if not after < _EXPLAINED * before:
        return None
    # Terms that only soak up noise can make a body unstable, so they go, as in EUCLID.
    while extra := [s.weight for s in space.slots if values[s.weight] and not is_plain[s.weight]]:
        fewer = (values * (np.arange(len(values)) != weight) for weight in extra)
        options = [balanced(start, _in_use(space, start) | is_plain) for start in fewer]
        sparser, left = min(options, key=lambda option: option[1])
        if not _EXPLAINED * left < after:
            break
        values = sparser
    is_solid = all(shear_modulus_at_rest(law) > 0 for law in space.laws(values).values())
    return values if is_solid else None


def _in_use(space: Space, values: Vector) -> Mask:
    """The free parameters, but for those of the terms that have no weight."""
    return space.free_with(slot for slot in space.slots if values[slot.weight])


def _homogeneous(problem: Problem) -> Problem | None:
    """Under a pressure, a wrong law swells a tube without end, or hardly at all. A formula for
    thin walls needs no solve, and comes close."""
    rough = {
        specimen.name: specimen._rough
        for specimen in specimens_in(problem.experiments)
        if specimen._rough
    }
    if not rough:
        return None
    experiments = [rough.get(experiment.name, experiment) for experiment in problem.experiments]
    return Problem.of(problem.loss, problem.space, experiments, problem.solver)


def _early_part(problem: Problem) -> Problem | None:
    """The first load steps, for laws whose volume is trained.

    A solid that a test swells by half is unstable under most laws but the true one, and its
    sensitivities then point nowhere. At small strain every law is stable.
    """
    space, runs = problem.space, problem.simulations
    if (
        not any(trains_volume(space.templates[name]) for name in space.trained)
        or any(run.intervals is not None for run in runs)
        or all(run.specimen.steps == 1 for run in runs)
    ):
        return None
    return _at_steps(problem, lambda specimen: np.arange(-(-specimen.steps // _EARLY)))


def _few_steps(problem: Problem) -> Problem | None:
    """A filmed field at a few steps tells nearly as much of an elastic law as at all of them."""
    runs = problem.simulations
    if (
        sum(run.specimen.steps * len(run.mesh.cells) for run in runs) < _WORTH_REHEARSING
        or problem.space.is_extra.any()
        or any(run.intervals is not None or run.specimen.steps < 2 * _FEW for run in runs)
        or not all(any(seen.is_field for seen in run.specimen.measurements) for run in runs)
    ):
        return None
    return _at_steps(problem, _spread)


def _spread(specimen: Specimen) -> Int[np.ndarray, " few"]:
    """Steps whose measured fields are evenly spread in size, up to the largest."""
    sizes = _sizes(specimen)
    return np.unique(np.abs(sizes - np.arange(1, _FEW + 1)[:, None] / _FEW).argmin(axis=1))


def _sizes(specimen: Specimen) -> Float[np.ndarray, " steps"]:
    field = next(seen for seen in specimen.measurements if seen.is_field)
    sizes = np.linalg.norm(np.nan_to_num(field.signal).reshape(specimen.steps, -1), axis=1)
    return sizes / (sizes.max() or 1.0)


def _between(problem: Problem, known: Sequence[Path]) -> list[Path]:
    """A guess at every step, from rest and the states at the few steps."""
    paths = []
    for run, path in zip(problem.simulations, known):
        steps, states = np.append(-1, _spread(run.specimen)), [run.rest, *path.values()]
        shares = [np.interp(range(run.specimen.steps), steps, row) for row in np.eye(len(steps))]
        fields = (np.tensordot(shares, np.stack(field), (0, 0)) for field in zip(*states))
        paths.append(dict(enumerate(map(State._make, zip(*fields)))))
    return paths


def _at_steps(problem: Problem, pick: Callable[[Specimen], np.ndarray]) -> Problem | None:
    """With only these load steps of each specimen, unless nothing was measured there."""
    fewer = {}
    for specimen in specimens_in(problem.experiments):
        steps = pick(specimen)
        observations = [
            replaced(seen, measured=seen.measured[steps]) for seen in specimen.observations
        ]
        if not all(np.nansum(np.abs(seen.measured)) for seen in observations):
            return None
        fewer[specimen.name] = replaced(
            specimen, bc=at_step(specimen.bc, steps), observations=observations, time=None
        )
    experiments = [fewer.get(experiment.name, experiment) for experiment in problem.experiments]
    # With the specimens that only test, the meshes are padded as before, and share their traces.
    experiments += [r.specimen for r in problem.all_simulations if r not in problem.simulations]
    return Problem.of(problem.loss, problem.space, experiments, problem.solver)
