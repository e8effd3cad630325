"""What a scan says and leaves behind when it is resumed, doubled, killed or short of space."""

import os
import shutil
import signal
import subprocess
import sys
import warnings

import filelock
import numpy as np
import pytest
import xarray

import jaxqdt as qdt
from jaxqdt.cli.main import main
from jaxqdt.cli.scan_grid import Scan
from jaxqdt.files.atomic import replacing
from jaxqdt.support.quantities import in_unit

SCAN = "scan Rb85:2,-2 Rb85:2,-2 --potential Rb2-unretarded --field 1:4:4 --chunk 1"


@pytest.fixture
def during(monkeypatch):
    """Replaces the physics by a = C6 + field. What is put here under a field is done once, in that chunk."""
    events = {}

    def calculate(self, block):
        field = self.axes_of(block)["field_G"]
        events.pop(field[0], lambda: None)()
        return {"a_re_bohr": float(self.pair.params["C6"]) + field, "ok": field > 0, "is_even": field % 2 == 0}

    monkeypatch.setattr(Scan, "calculate", calculate)
    return events


def interrupt():
    raise KeyboardInterrupt


def lengths(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=2).tolist()


@pytest.mark.filterwarnings("always::jaxqdt.errors.AccuracyWarning")
@pytest.mark.parametrize("options", ["", "--temperature 1", "--uncertainty"])
def test_scan_shows_the_warnings_of_the_library_once(run, monkeypatch, options):
    class Rows:
        def columns(self):
            return {"ok": np.ones(1, bool)}

    def warning(result, about):
        def calculate(*arguments, **options):
            warnings.warn(f"{about} is uncertain", qdt.AccuracyWarning, stacklevel=1)
            return result

        return calculate

    for name in ("scatter", "thermal_rates"):
        monkeypatch.setattr(qdt, name, warning(Rows(), "the table"), raising=False)
    monkeypatch.setattr("jaxqdt.observables.uncertainty.a_sigma_bohr", warning([1.0], "the error bar"))
    said = run(f"{SCAN.replace('--potential Rb2-unretarded', '')} -q {options}").err
    assert said.count("warning: the table is uncertain") == 1
    assert said.count("warning: the error bar is uncertain") == (options == "--uncertainty")


@pytest.mark.filterwarnings("always::jaxqdt.errors.AccuracyWarning")
def test_a_resumed_scan_repeats_the_warnings_of_its_stored_chunks(run, during):
    during |= {1: lambda: warnings.warn("a coarse table", qdt.AccuracyWarning, stacklevel=1), 3: interrupt}
    assert "warning: a coarse table" in run(f"{SCAN} -o out.csv", 130).err
    assert "warning: a coarse table" in run(f"{SCAN} -o out.csv -q").err


@pytest.mark.core
@pytest.mark.parametrize("second", [4100, 4200])
def test_a_second_scan_to_one_output_is_refused(run, during, second):
    statuses = []
    during[2] = lambda: statuses.append(main(f"{SCAN} --set C6={second} -o out.csv".split()))
    assert "another scan is writing out.csv" in run(f"{SCAN} --set C6=4100 -o out.csv").err
    assert (statuses, lengths("out.csv"), os.listdir()) == ([2], [4101, 4102, 4103, 4104], ["out.csv"])


def test_a_scan_stops_when_another_has_taken_over_its_folder(run, during):
    def take_over():
        shutil.rmtree("out.csv.parts")
        during[3] = interrupt
        assert main(f"{SCAN} --set C6=4200 -o out.csv".split()) == 130

    during[1] = take_over
    assert "deleted or changed" in run(f"{SCAN} --set C6=4100 -o out.csv", 2).err
    assert "resuming: 2 of 4" in run(f"{SCAN} --set C6=4200 -o out.csv").err
    assert lengths("out.csv") == [4201, 4202, 4203, 4204]


def test_chunks_of_another_request_are_calculated_again(run, during):
    for name, length in (("other.csv", 4100), ("out.csv", 4200)):
        during[4] = interrupt
        run(f"{SCAN} --set C6={length} -o {name}", 130)
    shutil.copy("other.csv.parts/0000000.npz", "out.csv.parts")
    np.savez("out.csv.parts/0000001.npz", a_re_bohr=[0.0], ok=[True], is_even=[True])  # as format 2 has it
    assert "resuming: 1 of 4" in run(f"{SCAN} --set C6=4200 -o out.csv").err
    assert lengths("out.csv") == [4201, 4202, 4203, 4204]


def test_a_file_system_without_locks_gets_a_warning(run, during, monkeypatch):
    def refuse(*arguments, **options):
        raise NotImplementedError

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert "cannot be locked" in run(f"{SCAN} --set C6=4100 -o out.csv").err
    assert (lengths("out.csv"), os.listdir()) == ([4101, 4102, 4103, 4104], ["out.csv"])


@pytest.mark.parametrize("output", ["", "-o out.nc"])
def test_a_hundred_million_chunks_begin_at_once(run, during, output):
    command = SCAN.replace("1:4:4", "1:2:2 --sweep C6=4700:4710:50000 --energy 1:2:1000")
    during[1] = lambda: during.update({1: interrupt})
    assert "chunk 1/100000000" in run(f"{command} {output}", 130).err


@pytest.mark.core
def test_flags_come_back_from_netcdf_as_masks(run, during):
    run(f"{SCAN} -o out.nc")
    with xarray.open_dataset("out.nc") as stored:
        assert stored.ok.dtype == bool and stored.field_G.values[stored.is_even.values[:, 0]].tolist() == [2, 4]


WITH_LITTLE_ROOM = """
import resource, numpy as np
from jaxqdt import InputError
from jaxqdt.files.netcdf import write_netcdf

axis = np.arange(2000.0)
pieces = [((slice(i, i + 500),), {"a": axis[:500], "b": axis[:500]}) for i in range(0, 2000, 500)]
for room in (0, 500, 10_000, 30_000, 50_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        write_netcdf(pieces, {"field_G": axis}, {}, "out.nc")
    except InputError as error:
        print(error)
"""


@pytest.mark.core
def test_netcdf_without_room_gives_an_error_and_keeps_the_old_file(tmp_path):
    (tmp_path / "out.nc").write_text("old")
    done = subprocess.run([sys.executable, "-B", "-c", WITH_LITTLE_ROOM], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout.count("Free some space")) == (0, "", 5)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.nc": "old"}


@pytest.mark.core
def test_the_next_writer_removes_what_a_killed_one_left_but_not_what_a_live_one_holds(tmp_path):
    script = "import os; from jaxqdt.files import atomic\nwith atomic.replacing('a.csv'): os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    assert list(tmp_path.glob(".jaxqdt-*.csv"))
    with replacing(tmp_path / "a.csv") as slow:
        slow.write_text("slow")
        with replacing(tmp_path / "a.csv") as quick:
            quick.write_text("quick")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "slow"}


def test_a_units_attribute_that_alone_converts_is_named():
    stale = 10 * xarray.DataArray([15.6], dims="field")
    with pytest.warns(UserWarning, match="field_G was multiplied by 10, from mT to G"):
        assert in_unit(stale.assign_attrs(units="mT"), "field_G") == pytest.approx(1560)
    with warnings.catch_warnings(action="error"):
        assert in_unit(stale.assign_attrs(units="gauss"), "field_G") == pytest.approx(156)
