"""Every reference row for loss, dipoles, microwave shielding and optical resonances, beside what jaxqdt gives.

    python fits/lossy_references.py [--method coupled] [TABLE[:ROW,ROW] ...]

The exit status is 1 if a row misses its tolerance. The tests take their rows and systems from this script.
"""

import argparse
import csv
import sys
import time
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxqdt as qdt

Settings = qdt.Settings | None

FOLDER = Path(__file__).parents[1] / "tests/data/reference"
MHZ = 1 / 6.579683920502e9  # in hartree
COLUMNS = {"sigma_el": "sigma_el_cm2", "K_el": "k_el_cm3_s", "K_inel": "k_inel_cm3_s", "K_loss": "k_loss_cm3_s"}


def rows_of(table: str) -> list[dict]:
    def cell(text: str) -> float | str | None:
        return text or None if not text or text[0].isalpha() else float(text)

    with open(FOLDER / f"{table}.csv", newline="") as file:
        return [{name: cell(text) for name, text in row.items()} for row in csv.DictReader(file)]


def tolerance(table: str, row: dict) -> float:
    if table == "dipoles":
        return 1e-2 if row["err_step"] > 1e-4 else 2e-3
    return 1e-3 if table in ("loss", "ofr") else 1e-2


def compared(found: object, row: dict, block: str = "") -> dict[str, float]:
    """The relative miss of each rate that the row has. A rate that should vanish is measured against the elastic."""
    misses = {}
    for theirs, ours in COLUMNS.items():
        name = f"{theirs}{block}_{'cm2' if theirs == 'sigma_el' else 'cm3s'}"
        if name in row:
            misses[theirs + block] = (getattr(found, ours) - row[name]) / (row[name] or 1e-6 * row["K_el_cm3s"])
    return misses


def compared_length(length: complex, row: dict) -> dict[str, float]:
    if row["a_re_bohr"] is None:
        return {}
    return {"a": abs(length / complex(row["a_re_bohr"], row["a_im_bohr"]) - 1)}


def compared_model(model: qdt.Model, row: dict, settings: Settings) -> dict[str, float]:
    """The tables hold -tan(delta) / k for a p wave too."""
    options = {"energy_uK": row["E_nK"] / 1e3, "settings": settings}
    one, total = qdt.scatter(model, **options), qdt.total_rates(model, **options)
    return compared(total, row) | compared_length(-one.tan_delta / one.k_per_bohr, row)


def _tail_6(r: float, p: dict) -> float:
    return -p["C6"] / r**6


def _tail_4(r: float, p: dict) -> float:
    return -p["C4"] / r**4


def loss(row: dict, settings: Settings) -> dict[str, float]:
    model = qdt.Model(
        _tail_6 if row["n"] == 6 else _tail_4,
        reduced_mass_u=row["mu_u"],
        params={f"C{row['n']:.0f}": row["Cn_au"]},
        l=int(row["l"]),
        identical=row["g"] == 2,
        short_range=qdt.ShortRange(y=row["y"], s=row["s"]),
    )
    return compared_model(model, row, settings)


def dipoles(row: dict, settings: Settings) -> dict[str, float]:
    system = qdt.aligned_dipoles(
        reduced_mass_u=row["mu_u"],
        C6=row["C6_au"],
        statistics=row["statistics"],
        lmax=int(row["lmax"]),
        hard_wall_bohr=row["r_min_bohr"] if row["boundary"] == "wall" else None,
        **{"dipole_D" if row["dipole_unit"] == "D" else "moment_muB": row["dipole"]},
    )
    whole, head_on = (
        qdt.total_rates(system, energy_uK=row["E_nK"] / 1e3, ml=ml, settings=settings) for ml in (None, 0)
    )
    return compared(whole, row) | compared(head_on, row, "_ml0") | compared_length(whole.scattering_length_bohr, row)


def shielded(row: dict) -> qdt.Model:
    return qdt.shielded_molecules(
        row["system"],
        rabi_MHz=row["rabi_MHz"],
        detuning_MHz=row["detuning_MHz"],
        ellipticity_deg=row["xi_deg"],
        lmax=int(row["lmax"]),
        dipole_D=row["dipole_D"],
        C6=row["C6_au"],
    )


def microwave(row: dict, settings: Settings) -> dict[str, float]:
    system, most = shielded(row), int(row["M_max"])
    whole, first = (
        qdt.total_rates(system, energy_uK=row["E_nK"] / 1e3, ml=ml, settings=settings)
        for ml in (range(-most, most + 1), 0)
    )
    return compared(whole, row) | compared(first, row, "_M0") | compared_length(whole.scattering_length_bohr, row)


def field_linked(row: dict, settings: Settings) -> dict[str, float]:
    levels = qdt.bound_levels(shielded(row), depth_MHz=2e-3 * row["binding_kHz"], settings=settings)
    deepest = np.argmin(levels.energy_MHz)
    return {
        "binding": -1e3 * levels.energy_MHz[deepest] / row["binding_kHz"] - 1,
        "width": 1e3 * levels.width_MHz[deepest] / row["width_kHz"] - 1,
    }


def _two_curves(r: float, p: dict) -> jnp.ndarray:
    well, light = ((15 / r) ** 6 - 1) / r**6, p["coupling_MHz"] * MHZ * jnp.exp(-((r / 400) ** 2))
    return jnp.array([[3170 * well, light], [light, 4000 * well - 0.0075 / r**3]])


def _excited_threshold(field_G: float, p: dict) -> jnp.ndarray:
    return jnp.array([0, -p["detuning_MHz"] - 0.5j * p["gamma_MHz"]])


def ofr(row: dict, settings: Settings) -> dict[str, float]:
    model = qdt.Model(
        _two_curves,
        reduced_mass_u=43.9528061,
        thresholds_MHz=_excited_threshold,
        params={name: row[name] for name in ("coupling_MHz", "gamma_MHz", "detuning_MHz")},
        identical=True,
    )
    return compared_model(model, row, settings)


TABLES = {table.__name__: table for table in (loss, dipoles, microwave, field_linked, ofr)}


def misses(table: str, row: dict, settings: Settings) -> dict[str, float]:
    """The rows are for their stated bases, so it is no fault here that those have not converged."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lmax", qdt.AccuracyWarning)
        return {name: float(miss) for name, miss in TABLES[table](row, settings).items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(TABLES), help="such as ofr, or microwave:6,12")
    parser.add_argument("--method", default="mqdt")
    options, failures = parser.parse_args(), 0
    for table, _, chosen in (text.partition(":") for text in options.tables):
        rows = rows_of(table)
        for number in map(int, chosen.split(",")) if chosen else range(len(rows)):
            start, row = time.process_time(), rows[number]
            found = misses(table, row, None if options.method == "mqdt" else qdt.Settings(method=options.method))
            passes = all(abs(miss) <= tolerance(table, row) for miss in found.values())
            listed = "  ".join(f"{name} {miss:+.0e}" for name, miss in found.items())
            seconds = time.process_time() - start
            print(f"{table}:{number:<2} {'passes' if passes else 'FAILS '} {seconds:5.1f} s  {listed}", flush=True)
            failures += not passes
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
