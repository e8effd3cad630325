"""One measured resonance, zero crossing or binding energy, and what it must satisfy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from jaxqdt.errors import InputError, unknown
from jaxqdt.files.cells import KINDS
from jaxqdt.files.columns import UNITS
from jaxqdt.support.quantities import plain_number

_NUMBERS = (*UNITS, "l", "ml", "lmax")


@dataclass(frozen=True)
class Measurement:
    """One row of a measurement table. None stands for an empty cell, and a quantity is converted."""

    state_a: str
    state_b: str
    field_G: float
    sigma_G: float | None = None
    kind: str = "pole"  # or "zero", "binding" or "shift"
    l: int | None = None  # None: the pair's default
    ml: int | None = None
    lmax: int | None = None
    energy_MHz: float | None = None  # negative, from the entrance threshold; or a shift, of either sign
    sigma_MHz: float | None = None
    temperature_uK: float | None = None
    source: str = ""
    provenance: str = ""
    origin: str = field(default="", compare=False)  # "K39.csv row 7"
    trap_kHz: float | None = None  # omega / 2 pi of the trap in which a shift was measured

    def __post_init__(self) -> None:
        for name in _NUMBERS:
            object.__setattr__(self, name, plain_number(getattr(self, name), name))


def check_measurement(row: Measurement, written: Mapping[str, tuple[str, str]]) -> None:
    """`written` has the heading and the cell behind a value, so that a message quotes what the user typed."""

    def heading(name: str) -> str:
        return written[name][0] if name in written else name

    def quoted(name: str) -> str:
        return f"{heading(name)} is {written[name][1] if name in written else repr(getattr(row, name))}"

    if row.kind not in KINDS:
        raise unknown("kind of measurement", str(row.kind), KINDS)
    for name in _NUMBERS:
        value = getattr(row, name)
        if value is None and name != "field_G":
            continue
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{quoted(name)}. Give one finite number.")
        # A zero in a cell is likely a rounded number. In Python it is meant.
        if name.startswith("sigma") and (value < 0 or (value == 0 and name in written)):
            raise InputError(f"{quoted(name)}. Give a positive uncertainty, or none if it is unknown.")
        if value < 0 and name not in ("energy_MHz", "ml"):
            raise InputError(f"{quoted(name)}, but cannot be negative. Check its sign.")
    if row.l is not None and abs(row.ml or 0) > row.l:
        raise InputError(f"ml = {row.ml} does not exist for l = {row.l}. Give ml from -l to l.")
    if row.lmax is not None and row.lmax < (row.l or 0):
        raise InputError(f"lmax = {row.lmax} is below l = {row.l}. Raise it, or leave it empty.")
    energy = heading("energy_MHz")
    if row.kind == "shift":
        if row.energy_MHz is None or not row.trap_kHz:
            raise InputError(f"a shift needs its {energy} and the trap's frequency, trap_kHz. Give both.")
        return
    if row.trap_kHz:
        raise InputError(f"a {row.kind} is fitted without a trap. Set kind to shift, or leave trap_kHz empty.")
    if row.kind != "binding" and row.energy_MHz:
        raise InputError(f"a {row.kind} has no {energy}. Set kind to binding, or leave the energy empty.")
    if row.kind == "binding" and not row.energy_MHz:
        raise InputError(f"a binding row needs its {energy}. Give it, or set kind to pole for a level at zero.")
