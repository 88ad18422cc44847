"""What a solver will compute from an export, and the check of that against the law.

Each format reads its own text back by its solver's formulas, which share nothing with femad's.
"""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from femad._compile import interpreted
from femad.models.features import Kinematics
from femad.models.law import AbstractLaw
from femad.models.response import energy_of
from femad.models.traits import energy_parts
from femad.output.export.exported import Exported, Inexact

Values = Float[np.ndarray, " states"]

# Some cards hold five digits. A solver's own volumetric energy passes where the solid is stiff
# enough in volume, from about 100 shear moduli on.
_TOLERANCE = 5e-4
_STATES, _NUDGE, _SWELLING = 48, 0.02, 0.3
_CONTINUED = 1e60  # in shear moduli: beyond it, femad continues an exponential along its tangent


class Strains:
    """Some deformations. The invariants and `stretches` are isochoric."""

    def __init__(self, gradients: Float[np.ndarray, "states 3 3"]):
        self.J = np.linalg.det(gradients)
        self.C = gradients.swapaxes(1, 2) @ gradients / np.cbrt(self.J)[:, None, None] ** 2
        squares = np.linalg.eigvalsh(self.C).T
        self.stretches, self.plain = np.sqrt(squares), np.sqrt(squares) * np.cbrt(self.J)
        self.I1, self.I2 = squares.sum(axis=0), (1 / squares).sum(axis=0)

    def along(self, first: Any, second: Any = None, power: int = 1) -> Values:
        """`I4`; or `I8` with a second direction, and `I5` with the power 2."""
        a, b = (
            direction / np.linalg.norm(direction)
            for direction in np.array([first, second or first], float)
        )
        return np.linalg.matrix_power(self.C, power) @ a @ b

    def named(self, directions: Sequence[Any]) -> dict[str, Values]:
        """By their names in femad's formulas."""
        names = {"I1": self.I1, "I2": self.I2, "J": self.J}
        for k in range(3):
            names |= {f"l{k + 1}": self.stretches[k], f"L{k + 1}": self.plain[k]}
        for i, a in enumerate(directions, 1):
            names |= {f"I4_{i}": self.along(a), f"I5_{i}": self.along(a, power=2)}
            names |= {f"I8_{j}{i}": self.along(a, list(b)) for j, b in enumerate(directions, 1)}
        return names

    def polynomial(self, constants: Sequence[float], powers: Sequence[tuple[int, int]]) -> Any:
        pairs = zip(constants, powers, strict=True)
        return sum(c * (self.I1 - 3) ** i * (self.I2 - 3) ** j for c, (i, j) in pairs)

    def powers(self, alpha: float, plain: bool = False) -> Values:
        """`l1^alpha + l2^alpha + l3^alpha - 3`"""
        return np.expm1(alpha * np.log(self.plain if plain else self.stretches)).sum(axis=0)

    def foam(self, alpha: float, beta: float) -> Values:
        """The bracket of a Hyperfoam term."""
        swelling = -alpha * np.log(self.J)
        return self.powers(alpha, True) + (np.expm1(beta * swelling) / beta if beta else swelling)

    def chains(self, mu: float, locking: float) -> Any:
        """Arruda and Boyce's series."""
        series = enumerate((1 / 2, 1 / 20, 11 / 1050, 19 / 7000, 519 / 673750), 1)
        return mu * sum(c * (self.I1**k - 3**k) / locking ** (2 * k - 2) for k, c in series)

    def fibre(self, k1: float, k2: float, direction: Any, kappa: float = 0) -> Any:
        """Holzapfel's term, which acts only in tension."""
        strain = kappa * (self.I1 - 3) + (1 - 3 * kappa) * (self.along(direction) - 1)
        square = np.maximum(strain, 0) ** 2
        return k1 / 2 * (np.expm1(k2 * square) / k2 if k2 else square)

    def volume(self, compliance: float, logarithmic: bool = False) -> Any:
        """A solver's `D` or `d`. Zero keeps the volume, and so forbids any change of it."""
        of_volume = (self.J**2 - 1) / 2 - np.log(self.J) if logarithmic else (self.J - 1) ** 2
        return (
            of_volume / compliance if compliance else np.where(abs(self.J - 1) > 1e-9, np.inf, 0.0)
        )


class Stated(NamedTuple):
    """The relaxed energy in a first loading, and the history in femad's terms."""

    energy: Values
    prony: Sequence[tuple[float, float]] = ()
    mullins: Sequence[float] | None = None


def relaxed(shape: Any, volume: Any, shares: Sequence[Sequence[float]], mullins: Any) -> Stated:
    """From the instantaneous energy of the shape, and each share of it and its time."""
    left = 1 - sum(share for share, _ in shares)
    return Stated(left * shape + volume, [(g / left, tau) for g, tau in shares], mullins)


def verify(material: Exported, read: Callable[[Strains], Stated]) -> None:
    """Compare energies at random deformations, and their changes, which are the stresses."""
    parts, gradients = material.parts, _random_gradients(material)
    with np.errstate(all="ignore"):
        strains = Strains(gradients)
        ours = _energies(material.law, gradients)[0] + (parts.bulk or 0) / 2 * (strains.J - 1) ** 2
        stated = read(strains)
        ours, theirs = (
            np.stack([first, (nudged - first) / _NUDGE])
            for first, nudged in (np.split(each, 2) for each in (ours, stated.energy))
        )
        exists = (np.abs(ours) < _CONTINUED * material.stiffness).all(axis=0)
        sizes = np.abs(ours[:, exists])
        gaps = np.abs(theirs - ours)[:, exists] / (sizes + np.median(sizes, axis=1, keepdims=True))
    if not exists.any() or not (gaps <= _TOLERANCE).all():
        size = np.nan_to_num(gaps, nan=np.inf).max(initial=0.0)
        by = f"by up to {size:.2%}" if size < 1 else "entirely"
        raise Inexact(f"the stresses that the solver would compute differ from the law's {by}")
    history = [np.r_[np.ravel(each.prony), each.mullins or ()].tolist() for each in (parts, stated)]
    if len(history[0]) != len(history[1]) or not np.allclose(*history, rtol=_TOLERANCE, atol=0):
        raise Inexact("the solver's relaxation or softening would differ from the law's")


def _random_gradients(material: Exported) -> Float[np.ndarray, "states 3 3"]:
    """Up to the check's stretch, with the changes of volume that such stresses cause.

    The second half lies a little way from the first.
    """
    rng, bulk = np.random.default_rng(0), material.parts.bulk
    shapes = rng.normal(size=(2, _STATES, 3, 3))
    shapes += shapes.swapaxes(2, 3)
    shapes -= np.trace(shapes, axis1=2, axis2=3)[..., None, None] / 3 * np.eye(3)
    shapes /= np.linalg.norm(shapes, 2, axis=(2, 3), keepdims=True)
    swelling = (
        0.0 if bulk is None else material.stiffness / max(bulk, material.stiffness / _SWELLING)
    )
    swelling *= rng.uniform(-1, 1, (2, _STATES, 1, 1)) / np.log(material.stretch)
    shapes += swelling / 3 * np.eye(3)
    sizes = np.linspace(0.2, 1, _STATES)[:, None, None] * np.log(material.stretch)
    logs, axes = np.linalg.eigh(np.r_[sizes * shapes[0], sizes * (shapes[0] + _NUDGE * shapes[1])])
    return axes * np.exp(logs)[:, None] @ axes.swapaxes(1, 2)


@interpreted
def _energies(law: AbstractLaw, gradients: Any) -> tuple[Array]:
    return (energy_of(energy_parts(law), Kinematics(gradients.transpose(1, 2, 0))),)


_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: np.float_power,
}
_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "tanh", "sinh", "cosh", "abs")},
    "atan": np.arctan,
    "ln": np.log,
    "max": np.maximum,
    "min": np.minimum,
    "h": lambda x: x > 0,
}


def calculated(formula: str, names: Mapping[str, Any]) -> Any:
    """The value of a formula in arithmetic and a few functions. It runs no code."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(number):
                return number
            case ast.Name(name) if name in names:
                return names[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](value(left), value(right))
            case ast.Call(ast.Name(name), arguments) if name.lower() in _FUNCTIONS:
                return _FUNCTIONS[name.lower()](*map(value, arguments))
        raise Inexact(f"its formula would hold {ast.unparse(node)[:30]}, which isn't defined there")

    return value(ast.parse(formula.replace("^", "**"), mode="eval").body)
