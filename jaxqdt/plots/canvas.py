"""The look that all figures share, and saving them."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqdt.errors import InputError
from jaxqdt.files.atomic import replacing
from jaxqdt.files.text import FilePath

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GUIDE = "0.4"
TITLE_SIZE, LABEL_SIZE = 14, 13  # points, which can be read on a projector
LABELS = {
    "field_G": "Magnetic field (G)",
    "energy_uK": "Collision energy $E/k_B$ (µK)",
    "temperature_uK": "Temperature (µK)",
    "rabi_MHz": "Rabi frequency (MHz)",
    "detuning_MHz": "Detuning (MHz)",
    "ellipticity_deg": "Ellipticity (degrees)",
    "dipole_D": "Dipole moment (D)",
    "T2": "$|T|^2$",
    "sigma_el_cm2": r"$\sigma_\mathrm{el}$ (cm$^2$)",
    "k_el_cm3_s": "Elastic rate (cm$^3$/s)",
    "k_inel_cm3_s": "Loss rate (cm$^3$/s)",
}
_MOST_DOTTED = 40
_MOST_DECADES = 20


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def new_figure(title: str, rows: int = 1, columns: int = 1, **layout: object) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row."""
    figure = Figure(figsize=(3 + 4.2 * columns, 2.6 + 1.8 * rows), layout="constrained")
    figure.suptitle(literal(title), fontsize=TITLE_SIZE)
    panels = list(figure.subplots(rows, columns, squeeze=False, **layout).flat)  # type: ignore[call-overload]
    for panel in panels:
        panel.set_prop_cycle(color=COLOURS)
        panel.tick_params(labelsize=LABEL_SIZE - 1)
        panel.ticklabel_format(useOffset=False, useMathText=True, scilimits=(-4, 5))
        panel.xaxis.label.set_fontsize(LABEL_SIZE)
        panel.yaxis.label.set_fontsize(LABEL_SIZE)
    return figure, panels


def marker_for(x: np.ndarray) -> str:
    """Dots show where a coarse curve was really calculated, and make a single point visible."""
    return "o" if len(x) <= _MOST_DOTTED else ""


def logarithmic_range(values: np.ndarray) -> tuple[float, float] | None:
    """The limits of a logarithmic scale, or None if a linear one shows these values better."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not positive.size or positive.max() < 50 * positive.min():
        return None
    # The few points next to a zero would otherwise take most of the scale.
    floor = max(np.percentile(positive, 2, method="lower") / 10, positive.max() * 10.0**-_MOST_DECADES)
    return max(positive.min(), floor), positive.max()


def scale_y(panel: Axes, values: np.ndarray) -> None:
    """Choose the vertical scale for a quantity that is never negative."""
    if limits := logarithmic_range(values):
        panel.set_yscale("log")
        panel.set_ylim(limits[0] / 2, limits[1] * 2)
    else:
        panel.set_ylim(0, 1.08 * values[np.isfinite(values)].max(initial=0) or 1)


def save(figure: Figure, path: FilePath, dpi: int = 180) -> None:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} is no kind of picture. End it with .png, .pdf or .svg.")
    figure.align_ylabels()
    with replacing(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=dpi)
