"""From the cells of one row of a measurement table to its values."""

import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import Any

from jaxqdt.atoms.states import feels_field
from jaxqdt.errors import InputError, prefixed, unknown
from jaxqdt.files.columns import MEASURED_BY, STATE_PARTS, UNITS, Column, own_unit, squash, unit_size
from jaxqdt.files.numbers import bare, is_number, parse_quantity
from jaxqdt.files.state_cells import states_in
from jaxqdt.files.text import excerpt

KINDS = ("pole", "zero", "binding", "shift", "width", "length")
FREE_TEXT = ("source", "provenance")
_KIND_SYNONYMS = {"resonance": "pole", "zerocrossing": "zero", "bindingenergy": "binding", "bound": "binding"}
_KIND_SYNONYMS |= {"interactionshift": "shift", "trapshift": "shift", "resonancewidth": "width"}
_KIND_SYNONYMS |= {"scatteringlength": "length"}
_SIGMA_OF = {"field_G": "sigma_G", "energy_MHz": "sigma_MHz", "width_G": "sigma_width_G", "a_bohr": "sigma_bohr"}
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
    by_name = {column.name: bare(cell) for column, cell in filled.items()}
    state_a, state_b = states_in({name: by_name[name] for name in STATE_PARTS.keys() & by_name}) if states else ("", "")
    has_field = feels_field(state_a, state_b) if states else any(column.name == "field_G" for column in cells)
    if has_field and "field_G" not in by_name:
        heading = next((column.heading for column in cells if column.name == "field_G"), "field_G")
        raise InputError(f"there is no {heading}. Give it (0 for zero field), or begin the row with # if it is a note.")
    kind = _kind(by_name, has_field)
    values: dict[str, Any] = {"state_a": state_a, "state_b": state_b, "kind": kind}
    sources: dict[str, Column] = {}
    for column, cell in filled.items():
        is_aside = MEASURED_BY.get(column.name, kind) != kind
        with suppress(InputError) if is_aside else nullcontext(), prefixed(column.heading):
            for name, value in _read_cell(column, cell, marks, _implied_unit(column, filled)):
                first = sources.setdefault(name, column)
                if values.setdefault(name, value) != value:
                    both = f"as {excerpt(cell)} here and in {excerpt(cells[first])} under {first.heading}"
                    raise InputError(f"the uncertainty is given twice, {both}. Keep one.")
    free_text = {column.name: cell for column, cell in cells.items() if column.name in FREE_TEXT}
    return values | free_text, sources


def _kind(cells: dict[str, str], has_field: bool) -> str:
    """As the row states it. Otherwise a pole, unless it has a finite length, or an energy and no field to tune."""
    if "kind" in cells:
        if not (kind := kind_in(cells["kind"])):
            raise unknown("kind", cells["kind"], KINDS)
        return kind
    if "a_bohr" in cells and not {"width_G", "energy_MHz"} & cells.keys():
        return "length"
    return "binding" if "energy_MHz" in cells and not (has_field or "trap_kHz" in cells) else "pole"


def _implied_unit(column: Column, cells: dict[Column, str]) -> str:
    """The unit of a plain number, or "" where it would be a guess."""
    if column.unit or column.name not in ("field_G", "sigma_G", "temperature_uK"):
        return column.unit
    if column.name == "sigma_G":
        for other, cell in cells.items():
            unit = re.sub(r".*[\d)]\s*", "", bare(cell)) or other.unit
            if other.name == "energy_MHz" or (other.name == "field_G" and squash(unit) not in ("", "g", "gauss")):
                return ""
    return own_unit(column.name)


def _read_cell(column: Column, cell: str, marks: set[str], unit: str) -> Iterator[tuple[str, Any]]:
    name = column.name
    if name in ("l", "ml", "lmax"):
        yield name, _quantum_number(cell, letters=name != "ml")
    elif name in UNITS:
        if own_unit(name) == "bohr":
            cell = re.sub("Å|Å", "angstrom", re.sub(r"a_?[0₀]", "bohr", cell))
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


def _quantum_number(cell: str, letters: bool) -> int:
    text = bare(cell).lower()
    if letters and re.fullmatch(rf"[{_WAVES}]([- ]wave)?", text):
        return _WAVES.index(text[0])
    if is_number(text) and not re.search("[(±n∞]", text):
        value = parse_quantity(text, {".", ","}).value
        if value == int(value):
            return int(value)
    raise InputError(f"{excerpt(cell)} is not a whole number. Write one such as 0 or 2, or leave the cell empty.")
