"""An energy and its first two derivatives, as fixed-form Fortran.

Each part of the formula becomes a column of `T`. It holds a value, `N` first derivatives, and
the second ones in Abaqus's order `i + j (j - 1) / 2`. Sums, products and the chain rule act on
whole columns, so a network takes one line for each weight.
"""

from collections.abc import Sequence
from typing import Any

import sympy

from femad._errors import InputError
from femad.output.tracing import Exponential, Softplus


def fixed_form(statements: Sequence[str]) -> str:
    """Fixed form ignores where a line is cut, as long as it is filled to column 72."""
    cut = (
        "\n     &".join(line[i : i + 66] for i in range(0, len(line), 66)) for line in statements
    )
    return "".join(f"      {line}\n" for line in cut)


class Writer:
    """The first columns are the `variables`."""

    def __init__(self, variables: Sequence[Any]):
        self.lines: list[str] = []
        self.known: dict[Any, int] = {symbol: index for index, symbol in enumerate(variables, 1)}
        self.count = len(variables)

    def column(self, expression: Any) -> int:
        if expression not in self.known:
            self.known[expression] = self._write(expression)
        return self.known[expression]

    def _write(self, node: Any) -> int:
        if node.is_number or node.is_Add or node.as_coeff_Mul()[0] != 1:
            constant, terms = (
                node.as_coeff_add(*node.free_symbols) if node.free_symbols else (node, ())
            )
            parts = [
                (factor, self.column(rest))
                for factor, rest in (term.as_coeff_Mul() for term in terms)
            ]
            n = self._new()
            self.lines += [f"T(1,{n}) = {real(constant)}"] if constant else []
            self.lines += [
                f"T(:,{n}) = T(:,{n}) + ({real(factor)})*T(:,{m})" for factor, m in parts
            ]
        elif node.is_Mul or isinstance(node, sympy.Max | sympy.Min):
            k, m = self.column(node.args[0]), self.column(node.func(*node.args[1:]))
            n = self._new()
            order = ".GE." if isinstance(node, sympy.Max) else ".LE."
            choice = f"T(:,{n}) = T(:,MERGE({k}, {m}, T(1,{k}) {order} T(1,{m})))"
            self.lines.append(f"CALL TIMES({n}, {k}, {m})" if node.is_Mul else choice)
        elif node.is_Pow and not node.exp.is_number:
            return self.column(sympy.exp(node.exp * sympy.log(node.base), evaluate=False))
        elif node.is_Pow or len(node.args) == 1:
            m, n = self.column(node.args[0]), self._new()
            if isinstance(node, Softplus | Exponential):
                self.lines.append(
                    f"CALL {'SOFTPL' if isinstance(node, Softplus) else 'EXPON'}({n}, {m})"
                )
            else:
                x = sympy.Symbol("X")
                slopes = (sympy.diff(node.func(x, *node.args[1:]), x, order) for order in range(3))
                code = [
                    real(f)
                    if f.is_number
                    else str(sympy.fcode(f, source_format="free")).replace("&\n", "")
                    for f in slopes
                ]
                self.lines += [f"X = T(1,{m})", f"CALL CHAIN({n}, {m}, {', '.join(code)})"]
        else:
            raise InputError(f"{node.func} can't be written in Fortran.")
        return n

    def _new(self) -> int:
        self.count += 1
        return self.count


def real(number: Any) -> str:
    return f"{float(number):.16E}".replace("E", "D")
