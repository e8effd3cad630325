"""The cases: what each measures, and the target that it is held to."""

import csv
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from jaxqdt.benchmark import agreement, workloads
from jaxqdt.benchmark.agreement import Agreement
from jaxqdt.benchmark.fit_cases import FIT_CASES
from jaxqdt.benchmark.peer import Peer
from jaxqdt.benchmark.processes import Timing, cold_and_warm, cores, run_command, run_job
from jaxqdt.benchmark.table import GB, Row, Target, duration
from jaxqdt.benchmark.workloads import Sweep

MEMORY_LIMIT_GB = 2

_scratch = partial(TemporaryDirectory, prefix="jaxqdt-benchmark-")


def warm_sweep(work: str, sweep: Sweep, speedup: int, peer: Peer | None) -> Iterator[Row]:
    sweep = sweep.shared_among(cores())
    ours = run_job("sweep_with_sample", sweep)
    values, shifted = ours.result
    row = _against(Row(work, ours, (), *_sampled_baseline(sweep, values, shifted, peer)), speedup, peer)
    yield row if sweep.fast else row._replace(targets=(*row.targets, _fits_in_memory(ours)))


def scan(peer: Peer | None) -> Iterator[Row]:
    sweep = workloads.SCAN.shared_among(cores())
    low, high, count = sweep.fields
    with _scratch() as folder:
        output = Path(folder, "scan.csv")

        def command(shift: float = 0.0) -> Timing:
            fields = f"{low + shift}:{high + shift}:{count}"
            timing = run_command(["scan", *sweep.collision.arguments(), "--field", fields, "-o", str(output)], folder)
            real, imaginary = (_column(output.read_text(), f"tan_delta_{part}") for part in ("re", "im"))
            output.unlink()  # so that no run can resume from the one before
            return timing._replace(result=(real + 1j * imaginary)[sweep.sample_indices()[0], None])

        cold, warm = cold_and_warm(command)
        baseline = _sampled_baseline(sweep, warm.result, command(agreement.FIELD_TOLERANCE_G).result, peer)
    yield _against(Row(f"85Rb, {count:,} fields to CSV, first process", cold, (), *baseline), 8, peer)
    yield _against(Row("the same, process with a warm cache", warm, (), *baseline), 30, peer)


def search(peer: Peer | None) -> Iterator[Row]:
    collision, (low, high) = workloads.SEARCH, workloads.SEARCH_RANGE_G

    def whole_process(*options: str) -> Timing:
        arguments = ["resonances", *collision.arguments(), "--field", f"{low}:{high}", "--format", "csv", *options]
        with _scratch() as folder:
            warm = cold_and_warm(lambda: run_command(arguments, folder))[1]
        return warm._replace(result=_column(warm.result, "field_G"))

    ours = whole_process()
    if peer:
        baselines = {
            "usual, 1 core": peer.usual_search(collision, (low, high)),
            "tuned": peer.search(collision, (low, high), ours.result),
        }
    else:
        baselines = {"": whole_process("--method=coupled", "--direct")}
    for note, theirs in baselines.items():
        match = agreement.of_poles(ours.result, theirs.result)
        yield _against(Row("87Rb lmax 2, process with a warm cache", ours, (), theirs.seconds, note, match), 10, peer)


def reverse_mode(peer: Peer | None) -> Iterator[Row]:
    reverse = run_job("sweep_gradient", workloads.DIRECT)
    yield Row(f"reverse mode, {workloads.DIRECT.points:,} direct fields", reverse, (_fits_in_memory(reverse),))


def points(peer: Peer | None) -> Iterator[Row]:
    for count in (10**5, 10**6, 10**7):
        ours = run_job("sweep_alone", workloads.FIELDS._replace(fields=(*workloads.FIELDS.fields[:2], count)))
        yield Row(f"85Rb, {count:,} fields: {duration(ours.seconds / count)} each", ours, (_fits_in_memory(ours),))


def channels(peer: Peer | None) -> Iterator[Row]:
    for lmax in (None, 2, 4):
        collision = workloads.RB87._replace(lmax=lmax)
        for work, sweep in (
            ("one direct point", Sweep(collision, (500, 500, 1), fast=False)),
            ("1,000 fields", Sweep(collision, (0, 1000, 1000))),
        ):
            ours = run_job("sweep_alone", sweep)
            yield Row(f"87Rb, {ours.result} channels, {work}", ours)


def _sampled_baseline(
    sweep: Sweep, ours: np.ndarray, shifted: np.ndarray, peer: Peer | None
) -> tuple[float, str, Agreement]:
    theirs = peer.sample(sweep) if peer else run_job("coupled_sample", sweep)
    match = agreement.of_sweeps(ours, shifted, theirs.result, sweep.collision.l)
    return theirs.seconds * sweep.points / ours.size, f"from {ours.size:,}", match


def _against(row: Row, speedup: int, peer: Peer | None) -> Row:
    """With a target against the peer, which speed meets only at equal accuracy."""
    assert row.baseline_seconds and row.agreement
    met = row.baseline_seconds >= speedup * row.ours.seconds and row.agreement.holds
    return row._replace(targets=(Target(f"{speedup:,}x", met if peer else None),))


def _fits_in_memory(timing: Timing) -> Target:
    return Target(f"{MEMORY_LIMIT_GB} GB", timing.peak_bytes < MEMORY_LIMIT_GB * GB if timing.peak_bytes else None)


def _column(csv_text: str, name: str) -> np.ndarray:
    return np.array([float(row[name] or "nan") for row in csv.DictReader(csv_text.splitlines())])


CASES: dict[str, Callable[[Peer | None], Iterator[Row]]] = {
    "direct": partial(warm_sweep, "85Rb, 1,000 fields, all propagated", workloads.DIRECT, 10),
    "fields": partial(warm_sweep, "85Rb, 5 channels, 100,000 fields", workloads.FIELDS, 1000),
    "dipolar": partial(warm_sweep, "85Rb, 28 channels, 10,000 fields", workloads.DIPOLAR, 300),
    "grid": partial(warm_sweep, "87Rb+85Rb d wave, 1,000 x 1,000", workloads.GRID, 3000),
    "scan": scan,
    "search": search,
    **FIT_CASES,
    "reverse": reverse_mode,
    "points": points,
    "channels": channels,
}
