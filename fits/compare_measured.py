"""Measurements beside what a potential predicts for them, with nothing fitted, as a Markdown table.

python fits/compare_measured.py fits/data/K39.csv            # the default potential
python fits/compare_measured.py fits/data/K39.csv K2         # or another
"""

import sys
from typing import Any, NamedTuple

import numpy as np

import jaxqdt as qdt
from jaxqdt.atoms.states import feels_field
from jaxqdt.observables.resonances import pole_fields
from jaxqdt.observables.uncertainty import fields_where_sigma_G

FLAT_MHZ_PER_G = 1e-3  # a level with less slope has no miss in gauss
DEPTHS = 3  # a level is looked for down to this many times its measured energy


class Miss(NamedTuple):
    """Computed less measured, and the uncertainty that the potential claims. NaN if nothing lies near."""

    miss: float = np.nan
    sigma: float = np.nan
    unit: str = "G"


def miss_of(
    row: qdt.Measurement, potential: Any, window_G: float = 4.0, *, sigma: bool = True, in_gauss: bool = True
) -> Miss:
    """The miss of the nearest root of the row's kind. It is much quicker without its sigma.

    With `in_gauss`, that of a level that moves with the field is the miss of the field at which it has this energy.
    """
    pair = qdt.Pair(row.state_a, row.state_b, l=row.l, ml=row.ml or 0, lmax=row.lmax, potential=potential)
    if row.kind == "binding":
        return _miss_of_level(pair, row, in_gauss)
    if row.kind == "length":
        found = qdt.uncertainty(lambda system: qdt.scatter(system, row.field_G).scattering_length_bohr.real, pair)
        return Miss(float(found.value) - row.a_bohr, float(found.sigma), "bohr")
    if row.kind not in ("pole", "zero"):
        raise SystemExit(f"{row.origin}: a {row.kind} is compared by `jaxqdt fit --max-steps 0`.")
    for reach in (window_G / 8, window_G):  # a narrow search is quicker, and usually enough
        near = (max(row.field_G - reach, 0), row.field_G + reach)
        if row.kind == "zero":
            fields = np.asarray(qdt.fields_where(pair, 0.0, near))
            sigmas = fields_where_sigma_G(pair, 0.0, fields) if sigma else np.nan * fields
        elif not sigma:
            fields = pole_fields(pair, near, 0.0, None)
            sigmas = np.nan * fields
        else:
            found = qdt.resonances(pair, near)
            fields, sigmas = np.asarray(found.field_G), np.asarray(found.sigma_G)
        if fields.size:
            nearest = np.abs(fields - row.field_G).argmin()
            return Miss(fields[nearest] - row.field_G, sigmas[nearest])
    return Miss()


def _miss_of_level(pair: qdt.Pair, row: qdt.Measurement, in_gauss: bool) -> Miss:
    levels = qdt.bound_levels(pair, row.field_G, depth_MHz=-DEPTHS * row.energy_MHz)
    if not len(levels.energy_MHz):
        return Miss()
    nearest = np.abs(levels.energy_MHz - row.energy_MHz).argmin()
    kappa, slope = np.sqrt(-levels.energy_MHz[nearest]), levels.moment_MHz_per_G[nearest]
    if not in_gauss or abs(slope) < FLAT_MHZ_PER_G:
        return Miss(levels.energy_MHz[nearest] - row.energy_MHz, levels.sigma_MHz[nearest], "MHz")
    # The square root of the level's depth is nearly linear in the field.
    return Miss(2 * kappa * (kappa - np.sqrt(-row.energy_MHz)) / slope, abs(levels.sigma_MHz[nearest] / slope))


def row_cells(row: qdt.Measurement, use: str, before: float, now: Miss, left_out: float = np.nan) -> dict[str, str]:
    def signed(value: float, missing: str = "") -> str:
        return f"{value:+.3f}" if np.isfinite(value) else missing

    measured = _quoted(row.field_G, row.sigma_G, "G")
    at_field = f" at {measured}" * feels_field(row.state_a, row.state_b)
    if row.kind == "binding":
        measured = _quoted(row.energy_MHz, row.sigma_MHz, "MHz") + at_field
    if row.kind == "length":
        measured = _quoted(row.a_bohr, row.sigma_bohr, "bohr") + at_field
    return {
        "states": f"{row.state_a} {row.state_b}",
        "l": f"{row.l or 0}" + f", ml {row.ml}" * bool(row.ml) + f", lmax {row.lmax}" * bool(row.lmax),
        "kind": row.kind,
        "measured": measured,
        "use": use,
        "before": signed(before),
        "miss": signed(now.miss, "none near"),
        "leave-one-out": signed(left_out),
        "sigma": f"{now.sigma:.2g}" if np.isfinite(now.sigma) else "",
        "unit": now.unit,
        "source": row.source,
        "provenance": row.provenance.partition(" kamo/")[0].partition(", Multichannel")[0],
    }


def _quoted(value: float, sigma: float | None, unit: str) -> str:
    return f"{value:.9g}" + (f" ± {sigma:g}" if sigma else "") + f" {unit}"


def markdown(rows: list[dict[str, str]]) -> str:
    """Columns that are empty throughout are left out."""
    names = [name for name in rows[0] if any(row[name] for row in rows)]
    lines = [names, ["---"] * len(names), *([row[name] for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        raise SystemExit(__doc__)
    chosen = sys.argv[2] if len(sys.argv) == 3 else None
    print(markdown([row_cells(row, "", np.nan, miss_of(row, chosen)) for row in qdt.read_measurements(sys.argv[1])]))
