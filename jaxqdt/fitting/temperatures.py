"""Where a feature is seen in a thermal gas.

A loss peak is the maximum of the thermally averaged rate, elastic plus inelastic, and a zero crossing is the
minimum of the elastic one. The fit follows a root close by, and adds the small distance found here.
"""

import warnings

import numpy as np

from jaxqdt.errors import AccuracyWarning
from jaxqdt.files.measurements import Measurement
from jaxqdt.observables.thermal import thermal_rates
from jaxqdt.solver.settings import Settings
from jaxqdt.support.units import MHZ, MICROKELVIN
from jaxqdt.systems.system import System

# A line is some k_B T wide, over a level's slope of 0.02 to 6 MHz/G, or wider if it decays.
_DISTANCES_G_PER_UK = np.geomspace(1e-3, 1.0, 6)
_FAINTEST = 1e-3  # a relative height below this is within the error of a thermal average
_REFINING_FIELDS = 8


def is_thermal(row: Measurement) -> bool:
    return bool(row.temperature_uK) and row.kind in ("pole", "zero")


def followed_energy_MHz(row: Measurement, l: int) -> float:
    """The collision energy that counts most. A narrow line has the shape E^(l + 1/2) exp(-E / k_B T)."""
    return (l + 0.5) * (row.temperature_uK or 0.0) * MICROKELVIN / MHZ


def distance_to_extremum(system: System, row: Measurement, root_G: float, settings: Settings) -> float | None:
    """From the followed root to the peak or dip, in gauss. None if the thermal rate has none there."""

    def height(distances: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():  # far from the peak, where they do not count
            warnings.filterwarnings("ignore", ".*thermal averages have not converged", AccuracyWarning)
            rates = thermal_rates(system, root_G + distances, row.temperature_uK, settings=settings)
        return np.asarray(rates.k_el_cm3_s + rates.k_inel_cm3_s if row.kind == "pole" else -rates.k_el_cm3_s)

    side = _DISTANCES_G_PER_UK * (row.temperature_uK or 0.0)
    distances = np.concatenate([-side[::-1], [0.0], side])
    heights = height(distances)
    top = _climb(heights, len(side))
    if top in (0, len(distances) - 1) or not np.ptp(heights) > _FAINTEST * abs(heights[top]):
        return None

    distances = np.linspace(distances[top - 1], distances[top + 1], _REFINING_FIELDS)
    curve = np.polynomial.Polynomial.fit(distances, height(distances), _REFINING_FIELDS - 1)
    fine = np.linspace(distances[0], distances[-1], 4001)
    return float(fine[curve(fine).argmax()])


def _climb(heights: np.ndarray, start: int) -> int:
    """The top of the hill that `start` is on, since a higher one may belong to a neighbouring resonance."""
    while True:
        around = range(max(start - 1, 0), min(start + 2, len(heights)))
        highest = max(around, key=lambda index: heights[index])
        if not heights[highest] > heights[start]:
            return start
        start = highest
