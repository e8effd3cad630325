import dataclasses
import re
import tomllib
import warnings

import jax
import numpy as np
import optax
import pytest
from cases import ROOT, reference_rows

import jaxqdt as qdt

MODEL = qdt.two_channel_rb85()
VARY = ["threshold_MHz", "coupling"]


def row(field, sigma=0.01, **more):
    return qdt.Measurement("", "", field, sigma, **more)


@pytest.fixture(scope="module")
def exact_rows():
    """A pole, its zero, a halo, and a level too flat to cross its energy nearby, all of the unchanged model."""
    found = qdt.resonances(MODEL, (100, 200))
    flat, halo = qdt.bound_levels(MODEL, 160.0, depth_MHz=500).energy_MHz
    binding = [row(160.0, kind="binding", energy_MHz=energy, sigma_MHz=0.003) for energy in (halo, flat)]
    return [row(found.field_G[0]), row(found.zero_G[0], kind="zero"), *binding]


@pytest.fixture(scope="module")
def potassium():
    rows = [row for row in qdt.read_measurements(ROOT / "fits/data/K39.csv") if row.kind == "pole"]
    return qdt.fit(rows, "a_singlet,a_triplet", model_error_G=0.02)


def test_a_models_parameters_are_recovered_from_every_kind_of_row(exact_rows):
    result = qdt.fit(exact_rows, VARY, potential=MODEL, start={"threshold_MHz": 2120.0, "coupling": 0.19})
    assert result.converged and result.chi2 < 1e-4 and result.dof == 2
    for name in VARY:
        assert result.values[name] == pytest.approx(MODEL.params[name], abs=0.01 * result.sigmas[name])


def test_error_bars_cover_the_truth_as_often_as_they_claim(exact_rows):
    rng, repeats, pulls = np.random.default_rng(5), 100, []
    for _ in range(repeats):
        noisy = [
            dataclasses.replace(
                row,
                field_G=rng.normal(row.field_G, row.sigma_G),
                energy_MHz=row.energy_MHz and rng.normal(row.energy_MHz, row.sigma_MHz),
            )
            for row in exact_rows[:3]
        ]
        with warnings.catch_warnings(action="ignore", category=qdt.AccuracyWarning):
            result = qdt.fit(noisy, VARY, potential=MODEL)
        pulls.append([(result.values[name] - MODEL.params[name]) / result.sigmas[name] for name in VARY])
    for sigmas, claimed in ((1, 0.683), (2, 0.954)):
        covered = (np.abs(pulls) < sigmas).mean(axis=0)
        np.testing.assert_allclose(covered, claimed, atol=3 * np.sqrt(claimed * (1 - claimed) / repeats))


def test_c6_of_rubidium_is_recovered_from_the_reference_poles():
    rows = [
        qdt.Measurement(row["state_a"], row["state_b"], float(row["field_G"]), 1e-3)
        for row in reference_rows("poles")
        if row["potential"] == "Rb2-unretarded" and not row["lmax"]
    ]
    start = {"C6": 4740, "a_singlet": 93.0, "a_triplet": 96.0}
    result = qdt.fit(rows, list(start), potential="Rb2-unretarded", start=start, isotopes=("Rb87", "Rb87"))
    assert result.converged
    assert result.values == pytest.approx({"C6": 4710.2, "a_singlet": 90.1409, "a_triplet": 98.8454}, abs=0.1)


def test_potassium_agrees_with_the_laboratory_fit(potassium):
    assert potassium.values["a_singlet"] == pytest.approx(138.715, abs=3 * 0.005)
    assert potassium.values["a_triplet"] == pytest.approx(-33.387, abs=3 * 0.011)
    assert list(potassium.sigmas.values()) == pytest.approx([0.005, 0.011], abs=5e-4)
    assert (potassium.chi2, potassium.dof) == (pytest.approx(7.52, abs=0.01), 13)


def test_a_saved_fit_keeps_its_origin_and_gives_predictions_their_error_bars(potassium, tmp_path):
    potassium.save(tmp_path / "fitted.toml")
    record = tomllib.loads((tmp_path / "fitted.toml").read_text())
    assert (record["format_version"], record["fit"]["started_from"], len(record["fit"]["data"])) == (2, "K2", 15)

    pair = qdt.Pair("K39:1,1", "K39:1,1", potential=tmp_path / "fitted.toml")
    found = qdt.resonances(pair, (400, 405))
    assert found.field_G == pytest.approx(potassium.residuals["computed"][1], abs=1e-4)
    steps = np.linalg.cholesky(potassium.covariance).T + list(potassium.values.values())
    shifts = [
        qdt.resonances(qdt.Pair("K39:a", "K39:a", potential="K2").replace(a_singlet=s, a_triplet=t), (400, 405)).field_G
        for s, t in steps
    ]
    assert found.sigma_G == pytest.approx(np.hypot(np.linalg.norm(shifts - found.field_G), 0.02), rel=0.003)


def test_a_row_stays_with_its_level_when_another_comes_nearer():
    def two_levels(r, p):
        weak = 0.01 * jax.numpy.exp(-r)
        return 4700 / r**6 * ((10.075 / r) ** 6 - 1) * np.eye(3) + weak * np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])

    def thresholds(field, p):
        return jax.numpy.array([0, p["gap"] - 2 * field, p["gap"] + 6 - 2 * field])

    model = qdt.Model(two_levels, reduced_mass_u=42.456, thresholds_MHz=thresholds, params={"gap": 500.0})
    lower, _ = qdt.resonances(model, (50, 200)).field_G
    # The prior drags both levels down by 3 G, which puts the upper one on the row.
    with pytest.warns(qdt.AccuracyWarning):
        result = qdt.fit(row(lower, 0.5), "gap", potential=model, priors={"gap": (494.0, 1e-3)})
    assert result.residuals["residual"] == pytest.approx([-3], abs=1e-2)


def test_what_limits_trust_is_said(exact_rows):
    with pytest.warns(qdt.AccuracyWarning, match="cannot determine threshold_MHz, coupling"):
        assert qdt.fit(exact_rows[0], VARY, potential=MODEL).sigmas["coupling"] == np.inf
    with pytest.warns(qdt.AccuracyWarning, match="no resonance, zero or level near 400 G"):
        result = qdt.fit([*exact_rows, row(400.0)], VARY, potential=MODEL)
    assert np.isnan(result.residuals["computed"]).tolist() == [False] * 4 + [True]
    with pytest.warns(qdt.AccuracyWarning, match="did not converge"):
        assert not qdt.fit(row(156.0, 1.0), "coupling", potential=MODEL, max_steps=0).converged
    with pytest.raises(qdt.InputError, match="model error"):
        qdt.fit(row(155.0, None), "coupling", potential=MODEL)


def test_a_prior_settles_what_the_data_cannot(exact_rows):
    result = qdt.fit(exact_rows[0], VARY, potential=MODEL, priors={"coupling": (0.2, 0.001)})
    assert (result.values["coupling"], result.sigmas["coupling"]) == pytest.approx((0.2, 0.001), rel=1e-4)


def test_another_optimiser_and_the_plain_loss_share_the_minimum(exact_rows):
    options = {"potential": MODEL, "start": {"threshold_MHz": 2143.0}}
    result = qdt.fit(exact_rows, VARY, **options, optimizer=optax.sgd(0.7, momentum=0.1))
    assert result.converged and result.chi2 < 1e-4

    loss, _ = qdt.make_loss(exact_rows, VARY, **options)
    best, step = np.array(list(result.values.values())), np.linalg.cholesky(result.covariance)[:, 0]
    compiled = jax.jit(jax.value_and_grad(loss))
    value, gradient = compiled(best + step)
    assert (value, gradient @ step) == pytest.approx((0.5, 1.0), abs=0.02)
    assert compiled(best + [1500, 0])[0] == np.inf


def test_the_tutorial_shows_what_its_fit_prints(tmp_path, monkeypatch):
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    writing, shown = (re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1] for language in ("python", "text"))
    monkeypatch.chdir(tmp_path)
    exec(writing, {})
    result = qdt.fit("sheet.csv", "C6,a_singlet,a_triplet", model_error_G="auto")
    for printed, word in zip(repr(result).split(), shown.split(), strict=False):
        assert printed == word or float(printed) == pytest.approx(float(word), rel=1e-3)
