import csv
import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
from cases import ROOT

import jaxqdt
from jaxqdt.cli import quantities, stored_scan
from jaxqdt.cli.commands.scan import Scan
from jaxqdt.files.checkpoints import Checkpoints, Chunk, Manifest
from jaxqdt.files.formats import csv_text, json_text
from jaxqdt.potentials import library

RB85 = "Rb85:2,-2 Rb85:2,-2 --potential Rb2-unretarded"
PROGRAM = [sys.executable, "-m", "jaxqdt"]


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_scan_has_the_promised_columns_order_and_values(run, tmp_path):
    found = rows(run(f"scan {RB85} --field 15mT,160 --energy 1,1mK --format csv --plot a.png").out)
    assert ",".join(found[0]).startswith(
        "field_G,energy_uK,a_re_bohr,a_im_bohr,tan_delta_re,tan_delta_im,T2,sigma_el_cm2,k_inel_cm3_s"
    )
    assert [(float(row["field_G"]), float(row["energy_uK"])) for row in found] == [
        (150, 1),
        (150, 1000),
        (160, 1),
        (160, 1000),
    ]
    assert [float(row["tan_delta_re"]) for row in found[1:3]] == pytest.approx([-0.595074577, -0.3473179], rel=3e-4)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.core
def test_resonances_bound_and_channels(run):
    (pole,) = rows(run(f"resonances {RB85} --field 100:200 --format csv --plot r.png").out)
    assert list(pole)[:5] == ["field_G", "width_G", "a_bg_bohr", "strength_bohr_G", "zero_G"]
    assert (float(pole["field_G"]), pole["gamma_inel_G"]) == (pytest.approx(154.72494, abs=1e-3), "")
    assert json.loads(run(f"resonances {RB85} --field 10:20 --format json").out) == []
    assert run(f"resonances {RB85} --field 10:20 --format csv").out.count("\n") == 1

    levels = json.loads(run(f"bound {RB85} --field 160 --depth 0.3GHz --format json --plot b.pdf").out)
    assert [level["energy_MHz"] for level in levels] == pytest.approx([-225.37932, -0.27024197], abs=3e-3)
    channels = rows(run("channels Li6:a Li6:b --field 832 --format csv").out)
    assert [(row["letters"], row["status"]) for row in channels[:2]] == [("ab", "entrance"), ("ad", "closed")]
    assert "Strauss" in run("list").out


@pytest.mark.slow
def test_check_reports_the_error_of_a_poor_choice(run):
    def estimate(options):
        return float(run(f"scan {RB85} --field 160 --check {options}").err.split("estimated error")[1].split()[0])

    assert estimate("") < 1e-5
    assert estimate("--r-match 22 --green off") > 1e-3


def test_fit_writes_a_potential_that_other_commands_read(run, tmp_path):
    text = "My lab\nState_A;State_B;Field (mT);source\nK39:1,1;K39:1,1;40,274(1);=cmd()\nK39:1,-1;K39:1,-1;3,3582(1);\n"
    (tmp_path / "data.csv").write_text(text, encoding="utf-16")
    result = json.loads(run("fit data.csv --vary a_singlet,a_triplet --format json -o fitted.toml --plot f.png").out)
    assert (set(result["parameters"]["a_singlet"]), result["dof"], len(result["residuals"])) == (
        {"value", "sigma", "sigma_total", "largest_held"},
        0,
        2,
    )
    (pole,) = rows(run("resonances K39:1,1 K39:1,1 --potential fitted.toml --field 400:405 --format csv").out)
    assert (float(pole["field_G"]), float(pole["sigma_G"])) == pytest.approx((402.74, 0.01), abs=1e-4)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("scna", "Did you mean scan"),
        (f"scan {RB85} --feild 1", "Did you mean --field"),
        (f"scan {RB85}", "--field"),
        (f"scan {RB85} --field 1:2", "LOW:HIGH:POINTS"),
        (f"scan {RB85} --field 1:2:0", "too few"),
        (f"scan {RB85} --field nan", "not a finite number"),
        (f"scan {RB85} --field 1,,2", "not a finite number"),
        (f"scan {RB85} --field 1mK", "unknown unit"),
        (f"scan {RB85} --field 1 --energy -1nK", "below threshold"),
        (f"scan {RB85} --field 0:1:1000000 --energy 1:2:1000000", "limit of 1,000,000,000"),
        (f"scan {RB85} --field 1 --set C6", "NAME=VALUE"),
        (f"scan {RB85} --field 1 --set C7=1", "unknown parameter"),
        (f"scan {RB85} --field 1 --sum-ml", "--temperature"),
        (f"scan {RB85} --field 1 --temperature 1 --uncertainty", "--energy"),
        (f"scan {RB85} --field 1 --sweep C7=1,2", "unknown parameter"),
        (f"scan {RB85} --field 1 --sweep field_G=1,2", "its own option"),
        (f"scan {RB85} --field 1 -o missing/out.csv", "missing"),
        (f"scan {RB85} --field 1 --plot a.doc", "picture"),
        (f"scan {RB85} --field 1 --distributed", "-o FILE"),
        (f"resonances {RB85} --field 200:100", "backwards"),
        (f"bound {RB85} --field 1 --depth 0", "positive depth"),
        (f"bound {RB85} --field 1:2:3 --ramp 1", "1G/ms"),
        (f"bound {RB85} --field 1:2:3 --ramp 0G/ms", "other than 0"),
        (f"bound {RB85} --field 1 --ramp 1G/ms", "more than one field"),
        (f"scan {RB85} --field 1 --also Rb87:a Rb87:a --energy 1,2", "several energies"),
        (f"scan {RB85} --field 1 --also Rb87:a Rb87:a --set C6=4700", "different isotopes"),
        (f"scan {RB85} --field 1 --also Li6:a Li6:a", "no s wave"),
        (f"resonances {RB85} --field 1:2 --binding 120", "with its unit"),
        (f"resonances {RB85} --field 1:2 --binding -120kHz", "positive"),
        (f"resonances {RB85} --field 1:2 --binding 1(2kHz", "--binding"),
        (f"resonances {RB85} --field 1:2 --binding 1kHz --energy 1", "Drop one"),
        (f"resonances {RB85} --field 1:2 --binding 1kHz --where-a 1", "not allowed with"),
        ("resonances Yb174 Yb176 --field 0:10", "does not feel the field"),
        ("fit absent.csv --vary C6", "absent.csv"),
        ("fit a.csv --vary C6 -o a.csv", "also an input"),
    ],
)
@pytest.mark.core
def test_bad_input_gets_one_line_and_status_two(run, command, message):
    output = run(command, 2)
    assert message in output.err and output.err.count("\n") == 1 and not output.out


def test_units():
    assert quantities.energy().values("1nK:1mK:3:log") == pytest.approx([1e-3, 1, 1e3])
    assert quantities.energy().number("1MHz") == pytest.approx(47.99243)
    assert list(map(quantities.ramp_G_per_ms, ["2G/ms", "-200mT/s", "500µs/G"])) == pytest.approx([2, 2, 2])
    assert quantities.field().values("-1mT:10:3").tolist() == [-10, 0, 10]


@pytest.mark.slow
def test_a_binding_energy_gives_the_reference_field_and_length(run):
    # From tests/data/reference: the level at 160 G, and tan(delta) / k there.
    (row,) = rows(run(f"resonances {RB85} --field 100:200 --binding 270.24197kHz --format csv --plot a.png").out)
    assert list(row)[:4] == ["field_G", "a_bohr", "sigma_G", "label"] and row["label"].startswith("Rb85:2,-2 Rb85:2,-2")
    assert float(row["field_G"]) == pytest.approx(160, abs=1e-3)
    assert float(row["a_bohr"]) == pytest.approx(1.07887703e-02 / 2.213987474e-05, rel=3e-4)
    (deep,) = rows(run(f"resonances {RB85} --field 100:200 --binding 21.664655MHz --format csv").out)
    assert float(deep["field_G"]) == pytest.approx(170, abs=1e-3)
    assert "nothing found" in run(f"resonances {RB85} --field 100:150 --binding 270kHz").err


@pytest.mark.slow
def test_the_error_bars_of_a_binding_energy_are_those_of_the_potential_and_of_the_measurement(run):
    published = library.built_in("Rb2-unretarded")
    record = {"covariance_of": ["C6"], "covariance": [[1e-6]], "data": [{"state_a": "Rb85:a", "state_b": "Rb85:a"}]}
    library.Potential("own", published.published() | {"fit": record}).save("own.toml")
    C6 = jaxqdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential=published).params["C6"]

    def found(options):
        (row,) = rows(run(f"resonances Rb85:e Rb85:e --potential own.toml --field 100:200 --format csv {options}").out)
        return np.array(
            [[float(row[name]) for name in names] for names in (("field_G", "a_bohr"), ("sigma_G", "a_sigma_bohr"))]
        )

    value, sigma = found("--binding 270kHz")
    moved, measured = found(f"--binding 270kHz --set C6={C6 + 1e-3}")[0] - value, found("--binding 270.5kHz")[0] - value
    assert sigma == pytest.approx(abs(moved), rel=0.02)
    assert found("--binding 270.0(5)kHz")[1] == pytest.approx(np.hypot(moved, measured), rel=0.02)


@pytest.mark.slow
def test_a_width_that_means_nothing_is_pointed_out(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    shown = run("resonances K41:1,1 Rb87:1,1 --field 70:90 --min-width 1")
    headings, cells = (line.split()[:3] for line in shown.out.splitlines())
    assert headings == ["field_G", "width_G", "width_common_G"] and "means nothing" in shown.err
    assert float(cells[2]) == pytest.approx(1.2, abs=0.1)  # Thalhammer et al., model-recalled
    assert "1 of 1 resonances are left out" in run("resonances K41:1,1 Rb87:1,1 --field 70:90 --min-width 2").err


@pytest.mark.slow
@pytest.mark.parametrize("fields", ["840:890", "600:890"])
def test_no_width_is_given_on_a_background_that_passes_through_zero(run, fields):
    """Less both poles, the scattering length is positive at 619 G and negative at 865 G."""
    remarks = run(f"resonances K39:2,0 Rb87:1,1 --field {fields} --min-width 1").err
    assert "read its strength" in remarks and "G wide" not in remarks


def test_several_pairs_share_a_table_and_a_plot(run, tmp_path):
    command = f"scan {RB85} --also Rb87:1,-1 Rb85:e --also 85Rb:e Rb85:e --field 150,270 --energy 1"
    found = rows(run(f"{command} --format csv --plot a.svg").out)
    assert [row["state_a"] for row in found] == ["Rb85:2,-2"] * 2 + ["Rb87:1,-1"] * 2
    # From tests/data/reference/scattering.csv.
    assert [float(found[i]["tan_delta_re"]) for i in (0, 3)] == pytest.approx([0.965087326, -0.218217872], rel=3e-4)
    assert all(f"{name} + " in (tmp_path / "a.svg").read_text() for name in ("Rb85:2,-2", "Rb87:1,-1"))


@pytest.mark.slow
def test_atoms_without_spin_need_no_state_and_no_field(run):
    (row,) = rows(run("scan Yb174 Yb176 --format csv --plot a.png").out)
    assert float(row["a_re_bohr"]) == pytest.approx(54, abs=2)  # Kitagawa et al., model-recalled
    (level,) = rows(run("bound Yb174 Yb174 --depth 100MHz --format csv").out)
    assert float(level["energy_MHz"]) == pytest.approx(-10.606, abs=0.2)  # measured by Kitagawa et al.


@pytest.mark.parametrize("width", [100, 80, 40])
def test_a_table_fits_the_terminal_and_csv_stays_whole(run, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    command = f"resonances {RB85} --field 100:200"
    shown, (whole,) = run(command), rows(run(f"{command} --format csv").out)
    headings = shown.out.splitlines()[0].split()
    assert max(map(len, shown.out.splitlines())) <= width and headings[:2] == ["field_G", "width_G"]
    assert all(
        name in headings or name in shown.err for name in list(whole)[: list(whole).index("potential")] if whole[name]
    )
    assert "% with Rb85:3,-2 Rb85:3,-2 l=0 ml=0)" in whole["label"]
    assert ("3,-3 3,-1 n=-3 (5" in shown.out) == (width >= 80)
    for other in (f"scan {RB85} --field 150:170:4 --chunk 2", "channels Li6:a Li6:b", "list"):
        assert max(map(len, run(other).out.splitlines())) <= width


def test_written_text_stays_text_and_json_stays_valid():
    assert (
        csv_text({"note": np.array(["=1+1", 'a,"b"']), "x": np.array([0.1, np.nan])})
        == 'note,x\n\'=1+1,0.1\n"a,""b""",\n'
    )
    numbers = np.random.default_rng(0).integers(0, 2**63 - 2**52, 1000).view(float)  # of every size
    columns = {"x": numbers, "empty": np.full(1000, np.nan), "ok": numbers > 1, "far": np.full(1000, -np.inf)}
    found = [(float(row["x"]), row["empty"], row["ok"], row["far"]) for row in rows(csv_text(columns))]
    assert found == [(x, "", str(x > 1), "-inf") for x in numbers.tolist()]
    assert json.loads(json_text({"sigma": np.inf, "rows": [np.nan]})) == {"sigma": None, "rows": [None]}


@pytest.mark.parametrize("arguments", ["--help", "scan --help", "--version", "scan Rb86:1,1 Rb87:a --field 1", "list"])
def test_help_and_usage_errors_do_not_load_jax(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *PROGRAM[1:], *arguments.split()], capture_output=True, text=True
    )
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jaxqdt.cli.parser" in modules and "jax" not in modules


@pytest.mark.core
def test_stored_kernels_are_reused_and_damaged_ones_replaced(tmp_path):
    def scan():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        command = [*PROGRAM, "scan", "Rb87:2,2", "Rb87:2,2", "--field", "1"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout, {path: path.stat().st_ino for path in tmp_path.glob("*.kernel")}

    output, stored = scan()
    damaged, *intact = stored
    damaged.write_bytes(b"cut short")
    again, restored = scan()
    assert again == output and restored.keys() == stored.keys() and len(intact) == 2
    assert damaged.stat().st_size > 1000 and all(restored[path] == stored[path] for path in intact)


SWEEP = f"scan {RB85} --field 150:170:600 --energy 1,2 --chunk 300"


@pytest.fixture
def interrupted(run, monkeypatch):
    """Runs a sweep as far as its third chunk, then presses Ctrl-C. Afterwards, lists the chunks calculated."""
    calls, original = [], Scan.calculate

    def calculate(self, block):
        calls.append(block[0].start)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return original(self, block)

    monkeypatch.setattr(Scan, "calculate", calculate)
    return calls


@pytest.mark.core
def test_an_interrupted_sweep_resumes_and_leaves_the_old_output_alone(run, interrupted, tmp_path):
    output = tmp_path / "out.csv"
    output.write_text("earlier results")
    assert "Traceback" not in run(f"{SWEEP} -o out.csv", 130).err
    assert output.read_text() == "earlier results"
    assert "different axes" in run(f"{SWEEP.replace('170', '171')} -o out.csv", 2).err
    damaged = tmp_path / "out.csv.parts/0000001.npz"
    damaged.write_bytes(damaged.read_bytes()[:1000])

    assert "resuming: 1 of 4" in run(f"{SWEEP} -o out.csv").err
    assert interrupted[3:] == [150, 300, 450]
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]
    assert output.read_text() == run(f"{SWEEP} --format csv").out


def test_a_chunk_with_any_one_byte_changed_is_missing_or_intact(tmp_path):
    store, values = Checkpoints(tmp_path / "out.csv"), np.arange(1000.0)
    with store.locked():
        store.begin(Manifest(request={"a": 1}, chunk_points=1))
        store.save(0, Chunk({"a": values, "ok": values > 0}, ["said"]))
    whole = (path := store.folder / "0000000.npz").read_bytes()
    for place in [*range(0, 200, 3), 4000, *range(len(whole) - 300, len(whole))]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        if chunk := store.read(0):
            assert (chunk.columns["a"] == values).all() and (list(chunk.columns), chunk.warnings) == (
                ["a", "ok"],
                ["said"],
            )


def begun(sample, folder):
    """Put a sample of checkpoints beside out.csv. Returns the lengths in its one chunk."""
    shutil.copytree(ROOT / "tests/data" / sample, folder / "out.csv.parts")
    with np.load(folder / "out.csv.parts/0000000.npz") as chunk:
        return chunk["a_re_bohr"].tolist()


@pytest.mark.parametrize(
    ("sample", "options", "fields"),
    [
        ("checkpoints-version-1", "--potential Rb2-unretarded --field 150,160 --energy 1", [150, 160]),
        ("checkpoints-version-1-default", "--field 150,155.21078,160 --sweep C6=4710,4711", [150, 155.21078, 160] * 2),
        ("checkpoints-version-2", "--potential Rb2 --field 150,160 --sweep C6=4710:4713:4", [150, 160] * 4),
        ("checkpoints-version-3", "--potential Rb2 --field 150,160 --sweep C6=4710:4713:4", [150, 160] * 4),
    ],
)
def test_checkpoints_of_every_format_resume(run, tmp_path, monkeypatch, sample, options, fields):
    monkeypatch.setattr(stored_scan, "__version__", "9.0")
    stored, command = begun(sample, tmp_path), f"scan Rb85:2,-2 Rb85:2,-2 {options}"
    another = command.replace("155.21078", "155.21079") if "155" in options else command.replace("160", "161")
    assert "different axes" in run(f"{another} -o out.csv", 2).err
    messages = run(f"{command} -o out.csv").err
    assert "resuming: 1 of 2" in messages and "begun by jaxqdt 0.1.0, and this is 9.0" in messages
    found = rows((tmp_path / "out.csv").read_text())
    lengths = [float(row["a_re_bohr"]) for row in found]
    assert [float(row["field_G"]) for row in found] == fields and lengths[: len(stored)] == stored
    in_one_go = rows(run(f"{command} {'--potential Rb2' * ('--potential' not in options)} --format csv").out)
    assert lengths[-1] == pytest.approx(float(in_one_go[-1]["a_re_bohr"]), rel=1e-4)


def test_a_sweep_keeps_its_default_potential_and_every_digit_of_its_fields(run, interrupted, tmp_path, monkeypatch):
    def default_is(name):
        for module in (library, stored_scan):
            monkeypatch.setattr(module, "default_potential", lambda a, b: library.built_in(name))

    monkeypatch.setenv("HOME", str(tmp_path))
    command = "scan Rb85:2,-2 Rb85:2,-2 --field 150,155.21078,160 --chunk 1 --output=~/out.csv"
    default_is("Rb2")
    run(command, 130)
    assert "different axes" in run(command.replace("155.21078", "155.21079"), 2).err
    assert "different potential" in run(f"{command} --potential Rb2-unretarded", 2).err
    default_is("Rb2-unretarded")
    assert "default potential was Rb2," in run(command).err
    assert float(rows((tmp_path / "out.csv").read_text())[2]["a_re_bohr"]) == pytest.approx(563.80, abs=0.01)
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ("[]", "damaged"),
        ('{"format_version": 2}', "damaged"),
        ('{"format_version": 4}', "Upgrade"),
        (None, "no sweep's"),
    ],
)
def test_a_strange_folder_of_checkpoints_is_left_alone(run, tmp_path, manifest, message):
    (tmp_path / "out.csv.parts").mkdir()
    (path := tmp_path / "out.csv.parts" / ("request.json" if manifest else "mine.txt")).write_text(manifest or "")
    assert message in run(f"{SWEEP} -o out.csv", 2).err and path.exists()


def test_a_sweep_that_ran_out_of_memory_takes_smaller_chunks(run, monkeypatch):
    def calculate(self, block):
        if self.size_of(block) > 2 or block[0].start == 4:
            raise MemoryError
        return {"ok": np.ones(2, bool)}

    monkeypatch.setattr(Scan, "calculate", calculate)
    command = f"scan {RB85} --field 1:8:8 -o out.csv --chunk"
    assert "out of memory" in run(f"{command} 4", 1).err
    assert "ignored" not in run(f"{command} 2", 1).err
    messages = run(f"{command} 1", 1).err
    assert "--chunk is ignored" in messages and "resuming: 2 of 4" in messages


def test_uncertainty_is_the_change_over_one_sigma_of_the_potential(run):
    published = library.built_in("Rb2-unretarded")
    record = {"covariance_of": ["C6"], "covariance": [[1e-6]], "data": [{"state_a": "Rb85:a", "state_b": "Rb85:a"}]}
    library.Potential("own", published.published() | {"fit": record}).save("own.toml")
    command = "scan Rb85:2,-2 Rb85:2,-2 --potential own.toml --field 160,165 --format csv"
    C6 = jaxqdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential=published).params["C6"]
    found = rows(run(f"{command} --sweep C6={C6},{C6 + 1e-3} --effective-range --uncertainty").out)
    assert list(found[0])[-2:] == ["r_eff_bohr", "a_sigma_bohr"]
    lengths, sigmas = (np.array([float(row[name]) for row in found]) for name in ("a_re_bohr", "a_sigma_bohr"))
    assert sigmas[:2] == pytest.approx(abs(lengths[2:] - lengths[:2]), rel=0.02)
    library.Potential("own", published.published()).save("own.toml")
    assert "no error bars" in run(f"{command} --uncertainty", 2).err


def test_a_swept_parameter_is_one_batch(run, monkeypatch):
    shapes, scatter = [], jaxqdt.scatter

    def counting(pair, *arguments, **options):
        shapes.append(np.shape(pair.params["C6"]))
        return scatter(pair, *arguments, **options)

    monkeypatch.setattr(jaxqdt, "scatter", counting, raising=False)
    command = f"scan {RB85} --field 150,160 --sweep C6=4710:4712:3 --format csv"
    together, in_turn = rows(run(command).out), rows(run(f"{command} --chunk 2").out)
    assert shapes == [(3,), (), (), ()] and list(together[0])[:3] == ["C6", "field_G", "energy_uK"]
    for name in ("C6", "field_G", "a_re_bohr"):
        assert [float(row[name]) for row in together] == pytest.approx([float(row[name]) for row in in_turn], rel=1e-5)


@pytest.mark.core
def test_netcdf_opens_in_xarray_with_units_and_settings(run):
    run(f"{SWEEP} --sweep C6=4710,4711 -o out.nc")
    with xarray.open_dataset("out.nc") as stored:
        pair = jaxqdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2-unretarded").replace(C6=4711.0)
        result = jaxqdt.scatter(pair, stored["field_G"].values, [1, 2])
        np.testing.assert_allclose(stored["T2"].sel(C6=4711), result.to_xarray()["T2"], rtol=1e-5)
        assert (stored["a_re_bohr"].attrs["units"], stored.attrs["method"]) == ("bohr", "mqdt")
    assert "<table>" in result._repr_html_() and "of 1200 rows" in repr(result)


@pytest.mark.parametrize("stop", ["pipe", "interrupt"])
def test_a_closed_pipe_and_ctrl_c_end_quietly(stop):
    # A shell's background job inherits an ignored SIGINT, which a terminal's does not.
    script = "import signal, jaxqdt.cli.main as m; signal.signal(signal.SIGINT, signal.default_int_handler); m.run()"
    command = [sys.executable, "-c", script, *f"scan {RB85} --field 150:170:400000 --format csv".split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"field_G")
        process.stdout.close() if stop == "pipe" else process.send_signal(signal.SIGINT)
        assert (process.wait(120), process.stderr.read()) == ({"pipe": 141, "interrupt": 130}[stop], b"")


# The real scan, in which process 1 warns, and may be killed at its second chunk.
SHARING = """
import os, sys, warnings
from jaxqdt.cli import main, scan_grid, stored_scan

calculate, save = scan_grid.Scan.calculate, stored_scan.StoredScan._save

def warning(self, block):
    if self.options.process_id == 1:
        warnings.warn("seen by process 1 alone")
    return calculate(self, block)

def dying(self, number, chunk):
    if number == int(os.environ["FATAL_CHUNK"]):
        os.kill(os.getpid(), 9)
    save(self, number, chunk)

scan_grid.Scan.calculate, stored_scan.StoredScan._save = warning, dying
main.run()
"""


@pytest.mark.slow
def test_two_processes_share_a_sweep_and_resume_after_one_is_killed(run, tmp_path):
    alone, store, processes = run(f"{SWEEP} --format csv").out, Checkpoints("out.csv"), []

    def start(fatal_chunk=-1):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        for rank in "01":
            words = f"{SWEEP} -o out.csv --coordinator {address} --processes 2 --process-id {rank}".split()
            options = {"env": os.environ | {"FATAL_CHUNK": str(fatal_chunk)}, "stderr": subprocess.PIPE, "text": True}
            processes.append(subprocess.Popen([sys.executable, "-c", SHARING, *words], **options))
        return processes[-2:]

    def finish(both):
        return [(process.communicate(timeout=200)[1], process.returncode) for process in both]

    try:
        first, second = start(fatal_chunk=3)
        assert second.wait(200) == -signal.SIGKILL
        deadline = time.monotonic() + 200
        while store.numbers() != [0, 1, 2]:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        first.kill()  # as a scheduler does, without waiting for the missed heartbeats
        finish([first, second])
        assert not (tmp_path / "out.csv").exists()

        with store.locked():
            assert all("another scan is writing" in said and status == 2 for said, status in finish(start()))
        (said, status), (_, other_status) = finish(start())
        assert (status, other_status) == (0, 0) and "resuming: 2 of 2" in said and "seen by process 1 alone" in said
    finally:
        for process in processes:
            process.kill()
    assert (tmp_path / "out.csv").read_text() == alone and os.listdir() == ["out.csv"]
