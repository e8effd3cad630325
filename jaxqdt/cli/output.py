"""Writing columns, a piece at a time, to the terminal or to a file."""

import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.files.atomic import replacing
from jaxqdt.files.formats import Columns, csv_text, json_text, records, table_text
from jaxqdt.files.narrow_tables import Narrowing, narrowing_to
from jaxqdt.support.terminal import line_width

_BY_SUFFIX = {".csv": "csv", ".json": "json", ".txt": "table", ".nc": "netcdf"}
_ROWS = 50_000  # turned into text at once
_PROSE_WIDTH = 110
_LONG_CELL = 12  # characters, which hold any number of five digits
# Programs may read a file's columns by their place, so these follow even the columns that a command appends.
_NEWER_COLUMNS = {  # by a column that tells which table it is
    "field_G": ("k_loss_cm3_s", "width_ok", "a_common_bohr", "width_common_G"),
    "gap_MHz": ("delta_mu_MHz_per_G", "p_follow"),
}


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
    narrowing, least_width = Narrowing(), _LONG_CELL * is_long
    with _stream(path) as stream:
        is_first = True
        for piece in pieces:
            if is_first and kind == "table" and path is None:
                narrowing = narrowing_to(line_width(stream), piece, least_width=least_width, l=l)
            piece = narrowing.applied(piece) if kind == "table" else _newer_last(piece)
            for start in range(0, max(1, len(next(iter(piece.values())))), _ROWS):
                rows = {name: column[start : start + _ROWS] for name, column in piece.items()}
                if kind == "csv":
                    stream.write(csv_text(rows, header=is_first))
                elif kind == "json":
                    stream.write(("[\n" if is_first else ",\n") + ",\n".join(map(json_text, records(rows))))
                else:
                    stream.write(table_text(rows, header=is_first, least_width=least_width, l=l) + "\n")
                is_first = False
        stream.write("\n]\n" * (kind == "json"))
    if narrowing.left_out:
        sys.stdout.flush()
        note = f"no room for {', '.join(narrowing.left_out)}; --format csv has every column"
        print(paragraph(note, sys.stderr), file=sys.stderr)


def _newer_last(columns: Columns) -> Columns:
    newer = [name for mark, names in _NEWER_COLUMNS.items() if mark in columns for name in names]
    return {name: columns[name] for name in sorted(columns, key=newer.__contains__)}


def print_table(columns: Columns, stream: TextIO) -> None:
    """A table beside a command's result, or one that has no other format."""
    narrowing = narrowing_to(line_width(stream), columns)
    print(table_text(narrowing.applied(columns)), file=stream)
    if narrowing.left_out:
        print(paragraph(f"(a wider terminal also shows {', '.join(narrowing.left_out)})", stream), file=stream)


def paragraph(text: str, stream: TextIO, first: str = "", later: str = "") -> str:
    """The text in lines that fit the stream, with these indents."""
    width = min(line_width(stream) or _PROSE_WIDTH, _PROSE_WIDTH)
    return textwrap.fill(text, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)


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
