"""Abaqus user routines: UHYPER for isotropic laws, and UANISOHYPER_INV with fibres."""

from collections.abc import Mapping
from importlib.resources import files

import sympy

from femad.models.laws.activations import EXPONENT_LIMIT
from femad.output.export.exported import Inexact
from femad.output.export.fortran import Writer, fixed_form, real
from femad.output.symbolic import ISOCHORIC, A, Anatomy, B, Strain
from femad.output.tracing import Ramp

_UHYPER = """\
      SUBROUTINE UHYPER(BI1, BI2, AJ, U, UI1, UI2, UI3, TEMP, NOEL,
     1  CMNAME, INCMPFLAG, NUMSTATEV, STATEV, NUMFIELDV, FIELDV,
     2  FIELDVINC, NUMPROPS, PROPS)
      INCLUDE 'ABA_PARAM.INC'
      DIMENSION U(2), UI1(3), UI2(6), UI3(6), STATEV(*), FIELDV(*),
     1  FIELDVINC(*), PROPS(*)
"""
_UANISOHYPER = """\
      SUBROUTINE UANISOHYPER_INV(AINV, UA, ZETA, NFIBERS, NINV, UI1,
     1  UI2, UI3, TEMP, NOEL, CMNAME, INCMPFLAG, IHYBFLAG, NUMSTATEV,
     2  STATEV, NUMFIELDV, FIELDV, FIELDVINC, NUMPROPS, PROPS)
      INCLUDE 'ABA_PARAM.INC'
      DIMENSION AINV(NINV), UA(2), ZETA(*), UI1(NINV),
     1  UI2(NINV*(NINV+1)/2), UI3(NINV*(NINV+1)/2), STATEV(*),
     2  FIELDV(*), FIELDVINC(*), PROPS(*)
"""
_DECLARATIONS = """\
      CHARACTER*80 CMNAME
      INTEGER, PARAMETER :: N = {size}
C     A column of T is a value, N slopes, and the second derivatives.
      DOUBLE PRECISION T(1+N+N*(N+1)/2,{columns}), W(1+N+N*(N+1)/2)
C     V is the volume's energy, and its first three derivatives.
      DOUBLE PRECISION V(4), X, E, S
      T = 0.D0
"""
_ISOTROPIC_RESULTS = [
    "U = (/ W(1) + V(1), W(1) /)",
    "UI1 = (/ W(2), W(3), V(2) /)",
    "UI2 = (/ W(4), W(6), V(3), W(5), 0.D0, 0.D0 /)",
    "UI3 = (/ 0.D0, 0.D0, 0.D0, 0.D0, 0.D0, V(4) /)",
]
_ANISOTROPIC_RESULTS = [
    "UA = (/ W(1) + V(1), W(1) /)",
    "UI1 = W(2:1+NINV)",
    "UI1(3) = V(2)",
    "UI2 = W(2+N:1+N+NINV*(NINV+1)/2)",
    "UI2(6) = V(3)",
    "UI3 = 0.D0",
    "UI3(6) = V(4)",
]


def number_of(strain: Strain) -> int:
    """A fibre invariant's place in Abaqus's list, counted from one."""
    a, b = strain.families
    return 4 + 2 * a + b * (b + 1) + (strain.kind == 5)


def routine(laws: Mapping[str, Anatomy]) -> str:
    """All with fibres, or all without. With several, it chooses by the material's name."""
    families = max(len(law.directions) for law in laws.values())
    size = 3 + families * (families + 1) if families else 2
    given = [f"AINV({k + 1})" for k in range(size)] if families else ["BI1", "BI2", "AJ"]
    body, columns = [], size
    for index, (name, law) in enumerate(laws.items()):
        if law.foam or law.matrix.has(*ISOCHORIC):
            raise Inexact("a user routine holds no foam terms, and of the stretches only Ogden's")
        shifts = {1: (A, 3.0), 2: (B, 3.0)} | {
            number_of(s): (s.symbol, s.rest) for s in law.strains.values()
        }
        writer = Writer([shifts.get(k + 1, [sympy.Dummy()])[0] for k in range(size)])
        result = writer.column((law.matrix + law.fibres).replace(Ramp, lambda x: sympy.Max(x, 0)))
        if len(laws) > 1:
            body.append(f"{'ELSE ' * bool(index)}IF (CMNAME .EQ. '{name.upper()}') THEN")
        for k, (_, rest) in sorted(shifts.items()):
            body += [f"T(1,{k}) = {given[k - 1]} - ({real(rest)})", f"T({k + 1},{k}) = 1.D0"]
        body += [*writer.lines, f"W = T(:,{result})"]
        body += [f"CALL OGDEN({real(mu)}, {real(alpha)})" for mu, alpha in law.ogden]
        body += [f"X = {given[2]}", *_volume(law)]
        columns = max(columns, writer.count)
    if len(laws) > 1:
        body += ["ELSE", "STOP 'femad: unknown material name'", "END IF"]
    head, results = (
        (_UANISOHYPER, _ANISOTROPIC_RESULTS) if families else (_UHYPER, _ISOTROPIC_RESULTS)
    )
    tail = files("femad.output.export").joinpath("subroutines.f.txt").read_text(encoding="ascii")
    return (
        head
        + _DECLARATIONS.format(size=size, columns=columns)
        + fixed_form([*body, *results, "RETURN"])
        + tail.format(limit=real(EXPONENT_LIMIT))
    )


def _volume(law: Anatomy) -> list[str]:
    K = real(law.bulk or 0.0)
    lines = [f"V = {K}*(/ (X - 1.D0)**2/2.D0, X - 1.D0, 1.D0, 0.D0 /)"]
    for weight, b in law.volume:
        lines += [f"S = {real(b)}", "E = X**S"]
        slopes = "(E - 1.D0 - S*LOG(X))/S, (E - 1.D0)/X, ((S - 1.D0)*E + 1.D0)/X**2"
        third = "((S - 1.D0)*(S - 2.D0)*E - 2.D0)/X**3"
        lines.append(f"V = V + ({real(2 * weight)})/S*(/ {slopes}, {third} /)")
    return lines
