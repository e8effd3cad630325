"""The radii beyond r_max on which a scattering wavefunction is given by default."""

import numpy as np

from jaxqdt.solver.solver import Solver
from jaxqdt.support.tracing import plain

_REACH_BOHR = (1e5, 1e7)  # the least, which holds the largest halos that are made, and the most
_WAVELENGTHS = 2.0  # of the lowest energy
_GROWTH = 0.04  # the longest step, over its radius
_PHASE = 0.25  # radians of the entrance wave in a step
_MOST_RADII, _FEWEST_RADII = 6000, 8


def outer_radii(solver: Solver, most: int) -> np.ndarray:
    """From r_max outwards. They follow the entrance wave, and stop early if more than `most` would be needed."""
    r_max, (slowest, fastest) = solver.radii.r_max, plain(solver.wavenumber(np.array(solver.domain.energies)))
    reach = max(np.clip(2 * np.pi * _WAVELENGTHS / slowest, *_REACH_BOHR), 2 * r_max)
    r = np.geomspace(r_max, reach, 2000)
    position = np.log(r / r_max) / _GROWTH + fastest * (r - r_max) / _PHASE
    count = int(np.clip(position[-1], _FEWEST_RADII, max(min(most, _MOST_RADII), _FEWEST_RADII)))
    return np.interp(np.arange(count + 1), position, r)
