"""How one law is preferred to another: by its posterior, in Schwarz's approximation.

    score = sum over measurements of n ln(loss) + k ln(sum of n) - 2 ln(prior)

Each measurement has a variance of its own. `k` counts the parameters, and `n` the independent
values: errors that neighbours share count once, so a smooth curve is a few values however many
rows it has. The prior holds that a material is tame just beyond the data.
"""

import numpy as np
from jaxtyping import Float

from femad.learn.errors.model import Errors
from femad.learn.experiments.surface import REGIONS
from femad.learn.problem.problem import MESH_ERROR, PRIOR
from femad.learn.problem.reduced import ReducedModel
from femad.learn.problem.samples import energies
from femad.learn.pure.loss import Losses
from femad.models.coverage import mode_invariants, stretch_at, trained_range
from femad.models.features import invariants_of
from femad.models.homogeneous import deformations
from femad.models.law import AbstractLaw, Reach
from femad.models.laws.wrapper import layers
from femad.models.traits import is_isotropic

_LEAST_COUNT = 8  # of all values together; with fewer, the prior alone would choose
# At equal I1, the energies of rubbers and tissues in two tests differ by less than a factor of
# about e^0.4. Their rate of stiffening changes by less than about e when the strain doubles.
_MODES_SPREAD, _GROWTH_SPREAD = 0.4, 1.0
_TAILS = 8  # Student's degrees of freedom, so that clear data can overrule the prior
_LEAST_STRAIN = 0.25  # in I1 - 3; at less, all laws look alike
_STRICTNESS = 100.0  # in the score, for each factor of e by which a loss passes its ceiling
_SPARE = 10  # needless parameters of a full law, each of which takes up one value's noise
_ABSURD = 1e3  # in spreads: how surprising a law is that overflows


class Evidence:
    def __init__(self, model: ReducedModel, tolerance: float):
        self.model, problem = model, model.problem
        errors = problem.errors(model.at)
        sizes = {label: misfit.size for label, misfit in errors.items()}
        self._counts = independent_counts(errors)
        self.count = sum(self._counts.values())
        self.floor = problem.floor(errors)
        self._floors = {label: self.floor * size for label, size in sizes.items()}
        # Without a field, a free law absorbs all of the mesh's error, and so it must be assumed.
        for group in (problem.measurements[run.specimen.name] for run in problem.simulations):
            for label in sizes.keys() & {seen.label for seen in group}:
                if not any(seen.is_field for seen in group):
                    self._floors[label] = max(self.floor, (MESH_ERROR / 2) ** 2) * sizes[label]
        # A law may not buy its few terms by giving up one of a specimen's observations for another.
        self._ceilings = {
            k: model.at.losses[k] * ((1 + 2 * tolerance) ** 2 + _by_chance(misfit))
            + self._floors[k]
            for k, misfit in errors.items()
            if misfit.seen.steps is not None
        }
        self._probes = {
            name: (_beyond(reach), _unmeasured(reach)) for name, reach in model.reaches.items()
        }

    def misfit(self, losses: Losses) -> float:
        """The first term of the score."""
        prior = losses.get(PRIOR, 0.0) / len(self._counts)
        fit = sum(n * np.log(losses[k] + prior + self._floors[k]) for k, n in self._counts.items())
        beyond = sum(np.log(max(losses[k] / ceiling, 1.0)) for k, ceiling in self._ceilings.items())
        return fit + _STRICTNESS * beyond

    def score(self, misfit: float, parameters: float, laws: dict[str, AbstractLaw]) -> float:
        """Lower is better. A difference of 6 is odds of 20 to 1."""
        surprise = sum(_surprise(law, *self._probes[name]) for name, law in laws.items())
        return misfit + parameters * np.log(self.count) + surprise


def independent_counts(errors: dict[str, Errors]) -> dict[str, float]:
    """A mesh's error is shared by whole regions, however fine the noise is."""
    counts = {
        k: min(misfit.count, REGIONS if misfit.seen.is_field else np.inf)
        for k, misfit in errors.items()
    }
    return {k: count * max(1, _LEAST_COUNT / sum(counts.values())) for k, count in counts.items()}


def _by_chance(errors: Errors) -> float:
    """The share of its loss that a measurement may gain, as a smaller law stops fitting noise."""
    return (errors.noise / (errors.error + 1e-300)) ** 2 * _SPARE / max(errors.values - _SPARE, 1)


def _beyond(reach: Reach) -> Float[np.ndarray, "4 3 3"]:
    """Tension at half, once and twice the data's strain; the last biaxially."""
    strain = max(reach.strains[0], _LEAST_STRAIN)
    states = [("uniaxial", 0.5), ("uniaxial", 1.0), ("uniaxial", 2.0), ("equibiaxial", 2.0)]
    return np.concatenate(
        [
            deformations(mode, np.array([stretch_at(mode, 3 + share * strain)]))  # pyright: ignore[reportArgumentType]
            for mode, share in states
        ]
    )


def _unmeasured(reach: Reach) -> float:
    """The share of the data's strain that no equibiaxial state reaches. Only that is a guess."""
    limit = trained_range(invariants_of(reach.deformations), 0)["equibiaxial"]
    return max(
        0.0, 1 - (mode_invariants("equibiaxial", np.array([limit]))[0, 0] - 3) / reach.strains[0]
    )


def _surprise(law: AbstractLaw, probes: np.ndarray, unmeasured: float) -> float:
    """Fibres and foams are lopsided by nature, so only the incompressible matrix is judged."""
    matrix = layers(law)[-1]
    if not is_isotropic(matrix) or not (densities := energies(matrix, probes)).any():
        return 0.0
    with np.errstate(all="ignore"):
        half, once, twice, biaxial = np.log(densities)
        between_modes = unmeasured * (biaxial - twice) / _MODES_SPREAD
        surprises = np.array([between_modes, (twice - 2 * once + half) / _GROWTH_SPREAD])
    surprises = np.nan_to_num(surprises, nan=_ABSURD, posinf=_ABSURD, neginf=_ABSURD)
    return float((_TAILS + 1) * np.log1p(surprises**2 / _TAILS).sum())
