"""Finding, reading and writing potentials."""

import json
import os
import tomllib
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from pathlib import Path
from typing import Any

from jaxqdt.atoms.isotopes import Isotope, isotope
from jaxqdt.errors import InputError, unknown
from jaxqdt.files.atomic import replacing
from jaxqdt.files.curves import read_curve
from jaxqdt.files.text import read_toml
from jaxqdt.potentials import isotope_walls
from jaxqdt.potentials.curves import Curves
from jaxqdt.potentials.hannover import Hannover
from jaxqdt.potentials.isotope_walls import SPINS, elements_of, spins_of
from jaxqdt.potentials.lennard_jones import LennardJones
from jaxqdt.potentials.morse_long_range import MorseLongRange
from jaxqdt.potentials.points import Points
from jaxqdt.potentials.schema import FORMAT_VERSION, validate

_DATA = Path(__file__).parent / "data"
_FORMS = {"hannover": Hannover, "mlr": MorseLongRange, "table": Points, "lennard_jones": LennardJones}
_LITHIUM_MODELS = ("common_lengths", "original_resonance", "original_lengths")
_MODELS = ("Cs2", "LiNa", "LiK", "LiRb", "LiCs", "NaK", "KCs", "RbCs")
# Made by fits/calibrate.py.
_CALIBRATED = ("Li2", "Na2", "K2", "Rb2", "Cs2", "LiRb", "LiCs", "NaK", "NaRb", "NaCs", "Sr2", "Yb2")
_PUBLISHED = {"standing": "published"}
_WALLS_SOLVED = {"standing": "calibrated"}

# Name: the packaged file, and the keys that this variant replaces or, with None, drops.
# The name without a hyphen is where a fit starts, and was the default before there were calibrated potentials.
BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    **{f"{name}-calibrated": (f"calibrated/{name}", {}) for name in _CALIBRATED},
    "Rb2": ("Rb2", _PUBLISHED),
    "Rb2-unretarded": ("Rb2", _PUBLISHED | {"retardation": None}),
    "Li2": ("Li2", _WALLS_SOLVED),
    **{f"Li2-{name.replace('_', '-')}": ("Li2", _WALLS_SOLVED | {"default_model": name}) for name in _LITHIUM_MODELS},
    "Li2-unshifted": ("Li2", _PUBLISHED | {"default_model": "unshifted"}),
    "Na2": ("Na2", _PUBLISHED),
    "K2": ("K2", _PUBLISHED),
    "K2-adiabatic": ("K2_adiabatic", _PUBLISHED),
    "KRb": ("KRb", _PUBLISHED),
    "NaRb": ("NaRb", _PUBLISHED),
    "NaCs": ("NaCs", _PUBLISHED),
    "Sr2": ("Sr2", _PUBLISHED),
    "Yb2": ("Yb2", {}),
    **{name: (f"model/{name}", {}) for name in _MODELS},
}

# What is said about the curves or done to them, as opposed to what defines them.
_ANNOTATIONS = ("adjusted", "isotope_walls", "fit", "check", "standing", "uncertainty", "least_lmax")


@dataclass(frozen=True, eq=False)
class Potential:
    """The contents of a potential file."""

    name: str
    document: dict[str, Any]

    @property
    def standing(self) -> str:
        """One of `schema.STANDINGS`. A file that claims none is the user's own, unless fitted from a built-in one."""
        if "standing" in self.document:
            return self.document["standing"]
        if "fit" not in self.document:
            return "own"
        start = str(self.document["fit"].get("started_from"))
        return _after_fit(built_in(start).standing if start in BUILT_IN else "own")

    @property
    def spins(self) -> tuple[str, ...]:
        """The names of its curves."""
        return spins_of(self.document["pair"])

    @property
    def is_model(self) -> bool:
        return self.standing.endswith("model")

    @property
    def typical_miss_G(self) -> float | None:
        """As the file states it, or as its fit found by leaving out one row at a time."""
        found = self.document.get("fit", {}).get("leave_one_out_rms_G")
        return self.document.get("uncertainty", {}).get("typical_miss_G", found)

    def serves(self, a: Isotope, b: Isotope) -> bool:
        return elements_of(self.document["pair"]) == {a.element, b.element}

    def curves(self, a: Isotope, b: Isotope) -> Curves:
        if not self.serves(a, b):
            raise InputError(
                f"potential {self.name} is for {self.document['pair']}, not {a.name} + {b.name}. {_advice(a, b)}"
            )
        return _curves(json.dumps(self.published()), *sorted((a, b), key=lambda atom: atom.name))

    def parameters(self, a: Isotope, b: Isotope) -> dict[str, float]:
        """Values for these isotopes. What was adjusted for one isotope pair moves the others by the same amount."""
        values = dict(self.curves(a, b).defaults)
        values |= isotope_walls.parameters(self.document.get("isotope_walls", {}), a, b, SPINS)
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
        walls = self._isotope_walls(a, b, values, isotope_walls.measured_pairs(origin))
        for pair, spin in product(isotope_walls.isotope_pairs(a, b), SPINS):
            changed.pop(isotope_walls.wall_name(spin, pair), None)
        if "fit" in self.document:
            origin = origin | {"earlier": self.document["fit"]}
        stated = dict(self.document.get("uncertainty", {}))
        if "leave_one_out_rms_G" in origin:
            stated.pop("typical_miss_G", None)
        head = {
            "format_version": FORMAT_VERSION,
            "standing": _after_fit(self.standing),
            "adjusted": {"atoms": [a.name, b.name], **changed},
            "isotope_walls": walls,
            "uncertainty": stated,
            "least_lmax": self.document.get("least_lmax"),
            "fit": origin,
        }
        head = {key: value for key, value in head.items() if value}
        curves = {key: value for key, value in self.published().items() if key not in head}
        return Potential(f"{self.name} (fitted)", head | curves)

    def _isotope_walls(self, a: Isotope, b: Isotope, values: dict[str, float], measured: set[str]) -> dict[str, Any]:
        """The table of the pairs whose own walls are known: listed before, moved since, or measured."""
        before, table = self.parameters(a, b), {}
        for pair in isotope_walls.isotope_pairs(a, b):
            names = {spin: isotope_walls.wall_name(spin, pair) for spin in SPINS}
            if not all(name in values for name in names.values()):
                continue
            has_moved = any(values[name] != before[name] for name in names.values())
            if has_moved or pair in measured or pair in self.document.get("isotope_walls", {}):
                table[pair] = {spin: float(values[name]) for spin, name in names.items()}
        return table if any(shift for shifts in table.values() for shift in shifts.values()) else {}

    def save(self, path: "str | os.PathLike[str]") -> None:
        import tomli_w

        with replacing(path) as temporary:
            temporary.write_text(tomli_w.dumps(self.document), encoding="utf-8")

    def published(self) -> dict[str, Any]:
        """The curves as defined, before any adjustment."""
        return {key: value for key, value in self.document.items() if key not in _ANNOTATIONS}


def _after_fit(standing: str) -> str:
    return {"published": "calibrated", "model": "calibrated model", "own": "calibrated own"}.get(standing, standing)


@lru_cache(maxsize=256)
def _curves(document_json: str, a: Isotope, b: Isotope) -> Curves:
    """Equal documents give one object, so that they share grids and compiled code."""
    document = json.loads(document_json)
    return _FORMS[document["form"]](document, a, b)


@cache
def built_in(name: str) -> Potential:
    file, changes = BUILT_IN[name]
    document = _packaged(file) | changes
    if uncertainty := _packaged("uncertainties").get(name):
        document["uncertainty"] = uncertainty
    return Potential(name, {key: value for key, value in document.items() if value is not None})


@cache
def _packaged(file: str) -> dict[str, Any]:
    return tomllib.loads((_DATA / f"{file}.toml").read_text(encoding="utf-8"))


def _names_for(a: Isotope, b: Isotope) -> list[str]:
    names = [name for name in BUILT_IN if elements_of(name) == {a.element, b.element}]
    if not names:
        raise InputError(
            f"there is no built-in potential for {a.name} + {b.name}. "
            "Give a potential file (--potential), as docs/spinless.md shows."
        )
    return names


def _advice(a: Isotope, b: Isotope) -> str:
    try:
        return f"Choose from {', '.join(_names_for(a, b))}, or give a potential file."
    except InputError:
        return "Give a potential file for these atoms."


def default_potential(a: Isotope, b: Isotope) -> Potential:
    """The best built-in potential for these atoms."""
    return built_in(_names_for(a, b)[0])


def is_default(name: str) -> bool:
    return name == next(other for other in BUILT_IN if elements_of(other) == elements_of(name))


def starting_potential(a: Isotope, b: Isotope) -> Potential:
    """The published or model curves. A fit starts here, so that no measurement counts twice."""
    return built_in(next(name for name in _names_for(a, b) if "-" not in name))


def load_potential(choice: "str | os.PathLike[str] | Potential | None", a: Isotope, b: Isotope) -> Potential:
    """A built-in potential by name, a file by path, or with None the default for these atoms."""
    if isinstance(choice, Potential):
        return choice
    if choice is None:
        return default_potential(a, b)
    text = os.path.expanduser(choice)
    for name in BUILT_IN:
        if name.lower() == text.lower().replace("_", "-"):
            return built_in(name)
    if not (Path(text).suffix or Path(text).exists()):
        raise unknown("potential", text, BUILT_IN)
    document = read_toml(text)
    validate(document, text)
    for spin in spins_of(document["pair"]):
        if "file" in document[spin]:  # read in, so that a fitted potential stands alone
            r, values = read_curve(Path(text).parent / os.path.expanduser(document[spin]["file"]))
            del document[spin]["file"]
            document[spin] |= {"r_bohr": r.tolist(), "V_hartree": values.tolist()}
    is_version_1 = document.get("format_version", 1) == 1 and "singlet" in document
    if is_version_1 and document["form"] == "table" and "adjusted" in document:
        document["interpolation"] = "plain"  # a stored fit keeps the spline that it was fitted with
    return Potential(Path(text).name, document)
