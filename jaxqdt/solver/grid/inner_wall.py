"""Finding the inner wall, from the outside in.

Many printed curves mean nothing near the origin: exp-6 forms turn over and plunge, and damped dispersion becomes
rounding noise. Whatever lies behind the wall must therefore not be looked at, while a true inner well must be kept.
"""

import warnings
from typing import NamedTuple

import numpy as np

from jaxqdt.errors import AccuracyWarning, InputError

LOG_STEP = 0.02  # between the radii at which W is first looked at, in ln r
_MARGIN = 8.0  # e-folds of decay beyond what the accuracy asks for, where the wall has them to spare
_LEAST_MARGIN = 1.0
_REGULAR = 1e-4  # 2 mu W r^2 below which the innermost radius stands for the origin
_MOST_PHASE = 2e4  # radians; no molecule has a well with so many levels


class _Barrier(NamedTuple):
    """A range of radii that is classically forbidden."""

    first: int
    decay: np.ndarray  # the e-folds by which a wave from outside has died away, from r[first] outwards


def inside_wall(r: np.ndarray, kappa2: np.ndarray, accuracy: float, fault: str) -> int:
    """The index of the radius at which the wavefunction can be set to zero.

    Args:
        kappa2: 2 mu (W - E) of the softest channel, at the highest energy.
        fault: Why the radii start no farther in, if W is to blame.
    """
    phase = np.sqrt(np.abs(kappa2)) * r * LOG_STEP
    well_phase = np.where(kappa2 > 0, 0, phase)
    needed = -np.log(accuracy) / 2  # the wave's square is what a result feels
    barriers = _barriers(kappa2 > 0, phase)

    wall = None
    for barrier in barriers:
        if barrier.decay[0] > needed + _LEAST_MARGIN:
            if wall is not None and well_phase[barrier.first : wall.first].sum() > _MOST_PHASE:
                break
            wall = barrier

    is_regular = not fault and r[0] ** 2 * abs(kappa2[0]) < _REGULAR
    if wall is None:
        if is_regular:
            return 0
        raise _no_wall(r, kappa2, barriers, fault)
    if is_regular and wall.first > 0 and well_phase[: wall.first].sum() < _MOST_PHASE:
        # A finite well at the origin is the true one, unless there is another outside the barrier.
        is_attractive = kappa2 < 2 * kappa2[-1]
        if well_phase[wall.first :] @ is_attractive[wall.first :] < np.pi / 2:
            return 0
        warnings.warn(
            f"W turns over inside its wall, and the well within {r[wall.first]:.4g} bohr is left out. Give "
            "hard_wall_bohr: on the wall to confirm this, or 1e-8 to keep that well.",
            AccuracyWarning,
            stacklevel=2,
        )
    deep_enough = int((wall.decay > needed + _MARGIN).sum())
    return wall.first + max(deep_enough - 2, 0)


def presence_of(kappa2: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The share of a wave's square that gets through the innermost barrier to each radius. It is 1 outside that."""
    is_in_wall = np.logical_and.accumulate(kappa2 > 0)
    return np.exp(-2 * np.cumsum((np.sqrt(np.where(is_in_wall, kappa2, 0)) * steps)[::-1])[::-1])


def _barriers(is_forbidden: np.ndarray, phase: np.ndarray) -> list[_Barrier]:
    """Outermost first."""
    ends = np.flatnonzero(np.diff(is_forbidden, prepend=False, append=False)).reshape(-1, 2)
    return [_Barrier(int(first), np.cumsum(phase[first:end][::-1])[::-1]) for first, end in ends[::-1]]


def _no_wall(r: np.ndarray, kappa2: np.ndarray, barriers: list[_Barrier], fault: str) -> InputError:
    if barriers and barriers[-1].first > 0 and kappa2[0] < 0:
        top = r[np.argmax(kappa2)]
        return InputError(
            f"the potential has no inner wall high enough for this mass and energy: it turns over at r = {top:.4g} "
            "bohr, and the wave gets through. Give hard_wall_bohr there."
        )
    if fault:
        return InputError(
            f"{fault}, and no inner wall keeps the wave from there. Mend W, or give hard_wall_bohr farther out."
        )
    return InputError("the potential has no inner wall high enough at this energy. Add one, or give a hard wall.")
