"""The training problem: the loss as a function of the parameters, and its linearisation."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from femad._errors import SolveError
from femad.fem.boundary import is_loaded
from femad.fem.step import State
from femad.learn.experiments import Curve, Experiment, Specimen, materials_of
from femad.learn.forward import workers
from femad.learn.forward.runs import Laws, Simulation, is_thread_safe, simulations, solve_all
from femad.learn.forward.solver import AbstractForwardSolver
from femad.learn.loss import Loss, Misfit, make_misfit
from femad.learn.observations import AbstractField, AbstractObservation
from femad.learn.optimise import response
from femad.learn.optimise.response import SAMPLES, Basis, Deformations
from femad.learn.penalty import Penalty
from femad.learn.space import Mask, Parameters
from femad.learn.surface import patches
from femad.models import coverage, homogeneous, parameters
from femad.models.parameters import Vector

Losses = dict[str, float]
States = list[dict[int, State]]


class Block(NamedTuple):
    """One observation's Gauss-Newton terms, in the coordinates of the bases.

    A field's gradient is kept by region, which shows how its errors are correlated.
    """

    matrix: Float[np.ndarray, "k k"]
    gradients: Float[np.ndarray, "steps regions k"]
    slopes: Float[np.ndarray, "steps k"]  # of the first predicted value
    losses: Float[np.ndarray, " steps"]


class Problem:
    def __init__(
        self,
        laws: Laws,
        experiments: Sequence[Experiment],
        loss: Loss,
        solver: AbstractForwardSolver,
        frozen: Collection[str] = (),
    ):
        self.parameters, self.loss = Parameters(laws, frozen), loss
        self.experiments = experiments
        self.all_runs = simulations(
            [it for it in experiments if isinstance(it, Specimen)], laws, solver
        )
        self.runs = [run for run in self.all_runs if run.specimen.role == "train"]
        self.curves = [it for it in experiments if isinstance(it, Curve) and it.role == "train"]
        self.material = {it.name: materials_of(it, laws)[0] for it in experiments}
        self.misfits = {it.name: _misfits(it, loss) for it in experiments}
        self.penalty = Penalty(self.parameters, loss)

    @property
    def training_misfits(self) -> list[Misfit]:
        return [
            term for it in self.experiments if it.role == "train" for term in self.misfits[it.name]
        ]

    def solve(self, values: Vector) -> States:
        """The training specimens' states. Raises `SolveError` if any step fails."""
        outcomes = solve_all(self.runs, self.parameters.laws(values), give_up=True)
        for outcome in (it for steps in outcomes for it in steps.values()):
            if isinstance(outcome, str):
                raise SolveError(outcome)
        return outcomes  # pyright: ignore[reportReturnType]

    def scaled(self, values: Vector, states: States, factor: float) -> tuple[Vector, States]:
        """Laws that are `factor` times as stiff. See `scales_exactly` for their states."""

        def stiffer(state: State) -> State:
            return State(state.displacement, factor * state.pressure, factor * state.reactions)

        states = [{step: stiffer(state) for step, state in own.items()} for own in states]
        return self.parameters.scaled(values, factor), states

    @property
    def is_scalable(self) -> bool:
        """Whether scaling the moduli scales every shear stress, and the load with them."""
        space = self.parameters
        return not any(is_loaded(run.bc) for run in self.runs) and all(
            name in space.trained and space.free[space.slices[name]].any() and law.moduli
            for name, law in space.templates.items()
        )

    @property
    def scales_exactly(self) -> bool:
        """A bulk modulus isn't scaled, so with one the scaled states are only a good guess."""
        laws = self.parameters.templates.values()
        return self.is_scalable and all(law.bulk_modulus is None for law in laws)

    def accept(self, states: States) -> None:
        """Start later solves from these states."""
        for run, own in zip(self.runs, states):
            run.states = own

    def predictions(self, values: Vector, states: States) -> list[np.ndarray]:
        """What each of `training_misfits` predicts, with a leading axis of steps."""
        found = {it.name: [self.curve_stress(it, values)[0][None]] for it in self.curves}
        for run, own in zip(self.runs, states):
            steps = [run.observe(state) for state in own.values()]
            found[run.specimen.name] = [np.stack(each) for each in zip(*steps)]
        return [each for it in self.experiments if it.role == "train" for each in found[it.name]]

    def losses(self, values: Vector, states: States) -> Losses:
        losses = {
            term.name: sum(
                np.sum(term.residual(row, step) ** 2) / 2 for step, row in enumerate(rows)
            )
            for term, rows in zip(self.training_misfits, self.predictions(values, states))
        }
        return {k: float(v) for k, v in losses.items()} | self.penalty.losses(values)

    def curve_stress(self, curve: Curve, values: Vector) -> tuple[np.ndarray, np.ndarray]:
        name = self.material[curve.name]
        own = self.parameters.slices[name]
        law = self.parameters.templates[name]
        stress, slopes = response.curve_stress(law, values[own], curve.mode, curve.stretch)
        jacobian = np.zeros((len(stress), len(values)))
        jacobian[:, own] = slopes
        return stress, jacobian

    def curve_residual(self, curve: Curve, values: Vector) -> tuple[np.ndarray, np.ndarray]:
        (term,), (stress, jacobian) = self.misfits[curve.name], self.curve_stress(curve, values)
        return term.residual(stress, 0), term.slope(stress, 0)[:, None] * jacobian

    def step_gradient(
        self, run: Simulation, step: int, values: Vector
    ) -> tuple[Losses, Vector, State]:
        """One load step's losses and their gradient, by the adjoint method."""
        terms = self.misfits[run.specimen.name]

        def predict(laws: Laws) -> tuple[tuple[Array, ...], State]:
            mesh, model, bc = run.problem(eqx.combine(laws, rest), step)
            state = run.solver.solve(mesh, model, bc, run.states[step])
            return run.observe_traced(state), state

        laws, rest = eqx.partition(self.parameters.laws(values), eqx.is_inexact_array)
        predicted, pullback, state = jax.vjp(predict, laws, has_aux=True)
        predicted, losses, cotangents = jax.device_get(predicted), {}, []
        for term, row in zip(terms, predicted):
            residual = term.residual(row, step)
            losses[term.name] = float(residual @ residual / 2)
            cotangents.append((residual * term.slope(row, step)).reshape(row.shape))
        (gradient,) = pullback(tuple(cotangents))
        return losses, self.parameters.flatten(gradient), jax.device_get(state)

    def samples(
        self, runs: Sequence[Simulation], curves: Sequence[Curve] = ()
    ) -> dict[str, Deformations]:
        """For each material that occurs, typical deformations and the most extreme ones."""
        pools: dict[str, list[Deformations]] = {}
        for run in runs:
            for step in list(run.states)[:: -max(1, len(run.states) // 4)]:
                for name, gradients in run.deformations(run.states[step]).items():
                    pools.setdefault(name, []).append(_thinned(gradients))
        for curve in curves:
            gradients = homogeneous.deformations(curve.mode, curve.stretch)
            pools.setdefault(self.material[curve.name], []).append(_thinned(gradients))
        return {name: _thinned(np.concatenate(pool)) for name, pool in pools.items()}

    def bases(self, values: Vector, free: Mask, runs: Sequence[Simulation]) -> dict[str, Basis]:
        samples, space = self.samples(runs), self.parameters
        return {
            name: response.basis(space.law(name, values), samples[name], free[space.slices[name]])
            for name in space.trained
            if name in samples
        }

    def tangents(self, directions: dict[str, np.ndarray]) -> Laws:
        """All materials' directions as one stack, in which each moves a single material."""
        total, start, tangents = sum(map(len, directions.values())), 0, {}
        for name, law in self.parameters.templates.items():
            rows = np.zeros((total, len(parameters.flatten(law))))
            if name in directions:
                rows[start : start + len(directions[name])] = directions[name]
                start += len(directions[name])
            tangents[name] = parameters.as_tangents(law, rows)
        return tangents

    def linearise(
        self, values: Vector, bases: dict[str, Basis], runs: Sequence[Simulation]
    ) -> dict[str, list[Block]]:
        """By specimen, a block for each observation, at the states that the runs hold."""
        if not bases:
            return {}
        laws = self.parameters.laws(values)
        tangents = self.tangents({name: basis.directions for name, basis in bases.items()})
        strengths = np.concatenate([basis.strengths for basis in bases.values()])[:, None]
        regions = [[_regions(it) for it in run.specimen.observations] for run in runs]

        def work(task: tuple[int, int]) -> list[workers.Record]:
            index, step = task
            run, records = runs[index], []
            state = run.states[step]
            changes = run.solver.sensitivities(*run.problem(laws, step), state, run.own(tangents))
            observed = run.observe(state), run.observe_changes(state, changes)
            for term, region, row, slopes in zip(
                self.misfits[run.specimen.name], regions[index], *observed
            ):
                slopes = slopes.reshape(len(slopes), -1) / strengths
                residual = term.residual(row, step)
                jacobian = slopes * term.slope(row, step)
                gradients = np.stack(
                    [np.bincount(region, it * residual) for it in jacobian], axis=1
                )
                block = Block(
                    jacobian @ jacobian.T, gradients, slopes[:, 0].copy(), residual @ residual / 2
                )
                records.append(block._asdict())
            return records

        tasks = [
            (index, step) for index, run in enumerate(runs) for step in range(run.specimen.steps)
        ]
        records, blocks = iter(workers.run(work, tasks, is_thread_safe(runs))), {}
        for run in runs:
            steps = [
                [next(records) for _ in run.specimen.observations]
                for _ in range(run.specimen.steps)
            ]
            stacked = [
                Block(*(np.stack([it[key] for it in each]) for key in Block._fields))
                for each in zip(*steps)
            ]
            blocks[run.specimen.name] = [
                it._replace(matrix=it.matrix.sum(axis=0)) for it in stacked
            ]
        return blocks


def _misfits(experiment: Experiment, loss: Loss) -> list[Misfit]:
    if isinstance(experiment, Curve):
        name = f"{experiment.name}: stress"
        return [
            make_misfit(name, experiment.stress[None], experiment.weight, experiment.noise, loss)
        ]
    terms, seen = [], []
    for it in experiment.observations:
        seen.append(it.name)
        name = f"{experiment.name}: {it.name}" + (f" {n}" if (n := seen.count(it.name)) > 1 else "")
        terms.append(make_misfit(name, it.measured, it.weight, it.noise, loss))
    return terms


def _regions(observation: AbstractObservation) -> np.ndarray:
    size = observation.measured[0].size
    if isinstance(observation, AbstractField):
        return np.repeat(patches(observation.points), size // len(observation.points))
    return np.arange(size) * min(size, 8) // size


def _thinned(gradients: Deformations) -> Deformations:
    """Evenly spaced members, and the most deformed by each invariant."""
    rough = np.sum(gradients**2, axis=(1, 2))
    spread = np.linspace(0, len(gradients) - 1, SAMPLES - 8).astype(int)
    largest = gradients[np.argsort(rough, kind="stable")[-2000:]]
    ranks = -np.minimum([1, 2, 6, 20], len(largest))
    extremes = np.argsort(coverage.invariants_of(largest), axis=0, kind="stable")[ranks].ravel()
    return np.concatenate([gradients[spread], largest[extremes]])
