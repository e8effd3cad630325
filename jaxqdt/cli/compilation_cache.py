"""The folder in which commands keep compiled code."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MOST_BYTES = 500_000_000
_CLOCK_SLACK_S = 2  # some file systems round their times this coarsely


@contextmanager
def keeping_compiled_code() -> Iterator[None]:
    """Switch on JAX's persistent cache. A folder that the user has chosen is theirs, and is never trimmed."""
    started = time.time() - _CLOCK_SLACK_S
    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else _own_folder()
    if folder:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    yield
    with suppress(OSError):  # another run may be trimming it too
        if folder and any(os.path.getmtime(inner) >= started for inner, _, _ in os.walk(folder)):
            trim(folder, MOST_BYTES)


def _own_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxqdt"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None  # without a home, every run compiles
    return folder if os.access(folder, os.W_OK) else None


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the files that were used longest ago.

    JAX's own limit locks the folder at every read, and fails on entries that were stored without it.
    """
    files = {Path(inner, name): os.lstat(Path(inner, name)) for inner, _, names in os.walk(folder) for name in names}
    excess = sum(status.st_size for status in files.values()) - most_bytes
    for path in sorted(files, key=lambda path: max(files[path].st_atime, files[path].st_mtime)):
        if excess <= 0:
            break
        path.unlink(missing_ok=True)
        excess -= files[path].st_size
