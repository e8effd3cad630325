"""The table of the long-range reflection matrix, against MOLSCAT and against matching every point on its own."""

from collections import Counter

import jax
import numpy as np
import pytest
from cases import DIRECT, column, rb85, reference_rows

import jaxqdt as qdt
from jaxqdt._runtime.batching import map_points
from jaxqdt.solver import solver as solver_module
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.tabulation import tabulated
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.sweeps import reflection_piece, reflection_table, round_trip
from jaxqdt.sweeps.branch_points import opening_fields
from jaxqdt.sweeps.reflection_solver import ReflectionSolver, with_reflection_table

ENERGY = 1e-3 * MICROKELVIN


def solver_of(pair, fields, energy=ENERGY):
    return tabulated(solver_for(pair, qdt.Settings(), fields, (energy, energy)), 200)


def amplitudes(solver, field):
    """tan(delta), the size of each exit's wave, and tan(delta) without the Green's function."""
    response = solver.respond(field, np.full(len(field), solver.domain.energies[0]))
    assert response.resolved.all()
    waves = response.amplitudes / response.denominator[:, None]
    return waves[:, solver.hamiltonian.entrance], abs(waves), np.divide(*response.uncorrected.T)


def assert_same(found, expected, tolerance):
    np.testing.assert_allclose(found[0], expected[0], rtol=tolerance)
    np.testing.assert_allclose(found[1], expected[1], rtol=0, atol=tolerance * np.sqrt(abs(expected[0]).max()))
    np.testing.assert_allclose(found[2], expected[2], rtol=tolerance)


@pytest.fixture
def work(monkeypatch):
    """Counts the points that each kernel is given."""
    counts = Counter()

    def counting(kernel, shared, points, cost, **options):
        counts[kernel.__name__] += len(jax.tree.leaves(points)[0])
        return map_points(kernel, shared, points, cost, **options)

    for module in (reflection_piece, round_trip, solver_module):
        monkeypatch.setattr(module, "map_points", counting)
    return counts


def assert_the_table_served(work):
    """Many more points were answered than were carried across the long range, and none was matched in the plain way."""
    assert work["round_trip"] > 3 * work["both_sides"] > 0
    assert all(name in ("round_trip", "both_sides") or "short" in name for name in work)


@pytest.fixture(scope="module")
def decaying():
    return solver_of(rb85(lmax=2), (1.0, 1000.0))


def test_a_reflection_matrix_of_its_own_gives_each_point_the_answer_of_the_plain_match(decaying):
    field, solver = np.array([1.0, 155.0, 700.0, 1000.0]), decaying.with_domain(table_axes=None)
    assert_same(amplitudes(ReflectionSolver(solver, "sweep", None), field), amplitudes(solver, field), 1e-9)


def test_a_table_serves_many_fields_from_few_nodes(decaying, work):
    field, quick = np.linspace(1, 1000, 700), with_reflection_table(decaying, "sweep")
    found = amplitudes(quick, field)
    assert 0 < work["both_sides"] < len(field) / 5
    assert_same([part[::100] for part in found], amplitudes(decaying, field[::100]), 1e-6)


def test_a_table_that_cannot_converge_costs_little_and_serves_nothing(decaying, monkeypatch, work):
    monkeypatch.setattr(reflection_table, "_ERROR", 0.0)
    field, quick = np.linspace(100, 400, 12), with_reflection_table(decaying, "sweep")
    assert_same(amplitudes(quick, field), amplitudes(decaying, field), 1e-6)
    assert not quick.reflections.pieces and len(field) < work["both_sides"] <= (3 + 1) * len(field)


@pytest.mark.slow
def test_a_dense_sweep_meets_the_rows_of_molscat(work):
    rows = [row for row in reference_rows("scattering") if (row["state_a"], row["lmax"]) == ("Rb85:2,-2", "2")]
    rows = [row for row in rows if row["state_b"] == row["state_a"] and row["energy_uK"] == rows[0]["energy_uK"]]
    field, expected = column(rows, "field_G"), column(rows, "tan_delta_re") + 1j * column(rows, "tan_delta_im")
    fields = np.concatenate([field, field + 1e-3, np.linspace(1, 1000, 2000)])
    swept = qdt.scatter(rb85(lmax=2), fields, float(rows[0]["energy_uK"])).tan_delta
    assert_the_table_served(work)
    found, change = swept[: len(rows)], swept[len(rows) : 2 * len(rows)] - swept[: len(rows)]
    assert (abs(found - expected) <= 1e-4 * abs(expected) + abs(change) + 1e-3 * column(rows, "k_per_bohr")).all()
    assert (abs(found.imag - expected.imag) <= 0.01 * expected.imag + abs(change.imag)).all()


def test_a_weak_loss_near_zero_field_is_right_to_its_own_size(work):
    low = np.array([0.015, 0.023, 0.2, 0.4])
    swept = qdt.scatter(rb85(lmax=2), np.concatenate([low, np.linspace(0, 0.5, 200), np.linspace(0, 1000, 2000)]))
    assert_the_table_served(work)
    direct = qdt.scatter(rb85(lmax=2), np.append(low, 1000), settings=DIRECT).loss_probability[:-1]
    assert direct.max() < 1e-7
    np.testing.assert_allclose(swept.loss_probability[:4], direct, rtol=1e-4)


@pytest.mark.slow
def test_a_plan_refills_its_table_for_an_array_of_parameters_inside_one_program(work):
    plan, field = qdt.plan(rb85(lmax=2), (300, 1000)), np.linspace(300, 1000, 701)
    c6 = plan.params["C6"] + np.array([-5.0, 3.0])
    work.clear()
    swept = jax.jit(lambda c6, field: qdt.scatter(plan.replace(C6=c6), field).tan_delta)(c6, field)
    assert_the_table_served(work)
    direct = qdt.scatter(rb85(lmax=2).replace(C6=c6), field[::350], settings=DIRECT).tan_delta
    assert np.isfinite(swept).all() and abs(direct[0] / direct[1] - 1).min() > 0.01
    np.testing.assert_allclose(swept[:, ::350], direct, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqdt.errors.BroadResonanceWarning")
def test_the_flux_that_interpolation_loses_is_not_taken_for_decay(work):
    quick = qdt.resonances(rb85(lmax=2), (1, 1000))
    assert work["round_trip"] > 3 * work["both_sides"] > 0
    slowest = np.nanargmin(quick.gamma_inel_G)
    field = quick.field_G[slowest]
    direct = qdt.resonances(rb85(lmax=2), (field - 0.01, field + 0.01), settings=DIRECT)
    assert direct.gamma_inel_G[0] < 1e-6
    assert quick.gamma_inel_G[slowest] == pytest.approx(direct.gamma_inel_G[0], rel=1e-3, abs=0)


@pytest.mark.slow
def test_a_table_with_dropped_channels_holds_on_both_sides_of_a_threshold_that_crosses_slowly(work):
    solver = solver_of(qdt.Pair("Rb87:1,1", "Na23:1,-1", lmax=2, potential="NaRb"), (0.6, 200.0))
    (opening,) = (field for field in opening_fields(solver, (0.6, 200.0), [ENERGY]) if 0.6 < field < 200)
    near = opening + np.array([-1e-2, -1e-5, -1e-8, 1e-8, 1e-5, 1e-2])
    field, quick = np.concatenate([near, np.geomspace(0.6, 200, 300)]), with_reflection_table(solver, "sweep")
    found = amplitudes(quick, field)
    assert solver.domain.dropping is not None and 0 < work["both_sides"] < 120
    assert_same([part[:12] for part in found], amplitudes(solver, field[:12]), 3e-6)
