"""The potential at every radius of a grid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.errors import InputError
from jaxqdt.solver.grid.core import Core
from jaxqdt.solver.grid.radial_grid import Grid
from jaxqdt.solver.propagation.equations import Absorber, Edge, InnerCondition, MovingWall, ReturningWave
from jaxqdt.support.arrays import AnyArray, constant, fused
from jaxqdt.support.tracing import is_traced
from jaxqdt.systems.boundary import WALL, WALL_GAP, InnerBoundary
from jaxqdt.systems.hamiltonian import Hamiltonian

# A grid still serves a potential that has changed by this much. Numerov's error then grows at most twofold.
_LARGEST_CHANGE = 0.3
_LARGEST_CHANGE_OF_Q = 0.012  # the same where the potential passes through zero, in units of the step


class Sampled(NamedTuple):
    """2 mu W, term by term."""

    nodes: Float[AnyArray, "node t"]  # in units of Numerov's step, or as it is for the cross-check
    sectors: Float[AnyArray, "sample t"]
    tail: Float[AnyArray, "point t"]  # times the weights of the quadrature


def radii_of(grid: Grid) -> list[np.ndarray]:
    return [grid.nodes.samples, np.zeros(0) if grid.sectors is None else grid.sectors.r.ravel(), grid.tail_r]


@fused(0)
def sample(grid: Grid, params: Mapping[str, AnyArray]) -> Sampled:
    radii = radii_of(grid)
    radial = 2 * grid.hamiltonian.reduced_mass(params) * grid.hamiltonian.radial(params, np.concatenate(radii))
    grid_end, tail_start = len(radii[0]), len(radii[0]) + len(radii[1])
    return Sampled(
        grid.nodes.weigh(radial[:grid_end]) if hasattr(grid.nodes, "weigh") else radial[:grid_end],
        radial[grid_end:tail_start],
        radial[tail_start:] * grid.tail_weights[:, None],
    )


def inner_condition(grid: Grid, params: Mapping[str, AnyArray]) -> InnerCondition | None:
    """None where the wave simply vanishes at r_min."""
    edge = Edge(grid.nodes.spacing[0], grid.nodes.spacing_growth[0]) if hasattr(grid.nodes, "spacing") else None
    if grid.core is not None:
        return InnerCondition(_absorber(grid.core, grid.hamiltonian, params), edge)
    if grid.hamiltonian.boundary is InnerBoundary.MOVING_WALL:
        wall = params.get(WALL, grid.hamiltonian.r_start / (1 + WALL_GAP))
        return InnerCondition(MovingWall(grid.radii.r_min - wall), edge)
    return None


def _absorber(core: Core, hamiltonian: Hamiltonian, params: Mapping[str, AnyArray]) -> Absorber:
    def sampled(r: np.ndarray) -> AnyArray:
        return 2 * hamiltonian.reduced_mass(params) * hamiltonian.radial(params, r)

    y, s, power = params["y"], params["s"], np.float64(core.power)
    if not is_traced(y) and y == 1:
        return Absorber(core.around_r_min, sampled(core.around_r_min), power, None)
    if core.fault:
        raise InputError(f"{core.fault}. Only y = 1 has a meaning then, and there is no derivative in y.")
    radial = sampled(np.concatenate([core.around_r_min, [core.r_inmost], core.r]))
    strength = -(radial[3] @ hamiltonian.matrices(params)[:, 0, 0]).real * core.r_inmost**power
    return Absorber(
        core.around_r_min, radial[:3], power, ReturningWave(y, s, strength, core.r, core.weights, radial[4:])
    )


@fused()
def still_fits(
    now: Float[AnyArray, "node t"],
    planned: Float[AnyArray, "node t"],
    step2: AnyArray,
    may_weaken: Bool[AnyArray, "t"] = False,
) -> Bool[AnyArray, ""]:
    """Whether a potential is close enough to the one that the grid was made for."""
    is_near = abs(constant(now) - planned) * step2 < _LARGEST_CHANGE_OF_Q + _LARGEST_CHANGE * abs(planned) * step2
    return (is_near | (may_weaken & (abs(constant(now)) <= abs(planned)))).all()
