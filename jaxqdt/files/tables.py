"""Splitting a text file or a workbook into numbered rows of cells."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from jaxqdt.errors import InputError
from jaxqdt.files.text import FilePath, decode, plain, read_bytes
from jaxqdt.files.workbooks import is_workbook, read_workbook

# A spreadsheet's own error values begin with # too, and their rows are data.
_COMMENT = re.compile(r"\s*(#(?!N/A|REF!|VALUE!|DIV/0!|NUM!|NAME\?|NULL!|###+$)#*|%+|!+|//|```) ?")


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it; -1 for the headings of a DataFrame
    cells: list[str]
    comment_mark: str = ""  # taken off the first cell, since a header may stand in a comment


@dataclass(frozen=True)
class Table:
    """One sheet of a workbook, or one way to split a text file. Empty rows are left out."""

    name: str
    rows: list[Row]
    separator: str = ""  # empty for a sheet, " " for any whitespace
    hidden_rows: tuple[int, ...] = ()

    @property
    def usual_decimal_mark(self) -> str:
        return "," if self.separator == ";" else "."

    def place(self, row: Row) -> str:
        return f"{self.name} row {row.number}" if row.number >= 0 else self.name


def read_tables(path: FilePath, separators: str) -> list[Table]:
    """Every sheet of a workbook, or a text file split at each separator. The caller knows which one makes sense."""
    data = read_bytes(path)
    if is_workbook(data):
        tables = _sheets(data, str(path))
    else:
        text = decode(data, str(path))
        if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
            separators, text = declared[1], "\n" + text[declared.end() :]
        tables = [Table(str(path), list(_split(text, separator)), separator) for separator in separators]
    if not any(table.rows for table in tables):
        raise InputError(f"{path} is empty. Check that it was saved.")
    return tables


def only_sheet(candidates: list[Table], path: FilePath) -> None:
    """Refuse a workbook in which several sheets could be the one that was meant, or whose table has hidden rows."""
    sheets = [table.name.removeprefix(f"{path} ") for table in candidates if not table.separator]
    if len(sheets) > 1:
        raise InputError(f"{path}: {' and '.join(sheets)} each hold a table. Save each as a file of its own.")
    for table in candidates:
        if table.hidden_rows:
            first, *others = table.hidden_rows
            likewise = f", like {len(others)} more" if others else ""
            raise InputError(
                f"{table.name} row {first}: this row is hidden or struck out{likewise}. "
                "Show it plainly to use it. To leave it out, delete it or begin it with # and a space."
            )


def make_row(number: int, cells: list[str]) -> Iterator[Row]:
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
        yield from make_row(number, [cell for cell in cells if cell] if separator == " " else cells)
        number += text.count("\n", start, position)


def _sheets(data: bytes, name: str) -> list[Table]:
    sheets = read_workbook(data, name)
    tables = []
    for sheet in sheets:
        rows = [row for number, cells in sheet.rows() for row in make_row(number, cells)]
        if rows and sheet.is_hidden:
            warnings.warn(f"{name}: the hidden sheet {sheet.title!r} is left out. Unhide it to use it.", stacklevel=2)
        elif not sheet.is_hidden:
            # A hidden title or comment changes nothing.
            data_rows = (row for row in rows if not row.comment_mark and re.search(r"\d", "".join(row.cells)))
            hidden = tuple(row.number for row in data_rows if row.number in sheet.hidden_rows)
            tables.append(Table(f"{name} sheet {sheet.title!r}" if len(sheets) > 1 else name, rows, "", hidden))
    return tables
