"""Removing an entry of JAX's persistent cache that cannot be read.

A process that is killed while it writes leaves half an entry. JAX never replaces one, so every later run would warn and
compile that program anew. It offers no hook for this, so its reader is wrapped, where it has the one that we know.
"""

from functools import wraps
from pathlib import Path
from typing import Any

import jax


def cache_folder() -> Path | None:
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    return Path(folder) if folder and config.jax_enable_compilation_cache and "://" not in folder else None


def remove_damaged_entries_when_met() -> None:
    cache = getattr(jax._src, "compilation_cache", None)  # type: ignore[attr-defined]
    if (read := getattr(cache, "get_executable_and_time", None)) is None:
        return

    @wraps(read)
    def read_or_remove(key: str, *arguments: Any, **options: Any) -> tuple:
        try:
            return read(key, *arguments, **options)
        except Exception:  # from the decompressor or from XLA, whose kinds differ between versions
            if (folder := cache_folder()) is None:
                raise
            (folder / f"{key}-cache").unlink(missing_ok=True)
            return None, None

    cache.get_executable_and_time = read_or_remove  # type: ignore[union-attr]
