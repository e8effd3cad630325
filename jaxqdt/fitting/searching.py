"""The roots of a tie's line by the means of `resonances`, for when Newton's method is not enough."""

from collections.abc import Iterator

import numpy as np

from jaxqdt.fitting.ties import Tie, line_points
from jaxqdt.matching.root_step import POLE, TANGENT
from jaxqdt.planning.searches import Target, roots_in_field, roots_in_kappa
from jaxqdt.planning.tables import tabulated
from jaxqdt.running.solver import Solver

BROAD = 4  # tolerances: a root farther than this from the real axis is not reached in one step to 1e-5 G
_FIRST_REACH = 1 / 25  # of the whole, since the root is usually close
_MOST_PROPAGATIONS = 60
_NODES = 12


def _target(tie: Tie) -> Target:
    return Target() if tie.goal == POLE else Target(0.0, tie.goal == TANGENT)


def roots_around(solver: Solver, tie: Tie, centre: float, reach: float) -> Iterator[np.ndarray]:
    """Those within a short distance and then those within the whole reach, the nearest first."""
    for distance in (reach,) if tie.in_kappa else (_FIRST_REACH * reach, reach):
        if tie.in_kappa:
            local = tabulated(solver.with_layout(fields=(tie.across, tie.across)), _MOST_PROPAGATIONS)
            roots = roots_in_kappa(local, np.array([tie.across]), -solver.layout.energies[0])
        else:
            low, high = np.clip([centre - distance, centre + distance], *tie.limits).tolist()
            if not low < high:
                continue
            local = tabulated(solver.with_layout(fields=(low, high), energies=(tie.across,) * 2), _MOST_PROPAGATIONS)
            roots = roots_in_field(local, _target(tie), (low, high), tie.across)
        near = [root.position.real for root in roots if abs(root.position.real - centre) <= distance]
        yield np.array(sorted(near, key=lambda position: abs(position - centre)))


def polished(solver: Solver, tie: Tie) -> float:
    """The root nearest the tie's, of a polynomial through points around it."""
    half_width = max(BROAD * tie.tolerance, 2 * abs(tie.position.imag))
    nodes = np.polynomial.chebyshev.chebpts1(_NODES)
    field, energy = (part.ravel() for part in line_points([tie], tie.position.real + half_width * nodes[:, None]))
    values = _target(tie).of(solver, solver.respond(field, energy), energy)
    series = np.polynomial.Chebyshev.fit(nodes, values / np.abs(values).max(), _NODES - 1, domain=(-1, 1))
    roots = tie.position.real + half_width * np.asarray(series.roots(), complex)
    return float(roots[np.abs(roots - tie.position).argmin()].real)
