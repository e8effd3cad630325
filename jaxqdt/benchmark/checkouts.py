"""This jaxqdt beside another checkout of it: the same whole processes, run in turn, in processor seconds."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxqdt.benchmark import agreement, workloads
from jaxqdt.benchmark.processes import Timing, best_in_turn, column, command, run_python, scratch_folder
from jaxqdt.benchmark.table import Row, Target
from jaxqdt.benchmark.workloads import Collision
from jaxqdt.errors import InputError

SLOWDOWN, FIT_SLOWDOWN = 1.2, 1.3  # a fit also works out what its held parameters add to its error bars

_HERE = Path(__file__).parent
OURS = _HERE.parents[1]


class Job(NamedTuple):
    work: str
    arguments: list[str]  # of Python
    read: Callable[[str], np.ndarray]  # the numbers in its output that both checkouts should give
    slowdown: float = SLOWDOWN


def checkout(folder: str | Path) -> Path:
    """The folder, with its source compiled to bytecode as an installed package's is."""
    path = Path(folder).expanduser().resolve()
    if not (path / "jaxqdt" / "__main__.py").is_file():
        raise InputError(f"{str(folder)!r} is no checkout of jaxqdt. Give the folder that holds jaxqdt/__main__.py.")
    subprocess.run([sys.executable, "-m", "compileall", "-qq", str(path / "jaxqdt")], check=False)
    return path


def beside(job: Job, ours: Path, other: Path) -> Iterator[Row]:
    with scratch_folder() as our_cache, scratch_folder() as their_cache:
        sides = [
            lambda: run_python(job.arguments, our_cache, ours),
            lambda: run_python(job.arguments, their_cache, other),
        ]
        yield _row(f"{job.work}, first process", job, *(side() for side in sides))
        yield _row("the same, process with a warm cache", job, *best_in_turn(sides))


def _row(work: str, job: Job, ours: Timing, theirs: Timing) -> Row:
    match = agreement.of_checkouts(job.read(ours.result), job.read(theirs.result))
    met = ours.processor_seconds <= job.slowdown * theirs.processor_seconds and match.holds
    target, note = Target(f"{1 / job.slowdown:.2f}x", met), f"(clock {theirs.seconds / ours.seconds:.2f}x)"
    return Row(work, ours.by_processor, (target,), theirs.processor_seconds, note, match)


def _of_pair(name: str, collision: Collision, work: str, compared: str, *options: str) -> Job:
    arguments = command([name, *collision.arguments(), *options, "--format", "csv"])
    return Job(f"{name} {collision}, {work}", arguments, partial(column, name=compared))


def _scan(collision: Collision, count: int = 10_000, *options: str) -> Job:
    work = " ".join([f"{count:,} fields", *options])
    return _of_pair("scan", collision, work, "a_re_bohr", "--field", f"1:1000:{count}", *options)


def _search(collision: Collision) -> Job:
    return _of_pair("resonances", collision, "1 to 1000 G", "field_G", "--field", "1:1000")


def _fit(work: str, data: str, vary: str, *options: str) -> Job:
    arguments = command(["fit", str(_HERE / data), "--vary", vary, *options, "--format", "json"])
    return Job(f"fit {work}", arguments, lambda output: np.array([json.loads(output)["chi2"]]), FIT_SLOWDOWN)


def _script(work: str, name: str) -> Job:
    return Job(work, [str(_HERE / "library_calls.py"), name], partial(column, name="value"))


JOBS = {
    "scan": _scan(workloads.RB85),
    "direct": _scan(workloads.RB85, 1000, "--direct"),
    "scan-lmax": _scan(workloads.RB85._replace(lmax=2)),
    "scan-large": _scan(workloads.KRB),
    "search": _search(workloads.RB87),
    "search-lmax": _search(workloads.SEARCH),
    "levels": _of_pair("bound", workloads.KRB, "31 fields", "energy_MHz", *workloads.LEVELS),
    "grid": _script("87Rb+85Rb d wave, 1,000 x 1,000", "grid"),
    "plan": _script("85Rb, a plan and 1,000,000 fields under jit", "plan"),
    "plan-lmax": _script("85Rb lmax 2, a plan and 10,000 fields under jit", "plan-lmax"),
    "gradient": _script("85Rb, the slope in C6 of 100 fields", "gradient"),
    "fit": _fit("39K, 15 poles", workloads.FIT_DATA, workloads.FIT_VARIES, "--model-error=0.02"),
    "fit-rubidium": _fit(
        "rubidium, 35 rows", "Rb_features.csv", "C6,a_singlet,a_triplet", "--model-error=0.3", "--window=5"
    ),
}
