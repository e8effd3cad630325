"""DataFrames and lists of dicts as rows of cells, so that they are read exactly as files are."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxqdt.errors import InputError, prefixed
from jaxqdt.files.columns import UNITS, own_unit, recognise
from jaxqdt.files.numbers import stored_text
from jaxqdt.files.tables import Row, Table, make_row
from jaxqdt.support.quantities import has_unit, in_unit

_NAME = "table"


def is_frame(data: Any) -> bool:
    """A DataFrame, an astropy table, a structured array or a dict of columns."""
    if isinstance(data, Mapping):
        return any(map(_is_column, data.values()))
    return hasattr(data, "columns") or bool(getattr(getattr(data, "dtype", None), "names", None))


def is_record(data: Any) -> bool:
    """One row, as a dict."""
    return isinstance(data, Mapping) and not is_frame(data)


def _is_column(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def frame_table(frame: Any) -> Table:
    """Rows are numbered from 0, as Python does. A single value in a dict of columns serves every row."""
    if hasattr(frame, "reset_index") and any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True, drop=set(frame.index.names) <= set(frame.columns))
    if hasattr(frame, "items"):
        columns = list(frame.items())
    else:
        names = getattr(frame, "columns", None) or frame.dtype.names
        columns = [(name, frame[name]) for name in names]
    lengths = {len(column) for _, column in columns if _is_column(column)}
    if len(lengths) > 1:
        raise InputError(f"the columns have {' and '.join(map(str, sorted(lengths)))} rows. Make them equally long.")
    length = max(lengths, default=0)
    values = [_entries(column) if _is_column(column) else [column] * length for _, column in columns]
    return _table([name for name, _ in columns], zip(*values, strict=True), first=0)


def records_table(records: list[Mapping[str, Any]], first: int) -> Table:
    names = list(dict.fromkeys(name for record in records for name in record))
    return _table(names, ([record.get(name) for name in names] for record in records), first)


def _entries(column: Any) -> list[Any]:
    """Some columns keep one unit for all their entries, which lose it when they are taken out."""
    entries = [column[index : index + 1] for index in range(len(column))] if has_unit(column) else column
    return list(entries)


def _table(names: list[Any], lines: Iterable[Iterable[Any]], first: int) -> Table:
    headings = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in names]
    rows = [Row(-1, headings)]
    for number, line in enumerate(lines, first):
        with prefixed(f"{_NAME} row {number}"):
            rows += make_row(number, list(map(_cell, line, headings)))
    return Table(_NAME, rows)


def _cell(value: Any, heading: str) -> str:
    if _is_missing(value):
        return ""
    column = recognise(heading)
    if column is None or not has_unit(value):
        return value.decode() if isinstance(value, bytes) else stored_text(value)
    number = np.asarray(in_unit(value, column.name)).item()
    unit = own_unit(column.name) if column.name in UNITS else ""
    return "" if _is_missing(number) else f"{stored_text(number)} {unit}"


def _is_missing(value: Any) -> bool:
    """The ways in which Python, NumPy, pandas and astropy mark an empty cell."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return isinstance(value, np.ndarray) and bool(np.any(getattr(value, "mask", False)))
