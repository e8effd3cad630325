"""A coarse look at a problem, from which its radii and step lengths follow."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxqdt.errors import InputError
from jaxqdt.solver.grid.core import Core, core_of, inside_core
from jaxqdt.solver.grid.inner_wall import LOG_STEP, inside_wall, presence_of
from jaxqdt.solver.grid.table_error import table_phase_error
from jaxqdt.solver.settings import Settings
from jaxqdt.support.limits import MAX_STEPS
from jaxqdt.systems.boundary import InnerBoundary
from jaxqdt.systems.hamiltonian import Hamiltonian

_FAR = 1e9
_NUDGE = 1e-9  # a relative change of r that a smooth W hardly feels, but that redraws its rounding errors
_NOISE = 1e-4  # the relative change of W under that nudge beyond which it is noise
_ELEMENTS_AT_ONCE = 4_000_000
_FREE_PHASE = 30.0  # k r beyond which a wave averages over the potential
_STRONG_TAIL = 0.2  # the dipolar length, over the range of the potential
_USABLE_SHARE = 0.8  # of a grid's steps; smoothing and padding take the rest


class Envelope(NamedTuple):
    """The largest asymptotic k^2 and kappa^2 that a grid must serve, and a typical field."""

    open_k2: float
    closed_k2: float
    field: float
    slowest_k2: float = 0.0  # of the entrance
    slowest_exit_k2: float = 0.0  # of the channels that lie below it, or zero if there may be none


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
    table_error: float = 0.0  # radians by which the potential's tables leave a phase open
    core: Core | None = None
    has_strong_tail: bool = False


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
        return 2 * hamiltonian.reduced_mass(dict(values)) * np.asarray(hamiltonian.radial(dict(values), r))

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
    return _Scan(r, radial, *eigenvalue_range(hamiltonian, radial, hamiltonian.matrices(dict(values))), fault)


def eigenvalue_range(
    hamiltonian: Hamiltonian, radial: Inexact[np.ndarray, "r t"], matrices: Float[np.ndarray, "t basis basis"]
) -> tuple[Float[np.ndarray, "r"], Float[np.ndarray, "r"]]:
    """Of 2 mu W. An imaginary part lowers the lowest, since it too shortens the wavelength."""
    is_curve, decay = hamiltonian.is_diagonal, np.abs(radial.imag) @ np.abs(matrices).max(axis=(1, 2))
    curves = np.diagonal(matrices[is_curve], axis1=1, axis2=2)
    if hamiltonian.is_trusted or ((~is_curve).sum() < 2 and not np.ptp(curves, axis=1).any()):
        # Weyl's bounds. They are tight for weak couplings, and for one coupling beside a common curve.
        diagonal = radial.real[:, is_curve] @ curves
        shifts = radial.real[:, ~is_curve, None] * np.linalg.eigvalsh(matrices[~is_curve])[:, [0, -1]]
        lowest, highest = (
            diagonal.min(axis=1) + shifts.min(axis=2).sum(axis=1),
            diagonal.max(axis=1) + shifts.max(axis=2).sum(axis=1),
        )
    else:
        slabs = np.array_split(radial.real, 1 + radial.shape[0] * matrices[0].size // _ELEMENTS_AT_ONCE)
        lowest, highest = np.vstack(
            [np.linalg.eigvalsh(np.tensordot(slab, matrices, 1))[:, [0, -1]] for slab in slabs]
        ).T
    return np.where(lowest > 0, lowest, lowest - decay), np.where(lowest > 0, highest + decay, highest)


def _is_noise(r: np.ndarray, radial: np.ndarray, nudged: np.ndarray) -> np.ndarray:
    """Where W has lost its digits by cancellation, as damped dispersion does near the origin."""
    jitter, size = np.abs(nudged - radial).max(axis=1), np.abs(radial).max(axis=1)
    size = np.maximum(size, np.append(size[1:], 0))  # so that a zero of W is not taken for noise
    is_first = r == r[0]  # a hard wall may sit exactly on a step
    return (jitter > _NOISE * size) & (jitter * r**2 > _NOISE) & ~is_first


def scales(
    hamiltonian: Hamiltonian, values: tuple[tuple[str, float], ...], envelope: Envelope, settings: Settings
) -> Scales:
    absorbs = hamiltonian.boundary is InnerBoundary.SHORT_RANGE
    r_start = hamiltonian.r_start if hamiltonian.hard_wall else settings.r_min_bohr or hamiltonian.r_start
    scan = _scan(hamiltonian, values, r_start)
    if scan.r[-1] ** 2 * max(abs(scan.lowest[-1]), abs(scan.highest[-1])) > 1e-3:
        raise InputError(
            "W falls off more slowly than r^-3. Move constants into the thresholds; Coulomb tails are out."
        )
    if (hamiltonian.hard_wall or settings.r_min_bohr) and not scan.fault:
        first = 0
    elif absorbs:
        closed = envelope.closed_k2 + hamiltonian.l.max() * (hamiltonian.l.max() + 1) / scan.r**2
        first = inside_core(scan.r, -scan.lowest, -scan.highest, closed, envelope.open_k2, settings.accuracy)
    else:
        first = inside_wall(scan.r, scan.lowest - envelope.open_k2, settings.accuracy, scan.fault)
    r, radial, lowest, highest = (part[first:] for part in scan[:4])
    r_min = float(r[0])

    strength = r**2 * np.maximum(np.abs(lowest), np.abs(highest))
    scale = max(_last(r, (strength >= min(1.0, strength.max() / 2)) & (strength > 0), r_min), 2 * r_min)
    r_max = settings.r_max_bohr or _outer_radius(hamiltonian, envelope, r, strength, scale, settings.accuracy)
    dipolar_length = strength[-1] * r[-1] if hamiltonian.has_dipolar_tail else 0.0

    r_free = _uncoupled_from(hamiltonian, dict(values), envelope, r, radial, strength, settings.accuracy)
    if settings.r_match_bohr == "antinode":
        r_match = _outermost_antinode(hamiltonian, dict(values), envelope, r, radial)
    else:
        # Past a closed channel's turning point the short range would stop being smooth in field and energy.
        smooth_to = np.inf if settings.green is False else _last(r, -highest > envelope.closed_k2, r_min)
        farthest = min(scale / 2, smooth_to)
        # Matching at the origin itself would lose the count of levels to rounding.
        # And sectors gain nothing on Numerov's steps while the coupling sets the wavelength.
        coupling_rules_to = (
            _last(r, highest - lowest > envelope.open_k2, np.inf) if envelope.slowest_exit_k2 else np.inf
        )
        nearest = max(1.5 * r_min, min(scale / 20, envelope.closed_k2**-0.5, coupling_rules_to))
        r_match = float(settings.r_match_bohr or max(min(max(r_free, scale / 5), farthest), nearest))
    r_max = r_max if settings.r_max_bohr else max(r_max, 3 * r_match)
    if not 1.2 * r_min < r_match < r_max / 1.5:
        raise InputError(
            f"the radii r_min = {r_min:.4g}, r_m = {r_match:.4g} and r_max = {r_max:.4g} bohr are out of order or too "
            "close. Keep r_m between 1.2 r_min and r_max / 1.5."
        )

    table_error = table_phase_error(hamiltonian, values, r_min, scale, envelope.open_k2, settings.accuracy)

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
        coupled_outside=len(hamiltonian.l) > 1 and (hamiltonian.has_dipolar_tail or r_free > r_match),
        presence=presence_of(lowest - envelope.open_k2, r * LOG_STEP),
        table_error=table_error,
        core=core_of(hamiltonian, dict(values), r_min) if absorbs else None,
        has_strong_tail=bool(dipolar_length > _STRONG_TAIL * scale),
    )
    if affordable_radius(found, settings.phase_step) < 3 * r_match:
        check_affordable(found, envelope, settings.phase_step)
    return found


def _outer_radius(
    hamiltonian: Hamiltonian, envelope: Envelope, r: np.ndarray, strength: np.ndarray, scale: float, accuracy: float
) -> float:
    """Beyond which first order serves. `strength` is 2 mu r^2 |W|, about the phase that is left at threshold."""
    tolerance = (accuracy / 1e-6) ** 0.5
    # A tail slower than r^-6 is slow to reach the strict bound, and first order handles it well before then.
    too_strong = (strength > 1e-4 * tolerance) & ((r < 20 * scale / tolerance) | (strength > 2e-3 * tolerance))
    too_strong |= r < 4 * scale * np.exp(LOG_STEP / 2)
    if hamiltonian.has_dipolar_tail:
        # Its strength falls only as 1 / r, but the phase that a free wave still gains is smaller by k r.
        phase = np.sqrt(envelope.slowest_k2) * r
        too_strong &= (phase < _FREE_PHASE) | (strength > 1e-2 * tolerance * phase)
    return max(_last(r, too_strong, r[0]), 1.5 * max(hamiltonian.joins, default=0))


def _last(r: np.ndarray, condition: np.ndarray, otherwise: float) -> float:
    return float(r[condition][-1] if condition.any() else otherwise)


def _steps_to(found: Scales, step: float) -> Float[np.ndarray, "r"]:
    # A decay is followed with steps 2.5 times as long as those of a wave.
    return np.cumsum(found.r * LOG_STEP * np.hypot(found.wavenumber, found.decay_rate / 2.5)) / step


def affordable_radius(found: Scales, step: float, share: float = _USABLE_SHARE) -> float:
    """How far Numerov's nodes reach with this share of the most steps."""
    return _last(found.r, _steps_to(found, step) < share * MAX_STEPS, found.r_min)


def check_affordable(found: Scales, envelope: Envelope, step: float) -> None:
    """Refuse a grid of too many steps out to r_max, and name what asks for most of them."""
    lengths = np.where(found.r < found.r_max, found.r * LOG_STEP, 0)
    steps = _steps_to(found, step)[found.r < found.r_max][-1]
    if steps < _USABLE_SHARE * MAX_STEPS:
        return
    free, closed = np.sqrt(envelope.open_k2), np.minimum(found.decay_rate, np.sqrt(envelope.closed_k2))
    causes = {
        f"the kinetic energy in the open channels is too high to follow out to {found.r_max:.4g} bohr. Lower the "
        "energy, narrow its range, or set a shorter r_max_bohr": lengths.sum() * free,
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
    return rotation.T @ hamiltonian.matrices(params) @ rotation


def _uncoupled_from(
    hamiltonian: Hamiltonian,
    params: dict[str, float],
    envelope: Envelope,
    r: np.ndarray,
    radial: np.ndarray,
    strength: np.ndarray,
    accuracy: float,
) -> float:
    """The radius beyond which the coupling, an r^-3 tail apart, adds a negligible phase."""
    terms = np.setdiff1d(np.arange(radial.shape[1]), hamiltonian.dipolar_terms)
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
    k = np.sqrt(np.maximum(-curve.real - 2 * hamiltonian.mass * thresholds[channel], 0))
    phase = np.cumsum((k * r * LOG_STEP)[::-1])
    return float(np.interp(np.pi / 4, phase, r[::-1]))
