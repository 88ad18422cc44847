"""Pages that need no network: templates, pictures and formulas."""

from collections.abc import Sequence
from typing import Any

import jinja2
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from matplotlib.patheffects import Stroke

from femad.output.report.drawing import Picture

_SHARP = 200  # dots an inch
_POINTS_AN_INCH = 72
# All terms of a formula have the same height and baseline, in points, so that they line up.
_HEIGHT = 42
_BASELINE = 16


def filled(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("femad.output.report", "")
    options = {"autoescape": True, "trim_blocks": True, "undefined": jinja2.StrictUndefined}
    return jinja2.Environment(loader=loader, **options).get_template(template).render(**values)


def typeset(terms: Sequence[str]) -> list[tuple[str, Picture]]:
    """For each term of an energy, its LaTeX and a picture of it. A line may break between them."""
    texts = (
        (r"+\," if index else r"\psi = ") + term.replace(r"\frac", r"\dfrac")
        for index, term in enumerate(terms)
    )
    return [(text, Picture(_formula(text), _SHARP)) for text in texts]


def typeset_whole(equations: Sequence[str]) -> list[tuple[str, Picture]]:
    """For each equation, its LaTeX and a picture of it."""
    texts = (equation.replace(r"\frac", r"\dfrac") for equation in equations)
    return [(text, Picture(_formula(text), _SHARP)) for text in texts]


def _formula(latex: str) -> Figure:
    """A figure that is just wide enough for the formula."""
    text = f"${latex}$"
    font = FontProperties(size=13, math_fontfamily="cm")
    width = MathTextParser("path").parse(text, dpi=_POINTS_AN_INCH, prop=font).width
    figure = Figure(figsize=((width + 2) / _POINTS_AN_INCH, _HEIGHT / _POINTS_AN_INCH))
    # A font's hinting all but erases a minus sign. Outlines with a thin stroke keep it.
    outlines = [Stroke(linewidth=0.2)]
    figure.text(0, _BASELINE / _HEIGHT, text, fontproperties=font, path_effects=outlines)
    return figure
