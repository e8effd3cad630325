"""A command as a process: its progress line, its cache, its memory, its signals and its share of the GPUs."""

import io
import os
import signal
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

from jaxqdt.cli import compilation_cache, gpus
from jaxqdt.cli.commands import channels
from jaxqdt.cli.main import main
from jaxqdt.support import progress

pytestmark = pytest.mark.core


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """The lines that are left once each carriage return has had its effect."""
        lines = []
        for line in self.getvalue().split("\n"):
            visible = ""
            for stroke in line.split("\r"):
                visible = stroke + visible[len(stroke) :]
            lines.append(visible.rstrip())
        return lines


def test_progress_shows_on_a_terminal_and_leaves_only_the_output(monkeypatch):
    def slow_command(options):
        with progress.stage("chunk", 4, done=1) as advance:
            advance()
            wait_for(lambda: " left" in terminal.screen()[-1])
            print("a result")
            jax.monitoring.record_scalar(progress._COMPILATION, 0.0)
            wait_for(lambda: terminal.screen()[-1].endswith(": compiling"))
            print("a note", file=sys.stderr)

    terminal = Terminal()
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, terminal)
    monkeypatch.setattr(progress, "_QUIET_S", 0)
    monkeypatch.setattr(channels, "run", slow_command)
    assert main(["channels", "Li6:a", "Li6:b", "--field", "1"]) == 0
    assert terminal.screen() == ["a result", "a note", ""] and "working: chunk 2/4, " in terminal.getvalue()


@pytest.mark.parametrize("wanted", [True, False])
def test_a_log_gets_the_first_and_the_last_chunk(capsys, wanted):
    with progress.shown(wanted):
        assert list(progress.counted("abc", "chunk", 3, logged=True)) == ["a", "b", "c"]
    assert [line[:9] for line in capsys.readouterr().err.splitlines()] == ["chunk 1/3", "chunk 3/3"] * wanted


def test_the_time_left_leaves_out_a_slow_first_chunk(capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now)
    now = 0
    monkeypatch.setattr(progress, "time", clock)
    with progress.shown(), progress.stage("chunk", 12, logged=True) as advance:
        now = 500
        advance()
        now = 560
        advance()
    assert capsys.readouterr().err.splitlines() == ["chunk 1/12", "chunk 2/12, 10:00 left"]


def test_running_out_of_device_memory_gets_one_line(monkeypatch, capsys):
    # This is more than any address space holds, so it fails at once.
    monkeypatch.setattr(channels, "run", lambda options: jnp.zeros(2**55).block_until_ready())
    assert main(["channels", "Li6:a", "Li6:b", "--field", "1"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "device ran out of memory" in line and "--chunk" in line


@pytest.mark.parametrize("is_chosen", [False, True])
def test_the_cache_loses_its_oldest_files_unless_the_user_chose_it(tmp_path, monkeypatch, is_chosen):
    (folder := tmp_path / "jaxqdt").mkdir()
    for age in range(4):
        (folder / str(age)).write_bytes(bytes(100))
        os.utime(folder / str(age), (1e9 - age,) * 2)
    monkeypatch.setattr(compilation_cache, "MOST_BYTES", 250)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    if not is_chosen:
        monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    with compilation_cache.keeping_compiled_code():
        assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(folder)
        (folder / "new").write_bytes(bytes(100))
    assert sorted(os.listdir(folder)) == (["0", "1", "2", "3", "new"] if is_chosen else ["0", "new"])


def test_a_truncated_entry_of_the_compilation_cache_is_replaced(tmp_path):
    script = """
import pathlib, jaxqdt, jax
double = jax.jit(lambda x: 2 * x)
double(1.0)
(entry,) = pathlib.Path().glob("*-cache")
for kept in (0, 100):
    entry.write_bytes(entry.read_bytes()[:kept])
    jax.clear_caches()
    assert double(1.0) == 2 and entry.stat().st_size > 100
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], cwd=tmp_path, env=environment)
    assert done.returncode == 0


def test_gpus_are_divided_among_the_processes_that_see_them(monkeypatch):
    def shares(views, count):
        return [gpus.share_of(rank, views, count) for rank in range(len(views))]

    assert shares(["host 1", "host 2", "host 1"], 4) == [[0, 2], [0, 1, 2, 3], [1, 3]]
    assert shares(["own GPU a", "own GPU b"], 1) == [[0], [0]]
    assert shares(["host"] * 3, 2) == [[0], [1], [0]]
    monkeypatch.setattr(gpus, "_installed", lambda: ["GPU-a", "GPU-b"])
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert gpus.visible_gpus() == ["GPU-a", "GPU-b"]
    for chosen, expected in {"1": ["GPU-b"], "": [], "0,-1,1": ["GPU-a"], "MIG-c, 0": ["MIG-c", "GPU-a"]}.items():
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", chosen)
        assert gpus.visible_gpus() == expected


# Process 0 stays busy, and process 1 waits for it inside JAX, where Python runs no signal handler.
JOINED = """
import time, jax
from jaxqdt.cli import cluster, main
from jaxqdt.cli.commands import scan

def run(options):
    rank, _ = cluster.join(options)
    print(jax.config.read("jax_cuda_visible_devices"), flush=True)
    cluster.leave() if rank else time.sleep(600)

scan.run, cluster._GRACE_S = run, 0.1
main.run()
"""


@pytest.mark.parametrize(("launcher", "stopped"), [("hand", 0), ("slurm", 1)])
def test_processes_get_their_own_gpus_and_stop_on_sigterm(launcher, stopped):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def start(rank):
        environment = os.environ | {"CUDA_VISIBLE_DEVICES": "4,5,6,7", "JAX_PLATFORMS": "cpu"}
        options = f"--coordinator 127.0.0.1:{port} --processes 2 --process-id {rank}"
        if launcher == "slurm":
            options = "--distributed"
            job = {"JOB_ID": "1", "STEP_NODELIST": "127.0.0.1", "NTASKS": "2", "PROCID": rank, "LOCALID": rank}
            environment |= {f"SLURM_{name}": value for name, value in job.items()}
            environment |= {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
        command = [sys.executable, "-c", JOINED, *f"scan Li6:a Li6:b --field 1 {options}".split()]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    with start("0") as first, start("1") as second:
        processes = [first, second]
        try:
            assert [process.stdout.readline() for process in processes] == ["0,2\n", "1,3\n"]
            time.sleep(0.2)  # lets process 1 reach its wait
            processes[stopped].send_signal(signal.SIGTERM)
            assert processes[stopped].wait(60) == 130
        finally:
            for process in processes:
                process.kill()
