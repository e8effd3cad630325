"""The scattering length against field, with its resonances or with the levels that cause them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxqdt.files.formats import Columns
from jaxqdt.files.text import FilePath
from jaxqdt.plots.canvas import COLOURS, GUIDE, LABELS, new_figure, save
from jaxqdt.plots.grid import Grid
from jaxqdt.plots.lengths import draw_lengths, length_label, mark_fields


def plot_resonances(curve: Columns, found: Columns, *, title: str, l: int, path: FilePath) -> Figure:
    """Draw Re a from the columns of a `Scattering`, and mark those of a `Resonances`.

    If `found` has a column a_re_bohr, its fields are no poles but where a takes that value.
    """
    figure, (panel,) = new_figure(title)
    fields, are_poles = found["field_G"], "a_re_bohr" not in found
    _draw_curve(panel, curve, l, fields if are_poles else ())
    mark_fields(panel, fields)
    if not are_poles:
        panel.plot(fields, found["a_re_bohr"], "o", color=COLOURS[1])
    zeros = found.get("zero_G", np.zeros(0))
    (left, right), (bottom, top) = panel.get_xlim(), panel.get_ylim()
    # A zero that the eye cannot tell from its pole would only hide the curve.
    if zeros.size and bottom < 0 < top:
        zeros = zeros[(abs(zeros - fields) > 0.005 * (right - left)) & (zeros > left) & (zeros < right)]
        if zeros.size:
            panel.plot(zeros, 0 * zeros, "o", color=GUIDE, markerfacecolor="white", label="zero crossing")
            panel.legend(loc="best")
    panel.set_xlabel(LABELS["field_G"])
    save(figure, path)
    return figure


def plot_levels(curve: Columns, levels: Columns, *, title: str, l: int, poles_G: np.ndarray, path: FilePath) -> Figure:
    """Draw the columns of a `Levels` below Re a from those of a `Scattering`."""
    figure, (above, below) = new_figure(title, 2, sharex=True, height_ratios=(2, 3))
    _draw_curve(above, curve, l, poles_G)
    field, energy = levels["field_G"], levels["energy_MHz"]
    size = np.clip(1500 / max(1, len(np.unique(field))), 6, 40)
    dots = below.scatter(field, energy, size, levels["closed_fraction"], vmin=0, vmax=1, linewidths=0, zorder=3)
    dots.set(clip_on=False, in_layout=False, rasterized=len(field) > 5000)
    figure.colorbar(dots, ax=below, pad=0.02).set_label("Closed-channel fraction", size=12)
    below.axhline(0, color=GUIDE, linewidth=0.8)
    depth = -energy.min() if len(energy) else 1.0
    below.set(xlabel=LABELS["field_G"], ylabel="Energy from threshold (MHz)", ylim=(-1.05 * depth, 0.05 * depth))
    if not len(energy):
        below.text(0.5, 0.5, "no level in this range", transform=below.transAxes, ha="center", color=GUIDE, size=12)
        below.set_yticks([0])
    mark_fields(above, poles_G)
    mark_fields(below, poles_G, named=False)
    save(figure, path)
    return figure


def _draw_curve(panel: Axes, curve: Columns, l: int, poles: ArrayLike) -> None:
    grid = Grid(curve)
    field = grid.axes["field_G"]
    draw_lengths(panel, field, grid.curves("a_re_bohr", "field_G"), poles)
    panel.set_ylabel(length_label(l))
    if len(field) > 1:
        panel.set_xlim(field[0], field[-1])
    else:
        panel.set_xticks(field)
