"""Every measurement beside what the default potential gives with nothing fitted, as a Markdown table."""

from pathlib import Path

import numpy as np

import jaxqdt as qdt


def computed(row: qdt.Measurement) -> np.ndarray:
    pair = qdt.Pair(row.state_a, row.state_b, l=row.l, ml=row.ml or 0, lmax=row.lmax)
    near = (max(row.field_G - 4, 0), row.field_G + 4)
    if row.energy_MHz:
        return qdt.bound_levels(pair, row.field_G, depth_MHz=-3 * row.energy_MHz).energy_MHz
    return qdt.fields_where(pair, 0.0, near) if row.kind == "zero" else qdt.resonances(pair, near).field_G


print("| states | l | kind | measured | computed | miss | miss / sigma | source | provenance |\n" + "|---" * 9 + "|")
for row in qdt.read_measurements(*sorted((Path(__file__).parent / "data").glob("*.csv"))):
    value, sigma = (1e3 * row.energy_MHz, 1e3 * row.sigma_MHz) if row.energy_MHz else (row.field_G, row.sigma_G)
    unit = f"kHz at {row.field_G:g} G" if row.energy_MHz else "G"
    found = computed(row) * (1e3 if row.energy_MHz else 1)
    miss = min(found - value, key=abs, default=None)
    cells = [
        f"{row.state_a} {row.state_b}",
        f"{row.l}, lmax {row.lmax}" if row.lmax else row.l,
        row.kind,
        f"{value:.7g} ± {sigma:g} {unit}" if sigma else f"{value:.7g} {unit}",
        *(["none near", ""] if miss is None else [f"{value + miss:.3f}", f"{miss:+.3f}"]),
        f"{miss / sigma:+.1f}" if sigma and miss is not None else "",
        row.source,
        row.provenance.partition(" kamo/")[0].partition(", Multichannel")[0],
    ]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
