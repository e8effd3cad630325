"""Choosing where the closed channels that have decayed are left behind."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxqdt.solver.propagation.dropping import DroppedChannels
from jaxqdt.solver.propagation.green import COUPLING_POINTS, COUPLING_WEIGHTS, Sectors

_DECAYED = 12.0  # e-folds past its turning point; the overlap that makes a narrow width cancels to several digits
_FEWEST_CHANNELS = 33  # smaller bases gain less than the second loop takes to compile
_WORTHWHILE = 0.75  # the share of the arithmetic that may be left
_SHARED_SECTORS, _SHARED_CHANNELS = 4, 8  # counts are multiples of these, so that similar ranges share compiled code
_LEEWAY = 0.5  # of its planned kappa^2, down to which a dropped channel still serves


def choose_dropped_channels(
    sectors: Sectors | None, lowest: Callable[[np.ndarray], np.ndarray], least_kappa2: Float[np.ndarray, "channel"]
) -> DroppedChannels | None:
    """The cheapest one for channels that are never less closed than this, or None if none pays.

    `lowest` gives the lowest eigenvalue of 2 mu W from its terms (r, t).
    """
    size = len(least_kappa2)
    if sectors is None or size < _FEWEST_CHANNELS:
        return None
    deepest = lowest(sectors.radial[-COUPLING_POINTS:].reshape(-1, sectors.radial.shape[-1])).reshape(
        COUPLING_POINTS, -1
    )
    kappa = np.sqrt(np.maximum(least_kappa2 + np.minimum(deepest, 0)[..., None], 0))
    decay = np.tensordot(COUPLING_WEIGHTS, kappa, 1) * sectors.width[:, None]
    # A trap's wall and rim could hide a second well, so a channel counts only from its last allowed sector on.
    is_forbidden = np.logical_and.accumulate(kappa[-1, ::-1] > 0)[::-1]
    alive = (np.cumsum(decay * is_forbidden, axis=0) < _DECAYED).sum(axis=1)

    total = len(sectors.width)
    near = np.arange(_SHARED_SECTORS, total, _SHARED_SECTORS)
    kept = _SHARED_CHANNELS * -(-np.maximum(alive[near - 1], 1) // _SHARED_CHANNELS)
    shares = (near + (total - near) * (kept / size) ** 3) / total
    if shares.min(initial=1.0) > _WORTHWHILE:
        return None
    best = shares.argmin()
    kept, dropped = map(np.sort, np.split(np.argsort(least_kappa2), [kept[best]]))
    return DroppedChannels(np.arange(near[best]), kept, dropped, _LEEWAY * least_kappa2[dropped])
