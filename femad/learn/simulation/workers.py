"""Spreading independent load steps over cores, devices and machines."""

import io
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from femad._cores import cores
from femad._threads import ThreadPool

T = TypeVar("T")
Record = dict[str, np.ndarray]
"""Records pass between processes, so they hold arrays alone."""


def run(work: Callable[[T], list[Record]], tasks: Sequence[T], threads: bool) -> list[Record]:
    """All tasks' records in order, on every process. Each process works on its own share."""
    share = list(range(len(tasks)))[jax.process_index() :: jax.process_count()]
    devices = jax.local_devices()

    def on_device(turn: int) -> list[Record]:
        if len(devices) == 1:
            return work(tasks[share[turn]])
        with jax.default_device(devices[turn % len(devices)]):
            return work(tasks[share[turn]])

    pool = ThreadPool(max(len(devices), _cores()) if threads else 1)
    try:
        done = dict(zip(share, pool.map(on_device, range(len(share)))))
    finally:
        pool.shutdown(cancel_futures=True)
    if jax.process_count() > 1:
        done = _exchange(done)
    return [record for index in sorted(done) for record in done[index]]


def each(work: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
    """A few tasks side by side, all within this process."""
    with ThreadPool(_cores()) as pool:
        return list(pool.map(work, tasks))


def _cores(most: int = 16) -> int:
    """Each thread holds one factorisation, so `most` bounds the memory."""
    return min(cores(), most)


def _exchange(local: dict[int, list[Record]]) -> dict[int, list[Record]]:
    """The records of all processes by task, from those of this process."""
    arrays = {
        f"{task} {position} {key}": value
        for task, records in local.items()
        for position, record in enumerate(records)
        for key, value in record.items()
    }
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, **arrays)
    message = np.frombuffer(packed.getvalue(), np.uint8)
    sizes = _gather(np.array([len(message)]))[:, 0]
    everyone: dict[int, dict[int, Record]] = {}
    for size, row in zip(sizes, _gather(np.pad(message, (0, sizes.max() - len(message))))):
        for name, value in np.load(io.BytesIO(row[:size].tobytes())).items():
            task, position, key = name.split(" ", 2)
            everyone.setdefault(int(task), {}).setdefault(int(position), {})[key] = value
    return {task: list(records.values()) for task, records in everyone.items()}


def _gather(row: np.ndarray) -> np.ndarray:
    """One row from each process: sharded over the processes, then replicated."""
    leaders = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    grid = jax.sharding.Mesh(np.array(leaders), ("process",))
    sharded = NamedSharding(grid, PartitionSpec("process"))
    rows = jax.make_array_from_process_local_data(sharded, row[None])
    replicate = jax.jit(_identity, out_shardings=NamedSharding(grid, PartitionSpec()))
    return np.asarray(replicate(rows).addressable_data(0))


def _identity(rows: jax.Array) -> jax.Array:
    return rows
