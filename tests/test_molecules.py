"""Levels followed through their crossings, and levels in a trap."""

import csv
import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import COUPLED, ROOT, SECH_MASS, SECH_RANGE, rb85, rb87
from scipy import integrate, sparse, special
from scipy.sparse.linalg import eigsh

import jaxqdt as qdt
from jaxqdt.cli.curves import length_curve
from jaxqdt.cli.main import main
from jaxqdt.roots import level_search
from jaxqdt.roots.level_lines import FOR_NAMES, LevelLines
from jaxqdt.roots.level_search import LevelSearch, level_solver
from jaxqdt.support.units import DALTON, MHZ, MICROKELVIN

UNIT = 1 / (2 * SECH_MASS * SECH_RANGE**2)  # the energy of the sech well's level with kappa = 1 / range
UNIT_MHZ = UNIT / MHZ


def _well(r, s):
    return -s * (s + 1) * UNIT / jnp.cosh(jnp.minimum(r / SECH_RANGE, 300)) ** 2


def _two_wells(r, p):
    coupling = p["coupling"] * UNIT * jnp.exp(-((r / SECH_RANGE) ** 2))
    return jnp.array([[_well(r, p["open"]), coupling], [coupling, _well(r, 3.0)]])


def _falling_threshold(field, p):
    """The closed channel's level with kappa = 2 / range lies at -field, in units of UNIT."""
    return UNIT_MHZ * jnp.array([0.0, 4.0 - field])


TWO_WELLS = qdt.Model(
    _two_wells,
    reduced_mass_u=SECH_MASS / DALTON,
    thresholds_MHz=_falling_threshold,
    params={"open": 2.0, "coupling": 1e-3},
)


def sech_state(r, s):
    """The normalised level with kappa = (s - 1) / range."""
    wave = np.tanh(r / SECH_RANGE) / np.cosh(r / SECH_RANGE) ** (s - 1)
    return wave / np.sqrt(np.trapezoid(wave**2, r))


def coupling_integral(s):
    r = np.linspace(0, 2000, 40001)
    return np.trapezoid(sech_state(r, s) * sech_state(r, 3) * np.exp(-((r / SECH_RANGE) ** 2)), r)


@pytest.mark.slow
def test_an_interpolant_over_many_fields_gives_the_two_levels_and_none_at_threshold(monkeypatch):
    monkeypatch.setattr(level_search, "_INTERPOLANT_PAYS", 0)
    fields, depth = np.linspace(0.01, 0.6, 40), 3 * UNIT
    search = LevelSearch.at(level_solver(TWO_WELLS, qdt.Settings(), (0.01, 0.6), depth), fields, depth)
    assert search.series is not None
    kappa = search.guesses(fields).kappa.real * SECH_RANGE
    np.testing.assert_allclose(kappa, np.column_stack([np.ones(40), np.sqrt(fields)]).ravel(), rtol=1e-4)


def test_a_narrow_crossing_between_two_fields_has_twice_the_coupling_as_its_gap():
    found = qdt.bound_levels(TWO_WELLS, [0.73, 1.4], depth_MHz=1.6 * UNIT_MHZ, refine=True)
    coupling = 1e-3 * coupling_integral(2)
    crossing = found.crossings
    assert crossing.gap_MHz / UNIT_MHZ == pytest.approx([2 * coupling], rel=1e-4)
    assert (*crossing.field_G, *crossing.energy_MHz / UNIT_MHZ) == pytest.approx((1, -1), abs=1e-5)
    assert (*crossing.lower, *crossing.upper) == (1, 2)
    lower = found.level == 1
    assert lower.sum() == len(set(found.field_G)) == len(found) / 2
    assert found.closed_fraction[lower][[0, -1]] == pytest.approx([0, 1], abs=1e-4)
    assert np.isnan(found.singlet_fraction).all()


def test_a_ramp_follows_a_crossing_as_the_time_dependent_equation_says():
    crossing = qdt.bound_levels(TWO_WELLS, [0.73, 1.4], depth_MHz=1.6 * UNIT_MHZ, crossings=True).crossings
    assert crossing.delta_mu_MHz_per_G == pytest.approx([UNIT_MHZ], rel=1e-4)
    coupling_MHz, ramp_G_per_us = 1e-3 * coupling_integral(2) * UNIT_MHZ, 1e-5 * UNIT_MHZ
    end_us = 60 * coupling_MHz / (UNIT_MHZ * ramp_G_per_us)

    def hamiltonian(t_us):
        return np.array([[0, coupling_MHz], [coupling_MHz, UNIT_MHZ * ramp_G_per_us * t_us]])

    start, end = (np.linalg.eigh(hamiltonian(t))[1][:, 0] + 0j for t in (-end_us, end_us))
    solved = integrate.solve_ivp(lambda t, y: -2j * np.pi * hamiltonian(t) @ y, (-end_us, end_us), start, rtol=1e-7)
    followed = abs(end @ solved.y[:, -1]) ** 2
    assert 0.2 < followed < 0.8 and crossing.p_follow(1e3 * ramp_G_per_us) == pytest.approx([followed], abs=1e-3)


def test_a_crossing_with_a_halo_is_listed_although_the_upper_level_has_passed_the_threshold():
    model = TWO_WELLS.replace(open=1.05, coupling=0.03)
    found = qdt.bound_levels(model, [-0.2, 0.2], depth_MHz=0.3 * UNIT_MHZ, refine=True)
    crossing, coupling = found.crossings, 0.03 * coupling_integral(1.05)
    assert (*crossing.lower, *crossing.upper) == (1, 0)
    assert crossing.gap_MHz / UNIT_MHZ == pytest.approx([2 * coupling], rel=1e-2)
    assert crossing.delta_mu_MHz_per_G == pytest.approx([UNIT_MHZ], rel=1e-4)
    there = qdt.bound_levels(model, crossing.field_G, depth_MHz=0.3 * UNIT_MHZ)
    assert there.closed_fraction == pytest.approx([0.5], abs=2e-3)


def test_a_partner_below_the_depth_is_named_0_and_no_gap_is_made_up():
    model = TWO_WELLS.replace(coupling=0.1)
    crossing = qdt.bound_levels(model, [0.73, 1.4], depth_MHz=1.01 * UNIT_MHZ, crossings=True).crossings
    assert (*crossing.lower, *crossing.upper) == (0, 2) and crossing.field_G == pytest.approx([1], abs=0.01)
    assert np.isnan([crossing.gap_MHz, crossing.p_follow(1.0)]).all()


def test_a_name_does_not_depend_on_the_depth_or_on_the_other_fields():
    wide = qdt.bound_levels(rb85(), [150.0, 170.0], depth_MHz=300)
    (narrow,) = qdt.bound_levels(rb85(), 170.0, depth_MHz=100).level
    assert (wide.level - narrow).tolist() == [-1, -1, 0]


def test_the_links_that_decaying_levels_need_agree_with_the_count_of_nodes():
    fields, depth = np.array([140.0, 260.0]), 280 * MHZ
    search = LevelSearch(level_solver(rb85(), qdt.Settings(), (140.0, 260.0), depth), depth)
    counted, linked = LevelLines(search), LevelLines(search)
    linked.is_counted = False
    for lines in (counted, linked):
        lines.add(fields)
    linked.refine(FOR_NAMES)
    names = counted.names_at(fields)
    assert names[0] not in names[1:]  # so that the order alone would not do
    assert linked.names_at(fields).tolist() == (names - names[0] + 1).tolist()


def test_the_singlet_fraction_is_the_weight_of_the_singlet_components():
    pair = rb85()
    found = qdt.bound_levels(pair, 170.0, depth_MHz=300, wavefunctions=True)
    rotation = pair.hamiltonian.asymptote(pair.params, np.array(170.0)).rotation
    singlet = (found.wavefunctions @ rotation.T)[..., np.diag(pair.hamiltonian.couplings[0]) == 1]
    assert found.singlet_fraction == pytest.approx((singlet**2).sum(axis=2) @ found.weights_bohr, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("field", "tolerance"), [(170.0, 1e-4), (155.0, 2e-3)])
def test_trap_levels_obey_buschs_relation_with_the_scattering_length_at_their_energy(field, tolerance):
    found = qdt.bound_levels(rb85(), field, depth_MHz=0.1, trap_kHz=10)
    quanta = found.energy_MHz / 0.01
    oscillator_length = (rb85().hamiltonian.mass * 0.01 * MHZ) ** -0.5
    busch = oscillator_length / 2 * special.gamma(1 / 4 - quanta / 2) / special.gamma(3 / 4 - quanta / 2)
    length = qdt.scatter(rb85(), field, found.energy_MHz * MHZ / MICROKELVIN).a_re_bohr
    assert len(found) >= 5 and 1 / busch == pytest.approx(1 / length, rel=tolerance)
    assert found.shift_MHz == pytest.approx(0.01 * (quanta - 1.5 - 2 * np.arange(len(found))), abs=1e-12)


@pytest.mark.slow
def test_no_chance_of_following_is_given_where_a_broad_resonance_mixes_many_trap_levels():
    crossings = qdt.bound_levels(rb85(), [145.0, 160.0], depth_MHz=0.1, trap_kHz=10, crossings=True).crossings
    assert np.isfinite(crossings.gap_MHz).tolist() == [True] and np.isnan(crossings.p_follow(1.0)).all()


def levels_on_a_grid(model, field, quantum, points):
    """Second differences in a box of ten oscillator lengths."""
    r, step = np.linspace(0, 10 / np.sqrt(SECH_MASS * quantum), points + 1, retstep=True)
    r, thresholds = r[1:-1], model.thresholds_MHz(field) * MHZ
    kinetic = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (len(r), len(r))) / (2 * SECH_MASS * step**2)
    local = np.asarray(jax.vmap(_two_wells, (0, None))(r, model.params)) + np.diag(thresholds)
    trap = sparse.diags(SECH_MASS * (quantum * r) ** 2 / 2)
    hamiltonian = sparse.kron(kinetic + trap, np.eye(2)) + sparse.block_diag(list(local))
    return np.sort(eigsh(hamiltonian.tocsc(), 12, sigma=-5 * UNIT, v0=np.ones(2 * len(r)))[0])


@pytest.mark.slow
@pytest.mark.parametrize("settings", [None, COUPLED], ids=["mqdt", "coupled"])
def test_a_tight_trap_on_a_narrow_resonance_agrees_with_a_grid(settings):
    model, field, quantum = TWO_WELLS.replace(coupling=0.1), -0.4, 0.15 * UNIT
    found = qdt.bound_levels(model, field, depth_MHz=2 * UNIT_MHZ, trap_kHz=1e3 * quantum / MHZ, settings=settings)
    coarse, fine = (levels_on_a_grid(model, field, quantum, points) for points in (1500, 3000))
    expected = (4 * fine - coarse) / 3
    assert found.energy_MHz * MHZ == pytest.approx(expected[expected < 12.25 * quantum], abs=2e-5 * quantum)
    assert found.closed_fraction.max() > 0.5


@pytest.mark.slow
def test_trap_levels_are_differentiable_in_the_potential_the_field_and_the_trap():
    def shifts(x):
        model, trap_kHz = TWO_WELLS.replace(coupling=x[0]), 1e3 * UNIT_MHZ * x[2]
        return qdt.bound_levels(model, x[1], depth_MHz=2 * UNIT_MHZ, trap_kHz=trap_kHz).shift_MHz / UNIT_MHZ

    start, step = np.array([0.1, -0.4, 0.15]), np.array([1e-4, 2e-4, 0.5e-4])
    difference = (shifts(start + step) - shifts(start - step)) / 2
    assert jax.jvp(shifts, (start,), (step,))[1] == pytest.approx(difference, rel=1e-3, abs=1e-8)


@pytest.mark.slow
def test_the_command_needs_no_depth_and_keeps_the_fields_that_were_asked_for(capsys):
    arguments = ["bound", "Rb85:5", "Rb85:e", "--potential", "Rb2-unretarded", "--format", "csv"]
    assert main([*arguments, "--field", "150:250:3"]) == 0
    printed = capsys.readouterr()
    rows = list(csv.DictReader(io.StringIO(printed.out)))
    assert {row["field_G"] for row in rows} == {"150.0", "200.0", "250.0"} and "gap_MHz" in printed.err
    assert main([*arguments, "--field", "150:250:3", "--ramp", "1G/ms"]) == 0
    assert capsys.readouterr().out.startswith(
        "field_G,energy_MHz,gap_MHz,lower,upper,potential,standing,delta_mu_MHz_per_G,p_follow\n"
    )
    assert main([*arguments, "--field", "150", "--trap", "10"]) == 2
    assert "with its unit" in capsys.readouterr().err


def test_every_printed_column_is_an_attribute_and_a_column_of_the_data_frame():
    swept = qdt.scatter(rb85().replace(C6=np.array([4700.0, 4701.0])), [150.0, 160.0])
    for result in (swept, qdt.bound_levels(rb85(), 170.0, depth_MHz=100)):
        frame = result.to_pandas()
        assert list(frame) == list(result.columns()) and set(frame) <= set(dir(result))
        assert frame.attrs["system"].startswith("Pair(Rb85")
    assert swept.a_re_bohr.shape == (2, 2) and swept.C6.tolist() == [4700, 4701]
    assert not hasattr(swept, "a_real")


@pytest.mark.slow
def test_the_weak_spin_spin_term_leaves_a_p_waves_volume_and_width_as_they_were():
    plain, split = (
        qdt.resonances(qdt.Pair("Li6:a", "Li6:a", ml=1, lmax=lmax, potential="Li2"), (150, 170)) for lmax in (None, 1)
    )
    assert (*split.a_bg_bohr, *split.width_G) == pytest.approx((*plain.a_bg_bohr, *plain.width_G), rel=3e-3)
    pair = qdt.Pair("Li6:a", "Li6:a", ml=1, lmax=1, potential="Li2")
    drawn = length_curve(pair, (150, 151), np.zeros(0), 0.0, qdt.Settings())["a_re_bohr"][0]
    assert drawn == pytest.approx(qdt.scatter(qdt.Pair("Li6:a", "Li6:a", potential="Li2"), 150.0).a_re_bohr, rel=0.01)


@pytest.mark.slow
def test_the_weak_spin_spin_term_leaves_the_effective_range_as_it_was():
    plain, split = (qdt.effective_range(rb87(lmax=lmax), 500.0) for lmax in (None, 2))
    assert split == pytest.approx(plain, rel=5e-3)


@pytest.mark.slow
def test_a_level_is_listed_once_and_keeps_its_name_as_a_lower_threshold_sinks_past_it():
    pair = qdt.Pair("Rb87:1,1", "Rb87:1,-1", potential="Rb2-unretarded")
    found = qdt.bound_levels(pair, [400.0, 410.0, 412.0, 414.0, 430.0], depth_MHz=30)
    assert found.level.tolist() == [1] * 5
    assert np.isnan(found.width_MHz[0]) and found.width_MHz[-1] > 0


@pytest.mark.slow
def test_the_manuals_ramp_meets_the_halo_of_rbcs_above_both_broad_resonances(run, optimising):
    """The first comparison only pins the manual's text."""
    page = (ROOT / "docs/molecules.md").read_text(encoding="utf-8")
    command, shown = re.search(r"jaxqdt (bound Rb87.*?) --plot.*?```text\n(.*?)```", page, re.DOTALL).groups()
    found, expected = (np.loadtxt(io.StringIO(text), skiprows=1) for text in (run(command).out, shown))
    assert found == pytest.approx(expected, rel=1e-2)
    assert found[found[:, 4] == 0, 0] == pytest.approx([182.2, 197.1], abs=0.15)


@pytest.mark.slow
def test_the_feshbach_molecule_of_krb_keeps_its_name_through_the_crossings_below_its_resonance(optimising):
    pair = qdt.Pair("K40:9/2,-9/2", "Rb87:1,1", lmax=2, potential="KRb")
    found = qdt.bound_levels(pair, [510.0, 518.0, 527.0, 546.0], depth_MHz=160)
    halo = np.flatnonzero(found.field_G == 546)[-1]
    ramp = np.flatnonzero(found.level == found.level[halo])
    assert found.field_G[ramp].tolist() == [510, 518, 527, 546] and found.closed_fraction[halo] < 0.5
    # A slow ramp turns into a d-wave level at 515.8 G, and the s-wave level goes on under the next name down.
    assert [" l=0" in found.label[row] for row in ramp] == [False, True, True, True]
    (s_wave,) = (row for row in np.flatnonzero(found.field_G == 510) if " l=0" in found.label[row])
    assert found.level[s_wave] == found.level[halo] - 1
    # Three d-wave levels cross between 518 and 527 G. They swap their labels and keep their names.
    names, labels = (
        [np.asarray(part)[found.field_G == b][-4:].tolist() for b in (518, 527)] for part in (found.level, found.label)
    )
    assert names[0] == names[1] and labels[0] != labels[1] and sorted(labels[0]) == sorted(labels[1])
