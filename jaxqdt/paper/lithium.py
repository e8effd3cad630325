"""The broad resonance of 6Li in five channels."""

from pathlib import Path

import numpy as np

from jaxqdt.observables.resonances import pole_fields
from jaxqdt.observables.scattering import scatter
from jaxqdt.pair import Pair
from jaxqdt.paper.comparison import FIGURE_DPI, Row, gauss
from jaxqdt.paper.interaction import coupling_ratio, potential_matrix
from jaxqdt.plots.canvas import COLOURS, LABELS, new_figure, save
from jaxqdt.support.units import INVERSE_CM, MHZ

_FIELDS_G = (832.1, 850.0)
_CHANNELS = ("ab", "ad", "be", "cf", "de")  # by rising threshold
_R_MATCH_BOHR = 22.0


def broad_resonance(folder: Path) -> list[Row]:
    pair = Pair("Li6:a", "Li6:b", potential="Li2")
    energy = np.geomspace(1e-6, 1e4, 401)
    t2 = scatter(pair, np.array(_FIELDS_G), energy).T2
    _draw(pair, energy, t2, folder / "paper-li6.png")

    on, off = ("{:.2f} at 1 nK, {:.2f} at 1 uK".format(*np.interp([1e-3, 1.0], energy, curve)) for curve in t2)

    return [
        Row(
            "6Li: pole",
            "832.1 G",
            gauss(pole_fields(pair, (800, 870), 0.0, None), 3),
            "832.18(8) G, model-recalled",
            "No prediction: the wall of the Li2 potential was fitted to this pole.",
        ),
        Row("6Li: |T|^2 at 832.1 G", "resonant below 1 uK", on),
        Row(
            "6Li: |T|^2 at 850 G",
            "hardly any resonance",
            off,
            note="The paper's remark holds only well below 1 uK.",
        ),
        Row(
            f"6Li: |lambda| of ab and ad at {_R_MATCH_BOHR:g} bohr",
            "0.01",
            f"{coupling_ratio(pair, _FIELDS_G[0], _R_MATCH_BOHR):.1e}",
            note="The paper's value does not follow from its definition with Li2. Its conclusion holds.",
        ),
    ]


def _draw(pair: Pair, energy: np.ndarray, t2: np.ndarray, path: Path) -> None:
    thresholds = pair.thresholds_MHz(_FIELDS_G[0])
    order = np.argsort(thresholds)
    near, far = np.linspace(3.5, 16, 300), np.linspace(25, 150, 300)
    figure, (wells, tails, transition) = new_figure("⁶Li in five channels", 1, 3)
    figure.set_figwidth(13)
    for panel, r, unit, name in ((wells, near, INVERSE_CM, "cm$^{-1}$"), (tails, far, 1e3 * MHZ, "GHz")):
        diagonal = np.diagonal(potential_matrix(pair, _FIELDS_G[0], r), axis1=1, axis2=2)[:, order] / unit
        for i, channel in enumerate(_CHANNELS):
            # Dashes keep in view the wells that lie on top of each other.
            panel.plot(r, diagonal[:, i], "--" if i > 2 else "-", label=channel)
        panel.set(xlabel="$r$ (bohr)", ylabel=f"$W_{{ii}}$ ({name})", xlim=r[[0, -1]])
    wells.set(title=f"Diagonal potentials at {_FIELDS_G[0]} G", ylim=(None, 2000))
    wells.legend(loc="lower right")
    tails.hlines(thresholds[order] / 1e3, far[0], far[-1], colors=COLOURS[: len(order)], linestyles=":", linewidth=0.8)
    tails.set(title="Their thresholds", ylim=(-2, 5.5))
    for field, curve, style in zip(_FIELDS_G, t2, ("-", "--"), strict=True):
        transition.semilogx(energy, curve, style, label=f"{field:g} G")
    transition.set(xlabel=LABELS["energy_uK"], ylabel=LABELS["T2"], xlim=energy[[0, -1]], ylim=(0, 4.2))
    transition.legend(loc="center right", bbox_to_anchor=(0.95, 0.12))
    save(figure, path, FIGURE_DPI)
