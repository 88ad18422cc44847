"""A law as a paper would print it: its terms in symbols, and its parameters by their usual names.

Pruned terms are left out.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from femad.models import parameters as vectors
from femad.models.law import AbstractLaw
from femad.models.laws import classical, fibres, history, library, stretches
from femad.models.laws.grey_box import GreyBoxCANN
from femad.models.laws.white_box import WhiteBoxCANN
from femad.models.laws.wrapper import layers


class Parameter(NamedTuple):
    name: str
    symbol: str  # in LaTeX
    value: float
    unit: str
    source: str | None  # its name in the law's `layout`, unless it is never trained
    convert: Callable[[float], float]  # from the stored number to the value


class Textbook(NamedTuple):
    terms: list[str]  # in LaTeX; none if a part of the law has no formula here
    parameters: list[Parameter]
    remarks: list[str]
    history: list[str]  # the equations of any softening and relaxation, in LaTeX


class _Row(NamedTuple):
    """A term, whose `#k` is its parameter `k`. Each is a name, a symbol and the field it is in."""

    term: str | None
    parameters: list[tuple]


_I1, _I2 = r"(\bar I_1 - 3)", r"(\bar I_2 - 3)"
_ROOT = r"(\sqrt{\bar I_2} - \sqrt{3})"
_EXPONENTIAL = r"#0 \left[\exp\left(#1 X\right) - 1\right]"
_POWERS = r"\bar\lambda_1^{#1} + \bar\lambda_2^{#1} + \bar\lambda_3^{#1} - 3"
_OGDEN = rf"\frac{{2 #0}}{{#1^2}} \left({_POWERS}\right)"
_HENCKY = r"#0 \sum_i \ln^2 \bar\lambda_i"
_PRONY = (
    r"\mathbf{S}(t) = \mathbf{S}_e(t) + \sum_i g_i \int_0^t"
    r" \exp\left(-\frac{t - s}{\tau_i}\right) \mathrm{d}\mathbf{S}_e(s)"
)
_MULLINS = (
    r"\eta = 1 - \frac{1}{r} \, \mathrm{erf}"
    r"\left(\frac{\psi_\mathrm{max} - \psi}{m + \beta \psi_\mathrm{max}}\right)"
)
_ON_MULLINS = (
    "The energy is that of the first loading. Below its largest value so far, the stress is "
    "multiplied by the Mullins factor eta, after Ogden and Roxburgh."
)
_SYMBOLS = {
    "jm": "J_m",
    "locking": r"\lambda_L",
    "gc": "G_c",
    "ge": "G_e",
    "bulk": "K",
    "bulk_modulus": "K",
    **{name: f"\\{name}" for name in ("mu", "alpha", "beta", "delta", "kappa", "nu", "tau")},
    "angle": r"\theta",
}
_NAMED: dict[type, tuple[str, list[str]]] = {
    classical.NeoHookean: ("mu", [rf"\frac{{#0}}{{2}} {_I1}"]),
    classical.MooneyRivlin: ("c10 c01", [f"#0 {_I1} + #1 {_I2}"]),
    classical.Yeoh: ("c10 c20 c30", [f"#0 {_I1} + #1 {_I1}^2 + #2 {_I1}^3"]),
    classical.Gent: ("mu jm", [r"-\frac{#0 #1}{2} \ln\left(1 - \frac{\bar I_1 - 3}{#1}\right)"]),
    classical.Demiray: (
        "mu b",
        [rf"\frac{{#0}}{{2 #1}} \left[\exp\left(#1 {_I1}\right) - 1\right]"],
    ),
    classical.ArrudaBoyce: (
        "mu locking",
        [rf"\frac{{#0}}{{2}} {_I1}"]
        + [
            rf"\frac{{{top} #0}}{{{bottom} #1^{2 * k - 2}}} (\bar I_1^{k} - {3**k})"
            for k, top, bottom in ((2, "", 20), (3, 11, 1050), (4, 19, 7000), (5, 519, 673750))
        ],
    ),
    classical.Carroll: ("a b c", [rf"#0 {_I1} + #1 (\bar I_1^4 - 81) + #2 {_ROOT}"]),
    stretches.ExtendedTube: (
        "gc ge delta beta",
        [
            rf"\frac{{#0}}{{2}} \left[\frac{{(1 - #2^2) {_I1}}}{{1 - #2^2 {_I1}}}"
            rf" + \ln\left(1 - #2^2 {_I1}\right)\right]",
            rf"\frac{{2 #1}}{{#3^2}} \left({_POWERS.replace('#1', '-#3')}\right)",
        ],
    ),
}
_CONVERSIONS: dict[str, Callable] = {
    "r": lambda excess: 1 + excess,
    "nu": lambda beta: 0.5 - 0.5 / (1 + 2 * beta),
    "angle": np.degrees,
}
_UNITS = {"angle": "deg", "tau": "s"}


def textbook(law: AbstractLaw) -> Textbook:
    layout = vectors.layout(law)
    stored = dict(
        zip(layout.names, zip(vectors.flatten(law), layout.is_modulus, layout.is_magnitude))
    )
    terms, parameters, has_formula = [], {}, True
    for depth, layer in reversed(list(enumerate(layers(law)))):
        families = len(law._fibres) - len(layer._fibres)  # those of the layers outside come first
        has_formula &= type(layer) in _KINDS
        for row in _KINDS.get(type(layer), _by_field)(layer, families):
            term = row.term
            for k, (name, index, field) in enumerate(row.parameters):
                source = "law." * depth + field
                if source not in parameters:
                    taken = any(known.name == f"{name}{index}" for known in parameters.values())
                    mark = f"{index}{'_' * bool(index)}w{depth}" if taken else index
                    parameters[source] = _parameter(name, mark, source, *stored[source])
                term = term and term.replace(f"#{k}", f"{{{parameters[source].symbol}}}")
            terms += [term] if term else []
    listed = list(parameters.values())
    if (bulk := layers(law)[-1].bulk_modulus) is not None:
        terms.append(r"\frac{K}{2} (J - 1)^2")
        listed.append(Parameter("bulk_modulus", "K", float(bulk), "MPa", None, float))
    remarks = [r"Angle brackets keep only what is positive."] * ("\\langle" in "".join(terms))
    equations = []
    for layer in reversed(layers(law)):
        if isinstance(layer, history.Mullins):
            equations.append(_MULLINS)
            remarks.append(_ON_MULLINS)
        if isinstance(layer, history.Relaxing) and np.asarray(layer.weights).any():
            equations.append(_PRONY)
            remarks += _on_prony_series(layer)
    return Textbook(terms * has_formula, listed, remarks, equations)


def _on_prony_series(law: history.Relaxing) -> list[str]:
    """Solvers differ in what `g` multiplies, so a reader must not copy it unawares."""
    weights = np.abs(np.asarray(law.weights))[np.argsort(np.asarray(law.times))]
    weights = weights[weights > 0]
    factor = 1 + weights.sum()
    shares = ", ".join(f"g{count} = {g / factor:.4g}" for count, g in enumerate(weights, 1))
    return [
        "The energy, its moduli and the shear modulus are those of the relaxed law, whose second "
        "Piola-Kirchhoff stress is Se. Each g is a multiple of the relaxed stiffness, as in FEBio.",
        "Abaqus and ANSYS count g as a share of the instantaneous stiffness, which is "
        f"{factor:.4g} times the relaxed one. They need {shares}, which femad export writes.",
    ]


def _parameter(name: str, index: Any, source: str, *stored: Any) -> Parameter:
    (number, is_modulus, is_magnitude), convert = stored, _CONVERSIONS.get(name, float)
    value = float(convert(abs(number) if is_magnitude else number))
    if name == "angle":  # a fibre is the same after half a turn
        turns = value - value % 180
        value, convert = value - turns, lambda angle: np.degrees(angle) - turns
    letters = name.rstrip("0123456789")
    below = ",".join(suffix for suffix in (name[len(letters) :], str(index).strip("_")) if suffix)
    words = r"\mathrm{" + "".join(c if c.isalnum() and c.isascii() else "." for c in letters) + "}"
    symbol = _SYMBOLS.get(letters, letters if len(letters) == 1 else words)
    symbol += f"_{{{below.replace('_', ',')}}}" if below else ""
    unit = "MPa" if is_modulus else _UNITS.get(name, "")
    return Parameter(f"{name}{index}", symbol, value, unit, source, convert)


def _named(law: Any, _: int) -> Iterator[_Row]:
    names, terms = _NAMED[type(law)]
    return (_Row(term, [(name, "", name) for name in names.split()]) for term in terms)


def _by_field(law: AbstractLaw, _: int) -> Iterator[_Row]:
    """A network's many weights mean nothing one by one."""
    names = [] if isinstance(law, GreyBoxCANN) else vectors.layout(law).names
    yield _Row(None, [(name, "", name) for name in names if not name.startswith("law.")])


def _powers(law: Any, plain: bool = False, pruned: bool = True) -> Iterator[_Row]:
    kept = np.flatnonzero(np.asarray(law.mu)) if pruned else range(len(law.mu))
    for count, k in enumerate(kept, 1):
        index = "_f" * plain + (str(count) if len(kept) > 1 else "")
        symbols, term = [("mu", index, f"mu[{k}]"), ("alpha", index, f"alpha[{k}]")], _OGDEN
        if pruned and not np.asarray(law.alpha)[k]:
            symbols, term = symbols[:1], _HENCKY
        if plain:
            term = term.replace(r"\bar", "").replace("- 3", r"- 3 - #1 \ln J")
        yield _Row(term, symbols)


def _hyperfoam(law: Any, _: int) -> Iterator[_Row]:
    volume = r"- 3 + \frac{1 - 2 #2}{#2} \left(J^{-#1 #2 / (1 - 2 #2)} - 1\right)"
    for k, pair in enumerate(row.parameters for row in _powers(law, pruned=False)):
        end = volume if np.asarray(law.beta)[k] else r"- 3 - #1 \ln J"
        term = _OGDEN.replace(r"\bar", "").replace("- 3", end)
        yield _Row(term, [*pair, ("nu", pair[0][1], f"beta[{k}]")])


def _pair(weights: Any, strain: str, name: str, index: str, *fields: str) -> Iterator[_Row]:
    """A plain term and its exponential. The fields are their weights, and the rate."""
    if weights[0]:
        yield _Row(f"#0 {strain}", [(f"c{name}", index, fields[0])])
    if weights[1]:
        symbols = [(f"a{name}", index, fields[1]), (f"b{name}", index, fields[2])]
        yield _Row(_EXPONENTIAL.replace("X", strain), symbols)


def _white_box(law: Any, _: int) -> Iterator[_Row]:
    strains = {"10": _I1, "20": f"{_I1}^2", "01": _I2, "02": f"{_I2}^2"}
    for k, (name, strain) in enumerate(strains.items()):
        fields = f"weights[{2 * k}]", f"weights[{2 * k + 1}]", f"rates[{k}]"
        yield from _pair(np.asarray(law.weights)[2 * k :], strain, name, "", *fields)


def _library(law: Any, _: int) -> Iterator[_Row]:
    yield from _white_box(law, 0)
    yield from [_Row(f"#0 {_ROOT}", [("c", "", "root")])] * bool(np.asarray(law.root))
    yield from _powers(law)


def _holzapfel(law: Any, before: int) -> Iterator[_Row]:
    symbols = [(name, "", name) for name in ("c10", "k1", "k2", "kappa")]
    yield _Row(f"#0 {_I1}", symbols)
    for family in range(before + 1, before + len(law.directions) + 1):
        strain = rf"\langle #3 {_I1} + (1 - 3 #3) (\bar I_{{4,{family}}} - 1) \rangle^2"
        yield _Row(rf"\frac{{#1}}{{2 #2}} \left[\exp\left(#2 {strain}\right) - 1\right]", symbols)


def _reinforced(law: Any, before: int) -> Iterator[_Row]:
    left, right = (r"\langle ", r" \rangle") if law.tension_only else "()"
    for a, weights in enumerate(np.asarray(law.weights)):
        family = before + a + 1
        for k in range(2):
            fields = f"weights[{a}][{2 * k}]", f"weights[{a}][{2 * k + 1}]", f"rates[{a}][{k}]"
            strain = rf"{left}\bar I_{{{4 + k},{family}}} - 1{right}^2"
            yield from _pair(weights[2 * k :], strain, str(4 + k), f"_{family}", *fields)
        if np.asarray(law.struts)[a : a + 1].any():
            yield _Row(rf"#0 (\bar I_{{4,{family}}} - 1)^2", [("s4", f"_{family}", f"struts[{a}]")])
        if len(law.angles) and law._is_used[a]:
            yield _Row(None, [("angle", family, f"angles[{a}]")])
    for k, pair in enumerate(itertools.combinations(range(len(law.axes)), 2)):
        a, b = (before + family + 1 for family in pair)
        fields = f"couplings[{k}][0]", f"couplings[{k}][1]", f"coupling_rates[{k}]"
        strain = rf"(\bar I_{{8,{a}{b}}} - \mathbf{{a}}_{a} \cdot \mathbf{{a}}_{b})^2"
        yield from _pair(np.asarray(law.couplings)[k], strain, "8", f"_{a}{b}", *fields)


def _compressible(law: Any, _: int) -> Iterator[_Row]:
    yield from _powers(law, plain=True)
    if np.asarray(law.weight):
        symbols = [("w", "", "weight"), ("n", "", "exponent")]
        power = _Row(r"\frac{2 #0}{#1^2} \left(J^{#1} - 1 - #1 \ln J\right)", symbols)
        yield power if np.asarray(law.exponent) else _Row(r"#0 \ln^2 J", symbols[:1])
    yield _Row(r"\frac{#0}{2} (J - 1)^2", [("bulk", "", "bulk")])


def _relaxing(law: Any, _: int) -> Iterator[_Row]:
    kept = [k for k in np.argsort(np.asarray(law.times)) if np.asarray(law.weights)[k]]
    for count, k in enumerate(kept, 1):
        yield _Row(None, [("g", count, f"weights[{k}]"), ("tau", count, f"times[{k}]")])


def _mullins(*_: Any) -> Iterator[_Row]:
    yield _Row(None, [("r", "", "excess"), ("m", "", "m"), ("beta", "", "beta")])


_KINDS: dict[type, Callable[[Any, int], Iterator[_Row]]] = {
    **dict.fromkeys(_NAMED, _named),
    stretches.Ogden: lambda law, _: _powers(law, pruned=False),
    stretches.Hyperfoam: _hyperfoam,
    WhiteBoxCANN: _white_box,
    library.LibraryCANN: _library,
    library.Compressible: _compressible,
    fibres.HolzapfelGasserOgden: _holzapfel,
    fibres.Reinforced: _reinforced,
    history.Relaxing: _relaxing,
    history.Mullins: _mullins,
}


def markdown(law: AbstractLaw) -> str | None:
    """None if the law has no formula here."""
    if not (written := textbook(fibres.unfolded(law))).terms:
        return None
    rows = (
        f"| ${each.symbol}$ | `{each.name}` | {each.value:.6g} | {each.unit} |"
        for each in written.parameters
    )
    head = (
        rf"$$\psi = {' + '.join(written.terms)}$$",
        *(f"$${equation}$$" for equation in written.history),
        "",
        "| | Name | Value | Unit |",
        "|---|---|---|---|",
    )
    return "\n".join([*head, *rows])


def latex_number(value: float, digits: int = 6) -> str:
    if np.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa


def latex_unit(unit: str) -> str:
    return {"": "", "deg": r"^\circ"}.get(unit, rf"\ \mathrm{{{unit}}}")
