"""The scattering length that a plot draws behind a list of resonances or levels."""

from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.files.formats import Columns
from jaxqdt.observables.volumes import has_dipolar_volume, volume_columns
from jaxqdt.solver.settings import Settings

_EVEN_POINTS = 4001
_NEAR_THRESHOLD_UK = 1e-3
_AROUND_A_POLE = np.geomspace(1e-3, 10, 24)  # in even steps, so that a narrow resonance shows its true height


def length_curve(
    pair: Any, limits: tuple[float, float], poles_G: np.ndarray, energy_uK: float, settings: Settings
) -> Columns:
    offsets = _AROUND_A_POLE * (limits[1] - limits[0]) / _EVEN_POINTS
    near = np.add.outer(poles_G, np.append(-offsets, offsets)).ravel()
    fields = np.union1d(np.linspace(*limits, _EVEN_POINTS), np.clip(near, *limits))
    if has_dipolar_volume(pair.hamiltonian, energy_uK):
        return volume_columns(pair, fields, settings)
    return jaxqdt.scatter(pair, fields, energy_uK or _NEAR_THRESHOLD_UK, settings=settings).columns()
