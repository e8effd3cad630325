"""Curves given as tables of points, with one dispersion tail."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqdt.atoms.isotopes import Isotope
from jaxqdt.errors import InputError
from jaxqdt.files.curves import check_curve
from jaxqdt.potentials.curves import Curves, Parameters
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.units import ANGSTROM, INVERSE_CM

if TYPE_CHECKING:
    from jaxqdt.potentials.tabulated import TabulatedCurve

_POWERS = (6, 8, 10)
_Rows = tuple[np.ndarray, np.ndarray]


class Points(Curves):
    is_trusted = False

    def __init__(self, document: dict[str, Any], a: Isotope, b: Isotope) -> None:
        super().__init__(document, a, b)
        stated = document.get("long_range", {})
        given = {n: stated[f"C{n}"] * INVERSE_CM * ANGSTROM**n for n in _POWERS if f"C{n}" in stated}
        rows = {
            spin: check_curve(document[spin]["r_bohr"], document[spin]["V_hartree"], f"the {spin} table")
            for spin in self.spins
        }
        self.r_well = {spin: r[values.argmin()] for spin, (r, values) in rows.items()}
        self.tables: dict[str, TabulatedCurve] = {}  # as each stands by itself, for its uncertainty
        self._curves: dict[str, Any]
        if document.get("interpolation") == "plain":
            if len(given) < len(_POWERS):
                raise InputError('interpolation = "plain" needs C6, C8 and C10 in [long_range]. Add them.')
            self._curves = {spin: _PlainSpline(rows[spin], given) for spin in self.spins}
        else:
            limits = {spin: _limit(document[spin], spin) for spin in self.spins}
            self._curves = self.tables = _tabulate(rows, given, limits)
            if len(given) < len(_POWERS):
                # Both curves have one tail, and the table that knows it better supplies it.
                surer = min(self.tables.values(), key=lambda table: table.C6_sigma)
                given = {n: surer.coefficients[f"C{n}"] for n in _POWERS} | given
                self._curves = _tabulate(rows, given, {spin: self.tables[spin].limit_hartree for spin in self.spins})
        self.defaults |= {f"C{n}": given[n] for n in _POWERS}
        ends = [end for curve in self._curves.values() for end in curve.range_bohr]
        self.joins = tuple({*self.r_well.values(), *ends})
        self.r_start = (0.3 if self.tables else 0.7) * min(ends)

    def unshifted(self, spin: str, params: Parameters, r: np.ndarray) -> AnyArray:
        """New dispersion coefficients act from the last row outwards."""
        curve = self._curves[spin]
        change = sum((self.defaults[f"C{n}"] - params[f"C{n}"]) / r**n for n in _POWERS)
        return curve(r) + (r > curve.range_bohr[1]) * change


def _limit(table: dict[str, Any], spin: str) -> float | None:
    if "limit" in table and "limit_hartree" in table:
        raise InputError(f"[{spin}] has both limit and limit_hartree. Keep one.")
    return table["limit"] * INVERSE_CM if "limit" in table else table.get("limit_hartree")


def _tabulate(
    rows: Mapping[str, _Rows], given: Mapping[Any, float], limits: Mapping[str, float | None]
) -> dict[str, "TabulatedCurve"]:
    from jaxqdt.potentials.tabulated import TabulatedCurve  # SciPy's splines are slow to import

    tables = {spin: TabulatedCurve(*rows[spin], f"the {spin} table", given=given, limit=limits[spin]) for spin in rows}
    for table in tables.values():
        if not table.starts_above_limit:
            raise InputError(
                f"{table.name} must run from the repulsive wall, but its first row is not above the dissociation "
                "limit. Extend it inwards."
            )
    return tables


class _PlainSpline:
    """The interpolation of format version 1. A fit that was stored with it holds for it alone."""

    def __init__(self, rows: _Rows, dispersion: Mapping[int, float]) -> None:
        from scipy.interpolate import make_interp_spline

        (self.r, self.values), self.dispersion = rows, dispersion
        self.range_bohr = float(self.r[0]), float(self.r[-1])
        self.spline = make_interp_spline(self.r, self.values * self._flattening(self.r), k=5)

    def _flattening(self, r: np.ndarray) -> np.ndarray:
        return 1 + (r / self.r[self.values.argmin()]) ** 6

    def _tail(self, r: AnyArray) -> AnyArray:
        return -sum(c / r**n for n, c in self.dispersion.items())

    def __call__(self, r: np.ndarray) -> np.ndarray:
        first, last = self.range_bohr
        inside, outside = np.clip(r, first, last), np.maximum(r, last)
        wall = (self.values[1] - self.values[0]) / (self.r[1] - first) * np.minimum(r - first, 0)
        # What the last point has beyond dispersion dies away quickly.
        excess = (self.values[-1] - self._tail(last)) * (last / outside) ** 12
        return np.where(r > last, self._tail(outside) + excess, self.spline(inside) / self._flattening(inside) + wall)
