"""Who draws the sketches: this process, or painters that the command starts beside it.

Matplotlib takes a second to load and a tenth for each figure, and holds Python's lock throughout.
"""

import atexit
import base64
import json
import queue
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from femad._cores import cores

if TYPE_CHECKING:
    from femad.output.report.sketch import Sketch

_MOST_PAINTERS = 4  # each takes about 90 MB
_PNG = b"iVBOR"  # how each starts in Base64; anything else was printed by a library

_idle: queue.SimpleQueue[subprocess.Popen | None] = queue.SimpleQueue()
_couriers: ThreadPoolExecutor | None = None


def start_painters() -> None:
    """They load while this process loads JAX, and end when it does."""
    global _couriers
    if _couriers is None and (count := min(cores(), _MOST_PAINTERS)) > 1:
        _couriers = ThreadPoolExecutor(count)
        threading.Thread(target=_start, args=[count], daemon=True).start()


def _start(count: int) -> None:
    """One after the other, which leaves this process its core."""
    # With -P, no file beside the script or the study can pass for a library.
    command, pipe = [sys.executable, "-P", Path(__file__).with_name("painter.py")], subprocess.PIPE
    for _ in range(count):
        painter = None
        with suppress(OSError, ValueError):
            painter = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            atexit.register(_dismiss, painter)
            _answer(painter)
        _idle.put(painter)


def _dismiss(painter: subprocess.Popen) -> None:
    painter.kill()
    painter.wait()


def _answer(painter: subprocess.Popen) -> str:
    line = next((text for text in painter.stdout or () if text.startswith(_PNG)), b"")
    return line.decode().strip() if line.endswith(b"\n") else ""


def _by_a_painter(sketch: "Sketch", dpi: int) -> str:
    """Empty if the painter has failed."""
    painter = _idle.get()
    try:
        with suppress(OSError):
            if painter and painter.stdin:
                painter.stdin.write(json.dumps([sketch._steps, dpi]).encode() + b"\n")
                painter.stdin.flush()
                return _answer(painter)
        return ""
    finally:
        _idle.put(painter)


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
