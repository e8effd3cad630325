"""What a long calculation is doing. The library reports its stages here, and a command may choose to show them."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_QUIET_S = 1.5  # a run this short shows nothing
_REFRESH_S = 0.25


@dataclass(eq=False)
class _Stage:
    doing: str
    total: int | None
    done: int = 0
    started: float = field(default_factory=time.monotonic)

    def advance(self, count: int = 1) -> None:
        self.done += count

    def __str__(self) -> str:
        if not (self.total and self.total > 1 and self.done):
            return self.doing
        left = (time.monotonic() - self.started) * max(self.total / self.done - 1, 0)
        return f"{self.doing} {self.done}/{self.total}, {left:.0f} s left"


_stages: list[_Stage] = []


@contextmanager
def stage(doing: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Name the work of a block. With a total, call what this yields as each item is finished."""
    _stages.append(current := _Stage(doing, total))
    try:
        yield current.advance
    finally:
        _stages.remove(current)


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    """Keep one line on a terminal up to date while a stage is open. A thread draws it, since compiling blocks."""
    if not (wanted and sys.stderr.isatty()):
        yield
        return
    finished, started = threading.Event(), time.monotonic()

    def draw() -> None:
        from tqdm import tqdm

        line = tqdm(bar_format="{desc}", leave=False, dynamic_ncols=True)
        while not finished.wait(_REFRESH_S):
            if stages := list(dict.fromkeys(map(str, list(_stages)))):
                line.set_description_str(f"{time.monotonic() - started:.0f} s: {': '.join(stages)}")
            elif line.desc:
                line.clear()
                line.desc = ""
        line.close()

    thread = threading.Timer(_QUIET_S, draw)
    thread.daemon = True
    thread.start()
    try:
        yield
    finally:
        thread.cancel()
        finished.set()
        thread.join()
