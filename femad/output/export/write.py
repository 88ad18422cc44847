"""`export`: laws for other solvers."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import nnls

from femad._errors import InputError, suggest
from femad._files import safe_names, write_text
from femad.learn.distil import distil
from femad.learn.experiments import Curve
from femad.learn.fit import Fit, fit
from femad.learn.forward.curves import Bench, Test
from femad.learn.infer import stability
from femad.learn.infer.verdict import GRADES
from femad.learn.predict import relative_error
from femad.models.coverage import TESTS, Range, describe, largest_stretch
from femad.models.files import Stored, read_model
from femad.models.homogeneous import nominal_stress
from femad.models.law import (
    ONLY_MATERIAL,
    AbstractInvariantLaw,
    AbstractLaw,
    Model,
    Scalar,
    as_laws,
    has_history,
)
from femad.models.laws.stretches import Hyperfoam
from femad.models.laws.white_box import WhiteBoxCANN
from femad.models.laws.wrapper import layers
from femad.output.export.abaqus import POWERS, RELAXES_OTHERWISE, instantaneous
from femad.output.export.checks import Check
from femad.output.export.exported import Exported, Inexact, quoted
from femad.output.export.formats import FORMATS, JOBS
from femad.output.export.uhyper import routine
from femad.output.symbolic import anatomy

CHECKS = "check"
_FOAM = 5.0  # in shear moduli: a softer volume is better matched by Hyperfoam
_UNRECORDED: Range = {str(mode): 2.0 for mode in TESTS}


def export(
    model: Fit | Model | str | PathLike[str],
    format: str,
    out: str | PathLike[str],
    *,
    approximate: bool = False,
    overwrite: bool = False,
) -> dict[Path, str]:
    """Write a fit, a model file or laws in another solver's format.

    For Abaqus, FEBio and CalculiX, the folder `check` also gets a one-element job for each
    material, and femad's forces for it. A law that is unstable where it may be used is warned of.

    Args:
        model: A fit, the path of a model file, a law, or a dict of laws.
        format: `"abaqus"`, `"abaqus-uhyper"`, `"abaqus-table"`, `"febio"`, `"calculix"`,
            `"comsol"`, `"sympy"` or `"latex"`.
        out: The folder.
        approximate: Whether a law that the format can't hold becomes the nearest that it can.
        overwrite: Whether files that differ are replaced.

    Returns:
        The materials' files, each with the error of its approximation in words, or "exact".
    """
    if format not in FORMATS:
        raise InputError(f'There is no format "{format}". {suggest(format, FORMATS)}')
    if isinstance(model, Fit):
        model = Stored(model.laws, model.trained_range, {"verdict": model.verdict.grade})  # pyright: ignore[reportAssignmentType]
    elif isinstance(model, str | PathLike):
        model = read_model(model)  # pyright: ignore[reportAssignmentType]
    laws, ranges, origin = model if isinstance(model, Stored) else (as_laws(model), {}, {})
    labels, files, checks, routines = safe_names(laws), {}, {}, {}
    for name, law in laws.items():
        limits, remarks = ranges.get(name), _remarks(name, law, ranges.get(name), origin)
        material, check = _exported(law, labels[name], remarks, limits)
        try:
            verdict = RELAXES_OTHERWISE if "abaqus" in format and material.parts.prony else "exact"
            texts = FORMATS[format](
                material._replace(remarks=remarks + [verdict] * (verdict != "exact"))
            )
        except Inexact as reason:
            can_approximate = law._is_isotropic and not has_history(law)
            if not (approximate and can_approximate):
                nearest = ", or accept the nearest law with --approximate (approximate=True)"
                raise InputError(
                    f"Material {quoted(name)} can't be written exactly: {reason}. Use "
                    f"{' or '.join(_holding(material))}{nearest * can_approximate}."
                ) from None
            near, verdict = _nearest(law, format, limits or _UNRECORDED)
            material, check = _exported(near, labels[name], [*remarks, verdict], limits)
            texts = FORMATS[format](material)
        files |= {
            Path(out, labels[name] + suffix): (text, verdict) for suffix, text in texts.items()
        }
        routines |= {labels[name]: instantaneous(material.parts)} if ".f" in texts else {}
        if format in JOBS:
            job = JOBS[format](material, texts, check) | {".csv": check.table()}
            checks |= {
                Path(out, CHECKS, format, labels[name] + suffix): text
                for suffix, text in job.items()
            }
    if len(routines) > 1:
        text = (
            "C All materials in one file, for a job that uses several of them.\n"
            "C Units: mm, N, MPa. Each material's own file gives its range.\n"
        )
        for fibred in (False, True):
            group = {
                label: own for label, own in routines.items() if bool(len(own.directions)) == fibred
            }
            text += routine(group) if group else ""
        files[Path(out, "all.materials.f")] = text, "exact"

    texts = {path: text for path, (text, _) in files.items()} | checks
    for path, text in texts.items():
        if path.exists() and not overwrite and path.read_bytes() != text.encode():
            raise InputError(f"{path}: exists already. Choose another folder, or add --overwrite.")
    for path, text in texts.items():
        write_text(path, text)
    return {path: verdict for path, (_, verdict) in files.items()}


def _remarks(
    name: str, law: AbstractLaw, limits: Range | None, origin: Mapping[str, Any]
) -> list[str]:
    unstable = stability.instabilities(law)
    if any(place.is_within(limits) for place in unstable):
        warnings.warn(f"Material {quoted(name)}: {stability.describe(unstable)}", stacklevel=3)
    remarks = [
        f"Material {quoted(name)}, written by femad. Units: mm, N, MPa.",
        f"Trained range: {describe(limits)}. Beyond it, the law is a guess.",
        stability.describe(unstable),
    ]
    return remarks + [
        f"Its fit was judged {grade}." for grade in GRADES if origin.get("verdict") == grade
    ]


def _exported(
    law: AbstractLaw, label: str, remarks: list[str], limits: Range | None
) -> tuple[Exported, Check]:
    parts = anatomy(law)
    check = Check.of(law, parts, limits)
    stiffness = max(float(law.shear_modulus), float(np.nan_to_num(check.forces).max()))
    return Exported(law, parts, label, remarks, stiffness), check


def _holding(material: Exported) -> list[str]:
    """The formats that hold a law exactly."""
    found = []
    for name in ("abaqus", "febio", "sympy"):
        with suppress(Inexact):
            FORMATS[name](material)
            found.append(name)
    return found


class _Polynomial(AbstractInvariantLaw):
    coefficients: Float[Array, "9"]

    def invariant_energy(self, first: Scalar, second: Scalar, /) -> Scalar:
        terms = (
            self.coefficients[k] * (first - 3) ** i * (second - 3) ** j
            for k, (i, j) in enumerate(POWERS)
        )
        return sum(terms)  # pyright: ignore[reportReturnType]


def _nearest(law: AbstractLaw, format: str, limits: Range) -> tuple[AbstractLaw, str]:
    # Modes that training never saw still get a short stretch, so that they stay sensible.
    floor = 1 + 0.1 * (max(largest_stretch(limits), 1.1) - 1)
    limits = {mode: max(limits[mode], floor) for mode in TESTS}
    tests = [Test(mode, np.linspace(1, limits[mode], 33)) for mode in TESTS]
    targets = [np.asarray(nominal_stress(law, *test[:2])) for test in tests]
    bulk = None if law._bulk is None else float(law._bulk)
    if (
        bulk is not None
        and bulk < _FOAM * float(law.shear_modulus)
        and format not in ("abaqus-table", "comsol", "abaqus-uhyper")
    ):
        tests.append(Test("uniaxial", np.linspace(1 / max(limits["equibiaxial"] ** 2, 1.5), 1, 33)))
        targets.append(np.asarray(nominal_stress(law, *tests[-1][:2])))
        curves = [
            Curve(str(k), *test[:2], stress) for k, (test, stress) in enumerate(zip(tests, targets))
        ]
        near = fit(
            Hyperfoam([0.8, 0.1, 0.1], [8.0, 2.0, -2.0], 0.1), curves, uncertainty=False
        ).laws[ONLY_MATERIAL]
    elif format == "calculix":
        ones, shape = np.ones(len(POWERS)), _with_bulk(law, None)
        goals = [np.asarray(nominal_stress(shape, *test[:2])) for test in tests]
        rows = [
            row / np.linalg.norm(goal)
            for (_, row), goal in zip(Bench(_Polynomial(ones), tests)(ones), goals)
        ]  # pyright: ignore[reportArgumentType]
        goal = np.concatenate([goal / np.linalg.norm(goal) for goal in goals])
        near = _Polynomial(nnls(np.vstack(rows), goal, maxiter=1000)[0], bulk_modulus=bulk or None)
    else:
        near = distil(law, WhiteBoxCANN(bulk_modulus=bulk or None), limits).laws[ONLY_MATERIAL]
    errors = [
        f"{relative_error(np.asarray(nominal_stress(near, *test[:2])), stress):.2%} {test.mode} "
        + (
            f"up to {test.stretch[-1]:.2f}"
            if test.stretch[0] == 1
            else f"down to {test.stretch[0]:.2f}"
        )
        for test, stress in zip(tests, targets)
    ]
    return near, f"An approximation. Its stress errors are {', '.join(errors)}."


def _with_bulk(law: AbstractLaw, bulk_modulus: Scalar | None) -> AbstractLaw:
    """The innermost law, with another bulk modulus."""
    return eqx.tree_at(
        lambda own: own.bulk_modulus,
        layers(law)[-1],
        bulk_modulus,
        is_leaf=lambda leaf: leaf is None,
    )
