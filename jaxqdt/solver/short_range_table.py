"""The short-range solution from a few propagations, interpolated in field and energy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.interpolation.adaptive import interpolate, nodes_of
from jaxqdt.interpolation.axis import Axis
from jaxqdt.solver.matching.mqdt import InnerSolution
from jaxqdt.solver.matching.rmatrix import TYPICAL_PHASE
from jaxqdt.support.arrays import AnyArray, constant, namespace

_MARGIN = 2.0
_ALLOWED = 0.1  # times the accuracy: the largest error of a table that still serves
_FEW = 3  # nodes, whose last coefficient is the phase's own slope or curvature and shows no step
_STEP_IN_PHASE = 0.03  # a slip of one turn leaves at least twice this in the last coefficient of 100 nodes


class ShortRangeTable(NamedTuple):
    axes: tuple[Axis, Axis]  # of field and energy
    values: InnerSolution  # (field node x energy node, ...)

    def __call__(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> InnerSolution:
        return interpolate(self.axes, self.values, field, energy)

    @property
    def errors(self) -> Float[AnyArray, "2"]:
        """Of the interpolation along each axis, relative to the largest element."""
        cayley = constant(self.values.cayley).reshape(self.axes[0].size, self.axes[1].size, -1)
        errors = [_next_term(abs(axis.coefficients(cayley, i)).max(axis=(1, 2))) for i, axis in enumerate(self.axes)]
        return namespace(cayley).stack(errors) / abs(cayley).max() + self._has_slipped()

    def unwound(self) -> "ShortRangeTable":
        """With the whole turns taken out by which the phase slips from one node to the next."""
        xp, shape, size = namespace(self.values), (self.axes[0].size, self.axes[1].size), self.values.cayley.shape[-1]
        cayley, phase = constant(self.values)
        s, phase = (np.eye(size) - 2j * TYPICAL_PHASE * cayley).reshape(*shape, size, size), phase.reshape(shape)
        slips = _slips(s[:, :1].swapaxes(0, 1), phase[:, :1].T).T + _slips(s, phase)
        slips = xp.ravel(slips) - xp.sort(xp.ravel(slips))[slips.size // 2]  # most nodes have not slipped
        unwound = self.values.phase - 2 * np.pi * slips
        return self._replace(values=self.values._replace(phase=unwound))

    def _has_slipped(self) -> Bool[AnyArray, "2"]:
        """Along each axis, whether the phase still has a step, as it may if the nodes lie too far apart."""
        phase = constant(self.values.phase).reshape(self.axes[0].size, self.axes[1].size)
        last = [abs(axis.coefficients(phase, i)[-1]).max() * (axis.size > _FEW) for i, axis in enumerate(self.axes)]
        return namespace(phase).stack(last) > _STEP_IN_PHASE

    def serves(self, field: AnyArray, energy: AnyArray, accuracy: float) -> Bool[AnyArray, "point"]:
        return self.axes[0].holds(field) & self.axes[1].holds(energy) & (self.errors.max() <= _ALLOWED * accuracy)


def _slips(
    s: Complex[AnyArray, "row node basis basis"], phase: Float[AnyArray, "row node"]
) -> Float[AnyArray, "row node"]:
    """In turns, since the first node of each row. The phase moves by minus half the eigenphases of the unitary s."""
    xp = namespace(s)
    change = s[:, :-1].conj().swapaxes(-1, -2) @ s[:, 1:]
    sines = xp.trace(change, axis1=-2, axis2=-1).imag
    double_sines = (change * change.swapaxes(-1, -2)).sum(axis=(-1, -2)).imag
    angles = 4 / 3 * sines - double_sines / 6  # the sum of the eigenphases, to fourth order
    slips = xp.round((xp.diff(phase, axis=1) + angles / 2) / (2 * np.pi))
    return xp.pad(xp.cumsum(slips, axis=1), ((0, 0), (1, 0)))


def _next_term(sizes: Float[AnyArray, "term"]) -> Float[AnyArray, ""]:
    """The first term that a series lacks. The largest of many elements falls off evenly, so it can be foreseen."""
    if len(sizes) == 1:
        return 0 * sizes[0]
    return _MARGIN * sizes[-1] * namespace(sizes).minimum(sizes[-1] / (sizes[-2] + 1e-300), 1.0)


def table_nodes(axes: tuple[Axis, Axis]) -> list[np.ndarray]:
    return list(nodes_of(axes).coordinates.T)
