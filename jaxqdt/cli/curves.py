"""The scattering length that a plot draws behind a list of resonances or levels."""

from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.files.formats import Columns
from jaxqdt.observables.volumes import born_volume
from jaxqdt.propagation.settings import Settings
from jaxqdt.support.units import MICROKELVIN

_EVEN_POINTS = 4001
_DIPOLAR_K = 0.004  # over the range of the potential; it moves a pole by about a milligauss
_AROUND_A_POLE = np.geomspace(1e-3, 10, 24)  # in even steps, so that a narrow resonance shows its true height


def length_curve(
    pair: Any, limits: tuple[float, float], poles_G: np.ndarray, energy_uK: float, settings: Settings
) -> Columns:
    offsets = _AROUND_A_POLE * (limits[1] - limits[0]) / _EVEN_POINTS
    near = np.add.outer(poles_G, np.append(-offsets, offsets)).ravel()
    fields = np.union1d(np.linspace(*limits, _EVEN_POINTS), np.clip(near, *limits))
    structure = pair.structure
    if energy_uK or not (structure.spin_spin and structure.l[structure.entrance] == 1):
        return jaxqdt.scatter(pair, fields, energy_uK or 1e-3, settings=settings).columns()
    # As in the table, a p wave's volume leaves out the term of the r^-3 tail that grows without bound at threshold.
    k = _DIPOLAR_K / (2 * structure.mass * pair.params["C6"]) ** 0.25
    curve = jaxqdt.scatter(pair, fields, k**2 / (2 * structure.mass) / MICROKELVIN, settings=settings).columns()
    return curve | {"a_re_bohr": curve["a_re_bohr"] - born_volume(pair, fields, k)}
