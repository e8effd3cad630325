"""Running a one-point kernel over many points, in chunks of one size so that it compiles once."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxqdt.running.stored_kernels import compiled
from jaxqdt.support.arrays import concatenate, is_staging, is_traced, known_value, settle

_ACCELERATOR_WIDENING = 64  # an accelerator pays per step, not per point
_FEW = 8  # a derivative takes seconds to compile, so it comes in two widths only
_STORED_CHUNKS = 8  # past this many, reverse mode recomputes each chunk instead of storing it
_turns: dict[tuple, threading.Lock] = {}


@cache
def _cores(purpose: str) -> ThreadPoolExecutor:
    """Jobs wait for their chunks, so the two must not share a pool."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(count, purpose)


def side_by_side(job: Callable[[Any], Any], items: Iterable[Any]) -> list:
    """Independent jobs, each too small to fill the cores. No tracer may be passed in or out."""
    items = list(items)
    in_turn = len(items) == 1 or jax.local_device_count() > 1
    return list((map if in_turn else _cores("jobs").map)(job, items))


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
    if staging or (traced and any(known_value(leaf) is None for leaf in jax.tree.leaves((shared, points)))):
        width = min(width, 1 << (count - 1).bit_length())  # the caller's own batch multiplies any padding
    elif traced and count <= _FEW:
        width = min(width, _FEW)
    rows = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    static = (kernel, tuple(options.items()), traced and len(rows) > _STORED_CHUNKS)
    run = partial(_chunk, *static)

    if staging:
        stacked = jax.lax.map(partial(run, shared), jax.tree.map(lambda leaf: leaf[rows], points))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)
    is_whole = traced and rows.shape == (1, count)  # every operation saved here is one that JAX need not compile
    chunks = [points] if is_whole else [jax.tree.map(lambda leaf, row=row: leaf[row], points) for row in rows]
    if traced:
        parts = _in_turn(static, shared, chunks)
    else:
        parts = _on_devices(run, shared, chunks, devices) if len(devices) > 1 else _on_cores(static, shared, chunks)
    joined = concatenate(settle(parts))
    return joined if rows.size == count else jax.tree.map(lambda leaf: leaf[:count], joined)


def _in_turn(static: tuple, shared: tuple, chunks: list) -> list:
    """The lock keeps two threads from each compiling the same derivative."""
    with _turns.setdefault((static, *map(np.shape, jax.tree.leaves(shared))), threading.Lock()):
        return [_chunk(*static, shared, chunk) for chunk in chunks]


def _on_cores(static: tuple, shared: tuple, chunks: list) -> list:
    """Keep every core busy with a chunk of its own."""
    shared = jax.device_put(shared)
    run = compiled(_chunk, static, (shared, chunks[0]), repr((static[0].__name__, *static[1:])))
    return list((map if len(chunks) == 1 else _cores("chunks").map)(lambda chunk: settle(run(shared, chunk)), chunks))


def _on_devices(run: Callable[..., Any], shared: tuple, chunks: list, devices: list) -> list:
    """Shard each chunk over the devices. Such programs must be issued in one order, so they stay on this thread."""
    mesh = jax.sharding.Mesh(np.array(devices), ("points",))
    everywhere, split = (jax.NamedSharding(mesh, jax.sharding.PartitionSpec(*axes)) for axes in ((), ("points",)))
    shared = jax.device_put(shared, everywhere)
    return [settle(run(shared, jax.device_put(chunk, split))) for chunk in chunks]
