"""The scattering lengths of 39K from 15 poles, and the zero crossings that they predict."""

from pathlib import Path

import jaxqdt as qdt

rows = qdt.read_measurements(Path(__file__).parent / "data/K39.csv")
result = qdt.fit([row for row in rows if row.kind == "pole"], ["a_singlet", "a_triplet"], model_error_G=0.02)
print(result, end="\n\n")

for row in rows:
    if row.kind == "zero":
        pair = qdt.Pair(row.state_a, row.state_b, potential=result.potential)
        zeros = qdt.fields_where(pair, 0.0, (row.field_G - 5, row.field_G + 5))
        predicted = zeros[abs(zeros - row.field_G).argmin()]
        print(f"zero of {row.state_a}: predicted {predicted:.2f} G, measured {row.field_G} +- {row.sigma_G}")
