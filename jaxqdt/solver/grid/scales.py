"""A coarse look at a problem, from which its radii and step lengths follow."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.solver.grid.inner_wall import LOG_STEP, inside_wall, presence_of
from jaxqdt.solver.grid.table_error import table_phase_error
from jaxqdt.solver.settings import Settings
from jaxqdt.support.limits import MAX_STEPS
from jaxqdt.systems.system import Hamiltonian

_FAR = 1e9
_NUDGE = 1e-9  # a relative change of r that a smooth W hardly feels, but that redraws its rounding errors
_NOISE = 1e-4  # the relative change of W under that nudge beyond which it is noise
_USABLE_SHARE = 0.8  # of a grid's steps; smoothing and padding take the rest


class Envelope(NamedTuple):
    """The largest asymptotic k^2 and kappa^2 that a grid must serve, and a typical field."""

    open_k2: float
    closed_k2: float
    field: float


@dataclass(frozen=True)
class Scales:
    r: np.ndarray  # from r_min outwards, in steps of LOG_STEP in ln r
    wavenumber: np.ndarray  # of the fastest oscillation at r
    decay_rate: np.ndarray  # of the fastest decay that must be followed at r
    r_min: float
    r_match: float
    r_max: float
    length_scale: float  # where the potential equals the kinetic energy of confinement: beta for an r^-6 tail
    coupled_outside: bool
    presence: np.ndarray | float = 1.0  # the share of a wave's square that the wall lets through to r
    doubt: float = 0.0  # radians by which the potential's tables leave a phase open


class _Scan(NamedTuple):
    """The potential from the innermost radius at which it can be evaluated."""

    r: np.ndarray
    radial: np.ndarray  # (r, t), times 2 mu
    lowest: np.ndarray  # eigenvalue of 2 mu W
    highest: np.ndarray
    fault: str  # what is wrong with W just inside r[0], if anything


@lru_cache(maxsize=64)
def _scan(hamiltonian: Hamiltonian, values: tuple[tuple[str, float], ...], r_start: float) -> _Scan:
    r = r_start * np.exp(np.arange(0, np.log(_FAR / r_start), LOG_STEP))

    def sampled(r: np.ndarray) -> np.ndarray:
        return 2 * hamiltonian.mass * np.asarray(hamiltonian.radial(dict(values), r))

    with np.errstate(over="ignore", invalid="ignore"):
        radial = sampled(r)
        is_finite = np.isfinite(radial).all(axis=1)
        is_faulty = ~is_finite
        if not hamiltonian.is_trusted:
            is_faulty |= _is_noise(r, radial, sampled(r * (1 + _NUDGE)))
    fault = ""
    if is_faulty.any():
        last = np.flatnonzero(is_faulty)[-1]
        fault = f"W is {'rounding noise' if is_finite[last] else 'not finite'} at r = {r[last]:.4g} bohr"
        if r[last] > _FAR / 2:
            start = r[np.flatnonzero(np.append(True, ~is_faulty[:last]))[-1]]
            raise InputError(
                f"W is not finite beyond r = {start:.4g} bohr. Write it in a form that does not overflow there, "
                "with exp(-r) in place of exp(r)."
            )
        r, radial = r[last + 1 :], radial[last + 1 :]
    if (
        hamiltonian.spin_spin
    ):  # the first two terms, singlet and triplet, are diagonal, and the rest are small additions
        spread = np.abs(radial[:, 2:]) @ np.linalg.norm(hamiltonian.couplings[2:], 2, axis=(1, 2))
        return _Scan(r, radial, radial[:, :2].min(axis=1) - spread, radial[:, :2].max(axis=1) + spread, fault)
    eigenvalues = np.linalg.eigvalsh(np.tensordot(radial, hamiltonian.couplings, 1))
    return _Scan(r, radial, eigenvalues[:, 0], eigenvalues[:, -1], fault)


def _is_noise(r: np.ndarray, radial: np.ndarray, nudged: np.ndarray) -> np.ndarray:
    """Where W has lost its digits by cancellation, as damped dispersion does near the origin."""
    jitter, size = np.abs(nudged - radial).max(axis=1), np.abs(radial).max(axis=1)
    size = np.maximum(size, np.append(size[1:], 0))  # so that a zero of W is not taken for noise
    is_first = r == r[0]  # a hard wall may sit exactly on a step
    return (jitter > _NOISE * size) & (jitter * r**2 > _NOISE) & ~is_first


def scales(
    hamiltonian: Hamiltonian, values: tuple[tuple[str, float], ...], envelope: Envelope, settings: Settings
) -> Scales:
    r_start = hamiltonian.r_start if hamiltonian.hard_wall else settings.r_min_bohr or hamiltonian.r_start
    scan = _scan(hamiltonian, values, r_start)
    if scan.r[-1] ** 2 * max(abs(scan.lowest[-1]), abs(scan.highest[-1])) > 1e-3:
        raise InputError(
            "W falls off more slowly than r^-3. Move constants into the thresholds; Coulomb tails are out."
        )
    if (hamiltonian.hard_wall or settings.r_min_bohr) and not scan.fault:
        first = 0
    else:
        first = inside_wall(scan.r, scan.lowest - envelope.open_k2, settings.accuracy, scan.fault)
    r, radial, lowest, highest = (part[first:] for part in scan[:4])
    r_min = float(r[0])

    strength = r**2 * np.maximum(np.abs(lowest), np.abs(highest))
    scale = max(_last(r, strength >= min(1.0, strength.max() / 2), r_min), 2 * r_min)
    tolerance = (settings.accuracy / 1e-6) ** 0.5
    # A tail slower than r^-6 is slow to reach the strict bound, and first order handles it well before then.
    too_strong = (strength > 1e-4 * tolerance) & ((r < 20 * scale / tolerance) | (strength > 2e-3 * tolerance))
    r_max = settings.r_max_bohr or max(_last(r, too_strong, r_min), 4 * scale, 1.5 * max(hamiltonian.joins, default=0))

    r_free = _uncoupled_from(hamiltonian, dict(values), envelope, r, radial, strength, settings.accuracy)
    if settings.r_match_bohr == "antinode":
        r_match = _outermost_antinode(hamiltonian, dict(values), envelope, r, radial)
    else:
        # Past a closed channel's turning point the short range would stop being smooth in field and energy.
        smooth_to = np.inf if settings.green is False else _last(r, -highest > envelope.closed_k2, r_min)
        farthest = min(scale / 2, smooth_to)
        # Matching at the origin itself would lose the count of levels to rounding.
        nearest = max(1.5 * r_min, min(scale / 20, envelope.closed_k2**-0.5))
        r_match = float(settings.r_match_bohr or max(min(max(r_free, scale / 5), farthest), nearest))
    r_max = r_max if settings.r_max_bohr else max(r_max, 3 * r_match)
    if not 1.2 * r_min < r_match < r_max / 1.5:
        raise InputError(
            f"the radii r_min = {r_min:.4g}, r_m = {r_match:.4g} and r_max = {r_max:.4g} bohr are out of order or too "
            "close. Keep r_m between 1.2 r_min and r_max / 1.5."
        )

    doubt = table_phase_error(hamiltonian, values, r_min, scale, envelope.open_k2, settings.accuracy)

    # Far out, a deeply closed channel is empty and its decay need not be followed.
    followed = r < 1.3 * max(r_match, min(r_free, 2 * scale))
    found = Scales(
        r=r,
        wavenumber=np.sqrt(np.maximum(-lowest, 0) + envelope.open_k2),
        decay_rate=np.sqrt(np.maximum(highest, 0) + followed * envelope.closed_k2),
        r_min=r_min,
        r_match=r_match,
        r_max=r_max,
        length_scale=scale,
        coupled_outside=len(hamiltonian.l) > 1 and (hamiltonian.spin_spin or r_free > r_match),
        presence=presence_of(lowest - envelope.open_k2, r * LOG_STEP),
        doubt=doubt,
    )
    _check_affordable(found, envelope, settings.phase_step)
    return found


def _last(r: np.ndarray, condition: np.ndarray, otherwise: float) -> float:
    return float(r[condition][-1] if condition.any() else otherwise)


def _check_affordable(found: Scales, envelope: Envelope, step: float) -> None:
    """Refuse a grid of too many steps, and name what asks for most of them."""
    lengths = np.where(found.r < found.r_max, found.r * LOG_STEP, 0)
    # A decay is followed with steps 2.5 times as long as those of a wave.
    steps = lengths @ np.hypot(found.wavenumber, found.decay_rate / 2.5) / step
    if steps < _USABLE_SHARE * MAX_STEPS:
        return
    free, closed = np.sqrt(envelope.open_k2), np.minimum(found.decay_rate, np.sqrt(envelope.closed_k2))
    causes = {
        f"the kinetic energy in the open channels is too high to follow out to {found.r_max:.4g} bohr. Lower the "
        "energy, or set a shorter r_max_bohr": lengths.sum() * free,
        "the well holds too many levels. Check that W is in hartree and bohr, and the mass in daltons": (
            lengths @ (found.wavenumber - free)
        ),
        "the depth, or the highest threshold, is too far from the well. Lower it": lengths @ closed / 2.5,
        f"W rises too steeply towards r = {found.r_min:.4g} bohr, where the softest channel still has a wave. Give "
        "every channel a wall, or give hard_wall_bohr": lengths @ (found.decay_rate - closed) / 2.5,
    }
    raise InputError(
        f"this needs about {steps / _USABLE_SHARE:.2g} steps, past the limit of {MAX_STEPS}, because "
        f"{max(causes, key=causes.__getitem__)}."
    )


def _asymptotic_couplings(hamiltonian: Hamiltonian, params: dict[str, float], field: float) -> np.ndarray:
    rotation = np.asarray(hamiltonian.asymptote(params, np.array(field)).rotation)
    return rotation.T @ hamiltonian.couplings @ rotation


def _uncoupled_from(
    hamiltonian: Hamiltonian,
    params: dict[str, float],
    envelope: Envelope,
    r: np.ndarray,
    radial: np.ndarray,
    strength: np.ndarray,
    accuracy: float,
) -> float:
    """The radius beyond which the coupling, spin-spin apart, adds a negligible phase."""
    terms = slice(0, -1 if hamiltonian.spin_spin else None)
    off_diagonal = _asymptotic_couplings(hamiltonian, params, envelope.field)[terms][
        :, *np.triu_indices(len(hamiltonian.l), 1)
    ]
    coupling = np.abs(radial[:, terms] @ off_diagonal).max(axis=1, initial=0)
    phase = coupling * r**2 * LOG_STEP / (2 * np.sqrt(1 + strength))
    return _last(r, np.cumsum(phase[::-1])[::-1] > 0.003 * accuracy, r[0])


def _outermost_antinode(
    hamiltonian: Hamiltonian, params: dict[str, float], envelope: Envelope, r: np.ndarray, radial: np.ndarray
) -> float:
    """The first maximum of the lowest closed channel's phi on the way in, a quarter of pi past its turning point."""
    thresholds = np.asarray(hamiltonian.asymptote(params, np.array(envelope.field)).thresholds)
    if not (thresholds > 0).any():
        raise InputError("no channel is closed, so there is no antinode to match at. Give r_m in bohr.")
    channel = np.argmin(np.where(thresholds > 0, thresholds, np.inf))
    curve = radial @ _asymptotic_couplings(hamiltonian, params, envelope.field)[:, channel, channel]
    k = np.sqrt(np.maximum(-curve - 2 * hamiltonian.mass * thresholds[channel], 0))
    phase = np.cumsum((k * r * LOG_STEP)[::-1])
    return float(np.interp(np.pi / 4, phase, r[::-1]))
