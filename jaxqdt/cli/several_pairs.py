"""`jaxqdt scan --also`: several pairs of states on one axis of fields, in one table and one plot."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from jaxqdt.atoms.states import atom_of, parse_pair
from jaxqdt.cli import cluster
from jaxqdt.cli.options import plot_labels
from jaxqdt.cli.output import say_what_was_used, write_text
from jaxqdt.cli.scan_grid import Scan
from jaxqdt.errors import InputError
from jaxqdt.files.formats import Columns
from jaxqdt.support.limits import MAX_POINTS_IN_MEMORY, check_points
from jaxqdt.support.progress import counted, stage


def scans_of_pairs(first: Scan, kind: str) -> list[Scan]:
    """One for each pair, ready to calculate. --potential serves the pairs of the first one's two elements."""
    options = first.options
    _refuse_other_axes(first, kind)
    unique: dict[frozenset, tuple[str, str]] = {}
    for a, b in [first.states, *options.also]:
        unique.setdefault(frozenset(parse_pair(a, b)), (a, b))
    pairs = list(unique.values())
    check_points(first.points * len(pairs), MAX_POINTS_IN_MEMORY, "Scan the pairs one by one.")
    if options.set and len({frozenset(map(atom_of, pair)) for pair in pairs}) > 1:
        raise InputError("--set is unclear for pairs of different isotopes. Save a potential file, or scan each alone.")

    scans = [Scan(Namespace(**vars(options) | {"state_a": a, "state_b": b})) for a, b in pairs]
    for scan, pair in zip(scans, pairs, strict=True):
        scan.load(options.potential if _elements(pair) == _elements(pairs[0]) else None)
    if len({plot_labels(scan.pair)["l"] for scan in scans}) > 1:
        raise InputError("two fermions in one state have no s wave, while the other pairs have. Leave that pair out.")
    return scans


def _elements(pair: tuple[str, str]) -> set[str]:
    return {atom_of(state).element for state in pair}


def _refuse_other_axes(scan: Scan, kind: str) -> None:
    options = scan.options
    unwanted = {
        "--sweep": options.sweep,
        "--temperature": scan.is_thermal,
        "several energies": scan.points > len(scan.axes["field_G"]),
        "--keep": options.keep,
        "a netCDF file": kind == "netcdf",
        "a shared sweep": cluster.is_shared(options),
    }
    if given := [name for name, is_given in unwanted.items() if is_given]:
        raise InputError(f"--also compares pairs along the field alone, without {given[0]}. Scan each pair by itself.")


def compare(scans: list[Scan], kind: str) -> int:
    """Write and draw the rows of each pair in turn. Returns the number of points that failed."""
    options, l = scans[0].options, plot_labels(scans[0].pair)["l"]
    tables = [_joined(list(_pieces(scan))) for scan in counted(scans, "pair of states", len(scans))]
    rows = _joined(tables)
    if kind == "table":
        rows = {name: rows[name] for name in ("state_a", "state_b", *rows)}
    write_text([rows], kind, options.output, l=l)
    for pair in {scan.pair.hamiltonian.potential.name: scan.pair for scan in scans}.values():
        say_what_was_used(pair, options)
    if options.plot:
        with stage("drawing"):
            _plot(scans, tables, l)
    return int(np.count_nonzero(~rows["ok"]))


def _pieces(scan: Scan) -> Iterator[Columns]:
    a, b = map(str, parse_pair(*scan.states))
    for block in scan.blocks():
        states = {"state_a": np.full(scan.size_of(block), a), "state_b": np.full(scan.size_of(block), b)}
        yield {**scan.coordinates(block), **scan.calculate(block), **states}


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _plot(scans: list[Scan], tables: list[Columns], l: int) -> None:
    from jaxqdt.plots.sweeps import plot_pairs

    names = [plot_labels(scan.pair)["title"] for scan in scans]
    curves, poles = dict(zip(names, tables, strict=True)), [scan.poles_G() for scan in scans]
    plot_pairs(curves, l=l, poles_G=dict(zip(names, poles, strict=True)), path=scans[0].options.plot)
