"""Drawing a scattering length, which has poles."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxqdt.plots.canvas import COLOURS, GUIDE, marker_for

_MOST_NAMED = 12
_LEAST_JUMP = 0.01  # of the visible range; below it lies rounding noise


def length_label(l: int) -> str:
    return "Re $a$ (bohr)" if l == 0 else f"Re $a$ (bohr$^{{{2 * l + 1}}}$)"


def visible_range(lengths: np.ndarray) -> tuple[float, float]:
    """Limits that show the bulk of the values, however close a point falls to a pole."""
    finite = lengths[np.isfinite(lengths)]
    if not finite.size:
        return -1.0, 1.0
    least, low, middle, high, most = np.percentile(finite, [0, 10, 50, 90, 100], method="nearest")
    # The second term keeps narrow resonances in view on a flat background.
    reach = max(1.5 * (high - low), abs(middle))
    low, high = max(least, low - reach), min(most, high + reach)
    margin = max(0.05 * (high - low), 1e-4 * abs(middle)) or 1.0
    return low - margin, high + margin


def broken_at_poles(x: np.ndarray, length: np.ndarray, poles: ArrayLike = ()) -> tuple[np.ndarray, np.ndarray]:
    """The curve with a NaN in each interval that holds a pole, listed or not. x is sorted."""
    length = np.where(np.isfinite(length), length, np.nan)
    low, high = visible_range(length)
    step = np.diff(length)
    padded = np.pad(step, 1, constant_values=np.nan)
    before, after = padded[:-2], padded[2:]
    flips = length[:-1] * length[1:] < 0
    # Across a pole the curve jumps against its direction on either side, and further than on either side.
    against = [
        np.where(np.isnan(side), flips, (side * step <= 0) & (abs(side) < abs(step))) for side in (before, after)
    ]
    is_pole = against[0] & against[1] & (abs(step) > _LEAST_JUMP * (high - low))
    is_pole |= flips & (abs(step) > high - low) & (np.minimum(abs(length[:-1]), abs(length[1:])) > (high - low) / 4)
    listed = np.searchsorted(x, poles)
    gaps = np.union1d(np.flatnonzero(is_pole) + 1, listed[(listed > 0) & (listed < len(x))])
    return np.insert(x.astype(float), gaps, np.nan), np.insert(length, gaps, np.nan)


def draw_lengths(panel: Axes, x: np.ndarray, curves: dict[str, np.ndarray], poles: ArrayLike = ()) -> None:
    """One line for each named curve."""
    for name, length in curves.items():
        panel.plot(*broken_at_poles(x, length, poles), marker=marker_for(x), markersize=4, label=name)
    panel.set_ylim(*visible_range(np.concatenate(list(curves.values()))))
    panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)


def mark_fields(panel: Axes, fields: ArrayLike, *, named: bool = True) -> None:
    """A dashed line at each field in view, with its value above the panel where there is room."""
    low, high = panel.get_xlim()
    marked = np.sort(np.ravel(fields))
    marked = marked[(marked >= low) & (marked <= high)]
    is_crowded = len(marked) > _MOST_NAMED
    style = {"linewidth": 0.4, "alpha": 0.5} if is_crowded else {"linewidth": 0.9, "linestyle": "--"}
    for field in marked:
        panel.axvline(field, color=COLOURS[1], zorder=1, **style)  # type: ignore[arg-type]
    if not named or not marked.size:
        return
    names, last = [], -np.inf
    decimals = int(np.clip(4 - np.log10(high - low), 2, 8))
    for field in marked:
        has_room = not is_crowded and field - last > 0.03 * (high - low)
        names.append(f"{field:.{decimals}f} G" if has_room else "")
        last = field if has_room else last
    top = panel.secondary_xaxis("top")
    top.set_xticks(marked, names)
    is_roomy = np.diff(marked).min(initial=np.inf) > 0.17 * (high - low)
    top.tick_params(color=COLOURS[1], labelcolor=GUIDE, labelsize=10, labelrotation=0 if is_roomy else 90)
