"""What the shape of a program depends on: a CPU wants work that fits its cache, an accelerator few sequential steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax

_ASSUMED_BYTES = 8 << 30  # for a device that does not say how much it has
_BUDGET_SHARE = 0.25  # of an accelerator's memory, for one chunk; a derivative needs about three times as much
_copies = ContextVar("copies", default=1)


def chosen_device() -> jax.Device | None:
    """The one that `jax.default_device` names, if any."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def accelerator_bytes() -> int | None:
    """The memory of one device, or None for a CPU."""
    device = chosen_device() or jax.local_devices()[0]
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)


def is_accelerator() -> bool:
    return accelerator_bytes() is not None


def budget_bytes() -> int | None:
    """What one chunk may take of an accelerator, or None for a CPU."""
    memory = accelerator_bytes()
    return None if memory is None else int(_BUDGET_SHARE * memory / _copies.get())


@contextmanager
def budget_shared_by(copies: int) -> Iterator[None]:
    """For tracing work of which vmap will run so many copies at once."""
    before = _copies.set(_copies.get() * copies)
    try:
        yield
    finally:
        _copies.reset(before)
