"""Cutting the zone beyond r_m into sectors that follow the potential and not the wavelength.

A weak coupling, such as that of the spins, never needs the exit waves resolved. A strong one does, as far out as it
can drive a transition. Beyond that it only shifts the entrance's potential, in second order.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqdt.solver.grid.nodes import node_density, padded
from jaxqdt.solver.grid.scales import Envelope, Scales
from jaxqdt.solver.propagation.constant_perturbation import doublings_for
from jaxqdt.solver.propagation.green import (
    COUPLING_POINTS,
    COUPLING_POSITIONS,
    COUPLING_WEIGHTS,
    KINK_ERROR,
    SAMPLE_POSITIONS,
    SAMPLE_WEIGHTS,
    STEPS,
    Sectors,
)
from jaxqdt.solver.propagation.tail import FADED_PHASE
from jaxqdt.solver.settings import LARGEST_STEP
from jaxqdt.systems.hamiltonian import Hamiltonian

_LONGEST_PHASE = 2.7  # radians of the entrance wave in a sector; below pi, so that nodes can be counted
_LONGEST_EXIT_PHASE = 4.0  # the same for an exit wave that is resolved; at 2 pi the sectors would diffract it
_LONGEST_DECAY = 2.5  # e-folds of a closed channel in a sector, while it has any amplitude
_DECAYED = 8.0  # e-folds past its turning point, after which a channel is empty
_GROWTH = 0.3  # the longest sector, over its radius
# A coupling V turns the constants of a sector of width w by V w^2 / 2.
_WEAK_TURN, _LARGEST_TURN = 5e-3, 0.1
_ADIABATIC = 1e-2  # V over an exit's k^2, below which its coupling is faded out
_NEGLIGIBLE = 1e-2  # times the accuracy: the phase below which a term's coupling is left out
_MOST_TERMS = 8
_MOST_WEAK_SECTORS = 400  # at energies that need more, Numerov's steps are as good
_STEPS_A_SECTOR = 5  # of Numerov's, which a sector must replace to be 1.5 times as quick
_FEWEST_CHANNELS = 9  # a smaller model gains less than the sectors take to compile, and its nodes count levels
_SHARED_COUNT = 4  # counts are multiples of this, so that similar problems share compiled code


class _Mixing(NamedTuple):
    """The terms that couple channels. A multiple of the unit matrix couples none, so it is taken out of each."""

    weights: Float[np.ndarray, "t mixing"]
    terms: Int[np.ndarray, "mixing"]
    sizes: Float[np.ndarray, "mixing"]  # the norms of their matrices


def make_sectors(
    hamiltonian: Hamiltonian,
    params: Mapping[str, float],
    found: Scales,
    envelope: Envelope,
    entrance_k2: float,
    accuracy: float,
) -> Sectors | None:
    """None where Numerov's steps are as quick, or where W is complex, rough or made of many terms."""
    is_small_model = not hamiltonian.is_trusted and len(hamiltonian.l) < _FEWEST_CHANNELS
    if hamiltonian.has_decay or is_small_model or len(hamiltonian.couplings) > _MOST_TERMS:
        return None

    def sampled(r: np.ndarray) -> Float[np.ndarray, "*r t"]:
        radial = np.asarray(hamiltonian.radial(params, r.ravel())).reshape(*r.shape, -1)
        return 2 * hamiltonian.reduced_mass(params) * radial

    mixing, refinement = _mixing(hamiltonian, hamiltonian.matrices(params)), max(1.0, (1e-6 / accuracy) ** (1 / 6))
    inside = (found.r > found.r_match) & (found.r < found.r_max)
    r = np.concatenate([[found.r_match], found.r[inside], [found.r_max]])
    coupling = np.abs(sampled(r) @ mixing.weights) @ mixing.sizes
    density = refinement * _density(r, found, envelope, entrance_k2, int(hamiltonian.l.max()))

    is_weak = (coupling / density**2).max() / 2 <= _WEAK_TURN
    fade_from, exit_k2 = max(found.length_scale, found.r_match), (0.0, np.inf)
    if not is_weak:
        largest_turn = _LARGEST_TURN * max(1.0, (accuracy / 1e-6) ** (1 / 4))
        fade_from, for_exits = _resolving_exits(r, coupling, envelope, entrance_k2, accuracy)
        density = np.maximum(density, refinement * np.hypot(np.sqrt(coupling / (2 * largest_turn)), for_exits))
        exit_k2 = (envelope.slowest_exit_k2 / 2, envelope.open_k2 * 1.5)
    edges = _edges(r, density, hamiltonian.joins)
    width = np.diff(edges)
    if len(width) > _MOST_WEAK_SECTORS if is_weak else not _pays(len(width), found, hamiltonian):
        return None

    samples = edges[:-1] + width * np.append(SAMPLE_POSITIONS, COUPLING_POSITIONS)[:, None]
    radial = sampled(samples)
    turns = np.abs(radial @ mixing.weights).mean(axis=0) * mixing.sizes * width[:, None] ** 2 / 2
    if not (_squares_suffice(turns, accuracy) and (hamiltonian.is_trusted or _is_smooth(radial, width, accuracy))):
        return None
    matters = turns.sum(axis=0) > _NEGLIGIBLE * accuracy
    matters |= np.isin(mixing.terms, [*hamiltonian.moving_terms, *hamiltonian.dipolar_terms, mixing.terms[-1]])
    matters |= not hamiltonian.is_trusted  # a user's parameter may switch a coupling on
    limits = np.float64(fade_from), np.array(exit_k2), doublings_for(np.sqrt(envelope.open_k2) * width.max() / STEPS)
    return Sectors(width, samples, radial, mixing.weights[:, matters], mixing.terms[matters], *limits)


def _mixing(hamiltonian: Hamiltonian, matrices: Float[np.ndarray, "t basis basis"]) -> _Mixing:
    """The singlet and triplet projectors add up to one, for example, so only the difference of the curves couples."""
    count, size = matrices.shape[:2]
    traceless = matrices - np.trace(matrices, axis1=1, axis2=2)[:, None, None] * np.eye(size) / size
    flat, weights, kept = traceless.reshape(count, -1), np.eye(count), [count - 1]
    for t in reversed(range(count - 1)):
        fixed = [each for each in kept if each not in hamiltonian.moving_terms]
        shares = np.linalg.lstsq(flat[fixed].T, flat[t])[0]
        if t in hamiltonian.moving_terms or not np.allclose(shares @ flat[fixed], flat[t], rtol=0, atol=1e-12):
            kept.insert(0, t)
        else:
            weights[t, fixed] = shares.round(12)
    return _Mixing(weights[:, kept], np.array(kept), np.abs(np.linalg.eigvalsh(traceless[kept])).max(axis=1))


def _density(
    r: Float[np.ndarray, "r"], found: Scales, envelope: Envelope, entrance_k2: float, highest_wave: int
) -> Float[np.ndarray, "r"]:
    """Sectors per bohr, for the uncoupled channels."""
    depth = np.maximum(np.interp(r, found.r, found.wavenumber) ** 2 - envelope.open_k2, 0)
    decay2 = _fastest_decay2(r, depth, envelope.closed_k2) + highest_wave * (highest_wave + 1) / r**2
    return np.maximum.reduce(
        [np.sqrt(depth + entrance_k2) / _LONGEST_PHASE, np.sqrt(decay2) / _LONGEST_DECAY, 1 / (_GROWTH * r)]
    )


def _fastest_decay2(r: np.ndarray, depth: np.ndarray, closed_k2: float) -> np.ndarray:
    """At each radius, the largest kappa^2 among the closed channels that have not yet decayed."""
    kappa2 = np.maximum(closed_k2 * np.geomspace(1, 1e-8, 160)[:, None] - depth, 0)
    e_folds = np.cumsum(np.sqrt(kappa2) * np.gradient(r), axis=1)
    return np.where(e_folds < _DECAYED, kappa2, 0).max(axis=0)


def _resolving_exits(
    r: Float[np.ndarray, "r"], coupling: Float[np.ndarray, "r"], envelope: Envelope, entrance_k2: float, accuracy: float
) -> tuple[float, Float[np.ndarray, "r"]]:
    """The radius at which the fade begins, and the sectors per bohr that resolve every wave that has not faded."""
    gap, k_entrance = envelope.slowest_exit_k2, np.sqrt(entrance_k2)
    drives = coupling > _ADIABATIC * (accuracy / 1e-6) ** (1 / 3) * gap
    fade_from = float(r[drives].max(initial=r[0]))
    unfaded_beat = FADED_PHASE / np.maximum(r - fade_from, 1e-300)
    k = np.minimum(np.sqrt(envelope.open_k2), k_entrance + unfaded_beat)
    # Once the slowest exit has faded too, the sectors grow to their next limit, but not abruptly.
    slowest_beat = np.sqrt(gap + entrance_k2) - k_entrance
    return fade_from, k / np.maximum(1, slowest_beat / unfaded_beat) ** 4 / _LONGEST_EXIT_PHASE


def _edges(r: Float[np.ndarray, "r"], density: Float[np.ndarray, "r"], joins: tuple[float, ...]) -> np.ndarray:
    position = np.append(0, np.cumsum(np.diff(r) * (density[1:] + density[:-1]) / 2))
    inner_joins = [join for join in joins if r[0] < join < r[-1]]
    least = position[-1] + len(inner_joins)
    count = padded(least) if least > 16 * _SHARED_COUNT else _SHARED_COUNT * int(np.ceil(least / _SHARED_COUNT))
    return np.sort([*np.interp(np.linspace(0, position[-1], count - len(inner_joins) + 1), position, r), *inner_joins])


def _pays(count: int, found: Scales, hamiltonian: Hamiltonian) -> bool:
    outside = (found.r > found.r_match) & (found.r < found.r_max)
    steps = np.trapezoid(node_density(found, int(hamiltonian.l.max()), LARGEST_STEP) * outside, np.log(found.r))
    return bool(_STEPS_A_SECTOR * count < steps) and len(hamiltonian.l) >= _FEWEST_CHANNELS


def _squares_suffice(turns: Float[np.ndarray, "sector mixing"], accuracy: float) -> Bool[np.ndarray, ""]:
    """The correction for the kink of the Green's function holds each term's square, but no product of two."""
    return 4 * KINK_ERROR.mean() * (turns.sum(axis=1) ** 2 - (turns**2).sum(axis=1)).sum() < accuracy


def _is_smooth(
    radial: Float[np.ndarray, "sample sector t"], width: np.ndarray, accuracy: float
) -> Bool[np.ndarray, ""]:
    """Whether the two quadratures of each sector agree on the potential."""
    fine = np.tensordot(SAMPLE_WEIGHTS, radial[:-COUPLING_POINTS], 1)
    coarse = np.tensordot(COUPLING_WEIGHTS, radial[-COUPLING_POINTS:], 1)
    return (np.abs(fine - coarse) * width[:, None] ** 2).sum() < accuracy
