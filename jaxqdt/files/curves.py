"""Potential curves given as a table of r and V."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxqdt.errors import InputError, unknown
from jaxqdt.files.numbers import bare, decimal_marks, is_number, parse_quantity
from jaxqdt.files.tables import Row, Table, only_sheet, read_tables
from jaxqdt.files.text import FilePath, excerpt, plain
from jaxqdt.support.units import ANGSTROM, INVERSE_CM, MHZ, MICROKELVIN

_FEWEST_POINTS = 8
_ELECTRONVOLT = 1 / 27.211386245988
_KILOJOULE_PER_MOLE = 1 / 2625.4996394799
_ATOMIC = r"a\. ?u\.?|au|atomic units"
_NOT_IN_PROSE = r"(?:(?<![a-z] )|(?<=\bin ))"  # in "the triplet A state of potential K + Rb", no letter is a unit


@dataclass(frozen=True)
class _Axis:
    quantity: str
    labels: str  # a pattern for what a header may call the column
    units: dict[str, tuple[str, float]]  # name: (a pattern for its spellings, its size in atomic units)

    def spelt(self, text: str) -> str | None:
        return next((name for name, (spelling, _) in self.units.items() if re.fullmatch(spelling, text)), None)

    def named_in(self, line: str) -> set[str]:
        """Units that follow the column's label. Those of "De = 3993 cm-1" or "K-Rb" say nothing about the table."""
        label = rf"(?<![a-z])(?:{self.labels})(?:\(r\))?(?:/(?:hc?|k_?b))?"
        lead = rf"(?:{label}(?:[ _/(\[:=]+|, )(?:in )?|\bunits?\b[^\d]*[ :=,(])"
        patterns = {name: rf"{lead}(?:{spelling})(?![\w/*^-])" for name, (spelling, _) in self.units.items()}
        return {name for name, pattern in patterns.items() if re.search(pattern, line)}


_LENGTH = _Axis(
    "length",
    r"r|x|distances?|radius|separation|length",
    {
        "bohr": (rf"bohrs?|a_?0|{_ATOMIC}", 1.0),
        "angstrom": (rf"angstro?e?ms?|ang\.?|{_NOT_IN_PROSE}aa?(?!\. ?u)", ANGSTROM),
        "nm": ("nm", 10 * ANGSTROM),
        "pm": ("pm", ANGSTROM / 100),
    },
)
_ENERGY = _Axis(
    "energy",
    r"[veu](?:\d|_[a-z\d]+)?|energy|energies|potential|singlet|triplet",
    {
        "hartree": (rf"hartrees?|ha|e_?h|{_ATOMIC}", 1.0),
        "cm-1": (r"cm(?:\^|\*\*| )?[{(]?-1[})]?|cm 1|1/cm|wavenumbers?", INVERSE_CM),
        "MHz": ("mhz", MHZ),
        "GHz": ("ghz", 1e3 * MHZ),
        "THz": ("thz", 1e6 * MHZ),
        "K": (rf"{_NOT_IN_PROSE}k(?! ?\+)|kelvin", 1e6 * MICROKELVIN),
        "mK": ("mk", 1e3 * MICROKELVIN),
        "eV": ("ev", _ELECTRONVOLT),
        "meV": ("mev", 1e-3 * _ELECTRONVOLT),
        "kJ/mol": ("kj/mol", _KILOJOULE_PER_MOLE),
        "kcal/mol": ("kcal/mol", 4.184 * _KILOJOULE_PER_MOLE),
    },
)
ENERGY_UNIT_SIZES = tuple(size for _, size in _ENERGY.units.values())


def read_curve(
    path: FilePath, *, length_unit: str | None = None, energy_unit: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """r in bohr, increasing, and V in hartree. The units come from the file's header or from the arguments."""
    return read_curve_and_unit(path, length_unit=length_unit, energy_unit=energy_unit)[:2]


def read_curve_and_unit(
    path: FilePath, *, length_unit: str | None = None, energy_unit: str | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """As `read_curve`, and the file's unit of energy in hartree."""
    table, above, points = _find_points(path)
    columns = _choose_columns(table, above, points)
    cells = [_picked(row, *columns) for row in points]
    marks = decimal_marks((cell for pair in cells for cell in pair), table.usual_decimal_mark)
    values = np.empty((len(points), 2))
    for index, (row, pair) in enumerate(zip(points, cells, strict=True)):
        try:
            values[index] = [float(parse_quantity(cell, marks).value) for cell in pair]
        except InputError as error:
            raise InputError(f"{table.place(row)}: {error}") from None
    r, V = check_curve(values[:, 0], values[:, 1], table.name, rows=[row.number for row in points], either_way=True)
    length, energy = _unit_size(_LENGTH, length_unit, table, above), _unit_size(_ENERGY, energy_unit, table, above)
    return r * length, V * energy, energy


def unit_sizes(length_unit: str, energy_unit: str) -> tuple[float, float]:
    """In bohr and in hartree."""

    def size(axis: _Axis, given: str) -> float:
        if not (unit := axis.spelt(_simplified(str(given)))):
            raise unknown(f"{axis.quantity}_unit", str(given), axis.units)
        return axis.units[unit][1]

    return size(_LENGTH, length_unit), size(_ENERGY, energy_unit)


def check_curve(
    r: ArrayLike, V: ArrayLike, name: str, *, rows: Sequence[int] | None = None, either_way: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """r and V as float arrays, if they can be interpolated.

    Args:
        rows: The points' rows in a file, for messages.
        either_way: Whether to turn a table round that runs inwards.
    """
    try:
        if np.iscomplexobj(r) or np.iscomplexobj(V):
            raise TypeError
        r, V = np.asarray(r, dtype=float), np.asarray(V, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: r and V are not arrays of real numbers. Give one r and one V a point.") from None
    if r.ndim != 1 or r.shape != V.shape:
        raise InputError(f"{name}: r has shape {r.shape} and V {V.shape}. Give two flat arrays of equal length.")
    if len(r) < _FEWEST_POINTS:
        raise InputError(f"{name}: {len(r)} points are too few for a curve. Give at least {_FEWEST_POINTS}.")
    if either_way and np.all(r[1:] < r[:-1]):
        r, V, rows = r[::-1], V[::-1], rows and rows[::-1]
    previous = np.append(-np.inf, r[:-1])
    for faulty, message in (
        (~np.isfinite(r) | ~np.isfinite(V), "is not finite. Correct or remove it."),
        (r <= 0, "does not have a positive r. Remove it, or check that r is the first column."),
        (r == previous, "repeats the r before it. Keep one of the two."),
        (r < previous, "is out of order. Sort the points by increasing r."),
    ):
        if faulty.any():
            index = int(np.argmax(faulty))
            place = f"row {rows[index]}" if rows else f"index {index}"
            raise InputError(f"{name} {place}: the point r = {r[index]:g}, V = {V[index]:g} {message}")
    return r, V


def _filled(row: Row) -> list[str]:
    """A row's cells without margins or a trailing comment."""
    cells: list[str] = []
    for cell in filter(None, row.cells):
        if re.match("[#!]( |[a-zA-Z][a-z]|$)", cell) and cells:
            break
        cells.append(cell)
        if " #" in cell:
            break
    return cells


def _is_point(row: Row) -> bool:
    return not row.comment_mark and sum(map(is_number, _filled(row))) >= 2 and is_number(_filled(row)[0])


def _find_points(path: FilePath) -> tuple[Table, list[Row], list[Row]]:
    """The table, the rows above its first point, and its points."""
    tables = read_tables(path, "\t; ,|")
    counts = [sum(map(_is_point, table.rows)) for table in tables]
    if not max(counts):
        raise InputError(f"{path}: no row holds two numbers. Give r and V in two columns, one point a row.")
    only_sheet([table for table, count in zip(tables, counts, strict=True) if count >= _FEWEST_POINTS], path)
    table = tables[counts.index(max(counts))]
    first = next(index for index, row in enumerate(table.rows) if _is_point(row))
    above, points = table.rows[:first], [row for row in table.rows[first:] if not row.comment_mark]
    width = sum(map(is_number, _filled(points[0])))
    if above and _is_mistyped_point(above[-1], width, table.separator) and _filled(above[-1]) != [str(len(points))]:
        raise _not_a_point(table, above[-1])
    for row in points:
        if not _is_point(row) or sum(map(is_number, _filled(row))) != width:
            raise _not_a_point(table, row)
    return table, above, points


def _is_mistyped_point(row: Row, width: int, separator: str) -> bool:
    """A faulty first point must not pass for a title, though "Table 2" and "De = 3993.5" are titles."""
    cells = _filled(row)
    numbers = [cell for cell in cells if is_number(cell)]
    if row.comment_mark:
        return False
    if not numbers:
        return bool(re.match(r"\d+[.,]\S", bare(cells[0])))
    if len(cells) > width:
        return cells[-width:] == numbers or (is_number(cells[0]) and not numbers[0].isdigit())
    return separator != " " or bool(re.match(r"[-+.]?\d", bare(cells[0]))) or not numbers[-1].isdigit()


def _not_a_point(table: Table, row: Row) -> InputError:
    return InputError(
        f"{table.place(row)}: {excerpt((table.separator or ' ').join(row.cells))} is not a point like the others. "
        "Give one number for r and one for V, or begin the row with # if it is a note."
    )


def _choose_columns(table: Table, above: list[Row], points: list[Row]) -> tuple[int, int]:
    """The positions of r and V: those that the header labels, or else the only two."""
    first = _filled(points[0])
    for row in reversed(above):
        headings = [_simplified(cell) for cell in _filled(row)]
        if table.separator == " ":
            headings = re.findall(r"\S+(?: [(\[]\S+| / \S+)?", " ".join(headings))
        # An index column often has no heading.
        offset = len(first) - len(headings)
        if offset == 0 or (offset == 1 and not row.cells[0] and not row.comment_mark):
            r, V = (
                [offset + index for index, text in enumerate(headings) if re.match(rf"({axis.labels})(?![a-z])", text)]
                for axis in (_LENGTH, _ENERGY)
            )
            if len(r) == len(V) == 1 and all(is_number(cell) for p in points for cell in _picked(p, r[0], V[0])):
                return r[0], V[0]
    if sum(map(is_number, first)) > 2 or not all(is_number(cell) for row in points for cell in _picked(row, 0, 1)):
        raise InputError(
            f"{table.place(points[0])}: it is not clear which of the {len(first)} cells are r and V. Keep two columns "
            "or head one r and one V, and do not use commas both between cells and as decimal marks."
        )
    return 0, 1


def _picked(row: Row, *columns: int) -> list[str]:
    cells = _filled(row)
    return [cells[column] if column < len(cells) else "" for column in columns]


def _simplified(text: str) -> str:
    """Lower case with no accents or superscripts: Å becomes a, and cm⁻¹ becomes cm-1."""
    letters = plain(unicodedata.normalize("NFKD", text)).casefold()
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def _units_in(row: Row, axis: _Axis) -> set[str]:
    cells = [_simplified(cell) for cell in _filled(row)]
    alone = [cell.strip("()[]") for cell in cells]
    if len(alone) == 2 and all(_LENGTH.spelt(cell) or _ENERGY.spelt(cell) for cell in alone):  # a row of units
        # a.u. fits both axes, so a spelling that fits only this one comes first.
        alone.sort(key=lambda cell: bool(re.fullmatch(_ATOMIC, cell)))
        return set([unit for unit in map(axis.spelt, alone) if unit][:1])
    line = " ".join(cells)
    # Beside r's unit, one in brackets is V's, whatever that column is called.
    is_header = axis is _ENERGY and "=" not in line and _LENGTH.named_in(line.rpartition(" ")[0])
    bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]$", line) if is_header else []
    return axis.named_in(line) or set(filter(None, map(axis.spelt, bracketed)))


def _unit_size(axis: _Axis, given: str | None, table: Table, above: list[Row]) -> float:
    argument = f"{axis.quantity}_unit"
    stated: dict[str, Row] = {}
    for row in above:
        stated |= dict.fromkeys(sorted(_units_in(row, axis)), row)
    if len(stated) > 1:
        places = " and ".join(f"{unit} (row {row.number})" for unit, row in stated.items())
        raise InputError(f"{table.name}: the header gives the {axis.quantity} in both {places}. Keep one.")
    unit = next(iter(stated), None)
    if given is not None:
        asked = axis.spelt(_simplified(str(given)))
        if not asked:
            raise InputError(f"{table.name}: {unknown(argument, str(given), axis.units)}")
        if unit and unit != asked:
            raise InputError(
                f"{table.place(stated[unit])}: the header gives the {axis.quantity} in {unit}, "
                f"but {argument} is {given!r}. Correct the header, or leave {argument} out."
            )
        unit = asked
    if not unit:
        raise InputError(
            f"{table.name}: no {axis.quantity} unit was found. Put a header such as 'r (bohr), V (cm-1)' above the "
            f"points, or set {argument} to one of {', '.join(axis.units)}."
        )
    return axis.units[unit][1]
