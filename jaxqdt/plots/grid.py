"""Flat columns put back on the sorted axes of their sweep."""

from collections.abc import Sequence

import numpy as np

from jaxqdt.files.formats import Columns, unit_of
from jaxqdt.plots.canvas import LABELS, literal

_SYMBOLS = {
    "field_G": ("B", "G"),
    "energy_uK": ("E/k_B", "µK"),
    "temperature_uK": ("T", "µK"),
    "rabi_MHz": (r"\Omega/2\pi", "MHz"),
    "detuning_MHz": (r"\Delta/2\pi", "MHz"),
    "ellipticity_deg": (r"\xi", "°"),
    "dipole_D": ("d", "D"),
}


class Grid:
    """By default the axes are the columns up to the one after field_G. Rows may come in any order."""

    def __init__(self, columns: Columns, axes: Sequence[str] | None = None) -> None:
        names = list(columns)
        self.columns = columns
        self.axes = {name: np.unique(columns[name]) for name in axes or names[: names.index("field_G") + 2]}
        self._places = {name: np.searchsorted(axis, columns[name]) for name, axis in self.axes.items()}

    def longest_first(self) -> list[str]:
        return sorted(self.axes, key=lambda name: (-len(self.axes[name]), name != "field_G"))

    def values(self, column: str, order: list[str]) -> np.ndarray:
        """A column with one dimension for each axis, in this order."""
        values = np.full([len(self.axes[name]) for name in order], np.nan)
        values[tuple(self._places[name] for name in order)] = self.columns[column]
        return values

    def curves(self, column: str, along: str) -> dict[str, np.ndarray]:
        """A column along one axis, named by the other axes that vary."""
        others = [name for name in self.axes if name != along]
        values = self.values(column, [*others, along])
        curves = {}
        for index in np.ndindex(values.shape[:-1]):
            varying = [(name, i) for name, i in zip(others, index, strict=True) if len(self.axes[name]) > 1]
            curves[", ".join(self.describe(name, i) for name, i in varying)] = values[index]
        return curves

    def describe(self, name: str, index: int) -> str:
        axis = self.axes[name]
        digits = next((n for n in range(6, 17) if len({f"{value:.{n}g}" for value in axis[:50]}) == len(axis[:50])), 17)
        value = f"{axis[index]:.{digits}g}"
        if name in _SYMBOLS:
            return f"${_SYMBOLS[name][0]}$ = {value} {_SYMBOLS[name][1]}"
        return f"{literal(name)} = {value}"

    def label(self, name: str) -> str:
        if name == "parameter_set":
            return "Parameter set"
        return LABELS.get(name) or f"{literal(name)} ({unit_of(name) or 'atomic units'})"

    def scale(self, name: str) -> str:
        """Logarithmic for an axis whose points crowd towards its low end."""
        axis = self.axes[name]
        return "log" if name != "field_G" and axis[0] > 0 and np.median(axis) < 0.25 * axis[-1] else "linear"
