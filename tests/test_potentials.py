"""The [check] table of every potential file, and potential files of users."""

import re
import tomllib
from fractions import Fraction
from functools import partial

import jax
import numpy as np
import pytest
from cases import ROOT, rb85
from scipy.interpolate import PchipInterpolator

import jaxqdt as qdt
from jaxqdt.atoms.isotopes import isotope, reduced_mass
from jaxqdt.atoms.states import State, states_of
from jaxqdt.interpolation.axis import monotone_cubic
from jaxqdt.potentials import notices
from jaxqdt.potentials.error_budget import phase_per_length
from jaxqdt.potentials.library import BUILT_IN, Potential
from jaxqdt.potentials.schema import validate
from jaxqdt.roots.wall_shift import phase_of
from jaxqdt.support.units import ANGSTROM, FINE_STRUCTURE, INVERSE_CM

FOLDER = ROOT / "jaxqdt/potentials/data"
FILES = {file.removeprefix("model/"): file for file, _ in BUILT_IN.values()}  # a calibrated file has no [check]
DOCUMENTS = {name: tomllib.loads((FOLDER / f"{file}.toml").read_text()) for name, file in FILES.items()}
ANY_ISOTOPE = {"Rb": "Rb87", "K": "K39", "Na": "Na23", "Cs": "Cs133", "Li": "Li6"}
POTASSIUM = (("K39", "K39"), ("K39", "K40"), ("K41", "K41"))
pytestmark = pytest.mark.filterwarnings("ignore::jaxqdt.errors.PotentialWarning")


def checks(kind):
    return [
        pytest.param(name, entry, id=f"{name}-{number}")
        for name, document in DOCUMENTS.items()
        for number, entry in enumerate(document.get("check", {}).get(kind, []))
        if "lmax" not in entry  # each such basis would take seconds to compile
    ]


def variant(name, entry):
    document = dict(DOCUMENTS[name])
    if "model" in entry:
        document["default_model"] = entry["model"]
    else:
        document["convention"] = entry["convention"]
    if not entry.get("retardation"):
        document.pop("retardation", None)
    elements = re.findall("[A-Z][a-z]?", document["pair"])
    atoms = entry.get("atoms") or [ANY_ISOTOPE[elements[0]], ANY_ISOTOPE[elements[-1]]]
    return Potential(name, document), *map(isotope, atoms)


@pytest.mark.parametrize("name", DOCUMENTS)
def test_packaged_files_pass_the_schema_and_a_misspelt_key_does_not(name):
    validate(DOCUMENTS[name], name)
    with pytest.raises(qdt.InputError, match="Did you mean units"):
        validate(DOCUMENTS[name] | {"untis": {}}, name)


@pytest.mark.parametrize(("name", "entry"), checks("samples"))
def test_samples(name, entry):
    potential, a, b = variant(name, entry)
    for spin in ("singlet", "triplet"):
        values = potential.curves(a, b).curve(
            spin, potential.parameters(a, b), np.array(entry["r_angstrom"]) * ANGSTROM
        )
        # The terms of NaRb's singlet series reach 1e11 at 10 angstrom, so double precision leaves it five decimals.
        rounding = 1e-4 * (name == "NaRb") * (np.array(entry["r_angstrom"]) == 10)
        expected = np.array(entry[f"V_{spin}_inverse_cm"])
        np.testing.assert_array_less(abs(values / INVERSE_CM - expected), 1e-7 * abs(expected) + rounding)


@pytest.mark.parametrize(("name", "spin"), [("NaRb", "singlet"), ("KRb", "triplet"), ("K2", "singlet")])
def test_a_series_whose_terms_cancel_has_no_rounding_noise(name, spin):
    """Against the sum in rational numbers. Horner's rule misses it by 1e-7 to 1e-4 cm^-1."""
    potential, a, b = variant(name, {"convention": "as_published"})
    table, params = DOCUMENTS[name][spin], potential.parameters(a, b)
    r = np.linspace(table["R_SR"], table["R_LR"], 30)[1:-1]
    terms = [Fraction(params[f"{spin}_a{i}"]) for i in range(len(table["a"]))]
    exact = [
        float(np.polyval(terms[::-1], Fraction(xi))) for xi in (r - table["R_m"]) / (r + table["b"] * table["R_m"])
    ]
    found = potential.curves(a, b).curve(spin, params, r * ANGSTROM)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-10 * INVERSE_CM)


@pytest.mark.parametrize(("name", "entry"), checks("scattering"))
def test_scattering_lengths_and_numbers_of_levels(name, entry):
    potential, a, b = variant(name, entry)
    pair = qdt.Pair(str(states_of(a)[0]), str(states_of(b)[1]), potential=potential)
    for spin in ("singlet", "triplet"):
        assert getattr(pair, f"a_{spin}_bohr") == pytest.approx(entry[f"a_{spin}_bohr"], abs=1e-3, rel=1e-5)
        assert phase_of(pair, spin) // np.pi == entry[f"n_bound_{spin}"]


def published_lengths():
    """Those of the published curves. A model was tuned to its own, and only approaches those of other isotopes."""
    return [
        pytest.param(name, entry, spin, id=f"{name}-{'-'.join(entry['atoms'])}-{spin}")
        for name, entry in (case.values for case in checks("scattering"))
        for spin in ("singlet", "triplet")
        if f"published_a_{spin}_bohr" in entry and "standing" not in DOCUMENTS[name]
        if (name, entry["atoms"], spin) != ("KRb", ["K39", "Rb85"], "triplet")  # see the test below
    ]


@pytest.mark.parametrize(("name", "entry", "spin"), published_lengths())
def test_the_published_scattering_lengths_are_reproduced(name, entry, spin):
    potential, a, b = variant(name, entry)
    pair = qdt.Pair(str(states_of(a)[0]), str(states_of(b)[1]), potential=potential)
    published = entry[f"published_a_{spin}_bohr"]
    # A milliradian of phase is 0.06 bohr at best, which is about the rounding of the published digits.
    tolerance = 1e-3 / phase_per_length(potential, a, b, published)
    assert getattr(pair, f"a_{spin}_bohr") == pytest.approx(published, abs=tolerance)


def test_the_other_five_published_lengths_of_krb_side_with_us_against_the_recalled_63_9():
    """A curve's phase is linear in the square root of the mass. This uses no solution of ours."""
    entries = DOCUMENTS["KRb"]["check"]["scattering"]
    masses = np.array([reduced_mass(*map(isotope, entry["atoms"])) for entry in entries])
    mean_lengths = 0.4779888 * (2 * masses * 4299.51) ** 0.25
    lengths, levels = (np.array([e[key] for e in entries]) for key in ("published_a_triplet_bohr", "n_bound_triplet"))
    phases = np.pi * levels + np.arctan2(mean_lengths, lengths - mean_lengths)
    line = np.polyval(np.polyfit(np.sqrt(masses[1:]), phases[1:], 1), np.sqrt(masses))
    assert np.abs(line - phases)[1:].max() < 5e-4 < 1e-2 < abs(line - phases)[0]
    implied = mean_lengths[0] * (1 + 1 / np.tan(line[0]))
    assert qdt.Pair("K39:a", "Rb85:a", potential="KRb").a_triplet_bohr == pytest.approx(implied, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entry"), checks("resonance"))
def test_resonance(name, entry):
    potential, *atoms = variant(name, entry)
    states = [
        str(State(atom, *map(float, numbers))) for atom, numbers in zip(atoms, entry["channel_f_mf"], strict=True)
    ]
    field = entry["computed_B0_G"] + np.array([-0.015, 0.015])  # rounded to 0.01 G, and good to 0.01 G
    below, above = qdt.scatter(qdt.Pair(*states, potential=potential), field, 0.0).scattering_length_bohr.real
    assert below * above < 0
    assert min(abs(below), abs(above)) > 100


@pytest.mark.parametrize("values", [DOCUMENTS["Rb2"]["retardation"]["f6"], np.sin(np.arange(29.0))])
def test_the_retardation_table_is_interpolated_as_scipy_would(values):
    knots = np.array(DOCUMENTS["Rb2"]["retardation"]["r_bohr"])
    r = np.geomspace(1, 1e6, 500)
    expected = PchipInterpolator(knots, values)(np.clip(r, knots[0], knots[-1]))
    np.testing.assert_allclose(monotone_cubic(knots, np.array(values), r), expected, atol=1e-14)


def test_setting_a_scattering_length_moves_only_that_wall():
    pair = rb85()
    moved = pair.replace(a_triplet=-350.0)
    assert moved.a_triplet_bohr == pytest.approx(-350.0, rel=1e-7)
    assert [name for name in pair.params if moved.params[name] != pair.params[name]] == ["wall_triplet"]
    assert phase_of(moved, "triplet") // np.pi == 40


def test_c6_alone_leaves_the_walls_and_with_a_length_holds_it():
    assert rb85().replace(C6=4740).params["wall_singlet"] == 0
    assert rb85().replace(C6=4740, a_singlet=2000).a_singlet_bohr == pytest.approx(2000, rel=1e-7)


def test_a_file_of_format_version_one_still_opens():
    pair = qdt.Pair("K39:a", "K39:a", potential=ROOT / "tests/data/potential-version-1.toml")
    # The published laboratory fit to the same 15 poles, with three of its standard deviations.
    assert pair.a_singlet_bohr == pytest.approx(138.715, abs=0.015)
    assert pair.a_triplet_bohr == pytest.approx(-33.387, abs=0.033)


def test_a_file_of_format_version_two_still_opens_with_every_new_key():
    path = ROOT / "tests/data/potential-version-2.toml"
    with pytest.warns(qdt.PotentialWarning) as caught:
        notices.forget()
        light, mixed, heavy = (qdt.Pair(f"{a}:a", f"{b}:b", potential=path) for a, b in POTASSIUM)
    assert ["a doubt" in str(one.message) for one in caught] == [False, True, False]  # model, fit, lmax; once each
    assert (light.params["hyperfine"], light.params["spin_orbit_2"]) == (-0.05, 0.02)

    # The shift of an unlisted pair lies on the line through the listed ones, in the sum of the inverse masses.
    inverse = {name: 1 / isotope(name).mass for name in ("K39", "K40", "K41")}
    slope = 2e-7 / (2 * inverse["K39"] - 2 * inverse["K40"])
    assert mixed.params["wall_singlet_K39_K40"] == pytest.approx(1e-7)
    assert heavy.params["wall_singlet_K41_K41"] == pytest.approx(slope * (2 * inverse["K41"] - 2 * inverse["K40"]))


def test_a_wall_of_one_isotope_pair_leaves_the_others_alone():
    light, mixed, _ = (qdt.Pair(f"{a}:a", f"{b}:b", potential="K2") for a, b in POTASSIUM)
    own, common = light.replace(wall_singlet_K39_K39=1e-6), light.replace(wall_singlet=1e-6)
    assert own.a_singlet_bohr == pytest.approx(common.a_singlet_bohr, rel=1e-9)
    assert own.a_singlet_bohr > light.a_singlet_bohr + 0.1
    assert mixed.replace(wall_singlet_K39_K39=1e-6).a_singlet_bohr == mixed.a_singlet_bohr


def test_the_spin_orbit_exponentials_add_and_each_has_its_derivative():
    pair, r = qdt.Pair("Rb87:a", "Cs133:a", potential="RbCs"), np.array([10.0, 20.0])
    terms = 50.974 * np.exp(-0.8 * r), 0.0525 * np.exp(-0.28 * r)
    coupling = partial(pair.hamiltonian.curves.spin_spin, r=r)
    np.testing.assert_allclose(coupling(pair.params), FINE_STRUCTURE**2 * (1.002320649155 / r**3 - sum(terms)))
    slope = jax.jacfwd(lambda decay: coupling(pair.params | {"spin_orbit_decay_2": decay}))(0.28)
    np.testing.assert_allclose(slope, FINE_STRUCTURE**2 * r * terms[1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("C8 = ", "C_8 = ", "Did you mean C8"),
        ("C8 = 0.1686430e9\n", "", "long_range.C8 is missing"),
        ("C8 = 0.1686430e9", 'C8 = "0.1686430e9"', "Give a finite number"),
        ("C8 = 0.1686430e9", "C8 = nan", "Give a finite number"),
        ("format_version = 1", "format_version = 4", "Upgrade jaxqdt"),
        ('length = "angstrom"', 'length = "bohr"', "Choose from angstrom"),
        ("R_SR = 2.181", "R_SR = 21.81", "R_SR < R_m"),
        ("[check]", "[hyperfine]\nc = 0.1\nr0_bohr = 9.0\nwidth_bohr = 0.0\n[check]", "width_bohr"),
        ("[check]", "[spin_orbit]\nA_so_atomic_units = [1, 2]\nbeta_so_per_bohr = [1]\n[check]", "one beta for each"),
        ("[check]", "[isotope_walls.Na23_Na23]\nsinglet = 1e-6\n[check]", "no other isotopes"),
        ("[check]", "[fit]\nwarnings = 3\n[check]", "list of texts"),
        ("[check]", '[adjusted]\natoms = ["Na23", "Na23"]\nc6 = 1.0\n[check]', "Did you mean C6"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text((FOLDER / "Na2.toml").read_text().replace(old, new))
    with pytest.raises(qdt.InputError, match=message):
        qdt.Pair("Na23:a", "Na23:a", potential=path)


def test_a_file_saved_by_windows_gives_the_same_parameters(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_bytes((FOLDER / "Na2.toml").read_text().replace("\n", "\r\n").encode("utf-16"))
    assert qdt.Pair("Na23:a", "Na23:a", potential=path).params == qdt.Pair("Na23:a", "Na23:a", potential="Na2").params


def test_tabulated_singlet_and_triplet_give_the_lengths_of_the_curves_they_sample(tmp_path):
    lithium = qdt.Pair("Li6:a", "Li6:b", potential="Li2")
    r = np.geomspace(2.4, 150, 900)
    for spin in ("singlet", "triplet"):
        table = np.column_stack([r, lithium.hamiltonian.curves.curve(spin, lithium.params, r)])
        np.savetxt(tmp_path / f"{spin}.csv", table, delimiter=",", header="r (bohr),V (hartree)", comments="")
    (tmp_path / "mine.toml").write_text(
        'pair = "Li2"\nform = "table"\n[units]\nenergy = "cm^-1"\nlength = "angstrom"\n'
        "[long_range]\nC6 = 6.71899e6\nC8 = 1.12635e8\nC10 = 2.78694e9\n"
        '[singlet]\nfile = "singlet.csv"\n[triplet]\nfile = "triplet.csv"\n'
    )
    pair = qdt.Pair("Li6:a", "Li6:b", potential=tmp_path / "mine.toml")
    assert pair.a_singlet_bohr == pytest.approx(45.1634, abs=1e-3)
    assert pair.a_triplet_bohr == pytest.approx(-2113.9692, rel=1e-4)
