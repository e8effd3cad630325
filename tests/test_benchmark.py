"""The benchmark's decks, parsing and verdicts. Nothing here is timed."""

import csv
import pkgutil
import re
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from cases import reference_rows

from jaxqdt.benchmark import agreement, cases, checkouts, decks, engine_cases, peer, rotor, workloads
from jaxqdt.benchmark.processes import Timing, best_in_turn, best_of, run_job
from jaxqdt.benchmark.table import Row, table
from jaxqdt.cli.commands.benchmark import run
from jaxqdt.errors import CalculationError, InputError

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the mock programs are shell scripts")

# For each field B of the deck: a = B - 2i at k = 0.001, and a d wave that is not the entrance.
MOCK_MOLSCAT = r"""awk '/ FIELD =/ {on = 1; $0 = $3} /NNRG/ {on = 0} on {
    printf "  1  0  1 1.0E-003  %.10E  -2.0E+000\n  2  2  4 1.0E-003  5.0E+008  0.0E+000\n", $1}'"""
MOCK_FIELD = r"""awk '/FLDMAX/ {print "  CONVERGED ON STATE NUMBER  7 AT   MAGNETIC Z FIELD =  " $3 + 0 " GAUSS"}'"""


def mock_peer(folder, molscat=MOCK_MOLSCAT):
    for name, script in ((peer.MOLSCAT, molscat), (peer.FIELD, MOCK_FIELD)):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    return peer.Peer(str(folder))


def keywords(deck):
    found = re.findall(r"(\w+) = ([-+.,e\d\s]+)", deck)
    return {key: [float(number) for number in values.replace(",", " ").split()] for key, values in found}


def test_a_deck_for_unlike_atoms_names_the_entrance_and_every_point():
    deck = keywords(decks.scattering_deck(workloads.GRID.collision, np.array([420.0, 421.0]), np.array([1.0, 37.0])))
    assert deck["MONQN"] == [2, -2, 4, -4] and deck["JTOTL"] == deck["MFREQ"] == [-6] and deck["LREQ"] == [2]
    assert deck["INUCA"] + deck["INUCB"] == [3, 5]
    assert deck["HFSPLA"] + deck["HFSPLB"] + deck["URED"] == pytest.approx([6.834683, 3.035732, 42.94944])
    assert deck["FIELD"] == [420, 421] and deck["ENERGY"] == pytest.approx([1e-6, 37e-6])
    assert deck["ISPSP"] == [-1] and deck["MXLAM"] == [2] and "A" not in deck and "ISCRU" in deck


def test_a_deck_with_lmax_has_the_spin_spin_term():
    deck = keywords(decks.scattering_deck(workloads.DIPOLAR.collision, np.array([5.0]), np.array([1e-3])))
    assert deck["INUCB"] == [-1] and deck["LMAX"] == [2] and "NREQ" not in deck
    assert deck["A"] == pytest.approx([-1.00232065, 9.1829168])
    assert deck["FLDMIN"] == deck["FLDMAX"] == [5]


def test_a_deck_has_every_spin_orbit_term():
    collision = workloads.Collision("Rb87:1,1", "Cs133:3,3", lmax=2, potential="RbCs")
    deck = keywords(decks.scattering_deck(collision, np.array([5.0]), np.array([1e-3])))
    assert deck["NTERM"] == [-1, -1, 3] and deck["NPOWER"] == [-3, 0, 0] and len(deck["E"]) == 2
    assert deck["A"] == pytest.approx([-1.00232065, 50.974, 0.0525])


def test_the_peer_is_timed_on_the_cheapest_settings_that_agree(tmp_path):
    echoing = r"""awk '/RMAX/ {printf "  1  0  1 1.0E+000  %.10E  0.0E+000\n", -$3}'"""
    sweep, ladder = workloads.SPIN_SPIN[0]._replace(sample=(1, 1)), decks.ladder(5.0, 50.0)
    for least, chosen in ((3500, 4000), (np.inf, 12000)):
        found = mock_peer(tmp_path, echoing).cheapest_sample(sweep, ladder, lambda r_max, x=least: r_max.real > x)
        assert found.result == chosen


def test_the_sample_comes_back_in_order_from_several_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(peer, "cores", lambda: 3)
    sweep = workloads.FIELDS._replace(sample=(7, 1)).shared_among(3)
    fields, _ = sweep.sample_axes()
    assert len(fields) == 9 and fields[0] + fields[-1] == pytest.approx(1000, abs=0.02)
    np.testing.assert_allclose(mock_peer(tmp_path).sample(sweep).result, -1e-3 * (fields[:, None] - 2j))


def test_a_search_gives_each_core_as_many_poles(tmp_path, monkeypatch):
    monkeypatch.setattr(peer, "cores", lambda: 2)
    found = mock_peer(tmp_path).search(workloads.SEARCH, (300, 1100), np.array([310, 320, 330, 900]))
    assert found.result.tolist() == [325, 1100]


@pytest.mark.parametrize(("script", "message"), [("echo no basis", "gave 0 of 400"), ("echo oh; exit 3", "3. oh")])
def test_a_failed_peer_gives_no_time(tmp_path, script, message):
    with pytest.raises(CalculationError, match=message):
        mock_peer(tmp_path, script).sample(workloads.FIELDS)


def test_bad_options_are_refused_before_anything_runs(tmp_path):
    (tmp_path / peer.MOLSCAT).write_text("not executable")
    for folder in (tmp_path, tmp_path / "missing"):
        with pytest.raises(InputError, match="has no program molscat-Rb2"):
            run(Namespace(peer=str(folder), against=None, only=None))
    for only in ("fit,serch", ""):
        with pytest.raises(InputError, match="Choose from direct"):
            run(Namespace(peer=None, against=None, only=only, seed=0))
    with pytest.raises(InputError, match="is no checkout of jaxqdt"):
        run(Namespace(peer=None, against=str(tmp_path), only=None))


def test_agreement_allows_a_milligauss_and_no_missing_pole():
    ours = np.ones(2)
    assert agreement.of_sweeps(ours, ours + [0, 0.1], ours + [9e-5, 0.09], 0).holds
    for theirs in (ours + [2e-4, 0], ours * np.nan):
        assert not agreement.of_sweeps(ours, ours + [0, 0.1], theirs, 0).holds
    poles = np.arange(19.0)
    assert agreement.of_poles(poles, poles[::-1] + 9e-4).holds
    assert not agreement.of_poles(poles, poles + 2e-3).holds
    assert not agreement.of_poles(poles[1:], poles[1:]).holds


@pytest.mark.parametrize(
    ("speedup", "agrees", "has_peer", "verdict"),
    [(10, True, True, "yes"), (30, True, True, "NO"), (10, False, True, "NO"), (10, True, False, "-")],
)
def test_a_target_needs_speed_agreement_and_a_peer(tmp_path, speedup, agrees, has_peer, verdict):
    row = Row("work", Timing(0.5, None), (), 10.0, "from 400", agreement.Agreement("close", agrees))
    text = table([("case", cases._against(row, speedup, mock_peer(tmp_path) if has_peer else None))])
    assert text.splitlines()[1].split() == f"case work 500 ms 10.0 s from 400 20.0 {speedup}x {verdict} close".split()


def test_only_short_runs_are_repeated():
    assert best_of(iter([Timing(seconds, None) for seconds in (2, 1, 3, 0)]).__next__).seconds == 1
    assert best_of(iter([Timing(seconds, None) for seconds in (60, 1)]).__next__).seconds == 60


def test_two_sides_take_turns():
    clock = (Timing(seconds, None) for seconds in (5, 4, 3, 6, 7, 2))
    assert [best.seconds for best in best_in_turn([clock.__next__] * 2)] == [3, 2]


def mock_checkout(folder, rows):
    (folder / "jaxqdt").mkdir(parents=True)
    (folder / "jaxqdt/__init__.py").touch()
    (folder / "jaxqdt/__main__.py").write_text(f"print('a_re_bohr', *{rows}, sep='\\n')")
    return checkouts.checkout(folder)


@pytest.mark.parametrize(
    ("rows", "text"), [([1, 2], "0e+00, 2 rows"), ([1], "2 and 1 rows"), ([2, 4], "1e+00, 2 rows")]
)
def test_each_side_runs_its_own_checkout_and_their_results_are_compared(tmp_path, monkeypatch, rows, text):
    ours, other = mock_checkout(tmp_path / "ours", [1, 2]), mock_checkout(tmp_path / "other", rows)
    monkeypatch.chdir(ours)  # which Python would otherwise search first
    first, warm = checkouts.beside(checkouts.JOBS["scan"], ours, other)
    assert first.agreement == warm.agreement == (text, rows == [1, 2])


@pytest.mark.parametrize(("seconds", "value", "met"), [(1.19, 1, True), (1.21, 1, False), (0.5, 2, False)])
def test_a_checkout_may_be_a_fifth_slower_with_the_same_result(seconds, value, met):
    ours, theirs = (Timing(1.0, f"a_re_bohr\n{a}", processor_seconds=s) for s, a in ((seconds, value), (1.0, 1)))
    assert checkouts._row("work", checkouts.JOBS["scan"], ours, theirs).targets[0].met == met


def test_the_rotor_and_its_deck_are_the_last_row_of_the_reference():
    row = {name: float(text) for name, text in reference_rows("rotor")[-1].items()}
    deck = keywords(decks.rotor_deck(np.array([2e5]), decks.ROTOR))
    names = ("mu_u", "B_cm", "depth_cm", "r_e_angstrom", "J")
    assert deck["URED"] + deck["BE"] + deck["EPSIL"] + deck["RM"] + deck["JTOTL"] == [row[name] for name in names]
    assert deck["A"] == [1, -2, row["repulsion_2"], -row["attraction_2"]] and deck["ENERGY"] == pytest.approx([0.2])
    assert deck["JLEVEL"][-1] == row["jmax"] and deck["JLEVEL"][int(deck["IREF"][0]) - 1] == row["j"]
    assert len(rotor.model().channels) == row["channels"] and row["l"] == rotor.ENTRANCE_L


def test_the_rotors_entrance_is_found_by_its_level_and_wave(tmp_path):
    channels = (
        "  1  3.5E+00  34  6  1  0.0  0.0\n  2  5.9E-01  37  12  4  16.8  0.18\n  3  5.9E-01  10  6  4  16.8  0.18"
    )
    elements = "\n".join(
        f"  {i}  {j}  1.0E-001  1.0E-001  {i}.0E-001 -{j}.0E-002" for i in (1, 2, 3) for j in (1, 2, 3)
    )
    (tmp_path / peer.BASIC).write_text(f"#!/bin/sh\necho '  OPEN CHANNEL   WVEC\n{channels}\n{elements}'\n")
    (tmp_path / peer.BASIC).chmod(0o755)
    assert mock_peer(tmp_path).rotor_sample(np.ones(1)).result.tolist() == [0.3 - 0.03j]
    with pytest.raises(CalculationError, match="gave 1 of 2 S matrices"):
        mock_peer(tmp_path).rotor_sample(np.ones(2))


def test_the_packaged_poles_are_those_of_the_study():
    study = Path(__file__).parents[1] / "fits/data/K39.csv"
    packaged = Path(workloads.__file__).with_name(workloads.FIT_DATA)
    rows, all_rows = (list(csv.DictReader(path.read_text().splitlines())) for path in (packaged, study))
    assert len(rows) == 15 and rows == [row for row in all_rows if row["kind"] == "pole"]


def test_each_second_route_is_switched_off_by_a_name_that_exists():
    for switch in (*(route[0] for route in engine_cases._ROUTES.values()), engine_cases._IN_TURN_ON_ANY_DEVICE):
        for name, off in switch.items():
            assert pkgutil.resolve_name(f"jaxqdt.{name}") != off


def test_the_measuring_process_stays_free_of_jax():
    code = "import sys, jaxqdt.cli.commands.benchmark; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_job_runs_in_its_own_process():
    assert run_job("devices").result.endswith("x cpu")
