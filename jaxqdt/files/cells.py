"""From the cells of one row of a measurement table to its values."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from jaxqdt.atoms.states import parse_state
from jaxqdt.errors import InputError, prefixed, unknown
from jaxqdt.files.columns import UNITS, Column, squash, unit_size
from jaxqdt.files.numbers import bare, is_number, parse_quantity
from jaxqdt.files.text import excerpt

KINDS = ("pole", "zero", "binding", "shift")
STATES = ("state_a", "state_b")
FREE_TEXT = ("source", "provenance")
_KIND_SYNONYMS = {"resonance": "pole", "zerocrossing": "zero", "bindingenergy": "binding", "bound": "binding"}
_KIND_SYNONYMS |= {"interactionshift": "shift", "trapshift": "shift"}
_SIGMA_OF = {"field_G": "sigma_G", "energy_MHz": "sigma_MHz"}
_NO_VALUE = ("", "-", "--", "?", "na", "n/a", "none", "null")
_WAVES = "spdfg"


def is_filled(cell: str) -> bool:
    return bare(cell).lower() not in _NO_VALUE


def kind_in(cell: str) -> str | None:
    word = squash(bare(cell))
    return word if word in KINDS else _KIND_SYNONYMS.get(word)


def read_cells(cells: dict[Column, str], marks: set[str], states: bool) -> tuple[dict[str, Any], dict[str, Column]]:
    """The arguments of a Measurement, and the column that gave each."""
    filled = {column: cell for column, cell in cells.items() if is_filled(cell)}
    needed = (*(STATES if states else ()), "field_G")
    if missing := [column.heading for column in cells if column.name in needed and column not in filled]:
        raise InputError(f"there is no {' or '.join(missing)}. Fill it in, or begin the row with # if it is a note.")
    values: dict[str, Any] = {}
    sources: dict[str, Column] = {}
    for column, cell in filled.items():
        with prefixed(column.heading):
            for name, value in _read_cell(column, cell, marks, states, _implied_unit(column, filled)):
                first = sources.setdefault(name, column)
                if values.setdefault(name, value) != value:
                    both = f"as {excerpt(cell)} here and in {excerpt(cells[first])} under {first.heading}"
                    raise InputError(f"the uncertainty is given twice, {both}. Keep one.")
    free_text = {column.name: cell for column, cell in cells.items() if column.name in FREE_TEXT}
    return dict.fromkeys(STATES, "") | values | free_text, sources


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
    if name in STATES and states:
        yield name, _canonical_state(bare(cell))
    elif name == "kind":
        if not (kind := kind_in(cell)):
            raise unknown("kind", cell, KINDS)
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
