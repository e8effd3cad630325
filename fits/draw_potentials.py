"""Draws a(B) of each default potential for docs/measurements.md.

python fits/draw_potentials.py            # all of them
python fits/draw_potentials.py K2 LiCs    # some
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxqdt as qdt
from jaxqdt.plots.canvas import COLOURS, GUIDE

FOLDER = Path(__file__).parents[1] / "docs/figures/potentials"
FIELDS_G = np.linspace(1, 1200, 12_000)
SPREADS_SHOWN = 4  # the height of a picture, in the distances from the median that hold most of the curve

# A collision that laboratories use, for each pair of elements.
COLLISIONS = {
    "Li2": ("Li6:1/2,1/2", "Li6:1/2,-1/2"),
    "Na2": ("Na23:1,1", "Na23:1,1"),
    "K2": ("K39:1,1", "K39:1,1"),
    "Rb2": ("Rb85:2,-2", "Rb85:2,-2"),
    "Cs2": ("Cs133:3,3", "Cs133:3,3"),
    "LiNa": ("Li6:1/2,1/2", "Na23:1,1"),
    "LiK": ("Li6:1/2,1/2", "K40:9/2,-5/2"),
    "LiRb": ("Li6:1/2,1/2", "Rb87:1,1"),
    "LiCs": ("Li6:1/2,1/2", "Cs133:3,3"),
    "NaK": ("Na23:1,1", "K40:9/2,-9/2"),
    "NaRb": ("Na23:1,1", "Rb87:1,1"),
    "NaCs": ("Na23:1,1", "Cs133:3,3"),
    "KRb": ("K40:9/2,-9/2", "Rb87:1,1"),
    "KCs": ("K39:1,1", "Cs133:3,3"),
    "RbCs": ("Rb87:1,1", "Cs133:3,3"),
}
LMAX = {"Cs2": 2}
HIGHEST_G = {"LiNa": 2000, "NaK": 300, "LiK": 300}


def draw(name: str) -> None:
    pair = qdt.Pair(*COLLISIONS[name], lmax=LMAX.get(name))
    fields = FIELDS_G * HIGHEST_G.get(name, FIELDS_G[-1]) / FIELDS_G[-1]
    length = np.array(qdt.scatter(pair, fields).scattering_length_bohr.real)
    centre = np.median(length)
    reach = max(SPREADS_SHOWN * np.percentile(np.abs(length - centre), 80), 1.5 * abs(centre))
    # A line would otherwise join the two sides of a pole.
    length[:-1][(np.abs(np.diff(length)) > 2 * reach) & (np.diff(np.sign(length - centre)) != 0)] = np.nan

    figure = Figure(figsize=(4.2, 2.1), domain="constrained")
    panel = figure.subplots()
    panel.axhline(0, color=GUIDE, linewidth=0.6)
    panel.plot(fields, length, color=COLOURS[0], linewidth=1.2)
    panel.set(xlim=(0, fields[-1]), ylim=(centre - reach, centre + reach), xlabel="B (G)", ylabel="a (bohr)")
    panel.set_title(" + ".join(COLLISIONS[name]), fontsize=10)
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qdt.PotentialWarning)
    for chosen in sys.argv[1:] or COLLISIONS:
        draw(chosen)
