"""The rule that differentiates a fit's roots, against plain autodiff through the same propagation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_table import plain_autodiff

import jaxqdt as qdt
from jaxqdt._runtime import batching
from jaxqdt.fitting.problem import Problem
from jaxqdt.roots import newton_batches
from jaxqdt.roots.newton_step import root_step
from jaxqdt.solver.preparation import solver_for

MODEL = qdt.two_channel_rb85()
VARY = ["C6", "threshold_MHz", "coupling"]
START = np.array([MODEL.params[name] for name in VARY])


def rows_of(model):
    """A pole, its zero, a halo, and a level too flat to cross its energy nearby."""
    found = qdt.resonances(model, (100, 200))
    flat, halo = qdt.bound_levels(model, 160.0, depth_MHz=500).energy_MHz
    return [
        qdt.Measurement("", "", found.field_G[0], 0.01),
        qdt.Measurement("", "", found.zero_G[0], 0.01, kind="zero"),
        *(qdt.Measurement("", "", 160.0, 0.01, kind="binding", energy_MHz=e, sigma_MHz=0.003) for e in (halo, flat)),
    ]


@pytest.fixture(scope="module")
def by_plain_autodiff():
    """The first and second derivatives in VARY of the model's pole and zero, from those of tan(delta)'s two parts."""
    solver, found = solver_for(MODEL, qdt.Settings(), (100, 200), (0, 0)), qdt.resonances(MODEL, (100, 200))
    roots = np.array([found.field_G[0], found.zero_G[0]])

    def parts(arguments):
        model = MODEL.replace(**dict(zip(VARY, arguments[1:], strict=True)))
        response = solver.with_system(model).respond(roots + arguments[0], np.zeros(2))
        return jnp.stack([response.denominator[0], response.amplitudes[1, MODEL.entrance]]).real

    def slopes(arguments):
        return (jax.jacfwd(parts)(arguments),) * 2

    # Exactly on the pole, the amplitude's derivative would lose its digits.
    with plain_autodiff():
        second, first = jax.jit(jax.jacfwd(slopes, has_aux=True))(np.array([1e-5, *START]))
    gradients = -np.asarray(first[:, 1:] / first[:, :1])
    along = np.concatenate([gradients[:, None], np.tile(np.eye(len(VARY)), (2, 1, 1))], axis=1)
    return gradients, -np.einsum("rai,rab,rbj->rij", along, second, along) / np.asarray(first)[:, :1, None]


@pytest.mark.slow
def test_the_jacobian_is_that_of_plain_autodiff(by_plain_autodiff):
    jacobian = qdt.fit(rows_of(MODEL), VARY, potential=MODEL).jacobian
    np.testing.assert_allclose(jacobian[:2], by_plain_autodiff[0], rtol=2e-5)

    def levels(name, step):
        return qdt.bound_levels(MODEL.replace(**{name: MODEL.params[name] + step}), 160.0, depth_MHz=500).energy_MHz

    steps = zip(VARY, 1e-7 * START, strict=True)
    differences = [(levels(name, step) - levels(name, -step))[::-1] / (2 * step) for name, step in steps]
    np.testing.assert_allclose(jacobian[2:], np.transpose(differences), rtol=3e-4)


@pytest.mark.slow
def test_the_hessian_holds_the_curvature_of_the_roots(by_plain_autodiff):
    """Rows that miss by a gauss make that curvature count."""
    rows = [dataclasses.replace(row, field_G=row.field_G + 1, sigma_G=1.0) for row in rows_of(MODEL)[:2]]
    loss, start = qdt.make_loss(rows, VARY, potential=MODEL)
    gradients, curvatures = by_plain_autodiff
    gauss_newton, beyond = gradients.T @ gradients, -curvatures.sum(axis=0)
    assert abs(beyond / gauss_newton).max() > 0.01
    for hessian in (jax.hessian(loss), jax.jit(jax.hessian(loss))):
        np.testing.assert_allclose(hessian(start), gauss_newton + beyond, rtol=2e-5)
    with pytest.raises(qdt.InputError, match="first and second derivatives only"):
        jax.jacfwd(jax.hessian(loss))(start)


@pytest.mark.slow
def test_decaying_poles_and_lossy_zeros_move_as_they_do_when_solved_again():
    pair, fields = qdt.Pair("K39:a", "K39:c", potential="K2"), (495, 505)
    found = qdt.resonances(pair, fields)
    rows = [qdt.Measurement("K39:a", "K39:c", found.field_G[0] + 0.1, 1.0)]
    rows.append(qdt.Measurement("K39:a", "K39:c", found.zero_G[0] + 0.1, 1.0, "zero"))
    state = Problem(rows, "C6").first_state()
    assert state.positions == pytest.approx([found.field_G[0], found.zero_G[0]], abs=1e-4)
    assert 2 * abs(state.assignments[0].position.imag) == pytest.approx(found.gamma_inel_G[0], rel=1e-3)
    below, above = (qdt.resonances(pair.replace(C6=pair.params["C6"] + step), fields) for step in (-0.01, 0.01))
    differences = [above.field_G[0] - below.field_G[0], above.zero_G[0] - below.zero_G[0]]
    assert 0.02 * state.slopes[:, 0] == pytest.approx(differences, rel=1e-3)


@pytest.mark.slow
def test_a_broad_decaying_pole_is_not_taken_for_its_narrow_neighbour():
    found = qdt.resonances(qdt.Pair("K39:a", "K39:c", potential="K2"), (465, 505))
    assert found.gamma_inel_G[0] > 10
    problem = Problem(qdt.Measurement("K39:a", "K39:c", found.field_G[0], 1.0), "C6")
    state = problem.corrected(problem.first_state())
    assert problem.misses(state, state.x, state.computed) == pytest.approx([0], abs=1e-3)


def test_the_program_that_a_fit_runs_exports_for_cuda(monkeypatch):
    launched = []

    def record(kernel, shared, points, cost, **options):
        launched.append((kernel, points, options))
        return batching.map_points(kernel, shared, points, cost, **options)

    monkeypatch.setattr(newton_batches, "map_points", record)
    qdt.fit(rows_of(MODEL), VARY, potential=MODEL, start={"coupling": 0.2})
    assert {kernel for kernel, _, _ in launched} == {root_step}
    _, points, options = launched[0]
    program = jax.jit(jax.vmap(lambda job: root_step(job, **options)))
    text = jax.export.export(program, platforms=["cuda"])(*points).mlir_module()
    assert "stablehlo.while" in text and not any(word in text for word in ("callback", "custom_call", "stablehlo.case"))
