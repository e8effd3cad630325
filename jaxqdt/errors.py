"""The two ways in which a request can fail, and the warnings for a doubtful result."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The request cannot be calculated as given. The message names the cause and the remedy."""


class CalculationError(RuntimeError):
    """A valid request that the numerics could not answer."""


class AccuracyWarning(UserWarning):
    """A result that may be less accurate than was asked for."""


class PotentialWarning(UserWarning):
    """What limits trust in a potential, such as being a model. Each is given once in a process."""


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among the choices, with the likeliest intended one."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[close[0]]}?" if close else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from {', '.join(by_lower_case.values())}.")


@contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Say where in a file the errors of a block arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
