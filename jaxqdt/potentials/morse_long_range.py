"""The Morse/long-range form of Le Roy and co-workers."""

from typing import Any

import numpy as np

from jaxqdt.atoms.isotopes import Isotope, isotope
from jaxqdt.errors import InputError
from jaxqdt.potentials.curves import SPINS, Curves, Parameters, power_series
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.units import ANGSTROM, INVERSE_CM

_POWERS = (6, 8, 10)


def _reduced_distance(r: AnyArray, power: int, origin: float) -> AnyArray:
    return (r**power - origin**power) / (r**power + origin**power)


def _mean(one: dict[str, float], other: dict[str, float]) -> dict[str, float]:
    return {key: (one[key] + other[key]) / 2 for key in one}


class MorseLongRange(Curves):
    def __init__(self, document: dict[str, Any], a: Isotope, b: Isotope) -> None:
        super().__init__(document, a, b)
        self.tables = {spin: document[spin] for spin in SPINS}
        name = document["default_model"]
        model = document["model"][name]
        shifts = [model.get(atom.name, {}) for atom in (a, b)]
        common = model["tail"] == "common"
        if not all(shifts):
            raise InputError(
                f"model {name} of {document['pair']} has no inner walls for {a.name} + {b.name}. "
                f"Give S_singlet and S_triplet for each isotope under [model.{name}]."
            )
        # Corrections to mass scaling are linear in 1 / mass, so a mixture lies halfway between its two isotopes.
        walls = _mean(*shifts)
        tails = self.tables
        if common:
            tails = dict.fromkeys(SPINS, _mean(document["common_tail"][a.name], document["common_tail"][b.name]))
        reference = isotope(document["reference_isotope"]).mass
        self.adiabatic_weight = 0.0 if common else 2 - reference / a.mass - reference / b.mass

        # One set of coefficients varies; the triplet keeps its published ratio to the singlet.
        self.ratios = {spin: {n: tails[spin][f"C{n}"] / tails["singlet"][f"C{n}"] for n in _POWERS} for spin in SPINS}
        self.defaults |= {f"C{n}": tails["singlet"][f"C{n}"] * INVERSE_CM * ANGSTROM**n for n in _POWERS}
        for spin, table in self.tables.items():
            self.defaults[f"wall_{spin}"] = walls[f"S_{spin}"]
            self.defaults[f"{spin}_depth"] = table["D_e"] * INVERSE_CM
            self.defaults |= {f"{spin}_beta{i}": value for i, value in enumerate(table["beta"])}

        self.r_well = {spin: table["r_e"] * ANGSTROM for spin, table in self.tables.items()}
        self.joins = tuple(self.r_well.values())
        self.r_start = 0.5 * self.r_well["singlet"]

    def unshifted(self, spin: str, params: Parameters, r: np.ndarray) -> AnyArray:
        xp = namespace(params)
        table, r_well, depth = self.tables[spin], self.r_well[spin], params[f"{spin}_depth"]
        p, r_reference = table["p"], table["r_ref"] * ANGSTROM
        at_well = self._dispersion(spin, params, r_well)
        switch = _reduced_distance(r, p, r_reference)
        coefficients = [params[f"{spin}_beta{i}"] for i in range(len(table["beta"]))]
        series = power_series(coefficients, _reduced_distance(r, table["q"], r_reference))
        exponent = xp.log(2 * depth / at_well) * switch + (1 - switch) * series
        w = self._dispersion(spin, params, r) / at_well * xp.exp(-exponent * _reduced_distance(r, p, r_well))

        # 1 - y is written out, because the difference loses every digit at long range.
        adiabatic = 2 / (1 + (r / r_well) ** 6) * power_series(table["u_ad"], _reduced_distance(r, 6, r_well))
        return depth * w * (w - 2) + self.adiabatic_weight * INVERSE_CM * adiabatic

    def _dispersion(self, spin: str, params: Parameters, r: AnyArray) -> AnyArray:
        table = self.tables[spin]

        def damping(n: int) -> AnyArray:
            if "rho" not in table:
                return 1.0
            x = table["rho"] * r / ANGSTROM
            return (1 - np.exp(-table["b_damp"] * x / n - table["c_damp"] * x**2 / np.sqrt(n))) ** (n - 1)

        return sum(params[f"C{n}"] * (self.ratios[spin][n] * damping(n) / r**n) for n in _POWERS)
