"""The power of r with which a table's last rows fall, and whether the tail to be fitted can have it."""

import numpy as np
from scipy.optimize import brentq

from jaxqdt.errors import InputError
from jaxqdt.potentials.tail_fit import Rows, half_depth_radius

SLOWEST = 2.5  # no tail is fitted with a lower power
_SPACING = 1.2  # the least ratio of the radii that are compared
_CLEAR_OF_NOISE = 200.0  # times its noise, a difference of two rows gives the power to about 0.05
_POWERS = (0.1, 40.0)
_STEADY = 0.4  # the most that the power changes from one radius to the next; an exponential's changes more
_EXACT = 0.05  # the same, for a tail that is one power and nothing else
_APART = 0.5


def check_tail_power(rows: Rows, name: str, power: float, is_stated: bool) -> None:
    """Refuse a table that plainly falls more slowly than r^-power, or by a power that is not in the tail's series.

    A faster fall is accepted if the power was stated, since retardation causes one.
    """
    if (found := _last_powers(rows)) is None:
        return
    inner, outer = found
    eventual = outer + (outer - inner) / (_SPACING**2 - 1)  # the next term of a tail is smaller by r^-2
    is_slower = abs(outer - inner) < _STEADY and max(outer, eventual) < power - _APART
    is_odd = abs(outer - inner) < _EXACT and outer > power and abs(outer - 2 * round(outer / 2)) > _APART - _EXACT
    if is_slower or (is_odd and not is_stated):
        shown = round(outer) if abs(outer - round(outer)) < _STEADY else round(outer, 1)
        remedy = f"Give tail_power={shown:g} to tabulated_curve, or leave out the last rows if they are at fault."
        if shown < SLOWEST:
            remedy = f"No tail_power below {SLOWEST} can be fitted. Subtract that part, such as a centrifugal term."
        raise InputError(f"{name} falls as r^-{shown:g}, but its tail would be fitted as r^-{power:g}. {remedy}")


def _last_powers(rows: Rows) -> tuple[float, float] | None:
    """At the two outermost places where the digits show it. Differences are used, so the limit does not matter."""
    r, values, noise = rows
    before = np.searchsorted(r, r / _SPACING, side="right") - 1  # for each row, the one to compare it with
    is_outside = (before >= 0) & (r[before] >= half_depth_radius(r, values))
    is_clear = is_outside & (np.abs(values - values[before]) > _CLEAR_OF_NOISE * (noise + noise[before]))
    if not is_clear.any():
        return None
    chosen = [np.flatnonzero(is_clear)[-1]]
    for _ in range(3):
        if not is_clear[chosen[0]]:
            return None
        chosen.insert(0, before[chosen[0]])
    inner, outer = (_power_through(r[three], values[three]) for three in (chosen[:3], chosen[1:]))
    return None if inner is None or outer is None else (inner, outer)


def _power_through(r: np.ndarray, values: np.ndarray) -> float | None:
    """The n of the curve limit - C / r^n that passes through three rows."""
    first, second = np.diff(values)

    def mismatch(n: float) -> float:
        inner, outer = np.diff((r / r[0]) ** -n)
        return outer / inner - second / first

    return brentq(mismatch, *_POWERS) if mismatch(_POWERS[0]) * mismatch(_POWERS[1]) < 0 else None
