"""The width of a terminal."""

import os
from typing import TextIO

_USUAL_WIDTH = 80


def line_width(stream: TextIO | None) -> int | None:
    """The characters that a table may take. A pipe or a file has no limit, unless the variable COLUMNS sets one."""
    return terminal_width(stream) if stream is not None and stream.isatty() else _chosen_width()


def _chosen_width() -> int | None:
    text = os.environ.get("COLUMNS", "")
    return (int(text) or None) if text.isdecimal() else None


def terminal_width(terminal: TextIO) -> int:
    """In characters. The variable COLUMNS overrides it."""
    try:
        return _chosen_width() or os.get_terminal_size(terminal.fileno()).columns or _USUAL_WIDTH
    except (OSError, ValueError):
        return _USUAL_WIDTH
