"""The width of a terminal."""

import os
from contextlib import suppress
from typing import TextIO

_USUAL_WIDTH = 80


def terminal_width(terminal: TextIO) -> int:
    """In characters. The variable COLUMNS overrides it."""
    with suppress(KeyError, ValueError):
        if (chosen := int(os.environ["COLUMNS"])) > 0:
            return chosen
    try:
        return os.get_terminal_size(terminal.fileno()).columns or _USUAL_WIDTH
    except (OSError, ValueError):
        return _USUAL_WIDTH
