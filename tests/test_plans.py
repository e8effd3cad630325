"""Plans under jit, vmap and grad, against the plain calls that the reference tables check."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DIRECT, SECH_MASS, SECH_RANGE, rb85, sech_well

import jaxqdt as qdt
from jaxqdt.support.units import MHZ

POLES = [154.72494, 219.33564]  # from the reference table
MODEL = qdt.two_channel_rb85()
C6 = MODEL.params["C6"]


@pytest.fixture(scope="module")
def rubidium():
    return qdt.plan(rb85(), field_G=(1, 1000), energy_uK=(1e-3, 1e-3))


@pytest.fixture(scope="module")
def model():
    return qdt.plan(MODEL, field_G=(140, 180), energy_uK=(0.5, 2.0))


@pytest.mark.core
def test_a_jitted_sweep_serves_every_field_and_moves_nothing_from_the_host(rubidium):
    field = jnp.linspace(1, 1000, 200_000)
    sweep = jax.jit(lambda field: qdt.scatter(rubidium, field).scattering_length_bohr)
    with jax.transfer_guard("disallow"):
        length, eager = sweep(field), qdt.scatter(rubidium, field).scattering_length_bohr
    assert isinstance(eager, jax.Array) and np.isfinite(length).all()
    np.testing.assert_allclose(eager, length, rtol=1e-9)
    rows = np.array([0, 30_775, 43_711, 120_000, 199_999])
    direct = qdt.scatter(rb85(), np.asarray(field)[rows], settings=DIRECT).scattering_length_bohr
    # Two of the fields lie a few milligauss from a pole, where a microgauss counts for more than the accuracy.
    np.testing.assert_allclose(np.asarray(length)[rows[[0, 3, 4]]], direct[[0, 3, 4]], rtol=2e-6)
    np.testing.assert_allclose(np.asarray(length)[rows], direct, rtol=2e-4)


def test_points_outside_a_plan_are_flagged_but_the_threshold_is_served(rubidium):
    out = qdt.scatter(rubidium, np.array([0.5, 160.0, 1000.5]), np.array([0.0, 5e-4, 1e-3, 2e-3]))
    assert out.ok.tolist() == [[False] * 4, [True, False, True, False], [False] * 4]
    assert np.isnan(out.tan_delta).tolist() == (~np.asarray(out.ok)).tolist()
    at_threshold = qdt.scatter(rb85(), 160.0, 0.0).scattering_length_bohr
    assert out.scattering_length_bohr[1, 0] == pytest.approx(at_threshold, rel=1e-6)


def test_parameters_far_from_a_plan_are_flagged(rubidium):
    far = rubidium.replace(C6=10 * rubidium.params["C6"])
    assert not qdt.scatter(far, np.array([100.0, 200.0])).ok.any()
    assert not qdt.resonances(far, (100, 250)).ok.any()


def test_a_plan_returns_its_own_resonances_and_follows_them(rubidium):
    np.testing.assert_allclose(qdt.resonances(rubidium, (100, 250), 1e-3).field_G, POLES, atol=1e-3)
    c6 = rubidium.params["C6"] + 0.6  # moves the poles by more than a gauss
    followed, searched = (qdt.resonances(system.replace(C6=c6), (100, 250)) for system in (rubidium, rb85()))
    assert np.abs(searched.field_G - POLES).min() > 1
    for name in ("field_G", "strength_bohr_G", "zero_G", "delta_mu_MHz_per_G"):
        np.testing.assert_allclose(getattr(followed, name), getattr(searched, name), rtol=1e-6 + 1e-4 * ("mu" in name))
    with pytest.raises(qdt.InputError, match="outside the plan"):
        qdt.resonances(rubidium, (0, 250))


def test_a_plan_pickles_and_goes_where_its_system_goes(rubidium):
    copy = pickle.loads(pickle.dumps(rubidium.replace(C6=4711.0)))
    assert copy.params["C6"] == 4711 and copy.field_G == (1, 1000) and copy.channels == rb85().channels
    assert qdt.effective_range(copy, 160.0) == qdt.effective_range(rb85().replace(C6=4711.0), 160.0)
    with pytest.raises(qdt.InputError, match="not the plan's"):
        qdt.scatter(copy, 160.0, settings=DIRECT)


def test_a_flagged_point_has_no_derivative_and_spoils_no_other(rubidium):
    def length(field, index):
        return qdt.scatter(rubidium, field).scattering_length_bohr.real[index]

    field, slope = np.array([160.0, 1200.0]), jax.jit(jax.grad(length))
    expected = difference(lambda h: qdt.scatter(rb85(), 160 + h).scattering_length_bohr.real, 1e-3)
    assert slope(field, 0).tolist() == pytest.approx([expected, 0], rel=1e-5)
    assert np.isnan(slope(field, 1)[1])


def difference(function, step):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.slow
@pytest.mark.core
def test_optimised_gradients_of_a_planned_sweep_in_parameter_field_and_energy(model, optimising):
    field = np.linspace(160, 175, 200)

    def mean_length(system, x):
        return qdt.scatter(system.replace(C6=C6 + x[0]), field + x[1], 1 + x[2]).scattering_length_bohr.real.mean()

    gradient = jax.jit(jax.grad(lambda x: mean_length(model, x)))(np.zeros(3))
    expected = [difference(lambda h, unit=unit: mean_length(MODEL, h * unit), 1e-3) for unit in np.eye(3)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-4)


@pytest.mark.slow
def test_gradients_of_resonances_for_a_batch_of_parameters(model):
    def pole(system, c6):
        return qdt.resonances(system.replace(C6=c6), (140, 180)).field_G[0]

    values = C6 + np.array([-0.3, 0.2])
    poles, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda c6: pole(model, c6))))(values)
    np.testing.assert_allclose(poles, [pole(MODEL, c6) for c6 in values], atol=1e-5)
    assert slopes[1] == pytest.approx(difference(lambda h: pole(MODEL, values[1] + h), 1e-2), rel=1e-5)


@pytest.mark.slow
def test_an_array_of_parameters_is_one_batch(model):
    values = C6 + np.linspace(-0.2, 0.2, 50)
    found = qdt.resonances(model.replace(C6=values), (140, 180))
    assert found.field_G.shape == (50, 1) and found.ok.all()
    assert found.field_G[-1] == pytest.approx(qdt.resonances(MODEL.replace(C6=values[-1]), (140, 180)).field_G)


def test_the_slope_in_energy_of_a_plan_for_one_energy():
    single = qdt.plan(MODEL, (160, 160), (1.0, 1.0))

    def length(system, energy):
        return qdt.scatter(system, 160.0, energy).scattering_length_bohr.real

    expected = difference(lambda h: length(MODEL, 1 + h), 1e-3)
    assert jax.grad(lambda energy: length(single, energy))(1.0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_levels_under_jit_and_grad_have_their_closed_form():
    planned, unit = qdt.plan(sech_well(2.5), (0, 0)), 1 / (2 * SECH_MASS * SECH_RANGE**2 * MHZ)

    def energy(s):
        return qdt.bound_levels(planned.replace(s=s), 0.0, depth_MHz=4 * unit).energy_MHz[0]

    value, slope = jax.jit(jax.value_and_grad(energy))(2.52)
    assert (value, slope) == pytest.approx((-unit * 1.52**2, -2 * unit * 1.52), rel=1e-5)


@pytest.mark.slow
def test_levels_at_hidden_fields_fill_a_fixed_number_of_entries(model):
    fields = np.array([150.0, 165.0, 190.0])
    found = jax.jit(jax.vmap(lambda b: qdt.bound_levels(model, b, depth_MHz=50)))(fields)
    for i in (0, 1):
        expected = qdt.bound_levels(MODEL, fields[i], depth_MHz=50).energy_MHz
        np.testing.assert_allclose(found.energy_MHz[i][found.ok[i]], expected, rtol=1e-5)
    assert found.ok[1].any() and not found.ok[2].any() and np.isnan(found.energy_MHz[~found.ok]).all()


@pytest.mark.slow
def test_thermal_rates_under_jit_with_a_temperature_outside(model):
    rates = jax.jit(lambda b, t: qdt.thermal_rates(model, b, t))(np.array([160.0]), np.array([1.0, 3.0]))
    assert rates.ok.tolist() == [[True, False]] and np.isnan(rates.k_el_cm3_s[0, 1])
    expected = qdt.thermal_rates(MODEL, 160.0, 1.0).k_el_cm3_s
    assert rates.k_el_cm3_s[0, 0] == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_search_under_jit_asks_for_a_plan():
    with pytest.raises(qdt.InputError, match="jaxqdt.plan"):
        jax.jit(lambda c6: qdt.resonances(MODEL.replace(C6=c6), (140, 180)).field_G)(C6)
