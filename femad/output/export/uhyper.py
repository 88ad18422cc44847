"""An Abaqus UHYPER for any invariant law.

Each part of the energy's formula becomes a column of `T`, which holds its value and its
derivatives by (1, 2, 11, 22, 12). Sums, products and the chain rule act on whole columns, so a
network takes one line for each weight.
"""

from collections.abc import Mapping
from typing import Any

import sympy

from femad._errors import InputError
from femad.models.law import AbstractLaw
from femad.models.laws.activations import EXPONENT_LIMIT
from femad.output.symbolic import A, B, Exponential, Softplus, shifted_energy

_HEAD = """\
      SUBROUTINE UHYPER(BI1, BI2, AJ, U, UI1, UI2, UI3, TEMP, NOEL,
     1  CMNAME, INCMPFLAG, NUMSTATEV, STATEV, NUMFIELDV, FIELDV,
     2  FIELDVINC, NUMPROPS, PROPS)
      INCLUDE 'ABA_PARAM.INC'
      CHARACTER*80 CMNAME
      DIMENSION U(2), UI1(3), UI2(6), UI3(6), STATEV(*), FIELDV(*),
     1  FIELDVINC(*), PROPS(*)
C     A column of T is a value and its derivatives by 1, 2, 11, 22, 12.
      DOUBLE PRECISION T(6,{columns}), W(6), BULK, X, E, S
      T = 0.D0
      T(1,1) = BI1 - 3.D0
      T(2,1) = 1.D0
      T(1,2) = BI2 - 3.D0
      T(3,2) = 1.D0
"""
_TAIL = """\
      U(1) = W(1) + 0.5D0*BULK*(AJ - 1.D0)**2
      U(2) = W(1)
      UI1 = (/ W(2), W(3), BULK*(AJ - 1.D0) /)
      UI2 = (/ W(4), W(5), BULK, W(6), 0.D0, 0.D0 /)
C     Every third derivative that Abaqus asks for involves J.
      UI3 = 0.D0
      RETURN
      CONTAINS
C     Column N is a function of column M, with these three derivatives.
      SUBROUTINE CHAIN(N, M, F0, F1, F2)
      INTEGER N, M
      DOUBLE PRECISION F0, F1, F2
      T(1,N) = F0
      T(2:6,N) = F1*T(2:6,M)
      T(4:5,N) = T(4:5,N) + F2*T(2:3,M)*T(2:3,M)
      T(6,N) = T(6,N) + F2*T(2,M)*T(3,M)
      END SUBROUTINE CHAIN
C     Column N is the product of columns K and M.
      SUBROUTINE TIMES(N, K, M)
      INTEGER N, K, M
      T(1,N) = T(1,K)*T(1,M)
      T(2:6,N) = T(1,K)*T(2:6,M) + T(1,M)*T(2:6,K)
      T(4:5,N) = T(4:5,N) + 2.D0*T(2:3,K)*T(2:3,M)
      T(6,N) = T(6,N) + T(2,K)*T(3,M) + T(3,K)*T(2,M)
      END SUBROUTINE TIMES
C     ln(1 + exp(x)), in a form that can't overflow.
      SUBROUTINE SOFTPL(N, M)
      INTEGER N, M
      X = T(1,M)
      E = EXP(-MIN(ABS(X), 7.D2))
      S = MERGE(1.D0, E, X .GE. 0.D0)/(1.D0 + E)
      CALL CHAIN(N, M, MAX(X, 0.D0) + LOG(1.D0 + E), S,
     1  E/(1.D0 + E)**2)
      END SUBROUTINE SOFTPL
C     exp(x) - 1, continued along its tangent before it can overflow.
      SUBROUTINE EXPON(N, M)
      INTEGER N, M
      X = T(1,M)
      S = MIN(X, {limit})
      E = EXP(S)
      CALL CHAIN(N, M, E*(1.D0 + (X - S)) - 1.D0, E,
     1  MERGE(E, 0.D0, X .LT. {limit}))
      END SUBROUTINE EXPON
      END
"""


def uhyper(laws: Mapping[str, AbstractLaw]) -> str:
    """Fixed-form Fortran. With several laws, it chooses by the material's name in the deck."""
    body, columns = [], 2
    for index, (name, law) in enumerate(laws.items()):
        writer = _Writer()
        result = writer.column(shifted_energy(law))
        bulk = 0.0 if law.bulk_modulus is None else float(law.bulk_modulus)
        if len(laws) > 1:
            body.append(f"{'ELSE ' * bool(index)}IF (CMNAME .EQ. '{name.upper()}') THEN")
        body += [*writer.lines, f"W = T(:,{result})", f"BULK = {_real(bulk)}"]
        columns = max(columns, writer.count)
    if len(laws) > 1:
        body += ["ELSE", "STOP 'UHYPER: unknown material name'", "END IF"]
    # Fixed form ignores where a line is cut, as long as it is filled to column 72.
    lines = [
        "      " + "\n     &".join(line[i : i + 66] for i in range(0, len(line), 66))
        for line in body
    ]
    head, tail = _HEAD.format(columns=columns), _TAIL.format(limit=_real(EXPONENT_LIMIT))
    return head + "\n".join(lines) + "\n" + tail


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.known: dict[Any, int] = {A: 1, B: 2}
        self.count = 2

    def column(self, expression: Any) -> int:
        if expression not in self.known:
            self.known[expression] = self._write(expression)
        return self.known[expression]

    def _write(self, it: Any) -> int:
        if it.is_number or it.is_Add or it.as_coeff_Mul()[0] != 1:
            constant, terms = it.as_coeff_add(A, B)
            parts = [
                (factor, self.column(rest))
                for factor, rest in (term.as_coeff_Mul() for term in terms)
            ]
            n = self._new()
            self.lines += [f"T(1,{n}) = {_real(constant)}"] if constant else []
            self.lines += [
                f"T(:,{n}) = T(:,{n}) + ({_real(factor)})*T(:,{m})" for factor, m in parts
            ]
        elif it.is_Mul or isinstance(it, sympy.Max | sympy.Min):
            k, m = self.column(it.args[0]), self.column(it.func(*it.args[1:]))
            n = self._new()
            order = ".GE." if isinstance(it, sympy.Max) else ".LE."
            choice = f"T(:,{n}) = T(:,MERGE({k}, {m}, T(1,{k}) {order} T(1,{m})))"
            self.lines.append(f"CALL TIMES({n}, {k}, {m})" if it.is_Mul else choice)
        elif it.is_Pow and not it.exp.is_number:
            return self.column(sympy.exp(it.exp * sympy.log(it.base), evaluate=False))
        elif it.is_Pow or len(it.args) == 1:
            m, n = self.column(it.args[0]), self._new()
            if isinstance(it, Softplus | Exponential):
                self.lines.append(
                    f"CALL {'SOFTPL' if isinstance(it, Softplus) else 'EXPON'}({n}, {m})"
                )
            else:
                x = sympy.Symbol("X")
                slopes = (sympy.diff(it.func(x, *it.args[1:]), x, order) for order in range(3))
                code = [
                    _real(f)
                    if f.is_number
                    else str(sympy.fcode(f, source_format="free")).replace("&\n", "")
                    for f in slopes
                ]
                self.lines += [f"X = T(1,{m})", f"CALL CHAIN({n}, {m}, {', '.join(code)})"]
        else:
            raise InputError(f"{it.func} can't be written in Fortran.")
        return n

    def _new(self) -> int:
        self.count += 1
        return self.count


def _real(number: Any) -> str:
    return f"{float(number):.16E}".replace("E", "D")
