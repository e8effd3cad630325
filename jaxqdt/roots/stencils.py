"""Polishing roots whose places are roughly known, with polynomials through a few points around each.

Newton's steps on those polynomials also carry derivatives to a root: at the root, their derivative is that of the
implicit-function theorem.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.interpolation.axis import Axis
from jaxqdt.support.arrays import AnyArray, constant, fused, namespace, repeat

# Even numbers keep the nodes off the root, where an amplitude's derivative loses its digits.
NARROW_NODES, BROAD_NODES = 6, 16
_NEWTON_STEPS = 3
_APPROACH_STEPS = 4
_FARTHEST_STEP = 10.0  # half widths to which a polynomial is followed beyond its nodes
_APPROACHES = 2
# A root is found if it lies within so many half widths of its stencil's centre, and its last step was below this share.
_AMONG_NODES, _SETTLED_STEP = 1.5, 1e-3

Function = Callable[[Float[AnyArray, "node"], np.ndarray], Complex[AnyArray, "component node"]]


class Local(NamedTuple):
    """A root of the first component, and every component's Taylor series there."""

    position: Complex[AnyArray, "root"]
    value: Complex[AnyArray, "component root"]
    slope: Complex[AnyArray, "component root"]
    second_term: Complex[AnyArray, "component root"]
    third_term: Complex[AnyArray, "component root"]
    last_term: Complex[AnyArray, "component root"]  # of each series, which measures its error
    is_found: Bool[AnyArray, "root"]  # the root lies among its stencil's nodes


@dataclass(frozen=True, eq=False)
class Stencils:
    """The shape of the stencil of each root. Where it lies is left open."""

    half_width: Float[AnyArray, "root"]
    is_broad: Bool[np.ndarray, "root"]  # the root lies far from the real axis
    line: np.ndarray  # roots on one line repel each other while they are approached
    limits: tuple[float, float]  # which no node may pass

    def of(self, roots: np.ndarray) -> "Stencils":
        return Stencils(self.half_width[roots], self.is_broad[roots], self.line[roots], self.limits)

    def widened(self, narrow: float, factor: float) -> "Stencils":
        """Those of the half width `narrow`, which no branch point has cut short, made wider by a factor."""
        has_room = ~self.is_broad & (self.half_width >= narrow)
        return replace(self, half_width=np.where(has_room, factor, 1.0) * self.half_width)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.where(self.is_broad, BROAD_NODES, NARROW_NODES)

    @cached_property
    def owner(self) -> np.ndarray:
        """The root to which each node belongs."""
        return np.repeat(np.arange(len(self._sizes)), self._sizes)

    @cached_property
    def _offsets(self) -> np.ndarray:
        return np.concatenate([Axis(-1, 1, size).nodes for size in self._sizes]) * self.half_width[self.owner]

    @cached_property
    def _to_powers(self) -> tuple[np.ndarray, np.ndarray]:
        """For each root: its nodes, and the matrix from their values to the powers and the last Chebyshev term."""
        most, first = self._sizes.max(), np.cumsum(self._sizes) - self._sizes
        matrices = {}
        for size in set(self._sizes):
            axis, matrices[size] = Axis(-1, 1, size), np.zeros((most + 1, most))
            matrices[size][:size, :size] = np.linalg.inv(np.vander(axis.nodes, increasing=True))
            matrices[size][-1, :size] = axis.coefficients(np.eye(size))[-1]
        nodes = first[:, None] + np.minimum(np.arange(most), self._sizes[:, None] - 1)
        return nodes, np.stack([matrices[size] for size in self._sizes])

    def centres(self, position: Complex[AnyArray, "root"]) -> Float[AnyArray, "root"]:
        low, high = self.limits
        return namespace(position).clip(position.real, low + self.half_width, high - self.half_width)

    def _around(
        self, function: Function, position: AnyArray
    ) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray, AnyArray]:
        centre = self.centres(position)
        return function(centre[self.owner] + self._offsets, self.owner), *self._to_powers, centre, self.half_width

    def polish(self, function: Function, position: Complex[AnyArray, "root"]) -> Local:
        position = constant(position)
        return _polish(*self._around(function, position), position, self._sizes)

    def approach(self, function: Function, position: Complex[AnyArray, "root"]) -> Complex[AnyArray, "root"]:
        """Move a rough guess to the root. No derivative is carried."""
        same_line = (self.line[:, None] == self.line) & ~np.eye(len(self.line), dtype=bool)

        def step(position: AnyArray) -> AnyArray:
            return _approach(*self._around(function, position), position, same_line)

        return repeat(step, constant(position), _APPROACHES)


def _taylor(powers: AnyArray, x: AnyArray, half_width: AnyArray, count: int = 2) -> list[AnyArray]:
    """So many Taylor coefficients about x, by Horner's scheme."""
    terms = [0 * x] * count
    for k in reversed(range(powers.shape[-1])):
        terms = [term * x + lower for term, lower in zip(terms, [powers[..., k], *terms], strict=False)]
    return [term / half_width**order for order, term in enumerate(terms)]


@fused()
def _polish(
    values: AnyArray,
    nodes: AnyArray,
    to_powers: AnyArray,
    centre: AnyArray,
    half_width: AnyArray,
    position: AnyArray,
    sizes: AnyArray,
) -> Local:
    xp = namespace(values, position)
    terms = (to_powers * values[:, nodes][:, :, None]).sum(axis=-1)
    powers, last_term = terms[..., :-1], constant(terms[..., -1])
    for _ in range(_NEWTON_STEPS):
        value, slope = _taylor(powers[0], (position - centre) / half_width, half_width)
        is_simple = abs(value) < abs(slope) * half_width
        step = xp.where(is_simple, value, 0) / xp.where(is_simple, slope, 1)
        position = position - step
    x = (position - centre) / half_width
    off_axis = abs(constant(x).imag)
    growth = (off_axis + xp.sqrt(1 + off_axis**2)) ** sizes
    is_found = is_simple & (abs(x.real) < _AMONG_NODES) & (abs(step) < _SETTLED_STEP * half_width)
    value, slope, second_term, third_term = _taylor(powers, x, half_width, 4)
    return Local(position, value, slope, second_term, third_term, last_term * growth, is_found)


@fused()
def _approach(
    values: AnyArray,
    nodes: AnyArray,
    to_powers: AnyArray,
    centre: AnyArray,
    half_width: AnyArray,
    position: AnyArray,
    same_line: AnyArray,
) -> AnyArray:
    """Aberth's steps, in which the other roots are divided out, so that no two end on the same one."""
    xp = namespace(values, position)
    powers = (to_powers[:, :-1] * constant(values)[0, nodes][:, None]).sum(axis=-1)
    for _ in range(_APPROACH_STEPS):
        value, slope = _taylor(powers, (position - centre) / half_width, half_width)
        apart = position[:, None] - position
        repels = same_line & (apart != 0)
        others = (repels / xp.where(repels, apart, 1)).sum(axis=1)
        step = xp.nan_to_num(value / (slope - value * xp.where(position.imag == 0, others.real, others)))
        offset = position - step - centre
        position = centre + offset / xp.maximum(1, abs(offset) / (_FARTHEST_STEP * half_width))
    return position
