"""The zero of Re a that belongs to each pole.

A search for every zero would not say whose each is, and a broad pole's zero may lie far outside the range. Without its
own pole, a is nearly a straight line, so Newton's method goes to the right zero at once and steps over narrow poles.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.roots.conditions import WantedLength
from jaxqdt.roots.controls import Control
from jaxqdt.roots.poles import Poles, nearby_zero
from jaxqdt.roots.stencils import Stencils
from jaxqdt.support.arrays import AnyArray, constant, namespace, repeat

# In units of the control's scale.
_NARROW = 1e-3  # below this width, the zero lies at the pole plus the width to all the digits that matter
_BROAD = 10.0  # a farther zero gets no longer step in its difference
_DIFFERENCE = 1e-4  # of the zero's distance from its pole: half the step of the difference
_SETTLED = 3.0  # half steps, below which Newton's step is the last
_SOUGHT = (0.02, 3.0)  # between these multiples of its expected distance from the pole
_STENCIL = 20.0  # half steps: half the width of the stencil that polishes a zero
_SEARCH_STEPS, _FOLLOWING_STEPS = 10, 2


class Zeros(NamedTuple):
    """Those that lie too far from their poles for the expansion."""

    pole: np.ndarray  # the index of each one's pole
    position: np.ndarray  # NaN if it was not found
    half_step: np.ndarray

    @classmethod
    def none(cls) -> "Zeros":
        return cls(np.zeros(0, int), np.zeros(0), np.zeros(0))

    @property
    def half_width(self) -> np.ndarray:
        return _STENCIL * self.half_step


def find_zeros(control: Control, poles: Poles) -> Zeros:
    """A zero lies on the side that the width points to, and not far past it."""
    with np.errstate(invalid="ignore"):
        distance = nearby_zero(poles) - poles.position.real
        index = np.flatnonzero(np.abs(distance) > _NARROW * control.scale)
    pole, distance = poles.position.real[index], distance[index]
    half_step = _DIFFERENCE * np.minimum(np.abs(distance), _BROAD * control.scale)
    ends = np.clip(np.sort(pole + np.outer(_SOUGHT, distance), axis=0), *control.allowed_beside(pole, 2 * half_step))

    def step(x: np.ndarray, is_active: np.ndarray) -> np.ndarray:
        change, active = np.zeros(len(x)), np.flatnonzero(is_active)
        for own, serving in control.reaching(x[active], half_step[active]) if active.size else []:
            these = active[own]
            change[these] = _newton_step(serving, x[these], pole[these], half_step[these])
        return change

    zero, is_found = _converge(step, np.clip(pole + distance, *ends), ends, half_step, _SEARCH_STEPS)
    return Zeros(index, np.where(is_found, zero, np.nan), half_step)


def starting_points(
    zeros: Zeros, planned: Float[AnyArray, "pole"], present: Float[AnyArray, "pole"]
) -> Float[AnyArray, "zero"]:
    """Each zero at its old distance from its pole, or somewhere harmless if it was not found."""
    distance = np.where(np.isfinite(zeros.position), zeros.position - planned[zeros.pole], 2 * zeros.half_width)
    return present[zeros.pole] + distance


def follow_zeros(
    control: Control, zeros: Zeros, start: Float[AnyArray, "zero"], poles: Float[AnyArray, "pole"], has_moved: bool
) -> Float[AnyArray, "zero"]:
    """With derivatives, which the polishing carries. A zero that was not found before stays NaN."""
    zero, pole, half_step = start, poles[zeros.pole], zeros.half_step
    if has_moved:
        fixed, anywhere = control.without_derivatives(), (-np.inf, np.inf)
        zero, _ = _converge(
            lambda x, _: _newton_step(fixed, x, pole, half_step), start, anywhere, half_step, _FOLLOWING_STEPS
        )
    stencils = Stencils(zeros.half_width, half_step < 0, zeros.pole, control.limits)
    local = stencils.polish(control.condition(WantedLength(0.0, is_lossy=True)), zero + 0j)
    return namespace(local).where(np.isfinite(zeros.position) & local.is_found, local.position.real, np.nan)


def _converge(
    step: Callable[[AnyArray, AnyArray], AnyArray], start: AnyArray, ends: AnyArray, half_step: np.ndarray, most: int
) -> tuple[Float[AnyArray, "zero"], Bool[AnyArray, "zero"]]:
    def advance(state: tuple[AnyArray, AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray, AnyArray]:
        x, is_active, is_found = state
        change = step(x, is_active)
        xp, is_settled = namespace(x, change), is_active & (abs(change) < _SETTLED * half_step)
        moved = xp.where(is_active & xp.isfinite(change), xp.clip(x + change, *ends), x)
        return moved, ~is_settled & (moved != x), is_found | is_settled

    zero, _, is_found = repeat(advance, (start, np.ones(len(start), bool), np.zeros(len(start), bool)), most)
    return zero, is_found


def _newton_step(control: Control, x: AnyArray, pole: AnyArray, half_step: np.ndarray) -> Float[AnyArray, "zero"]:
    nodes = constant(x)[:, None] + half_step[:, None] * np.array([-1, 1])
    denominator, numerator = control.parts(nodes.ravel(), np.repeat(np.arange(len(half_step)), 2))
    below, above = ((numerator / denominator).real.reshape(-1, 2) * (nodes - constant(pole)[:, None])).T
    return -half_step * (above + below) / constant(above - below)
