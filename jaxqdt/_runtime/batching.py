"""Launching kernels: one point's kernel over many points, in chunks of one size so that it compiles once.

Plain arrays go through stored kernels, or are shared out over the devices. So do derivatives outside jit, on one
device. Other traced arrays join the caller's program.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding

from jaxqdt._runtime import devices
from jaxqdt._runtime.derivative_kernels import Mapped, with_derivative_kernels
from jaxqdt._runtime.inside_shard_map import on_each_device
from jaxqdt._runtime.placement import free_devices, gathered, runs_on_the_only_device, split_of, spread
from jaxqdt._runtime.stored_kernels import compiled
from jaxqdt.support.arrays import concatenate
from jaxqdt.support.process import check_process
from jaxqdt.support.progress import stage
from jaxqdt.support.tracing import is_differentiated_at_once, is_hidden, is_staging, is_traced, settle

_FEW = 8  # a derivative takes seconds to compile, so it comes in two widths only
_STORED_CHUNKS = 8  # past this many, reverse mode recomputes each chunk instead of storing it
_DERIVATIVE_BYTES = 4  # times those of the value
_turns: dict[tuple, threading.Lock] = {}


class Cost(NamedTuple):
    """What decides how many points make a chunk."""

    cpu_width: int  # few enough to stay in a core's cache
    bytes_a_point: int  # at the kernel's peak, which limits an accelerator
    doing: str = "propagating"


def chunk_width(count: int, cost: Cost, copies: int = 1) -> int:
    """For so many devices. An accelerator pays for each step and not for each point, so it takes as many as fit."""
    if (budget := devices.budget_bytes()) is None:
        return cost.cpu_width * copies
    fitting = max(1, budget // cost.bytes_a_point)
    return copies * min(1 << (fitting.bit_length() - 1), power_of_two(-(-count // copies)))


def power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


@cache
def _cores(purpose: str) -> ThreadPoolExecutor:
    """Jobs wait for their chunks, so the two must not share a pool."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(count, purpose)


def _has_cores_to_fill() -> bool:
    """An accelerator takes one chunk at a time, since each may fill its share of the memory."""
    return runs_on_the_only_device() and not devices.is_accelerator()


def side_by_side(job: Callable[[Any], Any], items: Iterable[Any]) -> list:
    """Independent jobs, each too small to fill the cores. No tracer may be passed in or out."""
    items = list(items)
    is_parallel = len(items) > 1 and _has_cores_to_fill() and not threading.current_thread().name.startswith("jobs")
    return list((_cores("jobs").map if is_parallel else map)(job, items))


def _whole(kernel: Callable[..., Any], options: tuple, *arguments: Any) -> Any:
    return on_each_device(partial(kernel, **dict(options)), *arguments)


def _rows(kernel: Callable[..., Any], options: tuple, split: NamedSharding | None, shared: tuple, rows: tuple) -> Any:
    return spread(lambda shared, rows: _whole(kernel, options, *shared, *rows), split, shared, rows)


def _chunk(
    kernel: Callable[..., Any],
    options: tuple,
    split: NamedSharding | None,
    recompute: bool,
    shared: tuple,
    points: tuple,
) -> Any:
    batched = jax.vmap(partial(kernel, **dict(options)), (None,) * len(shared) + (0,) * len(points))
    return _rows(jax.checkpoint(batched) if recompute else batched, (), split, shared, points)


_jitted_whole = jax.jit(_whole, static_argnums=(0, 1))
_jitted_rows = jax.jit(_rows, static_argnums=(0, 1, 2))
_jitted_chunk = jax.jit(_chunk, static_argnums=(0, 1, 2, 3))


def launch(kernel: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """kernel(*arguments, **options) as one compiled program. Its results stay on the device."""
    check_process()
    static = (kernel, tuple(options.items()))
    if not runs_on_the_only_device(arguments):
        return _jitted_whole(*static, *gathered(arguments))
    arguments = jax.device_put(arguments)
    return compiled(_whole, static, arguments)(*jax.tree.leaves(arguments))


def launch_on_rows(kernel: Callable[..., Any], shared: tuple, rows: tuple, **options: Any) -> Any:
    """The same for a kernel that treats each row on its own, so that devices can share the rows out."""
    if (split := split_of(rows, shared)) is None:
        return launch(kernel, *shared, *rows, **options)
    check_process()
    return _jitted_rows(kernel, tuple(options.items()), split, gathered(shared), rows)


def map_points(kernel: Callable[..., Any], shared: tuple, points: tuple, cost: Cost, **options: Any) -> Any:
    """kernel(*shared, *point, **options) for each point along the leading axis. NumPy arrays give NumPy arrays."""
    check_process()
    shared, points = gathered(settle((shared, points)))
    if is_differentiated_at_once(shared, points) and runs_on_the_only_device():
        larger = cost._replace(bytes_a_point=_DERIVATIVE_BYTES * cost.bytes_a_point, doing="differentiating")
        mapped = Mapped(kernel, tuple(options.items()), *(partial(map_points, cost=each) for each in (cost, larger)))
        return settle(with_derivative_kernels(mapped, (shared, points)))
    count, staging, split = len(jax.tree.leaves(points)[0]), is_staging(), free_devices(shared, points)
    width, traced = chunk_width(count, cost, split.num_devices if split else 1), staging or is_traced(shared, points)
    if staging or is_hidden(shared, points):
        most = _FEW if devices.accelerator_bytes() is None else width
        width = min(width, most, power_of_two(count))  # a caller's vmap multiplies the chunk and its padding
    elif traced and count <= _FEW:
        width = min(width, _FEW)
    rows = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    static = (kernel, tuple(options.items()), split, traced and len(rows) > _STORED_CHUNKS)

    if staging:
        stacked = jax.lax.map(partial(_jitted_chunk, *static, shared), jax.tree.map(lambda leaf: leaf[rows], points))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)
    is_whole = traced and rows.shape == (1, count)  # every operation saved here is one that JAX need not compile
    chunks = [points] if is_whole else [jax.tree.map(lambda leaf, row=row: leaf[row], points) for row in rows]
    run = _stored if runs_on_the_only_device(shared, points) else _in_turn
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


def _stored(static: tuple, shared: tuple, chunks: list, advance: Callable[[], None]) -> list:
    """Through a stored kernel. On a CPU every core has a chunk of its own."""
    shared = jax.device_put(shared)
    kernel, shared_leaves = compiled(_chunk, static, (shared, chunks[0])), jax.tree.leaves(shared)

    def run(chunk: tuple) -> Any:
        part = jax.tree.map(np.asarray, kernel(*shared_leaves, *jax.tree.leaves(chunk)))
        advance()
        return part

    return list((_cores("chunks").map if len(chunks) > 1 and _has_cores_to_fill() else map)(run, chunks))
