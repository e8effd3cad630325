"""The integral of G^T dQ F against plain autodiff through the scans, and against differences on every boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_table import Way, as_function, assert_derivative, collision, plain_autodiff, row

import jaxqdt as qdt
from jaxqdt._runtime import batching
from jaxqdt._runtime.derivative_kernels import reverse_mode
from jaxqdt.fitting.problem import Problem
from jaxqdt.solver.preparation import solver_for
from jaxqdt.support.units import DALTON, MICROKELVIN


def slope(function, x, direction):
    return np.asarray(jax.jvp(function, (x,), (direction,))[1])


@pytest.mark.slow
def test_it_is_plain_autodiff_through_the_scans_and_the_sectors():
    function, x, steps = as_function("scatter", Way(reverse=True, plan=False, spin_spin=True))

    def changes():
        """Of each result, over each input's step."""
        value, pull_back = jax.vjp(function, x)
        return np.array([pull_back(weights)[0] for weights in np.eye(len(value))]) * steps

    with plain_autodiff():
        expected = changes()
    for ours, plain in zip(changes(), expected, strict=True):
        # The grid's own error in the smallest changes, those with spin_orbit, is ten times this floor.
        np.testing.assert_allclose(ours, plain, rtol=1e-7, atol=2e-10 * np.abs(plain).max())


def test_scatter_the_roots_and_a_fit_move_a_pole_as_plain_autodiff_does():
    model, window, steps = collision(False).system, collision(False).window, collision(False).steps
    x, direction = np.array([model.params[name] for name in steps]), np.array(list(steps.values()))

    def moved(x):
        return model.replace(**dict(zip(steps, x, strict=True)))

    def pole(x):
        return qdt.resonances(moved(x), window).field_G[0]

    def inverse_length(x):
        return (1 / qdt.scatter(moved(x[1:]), x[0], 0.0).scattering_length_bohr).real

    with plain_autodiff():
        expected = slope(pole, x, direction)
    assert slope(pole, x, direction) == pytest.approx(expected, rel=1e-7)

    beside = np.append(pole(x) + 1e-6, x)
    in_parameters, in_field = (
        slope(inverse_length, beside, d) for d in (np.append(0, direction), np.eye(len(beside))[0])
    )
    assert -in_parameters / in_field == pytest.approx(expected, rel=1e-6)

    # A fit has a grid of its own, with the coupling beyond r_m on it.
    state = Problem(qdt.Measurement("", "", pole(x), 0.01), list(steps), potential=model).first_state()
    assert state.position_slopes[0] @ direction == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_it_is_plain_autodiff_for_y_at_r_m_in_a_large_basis():
    """Its waves are summed a few blocks at a time, with Numerov's matrix expanded."""
    pair = qdt.Pair("Li6:1", "Li6:2", lmax=2, potential="Li2")
    solver = solver_for(pair, qdt.Settings(), (800, 800), (0, MICROKELVIN))
    assert solver.expands_numerov_matrix

    def inside(x):
        found = solver.with_system(pair.replace(C6=x[0], wall_singlet=x[1])).propagate(x[2:3], MICROKELVIN * x[3:])
        return row(found.cayley)

    x = np.array([pair.params["C6"], 0.0, 800.0, 0.7])
    with plain_autodiff():
        expected = [slope(inside, x, direction) for direction in np.eye(len(x))]
    for direction, plain in zip(np.eye(len(x)), expected, strict=True):
        np.testing.assert_allclose(slope(inside, x, direction), plain, rtol=0, atol=1e-7 * np.abs(plain).max())


@pytest.mark.slow
def test_reverse_mode_differentiates_no_kernel_whose_result_is_not_used(monkeypatch):
    """A pole's position needs nothing of its level's wavefunction, but R* does."""
    function, x, _ = as_function("resonances", Way(reverse=True, plan=False, spin_spin=True))
    _, pull_back = jax.vjp(function, x)
    differentiated, compiled = [], batching.compiled

    def listing(program, static, arguments):
        differentiated.append(dict(static[1])["of"][0].__name__ if static[0] is reverse_mode else None)
        return compiled(program, static, arguments)

    monkeypatch.setattr(batching, "compiled", listing)
    position, *_, r_star = np.eye(4)
    pull_back(position)
    assert "short_range" in differentiated and "outer_integrals" not in differentiated
    pull_back(r_star)
    assert "outer_integrals" in differentiated


@pytest.mark.slow
def test_jacobians_and_second_derivatives_of_a_root():
    model, window = collision(False).system, collision(False).window

    def pole(x):
        return qdt.fields_where(model.replace(C6=x[0], coupling=x[1]), 100.0, window)

    x, steps = np.array([model.params["C6"], model.params["coupling"]]), np.array([1e-2, 1e-4])
    change = slope(pole, x, steps)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(pole)(x) @ steps, change, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(jax.linearize(pole, x)[1])(steps), change, rtol=1e-9)
    for first in (lambda x: jax.jvp(pole, (x,), (steps,))[1], jax.grad(lambda x: pole(x)[0])):
        assert_derivative(first, x, steps, reverse=False, tolerance=1e-5)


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
    with plain_autodiff():
        expected = slope(of(lambda *given: qdt.matrices(*given).K[0, 0]), x, steps)
    assert by_rule == pytest.approx(expected, rel=1e-8)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "x", "reverse"),
    [
        (absorbing, [0.1, -20.0, 0.3, 0.5], True),
        (built_inside, [1.0, -20.0, 3.0, 8.5], False),
        (dipoles, [16133.0, 0.1, 0.5], True),
        (decaying, [1.0, 50.0, 10.0], False),
    ],
)
def test_every_number_of_a_model_reaches_the_rates(build, x, reverse):
    def rates(x):
        out = qdt.scatter(build(x), 0.0, 10.0)
        return row(out.scattering_length_bohr, out.k_el_cm3_s, out.k_inel_cm3_s, out.k_loss_cm3_s)

    # Each new model lays out its own grid, whose error enters the differences.
    assert_derivative(rates, x, 1e-3 * np.abs(x), reverse=reverse, tolerance=1e-4)


@pytest.mark.slow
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
def test_it_is_plain_autodiff_where_the_coupling_reaches_r_max_on_the_nodes():
    """The energy's terms inside and beyond r_max nearly cancel, so that any slip between them would show."""
    tensor = np.array([[0.0, 0.4], [0.4, 0.3]])
    terms = [(lambda r, p: well(r), np.eye(2)), (lambda r, p: -p["C3"] / r**3, tensor)]
    model = qdt.Model(terms, params={"C3": 1e-3}, l=[2, 4], thresholds_MHz=[0, 0], reduced_mass_u=3.0)

    def tangent(x):
        return row(qdt.scatter(model.replace(C3=x[0]), 0.0, x[1], settings=qdt.Settings(green=True)).tan_delta)

    x = np.array([1e-3, 100.0])
    with plain_autodiff():
        expected = jax.jacfwd(tangent)(x)
    np.testing.assert_allclose(jax.jacfwd(tangent)(x), expected, rtol=1e-7)
