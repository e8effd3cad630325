"""Loss at short range, aligned dipoles, microwave shielding and their total rates.

fits/lossy_references.py checks every reference row. The rows here are those that share a few compiled sizes.
"""

import csv
import runpy

import jax
import numpy as np
import pytest
from cases import COUPLED, ROOT, mixture, rb85
from scipy.constants import Boltzmann, Planck, atomic_mass
from scipy.integrate import quad
from scipy.special import gamma

import jaxqdt as qdt
from jaxqdt.support.units import BOHR_IN_CM, DALTON, FINE_STRUCTURE, MHZ
from jaxqdt.sweeps import maxwell

REFERENCES = runpy.run_path(str(ROOT / "fits/lossy_references.py"))
ROWS = {"loss": (8, 13), "ofr": (5,), "dipoles": (9,), "microwave": (12,)}
ERBIUM = {"reduced_mass_u": 82.9651497, "C6": 1723, "moment_muB": 6.98, "hard_wall_bohr": 30.0}
DEBYE = 0.3934302695

small_basis = pytest.mark.filterwarnings("ignore:.*lmax:jaxqdt.errors.AccuracyWarning")


def mean_length(mass_u, c6):
    return 2 * np.pi / gamma(0.25) ** 2 * (2 * DALTON * mass_u * c6) ** 0.25


def potassium_rubidium(dipole_D=0.2, **options):
    return qdt.aligned_dipoles(reduced_mass_u=63.4365895, C6=16133, dipole_D=dipole_D, statistics="fermions", **options)


def sodium_caesium(**options):
    return qdt.shielded_molecules("Na23Cs133", **{"rabi_MHz": 10, "detuning_MHz": 10} | options)


@pytest.mark.parametrize(
    ("table", "number"),
    [pytest.param(table, n, marks=[pytest.mark.slow] * (table == "microwave")) for table in ROWS for n in ROWS[table]],
)
def test_reference_row(table, number):
    row = REFERENCES["rows_of"](table)[number]
    misses = REFERENCES["misses"](table, row, None)
    assert misses == pytest.approx(dict.fromkeys(misses, 0), abs=REFERENCES["tolerance"](table, row))
    assert "K_el" in misses


@pytest.mark.slow
@small_basis
def test_the_coupled_method_gives_a_reference_block():
    found = qdt.total_rates(potassium_rubidium(0.1, lmax=7), energy_uK=0.3, ml=0, settings=COUPLED)
    assert [found.sigma_el_cm2 / 4.1818427e-12, found.k_loss_cm3_s / 1.8491179e-12] == pytest.approx([1, 1], rel=2e-3)


def test_universal_loss_has_the_mean_length_for_both_parts():
    pair = qdt.aligned_dipoles(reduced_mass_u=110.0, C6=1.4e5, dipole_D=0, statistics="bosons", lmax=8)
    found = qdt.total_rates(pair, energy_uK=1e-4).scattering_length_bohr
    assert found == pytest.approx(mean_length(110.0, 1.4e5) * (1 - 1j), rel=1e-4)


@pytest.mark.slow
def test_universal_loss_of_fermions_is_proportional_to_the_temperature():
    temperature, length = np.array([0.01, 0.03]), mean_length(63.4365895, 16133) * BOHR_IN_CM
    expected = gamma(0.25) ** 6 / gamma(0.75) ** 2 * length**3 * Boltzmann * 1e-6 * temperature / Planck
    found = qdt.total_rates(potassium_rubidium(0.0, lmax=7), temperature_uK=temperature)
    assert found.k_loss_cm3_s / expected == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistics", "born"), [("bosons", 32 / 45), ("fermions", 32 / 15), ("distinguishable", 64 / 45)]
)
def test_all_waves_together_reach_the_born_limit(statistics, born):
    found = qdt.total_rates(qdt.aligned_dipoles(**ERBIUM, statistics=statistics), energy_uK=1e-5)
    length = DALTON * ERBIUM["reduced_mass_u"] * (ERBIUM["moment_muB"] * FINE_STRUCTURE / 2) ** 2
    s_wave = (
        0 if statistics == "fermions" else 4 * (1 + (statistics == "bosons")) * abs(found.scattering_length_bohr) ** 2
    )
    assert (found.sigma_el_cm2 / BOHR_IN_CM**2 / np.pi - s_wave) / length**2 == pytest.approx(born, rel=1e-3)
    assert found.k_loss_cm3_s == found.k_inel_cm3_s == 0


@pytest.mark.slow
@small_basis
def test_partial_loss_in_blocks_that_are_filled_up_with_empty_channels():
    y, s = 0.4, 2.5
    pair = qdt.aligned_dipoles(
        reduced_mass_u=110.0, C6=1.4e5, dipole_D=0, statistics="bosons", lmax=8, short_range=qdt.ShortRange(y, s)
    )
    expected = mean_length(110.0, 1.4e5) * (s + y * (1 + (1 - s) ** 2) / (1j + y * (1 - s)))
    assert qdt.total_rates(pair, energy_uK=1e-5).scattering_length_bohr == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("energy_uK", [0.0, 1e-12, 1e-9])
def test_high_waves_take_no_flux_at_threshold(energy_uK):
    """So all of Im a is absorption, whose rate is 4 h |Im a| / mu for identical bosons."""
    pair = qdt.aligned_dipoles(reduced_mass_u=63.4, C6=16133, dipole_D=0.4, statistics="bosons", lmax=16)
    found = qdt.scatter(pair, 0.0, energy_uK)
    rate = 4 * Planck * -found.scattering_length_bohr.imag * BOHR_IN_CM / (63.4 * atomic_mass) * 1e4
    assert found.k_loss_cm3_s / rate == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_the_basis_is_raised_for_each_point_as_far_as_it_needs(optimising):
    found = qdt.total_rates(potassium_rubidium([0.01, 0.2]), energy_uK=[[0.3, 300.0]])
    assert found.k_el_cm3_s.shape == (2, 1, 2)
    assert found.lmax[0, 0, 0] < found.lmax[1, 0, 0] and (found.basis_error < 0.01).all()
    assert found.k_loss_cm3_s[1, 0, 0] / 5.0334146e-11 == pytest.approx(1, rel=2e-3)


@pytest.mark.slow
@small_basis
def test_energies_that_no_one_grid_could_serve():
    """The reference row has 0.3 uK, and Wigner's law for a p wave holds at the two lowest."""
    pair, energy = potassium_rubidium(0.2, lmax=11), np.array([2e-6, 0.3, 1e-6])
    for found in (qdt.total_rates(pair, energy_uK=energy, ml=0), qdt.scatter(pair, 0.0, energy)):
        assert found.k_loss_cm3_s[1] / 4.9964045e-11 == pytest.approx(1, rel=2e-3)
        assert found.k_loss_cm3_s[0] / found.k_loss_cm3_s[2] == pytest.approx(2, rel=1e-3)


def test_a_basis_that_is_too_small_says_so():
    """Its miss is that from the reference row with lmax 11, and a little more for the waves beyond those."""
    with pytest.warns(qdt.AccuracyWarning, match="not converged at lmax = 5"):
        found = qdt.total_rates(potassium_rubidium(0.2, lmax=5), energy_uK=0.3)
    assert 1 < found.basis_error / (1 - found.k_el_cm3_s / 1.0560662e-10) < 2
    with pytest.warns(qdt.AccuracyWarning, match="false hole"):
        sodium_caesium(lmax=2)


@pytest.mark.slow
@small_basis
def test_a_model_of_several_waves_sums_those_of_the_entrance_state():
    row, waves = REFERENCES["rows_of"]("dipoles")[4], qdt.angular.partial_waves(8, parity=0, ml=0)
    dipolar = -2 * (6.98 * FINE_STRUCTURE / 2) ** 2 * qdt.angular.spherical_harmonic(2, 0, waves)
    terms = [(lambda r, p: -1723 / r**6, np.eye(5)), (lambda r, p: 1 / r**3, dipolar)]
    options = {"l": [l for l, _ in waves], "thresholds_MHz": np.zeros(5), "hard_wall_bohr": 30.0, "identical": True}
    found = qdt.total_rates(qdt.Model(terms, reduced_mass_u=row["mu_u"], **options), energy_uK=0.01)
    assert found.sigma_el_cm2 / row["sigma_el_ml0_cm2"] == pytest.approx(1, rel=2e-3)


@pytest.mark.slow
def test_a_pair_counts_each_of_its_waves_and_projections():
    d_wave = mixture(l=2)
    one, total = qdt.scatter(d_wave, [100.0, 200.0], 10.0), qdt.total_rates(d_wave, [100.0, 200.0], 10.0)
    assert total.k_el_cm3_s / one.k_el_cm3_s == pytest.approx(5)
    waves = [qdt.scatter(rb85(lmax=2, l=l), 100.0, 100.0) for l in (0, 2)]
    total = qdt.total_rates(rb85(lmax=2), 100.0, 100.0, ml=0)
    assert total.k_inel_cm3_s / sum(wave.k_inel_cm3_s for wave in waves) == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
@small_basis
def test_rates_under_jit_vmap_and_grad():
    pair = potassium_rubidium(0.2, lmax=11)

    def loss(dipole):
        return qdt.total_rates(pair.replace(dipole_D=dipole), energy_uK=0.3, ml=0).k_loss_cm3_s / 1e-12

    assert jax.jit(jax.vmap(loss))(np.array([0.1, 0.2])) == pytest.approx([1.8491179, 49.964045], rel=2e-3)
    assert jax.grad(loss)(0.2) == pytest.approx((loss(0.2001) - loss(0.1999)) / 2e-4, rel=1e-4)


@pytest.mark.slow
@small_basis
def test_a_plan_serves_its_own_energies_only():
    planned = qdt.plan(potassium_rubidium(0.2, lmax=11), 0.0, (0.1, 1.0))
    found = qdt.total_rates(planned, energy_uK=[0.3, 5.0], ml=0)
    assert found.k_loss_cm3_s[0] / 4.9964045e-11 == pytest.approx(1, rel=2e-3)
    assert found.ok.tolist() == [True, False] and np.isnan(found.k_loss_cm3_s[1])


@pytest.mark.slow
@small_basis
def test_a_map_of_the_microwaves_holds_each_point():
    pair = sodium_caesium(rabi_MHz=[[9.0], [10.0]], detuning_MHz=[10.0, 3.0], lmax=4, dipole_D=4.6, C6=6.8e6)
    found = qdt.total_rates(pair, energy_uK=0.1, ml=0)
    assert found.scattering_length_bohr[1, 0] == pytest.approx(1971.7853 - 198.84948j, rel=1e-3)
    alone = qdt.total_rates(pair.replace(rabi_MHz=9.0, detuning_MHz=3.0), energy_uK=0.1, ml=0)
    assert found.k_inel_cm3_s[0, 1] / alone.k_inel_cm3_s == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("theta_deg", [30, 90])
def test_the_top_curve_is_the_potential_of_deng_et_al(theta_deg):
    r, cosine, d2 = 10_000.0, np.cos(np.radians(theta_deg)), (4.53 * DEBYE) ** 2
    expected = d2 * (3 * cosine**2 - 1) / (24 * r**3) + d2**2 * (1 - cosine**4) / (8 * 10 * MHZ * 2**1.5 * r**6)
    found = qdt.adiabatic_curves(sodium_caesium(C6=1.0), r, theta_deg=theta_deg).energy_MHz[-1]
    assert found == pytest.approx(expected / MHZ, rel=5e-4)


def test_elliptical_dressing_is_that_of_two_molecules_in_a_product_basis():
    """Both molecules' four states, with the dipoles' exchange written out, at a fixed direction."""
    xi, theta, r, rabi, detuning = np.radians(20), np.radians(40), 900.0, 12.0, 5.0
    one = np.diag([0.0, -detuning, -detuning, -detuning])  # g, e_+1, e_0, e_-1
    one[0, 1:] = one[1:, 0] = rabi / 2 * np.array([np.cos(xi), 0, np.sin(xi)])
    c = np.array([-np.sin(theta) / 2**0.5, np.cos(theta), np.sin(theta) / 2**0.5])
    exchange = np.zeros((4, 4, 4, 4))
    exchange[1:, 0, 0, 1:] = exchange[0, 1:, 1:, 0] = (np.eye(3) - 3 * np.outer(c, c)) / 3
    pair = (
        np.kron(one, np.eye(4)) + np.kron(np.eye(4), one) + (4.53 * DEBYE) ** 2 / r**3 / MHZ * exchange.reshape(16, 16)
    )
    expected = np.linalg.eigvalsh(pair) - 2 * np.linalg.eigvalsh(one)[-1]
    system = sodium_caesium(rabi_MHz=rabi, detuning_MHz=detuning, lmax=6, C6=1e-9).replace(ellipticity_deg=20)
    found = qdt.adiabatic_curves(system, r, theta_deg=40).energy_MHz
    assert abs(found[:, None] - expected).min(axis=1) == pytest.approx(np.zeros(7), abs=1e-10)
    assert len(system.channels) == 104


def test_curves_end_on_the_dressed_thresholds():
    found = qdt.adiabatic_curves(sodium_caesium(rabi_MHz=4, detuning_MHz=3), 1e7).energy_MHz
    assert np.unique(found.round(4)) == pytest.approx([-10, -9, -5, -4, 0])


@pytest.mark.parametrize("width", [1e-1, 1e-6])
def test_a_thermal_average_finds_a_resonance_between_its_nodes(width):
    def rate(energy):
        return 1e-3 * np.sqrt(energy) + width**2 / ((energy - 0.7) ** 2 + width**2)

    def rates_at(_, energy):
        values, jost = np.stack([rate(energy), energy, 0 * energy], axis=-1), energy[:, None] - 0.7 + 1j * width
        return maxwell.Rates(values, np.ones(len(energy)), jost, np.ones(len(energy), bool))

    edges = [0, *(0.7 - np.geomspace(0.5, width, 12)), *(0.7 + np.geomspace(width, 50, 12))]
    pieces = [quad(lambda x: rate(x) * 2 * np.sqrt(x / np.pi) * np.exp(-x), *edges[i : i + 2])[0] for i in range(24)]
    first, temperature = maxwell.first_panels(1, 1.0, 1.0, is_final=False), np.array([1.0, 9.0])
    found, ok = maxwell.averaged(*maxwell.refined(rates_at, first, temperature[:1]), temperature)
    assert found[0, 0] == pytest.approx([sum(pieces), 1.5, 0], rel=1e-4)
    assert ok.tolist() == [[True, False]]
    assert not maxwell.averaged(first, rates_at(*first.points()), temperature)[1].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: potassium_rubidium(short_range=qdt.ShortRange(y=1.2)), "from 0"),
        (lambda: potassium_rubidium().replace(y=-0.1), "from 0"),
        (lambda: potassium_rubidium(moment_muB=1.0), "either dipole_D"),
        (lambda: potassium_rubidium(l=2), "fermions cannot collide"),
        (lambda: potassium_rubidium(lmax=0), "leaves out the entrance"),
        (lambda: potassium_rubidium(lmax=21), "past the limit of 20"),
        (lambda: potassium_rubidium(hard_wall_bohr=20, short_range=qdt.ShortRange()), "Give one of them"),
        (lambda: qdt.aligned_dipoles("KRb", dipole_D=0.6), "no field can induce"),
        (lambda: qdt.aligned_dipoles(dipole_D=0.1, C6=1e4), "reduced_mass_u, statistics"),
        (lambda: qdt.aligned_dipoles("KRb", dipole_D=0.1, statistics="fermion"), "Did you mean fermions"),
        (lambda: sodium_caesium(detuning_MHz=-1), "red detuning"),
        (lambda: sodium_caesium().replace(detuning_MHz=[1, -1]), "red detuning"),
        (lambda: sodium_caesium(rabi_MHz=0, detuning_MHz=0), "no dressed states"),
        (lambda: sodium_caesium(ellipticity_deg=50), "limit of 45"),
        (lambda: sodium_caesium(ellipticity_deg=5, lmax=10), "240 channels.*lmax <= 9"),
        (lambda: qdt.shielded_molecules("Na23Cs132", rabi_MHz=10), "Did you mean Na23Cs133"),
        (lambda: qdt.total_rates(potassium_rubidium(), energy_uK=1, temperature_uK=1), "Give one of them"),
        (lambda: qdt.total_rates(potassium_rubidium(lmax=3), ml=4), "ml from -3 to 3"),
        (lambda: qdt.total_rates(potassium_rubidium(), energy_uK=0), "below the limit"),
        (lambda: qdt.adiabatic_curves(rb85(), 20.0, theta_deg=0), "Leave it out"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(qdt.InputError, match=message):
        call()


@pytest.mark.slow
@small_basis
def test_the_command_writes_a_table_and_curves(run, tmp_path):
    command = "molecules KRb --C6 16133 --dipole 0.1,0.2 --energy 300nK --lmax 11 --format csv --plot curves.png"
    rows = list(csv.DictReader(run(command).out.splitlines()))
    assert [float(row["k_loss_cm3_s"]) / 1e-12 for row in rows] == pytest.approx([2.4510102, 50.334146], rel=2e-3)
    assert list(rows[0])[:2] == ["dipole_D", "energy_uK"] and (tmp_path / "curves.png").stat().st_size


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("NaCs --detuning 5 --energy 1", "--rabi"),
        ("NaCs --rabi 5 --detuning -5:5:3 --energy 1", "red detuning"),
        ("NaCz --rabi 5 --energy 1", "unknown molecule"),
        ("KRb --y 2 --energy 1", "y is 2"),
        ("--mass 40 --rabi 5 --energy 1", "--C6, --statistics, --dipole"),
        ("KRb --dipole 0.1", "--temperature"),
    ],
)
def test_the_command_refuses_bad_input(run, arguments, message):
    assert message in run(f"molecules {arguments}", 2).err


def test_the_map_shows_the_ratio_of_elastic_to_lossy_collisions(tmp_path):
    from jaxqdt.plots.rates import plot_rates

    rabi, detuning = (axis.ravel() for axis in np.meshgrid(np.arange(4.0, 9), np.arange(4.0), indexing="ij"))
    columns = {"rabi_MHz": rabi, "detuning_MHz": detuning, "energy_uK": 0 * rabi + 0.1}
    figure = plot_rates(
        columns | {"elastic_to_loss": rabi**detuning}, list(columns), title="NaCs", path=tmp_path / "a.png"
    )
    panel = figure.axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Rabi frequency (MHz)", "Detuning (MHz)")
    assert panel.collections[0].get_array()[3, 1] == 5**3
