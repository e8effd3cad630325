"""Drawing a scattering length, which has poles."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxqdt.plots.canvas import COLOURS, GUIDE, marker_for
from jaxqdt.plots.grid import Grid

_BESIDE_LENGTH = ("k_inel_cm3_s", "a_sigma_bohr")
_BAND = r"$\pm 1\sigma$ from the potential"
_MOST_NAMED = 12
_LEAST_JUMP = 0.01  # of the visible range; below it lies rounding noise
_NARROWEST_BRANCH = 0.003  # of the axis: a branch between two poles that is worth showing
_WIDEST_LINEAR = 12.0  # times the bulk's range; to show branches farther out than this, the scale turns logarithmic
_EVEN_SAMPLES = 2001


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


def _bulk(x: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The values, less those of points that were added around poles."""
    if len(x) <= 2 * _EVEN_SAMPLES:
        return length
    return length[np.searchsorted(x, np.linspace(x[0], x[-1], _EVEN_SAMPLES))]


def _pole_places(x: np.ndarray, length: np.ndarray, poles: ArrayLike) -> np.ndarray:
    """The index of the first point past each pole, listed or not."""
    low, high = visible_range(_bulk(x, length))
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
    return np.union1d(np.flatnonzero(is_pole) + 1, listed[(listed > 0) & (listed < len(x))])


def broken_at_poles(
    x: np.ndarray, length: np.ndarray, poles: ArrayLike = (), is_lossy: ArrayLike = False
) -> tuple[np.ndarray, np.ndarray]:
    """The curve with a NaN in each interval that holds a pole. With loss, a stays finite and is left whole."""
    length = np.where(np.isfinite(length), length, np.nan)
    gaps = _pole_places(x, length, poles)
    gaps = gaps[~np.broadcast_to(is_lossy, x.shape)[gaps]]
    return np.insert(x.astype(float), gaps, np.nan), np.insert(length, gaps, np.nan)


class Curve(NamedTuple):
    name: str
    length: np.ndarray
    is_lossy: np.ndarray
    sigma: np.ndarray  # NaN if it has no error bar
    poles: ArrayLike


def curves_of(grid: Grid, along: str, poles: ArrayLike = (), name: str = "") -> list[Curve]:
    """Each is named by its other axes, or if none of them varies by `name`."""
    losses, sigmas = (grid.curves(column, along) if column in grid.columns else {} for column in _BESIDE_LENGTH)
    nothing = np.full(len(grid.axes[along]), np.nan)
    return [
        Curve(key or name, length, losses.get(key, nothing) > 0, sigmas.get(key, nothing), poles)
        for key, length in grid.curves("a_re_bohr", along).items()
    ]


def draw_lengths(panel: Axes, grid: Grid, along: str, poles: ArrayLike = ()) -> None:
    draw_curves(panel, grid.axes[along], curves_of(grid, along, poles))


def draw_curves(panel: Axes, x: np.ndarray, curves: list[Curve]) -> list[Line2D]:
    """One line for each curve, in a band of one standard deviation if it has that."""
    low, high = visible_range(np.concatenate([_bulk(x, curve.length) for curve in curves]))
    wanted, lines = [low, high], []
    for name, length, is_lossy, sigma, poles in curves:
        broken_x, broken = broken_at_poles(x, length, poles, is_lossy)
        lines += panel.plot(broken_x, broken, marker=marker_for(x), markersize=4, linewidth=2, label=name)
        wanted += _must_show(x, length, poles, is_lossy, (low, high))
        if np.isfinite(sigma).any():
            reach = np.full(len(broken), np.nan)
            reach[~np.isnan(broken_x)] = sigma
            band = {"color": lines[-1].get_color(), "alpha": 0.25, "linewidth": 0, "label": None if name else _BAND}
            panel.fill_between(broken_x, broken - reach, broken + reach, **band)  # type: ignore[arg-type]
            wanted += _band_edges(length, sigma, (low, high))
    if panel.collections and len(curves) == 1:
        panel.legend(loc="best")
    if max(wanted) - min(wanted) > _WIDEST_LINEAR * (high - low):
        panel.set_yscale("asinh", linear_width=max(abs(low), abs(high)))
    panel.set_ylim(min(wanted), max(wanted))
    panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    return lines


def _must_show(
    x: np.ndarray, length: np.ndarray, poles: ArrayLike, is_lossy: np.ndarray, bulk: tuple[float, float]
) -> list[float]:
    """Values to keep in view besides the bulk: the start of every branch, and the whole of a low, lossy resonance."""
    middle, size = np.mean(bulk), bulk[1] - bulk[0]
    offsets = []
    for branch in np.split(np.arange(len(x)), _pole_places(x, length, poles)):
        branch = branch[np.isfinite(length[branch])]
        is_wide = len(branch) > 2 and np.ptp(x[branch]) > _NARROWEST_BRANCH * np.ptp(x)
        if is_wide and np.mean(abs(length[branch] - middle) < size / 2) < 0.5:
            nearest = length[branch[np.argmin(abs(length[branch] - middle))]]
            offsets += [2 * (nearest - middle)]
    if is_lossy.any() and np.isfinite(length).any():
        extremes = np.array([np.nanmin(length), np.nanmax(length)]) - middle
        offsets += list(1.08 * extremes[abs(extremes) < _WIDEST_LINEAR * size / 3])
    return [middle + offset for offset in offsets]


def _band_edges(length: np.ndarray, sigma: np.ndarray, bulk: tuple[float, float]) -> list[float]:
    """Room for the band where it is typical, which matters on a flat curve."""
    middle, reach = np.nanmedian(length), 1.5 * np.nanmedian(sigma)
    return list(np.nan_to_num([middle - reach, middle + reach], nan=bulk[0]))


def mark_fields(panel: Axes, fields: ArrayLike, *, named: bool = True, colours: ArrayLike = COLOURS[1]) -> None:
    """A dashed line at each field in view, with its value above the panel where there is room."""
    low, high = panel.get_xlim()
    fields = np.ravel(fields)
    shown = [i for i in np.argsort(fields) if low <= fields[i] <= high]
    marked, colours = fields[shown], np.broadcast_to(colours, fields.shape)[shown]
    is_crowded = len(marked) > _MOST_NAMED
    style = {"linewidth": 0.4, "alpha": 0.5} if is_crowded else {"linewidth": 0.9, "linestyle": "--"}
    for field, colour in zip(marked, colours, strict=True):
        panel.axvline(field, color=str(colour), zorder=1, **style)  # type: ignore[arg-type]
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
    top.tick_params(color=GUIDE, labelcolor=GUIDE, labelsize=10, labelrotation=0 if is_roomy else 90)
