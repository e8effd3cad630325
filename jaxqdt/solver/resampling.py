"""A wave on any radii: interpolated on the grid, continued as free waves beyond it, and zero inside the wall."""

import numpy as np
from jaxtyping import Complex, Float

from jaxqdt._runtime.batching import Cost, map_points, power_of_two
from jaxqdt.solver.matching.wavefunction import Wave, continued
from jaxqdt.solver.quadrature import quadrature
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace

_NEIGHBOURS = 8
_FEWEST_OUTER = 512  # radii, to which their number is padded so that it shares compiled code


def resampled(
    solver: Solver, wave: Wave, kappa2: AnyArray, radii: Float[np.ndarray, "r"]
) -> Complex[AnyArray, "point r channel"]:
    nodes = quadrature(solver)[0]
    inner, outer = radii[radii <= nodes[-1]], radii[radii > nodes[-1]]
    parts = [wave.values if np.array_equal(inner, nodes) else _interpolated(nodes, wave.values, inner)]
    if outer.size:
        padded = np.resize(outer, max(power_of_two(len(outer)), _FEWEST_OUTER))
        each = (kappa2, wave.values[:, -1], wave.asymptote)
        cost = Cost(1, 200 * len(padded) * solver.size, "finding wavefunctions")
        parts.append(map_points(continued, (padded, solver.tail, solver.channels.l), each, cost)[:, : len(outer)])
    return namespace(parts).concatenate(parts, axis=1)


def _interpolated(nodes: np.ndarray, values: Complex[AnyArray, "point node channel"], radii: np.ndarray) -> AnyArray:
    first = np.clip(np.searchsorted(nodes, radii) - _NEIGHBOURS // 2, 0, len(nodes) - _NEIGHBOURS)
    near = nodes[first[:, None] + np.arange(_NEIGHBOURS)]
    total = 0.0
    for i in range(_NEIGHBOURS):
        others = np.delete(near, i, axis=1)
        lagrange = ((radii[:, None] - others) / (near[:, i, None] - others)).prod(axis=1)
        total = total + values[:, first + i] * (lagrange * (radii >= nodes[0]))[:, None]
    return total
