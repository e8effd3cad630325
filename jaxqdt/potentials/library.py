"""Finding, reading and writing potentials."""

import json
import os
import re
import tomllib
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from jaxqdt.atoms.isotopes import Isotope, isotope
from jaxqdt.errors import InputError, unknown
from jaxqdt.files.atomic import replacing
from jaxqdt.files.curves import read_curve
from jaxqdt.files.text import read_toml
from jaxqdt.potentials.curves import SPINS, Curves
from jaxqdt.potentials.hannover import Hannover
from jaxqdt.potentials.morse_long_range import MorseLongRange
from jaxqdt.potentials.points import Points
from jaxqdt.potentials.schema import FORMAT_VERSION, validate

_LITHIUM_MODELS = ("common_lengths", "original_resonance", "original_lengths", "unshifted")

# Name: the packaged file, and the keys that this variant replaces or, with None, drops.
BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    "Rb2": ("Rb2", {}),
    "Rb2-unretarded": ("Rb2", {"retardation": None}),
    "Li2": ("Li2", {}),
    **{f"Li2-{model.replace('_', '-')}": ("Li2", {"default_model": model}) for model in _LITHIUM_MODELS},
    "Na2": ("Na2", {}),
    "K2": ("K2", {}),
    "K2-adiabatic": ("K2_adiabatic", {}),
    "KRb": ("KRb", {}),
    "NaCs": ("NaCs", {}),
}


@dataclass(frozen=True, eq=False)
class Potential:
    """The contents of a potential file."""

    name: str
    document: dict[str, Any]

    def serves(self, a: Isotope, b: Isotope) -> bool:
        return set(re.findall("[A-Z][a-z]?", self.document["pair"])) == {a.element, b.element}

    def curves(self, a: Isotope, b: Isotope) -> Curves:
        if not self.serves(a, b):
            raise InputError(
                f"potential {self.name} is for {self.document['pair']}, not {a.name} + {b.name}. {_advice(a, b)}"
            )
        return _curves(json.dumps(self.published()), *sorted((a, b), key=lambda atom: atom.name))

    def parameters(self, a: Isotope, b: Isotope) -> dict[str, float]:
        """Values for these isotopes. What was adjusted for one isotope pair moves the others by the same amount."""
        values = dict(self.curves(a, b).defaults)
        adjusted = dict(self.document.get("adjusted", {}))
        if adjusted:
            published = self.curves(*map(isotope, adjusted.pop("atoms"))).defaults
            for key, value in adjusted.items():
                if key not in values:
                    raise unknown(f"parameter in [adjusted] of {self.name}", key, values)
                values[key] = value + (values[key] - published[key])
        return values

    def adjusted(self, a: Isotope, b: Isotope, values: dict[str, float], origin: dict[str, Any]) -> "Potential":
        """A self-contained potential with these values for the pair a + b, and a record of where they came from."""
        published = self.curves(a, b).defaults
        changed = {key: float(value) for key, value in values.items() if value != published[key]}
        if "fit" in self.document:
            origin = origin | {"earlier": self.document["fit"]}
        head = {"format_version": FORMAT_VERSION, "adjusted": {"atoms": [a.name, b.name], **changed}, "fit": origin}
        return Potential(f"{self.name} (fitted)", head | self.published())

    def save(self, path: "str | os.PathLike[str]") -> None:
        import tomli_w

        with replacing(path) as temporary:
            temporary.write_text(tomli_w.dumps(self.document), encoding="utf-8")

    def published(self) -> dict[str, Any]:
        """The curves as defined, before any adjustment."""
        return {key: value for key, value in self.document.items() if key not in ("adjusted", "fit", "check")}


@lru_cache(maxsize=256)
def _curves(document_json: str, a: Isotope, b: Isotope) -> Curves:
    """Equal documents give one object, so that they share grids and compiled code."""
    document = json.loads(document_json)
    return {"hannover": Hannover, "mlr": MorseLongRange, "table": Points}[document["form"]](document, a, b)


@cache
def built_in(name: str) -> Potential:
    file, changes = BUILT_IN[name]
    document = tomllib.loads((Path(__file__).parent / "data" / f"{file}.toml").read_text(encoding="utf-8")) | changes
    return Potential(name, {key: value for key, value in document.items() if value is not None})


def _names_for(a: Isotope, b: Isotope) -> list[str]:
    return [name for name in BUILT_IN if set(re.findall("[A-Z][a-z]?", name)) == {a.element, b.element}]


def _advice(a: Isotope, b: Isotope) -> str:
    if names := _names_for(a, b):
        return f"Choose from {', '.join(names)}, or give a potential file."
    return f"The built-in ones cover {', '.join(name for name in BUILT_IN if '-' not in name)}; give a potential file."


def load_potential(choice: "str | os.PathLike[str] | Potential | None", a: Isotope, b: Isotope) -> Potential:
    """A built-in potential by name, a file by path, or with None the default for these atoms."""
    if isinstance(choice, Potential):
        return choice
    if choice is None:
        if not (names := _names_for(a, b)):
            raise InputError(f"there is no potential for {a.name} + {b.name}. {_advice(a, b)}")
        return built_in(names[0])
    text = os.fspath(choice)
    for name in BUILT_IN:
        if name.lower() == text.lower().replace("_", "-"):
            return built_in(name)
    if not (Path(text).suffix or Path(text).exists()):
        raise unknown("potential", text, BUILT_IN)
    document = read_toml(text)
    validate(document, text)
    for spin in SPINS:
        if "file" in document[spin]:  # read in, so that a fitted potential stands alone
            r, values = read_curve(Path(text).parent / document[spin]["file"])
            document[spin] = {"r_bohr": r.tolist(), "V_hartree": values.tolist()}
    return Potential(Path(text).name, document)
