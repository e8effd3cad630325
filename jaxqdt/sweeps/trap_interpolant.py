"""An interpolant of a trap's condition against field and energy, from which the levels at many fields are read."""

from functools import partial

import numpy as np

from jaxqdt.interpolation.adaptive import Cell, refine
from jaxqdt.solver.solver import Solver
from jaxqdt.sweeps.branch_points import lattice
from jaxqdt.sweeps.interpolant import AtNodes, Series, fill, relative_errors, response_at
from jaxqdt.sweeps.refinement import Side, Span, cells_of, energy_scale, interpolant_of

_NODES = (12, 22)  # in a piece of field, and in a strip of energy
_MOST_HALVINGS = 3
_NO_BRANCHES, _NO_EXITS = np.zeros(0), np.zeros(0, int)


def trap_interpolant(solver: Solver, kappa_edges: np.ndarray, error: float, most_fields: float) -> Series | None:
    """None if it would cost more than a search at so many fields."""
    fields, scale = solver.domain.fields, energy_scale(solver, solver.domain.energies)
    edges = list(np.arcsinh(kappa_edges / scale.k_unit))
    sides = (
        Side(Span(*fields), lattice(solver.hamiltonian, fields), _NO_BRANCHES, _NODES[0]),
        Side(Span(min(edges), max(edges)), edges, _NO_BRANCHES, _NODES[1]),
    )
    rounds = iter(range(_MOST_HALVINGS))

    def affordable_cells() -> list[Cell]:
        return cells_of(sides) if len(sides[0].pieces) * _NODES[0] <= most_fields else []

    def improved(sampled: dict[Cell, AtNodes]) -> list[Cell]:
        """No cells at all if some cannot converge."""
        poor = {
            cell: errors
            for cell, errors in relative_errors(sampled, np.zeros(0, bool)).items()
            if errors.max() > error / 2
        }
        if poor and (np.isinf(list(poor.values())).any() or next(rounds, None) is None):
            return []
        for axis, side in enumerate(sides):
            side.split({cell[axis].piece for cell, errors in poor.items() if errors[axis] > error / 2})
        return affordable_cells()

    sampled = refine(partial(response_at, solver, scale, _NO_EXITS), affordable_cells(), improved)
    return fill(solver, *interpolant_of(sides, sampled, scale, _NO_EXITS)) if sampled else None
