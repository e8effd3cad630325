"""Users' own potentials, on problems that pencil and paper can solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import COUPLED, SECH_MASS, SECH_RANGE, VDW_BETA, VDW_C6, VDW_MASS, sech_well, van_der_waals
from scipy import integrate, optimize, special

import jaxqdt as qdt
from jaxqdt.support.units import DALTON, MHZ, MICROKELVIN

MEAN_LENGTH = 0.4779888 * VDW_BETA


def length(system, **options):
    return qdt.scatter(system, 0.0, 0.0, **options).scattering_length_bohr.real


def vdw_length(wall, c6=VDW_C6):
    beta = (2 * VDW_MASS * c6) ** 0.25
    x = beta**2 / (2 * wall**2)
    return beta * special.gamma(0.75) / special.gamma(1.25) / 2 * special.jv(-0.25, x) / special.jv(0.25, x)


def sech_length(s):
    return SECH_RANGE * (np.euler_gamma + special.digamma(1 + s) - np.pi / 2 * np.tan(np.pi * s / 2))


def wavenumber(mass, energy_uK):
    return np.sqrt(2 * mass * MICROKELVIN * energy_uK)


@pytest.mark.parametrize("settings", [None, COUPLED])
def test_scattering_lengths(settings):
    assert length(van_der_waals(), settings=settings) == pytest.approx(vdw_length(20.0), rel=2e-5)
    assert length(sech_well(), settings=settings) == pytest.approx(sech_length(2.5), rel=1e-6)


@pytest.mark.core
def test_a_step_between_nodes():
    square = qdt.Model(
        lambda r, p: jnp.where(r < 10, -((p["q"] / 10) ** 2) / 1e3, 0.0),
        reduced_mass_u=500 / DALTON,
        params={"q": 1.2},
        joins_bohr=[10],
    )
    assert length(square) == pytest.approx(10 * (1 - np.tan(1.2) / 1.2), rel=1e-5)
    slope = jax.grad(lambda q: length(square.replace(q=q)))(1.2)
    assert slope == pytest.approx(10 * (np.tan(1.2) / 1.2**2 - 1 / (1.2 * np.cos(1.2) ** 2)), rel=1e-5)


def test_gradient_of_a_length():
    s = 2.5
    exact = SECH_RANGE * (special.polygamma(1, 1 + s) - (np.pi / 2 / np.cos(np.pi * s / 2)) ** 2)
    assert jax.grad(lambda s: length(sech_well().replace(s=s)))(s) == pytest.approx(exact, rel=1e-6)


def test_the_order_of_convergence_is_six():
    steps, errors = [], []
    for step in (0.23, 0.115):
        out = qdt.scatter(sech_well(40.5), 0.0, 0.0, settings=qdt.Settings(step=step, r_max_bohr=400))
        steps.append(dict(out.about)["steps"])
        # The grid starts at a hard wall of 1e-8 bohr, which adds that times (u'(0) / u'(infinity))^2 to a.
        slope_ratio = np.sqrt(np.pi) * special.gamma(21.25) / special.gamma(20.75) / np.cos(20.25 * np.pi)
        errors.append(abs(out.scattering_length_bohr.real - sech_length(40.5) - 1e-8 * slope_ratio**2))
    assert np.log(errors[0] / errors[1]) / np.log(steps[1] / steps[0]) == pytest.approx(6, abs=0.7)


@pytest.mark.slow
def test_levels_their_number_and_their_gradient():
    well = sech_well(5.5)

    def energies(s):
        return qdt.bound_levels(well.replace(s=s), depth_MHz=1e6).energy_MHz

    unit = 1 / (2 * SECH_MASS * SECH_RANGE**2) / MHZ
    kappa = np.array([2.5, 0.5])  # the level with 4.5 lies deeper than asked
    np.testing.assert_allclose(energies(5.5), -(kappa**2) * unit, rtol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(energies)(5.5), -2 * kappa * unit, rtol=1e-6)


def test_effective_range_of_the_van_der_waals_tail():
    x = MEAN_LENGTH / vdw_length(9.0)
    assert qdt.effective_range(van_der_waals(wall=9.0)) == pytest.approx(
        2.917919 * MEAN_LENGTH * (1 - 2 * x + 2 * x**2), rel=1e-3
    )


@pytest.mark.parametrize(("l", "ratio"), [(1, 2), (2, 1)])
def test_a_level_lies_at_threshold_at_the_universal_length(l, ratio):
    # The rule is for a wall deep inside the range, and so holds to (wall / beta)^2.
    walls = np.linspace(9.0, 9.1, 400)
    misses = np.array([vdw_length(wall) for wall in walls]) - ratio * MEAN_LENGTH
    i = np.flatnonzero((misses[:-1] < 0) & (misses[1:] > 0))[0]
    wall = optimize.brentq(lambda wall: vdw_length(wall) - ratio * MEAN_LENGTH, walls[i], walls[i + 1])

    def shallow_levels(wall):
        return len(qdt.bound_levels(van_der_waals(l, wall), depth_MHz=1.0))

    nudge = 0.02 * wall**3 / VDW_BETA**2  # 0.02 radians of phase
    assert (shallow_levels(wall - nudge), shallow_levels(wall + nudge)) == (1, 0)


@pytest.mark.parametrize("l", [2, 3, 6])
def test_tan_delta_keeps_its_relative_accuracy_under_the_barrier(l):
    energy = np.array([1e-6, 1e-4])
    born = 3 * np.pi / 32 * (wavenumber(VDW_MASS, energy) * VDW_BETA) ** 4 / np.prod(l + 0.5 + np.arange(-2, 3))
    np.testing.assert_allclose(qdt.scatter(van_der_waals(l), 0, energy).tan_delta, born, rtol=2e-3 if l == 2 else 1e-5)


@pytest.mark.parametrize("l", [1, 2])
def test_threshold_law_of_the_ion_atom_tail(l):
    model = qdt.ion_atom_model(l)
    mass = model._hamiltonian.mass
    law = (
        np.pi * wavenumber(mass, 1e-6) ** 2 * 2 * mass * model.params["C4"] / ((2 * l - 1) * (2 * l + 1) * (2 * l + 3))
    )
    assert qdt.scatter(model, 0, 1e-6).tan_delta == pytest.approx(law, rel=3e-3 if l == 1 else 1e-5)


def test_threshold_law_of_a_mixed_tail_with_r_to_the_minus_three():
    mixed = qdt.Model(
        lambda r, p: -2e-5 / r**3 - VDW_C6 / r**6, reduced_mass_u=VDW_MASS / DALTON, l=2, hard_wall_bohr=20.0
    )
    law = 2 * VDW_MASS * 2e-5 * wavenumber(VDW_MASS, 1e-4) / (2 * 2 * 3)
    assert qdt.scatter(mixed, 0, 1e-4).tan_delta == pytest.approx(law, rel=1e-4)


@pytest.mark.slow
def test_franck_condon_factor_of_a_free_wave_and_a_known_level():
    free = qdt.Model(lambda r, p: 1e-30 * jnp.exp(-r), reduced_mass_u=SECH_MASS / DALTON)
    well, energy = sech_well(3.5).hamiltonian.terms.radial_function, np.array([1e3, 1e6])
    found = qdt.franck_condon(free, lambda r: well(r, {"s": 3.5}), 0.0, energy, v=0)

    def level(r):
        return np.sinh(r / SECH_RANGE) / np.cosh(r / SECH_RANGE) ** 3.5

    norm = integrate.quad(lambda r: level(r) ** 2, 0, 300)[0]
    k = wavenumber(SECH_MASS, energy)
    overlap = np.array([integrate.quad(level, 0, 300, weight="sin", wvar=value)[0] for value in k])
    np.testing.assert_allclose(found.factor_per_MHz, 2 * SECH_MASS / (np.pi * k) * overlap**2 / norm * MHZ, rtol=1e-5)
    assert found.level_MHz * MHZ == pytest.approx(-(2.5**2) / (2 * SECH_MASS * SECH_RANGE**2), rel=1e-7)
    nearest = qdt.franck_condon(free, lambda r: well(r, {"s": 3.5}), near_MHz=-3e4)
    assert nearest.level_MHz == pytest.approx(found.level_MHz * (0.5 / 2.5) ** 2, rel=1e-6)


def test_a_table_of_points_stands_for_its_curve():
    r = np.geomspace(19, 600, 60)
    curve = qdt.tabulated_curve((r, -VDW_C6 / r**6))
    model = qdt.Model(lambda r, p: curve(r), reduced_mass_u=VDW_MASS / DALTON, hard_wall_bohr=20.0)
    assert length(model) == pytest.approx(vdw_length(20.0), rel=1e-4)


@pytest.mark.slow
def test_a_feature_that_the_grid_misses_is_refined_or_reported():
    def bumpy(r, p):
        return -VDW_C6 / r**6 - 1e-8 * jnp.exp(-(((r - 150) / 0.8) ** 2))

    model = qdt.Model(bumpy, reduced_mass_u=VDW_MASS / DALTON, hard_wall_bohr=20.0)

    def slopes(r, y):
        return [y[1], 2 * VDW_MASS * (-VDW_C6 / r**6 - 1e-8 * np.exp(-(((r - 150) / 0.8) ** 2))) * y[0]]

    y = [0, 1]
    for span, most in (((20, 200), 0.3), ((200, 1e5), np.inf)):
        y = integrate.solve_ivp(slopes, span, y, "DOP853", rtol=1e-11, atol=1e-13, max_step=most).y[:, -1]
    assert length(model) == pytest.approx(1e5 - y[0] / y[1], rel=2e-5)

    undeclared = qdt.Model(lambda r, p: jnp.where(r < 10, -1.44e-5, 0.0), reduced_mass_u=500 / DALTON)
    with pytest.warns(qdt.AccuracyWarning, match="joins_bohr"):
        length(undeclared)


def two_by_two(matrix):
    return qdt.scatter(qdt.Model(matrix, reduced_mass_u=40, thresholds_MHz=[0, 100], hard_wall_bohr=10))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: two_by_two(lambda r, p: jnp.array([[-1, 1], [2, -1]]) / r**6), "not symmetric"),
        (lambda: two_by_two(lambda r, p: -jnp.eye(3) / r**6), "Return a 2 x 2 matrix"),
        (lambda: two_by_two(lambda r, p: -jnp.eye(2) * jnp.sqrt(r - 30) / r**7), "not finite"),
        (lambda: two_by_two(lambda r, p: -jnp.eye(2) / r), "more slowly than r\\^-3"),
        (lambda: two_by_two(lambda r, p: -np.exp(-r) * np.eye(2)), "jax.numpy"),
        (lambda: two_by_two(lambda r, p: -p["C6"] * jnp.eye(2) / r**6), "not in params"),
        (lambda: qdt.scatter(qdt.Model(lambda r, p: -1 / r**6, reduced_mass_u=40)), "no inner wall"),
        (lambda: qdt.tabulated_curve(([1, 3, 2, 4, 5, 6, 7, 8], -np.ones(8))), "[Ss]ort"),
        (lambda: qdt.tabulated_curve(([1, 2, 3], -np.ones(3))), "8"),
        (
            lambda: qdt.tabulated_curve((np.arange(1, 11), (1 - np.exp(3 - np.arange(1, 11))) ** 2)),
            "dissociation limit",
        ),
        (lambda: qdt.effective_range(qdt.ion_atom_model()), "no effective range"),
    ],
)
@pytest.mark.core
def test_a_faulty_model_is_refused(make, message):
    with pytest.raises(qdt.InputError, match=message):
        make()
