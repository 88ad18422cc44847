"""A law as a formula: for a paper, for SymPy, and for COMSOL."""

import re
from typing import Any

import sympy

from femad.output.export.exported import Exported, Files, Inexact, Printer
from femad.output.symbolic import ISOCHORIC, A, Anatomy, B, J, plain
from femad.output.tracing import Softplus


def latex(material: Exported) -> Files:
    names = {A: r"(\bar I_1 - 3)", B: r"(\bar I_2 - 3)"}
    rows = [
        f"  {sympy.latex(symbol)} &= {sympy.latex(value.evalf(6), symbol_names=names)}"
        for symbol, value in _assignments(material.parts)
    ]
    return {
        ".tex": material.comments("%", *_beside(material.parts))
        + "\\begin{align*}\n"
        + " \\\\\n".join(rows)
        + "\n\\end{align*}\n"
    }


def sympy_source(material: Exported) -> Files:
    steps = _assignments(material.parts)
    functions = {
        type(node).__name__
        for _, value in steps
        for node in value.atoms(sympy.Function, sympy.Max, sympy.Min)
    }
    lines = [
        f"from sympy import {', '.join(sorted(functions | {'sqrt', 'symbols'}))}",
        "",
        'I1, I2, J = symbols("I1 I2 J")',
    ]
    names = {symbol.name for _, value in steps for symbol in value.free_symbols}
    further = sorted({found for name in names for found in re.findall(r"I[458]_\d+|[lL]\d", name)})
    lines += [f'{name} = symbols("{name}")' for name in further]
    lines += [f"{symbol} = {Printer().doprint(value)}" for symbol, value in steps]
    # A first line of its own keeps a name from being read as an encoding declaration.
    head = "# A strain energy, psi, in the isochoric invariants I1 and I2.\n#\n"
    return {
        ".py": head + material.comments("#", *_beside(material.parts)) + "\n".join(lines) + "\n"
    } | latex(material)


def _assignments(law: Anatomy) -> list[tuple[Any, Any]]:
    """The energy, after names for the units of a network."""
    energy, steps = law.energy, []
    units = sorted(
        (node for node in energy.atoms(sympy.Function) if isinstance(node, Softplus)),
        key=lambda node: (node.count(sympy.Function), str(node)),
    )
    names = {}
    for unit in units if len(units) > 3 else ():
        steps.append((symbol := sympy.Symbol(f"h{len(steps) + 1}"), plain(unit.xreplace(names))))
        names[unit] = symbol
    return [*steps, (sympy.Symbol("psi"), plain(energy.xreplace(names)))]


def _beside(law: Anatomy) -> list[str]:
    """What the energy's formula doesn't say."""
    remarks = [
        f"Fibre {k} lies along {a.round(12).tolist()}." for k, a in enumerate(law.directions, 1)
    ]
    if law.has("ogden", "foam"):
        remarks.append(
            "l1 to l3 are the isochoric principal stretches, and L1 to L3 the plain ones."
        )
    if law.prony:
        remarks.append(
            f"This is the relaxed law. Each g and tau [s] of its Prony series: {law.prony}."
        )
    if law.mullins:
        remarks.append(f"It softens after Ogden and Roxburgh, with r, m and beta of {law.mullins}.")
    return remarks


def comsol(material: Exported) -> Files:
    law = material.parts
    if law.has("ogden", "foam", "fibres", "prony", "mullins") or law.matrix.has(*ISOCHORIC):
        raise Inexact("the COMSOL expression holds only elastic laws of the two invariants and J")
    names = {A: "(solid.I1CIel-3)", B: "(solid.I2CIel-3)", J: "solid.Jel"}
    energy = plain(law.energy).xreplace({k: sympy.Symbol(name) for k, name in names.items()})
    text = (
        Printer().doprint(energy).replace("**", "^").replace("Max(", "max(").replace("Min(", "min(")
    )
    kind = "Incompressible" if law.bulk is None else "Compressible"
    remark = (
        f"Paste the last line as the energy of a user-defined Hyperelastic Material, set to {kind}."
    )
    return {".comsol.txt": material.comments("%", remark) + f"({text})*1[MPa]\n"}
