"""Atomic states, channel bases and the checks on them. Nothing here propagates."""

import jax
import numpy as np
import pytest
from cases import mixture, rb85, rb87

import jaxqdt as qdt
from jaxqdt.atoms.isotopes import atomic_data, isotope
from jaxqdt.atoms.states import breit_rabi, parse_state, states_of
from jaxqdt.potentials.library import Potential, built_in
from jaxqdt.support.units import BOHR_MAGNETON
from jaxqdt.systems import spin_operators

pytestmark = pytest.mark.core


@pytest.mark.parametrize("name", atomic_data()["atom"])
@pytest.mark.parametrize("field", [0.0, 37.0, -600.0, 1e5])
def test_breit_rabi_diagonalises_the_atomic_hamiltonian(name, field):
    atom = isotope(name)
    spin, states = atom.nuclear_spin, states_of(atom)
    m_i = np.arange(spin, -spin - 1, -1)
    raising, up = np.diag(np.sqrt(spin * (spin + 1) - m_i[1:] * (m_i[1:] + 1)), 1), np.array([[0, 1], [0, 0]])
    s_z, i_z = np.kron(np.diag([0.5, -0.5]), np.eye(len(m_i))), np.kron(np.eye(2), np.diag(m_i))
    hamiltonian = atom.hyperfine * (s_z @ i_z + (np.kron(up, raising.T) + np.kron(up.T, raising)) / 2)
    hamiltonian += BOHR_MAGNETON * field * (atom.g_electron * s_z + atom.g_nuclear * i_z)

    energies, amplitudes = breit_rabi(states, np.array(field))
    for state, energy, (plus, minus) in zip(states, energies, amplitudes, strict=True):
        vector = np.concatenate([plus * (m_i == state.m - 0.5), minus * (m_i == state.m + 0.5)])
        assert vector @ vector == pytest.approx(1)
        np.testing.assert_allclose(hamiltonian @ vector, energy * vector, atol=1e-13 * np.abs(hamiltonian).max())
        if field == 0:
            assert energy == pytest.approx(atom.hyperfine / 2 * (state.f * (state.f + 1) - spin * (spin + 1) - 0.75))


@pytest.mark.parametrize(
    "text", ["Rb85:2,-2", "85Rb:2,-2", "rb85:2,-2", "RB-85: (2, \N{MINUS SIGN}2)", "Rb85:e", "Rb85:5", "Rb85:2.0,-2"]
)
def test_spellings_of_a_state(text):
    assert str(parse_state(text)) == "Rb85:2,-2"


def test_letters_follow_energy_even_when_the_hyperfine_structure_is_inverted():
    assert [str(parse_state(f"K40:{letter}")) for letter in "ab"] == ["K40:9/2,-9/2", "K40:9/2,-7/2"]


@pytest.mark.parametrize(
    ("pair", "size"),
    [(rb85(), 5), (mixture(l=2), 8), (qdt.Pair("Rb85:2,2", "Rb85:2,2", lmax=2), 28), (qdt.Pair("Li6:a", "Li6:b"), 5)],
)
def test_channels_are_complete_and_orthonormal(pair, size):
    rotation = pair._hamiltonian.asymptote(pair.params, np.array([0.0, 500.0])).rotation
    assert len(pair.channels) == size
    np.testing.assert_allclose(rotation.swapaxes(1, 2) @ rotation, [np.eye(size)] * 2, atol=1e-13)


def test_spin_spin_element_of_aligned_spins():
    # For parallel spins along z the operator is -P2(cos theta) / 2, and <20|P2|20> = 2/7, <00|P2|20> = 1/sqrt(5).
    states = [spin_operators.Product(0.5, 0, 0.5, 0, l, 0) for l in (0, 2)]
    np.testing.assert_allclose(
        spin_operators.spin_spin(states), -np.array([[0, 5**-0.5], [5**-0.5, 2 / 7]]) / 2, atol=1e-15
    )


@pytest.mark.parametrize("states", [("Rb87:1,0", "Rb87:1,0"), ("Rb85:2,-2", "Rb87:1,1")])
def test_the_hyperfine_term_scales_the_atomic_splittings_inside_and_vanishes_outside(states):
    change = {"c": -0.08, "r0_bohr": 11.0, "width_bohr": 0.2}
    pair = qdt.Pair(*states, lmax=2, potential=Potential("mine", built_in("Rb2").document | {"hyperfine": change}))
    hamiltonian = pair._hamiltonian
    rotation = hamiltonian.asymptote(pair.params, np.array(0.0)).rotation
    inside, halfway, outside = hamiltonian.radial(pair.params, np.array([4.0, 11.0, 1e6]))[:, 2]
    energies = [
        breit_rabi([a], np.array(0.0))[0] + breit_rabi([b], np.array(0.0))[0] for a, b, *_ in hamiltonian.channels
    ]
    term = inside * rotation.T @ hamiltonian.couplings[2] @ rotation
    np.testing.assert_allclose(term, -0.08 * np.diag(np.ravel(energies)), atol=1e-19)
    assert (halfway / inside, outside) == pytest.approx((0.5, 0.0))


def test_fermions_in_one_state_default_to_the_p_wave():
    assert "l=1" in repr(qdt.Pair("Li6:a", "Li6:a"))


def test_parameters_are_the_leaves_and_do_not_change_the_tree():
    assert jax.tree.structure(rb87().replace(C6=4740)) == jax.tree.structure(rb87())
    assert len(jax.tree.leaves(rb87())) == len(rb87().params)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qdt.Pair("Rb86:1,1", "Rb87:1,1"), "unknown isotope 'Rb86'.*Rb85, Rb87"),
        (lambda: qdt.Pair("Rb87:3,1", "Rb87:1,1"), "f = 1 or 2"),
        (lambda: qdt.Pair("Rb87:1,2", "Rb87:1,1"), "m_f from -f to f"),
        (lambda: qdt.Pair("Li6:0", "Li6:1"), "1 to 6"),
        (lambda: qdt.Pair("Rb87", "Rb87:1,1"), "not a state"),
        (lambda: rb87(l=1), "l = 0, 2, 4"),
        (lambda: qdt.Pair("Li6:a", "Li6:a", l=0), "l = 1, 3, 5"),
        (lambda: rb87(l=2, ml=3), "ml from -l to l"),
        (lambda: rb87(l=2, lmax=0), "lmax >= 2"),
        (lambda: rb87(lmax=40), "limit of 20"),
        (lambda: mixture(lmax=8), "limit of 200"),
        (lambda: qdt.Pair("K39:a", "K39:a", potential="Rb2"), "Choose from .*K2, K2-adiabatic"),
        (lambda: rb87(keep=[("Rb87:2,-2", "Rb87:2,-2")]), "is not coupled"),
        (lambda: rb87().replace(c6=1), "Did you mean C6"),
        (lambda: qdt.scatter(rb87(), 10, -1), "below threshold"),
        (lambda: qdt.scatter(rb87(), np.nan), "NaN"),
        (lambda: qdt.scatter(rb87(), []), "empty"),
        (lambda: qdt.scatter(rb87(l=2), 1, 0), "too low for l > 0"),
        (lambda: qdt.scatter(rb87(), np.ones(10**4), np.ones(10**4)), "limit of 20,000,000"),
        (lambda: qdt.resonances(rb87(), (200, 100)), "low <= high"),
        (lambda: qdt.bound_levels(rb87(), 1, depth_MHz=-5), "positive depth"),
        (lambda: qdt.Settings(method="cupled"), "Did you mean coupled"),
        (lambda: qdt.scatter(rb87(), settings=qdt.Settings(r_match_bohr=3)), "out of order"),
    ],
)
def test_bad_input_names_the_remedy(make, message):
    with pytest.raises(qdt.InputError, match=message):
        make()


def test_float32_is_never_silent():
    with pytest.warns(qdt.AccuracyWarning, match="float32"):
        rb87().thresholds_MHz(np.float32(1))
    with jax.enable_x64(False), pytest.raises(qdt.InputError, match="jax_enable_x64"):
        qdt.scatter(rb87(), 1.0)
