"""A scan whose chunks go through checkpoints, so that it can be resumed and shared."""

import hashlib
import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxqdt import __version__
from jaxqdt.atoms.states import parse_state
from jaxqdt.cli import cluster
from jaxqdt.cli.scan_grid import Scan
from jaxqdt.errors import InputError
from jaxqdt.files.checkpoints import FORMAT_VERSION, Checkpoints, Manifest
from jaxqdt.files.formats import Columns
from jaxqdt.potentials.library import BUILT_IN, Potential, default_potential, starting_potential
from jaxqdt.support.progress import stage

_ROUNDING = 1e-14  # relative; two machines may differ in the last digit of a logarithmic axis


def potential_to_resume(options: Namespace, store: Checkpoints) -> str | None:
    """A sweep that was begun on a default potential is finished on it, even if the default is now another."""
    begun = store.manifest()
    if options.potential is not None or begun is None:
        return options.potential
    atoms = [parse_state(state).atom for state in (options.state_a, options.state_b)]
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
    states = {str(parse_state(state)) for state in (options.state_a, options.state_b)}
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
        self.begun = begun = store.begin(wanted)
        request = _request(scan, begun.format_version)
        differing = [key for key, value in begun.request.items() if request.get(key) != value]
        if begun.typed_axes == wanted.typed_axes:  # the same words, whatever this machine's last digits
            differing = [key for key in differing if key != "axes"]
        if differing:
            raise self._another_sweep(", ".join(differing))
        if options.chunk not in (None, begun.chunk_points):
            self.begun = begun = self._with_other_chunks(wanted)
        if begun.jaxqdt_version != __version__:
            warnings.warn(
                f"the sweep in {store.folder} was begun by jaxqdt {begun.jaxqdt_version}, and this is {__version__}. "
                "Its finished chunks are kept; delete the folder to calculate them again.",
                stacklevel=2,
            )
        scan.chunk_points, scan.values_per_chunk = begun.chunk_points, begun.values_per_chunk
        self.blocks = scan.blocks()
        if begun.format_version == 1:
            self._check_coordinates()

    def _with_other_chunks(self, wanted: Manifest) -> Manifest:
        """A sweep whose first chunk did not fit in memory must be able to try a smaller one."""
        if self.store.is_empty() and not cluster.is_shared(self.scan.options):
            self.store.remove()
            return self.store.begin(wanted)
        warnings.warn(
            f"--chunk is ignored, since {self.store.folder} was begun with chunks of {self.begun.chunk_points} points. "
            "Delete the folder to change them.",
            stacklevel=2,
        )
        return self.begun

    def _another_sweep(self, differences: str) -> InputError:
        return InputError(
            f"{self.store.folder} holds part of a sweep with different {differences}. "
            "Repeat that command to finish it, or delete the folder, or choose another output."
        )

    def _check_coordinates(self) -> None:
        """Format 1 knows its axes to seven digits only, but its chunks have them in full."""
        for number in filter(self.store.has, range(len(self.blocks))):
            wanted = self.scan.coordinates(self.blocks[number])
            for name, stored in self.store.load(number, list(wanted)).items():
                if not np.allclose(stored, wanted[name], rtol=_ROUNDING, atol=0):
                    raise self._another_sweep("axes")

    def fill(self, numbers: range, *, quiet: bool) -> None:
        """Calculate those of these chunks that are missing. Each is saved while the next is calculated."""
        missing = [number for number in numbers if not self.store.has(number)]
        done = len(numbers) - len(missing)
        if done and not quiet:
            print(f"resuming: {done} of {len(numbers)} chunks are already in {self.store.folder}", file=sys.stderr)
        saving: Future | None = None
        with ThreadPoolExecutor(1) as writer, stage("chunk", len(numbers), done=done, logged=not quiet) as advance:
            for number in missing:
                columns = self.scan.calculate(self.blocks[number])
                if saving:
                    saving.result()
                saving = writer.submit(self._save, number, columns)
                advance()
            if saving:
                saving.result()

    def _save(self, number: int, columns: Columns) -> None:
        if self.begun.format_version == 1:
            self.store.save(number, {**self.scan.coordinates(self.blocks[number]), **columns})
        else:  # without loss, half of the columns are the same in every row
            self.store.save(number, {name: _shortened(column) for name, column in columns.items()})

    def pieces(self) -> Iterator[Columns]:
        """The calculated columns of each chunk. One that an earlier version did not store is left out of all."""
        stored = [self.store.names(number) for number in range(len(self.blocks))]
        in_all = set(stored[0]).intersection(*stored)
        names = [name for name in stored[0] if name in in_all and name not in self.scan.axes]
        for number, block in enumerate(self.blocks):
            size = self.scan.size_of(block)
            yield {name: np.broadcast_to(column, size) for name, column in self.store.load(number, names).items()}


def _shortened(column: np.ndarray) -> np.ndarray:
    return column[:1] if column[0] == column[-1] and (column == column[0]).all() else column


def _potential(scan: Scan) -> Potential:
    return scan.pair.hamiltonian.potential


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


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
        "potential": _digest(json.dumps(potential.published(), sort_keys=True).encode()),
        "set": [options.set, document.get("adjusted")],
        "columns": [options.sum_ml, options.sum_to_l, options.effective_range],
        "axes": {
            name: [len(axis), *axis[[0, -1]].tolist(), _digest(axis.astype(precision).tobytes())]
            for name, axis in scan.axes.items()
        },
        **vars(scan.settings),
    }
    # What format 1 did not know of is appended, so that it differs from every request of that format.
    if walls := document.get("isotope_walls"):
        request["set"].append(walls)
    if options.uncertainty:
        request["columns"].append(_digest(json.dumps(error_bars, sort_keys=True, default=str).encode()))
    return json.loads(json.dumps(request))
