"""The integral of G^T dQ F against plain autodiff through the scans, and against differences on every boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_table import Way, as_function, assert_derivative, collision, row

import jaxqdt as qdt
from jaxqdt.support.units import DALTON
from jaxqdt.sweeps import sweep


def slope(function, x, direction):
    return np.asarray(jax.jvp(function, (x,), (direction,))[1])


def test_it_is_plain_autodiff_through_the_scans_and_the_sectors(monkeypatch):
    function, x, steps = as_function("scatter", Way(reverse=True, plan=False, spin_spin=True))

    def changes():
        """Of each result, over each input's step."""
        value, pull_back = jax.vjp(function, x)
        return np.array([pull_back(weights)[0] for weights in np.eye(len(value))]) * steps

    by_rule, asked = changes(), []
    monkeypatch.setattr(sweep, "rule_serves", lambda *_: asked.append(True))
    for ours, plain in zip(by_rule, changes(), strict=True):
        # The last bit of an input moves plain autodiff's own smallest changes by 2e-12 of the largest.
        np.testing.assert_allclose(ours, plain, rtol=1e-7, atol=2e-11 * np.abs(plain).max())
    assert asked


@pytest.mark.slow
def test_its_second_derivative_is_the_change_of_its_first():
    function, x, steps = as_function("scatter", Way(reverse=False, plan=False, spin_spin=False))
    assert_derivative(lambda x: jax.jvp(function, (x,), (steps,))[1], x, steps, reverse=False, tolerance=1e-5)


def test_it_is_plain_autodiff_through_the_r_matrix():
    model = collision(False).system

    def of(tangent):
        return lambda x: tangent(model.replace(C6=x[0], coupling=x[1], threshold_MHz=x[2]), x[3], x[4])

    _, x, steps = as_function("scatter", Way(reverse=False, plan=False, spin_spin=False))
    by_rule = slope(of(lambda *given: qdt.scatter(*given).tan_delta.real), x, steps)
    assert by_rule == pytest.approx(slope(of(lambda *given: qdt.matrices(*given).K[0, 0]), x, steps), rel=1e-8)


def well(r, depth=1.0):
    return depth * 1e-4 * ((10 / r) ** 12 - 2 * (10 / r) ** 6)


def built_inside(x):
    """A closure, a list of thresholds, the mass and the wall's radius."""
    return qdt.Model(
        lambda r, p: jnp.array([[1, 0.1], [0.1, 1]]) * well(r, x[0]),
        thresholds_MHz=[0.0, x[1]],
        reduced_mass_u=x[2],
        hard_wall_bohr=x[3],
    )


def absorbing(x):
    """A matrix, a threshold and both numbers of the short range."""
    mixing = (lambda r, p: 1e-5 * jnp.exp(-r / 10), lambda p: p["mixing"] * (1 - np.eye(2)))
    model = qdt.Model(
        [(lambda r, p: -2000 / r**6, np.eye(2)), mixing],
        params={"mixing": 0.1, "gap": -20.0},
        thresholds_MHz=lambda field, p: jnp.array([0.0, p["gap"]]),
        reduced_mass_u=20.0,
        short_range=qdt.ShortRange(0.3, 0.5),
    )
    return model.replace(mixing=x[0], gap=x[1], y=x[2], s=x[3])


def dipoles(x):
    """Sectors with a strong coupling, and a tail that couples the waves to one another."""
    options = {"statistics": "bosons", "lmax": 4, "short_range": qdt.ShortRange(x[2], 0.5)}
    return qdt.aligned_dipoles(reduced_mass_u=63.4, C6=x[0], dipole_D=x[1], **options)


def decaying(x):
    return qdt.Model(
        lambda r, p: jnp.array([[1, 0.1], [0.1, 1]]) * well(r, x[0]),
        thresholds_MHz=[0.0, x[1] - 0.5j * x[2]],
        reduced_mass_u=3.0,
    )


@pytest.mark.parametrize(
    ("build", "x", "reverse"),
    [
        (absorbing, [0.1, -20.0, 0.3, 0.5], True),
        pytest.param(built_inside, [1.0, -20.0, 3.0, 8.5], False, marks=pytest.mark.slow),
        pytest.param(dipoles, [16133.0, 0.1, 0.5], True, marks=pytest.mark.slow),
        pytest.param(decaying, [1.0, 50.0, 10.0], False, marks=pytest.mark.slow),
    ],
)
def test_every_number_of_a_model_reaches_the_rates(build, x, reverse):
    def rates(x):
        out = qdt.scatter(build(x), 0.0, 10.0)
        return row(out.scattering_length_bohr, out.k_el_cm3_s, out.k_inel_cm3_s, out.k_loss_cm3_s)

    # Each new model lays out its own grid, whose error enters the differences.
    assert_derivative(rates, x, 1e-3 * np.abs(x), reverse=reverse, tolerance=1e-4)


def test_a_fit_follows_a_parameter_of_a_terms_matrix():
    """The coupling of the two-channel model, moved from its radial function into its matrix."""
    model = collision(False).system
    terms = [
        (lambda r, p: p["C6"] / r**6 * ((p["sigma"] / r) ** 6 - 1), np.eye(2)),
        (lambda r, p: jnp.exp(-r), lambda p: p["coupling"] * (1 - np.eye(2))),
    ]
    in_terms = qdt.Model(
        terms,
        params=model.params,
        thresholds_MHz=lambda field, p: jnp.array([0.0, p["threshold_MHz"] + p["delta_mu_MHz_per_G"] * field]),
        reduced_mass_u=model.mass / DALTON,
    )
    before, after = (qdt.resonances(model.replace(coupling=c), (140, 180)).field_G[0] for c in (0.2, 0.2001))
    found = qdt.fit(qdt.Measurement("", "", before, 0.01), "coupling", potential=in_terms)
    assert found.values["coupling"] == pytest.approx(0.2, abs=1e-6)
    assert found.sigmas["coupling"] == pytest.approx(0.01 * 1e-4 / abs(after - before), rel=1e-3)


@pytest.mark.slow
def test_it_is_plain_autodiff_where_the_coupling_reaches_r_max_on_the_nodes(monkeypatch):
    """The energy's terms inside and beyond r_max nearly cancel, so that any slip between them would show."""
    tensor = np.array([[0.0, 0.4], [0.4, 0.3]])
    terms = [(lambda r, p: well(r), np.eye(2)), (lambda r, p: -p["C3"] / r**3, tensor)]
    model = qdt.Model(terms, params={"C3": 1e-3}, l=[2, 4], thresholds_MHz=[0, 0], reduced_mass_u=3.0)

    def tangent(x):
        return row(qdt.scatter(model.replace(C3=x[0]), 0.0, x[1], settings=qdt.Settings(green=True)).tan_delta)

    x = np.array([1e-3, 100.0])
    by_rule = jax.jacfwd(tangent)(x)
    monkeypatch.setattr(sweep, "rule_serves", lambda *_: False)
    np.testing.assert_allclose(by_rule, jax.jacfwd(tangent)(x), rtol=1e-7)
