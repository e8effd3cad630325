"""Which keys a potential file may hold. A misspelt key would otherwise drop a term silently."""

import math
from typing import Any

from jaxqdt.atoms.isotopes import isotope, isotope_table
from jaxqdt.errors import InputError, unknown
from jaxqdt.potentials.isotope_walls import GROUND, SPINS, elements_of, length_name, pairs_of_elements, spins_of

FORMAT_VERSION = 3  # each version only adds keys and forms, so an earlier file is read as it stands
STANDINGS = ("published", "calibrated", "model", "calibrated model", "own", "calibrated own")

# A rule is a type, a list of one rule, a tuple of allowed values or a table of rules.
# "?" marks an optional key and "*" stands for any key.
_NOTES = {"source?": str, "digits_from?": str, "note?": str}
_DISPERSION = {"C6": float, "C8": float, "C10": float}
_COMMON = _NOTES | {
    "format_version?": int,
    "pair": str,
    "form": str,
    "units": {"energy": ("cm^-1",), "length": ("angstrom",), "S?": ("hartree / bohr^2",), "note?": str},
    "standing?": STANDINGS,
    "uncertainty?": _NOTES
    | {
        "atoms?": [str],
        "a_singlet_bohr?": [float],
        "a_triplet_bohr?": [float],
        "a_bohr?": [float],
        "model_error_rad?": [float],
        "mass_scaling_rad?": float,
        "model_error_G?": float,
        "length_error_bohr?": float,
        "g_wave_error_G?": float,
        "typical_miss_G?": float,
        "recalled_constants?": [int],
    },
    "adjusted?": {"atoms": [str], "*": float},
    "fit?": {"covariance_of?": [str], "covariance?": [[float]], "model_error_G?": float, "*": object}
    | {"leave_one_out_rms_G?": float, "model_error_rad?": [float]},
    "check?": dict,
}
_OF_TWO_CURVES = {
    "spin_orbit?": _NOTES | {"A_so_atomic_units": object, "beta_so_per_bohr": object},  # see _check_spin_orbit
    "hyperfine?": _NOTES | {"c": float, "r0_bohr": float, "width_bohr": float},
    "isotope_walls?": {"*": {"singlet?": float, "triplet?": float}},
    "least_lmax?": int,
}
_OF_ONE_CURVE = {"known_length?": _NOTES | {"atoms": [str], "a_bohr": float}}
_SERIES = dict.fromkeys(("R_SR", "R_LR", "N_SR", "A_SR", "B_SR", "R_m", "b"), float) | {"a": [float]}
_HANNOVER_CURVE = _SERIES | {"exchange_sign": (-1, 1), "nu?": [float]}
_MLR_CURVE = (
    _DISPERSION
    | dict.fromkeys(("D_e", "r_e", "r_ref", "p", "q", "rho?", "b_damp?", "c_damp?"), float)
    | {"beta": [float], "u_ad": [float]}
)
_POINTS = {"file?": str, "r_bohr?": [float], "V_hartree?": [float], "limit?": float, "limit_hartree?": float}
_SOME_DISPERSION = {"C6?": float, "C8?": float, "C10?": float}
_FORMS: dict[str, dict[str, Any]] = {
    "hannover": {
        "convention": ("as_published", "smooth"),
        "reference_isotope?": str,
        "long_range": _DISPERSION | dict.fromkeys(("C26?", "A_ex", "gamma", "beta"), float),
        "singlet": _HANNOVER_CURVE,
        "triplet": _HANNOVER_CURVE,
        "retardation?": _NOTES | {key: [float] for key in ("r_bohr", "f6", "f8", "f10")},
    },
    "table": {
        "long_range?": _SOME_DISPERSION,
        "interpolation?": ("plain",),
        "singlet": _POINTS,
        "triplet": _POINTS,
    },
    "mlr": {
        "reference_isotope": str,
        "default_model": str,
        "singlet": _MLR_CURVE,
        "triplet": _MLR_CURVE,
        "common_tail?": _NOTES | {"*": _DISPERSION},
        "model": {"*": {"tail": ("original", "common"), "origin?": str, "*": {"S_singlet": float, "S_triplet": float}}},
    },
}
_FORMS_OF_ONE_CURVE: dict[str, dict[str, Any]] = {
    "lennard_jones": {
        "units": {"energy": ("hartree",), "length": ("bohr",), "note?": str},
        "long_range": {"C6": float, "C8?": float, "C10?": float},
        GROUND: _NOTES | {"sigma?": float, "levels?": int},
    },
    "hannover": {"convention": ("as_published", "smooth"), "long_range": _DISPERSION, GROUND: _SERIES},
    "table": {"long_range?": _SOME_DISPERSION, GROUND: _POINTS},
}
_DESCRIPTIONS = {float: "a finite number", int: "a whole number", str: "text in quotes", dict: "a table"}


def validate(document: dict[str, Any], name: str) -> None:
    try:
        version = document.get("format_version", FORMAT_VERSION)
        _check(version, int, "format_version")
        if not 1 <= version <= FORMAT_VERSION:
            raise InputError(
                f"format_version is {version!r}, and this jaxqdt reads 1 to {FORMAT_VERSION}. Upgrade jaxqdt."
            )
        if "form" not in document:
            raise InputError(f"form is missing, so this is no potential file. Give one of {', '.join(_FORMS)}.")
        _check(document, _rules_for(document), "")
        _check_consistency(document)
        _check_lennard_jones(document)
        _check_spin_orbit(document)
        _check_isotopes(document)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _rules_for(document: dict[str, Any]) -> dict[str, Any]:
    """They depend on the form, and on whether the molecule has one curve or two."""
    if "pair" not in document:
        raise InputError("pair is missing. Add the molecule's name, such as Rb2 or RbYb.")
    _check(document["pair"], str, "pair")
    if not pairs_of_elements(elements_of(document["pair"])):
        elements = ", ".join(dict.fromkeys(row["element"] for row in isotope_table().values()))
        raise InputError(f"pair is {document['pair']!r}. Name one or two of {elements}, as in Rb2 or RbYb.")
    has_two = spins_of(document["pair"]) == SPINS
    forms, extras = (_FORMS, _OF_TWO_CURVES) if has_two else (_FORMS_OF_ONE_CURVE, _OF_ONE_CURVE)
    if not has_two and document.keys() & SPINS:
        raise InputError(f"{document['pair']} has one curve, and no singlet or triplet. Call its table [{GROUND}].")
    _check(document["form"], tuple(forms), "form")
    return _COMMON | extras | forms[document["form"]]


def _check(value: Any, rule: Any, where: str) -> None:
    if isinstance(rule, dict):
        _check(value, dict, where)
        known = {key.rstrip("?"): inner for key, inner in rule.items()}
        prefix = f"{where}." if where else ""
        for key, inner in value.items():
            if key not in known and "*" not in known:
                raise unknown(f"key in [{where}]" if where else "key", key, (key for key in known))
            _check(inner, known.get(key, known.get("*")), prefix + key)
        for key in rule:
            if key[-1] not in "?*" and key not in value:
                raise InputError(f"{prefix}{key} is missing. Add it.")
    elif isinstance(rule, list):
        if not isinstance(value, list) or not value:
            raise InputError(f"{where} is {value!r}. Give a list in square brackets.")
        for item in value:
            _check(item, rule[0], f"an entry of {where}")
    elif isinstance(rule, tuple):
        if value not in rule:
            raise InputError(f"{where} is {value!r}. Choose from {', '.join(map(str, rule))}.")
    elif rule is not object and not (
        type(value) in (int, float) and math.isfinite(value) if rule is float else type(value) is rule
    ):
        raise InputError(f"{where} is {value!r}. Give {_DESCRIPTIONS[rule]}.")


def _check_consistency(document: dict[str, Any]) -> None:
    spins = spins_of(document["pair"])
    for spin in spins:
        table = document[spin]
        if document["form"] == "hannover" and not 0 < table["R_SR"] < table["R_m"] < table["R_LR"]:
            raise InputError(f"[{spin}] needs 0 < R_SR < R_m < R_LR. Correct these distances.")
        points = set(table) - {"limit", "limit_hartree"}
        if document["form"] == "table" and points not in ({"file"}, {"r_bohr", "V_hartree"}):
            raise InputError(f"[{spin}] needs its points. Give either file, or r_bohr and V_hartree.")
        if "nu" in table and "reference_isotope" not in document:
            raise InputError(f"[{spin}] has an adiabatic term nu. Add the reference_isotope that it belongs to.")
        if len({"rho", "b_damp", "c_damp"} & table.keys()) in (1, 2):
            raise InputError(f"[{spin}] has only part of the damping. Give rho, b_damp and c_damp together.")
    if retardation := document.get("retardation"):
        r = retardation["r_bohr"]
        if len(r) < 3 or r != sorted(set(r)) or any(len(retardation[f"f{n}"]) != len(r) for n in (6, 8, 10)):
            raise InputError("[retardation] needs a rising r_bohr and one f6, f8 and f10 for each. Correct the lists.")
    if document.get("hyperfine", {}).get("width_bohr", 1) <= 0:
        raise InputError("hyperfine.width_bohr is not positive. Give the distance over which A(r) changes.")
    for key in ("fit", "uncertainty"):
        if len(document.get(key, {}).get("model_error_rad", spins)) != len(spins):
            raise InputError(f"{key}.model_error_rad has the wrong length. Give one for each of {', '.join(spins)}.")
    for spin in (*SPINS, GROUND):
        key = f"{length_name(spin)}_bohr"
        length = document.get("uncertainty", {}).get(key)
        if length and spin not in spins:
            raise InputError(f"{document['pair']} has no {spin} curve. Remove uncertainty.{key}.")
        if length and (len(length) != 2 or "atoms" not in document["uncertainty"]):
            raise InputError(f"uncertainty.{key} is incomplete. Give [value, sigma], and uncertainty.atoms.")
    record = document.get("fit", {})
    messages = record.get("warnings", [])
    if not isinstance(messages, list) or not all(isinstance(message, str) for message in messages):
        raise InputError(f"fit.warnings is {messages!r}. Give a list of texts in square brackets.")
    size = len(record.get("covariance_of", []))
    if [len(row) for row in record.get("covariance", [])] != [size] * size:
        raise InputError(
            "fit.covariance needs a row and a column for each name in fit.covariance_of. Mend or delete both."
        )
    if document["form"] == "mlr":
        _check(document["default_model"], tuple(document["model"]), "default_model")
        for model in document["model"].values():
            missing = model.keys() - {"tail", "origin"} - document.get("common_tail", {}).keys()
            if model["tail"] == "common" and missing:
                raise InputError(f"[common_tail.{min(missing)}] is missing. Add it.")


def _check_lennard_jones(document: dict[str, Any]) -> None:
    if document["form"] != "lennard_jones":
        return
    well = {key: value for key, value in document[GROUND].items() if key in ("sigma", "levels")}
    if len(well) != 1 or ("levels" in well and "known_length" not in document):
        raise InputError(f"[{GROUND}] does not fix the well. Give either sigma, or levels and a [known_length].")
    if min(*well.values(), document["long_range"]["C6"]) <= 0 or min(document["long_range"].values()) < 0:
        raise InputError(f"C6 and {min(well)} must be positive, and C8 and C10 not negative. Check their signs.")


def _check_spin_orbit(document: dict[str, Any]) -> None:
    """One exponential is two numbers, and several are two lists."""
    if "spin_orbit" not in document:
        return
    table = document["spin_orbit"]
    is_several = isinstance(table["A_so_atomic_units"], list)
    for key in ("A_so_atomic_units", "beta_so_per_bohr"):
        _check(table[key], [float] if is_several else float, f"spin_orbit.{key}")
    if is_several and len(table["A_so_atomic_units"]) != len(table["beta_so_per_bohr"]):
        raise InputError("the lists of [spin_orbit] differ in length. Give one beta for each A.")


def _check_isotopes(document: dict[str, Any]) -> None:
    for key in ("adjusted", "uncertainty", "known_length"):
        atoms = [isotope(name) for name in document.get(key, {}).get("atoms", [])]
        if atoms and (len(atoms) != 2 or {atom.element for atom in atoms} != elements_of(document["pair"])):
            raise InputError(f"{key}.atoms must name two isotopes of {document['pair']}.")
    pairs = pairs_of_elements(elements_of(document["pair"]))
    for name in document.get("isotope_walls", {}):
        if len(pairs) < 2:
            raise InputError(f"{document['pair']} has no other isotopes. Move [isotope_walls] into [adjusted].")
        if name not in pairs:
            raise unknown("pair in [isotope_walls]", name, pairs)
