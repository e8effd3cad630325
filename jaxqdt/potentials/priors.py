"""How well a potential's parameters are known before a fit."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from jaxqdt.potentials.isotope_walls import elements_of
from jaxqdt.potentials.library import Potential


@cache
def _tables() -> dict[str, Any]:
    return tomllib.loads((Path(__file__).parent / "data/priors.toml").read_text(encoding="utf-8"))


def priors_for(potential: Potential) -> dict[str, Any]:
    """The table of data/priors.toml for these elements, whoever made the curves, filled in from the default."""
    elements = elements_of(potential.document["pair"])
    own: dict[str, Any] = next((table for name, table in _tables().items() if elements_of(name) == elements), {})
    default = _tables()["default"]
    return default | own | {"fractions": default["fractions"] | own.get("fractions", {})}
