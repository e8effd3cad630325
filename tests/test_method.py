"""What the theory guarantees, on real pairs."""

import jax
import numpy as np
import pytest
from cases import COUPLED, column, mixture, rb85, reference_rows
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqdt as qdt
from jaxqdt.solver.propagation.numerov import numerov_matrix
from jaxqdt.solver.propagation.wronskian import step_inward
from jaxqdt.support.units import BOHR_IN_CM, MICROKELVIN


def lossy():
    return qdt.Pair("K39:1,1", "K39:1,-1", potential="K2")


def test_psi_solves_the_equation_and_keeps_its_wronskian_through_the_nodes_of_phi():
    step = np.pi / 16  # so that nodes of phi fall exactly on grid points

    def wave(function, n):
        return np.array([function(step * n), function(step * (n + 1)) - function(step * n)])

    pair = (wave(np.sin, 400), wave(np.cos, 400) / np.sin(step))
    _, (phi, psi) = jax.lax.scan(
        lambda pair, _: (step_inward(pair, numerov_matrix(-(step**2), 0.0)),) * 2, pair, length=400
    )
    np.testing.assert_allclose(phi[:, 1] * psi[:, 0] - psi[:, 1] * phi[:, 0], 1, rtol=1e-12)
    np.testing.assert_allclose(psi[:, 0] * np.sin(step), np.cos(step * np.arange(399, -1, -1)), atol=1e-9)


def test_k_and_s_follow_from_r_by_the_formulas_of_the_paper():
    out = qdt.matrices(lossy(), 50.0, 1.0, settings=qdt.Settings(green=False))
    o, c = out.is_open, ~out.is_open
    r_oo, r_oc, r_co, r_cc = (out.R[np.ix_(i, j)] for i in (o, c) for j in (o, c))
    k = r_oo + r_oc @ np.linalg.solve(np.eye(c.sum()) - r_cc, r_co)
    assert o.sum() == 2
    np.testing.assert_allclose(out.R, out.R.T, atol=1e-9)
    np.testing.assert_allclose(out.K[np.ix_(o, o)], k, rtol=1e-8)
    np.testing.assert_allclose(out.S[np.ix_(o, o)], np.linalg.solve(np.eye(2) - 1j * k, np.eye(2) + 1j * k), atol=1e-10)


def test_observables_follow_from_s():
    pair = lossy()
    out, full = qdt.scatter(pair, 77.7, 0.1), qdt.matrices(pair, 77.7, 0.1)
    s = full.S[pair.entrance, pair.entrance]
    area = np.pi * (BOHR_IN_CM / out.k_per_bohr) ** 2
    assert out.tan_delta == pytest.approx(1j * (1 - s) / (1 + s), rel=1e-8)
    assert np.exp(2j * out.phase_shift) == pytest.approx(s, rel=1e-9)
    assert pytest.approx(abs(1 - s) ** 2, rel=1e-8) == out.T2
    assert out.sigma_inel_cm2 == pytest.approx(area * (1 - abs(s) ** 2), rel=1e-7, abs=0)
    assert full.rate_cm3_s.sum() == pytest.approx(out.k_el_cm3_s + out.k_inel_cm3_s, rel=1e-7, abs=0)
    assert out.scattering_length_bohr.imag < 0


@pytest.mark.parametrize(("pair", "factor"), [(rb85(), 8), (mixture(), 4)])
def test_cross_section_at_threshold_counts_identical_atoms_twice(pair, factor):
    out = qdt.scatter(pair, 100.0, 0.0)
    assert out.sigma_el_cm2 == pytest.approx(
        factor * np.pi * (out.scattering_length_bohr.real * BOHR_IN_CM) ** 2, rel=1e-9, abs=0
    )


def test_the_matching_radius_does_not_matter():
    found = [
        qdt.scatter(rb85(), 160.0, settings=qdt.Settings(r_match_bohr=r)).tan_delta
        for r in (None, 42.0, 55.0, "antinode")
    ]
    np.testing.assert_allclose(found, found[0], rtol=2e-6)


def test_the_greens_function_repairs_a_short_matching_radius():
    row = next(row for row in reference_rows("scattering") if (row["field_G"], row["energy_uK"]) == ("160", "1"))
    expected = column([row], "tan_delta_re")[0]
    without, repaired = (
        qdt.scatter(rb85(), 160.0, 1.0, settings=qdt.Settings(r_match_bohr=22.0, green=on)) for on in (False, None)
    )
    assert abs(repaired.tan_delta - expected) < abs(without.tan_delta - expected) / 100
    assert repaired.green_shift == pytest.approx(abs(without.tan_delta / repaired.tan_delta - 1), rel=1e-4)
    assert without.green_shift == 0


@pytest.mark.core
def test_batched_equals_looped_and_compiled():
    pair, field, energy = rb85(), np.array([150.0, 170.0, 160.0]), np.array([0.1, 1.0])
    batched = qdt.scatter(pair, field, energy).tan_delta
    np.testing.assert_allclose(batched, [[qdt.scatter(pair, b, e).tan_delta for e in energy] for b in field], rtol=3e-6)

    traces = []

    @jax.jit
    def compiled(pair, field):
        traces.append(field)
        return jax.vmap(lambda b: qdt.scatter(pair, b, energy))(field)

    np.testing.assert_allclose(compiled(pair, field).tan_delta, batched, rtol=1e-6)
    changed = pair.replace(C6=4711.0)
    np.testing.assert_allclose(
        compiled(changed, field).tan_delta, qdt.scatter(changed, field, energy).tan_delta, rtol=1e-6
    )
    assert len(traces) == 1

    outside = compiled(pair, np.array([150.0, np.nan, 5000.0]))
    assert outside.ok.tolist() == [[True] * 2, [False] * 2, [False] * 2]
    assert np.isnan(outside.tan_delta[1:]).all()
    np.testing.assert_allclose(outside.tan_delta[0], batched[0], rtol=1e-6)
    assert not compiled(pair.replace(C6=47000.0), field).ok.any()


@pytest.mark.slow
def test_no_function_answers_outside_the_range_that_a_compiled_grid_serves():
    model = qdt.two_channel_rb85()

    @jax.jit
    def outputs(field):
        full, wave = qdt.matrices(model, field, 1.0), qdt.wavefunction(model, field, 1.0)
        return full.K[:, 0, 0], wave.closed_fraction, qdt.effective_range(model, field)

    assert np.isnan(outputs(np.array([160.0, -5000.0]))).tolist() == [[False, True]] * 3


def test_a_negative_field_is_the_reversed_field():
    reversed_states = qdt.Pair("Rb85:2,2", "Rb85:2,2", potential="Rb2-unretarded")
    assert qdt.scatter(reversed_states, -160.0).tan_delta == pytest.approx(
        qdt.scatter(rb85(), 160.0).tan_delta, rel=1e-6
    )


def test_channels_that_nothing_couples():
    both_triplet = qdt.Pair("Rb87:2,2", "Rb87:2,1", potential="Rb2-unretarded")
    assert qdt.scatter(both_triplet, [1.0, 1000.0], 0.0).scattering_length_bohr == pytest.approx(98.8454, abs=1e-3)


@pytest.mark.slow
def test_a_subset_of_channels():
    stretched_only = qdt.Pair("Rb87:2,2", "Rb87:2,2", potential="Rb2-unretarded", keep=[])
    assert qdt.scatter(stretched_only, 5.0, 0.0).scattering_length_bohr == pytest.approx(98.8454, abs=1e-3)
    subset = rb85(keep=[("Rb85:3,-2", "Rb85:2,-2")])
    assert len(subset.channels) == 2
    assert qdt.scatter(subset, 160.0).tan_delta == pytest.approx(
        qdt.scatter(subset, 160.0, settings=COUPLED).tan_delta, rel=1e-5
    )


def test_wavefunction_solves_the_coupled_equations_and_is_energy_normalised():
    pair, field, energy = rb85(), 156.0, 100.0
    hamiltonian, out = pair._hamiltonian, qdt.wavefunction(pair, field, energy)
    r, u = out.r_bohr, out.components
    rotation, thresholds = hamiltonian.asymptote(pair.params, np.array(field))
    w = rotation.T @ np.tensordot(hamiltonian.radial(pair.params, r), hamiltonian.couplings, 1) @ rotation
    expected = 2 * hamiltonian.mass * (np.einsum("nij,nj->ni", w, u) + (thresholds - energy * MICROKELVIN) * u)

    # Seven-point second derivatives, from the tail's start through r_m and out. A step at r_m would show in them.
    nodes = np.flatnonzero((r > 22) & (r < 150))
    offsets = r[nodes[:, None] + np.arange(-3, 4)] - r[nodes, None]
    weights = 2 * np.linalg.inv(offsets[..., None] ** np.arange(7))[:, 2]
    curvature = np.einsum("nk,nki->ni", weights, u[nodes[:, None] + np.arange(-3, 4)])
    assert r[nodes[0]] < dict(out.about)["r_match_bohr"] < r[nodes[-1]]
    np.testing.assert_allclose(curvature, expected[nodes], atol=1e-5 * np.abs(expected[nodes]).max())

    scattered = qdt.scatter(pair, field, energy)
    k, far = scattered.k_per_bohr, r > 1400
    free = np.sqrt(2 * hamiltonian.mass / (np.pi * k)) * np.sin(k * r[far] + scattered.phase_shift.real)
    np.testing.assert_allclose(u[far, pair.entrance], free, atol=1e-4 * np.abs(free).max())


@pytest.mark.slow
def test_wavefunctions_of_the_two_methods_agree():
    from scipy.interpolate import make_interp_spline

    ours, other = qdt.wavefunction(lossy(), 77.7, 1.0), qdt.wavefunction(lossy(), 77.7, 1.0, settings=COUPLED)
    interpolated = make_interp_spline(ours.r_bohr, ours.components, k=7)(other.r_bohr)
    np.testing.assert_allclose(
        interpolated, other.components, atol=1e-5 * np.abs(other.components[other.r_bohr < 100]).max()
    )
    assert ours.closed_per_MHz == pytest.approx(other.closed_per_MHz, rel=0.01)


def test_the_closed_channel_holds_one_state_across_a_narrow_resonance():
    model = qdt.two_channel_rb85().replace(coupling=0.002)
    pole = qdt.resonances(model, (0, 300), energy_uK=10.0)
    out = qdt.wavefunction(model, pole.field_G[0], 10.0)
    k = qdt.scatter(model, 0, 10.0).k_per_bohr
    # At the peak of a Lorentzian of unit area the density is 2 / (pi width), and the background phase tilts it.
    background = qdt.scatter(model, pole.field_G[0] + 10, 10.0).tan_delta.real
    width_MHz = 2 * k * abs(pole.strength_bohr_G[0] * pole.delta_mu_MHz_per_G[0]) / (1 + background**2)
    assert out.closed_per_MHz == pytest.approx(2 / (np.pi * width_MHz) / (1 + background**2), rel=2e-3)
    assert 0.99 < out.closed_fraction <= 1


# Few channels, so that the draws need few compilations. The last two pairs can lose flux.
PAIRS = [
    ("Li6:a", "Li6:c"),
    ("Li7:b", "Li7:h"),
    ("Na23:c", "Na23:d"),
    ("K40:b", "K40:c"),
    ("K39:h", "Rb87:g"),
    ("Cs133:p", "Na23:a"),
]


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    states=st.sampled_from(PAIRS),
    l=st.integers(0, 2),
    field=st.just(0.0) | st.floats(0, 2000),
    exponent=st.floats(-6, 6),
)
def test_any_collision_is_unitary_symmetric_and_agrees_with_the_cross_check(states, l, field, exponent):
    pair, energy = qdt.Pair(*states, l=l), 10.0**exponent
    out = qdt.matrices(pair, field, energy)
    s = out.S[np.ix_(out.is_open, out.is_open)]
    assert out.ok and np.isfinite(out.R).all()
    np.testing.assert_allclose(s @ s.conj().T, np.eye(len(s)), atol=1e-9)
    np.testing.assert_allclose(s, s.T, atol=1e-9)
    elastic = out.T[pair.entrance, pair.entrance]
    swapped = qdt.Pair(*states[::-1], l=l)
    assert qdt.matrices(swapped, field, energy).T[swapped.entrance, swapped.entrance] == pytest.approx(
        elastic, rel=1e-7, abs=0
    )
    other = qdt.scatter(pair, field, energy, settings=COUPLED).tan_delta
    assert -2j * other / (1 - 1j * other) == pytest.approx(elastic, rel=1e-4, abs=0)
