"""The scattering length's expansion about its poles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.roots.controls import Control
from jaxqdt.roots.stencils import Local, Stencils
from jaxqdt.support.arrays import AnyArray, constant, fused, namespace, ratio
from jaxqdt.support.tangents import with_derivatives_of
from jaxqdt.support.tracing import is_traced

_ROUNDING = 1e-12  # of the control's scale: how far rounding errors move a pole
_WORST_ROUNDING = 1e-9  # the same with room to spare, since a broad pole of lithium has 2e-11
_WIDER_STENCILS = (0.2, 2.0)  # half widths for a derivative, in units of the control's scale


class Poles(NamedTuple):
    """Near each, a = residue / (x - position) + background + background_slope (x - position)."""

    position: Complex[AnyArray, "pole"]
    residue: Complex[AnyArray, "pole"]
    background: Complex[AnyArray, "pole"]
    background_slope: Complex[AnyArray, "pole"]
    position_error: Float[AnyArray, "pole"]
    residue_error: Float[AnyArray, "pole"]
    is_found: Bool[AnyArray, "pole"]

    def of(self, index: np.ndarray | slice) -> "Poles":
        return Poles(*(part[index] for part in self))


def poles_near(control: Control, stencils: Stencils, guess: Complex[AnyArray, "pole"]) -> Poles:
    """The control has one line for each guess."""
    return expansion(stencils.polish(control.parts, guess), control.scale)


def differentiable(
    poles: Poles,
    control: Control,
    stencils: Stencils,
    guess: Complex[AnyArray, "pole"],
    reach: Float[np.ndarray, "pole"],
) -> Poles:
    """Poles that were found with no derivative attached, with the derivatives that the control carries.

    A background moves with its pole, so its derivative holds third differences of N and D, which rounding spoils on a
    narrow stencil. So each stencil is widened, within its reach, for as long as that leaves the expansion as it was.
    """
    if not is_traced(control.system, control.held):
        return poles
    held, last, half_width = control.without_derivatives(), poles, stencils.half_width
    is_same = np.ones(len(reach), bool)
    for widest in _WIDER_STENCILS:
        wider = replace(stencils, half_width=np.maximum(stencils.half_width, np.minimum(widest * control.scale, reach)))
        trial = poles_near(held, wider, guess)
        is_same = is_same & _differ_by_rounding(last, trial, half_width, control.scale)
        last, half_width = trial, namespace(is_same).where(is_same, wider.half_width, half_width)
    moving = poles_near(control, replace(stencils, half_width=half_width), guess)
    position, residue, background = with_derivatives_of(moving[:3], poles[:3])
    return poles._replace(position=position, residue=residue, background=background)


@fused()
def _differ_by_rounding(
    poles: Poles, others: Poles, half_width: Float[AnyArray, "pole"], scale: float
) -> Bool[AnyArray, "pole"]:
    """Each order of difference divides the errors of the first stencil by its half width."""
    blur = _WORST_ROUNDING * scale * (abs(poles.background) + abs(poles.residue) / half_width)
    return (abs(others.residue - poles.residue) < blur) & (
        abs(others.background - poles.background) < blur / half_width
    )


@fused()
def expansion(local: Local, scale: float) -> Poles:
    """The Laurent series of N / D, from the Taylor series of both at a zero of D."""
    (_, n0), (d1, n1), (d2, n2), (d3, _) = local.value, local.slope, local.second_term, local.third_term
    residue = n0 / d1
    background = (n1 - residue * d2) / d1
    background_slope = (n2 - residue * d3 - background * d2) / d1
    position_error = abs(local.last_term[0] / d1) + _ROUNDING * scale
    # What N and D have in common leaves the residue alone.
    own_error = abs(local.last_term[1] - background * local.last_term[0]) / abs(d1)
    residue_error = own_error + _ROUNDING * scale * abs(background)
    background_slope, position_error, residue_error = constant((background_slope, position_error, residue_error))
    return Poles(local.position, residue, background, background_slope, position_error, residue_error, local.is_found)


def width_of(poles: Poles) -> Float[AnyArray, "pole"]:
    return ratio(-poles.residue.real, poles.background.real)


def nearby_zero(poles: Poles) -> Float[AnyArray, "pole"]:
    """Where Re a would cross zero if the background stayed constant. Strong loss keeps it from doing so."""
    xp, width = namespace(poles), width_of(poles)
    discriminant = 1 - 4 * ratio(poles.position.imag, width) ** 2
    exists = discriminant > 0
    distance = xp.where(exists, width, 0) * (1 + xp.sqrt(xp.where(exists, discriminant, 1))) / 2
    return xp.where(exists, poles.position.real + distance, np.nan)


def wings(
    position: Complex[AnyArray, "pole"],
    residue: Complex[AnyArray, "pole"],
    counts: Bool[AnyArray, "pole other"],
    power: int = 1,
) -> Complex[AnyArray, "pole"]:
    """At each pole, the sum of residue / distance^power over those of the others that count."""
    xp, distance = namespace(position, residue), position[:, None] - position
    counts = counts & (distance != 0)
    return (xp.where(counts, residue, 0.0) / xp.where(counts, distance, 1.0) ** power).sum(axis=1)
