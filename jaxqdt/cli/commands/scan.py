"""jaxqdt scan"""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jaxqdt.cli import cluster
from jaxqdt.cli.checks import check, spread
from jaxqdt.cli.options import check_paths, plot_labels
from jaxqdt.cli.output import output_format, say_what_was_used, write_text
from jaxqdt.cli.scan_grid import Blocks, Scan
from jaxqdt.cli.several_pairs import compare, scans_of_pairs
from jaxqdt.cli.stored_scan import StoredScan, potential_to_resume
from jaxqdt.errors import CalculationError, InputError
from jaxqdt.files.checkpoints import Checkpoints
from jaxqdt.files.formats import Columns
from jaxqdt.files.netcdf import write_netcdf
from jaxqdt.solver.settings import Settings
from jaxqdt.support.progress import counted, stage

_LONG_TABLE = 10_000  # rows


def run(options: Namespace) -> None:
    scan, kind = Scan(options), output_format(options)
    check_paths(options)
    scans = scans_of_pairs(scan, kind) if options.also else [scan]
    failures = compare(scans, kind) if options.also else _sweep(scan, kind)
    if failures is None:
        return
    if options.check:
        for one in scans:
            _check(one)
    if failures:
        points = scan.points * len(scans)
        raise CalculationError(f"{failures} of {points} points failed: see the column ok. The others are good.")


def _sweep(scan: Scan, kind: str) -> int | None:
    """Write and draw it. Returns the number of failed points, or None in a process that only helps another."""
    options = scan.options
    is_file = options.output and (Path(options.output).is_file() or not Path(options.output).exists())
    if cluster.is_shared(options) and not is_file:
        raise InputError("a shared sweep needs -o FILE, in a folder that every process can reach.")
    rank, processes = cluster.join(options)
    store = Checkpoints(options.output) if is_file else None
    scan.load(potential_to_resume(options, store) if store else options.potential)
    blocks = scan.blocks()

    if store and (len(blocks) > 1 or processes > 1 or store.folder.exists()):
        with ExitStack() as lock:
            with cluster.led_by_first():
                if rank == 0:
                    lock.enter_context(store.locked())
                stored = StoredScan(scan, store)
            blocks = stored.blocks
            stored.fill(range(rank, len(blocks), processes), quiet=options.quiet or rank > 0)
            cluster.leave()
            if rank > 0:
                return None
            if processes > 1:  # for the others' warnings, and in case a chunk was lost on its way to the shared folder
                stored.fill(range(len(blocks)), quiet=True)
            failures, kept = _write(scan, kind, blocks, counted(stored.pieces(), "writing chunk", len(blocks)))
            store.remove()
    else:
        cluster.leave()
        pieces = counted(map(scan.calculate, blocks), "chunk", len(blocks), logged=True)
        failures, kept = _write(scan, kind, blocks, pieces)

    say_what_was_used(scan.pair, options)
    if options.plot:
        with stage("drawing"):
            _plot(scan, {name: np.concatenate([piece[name] for piece in kept]) for name in kept[0]})
    return failures


def _write(scan: Scan, kind: str, blocks: Blocks, pieces: Iterable[Columns]) -> tuple[int, list[Columns]]:
    """Returns the number of failed points, and the rows if they are to be drawn."""
    options, failures, kept = scan.options, 0, []

    def whole_rows() -> Iterator[Columns]:
        nonlocal failures
        for block, piece in zip(blocks, pieces, strict=True):
            failures += int(np.count_nonzero(~piece["ok"]))
            if options.plot or kind != "netcdf":  # netCDF keeps each axis once
                piece = {**scan.coordinates(block), **piece}
            if options.plot:
                kept.append(piece)
            yield piece

    if kind == "netcdf":
        write_netcdf(zip(blocks, whole_rows(), strict=True), scan.axes, scan.about(), options.output)
    else:
        is_long = len(blocks) > 1 or scan.points > _LONG_TABLE
        write_text(whole_rows(), kind, options.output, is_long=is_long, l=plot_labels(scan.pair)["l"])
    return failures, kept


def _plot(scan: Scan, columns: Columns) -> None:
    from jaxqdt.plots.sweeps import plot_scan, plot_thermal

    labels = plot_labels(scan.pair)
    if scan.is_thermal:
        plot_thermal(columns, title=labels["title"], path=scan.options.plot)
    else:
        plot_scan(columns, **labels, poles_G=scan.poles_G(), path=scan.options.plot)


def _check(scan: Scan) -> None:
    *swept, field, last = scan.axes.values()
    sample = (*([0] for _ in swept), spread(field, 8), spread(last, 3))

    def calculate(settings: Settings) -> np.ndarray:
        columns = scan.calculate(sample, settings)
        if scan.is_thermal:
            return columns["k_el_cm3_s"] + 1j * columns["k_inel_cm3_s"]
        return columns["tan_delta_re"] + 1j * columns["tan_delta_im"]

    check(calculate, calculate(scan.settings), scan.settings, "a rate" if scan.is_thermal else "tan(delta)", None)
