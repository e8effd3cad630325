"""The paper's cheapest system in full, the inputs of the others, and the table."""

import csv

import numpy as np
import pytest

import jaxqdt as qdt
from jaxqdt.errors import InputError
from jaxqdt.paper import mixture, reproduce, rubidium85
from jaxqdt.paper.comparison import Row
from jaxqdt.paper.interaction import coupling_ratio, potential_matrix
from jaxqdt.support.units import MHZ


def test_the_two_channel_model_has_its_pole_and_zero_at_the_known_gaps(tmp_path):
    pole, zero, peak, _ = rubidium85.model_resonance(tmp_path)
    fields = np.array([float(row.ours.removesuffix(" G")) for row in (pole, zero)])
    assert qdt.two_channel_rb85().thresholds_MHz(fields)[:, 1] == pytest.approx([1636.951, 1601.954], abs=0.005)
    assert float(peak.ours) == pytest.approx(4)
    assert "stand-ins" in pole.note and "model-recalled" in pole.experiment and "model-recalled" in zero.experiment
    assert (tmp_path / "paper-rb85-model.png").read_bytes().startswith(b"\x89PNG")


def test_lambda_of_the_model_has_a_closed_form():
    model = qdt.two_channel_rb85()
    well, gap = 4700 / 40**6 * ((10.075 / 40) ** 6 - 1), model.thresholds_MHz(155.0)[1] * MHZ
    assert coupling_ratio(model, 155.0, 40.0) == pytest.approx(2 * 0.203 * np.exp(-40) / abs(2 * well + gap), 1e-9, 0)


def test_the_lithium_potentials_end_at_their_thresholds():
    pair = qdt.Pair("Li6:a", "Li6:b", potential="Li2")
    (far,) = potential_matrix(pair, 832.1, np.array([1e4])) / MHZ
    assert far == pytest.approx(np.diag(pair.thresholds_MHz(832.1)), abs=1e-6)


def test_the_paper_keeps_six_of_eight_channels():
    assert len(mixture.mixture(keep=mixture.KEPT).channels) == 6
    assert mixture.mixture(keep=mixture.KEPT + mixture.DROPPED).channels == mixture.mixture().channels


def test_a_shoulder_or_a_ripple_in_the_wing_is_no_peak():
    x = np.linspace(0, 10, 1001)
    bumps = {2: 1, 2.3: 0.3, 5: 0.5, 9: 1e-3}
    line = sum(height * np.exp(-(((x - centre) / 0.25) ** 2)) for centre, height in bumps.items())
    assert mixture.maxima(x, line) == pytest.approx([2, 5], abs=0.05)


@pytest.mark.parametrize("progress", [True, False])
def test_the_file_holds_the_table_that_is_returned(tmp_path, monkeypatch, capsys, progress):
    rows = [Row("pole", "1 G", "2, 3 G", note='a "note"'), Row("zero", "", "4 G", "5 G")]
    monkeypatch.setattr(reproduce, "STEPS", {"first": lambda _: rows[:1], "second": lambda _: rows[1:]})
    table = reproduce.reproduce(tmp_path, progress)
    header, *written = csv.reader((tmp_path / "comparison.csv").read_text().splitlines())
    assert header == list(table) == ["quantity", "paper", "ours", "experiment", "note"]
    assert list(map(tuple, written)) == list(zip(*table.values(), strict=True)) == rows
    printed = capsys.readouterr()
    assert not printed.out and ("second" in printed.err) == progress


def test_a_missing_folder_is_refused_before_any_calculation(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce, "STEPS", {"never": lambda _: pytest.fail("calculated")})
    with pytest.raises(InputError, match="no folder"):
        reproduce.reproduce(tmp_path / "missing")
