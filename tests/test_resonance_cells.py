"""What is listed of a resonance does not depend on the range, and is converged or empty."""

import numpy as np
import pytest
from cases import COUPLED, rb85

import jaxqdt as qdt
from jaxqdt.support.units import MHZ

CELLS = ("field_G", "width_G", "a_bg_bohr", "zero_G", "delta_mu_MHz_per_G", "s_res", "gamma_inel_G", "a_res_bohr")


def assert_same_row(narrow, wide):
    (row,) = np.flatnonzero(np.abs(wide.field_G - narrow.field_G[0]) < 1e-4)
    for name in CELLS:
        np.testing.assert_allclose(getattr(narrow, name)[0], getattr(wide, name)[row], rtol=1e-3, err_msg=name)


def test_a_tiny_decay_width_and_the_labels_of_mixed_levels():
    narrow, wide = (qdt.resonances(rb85(lmax=2), limits) for limits in ((214.98, 215.38), (200, 300)))
    assert narrow.gamma_inel_G == pytest.approx([2.385e-8], rel=0.01)  # from MOLSCAT
    assert_same_row(narrow, wide)
    assert len(set(wide.label)) == len(wide) == 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqdt.errors.BroadResonanceWarning")
def test_a_resonance_that_decays_more_broadly_than_the_range():
    pair = qdt.Pair("K39:1,-1", "K39:1,-1", lmax=2, potential="K2")
    narrow = qdt.resonances(pair, (63.5, 63.7))
    assert narrow.field_G == pytest.approx([63.580], abs=1e-3) and narrow.gamma_inel_G[0] > 0.2
    assert_same_row(narrow, qdt.resonances(pair, (55, 120)))


def test_a_width_below_the_rounding_errors_is_left_empty():
    model = qdt.two_channel_rb85()
    strong, weak, lost = (qdt.resonances(model.replace(coupling=c), (0, 300)) for c in (2e-4, 2e-5, 2e-9))
    assert weak.width_G == pytest.approx(strong.width_G / 100, rel=3e-3)  # the golden rule
    assert lost.field_G == pytest.approx(weak.field_G, abs=1e-4)
    assert np.isnan([lost.width_G, lost.strength_bohr_G, lost.s_res, lost.r_star_bohr, lost.zero_G]).all()


@pytest.mark.filterwarnings("ignore::jaxqdt.errors.BroadResonanceWarning")
def test_strong_loss_gives_no_negative_strength_parameter():
    found = qdt.resonances(qdt.Pair("K39:a", "Rb87:g", potential="KRb"), (500, 600))
    (turned,) = found.strength_bohr_G * found.delta_mu_MHz_per_G
    assert turned < 0 and found.gamma_inel_G[0] > abs(found.width_G[0])  # so that R* would come out negative
    assert np.isnan([found.s_res, found.r_star_bohr]).all()


def test_weak_loss_leaves_the_strength_parameter():
    pair = qdt.Pair("K39:1,1", "K39:1,-1", potential="K2")
    found = qdt.resonances(pair, (490, 510))
    i = found.a_res_bohr.argmax()
    mean_length = 0.4779888 * (2 * pair.hamiltonian.mass * pair.params["C6"]) ** 0.25
    r_star = 1 / (2 * pair.hamiltonian.mass * found.strength_bohr_G[i] * found.delta_mu_MHz_per_G[i] * MHZ)
    assert found.gamma_inel_G[i] > 0 and found.s_res[i] == pytest.approx(mean_length / r_star) and r_star > 0


def test_a_pole_near_its_neighbours_zero_has_a_width_on_their_common_background():
    pair = qdt.Pair("K41:1,1", "Rb87:1,1")
    both, alone = qdt.resonances(pair, (1, 100)), qdt.resonances(pair, (70, 90))
    assert both.width_ok.tolist() == [True, False] and abs(both.width_G[1]) > 100
    # Tables give 37 G and 1.2 G on a background of 284 bohr (model-recalled).
    assert both.width_common_G == pytest.approx([37, 1.2], rel=0.05)
    assert both.a_common_bohr == pytest.approx([284, 284], rel=0.05)
    assert alone.width_common_G == pytest.approx(both.width_common_G[1:], rel=1e-4) and len(alone.label) == 1


def test_an_isolated_pole_has_one_width():
    found = qdt.resonances(rb85(), (150, 160))
    assert found.width_ok.all() and found.width_common_G == pytest.approx(found.width_G)


@pytest.mark.slow
def test_a_p_wave_level_reaches_threshold_with_the_slope_that_is_given():
    pair = qdt.Pair("K40:b", "K40:b", potential="K2")
    found = qdt.resonances(pair, (190, 210))
    (level,) = qdt.bound_levels(pair, found.field_G[0] - 1e-3, depth_MHz=0.01).energy_MHz
    assert found.slope_MHz_per_G == pytest.approx([-level / 1e-3], rel=0.01)
    assert found.delta_mu_MHz_per_G[0] > 2 * found.slope_MHz_per_G[0]


def test_thresholds_that_part_at_zero_field_give_no_roots():
    pair = qdt.Pair("K39:b", "K39:b", potential="K2")
    assert not len(qdt.fields_where(pair, 0.0, (0, 1))) and not len(qdt.resonances(pair, (0, 1)))


def test_the_cross_check_has_the_moment_of_its_own_energies():
    pair = qdt.Pair("Li6:a", "Li6:b", potential="Li2")
    found = qdt.bound_levels(pair, [699.9, 700.0, 700.1], depth_MHz=10, settings=COUPLED)
    assert found.moment_MHz_per_G[1] == pytest.approx(np.ptp(found.energy_MHz) / 0.2, rel=1e-4)


def test_wavefunctions_reach_far_and_come_on_given_radii():
    pair, energy = rb85(), 0.1
    out, scattered = qdt.wavefunction(pair, 156.0, energy), qdt.scatter(pair, 156.0, energy)
    k, far = scattered.k_per_bohr, out.r_bohr > 5000
    amplitude = np.sqrt(2 * pair.hamiltonian.mass / (np.pi * k))
    free = amplitude * np.sin(k * out.r_bohr[far] + scattered.phase_shift.real)
    assert out.r_bohr[-1] > 9e4 and out.weights_bohr.sum() == pytest.approx(np.ptp(out.r_bohr), rel=1e-4)
    np.testing.assert_allclose(out.components[far, pair.entrance], free, atol=1e-6 * amplitude)
    given = qdt.wavefunction(pair, 156.0, energy, r_bohr=np.append(1.0, out.r_bohr[5::50] * (1 + 1e-9)))
    np.testing.assert_allclose(given.components[1:], out.components[5::50], atol=1e-7 * amplitude)
    assert not given.components[0].any()
