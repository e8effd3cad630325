"""Tables of measured resonances, zero crossings and binding energies."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from jaxqdt.atoms.states import parse_state
from jaxqdt.errors import InputError, unknown
from jaxqdt.files.columns import UNITS, Column, find_columns, recognise, squash, unit_size
from jaxqdt.files.numbers import bare, decimal_marks, is_number, parse_quantity
from jaxqdt.files.tables import Row, Table, only_sheet, read_tables
from jaxqdt.files.text import FilePath, excerpt

_KINDS = ("pole", "zero", "binding")
_KIND_SYNONYMS = {"resonance": "pole", "zerocrossing": "zero", "bindingenergy": "binding", "bound": "binding"}
_STATES = ("state_a", "state_b")
_FREE_TEXT = ("source", "provenance")
_SIGMA_OF = {"field_G": "sigma_G", "energy_MHz": "sigma_MHz"}
_NO_VALUE = ("", "-", "--", "?", "na", "n/a", "none", "null")
_WAVES = "spdfg"
_SPIN = r"[-+]?\d(/2|\.[05])?"


@dataclass(frozen=True)
class Measurement:
    """One row of a measurement table. None stands for an empty cell."""

    state_a: str
    state_b: str
    field_G: float
    sigma_G: float | None = None
    kind: str = "pole"  # or "zero" or "binding"
    l: int | None = None  # None: the pair's default
    ml: int | None = None
    lmax: int | None = None
    energy_MHz: float | None = None  # negative, from the entrance threshold
    sigma_MHz: float | None = None
    temperature_uK: float | None = None
    source: str = ""
    provenance: str = ""
    origin: str = field(default="", compare=False)  # "K39.csv row 7"


def read_measurements(*paths: FilePath, states: bool = True) -> list[Measurement]:
    """Every row of these CSV or Excel files, in order, in gauss, megahertz and microkelvin.

    With `states=False`, for a model that has no atomic states, the state columns are not needed and are left "".
    """
    if not paths:
        raise InputError("no measurement file was given. Name at least one.")
    return [measurement for path in paths for measurement in _read_file(path, states)]


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _read_file(path: FilePath, states: bool) -> Iterator[Measurement]:
    table, header = _find_header(path)
    rows = [row for row in table.rows if row.number > header.number and row.cells != header.cells]
    headings = header.cells
    if rows and _is_row_of_units(rows[0], headings):
        units = rows.pop(0).cells + [""] * len(headings)
        headings = [
            f"{name} {unit}" if recognise(f"{name} {unit}") else name
            for name, unit in zip(headings, units, strict=False)
        ]
    with _at(table.place(header)):
        columns = find_columns(headings)
        names = [column.name for column in columns.values()]
        if missing := [name for name in (*(_STATES if states else ()), "field_G") if name not in names]:
            raise InputError(f"the header has no column {' or '.join(missing)}. Add it, or rename the one meant.")
    _refuse_hidden_rows(table, header, columns)

    records = []
    for row in rows:
        if not row.comment_mark:
            with _at(table.place(row)):
                records.append((row, _cells_by_column(row, columns, len(headings), table.separator)))
    if not records:
        raise InputError(f"{table.place(header)}: no measurements follow the header. Add at least one row.")
    numbers = (cell for _, cells in records for column, cell in cells.items() if column.name in UNITS)
    marks = decimal_marks(numbers, table.usual_decimal_mark)
    for row, cells in records:
        with _at(table.place(row)):
            origin = os.path.basename(path) + table.place(row).removeprefix(str(path))
            measurement = Measurement(**_values(cells, marks, states), origin=origin)
            _check(measurement)
        yield measurement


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


def _refuse_hidden_rows(table: Table, header: Row, columns: dict[int, Column]) -> None:
    """Data must not be lost for looking like a title, or for having a label like #3 in the first column."""
    at = next(index for index, column in columns.items() if column.name == "field_G")
    starts_with_label = 0 not in columns or columns[0].name in _FREE_TEXT
    for row in table.rows:
        cells = _join_split_states(row.cells, columns)
        if len(cells) <= at or not is_number(cells[at]):
            continue
        has_states = all(":" in "".join(cells[i : i + 1]) for i, column in columns.items() if column.name in _STATES)
        if row.number < header.number and not row.comment_mark and has_states and len(cells) >= len(columns):
            raise InputError(f"{table.place(row)}: data stand above the header. Move them down, or begin with #.")
        if row.number > header.number and row.comment_mark and starts_with_label and row.comment_mark[-1] != " ":
            raise InputError(
                f"{table.place(row)}: {excerpt(row.comment_mark + cells[0])} may be a label or begin a comment. "
                f"Remove the {row.comment_mark} to use the row, or put a space after it to leave the row out."
            )


def _join_split_states(cells: list[str], columns: dict[int, Column]) -> list[str]:
    """Undo the split of an unquoted Rb85:2,-2. Rb85:2 alone is no state, so there is only one reading."""
    cells = list(cells)
    for index, column in columns.items():
        joined = ",".join(map(bare, cells[index : index + 2]))
        if column.name in _STATES and re.fullmatch(rf"[^,]+: *\(?{_SPIN},{_SPIN}\)?", joined):
            cells[index : index + 2] = [joined]
    return cells


def _cells_by_column(row: Row, columns: dict[int, Column], width: int, separator: str) -> dict[Column, str]:
    cells = _join_split_states(row.cells, columns)
    surplus = cells[width:]
    if surplus and not surplus[0].startswith("#") and " #" not in cells[width - 1]:
        # Empty cells at the end are harmless, unless a decimal comma pushed them there.
        pairs = (",".join(cells[index : index + 2]) for index, column in columns.items() if column.name in UNITS)
        if any(surplus) or (separator == "," and any(re.fullmatch(r"-?\d+,\d+", pair) for pair in pairs)):
            raise InputError(
                f"there are {len(cells)} cells under {width} headings. Write numbers with a decimal point, "
                f"put double quotes around text that contains {separator!r}, and give every column a heading."
            )
    cells += [""] * width
    return {column: cells[index] for index, column in columns.items()}


def _values(cells: dict[Column, str], marks: set[str], states: bool) -> dict[str, Any]:
    values: dict[str, Any] = {}
    filled = {column: cell for column, cell in cells.items() if bare(cell).lower() not in _NO_VALUE}
    needed = (*(_STATES if states else ()), "field_G")
    if missing := [name for name in needed if name not in {column.name for column in filled}]:
        raise InputError(f"there is no {' or '.join(missing)}. Fill it in, or begin the row with # if it is a note.")
    for column, cell in filled.items():
        with _at(column.name):
            for name, value in _read_cell(column, cell, marks, states, _implied_unit(column, filled)):
                if values.setdefault(name, value) != value:
                    raise InputError(f"{name} is given twice, as {values[name]} and {value}. Keep one.")
    free_text = {column.name: cell for column, cell in cells.items() if column.name in _FREE_TEXT}
    return dict.fromkeys(_STATES, "") | values | free_text


def _implied_unit(column: Column, cells: dict[Column, str]) -> str:
    """The unit of a plain number, or "" where it would be a guess."""
    if column.unit or column.name not in ("field_G", "sigma_G", "temperature_uK"):
        return column.unit
    if column.name == "sigma_G":
        for other, cell in cells.items():
            unit = re.sub(r".*[\d)]\s*", "", bare(cell)) or other.unit
            if other.name == "energy_MHz" or (other.name == "field_G" and squash(unit) not in ("", "g", "gauss")):
                return ""
    return column.name.partition("_")[2]


def _read_cell(column: Column, cell: str, marks: set[str], states: bool, unit: str) -> Iterator[tuple[str, Any]]:
    name = column.name
    if name in _STATES and states:
        yield name, _canonical_state(bare(cell))
    elif name == "kind":
        kind = _KIND_SYNONYMS.get(squash(bare(cell)), squash(bare(cell)))
        if kind not in _KINDS:
            raise unknown("kind", cell, _KINDS)
        yield name, kind
    elif name in ("l", "ml", "lmax"):
        yield name, _quantum_number(cell, letters=name != "ml")
    elif name in UNITS:
        is_sigma = name in _SIGMA_OF.values()
        quantity = parse_quantity(bare(cell).removeprefix("±").removeprefix("+/-").strip() if is_sigma else cell, marks)
        if not (quantity.unit or unit):
            raise InputError(f"{excerpt(cell)} has no unit. Put one in the heading, as in {name}.")
        size = unit_size(name, quantity.unit or unit)
        yield name, float(quantity.value * size)
        if quantity.sigma is not None and name in _SIGMA_OF:
            yield _SIGMA_OF[name], float(quantity.sigma * size)
        elif quantity.sigma is not None and is_sigma:
            raise InputError(f"{excerpt(cell)} holds two numbers. Give one uncertainty.")


@lru_cache
def _canonical_state(text: str) -> str:
    return str(parse_state(text))


def _quantum_number(cell: str, letters: bool) -> int:
    text = bare(cell).lower()
    if letters and re.fullmatch(rf"[{_WAVES}]([- ]wave)?", text):
        return _WAVES.index(text[0])
    if is_number(text) and not re.search("[(±n∞]", text):
        value = parse_quantity(text, {".", ","}).value
        if value == int(value):
            return int(value)
    raise InputError(f"{excerpt(cell)} is not a whole number. Write one such as 0 or 2, or leave the cell empty.")


def _check(row: Measurement) -> None:
    for name in ("sigma_G", "sigma_MHz"):
        if (sigma := getattr(row, name)) is not None and sigma <= 0:
            raise InputError(f"{name} is {sigma:g}. Give a positive uncertainty, or an empty cell if it is unknown.")
    for name in ("field_G", "temperature_uK", "l", "lmax"):
        if (value := getattr(row, name)) is not None and value < 0:
            raise InputError(f"{name} is {value:g}, but cannot be negative. Check its sign.")
    if row.l is not None and abs(row.ml or 0) > row.l:
        raise InputError(f"ml = {row.ml} does not exist for l = {row.l}. Give ml from -l to l.")
    if row.lmax is not None and row.lmax < (row.l or 0):
        raise InputError(f"lmax = {row.lmax} is below l = {row.l}. Raise it, or leave it empty.")
    if row.kind != "binding":
        if row.energy_MHz:
            raise InputError(f"a {row.kind} has no energy_MHz. Set kind to binding, or leave the energy empty.")
    elif not row.energy_MHz:
        raise InputError("a binding row needs a negative energy_MHz. Give it, or set kind to pole for a level at zero.")
    elif row.energy_MHz > 0:
        raise InputError(f"energy_MHz is positive, but a bound level lies below threshold. Write {-row.energy_MHz}.")
