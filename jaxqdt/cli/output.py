"""Writing columns, a piece at a time, to the terminal or to a file."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.files.atomic import replacing
from jaxqdt.files.formats import Columns, csv_text, json_text, records, table_text

_BY_SUFFIX = {".csv": "csv", ".json": "json", ".txt": "table", ".nc": "netcdf"}
_ROWS = 50_000  # turned into text at once


def output_format(options: Namespace) -> str:
    by_suffix = _BY_SUFFIX.get(Path(options.output or "").suffix.lower())
    if by_suffix == "netcdf" and (options.command != "scan" or options.format):
        raise InputError(
            "only `scan` writes netCDF, and takes no --format for it. Drop --format, or write a .csv file."
        )
    if options.output and not (options.format or by_suffix):
        raise InputError(
            f"the format of {options.output} is unclear. End it with {', '.join(_BY_SUFFIX)} or give --format."
        )
    return options.format or by_suffix or "table"


@contextmanager
def _stream(path: str | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
    else:
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            yield file


def write_text(pieces: Iterable[Columns], kind: str, path: str | None, *, is_long: bool = False, l: int = 0) -> None:
    """A long table has columns of a fixed width, so that its pieces line up."""
    with _stream(path) as stream:
        is_first = True
        for piece in pieces:
            for start in range(0, max(1, len(next(iter(piece.values())))), _ROWS):
                rows = {name: column[start : start + _ROWS] for name, column in piece.items()}
                if kind == "csv":
                    stream.write(csv_text(rows, header=is_first))
                elif kind == "json":
                    stream.write(("[\n" if is_first else ",\n") + ",\n".join(map(json_text, records(rows))))
                else:
                    stream.write(table_text(rows, header=is_first, least_width=12 * is_long, l=l) + "\n")
                is_first = False
        stream.write("\n]\n" * (kind == "json"))


def write_list(columns: Columns, options: Namespace, pair: Any = None) -> None:
    """A short result of this pair. Its readable table starts with any states, and leaves out the empty columns."""
    kind, rows = output_format(options), len(next(iter(columns.values())))
    if kind == "table":
        columns = {name: c for name, c in columns.items() if not (rows and c.dtype.kind == "f" and np.isnan(c).all())}
        if "field_G" in columns:
            columns = {name: columns[name] for name in ("state_a", "state_b") if name in columns} | columns
    elif pair is not None:
        columns = {**columns, **{name: np.full(rows, text) for name, text in pair.hamiltonian.about.items()}}
    write_text([columns], kind, options.output, l=0 if pair is None else _wave(pair))


def say_what_was_used(pair: Any, options: Namespace) -> None:
    """After a result: the choices that were made for the user."""
    if getattr(options, "quiet", False):
        return
    sys.stdout.flush()  # so that the remarks follow the result
    if options.l is None and _wave(pair):
        print(
            "l = 1 was chosen, since two fermions in one state have no s wave. Lengths are volumes, in bohr^3.",
            file=sys.stderr,
        )
    potential = pair.hamiltonian.potential
    if not potential.is_model:  # which has announced itself
        print(f"potential: {potential.name} ({potential.standing})", file=sys.stderr)


def _wave(pair: Any) -> int:
    return int(pair.hamiltonian.l[pair.entrance])
