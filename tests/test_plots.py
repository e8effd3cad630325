"""The plots, drawn from made-up columns."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from jaxqdt.errors import InputError
from jaxqdt.plots.fits import plot_fit
from jaxqdt.plots.lengths import broken_at_poles
from jaxqdt.plots.levels import plot_levels, plot_resonances
from jaxqdt.plots.sweeps import plot_pairs, plot_scan, plot_thermal

pytestmark = pytest.mark.core

POLE, NONE = 155.0123, np.zeros(0)
FIELDS = np.linspace(140, 180, 401)


def on_grid(**axes):
    return {name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}


def scattering(field=FIELDS, energy=(1e-3,), *, loss=0.0, **swept):
    columns = on_grid(**swept, field_G=field, energy_uK=energy)
    shift = sum(columns[name] - np.min(values) for name, values in swept.items())
    length = -440 * (1 - 10.7 / (columns["field_G"] - POLE - shift))
    tangent2 = 1e-6 * columns["energy_uK"] * length**2
    t2 = 4 * tangent2 / (1 + tangent2)
    sigma = 1e-10 * t2 / columns["energy_uK"]
    return columns | {"a_re_bohr": length, "T2": t2, "sigma_el_cm2": sigma, "k_inel_cm3_s": loss * length**2}


def made_up_fit(count=6):
    residual = np.where(np.arange(count) == 1, np.nan, 0.03 * np.sin(np.arange(count) + 1))
    is_binding = np.arange(count) >= count - 2
    residuals = {
        "state_a": np.array([r"$\nonsense{$"] + ["K39:1,1"] * (count - 1)),
        "state_b": np.full(count, "K39:1,0"),
        "kind": np.where(is_binding, "binding", "pole"),
        "field_G": np.linspace(30, 700, count),
        "residual": residual,
        "sigma": 0.02 + 0 * residual,
        "unit": np.where(is_binding, "MHz", "G"),
        "pull": residual / 0.02,
        "provenance": np.where(np.arange(count) % 2, "", "model-recalled"),
    }
    return SimpleNamespace(residuals=residuals, chi2=4.2, dof=3, converged=True)


def joins_across(line, field):
    x, y = line.get_data()
    return bool((np.isfinite(y[:-1] + y[1:]) & (x[:-1] < field) & (x[1:] > field)).any())


def dashed_fields(panel):
    return [line.get_xdata()[0] for line in panel.lines if line.get_linestyle() == "--"]


@pytest.fixture
def scan(tmp_path):
    def draw(columns, poles=NONE, l=0, name="scan.svg"):
        return plot_scan(columns, title=r"a $\title{$", l=l, poles_G=np.array(poles), path=tmp_path / name)

    return draw


@pytest.mark.parametrize("poles", [[], [POLE]])
def test_no_line_crosses_a_pole_on_a_shuffled_axis(scan, poles):
    (panel,) = scan(scattering(np.random.default_rng(0).permutation(FIELDS)), poles).axes
    assert not joins_across(panel.lines[0], POLE)
    assert joins_across(panel.lines[0], POLE + 10.7)
    assert dashed_fields(panel) == poles
    assert "(G)" in panel.get_xlabel() and "(bohr)" in panel.get_ylabel()


@pytest.mark.parametrize("pole", [0.004, 0.3001, 0.5555, 0.996])
def test_a_pole_is_found_anywhere_in_its_interval(pole):
    x = np.linspace(0, 1, 101)
    broken, _ = broken_at_poles(x, 100 - 5 / (x - pole))
    assert np.flatnonzero(np.isnan(broken)).tolist() == [np.searchsorted(x, pole)]


def test_noise_and_a_resolved_lossy_resonance_stay_joined():
    x = np.linspace(-1, 1, 401)
    for length in (100 + 1e-9 * np.random.default_rng(0).normal(size=x.size), 100 - (50 / (x + 0.05j)).real):
        assert np.isfinite(broken_at_poles(x, length)[1]).all()


def test_a_point_on_a_pole_does_not_set_the_range(scan):
    low, high = scan(scattering(np.append(FIELDS, POLE + 1e-9))).axes[0].get_ylim()
    assert -1e4 < low < -1000 and 1000 < high < 1e4


def test_loss_adds_a_panel_and_higher_waves_change_the_unit(scan):
    length, loss = scan(scattering(loss=1e-20), l=1).axes
    assert "bohr$^{3}$" in length.get_ylabel()
    assert "Loss" in loss.get_ylabel() and loss.get_yscale() == "log"


def test_a_few_fields_are_curves_against_energy(scan):
    figure = scan(scattering([150, 160], np.geomspace(1e-3, 1e3, 50)))
    assert figure.axes[-1].get_xscale() == "log" and "µK" in figure.axes[-1].get_xlabel()
    assert [text.get_text() for text in figure.legends[0].texts] == ["$B$ = 150 G", "$B$ = 160 G"]


def test_a_map_puts_each_value_in_its_place(scan):
    field, energy = np.linspace(180, 140, 30), np.geomspace(1e3, 1e-3, 20)
    columns = scattering(field, energy)
    columns["T2"][5] = np.nan
    panel, bar = scan(columns).axes
    drawn = panel.collections[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(drawn, columns["T2"].reshape(30, 20)[::-1, ::-1].T)
    assert "T" in bar.get_ylabel()


def test_a_swept_parameter_gives_curves_or_a_map(scan):
    lines = scan(scattering(C6=[4700, 4705])).axes[0].lines
    assert not joins_across(lines[1], POLE + 5) and joins_across(lines[0], POLE + 5)
    assert scan(scattering(C6=np.linspace(4700, 4710, 20))).axes[0].get_ylabel() == "C6 (atomic units)"


def test_a_single_point_is_visible_and_failed_points_do_no_harm(scan):
    assert scan(scattering([150.0])).axes[0].lines[0].get_marker() == "o"
    for columns in (scattering(), scattering(FIELDS[:12], np.arange(1, 13))):
        panel = scan(columns | {name: np.nan * columns[name] for name in list(columns)[2:]}).axes[0]
        drawn = panel.collections[0].get_array().filled(np.nan) if panel.collections else panel.lines[0].get_ydata()
        assert np.isnan(drawn).all() and np.isfinite(panel.get_ylim()).all()


def test_failed_points_leave_a_gap_and_the_rest_as_it_was(scan):
    columns, failed = scattering(), (FIELDS > 170) & (FIELDS < 172)
    (panel,) = scan(columns | {"a_re_bohr": np.where(failed, np.nan, columns["a_re_bohr"])}).axes
    x, y = panel.lines[0].get_data()
    np.testing.assert_array_equal(y[np.isfinite(x)], np.where(failed, np.nan, columns["a_re_bohr"]))
    assert not joins_across(panel.lines[0], 171.05) and joins_across(panel.lines[0], 173.05)


def test_a_lossy_pole_is_one_finite_curve_that_is_all_in_view(scan):
    length = 100 - (300 / (FIELDS - POLE + 0.3j)).real
    panel = scan(scattering(loss=1e-20) | {"a_re_bohr": length}, [POLE]).axes[0]
    assert joins_across(panel.lines[0], POLE)
    assert panel.get_ylim()[0] < length.min() and length.max() < panel.get_ylim()[1]


@pytest.mark.parametrize("past_the_pole", [1.0, 0.1])
def test_no_branch_is_clipped_away(scan, past_the_pole):
    columns = scattering(np.linspace(140, POLE + past_the_pole, 1000))
    (panel,) = scan(columns, [POLE]).axes
    assert panel.get_ylim()[0] < columns["a_re_bohr"][0] < 0 < columns["a_re_bohr"][-1] < panel.get_ylim()[1]


def test_an_uncertainty_is_a_band_that_breaks_with_its_curve(scan):
    columns = scattering() | {"a_sigma_bohr": np.full(len(FIELDS), 30.0)}
    (panel,) = scan(columns, [POLE]).axes
    before, after = (path.vertices for path in panel.collections[0].get_paths())
    assert before[:, 0].max() < POLE < after[:, 0].min()
    assert set(after[after[:, 0] == 180, 1]) == {columns["a_re_bohr"][-1] + side for side in (-30, 30)}


def test_the_suffix_chooses_the_format(scan, tmp_path):
    for name, start in (("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")):
        scan(scattering(), name=name)
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(InputError, match="no kind of picture"):
        scan(scattering(), name="a.txt")
    assert len(list(tmp_path.iterdir())) == 2


def test_thermal_rates_have_a_curve_for_each_temperature(tmp_path):
    columns = on_grid(field_G=FIELDS, temperature_uK=[1, 10])
    columns |= {"k_el_cm3_s": 1e-12 * columns["temperature_uK"], "k_inel_cm3_s": 0 * columns["field_G"]}
    (panel,) = plot_thermal(columns, title="", path=tmp_path / "a.svg").axes
    assert [line.get_ydata()[0] for line in panel.lines] == [1e-12, 1e-11]


@pytest.mark.parametrize("count", [0, 3, 100])
def test_every_resonance_is_marked(tmp_path, count):
    fields = np.linspace(141, 179, count)
    found = {"field_G": fields, "zero_G": fields + 0.5}
    panel = plot_resonances(scattering(), found, title="", l=0, path=tmp_path / "a.svg").axes[0]
    assert set(fields) <= {line.get_xdata()[0] for line in panel.lines}


@pytest.mark.parametrize(("fields", "count"), [(FIELDS, 5), (FIELDS, 0), ([150.0], 1)])
def test_levels_share_the_field_axis(tmp_path, fields, count):
    levels = {"field_G": np.full(count, 150.0), "energy_MHz": -1.0 - np.arange(count)}
    levels |= {"closed_fraction": np.linspace(0.2, 0.4, count), "level": np.arange(count)}
    figure = plot_levels(scattering(fields), levels, title="", l=0, poles_G=np.array([POLE]), path=tmp_path / "a.svg")
    above, below, _ = figure.axes
    assert above.get_xlim() == below.get_xlim() and "MHz" in below.get_ylabel()
    assert below.collections[1].get_clim() == (0, 1) and len(below.collections[1].get_offsets()) == count


def test_a_level_is_a_line_coloured_by_its_character_that_ends_where_it_is_absent(tmp_path):
    rows = [(150, -9, 1, 1.0), (150, -2, 2, 0.0), (160, -5, 1, 0.5), (170, -4, 1, 0.0), (170, -1, 2, 1.0)]
    levels = dict(zip(("field_G", "energy_MHz", "level", "closed_fraction"), np.transpose(rows), strict=True))
    crossings = {"field_G": np.array([155.0]), "energy_MHz": np.array([-4.0]), "gap_MHz": np.array([0.01234])}
    options = {"title": "", "l": 0, "poles_G": NONE, "path": tmp_path / "a.svg", "crossings": crossings}
    below = plot_levels(scattering(), levels, **options).axes[1]
    lines, dots = below.collections
    np.testing.assert_array_equal(lines.get_segments(), [[(150, -9), (160, -5)], [(160, -5), (170, -4)]])
    assert lines.get_array().tolist() == [0.75, 0.25] and len(dots.get_offsets()) == 2
    assert [text.get_text() for text in below.texts] == ["gap 12.3 kHz"]


def test_each_piece_of_a_level_has_the_letter_of_its_character(tmp_path):
    halo, molecule = "K40:9/2,-9/2 Rb87:1,1 l=0 ml=0", "K40:7/2,-7/2 Rb87:1,0 l=2 ml=1"
    labels = [f"{molecule} n=-2", f"{molecule} (60% with {halo}) n=-2", f"{halo} n=-1", f"{halo} n=-1"]
    levels = {"field_G": np.array([140.0, 150, 160, 180]), "energy_MHz": np.array([-9, -3, -1, -0.5])}
    levels |= {"closed_fraction": np.array([1, 0.6, 0.2, 0]), "level": np.ones(4), "label": np.array(labels)}
    figure = plot_levels(scattering(), levels, title="", l=0, poles_G=NONE, path=tmp_path / "a.svg")
    key = [text.get_text() for text in figure.legends[0].texts]
    assert key == ["A  K40:9/2,-9/2 Rb87:1,1 n=-1", "B  K40:7/2,-7/2 Rb87:1,0 l=2 ml=1 n=-2"]
    assert {text.get_text(): text.get_position()[0] > 0.5 for text in figure.axes[1].texts} == {"A": True, "B": False}


def test_each_pair_has_a_curve_that_only_its_own_poles_break(tmp_path):
    flat = scattering() | {"a_re_bohr": np.full(len(FIELDS), 100.0)}
    poles = {"a + b": np.array([POLE]), "a + a": NONE}
    figure = plot_pairs({"a + b": scattering(), "a + a": flat}, l=0, poles_G=poles, path=tmp_path / "a.svg")
    assert [np.isnan(line.get_ydata()).sum() for line in figure.axes[0].lines[:2]] == [1, 0]
    assert [text.get_text() for text in figure.legends[0].texts] == list(poles)


def test_a_fit_shows_its_units_and_its_unmatched_and_recalled_rows(tmp_path):
    figure = plot_fit(made_up_fit(), tmp_path / "a.svg")
    fields, _, energies, _ = figure.axes
    assert "(G)" in fields.get_xlabel() and "(MHz)" in energies.get_xlabel()
    assert [(text.get_text(), text.get_position()[1]) for text in fields.texts] == [("no computed match", 1)]
    hollow = [line.get_ydata().tolist() for line in fields.lines if line.get_markerfacecolor() == "white"]
    assert hollow[0] == [0, 2] and "model-recalled" in figure.legends[0].texts[0].get_text()


def test_plotting_loads_neither_pyplot_nor_jax():
    code = "import sys, jaxqdt.plots.sweeps, jaxqdt.plots.levels, jaxqdt.plots.fits; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib.pyplot", "jax"} & set(loaded)


def test_crowded_gaps_get_labels_that_stay_apart_and_closed_levels_are_coloured_by_their_singlet_fraction(tmp_path):
    levels = {"field_G": np.array([150.0, 170.0]), "energy_MHz": np.array([-9.0, -1.0]), "level": np.ones(2)}
    levels |= {"closed_fraction": np.ones(2), "singlet_fraction": np.array([0.12, 0.38])}
    crossings = {"field_G": 160 + np.arange(4) / 10, "energy_MHz": np.full(4, -5.0), "gap_MHz": np.full(4, 0.0777)}
    curve = {"field_G": np.array([150.0, 170.0]), "a_re_bohr": np.ones(2)}
    figure = plot_levels(
        curve, levels, title="", l=0, poles_G=np.zeros(0), path=tmp_path / "a.png", crossings=crossings
    )
    _, below, bar = figure.axes
    boxes = [text.get_bbox_patch().get_window_extent() for text in below.texts]
    assert len(boxes) == 4 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert (bar.get_ylabel(), *bar.get_ylim()) == ("Singlet fraction", 0.1, 0.4)
