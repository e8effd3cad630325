"""Locks that end with their process, however it ends."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path


class Lock(Enum):
    OURS = "ours"
    TAKEN = "another process holds it"
    UNAVAILABLE = "the file system has no locks"


@contextmanager
def locking(path: Path) -> Iterator[Lock]:
    """Try once to lock this file, which exists only while it is held or after its holder was killed."""
    import filelock

    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=0)
        identity, outcome = path.stat().st_ino, Lock.OURS
    except filelock.Timeout:
        outcome = Lock.TAKEN
    except (NotImplementedError, OSError):
        outcome = Lock.UNAVAILABLE
    try:
        yield outcome
    finally:
        with suppress(OSError):
            # The folder may have been deleted and made again, with another's lock in it.
            if outcome is Lock.UNAVAILABLE or (outcome is Lock.OURS and path.stat().st_ino == identity):
                path.unlink()
        lock.release()
