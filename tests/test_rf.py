"""Radio-frequency spectra of dimers."""

import csv

import numpy as np
import pytest
from cases import SECH_MASS, SECH_RANGE, sech_well

import jaxqdt as qdt
from jaxqdt.cli.main import main
from jaxqdt.support.units import MHZ, MICROKELVIN
from jaxqdt.systems.rf_coupling import rf_coupling


def lithium(a, b):
    return qdt.Pair(f"Li6:{a}", f"Li6:{b}", potential="Li2")


@pytest.mark.parametrize("excess", [0.003, -0.002])
def test_a_halo_has_the_closed_form_with_its_final_state_interaction(excess):
    """Both states are those of a contact interaction, whose 1 / a is (s - 1) / range."""
    well, kappa, final_kappa = sech_well(), 0.001 / SECH_RANGE, excess / SECH_RANGE
    binding = kappa**2 / (2 * SECH_MASS * MHZ)
    found = qdt.rf_spectrum(well.replace(s=1.001), well.replace(s=1 + excess))
    x, ratio = found.energy_MHz / binding, final_kappa / kappa
    shape = 2 / np.pi * (ratio - 1) ** 2 * np.sqrt(x) / ((x + 1) ** 2 * (x + ratio**2))
    assert (found.density_per_MHz * binding)[x < 100] == pytest.approx(shape[x < 100], rel=5e-3)
    assert found.offset_MHz == pytest.approx(found.energy_MHz + binding, rel=1e-5)
    assert found.lines.strength == pytest.approx([4 * ratio / (1 + ratio) ** 2] * (excess > 0), rel=1e-4)
    assert found.total_strength == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_the_overlap_of_the_lithium_halo_from_its_wavefunctions_obeys_the_sum_rule():
    initial, final, field = lithium(1, 2), lithium(1, 3), 811.139
    level = qdt.bound_levels(initial, field, depth_MHz=3, wavefunctions=True)
    energy = -level.energy_MHz[0] * np.geomspace(0.01, 300, 40)
    wave = qdt.wavefunction(final, field, energy * MHZ / MICROKELVIN)
    halo = np.interp(wave.r_bohr, level.r_bohr, level.wavefunctions[0][:, initial.entrance])
    overlap = abs((wave.components[..., final.entrance] * halo) @ wave.weights_bohr) ** 2 * MHZ
    assert np.trapezoid(overlap, energy) == pytest.approx(1, abs=0.02)
    assert energy[overlap.argmax()] / -level.energy_MHz[0] == pytest.approx(0.31, rel=0.15)
    spectrum = qdt.rf_spectrum(initial, final, field, energy)
    assert spectrum.density_per_MHz == pytest.approx(overlap, abs=0.01 * overlap.max())


@pytest.mark.parametrize("states", [("Li6:1", "Li6:2", "Li6:3"), ("Rb87:1,1", "Rb87:1,1", "Rb87:1,0")])
def test_rf_keeps_the_total_electron_spin(states):
    """The moment is symmetric in the two electrons, so it commutes with the projector on their singlet."""
    initial, final = (qdt.Pair(states[0], other).hamiltonian for other in states[1:])
    coupling, field = rf_coupling(initial, final, 300.0), np.array(300.0)
    before, after = (
        (rotation := each.asymptote({}, field).rotation).T @ each.couplings[0] @ rotation for each in (initial, final)
    )
    assert after @ coupling == pytest.approx(coupling @ before, abs=1e-10)
    assert coupling[final.entrance, initial.entrance] == 1 and np.count_nonzero(coupling) > len(coupling)


@pytest.mark.slow
def test_the_command_lists_lines_and_continuum_and_an_emitted_photon_mirrors_them(tmp_path):
    arguments = ["rf", "Li6:1", "Li6:3", "--to", "Li6:1", "Li6:2", "--field", "660", "--potential", "Li2"]
    files = ["-o", str(tmp_path / "a.csv"), "--plot", str(tmp_path / "a.svg")]
    assert main([*arguments, "--energy", "10kHz,20kHz", *files]) == 0
    with open(tmp_path / "a.csv", newline="") as file:
        *_, line, slow, fast = csv.DictReader(file)
    assert (line["kind"], slow["kind"]) == ("bound", "free") and 0 < float(line["strength"]) < 1
    assert float(fast["frequency_MHz"]) - float(slow["frequency_MHz"]) == pytest.approx(-0.01)
    assert f"line of strength {float(line['strength']):.2g}" in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("final", [(1, 2), (3, 5), (3, 4)])
def test_a_transition_that_one_photon_cannot_drive_is_refused(final):
    with pytest.raises(qdt.InputError, match="one atom only"):
        qdt.rf_spectrum(lithium(1, 2), lithium(*final), 800.0)
