"""Autodiff against central differences, forward against reverse, and lowering for CUDA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DIRECT, rb85

import jaxqdt as qdt

MODEL = qdt.two_channel_rb85()
NAMES = ("C6", "coupling", "threshold_MHz")


def central_differences(function, x, steps):
    """Of fourth order, with one column for each input."""
    columns = []
    for step in np.diag(steps):
        near, far = (function(x + n * step) - function(x - n * step) for n in (1, 2))
        columns.append((8 * near - far) / (12 * step.sum()))
    return np.stack(columns, axis=-1)


def assert_differentiable(function, x, steps, *, reverse=True):
    x = np.array(x, float)
    forward, expected = np.asarray(jax.jacfwd(function)(x)), central_differences(function, x, steps)
    # Each output's derivatives are compared over one step, so that one which vanishes is measured against the rest.
    scale = np.abs(expected * steps).max(axis=-1, keepdims=True)
    np.testing.assert_allclose(forward * steps / scale, expected * steps / scale, atol=1e-6)
    if reverse:
        weights = np.cos(np.arange(len(forward))) / scale[:, 0]
        backward = jax.grad(lambda x: function(x) @ weights)(x)
        np.testing.assert_allclose(backward * steps, weights @ forward * steps, atol=1e-8)


def stack(*values):
    return jnp.concatenate([jnp.ravel(value) for value in values])


def model_at(x):
    return MODEL.replace(**dict(zip(NAMES, x[:3], strict=True)))


START, STEPS = [MODEL.params[name] for name in NAMES], [1e-3, 1e-4, 0.03]


def test_scattering_in_parameters_field_and_energy():
    pair = qdt.Pair("K39:1,1", "K39:1,-1", potential="K2")

    def observables(x):
        out = qdt.scatter(pair.replace(C6=x[0], wall_triplet=x[1]), x[2], x[3])
        return stack(
            out.scattering_length_bohr.real,
            out.scattering_length_bohr.imag,
            out.phase_shift.real,
            out.T2,
            out.k_el_cm3_s,
            out.k_inel_cm3_s,
        )

    assert_differentiable(observables, [pair.params["C6"], 0.0, 70.0, 2.0], np.array([1e-3, 3e-10, 2e-3, 1e-3]))


@pytest.mark.slow
@pytest.mark.parametrize("field", [0.0, 154.7249])
def test_finite_at_zero_field_and_beside_a_pole(field):
    def inverse_length(x):
        return stack(1 / qdt.scatter(rb85().replace(C6=x[0]), x[1], 10.0).scattering_length_bohr.real)

    assert_differentiable(inverse_length, [4710.2, field], np.array([1e-3, 1e-3]))


@pytest.mark.slow
def test_resonances():
    def parameters(x):
        found = qdt.resonances(model_at(x), (140, 180), x[3])
        return stack(found.field_G, found.strength_bohr_G, found.zero_G, found.r_star_bohr)

    assert_differentiable(parameters, [*START, 0.7], np.array([*STEPS, 0.01]))


@pytest.mark.slow
def test_levels_and_the_inverse_question():
    def outputs(x):
        levels = qdt.bound_levels(model_at(x), x[3], depth_MHz=50)
        return stack(
            levels.energy_MHz,
            levels.closed_fraction,
            levels.moment_MHz_per_G,
            qdt.fields_where(model_at(x), 100.0, (150, 170)),
        )

    assert_differentiable(outputs, [*START, 162.0], np.array([*STEPS, 0.01]))


@pytest.mark.slow
def test_matrices_wavefunctions_effective_range_and_thermal_rates():
    def excited(r):
        return 1e-4 * (1 - jnp.exp(-(r - 30) / 5)) ** 2 - 1e-4

    def outputs(x):
        model, field = model_at(x), x[3]
        full = qdt.matrices(model, field, 1.0)
        return stack(
            full.K[0, 0],
            full.R[0, 1],
            qdt.wavefunction(model, field, 1.0).closed_fraction,
            qdt.franck_condon(model, excited, field, 1.0, v=0).factor_per_MHz,
            qdt.thermal_rates(model, field, 1.0).k_el_cm3_s,
        )

    assert_differentiable(outputs, [*START, 160.0], np.array([*STEPS, 0.01]))
    assert_differentiable(
        lambda x: stack(qdt.effective_range(model_at(x), 160.0)), START, 10 * np.array(STEPS), reverse=False
    )


@pytest.mark.slow
def test_the_fast_sweep_has_the_gradient_of_the_direct_path():
    field = np.linspace(156, 180, 400)

    def lengths(x, field, settings=None):
        return qdt.scatter(model_at(x), field + x[3], x[4], settings=settings).scattering_length_bohr.real

    x = np.array([*START, 0.0, 0.7])
    direct = jax.jacfwd(lengths)(x, field[::100], DIRECT)
    np.testing.assert_allclose(jax.jacfwd(lengths)(x, field)[::100], direct, rtol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda x: lengths(x, field)[::100].sum())(x), direct.sum(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_a_scattering_length_as_the_parameter():
    def outputs(x):
        pair = rb85().replace(C6=x[0], a_triplet=x[1])
        return stack(pair.params["wall_triplet"], pair.a_triplet_bohr)

    assert_differentiable(outputs, [4712.0, -380.0], np.array([0.01, 0.3]))


def lowered_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    return text


@pytest.mark.core
def test_the_sweep_lowers_for_cuda_with_no_call_to_the_host():
    pair = qdt.Pair("Rb87:2,2", "Rb87:2,2", lmax=2, potential="Rb2")
    text = lowered_for_cuda(lambda pair, field: qdt.scatter(pair, field, 1.0), pair, np.ones(64))
    assert "callback" not in text and "custom_call" not in text


def test_the_root_refinement_and_the_gradient_of_a_fit_lower_for_cuda():
    loss, start = qdt.make_loss(qdt.Measurement("", "", 155.0, 0.1), ["C6", "coupling"], potential=MODEL)
    text = lowered_for_cuda(jax.value_and_grad(loss), start)
    assert "callback" not in text and "custom_call" not in text
