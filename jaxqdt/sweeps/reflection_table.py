"""Where the reflection matrix is tabulated: on pieces that end where channels open, as it is asked for."""

import copy
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqdt._runtime import devices
from jaxqdt.interpolation.adaptive import Cell, Nodes, nodes_of, refine, split
from jaxqdt.interpolation.axis import Axis
from jaxqdt.interpolation.pieces import Piece
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import concatenate
from jaxqdt.support.progress import stage
from jaxqdt.sweeps.branch_points import FAN_G, cut, gaps, halves, opening_fields, piece_between
from jaxqdt.sweeps.reflection_piece import ReflectionPiece, Sampled, both_sides_at, ports_of
from jaxqdt.sweeps.round_trip import round_trips

_ERROR, _MOST_ERROR = 0.1, 1e-6  # aimed at, times the accuracy; a larger one saves few nodes, and spoils a weak loss
_ALLOWED = 10.0  # times that aim: the largest error of a piece that still serves other parameters
# The nodes that a piece begins with, and those that a round adds. An accelerator pays for rounds and not for nodes.
_CPU_NODES, _ACCELERATOR_NODES = (8, 4), (48, 56)
_MOST_NODES = 160  # of a piece, which is then halved
_FEWEST_POINTS = 10  # for which a piece is begun
_NODES_A_POINT = 3  # the most that are spent, in each piece and in all, for each point that has been asked for
_SLOWEST = 0.35  # e-folds a node; a piece whose convergence another branch point would slow more is cut at once
_CLUSTER_G = 0.02  # branch points this close together are not parted for that
_ROUNDED_K2 = 1e-14  # a thousand times the rounding error of a threshold
_CLEARANCES = np.geomspace(1e-14, 1e-2, 25)  # from a branch point, as shares of a piece
_MOST_GROWTH = 30.0  # of the error, where a series is followed beyond its nodes
_MOST_BYTES = 1_000_000_000  # of all the nodes

Fields = Float[np.ndarray, "point"]
_AtNodes = tuple[Sampled, Float[np.ndarray, "point"]]  # and the outflow


class ReflectionTable:
    """For the solver's fields, at its one energy. One that `is_for_rates` holds a weak loss to its own size."""

    def __init__(self, solver: Solver, *, is_for_rates: bool = False) -> None:
        self.solver, self.ports, (low, high) = solver, ports_of(solver), solver.domain.fields
        self.aim = min(_ERROR * solver.settings.accuracy, _MOST_ERROR)
        self.pieces: dict[Piece, ReflectionPiece] = {}  # those that have converged
        self._branches = opening_fields(solver, (low, high), solver.domain.energies[:1])
        self._first_nodes, self._more_nodes = _ACCELERATOR_NODES if devices.is_accelerator() else _CPU_NODES
        self._is_for_rates = is_for_rates
        self._asked, self._spent = np.zeros(0), 0
        self._most_nodes = _MOST_BYTES // (16 * solver.size * (2 * solver.size + len(self.ports)))
        first = cut([low, *self._fan_edges(low, high), high], self._branches) if low < high else []
        self._unfinished = {part: self._first_axis(part) for piece in first for part in self._clear_of_branches(piece)}
        self._sampled: dict[Cell, _AtNodes] = {}

    def extend_to(self, field: Fields) -> None:
        """Refine the pieces that hold these fields, as far as the points that have been asked for repay it."""
        self._asked = np.append(self._asked, field)

        def sample(nodes: Nodes) -> _AtNodes:
            (fields,) = nodes.coordinates.T
            self._spent += len(fields)
            sampled = both_sides_at(self.solver, fields, self.ports)
            return sampled, self._outflow(sampled, fields)

        def wanted(sampled: dict[Cell, _AtNodes]) -> list[Cell]:
            """Every unfinished piece that has been begun is kept for later."""
            cells: list[Cell] = []
            for piece, axis in self._unfinished.items():
                is_begun = (axis,) in sampled
                if self._is_worth_more(piece, axis.size * is_begun, field):
                    axis = self._unfinished[piece] = axis.grown(self._more_nodes * is_begun)
                elif not is_begun:
                    continue
                cells.append((axis,))
            return cells

        def improved(sampled: dict[Cell, _AtNodes]) -> list[Cell]:
            for piece, axis in list(self._unfinished.items()):
                if (axis,) in sampled:
                    nodes, outflow = sampled[axis,]
                    self._judge(piece, self._piece_on(axis, nodes, float(np.median(outflow))))
            return wanted(sampled)

        with stage("tabulating the long range"):
            self._sampled = refine(sample, wanted(self._sampled), improved, self._sampled)

    def refilled(self, solver: Solver) -> "ReflectionTable":
        """The converged pieces for other values of the parameters, which may be traced. It is not refined further."""
        other = copy.copy(self)
        other.solver, other._unfinished, other._sampled = solver, {}, {}
        if axes := [each.axis for each in self.pieces.values()]:
            fields = nodes_of(*((axis,) for axis in axes)).coordinates[:, 0]
            parts = split(both_sides_at(solver, fields, self.ports), [axis.size for axis in axes])
            outflows = [each.outflow for each in self.pieces.values()]
            other.pieces = dict(zip(self.pieces, map(self._piece_on, axes, parts, outflows), strict=True))
        return other

    def at(self, field: Fields) -> tuple[Int[np.ndarray, "row"], Sampled] | None:
        """The indices of the fields that the table serves, if any, and both sides of r_m there."""
        is_left, parts = np.ones(len(field), bool), []
        for piece in sorted(self.pieces):
            found = self.pieces[piece]
            beyond = np.arccosh(np.maximum(abs(found.axis.to_unit(field)), 1))
            is_near = found.axis.size * beyond <= np.arccosh(_MOST_GROWTH)
            if (rows := np.flatnonzero(is_left & _holds(piece, field) & is_near)).size:
                is_accurate = (found.error <= _ALLOWED * self.aim) & np.ones(len(rows), bool)
                parts.append((rows, (found(field[rows]), is_accurate)))
                is_left[rows] = False
        return concatenate(parts) if parts else None

    @property
    def joins(self) -> Fields:
        """Where a piece meets another, or fields that none serves. The response has a slight kink there."""
        return np.unique([edge for piece in self.pieces for edge in (piece.low, piece.high)])

    def _piece_on(self, axis: Axis, sampled: Sampled, outflow: float) -> ReflectionPiece:
        return ReflectionPiece.of(axis, sampled, outflow, self.ports != self.solver.hamiltonian.entrance, self.ports)

    def _outflow(self, sampled: Sampled, field: Fields) -> Float[np.ndarray, "point"]:
        """The largest amplitude that leaves in another state. It is infinite if there is none, or if none is wanted."""
        state = self.solver.hamiltonian.internal_state
        is_loss = np.isin(np.arange(self.solver.size), np.flatnonzero(state != state[self.solver.hamiltonian.entrance]))
        if not (self._is_for_rates and sampled[0].outer.amplitudes[:, is_loss[self.ports]].any()):
            return np.full(len(field), np.inf)
        response = round_trips(self.solver, sampled[0], self.ports, field, with_bare=True)  # as the sweep compiles it
        largest = abs(response.amplitudes[:, is_loss]).max(axis=1) / abs(response.denominator)
        return np.where(largest > 0, largest, np.inf)

    def _judge(self, piece: Piece, found: ReflectionPiece) -> None:
        """A piece is finished if it has converged, has failed or must be halved."""
        if found.error <= self.aim:
            self.pieces[piece] = found
        elif np.isfinite(found.error):
            if found.axis.size < _MOST_NODES:
                return
            self._unfinished |= {half: self._first_axis(half) for half in halves(piece, self._branches)}
        del self._unfinished[piece]

    def _is_worth_more(self, piece: Piece, nodes: int, field: Fields) -> bool:
        asked = int(_holds(piece, self._asked).sum())
        can_afford = self._spent < min(_NODES_A_POINT * len(self._asked), self._most_nodes)
        is_asked_for = bool(_holds(piece, field).any())
        return can_afford and is_asked_for and asked >= _FEWEST_POINTS and nodes < _NODES_A_POINT * asked

    def _fan_edges(self, low: float, high: float) -> list[float]:
        """None that would cut off a scrap."""
        others = np.append(self._branches, [low, high])
        return [edge for edge in (-FAN_G, FAN_G) if low < edge < high and abs(others - edge).min() > FAN_G / 2]

    def _first_axis(self, piece: Piece) -> Axis:
        """Very near a branch point, rounding decides the amplitude of the channel that opens. No node may lie there."""
        hamiltonian, side = self.solver.hamiltonian, np.sign(piece.low + piece.high - 2 * piece.branch)
        distances = (piece.high - piece.low) * _CLEARANCES
        excess = gaps(self.solver, piece.branch + side * distances) - self.solver.domain.energies[0]
        can_open = hamiltonian.internal_state != hamiltonian.internal_state[hamiltonian.entrance]
        is_rounded = (2 * hamiltonian.mass * abs(excess[:, can_open]) < _ROUNDED_K2).any(axis=1)
        clear = piece.branch + side * distances[min(is_rounded.sum(), len(distances) - 1)]
        inner = piece._replace(low=max(piece.low, clear)) if side > 0 else piece._replace(high=min(piece.high, clear))
        return Axis.on(inner, self._first_nodes)

    def _clear_of_branches(self, piece: Piece) -> list[Piece]:
        others = self._branches[abs(self._branches - piece.branch) > _CLUSTER_G]
        rates = abs(np.arccosh(piece.to_unit_complex(others + 0j)).real)
        if rates.min(initial=np.inf) > _SLOWEST or piece.high - piece.low < _CLUSTER_G:
            return [piece]
        middle = (piece.low + piece.high) / 2
        if (others[rates.argmin()] > middle) == (piece.branch > middle):
            middle = piece.from_unit(0.0)  # the two lie on one side, towards which the pieces must shrink
        parts = (piece_between(*ends, self._branches) for ends in pairwise((piece.low, middle, piece.high)))
        return [inner for part in parts for inner in self._clear_of_branches(part)]


def _holds(piece: Piece, field: Fields) -> Bool[np.ndarray, "point"]:
    return (field >= piece.low) & (field <= piece.high)
