"""The fast sweep against the direct path, parameter axes, thermal averages and devices."""

import jax
import numpy as np
import pytest
from cases import DIRECT, VDW_BETA, VDW_C6, VDW_MASS, mixture, rb85, rb87

import jaxqdt as qdt
from jaxqdt.solver.solver import Solver
from jaxqdt.support.units import BOHR_IN_CM, DALTON, MEAN_LENGTH, MHZ, MICROKELVIN, VELOCITY_IN_CM_S


@pytest.fixture
def propagations(monkeypatch):
    """Counts the points whose short range is propagated."""
    counts, original = [], Solver._outward

    def counting(self, points, **options):
        counts.append(len(points.kappa2))
        return original(self, points, **options)

    monkeypatch.setattr(Solver, "_outward", counting)
    return counts


def assert_fast_equals_direct(pair, field, energy, propagations, extra=(), draws=12):
    fast = qdt.scatter(pair, field, energy)
    assert 0 < sum(propagations) < 200
    rng = np.random.default_rng(1)
    rows = np.append(rng.integers(len(field), size=draws), np.array(extra, int))
    # With the same extremes, the two calculations share a grid and differ only by the interpolation.
    rows = np.append(rows, [field.argmin(), field.argmax()])
    columns = np.unique([energy.argmin(), rng.integers(len(energy)), energy.argmax()])
    direct = qdt.scatter(pair, field[rows], energy[columns], settings=DIRECT)
    np.testing.assert_allclose(fast.tan_delta[np.ix_(rows, columns)], direct.tan_delta, rtol=1e-5)
    loss = direct.loss_probability
    np.testing.assert_allclose(fast.loss_probability[np.ix_(rows, columns)], loss, rtol=1e-3, atol=1e-9 * loss.max())


@pytest.mark.core
def test_from_zero_field_across_broad_and_narrow_poles(propagations):
    field = np.linspace(0, 1000, 100_001)
    assert_fast_equals_direct(rb85(), field, np.array([1e-3]), propagations, extra=[0, 1, 15472, 21933, 21934])


@pytest.mark.slow
def test_field_by_energy_with_unsorted_axes(propagations):
    rng = np.random.default_rng(2)
    assert_fast_equals_direct(mixture(l=2), rng.uniform(415, 425, 300), 10 ** rng.uniform(-3, 2.5, 200), propagations)


@pytest.mark.slow
def test_across_thresholds(propagations):
    pair, field, energy = (
        qdt.Pair("K39:1,0", "K39:1,0", potential="K2"),
        np.linspace(-20, 30, 501),
        np.geomspace(3, 60, 60),
    )
    assert len(set((pair.thresholds_MHz(field) < energy[0] * MICROKELVIN / MHZ).sum(axis=1))) > 1
    assert_fast_equals_direct(pair, field, energy, propagations, extra=range(100, 400, 10))


def test_across_a_microgauss_resonance(propagations):
    pair = qdt.Pair("Rb85:2,2", "Rb85:2,2", potential="Rb2-unretarded", lmax=2)
    pole = qdt.resonances(pair, (160, 170), energy_uK=1e-3)
    assert abs(pole.width_G[0]) < 1e-6
    field = np.append(pole.field_G[0] + np.array([-3e-6, 2e-6, 1e-5]), np.linspace(160, 170, 2000))
    fast = qdt.scatter(pair, field).scattering_length_bohr[:4].real
    np.testing.assert_allclose(
        fast, qdt.scatter(pair, field[:4], settings=DIRECT).scattering_length_bohr.real, rtol=1e-3
    )
    np.testing.assert_allclose(
        fast[:3], pole.a_bg_bohr[0] - pole.strength_bohr_G[0] / (field[:3] - pole.field_G[0]), rtol=1e-2
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 40])
def test_parameters_as_a_batch_axis(count):
    c6, field = np.linspace(4705, 4715, count), np.array([100.0, 200.0, 300.0])
    out = qdt.scatter(rb87().replace(C6=c6), field)
    assert out.to_xarray()["a_re_bohr"].dims == ("C6", "field_G", "energy_uK")
    np.testing.assert_allclose(out.tan_delta[-1], qdt.scatter(rb87().replace(C6=c6[-1]), field).tan_delta, rtol=1e-8)


def test_another_number_of_points_or_another_parameter_compiles_nothing():
    qdt.scatter(rb85(), np.linspace(150, 170, 401))
    lowered = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: lowered.append("to_mlir" in name))
    qdt.scatter(rb85().replace(C6=4720), np.linspace(150, 170, 977))
    assert not any(lowered)
    jax.jit(lambda x: x + 1)(1.0)
    assert any(lowered)


def test_thermal_rates_agree_with_a_plain_sum_over_energy():
    pair, temperature = qdt.Pair("K39:1,1", "K39:1,-1", potential="K2"), 3.0
    x = np.geomspace(1e-7, 40, 600)
    out, rates = qdt.scatter(pair, 77.0, x * temperature), qdt.thermal_rates(pair, 77.0, temperature)
    for name in ("k_el_cm3_s", "k_inel_cm3_s"):
        expected = np.trapezoid(getattr(out, name) * 2 / np.sqrt(np.pi) * x**1.5 * np.exp(-x), np.log(x))
        assert getattr(rates, name) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.slow
def test_the_thermal_average_does_not_step_over_a_narrow_resonance():
    pair, temperature, energy = mixture(l=2), 1.0, 2.0
    field = qdt.resonances(pair, (420, 425), energy_uK=energy).field_G[0]
    near = np.append(-np.geomspace(1.9999, 1e-9, 3000), np.geomspace(1e-9, 40, 3000)) + energy
    out = qdt.scatter(pair, field, near, settings=None)
    assert np.ptp(near[out.T2 > 2]) < 0.01 * temperature
    x = near / temperature
    expected = np.trapezoid(out.k_el_cm3_s * 2 / np.sqrt(np.pi) * np.sqrt(x) * np.exp(-x), x)
    assert qdt.thermal_rates(pair, field, temperature).k_el_cm3_s == pytest.approx(expected, rel=1e-3, abs=0)


def absorbing(y):
    return qdt.Model(
        dispersion, reduced_mass_u=VDW_MASS / DALTON, params={"C6": VDW_C6}, short_range=qdt.ShortRange(y=y, s=0.5)
    )


def dispersion(r, p):
    return -p["C6"] / r**6


def test_a_sweep_holds_a_faint_absorption_to_its_own_size():
    energy = np.geomspace(1e-3, 1e4, 600)
    fast = qdt.scatter(absorbing(1e-8), 0.0, energy).absorption_probability
    direct = qdt.scatter(absorbing(1e-8), 0.0, energy[::-46], settings=DIRECT).absorption_probability
    assert 0 < direct.min() < 1e-9
    np.testing.assert_allclose(fast[::-46], direct, rtol=1e-4)


def test_the_thermal_rate_of_universal_loss():
    rates = qdt.thermal_rates(absorbing(1.0), 0.0, 1e-5)
    universal = 4 * np.pi * MEAN_LENGTH * VDW_BETA / VDW_MASS * BOHR_IN_CM**2 * VELOCITY_IN_CM_S
    assert rates.k_loss_cm3_s == pytest.approx(universal, rel=1e-3, abs=0) and rates.k_inel_cm3_s == 0
    assert list(rates.columns())[-2:] == ["ok", "k_loss_cm3_s"]


@pytest.mark.slow
def test_partial_waves_add_with_their_multiplicity():
    s, d = (qdt.thermal_rates(rb87(l=l), 10.0, 100.0).k_el_cm3_s for l in (0, 2))
    assert qdt.thermal_rates(rb87(), 10.0, 100.0, sum_to_l=3).k_el_cm3_s == pytest.approx(s + 5 * d, rel=1e-9, abs=0)


@pytest.mark.slow
def test_the_d_wave_triplet_comes_in_the_order_0_1_2():
    peaks = [qdt.resonances(mixture(l=2, ml=ml, lmax=2), (421, 423), energy_uK=25.0) for ml in (0, -1, -2)]
    fields = [peak.field_G[np.abs(peak.strength_bohr_G).argmax()] for peak in peaks]
    assert 421.5 < fields[0] < fields[1] < fields[2] < 422.5
