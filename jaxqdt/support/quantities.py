"""Values that carry a unit or a mask, as plain numbers in the unit that an argument's name gives.

Quantities of astropy and pint are known by their methods, so neither library is imported.
"""

import itertools
import math
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.support.units import ANGSTROM, INVERSE_CM, MHZ, MICROKELVIN

Unit: TypeAlias = tuple[tuple[str, int], ...]  # symbols and their powers; empty for a pure number

_JOULE = 1 / 4.3597447222071e-18  # in hartree
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}


def _prefixed(symbol: str, size: float) -> dict[str, float]:
    return {prefix + symbol: scale * size for prefix, scale in _PREFIXES.items()}


# The size of each unit, by kind. Energies have many forms: E = k_B T = h f = h c / lambda.
_FIELDS = _prefixed("G", 1.0) | _prefixed("T", 1e4) | {"gauss": 1.0, "tesla": 1e4}
_ENERGIES = _prefixed("K", 1e6 * MICROKELVIN) | _prefixed("Hz", 1e-6 * MHZ)
_ENERGIES |= {"hartree": 1.0, "J": _JOULE, "cm-1": INVERSE_CM}
_LENGTHS = _prefixed("m", 1e10 * ANGSTROM) | {"bohr": 1.0, "a0": 1.0, "angstrom": ANGSTROM}
_MASSES = {"u": 1.0, "Da": 1.0}
_KINDS = (_FIELDS, _ENERGIES, _LENGTHS, _MASSES)

# One unit of each dimension that a kind has. Gauss and tesla are two dimensions to pint.
_GO_BETWEENS = ("G", "T", "K", "Hz", "J", "cm-1", "m", "u")

# K, T and m are left out: r_m is no length in metres.
_IN_NAMES = "G|mG|mT|nK|uK|mK|Hz|kHz|MHz|GHz|hartree|bohr|angstrom|u"
_ENDING = re.compile(rf"(?:_(?:per_)?(?:{_IN_NAMES}))+$")


def unit_in(name: str) -> Unit:
    """The unit at the end of a name such as field_G or slope_MHz_per_G."""
    ending = _ENDING.search(name)
    factors = re.findall("_(per_)?([^_]+)", ending[0] if ending else "")
    return tuple((symbol, -1 if per else 1) for per, symbol in factors)


def in_unit(value: Any, name: str, unit: str | None = None) -> Any:
    """The value in the unit that ends `name`, or in `unit`. A plain number or array comes back untouched."""
    wanted = unit_in(name if unit is None else f"_{unit}")
    return _stripped(value, name, wanted)[0]


def has_unit(value: Any) -> bool:
    return _unit_of(value) is not None


def _unit_of(value: Any) -> Any:
    if hasattr(value, "attrs"):  # xarray, pandas and h5py keep a unit as a label
        return value.attrs.get("units") or value.attrs.get("unit") or None
    unit = getattr(value, "unit", None)
    return getattr(value, "units", None) if unit is None else unit


def _stripped(value: Any, name: str, wanted: Unit) -> tuple[Any, bool]:
    """The plain numbers, and whether they came with a unit."""
    value = _unwrapped(value)
    if _is_masked(value):
        raise InputError(f"{name} has masked entries. Leave them out, or fill them in.")
    if has_unit(value):
        return _converted(value, name, wanted), True
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _stripped(value.tolist(), name, wanted)
    if not isinstance(value, list | tuple) or set(map(type, value)) <= {float, int, np.float64}:
        return value, False

    items = [_stripped(item, name, wanted) for item in value]
    any_unit = any(had_unit for _, had_unit in items)
    # [10, 20 * mT] is more likely a slip than 10 G and 200 G. Zero is the same in every unit.
    if wanted and any_unit and not all(had_unit or _is_zero(item) for item, had_unit in items):
        raise InputError(f"{name} mixes plain numbers with quantities. Give each of them a unit.")
    return [item for item, _ in items], any_unit


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and value == 0


def _unwrapped(value: Any) -> Any:
    """The quantity inside an xarray or pandas container, if there is one."""
    if hasattr(value, "dims") and has_unit(getattr(value, "data", None)):
        return value.data
    inner = getattr(value, "array", value) if hasattr(value, "iloc") else value
    if hasattr(value, "iloc") and str(getattr(inner, "dtype", "")) == "object" and not has_unit(value):
        return np.asarray(inner)
    return inner.quantity if hasattr(getattr(inner, "dtype", None), "units") else value


def _is_masked(value: Any) -> bool:
    mask = getattr(getattr(value, "magnitude", value), "mask", None)
    return mask is not None and not callable(mask) and bool(np.any(mask))  # pandas has a method of this name


def _converted(value: Any, name: str, wanted: Unit) -> Any:
    given = _unit_of(value)
    if isinstance(given, str | bytes):
        result = _from_label(value, given.decode() if isinstance(given, bytes) else given, name, wanted)
    elif hasattr(value, "m_as"):  # pint, which would take one radian or one turn per second for so many hertz
        is_angular = wanted and "radian" in format((1 * given).to_root_units().units, "D")
        result = None if is_angular else _by_library(value.m_as, wanted)
    else:  # astropy, whose table columns hold a quantity
        convert = getattr(getattr(value, "quantity", value), "to_value", None)
        result = None if convert is None else _by_library(convert, wanted)
    if result is not None:
        return result
    if not wanted:
        raise InputError(f"{name} is in {given}, but its name has no unit to convert that to. Give a plain number.")
    target = " ".join("per " * (power < 0) + symbol for symbol, power in wanted)
    raise InputError(
        f"{name} is in {str(given) or 'no unit'}, which cannot be converted to {target}. "
        f"Give it in {target}, or as an astropy or pint quantity of that kind."
    )


def _equivalents(symbol: str) -> dict[str, float]:
    """How many of this unit make one of each unit of its kind."""
    kind = next(kind for kind in _KINDS if symbol in kind)
    return {other: size / kind[symbol] for other, size in kind.items()}


def _from_label(value: Any, label: str, name: str, wanted: Unit) -> Any:
    label = re.sub("[µμ]", "u", label.strip())
    if not wanted:
        return np.asarray(value) if label in ("1", "dimensionless") else None
    (symbol, power), *others = wanted
    size = _equivalents(symbol).get(label)
    if size is None or others or power != 1:
        return None
    if size != 1:
        warnings.warn(
            f"{name} was multiplied by {size:.6g}, from {label} to {symbol}, only because its `units` attribute says "
            f"{label}. That label survives arithmetic, so check that it still holds. To be safe, give plain numbers in "
            f"{symbol}, or an astropy or pint quantity.",
            stacklevel=2,
        )
    return size * np.asarray(value)


def _by_library(convert: Callable[[str], Any], wanted: Unit) -> Any:
    """Ask for the unit itself, which is exact, and then for each of its equivalents."""
    choices = []
    for symbol, power in wanted:
        sizes = _equivalents(symbol)
        symbols = [symbol, *(other for other in _GO_BETWEENS if other in sizes)]
        choices.append([(_spelled(other, power), sizes[other] ** power) for other in symbols])
    for factors in itertools.product(*choices):
        try:
            number = convert(" * ".join(text for text, _ in factors))
        except (TypeError, ValueError, AttributeError):  # another dimension, or a unit that this library lacks
            continue
        size = math.prod(size for _, size in factors)
        return number if size == 1 else size * number
    return None


def _spelled(symbol: str, power: int) -> str:
    return f"cm**{-power}" if symbol == "cm-1" else f"{symbol}**{power}"


def plain_number(value: Any, name: str) -> Any:
    """A quantity or a NumPy scalar as a Python number. Anything else is left for the caller to judge."""
    value = in_unit(value, name)
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        if "jax" in sys.modules:  # `item` would drop a derivative in silence
            from jaxqdt.support.refusals import refuse_traced

            refuse_traced(value, name, "Give a plain number.")
        return value.item()
    return value
