"""Numerical choices."""

import math
from dataclasses import dataclass
from numbers import Real

from jaxqdt.errors import InputError, unknown
from jaxqdt.support.quantities import plain_number

LARGEST_STEP = 0.23  # radians; a block of steps must stay under half a wavelength for nodes to be counted


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to calculate. The defaults give a milligauss.

    Attributes:
        method: "mqdt", or "coupled" for an independent coupled-channel propagation.
        accuracy: The relative error aimed at in a scattering length away from resonance. It sets all that follows.
        step: The phase of the fastest wave over one Numerov step, in radians, at most 0.23.
        r_min_bohr, r_max_bohr: The ends of the grid. The potential beyond r_max_bohr is added to first order.
        r_match_bohr: The matching radius r_m, or "antinode" for the outermost antinode of the lowest closed channel.
        green: Whether the Green's function restores the coupling beyond r_m. None decides by its size.
        fast: Whether sweeps interpolate between propagations when that pays. False propagates every point.
        max_field_G, max_energy_uK: What the grid must cover when jit or vmap hides the fields or energies.
    """

    method: str = "mqdt"
    accuracy: float = 1e-6
    step: float | None = None
    r_min_bohr: float | None = None
    r_match_bohr: float | str | None = None
    r_max_bohr: float | None = None
    green: bool | None = None
    fast: bool = True
    max_field_G: float = 2000.0
    max_energy_uK: float = 1e4

    def __post_init__(self) -> None:
        if self.method not in ("mqdt", "coupled"):
            raise unknown("method", str(self.method), ("mqdt", "coupled"))
        if not (self.green is None or isinstance(self.green, bool)):
            raise InputError(f"green is {self.green!r}. Give True, False or None.")
        limits = {"accuracy": (1e-10, 1e-3), "step": (0.01, LARGEST_STEP)}
        limits |= dict.fromkeys(("r_min_bohr", "r_match_bohr", "r_max_bohr"), (1e-8, 1e8))
        limits |= dict.fromkeys(("max_field_G", "max_energy_uK"), (0, 1e9))
        for name, (low, high) in limits.items():
            value = plain_number(getattr(self, name), name)
            object.__setattr__(self, name, value)
            if value is None or (name, value) == ("r_match_bohr", "antinode"):
                continue
            if not (isinstance(value, Real) and low <= float(value) <= high):
                raise InputError(f"{name} is {value!r}. Give a number from {low:g} to {high:g}.")

    @property
    def phase_step(self) -> float:
        return self.step or LARGEST_STEP * min(1.0, math.pow(self.accuracy / 1e-6, 1 / 6))
