"""The potential at every radius of a grid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.solver.grid.radial_grid import Grid
from jaxqdt.support.arrays import Array, constant, fused

# A grid still serves a potential that has changed by this much. Numerov's error then grows at most twofold.
_LARGEST_CHANGE = 0.3
_LARGEST_CHANGE_OF_Q = 0.012  # the same where the potential passes through zero, in units of the step


class Sampled(NamedTuple):
    """2 mu W, term by term."""

    nodes: Float[Array, "node t"]  # in units of Numerov's step, or as it is for the cross-check
    sectors: Float[Array, "sample t"]
    tail: Float[Array, "point t"]  # times the weights of the quadrature


def radii_of(grid: Grid) -> list[np.ndarray]:
    return [grid.nodes.samples, np.zeros(0) if grid.sectors is None else grid.sectors.r.ravel(), grid.tail_r]


@fused(0)
def sample(grid: Grid, params: Mapping[str, Array]) -> Sampled:
    radii = radii_of(grid)
    radial = 2 * grid.hamiltonian.mass * grid.hamiltonian.radial(params, np.concatenate(radii))
    grid_end, tail_start = len(radii[0]), len(radii[0]) + len(radii[1])
    return Sampled(
        grid.nodes.weigh(radial[:grid_end]) if hasattr(grid.nodes, "weigh") else radial[:grid_end],
        radial[grid_end:tail_start],
        radial[tail_start:] * grid.tail_weights[:, None],
    )


@fused()
def still_fits(now: Float[Array, "node t"], planned: Float[Array, "node t"], step2: Array) -> Bool[Array, ""]:
    """Whether a potential is close enough to the one that the grid was made for."""
    return (abs(constant(now) - planned) * step2 < _LARGEST_CHANGE_OF_Q + _LARGEST_CHANGE * abs(planned) * step2).all()
