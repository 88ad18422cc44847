"""What every kind of experiment answers, and the checks that they share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from femad._arrays import is_traced
from femad._errors import InputError, suggest
from femad.learn.experiments.observations import Measurement
from femad.learn.experiments.parameters import Parameters, adjusted, as_parameters
from femad.models.law import AbstractLaw, Model

Role = Literal["train", "test"]
Laws = Mapping[str, AbstractLaw]


class Protocol(NamedTuple):
    """Experiments with one protocol are repeats."""

    kind: tuple
    direction: np.ndarray  # in which its strains or its loads go farthest
    rate: float | None = None  # of its strain, or of its travel over its size


class AbstractExperiment(eqx.Module):
    """Each kind has a `name`, a `role`, a `material` and `_measurements`, and writes `_run`."""

    name: eqx.AbstractVar[str]
    role: eqx.AbstractVar[Role]
    material: eqx.AbstractVar[str | None]
    _unknowns: eqx.AbstractVar[tuple]  # extras that a fit adds
    needs_solve: ClassVar[bool]
    to_check: ClassVar[str]  # what may have been misread, if the laws don't fit it

    def predict(self, parameters: Model | Parameters) -> tuple[Array, ...]:
        """What would be measured. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

        Args:
            parameters: A law, a dict of laws, or `Parameters`.

        Returns:
            The arrays of `Prediction.values`. A step that can't be solved is NaN.
        """
        parameters = as_parameters(parameters)
        specimen, extras = self._under(parameters), parameters.extras.get(self.name, ())
        values = specimen._run(parameters.laws)[0]
        return tuple(adjusted(*pair, extras) for pair in zip(values, self.measurements))

    def _run(self, laws: Laws) -> tuple[tuple[Array, ...], Float[Array, "states 3 3"]]:
        """The predictions before any adjustment, and the deformations that occur."""
        raise NotImplementedError

    @property
    def measurements(self) -> list[Measurement]:
        raise NotImplementedError

    @property
    def unknown_extras(self) -> tuple:
        """The extras that a fit adds, and learns beside the laws."""
        return self._unknowns

    @property
    def has_map(self) -> bool:
        return False

    @property
    def trains(self) -> bool:
        return self.role == "train" and any(seen.weight for seen in self.measurements)

    def _under(self, parameters: Parameters) -> Any:
        """The experiment as these parameters shape it."""
        return self

    def _named_materials(self, laws: Laws) -> list[str]:
        if self.material is None and len(laws) > 1:
            raise InputError(
                f'"{self.name}" doesn\'t say which of the materials {list(laws)} it is made of. '
                "Give it a material, or phases."
            )
        return list(laws) if self.material is None else [self.material]

    @contextmanager
    def _as_place(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f'{type(self).__name__} "{self.name}": {error}') from None


def optional_floats(values: ArrayLike | Sequence[float] | None) -> np.ndarray | None:
    return None if values is None else np.atleast_1d(np.asarray(values, dtype=float))


def rate_of(sizes: np.ndarray, time: np.ndarray | None) -> float | None:
    """On the way to half of the largest size."""
    if time is None or not time[row := int(np.argmax(sizes >= sizes.max() / 2))]:
        return None
    return float(sizes[row] / time[row])


def materials_of(experiment: AbstractExperiment, laws: Laws) -> list[str]:
    """The names of the laws that an experiment involves."""
    names = experiment._named_materials(laws)
    for name in names:
        if name not in laws:
            raise InputError(
                f'"{experiment.name}" is made of "{name}", which has no law. {suggest(name, laws)}'
            )
    return names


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
    if np.isinf(measured).any() or not (is_only_predicted or np.nansum(np.abs(measured)) > 0):
        raise InputError(f"{place}: the measurements are all zero or lost, or one is infinite.")
    if not weight >= 0 or not (noise is None or noise > 0):
        raise InputError(f"{place}: weight can't be negative, and noise must be positive.")
