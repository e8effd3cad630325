"""How often sigma_total covers the true C6, over sheets of 39K whose potentials are drawn from the priors."""

import warnings

import numpy as np

import jaxqdt as qdt

SHEETS = 120
NOISE_G = 0.003
STATES = ("K39:a", "K39:b", "K39:c")
PUBLISHED = qdt.Pair("K39:a", "K39:a", potential="K2")
# As in jaxqdt/potentials/data/priors.toml. The first three are fitted, and the others are held.
LENGTHS = {"a_singlet": (float(PUBLISHED.a_singlet_bohr), 0.12), "a_triplet": (float(PUBLISHED.a_triplet_bohr), 0.18)}
FRACTIONS = {"C6": 0.0038, "C8": 0.02, "C10": 0.05, "exchange": 0.1}
PRIORS = LENGTHS | {name: (PUBLISHED.params[name], part * PUBLISHED.params[name]) for name, part in FRACTIONS.items()}


def true_poles(truth: dict[str, float]) -> list[tuple[str, float]]:
    """From the search of `resonances`, which shares no Jacobian and no root with the fit."""
    params = PUBLISHED.replace(**truth).params
    pairs = {state: qdt.Pair(state, state, potential="K2").replace(**params) for state in STATES}
    return [(state, pole) for state, pair in pairs.items() for pole in qdt.resonances(pair, (10, 800)).field_G.tolist()]


# The held parameters are wrong on purpose, so some sheets have too high a chi2.
warnings.simplefilter("ignore", qdt.AccuracyWarning)
warnings.simplefilter("ignore", qdt.PotentialWarning)
rng, pulls, chi2s = np.random.default_rng(0), [], []
for _ in range(SHEETS):
    truth = {name: rng.normal(*prior) for name, prior in PRIORS.items()}
    *poles, (state, unfitted) = true_poles(truth)
    rows = [qdt.Measurement(state, state, rng.normal(pole, NOISE_G), NOISE_G) for state, pole in poles]
    result = qdt.fit(rows, "C6,a_singlet,a_triplet", keep_outliers=True)
    assert result.converged
    chi2s.append(result.chi2)
    predicted = qdt.resonances(qdt.Pair(state, state, potential=result.potential), (unfitted - 5, unfitted + 5))
    miss = result.values["C6"] - truth["C6"]
    pulls.append(
        [
            miss / result.sigma_total["C6"],
            miss / result.sigmas["C6"],
            *(predicted.field_G - unfitted) / predicted.sigma_G,
        ]
    )

print(f"{len(rows)} rows; C6 has sigma_total {result.sigma_total['C6']:.2g} and sigma {result.sigmas['C6']:.2g}")
print("from the held parameters:", {name: round(error, 2) for name, error in result.from_held["C6"].items()})
for name, own in zip(
    ("C6, sigma_total", "C6, sigma", f"the pole at {unfitted:.0f} G"), np.transpose(pulls), strict=True
):
    within = [f"{(np.abs(own) < sigmas).mean():.0%}" for sigmas in (1, 2)]
    print(f"{name}: within one and two errors in {' and '.join(within)}; median pull {np.median(abs(own)):.2f}")
print("the five largest chi2:", np.sort(chi2s)[-5:].round())
