"""Measurements beside what a potential predicts for them, with nothing fitted, as a Markdown table.

python fits/compare_measured.py fits/data/K39.csv            # the default potential
python fits/compare_measured.py fits/data/K39.csv K2         # or another
"""

import sys
from typing import Any, NamedTuple

import numpy as np

import jaxqdt as qdt
from jaxqdt.observables.resonances import pole_fields
from jaxqdt.observables.uncertainty import fields_where_sigma_G

DEPTHS = 3  # a level is looked for down to this many times its measured energy


class Miss(NamedTuple):
    """Computed less measured, and the uncertainty that the potential claims. NaN if nothing lies near."""

    miss_G: float = np.nan
    sigma_G: float = np.nan


def miss_of(row: qdt.Measurement, potential: Any, window_G: float = 4.0, *, sigma: bool = True) -> Miss:
    """The miss of the nearest root of the row's kind. It is much quicker without its sigma."""
    pair = qdt.Pair(row.state_a, row.state_b, l=row.l, ml=row.ml or 0, lmax=row.lmax, potential=potential)
    if row.kind == "binding":
        return _miss_of_level(pair, row)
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


def _miss_of_level(pair: qdt.Pair, row: qdt.Measurement) -> Miss:
    """The miss in field, from one level and its slope. The square root of its depth is nearly linear in the field."""
    levels = qdt.bound_levels(pair, row.field_G, depth_MHz=-DEPTHS * row.energy_MHz)
    if not len(levels.energy_MHz):
        return Miss()
    nearest = np.abs(levels.energy_MHz - row.energy_MHz).argmin()
    kappa, slope = np.sqrt(-levels.energy_MHz[nearest]), levels.moment_MHz_per_G[nearest]
    return Miss(2 * kappa * (kappa - np.sqrt(-row.energy_MHz)) / slope, abs(levels.sigma_MHz[nearest] / slope))


def row_cells(row: qdt.Measurement, use: str, before_G: float, now: Miss, left_out_G: float = np.nan) -> dict[str, str]:
    def signed(value: float, missing: str = "") -> str:
        return f"{value:+.3f}" if np.isfinite(value) else missing

    measured = f"{row.field_G:.7g}" + (f" ± {row.sigma_G:g}" if row.sigma_G else "") + " G"
    if row.kind == "binding":
        measured = f"{row.energy_MHz:.7g}" + (f" ± {row.sigma_MHz:g}" if row.sigma_MHz else "") + f" MHz at {measured}"
    return {
        "states": f"{row.state_a} {row.state_b}",
        "l": f"{row.l}" + f", ml {row.ml}" * bool(row.ml) + f", lmax {row.lmax}" * bool(row.lmax),
        "kind": row.kind,
        "measured": measured,
        "use": use,
        "before": signed(before_G),
        "miss": signed(now.miss_G, "none near"),
        "leave-one-out": signed(left_out_G),
        "sigma_G": f"{now.sigma_G:.2g}" if np.isfinite(now.sigma_G) else "",
        "source": row.source,
        "provenance": row.provenance.partition(" kamo/")[0].partition(", Multichannel")[0],
    }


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
