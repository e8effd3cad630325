"""Every differentiable function against differences, what is refused, and lowering for CUDA."""

from functools import cache

import jax
import numpy as np
import pytest
from cases import DIRECT, rb85
from gradient_table import (
    FUNCTIONS,
    TOLERANCES,
    Inputs,
    Way,
    as_function,
    assert_derivative,
    collision,
    excited,
    results_of,
    row,
    ways_of,
)

import jaxqdt as qdt
from jaxqdt.support.units import DALTON, MHZ
from jaxqdt.systems import examples

MODEL = collision(False).system
OPTIMISED = [
    pytest.param(Way(reverse=True, plan=True, spin_spin=False), marks=pytest.mark.core),
    Way(reverse=False, plan=False, spin_spin=True),
]


@pytest.mark.parametrize(("name", "way"), [(name, way) for name in FUNCTIONS for way in ways_of(name)], ids=str)
def test_against_finite_differences(name, way):
    assert_derivative(*as_function(name, way), reverse=way.reverse, tolerance=TOLERANCES[name])


@pytest.mark.parametrize("way", OPTIMISED, ids=str)
def test_with_the_compilers_optimisations(way, optimising):
    assert_derivative(*as_function("scatter", way), reverse=way.reverse)


def test_the_table_holds_every_public_function():
    """Those of the second kind build a system or work on plain numbers. The last one has tests of its own."""
    others = "plan read_measurements tabulated_curve ion_atom_model two_channel_rb85 aligned_dipoles"
    others += " shielded_molecules uncertainty fit make_loss"
    functions = {name for name in qdt.__all__ if name.islower() and callable(getattr(qdt, name))}
    assert functions - set(FUNCTIONS) == set(others.split())


def of_mass(mass_u):
    options = {"thresholds_MHz": examples._linear_zeeman, "params": MODEL.params, "reduced_mass_u": mass_u}
    return qdt.Model(examples._lennard_jones_pair, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in ("franck_condon", "adiabatic_curves")])
def test_the_reduced_mass_reaches_every_function(name):
    """Each mass has its own grid, whose error enters the differences."""
    fixed, mass = collision(False), MODEL.mass / DALTON

    def function(x):
        model = of_mass(x[0]) if isinstance(x, jax.core.Tracer) else _of_plain_mass(x[0])
        both = fixed._replace(driven=model.replace(coupling=0.19))
        if name in _WITHOUT_A_RADIUS:
            return row(_WITHOUT_A_RADIUS[name](model, fixed.field, 0.7))
        return results_of(name, Inputs(model, fixed.field, 0.7, both))

    step = (1e-5 if name == "resonances-along" else 1e-6) * mass  # a width has few digits to spare for a difference
    assert_derivative(function, [mass], np.array([step]), reverse=False, tolerance=2e-5)


_of_plain_mass = cache(of_mass)
# R and closed_fraction are taken at radii that move with the grid, while a derivative holds them still.
_WITHOUT_A_RADIUS = {
    "matrices": lambda *given: qdt.matrices(*given).K,
    "wavefunction": lambda *given: qdt.wavefunction(*given).closed_per_MHz,
}


def test_the_reduced_mass_reaches_a_curve_through_its_barrier():
    def height(mass_u):
        model = qdt.Model(lambda r, p: 1e-4 * ((10 / r) ** 12 - 2 * (10 / r) ** 6), reduced_mass_u=mass_u, l=2)
        return qdt.adiabatic_curves(model, [20.0]).energy_MHz.sum()

    assert jax.grad(height)(3.0) == pytest.approx(-6 / (2 * DALTON * 3.0**2 * 20.0**2) / MHZ, rel=1e-9)


def test_spin_exchange_in_parameters_field_and_energy():
    pair = qdt.Pair("K39:1,1", "K39:1,-1", potential="K2")

    def observables(x):
        out = qdt.scatter(pair.replace(C6=x[0], wall_triplet=x[1]), x[2], x[3])
        return row(out.scattering_length_bohr, out.phase_shift.real, out.T2, out.k_el_cm3_s, out.k_inel_cm3_s)

    for reverse in (False, True):
        steps = np.array([1e-3, 3e-10, 2e-3, 1e-3])
        assert_derivative(observables, [pair.params["C6"], 0.0, 70.0, 2.0], steps, reverse=reverse)


@pytest.mark.slow
@pytest.mark.parametrize("plan", [False, True])
def test_widths_and_backgrounds_as_their_poles_move(plan):
    """On the stencils that polish the poles, rounding would spoil these derivatives by up to 1e-3."""
    system = qdt.plan(rb85(), (100, 600)) if plan else rb85()

    def shapes(x):
        found = qdt.resonances(system.replace(C6=x[0]), (100, 600))
        return row(found.width_G, found.a_bg_bohr, found.strength_bohr_G)

    assert_derivative(shapes, [rb85().params["C6"]], np.array([0.3]), reverse=False, tolerance=2e-5)


@pytest.mark.slow
def test_the_background_of_lithiums_broad_resonance():
    """A narrow stencil would give noise. The background itself has five digits, so its difference has three."""
    pair = qdt.Pair("Li6:1", "Li6:2")

    def background(x):
        return qdt.resonances(pair.replace(C6=x[0]), (750, 900)).a_bg_bohr

    assert_derivative(background, [pair.params["C6"]], np.array([3.0]), reverse=False, tolerance=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("field", [0.0, 154.7249])
def test_finite_at_zero_field_and_beside_a_pole(field):
    def inverse_length(x):
        return row(1 / qdt.scatter(rb85().replace(C6=x[0]), x[1], 10.0).scattering_length_bohr.real)

    for reverse in (False, True):
        assert_derivative(inverse_length, [4710.2, field], np.array([1e-3, 1e-3]), reverse=reverse)


@pytest.mark.slow
def test_the_interpolated_sweep_has_the_gradient_of_the_direct_one():
    field, (_, x, steps) = np.linspace(-6, 18, 400), as_function("scatter", Way(False, False, False))

    def lengths(x, field, settings=None):
        model = MODEL.replace(C6=x[0], coupling=x[1], threshold_MHz=x[2])
        return qdt.scatter(model, field + x[3], x[4], settings=settings).scattering_length_bohr.real

    direct = jax.jacfwd(lengths)(x, field[::100], DIRECT)
    change = jax.jvp(lambda x: lengths(x, field), (x,), (steps,))[1]
    np.testing.assert_allclose(change[::100], direct @ steps, rtol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda x: lengths(x, field)[::100].sum())(x), direct.sum(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_a_scattering_length_as_the_parameter_to_second_order():
    def outputs(x):
        pair = rb85().replace(C6=x[0], a_triplet=x[1])
        return row(pair.params["wall_triplet"], pair.a_triplet_bohr)

    x, steps = np.array([4712.0, -380.0]), np.array([0.01, 0.3])
    for reverse in (False, True):
        assert_derivative(outputs, x, steps, reverse=reverse)
    assert_derivative(lambda x: jax.jvp(outputs, (x,), (steps,))[1][:1], x, steps, reverse=False, tolerance=1e-4)


R = np.linspace(8, 60, 200)
REFUSED = {
    "r_bohr": lambda x: qdt.wavefunction(MODEL, r_bohr=x * R),
    "r_min_bohr": lambda x: qdt.Settings(r_min_bohr=8 * x),
    "C6": lambda x: qdt.tabulated_curve((R, excited(R)), C6=x),
    "limit": lambda x: qdt.tabulated_curve((R, excited(R)), limit=0 * x),
    "the table": lambda x: qdt.tabulated_curve((R, x * excited(R))),
    "excited curve": lambda x: qdt.franck_condon(MODEL, lambda r: x * excited(r), v=0),
    "reduced_mass_u": lambda x: qdt.franck_condon(of_mass(42 * x), excited, v=0),
    "field_G": lambda x: qdt.rf_spectrum(MODEL, MODEL, 162 * x),
    "energy_uK is zero": lambda x: qdt.scatter(MODEL, 162.0, 0 * x),
    "energy_uK is zero,": lambda x: qdt.resonances(MODEL, (150, 170), 0 * x),
    "energy_uK is zero, where": lambda x: qdt.fields_where(MODEL, 0.0, (150, 170), 0 * x),
    "r_bohr is": lambda x: qdt.adiabatic_curves(MODEL, x * R),
    "theta_deg": lambda x: qdt.adiabatic_curves(qdt.aligned_dipoles("K40Rb87", dipole_D=0.2), R, theta_deg=x),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_input_without_a_derivative_is_refused_by_name(name):
    with pytest.raises(qdt.InputError, match=name):
        jax.grad(REFUSED[name])(1.0)


@pytest.mark.parametrize(
    ("name", "spin_spin", "result"),
    [("scatter", True, "green_shift"), ("resonances", False, "sigma_G"), ("bound_levels", False, "sigma_MHz")],
)
def test_a_result_without_a_derivative_is_nan_or_refused(name, spin_spin, result, monkeypatch):
    monkeypatch.setitem(FUNCTIONS, name, (FUNCTIONS[name][0], result))
    function, x, steps = as_function(name, Way(False, False, spin_spin))
    assert np.isnan(jax.jvp(function, (x,), (steps,))[1]).all()
    if spin_spin:
        with pytest.raises(qdt.InputError, match=result):
            jax.grad(lambda x: function(x).sum())(x)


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
