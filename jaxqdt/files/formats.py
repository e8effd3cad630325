"""Columns as a readable table, as CSV and as JSON."""

import csv
import io
import itertools
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Columns = Mapping[str, np.ndarray]

GAP = "  "  # between the columns of a readable table
_UNITS = {
    "_MHz_per_G": "MHz/G",
    "_G": "G",
    "_uK": "uK",
    "_per_MHz": "1/MHz",
    "_MHz": "MHz",
    "_kHz": "kHz",
    "_bohr": "bohr",
    "_cm2": "cm^2",
    "_cm3_s": "cm^3/s",
    "_deg": "degree",
    "_D": "D",
}
_PRECISE = ("field_G", "energy_MHz", "frequency_MHz", "threshold_MHz", "measured", "computed", "value")


def unit_of(column: str, l: int = 0) -> str | None:
    length = f"bohr^{2 * l + 1}" if l else "bohr"
    if column.startswith("strength_bohr"):  # times the unit of whatever was searched along
        return f"{length} {unit_of(column.removeprefix('strength_bohr')) or ''}".strip()
    if column.startswith("a_") and column.endswith("_bohr"):
        return length
    return next((unit for suffix, unit in _UNITS.items() if column.endswith(suffix)), None)


def heading(column: str, l: int = 0) -> str:
    """For l > 0 a length becomes a volume or a higher power, and a readable table says so: a_bg_bohr^3."""
    is_power = (unit_of(column, l) or "").startswith("bohr^")
    return column.replace("_bohr", f"_bohr^{2 * l + 1}") if is_power else column


def format_cell(column: str, value: Any, *, is_position: bool = False) -> str:
    """Positions get nine digits, and other numbers five."""
    if isinstance(value, float):
        is_precise = is_position or column in _PRECISE or column.partition("_")[0] == "zero"
        return "" if math.isnan(value) else f"{value + 0.0:.{9 if is_precise else 5}g}"
    return " ".join(str(value).split())


def table_cells(columns: Columns, l: int = 0) -> dict[str, list[str]]:
    """Each column's heading and cells. The first column says where a row lies."""
    return {
        name: [heading(name, l), *(format_cell(name, value, is_position=not place) for value in column.tolist())]
        for place, (name, column) in enumerate(columns.items())
    }


def table_text(columns: Columns, *, header: bool = True, least_width: int = 0, l: int = 0) -> str:
    """Numbers to the right and text to the left."""
    aligned = []
    for name, cells in table_cells(columns, l).items():
        width, is_text = max(least_width, *map(len, cells)), columns[name].dtype.kind == "U"
        aligned.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    return "\n".join(GAP.join(row).rstrip() for row in list(zip(*aligned, strict=True))[not header :])


def csv_text(columns: Columns, *, header: bool = True) -> str:
    """Full precision. A cell with no meaning is empty."""
    cells: list[list[str]] = []
    for are_floats, group in itertools.groupby(columns.values(), _fits_json):
        neighbours = list(group)
        cells += [_float_cells(neighbours)] if are_floats else map(_csv_cells, neighbours)
    rows = [",".join(columns)] * header + list(map(",".join, zip(*cells, strict=True)))
    return "\n".join(rows) + "\n" * bool(rows)


def _fits_json(column: np.ndarray) -> bool:
    return column.dtype == np.float64 and len(column) > 0 and not np.isinf(column).any()


def _float_cells(columns: list[np.ndarray]) -> list[str]:
    """Neighbouring columns, joined row by row. Printing floats is the slow part, and a JSON array is nearly CSV."""
    import orjson

    text = orjson.dumps(np.column_stack(columns), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return text[2:-2].replace("null", "").split("],[")


def _csv_cells(column: np.ndarray) -> list[str]:
    if column.dtype.kind == "U":
        return [_quoted(text) for text in column.tolist()]
    # Flags and counts repeat a few values many times.
    values, index = np.unique(column, return_inverse=True)
    cells = np.array(["" if value != value else repr(value) for value in values.tolist()], dtype=object)
    return cells[index].tolist()


def _quoted(text: str) -> str:
    if not text:
        return ""
    # A spreadsheet would run text that starts like a formula.
    safe = "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    line = io.StringIO()
    csv.writer(line).writerow([safe])
    return line.getvalue().removesuffix("\r\n")


def records(columns: Columns) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def json_text(value: Any, indent: int | None = None) -> str:
    """JSON has no infinity and no NaN, so both become null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [finite(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=indent, allow_nan=False)
