"""Splitting a text file or an Excel workbook into numbered rows of cells."""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from jaxqdt.errors import InputError
from jaxqdt.files.text import FilePath, decode, plain, read_bytes

# A spreadsheet's own error values begin with # too, and their rows are data.
_COMMENT = re.compile(r"\s*(#(?!N/A|REF!|VALUE!|DIV/0!|NUM!|NAME\?|NULL!|###+$)#*|%+|!+|//|```) ?")


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]
    comment_mark: str = ""  # taken off the first cell, since a header may stand in a comment


@dataclass(frozen=True)
class Table:
    """One sheet of a workbook, or one way to split a text file. Empty rows are left out."""

    name: str
    rows: list[Row]
    separator: str = ""  # empty for a sheet, " " for any whitespace

    @property
    def usual_decimal_mark(self) -> str:
        return "," if self.separator == ";" else "."

    def place(self, row: Row) -> str:
        return f"{self.name} row {row.number}"


def read_tables(path: FilePath, separators: str) -> list[Table]:
    """Every sheet of a workbook, or a text file split at each separator. The caller knows which one makes sense."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        tables = _sheets(data, str(path))
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Office file. Save it as plain .xlsx or as CSV.")
    else:
        text = decode(data, str(path))
        if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
            separators, text = declared[1], "\n" + text[declared.end() :]
        tables = [Table(str(path), list(_split(text, separator)), separator) for separator in separators]
    if not any(table.rows for table in tables):
        raise InputError(f"{path} is empty. Check that it was saved.")
    return tables


def only_sheet(candidates: list[Table], path: FilePath) -> None:
    """Refuse a workbook in which several sheets could be the one that was meant."""
    sheets = [table.name.removeprefix(f"{path} ") for table in candidates if not table.separator]
    if len(sheets) > 1:
        raise InputError(f"{path}: {' and '.join(sheets)} each hold a table. Save each as a file of its own.")


def _row(number: int, cells: list[str]) -> Iterator[Row]:
    cells = [cell.strip() if plain(cell).strip() else "" for cell in cells]
    if any(cells):
        mark = _COMMENT.match(cells[0])
        yield Row(number, [cells[0][mark.end() :].strip(), *cells[1:]], mark[0]) if mark else Row(number, cells)


def _split(text: str, separator: str) -> Iterator[Row]:
    """Unlike the csv module, this never lets a stray quote or a ditto mark swallow the rows below it."""
    gap = r"[^\S\n]+" if separator == " " else re.escape(separator)
    padding = "" if separator == " " else rf"(?:(?!{gap})[^\S\n])*"
    one_line = r'"(?P<quoted>(?:[^"\n]|"")*)"|[“„](?P<curly>[^“”\n]*)[”“]'
    many_lines = rf'"(?!{gap}|\n)(?P<long>(?:[^"]|"")*)"'
    in_comment, in_data = (
        re.compile(rf"(?:{padding}(?:{quoted}){padding}|(?P<bare>.*?))(?:(?P<end>\n)|{gap})")
        for quoted in (one_line, f"{one_line}|{many_lines}")
    )
    text += "\n"
    position, number = 0, 1
    while position < len(text):
        start, cells = position, []
        cell = in_comment if _COMMENT.match(text[start : text.index("\n", start)]) else in_data
        while found := cell.match(text, position):
            position = found.end()
            inside = found["quoted"] or found["curly"] or found.groupdict().get("long") or ""
            cells.append(found["bare"] or inside.replace('""', '"'))
            if found["end"]:
                break
        yield from _row(number, [cell for cell in cells if cell] if separator == " " else cells)
        number += text.count("\n", start, position)


def _sheets(data: bytes, name: str) -> list[Table]:
    import openpyxl  # slow to import, and seldom needed

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            values, formulas = (openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False))
    except Exception:  # a damaged archive fails in the zip, XML or workbook layer, each with its own errors
        raise InputError(f"{name} is not a readable Excel workbook. Save it as .xlsx or as CSV.") from None
    tables = []
    for sheet in values.worksheets:
        grid = [[_cell_text(cell, formulas[sheet.title]) for cell in cells] for cells in sheet.iter_rows()]
        for merged in sheet.merged_cells.ranges:  # a cell that spans several rows belongs to each
            for cells in grid[merged.min_row : merged.max_row]:
                cells[merged.min_col - 1] = grid[merged.min_row - 1][merged.min_col - 1]
        rows = [row for number, cells in enumerate(grid, 1) for row in _row(number, cells)]
        tables.append(Table(f"{name} sheet {sheet.title!r}" if len(values.worksheets) > 1 else name, rows))
    return tables


def _cell_text(cell: Any, formulas: Any) -> str:
    if cell.value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return str(formulas[cell.coordinate].value or "") if cell.data_type == "n" else ""
    if cell.data_type == "n" and "%" in cell.number_format:
        return f"{cell.value:%}"
    text = str(cell.value)
    # A stored number has no thousands mark; a fourth decimal says so.
    return text + "0" if isinstance(cell.value, float) and re.search(r"\.\d{3}$", text) else text
