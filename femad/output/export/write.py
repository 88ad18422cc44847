"""`export`: laws for other solvers."""

from os import PathLike
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import nnls

from femad._errors import InputError, suggest
from femad._files import safe_names, write_text
from femad.learn.distil import distil
from femad.learn.fit import Fit
from femad.learn.optimise.response import curve_stress
from femad.learn.predict import relative_error
from femad.models.coverage import TESTS, Range, describe
from femad.models.files import read_model
from femad.models.homogeneous import nominal_stress
from femad.models.law import AbstractInvariantLaw, AbstractLaw, Model, Scalar, as_laws
from femad.models.laws.white_box import WhiteBoxCANN
from femad.output.export.formats import FORMATS, POWERS, Exported, Inexact, quoted
from femad.output.export.uhyper import uhyper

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

    A law that the format can't hold is refused, unless `approximate` allows the nearest that it
    can. Returns the files, each with the error of its approximation in words, or "exact".
    """
    if format not in FORMATS:
        raise InputError(f'There is no format "{format}". {suggest(format, FORMATS)}')
    if isinstance(model, Fit):
        laws, ranges = model.laws, model.trained_range
    else:
        laws, ranges = (
            read_model(model)[:2] if isinstance(model, str | PathLike) else (as_laws(model), {})
        )
    labels, files = safe_names(laws), {}
    for name, law in laws.items():
        remarks = [
            f"Material {quoted(name)}, written by femad. Units: mm, N, MPa.",
            f"Trained range: {describe(ranges.get(name))}. Beyond it, the law is a guess.",
        ]
        try:
            texts, verdict = FORMATS[format](Exported(law, labels[name], remarks)), "exact"
        except Inexact as reason:
            if not approximate:
                raise InputError(
                    f"Material {quoted(name)} can't be written exactly: "
                    f"{reason}. Use abaqus-uhyper, "
                    "or accept the nearest law with --approximate (approximate=True)."
                ) from None
            near, verdict = _nearest(law, format, ranges.get(name, _UNRECORDED))
            texts = FORMATS[format](Exported(near, labels[name], [*remarks, verdict]))
        files |= {
            Path(out, labels[name] + suffix): (text, verdict) for suffix, text in texts.items()
        }
    if format == "abaqus-uhyper" and len(laws) > 1:
        head = (
            "C All materials in one routine, for a job that uses several of them.\n"
            "C Units: mm, N, MPa. Each material's own file gives its range.\n"
        )
        routine = uhyper({labels[name]: law for name, law in laws.items()})
        files[Path(out, "all.materials.f")] = head + routine, "exact"

    for path, (text, _) in files.items():
        if path.exists() and not overwrite and path.read_bytes() != text.encode():
            raise InputError(f"{path}: exists already. Choose another folder, or add --overwrite.")
    for path, (text, _) in files.items():
        write_text(path, text)
    return {path: verdict for path, (_, verdict) in files.items()}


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
    floor = 1 + 0.1 * (max(*limits.values(), 1.1) - 1)
    limits = {mode: max(limits[mode], floor) for mode in TESTS}
    stretches = {mode: np.linspace(1, limits[mode], 33) for mode in TESTS}
    shape = _with_bulk(law, None)
    if format == "calculix":
        template, rows, targets = _Polynomial(np.ones(len(POWERS))), [], []  # pyright: ignore[reportArgumentType]
        for mode in TESTS:
            stress = np.asarray(nominal_stress(shape, mode, stretches[mode]))
            rows.append(
                curve_stress(template, np.ones(len(POWERS)), mode, stretches[mode])[1]
                / np.linalg.norm(stress)
            )
            targets.append(stress / np.linalg.norm(stress))
        near = _Polynomial(nnls(np.vstack(rows), np.concatenate(targets), maxiter=1000)[0])
    else:
        (near,) = distil(shape, WhiteBoxCANN(), limits).laws.values()
    near = _with_bulk(near, None if format == "abaqus-table" else law.bulk_modulus)
    errors = []
    for mode in TESTS:
        stresses = (np.asarray(nominal_stress(it, mode, stretches[mode])) for it in (near, law))
        errors.append(f"{relative_error(*stresses):.2%} {mode} up to {limits[mode]:.2f}")
    return near, f"An approximation. Its stress errors are {', '.join(errors)}."


def _with_bulk(law: AbstractLaw, bulk_modulus: Scalar | None) -> AbstractLaw:
    return eqx.tree_at(lambda it: it.bulk_modulus, law, bulk_modulus, is_leaf=lambda it: it is None)
