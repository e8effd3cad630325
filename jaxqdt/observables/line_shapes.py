"""What is reported of a pole along any control: a = a_bg - strength / (x - x0 + i gamma / 2)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqdt.roots.following import Followed
from jaxqdt.roots.found import FoundPoles
from jaxqdt.roots.poles import Poles, nearby_zero, wings
from jaxqdt.roots.resonance_search import CONVERGED, has_converged_strength, has_steady_background
from jaxqdt.support.arrays import AnyArray, constant, fused, namespace, overwrite, ratio

_OVERLAP = 3.0  # widths, within which two poles share a background
_ZERO_BEARS_OUT = 2.0  # the factor within which the true zero's distance from the pole confirms a width


class LineShapes(NamedTuple):
    """NaN where an entry has no meaning or has not converged."""

    width: Float[AnyArray, "pole"]
    a_bg: Float[AnyArray, "pole"]
    strength: Float[AnyArray, "pole"]
    zero: Float[AnyArray, "pole"]
    gamma: Float[AnyArray, "pole"]
    a_res: Float[AnyArray, "pole"]
    width_ok: Bool[AnyArray, "pole"]
    a_common: Float[AnyArray, "pole"]
    width_common: Float[AnyArray, "pole"]


def as_found(found: FoundPoles) -> Followed:
    return Followed(found.poles, found.zeros.position, np.ones(len(found.poles.position), bool))


def line_shapes(found: FoundPoles, followed: Followed, volumes: tuple[Poles, Poles] | None = None) -> LineShapes:
    """`volumes` are the planned and the present expansions that stand in for those of a, if it has no limit."""
    # The plan's own numbers decide which cells are given, so that the same ones are for every parameter.
    (planned, poles), xp = volumes or (found.poles, followed.poles), namespace(followed.poles)
    has_length = found.solver.hamiltonian.has_length(found.energy)
    has_background = poles.is_found if volumes else np.full(len(planned.position), has_length)
    has_residue = has_background & (planned.residue_error < CONVERGED * np.abs(planned.residue))
    has_strength = has_background & has_converged_strength(planned)
    has_gamma = found.poles.position_error < CONVERGED * np.abs(found.poles.position.imag)

    strength = xp.where(has_strength, -poles.residue.real, np.nan)
    a_bg = xp.where(has_background, poles.background.real, np.nan)
    width = ratio(strength, a_bg)
    gamma = xp.where(has_gamma, 2 * abs(xp.where(has_gamma, followed.poles.position.imag, 1.0)), np.nan)
    is_resonant = has_residue & has_length
    a_res = ratio(2 * abs(xp.where(is_resonant, poles.residue, 1.0)), xp.where(is_resonant, gamma, np.nan))
    zero = overwrite(xp.where(has_strength & has_length, nearby_zero(poles), np.nan), found.zeros.pole, followed.zeros)

    overlaps, strongest = _overlapping(planned, has_length or volumes is not None)
    is_shared = has_background & _share_one_background(planned, overlaps, strongest)
    a_common = xp.where(is_shared, _common_background(poles, overlaps, strongest, followed.ok), np.nan)
    width_ok = _describes_the_curve(*constant((poles, width, zero))) & followed.ok
    return LineShapes(width, a_bg, strength, zero, gamma, a_res, width_ok, a_common, ratio(strength, a_common))


def _without_wings(poles: Poles, others: Bool[AnyArray, "*pole other"]) -> Float[AnyArray, "pole"]:
    """Each pole's background, less the wings of these others."""
    return (poles.background - wings(poles.position, poles.residue, others)).real


def _overlapping(poles: Poles, has_residues: bool) -> tuple[Bool[np.ndarray, "pole other"], Int[np.ndarray, "pole"]]:
    """Which poles overlap, and for each the strongest of those and itself that has a steady background."""
    counts, itself = has_converged_strength(poles) & has_residues, np.eye(len(poles.position), dtype=bool)
    strength = np.where(counts, np.abs(poles.residue.real), 0.0)
    width = np.nan_to_num(ratio(strength, np.abs(_without_wings(poles, counts))))
    overlaps = counts & (np.abs(poles.position[:, None] - poles.position) < _OVERLAP * np.maximum.outer(width, width))
    return overlaps, np.where((overlaps | itself) & has_steady_background(poles), strength, itself - 2.0).argmax(axis=1)


def _share_one_background(
    poles: Poles, overlaps: Bool[np.ndarray, "pole other"], strongest: Int[np.ndarray, "pole"]
) -> Bool[np.ndarray, "pole"]:
    """Not if, from one pole of a group to another, what is left without the wings changes by more than itself."""
    bare = _without_wings(poles, overlaps)
    common = bare[strongest, None]
    return ~(overlaps & (np.abs(bare - common) > np.abs(common))).any(axis=1)


@fused()
def _common_background(
    poles: Poles, overlaps: Bool[AnyArray, "pole other"], strongest: Int[AnyArray, "pole"], ok: Bool[AnyArray, "pole"]
) -> Float[AnyArray, "pole"]:
    """That of the strongest pole of a group, less the wings of the others. It needs them all to have been followed."""
    xp = namespace(poles, ok)
    bare = _without_wings(poles._replace(position=xp.where(ok, poles.position, 0.0)), overlaps & ok)
    return xp.where(ok & (ok | ~overlaps).all(axis=1), bare, np.nan)[strongest]


@fused()
def _describes_the_curve(poles: Poles, width: AnyArray, zero: AnyArray) -> Bool[AnyArray, "pole"]:
    """A narrow neighbour can tilt the background at the pole alone, so the true zero has the last word."""
    share = ratio(zero - poles.position.real, width)
    is_borne_out = (share > 1 / _ZERO_BEARS_OUT) & (share < _ZERO_BEARS_OUT)
    return namespace(width).isfinite(width) & (has_steady_background(poles) | is_borne_out)
