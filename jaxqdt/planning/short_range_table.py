"""The short-range solution from a few propagations, interpolated in field and energy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqdt.matching.mqdt import ShortRange
from jaxqdt.support.arrays import Array, known_value, namespace
from jaxqdt.support.interpolation import Axis

_MOST_NODES = 100


class ShortRangeTable(NamedTuple):
    field_axis: Axis
    energy_axis: Axis
    values: ShortRange  # (field node x energy node, ...)

    def __call__(self, field: Array, energy: Array) -> ShortRange:
        weights = self.field_axis.weights(field)[:, :, None] * self.energy_axis.weights(energy)[:, None]
        weights = weights.reshape(len(field), -1)
        return ShortRange(*(namespace(weights, part).tensordot(weights, part, 1) for part in self.values))


def tabulate(
    propagate: Callable[[Array, Array], ShortRange],
    ranges: tuple[tuple[float, float], ...],
    relative_spans: np.ndarray,
    tolerance: float,
    most_propagations: float,
) -> ShortRangeTable | None:
    """Add nodes until the last coefficients are within tolerance. None if that costs more than it may."""
    sizes = [
        _first_guess(span, tolerance) if low < high else 1
        for span, (low, high) in zip(relative_spans, ranges, strict=True)
    ]
    while np.prod(sizes) <= most_propagations and max(sizes) <= _MOST_NODES:
        axes = [Axis(*limits, size) for limits, size in zip(ranges, sizes, strict=True)]
        field, energy = (nodes.ravel() for nodes in np.meshgrid(*(axis.nodes for axis in axes), indexing="ij"))
        values = propagate(field, energy)
        cayley = np.reshape(known_value(values.cayley), (*sizes, -1))  # type: ignore[arg-type]
        errors = [axis.error(cayley, i).max() / np.abs(cayley).max() for i, axis in enumerate(axes)]
        if max(errors) <= tolerance:
            return ShortRangeTable(axes[0], axes[1], values)
        sizes = [size if error <= tolerance else size + size // 2 for size, error in zip(sizes, errors, strict=True)]
    return None


def _first_guess(relative_span: float, tolerance: float) -> int:
    convergence = np.arcsinh(0.65 / max(relative_span, 1e-100))
    return 2 + int(np.ceil(-1.2 * np.log(tolerance) / convergence))  # a spare node costs less than a second try
