"""The cross-check's propagator: extrapolated Stoermer-Verlet steps in r itself, in sectors that end on the joins."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.propagation.equations import Channels, Point
from jaxqdt.propagation.grid import MAX_STEPS, node_density, padded
from jaxqdt.propagation.numerov import Transfer
from jaxqdt.propagation.survey import Survey
from jaxqdt.support.arrays import Array
from jaxqdt.support.linalg import Stack

_SUBSTEPS = range(1, 7)  # six sweeps of a sector extrapolate to twelfth order
_FASTEST_DECAY = 3.0  # across a sector; a channel that decays faster is empty there


def _schedule() -> np.ndarray:
    """For each visit to a point of a sector: its position, kick, drift, and the weight of a sweep that ends there."""
    rows = []
    for n in _SUBSTEPS:
        weight = np.prod([n**2 / (n**2 - m**2) for m in _SUBSTEPS if m != n])
        rows += [(i / n, (1 if 0 < i < n else 0.5) / n, (i < n) / n, (i == n) * weight) for i in range(n + 1)]
    return np.array(rows).T


_POSITION, _KICK, _DRIFT, _WEIGHT = _schedule()


@dataclass(frozen=True, eq=False)
class SectorGrid:
    r: np.ndarray  # the edges
    inner_blocks: int
    samples: np.ndarray


class Sectors(NamedTuple):
    width: Array
    r: Array  # (visit, sector)
    radial: Array  # (visit, sector, t): 2 mu W


def make_sectors(survey: Survey, joins: tuple[float, ...], highest_wave: int, step: float) -> SectorGrid:
    s, density = np.log(survey.r), node_density(survey, highest_wave, 5 * step)
    position = np.append(0, np.cumsum(np.diff(s) * np.maximum(density[1:], density[:-1])))

    def edges(start: float, end: float) -> np.ndarray:
        inside = [join for join in joins if start < join < end]
        low, high = np.interp(np.log([start, end]), s, position)
        count = padded(high - low + len(inside)) - len(inside)
        if count > MAX_STEPS / 5:
            raise InputError(f"this needs {count} sectors, past the limit of {MAX_STEPS // 5}. Lower the energy.")
        return np.sort([start, *inside, *np.exp(np.interp(np.linspace(low, high, count + 1)[1:-1], position, s))])

    inner = edges(survey.r_min, survey.r_match)
    r = np.concatenate([inner, edges(survey.r_match, survey.r_max), [survey.r_max]])
    # A sample on an edge is moved just inside, to the right side of any step in the potential.
    samples = r[:-1] + np.diff(r) * np.clip(_POSITION, 1e-11, 1 - 1e-11)[:, None]
    return SectorGrid(r, len(inner), samples.ravel())


def sector_transfer(sectors: Sectors, channels: Channels, point: Point) -> Transfer:
    stack = Stack(len(channels.l))
    couplings = channels.asymptotic(point)
    kappa2 = jnp.minimum(point.kappa2, (_FASTEST_DECAY / sectors.width[:, None]) ** 2)
    width = stack.scalars(sectors.width)
    start = stack.unit_solutions(len(sectors.width))

    def visit(state: tuple[Array, ...], stop: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        value, slope, value_sum, slope_sum = state
        r, radial, kick, drift, weight = stop
        q = stack.combine(radial, couplings) + stack.rows(kappa2 + channels.barrier / r[:, None] ** 2) * stack.identity
        slope = slope + kick * width * stack.product(q, value)
        onward = jnp.where(drift == 0, start[0], value + drift * width * slope), jnp.where(drift == 0, start[1], slope)
        return (*onward, value_sum + weight * value, slope_sum + weight * slope), None

    stops = (sectors.r, sectors.radial, _KICK, _DRIFT, _WEIGHT)
    (_, _, values, slopes), _ = jax.lax.scan(visit, (*start, 0 * start[0], 0 * start[1]), stops)
    return stack.blocks_first(values), stack.blocks_first(slopes)
