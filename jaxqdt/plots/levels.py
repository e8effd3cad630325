"""The scattering length against field, with its resonances or with the levels that cause them."""

from itertools import groupby
from string import ascii_uppercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator
from numpy.typing import ArrayLike

from jaxqdt.files.formats import Columns
from jaxqdt.files.narrow_tables import short_label
from jaxqdt.files.text import FilePath
from jaxqdt.plots.canvas import COLOURS, GUIDE, LABEL_SIZE, LABELS, literal, new_figure, save
from jaxqdt.plots.grid import Grid
from jaxqdt.plots.lengths import draw_lengths, length_label, mark_fields

# Blue for atoms and vermilion for molecules. No shade between them is pale enough to vanish on a projector.
_CHARACTER = LinearSegmentedColormap.from_list("character", [COLOURS[0], "#6B3A8C", COLOURS[1]])
_MOST_GAPS_NAMED = 8
_LABEL_EXTENT = np.array([0.2, 0.07])  # the width and height of a gap's label, as fractions of the panel
# In units of that extent: where a label may go from its mark, and the room that it leaves around every mark.
_LABEL_STEPS = np.array([(x, y) for x in np.linspace(-1.5, 1.5, 13) for y in range(-4, 5)])
_MARK_ROOM = 0.7
_COST_OF_A_LINE = 0.15  # hiding one is as bad as lying this share of the panel from the mark
_MOST_CHARACTERS = 12  # in the key
_SHORTEST_NAMED = 0.06  # of the panel: a piece of line that is long enough to carry a letter
_LETTER: dict[str, Any] = {"size": 10, "bbox": {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": GUIDE}}
_ALL_CLOSED = 0.9  # if this share of the rows has such a closed fraction, the singlet fraction says more
_DEEP = 5.0  # times the height of the trap's ladder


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


def plot_levels(
    curve: Columns,
    levels: Columns,
    *,
    title: str,
    l: int,
    poles_G: np.ndarray,
    path: FilePath,
    crossings: Columns | None = None,
    trap_kHz: float | None = None,
    depth_MHz: float | None = None,
) -> Figure:
    """Draw the columns of a `Levels`, and mark those of its `Crossings`, below Re a from those of a `Scattering`."""
    figure, (above, below) = new_figure(title, 2, sharex=True, height_ratios=(2, 3))
    figure.set_size_inches(9, 7)
    _draw_curve(above, curve, l, poles_G)
    energy = levels["energy_MHz"]
    depth, top = depth_MHz or -energy.min(initial=0) or 1.0, energy.max(initial=0)
    unit, per_MHz = ("kHz", 1e3) if max(depth, top) < 1 else ("MHz", 1.0)
    below.set(xlabel=LABELS["field_G"], ylabel=f"Energy from threshold ({unit})")
    below.set_ylim(-1.03 * depth * per_MHz, (top or 0.05 * depth) * per_MHz)
    below.axhline(0, color=GUIDE, linewidth=0.8)
    if trap_kHz:
        _draw_ladder(below, 1e-3 * trap_kHz * per_MHz, l)

    name, character, scale = _character(levels)
    lines = _draw_levels(below, {**levels, "character": character}, per_MHz, scale)
    figure.colorbar(lines, ax=below, pad=0.02).set_label(name, size=LABEL_SIZE)
    if "label" in levels:
        _name_levels(figure, below, levels, per_MHz)
    if crossings is not None:
        _mark_crossings(below, crossings, per_MHz, lines)
    if not len(energy):
        below.text(0.5, 0.5, "no level in this range", transform=below.transAxes, ha="center", color=GUIDE, size=12)
        below.set_yticks([0])
    mark_fields(above, poles_G)
    mark_fields(below, poles_G, named=False)
    save(figure, path)
    return figure


def _character(levels: Columns) -> tuple[str, np.ndarray, Normalize]:
    """The fraction that tells these levels apart: its name, its values and its scale."""
    closed, singlet = levels["closed_fraction"], levels.get("singlet_fraction", np.zeros(0))
    if singlet.size and np.isfinite(singlet).all() and (closed > _ALL_CLOSED).mean() > _ALL_CLOSED:
        return (
            "Singlet fraction",
            singlet,
            Normalize(np.floor(10 * singlet.min()) / 10, np.ceil(10 * singlet.max()) / 10),
        )
    return "Closed-channel fraction", closed, Normalize(0, 1)


def _draw_levels(panel: Axes, levels: Columns, per_MHz: float, scale: Normalize) -> LineCollection:
    """Each level is joined from one field to the next, and is a dot if it appears at one field only."""
    order = np.lexsort((levels["field_G"], levels["level"]))
    field, energy, name, shade = (levels[key][order] for key in ("field_G", "energy_MHz", "level", "character"))
    points, place = np.column_stack([field, energy * per_MHz]), np.searchsorted(np.unique(field), field)
    joined = np.flatnonzero((np.diff(name) == 0) & (np.diff(place) == 1))
    colouring = {"cmap": _CHARACTER, "norm": scale, "zorder": 3}
    lines = LineCollection(
        list(np.stack([points[joined], points[joined + 1]], axis=1)),
        array=(shade[joined] + shade[joined + 1]) / 2,
        linewidths=3,
        capstyle="round",
        **colouring,  # type: ignore[arg-type]
    )
    panel.add_collection(lines, autolim=False)
    alone = np.setdiff1d(np.arange(len(field)), [joined, joined + 1])
    panel.scatter(points[alone, 0], points[alone, 1], s=40, c=shade[alone], **colouring)  # type: ignore[arg-type]
    return lines


def _name_levels(figure: Figure, panel: Axes, levels: Columns, per_MHz: float) -> None:
    """A letter on each piece of line that keeps one character, and a key to the letters under the panel."""
    points = np.column_stack([levels["field_G"], levels["energy_MHz"] * per_MHz])
    in_panel = (panel.transScale + panel.transLimits).transform(points)
    rows = [row for row in np.lexsort((levels["field_G"], levels["level"])) if 0 <= in_panel[row, 1] <= 1]
    characters = [short_label(label, with_share=False) for label in levels["label"].tolist()]
    is_one_field = len(np.unique(levels["field_G"])) == 1

    middles: dict[str, list[np.ndarray]] = {}
    extents: dict[str, float] = {}
    for (_, character), piece in groupby(rows, lambda row: (levels["level"][row], characters[row])):
        line = in_panel[list(piece)]
        along = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
        if character and " trap " not in character and (is_one_field or along[-1] > _SHORTEST_NAMED):
            middles.setdefault(character, []).append(np.array([np.interp(along[-1] / 2, along, x) for x in line.T]))
            extents[character] = extents.get(character, 0) + along[-1]
    longest = sorted(extents, key=lambda character: -extents[character])[:_MOST_CHARACTERS]

    key = []
    for letter, character in zip(ascii_uppercase, sorted(longest, key=lambda one: -middles[one][0][1]), strict=False):
        for x, y in middles[character]:
            panel.text(x, y, letter, transform=panel.transAxes, ha="center", va="center", zorder=6, **_LETTER)
        key.append(Line2D([], [], linestyle="none", label=f"{letter}  {literal(character)}"))
    if key:
        figure.legend(handles=key, loc="outside lower center", ncols=2, frameon=False, handlelength=0, fontsize=11)
        figure.set_figheight(figure.get_figheight() + 0.12 * len(key))


def _draw_ladder(panel: Axes, quantum: float, l: int) -> None:
    """The levels of two atoms that do not interact. Deep molecules get a logarithmic scale."""
    bottom, top = panel.get_ylim()
    for rung in np.arange((l + 1.5) * quantum, top, 2 * quantum):
        panel.axhline(rung, color=GUIDE, linewidth=0.8, linestyle=":")
    if -bottom > _DEEP * (highest := (l + 13) * quantum):
        decades = 10.0 ** np.arange(np.ceil(np.log10(highest)), np.log10(-1.5 * bottom))
        panel.set_yscale("symlog", linthresh=highest, linscale=max(1, len(decades)))
        ticks = [*-decades, *MaxNLocator(5).tick_values(-highest, highest)[1:-1]]
        panel.set_yticks(ticks, [f"{tick:g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
        panel.set_ylim(1.5 * bottom, highest)


def _mark_crossings(panel: Axes, crossings: Columns, per_MHz: float, lines: LineCollection) -> None:
    bottom, top = panel.get_ylim()
    points, gap = np.column_stack([crossings["field_G"], crossings["energy_MHz"] * per_MHz]), crossings["gap_MHz"]
    shown = (points[:, 1] > bottom) & (points[:, 1] < top)
    if shown.sum() > _MOST_GAPS_NAMED:
        return
    panel.plot(*points[shown].T, "o", color="black", markerfacecolor="none", markersize=11, zorder=4)

    named, in_panel = shown & np.isfinite(gap), (panel.transScale + panel.transLimits).transform
    along = [np.linspace(start, end, 5) for start, end in lines.get_segments()]
    letters = np.array([text.get_position() for text in panel.texts])
    places = _free_places(in_panel(points[named]), letters, in_panel(np.concatenate([points[shown], *along])))
    for point, place, size_MHz in zip(points[named], places, gap[named], strict=True):
        panel.annotate(
            f"gap {EngFormatter('Hz')(float(f'{1e6 * size_MHz:.3g}'))}",
            tuple(point),
            tuple(place),
            textcoords="axes fraction",
            ha="center",
            va="center",
            size=12,
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            arrowprops={"arrowstyle": "-", "linewidth": 0.8, "shrinkB": 6},
            zorder=5,
        )


def _free_places(marks: np.ndarray, letters: np.ndarray, drawn: np.ndarray) -> list[np.ndarray]:
    """A place for a label near each mark that hides no other label and few lines. All are fractions of the panel."""
    places: list[np.ndarray] = []
    for mark in marks:
        choices = np.clip(mark + _LABEL_STEPS * _LABEL_EXTENT, _LABEL_EXTENT / 2, 1 - _LABEL_EXTENT / 2)

        def hidden(points: np.ndarray, reach: np.ndarray, choices: np.ndarray = choices) -> np.ndarray:
            return (abs(choices[:, None] - points.reshape(-1, 2)) < reach).all(axis=-1).any(axis=1)

        blocked = hidden(np.array(places), _LABEL_EXTENT) | hidden(marks, _MARK_ROOM * _LABEL_EXTENT)
        blocked |= hidden(letters, _MARK_ROOM * _LABEL_EXTENT)
        cost = np.linalg.norm(choices - mark, axis=1) + _COST_OF_A_LINE * hidden(drawn, _LABEL_EXTENT / 2) + blocked
        places.append(choices[cost.argmin()])
    return places


def _draw_curve(panel: Axes, curve: Columns, l: int, poles: ArrayLike) -> None:
    grid = Grid(curve)
    field = grid.axes["field_G"]
    draw_lengths(panel, grid, "field_G", poles)
    panel.set_ylabel(length_label(l))
    if len(field) > 1:
        panel.set_xlim(field[0], field[-1])
    else:
        panel.set_xticks(field)
