"""What every kind of experiment answers, and the checks that they share."""

import abc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from femad._arrays import is_traced, namespace
from femad._errors import InputError, suggest
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import AbstractExtra, Parameters
from femad.models.law import AbstractLaw, Model

Role = Literal["train", "test"]
Laws = Mapping[str, AbstractLaw]


class Protocol(NamedTuple):
    """How a test was run. Experiments with the same protocol are repeats of each other.

    Attributes:
        kind: The mode of a curve, or the rig and the measured loads of a specimen.
        direction: The direction in which the strains or the loads go farthest.
        rate: The rate of strain, or of travel over the specimen's size, if there is a clock.
    """

    kind: tuple
    direction: np.ndarray
    rate: float | None = None


class AbstractExperiment(eqx.Module):
    """What `Specimen` and `Curve` have in common, and so all that training asks of either.

    Attributes:
        needs_solve: Whether a prediction takes a finite element solve.
        to_check: What may have been misread, for the advice when no law fits the experiment.
    """

    name: eqx.AbstractVar[str]
    role: eqx.AbstractVar[Role]
    material: eqx.AbstractVar[str | None]
    needs_solve: ClassVar[bool]
    to_check: ClassVar[str]

    @abc.abstractmethod
    def predict(self, parameters: Model | Parameters) -> tuple[Array, ...]:
        """What would be measured. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

        Args:
            parameters: A law, a dict of laws, or `Parameters`.

        Returns:
            The arrays of `Prediction.values`. A step that can't be solved is NaN.
        """

    @property
    @abc.abstractmethod
    def measurements(self) -> list[Measurement]:
        """Each measured quantity as the loss sees it, in the order of the predictions."""

    @property
    def trains(self) -> bool:
        """Whether any of its measurements counts in the loss. A traced weight may count."""
        weights = [measurement.weight for measurement in self.measurements]
        return self.role == "train" and (is_traced(weights) or any(weights))

    @property
    def has_map(self) -> bool:
        """Whether its stiffness varies from cell to cell."""
        return False

    @property
    def unknown_extras(self) -> tuple[AbstractExtra, ...]:
        """The extras that a fit adds by itself, such as the point where an indenter touches."""
        return ()

    def with_extras(self, extras: Sequence[AbstractExtra]) -> Self:
        """The experiment with its mesh and its loads as these extras change them."""
        return self

    def _named_materials(self, laws: Laws) -> list[str]:
        if self.material is not None:
            return [self.material]
        if len(laws) > 1:
            raise InputError(
                f'"{self.name}" doesn\'t say which of the materials {list(laws)} it is made of. '
                "Give it a material, or phases."
            )
        return list(laws)


@contextmanager
def naming(experiment: AbstractExperiment) -> Iterator[None]:
    """An `InputError` from within this block is raised again with the experiment's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f'{type(experiment).__name__} "{experiment.name}": {error}') from None


def materials_of(experiment: AbstractExperiment, laws: Laws) -> list[str]:
    """The names of the laws that an experiment involves."""
    names = experiment._named_materials(laws)
    for name in names:
        if name not in laws:
            raise InputError(
                f'"{experiment.name}" is made of "{name}", which has no law. {suggest(name, laws)}'
            )
    return names


def optional_floats(values: ArrayLike | Sequence[float] | None) -> np.ndarray | None:
    if values is None:
        return None
    xp = namespace(values)
    return xp.atleast_1d(xp.asarray(values, dtype=float))


def rate_of(sizes: np.ndarray, time: np.ndarray | None) -> float | None:
    """The mean rate at which `sizes` grow, on the way to half of the largest."""
    if time is None:
        return None
    halfway = int(np.argmax(sizes >= sizes.max() / 2))
    return float(sizes[halfway] / time[halfway]) if time[halfway] else None


def check_options(name: str, role: str, tolerance: float) -> None:
    if not 0 <= tolerance < 1:
        raise InputError(f'"{name}" has the tolerance {tolerance}. Give a share, such as 0.02.')
    if role not in ("train", "test"):
        raise InputError(f'"{name}" has the role "{role}". {suggest(role, ["train", "test"])}')


def check_values(place: str, measured: np.ndarray, weight: float, noise: float | None) -> None:
    """Traced values can't be seen, so they pass."""
    if is_traced((measured, weight, noise)):
        return
    is_only_predicted = not weight and np.isnan(measured).all()
    has_signal = np.nansum(np.abs(measured)) > 0
    if np.isinf(measured).any() or not (is_only_predicted or has_signal):
        raise InputError(f"{place}: the measurements are all zero or lost, or one is infinite.")
    if not weight >= 0 or not (noise is None or noise > 0):
        raise InputError(f"{place}: weight can't be negative, and noise must be positive.")
