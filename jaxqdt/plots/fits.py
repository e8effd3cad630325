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
_FILLS = {False: COLOURS[0], True: "white"}  # by whether the value is model-recalled


def plot_fit(fit: "Fit", path: FilePath) -> Figure:
    """One line for each measurement: its residual in its own unit, and beside that in standard deviations."""
    table = dict(fit.residuals)
    table["recalled"] = np.char.find(np.char.lower(table["provenance"].astype(str)), "model-recalled") >= 0
    units, counts = np.unique(table["unit"], return_counts=True)
    heights = np.minimum(counts, _MOST_NAMED) + 1
    title = f"χ² = {fit.chi2:.4g} for {fit.dof} degrees of freedom" + " (not converged)" * (not fit.converged)
    figure, panels = new_figure(title, len(units), 2, sharey="row", height_ratios=heights, width_ratios=(3, 2))
    figure.set_size_inches(10, 1 + 0.7 * len(units) + 0.25 * heights.sum())
    for unit, left, right in zip(units, panels[::2], panels[1::2], strict=True):
        _draw_rows(left, right, {name: column[table["unit"] == unit] for name, column in table.items()})
        left.set_xlabel(f"Computed − measured ({literal(unit)})")
        right.set_xlabel("Residual / σ")
    if table["recalled"].any():
        key = Line2D([], [], markerfacecolor=_FILLS[True], **_DOT)  # type: ignore[arg-type]
        figure.legend([key], ["model-recalled value"], loc="outside lower right", frameon=False)
    save(figure, path)
    return figure


def _draw_rows(left: Axes, right: Axes, rows: Columns) -> None:
    place, is_matched = np.arange(len(rows["pull"])), np.isfinite(rows["residual"])
    for recalled, fill in _FILLS.items():
        here = is_matched & (rows["recalled"] == recalled)
        style = _DOT | {"markerfacecolor": fill}
        left.errorbar(rows["residual"][here], place[here], xerr=rows["sigma"][here], capsize=2, **style)  # type: ignore[arg-type]
        right.plot(rows["pull"][here], place[here], **style)  # type: ignore[arg-type]
    for row in place[~is_matched]:
        words = "no computed match" + " (model-recalled value)" * bool(rows["recalled"][row])
        left.text(0.02, row, words, transform=left.get_yaxis_transform(), va="center", color=COLOURS[1])
    right.axvspan(-1, 1, color="0.9", zorder=0)
    for panel, extents in ((left, abs(rows["residual"]) + rows["sigma"]), (right, np.maximum(abs(rows["pull"]), 2))):
        reach = 1.1 * extents[np.isfinite(extents)].max(initial=0) or 1
        panel.set_xlim(-reach, reach)
        panel.axvline(0, color=GUIDE, linewidth=0.8, zorder=1)
        panel.locator_params("x", nbins=5)
    named = place[:: -(-len(place) // _MOST_NAMED)]
    left.set_yticks(named, [_row_name(rows, row) for row in named], size=9)
    left.set_ylim(len(place) - 0.3, -0.7)


def _row_name(rows: Columns, row: int) -> str:
    states = " + ".join(str(rows[name][row]) for name in ("state_a", "state_b") if rows[name][row])
    return literal(f"{states}  {rows['kind'][row]} at {rows['field_G'][row]:.6g} G".strip())
