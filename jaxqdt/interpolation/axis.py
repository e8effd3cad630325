"""Polynomial interpolation along one axis, with an estimate of its own error."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxqdt.support.arrays import Array, fused, namespace

_ROUNDING = 1e-12


@cache
def _analysis(count: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(_unit_nodes(count), count - 1))


def _unit_nodes(count: int) -> np.ndarray:
    return chebyshev.chebpts2(count) if count > 1 else np.zeros(1)


@fused(1)
def _weights(unit: Array, count: int) -> Array:
    rows = [1 + 0 * unit, unit]
    while len(rows) < count:
        rows.append(2 * unit * rows[-1] - rows[-2])
    return namespace(unit).stack(rows[:count]).T @ _analysis(count)


class Axis(NamedTuple):
    """Chebyshev nodes from low to high, both included.

    A function that holds sqrt((x - Re bend)^2 + (Im bend)^2) converges slowly in x. With `bend`, the nodes are those of
    asinh((x - Re bend) / Im bend), in which that root is smooth everywhere.
    """

    low: float
    high: float
    size: int
    bend: complex | None = None

    @property
    def nodes(self) -> np.ndarray:
        return np.clip(self.from_unit(_unit_nodes(self.size)), self.low, self.high)

    def from_unit(self, x: Array) -> Array:
        along = (self._coordinate(self.low) * (1 - x) + self._coordinate(self.high) * (1 + x)) / 2
        return along if self.bend is None else self.bend.real + self.bend.imag * namespace(x).sinh(along)

    def to_unit(self, x: Array) -> Array:
        low, high = self._coordinate(self.low), self._coordinate(self.high)
        return (2 * self._coordinate(x) - low - high) / (high - low or 1.0)

    def _coordinate(self, x: Array) -> Array:
        return x if self.bend is None else namespace(x).arcsinh((x - self.bend.real) / self.bend.imag)

    def convergence(self, singularity: complex) -> float:
        """The e-folds by which each further node lowers the error that a singularity causes."""
        return np.inf if singularity == self.bend else float(abs(np.arccosh(self.to_unit(singularity)).real))

    def holds(self, x: Array) -> Array:
        slack = _ROUNDING * (abs(self.low) + abs(self.high))
        return (x >= self.low - slack) & (x <= self.high + slack)

    def coefficients(self, values: Array, axis: int = 0) -> Array:
        return namespace(values).tensordot(_analysis(self.size), values, (1, axis))

    def weights(self, x: Array) -> Array:
        """The matrix that takes values at the nodes to values at x."""
        return _weights(self.to_unit(x), self.size)

    def error(self, values: Array, axis: int = 0) -> Array:
        """The size of the last two coefficients, for each entry of the other axes."""
        last = abs(self.coefficients(values, axis)[1:][-2:])
        return last.sum(axis=0)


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
