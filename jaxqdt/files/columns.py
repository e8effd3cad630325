"""What the headings of a measurement table mean, and the units that they name."""

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from functools import cache

from jaxqdt.errors import InputError
from jaxqdt.files.text import excerpt

_FIELD = {"G": "1", "gauss": "1", "mG": "1e-3", "kG": "1e3", "T": "1e4", "tesla": "1e4", "mT": "10", "uT": "1e-2"}
_ENERGY = {"MHz": "1", "Hz": "1e-6", "kHz": "1e-3", "GHz": "1e3"}
_TEMPERATURE = {"uK": "1", "pK": "1e-6", "nK": "1e-3", "mK": "1e3", "K": "1e6"}
_LENGTH = {"bohr": "1", "a0": "1", "au": "1", "nm": "18.897261246", "angstrom": "1.8897261246", "Å": "1.8897261246"}
UNITS = {
    "field_G": _FIELD,
    "sigma_G": _FIELD,
    "energy_MHz": _ENERGY,
    "sigma_MHz": _ENERGY,
    "temperature_uK": _TEMPERATURE,
    "trap_kHz": {"kHz": "1", "Hz": "1e-3", "MHz": "1e3"},
    "width_G": _FIELD,
    "sigma_width_G": _FIELD,
    "a_bohr": _LENGTH,
    "sigma_bohr": _LENGTH,
}
# Sheets of poles often list these too, in any form, so only a row of the kind that measures them insists on a number.
MEASURED_BY = {"width_G": "width", "sigma_width_G": "width", "a_bohr": "length", "sigma_bohr": "length"}


def _uncertainties(*symbols: str) -> list[str]:
    words = ("sigma", "σ", "uncertainty", "unc", "error", "err", "std")
    return [name for word in words for symbol in ("", *symbols) for name in (word + symbol, symbol + word)]


def _for_each_atom(part: str, *words: str) -> dict[str, list[str]]:
    """The headings of the first atom's column, of the second's, and of one that serves both."""
    return {
        f"{part}_a": [name for word in words for name in (f"{word}a", f"{word}1", f"first{word}")],
        f"{part}_b": [name for word in words for name in (f"{word}b", f"{word}2", f"second{word}")],
        part: [name for word in words for name in (word, f"{word}s")],
    }


# A state may be spread over several columns.
STATE_PARTS = {
    **_for_each_atom("state", "state", "spinstate", "hyperfinestate", "atomstate", "stateofatom", "fmf"),
    **_for_each_atom("atom", "atom", "species", "isotope", "particle"),
    **_for_each_atom("f", "f"),
    **_for_each_atom("mf", "mf"),
}
STATE_PARTS["state"] += ["channel", "entrance", "entrancechannel"]
STATE_PARTS["atom"] += ["pair", "mixture", "system"]

_POSITIONS = ("field", "magneticfield", "bfield", "b0", "b", "bres", "bexp", "b0exp", "position", "resonanceposition")
_STEMS = STATE_PARTS | {
    "field_G": [*_POSITIONS, "resonancefield"],
    "sigma_G": _uncertainties(*_POSITIONS),
    "kind": ["kind"],
    "l": ["l", "partialwave"],
    "ml": ["ml"],
    "lmax": ["lmax"],
    "energy_MHz": ["energy", "energyh", "bindingenergy", "eb", "ebh", "eh", "e"],
    "sigma_MHz": _uncertainties("energy", "e", "eb"),
    "temperature_uK": ["temperature", "temp", "t"],
    "trap_kHz": ["trap", "trapfrequency"],
    "width_G": ["width", "resonancewidth", "delta", "δ", "deltab", "δb"],
    "sigma_width_G": _uncertainties("width", "delta", "δ"),
    "a_bohr": ["a", "as", "length", "scatteringlength"],
    "sigma_bohr": _uncertainties("a", "length"),
    "source": ["source"],
    "provenance": ["provenance"],
}

_NEED_A_UNIT = ("b", "e", "eh", "t", "trap", "a", "as", "length", "position")
_REMARK = re.compile(
    r"(note|comment|remark|reference|citation|author).*|refs?|doi|url|year|date|run|id|no|index|label|origin|unnamed0"
)


@dataclass(frozen=True)
class Column:
    name: str  # a field of Measurement
    unit: str = ""
    heading: str = ""  # as the user wrote it


def squash(text: str) -> str:
    """Only the letters and digits, in lower case: Field (µT) and field_uT become the same."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold().replace("μ", "u"))


@cache
def _spellings() -> dict[str, Column]:
    spellings: dict[str, Column] = {}
    for name, stems in _STEMS.items():
        for stem in stems:
            # A lone B, E, T or a could stand for anything.
            if name not in UNITS or stem not in _NEED_A_UNIT:
                spellings.setdefault(stem, Column(name))
            for unit in UNITS.get(name, ()):
                for spelling in (stem + unit.lower(), f"{stem}in{unit.lower()}"):
                    spellings.setdefault(spelling, Column(name, unit))
    return spellings


def recognise(heading: str) -> Column | None:
    column = _spellings().get(squash(heading))
    if column and column.unit and heading.isalpha() and len(heading) <= 3:  # bg is not B in gauss
        return None
    if column is None:
        return None
    return Column(column.name, "mHz" if "mHz" in heading else column.unit, " ".join(heading.split()))


def is_remark(heading: str) -> bool:
    """Whether a heading says that its column is only for people to read."""
    return heading == "#" or bool(_REMARK.fullmatch(squash(heading)))


def own_unit(column: str) -> str:
    return column.rpartition("_")[2]


def unit_size(column: str, unit: str) -> Decimal:
    """How many of the column's own unit make one of this unit."""
    sizes = {name.lower(): size for name, size in UNITS[column].items()}
    if squash(unit) not in sizes or unit == "mHz":  # case is ignored, so millihertz would pass for megahertz
        raise InputError(f"the unit {unit!r} is not known here. Use one of {', '.join(UNITS[column])}.")
    return Decimal(sizes[squash(unit)])


def find_columns(headings: list[str]) -> dict[int, Column]:
    """The known columns by position. One that looks like a known one gone wrong is refused."""
    columns = {index: column for index, heading in enumerate(headings) if (column := recognise(heading))}
    seen: dict[str, str] = {}
    for index, column in columns.items():
        if column.name in seen:
            both = f"{excerpt(seen[column.name])} and {excerpt(headings[index])}"
            raise InputError(f"the columns {both} both give {column.name}. Remove or rename one.")
        seen[column.name] = headings[index]
    for index, heading in enumerate(headings):
        if index not in columns and (meant := _near_miss(heading, set(seen))):
            units = f" (its unit may be {', '.join(UNITS[meant])})" if meant in UNITS else ""
            raise InputError(
                f"unknown column {excerpt(heading)}. Did you mean {meant}{units}? If not, give it a less similar name."
            )
    return columns


def _near_miss(heading: str, present: set[str]) -> str | None:
    typed = squash(heading)
    if typed.startswith("trap"):  # its kind or its depth; a shift that lacks its frequency is refused later
        return None
    # Other columns, such as rate beside state, are too like these names to be called their misspellings.
    guarded = [name for name in _STEMS if name not in STATE_PARTS | MEASURED_BY or name in ("state_a", "state_b")]
    for name in guarded:
        stem = name.partition("_")[0]
        spellings = [stem + unit.lower() for unit in ("", *UNITS[name])] if name in UNITS else [squash(name)]
        if len(name) > 3 and any(_one_slip_apart(typed, spelling) for spelling in spellings):
            return name
    # energy_eV or sigma_stat is harmless beside the real column, but must not silently stand in for it.
    for name in (name for name in guarded if name in UNITS):
        stem = name.partition("_")[0]
        wanted = name not in present and (name != "sigma_MHz" or "energy_MHz" in present)
        if wanted and typed.startswith(stem):
            return name
    return None


def _one_slip_apart(a: str, b: str) -> bool:
    """Whether one letter was added, dropped, changed or swapped with its neighbour."""
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a == b[1::-1] + b[2:]
