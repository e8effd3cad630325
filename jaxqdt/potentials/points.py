"""Singlet and triplet curves given as tables of points, with a dispersion tail beyond the last."""

from typing import Any

import numpy as np

from jaxqdt.atoms.isotopes import Isotope
from jaxqdt.errors import InputError
from jaxqdt.files.curves import check_curve
from jaxqdt.potentials.curves import SPINS, Curves, Parameters
from jaxqdt.support.arrays import Array
from jaxqdt.support.units import ANGSTROM, INVERSE_CM

_POWERS = (6, 8, 10)


class Points(Curves):
    is_trusted = False

    def __init__(self, document: dict[str, Any], a: Isotope, b: Isotope) -> None:
        from scipy.interpolate import make_interp_spline  # slow to import

        super().__init__(document, a, b)
        self.defaults |= {f"C{n}": document["long_range"][f"C{n}"] * INVERSE_CM * ANGSTROM**n for n in _POWERS}
        self.tables, self.splines, self.r_well = {}, {}, {}
        for spin in SPINS:
            r, values = check_curve(document[spin]["r_bohr"], document[spin]["V_hartree"], f"the {spin} table")
            if not (values[0] > max(values[1], 0) and 0.5 < values[-1] / _dispersion(self.defaults, r[-1]) < 2):
                raise InputError(
                    f"the {spin} table must run from the repulsive wall to where it meets the tail of "
                    "[long_range]. Check its range, zero and units."
                )
            self.tables[spin], self.r_well[spin] = (r, values), r[values.argmin()]
            self.splines[spin] = make_interp_spline(r, values * self._flattening(spin, r), k=5)
        self.joins = tuple(
            {*self.r_well.values(), *(float(r[end]) for r, _ in self.tables.values() for end in (0, -1))}
        )
        self.r_start = 0.7 * min(r[0] for r, _ in self.tables.values())

    def _flattening(self, spin: str, r: np.ndarray) -> np.ndarray:
        return 1 + (r / self.r_well[spin]) ** 6

    def unshifted(self, spin: str, params: Parameters, r: np.ndarray) -> Array:
        knots, values = self.tables[spin]
        inside, outside = np.clip(r, knots[0], knots[-1]), np.maximum(r, knots[-1])
        wall = (values[1] - values[0]) / (knots[1] - knots[0]) * np.minimum(r - knots[0], 0)
        well = self.splines[spin](inside) / self._flattening(spin, inside) + wall
        # What the last point has beyond dispersion dies away quickly. New coefficients act from there outwards.
        excess = (values[-1] - _dispersion(self.defaults, knots[-1])) * (knots[-1] / outside) ** 12
        return np.where(r > knots[-1], excess, well) + (r > knots[-1]) * _dispersion(params, outside)


def _dispersion(params: Parameters, r: Array) -> Array:
    return -sum(params[f"C{n}"] / r**n for n in _POWERS)
