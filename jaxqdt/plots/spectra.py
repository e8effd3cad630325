"""The rf spectrum of a dimer: a continuum, and lines on a scale of their own."""

import numpy as np
from matplotlib.figure import Figure

from jaxqdt.files.formats import Columns
from jaxqdt.files.text import FilePath
from jaxqdt.plots.canvas import COLOURS, GUIDE, LABEL_SIZE, marker_for, new_figure, save

_TAIL = 0.04  # of its peak, down to which the continuum is shown
_WEAKEST_LINE = 1e-3
_FARTHEST_LINE = 4.0  # times the width of the continuum; a line beyond that is named at the edge instead


def plot_rf(continuum: Columns, lines: Columns, *, atomic_line_MHz: float, title: str, path: FilePath) -> Figure:
    """Draw the columns of an `RfSpectrum` and of its `RfLines`."""
    figure, (panel,) = new_figure(title)
    order = np.argsort(continuum["offset_MHz"])
    offset, density = continuum["offset_MHz"][order], continuum["density_per_MHz"][order]
    shown = offset[density >= _TAIL * np.nanmax(density, initial=0)]
    reach = np.abs(shown).max(initial=0) or 1.0
    is_strong, is_near = lines["strength"] >= _WEAKEST_LINE, abs(lines["offset_MHz"]) < _FARTHEST_LINE * reach
    unit, per_MHz = ("kHz", 1e3) if reach < 1 else ("MHz", 1.0)

    x, y = offset * per_MHz, density / per_MHz
    panel.plot(x, y, linewidth=2.5, marker=marker_for(x), markersize=4)
    panel.fill_between(x, y, alpha=0.15, linewidth=0)
    panel.axvline(0, color=GUIDE, linewidth=0.9, linestyle="--")
    ends = per_MHz * np.concatenate([[0.0], shown, lines["offset_MHz"][is_strong & is_near]])
    margin = 0.06 * np.ptp(ends) or 1.0
    panel.set(xlim=(ends.min() - margin, ends.max() + margin), ylim=(0, 1.1 * np.nanmax(y, initial=0) or 1))
    panel.set_xlabel(f"Offset ({unit}) from the free atoms' line at {atomic_line_MHz:.8g} MHz")
    panel.set_ylabel(f"Bound-free strength per {unit}", color=COLOURS[0])

    if (drawn := is_strong & is_near).any():
        sticks, at, strength = panel.twinx(), per_MHz * lines["offset_MHz"][drawn], lines["strength"][drawn]
        sticks.vlines(at, 0, strength, color=COLOURS[1], linewidth=3)
        sticks.plot(at, strength, "o", color=COLOURS[1])
        sticks.set_ylim(0, max(1.0, 1.05 * strength.max()))
        sticks.set_ylabel("Bound-bound strength", color=COLOURS[1], size=LABEL_SIZE)
        sticks.tick_params(labelsize=LABEL_SIZE - 1)
    far = zip(*(lines[name][is_strong & ~is_near] for name in ("offset_MHz", "strength")), strict=True)
    if notes := [f"line of strength {strength:.2g} at {at:+.4g} MHz" for at, strength in far]:
        side = {"x": 0.97, "ha": "right"} if offset[-1] > 0 else {"x": 0.03, "ha": "left"}
        panel.text(y=0.95, s="\n".join(notes), va="top", transform=panel.transAxes, color=COLOURS[1], size=12, **side)  # type: ignore[arg-type]
    save(figure, path)
    return figure
