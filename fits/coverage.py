"""How often a fit's error bars cover the truth, over noisy sheets of 40K drawn from a known potential."""

import dataclasses
import warnings

import numpy as np

import jaxqdt as qdt

SHEETS = 100
TRUTH = {"a_singlet": 104.4234, "a_triplet": 169.4827}
A, B, C = "K40:9/2,-9/2", "K40:9/2,-7/2", "K40:9/2,-5/2"


def true_pair(one: str, other: str, **options: int) -> qdt.Pair:
    return qdt.Pair(one, other, potential="K2", **options).replace(**TRUTH)


def s_wave_rows() -> list[qdt.Measurement]:
    rows = []
    for one, other, fields, sigma in ((A, B, (195, 215), 0.02), (A, C, (220, 235), 0.03), (B, C, (170, 180), 0.05)):
        found = qdt.resonances(true_pair(one, other), fields)
        rows.append(qdt.Measurement(one, other, float(found.field_G[0]), sigma))
        if one == A:
            rows.append(qdt.Measurement(one, other, float(found.zero_G[0]), 1.5 * sigma, kind="zero"))
    halo = qdt.bound_levels(true_pair(A, B), [200.0, 200.5, 201.0, 201.5], depth_MHz=1)
    for field, energy in zip(halo.field_G.tolist(), halo.energy_MHz.tolist(), strict=True):
        rows.append(qdt.Measurement(A, B, field, 0.003, kind="binding", energy_MHz=energy, sigma_MHz=0.001))
    return rows


def p_wave_rows() -> list[qdt.Measurement]:
    """The highest point of the thermal rate on a fine grid, which owes nothing to the way the fit finds it."""
    rows, fields = [], np.arange(198.2, 199.4, 0.001)
    for ml, temperature in ((0, 2.0), (1, 1.0)):
        rates = qdt.thermal_rates(true_pair(B, B, ml=ml, lmax=1), fields, temperature)
        peak = float(fields[np.argmax(rates.k_el_cm3_s + rates.k_inel_cm3_s)])
        rows.append(qdt.Measurement(B, B, peak, 0.02, l=1, ml=ml, lmax=1, temperature_uK=temperature))
    return rows


def noisy(row: qdt.Measurement, rng: np.random.Generator) -> qdt.Measurement:
    energy = row.energy_MHz and rng.normal(row.energy_MHz, row.sigma_MHz)
    return dataclasses.replace(row, field_G=rng.normal(row.field_G, row.sigma_G), energy_MHz=energy)


s_waves, p_waves = s_wave_rows(), p_wave_rows()
unfitted = float(qdt.resonances(true_pair(B, C), (225, 232)).field_G[0])
slips = [
    qdt.Measurement(A, C, unfitted, 0.05),  # the wrong states
    dataclasses.replace(s_waves[0], field_G=s_waves[0].field_G + 18),  # 220 for 202
    dataclasses.replace(s_waves[1], kind="pole"),  # a zero crossing for a pole
    dataclasses.replace(s_waves[2], field_G=s_waves[2].field_G + 0.3),  # ten sigma, for no reason
]

pulls, wrong, caught, blamed = [], 0, 0, 0
for seed in range(SHEETS):
    rng = np.random.default_rng(seed)
    good = s_waves + p_waves * (seed % 2)
    bad = [slips[seed // 3 % len(slips)]] * (seed % 3 == 0)
    with warnings.catch_warnings(action="ignore"):
        result = qdt.fit([noisy(row, rng) for row in good + bad], list(TRUTH))
        predicted = qdt.resonances(qdt.Pair(B, C, potential=result.potential), (225, 232))
    assert result.converged
    of_parameters = [(result.values[name] - TRUTH[name]) / result.sigmas[name] for name in TRUTH]
    pulls.append([*of_parameters, (predicted.field_G[0] - unfitted) / predicted.sigma_G[0]])
    left_out = result.residuals["left_out"]
    wrong, caught, blamed = wrong + len(bad), caught + left_out[len(good) :].sum(), blamed + left_out[: len(good)].sum()

print(f"{caught} of {wrong} wrong rows were left out, and {blamed} good ones")
for name, own in zip([*TRUTH, "the pole of b + c near 228 G"], np.transpose(pulls), strict=True):
    within = [int((np.abs(own) < sigmas).sum()) for sigmas in (1, 2, 3)]
    print(f"{name}: within 1, 2 and 3 sigma in {within} of {SHEETS}; mean pull {own.mean():+.2f}, rms {own.std():.2f}")
