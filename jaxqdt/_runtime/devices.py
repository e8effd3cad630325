"""What the shape of a program depends on: a CPU wants work that fits its cache, an accelerator few sequential steps."""

import jax

_ASSUMED_BYTES = 8 << 30  # for a device that does not say how much it has


def accelerator_bytes() -> int | None:
    """The memory of one device, or None for a CPU."""
    device = jax.local_devices()[0]
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)


def is_accelerator() -> bool:
    return accelerator_bytes() is not None
