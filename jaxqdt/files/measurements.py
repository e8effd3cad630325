"""Tables of measured resonances, zero crossings, levels, widths and scattering lengths."""

import dataclasses
import itertools
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from jaxqdt.atoms.notation import split_state
from jaxqdt.errors import InputError, prefixed
from jaxqdt.files.cells import FREE_TEXT, is_filled, kind_in, read_cells
from jaxqdt.files.columns import STATE_PARTS, UNITS, Column, find_columns, is_remark, recognise, squash
from jaxqdt.files.frames import frame_table, is_frame, is_record, records_table
from jaxqdt.files.measurement import Measurement, check_measurement
from jaxqdt.files.numbers import bare, decimal_marks, is_number
from jaxqdt.files.state_cells import missing_states
from jaxqdt.files.tables import Row, Table, only_sheet, read_tables
from jaxqdt.files.text import FilePath, excerpt

__all__ = ["Measurement", "as_measurements", "read_measurements"]

_SPIN = r"[-+]?\d(/2|\.[05])?"
# What one comma may have split: Rb85:2,-2, 85Rb |2,-2>, (F=2, mF=-2) or 85Rb F=2, mF=-2.
_SPLIT_STATE = re.compile(rf"[^,]+: *{_SPIN},{_SPIN}|[^,]*[|(][^,>⟩)]+,[^,|(]+[>⟩)]|[^,]*[Ff] ?=[^,]+,m[^,]*=[^,]+")
_MEASURED = ("field_G", "energy_MHz", "a_bohr")


def read_measurements(*paths: Any, states: bool = True) -> list[Measurement]:
    """Every row of these tables, in order, in gauss, megahertz and microkelvin.

    A table is a text file, a workbook, a DataFrame or a list of dicts. With `states=False`, for a model that has no
    atomic states, the state columns are not needed and are left "".
    """
    if not paths:
        raise InputError("no measurement file was given. Name at least one.")
    return [measurement for path in paths for measurement in as_measurements(path, states=states)]


def as_measurements(data: Any, *, states: bool = True) -> list[Measurement]:
    """The checked rows of a file, a DataFrame, a dict or a Measurement, or of a list of any of them."""
    if isinstance(data, str | os.PathLike):
        table, header = _find_header(data)
        return _read_table(table, header, states, folder=str(data).removesuffix(os.path.basename(data)))
    if is_frame(data):
        table = frame_table(data)
        return _read_table(table, table.rows[0], states)
    is_one_item = isinstance(data, Measurement | Mapping | bytes) or not isinstance(data, Iterable)
    items: Iterable[Any] = [data] if is_one_item else data
    rows: list[Measurement] = []
    for kind, group in itertools.groupby(items, _kind_of_item):
        if kind == "record":
            table = records_table(list(group), first=len(rows))
            rows += _read_table(table, table.rows[0], states)
        elif kind == "measurement":
            rows += _checked(list(group), first=len(rows))
        else:
            rows += [row for item in group for row in as_measurements(item, states=states)]
    if not rows:
        raise InputError("there are no measurements. Give a file, a DataFrame or a list of rows.")
    return rows


def _kind_of_item(item: Any) -> str:
    if isinstance(item, Measurement):
        return "measurement"
    if is_record(item):
        return "record"
    if isinstance(item, str | os.PathLike | list | tuple) or is_frame(item):
        return "table"
    raise InputError(
        f"the measurements hold {excerpt(repr(item))}. Give files, a DataFrame, or a list of dicts or Measurements."
    )


def _checked(rows: list[Measurement], first: int) -> list[Measurement]:
    places = [row.origin or f"measurement {number}" for number, row in enumerate(rows, first)]
    for row, place in zip(rows, places, strict=True):
        with prefixed(place):
            check_measurement(row, {})
    return _below_threshold(rows, places, "MHz")


def _below_threshold(rows: list[Measurement], places: list[str], unit: str) -> list[Measurement]:
    """Laboratories quote a binding energy as a positive number."""
    energies = [(row.kind == "binding" and row.energy_MHz) or 0.0 for row in rows]
    positive = [index for index, energy in enumerate(energies) if energy > 0]
    if not positive:
        return rows
    first, *others = positive
    shown = f"{energies[first] / float(UNITS['energy_MHz'][unit]):.10g} {unit}"
    likewise = f", and likewise in {len(others)} more row{'s' * (len(others) > 1)}" * bool(others)
    mixed = " Other rows are negative, so check the signs." * (min(energies) < 0)
    warnings.warn(
        f"{places[first]}: the positive energy {shown} is taken as a binding energy, "
        f"so the level lies at -{shown}{likewise}.{mixed}",
        stacklevel=2,
    )
    return [
        dataclasses.replace(row, energy_MHz=-energy) if energy > 0 else row
        for row, energy in zip(rows, energies, strict=True)
    ]


def _read_table(table: Table, header: Row, states: bool, folder: str = "") -> list[Measurement]:
    rows = [row for row in table.rows if row.number > header.number and row.cells != header.cells]
    rows = [row for row in rows if any(map(is_filled, row.cells))]  # a rule of dashes holds nothing
    headings = header.cells
    if rows and _is_row_of_units(rows[0], headings):
        units = rows.pop(0).cells + [""] * len(headings)
        headings = [
            f"{name} {unit}".strip() if recognise(f"{name} {unit}") else name
            for name, unit in zip(headings, units, strict=False)
        ]
    with prefixed(table.place(header)):
        columns = find_columns(headings)
        named = {column.name: column for column in columns.values()}
        missing = missing_states(named) * states + ["field_G"] * named.keys().isdisjoint(_MEASURED)
        if missing:
            raise InputError(f"the header has no column {' or '.join(missing)}. Add it, or rename the one meant.")
    _refuse_lost_rows(table, header, columns)

    places, grid = [], []
    for row in rows:
        if not row.comment_mark:
            places.append(table.place(row))
            with prefixed(places[-1]):
                grid.append(_aligned_cells(row, columns, len(headings), table.separator))
    if not grid:
        raise InputError(f"{table.place(header)}: no measurements follow the header. Add at least one row.")
    numbers = (cells[index] for cells in grid for index, column in columns.items() if column.name in UNITS)
    marks = decimal_marks(numbers, table.usual_decimal_mark)
    measurements = []
    for place, cells in zip(places, grid, strict=True):
        with prefixed(place):
            by_column = {column: cells[index] for index, column in columns.items()}
            measurements.append(_measurement(by_column, marks, states, origin=place.removeprefix(folder)))
    _report_unused_columns(table.name, headings, grid, columns, states)
    energy_unit = named["energy_MHz"].unit if "energy_MHz" in named else ""
    return _below_threshold(measurements, places, energy_unit if energy_unit in UNITS["energy_MHz"] else "MHz")


def _measurement(cells: dict[Column, str], marks: set[str], states: bool, origin: str) -> Measurement:
    values, sources = read_cells(cells, marks, states)
    sources = {column.name: column for column in cells} | sources
    measurement = Measurement(**values, origin=origin)
    check_measurement(measurement, {name: (column.heading, bare(cells[column])) for name, column in sources.items()})
    return measurement


def _report_unused_columns(
    name: str, headings: list[str], grid: list[list[str]], columns: dict[int, Column], states: bool
) -> None:
    """Only the user knows whether a column such as `exclude` or `density` changes what a row means."""
    has_kind = any(column.name == "kind" for column in columns.values())
    unused = []
    for index, heading in enumerate(headings):
        filled = {cells[index] for cells in grid if is_filled(cells[index])}
        label = excerpt(heading) if heading else f"number {index + 1}"
        if index in columns:
            if columns[index].name in STATE_PARTS and not states and len(filled) > 1:
                warnings.warn(f"{name}: the rows differ in {heading}, but one model serves them all.", stacklevel=2)
            continue
        kinds = set(map(kind_in, filled))
        if not has_kind and None not in kinds and kinds - {"pole"}:
            raise InputError(f"{name}: the column {label} says what kind each row is. Head it kind.")
        is_row_number = index == 0 and not heading
        if filled and not (is_remark(heading) or is_row_number):
            unused.append(label)
    if unused:
        warnings.warn(
            f"{name}: nothing is read from the column{'s' * (len(unused) > 1)} {', '.join(unused)}. "
            "Begin a heading with 'note' if it does not change what a row means.",
            stacklevel=2,
        )


def _find_header(path: FilePath) -> tuple[Table, Row]:
    """The row that names the most known columns, which also settles the separator and the sheet."""

    def merit(row: Row) -> tuple[bool, int]:
        names = {column.name for column in map(recognise, row.cells) if column}
        return len(names) > 1 and not row.comment_mark, len(names) + ("field_G" in names)

    headers = [(table, max(table.rows, key=merit)) for table in read_tables(path, "\t;,|") if table.rows]
    only_sheet([table for table, row in headers if merit(row)[1] > 1], path)
    table, header = max(headers, key=lambda candidate: merit(candidate[1]))
    if not merit(header)[1]:
        raise InputError(
            f"{path}: no row names the columns. Put a header such as state_a,state_b,field_G,sigma_G above the data, "
            "with commas, semicolons or tabs between cells."
        )
    return table, header


def _is_row_of_units(row: Row, headings: list[str]) -> bool:
    """Whether each known column has nothing in this row, or a unit that completes or repeats its heading."""
    fits = [
        squash(column.unit) == squash(cell)
        for heading, cell in zip(headings, row.cells, strict=False)
        if squash(cell) and (column := recognise(f"{heading} {cell}") or recognise(heading))
    ]
    return bool(fits) and all(fits)


def _refuse_lost_rows(table: Table, header: Row, columns: dict[int, Column]) -> None:
    """Data must not be lost for looking like a title, or for having a label like #3 in the first column."""
    at = next(index for index, column in columns.items() if column.name in _MEASURED)
    starts_with_label = 0 not in columns or columns[0].name in FREE_TEXT
    for row in table.rows:
        cells = _join_split_states(row.cells, columns, table.separator)
        if len(cells) <= at or not is_number(cells[at]):
            continue
        named = [i for i, column in columns.items() if column.name in ("state_a", "state_b")]
        has_states = all(split_state("".join(cells[i : i + 1]))[0] for i in named)
        if row.number < header.number and not row.comment_mark and has_states and len(cells) >= len(columns):
            raise InputError(f"{table.place(row)}: data stand above the header. Move them down, or begin with #.")
        if row.number > header.number and row.comment_mark and starts_with_label and row.comment_mark[-1] != " ":
            raise InputError(
                f"{table.place(row)}: {excerpt(row.comment_mark + cells[0])} may be a label or begin a comment. "
                f"Remove the {row.comment_mark} to use the row, or put a space after it to leave the row out."
            )


def _join_split_states(cells: list[str], columns: dict[int, Column], separator: str) -> list[str]:
    """Undo the split of an unquoted Rb85:2,-2. Rb85:2 alone is no state, so there is only one reading."""
    cells = list(cells)
    for index, column in columns.items() if separator == "," else ():
        joined = ",".join(map(bare, cells[index : index + 2]))
        if column.name.startswith(("state", "atom")) and _SPLIT_STATE.fullmatch(joined):
            cells[index : index + 2] = [joined]
    return cells


def _aligned_cells(row: Row, columns: dict[int, Column], width: int, separator: str) -> list[str]:
    """One cell for each heading."""
    cells = _join_split_states(row.cells, columns, separator)
    surplus = cells[width:]
    if surplus and not surplus[0].startswith("#") and " #" not in cells[width - 1]:
        # Empty cells at the end are harmless, unless a decimal comma pushed them there.
        pairs = (",".join(cells[index : index + 2]) for index, column in columns.items() if column.name in UNITS)
        if any(surplus) or (separator == "," and any(re.fullmatch(r"-?\d+,\d+", pair) for pair in pairs)):
            raise InputError(
                f"there are {len(cells)} cells under {width} headings. Write numbers with a decimal point, "
                f"put double quotes around text that contains {separator!r}, and give every column a heading."
            )
    return (cells + [""] * width)[:width]
