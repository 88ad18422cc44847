"""What all figures share. None goes through pyplot, so none needs a screen."""

import io
import textwrap
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femad._files import one_line

MEASURED, PREDICTED, WARNING = "#222222", "#0072b2", "#d55e00"
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#777777")


def literal(text: str) -> str:
    """A user's name as plain text: Matplotlib would read `$...$` as mathematics."""
    return textwrap.shorten(one_line(text), 70, placeholder="...").replace("$", r"\$").lstrip("_")


def panel(title: str, x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.4, 3.3))
    figure.subplots_adjust(left=0.17, right=0.96, bottom=0.15, top=0.9)
    axes = figure.subplots()
    axes.set_title(literal(title), fontsize=10, loc="left")
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return figure, axes


def legend(axes: Axes, place: str = "upper left") -> None:
    axes.legend(fontsize=8, frameon=False, loc=place)  # pyright: ignore[reportArgumentType]


def png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()
