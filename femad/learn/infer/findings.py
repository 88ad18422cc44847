"""In words: what the data determines of a law, and which test would help most."""

import numpy as np
from jaxtyping import Float

from femad.learn.errors.series import Z95
from femad.learn.homogeneous.tables import StressTable
from femad.learn.infer.sandwich import narrowed
from femad.learn.infer.verdict import POOR, Remark
from femad.models import coverage, parameters
from femad.models.homogeneous import Mode, Test
from femad.models.law import AbstractLaw, Reach, shear_modulus_at_rest
from femad.models.laws.history import Relaxing
from femad.models.laws.library import Compressible
from femad.models.laws.wrapper import layers
from femad.models.traits import is_isotropic

_WELL, _POORLY, _NOT_AT_ALL = 0.05, 0.2, 0.95  # half-widths, relative to the value
_NOISE = 0.02  # of the further test that is weighed
_LEAST_STRETCH = 1.01  # a test that doesn't move has no stress to be uncertain of
_COVERED = 0.25  # of the largest strain in I1 - 3: a mode with less is judged as an extrapolation


def findings_for(
    name: str,
    law: AbstractLaw,
    root: Float[np.ndarray, "parameters n"],
    limits: coverage.Range,
    reach: Reach,
) -> tuple[list[str], list[Remark]]:
    """A mode is judged over its own trained range, or else up to the largest trained `I1`."""
    firsts: dict[Mode, float] = {
        mode: coverage.mode_invariants(mode, np.array([max(limits[mode], _LEAST_STRETCH)]))[0, 0]
        for mode in coverage.TESTS
    }
    largest = max(firsts.values())
    covered = [mode for mode, first in firsts.items() if first - 3 >= _COVERED * (largest - 3)]
    ends: dict[Mode, float] = {
        m: coverage.stretch_at(m, first if m in covered else largest) for m, first in firsts.items()
    }
    table = StressTable(
        law, [Test(mode, np.linspace(1, end, 11)[1:]) for mode, end in ends.items()]
    )
    relative = {}
    for mode, (stress, jacobian) in zip(coverage.TESTS, table(parameters.flatten(law))):
        with np.errstate(all="ignore"):
            spread = jacobian @ root / np.sqrt(np.mean(stress**2))
        relative[mode] = np.clip(np.nan_to_num(spread, nan=1e6), -1e6, 1e6)
    widths = {
        mode: Z95 * np.linalg.norm(rows) / np.sqrt(len(rows)) for mode, rows in relative.items()
    }
    words = {
        mode: f"{mode} stress "
        + (f"to ±{100 * width:.2g} %" if width < _NOT_AT_ALL else "not at all")
        + f" ({'up to' if mode in covered else 'extrapolated to'} a stretch of {ends[mode]:.2f})"
        for mode, width in widths.items()
    }
    findings = [f'The data determines for "{name}": {", ".join(words.values())}.']
    remarks: list[Remark] = []
    loosest, tightest = (pick(covered, key=widths.__getitem__) for pick in (max, min))
    if widths[tightest] > POOR or widths[loosest] >= _NOT_AT_ALL:
        text = f"the data determines its {words[loosest]}. Test it alone, or strain it more."
        remarks.append(("doubtful", f'"{name}": {text}'))
    is_open = widths["equibiaxial"] > max(_POORLY, 3 * widths["uniaxial"])
    if is_isotropic(law) and is_open and "equibiaxial" not in covered:
        findings.append(
            f'How "{name}" depends on the second invariant is poorly '
            "determined: the data has little biaxial stretch."
        )

    def left_after(mode: Mode) -> float:
        every = narrowed(np.concatenate(list(relative.values())), relative[mode] / _NOISE)
        return float(np.mean(np.linalg.norm(every, axis=1)))

    if max(widths.values()) > _WELL:
        best = min(coverage.TESTS, key=left_after)
        findings.append(f'Of the standard tests, the {best} one would narrow "{name}" most.')
    halves = dict(zip(parameters.layout(law).names, Z95 * np.linalg.norm(root, axis=1)))
    for depth, layer in enumerate(layers(law)):
        of_layer = {key.removeprefix("law." * depth): half for key, half in halves.items()}
        if isinstance(layer, Compressible):
            findings += (open_bulk := _of_volume(name, layer, of_layer["bulk"]))
            remarks.extend(("doubtful", text) for text in open_bulk)
        if isinstance(layer, Relaxing):
            findings += _of_times(name, layer, of_layer, reach)
    return findings, remarks


def _of_volume(name: str, law: Compressible, half: float) -> list[str]:
    if 0 < half < _NOT_AT_ALL * max(float(law.bulk), shear_modulus_at_rest(law)):
        return []
    return [
        f'The data doesn\'t determine the bulk modulus of "{name}". Measure the lateral stretch or '
        "the thinning, or leave out compressible if the volume hardly changes."
    ]


def _of_times(name: str, law: Relaxing, halves: dict[str, float], reach: Reach) -> list[str]:
    findings = [
        f'The tests of "{name}" show relaxation times from {reach.shortest:.3g} to '
        f"{reach.longest:.3g} s. A shorter one looks relaxed, and a longer one elastic, so the "
        "relaxed law holds only for times like these."
    ]
    for index, (weight, time) in enumerate(zip(np.asarray(law.weights), np.asarray(law.times))):
        seen = reach.shortest / 3 <= time <= 3 * reach.longest
        if weight and not (seen and halves[f"times[{index}]"] < _NOT_AT_ALL * time):
            findings.append(f'The relaxation time of {time:.3g} s of "{name}" is not determined.')
    return findings
