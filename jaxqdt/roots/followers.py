"""Layouts on which roots that have been found are worked out again, for derivatives or for other parameters."""

import numpy as np

from jaxqdt.roots.following import Followers
from jaxqdt.roots.found import FoundLevels, FoundResonances
from jaxqdt.roots.resonance_search import zero_solver
from jaxqdt.roots.stencils import BROAD_NODES
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import widened
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import tabulated

ROAMING_G = 10.0  # how far from its planned place a resonance is followed


def for_derivatives(found: FoundResonances, energy_slope: bool) -> Followers:
    """The search's table is kept, unless it lacks the slope or has more nodes than the stencils."""
    solver = found.solver
    nodes = np.prod([axis.size for axis in solver.domain.table_axes or ()])
    if energy_slope or len(found.stencils.owner) < nodes:
        solver = solver.with_domain(table_axes=None)
    state_domain = found.state_domain.for_moved() if energy_slope else found.state_domain
    return Followers(solver, _reaching_zeros(found, solver, 0.0), False, state_domain)


def for_other_parameters(found: FoundResonances, energies: Range | None) -> Followers:
    """With `energies`, the energy may change within them too."""
    field, reach = found.poles.position.real, ROAMING_G + found.stencils.half_width
    solver = widened(found.solver, ((field - reach).min(), (field + reach).max()), energies)
    solver = tabulated(solver.with_domain(table_axes=None), BROAD_NODES * len(field), (False, energies is not None))
    return Followers(solver, _reaching_zeros(found, solver, ROAMING_G), True, found.state_domain.for_moved())


def _reaching_zeros(found: FoundResonances, solver: Solver, room: float) -> Solver:
    zeros, room = found.zeros.field[np.isfinite(found.zeros.field)], room + found.zeros.half_step.max(initial=0)
    is_covered = all(solver.serves(zeros + side * room, found.energy).all() for side in (-1, 1))
    return solver if is_covered else zero_solver(solver, zeros, room + 1)


def level_follower(found: FoundLevels, field_slope: bool) -> Solver:
    if not field_slope:
        return found.solver
    return tabulated(found.solver.with_domain(table_axes=None), len(found.stencils.owner) / 2, (True, False))
