"""What is learned: the laws, and the extras, which are an experiment's other unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from femad._arrays import as_float64, namespace, replaced, require_float64, with_array_leaves
from femad._errors import InputError
from femad.fem.boundary import BoundaryConditions, is_loaded
from femad.fem.mesh.mesh import Mesh
from femad.fem.terms.contact import Contact
from femad.learn.experiments.observations import Measurement
from femad.models.law import AbstractLaw, Model, as_laws, positive


class AbstractExtra(eqx.Module):
    """An unknown of one experiment. It acts on the mesh, on the loads, or on what is observed.

    Attributes:
        value: What training changes.
        is_signed: Whether the value may change its sign.
        is_map: Whether it is a map, which is learned before the laws and then held.
        is_estimated: Whether `fit` added it, so that a further fit starts without it.
    """

    value: Float[Array, "..."]
    name: ClassVar[str]
    is_signed: ClassVar[bool] = True
    is_map: ClassVar[bool] = False
    is_estimated: ClassVar[bool] = False

    def _reshaped(self, mesh: Mesh, is_loaded: bool) -> Mesh:
        return mesh

    def _loaded(self, bc: BoundaryConditions) -> BoundaryConditions:
        return bc

    def _unit(self, measurements: Sequence[Measurement]) -> float:
        return abs(float(self.value))

    def _adjusted(self, predicted: Any, measurement: Measurement) -> Any:
        """It must adjust each value on its own, by arithmetic that suits NumPy and JAX alike."""
        return predicted

    def _prior(self) -> Float[Array, " residuals"] | None:
        return None


class Factor(AbstractExtra):
    """How much stiffer than its laws one experiment is.

    Args:
        value: The factor on its energy.
        scatter: A prior: the standard deviation of its logarithm, about zero.
    """

    scatter: Float[Array, ""] | None
    name = "factor"
    is_signed = False

    def __init__(self, value: ScalarLike = 1.0, scatter: ScalarLike | None = None):
        self.value = positive(value, "The factor")
        self.scatter = None if scatter is None else positive(scatter, "scatter")

    def _reshaped(self, mesh: Mesh, is_loaded: bool) -> Mesh:
        """Under prescribed travel the body deforms as before, and so needs no other solve."""
        return stiffened(mesh, self.value) if is_loaded else mesh

    def _adjusted(self, predicted: Any, measurement: Measurement) -> Any:
        return predicted * self.value if measurement.degree == 1 else predicted

    def _prior(self) -> Float[Array, "1"] | None:
        return None if self.scatter is None else (jnp.log(self.value) / self.scatter)[None]


class Offset(AbstractExtra):
    """What one experiment's load cell reads with no load.

    Args:
        value: It is added to each predicted force, or to a curve's stress.
        deviation: A prior: its standard deviation, about zero.
    """

    deviation: Float[Array, ""] | None
    name = "offset"

    def __init__(self, value: ScalarLike = 0.0, deviation: ScalarLike | None = None):
        self.value = as_float64(value, "The offset")
        self.deviation = None if deviation is None else positive(deviation, "deviation")

    def _adjusted(self, predicted: Any, measurement: Measurement) -> Any:
        return predicted + self.value if measurement.is_load else predicted

    def _unit(self, measurements: Sequence[Measurement]) -> float:
        return max(float(np.nanmax(np.abs(measurement.measured))) for measurement in measurements)

    def _prior(self) -> Float[Array, "1"] | None:
        return None if self.deviation is None else (self.value / self.deviation)[None]


class ContactPoint(AbstractExtra):
    """Where on the machine's axis an experiment's indenter first touches.

    Args:
        value: The position at which its `travel` is zero, as far as that is known.
        sense: 1 if the position rises as it presses deeper, and -1 if it falls.
    """

    origin: Float[Array, ""]
    sense: Float[Array, ""]
    name = "contact"

    def __init__(self, value: ScalarLike = 0.0, sense: float = 1.0):
        self.value = self.origin = as_float64(value, "The contact point")
        self.sense = as_float64(sense, "sense")

    def _loaded(self, bc: BoundaryConditions) -> BoundaryConditions:
        xp = namespace(self, bc)
        shift = xp.asarray(self.sense) * (xp.asarray(self.value) - xp.asarray(self.origin))
        terms = tuple(
            replaced(term, value=xp.asarray(term.value) - shift)
            if isinstance(term, Contact)
            else term
            for term in bc.terms
        )
        return replaced(bc, terms=terms)

    def _unit(self, measurements: Sequence[Measurement]) -> float:
        return 10.0  # Ten millimetres are deeper than any indenter goes.


def stiffened(mesh: Mesh, factors: Any) -> Mesh:
    """The mesh with the energy of its cells multiplied by further factors."""
    before = np.ones(len(mesh.cells)) if mesh.stiffness is None else mesh.stiffness
    return replaced(mesh, stiffness=namespace(factors, before).multiply(factors, before))


class Parameters(eqx.Module):
    """Laws with extras. `Loss`, `fit` and `predict` take it wherever they take a model.

    Args:
        model: A law, or a dict of laws by material name.
        extras: By experiment name, a list of such things as a `Factor` and an `Offset`.
    """

    model: Model
    extras: Mapping[str, Sequence[AbstractExtra]] = eqx.field(default_factory=dict)

    @property
    def laws(self) -> dict[str, AbstractLaw]:
        """The model by material name."""
        return as_laws(self.model)


def as_parameters(given: "Model | Parameters") -> Parameters:
    """A user's model as `Parameters`, with arrays for all its numbers."""
    require_float64()
    given = given if isinstance(given, Parameters) else Parameters(given)
    laws = {name: with_array_leaves(law, name) for name, law in given.laws.items()}
    for name, extras in given.extras.items():
        is_list = isinstance(extras, Sequence)
        if not is_list or not all(isinstance(extra, AbstractExtra) for extra in extras):
            raise InputError(f'The extras of "{name}" must be a list, such as [femad.Offset()].')
    extras = {name: tuple(extras) for name, extras in given.extras.items()}
    return Parameters(like_model(given.model, laws), extras)


def like_model(model: Model, laws: Mapping[str, AbstractLaw]) -> Model:
    """`laws` in the form of `model`, which is a lone law or a dict of them."""
    if isinstance(model, Mapping):
        return {name: laws[name] for name in model}
    return next(iter(laws.values()))


def reshaped(
    mesh: Mesh, bc: BoundaryConditions, extras: Sequence[AbstractExtra]
) -> tuple[Mesh, BoundaryConditions]:
    """A specimen's mesh and loads under its extras. What they don't change is the same object."""
    for extra in extras:
        mesh = extra._reshaped(mesh, is_loaded(bc))
        bc = extra._loaded(bc)
    return mesh, bc


def adjusted(predicted: Any, measurement: Measurement, extras: Sequence[AbstractExtra]) -> Any:
    """A prediction as the instruments would read it, under an experiment's extras."""
    for extra in extras:
        predicted = extra._adjusted(predicted, measurement)
    return predicted


def priors_of_extras(parameters: Parameters) -> list[Float[Array, " residuals"]]:
    """The residuals of each extra that has a prior."""
    priors = (extra._prior() for extras in parameters.extras.values() for extra in extras)
    return [residuals for residuals in priors if residuals is not None]


def natural_unit(extra: AbstractExtra, measurements: Sequence[Measurement]) -> float:
    """A change of the extra that would matter greatly. The intervals take it as their prior."""
    return extra._unit(measurements)
