"""A curve from a table of points, which knows how uncertain the table leaves it."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.files.curves import check_curve, read_curve_and_unit, unit_sizes
from jaxqdt.potentials.interpolant import DEGREE, Flattening, Interpolant, smoothed
from jaxqdt.potentials.table_ends import Reading, read_far_end
from jaxqdt.potentials.table_probe import probed
from jaxqdt.potentials.tail_fit import half_depth_radius
from jaxqdt.potentials.tail_power import SLOWEST
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.quantities import has_unit, in_unit
from jaxqdt.support.refusals import refuse_traced
from jaxqdt.support.tracing import is_traced

Curve = Callable[[AnyArray], AnyArray]
_IF_TRACED = "Build the curve from plain numbers, and scale it or add to it inside the Model's function."
_STEEPNESSES = (0, 6, 12, 18, 24)
_HIGH_ON_WALL = 30.0  # times the well's depth
_NOISE_DRAWS = 6
_SPACING_CAUTION = 4.0  # at a kink, two splines differ by much less than either errs


class TabulatedCurve:
    """V(r) in hartree and bohr, measured from the dissociation limit.

    Attributes:
        limit_hartree: What was subtracted from the table.
        coefficients: The first three C_n of the tail -sum C_n / r^n by name, given or fitted, in atomic units.
        C6_sigma: The standard deviation of a fitted C6.
        alternatives: By cause, curves that each lie one independent standard deviation away.
    """

    def __init__(
        self,
        r: np.ndarray,
        values: np.ndarray,
        name: str,
        *,
        power: float | None = None,
        given: Mapping[float, float] | None = None,
        limit: float | None = None,
    ) -> None:
        self.name = name
        first = _first_useful_row(values)
        r, values = r[first:], values[first:]
        self._reading, self._rivals = read_far_end(r, values, name, power, given or {}, limit)
        rows, tail = self._reading
        self.limit_hartree, self.range_bohr = float(tail.limit), (float(rows.r[0]), float(rows.r[-1]))
        self.coefficients = {f"C{n:g}": float(c) for n, c in zip(tail.powers[:3], tail.coefficients, strict=False)}
        self.C6_sigma = float(np.linalg.norm(tail.shifts[:, 1:][:, tail.powers == 6]))
        self.starts_above_limit = bool(values[0] > max(values[1], tail.limit))

        self._flattening = _best_flattening(self._reading)
        self._values = smoothed(rows, tail.limit, self._flattening)
        self._curve = Interpolant(self._inner(self._values), tail, self._flattening)

    def _inner(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _inner_rows(self._reading, values)

    def __call__(self, r: AnyArray) -> AnyArray:
        r = r if is_traced(r) else np.asarray(in_unit(r, "r_bohr"), float)
        return probed(self, r, self._curve(r))[()]

    @cached_property
    def alternatives(self) -> dict[str, Sequence[Curve]]:
        (rows, tail), flattening, inner = self._reading, self._flattening, self._inner(self._values)
        draws = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, len(rows.r))) / np.sqrt(_NOISE_DRAWS)
        wall = self._curve.wall
        varied = partial(Interpolant, flattening=flattening, wall=wall)
        rivals = [
            varied(_inner_rows(rival, smoothed(rival.rows, rival.tail.limit, flattening)), rival.tail)
            for rival in self._rivals
        ]
        # Inside a first row that is not on a wall, the curve may as well differ by all of its depth.
        unknown_core = replace(wall, value=wall.value + np.abs(self._values - tail.limit).max())
        return {
            "tail": [varied(inner, other) for other in tail.alternatives()],
            "limit": rivals,
            "digits": [varied(self._inner(self._values + draw * rows.noise), tail) for draw in draws],
            "spacing": [partial(_to_one_side, self._curve, varied(inner, tail, degree=DEGREE + 2))],
            "wall": [varied(inner, tail, wall=wall.varied())],
            "core": [] if self.starts_above_limit else [varied(inner, tail, wall=unknown_core)],
        }

    def __repr__(self) -> str:
        tail = ", ".join(f"{name}={value:.6g}" for name, value in self.coefficients.items())
        first, last = self.range_bohr
        return f"TabulatedCurve({first:.4g} to {last:.4g} bohr, limit_hartree={self.limit_hartree:.10g}, {tail})"


def _first_useful_row(values: np.ndarray) -> int:
    """Far up a wall, rows that were capped or that halve at each step would only make the spline ring."""
    heights = values - values[-1]
    is_high = np.logical_and.accumulate(heights[:-1] > _HIGH_ON_WALL * -heights.min()) & (heights.min() < 0)
    is_useless = is_high & (
        (heights[:-1] > 2 * heights[1:]) | (heights[:-1] == heights[0]) & (heights[1] == heights[0])
    )
    is_useless &= np.append(is_high[1:], False)  # what remains must still start high
    first = int(np.argmin(is_useless))
    return first if len(values) - first > 2 * DEGREE else 0


def _to_one_side(curve: Curve, other: Curve, r: AnyArray) -> AnyArray:
    """Splines of all degrees enclose one area, even across a kink that all miss, so signs must not cancel."""
    return curve(r) + _SPACING_CAUTION * abs(other(r) - curve(r))


def _inner_rows(reading: Reading, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_inner = reading.rows.r < reading.tail.start
    return reading.rows.r[is_inner], values[is_inner]


def _best_flattening(reading: Reading) -> Flattening:
    """The one under which splines of two degrees agree best. A steep wall would otherwise ring through the well."""
    (r, values, _), tail = reading
    inner, between = _inner_rows(reading, values), (r[1:] + r[:-1]) / 2
    radius = half_depth_radius(r, values)
    depth = np.abs(values - tail.limit)[r >= radius].max() + 1e-300

    def disagreement(flattening: Flattening) -> float:
        low, high = (Interpolant(inner, tail, flattening, degree=n)(between) for n in (DEGREE, DEGREE + 2))
        # High on the wall, an error matters little.
        return np.diff(r) @ (np.abs(high - low) / (1 + (np.maximum(values[1:] - tail.limit, 0) / depth) ** 2))

    has_wall = values[0] > values[1] and r[0] > radius / 10
    choices = [Flattening(radius, tail.powers[0], steepness) for steepness in _STEEPNESSES[: None if has_wall else 1]]
    return min(choices, key=disagreement)


def tabulated_curve(
    table: "str | os.PathLike[str] | tuple[AnyArray, AnyArray]",
    *,
    tail_power: float | None = None,
    length_unit: str | None = None,
    energy_unit: str | None = None,
    limit: float | None = None,
    C6: float | None = None,
    C8: float | None = None,
    C10: float | None = None,
) -> TabulatedCurve:
    """V(r) in hartree and bohr, as a JAX function for a `Model` or for `franck_condon`.

    A calculation that uses the curve warns if the table leaves its result uncertain, and says by how much.

    Args:
        table: A file of two columns, or the arrays (r, V).
        tail_power: The leading power of the tail, -C_n / r^n, by default 6. The even powers from 6 upwards follow it.
            A table that plainly falls by another power is refused.
        length_unit, energy_unit: For a file whose header names none. Arrays are otherwise in bohr and hartree.
        limit: The dissociation limit, in the unit of the table's V. It is subtracted, and fitted if not given.
        C6, C8, C10: In atomic units, positive for attraction. Those not given are fitted.
    """
    if isinstance(table, str | os.PathLike):
        name = os.path.basename(table)
        r, values, unit = read_curve_and_unit(table, length_unit=length_unit, energy_unit=energy_unit)
    else:
        name = "the table"
        r, values, unit = _from_arrays(table, length_unit, energy_unit)
    power = None if tail_power is None else _number(tail_power, "tail_power", least=SLOWEST, most=30)
    given = {float(n): _number(c, f"C{n}") for n, c in ((6, C6), (8, C8), (10, C10)) if c is not None}
    if given and power and min(given) < power:
        raise InputError(f"C{min(given):g} is given, but tail_power is {power:g}. Leave one of them out.")
    if limit is not None:
        limit = _number(limit, "limit", unit="hartree") * (1 if has_unit(limit) else unit)
    return TabulatedCurve(r, values, name, power=power, given=given, limit=limit)


def _from_arrays(
    table: AnyArray, length_unit: str | None, energy_unit: str | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """r in bohr, V in hartree, and the size of V's unit."""
    refuse_traced(table, "the table", _IF_TRACED)
    if not (isinstance(table, tuple | list | np.ndarray) and np.iterable(table) and len(table) == 2):
        raise InputError("the table is neither a file nor two arrays. Give a path, or (r, V).")
    r, values = table
    if (has_unit(r) and length_unit) or (has_unit(values) and energy_unit):
        raise InputError("the table's arrays carry their own units. Leave length_unit and energy_unit out.")
    length, energy = unit_sizes(length_unit or "bohr", energy_unit or "hartree")
    r, values = check_curve(in_unit(r, "r", "bohr"), in_unit(values, "V", "hartree"), "the table", either_way=True)
    return r * length, values * energy, energy


def _number(value: AnyArray, name: str, **options: AnyArray) -> float:
    refuse_traced(value, name, _IF_TRACED)
    number = as_known(as_real(value, name, **options), name)
    if number.ndim:
        raise InputError(f"{name} is an array. Give one number.")
    return float(number)
