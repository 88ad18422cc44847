"""A figure as the list of calls that make it, so that another process can draw it.

A chart is written as if for Matplotlib. But what its calls return are stand-ins: they can be
called, indexed and passed on, and can't be read.
"""

import base64
from typing import Any

import numpy as np


class Sketch:
    """It stands for the result of the last of the `steps` so far."""

    def __init__(
        self, steps: list[list], action: str, target: Any, /, *arguments: Any, **options: Any
    ):
        steps.append(
            [
                action,
                target,
                _encoded(list(arguments)),
                {k: _encoded(v) for k, v in options.items()},
            ]
        )
        self._steps, self._index = steps, len(steps) - 1

    def __getattr__(self, name: str) -> "Sketch":
        if name.startswith("_"):
            raise AttributeError(name)
        return Sketch(self._steps, "attribute", None, self, name)

    def __call__(self, *arguments: Any, **options: Any) -> "Sketch":
        return Sketch(self._steps, "__call__", self._index, *arguments, **options)

    def __getitem__(self, key: Any) -> "Sketch":
        return Sketch(self._steps, "__getitem__", self._index, key)

    __iter__ = __bool__ = None  # nothing is drawn yet, so there is nothing to read

    def new(self, maker: str, *arguments: Any, **options: Any) -> "Sketch":
        """Another object for the same figure. `painter.py` lists the makers."""
        return Sketch(self._steps, "new", maker, *arguments, **options)


def new_figure(**options: Any) -> Sketch:
    return Sketch([], "new", "Figure", **options)


def _encoded(value: Any) -> Any:
    """As JSON."""
    if isinstance(value, Sketch):
        return {"step": value._index}
    if value is None or type(value) in (str, bool, int, float):
        return value
    if isinstance(value, list | tuple):
        items = list(map(_encoded, value))
        return items if isinstance(value, list) else {"tuple": items}
    if not (array := np.asarray(value)).ndim:
        return array.item()
    data = base64.b64encode(array.tobytes()).decode()
    return {"array": data, "dtype": array.dtype.str, "shape": list(array.shape)}
