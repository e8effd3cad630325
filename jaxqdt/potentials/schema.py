"""Which keys a potential file may hold. A misspelt key would otherwise drop a term silently."""

import math
from typing import Any

from jaxqdt.errors import InputError, unknown

FORMAT_VERSION = 1

# A rule is a type, a tuple of allowed values or a table of rules. "?" marks an optional key and "*" stands for any key.
_NOTES = {"source?": str, "digits_from?": str, "note?": str}
_DISPERSION = {"C6": float, "C8": float, "C10": float}
_COMMON = _NOTES | {
    "format_version?": int,
    "pair": str,
    "form": str,
    "units": {"energy": ("cm^-1",), "length": ("angstrom",), "S?": ("hartree / bohr^2",), "note?": str},
    "spin_orbit?": _NOTES | {"A_so_atomic_units": float, "beta_so_per_bohr": float},
    "adjusted?": {"atoms": [str], "*": float},
    "fit?": {"covariance_of?": [str], "covariance?": [[float]], "*": object},
    "check?": dict,
}
_HANNOVER_CURVE = dict.fromkeys(("R_SR", "R_LR", "N_SR", "A_SR", "B_SR", "R_m", "b"), float) | {
    "exchange_sign": (-1, 1),
    "a": [float],
    "nu?": [float],
}
_MLR_CURVE = (
    _DISPERSION
    | dict.fromkeys(("D_e", "r_e", "r_ref", "p", "q", "rho?", "b_damp?", "c_damp?"), float)
    | {"beta": [float], "u_ad": [float]}
)
_POINTS = {"file?": str, "r_bohr?": [float], "V_hartree?": [float]}
_FORMS: dict[str, dict[str, Any]] = {
    "hannover": {
        "convention": ("as_published", "smooth"),
        "reference_isotope?": str,
        "long_range": _DISPERSION | dict.fromkeys(("C26?", "A_ex", "gamma", "beta"), float),
        "singlet": _HANNOVER_CURVE,
        "triplet": _HANNOVER_CURVE,
        "retardation?": _NOTES | {key: [float] for key in ("r_bohr", "f6", "f8", "f10")},
    },
    "table": {"long_range": _DISPERSION, "singlet": _POINTS, "triplet": _POINTS},
    "mlr": {
        "reference_isotope": str,
        "default_model": str,
        "singlet": _MLR_CURVE,
        "triplet": _MLR_CURVE,
        "common_tail?": _NOTES | {"*": _DISPERSION},
        "model": {"*": {"tail": ("original", "common"), "origin?": str, "*": {"S_singlet": float, "S_triplet": float}}},
    },
}
_DESCRIPTIONS = {float: "a finite number", int: "a whole number", str: "text in quotes", dict: "a table"}


def validate(document: dict[str, Any], name: str) -> None:
    try:
        version = document.get("format_version", FORMAT_VERSION)
        _check(version, int, "format_version")
        if version != FORMAT_VERSION:
            raise InputError(f"format_version is {version!r}, and this jaxqdt reads {FORMAT_VERSION}. Upgrade jaxqdt.")
        if "form" not in document:
            raise InputError(f"form is missing, so this is no potential file. Give one of {', '.join(_FORMS)}.")
        _check(document["form"], tuple(_FORMS), "form")
        _check(document, _COMMON | _FORMS[document["form"]], "")
        _check_consistency(document)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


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
    for spin in ("singlet", "triplet"):
        table = document[spin]
        if document["form"] == "hannover" and not 0 < table["R_SR"] < table["R_m"] < table["R_LR"]:
            raise InputError(f"[{spin}] needs 0 < R_SR < R_m < R_LR. Correct these distances.")
        if document["form"] == "table" and set(table) not in ({"file"}, {"r_bohr", "V_hartree"}):
            raise InputError(f"[{spin}] needs its points. Give either file, or r_bohr and V_hartree.")
        if "nu" in table and "reference_isotope" not in document:
            raise InputError(f"[{spin}] has an adiabatic term nu. Add the reference_isotope that it belongs to.")
        if len({"rho", "b_damp", "c_damp"} & table.keys()) in (1, 2):
            raise InputError(f"[{spin}] has only part of the damping. Give rho, b_damp and c_damp together.")
    if retardation := document.get("retardation"):
        r = retardation["r_bohr"]
        if len(r) < 3 or r != sorted(set(r)) or any(len(retardation[f"f{n}"]) != len(r) for n in (6, 8, 10)):
            raise InputError("[retardation] needs a rising r_bohr and one f6, f8 and f10 for each. Correct the lists.")
    if len(document.get("adjusted", {}).get("atoms", "ab")) != 2:
        raise InputError("adjusted.atoms must name two isotopes.")
    record = document.get("fit", {})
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
