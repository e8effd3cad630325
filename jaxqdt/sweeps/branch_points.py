"""Where channels open, and pieces of an axis that end there."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxqdt.interpolation.pieces import Piece
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.solver import Solver
from jaxqdt.systems.hamiltonian import Hamiltonian

FAN_G = 0.5  # below this, the thresholds that fan out from zero field are worth a piece of their own
_SAMPLES = 65  # fields at which the thresholds are looked at
_SECANT_STEPS = 8
_SAME_THRESHOLD = 1e-17  # hartree; channels of one internal state differ by rounding at most
_DISTINCT = 1e-9  # relative; closer branch points count as one
_FAR = 100.0  # widths; a branch point this far from a piece leaves its coordinate almost linear
_WIDEST_SPACING, _SPACING_TIMES_CHANNELS = 8.0, 160.0  # of the lattice, in the root of gauss
# Fields near zero, where thresholds fan out on every scale.
_NEAR_ZERO_G = np.geomspace(1e-7, 10, 17)


def gaps(solver: Solver, field: np.ndarray) -> np.ndarray:
    """The thresholds (field, channel) above that of the entrance, in hartree."""
    return np.asarray(solver.hamiltonian.asymptote(solver.system.params, field).thresholds)


def exit_channels(solver: Solver, fields: Range, highest_energy: float) -> np.ndarray:
    """The channels besides the entrance that are open anywhere in the range."""
    is_open = gaps(solver, _samples(*fields)).min(axis=0) <= highest_energy + _SAME_THRESHOLD
    return np.flatnonzero(is_open & (np.arange(len(is_open)) != solver.hamiltonian.entrance))


def opening_fields(solver: Solver, fields: Range, energies: Sequence[float]) -> np.ndarray:
    """The fields in and around the range at which a channel opens at one of the energies."""
    margin = fields[1] - fields[0] + 1
    field = np.union1d(_samples(fields[0] - margin, fields[1] + margin), _samples(*fields))
    sampled = gaps(solver, field)
    moves = np.flatnonzero(np.ptp(sampled, axis=0) > _SAME_THRESHOLD)
    # A threshold that only touches the entrance's, at zero field, has a branch point there too.
    found = [0.0] * bool((np.abs(sampled[field == 0][:, moves]) < _SAME_THRESHOLD).any())
    for energy in set(energies):
        excess = np.where(np.abs(sampled[:, moves] - energy) < _SAME_THRESHOLD, 0.0, sampled[:, moves] - energy)
        before, channel = np.nonzero(excess[:-1] * excess[1:] < 0)
        if before.size:
            found += list(_crossings(solver, field[before], field[before + 1], moves[channel], energy))
        found += list(field[((excess == 0).any(axis=1)) & (energy != 0 or field != 0)])
    return distinct(np.array(found))


def _samples(low: float, high: float) -> np.ndarray:
    near_zero = np.concatenate([-_NEAR_ZERO_G, [0.0], _NEAR_ZERO_G])
    return np.union1d(np.linspace(low, high, _SAMPLES), near_zero[(near_zero > low) & (near_zero < high)])


def _crossings(solver: Solver, low: np.ndarray, high: np.ndarray, channel: np.ndarray, energy: float) -> np.ndarray:
    def excess(field: np.ndarray) -> np.ndarray:
        return gaps(solver, field)[np.arange(len(field)), channel] - energy

    (older, before), (newer, now) = ((field, excess(field)) for field in (low, high))
    for _ in range(_SECANT_STEPS):
        step = np.divide(now * (newer - older), now - before, out=0 * now, where=now != before)
        older, before, newer = newer, now, np.clip(newer - step, low, high)
        now = excess(newer)
    return newer


def distinct(points: np.ndarray) -> np.ndarray:
    points = np.sort(points)
    return points[np.diff(points, prepend=-np.inf) > _DISTINCT * np.abs(points)]


def cut(edges: Sequence[float], branches: np.ndarray) -> list[Piece]:
    """Pieces between the edges and the branch points among them."""
    low, high = min(edges), max(edges)
    if low == high:
        return [Piece(low, high, low - 1.0)]
    inner = [point for point in branches if low < point < high and not np.isclose(point, edges, _DISTINCT, 0).any()]
    pieces = []
    for start, end in pairwise(sorted({*edges, *inner})):
        has_two = all(np.isclose(branches, edge, _DISTINCT, 0).any() for edge in (start, end))
        ends = (start, (start + end) / 2, end) if has_two else (start, end)
        pieces += [piece_between(*pair, branches) for pair in pairwise(ends)]
    return pieces


def piece_between(low: float, high: float, branches: np.ndarray) -> Piece:
    candidates = np.append(branches, low - _FAR * (high - low))
    nearest = float(candidates[np.maximum(low - candidates, candidates - high).argmin()])
    return Piece(float(low), float(high), min(nearest, low) if nearest < (low + high) / 2 else max(nearest, high))


def halves(piece: Piece, branches: np.ndarray) -> list[Piece]:
    middle = piece.from_unit(0.0)
    return [piece_between(piece.low, middle, branches), piece_between(middle, piece.high, branches)]


def lattice(hamiltonian: Hamiltonian, fields: Range) -> list[float]:
    """Edges around the range that do not depend on it. Their spacing grows as the root of the field.

    A larger basis has more levels, and so a finer lattice.
    """
    spacing = min(_WIDEST_SPACING, _SPACING_TIMES_CHANNELS / len(hamiltonian.l))
    low, high = (np.sign(field) * np.sqrt(abs(field)) / spacing for field in fields)
    first = int(np.floor(low))
    steps = spacing * np.arange(first, max(int(np.ceil(high)), first + 1) + 1)
    return list(np.sign(steps) * steps**2)
