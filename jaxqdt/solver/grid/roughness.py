"""Refining the grid for a potential that varies faster than the wave does."""

import warnings

import numpy as np

from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.solver.grid.nodes import make_nodes, node_density
from jaxqdt.solver.grid.scales import Scales
from jaxqdt.systems.hamiltonian import Hamiltonian

_REFINEMENTS = 4
_FINER = 2.1  # not 2, so that two grids share no nodes
_WIDTH = 0.12  # of a window, in ln r
_CLEARANCE = 5.5  # widths between a window's centre and the grid's end, where it must have vanished
_FEWEST_STEPS = 2.0  # in a window's width, for the grid to integrate the window itself
_SHARE_OF_TABLE_ERROR = 0.1


def resolving_step(
    hamiltonian: Hamiltonian, params: dict[str, float], found: Scales, step: float, accuracy: float
) -> float:
    """Halve the step until the nodes integrate the potential as well as those of a finer grid do.

    The grid follows the wavelength, so it would otherwise step over a narrow feature of a user's potential.
    """
    highest_wave = int(hamiltonian.l.max())
    centres, widths = _windows(found, node_density(found, highest_wave, step))
    k = np.sqrt(found.wavenumber**2 + found.decay_rate**2 + 1 / found.r**2)
    # Roughness matters as far as the wave is there to feel it.
    to_phase = np.interp(centres + widths, np.log(found.r), found.presence / (2 * k))
    # Nothing is gained by following a table more closely than it knows its curve.
    tolerance = max(accuracy, _SHARE_OF_TABLE_ERROR * found.table_error)

    def phases(step: float) -> np.ndarray:
        """The phase that each term adds to a wave, under smooth overlapping windows."""
        nodes = make_nodes(found, hamiltonian.joins, highest_wave, step)
        windows = np.exp(-(((np.log(nodes.r) - centres[:, None]) / widths[:, None]) ** 2)) / nodes.spacing
        on_grid = nodes.weigh(2 * hamiltonian.mass * np.asarray(hamiltonian.radial(params, nodes.samples)))
        return to_phase[:, None] * (windows @ on_grid)

    coarse = phases(step)
    error = np.inf
    for _ in range(_REFINEMENTS):
        try:
            fine = phases(step / _FINER)
        except InputError:  # that grid cannot be afforded
            if np.isinf(error):
                return step
            break
        if (error := np.abs(fine - coarse).max(initial=0)) < tolerance:
            return step
        coarse, step = fine, step / _FINER
    warnings.warn(
        f"the potential is too rough for the grid: phases are uncertain by up to {error:.0e} radians. Name its steps "
        "and kinks in joins_bohr, or smooth its table.",
        AccuracyWarning,
        stacklevel=2,
    )
    return step


def _windows(found: Scales, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and widths in ln r. They narrow towards r_min, since a whole well may lie within a full width of it."""
    start, end = np.log(found.r_min), np.log(found.r_max)
    full = np.arange(start + _CLEARANCE * _WIDTH, end - _CLEARANCE * _WIDTH, 1.25 * _WIDTH)
    narrow = _WIDTH * 0.8 ** np.arange(1, 20)
    near = start + _CLEARANCE * narrow
    keep = (narrow * np.interp(near, np.log(found.r), density) > _FEWEST_STEPS) & (2 * near - start < end)
    return np.append(near[keep], full), np.append(narrow[keep], np.full(len(full), _WIDTH))
