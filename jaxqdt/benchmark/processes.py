"""Timed runs of jaxqdt in fresh processes.

This process never imports JAX: a child's peak memory starts from its parent's.
"""

import csv
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.errors import CalculationError

REPEATS = 3
ENOUGH_SECONDS = 10.0  # a time this long is steady enough without its repeats

scratch_folder = partial(TemporaryDirectory, prefix="jaxqdt-benchmark-")


class Timing(NamedTuple):
    seconds: float
    result: Any
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    processor_seconds: float = 0.0  # on all cores, of finished children too

    @property
    def by_processor(self) -> "Timing":
        return self._replace(seconds=self.processor_seconds)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def timed(call: Callable[[], Any]) -> Timing:
    start, used = time.perf_counter(), _processor_seconds()
    result = call()
    return Timing(time.perf_counter() - start, result, processor_seconds=_processor_seconds() - used)


def _processor_seconds() -> float:
    return time.process_time() + os.times().children_user + os.times().children_system


def best_in_turn(sides: Sequence[Callable[[], Timing]]) -> list[Timing]:
    """The one rule for every repeated time. The sides alternate, so that a change of load falls on them alike."""
    rounds: list[list[Timing]] = []
    while len(rounds) < REPEATS and sum(run.seconds for runs in rounds for run in runs) < ENOUGH_SECONDS * len(sides):
        rounds.append([measure() for measure in sides])
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


def best_of(measure: Callable[[], Timing]) -> Timing:
    return best_in_turn([measure])[0]


def cold_and_warm(measure: Callable[[], Timing]) -> tuple[Timing, Timing]:
    """The first run and the best repeat. What the first takes longer is put down to compilation."""
    cold, warm = measure(), best_of(measure)
    extra = max(0.0, cold.seconds - warm.seconds)
    return cold._replace(compile_seconds=extra), warm._replace(compile_seconds=extra)


def run_python(arguments: list[str], folder: str, checkout: Path | None = None) -> Timing:
    """One whole process, with its compilation cache inside the folder. It imports jaxqdt from `checkout`, if given."""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": os.path.join(folder, "cache"),
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    if checkout:  # a safe path leaves out the working folder, which may be a checkout too
        paths = [str(checkout), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment |= {"PYTHONPATH": os.pathsep.join(paths), "PYTHONSAFEPATH": "1"}
    with TemporaryFile("w+") as output, TemporaryFile("w+") as errors:
        start = time.perf_counter()
        with subprocess.Popen([sys.executable, *arguments], stdout=output, stderr=errors, env=environment) as child:
            try:
                _, status, usage = os.wait4(child.pid, 0)
            except BaseException:
                child.kill()
                raise
        seconds = time.perf_counter() - start
        output.seek(0)
        errors.seek(0)
        if status:
            cause = errors.read().strip().rpartition("\n")[2] or f"exit status {os.waitstatus_to_exitcode(status)}"
            raise CalculationError(f"a timed process failed: {cause}")
        peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Timing(seconds, output.read(), None, peak_bytes, usage.ru_utime + usage.ru_stime)


def command(arguments: list[str]) -> list[str]:
    """Python's arguments for a command of jaxqdt."""
    return ["-m", "jaxqdt", *arguments, "--quiet"]


def run_command(arguments: list[str], folder: str) -> Timing:
    return run_python(command(arguments), folder)


def column(csv_text: str, name: str) -> np.ndarray:
    return np.array([float(row[name] or "nan") for row in csv.DictReader(csv_text.splitlines())])


def run_job(name: str, *arguments: Any) -> Timing:
    """Call a function of `jobs` in a process that has compiled nothing yet."""
    with scratch_folder() as folder:
        exchange = Path(folder, "job.pickle")
        exchange.write_bytes(pickle.dumps((name, arguments)))
        process = run_python(["-m", "jaxqdt.benchmark.jobs", str(exchange)], folder)
        return pickle.loads(exchange.read_bytes())._replace(peak_bytes=process.peak_bytes)
