"""Makes the calibrated potentials from the recipes in calibration.toml.

    python fits/calibrate.py            # all of them
    python fits/calibrate.py K2 LiCs    # some

Each goes to jaxqdt/potentials/data/calibrated/, and the table of its rows to fits/calibration/. With --no-search
that table has only the leave-one-out misses.
"""

import dataclasses
import sys
import tomllib
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from compare_measured import Miss, markdown, miss_of, row_cells

import jaxqdt as qdt
from jaxqdt.atoms.states import atom_of
from jaxqdt.fitting.report import Fit
from jaxqdt.potentials.error_budget import phase_per_wall
from jaxqdt.potentials.library import Potential, built_in

HERE = Path(__file__).parent
PACKAGED = HERE.parent / "jaxqdt/potentials/data/calibrated"
RECIPES = tomllib.loads((HERE / "calibration.toml").read_text(encoding="utf-8"))
FIRST_MODEL_ERROR_G = 0.1
SETTLED = 0.03  # a model error from a few dozen rows is itself known to no better than a tenth
MOST_ROUNDS = 8
CHEAP_LMAX = 2  # beyond it, a predicted row is listed without its error bar
PRECISE_G = 0.1  # the quoted rms miss is over rows as good as this, or it would be the measurements' own
IN_GAUSS = """A miss is computed less measured, in gauss; for a binding energy it is that of the field at which the
level has this energy, to first order."""


def read_rows(recipe: dict) -> tuple[list[qdt.Measurement], list[tuple[qdt.Measurement, str]]]:
    """The rows to fit, and the others with the reason for each."""
    reasons = {float(field): reason for field, reason in recipe.get("not_fitted", {}).items()}
    fitted, predicted = [], []
    for file in (*recipe["fitted"], *recipe.get("predicted", [])):
        for row in qdt.read_measurements(HERE / "data" / file):
            if file not in recipe["fitted"] or row.field_G in reasons:
                predicted.append((row, reasons.get(row.field_G, "")))
            else:
                fitted.append(dataclasses.replace(row, origin=file))
    return fitted, predicted


def with_uncertainties(rows: list[qdt.Measurement], recipe: dict) -> list[qdt.Measurement]:
    assumed = recipe.get("assumed_sigma_G")
    by_field = {float(field): sigma for field, sigma in recipe.get("sigma_G", {}).items()}
    by_file = assumed if isinstance(assumed, dict) else dict.fromkeys(recipe["fitted"], assumed)
    return [
        dataclasses.replace(row, sigma_G=row.sigma_G or by_field.get(row.field_G, by_file[row.origin])) for row in rows
    ]


def priors_about(start: Potential, row: qdt.Measurement, widths: dict[str, float]) -> dict[str, tuple[float, float]]:
    pair = qdt.Pair(row.state_a, row.state_b, potential=start)
    atoms = atom_of(row.state_a), atom_of(row.state_b)
    priors = {}
    for name, width in widths.items():
        mean = getattr(pair, f"{name}_bohr") if name in pair.hamiltonian.curves.lengths else pair.params[name]
        per_unit = phase_per_wall(start, *atoms, name.split("_")[1]) if name.startswith("wall_") else 1.0
        priors[name] = (float(mean), width / per_unit)
    return priors


def in_gauss(result: Fit, rows: list[qdt.Measurement]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's miss, leave-one-out miss and own uncertainty.

    An energy is divided by the size of its level's slope, so that its miss keeps its sign.
    """
    table = result.residuals
    in_field = np.hypot([row.sigma_G for row in rows], result.model_error_G)
    # The fit's sigma is the row's own in energy, and in quadrature the slope times that in field.
    slope = np.sqrt(table["sigma"] ** 2 - np.array([row.sigma_MHz or 0.0 for row in rows]) ** 2) / in_field
    own = np.sqrt((table["sigma"] / slope) ** 2 - result.model_error_G**2)
    return table["residual"] / slope, table["leave_one_out"] / slope, own


def model_error_from_misses(result: Fit, rows: list[qdt.Measurement]) -> float:
    """The weighted rms of the leave-one-out misses, less the part of them that the covariance already holds.

    That part is the row's leverage h, and the ordinary miss is 1 - h times the leave-one-out miss.
    """
    miss, left_out_miss, own = in_gauss(result, rows)
    return float(np.sqrt(np.average(miss * left_out_miss, weights=1 / (own**2 + result.model_error_G**2))))


def fit_until_consistent(start: Potential, rows: list[qdt.Measurement], recipe: dict) -> Fit:
    """The model error weights the rows, so the fit is repeated until its misses give back the error that it used."""
    priors, least = priors_about(start, rows[0], recipe["priors"]), recipe.get("least_model_error_G", 0.0)
    model_error, values = max(FIRST_MODEL_ERROR_G, least), recipe.get("start")
    for _ in range(MOST_ROUNDS):
        result = qdt.fit(
            rows,
            list(priors),
            potential=start,
            start=values,
            priors=priors,
            model_error_G=model_error,
            window_G=recipe["window_G"],
            keep_outliers=True,  # the recipe names the rows that are left out
            progress=True,
        )
        if not result.converged or result.residuals["left_out"].any():
            raise SystemExit(f"{start.name} is not calibrated: {' '.join(result.warnings)}")
        model_error, values = float(f"{max(model_error_from_misses(result, rows), least):.2g}"), result.values
        if abs(model_error / result.model_error_G - 1) < SETTLED:
            return result
    raise SystemExit(f"the model error of {start.name} did not settle.")


def fit_in_phase(start: Potential, rows: list[qdt.Measurement], recipe: dict) -> Fit:
    """For levels that hardly move with the field, whose model error is one in the phase of the curves."""
    priors = priors_about(start, rows[0], recipe.get("priors", {}))
    names, model_error = [*priors, *recipe.get("free", [])], recipe["model_error_rad"]
    result = qdt.fit(rows, names, potential=start, priors=priors, model_error_rad=model_error, keep_outliers=True)
    if not result.converged or result.residuals["left_out"].any():
        raise SystemExit(f"{start.name} is not calibrated: {' '.join(result.warnings)}")
    return result


def rms(values: np.ndarray) -> float:
    return float(f"{np.sqrt(np.mean(np.square(values))):.2g}")


def packaged(name: str, result: Fit, rows: list[qdt.Measurement]) -> Potential:
    document = dict(result.potential.document)
    # The recipe has dealt with the fit's warnings, so they are kept as notes and not repeated to every user.
    record = {key: value for key, value in document["fit"].items() if key != "date"}
    record |= {"warnings": [], "notes": [*result.notes, *result.warnings], "made_by": "fits/calibrate.py"}
    stated = {key: value for key, value in document.get("uncertainty", {}).items() if key != "model_error_G"}
    if is_in_phase(name):
        if np.isfinite(result.leave_one_out_rms_G):
            stated["typical_miss_G"] = rms(np.array(result.leave_one_out_rms_G))
        added = [{"leave_one_out": float(f"{miss:.4g}")} for miss in result.residuals["leave_one_out"]]
    else:
        _, misses, own = in_gauss(result, rows)
        is_quoted = own.round(6) <= (PRECISE_G if own.round(6).min() <= PRECISE_G else np.inf)
        stated["typical_miss_G"] = max(rms(misses[is_quoted]), RECIPES[name].get("least_model_error_G", 0.0))
        added = [
            {"leave_one_out_G": round(float(miss), 4), "in_rms_miss": bool(quoted)}
            for miss, quoted in zip(misses, is_quoted, strict=True)
        ]
    record["data"] = [row | more for row, more in zip(record["data"], added, strict=True)]
    return Potential(f"{name}-calibrated", document | {"fit": record, "uncertainty": stated})


def is_in_phase(name: str) -> bool:
    return "model_error_rad" in RECIPES[name]


def left_out_miss(stored: dict) -> float:
    return stored["leave_one_out_G" if "leave_one_out_G" in stored else "leave_one_out"]


def calibrate(name: str) -> None:
    recipe = RECIPES[name]
    start = Potential(name, built_in(name).document | recipe.get("add", {}))
    rows = with_uncertainties(read_rows(recipe)[0], recipe)
    result = (fit_in_phase if is_in_phase(name) else fit_until_consistent)(start, rows, recipe)
    print(result, flush=True)
    PACKAGED.mkdir(exist_ok=True)
    packaged(name, result, rows).save(PACKAGED / f"{name}.toml")


def compare(name: str) -> None:
    """Search for every row afresh on the file as written, and for the fitted ones on the starting potential too."""
    miss = partial(miss_of, window_G=RECIPES[name].get("window_G", 4.0), in_gauss=not is_in_phase(name))
    potential = _stored(name)
    record, (fitted, predicted) = potential.document["fit"], read_rows(RECIPES[name])
    table, quoted = [], []
    for row, stored in zip(fitted, record["data"], strict=True):
        before, after = miss(row, name, sigma=False), miss(row, potential, sigma=False)
        table.append(row_cells(row, "fitted", before.miss, after, np.copysign(left_out_miss(stored), after.miss)))
        quoted += [before.miss] * stored.get("in_rms_miss", False)
    for row, reason in predicted:
        after = miss(row, potential, sigma=(row.lmax or 0) <= CHEAP_LMAX)
        table.append(row_cells(row, "predicted" + f": {reason}" * bool(reason), np.nan, after))
    if quoted:
        record["rms_miss_before_G"] = rms(np.array(quoted))
        potential.save(PACKAGED / f"{name}.toml")
    write_page(potential, table)


def list_rows(name: str) -> None:
    """The page without its searches, which for some pairs take longer than the fit."""
    potential, (fitted, predicted) = _stored(name), read_rows(RECIPES[name])
    stored = potential.document["fit"]["data"]
    table = [
        row_cells(row, "fitted", np.nan, Miss(), left_out_miss(one)) for row, one in zip(fitted, stored, strict=True)
    ]
    table += [row_cells(row, "not fitted" + f": {reason}" * bool(reason), np.nan, Miss()) for row, reason in predicted]
    write_page(potential, [cells | {"miss": ""} for cells in table], " --no-search")


def _stored(name: str) -> Potential:
    return Potential(f"{name}-calibrated", tomllib.loads((PACKAGED / f"{name}.toml").read_text(encoding="utf-8")))


def write_page(potential: Potential, table: list[dict[str, str]], option: str = "") -> None:
    record = potential.document["fit"]
    parameters = [
        {
            "parameter": f"`{name}`",
            "prior": "{:.6g} ± {:.2g}".format(*record["priors"][name]) if name in record.get("priors", {}) else "",
            "fitted": "{value:.6g} ± {sigma:.2g}".format(**found),
        }
        for name, found in record["parameters"].items()
    ]
    name = potential.name.removesuffix("-calibrated")
    if is_in_phase(name):
        error, meaning = f"{record['model_error_rad'][0]:.2g} radians of phase", "A miss is computed less measured."
    else:
        error, meaning = f"{record['model_error_G']:g} G", IN_GAUSS
    text = f"""# {potential.name}

This page is the output of `python fits/calibrate.py {name}{option}`, by [this method](../../docs/measurements.md).
Parameters are in atomic units. The model error is {error}.

{markdown(parameters)}

{meaning} "Before" is the miss of `{name}`.
**A row marked model-recalled was written from a language model's memory.**

{markdown(table)}
"""
    (HERE / "calibration").mkdir(exist_ok=True)
    (HERE / f"calibration/{name}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qdt.PotentialWarning)
    names = [argument for argument in sys.argv[1:] if argument != "--no-search"]
    if unknown := set(names) - set(RECIPES):
        raise SystemExit(f"there is no recipe for {', '.join(sorted(unknown))}. Choose from {', '.join(RECIPES)}.")
    for chosen in names or RECIPES:
        calibrate(chosen)
        (list_rows if "--no-search" in sys.argv else compare)(chosen)
