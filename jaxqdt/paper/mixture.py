"""The d-wave resonance of 87Rb (1,-1) + 85Rb (2,-2) near 423 G."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxqdt.observables.resonances import pole_fields
from jaxqdt.observables.scattering import scatter
from jaxqdt.observables.thermal import thermal_rates
from jaxqdt.pair import Pair
from jaxqdt.paper.comparison import FIGURE_DPI, Row, gauss
from jaxqdt.plots.canvas import COLOURS, GUIDE, LABELS, new_figure, save
from jaxqdt.plots.grid import Grid
from jaxqdt.plots.lengths import draw_lengths
from jaxqdt.solver.settings import Settings
from jaxqdt.support.progress import counted

# The closed channels that the paper keeps, and the two of the same M_F that it drops.
KEPT = (
    ("Rb87:2,-2", "Rb85:3,-1"),
    ("Rb87:2,-1", "Rb85:3,-2"),
    ("Rb87:1,-1", "Rb85:3,-2"),
    ("Rb87:2,-2", "Rb85:2,-1"),
    ("Rb87:1,0", "Rb85:3,-3"),
)
DROPPED = (("Rb87:2,-1", "Rb85:2,-2"), ("Rb87:2,0", "Rb85:3,-3"))
_PAPER_C6, _PAPER_PEAK_G, _ENERGY_UK, _TRIPLET_UK = 4740.0, 424.1, 37.0, 25.0
_SEARCHED_G = (300.0, 600.0)
_PEAKS_SEEN = {16.0: "1: about 423 G", 1.2: "2", 0.4: "3"}  # by temperature
_PROJECTIONS = (0, -1, -2)  # positive m_l have many more channels
_FULL, _RECIPE = "8 channels", "6 channels, C6 = 4740"
_SIGMA_LABEL = r"$\sigma_d$ (cm$^2$)"


def mixture(**options: Any) -> Pair:
    return Pair("Rb87:1,-1", "Rb85:2,-2", l=2, potential="Rb2-unretarded", **options)


def central_resonance(folder: Path) -> list[Row]:
    """Without spin-spin coupling: the full basis, and the paper's recipe taken one step at a time."""
    full, six = mixture(), mixture(keep=KEPT)
    lengths = {"a_singlet": full.a_singlet_bohr, "a_triplet": full.a_triplet_bohr}
    recipes = {
        _FULL: (full, "All channels and the published potential, with nothing adjusted."),
        "6 channels": (six, "The published C6. Dropping two channels leaves no peak near 423 G."),
        _RECIPE: (six.replace(C6=_PAPER_C6), "The paper's recipe: its 424.1 G does not follow from its stated inputs."),
        f"{_RECIPE}, lengths held": (
            six.replace(C6=_PAPER_C6, **lengths),
            "The walls are moved to keep a_singlet and a_triplet. 424.1 G does not follow this way either.",
        ),
    }
    peaks = {name: pole_fields(pair, _SEARCHED_G, _ENERGY_UK, None) for name, (pair, _) in recipes.items()}
    _draw_overview({name: pair for name, (pair, _) in recipes.items()}, peaks, folder / "paper-d-wave-recipes.png")
    nearest = {name: (recipes[name][0], _nearest_to_paper(peaks[name])) for name in (_FULL, _RECIPE)}
    _draw_against_field(nearest, folder / "paper-d-wave-field.png")
    _draw_against_energy(nearest, folder / "paper-d-wave-energy.png")

    crossing = _nearest_to_paper(pole_fields(full, _SEARCHED_G, 0.0, None))
    return [
        Row("Rb2: published C6", "4719", f"{full.params['C6']:.1f}", note="In atomic units, from Rb2-unretarded."),
        Row(f"d wave, {_FULL}: threshold crossing", "", gauss([crossing], 3), "about 423 G at 16 uK"),
        *(
            Row(
                f"d wave, {name}: peaks at 37 uK",
                gauss([_PAPER_PEAK_G], 1) * (name == _RECIPE),
                gauss(peaks[name]),
                "",
                note,
            )
            for name, (_, note) in recipes.items()
        ),
    ]


def triplet(folder: Path) -> list[Row]:
    """With spin-spin coupling, in every channel up to l = 2."""
    field = np.linspace(421.5, 422.3, 1601)
    figure, (panel,) = new_figure("The triplet at 25 µK, with spin-spin coupling")
    peaks, widths = [], []
    for ml in _PROJECTIONS:
        pair = mixture(ml=ml, lmax=2)
        sigma = scatter(pair, field, _TRIPLET_UK).sigma_el_cm2
        peaks.append(field[sigma.argmax()])
        widths.append(np.ptp(field[sigma > sigma.max() / 2]))
        panel.plot(field, sigma, label=f"$m_l = {ml}$, {len(pair.channels)} channels")
    panel.set(xlabel=LABELS["field_G"], ylabel=_SIGMA_LABEL, xlim=field[[0, -1]], ylim=(0, 1.35 * panel.get_ylim()[1]))
    panel.legend(loc="upper center", ncols=3, columnspacing=1, handlelength=1.2, frameon=False)
    save(figure, folder / "paper-d-wave-triplet.png", FIGURE_DPI)

    order = ", ".join(str(abs(_PROJECTIONS[i])) for i in np.argsort(peaks))
    basis = "m_l = 0, -1, -2 in the full basis, with the published C6."
    return [
        Row("triplet at 25 uK: |m_l| by rising field", "0, 1, 2", order),
        Row("triplet at 25 uK: peaks", "near 424.1 G", gauss(peaks, 3), note=basis),
        Row(
            "triplet at 25 uK: widths",
            "about 0.1 G",
            gauss(widths, 3),
            note="Full widths at half maximum. The paper does not define its width.",
        ),
    ]


def thermal_lines(folder: Path) -> list[Row]:
    """The collision rate, elastic plus dipolar loss, summed over all five m_l in the full basis."""
    field = np.concatenate([np.arange(417, 422.2, 0.05), np.arange(422.2, 423.3, 0.004)])
    temperatures, settings = np.array([*_PEAKS_SEEN]), Settings(accuracy=1e-4)
    rates, loss = dict.fromkeys(range(3), np.zeros(1)), np.zeros(1)
    for ml in counted(range(-2, 3), "m_l", 5):
        found = thermal_rates(mixture(ml=ml, lmax=2), field, temperatures, settings=settings)
        rates[abs(ml)] = rates[abs(ml)] + found.k_el_cm3_s + found.k_inel_cm3_s
        loss = loss + found.k_inel_cm3_s
    total = np.sum(list(rates.values()), axis=0)

    figure, panels = new_figure("The thermally averaged line, with spin-spin coupling", 1, len(temperatures))
    figure.set_figwidth(13)
    rows = []
    for i, (panel, (temperature, seen)) in enumerate(zip(panels, _PEAKS_SEEN.items(), strict=True)):
        for ml, rate in rates.items():
            panel.fill_between(field, rate[:, i], color=COLOURS[ml], alpha=0.45, linewidth=0, label=f"$|m_l| = {ml}$")
        panel.plot(field, total[:, i], color="black", label="sum")
        panel.plot(field, loss[:, i], color="black", linestyle=":", label="of which loss")
        left = field[total[:, i] > 1e-3 * total[:, i].max()][0]
        panel.set(title=f"{temperature:g} µK", xlabel=LABELS["field_G"], xlim=(left, field[-1]), ylim=(0, None))
        panel.locator_params("x", nbins=6)
        peaks = maxima(field, total[:, i])
        share = loss[total[:, i].argmax(), i] / total[:, i].max()
        note = f"Two-body collision rate in all five m_l. Dipolar loss is {share:.0%} of it at the highest peak."
        rows.append(Row(f"thermal line at {temperature:g} uK: peaks", "", f"{len(peaks)}: {gauss(peaks)}", seen, note))
    panels[0].set_ylabel("Collision rate (cm$^3$/s)")
    panels[0].legend(loc="upper left")
    save(figure, folder / "paper-d-wave-thermal.png", FIGURE_DPI)
    return rows


def maxima(field: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The fields of the local maxima that reach 1 % of the highest."""
    middle = rate[1:-1]
    return field[1:-1][(middle > rate[:-2]) & (middle >= rate[2:]) & (middle > 0.01 * rate.max())]


def _nearest_to_paper(fields: np.ndarray) -> float:
    return float(fields[np.abs(fields - _PAPER_PEAK_G).argmin()])


def _draw_overview(pairs: dict[str, Pair], peaks: dict[str, np.ndarray], path: Path) -> None:
    figure, panels = new_figure(
        "⁸⁷Rb + ⁸⁵Rb, d wave at 37 µK: the paper's peak is at the dashed line", len(pairs), sharex=True
    )
    figure.set_size_inches(8.5, 6.5)
    offsets = np.geomspace(1e-4, 2, 30)
    for panel, (name, pair) in zip(panels, pairs.items(), strict=True):
        # An even grid alone would step over the peaks.
        field = np.union1d(
            np.linspace(*_SEARCHED_G, 601), peaks[name][:, None] + np.concatenate([-offsets, [0], offsets])
        )
        panel.plot(field, scatter(pair, field, _ENERGY_UK).T2)
        panel.axvline(_PAPER_PEAK_G, color=COLOURS[1], linestyle="--", linewidth=0.9)
        panel.set(ylabel=LABELS["T2"], xlim=_SEARCHED_G, ylim=(0, 4.3))
        panel.set_title(name, loc="left", size=11)
    panels[-1].set_xlabel(LABELS["field_G"])
    save(figure, path, FIGURE_DPI)


def _draw_against_field(cases: dict[str, tuple[Pair, float]], path: Path) -> None:
    figure, panels = new_figure("⁸⁷Rb + ⁸⁵Rb, d wave at 37 µK", 3, len(cases), sharex="col")
    for column, (name, (pair, peak)) in enumerate(cases.items()):
        top, middle, bottom = panels[column :: len(cases)]
        field = peak + np.linspace(-0.3, 0.3, 600)
        out = scatter(pair, field, _ENERGY_UK)
        beta = (2 * pair.hamiltonian.mass * pair.params["C6"]) ** 0.25
        top.plot(field, out.T2)
        top.set(title=f"{name}: peak at {peak:.2f} G", ylabel=LABELS["T2"], xlim=field[[0, -1]])
        middle.plot(field, out.sigma_el_cm2)
        middle.set_ylabel(_SIGMA_LABEL)
        scaled = out.columns() | {"a_re_bohr": out.scattering_length_bohr.real / beta**5}
        draw_lengths(bottom, Grid(scaled), "field_G", [peak])
        bottom.set(xlabel=LABELS["field_G"], ylabel=r"$a_d = a / \beta^5$")
    save(figure, path, FIGURE_DPI)


def _draw_against_energy(cases: dict[str, tuple[Pair, float]], path: Path) -> None:
    figure, (top, bottom) = new_figure("⁸⁷Rb + ⁸⁵Rb, d wave, at the field of each peak", 2, sharex=True)
    energy = np.linspace(25, 50, 501)
    for name, (pair, peak) in cases.items():
        out = scatter(pair, peak, energy)
        top.plot(energy, out.T2, label=f"{name}\n{peak:.2f} G")
        bottom.plot(energy, out.sigma_el_cm2)
    for panel, label in ((top, LABELS["T2"]), (bottom, _SIGMA_LABEL)):
        panel.axvline(_ENERGY_UK, color=GUIDE, linestyle=":", linewidth=0.8)
        panel.set(ylabel=label, ylim=(0, None))
    top.legend(loc="upper left", frameon=False)
    bottom.set(xlabel=LABELS["energy_uK"], xlim=energy[[0, -1]])
    save(figure, path, FIGURE_DPI)
