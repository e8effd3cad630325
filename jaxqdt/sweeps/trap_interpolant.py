"""An interpolant of a trap's condition against field and energy, from which the levels at many fields are read."""

from itertools import product

import numpy as np

from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import concatenate
from jaxqdt.sweeps.branch_points import cut, halves, lattice
from jaxqdt.sweeps.interpolant import Cell, Interpolant, Series, analyse, fill, node_values
from jaxqdt.sweeps.probabilities import Parts
from jaxqdt.sweeps.refinement import energy_scale

_NODES = (12, 22)  # in a piece of field, and in a strip of energy
_MOST_ROUNDS = 4
_NO_BRANCHES = np.zeros(0)


def trap_interpolant(solver: Solver, kappa_edges: np.ndarray, doubt: float, most_fields: float) -> Series | None:
    """None if it would cost more than a search at so many fields."""
    (low, high), scale = solver.domain.fields, energy_scale(solver, solver.domain.energies)
    field_edges = [low, *lattice(solver.hamiltonian, (low, high))[1:-1], high]
    pieces = cut(field_edges, _NO_BRANCHES), cut(list(np.arcsinh(kappa_edges / scale.k_unit)), _NO_BRANCHES)
    values: dict[Cell, Parts] = {}
    for _ in range(_MOST_ROUNDS):
        if len(pieces[0]) * _NODES[0] > most_fields:
            break
        interpolant = Interpolant(pieces, _NODES, list(product(*pieces)), scale, np.zeros(0, int))
        new = [cell for cell in interpolant.cells if cell not in values]
        found = node_values(solver, interpolant, new)
        values |= {cell: Parts(*(part[i : i + 1] for part in found)) for i, cell in enumerate(new)}
        parts = concatenate([values[cell] for cell in interpolant.cells])
        if not (parts.resolved.all() and np.isfinite(parts.values).all()):
            break
        is_poor = analyse(parts.values, 0)[2].reshape(2, *map(len, pieces)) > doubt / 2
        if not is_poor.any():
            return fill(solver, interpolant, parts)
        pieces = _halved(pieces[0], is_poor[0].any(axis=1)), _halved(pieces[1], is_poor[1].any(axis=0))
    return None


def _halved(pieces: list, chosen: np.ndarray) -> list:
    parts = (halves(piece, _NO_BRANCHES) if split else [piece] for piece, split in zip(pieces, chosen, strict=True))
    return [piece for part in parts for piece in part]
