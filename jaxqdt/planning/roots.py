"""Every root of a smooth function in a range, with no starting guess.

The range is cut into pieces on which a Chebyshev interpolant is accurate, and the interpolants' roots are the
candidates. Where levels can be counted, a piece is accepted only if its roots account for every step in the count.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxqdt.errors import CalculationError
from jaxqdt.support.arrays import Array, compiled_if_traced, namespace
from jaxqdt.support.interpolation import Axis

_NODES = 24
_MOST_PIECES = 500  # for one search in one round


class Samples(NamedTuple):
    values: np.ndarray  # complex
    is_real: np.ndarray  # here the function is real, and only real roots count
    levels: np.ndarray | None  # a count that steps by one at each real root


class Root(NamedTuple):
    search: int
    position: complex
    reach: float  # half the width of the piece in which the function was smooth
    error: float


def find_roots(
    sample: Callable[[np.ndarray, np.ndarray], Samples], ranges: np.ndarray, tolerance: float, farthest: float
) -> list[Root]:
    """The roots of sample(search, x) in each range (search, 2), no farther than `farthest` from the real axis."""
    pieces = [(search, Axis(low, high, _NODES)) for search, (low, high) in enumerate(ranges) if high > low]
    roots: list[Root] = []
    while pieces:
        if len(pieces) > _MOST_PIECES * len(ranges):
            raise CalculationError("the search did not converge. Narrow the range, or ask for a finer accuracy.")
        found = sample(
            np.repeat([search for search, _ in pieces], _NODES), np.concatenate([p.nodes for _, p in pieces])
        )
        if not np.isfinite(found.values).all():
            raise CalculationError("the calculation overflowed during the search. Check the potential's parameters.")
        halves = []
        for i, (search, axis) in enumerate(pieces):
            here = Samples(*(None if part is None else part[i * _NODES : (i + 1) * _NODES] for part in found))  # type: ignore
            accepted = _roots_in(axis, here, tolerance, farthest)
            if accepted is None:
                edges = (axis.low, (axis.low + axis.high) / 2, axis.high)
                halves += [(search, Axis(low, high, _NODES)) for low, high in pairwise(edges)]
            else:
                roots += [Root(search, position, (axis.high - axis.low) / 2, error) for position, error in accepted]
        pieces = halves
    roots = sorted(
        (root for root in roots if ranges[root.search, 0] <= root.position.real <= ranges[root.search, 1]),
        key=lambda root: (root.search, root.position.real),
    )
    return [root for before, root in zip([None, *roots], roots, strict=False) if not _is_repeat(before, root)]


def _is_repeat(before: Root | None, root: Root) -> bool:
    """A complex root on the border of two pieces is found by both."""
    if before is None or before.search != root.search or root.position.imag == 0:
        return False
    return abs(root.position - before.position) < 3 * (root.error + before.error)


def _roots_in(axis: Axis, samples: Samples, tolerance: float, farthest: float) -> list[tuple[complex, float]] | None:
    """Positions and errors, or None if the piece must be split."""
    is_real, half = samples.is_real.all(), (axis.high - axis.low) / 2
    values = samples.values.real if is_real else samples.values
    size, at_limit = np.abs(values), half < 10 * tolerance
    error = axis.error(values) + 1e-15 * size.max()
    if error > max(1e-7 * size.max(), 1e-5 * size.min()) and not at_limit:
        return None

    series = chebyshev.chebtrim(axis.coefficients(values), error / 2)
    x = chebyshev.chebroots(series).astype(complex)
    growth = np.abs(x + np.sqrt(x - 1) * np.sqrt(x + 1)) ** len(series)
    errors = half * error * growth / (np.abs(chebyshev.chebval(x, chebyshev.chebder(series))) + 1e-300)
    depth = half * np.abs(x.imag)
    inside = np.abs(x.real) <= 1 + (0 if is_real else np.minimum(errors / half, 0.01))
    is_sure = errors <= np.maximum(min(tolerance, 0.003 * half), 0.003 * depth)
    if (inside & ~is_sure & (np.abs(x.imag) < (0.02 if is_real else 0.2))).any() and not at_limit:
        return None

    keep = inside & (x.imag == 0 if is_real else is_sure & (depth <= farthest))
    positions = axis.from_unit(x[keep])
    if is_real:
        steps = np.abs(np.diff(values < 0 if samples.levels is None else samples.levels).astype(int))
        between = np.histogram(positions.real, axis.nodes)[0]
        if ((between < steps) | ((between - steps) % 2 == 1)).any():
            # Levels that coincide, or sit exactly on a node, are placed by the count alone.
            return [(complex(node), half) for node in np.repeat(axis.nodes[1:], steps)] if at_limit else None
    return list(zip(positions, errors[keep], strict=True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stencil:
    """A few points around each root. Polynomials through them polish the roots, and carry derivatives to them."""

    centre: Array
    half_width: Array
    size: int = field(metadata={"static": True})

    @property
    def nodes(self) -> Array:
        """(root, node)"""
        return self.centre[:, None] + self.half_width[:, None] * Axis(-1, 1, self.size).nodes

    @compiled_if_traced()
    def taylor(self, values: Array, position: Array) -> tuple[Array, Array, Array]:
        """The value, slope and half the curvature at complex positions, from values (..., root, node)."""
        coefficients = values @ np.linalg.inv(np.vander(Axis(-1, 1, self.size).nodes)).T
        x = (position - self.centre) / self.half_width
        value = slope = curvature = 0 * x
        for k in range(self.size):
            value, slope, curvature = value * x + coefficients[..., k], slope * x + value, curvature * x + slope
        return value, slope / self.half_width, curvature / self.half_width**2

    @compiled_if_traced()
    def polish(self, values: Array, position: Array) -> Array:
        """Newton steps. At a root, their derivative is that of the implicit-function theorem."""
        xp = namespace(values, position)
        for _ in range(3):
            value, slope, _ = self.taylor(values, position)
            is_simple = abs(value) < abs(slope) * self.half_width
            position = position - xp.where(is_simple, value, 0) / xp.where(is_simple, slope, 1)
        return position


def stencil_around(roots: list[Root], widest: float, low: Array, high: Array) -> tuple[Stencil, np.ndarray]:
    """A stencil that stays inside (low, high), and the roots' positions."""
    position = np.array([root.position for root in roots], complex)
    depth = np.abs(position.imag)
    half_width = np.minimum(np.maximum(widest, 2 * depth), [root.reach for root in roots])
    centre = np.clip(position.real, low + half_width, high - half_width)
    # An even size keeps the nodes off the root, where an amplitude's derivative loses its digits.
    return Stencil(centre, half_width, 12 if (depth > widest).any() else 4), position
