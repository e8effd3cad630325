"""Numbers as people type them: 1.0D-3, 155,041, 155.041(18) G, 155.041 ± 0.018."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from jaxqdt.errors import InputError
from jaxqdt.files.text import excerpt, plain

_DIGITS = (
    r"(?:\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?|\d{1,3}(?:,\d{3})+\.\d+|\d{1,3}(?:\.\d{3})+,\d+|\d+\.?\d*|\d*,\d+|\.\d+)"
)
_POWER = r"(?:[eEdD]| ?[x×*] ?10\^)"
_UNIT = r"[A-Za-zµμ]+"
_QUANTITY = re.compile(
    rf"""(?P<open>\()? (?P<sign>[-+]?)\s? (?P<digits>{_DIGITS})
    (?:\s?\((?P<last_digits>{_DIGITS})\))? (?:{_POWER.replace(" ", "[ ]")}(?P<power>[-+]?\d{{1,3}}))?
    (?:\s*(?P<first_unit>{_UNIT})?\s*(?:±|\+/?-)\s*(?P<sigma>{_DIGITS})(?:[eEdD](?P<sigma_power>[-+]?\d{{1,3}}))?)?
    (?(open)(?(sigma)\)|(?!))) \s*(?P<unit>{_UNIT})?""",
    re.VERBOSE | re.ASCII,
)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity|∞)", re.IGNORECASE)


@dataclass(frozen=True)
class Quantity:
    """Decimal, so that 15.5041 mT becomes exactly the float that 155.041 G does."""

    value: Decimal
    sigma: Decimal | None
    unit: str


def bare(cell: str) -> str:
    """A cell without a trailing comment, or the wrapping that makes a spreadsheet keep it as text."""
    return re.sub(r"\s#.*", "", plain(cell)).strip().removeprefix('="').strip("\"' ")


def is_number(cell: str) -> bool:
    """Whether the cell is meant as a number with no unit, finite or not."""
    found = _QUANTITY.fullmatch(bare(cell))
    return not found["unit"] if found else bool(_NOT_FINITE.fullmatch(bare(cell)))


def decimal_marks(cells: Iterable[str], usual: str) -> set[str]:
    """The marks that a table's numbers show to be decimal: 0,018 shows it, but 1,007 may be a thousand.

    Where no number shows it, the mark is the one that is `usual` with the table's separator, or else the point.
    """
    marks: set[str] = set()
    doubtful: set[str] = set()
    for found in filter(None, (_QUANTITY.fullmatch(bare(cell)) for cell in cells)):
        for digits in filter(None, found.group("digits", "sigma")):
            (doubtful if _is_doubtful(digits, found) else marks).update(re.findall("[.,]", digits)[-1:])
    return marks or {usual if usual in doubtful else "."}


def parse_quantity(cell: str, marks: set[str]) -> Quantity:
    """The number in a cell, with the uncertainty and unit that it may carry. `marks` is from `decimal_marks`."""
    found = _QUANTITY.fullmatch(bare(cell))
    if not found:
        cause = "is not finite" if _NOT_FINITE.fullmatch(bare(cell)) else "is not a number"
        raise InputError(f"{excerpt(cell)} {cause}. Write one value, such as 155.041 or 1.5e-3.")
    if (found["last_digits"] and found["sigma"]) or found["first_unit"] not in (None, found["unit"]):
        raise InputError(f"{excerpt(cell)} is ambiguous. Give one uncertainty and one unit, as in 155.04 ± 0.02 G.")

    def read(group: str) -> Decimal:
        digits = found[group]
        mark = "".join(re.findall("[.,]", digits)[-1:])
        if _is_doubtful(digits, found) and mark not in marks:
            raise InputError(
                f"the {mark!r} in {excerpt(cell)} may mark decimals or thousands. "
                f"Write {digits.replace(mark, '')} or {digits.replace(mark, '.')}0."
            )
        return Decimal(re.sub(rf"[^\d{mark}]", "", digits).replace(",", "."))

    value, power, sigma = read("digits"), int(found["power"] or 0), None
    if found["last_digits"]:
        # 155.041(18) counts in the last place shown, whereas 372.4(1.3) is written out in full.
        place = int(value.as_tuple().exponent) if found["last_digits"].isdigit() else 0
        sigma = read("last_digits").scaleb(place + power)
    elif found["sigma"]:
        sigma = read("sigma").scaleb(int(found["sigma_power"] or 0))
        if found["sigma_power"] and not found["power"] and sigma >= value > read("sigma"):
            raise InputError(f"the exponent in {excerpt(cell)} may belong to both numbers. Give each its own.")
    value = value.scaleb(power)
    if not math.isfinite(value) or not math.isfinite(sigma or 0):
        raise InputError(f"{excerpt(cell)} is too large. Check its exponent.")
    return Quantity(-value if found["sign"] == "-" else value, sigma, found["unit"] or "")


def _is_doubtful(digits: str, found: re.Match[str]) -> bool:
    return bool(_MAYBE_THOUSANDS.fullmatch(digits)) and not found["power"]


def stored_text(value: object) -> str:
    """A stored value as a cell. A stored number has no thousands mark, and a fourth decimal says so."""
    text = str(value)
    return text + "0" if not isinstance(value, str) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
