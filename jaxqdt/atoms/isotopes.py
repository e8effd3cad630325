"""The isotopes and their constants."""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from jaxqdt.errors import unknown
from jaxqdt.support.units import DALTON, MHZ


@dataclass(frozen=True)
class Isotope:
    """An atom in its electronic ground state, in atomic units: an alkali atom, or one without electron spin."""

    name: str
    element: str
    mass: float
    nuclear_spin: float
    hyperfine: float
    g_electron: float
    g_nuclear: float
    is_boson: bool
    is_spinless: bool


@cache
def atomic_data() -> dict[str, Any]:
    return tomllib.loads((Path(__file__).parent / "atoms.toml").read_text(encoding="utf-8"))


def isotope_table() -> dict[str, dict[str, Any]]:
    """The constants of every isotope by its name, the alkali atoms first."""
    return atomic_data()["atom"] | atomic_data()["spinless"]["atom"]


def isotope(name: str) -> Isotope:
    """Look up Rb85, 85Rb, rb85 or Rb-85."""
    table = isotope_table()
    letters, digits = re.sub(r"[^A-Za-z]", "", name), re.sub(r"\D", "", name)
    key = letters.capitalize() + digits
    if key not in table:
        relatives = [other for other, row in table.items() if row["element"] == letters.capitalize()]
        raise unknown("isotope", name, relatives or table)
    row = table[key]
    return Isotope(
        name=key,
        element=row["element"],
        mass=row["mass_u"] * DALTON,
        nuclear_spin=row["nuclear_spin"],
        hyperfine=row.get("A_hfs_MHz", 0.0) * MHZ,
        g_electron=row.get("g_J", 0.0),
        g_nuclear=row.get("g_I", 0.0),
        is_boson=row["statistics"] == "boson",
        is_spinless=key in atomic_data()["spinless"]["atom"],
    )


def reduced_mass(a: Isotope, b: Isotope) -> float:
    return a.mass * b.mass / (a.mass + b.mass)
