"""jaxqdt scan"""

import hashlib
import itertools
import json
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.cli import cluster, quantities
from jaxqdt.cli.checks import check, spread
from jaxqdt.cli.options import check_paths, pair_from, plot_labels, settings_from
from jaxqdt.cli.output import output_format, write_netcdf, write_text
from jaxqdt.errors import AccuracyWarning, CalculationError, InputError
from jaxqdt.files.checkpoints import Checkpoints
from jaxqdt.files.formats import Columns
from jaxqdt.propagation.settings import Settings
from jaxqdt.support.limits import MAX_POINTS_STREAMED, check_points

Block = tuple[slice, ...]
_MOST_PLOTTED = 4_000_000


class Scan:
    """A grid over an optional parameter, the field, and the energy or temperature."""

    def __init__(self, options: Namespace) -> None:
        self.options, self.settings = options, settings_from(options)
        self.is_thermal = options.temperature is not None
        if not self.is_thermal and (options.sum_ml or options.sum_to_l is not None):
            raise InputError("--sum-ml and --sum-to-l sum thermal rates. Add --temperature.")
        self.axes: dict[str, np.ndarray] = {}
        if options.sweep is not None:
            name, _, spec = options.sweep.partition("=")
            self.axes[name.strip()] = quantities.Quantity("--sweep NAME=SPEC", {}).values(spec)
        self.axes["field_G"] = quantities.field().values(options.field)
        if self.is_thermal:
            self.axes["temperature_uK"] = quantities.energy("--temperature").values(options.temperature)
        else:
            self.axes["energy_uK"] = quantities.energy().values("1nK" if options.energy is None else options.energy)
        self.points = math.prod(map(len, self.axes.values()))
        check_points(self.points, MAX_POINTS_STREAMED)
        if options.plot:
            check_points(self.points, _MOST_PLOTTED, "Drop --plot, or plot a coarser scan.")
        if options.chunk is not None and not 0 < options.chunk <= 1_000_000:
            raise InputError(f"--chunk is {options.chunk}. Give 1 to 1000000 points.")
        every_point = self.is_thermal or options.direct
        self.chunk_points = options.chunk or (2000 if every_point else 500_000)

    def load(self) -> None:
        """Build the pair and check every value, so that no chunk is refused halfway through."""
        self.pair = pair_from(self.options)
        from jaxqdt.observables.requests import read_energies, read_fields

        read_fields(self.axes["field_G"])
        if not self.is_thermal:
            read_energies(self.pair, self.axes["energy_uK"])

    def blocks(self, chunk_points: int) -> list[Block]:
        """In the order of the rows."""
        *swept, fields, columns = map(len, self.axes.values())
        height = max(1, chunk_points // columns)
        sides = [*((count, 1) for count in swept), (fields, height), (columns, chunk_points)]
        return list(itertools.product(*([slice(i, i + step) for i in range(0, count, step)] for count, step in sides)))

    def calculate(self, block: tuple[Any, ...], settings: Settings | None = None) -> Columns:
        *swept, field, last = (axis[part] for axis, part in zip(self.axes.values(), block, strict=True))
        changes = {name: values[0] for name, values in zip(self.axes, swept, strict=False)}
        pair, settings = self.pair.replace(**changes), settings or self.settings
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # failed points are counted once, at the end
            if self.is_thermal:
                sums = {"sum_ml": self.options.sum_ml, "sum_to_l": self.options.sum_to_l}
                result: Any = jaxqdt.thermal_rates(pair, field, last, **sums, settings=settings)
            else:
                result = jaxqdt.scatter(pair, field, last, settings=settings)
        columns = result.columns()
        if self.options.effective_range:
            columns["r_eff_bohr"] = jaxqdt.effective_range(pair, field, settings=settings).repeat(len(last))
        return {name: np.full(len(field) * len(last), value) for name, value in changes.items()} | columns

    def request(self) -> dict[str, Any]:
        """All that decides the numbers."""
        structure, options = self.pair._structure, self.options

        def digest(data: bytes) -> str:
            return hashlib.sha256(data).hexdigest()[:16]

        return {
            "entrance": self.pair.channels[self.pair.entrance],
            "channels": list(self.pair.channels),
            "lmax": options.lmax,
            "potential": digest(json.dumps(structure.potential.published(), sort_keys=True).encode()),
            "set": [options.set, structure.potential.document.get("adjusted")],
            "columns": [options.sum_ml, options.sum_to_l, options.effective_range],
            "axes": {
                name: [len(axis), *axis[[0, -1]].tolist(), digest(axis.astype("f4").tobytes())]
                for name, axis in self.axes.items()
            },
            **vars(self.settings),
        }

    def about(self) -> dict[str, Any]:
        settings = {name: str(value) for name, value in vars(self.settings).items() if value is not None}
        system = {"system": repr(self.pair), "l": plot_labels(self.pair)["l"], "lmax": str(self.options.lmax)}
        parameters = json.dumps({name: float(value) for name, value in self.pair.params.items()})
        sums = {"sum_ml": int(self.options.sum_ml), "sum_to_l": str(self.options.sum_to_l)} if self.is_thermal else {}
        return {"jaxqdt_version": jaxqdt.__version__, **system, **settings, **sums, "parameters": parameters}


def run(options: Namespace) -> None:
    scan, kind = Scan(options), output_format(options)
    check_paths(options)
    rank, processes = cluster.join(options)
    scan.load()
    blocks, store = scan.blocks(scan.chunk_points), None
    is_file = options.output and (Path(options.output).is_file() or not Path(options.output).exists())
    if is_file and (len(blocks) > 1 or processes > 1 or Path(f"{options.output}.parts").exists()):
        store = Checkpoints(options.output, scan.request(), scan.chunk_points)
        blocks = scan.blocks(store.chunk_points)
        _fill(store, scan, blocks, range(rank, len(blocks), processes), quiet=options.quiet or rank > 0)
        if processes > 1:
            cluster.leave()
        if rank > 0:
            return
        _fill(store, scan, blocks, range(len(blocks)) if processes > 1 else range(0), quiet=True)
        pieces: Iterable[Columns] = map(store.load, range(len(blocks)))
    else:
        pieces = (scan.calculate(block) for block in _with_progress(blocks, len(blocks), quiet=options.quiet))

    failures, kept = [], []

    def watched() -> Iterator[Columns]:
        for piece in pieces:
            failures.append(np.count_nonzero(~piece["ok"]))
            kept.extend([piece] * bool(options.plot))
            yield piece

    if kind == "netcdf":
        write_netcdf(zip(blocks, watched(), strict=True), scan.axes, scan.about(), options.output)
    else:
        write_text(watched(), kind, options.output, is_long=len(blocks) > 1 or scan.points > 10_000)
    if store:
        store.remove()
    if options.plot:
        _plot(scan, {name: np.concatenate([piece[name] for piece in kept]) for name in kept[0]})
    if options.check:
        _check(scan)
    if sum(failures):
        raise CalculationError(
            f"{sum(failures)} of {scan.points} points failed: see the column ok. The others are good."
        )


def _with_progress(items: Iterable[Any], total: int, *, quiet: bool, done: int = 0) -> Iterable[Any]:
    if quiet or total < 2:
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, initial=done, unit="chunk", mininterval=0.2 if sys.stderr.isatty() else 10)


def _fill(store: Checkpoints, scan: Scan, blocks: list[Block], numbers: range, *, quiet: bool) -> None:
    missing = [number for number in numbers if not store.has(number)]
    if (done := len(numbers) - len(missing)) and not quiet:
        print(f"resuming: {done} of {len(numbers)} chunks are already in {store.folder}", file=sys.stderr)
    for number in _with_progress(missing, len(numbers), quiet=quiet, done=done):
        store.save(number, scan.calculate(blocks[number]))


def _plot(scan: Scan, columns: Columns) -> None:
    from jaxqdt.observables.resonances import pole_fields
    from jaxqdt.plots.sweeps import plot_scan, plot_thermal

    labels, field = plot_labels(scan.pair), scan.axes["field_G"]
    if scan.is_thermal:
        plot_thermal(columns, title=labels["title"], path=scan.options.plot)
        return
    poles = np.zeros(0)
    if scan.options.sweep is None and len(scan.axes["energy_uK"]) == 1:
        poles = pole_fields(scan.pair, (field.min(), field.max()), scan.axes["energy_uK"][0], scan.settings)
    plot_scan(columns, **labels, poles_G=poles, path=scan.options.plot)


def _check(scan: Scan) -> None:
    *swept, field, last = scan.axes.values()
    sample = (*([0] for _ in swept), spread(field, 8), spread(last, 3))

    def calculate(settings: Settings) -> np.ndarray:
        columns = scan.calculate(sample, settings)
        if scan.is_thermal:
            return columns["k_el_cm3_s"] + 1j * columns["k_inel_cm3_s"]
        return columns["tan_delta_re"] + 1j * columns["tan_delta_im"]

    check(calculate, calculate(scan.settings), scan.settings, "a rate" if scan.is_thermal else "tan(delta)", None)
