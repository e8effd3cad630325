"""One measured resonance, zero crossing, level, width or scattering length, and what it must satisfy."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Real

from jaxqdt.atoms.states import feels_field
from jaxqdt.errors import InputError, unknown
from jaxqdt.files.cells import KINDS
from jaxqdt.files.columns import MEASURED_BY, UNITS
from jaxqdt.support.quantities import plain_number
from jaxqdt.support.tracing import is_traced

_NUMBERS = (*UNITS, "l", "ml", "lmax")
_SIGNED = ("energy_MHz", "ml", "width_G", "a_bohr")
_IN_FIELD = ("pole", "zero", "width")  # the kinds that belong to a Feshbach resonance


@dataclass(frozen=True)
class Measurement:
    """One row of a measurement table. None stands for an empty cell, and a quantity is converted."""

    state_a: str
    state_b: str
    field_G: float = None  # type: ignore[assignment]  # 0 for atoms without electron spin, and for a Model
    sigma_G: float | None = None
    kind: str = "pole"  # or "zero", "binding", "shift", "width" or "length"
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
    width_G: float | None = None  # of the resonance near field_G; if that is isolated, its zero less its pole
    sigma_width_G: float | None = None  # sigma_G stands for it in a row of kind width that has no other
    a_bohr: float | None = None  # the s-wave scattering length at field_G
    sigma_bohr: float | None = None

    def __post_init__(self) -> None:
        for name in _NUMBERS:
            if is_traced(getattr(self, name)):
                raise InputError(f"{name} is traced, but a measurement has no derivative. Give a plain number.")
            object.__setattr__(self, name, plain_number(getattr(self, name), name))
        if self.field_G is None and self.kind not in _IN_FIELD and (not self.state_a or _lacks_spin(self)):
            object.__setattr__(self, "field_G", 0.0)
        if self.kind == "width" and self.sigma_width_G is None:
            object.__setattr__(self, "sigma_width_G", self.sigma_G)
            object.__setattr__(self, "sigma_G", None)


def _lacks_spin(row: Measurement) -> bool:
    with suppress(InputError):  # the rows of a Model name no atoms, and a Pair reports a wrong name
        return not feels_field(row.state_a, row.state_b)
    return False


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
        if value is None or MEASURED_BY.get(name, row.kind) != row.kind:
            continue
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{quoted(name)}. Give one finite number.")
        # A zero in a cell is likely a rounded number. In Python it is meant.
        if name.startswith("sigma") and (value < 0 or (value == 0 and name in written)):
            raise InputError(f"{quoted(name)}. Give a positive uncertainty, or none if it is unknown.")
        if value < 0 and name not in _SIGNED:
            raise InputError(f"{quoted(name)}, but cannot be negative. Check its sign.")
    if row.l is not None and abs(row.ml or 0) > row.l:
        raise InputError(f"ml = {row.ml} does not exist for l = {row.l}. Give ml from -l to l.")
    if row.lmax is not None and row.lmax < (row.l or 0):
        raise InputError(f"lmax = {row.lmax} is below l = {row.l}. Raise it, or leave it empty.")
    _check_kind(row, heading)


def _check_kind(row: Measurement, heading: Callable[[str], str]) -> None:
    """A row has the cells that its kind needs, and none that contradict it."""
    if row.kind in _IN_FIELD and _lacks_spin(row):
        raise InputError(
            f"{row.state_a} + {row.state_b} does not feel the field, so it has no {row.kind}. "
            "Give energy_MHz with the kind binding, or a_bohr with the kind length."
        )
    if row.field_G is None:
        raise InputError(f"there is no {heading('field_G')}. Give it (0 for zero field).")
    if row.kind == "width" and not row.width_G:
        raise InputError(f"a width row needs its {heading('width_G')}. Give it with its sign, as `resonances` does.")
    if row.kind == "length" and row.a_bohr is None:
        raise InputError(f"a length row needs its {heading('a_bohr')}. Give the scattering length.")
    if row.kind in ("width", "length") and row.l:
        raise InputError(f"a {row.kind} is that of the s wave, but l is {row.l}. Correct its kind or its l.")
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
