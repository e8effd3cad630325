"""Launching kernels: one point's kernel over many points, in chunks of one size so that it compiles once.

Plain arrays go through stored kernels, with a chunk on each core. Traced arrays join the caller's program.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqdt._runtime import devices
from jaxqdt._runtime.stored_kernels import compiled
from jaxqdt.support.arrays import concatenate
from jaxqdt.support.process import check_process
from jaxqdt.support.progress import stage
from jaxqdt.support.tracing import is_hidden, is_staging, is_traced, settle

_BUDGET_SHARE = 0.25  # of an accelerator's memory, for one chunk; a derivative needs about three times as much
_FEW = 8  # a derivative takes seconds to compile, so it comes in two widths only
_STORED_CHUNKS = 8  # past this many, reverse mode recomputes each chunk instead of storing it
_turns: dict[tuple, threading.Lock] = {}


class Cost(NamedTuple):
    """What decides how many points make a chunk."""

    cpu_width: int  # few enough to stay in a core's cache
    bytes_a_point: int  # at the kernel's peak, which limits an accelerator
    doing: str = "propagating"


def chunk_width(count: int, cost: Cost) -> int:
    """An accelerator pays for each step and not for each point, so it takes as many points as there are and fit."""
    copies, memory = jax.local_device_count(), devices.accelerator_bytes()
    if memory is None:
        return cost.cpu_width * copies
    fitting = max(1, int(_BUDGET_SHARE * memory / cost.bytes_a_point))
    return copies * min(1 << (fitting.bit_length() - 1), power_of_two(-(-count // copies)))


def power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


@cache
def _cores(purpose: str) -> ThreadPoolExecutor:
    """Jobs wait for their chunks, so the two must not share a pool."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(count, purpose)


def side_by_side(job: Callable[[Any], Any], items: Iterable[Any]) -> list:
    """Independent jobs, each too small to fill the cores. No tracer may be passed in or out."""
    items = list(items)
    in_turn = len(items) == 1 or jax.local_device_count() > 1 or threading.current_thread().name.startswith("jobs")
    return list((map if in_turn else _cores("jobs").map)(job, items))


def sharded(points: Any) -> Any:
    """Split the leading axis over the local devices. Derivatives are then split in the same way."""
    local = jax.local_devices()
    if len(local) == 1 or len(jax.tree.leaves(points)[0]) % len(local):
        return points
    mesh = jax.sharding.Mesh(np.array(local), ("points",))
    return jax.lax.with_sharding_constraint(points, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("points")))


def _whole(kernel: Callable[..., Any], options: tuple, *arguments: Any) -> Any:
    return kernel(*arguments, **dict(options))


def _chunk(kernel: Callable[..., Any], options: tuple, recompute: bool, shared: tuple, points: tuple) -> Any:
    batched = jax.vmap(partial(kernel, **dict(options)), (None,) * len(shared) + (0,) * len(points))
    return (jax.checkpoint(batched) if recompute else batched)(*shared, *sharded(points))


_jitted_whole = jax.jit(_whole, static_argnums=(0, 1))
_jitted_chunk = jax.jit(_chunk, static_argnums=(0, 1, 2))


def launch(kernel: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """kernel(*arguments, **options) as one compiled program. Its results stay on the device."""
    check_process()
    static = (kernel, tuple(options.items()))
    if is_traced(arguments) or is_staging():
        return _jitted_whole(*static, *arguments)
    arguments = jax.device_put(arguments)
    if jax.local_device_count() > 1:
        return _jitted_whole(*static, *arguments)
    return compiled(_whole, static, arguments)(*jax.tree.leaves(arguments))


def map_points(kernel: Callable[..., Any], shared: tuple, points: tuple, cost: Cost, **options: Any) -> Any:
    """kernel(*shared, *point, **options) for each point along the leading axis. NumPy arrays give NumPy arrays."""
    check_process()
    count, staging = len(jax.tree.leaves(points)[0]), is_staging()
    width, traced = chunk_width(count, cost), staging or is_traced(shared, points)
    if staging or is_hidden(shared, points):
        most = min(power_of_two(count), _FEW if devices.accelerator_bytes() is None else width)
        width = min(width, jax.local_device_count() * most)  # a caller's vmap multiplies the chunk and its padding
    elif traced and count <= _FEW:
        width = min(width, _FEW)
    shared, points = settle((shared, points))
    rows = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    static = (kernel, tuple(options.items()), traced and len(rows) > _STORED_CHUNKS)

    if staging:
        stacked = jax.lax.map(partial(_jitted_chunk, *static, shared), jax.tree.map(lambda leaf: leaf[rows], points))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)
    is_whole = traced and rows.shape == (1, count)  # every operation saved here is one that JAX need not compile
    chunks = [points] if is_whole else [jax.tree.map(lambda leaf, row=row: leaf[row], points) for row in rows]
    run = _in_turn if traced or jax.local_device_count() > 1 else _on_cores
    with stage(cost.doing, len(chunks)) as advance:
        joined = concatenate(run(static, shared, chunks, advance))
    return joined if rows.size == count else jax.tree.map(lambda leaf: leaf[:count], joined)


def _in_turn(static: tuple, shared: tuple, chunks: list, advance: Callable[[], None]) -> list:
    """Sharded programs must be issued in one order. The lock keeps two threads from compiling the same derivative."""
    with _turns.setdefault((static, *map(np.shape, jax.tree.leaves(shared))), threading.Lock()):
        parts = []
        for chunk in chunks:
            parts.append(settle(_jitted_chunk(*static, shared, chunk)))
            advance()
        return parts


def _on_cores(static: tuple, shared: tuple, chunks: list, advance: Callable[[], None]) -> list:
    """Keep every core busy with a chunk of its own."""
    shared = jax.device_put(shared)
    kernel, shared_leaves = compiled(_chunk, static, (shared, chunks[0])), jax.tree.leaves(shared)

    def run(chunk: tuple) -> Any:
        part = jax.tree.map(np.asarray, kernel(*shared_leaves, *jax.tree.leaves(chunk)))
        advance()
        return part

    return list((map if len(chunks) == 1 else _cores("chunks").map)(run, chunks))
