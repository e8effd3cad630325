"""A coarse look at a problem, from which its radii and step lengths follow."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxqdt.channels.system import Structure
from jaxqdt.errors import InputError
from jaxqdt.propagation.settings import Settings

LOG_STEP = 0.02
_FAR = 1e9


class Envelope(NamedTuple):
    """The largest asymptotic k^2 and kappa^2 that a grid must serve, and a typical field."""

    open_k2: float
    closed_k2: float
    field: float


@dataclass(frozen=True)
class Survey:
    r: np.ndarray
    wavenumber: np.ndarray  # of the fastest oscillation at r
    decay_rate: np.ndarray  # of the fastest decay that must be followed at r
    r_min: float
    r_match: float
    r_max: float
    length_scale: float  # where the potential equals the kinetic energy of confinement: beta for an r^-6 tail
    coupled_outside: bool


@lru_cache(maxsize=64)
def _extremes(structure: Structure, values: tuple[tuple[str, float], ...], r_start: float) -> tuple[np.ndarray, ...]:
    """Radii, the radial factors times 2 mu, and the lowest and highest eigenvalue of 2 mu W."""
    r = r_start * np.exp(np.arange(0, np.log(_FAR / r_start), LOG_STEP))
    with np.errstate(over="ignore", invalid="ignore"):
        radial = 2 * structure.mass * np.asarray(structure.radial(dict(values), r))
    finite = np.isfinite(radial).all(axis=1)
    if not finite.all():
        last = np.flatnonzero(~finite)[-1]
        # An overflow deep inside the wall is harmless, and is told from a fault by the wall that follows it.
        if last + 1 == len(r) or r[last + 1] ** 2 * np.abs(radial[last + 1]).max() < 1e12:
            raise InputError(f"W is not finite at r = {r[last]:.4g} bohr. It must be finite from the wall outwards.")
        r, radial = r[last + 1 :], radial[last + 1 :]
    if structure.spin_spin:  # the first two terms, singlet and triplet, are diagonal, and the rest are small additions
        spread = np.abs(radial[:, 2:]) @ np.linalg.norm(structure.couplings[2:], 2, axis=(1, 2))
        return r, radial, radial[:, :2].min(axis=1) - spread, radial[:, :2].max(axis=1) + spread
    eigenvalues = np.linalg.eigvalsh(np.tensordot(radial, structure.couplings, 1))
    return r, radial, eigenvalues[:, 0], eigenvalues[:, -1]


def survey(
    structure: Structure, values: tuple[tuple[str, float], ...], envelope: Envelope, settings: Settings
) -> Survey:
    r_start = structure.r_start if structure.hard_wall else settings.r_min_bohr or structure.r_start
    r, radial, lowest, highest = _extremes(structure, values, r_start)
    if structure.hard_wall or settings.r_min_bohr:
        r_min = r[0]
    else:
        r_min = _inside_wall(r, lowest - envelope.open_k2, settings.accuracy)

    strength = r**2 * np.maximum(np.abs(lowest), np.abs(highest))
    if strength[-1] > 1e-3:
        raise InputError(
            "W falls off more slowly than r^-3. Move constants into the thresholds; Coulomb tails are out."
        )
    scale = max(_last(r, strength >= min(1.0, strength.max() / 2), r_min), 2 * r_min)
    tolerance = (settings.accuracy / 1e-6) ** 0.5
    # A tail slower than r^-6 is slow to reach the strict bound, and first order handles it well before then.
    too_strong = (strength > 1e-4 * tolerance) & ((r < 20 * scale / tolerance) | (strength > 2e-3 * tolerance))
    r_max = settings.r_max_bohr or max(_last(r, too_strong, r_min), 4 * scale, 1.5 * max(structure.joins, default=0))

    r_free = _uncoupled_from(structure, dict(values), envelope, r, radial, strength, settings.accuracy)
    if settings.r_match_bohr == "antinode":
        r_match = _outermost_antinode(structure, dict(values), envelope, r, radial)
    else:
        # Past a closed channel's turning point the short range would stop being smooth in field and energy.
        smooth_to = np.inf if settings.green is False else _last(r, -highest > envelope.closed_k2, r_min)
        farthest = min(scale / 2, smooth_to)
        r_match = float(settings.r_match_bohr or max(min(max(r_free, scale / 5), farthest), 1.5 * r_min))
    r_max = r_max if settings.r_max_bohr else max(r_max, 3 * r_match)
    if not 1.2 * r_min < r_match < r_max / 1.5:
        raise InputError(
            f"the radii r_min = {r_min:.4g}, r_m = {r_match:.4g} and r_max = {r_max:.4g} bohr are out of order or too "
            "close. Keep r_m between 1.2 r_min and r_max / 1.5."
        )

    # Far out, a deeply closed channel is empty and its decay need not be followed.
    followed = r < 1.3 * max(r_match, min(r_free, 2 * scale))
    return Survey(
        r=r,
        wavenumber=np.sqrt(np.maximum(-lowest, 0) + envelope.open_k2),
        decay_rate=np.sqrt(np.maximum(highest, 0) + followed * envelope.closed_k2),
        r_min=r_min,
        r_match=r_match,
        r_max=r_max,
        length_scale=scale,
        coupled_outside=len(structure.l) > 1 and (structure.spin_spin or r_free > r_match),
    )


def _last(r: np.ndarray, condition: np.ndarray, otherwise: float) -> float:
    return float(r[condition][-1] if condition.any() else otherwise)


def _inside_wall(r: np.ndarray, kappa2: np.ndarray, accuracy: float) -> float:
    """Where the wavefunction has died away under the wall."""
    allowed = np.flatnonzero(kappa2 <= 0)
    turning = allowed[0] if allowed.size else len(r) - 1
    depth = np.cumsum((np.sqrt(kappa2[:turning]) * r[:turning] * LOG_STEP)[::-1])[::-1]
    deep_enough = np.flatnonzero(depth > 8 - np.log(accuracy) / 2)
    if deep_enough.size:
        return float(r[max(deep_enough[-1] - 1, 0)])
    if r[0] ** 2 * abs(kappa2[0]) > 1e-4 and not (depth.size and depth[0] > 10):
        raise InputError("the potential has no inner wall high enough at this energy. Add one, or give a hard wall.")
    return float(r[0])


def _asymptotic_couplings(structure: Structure, params: dict[str, float], field: float) -> np.ndarray:
    rotation = np.asarray(structure.frame(params, np.array(field)).rotation)
    return rotation.T @ structure.couplings @ rotation


def _uncoupled_from(
    structure: Structure,
    params: dict[str, float],
    envelope: Envelope,
    r: np.ndarray,
    radial: np.ndarray,
    strength: np.ndarray,
    accuracy: float,
) -> float:
    """The radius beyond which the coupling, spin-spin apart, adds a negligible phase."""
    terms = slice(0, -1 if structure.spin_spin else None)
    off_diagonal = _asymptotic_couplings(structure, params, envelope.field)[terms][
        :, *np.triu_indices(len(structure.l), 1)
    ]
    coupling = np.abs(radial[:, terms] @ off_diagonal).max(axis=1, initial=0)
    phase = coupling * r**2 * LOG_STEP / (2 * np.sqrt(1 + strength))
    return _last(r, np.cumsum(phase[::-1])[::-1] > 0.003 * accuracy, r[0])


def _outermost_antinode(
    structure: Structure, params: dict[str, float], envelope: Envelope, r: np.ndarray, radial: np.ndarray
) -> float:
    """The first maximum of the lowest closed channel's phi on the way in, a quarter of pi past its turning point."""
    thresholds = np.asarray(structure.frame(params, np.array(envelope.field)).thresholds)
    if not (thresholds > 0).any():
        raise InputError("no channel is closed, so there is no antinode to match at. Give r_m in bohr.")
    channel = np.argmin(np.where(thresholds > 0, thresholds, np.inf))
    curve = radial @ _asymptotic_couplings(structure, params, envelope.field)[:, channel, channel]
    k = np.sqrt(np.maximum(-curve - 2 * structure.mass * thresholds[channel], 0))
    phase = np.cumsum((k * r * LOG_STEP)[::-1])
    return float(np.interp(np.pi / 4, phase, r[::-1]))
