"""Root searches in field and in energy."""

from typing import NamedTuple

import numpy as np

from jaxqdt.errors import CalculationError
from jaxqdt.roots.conditions import energy_below, length_mismatch, length_numerator
from jaxqdt.roots.search import Root, Samples, Search, find_roots
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.matching.rmatrix import Response
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import tabulated
from jaxqdt.support.arrays import Array
from jaxqdt.sweeps.branch_points import FAN_G, distinct, exit_channels, gaps, lattice, opening_fields
from jaxqdt.systems.system import System

STENCIL_G = 0.02  # half the width of a narrow root's stencil
MOST_PROPAGATIONS = 200  # for the short-range table of a search
_SPARE_G, _SPARE_SHARE = 20.0, 0.05  # by which that table may be wider than the range: at most, and as a share of it
_FIELD_TOLERANCE = 1e-3  # gauss, before polishing
KAPPA_TOLERANCE = 1e-4  # the same over the range of the potential


class Target(NamedTuple):
    """What vanishes: the response's denominator, or with a length, the mismatch of the scattering length to it."""

    length: Array | None = None
    lossy: bool = False

    def of(self, solver: Solver, response: Response, energy: Array) -> Array:
        if self.length is None:
            return response.denominator
        return length_mismatch(
            length_numerator(solver, response, energy), response.denominator, self.length, self.lossy
        )


def sample(solver: Solver, target: Target, field: np.ndarray, energy: np.ndarray) -> Samples:
    response = solver.respond(field, energy)
    if not response.resolved.all():
        raise CalculationError("the grid is too coarse for this search. Ask for a finer accuracy.")
    values, phase = target.of(solver, response, energy), response.exit_phase
    if target.length is not None:
        return Samples(values, np.ones(len(field), bool), None, abs(phase) ** 2 if target.lossy else phase.real)
    levels = response.levels_below if solver.grid.sectors is None else None
    return Samples(values, solver.is_lossless(field, energy), levels, phase)


def field_search(
    system: System, settings: Settings, fields: Range, energy: float, *, whole_pieces: bool = True
) -> tuple[Solver, Search]:
    """A solver and a search. Whole pieces do not depend on the range, so that what is found does not either."""
    low, high = fields[0] - STENCIL_G, fields[1] + STENCIL_G
    # The margin stays on the range's own side of zero field, where other channels open.
    if fields[0] >= 0:
        low = max(low, 0.0)
    elif fields[1] <= 0:
        high = min(high, 0.0)
    edges = lattice(system.hamiltonian, (low, high))
    if system.hamiltonian.spin_spin:
        edges = sorted([*edges, *(edge for edge in (-FAN_G, FAN_G) if edges[0] < edge < edges[-1])])
        edges = edges[np.searchsorted(edges, low, "right") - 1 : np.searchsorted(edges, high) + 1]
    if not whole_pieces:
        edges = [low, *edges[1:-1], high]
    solver = solver_for(system, settings, (edges[0], edges[-1]), (energy, energy))
    branches = opening_fields(solver, solver.domain.fields, [energy])
    # The stencil of a decaying pole may reach past the range, and a second table would cost as much as the first.
    can_decay = exit_channels(solver, solver.domain.fields, energy).size > 0
    spare_G = min(_SPARE_G, _SPARE_SHARE * (edges[-1] - edges[0])) * (can_decay and whole_pieces)
    return tabulated(solver, MOST_PROPAGATIONS, spare_G=spare_G), Search(low, high, edges, branches)


def search_in_field(solver: Solver, target: Target, search: Search, energy: float) -> list[Root]:
    return find_roots(lambda _, x: sample(solver, target, x, np.full(len(x), energy)), [search], _FIELD_TOLERANCE)


def roots_in_field(solver: Solver, target: Target, fields: Range, energy: float) -> list[Root]:
    """The roots in a range that lies inside the solver's own."""
    search = Search(*fields, branches=opening_fields(solver, (fields[0], fields[1]), [energy]))
    return search_in_field(solver, target, search, energy)


def roots_in_kappa(solver: Solver, fields: np.ndarray, depth: float) -> list[Root]:
    """One search for each field, in kappa = sqrt(-2 mu E), which is the smooth variable at threshold."""
    two_mu, scale = 2 * solver.hamiltonian.mass, solver.radii.length_scale
    searches = [
        Search(0.0, np.sqrt(two_mu * depth), branches=distinct(np.sqrt(-two_mu * thresholds[thresholds < -1e-17])))
        for thresholds in gaps(solver, fields)
    ]
    return find_roots(
        lambda i, x: sample(solver, Target(), fields[i], energy_below(solver, x)), searches, KAPPA_TOLERANCE / scale
    )
