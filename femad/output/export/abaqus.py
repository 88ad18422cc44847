"""Material decks for Abaqus, and for CalculiX, which reads the same keywords."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy

from femad.output.export.exported import Exported, Files, Inexact
from femad.output.export.uhyper import number_of, routine
from femad.output.symbolic import ISOCHORIC, A, Anatomy, B
from femad.output.tracing import Exponential, Ramp

POWERS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))
"""The powers of `I1 - 3` and `I2 - 3`, in the order of a polynomial material's constants."""

RELAXES_OTHERWISE = (
    "Exact at rest, when relaxed and when instant. In between, Abaqus's Prony series differs from "
    "femad's at large strain; the check shows by how much."
)
_OFF = 1e30  # CalculiX replaces a D of zero, so higher volumetric terms are switched off by this
_NEARLY_SQUARE = 1e-8  # the rate at which an exponential fibre is a quadratic one


def own_or_user(material: Exported) -> Files:
    """Abaqus's own material where one matches, and otherwise a user routine."""
    law = instantaneous(material.parts)
    try:
        keywords = (
            _hyperfoam(law, 6)
            if law.foam
            else _own_rubber(law, 2 / law.bulk if law.bulk else 0.0, 6, 0.0)
        )
    except Inexact:
        return user_routine(material)
    head, rest = keywords.split("\n", 1)
    keywords = f"{head}{', MODULI=INSTANTANEOUS' * bool(law.prony)}\n{rest}{_history(law)}"
    hybrid = ["Use hybrid elements, such as C3D8H."] * (law.bulk is None)
    return {
        ".abaqus.inp": material.comments("**", *hybrid)
        + f"*MATERIAL, NAME={material.label}\n{keywords}"
    }


def user_routine(material: Exported) -> Files:
    law = instantaneous(material.parts)
    hybrid = " and hybrid elements, such as C3D8H." * (law.bulk is None)
    deck = material.comments("**", f"Run with user={material.label}.f{hybrid}")
    keyword = _anisotropic(law) if len(law.directions) else f"*HYPERELASTIC, USER, {_type(law)}\n"
    deck += _orientation(material) * bool(len(law.directions))
    deck += f"*MATERIAL, NAME={material.label}\n{keyword}{_history(law)}"
    return {".f": material.comments("C") + routine({material.label: law}), ".uhyper.inp": deck}


def table(material: Exported) -> Files:
    law, rows = instantaneous(material.parts), []
    if law.has("ogden", "foam", "volume") or law.matrix.has(*ISOCHORIC):
        raise Inexact("the table holds no terms in the stretches, and none in J but a bulk modulus")
    numbers = {A: 1, B: 2} | {symbol: number_of(own) for symbol, own in law.strains.items()}
    for term in sympy.Add.make_args(law.matrix + law.fibres):
        weight, outer, rate, inner, base, power = node_of(term)
        if base not in numbers or not power.is_Integer or power < 1:
            raise Inexact(
                "the table holds only powers of one invariant, their exponentials and logarithms"
            )
        rows.append(
            f"{numbers[base]}, {inner}, {power}, {outer}, 1.0, {rate:.13e}, {weight:.13e}\n"
        )
    rows += [f"3, 1, 2, 1, 1.0, 1.0, {law.bulk / 2:.13e}\n"] if law.bulk else []
    remark = (
        "Needs the universal material subroutine of Peirlinck, Kuhl et al., with its seven-column "
        "table type UNIVERSAL_TAB (include their UNIVERSAL_PARAM_TYPES.inc), and hybrid elements. "
        "Columns: invariant, kf0, kf1, kf2, w0, w1, w2."
    )
    keywords = f"*MATERIAL, NAME={material.label}\n{_anisotropic(law)}"
    keywords += '*PARAMETER TABLE, TYPE="UNIVERSAL_TAB"\n' + "".join(sorted(rows)) + _history(law)
    return {
        ".table.inp": material.comments("**", remark)
        + _orientation(material) * bool(len(law.directions))
        + keywords
    }


def calculix(material: Exported) -> Files:
    law, (bulk, remark), name = material.parts, material.bulk(), material.label
    if law.has("prony", "mullins"):
        raise Inexact("CalculiX has no Prony series and no Mullins effect")
    if law.foam:
        keywords, remark = _hyperfoam(law, 3), "The energy doesn't split into shape and volume."
    elif law.has("fibres"):
        keywords, name = _elastic_fibre(law, bulk), f"ELASTIC_FIBER_{name}"
    else:
        keywords = _own_rubber(law, 2 / bulk if bulk else _OFF, 3, _OFF)
    return {".inp": material.comments("**", remark) + f"*MATERIAL, NAME={name}\n{keywords}"}


def instantaneous(law: Anatomy) -> Anatomy:
    """Abaqus's Prony series takes its shares from the instantaneous law."""
    if law.prony and (law.mullins or (law.has("volume") and not law.foam)):
        raise Inexact("Abaqus's Prony series isn't written beside Mullins softening or a term in J")
    if law.mullins and law.has("volume") and not law.foam:
        raise Inexact("Abaqus softens no term in J")
    factor = 1 + sum(g for g, _ in law.prony)
    terms = {
        kind: [(factor * w, b) for w, b in getattr(law, kind)]
        for kind in ("ogden", "foam", "volume")
    }
    energies = {
        kind: sympy.Add(*(factor * t for t in sympy.Add.make_args(getattr(law, kind))))
        for kind in ("matrix", "fibres")
    }
    return (
        law._replace(prony=[(g / factor, tau) for g, tau in law.prony], **terms, **energies)
        if law.prony
        else law
    )


def _history(law: Anatomy) -> str:
    rows = "".join(_rows([g, g * bool(law.foam), tau]) for g, tau in law.prony)
    return (f"*VISCOELASTIC, TIME=PRONY\n{rows}" if rows else "") + (
        f"*MULLINS EFFECT\n{_rows(law.mullins)}" if law.mullins else ""
    )


def _own_rubber(law: Anatomy, D: float, most: int, off: float) -> str:
    is_polynomial = not law.matrix.has(*ISOCHORIC) and law.matrix.is_polynomial(A, B)
    if (
        law.has("fibres", "volume")
        or not is_polynomial
        or (degree := int(sympy.total_degree(law.matrix, A, B))) > 3
    ):
        raise Inexact("its own laws are Ogden's, Hyperfoam, and polynomials up to the third degree")
    terms = sympy.Poly(law.matrix, A, B)
    if not law.ogden:
        constants = [terms.nth(*powers) for powers in POWERS if sum(powers) <= degree]
        return f"*HYPERELASTIC, POLYNOMIAL, N={degree}\n" + _rows(
            [*constants, D, *[off] * (degree - 1)]
        )
    ogden = law.ogden + [
        (2 * terms.nth(*powers), alpha)
        for powers, alpha in zip(POWERS, (2, -2))
        if terms.nth(*powers)
    ]
    if degree > 1 or len(ogden) > most:
        raise Inexact(f"Ogden's law has at most {most} terms, and no higher power of an invariant")
    constants = [*np.ravel(ogden), D, *[off] * (len(ogden) - 1)]
    return f"*HYPERELASTIC, OGDEN, N={len(ogden)}\n{_rows(constants)}"


def _hyperfoam(law: Anatomy, most: int) -> str:
    """A term with Poisson's ratio has the volume term `mu b` with the exponent `-alpha b`."""
    betas, left = [], list(law.volume)
    for mu, alpha in law.foam:
        own = [term for term in left if np.isclose(term[0] / mu, -term[1] / alpha, 1e-9, 0)][:1]
        betas.append(own[0][0] / mu if own else 0.0)
        left = [term for term in left if term not in own]
    if left or law.has("matrix", "ogden", "fibres", "bulk") or len(betas) > most:
        raise Inexact(f"Hyperfoam holds up to {most} foam terms, and nothing beside them")
    ratios = [beta / (1 + 2 * beta) for beta in betas]
    return f"*HYPERFOAM, N={len(betas)}\n{_rows([*np.ravel(law.foam), *ratios])}"


def _elastic_fibre(law: Anatomy, bulk: float) -> str:
    (c10, rest), constants = law.matrix.as_coeff_Mul(), []
    refusal = Inexact(
        "its fibre law is neo-Hookean, with up to four terms in I4 that bear only tension"
    )
    for term in sympy.Add.make_args(law.fibres):
        weight, outer, rate, inner, base, power = node_of(term)
        if (
            (inner, power) != (2, 2)
            or outer == 3
            or base not in law.strains
            or law.strains[base].kind != 4
        ):
            raise refusal
        x, y, z = law.directions[law.strains[base].families[0]]
        # It finds z from x and y, and so they may not add up to more than one.
        along = np.copysign(1 - 1e-12, z) * np.array([x, y])
        constants += [*along, 2 * weight * rate, rate if outer == 2 else _NEARLY_SQUARE]
    if rest != A or law.has("ogden", "volume") or len(constants) > 16 or not bulk:
        raise refusal
    rows = _rows([c10, 2 / bulk, *constants])
    return f"*USER MATERIAL, CONSTANTS={2 + len(constants)}\n{rows}"


def node_of(term: Any) -> tuple[float, int, float, int, Any, Any]:
    """As `weight outer(rate inner(base)^power)`, with both functions numbered as in the table."""
    (weight, rest), outer, rate = term.as_coeff_Mul(), 1, 1
    argument: Any = rest.args[0] if rest.args else None
    if isinstance(rest, Exponential):
        outer, (rate, rest) = 2, argument.as_coeff_Mul()
    elif isinstance(rest, sympy.log):
        argument, root = rest.args[0].as_base_exp()
        outer, weight, (rate, rest) = 3, -weight * root, (1 - argument).as_coeff_Mul()
    base, power = rest.as_base_exp()
    inner = 2 if base.func is Ramp else 1
    if inner == 2:  # an undispersed Holzapfel term has a factor of one here
        factor, base = base.args[0].as_coeff_Mul()
        rate, base = rate * abs(factor) ** power, base if factor > 0 else None
    return (
        float(weight * (rate if outer == 1 else 1)),
        outer,
        float(1 if outer == 1 else rate),
        inner,
        base,
        power,
    )


def _type(law: Anatomy) -> str:
    return f"TYPE={'IN' * (law.bulk is None)}COMPRESSIBLE"


def _anisotropic(law: Anatomy) -> str:
    directions = f", LOCAL DIRECTIONS={len(law.directions)}" * bool(len(law.directions))
    return f"*ANISOTROPIC HYPERELASTIC, USER, FORMULATION=INVARIANT, {_type(law)}{directions}\n"


def _orientation(material: Exported) -> str:
    directions = material.parts.directions
    return (
        f"** Give the section ORIENTATION={material.label}.\n"
        f"*ORIENTATION, NAME={material.label}, LOCAL DIRECTIONS={len(directions)}\n"
        "1., 0., 0., 0., 1., 0.\n3, 0.\n" + "".join(map(_rows, directions))
    )


def _rows(numbers: Iterable[Any]) -> str:
    """Eight to a line, each within 20 characters."""
    words = [f"{float(number):.12e}" for number in numbers]
    return "".join(",".join(words[i : i + 8]) + "\n" for i in range(0, len(words), 8))
