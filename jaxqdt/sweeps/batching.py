"""Running a one-point kernel over many points, in chunks of one size so that it compiles once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxqdt.support.arrays import concatenate, is_staging, is_traced, settle
from jaxqdt.sweeps.stored_kernels import compiled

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
    static = (kernel, tuple(options.items()), traced and len(rows) > _STORED_CHUNKS)
    run = partial(_chunk, *static)

    if staging:
        stacked = jax.lax.map(partial(run, shared), jax.tree.map(lambda leaf: leaf[rows], points))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)
    if traced and rows.shape == (1, count):  # every operation saved here is one that JAX need not compile
        return settle(run(shared, points))
    if traced:
        parts = [run(shared, jax.tree.map(lambda leaf, row=row: leaf[row], points)) for row in rows]
    else:
        chunks = [jax.tree.map(lambda leaf, row=row: leaf[row], points) for row in rows]
        parts = _on_devices(run, shared, chunks, devices) if len(devices) > 1 else _on_cores(static, shared, chunks)
    return jax.tree.map(lambda leaf: leaf[:count], concatenate(settle(parts)))


def _on_cores(static: tuple, shared: tuple, chunks: list) -> list:
    """Keep every core busy with a chunk of its own."""
    shared = jax.device_put(shared)
    run = compiled(_chunk, static, (shared, chunks[0]), repr((static[0].__name__, *static[1:])))
    return list((map if len(chunks) == 1 else _cores().map)(lambda chunk: settle(run(shared, chunk)), chunks))


def _on_devices(run: Callable[..., Any], shared: tuple, chunks: list, devices: list) -> list:
    """Shard each chunk over the devices. Such programs must be issued in one order, so they stay on this thread."""
    mesh = jax.sharding.Mesh(np.array(devices), ("points",))
    everywhere, split = (jax.NamedSharding(mesh, jax.sharding.PartitionSpec(*axes)) for axes in ((), ("points",)))
    shared = jax.device_put(shared, everywhere)
    return [settle(run(shared, jax.device_put(chunk, split))) for chunk in chunks]
