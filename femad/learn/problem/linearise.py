"""The specimens' blocks of the Gauss-Newton system.

A block's unknowns are the coordinates of each material's change of stress in its `Basis`, and then
the specimens' extras.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from femad.learn.experiments.base import Laws
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.surface import patches
from femad.learn.homogeneous.stresses import Samples
from femad.learn.problem import samples
from femad.learn.problem.basis import FAINTEST, Basis, Sampler, basis
from femad.learn.problem.extras import adjustment
from femad.learn.problem.problem import Problem
from femad.learn.pure.loss import weightings_of
from femad.learn.pure.space import Space
from femad.learn.pure.weighting import Weighting
from femad.learn.simulation.door import sensitivities, solved_states
from femad.learn.simulation.simulation import Simulation, StepStates
from femad.learn.simulation.workers import Record
from femad.learn.solvers.interface import DIFFERENCE_STEP
from femad.models import parameters
from femad.models.law import has_history
from femad.models.parameters import Vector


class Block(NamedTuple):
    """One observation's part of the Gauss-Newton system.

    Attributes:
        matrix: The Gauss-Newton matrix.
        gradients: The loss's gradient. It is kept by region, which shows how errors are correlated.
        slopes: The slopes of the first predicted value, which for a force is the only one.
        losses: The observation's loss at each step.
        left_out: The loss's slope along a blend of what the bases leave out.
        pulls: What each given shift of the predictions would add to the gradient.
    """

    matrix: Float[np.ndarray, "k k"]
    gradients: Float[np.ndarray, "steps regions k"]
    slopes: Float[np.ndarray, "steps k"]
    losses: Float[np.ndarray, " steps"]
    left_out: Float[np.ndarray, " steps"]
    pulls: Float[np.ndarray, "steps shifts k"]


def bases_at(
    problem: Problem,
    values: Vector,
    simulations: Sequence[Simulation],
    states: Sequence[StepStates],
    fineness: int = 1,
) -> dict[str, Basis]:
    """The basis of each trained material in these specimens.

    `fineness` multiplies the number of samples, and its cube divides the faintest direction.
    """
    space = problem.space
    pools = samples.pools(simulations, states)
    bases = {}
    for name in space.trained:
        law = space.templates[name]
        span = space.slices[name]
        if name not in pools or not problem.free[span].any():
            continue
        if has_history(law):
            sampled = samples.in_time(name, simulations, states)
        else:
            sampled = Samples.timeless(samples.typical(pools[name], samples.SAMPLES * fineness))
        sampler = Sampler(law, sampled, in_time=True)
        bases[name] = basis(sampler, values[span], problem.free[span], FAINTEST / fineness**3)
    return bases


def extras_in(space: Space, simulations: Sequence[Simulation]) -> list[int]:
    """The places in the vector of these specimens' trained extras."""
    return [place for simulation in simulations for place in space.extras_of(simulation.name)]


def blocks_at(
    problem: Problem,
    values: Vector,
    bases: Mapping[str, Basis],
    simulations: Sequence[Simulation],
    states: Sequence[StepStates],
    shifts: Sequence[Mapping[str, np.ndarray]] = ({},),
    last_only: bool = False,
) -> dict[str, Block]:
    """The block of each observation, by its label.

    Args:
        problem: It gives the weightings.
        values: The parameters at which the specimens are linearised.
        bases: Those of the trained materials.
        simulations: The specimens, before their extras act.
        states: Their equilibria under `values`.
        shifts: Each is a change of some predictions, by label, whose pull is wanted.
        last_only: Whether only the last segment of each load path counts.
    """
    space = problem.space
    extras = extras_in(space, simulations)
    if not bases and not extras:
        return {}
    strengths = np.concatenate([np.zeros(0), *(each.strengths for each in bases.values())])
    specimens = [
        _LinearisedSpecimen(problem, values, simulation, of_specimen, strengths, extras, shifts)
        for simulation, of_specimen in zip(simulations, states)
    ]
    records = sensitivities(
        [specimen.simulation for specimen in specimens],
        space.laws(values),
        states,
        _directions(space, bases) if bases else None,
        lambda owner, step, slopes: specimens[owner].records(step, slopes),
        last_only,
    )
    blocks = {}
    for specimen, by_step in zip(specimens, records):
        for measurement, of_steps in zip(specimen.measurements, zip(*by_step)):
            block = Block._make(np.stack([each[key] for each in of_steps]) for key in Block._fields)
            blocks[measurement.label] = block._replace(matrix=block.matrix.sum(axis=0))
    return blocks


class _LinearisedSpecimen:
    """It turns the slopes of one specimen's observations at a load step into blocks."""

    def __init__(
        self,
        problem: Problem,
        values: Vector,
        simulation: Simulation,
        states: StepStates,
        strengths: Float[np.ndarray, " directions"],
        extras: list[int],
        shifts: Sequence[Mapping[str, np.ndarray]],
    ):
        specimen = simulation.specimen
        self._space = problem.space
        self._values = values
        self._states = states
        self._strengths = strengths
        self._extras = extras
        self._shifts = shifts
        self.simulation = simulation.under(self._space.extras(values).get(specimen.name, ()))
        self.measurements = specimen.measurements
        self._regions = [_regions(measurement) for measurement in self.measurements]
        self._moved = _observed_with_moved_extras(self._space, values, simulation, states)
        # A specimen that only tests has no weightings in the problem.
        is_training = specimen.role == "train"
        self._weightings = (
            problem.weightings if is_training else weightings_of(problem.loss, [specimen])
        )

    def records(self, step: int, slopes: Sequence[np.ndarray]) -> list[Record]:
        plain = self.simulation.observe_plainly(self._states[step])
        return [
            self._block(step, column, plain[column], slopes[column])._asdict()
            for column in range(len(plain))
        ]

    def _block(self, step: int, column: int, plain: np.ndarray, by_laws: np.ndarray) -> Block:
        """The block of one observation at one step, whose fields so lack their axis of steps."""
        measurement = self.measurements[column]
        name = self.simulation.name
        adjusted = adjustment(self._space, self._values, name, measurement, plain)
        by_laws = by_laws.reshape(-1, plain.size) * adjusted.by_plain.ravel()
        by_bases, by_rest = np.split(by_laws, [len(self._strengths)])

        by_extras = np.zeros((len(self._extras), plain.size))
        for place, slope in zip(self._space.extras_of(name), adjusted.by_extras):
            if place in self._moved:
                change = self._moved[place][step][column] - plain
                slope = slope + np.ravel(adjusted.by_plain * change) / DIFFERENCE_STEP
            by_extras[self._extras.index(place)] = slope
        slopes = np.concatenate([by_bases / self._strengths[:, None], by_extras])

        weighting: Weighting = self._weightings[measurement.label].at(step)
        residual = np.ravel(weighting(adjusted.predicted))
        scale = np.ravel(weighting.slope(adjusted.predicted))
        jacobian = slopes * scale
        gradients = [np.bincount(self._regions[column], row * residual) for row in jacobian]
        pulls = np.zeros((len(self._shifts), len(jacobian)))
        for row, shift in enumerate(self._shifts):
            if measurement.label in shift:
                pulls[row] = jacobian @ (scale * np.ravel(shift[measurement.label][step]))
        return Block(
            matrix=jacobian @ jacobian.T,
            gradients=np.stack(gradients, axis=1),
            slopes=slopes[:, 0],
            losses=residual @ residual / 2,
            left_out=np.sum(by_rest * scale * residual),
            pulls=pulls,
        )


def _observed_with_moved_extras(
    space: Space, values: Vector, simulation: Simulation, states: StepStates
) -> dict[int, list[list[np.ndarray]]]:
    """For each extra that changes the solve, the plain observations once it has moved a little."""
    specimen = simulation.specimen
    observed = {}
    for place in space.extras_of(specimen.name):
        if specimen.with_extras([space.extra_at(place)]) is specimen:
            continue
        moved_values = values + DIFFERENCE_STEP * (np.arange(len(values)) == place)
        moved = simulation.under(space.extras(moved_values)[specimen.name])
        (solved,) = solved_states([moved], space.laws(values), [states])
        observed[place] = [moved.observe_plainly(state) for state in solved.values()]
    return observed


def _directions(space: Space, bases: Mapping[str, Basis]) -> Laws:
    """One stack of all materials' directions, and last the blend of what they leave out."""
    count = sum(len(each.directions) for each in bases.values())
    rows = np.zeros((count + 1, len(space.start)))
    start = 0
    for name, of_material in bases.items():
        end = start + len(of_material.directions)
        rows[start:end, space.slices[name]] = of_material.directions
        rows[-1, space.slices[name]] = of_material.rest
        start = end
    if not rows[-1].any():
        rows = rows[:-1]
    return {
        name: parameters.as_tangents(law, rows[:, space.slices[name]])
        for name, law in space.templates.items()
    }


def _regions(measurement: Measurement, parts: int = 8) -> Int[np.ndarray, " values"]:
    """The region of each value of one step. Values that have no points are cut into `parts`."""
    size = measurement.measured[0].size
    if measurement.points is not None:
        return np.repeat(patches(measurement.points), size // len(measurement.points))
    return np.arange(size) * min(size, parts) // size
