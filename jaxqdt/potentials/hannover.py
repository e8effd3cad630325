"""The Hannover form: a power-law wall, a series in the well, and dispersion with exchange outside."""

from decimal import Context, Decimal, localcontext
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from jaxqdt.atoms.isotopes import Isotope, isotope, reduced_mass
from jaxqdt.interpolation.axis import monotone_cubic
from jaxqdt.potentials.curves import Curves, Parameters, power_series
from jaxqdt.potentials.isotope_walls import GROUND
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.units import ANGSTROM, INVERSE_CM

_POWERS = (6, 8, 10, 26)
_NO_EXCHANGE = {"A_ex": 0.0, "gamma": 0.0, "beta": 1.0}
_ADIABATIC_FROM = 1.8 * ANGSTROM  # the series has a pole just inside
_EXACT = Context(prec=60)  # digits, far more than the cancellation and a float take together


@lru_cache(maxsize=64)
def _without_cancellation(coefficients: tuple[float, ...], ends: tuple[float, float]) -> Chebyshev:
    """The same polynomial between these ends, as a sum whose terms are no larger than the well.

    Published coefficients reach 1e16 cm^-1 and cancel, so a plain sum of NaRb's singlet has 2 MHz of rounding noise.
    """
    decimals = [Decimal(value) for value in coefficients]

    def exactly(points: np.ndarray) -> np.ndarray:
        with localcontext(_EXACT):
            return np.array([float(power_series(decimals, Decimal(point))) for point in points])

    return Chebyshev.interpolate(exactly, len(coefficients) - 1, ends)


class Hannover(Curves):
    def __init__(self, document: dict[str, Any], a: Isotope, b: Isotope) -> None:
        super().__init__(document, a, b)
        self.tables = {spin: document[spin] for spin in self.spins}
        self.smooth = document["convention"] == "smooth"
        self.retardation = document.get("retardation")
        reference = document.get("reference_isotope")
        self.adiabatic_weight = 1 - isotope(reference).mass / 2 / reduced_mass(a, b) if reference else 0.0

        tail = _NO_EXCHANGE | document["long_range"]
        self.gamma = 7 * ANGSTROM / tail["beta"] - 1 if self.smooth else tail["gamma"]
        constants = {f"C{n}": tail.get(f"C{n}", 0.0) * INVERSE_CM * ANGSTROM**n for n in _POWERS}
        constants["exchange"] = tail["A_ex"] * INVERSE_CM / ANGSTROM**self.gamma
        constants["exchange_decay"] = tail["beta"] / ANGSTROM
        for spin, table in self.tables.items():
            constants |= {f"{spin}_a{i}": value * INVERSE_CM for i, value in enumerate(table["a"])}
        # Near threshold, the well of a single curve acts through its phase alone, which the wall sets.
        names = ("C6", "C8", "C10") if GROUND in self.spins else constants
        self.defaults |= {name: constants[name] for name in names}
        self._fixed = {name: value for name, value in constants.items() if name not in names}

        self.r_well = {spin: table["R_m"] * ANGSTROM for spin, table in self.tables.items()}
        self.joins = tuple({table[key] * ANGSTROM for table in self.tables.values() for key in ("R_SR", "R_m", "R_LR")})
        self.r_start = 0.62 * self.tables[self.spins[0]]["R_SR"] * ANGSTROM

    def unshifted(self, spin: str, params: Parameters, r: np.ndarray) -> AnyArray:
        table, params = self.tables[spin], {**self._fixed, **params}
        r_wall, r_tail, r_well = (table[key] * ANGSTROM for key in ("R_SR", "R_LR", "R_m"))
        power = table["N_SR"]

        def xi(r: AnyArray) -> AnyArray:
            return (r - r_well) / (r + table["b"] * r_well)

        # The series is linear in its coefficients, so only their changes from the file are summed term by term.
        coefficients = tuple(value * INVERSE_CM for value in table["a"])
        published = _without_cancellation(coefficients, (xi(r_wall), xi(r_tail)))
        changes = [params[f"{spin}_a{i}"] - value for i, value in enumerate(coefficients)]

        def series(r: AnyArray) -> AnyArray:
            return published(xi(r)) + power_series(changes, xi(r))

        if self.smooth:  # the constant term lifts the series onto the tail, and the wall meets its value and slope
            changes[0] = changes[0] + self._tail(spin, params, r_tail, {}) - series(r_tail)
            slope = power_series([i * value for i, value in enumerate(changes)][1:], xi(r_wall))
            slope = slope + published.deriv()(xi(r_wall))
            slope = slope * (1 + table["b"]) * r_well / (r_wall + table["b"] * r_well) ** 2
            height = -slope * r_wall ** (power + 1) / power
            offset = series(r_wall) - height / r_wall**power
        else:
            offset, height = table["A_SR"] * INVERSE_CM, table["B_SR"] * INVERSE_CM * ANGSTROM**power

        # Each branch sees only its own range, so that an overflow elsewhere cannot reach a gradient.
        outside = np.maximum(r, r_tail)
        tail = self._tail(spin, params, outside, self._retardation_factors(outside))
        well = series(np.clip(r, r_wall, r_tail))
        xp = namespace(params)
        curve = xp.where(r < r_wall, offset + height / r**power, xp.where(r > r_tail, tail, well))

        held = np.maximum(r, _ADIABATIC_FROM)
        adiabatic = (2 * r_well / (held + r_well)) ** 6 * power_series(table.get("nu", []), xi(held))
        return curve + self.adiabatic_weight * INVERSE_CM * adiabatic

    def _tail(self, spin: str, params: Parameters, r: AnyArray, factors: dict[int, np.ndarray]) -> AnyArray:
        dispersion = sum(params[f"C{n}"] * (factors.get(n, 1.0) * (1 / r) ** n) for n in _POWERS)
        exchange = params["exchange"] * r**self.gamma * namespace(params).exp(-params["exchange_decay"] * r)
        return self.tables[spin].get("exchange_sign", 0) * exchange - dispersion

    def _retardation_factors(self, r: np.ndarray) -> dict[int, np.ndarray]:
        if self.retardation is None:
            return {}
        knots = np.array(self.retardation["r_bohr"])
        return {n: monotone_cubic(knots, np.array(self.retardation[f"f{n}"]), r) for n in (6, 8, 10)}
