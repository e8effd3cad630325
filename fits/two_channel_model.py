"""The threshold and coupling of the two-channel model of 85Rb, from the measured pole and zero crossings."""

from pathlib import Path

import jaxqdt as qdt

rows = [
    row
    for row in qdt.read_measurements(Path(__file__).parent / "data/Rb85.csv")
    if 150 < row.field_G < 170 and not row.lmax
]
start = {"threshold_MHz": 2100.0, "coupling": 0.18}
print(qdt.fit(rows, list(start), potential=qdt.two_channel_rb85(), start=start))
