"""The reflection matrix at given fields, and on one piece of the field axis from as few nodes as it needs.

The nodes come in Leja's order, in which each lies where the interpolant through those before it is at its worst. So a
new node tests that interpolant before it improves it, and none is wasted.
"""

from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev

from jaxqdt._runtime.batching import map_points
from jaxqdt.interpolation.pieces import Piece
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import concatenate
from jaxqdt.sweeps.reflection import Reflection, reflection

MOST_NODES = 160
_FIRST_NODES, _MORE_NODES = 8, 4
_CANDIDATES = 4097  # from which the nodes are picked
_EXIT_LENIENCE = 10.0  # loss rates are held to a looser standard than the scattering length
_SHARED_PORTS = 8  # counts are multiples of this, so that similar ranges share compiled code
_MOST_GROWTH = 30.0  # of the error, where the interpolant is followed beyond its nodes


def ports_of(solver: Solver) -> Int[np.ndarray, "port"]:
    """The channels that reach r_max, filled up with others to a count that is shared."""
    dropping = solver.domain.dropping
    carried = np.arange(solver.size) if dropping is None else dropping.kept
    if len(solver.domain.companions) > 1:
        return carried
    reaches = np.isin(carried, solver.domain.reaching)
    return carried[np.argsort(~reaches, kind="stable")[: _SHARED_PORTS * -(-reaches.sum() // _SHARED_PORTS)]]


def reflections_at(
    solver: Solver, field: Float[np.ndarray, "point"], ports: Int[np.ndarray, "port"]
) -> tuple[Reflection, Bool[np.ndarray, "point"]]:
    """At the domain's one energy. Also returns whether each point is resolved."""
    points = solver.points(field, np.full(len(field), solver.domain.energies[0]))
    outside = solver.weak_outside
    cost = solver.cost(4 * len(outside.sectors.width), solver.widths[1], "matching")
    return map_points(reflection, (outside, solver.channels, ports), (points, solver.far(points, coupled=True)), cost)


@cache
def _leja_points() -> Float[np.ndarray, "node"]:
    candidates, points = chebyshev.chebpts2(_CANDIDATES), [-1.0, 1.0]
    distances = 1 - candidates**2
    while len(points) < MOST_NODES:
        points.append(candidates[distances.argmax()])
        distances = distances * abs(candidates - points[-1])
    return np.array(points)


def _weights(unit: Float[np.ndarray, "point"], count: int) -> Float[np.ndarray, "point node"]:
    at_nodes, at_points = (chebyshev.chebvander(x, count - 1) for x in (_leja_points()[:count], unit))
    return np.linalg.solve(at_nodes.T, at_points.T).T


def _combined(weights: Float[np.ndarray, "point node"], nodes: Reflection) -> Reflection:
    def combine(part: np.ndarray) -> np.ndarray:
        as_real = part[: weights.shape[1]].reshape(weights.shape[1], -1).view(float)
        return (weights @ as_real).view(part.dtype).reshape(len(weights), *part.shape[1:])

    return Reflection(*map(combine, nodes))


class ReflectionPiece:
    """Its nodes lie in `inner`, which may stop short of a branch point on the piece's end."""

    def __init__(self, piece: Piece, inner: Piece, ports: Int[np.ndarray, "port"], entrance: int) -> None:
        self.piece, self._inner, self.ports, self._entrance = piece, inner, ports, entrance
        self.nodes: Reflection | None = None
        self.miss = np.inf  # by which the last nodes differed from what the earlier ones foretold

    def __len__(self) -> int:
        return 0 if self.nodes is None else len(self.nodes.phases)

    def __call__(self, field: Float[np.ndarray, "point"]) -> Reflection:
        assert self.nodes is not None
        return _combined(_weights(self._inner.to_unit(field), len(self)), self.nodes)

    def holds(self, field: Float[np.ndarray, "point"]) -> Bool[np.ndarray, "point"]:
        return (field >= self.piece.low) & (field <= self.piece.high)

    def serves(self, field: Float[np.ndarray, "point"]) -> Bool[np.ndarray, "point"]:
        beyond = np.arccosh(np.maximum(abs(self._inner.to_unit(field)), 1))
        return self.holds(field) & (len(self) * beyond <= np.arccosh(_MOST_GROWTH))

    def next_fields(self) -> Float[np.ndarray, "node"]:
        low, high, _ = self._inner
        fields = np.append([low, high], np.clip(self._inner.from_unit(_leja_points()[2:]), low, high))
        return fields[len(self) : max(_FIRST_NODES, len(self) + _MORE_NODES)]

    def extend(self, found: Reflection) -> None:
        """By the reflection matrix at `next_fields`."""
        nodes = concatenate([found] if self.nodes is None else [self.nodes, found])
        unit = _leja_points()[: len(nodes.phases)]
        phases = np.empty_like(nodes.phases)
        phases[unit.argsort()] = np.unwrap(nodes.phases[unit.argsort()], axis=0)
        self.nodes = nodes = Reflection(*map(np.ascontiguousarray, nodes._replace(phases=phases)))

        foretold = _combined(_weights(unit[-_MORE_NODES:], len(unit) - _MORE_NODES), nodes)
        errors = Reflection(*(guess - part[-_MORE_NODES:] for guess, part in zip(foretold, nodes, strict=True)))
        self.miss = self._size(errors, nodes)

    def _size(self, errors: Reflection, nodes: Reflection) -> float:
        """The largest error, as a phase or as a share of the wave that it belongs to."""
        k, is_entrance = nodes.impedance.imag.mean(axis=0), self.ports == self._entrance
        exits, tan_delta = errors.amplitudes[:, ~is_entrance], abs(nodes.amplitudes[:, is_entrance, -1]).max()
        driven = errors.values[..., -1] / abs(nodes.values[..., -1]).max()
        driven[:, self.ports[nodes.amplitudes.any(axis=(0, 2)) & ~is_entrance]] /= _EXIT_LENIENCE
        scaled = (
            errors.values[..., :-1] * np.sqrt(np.outer(k, k)),
            driven,
            errors.amplitudes[:, is_entrance, -1] / tan_delta,
            exits[..., :-1] * np.sqrt(k) / _EXIT_LENIENCE,
            exits[..., -1] / np.sqrt(tan_delta) / _EXIT_LENIENCE,
            errors.impedance / k,
            errors.phases,
        )
        return float(np.max([abs(part).max(initial=0) for part in scaled]))
