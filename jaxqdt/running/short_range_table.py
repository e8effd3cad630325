"""The short-range solution from a few propagations, interpolated in field and energy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.matching.mqdt import ShortRange
from jaxqdt.support.arrays import Array, constant, namespace
from jaxqdt.support.interpolation import Axis

_MARGIN = 2.0
_ALLOWED = 0.1  # times the accuracy: the largest error of a table that still serves


class ShortRangeTable(NamedTuple):
    axes: tuple[Axis, Axis]  # of field and energy
    values: ShortRange  # (field node x energy node, ...)

    def __call__(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> ShortRange:
        weights = node_weights(self.axes, field, energy)
        return ShortRange(*(namespace(weights, part).tensordot(weights, part, 1) for part in self.values))

    @property
    def errors(self) -> Float[Array, "2"]:
        """Of the interpolation along each axis, relative to the largest element."""
        cayley = constant(self.values.cayley).reshape(self.axes[0].size, self.axes[1].size, -1)
        errors = [_next_term(abs(axis.coefficients(cayley, i)).max(axis=(1, 2))) for i, axis in enumerate(self.axes)]
        return namespace(cayley).stack(errors) / abs(cayley).max()

    def serves(self, field: Array, energy: Array, accuracy: float) -> Bool[Array, "point"]:
        return self.axes[0].holds(field) & self.axes[1].holds(energy) & (self.errors.max() <= _ALLOWED * accuracy)


def _next_term(sizes: Float[Array, "term"]) -> Float[Array, ""]:
    """The first term that a series lacks. The largest of many elements falls off evenly, so it can be foreseen."""
    if len(sizes) == 1:
        return 0 * sizes[0]
    return _MARGIN * sizes[-1] * namespace(sizes).minimum(sizes[-1] / (sizes[-2] + 1e-300), 1.0)


def table_nodes(axes: tuple[Axis, Axis]) -> list[np.ndarray]:
    return [nodes.ravel() for nodes in np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")]


def node_weights(axes: tuple[Axis, Axis], field: Array, energy: Array) -> Float[Array, "point node"]:
    return (axes[0].weights(field)[:, :, None] * axes[1].weights(energy)[:, None]).reshape(len(field), -1)
