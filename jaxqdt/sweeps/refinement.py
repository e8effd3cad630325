"""Cutting a range of fields and energies into cells on which the response is a short Chebyshev series.

A cell that falls short is halved, as long as that costs fewer propagations than the points which it would serve.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from jaxtyping import Complex, Float

from jaxqdt._runtime import devices
from jaxqdt.interpolation.adaptive import Cell, refine
from jaxqdt.interpolation.axis import Axis
from jaxqdt.interpolation.pieces import Piece
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import concatenate
from jaxqdt.support.progress import stage
from jaxqdt.sweeps.branch_points import cut, distinct, exit_channels, gaps, halves, lattice, opening_fields
from jaxqdt.sweeps.interpolant import AtNodes, EnergyScale, Interpolant, relative_errors, response_at
from jaxqdt.sweeps.probabilities import is_elastic, is_smooth_at_threshold

NODES = (24, 16)  # in a piece of field, and in a strip of energy
TIGHT = 1e-4  # times the accuracy: the error aimed at when the points are not known
STRIP_WIDTH = 2.0  # in the energy's coordinate, where it is a factor of 55
SLIVERS = (1e-3, 1e-3)  # half the width of an axis that is there only to be differentiated along
_SLIVER_NODES = 6
_LOOSE, _LOOSE_SHARE = 5e-5, 0.63  # an interpolant that may have this much error takes this share of the nodes
_FEW_NODES = 12  # serve a short range
_SHORT = (0.2, 0.3)  # of the lattice's spacing, and of a strip
_K_UNIT = 0.02  # over the range of the potential; s waves hardly change below it
_KAPPA_UNIT = 3.0  # the same below threshold, where levels thin out beyond it
_VIRTUAL_POINTS = (1e11, 1e3)  # that an axis stands for when its points are not known
_MOST_NODES = 400_000  # over the number of channels; past this, cells that fall short are left as they are
_HALVING_COST = 3  # in cells: the two halves, and the risk that they fall short too
_ACCELERATOR_HALVINGS = 2  # before the first round and in each, since it pays for rounds and not for nodes
_WITHOUT_ZEROS = 0.2  # times the accuracy: the error that serves every point of a cell with no pole or zero
_NOISE = 1e-5  # times the accuracy: no error below this is asked for
# Halving that leaves this share of an error, once that is below so many times the accuracy, has met rounding errors.
_STALLED, _RIPPLE = 0.5, 1.0


@dataclass(frozen=True)
class Span:
    """What an interpolant is to serve along one axis: known points, or any point of a range."""

    low: float
    high: float
    points: np.ndarray | None = None
    has_slope: bool = False  # whether derivatives are taken along it
    virtual_points: float = np.inf  # that the range stands for if its points are not known

    @classmethod
    def of(cls, points: np.ndarray, has_slope: bool = False) -> "Span":
        return cls(float(points.min()), float(points.max()), points, has_slope)

    @property
    def range(self) -> Range:
        return self.low, self.high


class Side:
    """One axis of an interpolant in the making: its pieces, which all have the same number of nodes."""

    def __init__(self, span: Span, edges: Sequence[float], branches: np.ndarray, nodes: int) -> None:
        self.span, self.branches, self.nodes, self.is_single = span, branches, nodes, span.low == span.high
        self.pieces = cut([span.low, *(edge for edge in edges if span.low < edge < span.high), span.high], branches)
        self._sorted = None if span.points is None else np.sort(span.points)

    def count(self, piece: Piece) -> float:
        """How many of the wanted points a piece holds."""
        if self._sorted is not None:
            return float(self._sorted.searchsorted(piece.high, "right") - self._sorted.searchsorted(piece.low))
        return 1.0 if self.is_single else self.span.virtual_points * (piece.high - piece.low) / np.ptp(self.span.range)

    def split(self, chosen: set[Piece]) -> set[Piece]:
        """Returns the halves."""
        parts = {piece: halves(piece, self.branches) for piece in chosen}
        self.pieces = [part for piece in self.pieces for part in parts.get(piece, [piece])]
        return {half for pair in parts.values() for half in pair}


def _side(axis: int, span: Span, edges: Sequence[float], branches: np.ndarray, is_short: bool) -> Side:
    side = Side(replace(span, virtual_points=_VIRTUAL_POINTS[axis]), edges, branches, NODES[axis])
    if side.is_single and span.has_slope:
        low = span.low - SLIVERS[axis] if axis == 0 else max(span.low - SLIVERS[axis], span.low / 2)
        side.pieces, side.nodes = cut([low, span.high + SLIVERS[axis]], np.zeros(0)), _SLIVER_NODES
    elif side.is_single:
        side.nodes = 1
    elif is_short and len(side.pieces) == 1:
        side.nodes = _FEW_NODES
    return side


def energy_scale(solver: Solver, energies: Range) -> EnergyScale:
    two_mu, length = 2 * solver.hamiltonian.mass, solver.radii.length_scale
    if energies[0] < 0:
        return EnergyScale(np.float64(-two_mu), np.float64(_KAPPA_UNIT / length))
    k_unit = _K_UNIT / length
    if not is_smooth_at_threshold(solver.hamiltonian):
        k_unit = min(k_unit, np.sqrt(two_mu * max(energies[0], 1e-6 * energies[1])) or k_unit)
    return EnergyScale(np.float64(two_mu), np.float64(k_unit))


def make_interpolant(
    solver: Solver, field: Span, energy: Span, error: float | None = None
) -> tuple[Interpolant, AtNodes | None]:
    """An interpolant, and the values at its nodes if any. Without a relative `error`, the points set that."""
    scale = energy_scale(solver, energy.range)
    sides = _field_side(solver, field, energy), _energy_side(solver, field, energy, scale)
    for side in sides:
        if (error or 0) > _LOOSE and side.nodes > _SLIVER_NODES:
            side.nodes = round(_LOOSE_SHARE * side.nodes)
    exits = exit_channels(solver, field.range, energy.high) if energy.low >= 0 else np.zeros(0, int)
    halving = _Halving(solver, sides, scale, is_elastic(solver, exits), error)
    with stage("planning the sweep"):
        sampled = refine(partial(response_at, solver, scale, exits), halving.first_cells(), halving.improved)
    return interpolant_of(sides, sampled, scale, exits)


def interpolant_of(
    sides: tuple[Side, Side], sampled: dict[Cell, AtNodes], scale: EnergyScale, exits: np.ndarray
) -> tuple[Interpolant, AtNodes | None]:
    pieces, nodes = (sides[0].pieces, sides[1].pieces), (sides[0].nodes, sides[1].nodes)
    values = concatenate(list(sampled.values())) if sampled else None
    return Interpolant(pieces, nodes, list(sampled), scale, exits), values


def cells_of(sides: tuple[Side, Side]) -> list[Cell]:
    return list(product(*([Axis.on(piece, side.nodes) for piece in side.pieces] for side in sides)))


class _Halving:
    """Decides which pieces to halve. It remembers the errors of every cell that has been tried."""

    def __init__(
        self, solver: Solver, sides: tuple[Side, Side], scale: EnergyScale, elastic: np.ndarray, error: float | None
    ) -> None:
        self.solver, self.sides, self.scale, self.elastic, self.error = solver, sides, scale, elastic, error
        self.cost = sides[0].nodes * sides[1].nodes  # of one cell, in propagations
        self.errors: dict[Cell, Float[np.ndarray, "axis"]] = {}
        self.halvings = _ACCELERATOR_HALVINGS if devices.is_accelerator() else 1

    def first_cells(self) -> list[Cell]:
        if self.halvings > 1 and (side := self.sides[self.sides[0].is_single]).nodes > _FEW_NODES:
            self._split(side, set(side.pieces))
        return self._worthwhile_cells()

    def improved(self, sampled: dict[Cell, AtNodes]) -> list[Cell]:
        """Halve the pieces whose halves would serve more points than they cost."""
        self.errors |= relative_errors(
            {cell: sampled[cell] for cell in sampled if cell not in self.errors}, self.elastic
        )
        if len(self.errors) * self.cost * self.solver.size > _MOST_NODES:
            return list(sampled)
        gains: list[dict[Piece, float]] = [defaultdict(float), defaultdict(float)]
        for cell in sampled:
            if self.errors[cell].sum() > self._aim(cell, sampled[cell]) and self._can_improve(cell):
                axis = int(self.errors[cell].argmax())
                gains[axis][cell[axis].piece] += self._points_in(cell) * (not self.sides[axis].is_single)
        prices = [_HALVING_COST * self.cost * len(other.pieces) for other in self.sides[::-1]]
        for side, gain, price in zip(self.sides, gains, prices, strict=True):
            self._split(side, {piece for piece in gain if gain[piece] > price})
        return self._worthwhile_cells()

    def _split(self, side: Side, chosen: set[Piece]) -> None:
        chosen = side.split(chosen)
        for _ in range(self.halvings - 1):
            chosen = side.split({piece for piece in chosen if side.count(piece) > _HALVING_COST * side.nodes})

    def _worthwhile_cells(self) -> list[Cell]:
        return [cell for cell in cells_of(self.sides) if self.error or self._points_in(cell) > self.cost]

    def _points_in(self, cell: Cell) -> float:
        return self.sides[0].count(cell[0].piece) * self.sides[1].count(cell[1].piece)

    def _aim(self, cell: Cell, found: AtNodes) -> float:
        """The share of a cell's points that lie too near a pole or a zero to be served is about error / accuracy."""
        if self.error:
            return self.error
        if _is_free_of_zeros(found.values[:, :2].reshape(cell[0].size, cell[1].size, 2)):
            return self.solver.settings.accuracy * _WITHOUT_ZEROS
        affordable_share = min(self.cost / self._points_in(cell), 1.0) / 4
        return self.solver.settings.accuracy * max(affordable_share, _NOISE)

    def _can_improve(self, cell: Cell) -> bool:
        """Halving does not help a cell that failed, one that a threshold runs across, or one that has met rounding."""
        if not np.isfinite(error := self.errors[cell].sum()):
            return False
        if min(axis.size for axis in cell) > 1:
            inner_fields, inner_energies = (axis.piece.nodes(NODES[0])[1:-1] for axis in cell)
            excess = gaps(self.solver, inner_fields)[:, None] - self.scale.energy(inner_energies)[:, None]
            if ((excess.min(axis=(0, 1)) < 0) & (excess.max(axis=(0, 1)) > 0)).any():
                return False
        if error > _RIPPLE * self.solver.settings.accuracy:
            return True
        parents = [other for other in self.errors if other != cell and all(map(_contains, other, cell))]
        return not any(error > _STALLED * self.errors[parent].sum() for parent in parents)


def _is_free_of_zeros(values: Complex[np.ndarray, "field_node energy_node component"]) -> bool:
    """Whether no component changes by half of itself from one node to the next."""
    along_axes = values, values.swapaxes(0, 1)
    return all((abs(each[1:] - each[:-1]) < abs(each[1:] + each[:-1]) / 4).all() for each in along_axes)


def _contains(outer: Axis, inner: Axis) -> bool:
    return outer.low <= inner.low and inner.high <= outer.high


def field_nodes(solver: Solver, field: Span, energy: Span) -> int:
    """How many fields an interpolant would start with."""
    side = _field_side(solver, field, energy)
    return side.nodes * len(side.pieces)


def _field_side(solver: Solver, field: Span, energy: Span) -> Side:
    if field.low == field.high:
        return _side(0, field, [], np.zeros(0), False)
    edges, branches = lattice(solver.hamiltonian, field.range), opening_fields(solver, field.range, energy.range)
    spacing = np.diff(edges).min()
    # An edge of the lattice that would cut off a scrap is left out.
    edges = [edge for edge in edges if min(edge - field.low, field.high - edge) > spacing / 3]
    clearance = np.maximum(field.low - branches, branches - field.high).min(initial=np.inf)
    return _side(0, field, edges, branches, field.high - field.low < _SHORT[0] * min(spacing, clearance))


def _energy_side(solver: Solver, field: Span, energy: Span, scale: EnergyScale) -> Side:
    low, high = sorted(scale.coordinate(np.array(energy.range)))
    span = Span(low, high, None if energy.points is None else scale.coordinate(energy.points), energy.has_slope)
    # Only a threshold that stays put can be the edge of a strip.
    thresholds = gaps(solver, np.linspace(*field.range, 3))
    steady = thresholds[0, (np.ptp(thresholds, axis=0) <= 1e-9 * np.abs(thresholds[0])) & (thresholds[0] != 0)]
    branches = distinct(scale.coordinate(steady[steady * scale.two_mu > 0]))
    width = STRIP_WIDTH if energy.low >= 0 else STRIP_WIDTH / 2
    edges = list(np.linspace(low, high, 1 + int(np.ceil((high - low) / width))))
    return _side(1, span, edges, branches, high - low < _SHORT[1] * width)
