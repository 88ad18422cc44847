"""A curve: a homogeneous test, which needs no mesh."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from femad._arrays import as_float64, is_traced
from femad._errors import InputError
from femad.learn.experiments import stacking
from femad.learn.experiments.base import (
    AbstractExperiment,
    Laws,
    Protocol,
    Role,
    check_options,
    check_values,
    materials_of,
    optional_floats,
    rate_of,
)
from femad.learn.experiments.observations import Measurement
from femad.models import homogeneous
from femad.models.homogeneous import Mode, checked_stretches, checked_times
from femad.models.law import AbstractLaw, has_history
from femad.models.traits import needs_time

_LARGEST_STRAIN_STEP = 0.03  # the scheme in time is then good to about 0.02 %


class Curve(AbstractExperiment):
    """Nominal stress against stretch (or amount of shear) in a homogeneous test.

    Args:
        name: Each experiment needs its own.
        mode: As in `nominal_stress`. A `"biaxial"` curve has two columns of stretch and stress.
        stretch: Its points, in their order in time.
        stress: The force per undeformed area at each. With None, the curve is only predicted.
        role: A `"test"` curve is predicted, and never trained on.
        material: Leave it out if there is only one.
        weight: Multiplies its part of the loss.
        noise: The stress's standard deviation. It replaces the normalisation.
        axes: As in `nominal_stress`.
        time: Of each point, in seconds from rest. A relaxing law needs it.
        lateral: The measured stretch along the free axis that `axes` doesn't name, or NaN.
        relative: Whether each point counts by its relative error, which favours the start.
        tolerance: The share by which its cross-section may be wrong, at 95 %. It widens the bands.
    """

    name: str = eqx.field(static=True)
    mode: Mode = eqx.field(static=True)
    stretch: Float[np.ndarray, " points"]
    stress: Float[np.ndarray, " points"]
    role: Role = eqx.field(static=True)
    material: str | None = eqx.field(static=True)
    weight: float
    noise: float | None
    axes: str = eqx.field(static=True)
    time: Float[np.ndarray, " points"] | None
    lateral: Float[np.ndarray, " points"] | None
    relative: bool = eqx.field(static=True)
    tolerance: float
    _substeps: tuple[int, ...] = eqx.field(static=True, repr=False)  # to each point, with history
    needs_solve, to_check = False, "the mode, the units and the kind of stress"
    _unknowns = ()
    _aligned = staticmethod(stacking.aligned_curves)

    def __init__(
        self,
        name: str,
        mode: Mode,
        stretch: ArrayLike | list[float],
        stress: ArrayLike | list[float] | None,
        *,
        role: Role = "train",
        material: str | None = None,
        weight: float = 1.0,
        noise: float | None = None,
        axes: str = "xy",
        time: ArrayLike | list[float] | None = None,
        lateral: ArrayLike | list[float] | None = None,
        relative: bool = False,
        tolerance: float = 0.0,
    ):
        self.tolerance, weight = tolerance, 0.0 if stress is None else weight
        role = "test" if stress is None else role
        self.name, self.mode, self.role, self.material = name, mode, role, material
        self.weight, self.noise, self.axes, self.relative = weight, noise, axes, relative
        self.time, self.lateral = optional_floats(time), optional_floats(lateral)
        check_options(name, role, tolerance)
        with self._as_place():
            self.stretch = np.asarray(checked_stretches(mode, stretch, axes))
            self.stress = (
                np.nan * self.stretch
                if stress is None
                else np.asarray(as_float64(stress, "stress"))
            )
            if self.time is not None:
                checked_times(self.time, len(self.stretch))
        if self.stretch.ndim != 1 + (mode == "biaxial") or self.stretch.shape != self.stress.shape:
            raise InputError(
                f'Curve "{name}": stretch and stress must be lists of one length, but have the '
                f"shapes {self.stretch.shape} and {self.stress.shape}."
            )
        check_values(f'Curve "{name}"', self.stress, weight, noise)
        if self.lateral is not None and (
            self.lateral.shape != self.stretch.shape[:1] or (self.lateral <= 0).any()
        ):
            raise InputError(
                f'Curve "{name}": lateral must list a positive stretch for each point.'
            )
        strain = self.strain
        steps = np.abs(np.diff(strain.reshape(len(strain), -1), axis=0, prepend=0.0)).max(axis=1)
        self._substeps = tuple(max(int(n), 1) for n in np.ceil(steps / _LARGEST_STRAIN_STEP))

    @property
    def measurements(self) -> list[Measurement]:
        given = self.stress, self.weight, self.noise, 1, True
        order = self._order
        axes = {"biaxial": tuple(self.axes), "uniaxial": (self.axes[0],)}.get(
            self.mode, (self.axes,)
        )
        traits = {"relative": self.relative, "order": order, "directions": axes}
        stress = Measurement("stress", f"{self.name}: stress", *given, **traits)
        if self.lateral is None:
            return [stress]
        given = f"{self.name}: lateral stretch", self.lateral, self.weight, None
        traits = {"rest": 1.0, "origin": 1.0, "peer": stress, "order": order, "shows_volume": True}
        return [stress, Measurement("lateral", *given, **traits)]

    @property
    def strain(self) -> np.ndarray:
        """The logarithmic strain at each point, or the amount of shear."""
        return self.stretch if self.mode == "simple-shear" else np.log(self.stretch)

    @property
    def _order(self) -> Any:
        """Without a clock, the rows keep their order only if they trace a few cycles."""
        if self.time is not None or is_traced(self):
            return slice(None)
        strain = self.strain.reshape(len(self.stretch), -1).sum(axis=1)
        steps = np.diff(strain)
        turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
        is_cyclic = 0 < turns < len(strain) / 8 and np.abs(steps).max() < np.ptp(strain) / 2
        return slice(None) if is_cyclic else np.argsort(strain, kind="stable")

    @property
    def protocol(self) -> Protocol:
        strain = self.strain.reshape(len(self.stretch), -1)
        sizes = np.linalg.norm(strain, axis=1)
        return Protocol((self.mode, self.axes), strain[np.argmax(sizes)], rate_of(sizes, self.time))

    def _test(self, law: AbstractLaw) -> homogeneous.Test:
        if not has_history(law):
            return homogeneous.Test(self.mode, self.stretch, self.axes)
        if self.time is None and needs_time(law):
            with self._as_place():
                raise InputError("the law depends on time, but the test has none. Give its time.")
        time = np.zeros(len(self.stretch)) if self.time is None else self.time
        return homogeneous.Test(self.mode, self.stretch, self.axes, time, np.array(self._substeps))

    as_test = _test

    @property
    def _deformations(self) -> Float[np.ndarray, "points 3 3"]:
        return homogeneous.deformations(self.mode, self.stretch, self.axes)

    def _run(self, laws: Laws) -> tuple[tuple[Array, ...], Any]:
        law = laws[materials_of(self, laws)[0]]
        values = homogeneous.run_test(law, self._test(law))
        return values[: len(self.measurements)], self._deformations
