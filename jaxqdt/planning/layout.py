"""Choosing the grid for a problem, and putting the potential on it."""

import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.channels.system import Structure
from jaxqdt.errors import AccuracyWarning
from jaxqdt.planning.grid import Grid, make_grid
from jaxqdt.planning.sectors import SectorGrid, make_sectors
from jaxqdt.planning.survey import Envelope, Survey, survey
from jaxqdt.propagation.free_waves import tail_quadrature
from jaxqdt.propagation.settings import Settings
from jaxqdt.support.arrays import Array, compiled_if_traced

Range = tuple[float, float]
Values = tuple[tuple[str, float], ...]
_REFINEMENTS = 4


class Layout(NamedTuple):
    survey: Survey
    grid: Any  # a Grid, or a SectorGrid for the cross-check
    tail_r: np.ndarray
    tail_weights: np.ndarray


def _round_up(value: float, least: float) -> float:
    """To a power of two, so that similar requests share a grid."""
    return float(2 ** np.ceil(np.log2(max(value, least))))


@lru_cache(maxsize=128)
def envelope_of(structures: tuple[Structure, ...], values: Values, fields: Range, energies: Range) -> Envelope:
    thresholds = np.hstack(
        [structure.frame(dict(values), np.linspace(*fields, 33)).thresholds for structure in structures]
    )
    mass = structures[0].mass
    return Envelope(
        open_k2=_round_up(2 * mass * (energies[1] - thresholds.min()), 1e-9),
        closed_k2=_round_up(2 * mass * (thresholds.max() - energies[0]), 1e-9),
        field=float(np.copysign(_round_up(max(map(abs, fields)), 1.0), sum(fields))),
    )


@lru_cache(maxsize=128)
def lay_out(structure: Structure, values: Values, envelope: Envelope, settings: Settings) -> Layout:
    found, step = survey(structure, values, envelope, settings), settings.phase_step
    if not (structure.is_trusted or settings.step):
        step = _resolving_step(structure, dict(values), found, step, settings.accuracy)
    make = make_grid if settings.method == "mqdt" else make_sectors
    grid = make(found, structure.joins, int(structure.l.max()), step)
    return Layout(found, grid, *tail_quadrature(found.r_max, highest_order(structure)))


def _resolving_step(
    structure: Structure, params: dict[str, float], found: Survey, step: float, accuracy: float
) -> float:
    """Halve the step until the nodes integrate the potential as well as those of a finer grid do.

    The grid follows the wavelength, so it would otherwise step over a narrow feature of a user's potential.
    """

    def phases(step: float) -> np.ndarray:
        """The phase that each term adds to a wave, under smooth overlapping windows."""
        grid = make_grid(found, structure.joins, int(structure.l.max()), step)
        s, k = np.log(grid.r), np.sqrt(found.wavenumber**2 + found.decay_rate**2 + 1 / found.r**2)
        centres = np.arange(s[0] + 0.6, np.log(found.r_max) - 0.6, 0.15)
        windows = np.exp(-(((s - centres[:, None]) / 0.12) ** 2)) / grid.spacing
        on_grid, _ = sample(structure, grid, found.r_max, params)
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


def highest_order(structure: Structure) -> int:
    """One of a few bounds on l, so that partial waves share compiled code."""
    return next(order for order in (0, 2, 4, 8, 20) if order >= structure.l.max())


@compiled_if_traced(0, 1, 2)
def sample(
    structure: Structure, grid: Grid | SectorGrid, r_max: float, params: dict[str, Array]
) -> tuple[Array, Array]:
    """2 mu W on the grid and, times the weights, on the tail."""
    tail_r, tail_weights = tail_quadrature(r_max, highest_order(structure))
    radial = 2 * structure.mass * structure.radial(params, np.concatenate([grid.samples, tail_r]))
    on_grid, on_tail = radial[: len(grid.samples)], radial[len(grid.samples) :] * tail_weights[:, None]
    return grid.weigh(on_grid) if isinstance(grid, Grid) else on_grid, on_tail
