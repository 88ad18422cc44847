"""A law as a formula: for a paper, for SymPy, and for COMSOL."""

import re
from typing import Any

import sympy

from femad.models.textbook import latex_number, latex_unit, textbook
from femad.output.export.exported import Exported, Files, Inexact, Printer
from femad.output.export.stated import Stated, Strains, calculated
from femad.output.symbolic import ISOCHORIC, A, Anatomy, B, J, plain, value_of
from femad.output.tracing import Softplus


def latex(material: Exported) -> Files:
    """With the textbook's symbols and then their values. Other laws have their numbers in place."""
    if (written := textbook(material.law)).terms:
        rows = ["  \\psi &= " + " \\\\\n    &\\quad + ".join(written.terms)]
        rows += ["  " + equation.replace(" = ", " &= ", 1) for equation in written.history]
        rows += [
            f"  {each.symbol} &= {latex_number(each.value)}{latex_unit(each.unit)}"
            for each in written.parameters
        ]
    else:
        rows = [
            f"  {_typeset(name)} &= {_typeset(value)}"
            for name, value in _assignments(material.parts)
        ]
    body = "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}\n"
    return {".tex": material.comments("%", *_beside(material.parts), *written.remarks) + body}


def _typeset(expression: Any) -> str:
    names = {
        symbol: re.sub(r"I(\d)_?(\d*)", _invariant, symbol.name)
        for symbol in expression.free_symbols
    }
    names = {
        symbol: re.sub(r"\d\.\d{7,}", lambda x: f"{float(x[0]):.6g}", name)
        for symbol, name in names.items()
        if "I" in name
    }
    short = expression.xreplace({x: sympy.Float(x, 6) for x in expression.atoms(sympy.Float)})
    return sympy.latex(short, symbol_names=names, ln_notation=True)


def _invariant(match: re.Match) -> str:
    return rf"\bar I_{{{match[1]},{match[2]}}}" if match[2] else rf"\bar I_{match[1]}"


def read_latex(material: Exported, _: Files, at: Strains) -> Stated:
    """It is for readers, so only the formula behind it is checked."""
    law = material.parts
    return Stated(value_of(law, at.named(list(law.directions))), law.prony, law.mullins)


def statements(law: Anatomy) -> list[str]:
    """In Python. The last one gives `psi`."""
    return [f"{symbol} = {Printer().doprint(value)}" for symbol, value in _assignments(law)]


def read_python(material: Exported, files: Files, at: Strains) -> Stated:
    """The history of a formula is given in its comments."""
    law, text = material.parts, next(iter(files.values()))
    names = at.named(list(law.directions))
    for name, formula in re.findall(r"(?m)^ *(h\d+|psi) = (.*)", text):
        names[name] = calculated(formula, names)
    bulk = sum(map(float, re.findall(r"field, bulk=(.*)\)", text)))
    return Stated(names["psi"] + bulk / 2 * (at.J - 1) ** 2, law.prony, law.mullins)


def read_comsol(_: Exported, files: Files, at: Strains) -> Stated:
    formula = files[".comsol.txt"].splitlines()[-1].removesuffix("*1[MPa]").replace("solid.", "")
    return Stated(calculated(formula, {"I1CIel": at.I1, "I2CIel": at.I2, "Jel": at.J}))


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
    further = sorted(
        {symbol for name in names for symbol in re.findall(r"I[458]_\d+|[lL]\d", name)}
    )
    lines += [f'{name} = symbols("{name}")' for name in further]
    lines += statements(material.parts)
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
