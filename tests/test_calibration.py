"""The default potentials against measurements and other groups' tables, and the error bars that they claim."""

import importlib
import json
import warnings
from itertools import combinations_with_replacement, groupby

import numpy as np
import pytest
from cases import ROOT, column, reference_rows

import jaxqdt as qdt
from jaxqdt.atoms.isotopes import atomic_data, isotope
from jaxqdt.cli.main import main
from jaxqdt.potentials import notices
from jaxqdt.potentials.error_budget import error_budget, phase_per_length, phase_per_wall
from jaxqdt.potentials.library import BUILT_IN, built_in, default_potential, is_default, starting_potential
from jaxqdt.potentials.provenance import fitted_rows

ISOTOPE_PAIRS = list(combinations_with_replacement(map(isotope, atomic_data()["atom"]), 2))
pytestmark = pytest.mark.filterwarnings("ignore::jaxqdt.PotentialWarning")


def measured(*files):
    return qdt.read_measurements(*(ROOT / f"fits/data/{file}.csv" for file in files))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def pole_misses(rows, potential=None, reach=0.4):
    misses = []
    for row in rows:
        pair = qdt.Pair(row.state_a, row.state_b, potential=potential)
        found = qdt.resonances(pair, (row.field_G - reach, row.field_G + reach))
        misses.append(min(found.field_G - row.field_G, key=abs))
    return np.array(misses)


def test_all_45_pairs_have_an_error_bar_and_none_without_data_is_smaller_than_a_calibrated_models():
    errors = {True: [], False: []}
    for a, b in ISOTOPE_PAIRS:
        potential = default_potential(a, b)
        budget = error_budget(potential, a, b)
        assert len(budget.wall_errors) == 2 and np.isfinite(budget.covariance).all()
        assert "fit" not in starting_potential(a, b).document
        if "fit" not in potential.document:
            assert budget.names == ("wall_singlet", "wall_triplet")
        if "fit" not in potential.document or potential.is_model:
            errors["fit" in potential.document].append(budget.model_error_G)
    assert len(ISOTOPE_PAIRS) == 45 and min(errors[False]) >= max(errors[True])


def test_the_error_of_a_wall_gives_back_the_stated_error_of_a_length_and_grows_with_the_mass():
    potential, pair = built_in("LiK"), qdt.Pair("Li6:a", "K40:a", potential="LiK")
    step = np.sqrt(error_budget(potential, isotope("Li6"), isotope("K40")).covariance[0, 0])
    assert pair.replace(wall_singlet=step).a_singlet_bohr - pair.a_singlet_bohr == pytest.approx(0.1, rel=0.05)

    other = (isotope("Li7"), isotope("K40"))
    sigma_rad = np.sqrt(error_budget(potential, *other).covariance[1, 1]) * phase_per_wall(potential, *other, "triplet")
    miss_rad = (75.8191 - 75.27) * phase_per_length(potential, *other, 75.27)  # from Tiemann et al., model-recalled
    assert sigma_rad / 2 < miss_rad < 2 * sigma_rad


@pytest.mark.parametrize(
    ("name", "is_counted", "count", "target"),
    [
        ("Rb2", lambda row: row["state_a"] == row["state_b"] == "Rb87:1,1", 14, 0.12),
        ("K2", lambda row: "K39" in row["state_a"] and row["sigma_G"] <= 0.05, 9, 0.05),
        ("LiCs", lambda row: True, 4, 0.1),
    ],
)
def test_the_stored_leave_one_out_misses_meet_the_quoted_figures(name, is_counted, count, target):
    """This only reads the records. The next test shows that such a record holds the misses of real refits."""
    rows = [row for row in fitted_rows(built_in(f"{name}-calibrated")) if row["kind"] == "pole" and is_counted(row)]
    assert len(rows) == count and rms([row["leave_one_out_G"] for row in rows]) <= target


@pytest.mark.slow
def test_the_script_makes_the_packaged_potential_and_its_misses_are_those_of_real_refits(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "fits")
    script, packaged = importlib.import_module("calibrate"), built_in("Na2-calibrated").document["fit"]
    recipe = script.RECIPES["Na2"]
    rows = script.with_uncertainties(script.read_rows(recipe)[0], recipe)
    result = script.fit_until_consistent(built_in("Na2"), rows, recipe)
    for name, stored in packaged["parameters"].items():
        assert result.values[name] == pytest.approx(stored["value"], abs=0.02 * stored["sigma"])

    priors, error = packaged["priors"], packaged["model_error_G"]
    without = qdt.fit(rows[1:], list(priors), priors=priors, model_error_G=error, keep_outliers=True).potential
    assert pole_misses(rows[:1], without, 1.0) == pytest.approx(packaged["data"][0]["leave_one_out_G"], abs=0.005)


@pytest.mark.slow
def test_measured_poles_lie_where_the_defaults_put_them():
    assert abs(pole_misses(measured("Rb85")[:1])) < 0.03  # 155.041 G, model-recalled
    potassium = [row for row in measured("K39") if row.state_a == row.state_b and row.sigma_G <= 0.02]
    assert len(potassium) == 5 and rms(pole_misses(potassium)) < 0.05


@pytest.mark.slow
def test_the_last_triplet_level_of_nacs_in_a_wave_that_was_not_fitted():
    (row,) = (row for row in measured("Na23Cs133_binding") if row.l == 2)
    found = qdt.bound_levels(qdt.Pair(row.state_a, row.state_b, l=2), 0.0, depth_MHz=200)
    assert found.energy_MHz == pytest.approx([row.energy_MHz], abs=1.5 * row.sigma_MHz)  # published curves: 2.9 sigma


def test_potassium_40_is_left_as_published():
    default, published = (qdt.Pair("K40:a", "K40:b", potential=name) for name in (None, "K2"))
    r = np.geomspace(4, 100, 50)
    np.testing.assert_array_equal(*(pair.hamiltonian.radial(pair.params, r) for pair in (default, published)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "potential", "bohr", "fraction", "gauss"),
    [
        ("Guo", "NaRb", 0.06, 0.0, 0.002),
        ("Guo", None, 0.1, 0.002, 0.3),
        ("Zuern", None, 0.0, 0.002, 0.1),
        ("Berninger", None, 0.0, 0.02, 0.5),
    ],
)
def test_other_groups_tables_of_the_scattering_length(source, potential, bohr, fraction, gauss):
    table = [row for row in reference_rows("published_curves") if row["source"] == source]
    assert len(table) >= 14
    for (a, b, lmax), group in groupby(table, lambda row: tuple(row.values())[:3]):
        rows = list(group)
        pair = qdt.Pair(a, b, lmax=int(lmax) if lmax else None, potential=potential)
        expected = column(rows, "a_re_bohr") + 1j * column(rows, "a_im_bohr")
        allowed = bohr + fraction * abs(expected) + gauss * abs(column(rows, "slope_bohr_per_G"))
        found = qdt.scatter(pair, column(rows, "field_G")).scattering_length_bohr
        np.testing.assert_array_less(abs(found - expected), allowed)


@pytest.mark.slow
def test_the_caesium_features():
    rows, pair = measured("Cs133_features"), qdt.Pair("Cs133:3,3", "Cs133:3,3", lmax=2)
    found = {"pole": qdt.resonances(pair, (10, 890)).field_G, "zero": qdt.fields_where(pair, 0.0, (10, 890))}
    nearest = [(row.kind, min(found[row.kind], key=lambda field: abs(field - row.field_G))) for row in rows]
    assert len(set(nearest)) == len(rows) == 16
    assert rms([field - row.field_G for (_, field), row in zip(nearest, rows, strict=True)]) < 0.4


@pytest.mark.slow
def test_a_measurement_that_was_not_fitted_lies_inside_an_unpadded_error_bar():
    found = qdt.resonances(qdt.Pair("K39:1,1", "K39:1,1"), (402, 403))
    assert abs(found.field_G - 402.70) < 3 * found.sigma_G < 0.5  # Fletcher et al., a repeat that was left out
    assert np.isnan(qdt.resonances(qdt.Pair("K39:1,1", "K39:1,1", potential="K2"), (402, 403)).sigma_G).all()


def notices_of(call):
    notices.forget()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(one.message) for one in caught if one.category is qdt.PotentialWarning]


@pytest.mark.slow
def test_a_model_a_small_basis_and_a_deep_level_are_each_announced():
    assert notices_of(lambda: qdt.Pair("Rb87:a", "Rb87:a")) == []
    (model,) = notices_of(lambda: qdt.Pair("Cs133:a", "Cs133:a", lmax=2))
    assert "calibrated model" in model and "typically misses" in model
    assert "--lmax 2" in notices_of(lambda: qdt.Pair("Cs133:a", "Cs133:a"))[1]
    stretched = qdt.Pair("Li6:f", "Na23:h")
    assert notices_of(lambda: qdt.bound_levels(stretched, 0.0, depth_MHz=1e3)) == []
    assert "deeper than" in notices_of(lambda: qdt.bound_levels(stretched, 0.0, depth_MHz=1e5))[0]


def test_the_list_and_the_manual_give_each_defaults_standing_and_miss(capsys):
    assert main(["list"]) == 0
    listed = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if " yes " in line}
    page = (ROOT / "docs/measurements.md").read_text(encoding="utf-8").splitlines()
    assert len(listed) == 17 and set(listed) == set(filter(is_default, BUILT_IN))
    for name, line in listed.items():
        potential = built_in(name)
        (row,) = (text for text in page if text.startswith(f"| `{name}` |"))
        assert f" {potential.standing} " in f"{line} " and f"| {potential.standing} |" in row
        assert potential.typical_miss_G is None or f"| {potential.typical_miss_G:g} G |" in row
    assert "0 of 4 rows, 9 of 16 constants" in listed["LiCs-calibrated"]


def test_a_shallow_zero_that_the_fit_misses_has_an_error_bar_to_match(capsys):
    assert main(["resonances", "K39:1,1", "K39:1,1", "--field", "340:360", "--where-a", "0", "--format", "json"]) == 0
    (zero,) = json.loads(capsys.readouterr().out)
    assert zero["sigma_G"] / 2 < abs(zero["field_G"] - 350.45) < 2 * zero["sigma_G"]  # Eigen et al., to 0.03 G
