"""Cutting the zone beyond r_m into sectors that follow the potential and not the wavelength."""

from collections.abc import Mapping

import numpy as np

from jaxqdt.solver.grid.scales import Envelope, Scales
from jaxqdt.solver.propagation.green import COUPLING_POSITIONS, SAMPLE_POSITIONS, Sectors
from jaxqdt.systems.hamiltonian import Hamiltonian

_LONGEST_PHASE = 2.7  # radians of the entrance wave in a sector; below pi, so that nodes can be counted
_LONGEST_DECAY = 2.5  # e-folds of a closed channel in a sector, while it has any amplitude
_DECAYED = 8.0  # e-folds past its turning point, after which a channel is empty
_GROWTH = 0.3  # the longest sector, over its radius
_WEAK = 0.05  # the largest turn of the constants in one sector that a few kicks serve
_NEGLIGIBLE = 1e-2  # times the accuracy: the phase below which a term's coupling is left out
_MOST_SECTORS = 400  # at energies that need more, Numerov's grid is as good
_SHARED_COUNT = 4  # counts are multiples of this, so that similar problems share compiled code


def make_sectors(
    hamiltonian: Hamiltonian,
    params: Mapping[str, float],
    found: Scales,
    envelope: Envelope,
    entrance_k2: float,
    accuracy: float,
) -> Sectors | None:
    """None unless these are smooth singlet and triplet curves, weakly coupled beyond r_m, at a low energy."""
    projectors = hamiltonian.couplings[:2]
    if len(projectors) < 2 or hamiltonian.is_lossy or found.has_strong_tail:
        return None
    if not (hamiltonian.is_trusted and np.allclose(projectors.sum(axis=0), np.eye(projectors.shape[1]))):
        return None
    edges = _edges(hamiltonian, found, envelope, entrance_k2, accuracy)
    if len(edges) - 1 > _MOST_SECTORS:
        return None
    width = np.diff(edges)
    r = edges[:-1] + width * np.append(SAMPLE_POSITIONS, COUPLING_POSITIONS)[:, None]
    radial = 2 * hamiltonian.mass * np.asarray(hamiltonian.radial(params, r.ravel())).reshape(*r.shape, -1)

    # The singlet and triplet projectors add up to one, so only the difference of the two curves couples.
    mixing = np.eye(len(hamiltonian.couplings))[:, 1:]
    mixing[0, 0] = -1
    sizes = np.linalg.norm(hamiltonian.couplings[1:], 2, axis=(1, 2))
    turns = np.abs(radial @ mixing).mean(axis=0) * sizes * width[:, None] ** 2 / 2
    if turns.sum(axis=1).max() > _WEAK:
        return None
    matters = turns.sum(axis=0) > _NEGLIGIBLE * accuracy
    matters[-1] = True
    fade_from = np.float64(max(found.length_scale, found.r_match))
    return Sectors(width, r, radial, mixing[:, matters], 1 + np.flatnonzero(matters), fade_from)


def _edges(
    hamiltonian: Hamiltonian, found: Scales, envelope: Envelope, entrance_k2: float, accuracy: float
) -> np.ndarray:
    inside = (found.r > found.r_match) & (found.r < found.r_max)
    r = np.concatenate([[found.r_match], found.r[inside], [found.r_max]])
    depth = np.maximum(np.interp(r, found.r, found.wavenumber) ** 2 - envelope.open_k2, 0)
    barrier = hamiltonian.l.max() * (hamiltonian.l.max() + 1) / r**2
    per_bohr = np.maximum.reduce(
        [
            np.sqrt(depth + entrance_k2) / _LONGEST_PHASE,
            np.sqrt(_fastest_decay2(r, depth, envelope.closed_k2) + barrier) / _LONGEST_DECAY,
            1 / (_GROWTH * r),
        ]
    )
    per_bohr *= max(1.0, (1e-6 / accuracy) ** (1 / 6))
    position = np.append(0, np.cumsum(np.diff(r) * (per_bohr[1:] + per_bohr[:-1]) / 2))
    joins = [join for join in hamiltonian.joins if found.r_match < join < found.r_max]
    count = _SHARED_COUNT * int(np.ceil((position[-1] + len(joins)) / _SHARED_COUNT)) - len(joins)
    return np.sort([*np.interp(np.linspace(0, position[-1], count + 1), position, r), *joins])


def _fastest_decay2(r: np.ndarray, depth: np.ndarray, closed_k2: float) -> np.ndarray:
    """At each radius, the largest kappa^2 among the closed channels that have not yet decayed."""
    kappa2 = np.maximum(closed_k2 * np.geomspace(1, 1e-8, 160)[:, None] - depth, 0)
    e_folds = np.cumsum(np.sqrt(kappa2) * np.gradient(r), axis=1)
    return np.where(e_folds < _DECAYED, kappa2, 0).max(axis=0)
