"""A model of the loss in which only the finite element solve is linearised.

A specimen responds almost linearly to a change of the stress curve, whereas the curve depends
on a network's weights in a far from linear way. So the Gauss-Newton model is written in the
change of stress, and minimised over the weights exactly, which needs no solve. Curves and
priors enter as they are.
"""

import copy
from functools import cached_property

import numpy as np
from jaxtyping import Float

from femad._errors import SolveError
from femad.learn.problem import least_squares
from femad.learn.problem.linearise import bases_at, blocks_at, extras_in
from femad.learn.problem.problem import Evaluation, Problem
from femad.learn.problem.samples import PROBES, energies
from femad.learn.pure.space import rows_for
from femad.models.law import Reach
from femad.models.parameters import Mask, Vector

EXACT = 1e-12  # of the loss of predicting zero; it keeps ratios meaningful on noise-free data
_ROUND_OFF = 1e-14  # of the largest curvature, below which an eigenvalue may come out negative
# Curves are exact here, whereas a linearised solve isn't worth following far.
_STEPS, _STEPS_WITH_SPECIMENS = 80, 20
_TRACE = 1e-3  # of the stiffness at the data's strains: enough for a solve to start
_SMALL_STRESS = 0.05  # of the mean; a stress that passes through zero in time has no ratio


class ReducedModel:
    """The specimens' loss is about `floor + |offset + root c|^2 / 2`, for the change `c`."""

    def __init__(
        self, problem: Problem, at: Evaluation, fine: bool = False, last_only: bool = False
    ):
        self.problem, self.at, self.values = problem, at, at.values
        runs, self.size = problem.simulations, problem.size
        self.bases = bases_at(problem, at.values, runs, at.states, fine)
        self.extras = extras_in(problem.space, runs)
        self.blocks = blocks_at(
            problem, at.values, self.bases, runs, at.states, last_only=last_only
        )
        blocks = list(self.blocks.values())
        self.offset, root, self.floor = np.zeros(0), np.zeros((0, 0)), 0.0
        self.left_out = float(sum(block.left_out.sum() for block in blocks))
        if not np.isfinite(sum(block.matrix.sum() for block in blocks)):
            raise SolveError("The sensitivities aren't finite. The tangent may be singular.")
        if blocks:
            curvatures, axes = np.linalg.eigh(sum(block.matrix for block in blocks))
            gradient = np.sum([block.gradients.sum(axis=(0, 1)) for block in blocks], axis=0)
            roots = np.sqrt(np.maximum(curvatures, _ROUND_OFF * curvatures.max()))
            self.offset, root = gradient @ axes / roots, (axes * roots).T
        self._no_slopes = np.zeros(len(at.values), bool)
        (residual,) = problem.without_solves(at.values, self._no_slopes)
        self.floor = max(at.loss - float(residual @ residual + self.offset @ self.offset) / 2, 0.0)
        ends = np.cumsum([len(basis.strengths) for basis in self.bases.values()], dtype=int)
        *roots, self.by_extras = np.split(root, ends, axis=1)
        self.roots = dict(zip(self.bases, roots))
        self.stiffness = {name: np.linalg.norm(part, 2) for name, part in self.roots.items()}

    @classmethod
    def of(cls, problem: Problem, at: Evaluation, fine: bool = False) -> "ReducedModel":
        """The problem keeps the last coarse one, so that the search for terms needs no solve."""
        if fine:
            return cls(problem, at, fine)
        last = vars(problem).get("_reduced")
        if not (last and last.problem is problem and np.array_equal(last.values, at.values)):
            last = vars(problem)["_reduced"] = cls(problem, at)
        return last

    @cached_property
    def reaches(self) -> dict[str, Reach]:
        return self.problem.reaches(self.at.states)

    @cached_property
    def thinned(self) -> "ReducedModel":
        other = copy.copy(self)
        other.problem = self.problem.thinned
        return other

    def with_matrix(self, values: Vector, least: float = 0.0) -> Vector:
        """A solid that the data lets be limp at rest keeps a trace of its first term.

        Or that term gets at `least` this share of the stiffness at the data's strains.
        """
        space = self.problem.space
        for name in space.needs_matrix:
            weights = [s.weight for s in space.slots if s.material == name and s.term.is_matrix]
            if least or not values[weights].any():
                # The energy over I1 - 3 at the data's strains is a neo-Hookean law's weight.
                reach, values = self.reaches[name], values.copy()
                densities = energies(space.law(name, self.values), reach.deformations[-PROBES:])
                wanted = (least or _TRACE) * np.mean(densities) / reach.strains[0]
                values[weights[0]] = max(values[weights[0]], wanted)
        return values

    def minimise(
        self, values: Vector, free: Mask, damping: float, *, steps: int = 0, rtol: float = 1e-4
    ) -> tuple[Vector, float]:
        """`damping` is what a change of stress costs, relative to the change that shows most."""
        steps = steps or (_STEPS_WITH_SPECIMENS if self.problem.simulations else _STEPS)
        return least_squares.minimise(
            lambda values, wanted: self.residual(values, damping, wanted),
            self.problem.space,
            values,
            free,
            floor=self.floor + EXACT * self.size,
            steps=steps,
            rtol=rtol,
        )

    def loss(self, values: Vector, damping: float | None = None) -> float:
        (residual,) = self.residual(values, damping, self._no_slopes)
        return self.floor + float(residual @ residual) / 2

    def losses(self, values: Vector) -> dict[str, float]:
        """The parts of `loss`, by each measurement's label."""
        losses = {
            k: float(residual @ residual) / 2
            for k, (residual,) in self.problem.curve_residuals(values, self._no_slopes).items()
        }
        changes = [
            basis.modes.T
            @ (
                basis.sampler.stress(values[self.problem.space.slices[name]]) * basis.weights
                - basis.reference
            )
            for name, basis in self.bases.items()
        ]
        change = np.concatenate([*changes, (values - self.values)[self.extras]])
        for label, block in self.blocks.items():
            slope = block.gradients.sum(axis=(0, 1)) + block.matrix @ change / 2
            losses[label] = max(float(block.losses.sum() + slope @ change), 0.0)
        return self.at.losses | losses

    def largest_change(self, values: Vector) -> float:
        """The largest factor by which a material's stress at any sample rises or falls."""
        factor = 1.0
        for name, basis in self.bases.items():
            stress = basis.sampler.stress(values[self.problem.space.slices[name]]) * basis.weights
            old = basis.sampler.sizes(basis.reference)
            new, old = (
                size + _SMALL_STRESS * old.mean() for size in (basis.sampler.sizes(stress), old)
            )
            factor = max(factor, np.max(new / old), np.max(old / new))
        return float(factor)

    def linearised(
        self, values: Vector, damping: float | None, wanted: Mask | None = None
    ) -> tuple[np.ndarray, Float[np.ndarray, "rows parameters"]]:
        """The residuals and their Jacobian, which is zero but for the `wanted` parameters."""
        wanted = ~self._no_slopes if wanted is None else wanted
        both = self.residual(values, damping, wanted)
        slopes = np.zeros((len(values), both.shape[1]))
        slopes[wanted] = both[1:]
        return both[0], slopes.T

    def residual(
        self, values: Vector, damping: float | None, wanted: Mask
    ) -> Float[np.ndarray, "1+wanted rows"]:
        """The residuals, and below them their slopes by the wanted parameters."""
        parts = [self.problem.without_solves(values, wanted)]
        if not self.blocks:
            return parts[0]
        misfit = np.zeros((len(parts[0]), len(self.offset)))
        misfit[0] = self.offset
        if self.extras:
            moved = np.vstack([values - self.values, np.eye(len(values))[wanted]])[:, self.extras]
            misfit += moved @ self.by_extras.T
            if damping is not None:
                parts.append(moved * np.sqrt(damping) * np.linalg.norm(self.by_extras, axis=0))
        for name, basis in self.bases.items():
            span = self.problem.space.slices[name]
            change = basis.sampler(values[span], wanted[span]) * basis.weights
            change[0] -= basis.reference
            seen, rows = change @ basis.modes, rows_for(span, wanted)
            misfit[rows] += seen @ self.roots[name].T
            if damping is not None:
                # What the basis can't see is charged as if the data saw it plainly.
                change -= (1 - np.sqrt(damping)) * seen @ basis.modes.T
                parts.append(np.zeros((len(misfit), change.shape[1])))
                parts[-1][rows] = self.stiffness[name] * change
        return np.concatenate([*parts, misfit], axis=1)
