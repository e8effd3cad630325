"""Where the reflection matrix is tabulated: on pieces that end where channels open, as it is asked for."""

from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqdt.interpolation.pieces import Piece
from jaxqdt.solver.solver import Solver
from jaxqdt.support.progress import stage
from jaxqdt.sweeps.branch_points import FAN_G, cut, gaps, halves, opening_fields, piece_between
from jaxqdt.sweeps.reflection import Reflection
from jaxqdt.sweeps.reflection_piece import MOST_NODES, ReflectionPiece, ports_of, reflections_at

# Times the accuracy: by how much a piece may have missed its last nodes. They then join its interpolant.
_MISS = 0.1
_MOST_MISS = 1e-6  # a larger one saves few nodes, and would spoil a weak loss
_FEWEST_POINTS = 10  # for which a piece is begun
_NODES_A_POINT = 3  # the most that are spent, in each piece and in all, for each point that has been asked for
_SLOWEST = 0.35  # e-folds a node; a piece whose convergence another branch point would slow more is cut at once
_CLUSTER_G = 0.02  # branch points this close together are not parted for that
_ROUNDED_K2 = 1e-14  # a thousand times the rounding error of a threshold
_CLEARANCES = np.geomspace(1e-14, 1e-2, 25)  # from a branch point, as shares of a piece
_MOST_BYTES = 1_000_000_000  # of all the nodes

Fields = Float[np.ndarray, "point"]


class ReflectionTable:
    """For the solver's range of fields, at its one energy."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.ports, (low, high) = solver, ports_of(solver), solver.domain.fields
        self._branches = opening_fields(solver, (low, high), solver.domain.energies[:1])
        self._asked, self._spent = np.zeros(0), 0
        self._most_nodes = _MOST_BYTES // (16 * solver.size * (solver.size + len(self.ports)))
        self._failed: set[ReflectionPiece] = set()
        first = cut([low, *self._fan_edges(low, high), high], self._branches) if low < high else []
        self.pieces = [self._blank(part) for piece in first for part in self._clear_of_branches(piece)]

    def pieces_for(self, field: Fields) -> list[tuple[ReflectionPiece, Int[np.ndarray, "row"]]]:
        """Those that have converged, each with the indices of the fields that it serves. Some fields may be left."""
        self._asked = np.append(self._asked, field)
        with stage("tabulating the long range"):
            while growing := [piece for piece in self.pieces if self._is_worth_more(piece, field)]:
                self._extend(growing)
        is_left, served = np.ones(len(field), bool), []
        for piece in filter(self._has_converged, self.pieces):
            rows = np.flatnonzero(is_left & piece.serves(field))
            served.append((piece, rows))
            is_left[rows] = False
        return served

    def spans_a_join(self, low: Fields, high: Fields) -> Bool[np.ndarray, "point"]:
        """Whether each range passes from a piece to another, or to fields that none serves. There is a slight kink."""
        joins = np.array([edge for each in filter(self._has_converged, self.pieces) for edge in each.piece[:2]])
        return np.searchsorted(joins, low, "right") < np.searchsorted(joins, high)

    def _fan_edges(self, low: float, high: float) -> list[float]:
        """None that would cut off a scrap."""
        others = np.append(self._branches, [low, high])
        return [edge for edge in (-FAN_G, FAN_G) if low < edge < high and abs(others - edge).min() > FAN_G / 2]

    def _blank(self, piece: Piece) -> ReflectionPiece:
        """Very near a branch point, rounding decides the amplitude of the channel that opens. No node may lie there."""
        hamiltonian, side = self.solver.hamiltonian, np.sign(piece.low + piece.high - 2 * piece.branch)
        distances = (piece.high - piece.low) * _CLEARANCES
        excess = gaps(self.solver, piece.branch + side * distances) - self.solver.domain.energies[0]
        can_open = hamiltonian.internal_state != hamiltonian.internal_state[hamiltonian.entrance]
        is_rounded = (2 * hamiltonian.mass * abs(excess[:, can_open]) < _ROUNDED_K2).any(axis=1)
        clear = piece.branch + side * distances[min(is_rounded.sum(), len(distances) - 1)]
        inner = piece._replace(low=max(piece.low, clear)) if side > 0 else piece._replace(high=min(piece.high, clear))
        return ReflectionPiece(piece, inner, self.ports, hamiltonian.entrance)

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

    def _has_converged(self, piece: ReflectionPiece) -> bool:
        return piece not in self._failed and piece.miss <= min(_MISS * self.solver.settings.accuracy, _MOST_MISS)

    def _is_worth_more(self, piece: ReflectionPiece, field: Fields) -> bool:
        if piece in self._failed or self._has_converged(piece) or not piece.holds(field).any():
            return False
        asked = piece.holds(self._asked).sum()
        can_afford = self._spent < min(_NODES_A_POINT * len(self._asked), self._most_nodes)
        return can_afford and asked >= _FEWEST_POINTS and len(piece) < _NODES_A_POINT * asked

    def _extend(self, growing: list[ReflectionPiece]) -> None:
        fields = [piece.next_fields() for piece in growing]
        field = np.concatenate(fields)
        found, resolved = reflections_at(self.solver, field, self.ports)
        self._spent += len(field)
        for piece, (start, end) in zip(growing, pairwise(np.cumsum([0, *map(len, fields)])), strict=True):
            with np.errstate(all="ignore"):
                piece.extend(Reflection(*(part[start:end] for part in found)))
            if not (resolved[start:end].all() and np.isfinite(piece.miss)):
                self._failed.add(piece)
            elif len(piece) == MOST_NODES and not self._has_converged(piece):
                place = self.pieces.index(piece)
                self.pieces[place : place + 1] = map(self._blank, halves(piece.piece, self._branches))
