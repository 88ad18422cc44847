"""A law whose whole stress is multiplied by a factor, as that of a stiffer specimen is."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from femad.models import parameters
from femad.models.features import Kinematics
from femad.models.files import BUILT_IN
from femad.models.law import AbstractLaw
from femad.models.laws.wrapper import Scaled, layers
from femad.models.traits import stress_along


def scaled(law: AbstractLaw, factor: float) -> AbstractLaw:
    """The law with all its moduli times `factor`, and its known bulk modulus too.

    A user's law may have stiffness that its `moduli` don't name. It is then wrapped in `Scaled`.
    """
    if factor == 1:
        return law
    stiffer = parameters.stiffer(law, factor)
    core = layers(law)[-1]
    new_core = layers(stiffer)[-1]
    if core.bulk_modulus is not None:
        new_core = eqx.tree_at(lambda own: own.bulk_modulus, new_core, factor * core.bulk_modulus)
    if type(core) not in BUILT_IN.values() and not _is_multiple(new_core, core, factor):
        new_core = Scaled(core, factor)
    return eqx.tree_at(lambda outer: layers(outer)[-1], stiffer, new_core)


def _is_multiple(one: AbstractLaw, other: AbstractLaw, factor: float) -> bool:
    """Whether one law's stress is `factor` times the other's, in a small loading and unloading."""
    strain = np.array([[0.1, 0.08, 0.03], [0.0, -0.04, 0.05], [0.0, 0.0, -0.05]])
    motion = Kinematics(jnp.asarray(np.eye(3)[..., None] + strain[..., None] * [0.5, 1.0, 0.3]))
    is_first = jnp.array([True, False, False])
    first, second = (stress_along(law, motion, jnp.ones(3), is_first) for law in (one, other))
    return bool(jnp.abs(first - factor * second).max() <= 1e-9 * jnp.abs(first).max())
