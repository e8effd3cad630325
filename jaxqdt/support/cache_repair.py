"""Damaged entries of JAX's compilation cache are replaced.

JAX writes an entry in place, so a kill or a full disk leaves part of one. It never overwrites an entry, and would warn
and compile again in every later run.
"""

import functools
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any


def replace_damaged_entries() -> None:
    """Call this once JAX is imported. JAX has no public hook, so a version that is arranged otherwise is left alone."""
    cache: Any = sys.modules.get("jax._src.compilation_cache")
    read = getattr(cache, "get_executable_and_time", None)
    if read is None:
        return

    @functools.wraps(read)
    def read_or_delete(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *arguments, **options)
        except Exception:  # each compressor has an error of its own
            config = sys.modules["jax"].config
            if not config.jax_raise_persistent_cache_errors:
                with suppress(OSError):
                    Path(config.jax_compilation_cache_dir, f"{cache_key}-cache").unlink()
                    return None, None  # a miss, so JAX compiles the program and stores it
            raise

    cache.get_executable_and_time = read_or_delete
