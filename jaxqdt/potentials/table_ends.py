"""Reading the far end of a table: whether its limit is zero, and whether its last rows only mark that limit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.potentials.table_noise import noise_of
from jaxqdt.potentials.tail_fit import Rows, Tail, fit_tail, half_depth_radius
from jaxqdt.potentials.tail_power import check_tail_power

VAN_DER_WAALS = 6.0  # the power of a tail, unless another is stated
_FEWEST_KEPT = 7
_GAP = 1.5  # a last row may be a marker if its step is this many times the one before
_CLEARLY = 3.0  # the factor in uncertainty by which one reading beats another
_PADDED = 10.0  # times the noise
_SIGNIFICANT = 2.0  # standard deviations
_VAGUEST_LIMIT = 6e-4  # of the well's depth
_WORST_MISFIT = 0.05  # of a given tail or limit, relative to the tail


class Reading(NamedTuple):
    """The rows that are points of the curve, and the tail that continues them."""

    rows: Rows
    tail: Tail


def read_far_end(
    r: np.ndarray,
    values: np.ndarray,
    name: str,
    stated_power: float | None,
    given: Mapping[float, float],
    limit: float | None,
) -> tuple[Reading, list[Reading]]:
    """The best reading, and those that cannot be ruled out."""
    power = stated_power or VAN_DER_WAALS
    radius = half_depth_radius(r, values)
    every_row = Rows(r, values, noise_of(r, values))
    kept = _rows_before_marker(r, values)
    unmarked = Rows(r[:kept], values[:kept], noise_of(r[:kept], values[:kept]))
    check_tail_power(unmarked, name, power, is_stated=bool(stated_power or given))
    at_infinity = Rows(*map(np.append, unmarked, (1e4 * r[-1], values[-1], every_row.noise[-1])))

    def with_limit(limit: float | None, given: Mapping[float, float] = given) -> list[Reading]:
        """The better reading first, and then a rival."""
        plain = Reading(every_row, fit_tail(every_row, power, given, limit, radius))
        if kept == len(r) or not (limit is None or abs(values[-1] - limit) <= every_row.noise[-1]):
            return [plain]
        marked = Reading(unmarked, fit_tail(at_infinity, power, given, limit, radius))
        # Rows that repeat one value were either rounded to it, or padded while the tail still had a size.
        is_padded = kept < len(r) - 1 and abs(marked.tail(r[kept])) > _PADDED * every_row.noise[-1]
        if is_padded or _CLEARLY * marked.tail.uncertainty < plain.tail.uncertainty:
            return [marked]
        return [plain, marked] if marked.tail.uncertainty < _CLEARLY * plain.tail.uncertainty else [plain]

    best, *rivals = with_limit(limit)
    if limit is None:
        zero, *rivals_of_zero = with_limit(0.0)
        if abs(best.tail.limit) <= _SIGNIFICANT * best.tail.limit_sigma:
            best, rivals = zero, rivals_of_zero
        elif zero.tail.uncertainty < best.tail.uncertainty:
            best, rivals = zero, [best]
        elif best.tail.limit_sigma > _VAGUEST_LIMIT * _depth(values, best.tail.limit):
            raise InputError(
                f"{name} does not tend to zero, and its last rows do not show its dissociation limit well enough "
                f"({best.tail.limit:.8g} +- {best.tail.limit_sigma:.1g} hartree). Give the limit, or extend the table."
            )
        elif abs(best.tail.limit) < abs(best.rows.values[-1] - best.tail.limit):
            rivals = [*rivals, zero]  # so small a limit may only make up for a tail of another form
    if (given or limit is not None) and best.tail.misfit > _WORST_MISFIT:
        _check_against(best.tail, with_limit(None, {})[0].tail, name, given, limit)
    return best, rivals


def _rows_before_marker(r: np.ndarray, values: np.ndarray) -> int:
    """Tables often end on a row at 99 or 1000 bohr that holds the limit itself, or are padded with the limit."""
    differing = np.flatnonzero(values != values[-1])
    kept = differing[-1] + 1 if differing.size else 0
    is_apart = kept < len(r) - 1 or values[-1] == 0 or r[-1] - r[-2] > _GAP * (r[-2] - r[-3])
    return int(kept) if is_apart and kept >= _FEWEST_KEPT else len(r)


def _depth(values: np.ndarray, limit: float) -> float:
    """Of the well, or for a curve with none, the height of its middle row."""
    return max(limit - values.min(), abs(np.median(values) - limit))


def _check_against(told: Tail, free: Tail, name: str, given: Mapping[float, float], limit: float | None) -> None:
    """Refuse constants that the table contradicts, since they are most likely in another unit."""
    if _CLEARLY * free.uncertainty < told.uncertainty:
        stated = [f"C{n:g} = {value:.6g}" for n, value in given.items()] + [f"limit = {limit}"] * (limit is not None)
        raise InputError(
            f"{name} contradicts {', '.join(stated)}: by itself it gives C{free.powers[0]:g} = "
            f"{free.coefficients[0]:.4g} and limit = {free.limit:.8g}, all in atomic units. Check the units."
        )
