"""Total rates: curves against one control, or a map of the ratio of elastic to lossy collisions against two."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxqdt.files.formats import Columns
from jaxqdt.files.text import FilePath
from jaxqdt.plots.canvas import COLOURS, GUIDE, LABEL_SIZE, marker_for, new_figure, save, scale_y
from jaxqdt.plots.grid import Grid
from jaxqdt.plots.lengths import draw_lengths, length_label
from jaxqdt.plots.sweeps import draw_maps, name_fixed_axes

_RATIO = {"elastic_to_loss": "Elastic / lossy collisions"}
_RATES: dict[str, tuple[str, Any]] = {
    "k_el_cm3_s": ("elastic", "-"),
    "k_loss_cm3_s": ("absorbed", "--"),
    "k_inel_cm3_s": ("inelastic", ":"),
}
_MOST_CURVES = 3  # of each rate


def plot_rates(columns: Columns, axes: list[str], *, title: str, path: FilePath) -> Figure:
    """Draw the columns of a `TotalRates`, of which those named in `axes` make a grid."""
    grid = Grid(columns, axes)
    swept = [name for name in grid.longest_first() if len(grid.axes[name]) > 1] or axes[:1]
    if np.prod([len(grid.axes[name]) for name in swept[1:]]) <= _MOST_CURVES:
        shown, figure = swept[:1], _curves(grid, swept[0], title)
    else:
        shown = sorted(swept[:2], key=axes.index)
        has_loss = np.isfinite(columns["elastic_to_loss"]).any()
        quantity = _RATIO if has_loss else {"k_el_cm3_s": "Elastic rate (cm$^3$/s)"}
        figure = draw_maps(Grid(columns, swept), shown, quantity, title)
    name_fixed_axes(figure, grid, shown)
    save(figure, path)
    return figure


def _curves(grid: Grid, along: str, title: str) -> Figure:
    """The rates above, and below them the scattering length if there is an s wave at one energy."""
    has_length = "a_re_bohr" in grid.columns
    figure, panels = new_figure(title, 1 + has_length, sharex=True)
    x, rates = grid.axes[along], {name: look for name, look in _RATES.items() if (grid.columns[name] > 0).any()}
    names = list(grid.curves("k_el_cm3_s", along))
    legend = [Line2D([], [], color=colour, label=name) for name, colour in zip(names, COLOURS, strict=False) if name]
    for (column, (label, dashes)), own_colour in zip(rates.items(), COLOURS, strict=False):
        for values, colour in zip(grid.curves(column, along).values(), COLOURS, strict=False):
            colour = colour if len(names) > 1 else own_colour
            panels[0].plot(x, values, dashes, color=colour, marker=marker_for(x), markersize=3)
        legend.append(Line2D([], [], linestyle=dashes, color=GUIDE if len(names) > 1 else own_colour, label=label))
    scale_y(panels[0], np.concatenate([grid.columns[name] for name in _RATES]))
    panels[0].set_ylabel("Rate (cm$^3$/s)")
    figure.legend(handles=legend, loc="outside right center", frameon=False, fontsize=LABEL_SIZE - 2)
    figure.set_figwidth(figure.get_figwidth() + 1.5)
    if has_length:
        draw_lengths(panels[1], grid, along, ())
        panels[1].set_ylabel(length_label(0))
    if grid.scale(along) == "log":
        panels[0].set_xscale("log")
    panels[-1].set_xlabel(grid.label(along))
    return figure
