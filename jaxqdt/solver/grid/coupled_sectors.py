"""The sectors of the cross-check, which end on the joins of the potential."""

from dataclasses import dataclass

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.solver.grid.nodes import node_density, padded
from jaxqdt.solver.grid.scales import Scales
from jaxqdt.solver.propagation.verlet import VISITS
from jaxqdt.support.limits import MAX_STEPS


@dataclass(frozen=True, eq=False)
class CoupledSectorEdges:
    r: np.ndarray  # the edges
    inner_blocks: int
    samples: np.ndarray


def make_coupled_sectors(
    scales: Scales, joins: tuple[float, ...], highest_wave: int, step: float
) -> CoupledSectorEdges:
    s, density = np.log(scales.r), node_density(scales, highest_wave, 5 * step)
    # The count starts at r_min. Deeper inside a wall it would grow so large as to swallow every later sector.
    position = np.append(0, np.cumsum(np.diff(s) * np.maximum(density[1:], density[:-1])))

    def edges(start: float, end: float) -> np.ndarray:
        inside = [join for join in joins if start < join < end]
        low, high = np.interp(np.log([start, end]), s, position)
        count = padded(high - low + len(inside)) - len(inside)
        if count > MAX_STEPS / 5:
            raise InputError(f"this needs {count} sectors, past the limit of {MAX_STEPS // 5}. Lower the energy.")
        return np.sort([start, *inside, *np.exp(np.interp(np.linspace(low, high, count + 1)[1:-1], position, s))])

    inner = edges(scales.r_min, scales.r_match)
    r = np.concatenate([inner, edges(scales.r_match, scales.r_max), [scales.r_max]])
    # A sample on an edge is moved just inside, to the right side of any step in the potential.
    samples = r[:-1] + np.diff(r) * np.clip(VISITS, 1e-11, 1 - 1e-11)[:, None]
    return CoupledSectorEdges(r, len(inner), samples.ravel())
