"""The short cuts that make large bases quick, each against the long way or a closed form."""

import jax
import numpy as np
import pytest
from cases import rb85

import jaxqdt as qdt
from jaxqdt._runtime.fusion import stored
from jaxqdt.atoms.states import breit_rabi, breit_rabi_bend, parse_state
from jaxqdt.interpolation.axis import Axis
from jaxqdt.roots.search import Samples, Search, find_roots
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.propagation.numerov_expansion import expanded_numerov_matrix
from jaxqdt.solver.short_range_table import table_nodes
from jaxqdt.solver.tabulation import tabulated


@pytest.mark.parametrize(("exchange", "weak"), [(0.0, 1e-2), (5e-2, 1e-4)], ids=["far", "deep"])
def test_the_expanded_numerov_matrix_is_the_matrix_function_that_it_stands_for(exchange, weak):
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
        expanded_numerov_matrix(matrices, terms[-1], (0, 1))(weights[None], slopes[None])[0], exact, rtol=0, atol=2e-12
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
def with_dropping():
    pair = qdt.Pair("K40:9/2,-9/2", "Rb87:1,1", lmax=2, potential="KRb")
    solver = solver_for(pair, qdt.Settings(), (540.0, 550.0), (0.0, 0.0))
    assert len(solver.domain.dropping.dropped) > solver.size / 2
    return solver


@pytest.mark.slow
def test_leaving_decayed_channels_behind_changes_neither_the_response_nor_the_count_of_levels(with_dropping):
    points = np.array([540.0, 550.0]), np.zeros(2)
    short, whole = (solver.respond(*points) for solver in (with_dropping, with_dropping.with_domain(dropping=None)))
    assert short.resolved.all() and short.levels_below.tolist() == whole.levels_below.tolist()
    np.testing.assert_allclose(short.denominator, whole.denominator, rtol=1e-6)
    np.testing.assert_allclose(short.amplitudes, whole.amplitudes, rtol=1e-6, atol=1e-6 * abs(whole.amplitudes).max())


@pytest.mark.slow
def test_a_point_at_which_a_dropped_channel_has_not_decayed_is_flagged(with_dropping):
    dropping = with_dropping.domain.dropping
    demanding = with_dropping.with_domain(dropping=dropping._replace(least_kappa2=4 * dropping.least_kappa2))
    assert not demanding.respond(np.array([545.0]), np.zeros(1)).resolved.any()


def test_a_table_takes_out_the_turns_by_which_its_phase_has_slipped():
    solver = tabulated(solver_for(rb85(lmax=2), qdt.Settings(), (1.0, 1000.0), (0.0, 0.0)), 200)
    table = solver.table
    counted = solver.propagate(*table_nodes(table.axes))
    assert solver.steps_in_turn
    np.testing.assert_allclose(table.values.cayley, counted.cayley, rtol=0, atol=1e-9)

    turns = np.zeros(len(counted.phase))
    turns[[0, 5, 6]] = 1, -1, 2
    slipped = table._replace(values=counted._replace(phase=counted.phase + 2 * np.pi * turns))
    assert not slipped.serves(500.0, 0.0, 1e-3) and slipped.unwound().serves(500.0, 0.0, 1e-6)
    np.testing.assert_allclose(slipped.unwound().values.phase, counted.phase, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqdt.errors.PotentialWarning")
def test_a_lowest_state_loses_nothing_to_g_waves_at_threshold():
    pair = qdt.Pair("Cs133:3,3", "Cs133:3,3", lmax=4, potential="Cs2")
    assert abs(qdt.scatter(pair, [100.0, 150.0], 0.0).scattering_length_bohr.imag).max() < 1e-12


@pytest.mark.parametrize("turning", [4, 5])
def test_a_crowd_of_broad_roots_is_told_apart_under_a_phase_that_turns(turning):
    crowd = np.array([3 - 1.2j, 3.3 - 1.3j, 3.6 - 1.4j, 5 - 2j])

    def sample(_, x):
        values = np.prod((x[:, None] - crowd) / (x[:, None] + 1), axis=1) * np.exp(1j * turning * np.sqrt(x))
        return Samples(values, x < 0, None)

    roots = find_roots(sample, [Search(0.5, 18.0, branches=np.zeros(1), deepest=10.0)], 1e-3)
    assert [root.position for root in roots] == pytest.approx(crowd, abs=0.03)
