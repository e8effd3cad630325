"""Numbers, lists and ranges with units, as they are typed."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from jaxqdt.errors import InputError, prefixed
from jaxqdt.support.limits import MAX_POINTS_PER_AXIS, check_points
from jaxqdt.support.units import INVERSE_CM, MHZ, MICROKELVIN

MHZ_IN_UK = MHZ / MICROKELVIN
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(cm\^?-1|[^\d\s.]*)")
_WAVENUMBER_SPELLINGS = ("cm^-1", "cm\N{SUPERSCRIPT MINUS}\N{SUPERSCRIPT ONE}", "/cm")


def has_unit(text: str) -> bool:
    """Whether a number is followed by a unit. Its last character does not tell, since cm-1 ends in a digit."""
    found = _NUMBER.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    return bool(found and found[2])


class Quantity(NamedTuple):
    """An option, and its units as multiples of the one that a plain number has."""

    option: str
    units: dict[str, float]

    def number(self, text: str) -> float:
        found = _NUMBER.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
        if not found or not np.isfinite(float(found[1])):
            raise InputError(f"{self.option}: {text!r} is not a finite number. Write one like 155, 1e-3 or 0.5.")
        unit = found[2].replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
        unit = "cm-1" if unit in _WAVENUMBER_SPELLINGS else unit
        if unit and unit not in self.units:
            choices = f"Choose from {', '.join(self.units)}." if self.units else "Give a plain number in atomic units."
            raise InputError(f"{self.option}: unknown unit {found[2]!r}. {choices}")
        return float(found[1]) * self.units.get(unit, 1.0)

    def values(self, text: str) -> np.ndarray:
        """155, or 150,156,160, or 150:170:401 with both ends included, or 1nK:1mK:61:log."""
        parts = text.split(":")
        if len(parts) == 1:
            return self._numbers(text.split(","))
        if parts[3:] not in ([], ["log"]) or len(parts) < 3 or not re.fullmatch(r"\d+(e\d)?", parts[2].strip()):
            raise InputError(f"{self.option}: {text!r} is no range. Write LOW:HIGH:POINTS, such as 150:170:401.")
        (low, high), count = self._numbers(parts[:2]), int(float(parts[2]))
        check_points(count, MAX_POINTS_PER_AXIS, f"Give {self.option} fewer.")
        if count < 1 + (low != high):
            raise InputError(f"{self.option}: {text!r} has too few points to hold both ends. Give two or more.")
        if parts[3:] and min(low, high) <= 0:
            raise InputError(f"{self.option}: a logarithmic range cannot reach zero. Give positive ends.")
        return (np.geomspace if parts[3:] else np.linspace)(low, high, count)

    def range(self, text: str) -> tuple[float, float]:
        parts = text.split(":")
        if len(parts) != 2:
            raise InputError(
                f"{self.option}: {text!r} is no range. Write LOW:HIGH, such as 100:200; no grid is needed."
            )
        low, high = self._numbers(parts).tolist()
        if low > high:
            raise InputError(f"{self.option}: {text!r} runs backwards. Give the lower end first.")
        return low, high

    def _numbers(self, parts: list[str]) -> np.ndarray:
        values = np.array([self.number(part) for part in parts])
        is_plain = np.array([not has_unit(part) for part in parts])
        if not is_plain[-1] and is_plain[:-1].all() and values[:-1].any():
            plain = next(unit for unit, size in self.units.items() if size == 1)
            warnings.warn(
                f"{self.option}: a unit applies only to its own number. The others are in {plain}.", stacklevel=2
            )
        return values


_FREQUENCY_UNITS = {"Hz": 1e-6, "kHz": 1e-3, "MHz": 1.0, "GHz": 1e3, "THz": 1e6, "cm-1": INVERSE_CM / MHZ}
_ENERGY_UNITS = {"pK": 1e-6, "nK": 1e-3, "uK": 1.0, "mK": 1e3, "K": 1e6} | {
    unit: size * MHZ_IN_UK for unit, size in _FREQUENCY_UNITS.items()
}
_FIELD_UNITS = {"uG": 1e-6, "mG": 1e-3, "G": 1.0, "kG": 1e3, "uT": 1e-2, "mT": 10.0, "T": 1e4}


_TIME_UNITS = {"ns": 1e-6, "us": 1e-3, "ms": 1.0, "s": 1e3}


def ramp_G_per_ms(text: str) -> float:
    """1G/ms or 0.1mT/us, or its inverse, as in 50us/G."""
    pairs = [(f, t, size / time) for f, size in _FIELD_UNITS.items() for t, time in _TIME_UNITS.items()]
    speeds, inverses = {f"{f}/{t}": size for f, t, size in pairs}, {f"{t}/{f}": 1 / size for f, t, size in pairs}
    try:
        value = abs(Quantity("--ramp", speeds | inverses).number(text))
    except InputError:
        value = 0
    if not (value and has_unit(text)):
        raise InputError(f"--ramp is {text}. Give a speed other than 0 with its unit, such as 1G/ms, 2mT/s or 50us/G.")
    return value if text.strip().endswith("s") else 1 / value


def field(option: str = "--field") -> Quantity:
    return Quantity(option, _FIELD_UNITS)


def energy(option: str = "--energy") -> Quantity:
    return Quantity(option, _ENERGY_UNITS)


def binding_MHz(text: str) -> tuple[float, float]:
    """A measured energy with its unit, and its error if it has one: 120kHz, 120.0(15)kHz or 120+-1.5kHz."""
    from jaxqdt.files.numbers import parse_quantity

    sigma = 0.0
    if re.search(r"\(|\+/?-|\N{PLUS-MINUS SIGN}", text):
        with prefixed("--binding"):
            measured = parse_quantity(text, {"."})
        sigma = energy("--binding").number(f"{measured.sigma}{measured.unit}")
        text = f"{measured.value}{measured.unit}"
    value = energy("--binding").number(text)
    if value <= 0 or not has_unit(text):
        raise InputError(f"--binding is {text}. Give a positive energy with its unit, such as 120kHz.")
    return value / MHZ_IN_UK, sigma / MHZ_IN_UK


def assignments(option: str, texts: list[str] | None) -> dict[str, str]:
    """NAME=VALUE,NAME=VALUE, from one or more uses of an option."""
    found: dict[str, str] = {}
    for item in (item for text in texts or [] for item in text.split(",")):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option}: {item!r} is not NAME=VALUE. Write it like C6=4740,a_triplet=-390.")
        if name in found:
            raise InputError(f"{option}: {name} is given twice. Give it once.")
        found[name] = value
    return found


def parameter_values(texts: list[str] | None) -> dict[str, float]:
    return {name: Quantity(f"--set {name}", {}).number(text) for name, text in assignments("--set", texts).items()}
