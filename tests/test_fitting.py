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
from jaxqdt.fitting.optimisers import levenberg_marquardt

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


def fit_potassium(**options):
    rows = [row for row in qdt.read_measurements(ROOT / "fits/data/K39.csv") if row.kind == "pole"]
    return qdt.fit(rows, "a_singlet,a_triplet", model_error_G=0.02, **options)


@pytest.fixture(scope="module")
def potassium():
    return fit_potassium()


@pytest.fixture(scope="module")
def refits(potassium):
    """The same fit, with each held parameter in turn a tenth of its sigma away."""
    published = qdt.Pair("K39:a", "K39:a", potential="K2").params
    start = potassium.values | {name: published[name] for name in potassium.held}
    return {
        name: fit_potassium(start=start | {name: start[name] + 0.1 * sigma}) for name, sigma in potassium.held.items()
    }


def test_a_models_parameters_are_recovered_from_every_kind_of_row(exact_rows):
    result = qdt.fit(exact_rows, VARY, potential=MODEL, start={"threshold_MHz": 2120.0, "coupling": 0.19})
    assert result.converged and result.chi2 < 1e-4 and result.dof == 2
    for name in VARY:
        assert result.values[name] == pytest.approx(MODEL.params[name], abs=0.01 * result.sigmas[name])


@pytest.mark.slow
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
    """The values are those of the fit by other code that fits/potassium.md describes."""
    assert potassium.values["a_singlet"] == pytest.approx(138.715, abs=3 * 0.005)
    assert potassium.values["a_triplet"] == pytest.approx(-33.387, abs=3 * 0.011)
    assert list(potassium.sigmas.values()) == pytest.approx([0.005, 0.011], abs=5e-4)
    assert (potassium.chi2, potassium.dof) == (pytest.approx(7.52, abs=0.01), 13)


@pytest.mark.slow
def test_sigma_total_adds_what_real_refits_with_other_held_values_give(potassium, refits):
    assert list(refits) == ["C6", "C8", "C10", "exchange"]
    for name, value in potassium.values.items():
        moves = {held: abs(refit.values[name] - value) / 0.1 for held, refit in refits.items()}
        assert potassium.from_held[name] == pytest.approx(moves, rel=0.02, abs=2e-4)
        assert potassium.largest_held[name] == max(moves, key=moves.get)
        assert potassium.sigma_total[name] == pytest.approx(
            np.linalg.norm([potassium.sigmas[name], *moves.values()]), rel=0.02
        )


@pytest.mark.slow
def test_a_saved_fit_keeps_its_origin_and_gives_predictions_their_whole_error(potassium, refits, tmp_path):
    potassium.save(tmp_path / "fitted.toml")
    record = tomllib.loads((tmp_path / "fitted.toml").read_text())["fit"]
    assert (record["started_from"], len(record["data"])) == ("K2", 15)
    assert record["parameters"]["a_singlet"]["sigma_total"] == potassium.sigma_total["a_singlet"]

    def pole(potential="K2", **changes):
        return qdt.resonances(qdt.Pair("K39:a", "K39:a", potential=potential).replace(**changes), (400, 405))

    found, best = pole(tmp_path / "fitted.toml"), np.array([*potassium.values.values()])
    assert found.field_G == pytest.approx(potassium.residuals["computed"][1], abs=1e-4)
    mean_length = 0.477989 * (38.9637 * 1822.888 * 3925.9) ** 0.25  # a = abar (1 + cot(phase))
    model_errors = np.diag(record["model_error_rad"] * ((best - mean_length) ** 2 + mean_length**2) / mean_length)
    steps = np.vstack([np.linalg.cholesky(potassium.covariance).T, model_errors])
    moves = [pole(a_singlet=s, a_triplet=t).field_G - found.field_G for s, t in best + steps]
    assert np.linalg.norm(moves[2:]) == pytest.approx(0.02, rel=0.1)  # a typical row has the stated model error
    moves += [(pole(refit.potential).field_G - found.field_G) / 0.1 for refit in refits.values()]
    assert found.sigma_G == pytest.approx(np.linalg.norm(moves), rel=0.003)


def test_a_models_held_parameter_counts_once_it_has_a_sigma(exact_rows):
    """One pole fixes one combination of two parameters, so an error in the one moves the other."""
    result = qdt.fit(exact_rows[0], "threshold_MHz", potential=MODEL, held={"coupling": 1e-4})
    ends = [
        qdt.fit(exact_rows[0], "threshold_MHz", potential=MODEL, start={"coupling": MODEL.params["coupling"] + step})
        for step in (-1e-4, 1e-4)
    ]
    moved = (ends[1].values["threshold_MHz"] - ends[0].values["threshold_MHz"]) / 2
    assert result.sigma_total["threshold_MHz"] == pytest.approx(
        np.hypot(result.sigmas["threshold_MHz"], moved), rel=1e-3
    )
    assert abs(moved) > result.sigmas["threshold_MHz"] / 2 and ends[0].sigma_total == ends[0].sigmas
    # Whatever the coupling is, the fit puts the pole where it was measured.
    assert qdt.resonances(result.potential, (100, 200)).sigma_G == pytest.approx([0.01], rel=1e-3)


def test_widths_and_lengths_are_those_of_resonances_and_scatter_and_give_the_parameters_back():
    def computed(model):
        lengths = qdt.scatter(model, [120.0, 156.0], 1e-9).scattering_length_bohr.real
        return np.array([*qdt.resonances(model, (100, 200)).width_G, *lengths])

    width, *lengths = computed(MODEL).tolist()
    rows = [row(155.0, None, kind="width", width_G=width, sigma_width_G=0.01)]
    rows += [
        row(field, None, kind="length", a_bohr=a, sigma_bohr=1.0) for field, a in zip((120, 156), lengths, strict=True)
    ]
    # The start has its pole on the other side of 156 G.
    result = qdt.fit(rows, VARY, potential=MODEL, start={"threshold_MHz": MODEL.params["threshold_MHz"] - 5})
    assert result.converged and result.chi2 < 1e-4 and result.residuals["unit"].tolist() == ["G", "bohr", "bohr"]
    for name, slopes in zip(VARY, result.jacobian.T, strict=True):
        assert result.values[name] == pytest.approx(MODEL.params[name], abs=0.01 * result.sigmas[name])
        low, high = (computed(MODEL.replace(**{name: MODEL.params[name] * (1 + step)})) for step in (-2e-5, 2e-5))
        np.testing.assert_allclose(slopes, (high - low) / (4e-5 * MODEL.params[name]), rtol=2e-3, atol=1e-4)
    with pytest.raises(qdt.InputError, match="Check its sign"):
        qdt.fit(dataclasses.replace(rows[0], width_G=-width), "coupling", potential=MODEL)


@pytest.mark.slow
def test_ytterbium_levels_of_six_isotopes_give_the_published_c6_and_lengths():
    result = qdt.fit(ROOT / "fits/data/Yb2_binding.csv", "C6,C8,a", isotopes=("Yb174", "Yb174"), model_error_G="auto")
    assert result.converged and result.model_error_rad > 0 == result.model_error_G
    assert result.values == {
        "C6": pytest.approx(1932, abs=30),
        "C8": pytest.approx(1.9e5, abs=0.5e5),
        "a": pytest.approx(105, abs=1),
    }
    assert np.abs(result.residuals["residual"]).max() < 0.2 and not result.residuals["left_out"].any()


def test_a_models_row_is_fitted_in_its_own_partial_wave():
    def model(c6, l=0):
        return qdt.Model(
            lambda r, p: p["C6"] / r**6 * ((9.0 / r) ** 6 - 1), reduced_mass_u=86.97, params={"C6": c6}, l=l
        )

    tops = {l: float(max(qdt.bound_levels(model(1932.0, l), depth_MHz=300).energy_MHz)) for l in (0, 2)}
    rows = [row(0.0, None, kind="binding", energy_MHz=energy, sigma_MHz=0.02, l=l) for l, energy in tops.items()]
    result = qdt.fit(rows, "C6", potential=model(1932.5))
    assert result.values["C6"] == pytest.approx(1932, abs=1e-3) and result.chi2 < 1e-3 and result.dof == 1


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (row(155.0, None), {}, "sigma_G, or give a model error"),
        (row(0.0, None, kind="binding", energy_MHz=-1.0), {}, "Fill in sigma_MHz"),
        (row(150.0, None, kind="length", a_bohr=-800.0), {"model_error_G": 0.1}, "Fill in sigma_bohr"),
        (row(155.0), {"potential": [MODEL, MODEL]}, "potential is a list, but one potential must serve"),
        (row(155.0), {"held": {"coupling": 0.1}}, "both varied and held"),
        (row(155.0), {"held": {"C7": 0.1}}, "unknown held parameter"),
        (row(155.0), {"held": {"C6": -1}}, "Give a positive one"),
        (row(155.0), {"model_error_rad": 0.01}, "a Model has no curves"),
        (row(155.0), {"optimizer": optax.adam}, "Give an optax optimiser"),
    ],
)
def test_a_refusal_names_the_cause(rows, options, message):
    with pytest.raises(qdt.InputError, match=message):
        qdt.fit(rows, "coupling", **{"potential": MODEL} | options)


def test_a_prior_settles_what_the_data_cannot(exact_rows):
    result = qdt.fit(exact_rows[0], VARY, potential=MODEL, priors={"coupling": (0.2, 0.001)})
    assert (result.values["coupling"], result.sigmas["coupling"]) == pytest.approx((0.2, 0.001), rel=1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(0.7, momentum=0.1),
        optax.adam(0.5, b1=0.5),
        optax.polyak_sgd(),
        optax.lbfgs(),
        optax.chain(optax.sgd(3.0), optax.scale_by_backtracking_linesearch(10, store_grad=True)),
    ],
    ids=["momentum", "adam", "polyak", "lbfgs", "backtracking"],
)
def test_any_optax_optimiser_reaches_the_minimum(exact_rows, optimizer):
    result = qdt.fit(exact_rows[:2], VARY, potential=MODEL, start={"threshold_MHz": 2143.3}, optimizer=optimizer)
    assert result.converged and result.steps > 0
    for name in VARY:
        assert result.values[name] == pytest.approx(MODEL.params[name], abs=0.01 * result.sigmas[name])


def test_the_default_optimiser_is_an_optax_transformation_that_descends_rosenbrocks_valley():
    def residuals(p):
        return 100 * np.array([10 * (p[1] - p[0] ** 2), 1 - p[0]])

    optimizer, p = optax.chain(levenberg_marquardt()), np.array([-1.2, 1.0])
    state = optimizer.init(p)
    for _ in range(30):
        if np.abs(residuals(p)).max() > 1e-6:
            jacobian = 100 * np.array([[-20 * p[0], 10], [-1, 0]])
            given = {"residuals": residuals(p), "jacobian": jacobian, "residual_fn": residuals}
            update, state = optimizer.update(residuals(p) @ jacobian, state, p, **given)
            p = p + update
    np.testing.assert_allclose(p, 1.0, atol=1e-7)


@pytest.mark.slow
def test_the_plain_loss_has_the_fits_minimum_and_curvature(exact_rows):
    options = {"potential": MODEL, "start": {"threshold_MHz": 2143.0}}
    result = qdt.fit(exact_rows, VARY, **options)
    loss, _ = qdt.make_loss(exact_rows, VARY, **options)
    best, step = np.array(list(result.values.values())), np.linalg.cholesky(result.covariance)[:, 0]
    compiled = jax.jit(jax.value_and_grad(loss))
    value, gradient = compiled(best + step)
    assert (value, gradient @ step) == pytest.approx((0.5, 1.0), abs=0.02)
    assert compiled(best + [1500, 0])[0] == np.inf


def test_a_model_with_loss_is_refused():
    absorbing = qdt.Model(lambda r, p: -4700 / r**6, reduced_mass_u=42.456, short_range=qdt.ShortRange(0.5, 1.0))
    with pytest.raises(qdt.InputError, match="this Model absorbs"):
        qdt.fit(row(155.0), "s", potential=absorbing)


def test_the_tutorial_shows_what_its_fit_prints(tmp_path, monkeypatch):
    """This pins the manual's text to the product. It says nothing of whether the numbers are right."""
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    writing, shown = (re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1] for language in ("python", "text"))
    monkeypatch.chdir(tmp_path)
    exec(writing, {})
    result = qdt.fit("sheet.csv", "C6,a_singlet,a_triplet", model_error_G="auto")
    for printed, word in zip(repr(result).split(), shown.split(), strict=False):
        assert printed == word or float(printed) == pytest.approx(float(word), rel=1e-3)
