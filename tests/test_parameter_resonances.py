"""Poles along a parameter, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SECH_MASS, SECH_RANGE, VDW_MASS, sech_well, van_der_waals
from scipy.optimize import brentq
from scipy.special import digamma, jv

import jaxqdt as qdt
from jaxqdt.errors import InputError
from jaxqdt.support.units import DALTON, MHZ


def sech_length(s):
    return SECH_RANGE * (digamma(s + 1) + np.euler_gamma - np.pi / 2 * np.tan(np.pi * s / 2))


def _well(r, p):
    return -p["depth_MHz"] * MHZ / jnp.cosh(jnp.minimum(r / p["range_bohr"], 300)) ** 2


def second_pole_MHz(range_bohr):
    return 3 * 4 / (2 * SECH_MASS * range_bohr**2) / MHZ


WELL = qdt.Model(_well, reduced_mass_u=SECH_MASS / DALTON, params={"depth_MHz": 7e5, "range_bohr": SECH_RANGE})
ALONG_DEPTH = {"depth_MHz": (7e5, 9e5)}


def test_the_poeschl_teller_well_has_a_pole_at_each_odd_s():
    found = qdt.resonances(sech_well(), along={"s": (0.8, 4.0)})
    np.testing.assert_allclose(found.s, [1, 3], rtol=1e-6)
    np.testing.assert_allclose(found.strength_bohr, -SECH_RANGE, rtol=1e-5)
    np.testing.assert_allclose(found.a_bg_bohr, SECH_RANGE * np.array([1, 11 / 6]), rtol=1e-5)
    assert np.isnan(found.gamma_inel).all()
    # The first pole's zero would be at s = 0, outside the range.
    assert np.isnan(found.zero[0]) and found.zero[1] == pytest.approx(brentq(sech_length, 2.1, 2.9), rel=1e-6)


@pytest.mark.slow
def test_an_exit_just_at_its_threshold_adds_no_pole():
    """The phase of its wave at r_m turns with the parameter, though it takes no flux."""
    terms = [(lambda r, p: -p["C6"] / r**6, np.eye(2)), (lambda r, p: 1e-12 * jnp.exp(-r / 5), 1 - np.eye(2))]
    options = {"reduced_mass_u": VDW_MASS / DALTON, "params": {"C6": 4700.0}, "hard_wall_bohr": 20.0}
    two_waves = qdt.Model(terms, l=[0, 2], thresholds_MHz=[0, 0], **options)
    s_waves, d_waves, both = (
        qdt.resonances(each, along={"C6": (3000, 6000)}).C6 for each in (van_der_waals(0), van_der_waals(2), two_waves)
    )
    assert len(s_waves) > 1 and both == pytest.approx(np.sort([*s_waves, *d_waves]), rel=1e-6)


def test_a_van_der_waals_tail_has_a_pole_at_each_zero_of_a_bessel_function():
    wall, c6 = 20.0, np.linspace(3000, 6000, 100)

    def bessel(c6):
        return jv(0.25, np.sqrt(2 * VDW_MASS * c6) / (2 * wall**2))

    exact = [brentq(bessel, *c6[i : i + 2]) for i in np.flatnonzero(np.diff(bessel(c6) > 0))]
    assert len(exact) == 4
    np.testing.assert_allclose(qdt.resonances(van_der_waals(), along={"C6": (3000, 6000)}).C6, exact, rtol=1e-6)


def test_the_columns_carry_the_parameters_name_and_unit():
    columns = qdt.resonances(WELL, along=ALONG_DEPTH).columns()
    assert list(columns)[:6] == [
        "depth_MHz",
        "width_MHz",
        "a_bg_bohr",
        "strength_bohr_MHz",
        "zero_MHz",
        "gamma_inel_MHz",
    ]
    assert columns["depth_MHz"] == pytest.approx([second_pole_MHz(SECH_RANGE)], rel=1e-6)
    assert not len(qdt.resonances(WELL, along={"depth_MHz": (7e5, 7.1e5)}).to_pandas())


@pytest.mark.slow
def test_a_pole_has_derivatives_in_the_other_parameters_and_none_in_its_own():
    def pole(params):
        return qdt.resonances(WELL.replace(**params), along=ALONG_DEPTH).position[0]

    slopes = jax.grad(pole)(WELL.params)
    assert slopes["range_bohr"] == pytest.approx(-2 * second_pole_MHz(SECH_RANGE) / SECH_RANGE, rel=1e-6)
    assert slopes["depth_MHz"] == 0


@pytest.mark.slow
def test_a_plan_follows_its_pole_under_jit_and_vmap_and_flags_it_when_the_grid_no_longer_serves():
    plan, ranges = qdt.plan(WELL, 0.0), np.array([9.7, 10.0, 10.4, 30.0])
    found = jax.jit(jax.vmap(lambda r: qdt.resonances(plan.replace(range_bohr=r), along=ALONG_DEPTH)))(ranges)
    assert found.ok[:, 0].tolist() == [True, True, True, False]
    np.testing.assert_allclose(found.depth_MHz[:, 0], np.append(second_pole_MHz(ranges[:3]), np.nan), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"along": {"depht_MHz": (1, 2)}}, "depth_MHz"),
        ({"along": {"depth_MHz": (2, 1)}}, "low < high"),
        ({"along": {"depth_MHz": (1, 2), "range_bohr": (1, 2)}}, "one parameter"),
        ({"along": ALONG_DEPTH, "field_G": (0, 1)}, "Give one field"),
        ({}, "exactly one range"),
    ],
)
def test_a_bad_range_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        qdt.resonances(WELL, **arguments)
