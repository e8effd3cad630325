"""Many hyperfine states at once: one line for each pair of states, with a dot at each of its resonances."""

import numpy as np
from matplotlib.figure import Figure

from jaxqdt.files.formats import Columns
from jaxqdt.files.text import FilePath
from jaxqdt.plots.canvas import COLOURS, LABELS, new_figure, save

_INCHES_PER_LINE = 0.2
_WIDTHS_SHOWN_G = (0.001, 0.1, 10.0)


def plot_states(found: Columns, limits_G: tuple[float, float], *, title: str, path: FilePath) -> Figure:
    """A dot grows with the logarithm of its width. It is open if the resonance decays."""
    names = [f"{a}  {b}" for a, b in zip(found["state_a"], found["state_b"], strict=True)]
    lines = list(dict.fromkeys(names))
    line = np.array([lines.index(name) for name in names])
    unknown = np.full(len(names), np.nan)
    area, decays = _area(found.get("width_G", unknown)), found.get("gamma_inel_G", unknown) > 0

    figure, (panel,) = new_figure(title)
    figure.set_figheight(max(figure.get_figheight(), 1.5 + _INCHES_PER_LINE * len(lines)))
    fills = [COLOURS[0] if not lossy else "none" for lossy in decays]
    panel.scatter(found["field_G"], line, area, facecolors=fills, edgecolors=COLOURS[0], zorder=3)
    if "width_G" in found:
        for width in _WIDTHS_SHOWN_G:
            panel.scatter([], [], _area(np.array(width)), color=COLOURS[0], label=f"{width:g} G wide")
        panel.scatter([], [], _area(np.array(0.1)), facecolors="none", edgecolors=COLOURS[0], label="decays")
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    panel.set_yticks(range(len(lines)), lines, fontsize=9)
    panel.set(xlabel=LABELS["field_G"], ylim=(max(len(lines), 1) - 0.3, -0.7))
    if limits_G[0] < limits_G[1]:
        panel.set_xlim(limits_G)
    panel.grid(axis="y", color="0.9")
    save(figure, path)
    return figure


def _area(width_G: np.ndarray) -> np.ndarray:
    """In square points, from a speck at 0.1 mG to the height of a line at 100 G."""
    decades = np.log10(np.clip(np.nan_to_num(np.abs(width_G), nan=0.01), 1e-4, 100)) + 4
    return (2 + 1.8 * decades) ** 2
