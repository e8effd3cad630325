"""Cutting a range of fields and energies into cells on which the response is a short Chebyshev series.

A cell that falls short is halved, as long as that costs fewer propagations than the points which it would serve.
"""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxqdt.interpolation.pieces import Piece
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import concatenate
from jaxqdt.support.progress import stage
from jaxqdt.sweeps.branch_points import cut, distinct, exit_channels, gaps, halves, lattice, opening_fields
from jaxqdt.sweeps.interpolant import Cell, EnergyScale, Interpolant, analyse, node_values
from jaxqdt.sweeps.probabilities import Parts

NODES = (24, 16)  # in a piece of field, and in a strip of energy
TIGHT = 1e-4  # times the accuracy: the doubt aimed at when the points are not known
STRIP_WIDTH = 2.0  # in the energy's coordinate, where it is a factor of 55
SLIVERS = (1e-3, 1e-3)  # half the width of an axis that is there only to be differentiated along
_SLIVER_NODES = 6
_LOOSE, _LOOSE_SHARE = 5e-5, 0.63  # an interpolant that may have this much doubt takes this share of the nodes
_FEW_NODES = 12  # serve a short range
_SHORT = (0.2, 0.3)  # of the lattice's spacing, and of a strip
_K_UNIT = 0.02  # over the range of the potential; s waves hardly change below it
_KAPPA_UNIT = 3.0  # the same below threshold, where levels thin out beyond it
_VIRTUAL_POINTS = (1e11, 1e3)  # that an axis stands for when its points are not known
_MOST_NODES = 400_000  # over the number of channels; past this, cells that fall short are left as they are
_HALVING_COST = 3  # in cells: the two halves, and the risk that they fall short too
_NOISE = 1e-5  # times the accuracy: no doubt below this is asked for
# Halving that leaves this share of a doubt, once that is below so many times the accuracy, has met rounding errors.
_STALLED, _RIPPLE = 0.5, 1.0


@dataclass(frozen=True)
class Span:
    """What an interpolant is to serve along one axis: known points, or any point of a range."""

    low: float
    high: float
    points: np.ndarray | None = None
    has_slope: bool = False  # whether derivatives are taken along it

    @classmethod
    def of(cls, points: np.ndarray, has_slope: bool = False) -> "Span":
        return cls(float(points.min()), float(points.max()), points, has_slope)

    @property
    def range(self) -> Range:
        return self.low, self.high


class _Side:
    """One axis of an interpolant in the making."""

    def __init__(self, axis: int, span: Span, edges: list[float], branches: np.ndarray, is_short: bool) -> None:
        self.axis, self.span, self.branches = axis, span, branches
        self.pieces = cut([span.low, *(edge for edge in edges if span.low < edge < span.high), span.high], branches)
        self.nodes = _FEW_NODES if is_short and len(self.pieces) == 1 else NODES[axis]
        self.is_single = span.low == span.high
        if self.is_single and span.has_slope:
            low = span.low - SLIVERS[axis] if axis == 0 else max(span.low - SLIVERS[axis], span.low / 2)
            self.pieces, self.nodes = cut([low, span.high + SLIVERS[axis]], np.zeros(0)), _SLIVER_NODES
        elif self.is_single:
            self.nodes = 1
        self._sorted = None if span.points is None else np.sort(span.points)

    def count(self, piece: Piece) -> float:
        """How many of the wanted points a piece holds."""
        if self._sorted is not None:
            return float(self._sorted.searchsorted(piece.high, "right") - self._sorted.searchsorted(piece.low))
        if self.is_single:
            return 1.0
        return _VIRTUAL_POINTS[self.axis] * (piece.high - piece.low) / (self.span.high - self.span.low)

    def split(self, chosen: set[Piece]) -> None:
        parts = (halves(piece, self.branches) if piece in chosen else [piece] for piece in self.pieces)
        self.pieces = [piece for part in parts for piece in part]


def energy_scale(solver: Solver, energies: Range) -> EnergyScale:
    two_mu, length = 2 * solver.hamiltonian.mass, solver.radii.length_scale
    if energies[0] < 0:
        return EnergyScale(np.float64(-two_mu), np.float64(_KAPPA_UNIT / length))
    k_unit = _K_UNIT / length
    if solver.hamiltonian.l[solver.hamiltonian.entrance] > 0 or solver.hamiltonian.spin_spin:
        # These waves have logarithms of k in their threshold laws.
        k_unit = min(k_unit, np.sqrt(two_mu * max(energies[0], 1e-6 * energies[1])) or k_unit)
    return EnergyScale(np.float64(two_mu), np.float64(k_unit))


def make_interpolant(
    solver: Solver, field: Span, energy: Span, doubt: float | None = None
) -> tuple[Interpolant, Parts | None]:
    """An interpolant, and the values at its nodes if any. Without `doubt`, the number of points sets that."""
    draft = _Draft(solver, field, energy, doubt)
    with stage("planning the sweep"):
        while True:
            cells = draft.worthwhile_cells()
            draft.propagate(cells)
            chosen = draft.pieces_to_halve(cells)
            if not any(chosen) or len(draft.values) * draft.cost * solver.size > _MOST_NODES:
                break
            for side, pieces in zip(draft.sides, chosen, strict=True):
                side.split(pieces)
    interpolant = dataclasses.replace(draft.blank, pieces=(draft.sides[0].pieces, draft.sides[1].pieces), cells=cells)
    return interpolant, concatenate([draft.values[cell] for cell in cells]) if cells else None


class _Draft:
    """An interpolant in the making, with the values and the doubts of every cell that has been tried."""

    def __init__(self, solver: Solver, field: Span, energy: Span, doubt: float | None) -> None:
        self.solver, self.doubt = solver, doubt
        scale = energy_scale(solver, energy.range)
        self.sides = _field_side(solver, field, energy), _energy_side(solver, field, energy, scale)
        for side in self.sides:
            if (doubt or 0) > _LOOSE and side.nodes > _SLIVER_NODES:
                side.nodes = round(_LOOSE_SHARE * side.nodes)
        exits = exit_channels(solver, field.range, energy.high) if energy.low >= 0 else np.zeros(0, int)
        self.blank = Interpolant(([], []), (self.sides[0].nodes, self.sides[1].nodes), [], scale, exits)
        self.cost = int(np.prod(self.blank.nodes))  # of one cell, in propagations
        self.values: dict[Cell, Parts] = {}
        self.doubts: dict[Cell, np.ndarray] = {}  # along each axis

    def worthwhile_cells(self) -> list[Cell]:
        cells = product(self.sides[0].pieces, self.sides[1].pieces)
        return [cell for cell in cells if self.doubt or self._points_in(cell) > self.cost]

    def propagate(self, cells: list[Cell]) -> None:
        if not (new := [cell for cell in cells if cell not in self.values]):
            return
        found = node_values(self.solver, self.blank, new)
        with np.errstate(all="ignore"):
            along_axes = np.nan_to_num(analyse(found.values, len(self.blank.exits))[2], nan=np.inf)
        for i, cell in enumerate(new):
            self.values[cell], self.doubts[cell] = Parts(*(part[i : i + 1] for part in found)), along_axes[:, i]

    def pieces_to_halve(self, cells: list[Cell]) -> list[set[Piece]]:
        """For each axis, those whose halves would serve more points than they cost."""
        gains: list[dict[Piece, float]] = [defaultdict(float), defaultdict(float)]
        for cell in cells:
            if self.doubts[cell].sum() > self._aim(cell) and self._can_improve(cell):
                axis = int(self.doubts[cell].argmax())
                gains[axis][cell[axis]] += self._points_in(cell) * (not self.sides[axis].is_single)
        prices = [_HALVING_COST * self.cost * len(other.pieces) for other in self.sides[::-1]]
        return [{piece for piece, gain in gains[axis].items() if gain > prices[axis]} for axis in (0, 1)]

    def _points_in(self, cell: Cell) -> float:
        return self.sides[0].count(cell[0]) * self.sides[1].count(cell[1])

    def _aim(self, cell: Cell) -> float:
        """The share of a cell's points that lie too near a pole or a zero to be served is about doubt / accuracy."""
        if self.doubt:
            return self.doubt
        affordable_share = min(self.cost / self._points_in(cell), 1.0) / 4
        return self.solver.settings.accuracy * max(affordable_share, _NOISE)

    def _can_improve(self, cell: Cell) -> bool:
        """Halving does not help a cell that failed, one that a threshold runs across, or one that has met rounding."""
        if not (self.values[cell].resolved.all() and np.isfinite(self.values[cell].values).all()):
            return False
        if min(self.blank.nodes) > 1:
            inner_fields, inner_energies = (piece.nodes(NODES[0])[1:-1] for piece in cell)
            excess = gaps(self.solver, inner_fields)[:, None] - self.blank.scale.energy(inner_energies)[:, None]
            if ((excess.min(axis=(0, 1)) < 0) & (excess.max(axis=(0, 1)) > 0)).any():
                return False
        doubt = self.doubts[cell].sum()
        if doubt > _RIPPLE * self.solver.settings.accuracy:
            return True
        parents = [other for other in self.doubts if other != cell and all(map(_contains, other, cell))]
        return not any(doubt > _STALLED * self.doubts[parent].sum() for parent in parents)


def _contains(outer: Piece, inner: Piece) -> bool:
    return outer.low <= inner.low and inner.high <= outer.high


def field_nodes(solver: Solver, field: Span, energy: Span) -> int:
    """How many fields an interpolant would start with."""
    side = _field_side(solver, field, energy)
    return side.nodes * len(side.pieces)


def _field_side(solver: Solver, field: Span, energy: Span) -> _Side:
    if field.low == field.high:
        return _Side(0, field, [], np.zeros(0), False)
    edges, branches = lattice(solver.hamiltonian, field.range), opening_fields(solver, field.range, energy.range)
    spacing = np.diff(edges).min()
    # An edge of the lattice that would cut off a scrap is left out.
    edges = [edge for edge in edges if min(edge - field.low, field.high - edge) > spacing / 3]
    clearance = np.maximum(field.low - branches, branches - field.high).min(initial=np.inf)
    return _Side(0, field, edges, branches, field.high - field.low < _SHORT[0] * min(spacing, clearance))


def _energy_side(solver: Solver, field: Span, energy: Span, scale: EnergyScale) -> _Side:
    low, high = sorted(scale.coordinate(np.array(energy.range)))
    span = Span(low, high, None if energy.points is None else scale.coordinate(energy.points), energy.has_slope)
    # Only a threshold that stays put can be the edge of a strip.
    thresholds = gaps(solver, np.linspace(*field.range, 3))
    steady = thresholds[0, (np.ptp(thresholds, axis=0) <= 1e-9 * np.abs(thresholds[0])) & (thresholds[0] != 0)]
    branches = distinct(scale.coordinate(steady[steady * scale.two_mu > 0]))
    width = STRIP_WIDTH if energy.low >= 0 else STRIP_WIDTH / 2
    edges = list(np.linspace(low, high, 1 + int(np.ceil((high - low) / width))))
    return _Side(1, span, edges, branches, high - low < _SHORT[1] * width)
