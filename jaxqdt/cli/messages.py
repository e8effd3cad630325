"""The warnings of a command. None is hidden, and none is printed twice."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def printing_warnings() -> Iterator[None]:
    printed: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in printed:
            printed.add(str(message))
            print(f"jaxqdt: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Lists the warnings of a block, which are shown as usual."""
    noted: list[str] = []

    def show(message: Warning | str, *arguments: Any, **options: Any) -> None:
        noted.append(str(message))
        original(message, *arguments, **options)

    with warnings.catch_warnings():
        original, warnings.showwarning = warnings.showwarning, show
        yield noted
