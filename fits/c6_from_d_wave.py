"""C6 of rubidium from the d-wave resonance of 87Rb + 85Rb alone."""

import warnings
from pathlib import Path

import jaxqdt as qdt

(row,) = (row for row in qdt.read_measurements(Path(__file__).parent / "data/Rb85Rb87.csv") if row.field_G == 423)
options = {"potential": "Rb2-unretarded", "model_error_G": 1.0}  # the position is only approximate

with warnings.catch_warnings(action="ignore", category=qdt.AccuracyWarning):  # that this does not measure C6
    alone = qdt.fit(row, ["C6"], **options)
print(f"walls fixed:  C6 = {alone.values['C6']:.2f} +- {alone.sigmas['C6']:.2f}, in all {alone.sigma_total['C6']:.1f}")

pair = qdt.Pair(row.state_a, row.state_b, potential="Rb2-unretarded")
held = {"a_singlet": (pair.a_singlet_bohr, 1e-3), "a_triplet": (pair.a_triplet_bohr, 1e-3)}
joint = qdt.fit(row, ["C6", *held], priors=held, **options)
print(f"lengths held: C6 = {joint.values['C6']:.2f} +- {joint.sigmas['C6']:.2f}, in all {joint.sigma_total['C6']:.1f}")
