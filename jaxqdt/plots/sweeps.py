"""Scans over field, energy or temperature, and one parameter: as curves if they are few, and otherwise as maps."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxqdt.files.formats import Columns
from jaxqdt.files.text import FilePath
from jaxqdt.plots.canvas import (
    COLOURS,
    LABEL_SIZE,
    LABELS,
    TITLE_SIZE,
    literal,
    logarithmic_range,
    marker_for,
    new_figure,
    save,
    scale_y,
)
from jaxqdt.plots.grid import Grid
from jaxqdt.plots.lengths import curves_of, draw_curves, draw_lengths, length_label, mark_fields, visible_range

_LENGTH, _LOSS = "a_re_bohr", "k_inel_cm3_s"
_MOST_MAPS = 3  # side by side, along a third axis
_MOST_CELLS = 1200  # along one side of a map, which has no more pixels than this


def plot_scan(columns: Columns, *, title: str, l: int, poles_G: np.ndarray, path: FilePath) -> Figure:
    """Draw the columns of a `Scattering`: Re a, or |T|^2 where the energy is an axis of the picture."""
    grid = Grid(columns)
    shown = _shown_axes(grid)
    quantities = {_LENGTH: length_label(l)}
    if "energy_uK" in shown:
        quantities = {name: LABELS[name] for name in (["T2", "sigma_el_cm2"] if len(shown) == 1 else ["T2"])}
    return _plot(grid, quantities, title, poles_G, path)


def plot_pairs(pairs: dict[str, Columns], *, l: int, poles_G: dict[str, np.ndarray], path: FilePath) -> Figure:
    """Draw Re a against the field for several pairs of states, each from the columns of a `Scattering`."""
    grids = {literal(name): Grid(columns) for name, columns in pairs.items()}
    figure, (panel,) = new_figure("Scattering lengths" if l == 0 else f"Partial wave l = {l}")
    first, poles = next(iter(grids.values())), list(poles_G.values())
    field = first.axes["field_G"]
    curves = [
        curve
        for (name, grid), at in zip(grids.items(), poles, strict=True)
        for curve in curves_of(grid, "field_G", at, name)
    ]
    lines = draw_curves(panel, field, curves)
    if len(field) > 1:
        panel.set_xlim(field[0], field[-1])
    mark_fields(
        panel, np.concatenate(poles), colours=np.repeat([line.get_color() for line in lines], list(map(len, poles)))
    )
    panel.set(xlabel=LABELS["field_G"], ylabel=length_label(l))
    figure.legend(handles=lines, loc="outside lower center", ncols=min(len(lines), 3), frameon=False, fontsize=11)
    figure.set_size_inches(9, 5.5)
    name_fixed_axes(figure, first, ["field_G"])
    save(figure, path)
    return figure


def plot_thermal(columns: Columns, *, title: str, path: FilePath) -> Figure:
    """Draw the columns of a `ThermalRates`."""
    return _plot(Grid(columns), {"k_el_cm3_s": LABELS["k_el_cm3_s"]}, title, (), path)


def _shown_axes(grid: Grid) -> list[str]:
    """The one axis of curves, or the horizontal and the vertical axis of a map."""
    longest, *others = grid.longest_first()
    if math.prod(len(grid.axes[name]) for name in others) <= len(COLOURS):
        return [longest]
    return sorted([longest, others[0]], key=lambda name: name != "field_G")


def _plot(grid: Grid, quantities: dict[str, str], title: str, poles: ArrayLike, path: FilePath) -> Figure:
    if (grid.columns[_LOSS] > 0).any():
        quantities = quantities | {_LOSS: LABELS[_LOSS]}
    shown = _shown_axes(grid)
    if len(shown) == 1:
        figure = _curves(grid, shown[0], quantities, title, poles)
    else:
        figure = draw_maps(grid, shown, quantities, title)
    name_fixed_axes(figure, grid, shown)
    save(figure, path)
    return figure


def name_fixed_axes(figure: Figure, grid: Grid, shown: list[str]) -> None:
    """Add to the title the value of each axis that has only one."""
    if fixed := [grid.describe(name, 0) for name, axis in grid.axes.items() if len(axis) == 1 and name not in shown]:
        figure.suptitle(f"{figure.get_suptitle()} at {', '.join(fixed)}", fontsize=TITLE_SIZE)


def _curves(grid: Grid, along: str, quantities: dict[str, str], title: str, poles: ArrayLike) -> Figure:
    figure, panels = new_figure(title, len(quantities), sharex=True)
    x, poles = grid.axes[along], poles if along == "field_G" else ()
    if grid.scale(along) == "log":
        panels[0].set_xscale("log")
    if len(x) > 1 and not marker_for(x):
        panels[0].set_xlim(x[0], x[-1])
    for panel, (column, label) in zip(panels, quantities.items(), strict=True):
        curves = grid.curves(column, along)
        if column == _LENGTH:
            draw_lengths(panel, grid, along, poles)
        else:
            for name, values in curves.items():
                panel.plot(x, values, marker=marker_for(x), markersize=4, label=name)
            scale_y(panel, grid.columns[column])
        panel.set_ylabel(label)
        mark_fields(panel, poles, named=panel is panels[0])
    panels[-1].set_xlabel(grid.label(along))
    if len(curves) > 1:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.set_figwidth(figure.get_figwidth() + 1.5)
    return figure


def draw_maps(grid: Grid, shown: list[str], quantities: dict[str, str], title: str) -> Figure:
    across, up = shown
    third = [name for name in grid.axes if name not in shown]
    count = math.prod(len(grid.axes[name]) for name in third)
    slices = _spread(count, _MOST_MAPS)
    figure, panels = new_figure(title, len(quantities), len(slices), sharex=True, sharey=True)
    i, j = (_spread(len(grid.axes[name]), _MOST_CELLS) for name in shown)
    edges = [_edges(grid.axes[name][kept], grid.scale(name)) for name, kept in zip(shown, (i, j), strict=True)]
    for row, (column, label) in enumerate(quantities.items()):
        values = grid.values(column, [*third, up, across])
        values = values.reshape(-1, *values.shape[-2:])[np.ix_(slices, j, i)]
        here = panels[row * len(slices) : (row + 1) * len(slices)]
        norm, colours = _colouring(column, values)
        for panel, index, layer in zip(here, slices, values, strict=True):
            mesh = panel.pcolormesh(*edges, layer, norm=norm, cmap=colours, rasterized=True)
            _label_map(panel, grid, across, up)
            if count > 1 and row == 0:
                panel.set_title(
                    f"{grid.describe(third[0], index)}" + f" ({index + 1} of {count})" * (count > _MOST_MAPS)
                )
        figure.colorbar(mesh, ax=here, pad=0.02, extend="both" if column == _LENGTH else "neither").set_label(
            label, size=LABEL_SIZE
        )
    return figure


def _label_map(panel: Axes, grid: Grid, across: str, up: str) -> None:
    for name, axis, set_scale in ((across, panel.xaxis, panel.set_xscale), (up, panel.yaxis, panel.set_yscale)):
        axis.set_label_text(grid.label(name))
        if grid.scale(name) == "log":
            set_scale("log")
        else:
            axis.set_major_locator(MaxNLocator(5))
    panel.set_facecolor("0.7")  # shows through where a point failed
    panel.label_outer()


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


def _colouring(column: str, values: np.ndarray) -> tuple[Normalize, str]:
    if column == _LENGTH:
        low, high = visible_range(values)
        reach = max(-low, high)
        return (Normalize(-reach, reach), "RdBu_r") if low < 0 < high else (Normalize(low, high), "viridis")
    limits = logarithmic_range(values)
    return (LogNorm(*limits, clip=True) if limits else Normalize()), "magma" if column == _LOSS else "viridis"
