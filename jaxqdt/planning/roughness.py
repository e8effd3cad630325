"""Refining the grid for a potential that varies faster than the wave does."""

import warnings

import numpy as np

from jaxqdt.channels.system import Structure
from jaxqdt.errors import AccuracyWarning
from jaxqdt.planning.grid import make_grid
from jaxqdt.planning.survey import Survey

_REFINEMENTS = 4


def resolving_step(
    structure: Structure, params: dict[str, float], found: Survey, step: float, accuracy: float
) -> float:
    """Halve the step until the nodes integrate the potential as well as those of a finer grid do.

    The grid follows the wavelength, so it would otherwise step over a narrow feature of a user's potential.
    """
    centres = np.arange(np.log(found.r_min) + 0.6, np.log(found.r_max) - 0.6, 0.15)

    def phases(step: float) -> np.ndarray:
        """The phase that each term adds to a wave, under smooth overlapping windows."""
        grid = make_grid(found, structure.joins, int(structure.l.max()), step)
        s, k = np.log(grid.r), np.sqrt(found.wavenumber**2 + found.decay_rate**2 + 1 / found.r**2)
        windows = np.exp(-(((s - centres[:, None]) / 0.12) ** 2)) / grid.spacing
        on_grid = grid.weigh(2 * structure.mass * np.asarray(structure.radial(params, grid.samples)))
        return windows @ on_grid / (2 * np.interp(centres, np.log(found.r), k))[:, None]

    coarse = phases(step)
    for _ in range(_REFINEMENTS):
        fine = phases(step / 2.1)
        if (error := np.abs(fine - coarse).max(initial=0)) < accuracy:
            return step
        coarse, step = fine, step / 2.1
    warnings.warn(
        f"the potential is too rough for the grid: phases are uncertain by up to {error:.0e} radians. Name its steps "
        "and kinks in joins_bohr, or smooth its table.",
        AccuracyWarning,
        stacklevel=2,
    )
    return step
