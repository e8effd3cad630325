"""Writing a grid to netCDF, a block at a time."""

import io
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

from jaxqdt.files.atomic import replacing
from jaxqdt.files.formats import Columns, unit_of


def write_netcdf(
    pieces: Iterable[tuple[tuple[slice, ...], Columns]], axes: Columns, about: Mapping[str, Any], path: str
) -> None:
    """Each piece fills the block of the grid that its slices name."""
    # HDF5 does not survive a KeyboardInterrupt in a write either, and only the main thread gets those.
    with replacing(path) as temporary, _DeferringErrors(temporary, "r+") as disk, ThreadPoolExecutor(1) as writer:
        opened = ExitStack()
        try:
            file = writer.submit(_begin, opened, disk, axes, about).result()
            for block, columns in pieces:
                writer.submit(_write_block, file, axes, block, columns).result()
                disk.raise_error()
            writer.submit(_write_units, file, about.get("l", 0)).result()
        finally:
            writer.submit(opened.close).result()
        disk.raise_error()


def _begin(opened: ExitStack, disk: io.FileIO, axes: Columns, about: Mapping[str, Any]) -> Any:
    import h5netcdf

    file = opened.enter_context(h5netcdf.File(disk, "w"))
    file.attrs.update(about)
    file.dimensions = {name: len(axis) for name, axis in axes.items()}
    for name, axis in axes.items():
        file.create_variable(name, (name,), data=axis)
    return file


def _write_units(file: Any, l: int) -> None:
    for name, variable in file.variables.items():
        if unit := unit_of(name, l):
            variable.attrs["units"] = unit


def _write_block(file: Any, axes: Columns, block: tuple[slice, ...], columns: Columns) -> None:
    shape = [len(axis[part]) for axis, part in zip(axes.values(), block, strict=True)]
    for name, column in columns.items():
        if name in axes:
            continue
        if name not in file.variables:
            variable = file.create_variable(name, tuple(axes), "i1" if column.dtype == bool else float)
            if column.dtype == bool:  # netCDF has no such type, and this is how xarray marks it
                variable.attrs["dtype"] = "bool"
        file.variables[name][block] = column.reshape(shape)


class _DeferringErrors(io.FileIO):
    """A file that keeps a failure to write from HDF5, which cannot close a file after one and crashes the process."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def raise_error(self) -> None:
        if self._error:
            raise self._error
