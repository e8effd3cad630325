"""The cases: what each measures, and the target that it is held to."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from jaxqdt.benchmark import agreement, decks, rotor, workloads
from jaxqdt.benchmark.agreement import Agreement
from jaxqdt.benchmark.engine_cases import ENGINE_CASES
from jaxqdt.benchmark.fit_cases import FIT_CASES
from jaxqdt.benchmark.molecule_cases import MOLECULE_CASES
from jaxqdt.benchmark.peer import BASIC, Peer
from jaxqdt.benchmark.processes import Timing, cold_and_warm, column, cores, run_command, run_job, scratch_folder
from jaxqdt.benchmark.table import GB, Row, Target, duration
from jaxqdt.benchmark.workloads import Sweep

MEMORY_LIMIT_GB, LARGE_BASIS_GB = 2, 4
JITTED_OVER_PLAIN, PLANNED_OVER_PLAIN, COMPILED_SHARE = 1.2, 1.5, 0.9
SEARCH_POINTS, SEARCH_START_S = 20, 2  # a search may take as long as so many of the peer's points, plus a start
FROM_ZERO = 3  # times the cost of a sweep that avoids the thresholds at zero field
LEVELS_S = 12
ROTOR_SPEEDUP, DEFAULT_ACCURACY = 10, 1e-6


def warm_sweep(work: str, sweep: Sweep, speedup: int, peer: Peer | None) -> Iterator[Row]:
    sweep = sweep.shared_among(cores())
    ours = run_job("sweep_with_sample", sweep)
    values, shifted = ours.result
    row = _against(Row(work, ours, (), *_sampled_baseline(sweep, values, shifted, peer)), speedup, peer)
    yield row if sweep.fast else row._replace(targets=(*row.targets, _fits_in_memory(ours)))


def scan(peer: Peer | None) -> Iterator[Row]:
    sweep = workloads.SCAN.shared_among(cores())
    count = sweep.fields[2]
    with scratch_folder() as folder:
        cold, warm = cold_and_warm(partial(_scan_command, sweep, folder))
        shifted = _scan_command(sweep, folder, agreement.FIELD_TOLERANCE_G).result
    baseline = _sampled_baseline(sweep, warm.result, shifted, peer)
    yield _against(Row(f"85Rb, {count:,} fields to CSV, first process", cold, (), *baseline), 8, peer)
    yield _against(Row("the same, process with a warm cache", warm, (), *baseline), 30, peer)


def search(peer: Peer | None) -> Iterator[Row]:
    collision, (low, high) = workloads.SEARCH, workloads.SEARCH_RANGE_G

    def whole_process(*options: str) -> Timing:
        arguments = ["resonances", *collision.arguments(), "--field", f"{low}:{high}", "--format", "csv", *options]
        with scratch_folder() as folder:
            warm = cold_and_warm(lambda: run_command(arguments, folder))[1]
        return warm._replace(result=column(warm.result, "field_G"))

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
    for collision in workloads.LARGE:
        for work, sweep in (
            ("one direct point", Sweep(collision, (500, 500, 1), fast=False)),
            ("1,000 fields over 10 G", Sweep(collision, (500, 510, 1000))),
        ):
            ours = run_job("sweep_alone", sweep)
            yield Row(f"{collision}, {ours.result} channels, {work}", ours, (_fits_in_memory(ours, LARGE_BASIS_GB),))


def planned(peer: Peer | None) -> Iterator[Row]:
    jitted = run_job("jitted_and_plain", workloads.PLANNED)
    target = Target(f"{JITTED_OVER_PLAIN} plain calls", jitted.seconds <= JITTED_OVER_PLAIN * jitted.result)
    yield Row("85Rb, a plan's 1,000,000 fields under jit", jitted, (target,), jitted.result, "plain call")
    grid = run_job("planned_grid", workloads.PLANNED_GRID)
    share = grid.result / grid.seconds
    target = Target(f"{COMPILED_SHARE:.0%}", share >= COMPILED_SHARE)
    yield Row(f"85Rb, planning and running 10,000 x 1,000: {share:.0%} in compiled programs", grid, (target,))


def planned_spin_spin(peer: Peer | None) -> Iterator[Row]:
    for sweep in workloads.PLANNED_SPIN_SPIN:
        ours = run_job("planned_and_plain", sweep)
        target = Target(f"{PLANNED_OVER_PLAIN} plain calls", ours.seconds <= PLANNED_OVER_PLAIN * ours.result)
        yield Row(f"{sweep.collision}, planning and 10,000 fields", ours, (target,), ours.result, "plain call")


def many_potentials(peer: Peer | None) -> Iterator[Row]:
    sweep = workloads.PLANNED_SPIN_SPIN[0]
    ours = run_job("planned_potentials", sweep, workloads.C6_VALUES)
    share = ours.result / ours.seconds
    work = f"{sweep.collision}, {workloads.C6_VALUES} values of C6: {share:.0%} in compiled programs"
    yield Row(work, ours, (Target(f"{COMPILED_SHARE:.0%}", share >= COMPILED_SHARE),))


def atom_and_rotor(peer: Peer | None) -> Iterator[Row]:
    """In processor seconds. The peer and the sweep at its accuracy are both checked against the default sweep."""
    work, default = "rotor, 88 channels, 1,000 energies", run_job("rotor_sweep", DEFAULT_ACCURACY)
    if not (peer and peer.has(BASIC)):
        yield Row(work, default.by_processor)
        return
    theirs = peer.rotor_sample(rotor.ENERGIES_UK[rotor.SAMPLE])
    baseline = theirs.processor_seconds * default.result.size / theirs.result.size, f"from {theirs.result.size}"
    peer_agrees = agreement.of_s_elements(default.result[rotor.SAMPLE], theirs.result)
    yield Row(work, default.by_processor, (), *baseline, peer_agrees)

    loose = run_job("rotor_sweep", agreement.S_TOLERANCE)
    match = agreement.of_s_elements(default.result, loose.result) if peer_agrees.holds else peer_agrees
    row = Row("the same at the peer's accuracy", loose.by_processor, (), *baseline, match)
    yield _against(row, ROTOR_SPEEDUP, peer)


def spin_spin(sweeps: Iterable[Sweep], peer: Peer | None) -> Iterator[Row]:
    """Whole processes with a warm cache, in processor seconds."""
    for sweep in sweeps:
        yield from _sweep_and_search(sweep, peer if peer and peer.program_for(sweep.collision) else None)


def _sweep_and_search(sweep: Sweep, peer: Peer | None) -> Iterator[Row]:
    (low, high, count), collision = sweep.fields, sweep.collision
    search = ["resonances", *collision.arguments(), "--field", "{}:{}".format(*workloads.SEARCHED_G), "--format", "csv"]
    with scratch_folder() as folder:
        scanned = cold_and_warm(partial(_scan_command, sweep, folder))[1].by_processor
        searched = cold_and_warm(partial(run_command, search, folder))[1].by_processor

    compare = partial(agreement.of_sweeps, scanned.result, run_job("shifted_sample", sweep).result, l=collision.l)
    if peer:
        ladder = decks.ladder(*run_job("short_range_scales", collision).result)
        theirs, note = peer.cheapest_sample(sweep, ladder, lambda values: compare(values).holds), "MOLSCAT"
    else:
        theirs, note = run_job("coupled_sample", sweep), "coupled"
    a_point = theirs.processor_seconds / scanned.result.size

    work = f"{collision}, {low} to {high} G: {count:,} fields"
    yield _against(Row(work, scanned, (), a_point * count, note, compare(theirs.result)), 300, peer)
    allowed = SEARCH_POINTS * a_point + SEARCH_START_S
    target = Target(f"{SEARCH_POINTS} points + {SEARCH_START_S} s", searched.seconds <= allowed if peer else None)
    work = "the same, {} to {} G: {} resonances".format(*workloads.SEARCHED_G, len(column(searched.result, "field_G")))
    yield Row(work, searched, (target,), allowed, note)


def drawn(seed: int, peer: Peer | None) -> Iterator[Row]:
    return spin_spin(workloads.drawn_sweeps(seed), peer)


def from_zero(peer: Peer | None) -> Iterator[Row]:
    for sweep in workloads.SPIN_SPIN[:2]:
        across, beside = (run_job("sweep_alone", sweep._replace(fields=(low, *sweep.fields[1:]))) for low in (0, 1))
        target = Target(f"{FROM_ZERO} times", across.seconds <= FROM_ZERO * beside.seconds)
        yield Row(f"{sweep.collision}, from 0 G", across, (target,), beside.seconds, "from 1 G")


def levels(peer: Peer | None) -> Iterator[Row]:
    with scratch_folder() as folder:
        ours = cold_and_warm(partial(run_command, ["bound", *workloads.KRB.arguments(), *workloads.LEVELS], folder))[1]
    yield Row(f"{workloads.KRB}, 31 fields, process", ours, (Target(f"{LEVELS_S} s", ours.seconds <= LEVELS_S),))


def _scan_command(sweep: Sweep, folder: str, shift: float = 0.0) -> Timing:
    """The result is tan(delta) at the sample."""
    (low, high, count), output = sweep.fields, Path(folder, "scan.csv")
    fields = f"{low + shift}:{high + shift}:{count}"
    timing = run_command(["scan", *sweep.collision.arguments(), "--field", fields, "-o", str(output)], folder)
    real, imaginary = (column(output.read_text(), f"tan_delta_{part}") for part in ("re", "im"))
    output.unlink()  # so that no run can resume from the one before
    return timing._replace(result=(real + 1j * imaginary)[sweep.sample_indices()[0], None])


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


def _fits_in_memory(timing: Timing, limit_gb: int = MEMORY_LIMIT_GB) -> Target:
    return Target(f"{limit_gb} GB", timing.peak_bytes < limit_gb * GB if timing.peak_bytes else None)


CASES: dict[str, Callable[[Peer | None], Iterator[Row]]] = {
    "direct": partial(warm_sweep, "85Rb, 1,000 fields, all propagated", workloads.DIRECT, 10),
    "fields": partial(warm_sweep, "85Rb, 5 channels, 100,000 fields", workloads.FIELDS, 10_000),
    "dipolar": partial(warm_sweep, "85Rb, 28 channels, 10,000 fields", workloads.DIPOLAR, 300),
    "grid": partial(warm_sweep, "87Rb+85Rb d wave, 1,000 x 1,000", workloads.GRID, 3000),
    "scan": scan,
    "search": search,
    "rotor": atom_and_rotor,
    "plan": planned,
    "plan-lmax": planned_spin_spin,
    "potentials": many_potentials,
    "spin-spin": partial(spin_spin, workloads.SPIN_SPIN),
    "drawn": partial(drawn, 0),
    "zero": from_zero,
    "levels": levels,
    **ENGINE_CASES,
    **FIT_CASES,
    **MOLECULE_CASES,
    "reverse": reverse_mode,
    "points": points,
    "channels": channels,
}
