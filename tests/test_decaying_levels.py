"""Levels and resonances that are complex poles, and what a long tail leaves of a resonance's parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SECH_MASS, SECH_RANGE, reference_rows

import jaxqdt as qdt
from jaxqdt.support.units import DALTON, MHZ, MICROKELVIN


def _absorbing_well(r, p):
    s = p["s"] + 1j * p["loss"]
    return -s * (s + 1) / (2 * SECH_MASS * SECH_RANGE**2) / jnp.cosh(jnp.minimum(r / SECH_RANGE, 300)) ** 2


def pole_MHz(s, loss):
    """Poeschl and Teller's kappa = (s - 1) / range holds for a complex s too."""
    return -(((s + 1j * loss - 1) / SECH_RANGE) ** 2) / (2 * SECH_MASS * MHZ)


WELL = qdt.Model(_absorbing_well, reduced_mass_u=SECH_MASS / DALTON, params={"s": 2.5, "loss": 0.05})


@pytest.mark.parametrize("loss", [1e-8, 0.05])
def test_a_complex_well_has_the_energy_and_width_of_its_closed_form(loss):
    found, pole = qdt.bound_levels(WELL.replace(loss=loss), depth_MHz=3e5), pole_MHz(2.5, loss)
    assert found.energy_MHz == pytest.approx([pole.real], rel=1e-5)
    assert found.width_MHz == pytest.approx([-2 * pole.imag], rel=1e-4)
    assert found.level.tolist() == [1]


@pytest.mark.slow
def test_a_plan_follows_a_decaying_level_with_its_derivative():
    plan = qdt.plan(WELL, 0.0)

    def width(s):
        return qdt.bound_levels(plan.replace(s=s), depth_MHz=3e5).width_MHz[0]

    value, slope = jax.jit(jax.value_and_grad(width))(2.6)
    assert value == pytest.approx(-2 * pole_MHz(2.6, 0.05).imag, rel=1e-4)
    assert slope == pytest.approx(float(value) / 1.6, rel=1e-4)  # the width is proportional to s - 1


@pytest.mark.slow
def test_an_optical_resonance_is_a_decaying_pole_in_the_detuning():
    row = {name: float(text) for name, text in reference_rows("ofr")[2].items()}

    def potential(r, p):
        core, light = ((15 / r) ** 6 - 1) / r**6, row["coupling_MHz"] * MHZ * jnp.exp(-((r / 400) ** 2))
        return jnp.array([[3170 * core, light], [light, 4000 * core - 0.0075 / r**3]])

    def thresholds(field, p):
        return jnp.array([0, -p["detuning_MHz"] - 0.5j * row["gamma_MHz"]])

    model = qdt.Model(potential, reduced_mass_u=43.9528061, thresholds_MHz=thresholds, params={"detuning_MHz": -17.0})
    found = qdt.resonances(model, energy_uK=row["E_nK"] / 1e3, along={"detuning_MHz": (-18, -16)})
    # The bare level of the reference, moved by the light shift and by the collision energy.
    position = -17.018383 + row["bj_shift_MHz"] - row["E_nK"] / 1e3 * MICROKELVIN / MHZ
    assert found.detuning_MHz == pytest.approx([position], abs=2e-5)
    assert found.gamma_inel_MHz == pytest.approx([row["gamma_MHz"]], rel=1e-3)
    length = found.a_bg_bohr - found.strength_bohr_MHz / (
        row["detuning_MHz"] - found.position + 0.5j * found.gamma_inel
    )
    assert length == pytest.approx([complex(row["a_re_bohr"], row["a_im_bohr"])], rel=1e-3)


def _ion_and_atom(r, p):
    well, coupling = p["C6"] / r**4 * ((15 / r) ** 4 - 1), 0.01 * jnp.exp(-r / 2)
    return jnp.array([[well, coupling], [coupling, well]])


@pytest.mark.parametrize("l", [0, 1])
def test_an_r4_tail_has_no_p_wave_volume_and_no_mean_length_whatever_its_parameter_is_called(l):
    model = qdt.Model(
        _ion_and_atom,
        reduced_mass_u=5.8,
        thresholds_MHz=lambda field, p: jnp.array([0.0, 3000 - 2.8 * field]),
        params={"C6": 80.0},
        l=l,
    )
    found = qdt.resonances(model, (1, 1000))
    assert len(found) and np.isfinite([found.field_G, found.delta_mu_MHz_per_G]).all() and np.isnan(found.s_res).all()
    of_a = [found.a_bg_bohr, found.strength_bohr_G, found.width_G, found.a_common_bohr, found.r_star_bohr]
    assert (np.isnan(of_a) if l else np.isfinite(of_a)).all()
