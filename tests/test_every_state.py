"""`jaxqdt resonances` over every hyperfine state, and what the commands say of their potential and their units."""

import csv
import io
import warnings

import pytest

import jaxqdt

LITHIUM = "--potential Li2 --field 600:900"


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.slow
def test_a_search_of_all_states_finds_the_measured_poles_of_each_pair_of_states(run, tmp_path):
    output = run(f"resonances Li6 Li6:a {LITHIUM} --min-width 50 --format csv --plot states.png")
    found = rows(output.out)
    assert next(iter(found[0])) == "field_G"
    assert list(found[0])[13:18] == ["width_sigma_G", "state_a", "state_b", "potential", "standing"]
    assert [(row["state_a"], row["state_b"]) for row in found] == [
        ("Li6:1/2,-1/2", "Li6:1/2,1/2"),
        ("Li6:3/2,-3/2", "Li6:1/2,1/2"),
    ]
    assert [float(row["field_G"]) for row in found] == pytest.approx([832.18, 689.68], abs=0.1)  # Zuern et al.
    assert "left out: try --l 1" in output.err and "potential: Li2 (calibrated)" in output.err
    assert (tmp_path / "states.png").exists()


def test_narrowing_keeps_the_wide_and_says_what_it_dropped(run):
    output = run("resonances Li6:a Li6:b --potential Li2 --field 500:900 --min-width 1 --max-decay 0 --format csv")
    assert [round(float(row["field_G"])) for row in rows(output.out)] == [832]  # and not the 0.1 G of 543 G
    assert "1 of 2 resonances are left out" in output.err


def test_one_failure_does_not_cost_the_other_states(run, monkeypatch):
    search = jaxqdt.resonances

    def failing(pair, *arguments, **options):
        if "1/2,-1/2" not in pair.channels[pair.entrance]:
            raise jaxqdt.CalculationError("no answer.")
        return search(pair, *arguments, **options)

    monkeypatch.setattr(jaxqdt, "resonances", failing)
    output = run(f"resonances Li6:a Li6 {LITHIUM}", 1)
    assert output.out.split()[:3] == ["state_a", "state_b", "field_G"] and "832.1" in output.out
    assert "of 5 pairs of states failed" in output.err


def test_a_search_of_all_states_warns_once_of_the_pairs_with_resonances_too_broad_to_list(run, monkeypatch):
    search = jaxqdt.resonances

    def warning(*arguments, **options):
        warnings.warn("left out as too broad", jaxqdt.BroadResonanceWarning, stacklevel=1)
        return search(*arguments, **options)

    monkeypatch.setattr(jaxqdt, "resonances", warning)
    with warnings.catch_warnings():
        warnings.simplefilter("always", jaxqdt.BroadResonanceWarning)
        (line,) = (line for line in run(f"resonances Li6:a Li6 {LITHIUM}").err.splitlines() if "too broad" in line)
    assert "Li6:1/2,1/2 Li6:1/2,-1/2; " in line


def test_a_p_wave_that_was_chosen_for_the_user_is_named_and_its_volumes_too(run):
    chosen = run("scan Li6:a Li6:a --potential Li2 --field 100")
    assert "l = 1 was chosen" in chosen.err and "a_re_bohr^3" in chosen.out
    asked = run("scan Li6:a Li6:a --potential Li2 --field 100 --l 1 --format csv")
    assert "was chosen" not in asked.err and "a_re_bohr," in asked.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("Na23 Rb88", "Rb88"),
        ("Na23 Rb87 --keep Na23:a Rb87:a", "Give both states"),
        ("Na23 Rb87 --min-width -1", "0 or more"),
        ("Na23 Rb87 --max-decay 1 --where-a 0", "--where-a"),
        ("Na23 Rb87 --potential K2", "NaRb"),
    ],
)
def test_a_bad_search_of_all_states_is_refused(run, arguments, message):
    output = run(f"resonances {arguments} --field 0:10", 2)
    assert message in output.err and output.err.count("\n") == 1
