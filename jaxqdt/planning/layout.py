"""Choosing the grid for a problem, and putting the potential on it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.channels.system import Structure
from jaxqdt.planning.grid import Grid, make_grid
from jaxqdt.planning.roughness import resolving_step
from jaxqdt.planning.sectors import SectorGrid, make_sectors
from jaxqdt.planning.survey import Envelope, Survey, survey
from jaxqdt.propagation.free_waves import tail_quadrature
from jaxqdt.propagation.settings import Settings
from jaxqdt.support.arrays import Array, compiled_if_traced

Range = tuple[float, float]
Values = tuple[tuple[str, float], ...]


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
        step = resolving_step(structure, dict(values), found, step, settings.accuracy)
    make = make_grid if settings.method == "mqdt" else make_sectors
    grid = make(found, structure.joins, int(structure.l.max()), step)
    return Layout(found, grid, *tail_quadrature(found.r_max, highest_order(structure)))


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
