"""A scan whose chunks go through checkpoints, so that it can be resumed and shared."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxqdt import __version__
from jaxqdt.atoms.states import atom_of, parse_pair
from jaxqdt.cli import cluster
from jaxqdt.cli.messages import noting_warnings
from jaxqdt.cli.scan_grid import Scan
from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.files.checkpoints import FORMAT_VERSION, Checkpoints, Chunk, Manifest, digest
from jaxqdt.files.formats import Columns
from jaxqdt.potentials.library import BUILT_IN, Potential, default_potential, starting_potential
from jaxqdt.support.progress import counted, stage

_ROUNDING = 1e-14  # relative; two machines may differ in the last digit of a logarithmic axis


def potential_to_resume(options: Namespace, store: Checkpoints) -> str | None:
    """A sweep that was begun on a default potential is finished on it, even if the default is now another."""
    begun = store.manifest()
    if options.potential is not None or begun is None:
        return options.potential
    atoms = [atom_of(state) for state in (options.state_a, options.state_b)]
    if begun.format_version == 1:
        name = starting_potential(*atoms).name
    elif begun.is_default_potential and begun.potential_name in BUILT_IN:
        name = begun.potential_name
    else:
        return None
    if name != (default := default_potential(*atoms)).name and _same_atoms(begun, options):
        warnings.warn(
            f"the sweep in {store.folder} was begun when the default potential was {name}, and goes on with that. "
            f"Delete the folder to start again on {default.name}.",
            stacklevel=2,
        )
        return name
    return None


def _same_atoms(begun: Manifest, options: Namespace) -> bool:
    states = set(map(str, parse_pair(options.state_a, options.state_b)))
    return states == set(str(begun.request.get("entrance")).split()[:2])


class StoredScan:
    """Begins the folder of checkpoints, or takes it up if it holds part of this very scan."""

    def __init__(self, scan: Scan, store: Checkpoints) -> None:
        self.scan, self.store = scan, store
        options = scan.options
        wanted = Manifest(
            request=_request(scan, FORMAT_VERSION),
            chunk_points=scan.chunk_points,
            values_per_chunk=scan.values_per_chunk,
            potential_name=_potential(scan).name,
            is_default_potential=options.potential is None,
            typed_axes=[options.sweep, options.field, options.energy, options.temperature],
        )
        begun = store.begin(wanted)
        request = _request(scan, begun.format_version)
        differing = [key for key, value in begun.request.items() if request.get(key) != value]
        if begun.typed_axes == wanted.typed_axes:  # the same words, whatever this machine's last digits
            differing = [key for key in differing if key != "axes"]
        if differing:
            raise self._another_sweep(", ".join(differing))
        if options.chunk not in (None, begun.chunk_points):
            begun = self._with_other_chunks(wanted)
        if begun.jaxqdt_version != __version__:
            warnings.warn(
                f"the sweep in {store.folder} was begun by jaxqdt {begun.jaxqdt_version}, and this is {__version__}. "
                "Its finished chunks are kept; delete the folder to calculate them again.",
                stacklevel=2,
            )
        scan.chunk_points, scan.values_per_chunk = begun.chunk_points, begun.values_per_chunk
        self.blocks = scan.blocks()
        self._names: dict[int, tuple[str, ...]] = {}  # the columns of each chunk that is known to be good
        if begun.format_version == 1:
            self._check_coordinates()

    def _with_other_chunks(self, wanted: Manifest) -> Manifest:
        """A sweep whose first chunk did not fit in memory must be able to try a smaller one."""
        if not self.store.numbers() and not cluster.is_shared(self.scan.options):
            return self.store.begin_again(wanted)
        points = self.store.begun.chunk_points
        warnings.warn(
            f"--chunk is ignored, since {self.store.folder} was begun with chunks of {points} points. "
            "Delete the folder to change them.",
            stacklevel=2,
        )
        return self.store.begun

    def _another_sweep(self, differences: str) -> InputError:
        return InputError(
            f"{self.store.folder} holds part of a sweep with different {differences}. "
            "Repeat that command to finish it, or delete the folder, or choose another output."
        )

    def _check_coordinates(self) -> None:
        """Format 1 knows its axes to seven digits only, but its chunks have them in full."""
        for number in self.store.numbers():
            if number < len(self.blocks) and (chunk := self.store.read(number)):
                for name, wanted in self.scan.coordinates(self.blocks[number]).items():
                    if not np.allclose(chunk.columns[name], wanted, rtol=_ROUNDING, atol=0):
                        raise self._another_sweep("axes")

    def fill(self, numbers: range, *, quiet: bool) -> None:
        """Calculate those of these chunks that are missing. Each is saved while the next is calculated."""
        done = self._take_up(numbers)
        if done and not quiet:
            print(f"resuming: {done} of {len(numbers)} chunks are already in {self.store.folder}", file=sys.stderr)
        if done == len(numbers) and not self.store.begun.signature:
            # The older formats kept no warnings. One point brings back those about the potential.
            self.scan.calculate((slice(0, 1),) * len(self.scan.axes))
        saving: Future | None = None
        with ThreadPoolExecutor(1) as writer, stage("chunk", len(numbers), done=done, logged=not quiet) as advance:
            for number in (number for number in numbers if number not in self._names):
                with noting_warnings() as given:
                    columns = self.scan.calculate(self.blocks[number])
                if saving:
                    saving.result()
                saving = writer.submit(self._save, number, Chunk(columns, given))
                self._names[number] = tuple(columns)
                advance()
            if saving:
                saving.result()

    def _take_up(self, numbers: range) -> int:
        """Count those of these chunks that are stored, and repeat the warnings that another run had from them."""
        stored = [number for number in self.store.numbers() if number in numbers]
        self._names = {}
        for number in counted(stored, "checking chunk", len(stored)):
            if chunk := self.store.read(number):
                self._names[number] = tuple(chunk.columns)
                for message in chunk.warnings:
                    warnings.warn(message, AccuracyWarning, stacklevel=1)
        return len(self._names)

    def _save(self, number: int, chunk: Chunk) -> None:
        if self.store.begun.format_version == 1:
            columns = {**self.scan.coordinates(self.blocks[number]), **chunk.columns}
        else:  # without loss, half of the columns are the same in every row
            columns = {name: _shortened(column) for name, column in chunk.columns.items()}
        self.store.save(number, chunk._replace(columns=columns))

    def pieces(self) -> Iterator[Columns]:
        """The calculated columns of each chunk. One that an earlier version did not store is left out of all."""
        in_all = set(self._names[0]).intersection(*self._names.values())
        names = [name for name in self._names[0] if name in in_all and name not in self.scan.axes]
        for number, block in enumerate(self.blocks):
            size, columns = self.scan.size_of(block), self.store.load(number).columns
            yield {name: np.broadcast_to(columns[name], size) for name in names}


def _shortened(column: np.ndarray) -> np.ndarray:
    return column[:1] if column[0] == column[-1] and (column == column[0]).all() else column


def _potential(scan: Scan) -> Potential:
    return scan.pair.hamiltonian.potential


def _request(scan: Scan, version: int) -> dict[str, Any]:
    """All that decides the numbers, as this version of the format records it."""
    pair, options, potential = scan.pair, scan.options, _potential(scan)
    document = potential.document
    error_bars = [document.get("fit"), document.get("uncertainty")]
    precision = "<f4" if version == 1 else "<f8"
    request = {
        "entrance": pair.channels[pair.entrance],
        "channels": list(pair.channels),
        "lmax": options.lmax,
        "potential": digest(json.dumps(potential.published(), sort_keys=True).encode()),
        "set": [options.set, document.get("adjusted")],
        "columns": [options.sum_ml, options.sum_to_l, options.effective_range],
        "axes": {
            name: [len(axis), *axis[[0, -1]].tolist(), digest(axis.astype(precision).tobytes())]
            for name, axis in scan.axes.items()
        },
        **vars(scan.settings),
    }
    # What format 1 did not know of is appended, so that it differs from every request of that format.
    if walls := document.get("isotope_walls"):
        request["set"].append(walls)
    if options.uncertainty:
        request["columns"].append(digest(json.dumps(error_bars, sort_keys=True, default=str).encode()))
    return json.loads(json.dumps(request))
