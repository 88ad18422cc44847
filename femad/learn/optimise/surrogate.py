"""A model of the loss in which only the finite element solve is linearised.

A specimen responds almost linearly to a change of the stress curve, whereas the curve depends
on a network's weights in a far from linear way. So the Gauss-Newton model is written in the
change of stress, and minimised over the weights exactly, which needs no solve. Curves and
penalties enter as they are.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from femad.learn.optimise import least_squares
from femad.learn.optimise.response import Basis, Sampler
from femad.learn.problem import Problem
from femad.learn.space import Mask
from femad.models.parameters import Vector


class Linearisation(NamedTuple):
    """The specimens' loss is about `floor + |offset + root c|^2 / 2`, for the change `c`."""

    bases: dict[str, Basis]
    root: Float[np.ndarray, "k k"]
    offset: Float[np.ndarray, " k"]
    floor: float


def linearise(problem: Problem, values: Vector, free: Mask) -> Linearisation:
    bases = problem.bases(values, free, problem.runs)
    blocks = [it for each in problem.linearise(values, bases, problem.runs).values() for it in each]
    if not blocks:
        return Linearisation({}, np.zeros((0, 0)), np.zeros(0), 0.0)
    curvatures, axes = np.linalg.eigh(sum(it.matrix for it in blocks))
    gradient = sum(it.gradients.sum(axis=(0, 1)) for it in blocks)
    roots = np.sqrt(np.maximum(curvatures, 1e-14 * curvatures.max()))
    offset = gradient @ axes / roots
    loss = sum(it.losses.sum() for it in blocks)
    return Linearisation(
        bases, (axes * roots).T, offset, max(float(loss - offset @ offset / 2), 0.0)
    )


class Surrogate:
    def __init__(self, problem: Problem, linear: Linearisation):
        self.problem, self.linear, self.space = problem, linear, problem.parameters
        self.samplers = {
            name: Sampler(self.space.templates[name], basis.samples)
            for name, basis in linear.bases.items()
        }
        ends = np.cumsum([basis.modes.shape[1] for basis in linear.bases.values()])
        self.roots = dict(zip(linear.bases, np.split(linear.root, ends[:-1].astype(int), axis=1)))
        self.stiffness = {name: np.linalg.norm(root, 2) for name, root in self.roots.items()}
        # Keeps ratios of losses meaningful when noise-free data is fitted exactly.
        self.negligible = 1e-12 * sum(term.size for term in problem.training_misfits)

    def minimise(
        self, values: Vector, free: Mask, damping: float, *, steps: int = 60, rtol: float = 1e-5
    ) -> tuple[Vector, float]:
        """`damping` is what a change of stress costs, relative to the change that shows most."""
        return least_squares.minimise(
            lambda values: self._residual(values, damping),
            self.space,
            values,
            free,
            floor=self.linear.floor + self.negligible,
            steps=steps,
            rtol=rtol,
        )

    def loss(self, values: Vector) -> float:
        residual, _ = self._residual(values, None)
        return self.linear.floor + float(residual @ residual) / 2

    def largest_change(self, values: Vector) -> float:
        """The largest factor by which a material's stress at any sample rises or falls."""
        factor = 1.0
        for name, basis in self.linear.bases.items():
            stress = self.samplers[name](values[self.space.slices[name]])[0] * basis.weights
            new, old = (
                np.linalg.norm(it.reshape(len(basis.samples), -1), axis=1) + 1e-9
                for it in (stress, basis.reference)
            )
            factor = max(factor, np.max(new / old), np.max(old / new))
        return float(factor)

    def _residual(self, values: Vector, damping: float | None) -> tuple[np.ndarray, np.ndarray]:
        parts = [self.problem.curve_residual(curve, values) for curve in self.problem.curves]
        parts.append(self.problem.penalty.residual(values))
        misfit, slopes = self.linear.offset.copy(), np.zeros((len(self.linear.offset), len(values)))
        for name, basis in self.linear.bases.items():
            own = self.space.slices[name]
            stress, jacobian = self.samplers[name](values[own])
            change = np.column_stack([stress, jacobian]) * basis.weights[:, None]
            change[:, 0] -= basis.reference
            seen = basis.modes.T @ change
            misfit += self.roots[name] @ seen[:, 0]
            slopes[:, own] = self.roots[name] @ seen[:, 1:]
            if damping is not None:
                # What the basis can't see is charged as if the data saw it plainly.
                cost = self.stiffness[name] * (change - (1 - np.sqrt(damping)) * basis.modes @ seen)
                rows = np.zeros((len(cost), len(values)))
                rows[:, own] = cost[:, 1:]
                parts.append((cost[:, 0], rows))
        parts.append((misfit, slopes))
        return np.concatenate([it[0] for it in parts]), np.concatenate([it[1] for it in parts])
