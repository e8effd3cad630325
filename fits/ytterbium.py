"""C6 of Yb2 from 13 levels of six isotopes, and the scattering lengths that follow from them."""

from pathlib import Path

import jaxqdt as qdt

DATA = Path(__file__).parent / "data"

result = qdt.fit(DATA / "Yb2_binding.csv", ["C6", "C8", "a"], isotopes=("Yb174", "Yb174"), model_error_rad="auto")
print(result)
print(f"\nthe largest miss is {abs(result.residuals['residual']).max():.3f} MHz\n")

for row in qdt.read_measurements(DATA / "Yb2_lengths.csv"):
    length = qdt.uncertainty(lambda pair: pair.a_bohr, qdt.Pair(row.state_a, row.state_b, potential=result.potential))
    print(
        f"{row.state_a}: {length.value:.2f} +- {length.sigma:.2f} bohr; published {row.a_bohr:g} +- {row.sigma_bohr:g}"
    )
