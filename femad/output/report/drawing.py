"""Turning Matplotlib figures into files, and into pictures inside a page."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any, BinaryIO

from matplotlib import rc_context
from matplotlib.figure import Figure

_TRUE_TYPE = 42  # Matplotlib's code for fonts that a journal can embed


def save(figure: Figure, file: Path | BinaryIO, **options: Any) -> None:
    """Draw the figure into a file. The `options` are those of `Figure.savefig`."""
    with rc_context({"pdf.fonttype": _TRUE_TYPE}), warnings.catch_warnings():
        # A user's name may hold a letter that the font lacks, which is then drawn as a box.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, **options)


def png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    save(figure, buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


class Picture:
    """A figure in a page. Its text is the `src` of an image, and is drawn when the page is."""

    def __init__(self, figure: Figure, dpi: int):
        self._figure = figure
        self._dpi = dpi

    def __str__(self) -> str:
        encoded = base64.b64encode(png(self._figure, self._dpi)).decode()
        return f"data:image/png;base64,{encoded}"
