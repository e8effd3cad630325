"""A 12-6 well with higher dispersion terms: V = -C6 / r^6 (1 - sigma^6 / r^6) - C8 / r^8 - C10 / r^10.

It is the form of Kitagawa et al., Phys. Rev. A 77, 012719 (2008). The well only stands in for the real one. With the
right number of levels it scales with the mass as that does, so one curve serves all isotopes near threshold.
"""

from typing import Any

import numpy as np

from jaxqdt.atoms.isotopes import Isotope, isotope, reduced_mass
from jaxqdt.errors import InputError
from jaxqdt.potentials.curves import Curves, Parameters
from jaxqdt.potentials.isotope_walls import GROUND
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.units import MEAN_LENGTH

_SIGMA_RANGE = (2.0, 100.0)  # bohr
_START = 0.6  # of the radius of the minimum, where V is hundreds of times the depth


class LennardJones(Curves):
    def __init__(self, document: dict[str, Any], a: Isotope, b: Isotope) -> None:
        super().__init__(document, a, b)
        dispersion = {name: float(value) for name, value in document["long_range"].items()}
        self.defaults |= {"C6": dispersion["C6"], "C8": 0.0} | dispersion
        self.powers = [n for n in (6, 8, 10) if f"C{n}" in self.defaults]
        table = document[GROUND]
        self.sigma = table["sigma"] if "sigma" in table else self._sigma_for(table["levels"], document["known_length"])
        self.r_well = {GROUND: self._minimum()}
        self.joins = (self.r_well[GROUND],)
        self.r_start = _START * self.r_well[GROUND]

    def unshifted(self, spin: str, params: Parameters, r: np.ndarray) -> AnyArray:
        return self._well(params, self.sigma, r)

    def scale_of(self, name: str) -> float:
        """A dispersion term that starts from zero matters once it is as large as C6 is at the wall."""
        return super().scale_of(name) or self.defaults["C6"] * self.sigma ** (int(name[1:]) - 6)

    def _well(self, params: Parameters, sigma: float, r: AnyArray) -> AnyArray:
        return params["C6"] * sigma**6 / r**12 - sum(params[f"C{n}"] / r**n for n in self.powers)

    def _minimum(self) -> float:
        """dV/dr = 0 is a cubic in r^2, with one positive root."""
        c6, c8, c10 = (self.defaults.get(f"C{n}", 0.0) for n in (6, 8, 10))
        roots = np.roots([6 * c6, 8 * c8, 10 * c10, -12 * c6 * self.sigma**6])
        return float(np.sqrt(roots.real.max()))

    def _sigma_for(self, levels: int, known: dict[str, Any]) -> float:
        """Semiclassically, by Gribakin and Flambaum: a = abar (1 - tan(integral of k dr - pi / 8))."""
        from scipy.optimize import brentq  # slow to import

        mass = reduced_mass(*map(isotope, known["atoms"]))
        mean_length = MEAN_LENGTH * (2 * mass * self.defaults["C6"]) ** 0.25
        wanted = np.pi * (levels - 3 / 8) + np.arctan2(mean_length, known["a_bohr"] - mean_length)
        r = np.geomspace(0.1 * _SIGMA_RANGE[0], 1e6, 200_000)

        def excess(sigma: float) -> float:
            return np.trapezoid(np.sqrt(np.maximum(-2 * mass * self._well(self.defaults, sigma, r), 0)), r) - wanted

        if not excess(_SIGMA_RANGE[0]) > 0 > excess(_SIGMA_RANGE[1]):
            raise InputError(f"no well with this tail holds {levels} levels. Check ground.levels and the units of C6.")
        return brentq(excess, *_SIGMA_RANGE)
