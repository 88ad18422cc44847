"""Pages that need no network: templates, pictures and formulas."""

from collections.abc import Sequence
from typing import Any

import jinja2

from femad.output.report.drawing import Picture
from femad.output.report.sketch import Sketch

_SHARP = 200  # dots an inch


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
    return [(text, Picture(Sketch([], "new", "formula", text), _SHARP)) for text in texts]
