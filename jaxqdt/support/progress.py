"""What a long calculation is doing. The library reports its stages here, and a command may choose to show them.

tqdm draws them. It is imported only when there is something to show, so a short run does not wait for it.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TextIO, TypeVar

from jaxqdt.support.terminal import terminal_width

_QUIET_S = 1.5  # a run this short shows nothing
_REFRESH_S = 0.25
_LOG_EVERY_S = 30
_COMPILATION = "/jax/core/compile/backend_compile_duration"

Item = TypeVar("Item")


@dataclass(eq=False)
class _Stage:
    doing: str
    total: int | None
    done: int
    is_logged: bool
    started: float = field(default_factory=lambda: time.monotonic())
    first: tuple[float, int] | None = None  # when the first item was finished, and `done` then
    rate: float | None = None  # items a second
    last_logged: float = float("-inf")

    def advance(self, count: int = 1) -> None:
        now, is_first = time.monotonic(), self.first is None
        since, done_then = self.first or (self.started, self.done)  # the first item also paid for compiling
        self.done += count
        if count and now > since:
            self.rate, self.first = (self.done - done_then) / (now - since), self.first or (now, self.done)
        if self.is_logged and (now - self.last_logged > _LOG_EVERY_S or self.done == self.total):
            self.last_logged = now
            print(self.describe(with_time=not is_first), file=sys.stderr, flush=True)

    def describe(self, with_time: bool = True) -> str:
        if not (self.total and self.total > 1):
            return self.doing
        text = f"{self.doing} {self.done}/{self.total}"
        if not (with_time and self.rate and self.done < self.total):
            return text
        from tqdm import tqdm

        return f"{text}, {tqdm.format_interval((self.total - self.done) / self.rate)} left"


_stages: list[_Stage] = []
_is_logging = ContextVar("is_logging", default=False)


@contextmanager
def stage(
    doing: str, total: int | None = None, *, done: int = 0, logged: bool = False
) -> Iterator[Callable[..., None]]:
    """Name the work of a block. With a total, call what this yields as each item is finished.

    `done` items were finished by an earlier run. Without a terminal, a `logged` stage prints a line now and then.
    """
    _stages.append(current := _Stage(doing, total, done, logged and _is_logging.get() and (total or 0) > 1))
    try:
        yield current.advance
    finally:
        _stages.remove(current)


def counted(items: Iterable[Item], doing: str, total: int, *, logged: bool = False) -> Iterator[Item]:
    """The items, as a stage that advances when the next one is asked for."""
    with stage(doing, total, logged=logged) as advance:
        for item in items:
            yield item
            advance()


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    """Keep one line on a terminal up to date while a stage is open. A thread draws it, since compiling blocks."""
    wanted = wanted and sys.stderr is not None  # as it is in a process whose standard error was closed
    with ExitStack() as stack:
        if wanted and not sys.stderr.isatty():
            stack.callback(_is_logging.reset, _is_logging.set(True))
        elif wanted and not isinstance(sys.stderr, _AroundLine):
            line = _Line(sys.stderr)
            stack.enter_context(redirect_stderr(_AroundLine(sys.stderr, line)))  # type: ignore[type-var]
            if sys.stdout.isatty():
                stack.enter_context(redirect_stdout(_AroundLine(sys.stdout, line)))  # type: ignore[type-var]
            thread = threading.Thread(target=line.keep_drawn, daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(line.finished.set)
        yield


class _Line:
    """The last line of a terminal."""

    def __init__(self, terminal: TextIO) -> None:
        self.finished, self.lock = threading.Event(), threading.RLock()
        self.is_free = True  # False while other output has left a line unfinished
        self._terminal, self._started = terminal, time.time()
        self._meter: Any = None
        self._compiling: set[int] = set()  # threads

    def keep_drawn(self) -> None:
        with ExitStack() as stack, suppress(OSError):  # the terminal may have been closed
            is_listening = False
            while not self.finished.wait(_REFRESH_S):
                is_listening = is_listening or self._listen_to_compiler(stack)
                if time.time() - self._started >= _QUIET_S:
                    self._draw(stack)

    def _draw(self, stack: ExitStack) -> None:
        parts = [*map(_Stage.describe, list(_stages)), *["compiling"] * bool(self._compiling)]
        with self.lock:
            if not (parts and self.is_free):
                return
            if self._meter is None:
                self._meter = stack.enter_context(self._new_meter())
            self._meter.ncols = terminal_width(self._terminal) - 1  # a line that wraps cannot be drawn over
            self._meter.set_description_str(": ".join(dict.fromkeys(parts)))

    def _new_meter(self) -> Any:
        from tqdm import tqdm

        tqdm.set_lock(self.lock)  # its own is a semaphore between processes, which a forced exit would leak
        meter = tqdm(file=self._terminal, bar_format="{elapsed} {desc}", leave=False, nrows=2)
        meter.start_t = self._started
        return meter

    def wipe(self) -> None:
        if self._meter is not None and self.is_free:
            self._meter.clear()

    def _listen_to_compiler(self, stack: ExitStack) -> bool:
        """Possible only once the command has imported JAX, which announces the start and the end of a compilation."""
        monitoring = getattr(sys.modules.get("jax"), "monitoring", None)
        if monitoring is None:
            return False

        def begins(event: str, *_: Any, **__: Any) -> None:
            if event == _COMPILATION:
                self._compiling.add(threading.get_ident())

        def ends(event: str, *_: Any, **__: Any) -> None:
            if event == _COMPILATION:
                self._compiling.discard(threading.get_ident())

        monitoring.register_event_duration_secs_listener(ends)
        stack.callback(monitoring.unregister_event_duration_listener, ends)
        monitoring.register_scalar_listener(begins)
        stack.callback(monitoring.unregister_scalar_listener, begins)
        return True


class _AroundLine:
    """A stream that wipes the progress line before it writes, so that results and warnings stay whole."""

    def __init__(self, stream: TextIO, line: _Line) -> None:
        self._stream, self._line = stream, line

    def write(self, text: str) -> int:
        with self._line.lock:
            if text:
                self._line.wipe()
                self._line.is_free = text.endswith("\n")
            count = self._stream.write(text)
            self._stream.flush()
        return count

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
