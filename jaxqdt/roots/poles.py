"""The scattering length's expansion about its poles, and the zeros that belong to them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.roots.conditions import along_field, length_parts
from jaxqdt.roots.stencils import Local, Stencils
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import Array, constant, fused, namespace, ratio

_ROUNDING_G = 1e-12  # how far rounding errors move a pole


class Poles(NamedTuple):
    """Near each, a = background + residue / (B - position)."""

    position: Complex[Array, "pole"]
    residue: Complex[Array, "pole"]
    background: Complex[Array, "pole"]
    position_error: Float[Array, "pole"]
    residue_error: Float[Array, "pole"]
    is_found: Bool[Array, "pole"]


def expand(solver: Solver, stencils: Stencils, guess: Complex[Array, "pole"], energy: Array) -> Poles:
    return _expansion(stencils.polish(along_field(solver, energy), guess))


@fused()
def _expansion(local: Local) -> Poles:
    (_, top), (slope, top_slope), (curvature, _) = local.value, local.slope, local.half_curvature
    background = (top_slope - top * curvature / slope) / slope
    # What the numerator and the denominator have in common leaves the residue alone.
    own_error = abs(local.last_term[1] - background * local.last_term[0]) / abs(slope)
    position_error, residue_error = (
        abs(local.last_term[0] / slope) + _ROUNDING_G,
        own_error + _ROUNDING_G * abs(background),
    )
    return Poles(
        local.position, top / slope, background, constant(position_error), constant(residue_error), local.is_found
    )


def nearby_zero(poles: Poles) -> Float[Array, "pole"]:
    """Where Re a would cross zero if the expansion held that far. Strong loss keeps it from doing so."""
    xp, width = namespace(poles), ratio(-poles.residue.real, poles.background.real)
    discriminant = 1 - 4 * ratio(poles.position.imag, width) ** 2
    exists = discriminant > 0
    distance = xp.where(exists, width, 0) * (1 + xp.sqrt(xp.where(exists, discriminant, 1))) / 2
    return xp.where(exists, poles.position.real + distance, np.nan)


def step_to_zero(solver: Solver, field: Array, pole: Array, half_step: Array, energy: Array) -> Float[Array, "zero"]:
    """Newton's step towards a zero of Re a. Without its own pole, a is nearly a straight line."""
    nodes = constant(field)[:, None] + half_step[:, None] * np.array([-1, 1])
    denominator, numerator = length_parts(solver, nodes.ravel(), energy)
    below, above = ((numerator / denominator).real.reshape(-1, 2) * (nodes - constant(pole)[:, None])).T
    return -half_step * (above + below) / constant(above - below)
