"""An axis cut into pieces, each with its own Chebyshev nodes.

Where a channel opens, a response goes as powers of the fourth root of the distance from that branch point. Each piece
takes this root of the distance from the nearest one as its coordinate, in which the response is smooth again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqdt.interpolation.chebyshev import unit_nodes
from jaxqdt.support.arrays import AnyArray, constant, namespace

_NEAR_BRANCH = 1e-2  # gauss, for thresholds that part as the square of the field
_ROUNDING = 1e-12
_TINY = 1e-120  # keeps the root's derivative finite on a branch point


def _root(distance: AnyArray) -> AnyArray:
    xp = namespace(distance)
    return xp.sqrt(xp.sqrt(xp.maximum(abs(distance), _TINY)))


class Piece(NamedTuple):
    """One piece, or with arrays a row of them in ascending order. The branch point lies outside or on an end."""

    low: AnyArray
    high: AnyArray
    branch: AnyArray

    def to_unit(self, x: AnyArray) -> AnyArray:
        """From -1 at the low end to 1 at the high end."""
        start, end = _root(self.low - self.branch), _root(self.high - self.branch)
        return (2 * _root(x - self.branch) - start - end) / namespace(start).where(start == end, 1.0, end - start)

    def to_unit_complex(self, x: np.ndarray) -> np.ndarray:
        """The same off the real axis."""
        start, end = _root(self.low - self.branch), _root(self.high - self.branch)
        side = np.sign(self.low + self.high - 2 * self.branch)
        return (2 * (side * (x - self.branch)) ** 0.25 - start - end) / (end - start)

    def from_unit(self, unit: AnyArray) -> AnyArray:
        start, end = _root(self.low - self.branch), _root(self.high - self.branch)
        side = namespace(start).sign(self.low + self.high - 2 * self.branch)
        return self.branch + side * ((start * (1 - unit) + end * (1 + unit)) / 2) ** 4

    def slope(self, unit: AnyArray) -> AnyArray:
        """|dx / d unit|."""
        start, end = _root(self.low - self.branch), _root(self.high - self.branch)
        return 2 * abs(end - start) * abs((start * (1 - unit) + end * (1 + unit)) / 2) ** 3

    @property
    def meets_branch(self) -> bool:
        """Whether a node may lie so near the branch point that rounding decides if the channel is open."""
        distance = min(abs(self.low - self.branch), abs(self.high - self.branch))
        return bool(distance < min(_NEAR_BRANCH, 10 * (self.high - self.low)))

    def nodes(self, count: int, added: int = 0) -> Float[np.ndarray, "node"]:
        nodes = np.clip(self.from_unit(unit_nodes(count, added)), self.low, self.high)
        nodes[[0, -1]] = self.low, self.high
        return nodes


def in_a_row(pieces: list[Piece], length: int) -> Piece:
    """Arrays of this length, filled up with copies of the last piece."""
    return Piece(*np.array(pieces + pieces[-1:] * (length - len(pieces)), float).T)


def locate(row: Piece, x: Float[AnyArray, "point"]) -> tuple[Int[AnyArray, "point"], Float[AnyArray, "point"]]:
    """The piece of each point, and its position in it. A point outside is moved into the nearest piece."""
    xp = namespace(row, x)
    index = xp.minimum((row.high[:, None] < x).sum(axis=0, dtype=np.int32), xp.argmax(row.high))
    unit = Piece(*(xp.asarray(part)[index] for part in row)).to_unit(x)
    return index, unit + constant(xp.where(holds(row, x), 0.0, -unit))


def holds(row: Piece, x: Float[AnyArray, "*point"]) -> Bool[AnyArray, "*point"]:
    return is_between(x, row.low[0], row.high[-1])


def is_between(x: Float[AnyArray, "*point"], low: AnyArray, high: AnyArray) -> Bool[AnyArray, "*point"]:
    """Up to rounding."""
    slack = _ROUNDING * (abs(low) + abs(high))
    return (x >= low - slack) & (x <= high + slack)
