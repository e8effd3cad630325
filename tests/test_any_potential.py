"""Potentials as papers print them, by both methods, against an ODE solver or another program."""

from math import factorial

import jax.numpy as jnp
import numpy as np
import pytest
from cases import COUPLED
from drawn_curves import FAMILIES, Well, draw_well, exp_six, gaussian, lennard_jones, tang_toennies

import jaxqdt as qdt
from jaxqdt.cli import quantities
from jaxqdt.support.units import ANGSTROM, INVERSE_CM, MHZ, MICROKELVIN

CM_IN_MHZ = 29979.2458


def twelve_six(r, p):
    return 400 * INVERSE_CM * ((ANGSTROM / r) ** 12 - (ANGSTROM / r) ** 6)


def helium(r, p):
    """The Tang-Toennies form, with model-recalled constants."""
    x = 2.523 * r
    total = 41.96 * jnp.exp(-x)
    for n, c in ((6, 1.461), (8, 14.11), (10, 183.6)):
        total -= (1 - jnp.exp(-x) * sum(x**k / factorial(k) for k in range(n + 1))) * c / r**n
    return total


def test_the_cross_check_on_a_12_6_wall():
    out = qdt.scatter(qdt.Model(twelve_six, reduced_mass_u=20.0), 0.0, [1e-3, 1e5], settings=COUPLED)
    assert out.scattering_length_bohr[0] == pytest.approx(7.493228, rel=1e-6)  # SciPy's DOP853
    assert out.tan_delta[1] == pytest.approx(-2.050297, rel=1e-5)


def test_damped_dispersion_as_printed():
    out = qdt.scatter(qdt.Model(helium, reduced_mass_u=2.001301), energy_uK=1e-6)
    assert out.scattering_length_bohr == pytest.approx(-801.037, rel=1e-5)  # SciPy's DOP853


@pytest.mark.slow
def test_franck_condon_takes_damped_dispersion():
    argon = Well(tang_toennies, 4.54e-4, 7.1, 19.98119, 0)
    ground = qdt.Model(argon.potential, reduced_mass_u=argon.mass_u)
    found = qdt.franck_condon(ground, lambda r: argon(r, jnp), v=5)
    assert [argon.levels_below(found.level_MHz * MHZ * (1 + step)) for step in (1e-6, -1e-6)] == [5, 6]


@pytest.mark.slow
def test_levels_down_to_the_bottom_of_two_coupled_wells():
    wells = qdt.Model(
        lambda r, p: twelve_six(r, p) * jnp.array([[1, 0.1], [0.1, 1]]),
        reduced_mass_u=20.0,
        thresholds_MHz=[0, 100 * CM_IN_MHZ],
    )
    levels = qdt.bound_levels(wells, depth_MHz=120 * CM_IN_MHZ).energy_MHz / CM_IN_MHZ
    np.testing.assert_allclose(levels, [-58.32609, -12.10803, -0.26112], atol=1e-5)  # BOUND


@pytest.mark.slow
def test_a_deep_level_at_high_l():
    well = qdt.Model(Well(lennard_jones, 1000 * INVERSE_CM, ANGSTROM, 0, 0).potential, reduced_mass_u=15.17186628, l=18)
    levels = qdt.bound_levels(well, depth_MHz=1e6).energy_MHz / CM_IN_MHZ
    np.testing.assert_allclose(levels, [-26.44716], atol=1e-5)  # LEVEL


@pytest.mark.slow
def test_each_level_of_a_well_with_no_wall_is_listed_once():
    well = Well(gaussian, 0.0022363, 4.0762, 4.1205, 0)
    model = qdt.Model(well.potential, reduced_mass_u=well.mass_u)
    assert len(qdt.bound_levels(model, depth_MHz=1.3 * well.depth / MHZ)) == well.levels_below(-1e-12)


def test_wavenumbers_are_a_unit_of_the_commands():
    kelvin = quantities.energy().number("1cm-1") / 1e6
    assert kelvin == pytest.approx(1.438777, rel=1e-6)
    assert quantities.energy().number("2.5 cm^-1") == pytest.approx(2.5e6 * kelvin)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 6])
def test_a_drawn_well_by_both_methods(seed):
    rng = np.random.default_rng(seed)
    well = draw_well(rng, (tuple(FAMILIES)[seed],), most_phase=40)
    model = qdt.Model(well.potential, reduced_mass_u=well.mass_u, l=well.l)
    k = rng.uniform(0.3, 3) * (1 + well.l) / well.reach
    energy = min(k**2 / (2 * well.mass), 1e9 * MICROKELVIN)
    for settings in (None, COUPLED):
        out = qdt.scatter(model, 0.0, energy / MICROKELVIN, settings=settings)
        assert abs(np.sin(out.phase_shift.real - well.phase_shift(energy))) < 2e-5


@pytest.mark.parametrize(
    ("potential", "mass_u", "energy_uK", "cause"),
    [
        (Well(exp_six, 1e-5, 6.0, 0.001, 0).potential, 0.001, 1e-3, "turns over at r = "),
        (lambda r, p: 0.01 * helium(r, p), 0.001, 1e-3, "rounding noise at r = "),
        (lambda r, p: twelve_six(r, p) - 1 / (r**2 + 4) ** 1.5, 200.0, 1e9, "kinetic energy"),
        (lambda r, p: 1e9 * twelve_six(r, p), 200.0, 1e-3, "too many levels"),
    ],
)
def test_a_refusal_names_its_cause(potential, mass_u, energy_uK, cause):
    with pytest.raises(qdt.InputError, match=cause):
        qdt.scatter(qdt.Model(potential, reduced_mass_u=mass_u), 0.0, energy_uK)
