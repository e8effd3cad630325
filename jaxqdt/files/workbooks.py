"""The cells of a workbook as text, and what it hides. The libraries are imported late, since few runs need them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from jaxqdt.errors import InputError
from jaxqdt.files.numbers import stored_text

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


@dataclass
class Sheet:
    """Only the filled cells are kept, so an empty cell far down costs nothing."""

    title: str
    is_hidden: bool
    cells: dict[tuple[int, int], str]  # by (row, column), from 1
    hidden_rows: set[int] = field(default_factory=set)

    def merge(self, first_row: int, last_row: int, column: int) -> None:
        """A cell that spans several rows belongs to each."""
        if text := self.cells.get((first_row, column)):
            self.cells |= {(row, column): text for row in range(first_row, last_row + 1)}

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        width = max((column for _, column in self.cells), default=0)
        for row in sorted({row for row, _ in self.cells}):
            yield row, [self.cells.get((row, column), "") for column in range(1, width + 1)]


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def read_workbook(data: bytes, name: str) -> list[Sheet]:
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).namelist() if data.startswith(_ZIP) else []
        if "content.xml" in parts:
            return _open_document(data)
        if parts and "xl/workbook.bin" not in parts:
            return _xlsx(data)
        sheets = _values_only(data)
    except Exception:  # a damaged file fails in the zip, XML or workbook layer, each with its own errors
        raise InputError(
            f"{name} is not a readable workbook. Save it without a password as .xlsx, or as CSV."
        ) from None
    warnings.warn(
        f"{name}: in this format, hidden rows are read like the others and a cell with an error looks empty. "
        "Save it as .xlsx to have both checked.",
        stacklevel=2,
    )
    return sheets


def _xlsx(data: bytes) -> list[Sheet]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
        values, formulas = (openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False))
    sheets = []
    for page in values.worksheets:
        # Every public way to walk a sheet makes all the cells of its bounding box.
        texts = {place: _xlsx_text(cell, formulas[page.title]) for place, cell in page._cells.items()}
        cells = {place: text for place, text in texts.items() if text}
        hidden = {number for number, row in page.row_dimensions.items() if row.hidden or row.height == 0}
        hidden |= {place[0] for place in cells if page._cells[place].font.strike}
        sheets.append(sheet := Sheet(page.title, page.sheet_state != "visible", cells, hidden))
        for merged in page.merged_cells.ranges:
            sheet.merge(merged.min_row, merged.max_row, merged.min_col)
    return sheets


def _xlsx_text(cell: Any, formulas: Any) -> str:
    if cell.value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return str(formulas[cell.coordinate].value or "") if cell.data_type == "n" else ""
    if cell.data_type == "n" and "%" in cell.number_format:
        return f"{cell.value:%}"
    return stored_text(cell.value)


def _values_only(data: bytes, *, knows_merges: bool = True) -> list[Sheet]:
    """Calamine reads every format, but tells nothing of a row's or a cell's appearance."""
    import python_calamine
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    # Newer releases must be asked for merged cells, and refuse a format in which they cannot find them.
    asking = {"load_merged_cells": knows_merges} if hasattr(python_calamine, "MergedCellsNotSupported") else {}
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = []
    for about in book.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        page = book.get_sheet_by_name(about.name, **asking)
        cells = {
            (row, column): stored_text(value)
            for row, values in enumerate(page.to_python(skip_empty_area=False), 1)
            for column, value in enumerate(values, 1)
            if value != ""
        }
        sheets.append(sheet := Sheet(about.name, about.visible != SheetVisibleEnum.Visible, cells))
        for (top, left), (bottom, _) in (knows_merges and page.merged_cell_ranges) or ():
            sheet.merge(top + 1, bottom + 1, left + 1)
    return sheets


def _open_document(data: bytes) -> list[Sheet]:
    """The values, with what calamine leaves out: hidden rows, merged cells, errors and percentages."""
    sheets = {sheet.title: sheet for sheet in _values_only(data, knows_merges=False)}
    content = ElementTree.fromstring(zipfile.ZipFile(io.BytesIO(data)).read("content.xml"))
    for page in content.iterfind(f"*/*/{_ODS}table"):
        sheet = sheets[page.attrib[f"{_ODS}name"]]
        last_row = max((row for row, _ in sheet.cells), default=0)
        for rows, line in _numbered(page.iter(f"{_ODS}table-row"), "rows"):
            for row in range(rows.start, min(rows.stop, last_row + 1)):
                if line.get(f"{_ODS}visibility", "visible") != "visible":
                    sheet.hidden_rows.add(row)
                for columns, cell in _numbered(iter(line), "columns"):
                    shown = "".join(cell.itertext()).strip()
                    if cell.get(_ODS_TYPE) == "percentage" or re.fullmatch(r"#[A-Z/0]+[!?]?|Err:\d+", shown):
                        sheet.cells |= {(row, column): shown for column in columns}
                    if span := int(cell.get(f"{_ODS}number-rows-spanned", 0)):
                        sheet.merge(row, row + span - 1, columns.start)
    return list(sheets.values())


def _numbered(elements: Iterator[Any], what: str) -> Iterator[tuple[range, Any]]:
    """The rows or columns that each element stands for, since a run of equal ones is stored once."""
    start = 1
    for element in elements:
        count = int(element.get(f"{_ODS}number-{what}-repeated", 1))
        yield range(start, start + count), element
        start += count
