"""Making a sketch's calls on Matplotlib. As a script, it serves the command from another process.

It imports nothing of femad's, and only this file imports Matplotlib.
"""

import base64
import io
import itertools
import json
import sys
import warnings
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

_FONT = FontProperties(size=13, math_fontfamily="cm")
_HEIGHT, _BASELINE = 38, 15  # in points, the same for all terms so that they line up


def formula(latex: str) -> Figure:
    width = MathTextParser("path").parse(f"${latex}$", dpi=72, prop=_FONT).width
    figure = Figure(figsize=((width + 2) / 72, _HEIGHT / 72))
    figure.text(0, _BASELINE / _HEIGHT, f"${latex}$", fontproperties=_FONT)
    return figure


_MAKERS = Figure, LineCollection, LogNorm, MaxNLocator, Patch, PolyCollection, formula


def painted(steps: list[list]) -> Figure:
    """What the first step makes, once all are done."""
    results: list[Any] = []

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(decoded, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            flat = np.frombuffer(base64.b64decode(value["array"]), value["dtype"])
            return flat.reshape(value["shape"])
        return results[value["step"]] if "step" in value else tuple(decoded(value["tuple"]))

    for action, target, arguments, options in steps:
        if action == "new":
            function = next(maker for maker in _MAKERS if maker.__name__ == target)
        else:
            function = getattr if action == "attribute" else getattr(results[target], action)
        results.append(function(*decoded(arguments), **{k: decoded(v) for k, v in options.items()}))
    return results[0]


def save(steps: list[list], file: Any, **options: Any) -> None:
    """With fonts that a journal can embed."""
    with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        painted(steps).savefig(file, **options)


def png(steps: list[list], dpi: int) -> bytes:
    save(steps, buffer := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


if __name__ == "__main__":
    # A first picture loads the fonts and the parser, and says that the painter is ready.
    for order in itertools.chain(
        [([["new", "formula", ["1"], {}]], 72)], map(json.loads, sys.stdin)
    ):
        print(base64.b64encode(png(*order)).decode(), flush=True)
