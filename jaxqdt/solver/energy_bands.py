"""Parting energies that one grid would serve badly.

With a strong r^-3 tail the slowest wave sets r_max and the fastest sets the step, so the work grows as their ratio.
"""

from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import namespace
from jaxqdt.systems.system import System

_WIDEST = 1100.0  # the ratio of a band's highest energy to its lowest

Band = Int[np.ndarray, "chosen"]
Tree = TypeVar("Tree")


def energy_bands(system: System, settings: Settings, fields: Range, energy: Float[np.ndarray, "energy"]) -> list[Band]:
    """The indices of the energies that share each grid. The system holds plain numbers."""
    highest = float(energy.max())
    is_wide = system.hamiltonian.has_dipolar_tail and highest > _WIDEST * energy.min()
    if not (is_wide and solver_for(system, settings, fields, (highest, highest)).grid.has_strong_tail):
        return [np.arange(len(energy))]
    band = np.log(highest / np.maximum(energy, 1e-300)) // np.log(_WIDEST)
    return [np.flatnonzero(band == number) for number in np.unique(band)]


def joined(parts: list[Tree], bands: list[Band]) -> Tree:
    """From arrays shaped (row, energy, ...) for each band."""
    order = np.argsort(np.concatenate(bands))
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves, axis=1)[:, order], *parts)
