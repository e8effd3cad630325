"""The short cuts that make large bases quick, each against the long way or a closed form."""

import jax
import numpy as np
import pytest

import jaxqdt as qdt
from jaxqdt.atoms.states import breit_rabi, breit_rabi_bend, parse_state
from jaxqdt.planning.layout import solver_for
from jaxqdt.propagation.weak_kick import weak_kick
from jaxqdt.support.fusion import stored
from jaxqdt.support.interpolation import Axis


@pytest.mark.parametrize(("exchange", "weak"), [(0.0, 1e-2), (5e-2, 1e-4)], ids=["far", "deep"])
def test_the_weak_kick_is_the_matrix_function_that_it_stands_for(exchange, weak):
    random, is_singlet = np.random.default_rng(0), np.arange(6) < 2
    spin_spin, thresholds = (part + part.T for part in random.uniform(-0.2, 0.2, (2, 6, 6)))
    matrices = np.stack([np.diag(1.0 * is_singlet), np.diag(1.0 - is_singlet), spin_spin, 6 * np.eye(6), np.eye(6)])
    terms = np.concatenate([matrices, [thresholds + np.eye(6)]])
    weights = np.array([-0.01 - exchange, -0.01, 1e-6, 1e-4, 1e-4, weak])
    slopes = weights * random.uniform(-0.1, 0.1, 6)

    values, vectors = np.linalg.eigh(np.tensordot(weights, terms, 1))
    slope = np.tensordot(slopes, terms, 1)
    exact = (vectors * (2 * np.cosh(np.sqrt(values + 0j)).real - 2)) @ vectors.T + slope @ slope / 240
    np.testing.assert_allclose(
        weak_kick(matrices, terms[-1])(weights[None], slopes[None])[0], exact, rtol=0, atol=2e-12
    )


@pytest.mark.parametrize("name", ["K41:1,-1", "K40:7/2,5/2", "Li6:1/2,1/2"])
def test_a_breit_rabi_energy_is_a_short_series_on_an_axis_with_its_bend(name):
    state, field = parse_state(name), np.linspace(0, 1000, 101)
    exact = breit_rabi([state], field)[0]

    def error(axis):
        return np.abs(axis.weights(field) @ breit_rabi([state], axis.nodes)[0] - exact).max() / np.ptp(exact)

    assert error(Axis(0, 1000, 14, breit_rabi_bend(state))) < 1e-10 < 1e-7 < error(Axis(0, 1000, 14))


@pytest.mark.core
def test_a_stored_array_keeps_its_value_and_its_derivatives():
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: stored(x**2) ** 2)))(np.array([1.0, 2.0]))
    assert slopes.tolist() == [4, 32]


@pytest.fixture(scope="module")
def thinned():
    pair = qdt.Pair("K40:9/2,-9/2", "Rb87:1,1", lmax=2, potential="KRb")
    solver = solver_for(pair, qdt.Settings(), (540.0, 550.0), (0.0, 0.0))
    assert len(solver.layout.thinning.dropped) > solver.size / 2
    return solver


def test_leaving_decayed_channels_behind_changes_neither_the_response_nor_the_count_of_levels(thinned):
    points = np.array([540.0, 550.0]), np.zeros(2)
    short, whole = (solver.respond(*points) for solver in (thinned, thinned.with_layout(thinning=None)))
    assert short.resolved.all() and short.levels_below.tolist() == whole.levels_below.tolist()
    np.testing.assert_allclose(short.denominator, whole.denominator, rtol=1e-6)
    np.testing.assert_allclose(short.amplitudes, whole.amplitudes, rtol=1e-6, atol=1e-6 * abs(whole.amplitudes).max())


def test_a_point_at_which_a_dropped_channel_has_not_decayed_is_flagged(thinned):
    thinning = thinned.layout.thinning
    demanding = thinned.with_layout(thinning=thinning._replace(least_kappa2=4 * thinning.least_kappa2))
    assert not demanding.respond(np.array([545.0]), np.zeros(1)).resolved.any()
