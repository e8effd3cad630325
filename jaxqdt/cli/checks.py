"""--check: the same calculation on a finer grid and by the other method."""

import dataclasses
import sys
from collections.abc import Callable

import numpy as np

from jaxqdt.errors import CalculationError
from jaxqdt.solver.settings import Settings
from jaxqdt.support.progress import stage


def check(
    calculate: Callable[[Settings], np.ndarray], found: np.ndarray, settings: Settings, what: str, unit: str | None
) -> None:
    """Print how far the repeats lie from what was found: in this unit, or without one, relative to its size."""
    finer = Settings(method=settings.method, accuracy=max(settings.accuracy / 30, 1e-10))
    if settings.step:
        finer = dataclasses.replace(finer, step=max(0.01, min(finer.phase_step, 0.6 * settings.step)))
    other = Settings(method="coupled" if settings.method == "mqdt" else "mqdt", accuracy=min(settings.accuracy, 1e-6))
    errors = []
    for name, repeat in (("a finer grid", finer), (f"the {other.method} method", other)):
        with stage(f"checking with {name}"):
            again = calculate(repeat)
        if again.shape != found.shape:
            raise CalculationError(
                f"check failed: {name} gives {again.size} results, not {found.size}. Ask for a finer accuracy."
            )
        size = 1.0 if unit else np.maximum(np.abs(found), np.finfo(float).tiny)
        errors.append(np.max(np.abs(again - found) / size, initial=0))
        print(f"check: {name} changes {what} by at most {errors[-1]:.1e} {unit or 'of its size'}", file=sys.stderr)
    print(
        f"check: estimated error {np.max(errors):.1e} {unit or '(relative)'}, from {found.size} values", file=sys.stderr
    )


def spread(values: np.ndarray, most: int) -> np.ndarray:
    """The indices of a few values, evenly spaced."""
    return np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))
