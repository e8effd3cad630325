"""How far a fit misses each measurement."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxqdt.files.formats import Columns
from jaxqdt.files.text import FilePath
from jaxqdt.plots.canvas import COLOURS, GUIDE, literal, new_figure, save

if TYPE_CHECKING:
    from jaxqdt.fitting.report import Fit

_MOST_NAMED = 60
_DOT = {"marker": "o", "markersize": 5, "linestyle": "", "color": COLOURS[0]}
_PREDICTED = {"marker": "x", "markersize": 5, "linestyle": "", "color": GUIDE}
_FAR = 5.0  # a kept row that misses by this many sigma, and this many times the usual miss, must not set the scale
_FILLS = {False: COLOURS[0], True: "white"}  # by whether the value is model-recalled


def plot_fit(fit: "Fit", path: FilePath) -> Figure:
    """One line for each measurement: its residual in its own unit, and beside that in standard deviations."""
    table = dict(fit.residuals)
    table["recalled"] = np.char.find(np.char.lower(table["provenance"].astype(str)), "model-recalled") >= 0
    table.setdefault("left_out", np.zeros(len(table["pull"]), bool))
    units, counts = np.unique(table["unit"], return_counts=True)
    heights = np.minimum(counts, _MOST_NAMED) + 1
    title = f"χ² = {fit.chi2:.4g} for {fit.dof} degrees of freedom" + " (not converged)" * (not fit.converged)
    figure, panels = new_figure(title, len(units), 2, sharey="row", height_ratios=heights, width_ratios=(3, 2))
    figure.set_size_inches(10, 1 + 0.7 * len(units) + 0.25 * heights.sum())
    for unit, left, right in zip(units, panels[::2], panels[1::2], strict=True):
        _draw_rows(left, right, {name: column[table["unit"] == unit] for name, column in table.items()})
        left.set_xlabel(f"Computed − measured ({literal(unit)})")
        right.set_xlabel("Residual / σ")
    keys = {}
    if table["recalled"].any():
        keys["model-recalled value"] = _DOT | {"markerfacecolor": _FILLS[True]}
    if "leave_one_out" in table and np.isfinite(table["leave_one_out"]).any():
        keys["miss of a fit to the other rows"] = _PREDICTED
    if keys:
        handles = [Line2D([], [], **style) for style in keys.values()]  # type: ignore[arg-type]
        figure.legend(handles, list(keys), loc="outside lower right", frameon=False, ncols=2)
    save(figure, path)
    return figure


def _draw_rows(left: Axes, right: Axes, rows: Columns) -> None:
    place, is_matched = np.arange(len(rows["pull"])), np.isfinite(rows["residual"])
    is_fitted = is_matched & ~rows["left_out"]
    usual = np.median(abs(rows["pull"][is_fitted])) if is_fitted.any() else 0.0
    is_shown = is_fitted & (abs(rows["pull"]) < _FAR * max(usual, 1))
    for recalled, fill in _FILLS.items():
        here = is_shown & (rows["recalled"] == recalled)
        style = _DOT | {"markerfacecolor": fill}
        left.errorbar(rows["residual"][here], place[here], xerr=rows["sigma"][here], capsize=2, **style)  # type: ignore[arg-type]
        right.plot(rows["pull"][here], place[here], **style)  # type: ignore[arg-type]
    if "leave_one_out" in rows:
        left.plot(rows["leave_one_out"][is_shown], place[is_shown], **_PREDICTED)  # type: ignore[arg-type]
    for row in place[~is_shown]:
        words = _off_scale(rows, row) if is_matched[row] else "no computed match"
        words += " (model-recalled value)" * bool(rows["recalled"][row])
        left.text(0.02, row, words, transform=left.get_yaxis_transform(), va="center", color=COLOURS[1])
    right.axvspan(-1, 1, color="0.9", zorder=0)
    for panel, extents in ((left, abs(rows["residual"]) + rows["sigma"]), (right, np.maximum(abs(rows["pull"]), 2))):
        reach = 1.1 * extents[is_shown].max(initial=0) or 1
        panel.set_xlim(-reach, reach)
        panel.axvline(0, color=GUIDE, linewidth=0.8, zorder=1)
        panel.locator_params("x", nbins=5)
    named = place[:: -(-len(place) // _MOST_NAMED)]
    left.set_yticks(named, [_row_name(rows, row) for row in named], size=9)
    left.set_ylim(len(place) - 0.3, -0.7)


def _off_scale(rows: Columns, row: int) -> str:
    fate = "left out" if rows["left_out"][row] else "off the scale"
    return f"{fate}: {rows['residual'][row]:+.3g} {rows['unit'][row]}, {abs(rows['pull'][row]):.0f} σ"


def _row_name(rows: Columns, row: int) -> str:
    states = " + ".join(str(rows[name][row]) for name in ("state_a", "state_b") if rows[name][row])
    return literal(f"{states}  {rows['kind'][row]} at {rows['field_G'][row]:.6g} G".strip())
