"""Polynomial interpolation along one axis, with an estimate of its own error."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.interpolation import chebyshev
from jaxqdt.interpolation.pieces import Piece, is_between
from jaxqdt.support.arrays import AnyArray, fused, namespace


@fused(1, 2)
def _weights(unit: Float[AnyArray, "point"], size: int, added: int) -> Float[AnyArray, "point node"]:
    return chebyshev.chebyshev_terms(unit, size).T @ chebyshev.analysis(size, added)


class Axis(NamedTuple):
    """Chebyshev nodes from low to high, both included, in a coordinate in which the function is smooth.

    Attributes:
        bend: A complex branch point. A function that holds sqrt((x - Re bend)^2 + (Im bend)^2) converges slowly in x.
            The coordinate is then asinh((x - Re bend) / Im bend), in which that root is smooth everywhere.
        branch: A real branch point, outside or on an end. The coordinate is then that of a `Piece`.
        added: How many of the nodes were added to a shorter axis.
    """

    low: float
    high: float
    size: int
    bend: complex | None = None
    branch: float | None = None
    added: int = 0

    @classmethod
    def on(cls, piece: Piece, size: int) -> "Axis":
        return cls(piece.low, piece.high, size, branch=piece.branch)

    @property
    def piece(self) -> Piece:
        return Piece(self.low, self.high, self.branch)

    @property
    def meets_branch(self) -> bool:
        return self.branch is not None and self.piece.meets_branch

    @property
    def unit_nodes(self) -> Float[np.ndarray, "node"]:
        return chebyshev.unit_nodes(self.size, self.added)

    @property
    def nodes(self) -> Float[np.ndarray, "node"]:
        if self.branch is not None:
            return self.piece.nodes(self.size, self.added)
        return np.clip(self.from_unit(self.unit_nodes), self.low, self.high)

    def grown(self, more: int) -> "Axis":
        """With more nodes between those that it has."""
        return self._replace(size=self.size + more, added=self.added + more)

    def from_unit(self, x: AnyArray) -> AnyArray:
        if self.branch is not None:
            return self.piece.from_unit(x)
        along = (self._coordinate(self.low) * (1 - x) + self._coordinate(self.high) * (1 + x)) / 2
        return along if self.bend is None else self.bend.real + self.bend.imag * namespace(x).sinh(along)

    def to_unit(self, x: AnyArray) -> AnyArray:
        if self.branch is not None:
            return self.piece.to_unit(x)
        low, high = self._coordinate(self.low), self._coordinate(self.high)
        return (2 * self._coordinate(x) - low - high) / (high - low or 1.0)

    def _coordinate(self, x: AnyArray) -> AnyArray:
        return x if self.bend is None else namespace(x).arcsinh((x - self.bend.real) / self.bend.imag)

    def convergence(self, singularity: complex) -> float:
        """The e-folds by which each further node lowers the error that a singularity causes."""
        return np.inf if singularity == self.bend else float(abs(np.arccosh(self.to_unit(singularity)).real))

    def holds(self, x: Float[AnyArray, "*point"]) -> Bool[AnyArray, "*point"]:
        return is_between(x, self.low, self.high)

    def coefficients(self, values: AnyArray, axis: int = 0) -> AnyArray:
        """The terms of the series, along a new first axis."""
        return namespace(values).tensordot(chebyshev.analysis(self.size, self.added), values, (1, axis))

    def weights(self, x: Float[AnyArray, "point"]) -> Float[AnyArray, "point node"]:
        """The matrix that takes values at the nodes to values at x."""
        return _weights(self.to_unit(x), self.size, self.added)

    def last_terms(self, values: AnyArray, count: int, axis: int = 0) -> AnyArray:
        """The sizes of the last few coefficients, along a new first axis. The constant is never among them."""
        rows = chebyshev.analysis(self.size, self.added)[1:][-count:]
        return abs(chebyshev.combine(rows, namespace(values).moveaxis(values, axis, 0)))

    def error(self, values: AnyArray, axis: int = 0) -> AnyArray:
        """The size of the last two coefficients, for each entry of the other axes."""
        return self.last_terms(values, 2, axis).sum(axis=0)


def cardinal_polynomials(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each node, along a new last axis: the polynomial that is one there and zero at the others."""
    others = [nodes[nodes != node] for node in nodes]
    factors = [(x[..., None] - rest) / (node - rest) for node, rest in zip(nodes, others, strict=True)]
    return np.stack([factor.prod(axis=-1) for factor in factors], axis=-1)


def monotone_cubic(knots: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """PCHIP, held constant outside the knots. SciPy has it, but takes longer to import than a whole scan does."""
    width, secant = np.diff(knots), np.diff(values) / np.diff(knots)
    left, right, product = 2 * width[1:] + width[:-1], width[1:] + 2 * width[:-1], secant[:-1] * secant[1:]
    inner = np.divide(
        (left + right) * product, left * secant[1:] + right * secant[:-1], out=0 * product, where=product > 0
    )
    near, far = [0, -1], [1, -2]
    ends = secant[near] + width[near] * (secant[near] - secant[far]) / (width[near] + width[far])
    ends = np.clip(ends, np.minimum(0, 3 * secant[near]), np.maximum(0, 3 * secant[near]))
    slopes = np.concatenate([ends[:1], inner, ends[1:]])

    i = np.clip(np.searchsorted(knots, x) - 1, 0, len(width) - 1)
    t = np.clip((x - knots[i]) / width[i], 0, 1)
    bend = (1 - t) * (slopes[i] - secant[i]) - t * (slopes[i + 1] - secant[i])
    return values[i] + width[i] * t * (secant[i] + (1 - t) * bend)
