"""Compiling the large programs once, and the small ones not at all.

JAX's own cache spares the compiler, but not the tracing before it. So the traced program is
stored too, as `jax.export` writes it.
"""

import functools
import hashlib
import importlib
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from femad._arrays import is_traced
from femad._files import atomic
from femad._interpreter.fallback import FastPath
from femad._interpreter.script import Script
from femad._threads import ThreadPool

T = TypeVar("T")

_CACHE_BYTES = 500 * 2**20  # some hundreds of specimens
# The cache holds traced programs, compiled ones and a time stamp. No other file is touched.
_ENTRY = re.compile(r"[0-9a-f]{64}\.traced|.+-[0-9a-f]{64}-cache|entries\.checked")

is_small_program = ContextVar("is_small_program", default=False)
"""Whether what is being traced needs no hints for XLA's loops, which are slow to trace."""

_cache: Path | None = None
_compilers = ThreadPool(4)
_spans: list[tuple[float, float]] = []


def use_cache(folder: Path) -> None:
    """Keep programs in `folder`. Only for built-in laws, as the key ignores users' source."""
    global _cache
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        _trim(folder)
        _remove_cut_entries(folder)
        _cache = folder
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]


def _trim(folder: Path) -> None:
    """Remove the programs that were used longest ago, until the rest fit the limit."""
    entries = [(path.stat(), path) for path in _entries(folder)]
    size = 0
    for status, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
        if (size := size + status.st_size) > _CACHE_BYTES:
            path.unlink(missing_ok=True)


def _remove_cut_entries(folder: Path) -> None:
    """JAX warns of an entry that was cut off, but never replaces it. Check those that are new."""
    stamp = folder / "entries.checked"
    since = stamp.stat().st_mtime if stamp.exists() else 0.0
    stamp.touch()
    for path in _entries(folder):
        is_new = path.name.endswith("-cache") and path.stat().st_mtime >= since
        if is_new and not _is_whole(path.read_bytes()):
            path.unlink(missing_ok=True)


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it, and otherwise with zlib."""
    for name in ("zlib", "compression.zstd", "zstandard"):
        with suppress(Exception):  # the module is missing, or raises an error of its own
            return bool(importlib.import_module(name).decompress(entry))
    return False


def watch_compiler() -> None:
    """Have `compile_seconds` count all that JAX traces and compiles, not only `Program`s."""

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            _spans.append((time.perf_counter() - duration_secs, time.perf_counter()))

    jax.monitoring.register_event_duration_secs_listener(listen)


@contextmanager
def _counted() -> Iterator[None]:
    start = time.perf_counter()
    yield
    _spans.append((start, time.perf_counter()))


def compile_seconds() -> float:
    """For how long at least one thread was tracing, compiling or loading a program."""
    total, covered = 0.0, 0.0
    for start, end in sorted(_spans):
        total += max(0.0, end - max(start, covered))
        covered = max(covered, end)
    return total


class _Traced:
    """A function for one structure of arguments. It takes their arrays, as a flat list."""

    def __init__(self, function: Callable, tree: Any, slots: tuple, is_small: bool):
        def flat(*arrays: Array) -> Any:
            rest = iter(arrays)
            leaves = [
                next(rest) if isinstance(slot, jax.ShapeDtypeStruct) else slot for slot in slots
            ]
            token = is_small_program.set(is_small)
            try:
                return function(*tree.unflatten(leaves))
            finally:
                is_small_program.reset(token)

        self._jitted, self._identity = jax.jit(flat), (function.__name__, tree, slots)
        self._shapes = [slot for slot in slots if isinstance(slot, jax.ShapeDtypeStruct)]
        self.fast_path = FastPath(function.__name__)
        self._lock = threading.RLock()
        self._compiled = self._started = self._trace = self._script = None

    @property
    def trace(self) -> Any:
        with self._lock:
            self._trace = self._trace or self._jitted.trace(*self._shapes)
        return self._trace

    @property
    def script(self) -> Script:
        with self._lock:
            self._script = self._script or Script(self.trace.jaxpr, [None] * len(self._shapes))
        return self._script

    @property
    def _path(self) -> Path | None:
        if _cache is None:
            return None
        identity = f"{self._identity} {_environment()}"
        return _cache / f"{hashlib.sha256(identity.encode()).hexdigest()}.traced"

    @property
    def is_ready(self) -> bool:
        """Whether this process has compiled the program, or an earlier one has stored it."""
        return self._compiled is not None or (self._path is not None and self._path.is_file())

    def compiled(self, portable: bool, on_one_core: bool = False) -> Callable:
        with self._lock:
            if self._compiled is None:
                with _counted():
                    self._compiled = self._lowered(portable).compile(_options(on_one_core))
        return self._compiled

    def started(self) -> Future[Callable]:
        """Only XLA works beside this thread. Traces that share Python's lock would all end late."""
        with self._lock:
            if self._started is None:
                with _counted():
                    lowered, options = self._lowered(True), _options(True)
                self._started = _compilers.submit(_counted()(lowered.compile), options)
        return self._started

    def _lowered(self, portable: bool) -> jax.stages.Lowered:
        path = self._path
        if path is not None and portable:
            with suppress(Exception):  # A program that can't be stored or loaded is traced anew.
                return self._lowered_through(path)
        return self.trace.lower()

    def _lowered_through(self, path: Path) -> jax.stages.Lowered:
        """Lower the traced program in this file, which is written first if it is missing."""
        stored = path.read_bytes() if path.is_file() else b""
        digest, traced = stored[:32], stored[32:]
        if digest != hashlib.sha256(traced).digest():
            exported = jax.export.export(self._jitted)(*self._shapes)
            traced = bytes(exported.serialize())
            with suppress(OSError), atomic(path) as scratch:
                scratch.write_bytes(hashlib.sha256(traced).digest() + traced)
        # jaxlib loads LAPACK when it lowers a call to it, which a stored program skips.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
        return jax.jit(jax.export.deserialize(bytearray(traced)).call).lower(*self._shapes)


class Program:
    """Like `equinox.filter_jit`, for a function that returns a flat tuple of arrays."""

    def __init__(self, function: Callable):
        self._function = function
        self._traces: dict[Any, _Traced] = {}

    def __call__(self, *args: Any, portable: bool = True) -> tuple[Array, ...]:
        """`portable` says that the program has no host callback, and so can be stored."""
        traced, arrays = self._prepared(args, is_small=False)
        device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        arrays = jax.device_put(arrays, device) if device else arrays
        return traced.compiled(portable)(*arrays)

    def interpret(self, *args: Any, compiled_args: tuple | None = None) -> Any:
        """Run it in NumPy if that works, and otherwise compiled. It may return any pytree.

        The compiled program takes `compiled_args`, where those are given.
        """
        traced, arrays = self._prepared(args)

        def in_numpy() -> Any:
            return jax.tree.unflatten(traced.trace.out_tree, traced.script(*arrays))

        def in_xla() -> Any:
            return jax.tree.map(np.array, self(*(compiled_args or args), portable=False))

        return traced.fast_path.run(in_numpy, in_xla)

    def dry_run(self, *args: Any) -> Any:
        """Prepare to `interpret` it, which starts its kernels compiling. The results are zeros."""
        traced = self._prepared(args)[0]
        _ = traced.script
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), traced.trace.out_info)

    def jaxpr(self, *args: Any) -> Any:
        return self._prepared(args)[0].trace.jaxpr

    def started(self, *args: Any) -> Future[Callable]:
        """Compile it beside other work, as a function of the arrays in such arguments."""
        return self._prepared(args, is_small=False)[0].started()

    def bound(self, *known: Any, compiled: bool = False) -> Callable[..., Any]:
        """The program as a function of its further arguments, which are arrays.

        It runs in NumPy if it can, unless it is to be `compiled` or has been compiled before.
        """

        @functools.cache
        def runner(*shapes: tuple[int, ...]) -> Callable:
            traced, arrays = self._prepared((*known, *map(np.zeros, shapes)))
            arrays = arrays[: -len(shapes)]

            @functools.cache
            def in_xla() -> Callable:
                return functools.partial(traced.compiled(True, True), *jax.device_put(arrays))

            @functools.cache
            def on_host() -> Callable:
                return in_xla() if compiled or traced.is_ready else traced.script.given(arrays)

            return lambda *rest: traced.fast_path.run(
                lambda: on_host()(*rest), lambda: in_xla()(*rest)
            )

        return lambda *rest: runner(*(array.shape for array in rest))(*rest)

    def _prepared(self, args: Any, is_small: bool = True) -> tuple[_Traced, list]:
        leaves, tree = jax.tree.flatten(args)
        slots = tuple(
            jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves
        )
        device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        key = tree, slots, is_small, device
        if key not in self._traces:
            self._traces.setdefault(key, _Traced(self._function, tree, slots, is_small))
        return self._traces[key], [leaf for leaf in leaves if eqx.is_array(leaf)]


def once(function: Callable[..., T]) -> Callable[..., T]:
    """`functools.cache`, but a second thread waits for the first one's result."""
    cached, lock = functools.cache(function), threading.Lock()

    def call(*arguments: Any) -> T:
        with lock:
            return cached(*arguments)

    return call


def interpreted(function: Callable[..., T]) -> Callable[..., T]:
    """A JAX function that the `host` backend runs in NumPy. It can still be traced."""
    program = Program(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return function(*args) if is_traced(args) else program.interpret(*args)

    return call


@once
def _options(on_one_core: bool) -> dict[str, Any]:
    """Those that this XLA knows. Its older loop emitters compile in half the time.

    Small programs run side by side already, and splitting them up would double their work.
    """
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if on_one_core:
        wanted["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        wanted["xla_cpu_parallel_codegen_split_count"] = 1
    return {name: value for name, value in wanted.items() if _accepts(name, value)}


def _accepts(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except Exception:  # each release refuses an unknown option with an error of its own
        return False
    return jax.default_backend() == "cpu"


@functools.cache
def _environment() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    libraries = [
        version(package) for package in ("jax", "jaxlib", "equinox", "lineax", "optimistix")
    ]
    return f"{digest} {libraries} {jax.default_backend()}"
