"""Resonances and levels beyond the reference tables."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import COUPLED, rb85

import jaxqdt as qdt
from jaxqdt.roots.search import Samples, Search, find_roots
from jaxqdt.support.units import MHZ

POLE = 154.72494  # from the reference table


def roots_of(zeros, counted=True):
    zeros = np.array(zeros)

    def sample(_, x):
        count = (x[:, None] > zeros.real).sum(axis=1) if counted else None
        return Samples(
            np.exp(x / 50) * np.prod(x[:, None] - zeros, axis=1) + 0j, np.full(len(x), not zeros.imag.any()), count
        )

    return [root.position for root in find_roots(sample, [Search(0.0, 100.0)], 1e-6) if abs(root.position.imag) < 10]


@pytest.mark.parametrize("zeros", [[30, 30.00003, 80], [1e-4, 50, 100 - 1e-4], [40, 40], [25, 50, 75]])
def test_close_coincident_and_marginal_roots_are_all_found(zeros):
    np.testing.assert_allclose(roots_of(zeros), zeros, atol=1e-5)


def test_a_level_that_crosses_and_returns_is_found_though_the_count_does_not_change():
    np.testing.assert_allclose(roots_of([60, 60.01], counted=False), [60, 60.01], atol=1e-6)


def test_complex_roots_are_found_once():
    np.testing.assert_allclose(
        roots_of([20 + 1e-5j, 50 - 2j, 70 + 30j], counted=False), [20 + 1e-5j, 50 - 2j], atol=1e-6
    )


@pytest.mark.parametrize(
    ("limits", "count"),
    [
        ((POLE - 1e-3, 200), 1),
        ((100, POLE + 1e-3), 1),
        ((POLE + 1e-3, 200), 0),
        ((100, POLE - 1e-3), 0),
        ((160, 160), 0),
        ((0, 100), 0),
    ],
)
def test_ends_of_the_range(limits, count):
    found = qdt.resonances(rb85(), limits)
    assert len(found) == len(found.columns()["field_G"]) == count


def test_the_parameters_of_a_resonance_describe_the_scattering_near_it():
    pair = rb85()
    found = qdt.resonances(pair, (150, 160))
    detuning = np.array([-0.05, 0.02])
    a = qdt.scatter(pair, found.field_G[0] + detuning, 0.0).scattering_length_bohr.real
    np.testing.assert_allclose(a, found.a_bg_bohr[0] * (1 - found.width_G[0] / detuning), rtol=1e-6)
    assert found.zero_G[0] > 160
    assert qdt.scatter(pair, found.zero_G[0], 0.0).scattering_length_bohr == pytest.approx(0, abs=1e-3)
    assert found.label[0].endswith("n=-3")


def test_a_narrow_resonance_has_the_moment_and_effective_range_of_its_bare_level():
    model = qdt.two_channel_rb85().replace(coupling=0.002)
    found = qdt.resonances(model, (0, 300))
    assert found.delta_mu_MHz_per_G == pytest.approx([model.params["delta_mu_MHz_per_G"]])
    # At the pole, the tail's own effective range adds to -2 R*.
    mean_length = found.s_res * found.r_star_bohr
    assert qdt.effective_range(model, found.field_G) == pytest.approx(
        -2 * found.r_star_bohr + 2.917919 * mean_length, rel=1e-3
    )


def test_a_decaying_resonance_is_told_apart_and_describes_the_loss():
    pair = qdt.Pair("K39:1,1", "K39:1,-1", potential="K2")
    found = qdt.resonances(pair, (490, 510))
    i = found.a_res_bohr.argmax()
    field = found.field_G[i] + found.gamma_inel_G[i] * np.array([-0.5, 0, 0.5])
    loss = -qdt.scatter(pair, field, 0.0).scattering_length_bohr.imag
    np.testing.assert_allclose(loss, found.a_res_bohr[i] * np.array([0.5, 1, 0.5]), rtol=0.03)


@pytest.mark.slow
def test_a_range_that_holds_a_threshold_crossing():
    def three_wells(r, p):
        weak = 1e-3 * jnp.exp(-r)
        return 4700 / r**6 * ((10.075 / r) ** 6 - 1) * jnp.eye(3) + weak * jnp.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])

    # Channel 1 opens at 100 G. Each closed channel's levels are those of the entrance, raised by its threshold.
    model = qdt.Model(
        three_wells, reduced_mass_u=42.456, thresholds_MHz=lambda b, p: jnp.array([0, 300 - 3 * b, 420 - b])
    )
    single = qdt.Model(lambda r, p: three_wells(r, p)[0, 0], reduced_mass_u=42.456)
    (level,) = qdt.bound_levels(single, depth_MHz=500).energy_MHz
    found = qdt.resonances(model, (0, 300))
    np.testing.assert_allclose(found.field_G, [(300 + level) / 3, 420 + level], atol=0.02)
    assert np.isnan(found.gamma_inel_G[0]) and found.gamma_inel_G[1] > 0


@pytest.mark.slow
def test_the_cross_check_finds_the_same_resonances_and_levels():
    assert qdt.resonances(rb85(), (100, 250), settings=COUPLED).field_G == pytest.approx([POLE, 219.33564], abs=1e-3)
    found = qdt.bound_levels(rb85(), 160.0, depth_MHz=300, settings=COUPLED)
    assert found.energy_MHz == pytest.approx([-225.37932, -0.27024197], abs=3e-3)


def test_a_halo_of_100_hertz_is_universal():
    pair = rb85()
    a = 1 / np.sqrt(2 * pair._hamiltonian.mass * 1e-4 * MHZ) + qdt.effective_range(pair, 154.9) / 2
    (field,) = qdt.fields_where(pair, a, (150, 160))
    found = qdt.bound_levels(pair, field, depth_MHz=1, wavefunctions=True)
    assert found.energy_MHz == pytest.approx([-1e-4], rel=3e-4)
    density = found.weights_bohr * (found.wavefunctions[0] ** 2).sum(axis=1)
    assert density.sum() == pytest.approx(1)
    assert density @ found.r_bohr == pytest.approx(a / 2, rel=0.02)


def test_the_moment_of_a_level_is_the_slope_of_its_energy():
    found = qdt.bound_levels(rb85(), [169.99, 170.0, 170.01], depth_MHz=2000)
    below, _, above = found.energy_MHz.reshape(3, -1)
    np.testing.assert_allclose(found.moment_MHz_per_G[3:6], (above - below) / 0.02, rtol=1e-4)
    assert (found.closed_fraction[3:6] > 0.5).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("pair", "limits", "count"),
    [(rb85(), (100, 250), 2), (qdt.Pair("K39:1,1", "K39:1,-1", potential="K2"), (495, 510), None)],
)
def test_fields_where(pair, limits, count):
    fields = qdt.fields_where(pair, 100.0, limits)
    dense = qdt.scatter(pair, np.linspace(*limits, 200_001), 0.0).scattering_length_bohr.real
    assert len(fields) == (count or np.count_nonzero(np.diff(dense > 100))) > 0
    np.testing.assert_allclose(qdt.scatter(pair, fields, 0.0).scattering_length_bohr.real, 100, rtol=1e-3)
