"""Who draws the sketches: this process, or painters that the command starts beside it.

Matplotlib takes a second to load and a tenth for each figure, and holds Python's lock throughout.
"""

import atexit
import base64
import json
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from femad._cores import cores

if TYPE_CHECKING:
    from femad.output.report.sketch import Sketch

_MOST_PAINTERS = 4  # each takes about 90 MB
_PNG = b"iVBOR"  # how each starts in Base64; anything else was printed by a library

_idle: queue.SimpleQueue[subprocess.Popen] = queue.SimpleQueue()
_couriers: ThreadPoolExecutor | None = None


def start_painters() -> None:
    """They load while this process loads JAX, and end when it does."""
    global _couriers
    if _couriers is not None or (count := min(cores(), _MOST_PAINTERS)) == 1:
        return
    # With -P, no file beside the script or the study can pass for a library.
    command, pipe = [sys.executable, "-P", Path(__file__).with_name("painter.py")], subprocess.PIPE
    with suppress(OSError):
        for _ in range(count):
            painter = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            atexit.register(_dismiss, painter)
            _idle.put(painter)
        _couriers = ThreadPoolExecutor(count)


def _dismiss(painter: subprocess.Popen) -> None:
    painter.kill()
    with suppress(OSError):
        painter.communicate()


def _by_a_painter(sketch: "Sketch", dpi: int) -> str:
    """Empty if the painter has failed."""
    painter, line = _idle.get(), b""
    with suppress(OSError):
        assert painter.stdin and painter.stdout
        painter.stdin.write(json.dumps([sketch._steps, dpi]).encode() + b"\n")
        painter.stdin.flush()
        line = next((text for text in painter.stdout if text.startswith(_PNG)), b"")
    _idle.put(painter)
    return line.decode().strip() if line.endswith(b"\n") else ""


class Picture:
    """As text, it is the source of an image in a page. Only that waits for the drawing."""

    def __init__(self, sketch: "Sketch", dpi: int):
        self._sketch, self._dpi = sketch, dpi
        self._ordered = _couriers and _couriers.submit(_by_a_painter, sketch, dpi)

    def __str__(self) -> str:
        if not (text := self._ordered and self._ordered.result()):
            from femad.output.report import painter

            text = base64.b64encode(painter.png(self._sketch._steps, self._dpi)).decode()
        return f"data:image/png;base64,{text}"
