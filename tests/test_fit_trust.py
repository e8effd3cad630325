"""Fits to the sheets that laboratories really have: wrong rows, temperatures and empty cells."""

import dataclasses
import re
import warnings

import jax
import numpy as np
import pytest
from cases import ROOT

import jaxqdt as qdt
from jaxqdt.errors import PotentialWarning
from jaxqdt.fitting.bases import potentials_of
from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.outliers import is_shown_to_fit, without_outliers
from jaxqdt.fitting.problem import Problem

MODEL = qdt.two_channel_rb85()
VARY = ["threshold_MHz", "coupling"]
LENGTHS = ["a_singlet", "a_triplet"]


def row(field, sigma=0.01, **more):
    return qdt.Measurement("", "", field, sigma, **more)


@pytest.fixture(scope="module")
def sheet():
    """Four noisy measurements each of the model's pole and zero."""
    found, noise = qdt.resonances(MODEL, (100, 200)), 0.01 * np.random.default_rng(2).normal(size=(2, 4))
    return [row(found.field_G[0] + z) for z in noise[0]] + [row(found.zero_G[0] + z, kind="zero") for z in noise[1]]


@pytest.fixture(scope="module")
def potassium():
    return [row for row in qdt.read_measurements(ROOT / "fits/data/K39.csv") if row.kind == "pole"][:8]


def straight_line(misses, sigma=0.1):
    """A line through as many points as there are misses."""
    count = len(misses)
    slopes = np.stack([np.ones(count), np.linspace(-1, 1, count)], axis=1)
    return Linear(misses, slopes, np.full(count, sigma), np.ones(count), np.full(2, 1e3), np.ones(count, bool), 0.0)


@pytest.mark.parametrize("is_estimated", [False, True])
def test_wrong_rows_are_found_even_side_by_side_and_good_ones_are_spared(is_estimated):
    rng, found, blamed = np.random.default_rng(0), 0, 0
    reweigh = (lambda linear: linear.with_model_error_from_scatter(0.0)) if is_estimated else None
    for _ in range(100):
        misses = 0.1 * rng.normal(size=14)
        blamed += (~without_outliers(straight_line(misses), reweigh)[0].kept).sum()
        misses[-2:] += 3.0
        found += without_outliers(straight_line(misses), reweigh)[0].kept.tolist() == [True] * 12 + [False] * 2
    assert found >= 98 and blamed <= 1


def test_a_potential_that_misses_every_row_has_no_outliers():
    misses = np.random.default_rng(1).normal(size=20)
    assert without_outliers(straight_line(misses, sigma=0.01), None)[0].kept.all()


def test_rows_stay_out_only_if_the_rest_are_many_and_distinct_and_fit():
    def is_left_out(misses, features=None):
        rest = without_outliers(straight_line(np.array(misses)), None)[0]
        return not rest.kept.all() and is_shown_to_fit(rest, features or list(range(len(misses))))

    assert is_left_out([0.0, 0.0, 50.0, 0.0, 0.0, 0.0])
    assert not is_left_out([0.0, 0.0, 50.0, 0.0, 0.0])
    assert not is_left_out([0.0, 0.0, 50.0, 0.0, 0.0, 0.0], features=[0, 0, 2, 3, 3, 3])
    assert not is_left_out([0.5, -0.5, 0.5, -0.5, 50.0, -0.5, 0.5, -0.5, 0.5])


def test_four_poles_are_all_kept_and_with_the_walls_held_they_do_not_measure_c6():
    rows = [
        qdt.Measurement("Rb87:a", "Rb87:a", field, 0.03) for field in (406.23, 685.43, 911.74, 1007.34)
    ]  # Marte et al.
    with pytest.warns(qdt.AccuracyWarning) as caught:
        result = qdt.fit(rows, "C6", held={"C8": 0, "C10": 0, "exchange": 0})
    said = " ".join(str(one.message) for one in caught)
    assert not result.residuals["left_out"].any() and re.search("Add a model error.* vary more parameters", said)
    assert "does not measure C6" in said and result.largest_held["C6"] == "wall_triplet"
    assert result.sigma_total["C6"] == pytest.approx(23, rel=0.15)  # the error of theory, which was known before


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda pole, zero: row(zero), "a zero crossing and not a pole"),
        (lambda pole, zero: row(float(f"51{pole - 150:.3f}")), r"155\.\d+ G with two digits swapped"),
        (lambda pole, zero: row(pole / 10), "a field in mT"),
    ],
)
def test_a_slip_is_named_left_out_and_explained(sheet, slip, advice):
    clean = qdt.fit(sheet, VARY, potential=MODEL)
    with pytest.warns(qdt.AccuracyWarning, match=f"left out.* might be {advice}"):
        result = qdt.fit([*sheet, slip(sheet[0].field_G, sheet[-1].field_G)], VARY, potential=MODEL)
    assert result.residuals["left_out"].tolist() == [False] * 8 + [True]
    assert (result.values, result.dof) == (pytest.approx(clean.values, rel=1e-6), clean.dof)


def test_outliers_can_be_kept_and_the_plain_loss_always_keeps_them(sheet):
    rows = [*sheet, row(sheet[0].field_G + 0.5)]
    with pytest.warns(qdt.AccuracyWarning) as caught:
        result = qdt.fit(rows, VARY, potential=MODEL, keep_outliers=True)
    assert "It is kept" in str(caught[0].message) and not result.residuals["left_out"].any()
    poles = [row.field_G for row in rows if row.kind == "pole"]
    assert result.residuals["computed"][0] == pytest.approx(np.mean(poles), abs=1e-4)
    loss, start = qdt.make_loss(rows, VARY, potential=MODEL, start=result.values)
    assert loss(start) == pytest.approx(result.chi2 / 2, rel=1e-4)


def test_two_rows_that_contradict_each_other_are_both_named(sheet):
    with pytest.warns(qdt.AccuracyWarning) as caught:
        result = qdt.fit([sheet[0], row(sheet[0].field_G + 1), *sheet[4:]], VARY, potential=MODEL)
    assert "cannot tell which is wrong" in str(caught[0].message) and not result.residuals["left_out"].any()


def test_the_scatter_gives_the_model_error_and_the_leave_one_out_misses(sheet):
    rows = [dataclasses.replace(row, sigma_G=None) for row in sheet]
    result = qdt.fit(rows, VARY, potential=MODEL, model_error_G="auto")
    # Two parameters put the pole and the zero at the means of their rows.
    fields = np.reshape([row.field_G for row in rows], (2, 4))
    assert result.model_error_G == pytest.approx(np.sqrt(fields.var(axis=1, ddof=1).mean()), rel=2e-3)
    mean_of_others = (fields.sum(axis=1, keepdims=True) - fields) / 3
    np.testing.assert_allclose(result.residuals["leave_one_out"], (mean_of_others - fields).ravel(), atol=1e-5)


def test_a_row_without_an_uncertainty_is_as_poor_as_the_poorest(sheet):
    rows = [*sheet, row(sheet[0].field_G, 0.2), row(sheet[0].field_G, None)]
    result = qdt.fit(rows, VARY, potential=MODEL, model_error_G=0.001)
    assert result.residuals["sigma"][-1] == pytest.approx(np.hypot(0.2, 0.001))
    assert "no uncertainty is given" in repr(result)


@pytest.mark.slow
def test_a_row_with_a_temperature_is_the_peak_of_the_thermal_rate():
    fields = np.linspace(154.5, 156.5, 401)
    peak = fields[qdt.thermal_rates(MODEL, fields, 2.0).k_el_cm3_s.argmax()]
    assert abs(peak - qdt.resonances(MODEL, (100, 200)).field_G[0]) > 0.05
    result = qdt.fit(row(peak, temperature_uK=2.0), "threshold_MHz", potential=MODEL)
    assert result.values["threshold_MHz"] == pytest.approx(
        MODEL.params["threshold_MHz"], abs=result.sigmas["threshold_MHz"]
    )


@pytest.mark.slow
def test_wrong_states_are_recognised_and_the_warning_travels_with_the_file(potassium, tmp_path):
    wrong = dataclasses.replace(potassium[0], field_G=33.58, origin="sheet row 9")  # measured in 1,-1
    with pytest.warns(qdt.AccuracyWarning, match=r"sheet row 9 .* the pole of c \+ c"):
        qdt.fit([*potassium, wrong], LENGTHS, model_error_G=0.02).save(tmp_path / "doubtful.toml")
    with pytest.warns(PotentialWarning, match="sheet row 9"):
        qdt.Pair("K39:a", "K39:a", potential=tmp_path / "doubtful.toml")


@pytest.mark.slow
def test_one_pair_of_isotopes_can_have_walls_of_its_own(potassium):
    alone = qdt.fit(potassium, LENGTHS, model_error_G=0.02)
    names = [f"{name}_K39_K39" for name in LENGTHS]
    own = qdt.fit(potassium, names, isotopes=("K41", "K41"), model_error_G=0.02)
    assert list(own.values.values()) == pytest.approx(list(alone.values.values()), abs=1e-3)
    assert list(own.sigmas.values()) == pytest.approx(list(alone.sigmas.values()), rel=1e-3)
    fitted, published = (qdt.Pair("K41:a", "K41:a", potential=potential) for potential in (own.potential, "K2"))
    assert fitted.a_triplet_bohr == pytest.approx(published.a_triplet_bohr, abs=1e-6)
    assert qdt.Pair("K39:a", "K39:a", potential=own.potential).a_triplet_bohr == pytest.approx(own.values[names[1]])


def test_rows_of_different_waves_and_sizes_share_a_kernel():
    rows = [qdt.Measurement("K39:a", "K39:a", 402.0, 0.1), qdt.Measurement("K39:a", "K39:b", 400.0, 0.1, l=1)]
    padded = [basis.padded for basis in Problem(rows, "C6").tracker.bases]
    potentials = potentials_of(Problem(rows, "C6").tracker.bases, np.zeros(1))
    jobs = [
        own.jobs(potential, points, points, np.zeros(1, int))
        for own, potential in zip(padded, potentials, strict=True)
        for points in [own.solver.points(np.ones(1), np.zeros(1))]
    ]
    assert padded[0].shape == padded[1].shape
    assert jax.tree.map(np.shape, jobs[0]) == jax.tree.map(np.shape, jobs[1])


def test_a_fit_that_cannot_go_on_says_why(sheet, monkeypatch):
    monkeypatch.setattr(Problem, "move", lambda *arguments, **options: None)
    with warnings.catch_warnings(action="ignore", category=qdt.AccuracyWarning):
        result = qdt.fit([row(sheet[0].field_G + 1)], "coupling", potential=MODEL)
    assert not result.converged and re.search("loses a level.*coupling", result.warnings[0])


def test_an_interrupted_fit_prints_its_best_values(sheet, monkeypatch, capsys):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    best = qdt.fit(sheet, VARY, potential=MODEL).values
    monkeypatch.setattr(Problem, "corrected", interrupt)
    with pytest.raises(KeyboardInterrupt):
        qdt.fit(sheet, VARY, potential=MODEL, start={"coupling": 0.2})
    printed = dict(re.findall(r"(\w+)=([\d.]+)", capsys.readouterr().err))
    assert {name: float(value) for name, value in printed.items()} == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_shifts_in_a_trap_give_the_parameters_back():
    """One is repulsive and one attractive, close to the pole, and one lies far from it."""
    rows = []
    for field in (156.5, 153.0, 120.0):
        levels = qdt.bound_levels(MODEL, field, trap_kHz=30.0, depth_MHz=0.01)
        shift = levels.shift_MHz[np.abs(levels.energy_MHz - 0.045).argmin()]
        rows.append({"kind": "shift", "field_G": field, "energy_kHz": 1e3 * shift, "sigma_Hz": 10, "trap_kHz": 30})
    assert rows[0]["energy_kHz"] > 0 > rows[1]["energy_kHz"]
    result = qdt.fit(rows, VARY, potential=MODEL, start={"threshold_MHz": 2142.5, "coupling": 0.2025})
    assert result.converged and result.chi2 < 0.01
    for name in VARY:
        assert result.values[name] == pytest.approx(MODEL.params[name], abs=0.1 * result.sigmas[name])
    with pytest.raises(qdt.InputError, match="trap's frequency"):
        qdt.fit(rows[0] | {"trap_kHz": None}, VARY, potential=MODEL)


def test_two_features_that_are_matched_to_one_root_are_named(sheet):
    with pytest.warns(qdt.AccuracyWarning) as caught:
        qdt.fit([sheet[0], row(sheet[0].field_G + 1), *sheet[4:]], VARY, potential=MODEL, keep_outliers=True)
    assert any("matched to the same root as" in str(warning.message) for warning in caught)
