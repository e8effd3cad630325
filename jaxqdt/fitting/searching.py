"""The roots of a tie's line by the means of `resonances`, for when Newton's method is not enough."""

from collections.abc import Iterator

import numpy as np

from jaxqdt.fitting.assignments import Assignment, line_points
from jaxqdt.roots.newton_step import POLE, TANGENT
from jaxqdt.roots.searches import Target, roots_in_field, roots_in_kappa
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import tabulated

BROAD = 4  # tolerances: a root farther than this from the real axis is not reached in one step to 1e-5 G
_FIRST_REACH = 1 / 25  # of the whole, since the root is usually close
_MOST_PROPAGATIONS = 60
_NODES = 12


def _target(assignment: Assignment) -> Target:
    return Target() if assignment.goal == POLE else Target(0.0, assignment.goal == TANGENT)


def roots_around(solver: Solver, assignment: Assignment, centre: float, reach: float) -> Iterator[np.ndarray]:
    """Those within a short distance and then those within the whole reach, the nearest first."""
    for distance in (reach,) if assignment.in_kappa else (_FIRST_REACH * reach, reach):
        if assignment.in_kappa:
            local = tabulated(solver.with_domain(fields=(assignment.across, assignment.across)), _MOST_PROPAGATIONS)
            roots = roots_in_kappa(local, np.array([assignment.across]), -solver.domain.energies[0])
        else:
            low, high = np.clip([centre - distance, centre + distance], *assignment.limits).tolist()
            if not low < high:
                continue
            local = tabulated(
                solver.with_domain(fields=(low, high), energies=(assignment.across,) * 2), _MOST_PROPAGATIONS
            )
            roots = roots_in_field(local, _target(assignment), (low, high), assignment.across)
        near = [root.position.real for root in roots if abs(root.position.real - centre) <= distance]
        yield np.array(sorted(near, key=lambda position: abs(position - centre)))


def polished(solver: Solver, assignment: Assignment) -> float:
    """The root nearest the tie's, of a polynomial through points around it."""
    half_width = max(BROAD * assignment.tolerance, 2 * abs(assignment.position.imag))
    nodes = np.polynomial.chebyshev.chebpts1(_NODES)
    field, energy = (
        part.ravel() for part in line_points([assignment], assignment.position.real + half_width * nodes[:, None])
    )
    values = _target(assignment).of(solver, solver.respond(field, energy), energy)
    series = np.polynomial.Chebyshev.fit(nodes, values / np.abs(values).max(), _NODES - 1, domain=(-1, 1))
    roots = assignment.position.real + half_width * np.asarray(series.roots(), complex)
    return float(roots[np.abs(roots - assignment.position).argmin()].real)
