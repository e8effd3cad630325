"""The two-channel model of the 155 G resonance of 85Rb."""

from pathlib import Path

import numpy as np

from jaxqdt.observables.resonances import resonances
from jaxqdt.observables.scattering import scatter
from jaxqdt.paper.comparison import FIGURE_DPI, Row, gauss
from jaxqdt.paper.interaction import coupling_ratio
from jaxqdt.plots.canvas import LABELS, new_figure, save
from jaxqdt.plots.grid import Grid
from jaxqdt.plots.lengths import draw_lengths, mark_fields
from jaxqdt.systems.examples import two_channel_rb85

_RANGE_G = (140.0, 180.0)
_OFF_RESONANCE_G = (157.0, 162.0)
_R_MATCH_BOHR = 40.0


def model_resonance(folder: Path) -> list[Row]:
    model = two_channel_rb85()
    found = resonances(model, _RANGE_G)
    (pole,) = found.field_G
    field, energy = np.linspace(*_RANGE_G, 801), np.geomspace(1e-3, 1e3, 241)
    chosen = np.array([pole, *_OFF_RESONANCE_G])
    t2 = scatter(model, chosen, energy).T2

    figure, (left, right) = new_figure("Two-channel model of ⁸⁵Rb, with a stand-in threshold and moment", 1, 2)
    draw_lengths(left, Grid(scatter(model, field).columns()), "field_G", [pole])
    left.set(xlabel=LABELS["field_G"], ylabel="$a$ (bohr)", xlim=_RANGE_G)
    mark_fields(left, [pole])
    right.semilogx(energy, t2.T, label=[gauss([value]) for value in chosen])
    right.set(xlabel=LABELS["energy_uK"], ylabel=LABELS["T2"], xlim=energy[[0, -1]], ylim=(0, 4.2))
    right.legend(loc="center left")
    save(figure, folder / "paper-rb85-model.png", FIGURE_DPI)

    return [
        Row(
            "85Rb model: pole",
            "154 G",
            gauss([pole], 3),
            "155 G; 155.041(18) G, model-recalled",
            "No prediction: the paper gives no threshold or moment, and our stand-ins were chosen to fit.",
        ),
        Row(
            "85Rb model: zero of a",
            "",
            gauss(found.zero_G, 3),
            "165.750(13) G, model-recalled",
            "Also set by the stand-ins.",
        ),
        Row("85Rb model: largest |T|^2 at the pole", "4", f"{t2[0].max():.3f}"),
        Row(
            f"85Rb model: |lambda| at {_R_MATCH_BOHR:g} bohr",
            "far below 1",
            f"{coupling_ratio(model, pole, _R_MATCH_BOHR):.1e}",
        ),
    ]
