"""Atoms without electron spin, against published lengths and levels."""

import csv

import jax
import numpy as np
import pytest
from cases import ROOT

import jaxqdt as qdt
from jaxqdt.roots.wall_shift import phase_of

RB_YB = ROOT / "tests/data/potential-version-3.toml"

# Model-recalled, in bohr: Yb from Kitagawa et al. (2008), and Sr from Martinez de Escobar et al. (2008).
MIXED = {
    ("Yb168", "Yb170"): (117, 1),
    ("Yb168", "Yb174"): (2, 3),
    ("Yb170", "Yb173"): (-81, 7),
    ("Yb171", "Yb173"): (-578, 60),
    ("Yb171", "Yb174"): (429, 13),
    ("Yb173", "Yb174"): (139, 2),
    ("Yb174", "Yb176"): (54, 2),
    ("Sr84", "Sr86"): (31.9, 0.3),
    ("Sr84", "Sr88"): (1790, 130),
    ("Sr86", "Sr87"): (162.5, 0.5),
    ("Sr87", "Sr88"): (55.0, 0.2),
}


def published_lengths(name):
    with open(ROOT / "fits/data" / name, newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["sigma_bohr"]]
    return {(row["state_a"], row["state_b"]): (float(row["a_bohr"]), float(row["sigma_bohr"])) for row in rows}


def test_the_published_lengths_of_like_and_mixed_isotopes():
    for atoms, (length, sigma) in (published_lengths("Yb2_lengths.csv") | MIXED).items():
        assert qdt.Pair(*atoms).a_bohr == pytest.approx(length, abs=sigma), atoms


def test_one_level_of_sr86_gives_the_lengths_of_all_four_isotopes_within_their_error_bars():
    for row in qdt.read_measurements(ROOT / "fits/data/Sr2_lengths.csv"):
        found = qdt.uncertainty(lambda pair: pair.a_bohr, qdt.Pair(row.state_a, row.state_b))
        assert found.sigma / 5 < abs(found.value - row.a_bohr) < 1.5 * found.sigma


@pytest.mark.parametrize(("atom", "levels"), [("Yb174", 72), ("Sr88", 63)])  # that of Sr is model-recalled
def test_the_number_of_levels(atom, levels):
    assert phase_of(qdt.Pair(atom, atom), "ground") // np.pi == levels


def test_the_measured_levels_of_yb174_in_s_and_d_waves():
    found = qdt.bound_levels(qdt.Pair("Yb174", "Yb174", lmax=2), depth_MHz=400)
    np.testing.assert_allclose(np.sort(found.energy_MHz), [-325.607, -268.575, -10.606], atol=0.2)


@pytest.mark.parametrize(
    ("a", "b", "factor"),
    [("Yb174", "Yb174", 8), ("Yb174", "Yb176", 4), ("Yb173", "Yb173", 4), ("Yb173:5/2", "173Yb |-5/2>", 4)],
)
def test_the_cross_section_follows_the_statistics_and_ignores_the_field(a, b, factor):
    pair = qdt.Pair(a, b)
    out = qdt.scatter(pair, [0.0, 500.0], 1e-4)
    np.testing.assert_allclose(out.sigma_el_cm2, factor * np.pi * (pair.a_bohr * 5.29177e-9) ** 2, rtol=1e-3)


def test_identical_atoms_have_half_of_the_waves():
    assert qdt.Pair("Sr87:9/2", "Sr87:9/2,9/2").channels == ("Sr87:9/2,9/2 Sr87:9/2,9/2 l=1 ml=0",)
    assert qdt.Pair("Sr87", "Sr87").with_wave(1, 0) is not None
    assert qdt.Pair("Sr88", "Sr88").with_wave(1, 0) is None
    with pytest.raises(qdt.InputError, match="two fermions"):
        qdt.Pair("Yb171:a", "Yb171:1/2", l=0)


@pytest.mark.slow
def test_setting_the_length_and_its_derivative():
    pair = qdt.Pair("Yb174", "Yb176")
    assert set(pair.params) == {"C6", "C8", "wall"}
    value, slope = jax.value_and_grad(lambda a: pair.replace(C6=1940.0, a=a).a_bohr)(60.0)
    assert (value, slope) == pytest.approx((60, 1), rel=1e-6)


def test_one_length_in_a_file_of_format_version_three_gives_the_other_isotopes_of_rb_yb():
    assert qdt.Pair("Yb174", "Rb87:2,2", potential=RB_YB).a_bohr == pytest.approx(880, rel=1e-7)
    for atoms, (length, sigma) in published_lengths("RbYb_lengths.csv").items():  # of another well
        assert qdt.Pair(*atoms, potential=RB_YB).a_bohr == pytest.approx(length, abs=2 * sigma), atoms


def test_a_table_of_one_curve_gives_the_length_of_the_curve_that_it_samples(tmp_path):
    r = np.geomspace(6.5, 80, 400)
    table = np.column_stack([r, 1932 / r**6 * ((8.98753008 / r) ** 6 - 1) - 1.9e5 / r**8])
    np.savetxt(tmp_path / "curve.csv", table, delimiter=",", header="r (bohr),V (hartree)", comments="")
    (tmp_path / "mine.toml").write_text(
        'pair = "Yb2"\nform = "table"\nunits = { energy = "cm^-1", length = "angstrom" }\nground.file = "curve.csv"'
    )
    sampled, whole = (qdt.Pair("Yb174", "Yb174", potential=name) for name in (tmp_path / "mine.toml", "Yb2"))
    assert sampled.a_bohr == pytest.approx(whole.a_bohr, abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ground =", "singlet =", "Call its table"),
        ("levels = 66", "levels = 66, sigma = 9.0", "either sigma"),
        ("levels = 66", "levels = 1000000", "no well with this tail"),
        ("C6 = 2837", "C6 = -2837", "must be positive"),
        ('"RbYb"', '"RbEr"', "Name one or two of"),
        ('known_length = { atoms = ["Rb87"', 'known_length = { atoms = ["Cs133"', "two isotopes of RbYb"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text(RB_YB.read_text().replace(old, new))
    with pytest.raises(qdt.InputError, match=message):
        qdt.Pair("Rb87", "Yb174", potential=path)


def test_other_elements_ask_for_a_file():
    with pytest.raises(qdt.InputError, match="no built-in potential for Rb87 \\+ Yb174"):
        qdt.Pair("Rb87", "Yb174")
