"""Running a one-point kernel over many points, in chunks of one size so that it compiles once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxqdt.support.arrays import concatenate, is_staging, is_traced, settle

_ACCELERATOR_WIDENING = 64  # an accelerator pays per step, not per point
_STORED_CHUNKS = 8  # past this many, reverse mode recomputes each chunk instead of storing it


@cache
def _cores() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count())


@partial(jax.jit, static_argnames=("kernel", "options", "recompute"))
def _chunk(kernel: Callable[..., Any], options: tuple, recompute: bool, shared: tuple, points: tuple) -> Any:
    batched = jax.vmap(partial(kernel, **dict(options)), (None,) * len(shared) + (0,) * len(points))
    return (jax.checkpoint(batched) if recompute else batched)(*shared, *points)


def map_points(kernel: Callable[..., Any], shared: tuple, points: tuple, width: int, **options: Any) -> Any:
    """kernel(*shared, *point, **options) for each point along the leading axis, `width` at a time on a CPU core."""
    count = len(jax.tree.leaves(points)[0])
    staging = is_staging()
    traced = staging or is_traced(shared, points)
    devices = jax.local_devices()[: 1 if traced else None]
    width *= len(devices) * (1 if devices[0].platform == "cpu" else _ACCELERATOR_WIDENING)
    if traced:
        width = min(width, 1 << (count - 1).bit_length())
    rows = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    run = partial(_chunk, kernel, tuple(options.items()), traced and len(rows) > _STORED_CHUNKS)

    if staging:
        stacked = jax.lax.map(partial(run, shared), jax.tree.map(lambda leaf: leaf[rows], points))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)
    if traced and rows.shape == (1, count):  # every operation saved here is one that JAX need not compile
        return settle(run(shared, points))
    if traced:
        parts = [run(shared, jax.tree.map(lambda leaf, row=row: leaf[row], points)) for row in rows]
    else:
        parts = _spread(run, shared, points, rows, devices)
    return jax.tree.map(lambda leaf: leaf[:count], concatenate(settle(parts)))


def _spread(run: Callable[..., Any], shared: tuple, points: tuple, rows: np.ndarray, devices: list) -> list:
    """Shard each chunk over the devices, and keep every core busy with a chunk of its own."""
    mesh = jax.sharding.Mesh(np.array(devices), ("points",))
    everywhere, split = (jax.NamedSharding(mesh, jax.sharding.PartitionSpec(*axes)) for axes in ((), ("points",)))
    shared = jax.device_put(shared, everywhere)

    def work(row: np.ndarray) -> Any:
        return settle(run(shared, jax.device_put(jax.tree.map(lambda leaf: leaf[row], points), split)))

    # Programs on several devices must be issued in one order, so they stay on this thread.
    return list(map(work, rows) if len(devices) > 1 or len(rows) == 1 else _cores().map(work, rows))
