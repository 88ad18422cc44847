"""One law in each solver's words. A format that can't hold it exactly raises `Inexact`."""

import json
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple, cast
from xml.etree import ElementTree

import sympy
from sympy.printing.str import StrPrinter

from femad._errors import InputError
from femad.models.law import AbstractLaw
from femad.output.export.uhyper import uhyper
from femad.output.symbolic import A, B, Exponential, plain, shifted_energy, with_volume

POWERS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))
"""The powers of `I1 - 3` and `I2 - 3`, in the order of a polynomial material's constants."""

_STAND_IN = 2000.0  # bulk over shear modulus, for solvers that can't be exactly incompressible
_FEBIO_LONGEST = 511

Files = dict[str, str]  # by suffix


class Inexact(InputError):
    pass


class Exported(NamedTuple):
    law: AbstractLaw
    label: str  # safe in any deck
    remarks: list[str]

    def comments(self, mark: str, *more: str) -> str:
        lines = [it for remark in [*self.remarks, *more] for it in textwrap.wrap(remark, 68)]
        return "".join(f"{mark} {line}\n" for line in lines)

    def bulk(self) -> tuple[float, str]:
        if self.law.bulk_modulus is not None:
            return float(self.law.bulk_modulus), "The volumetric energy is K/2 (J - 1)^2."
        remark = (
            f"The law is incompressible. A bulk modulus of {_STAND_IN:g} "
            "shear moduli stands in for that."
        )
        return _STAND_IN * float(self.law.shear_modulus), remark


def quoted(name: str) -> str:
    """A name as ASCII on one line, which can't end any format's comment."""
    return (
        json.dumps(name).replace("--", "-\\u002d").replace("<", "\\u003c").replace("&", "\\u0026")
    )


def abaqus_uhyper(material: Exported) -> Files:
    exact = material.law.bulk_modulus is None
    deck = material.comments(
        "**", f"Run with user={material.label}.f" + " and hybrid elements, such as C3D8H." * exact
    )
    deck += (
        f"*MATERIAL, NAME={material.label}\n*HYPERELASTIC, USER, TYPE={'IN' * exact}COMPRESSIBLE\n"
    )
    return {
        ".f": material.comments("C") + uhyper({material.label: material.law}),
        ".uhyper.inp": deck,
    }


def abaqus_table(material: Exported) -> Files:
    if material.law.bulk_modulus is not None:
        raise Inexact(
            "the table is written for incompressible laws, and this one has a bulk modulus"
        )
    rows = []
    for rest, weight in shifted_energy(material.law).as_coefficients_dict().items():
        outer = 2 if isinstance(rest, Exponential) else 1
        rate, rest = cast(Any, rest.args[0]).as_coeff_Mul() if outer == 2 else (1, rest)
        base, power = rest.as_base_exp()
        if base not in (A, B) or not power.is_Integer or power < 1:
            raise Inexact("the table holds only powers of one invariant, and their exponentials")
        rows.append(
            f"{1 + (base == B)}, 1, {power}, {outer}, 1.0, {float(rate)!r}, {float(weight)!r}\n"
        )
    remark = (
        "Needs the universal material subroutine of Peirlinck, Kuhl et al., with its seven-column "
        "table type UNIVERSAL_TAB (include their UNIVERSAL_PARAM_TYPES.inc), and hybrid elements. "
        "Columns: invariant, kf0, kf1, kf2, w0, w1, w2."
    )
    keywords = (
        f"*MATERIAL, NAME={material.label}\n"
        "*ANISOTROPIC HYPERELASTIC, USER, FORMULATION=INVARIANT, TYPE=INCOMPRESSIBLE\n"
        '*PARAMETER TABLE, TYPE="UNIVERSAL_TAB"\n'
    )
    return {".table.inp": material.comments("**", remark) + keywords + "".join(sorted(rows))}


def calculix(material: Exported) -> Files:
    energy = shifted_energy(material.law)
    if not energy.is_polynomial(A, B) or (degree := int(sympy.total_degree(energy, A, B))) > 3:
        raise Inexact("CalculiX holds only polynomials in the invariants, up to the third degree")
    terms, (bulk, remark) = energy.as_poly(A, B), material.bulk()
    constants = [float(terms.nth(*powers)) for powers in POWERS if sum(powers) <= degree]
    # CalculiX replaces a D of zero, so the higher volumetric terms are switched off by large ones.
    words = [f"{it:.12e}" for it in [*constants, 2 / bulk, *[1e30] * (degree - 1)]]
    rows = "".join(",".join(words[i : i + 8]) + "\n" for i in range(0, len(words), 8))
    keywords = f"*MATERIAL, NAME={material.label}\n*HYPERELASTIC, POLYNOMIAL, N={degree}\n"
    return {".inp": material.comments("**", remark) + keywords + rows}


class _Printer(StrPrinter):
    def _print_Float(self, expr: Any) -> str:
        return repr(float(expr))


def febio(material: Exported) -> Files:
    energy = shifted_energy(material.law)
    too_long = Inexact(f"FEBio reads at most {_FEBIO_LONGEST} characters of formula")
    if len(energy.atoms(sympy.Float)) > _FEBIO_LONGEST / 10:
        raise too_long
    if energy.has(sympy.Max, sympy.Min):
        raise Inexact("FEBio can't differentiate a maximum or a minimum")
    text = (
        _Printer().doprint(plain(energy)).replace("**", "^").replace("log(", "ln(").replace(" ", "")
    )
    if len(text) > _FEBIO_LONGEST:
        raise too_long
    bulk, remark = material.bulk()
    root = ElementTree.Element("Material")
    root.append(ElementTree.Comment("\n" + material.comments("   ", remark) + "  "))
    element = ElementTree.SubElement(
        root, "material", id="1", name=material.label, type="uncoupled hyperelastic"
    )
    for tag, value in (("W", text), ("k", repr(bulk)), ("pressure_model", "2")):
        ElementTree.SubElement(element, tag).text = value
    ElementTree.indent(root)
    return {".feb": ElementTree.tostring(root, encoding="unicode") + "\n"}


def latex(material: Exported) -> Files:
    names = {A: r"(\bar I_1 - 3)", B: r"(\bar I_2 - 3)"}
    rows = [
        f"  {sympy.latex(symbol)} &= {sympy.latex(value.evalf(6), symbol_names=names)}"
        for symbol, value in _assignments(material.law)
    ]
    return {
        ".tex": material.comments("%")
        + "\\begin{align*}\n"
        + " \\\\\n".join(rows)
        + "\n\\end{align*}\n"
    }


def sympy_source(material: Exported) -> Files:
    steps = _assignments(material.law)
    functions = {
        type(it).__name__
        for _, value in steps
        for it in value.atoms(sympy.Function, sympy.Max, sympy.Min)
    }
    lines = [
        f"from sympy import {', '.join(sorted(functions | {'sqrt', 'symbols'}))}",
        "",
        'I1, I2, J = symbols("I1 I2 J")',
    ]
    lines += [f"{symbol} = {_Printer().doprint(value)}" for symbol, value in steps]
    # A first line of its own keeps a name from being read as an encoding declaration.
    head = "# A strain energy, psi, in the isochoric invariants I1 and I2.\n#\n"
    return {".py": head + material.comments("#") + "\n".join(lines) + "\n"} | latex(material)


def _assignments(law: AbstractLaw) -> list[tuple[Any, Any]]:
    """The energy, after names for the units of a network."""
    energy, steps = with_volume(law, shifted_energy(law)), []
    units = sorted(
        (it for it in energy.atoms(sympy.Function) if not isinstance(it, Exponential)),
        key=lambda it: (it.count(sympy.Function), str(it)),
    )
    names = {}
    for unit in units if len(units) > 3 else ():
        steps.append((symbol := sympy.Symbol(f"h{len(steps) + 1}"), plain(unit.xreplace(names))))
        names[unit] = symbol
    return [*steps, (sympy.Symbol("psi"), plain(energy.xreplace(names)))]


FORMATS: dict[str, Callable[[Exported], Files]] = {
    "abaqus-uhyper": abaqus_uhyper,
    "abaqus-table": abaqus_table,
    "febio": febio,
    "calculix": calculix,
    "sympy": sympy_source,
    "latex": latex,
}
