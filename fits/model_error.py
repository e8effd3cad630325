"""How far a typical feature moves with the phase of each curve, for `gauss_per_radian` in the table of priors.

    python fits/model_error.py Rb2 KCs

The features are the rows that the default potential was calibrated to. Without any, they are the s-wave poles of the
lowest states below 1000 G, or if there are none, below 2000 G.
"""

import dataclasses
import sys
import warnings

import jaxqdt as qdt
from jaxqdt.fitting.model_error import typical_gauss_per_radian
from jaxqdt.fitting.problem import Problem
from jaxqdt.potentials.library import BUILT_IN, Potential, built_in

COLUMNS = {field.name for field in dataclasses.fields(qdt.Measurement)}


def features(potential: Potential) -> list[qdt.Measurement]:
    if "fit" in potential.document:
        return [
            qdt.Measurement(**{k: row[k] for k in COLUMNS & row.keys()}) for row in potential.document["fit"]["data"]
        ]
    states = [f"{atom}:a" for atom in potential.document["uncertainty"]["atoms"]]
    pair = qdt.Pair(*states, potential=potential)
    poles = qdt.resonances(pair, (1, 1000)).field_G.tolist() or qdt.resonances(pair, (1000, 2000)).field_G.tolist()
    return [qdt.Measurement(*states, field) for field in poles]


warnings.simplefilter("ignore", qdt.PotentialWarning)
for name in sys.argv[1:]:
    potential = built_in(f"{name}-calibrated" if f"{name}-calibrated" in BUILT_IN else name)
    problem = Problem(
        features(potential), "wall_singlet,wall_triplet", potential=potential, model_error_G=0.1, window_G=5
    )
    state = problem.first_state()
    typical = typical_gauss_per_radian(problem.per_radian(state)[problem.in_field(state)])
    print(f"[{name}] gauss_per_radian = {[float(f'{one:.2g}') for one in typical]}  # {len(state.rows)} features")
