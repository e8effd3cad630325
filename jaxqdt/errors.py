"""The two ways in which a request can fail, and the warnings for a doubtful result."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The request cannot be calculated as given. The message names the cause and the remedy."""


class CalculationError(RuntimeError):
    """A valid request that the numerics could not answer."""


class AccuracyWarning(UserWarning):
    """A result that may be less accurate than was asked for."""


class BroadResonanceWarning(UserWarning):
    """A resonance that decays too broadly to be listed."""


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


@contextmanager
def reporting_memory() -> Iterator[None]:
    """Turn XLA's pages about a failed allocation into one line. It has no exception of its own for that."""
    remedy = "Ask for fewer points at once (--chunk) or fewer channels (--lmax)"
    try:
        yield
    except MemoryError:
        raise CalculationError(f"the computer ran out of memory. {remedy}.") from None
    except (RuntimeError, ValueError) as error:
        is_ours = isinstance(error, InputError | CalculationError)
        if is_ours or not re.search("RESOURCE_EXHAUSTED|out.of.memory", str(error), re.IGNORECASE):
            raise
        size = re.search(r"allocat\w+ (\d[\d.]* ?(?:bytes|[KMGT]?i?B))", str(error))
        wanted = f" when asked for {size[1]}" if size else ""
        raise CalculationError(
            f"the device ran out of memory{wanted}. {remedy}, or stop other programs that use it."
        ) from None
