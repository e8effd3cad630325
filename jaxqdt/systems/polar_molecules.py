"""The built-in polar molecules."""

import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.errors import unknown
from jaxqdt.support.units import DALTON, MHZ

DEBYE = 0.3934302695  # in atomic units


class PolarMolecule(NamedTuple):
    """What a collision between two of these molecules needs."""

    name: str
    reduced_mass_u: float
    statistics: str
    dipole_D: float  # in the molecule's own frame
    C6: float


@cache
def molecular_data() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def polar_molecule(name: str) -> PolarMolecule:
    """Look up Na23Cs133, 23Na133Cs or NaCs."""
    table = molecular_data()
    key = next((key for key in table if str(name).lower() in _spellings(key)), None)
    if key is None:
        raise unknown("molecule", str(name), table)
    row = table[key]
    a, b = map(isotope, row["atoms"])
    rotational_C6 = (DEBYE * row["dipole_D"]) ** 4 / (6 * MHZ * row["B_MHz"])
    return PolarMolecule(
        name=key,
        reduced_mass_u=(a.mass + b.mass) / DALTON / 2,
        statistics="bosons" if a.is_boson == b.is_boson else "fermions",
        dipole_D=row["dipole_D"],
        C6=rotational_C6 + row["C6_electronic"],
    )


def _spellings(key: str) -> set[str]:
    key = key.lower()
    return {key, re.sub(r"([a-z]+)(\d+)", r"\2\1", key), re.sub(r"\d", "", key)}
