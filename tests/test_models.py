"""Users' own Hamiltonians: sums of terms, matrices of thresholds, long tails, and numbers that carry derivatives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import COUPLED, reference_rows

import jaxqdt as qdt
from jaxqdt import angular
from jaxqdt.support.units import ANGSTROM, DALTON, FINE_STRUCTURE, INVERSE_CM, MHZ, MICROKELVIN


def rotor(row):
    """The atom and rigid rotor of rotor.csv."""
    value = {name: float(text) for name, text in row.items()}
    depth, r_e, total = value["depth_cm"] * INVERSE_CM, value["r_e_angstrom"] * ANGSTROM, int(row["J"])
    basis = [(j, l) for j in range(0, int(row["jmax"]) + 1, 2) for l in range(abs(total - j), total + j + 1, 2)]
    j, l = np.transpose(basis)

    def well(r, p):
        return depth * ((r_e / r) ** 12 - 2 * (r_e / r) ** 6)

    def anisotropy(r, p):
        return depth * (value["repulsion_2"] * (r_e / r) ** 12 - value["attraction_2"] * (r_e / r) ** 6)

    return qdt.Model(
        [(well, np.eye(len(basis))), (anisotropy, angular.percival_seaton(2, basis, total))],
        reduced_mass_u=value["mu_u"],
        l=l,
        thresholds_MHz=value["B_cm"] * INVERSE_CM / MHZ * j * (j + 1),
        entrance=basis.index((int(row["j"]), int(row["l"]))),
    )


ROTORS = [pytest.param(row, marks=[pytest.mark.slow] * (int(row["J"]) > 2)) for row in reference_rows("rotor")]


@pytest.mark.parametrize("row", ROTORS, ids=lambda row: f"{row['channels']} channels, J={row['J']}")
def test_an_atom_and_a_rigid_rotor_agree_with_molscat(row):
    model = rotor(row)
    out = qdt.scatter(model, energy_uK=float(row["E_cm"]) * INVERSE_CM / MICROKELVIN)
    assert len(model.channels) == int(row["channels"])
    assert abs(np.exp(2j * out.phase_shift) - complex(float(row["S_re"]), float(row["S_im"]))) < 1e-4
    assert out.loss_probability == pytest.approx(float(row["P_inelastic"]), rel=1e-3)


def lennard_jones(r, p):
    return p["depth"] * ((10 / r) ** 12 - 2 * (10 / r) ** 6)


def exchange(r, p):
    return 1e-2 * jnp.exp(-r / 2)


def length(model, field=0.0, **options):
    return qdt.scatter(model, field, **options).scattering_length_bohr


ANGLE = 0.7
TURN = np.array([[np.cos(ANGLE), -np.sin(ANGLE)], [np.sin(ANGLE), np.cos(ANGLE)]])
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])


def two_channels(thresholds, coupling=SWAP, **options):
    terms = [(lennard_jones, np.eye(2)), (exchange, coupling)]
    return qdt.Model(terms, reduced_mass_u=3.0, thresholds_MHz=thresholds, params={"depth": 1e-4, "g": 1.0}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("upper", [4000.0, 4000.0 - 50j], ids=["stable", "decaying"])
def test_a_matrix_of_thresholds_is_the_same_problem_in_a_turned_basis(upper):
    plain = two_channels(lambda field, p: jnp.array([0, upper * p["g"] - field]))
    turned = two_channels(
        lambda field, p: TURN @ jnp.diag(jnp.array([0, upper * p["g"] - field])) @ TURN.T, TURN @ SWAP @ TURN.T
    )
    np.testing.assert_allclose(length(turned, 100.0), length(plain, 100.0), rtol=1e-7)
    slopes = (jax.jacfwd(lambda g, model=model: length(model.replace(g=g), 100.0))(1.0) for model in (turned, plain))
    np.testing.assert_allclose(*slopes, rtol=1e-6)


def test_the_channels_of_a_matrix_are_counted_upwards_within_each_wave():
    matrix = np.array([[3.0, 0, 4, 0], [0, 9, 0, 0], [4, 0, -3, 0], [0, 0, 0, -5]])
    model = qdt.Model(
        [(lennard_jones, np.eye(4))], reduced_mass_u=3.0, thresholds_MHz=matrix, l=[0, 2, 0, 2], params={"depth": 1e-4}
    )
    np.testing.assert_allclose(model.thresholds_MHz(0.0), [0, 0, 10, 14], atol=1e-12)
    assert model.hamiltonian.internal_state.tolist() == [0, 0, 2, 3]


@pytest.mark.slow
def test_a_terms_matrix_may_depend_on_the_parameters():
    moving = pickle.loads(pickle.dumps(two_channels([0, 4000], lambda p: p["g"] * SWAP)))
    np.testing.assert_allclose(length(moving.replace(g=1.5)), length(two_channels([0, 4000], 1.5 * SWAP)), rtol=1e-6)
    difference = (length(moving.replace(g=1.0001)) - length(moving.replace(g=0.9999))) / 0.0002
    assert jax.grad(lambda g: length(moving.replace(g=g)).real)(1.0) == pytest.approx(difference.real, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thresholds": [[0, 1], [2, 0]]}, "not symmetric"),
        ({"thresholds": [[0, 1], [1, 0]], "l": [0, 2]}, "l is conserved"),
        ({"thresholds": (0.0,)}, "Give thresholds_MHz for all 2"),
        ({"thresholds": [0, 1], "coupling": np.eye(3)}, "square matrices of one size"),
        ({"thresholds": [0, 1], "coupling": [[0, 1j], [-1j, 0]]}, "matrix is not symmetric"),
        ({"thresholds": [0, 1], "states": "aa"}, "another threshold"),
        ({"thresholds": [0, 1 + 1j]}, "gain"),
        ({"thresholds": [0, 1], "coupling": 1j * np.eye(2)}, "gain"),
        ({"thresholds": [-1j, 1]}, "stable entrance"),
    ],
)
def test_a_faulty_hamiltonian_is_refused(options, message):
    with pytest.raises(qdt.InputError, match=message):
        two_channels(**options)


def test_a_hard_sphere_has_its_radius_for_a_length_and_the_derivative_one():
    def sphere(radius):
        return length(qdt.Model(lambda r, p: 0.0 * r, reduced_mass_u=10.0, hard_wall_bohr=radius)).real

    assert sphere(50.0) == pytest.approx(50, rel=1e-6)
    assert jax.grad(sphere)(50.0) == pytest.approx(1, rel=1e-5)


def test_every_number_of_a_model_that_is_built_inside_grad_carries_its_derivative():
    def result(x):
        depth, mass, wall, closed_over, threshold, matrix = x
        model = qdt.Model(
            [(lennard_jones, np.eye(2)), (lambda r, p: closed_over * exchange(r, p), matrix * SWAP)],
            reduced_mass_u=mass,
            params={"depth": depth},
            hard_wall_bohr=wall,
            thresholds_MHz=[0, threshold],
        )
        return length(model).real

    at = np.array([1e-4, 3.0, 8.5, 1.0, 4000.0, 1.0])
    differences = [(result(at + step) - result(at - step)) / (2 * step.sum()) for step in np.diag(1e-5 * at)]
    np.testing.assert_allclose(jax.grad(result)(at), differences, rtol=2e-4)


def test_a_number_that_jit_hides_from_a_new_model_is_named():
    def result(strength):
        return length(qdt.Model(lambda r, p: -strength / jnp.cosh(r) ** 2, reduced_mass_u=1.0))

    with pytest.raises(qdt.InputError, match="strength .* cannot be traced"):
        jax.jit(result)(1e-4)


def test_a_number_that_moves_a_step_is_refused_and_the_others_are_not():
    params = {"radius": 20.0, "depth": 1e-5}
    well = qdt.Model(
        lambda r, p: jnp.where(r < p["radius"], -p["depth"], 0.0), reduced_mass_u=2.0, params=params, joins_bohr=[20.0]
    )
    with pytest.raises(qdt.InputError, match="radius moves a step"):
        jax.grad(lambda radius: length(well.replace(radius=radius)).real)(20.0)
    q = np.sqrt(4 * DALTON * 1e-5)  # a = R - tan(q R) / q
    exact = (np.tan(20 * q) / q - 20 / np.cos(20 * q) ** 2) / (2 * 1e-5)
    assert jax.grad(lambda depth: length(well.replace(depth=depth)).real)(1e-5) == pytest.approx(exact, rel=1e-4)


DYSPROSIUM_MASS, DYSPROSIUM_D2, WAVES = 81.9645909, (9.93 * FINE_STRUCTURE / 2) ** 2, np.arange(0, 13, 2)
P2 = angular.spherical_harmonic(2, 0, [(l, 0) for l in WAVES])


@pytest.fixture(scope="module")
def dysprosium():
    return qdt.Model(
        lambda r, p: -2003 / r**6 * jnp.eye(len(WAVES)) - 2 * DYSPROSIUM_D2 * P2 / r**3,
        reduced_mass_u=DYSPROSIUM_MASS,
        thresholds_MHz=np.zeros(len(WAVES)),
        l=WAVES,
        hard_wall_bohr=25.0,
    )


def test_a_change_of_wave_at_one_threshold_is_elastic(dysprosium):
    out = qdt.scatter(dysprosium, energy_uK=1.0)
    assert out.k_inel_cm3_s == 0 and out.wave_change_probability > 1e-3
    assert out.scattering_length_bohr == pytest.approx(-62.040642 - 0.89559515j, rel=1e-4)  # dipoles.csv


def test_dipoles_couple_high_waves_as_born_says_at_one_nanokelvin(dysprosium):
    mass, l = DYSPROSIUM_MASS * DALTON, WAVES[1:-1]
    born = (
        4 * np.sqrt(2 * mass * 1e-3 * MICROKELVIN) * mass * DYSPROSIUM_D2 * np.diag(P2, 1)[1:] / (3 * (l + 1) * (l + 2))
    )
    np.testing.assert_allclose(abs(np.diag(qdt.matrices(dysprosium, energy_uK=1e-3).S, 1)[1:]), born, rtol=2e-3)


def absorbing(row):
    power, strength = int(row["n"]), float(row["Cn_au"])
    return qdt.Model(
        lambda r, p: -p["C"] / r**power,
        params={"C": strength},
        reduced_mass_u=float(row["mu_u"]),
        l=int(row["l"]),
        identical=row["g"] == "2",
        short_range=qdt.ShortRange(y=float(row["y"]), s=float(row["s"])),
    )


@pytest.mark.parametrize("number", [0, 4, 9, 14])
@pytest.mark.parametrize("settings", [None, COUPLED], ids=["mqdt", "coupled"])
def test_the_short_range_boundary_gives_the_reference_rates(number, settings):
    row = reference_rows("loss")[number]
    out, waves = (
        qdt.scatter(absorbing(row), energy_uK=float(row["E_nK"]) / 1e3, settings=settings),
        2 * int(row["l"]) + 1,
    )
    assert -out.tan_delta / out.k_per_bohr == pytest.approx(
        complex(float(row["a_re_bohr"]), float(row["a_im_bohr"])), rel=1e-4
    )
    assert waves * out.k_loss_cm3_s == pytest.approx(float(row["K_loss_cm3s"]), rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_tiny_loss_and_its_derivatives_follow_the_closed_form():
    row = reference_rows("loss")[2]
    model, mean = absorbing(row), float(row["abar_bohr"])

    def exact(x):
        y, s = x
        return mean * (s + y * (1 + (1 - s) ** 2) / (1j + y * (1 - s)))

    def found(x):
        return length(model.replace(y=x[0], s=x[1]), energy_uK=0.0)

    assert found([1e-9, 2.5]).imag == pytest.approx(exact([1e-9, 2.5]).imag, rel=1e-4, abs=0)
    for at in np.array([[0.0, 2.5], [1.0, 0.3]]):
        np.testing.assert_allclose(jax.jacfwd(found)(at), jax.jacfwd(exact)(at), rtol=1e-4, atol=1e-4 * mean)


def test_a_short_range_boundary_that_has_no_meaning_is_refused():
    with pytest.raises(qdt.InputError, match="from 0, for no loss, to 1"):
        absorbing(reference_rows("loss")[0]).replace(y=1.2)
    walled = qdt.Model(lennard_jones, reduced_mass_u=3.0, params={"depth": 1e-4}, short_range=qdt.ShortRange())
    with pytest.raises(qdt.InputError, match="Leave the wall out"):
        length(walled)
    steep = qdt.Model(lambda r, p: -1e3 / r**6 - 1e5 / r**8, reduced_mass_u=30.0, short_range=qdt.ShortRange(y=0.5))
    with pytest.raises(qdt.InputError, match="Only y = 1"):
        length(steep)


@pytest.mark.parametrize("settings", [None, COUPLED], ids=["mqdt", "coupled"])
def test_a_decaying_closed_channel_gives_the_reference_optical_resonance(settings):
    row = reference_rows("ofr")[2]

    def potential(r, p):
        core, light = ((15 / r) ** 6 - 1) / r**6, float(row["coupling_MHz"]) * MHZ * jnp.exp(-((r / 400) ** 2))
        return jnp.array([[3170 * core, light], [light, 4000 * core - 0.0075 / r**3]])

    excited = -float(row["detuning_MHz"]) - 0.5j * float(row["gamma_MHz"])
    model = qdt.Model(potential, reduced_mass_u=43.9528061, thresholds_MHz=[0, excited], identical=True)
    out = qdt.scatter(model, energy_uK=float(row["E_nK"]) / 1e3, settings=settings)
    assert out.scattering_length_bohr == pytest.approx(
        complex(float(row["a_re_bohr"]), float(row["a_im_bohr"])), rel=1e-3
    )
    assert out.k_loss_cm3_s == pytest.approx(float(row["K_loss_cm3s"]), rel=1e-3, abs=0)


def test_a_complex_square_well_has_its_closed_form():
    depth, radius, mass = 1e-5 * (1 + 0.02j), 20.0, 2.0
    well = qdt.Model(lambda r, p: jnp.where(r < radius, -depth, 0), reduced_mass_u=mass, joins_bohr=[radius])
    q = np.sqrt(2 * mass * DALTON * depth)
    assert length(well, energy_uK=0.0) == pytest.approx(radius - np.tan(q * radius) / q, rel=1e-5)
