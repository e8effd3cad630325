"""6Li from four binding energies, and the poles that they predict."""

from pathlib import Path

import jaxqdt as qdt

data = Path(__file__).parent / "data"
# The default Li2 was fitted to two of the poles, so the study starts from walls that never saw them.
result = qdt.fit(data / "Li6_binding.csv", ["a_singlet", "a_triplet"], potential="Li2-common-lengths")
print(result, end="\n\n")

for row in qdt.read_measurements(data / "Li6.csv"):
    if row.kind == "pole" and row.l == 0:
        found = qdt.resonances(qdt.Pair(row.state_a, row.state_b, potential=result.potential), (400, 900))
        i = abs(found.field_G - row.field_G).argmin()
        print(
            f"{row.state_a} + {row.state_b}: predicted {found.field_G[i]:.2f} +- {found.sigma_G[i]:.2f} G, "
            f"measured {row.field_G} +- {row.sigma_G} ({row.provenance})"
        )
