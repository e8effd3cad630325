"""What all results share: they are pytrees that print as tables and convert to xarray."""

import dataclasses
import html
from typing import Any, ClassVar, dataclass_transform

import jax
import numpy as np

from jaxqdt import __version__
from jaxqdt.files.formats import format_cell, heading, table_text, unit_of
from jaxqdt.support.arrays import Array
from jaxqdt.support.tracing import is_traced

_ROWS_SHOWN = 24


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Result:
    """`about` lists the system and the settings that were used, as (name, value) pairs."""

    about: tuple[tuple[str, Any], ...]
    _hidden: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls))

    def columns(self) -> dict[str, np.ndarray]:
        """The table that the command line prints: one flat array for each column."""
        axes, values = self._coordinates(), self._values()
        shape = tuple(len(axis) for axis in axes.values())
        grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        return {name: np.reshape(value, shape or -1).ravel() for name, value in (grids | values).items()}

    def to_xarray(self) -> Any:
        import xarray

        axes = self._coordinates()
        dimensions, shape = (tuple(axes), tuple(map(len, axes.values()))) if axes else (("row",), (-1,))
        values = {name: (dimensions, np.reshape(value, shape)) for name, value in self._values().items()}
        dataset = xarray.Dataset(values, axes, {"jaxqdt_version": __version__, **dict(self.about)})
        for name, variable in dataset.variables.items():
            if unit := unit_of(str(name), dict(self.about)["l"]):
                variable.attrs["units"] = unit
        return dataset

    def _coordinates(self) -> dict[str, np.ndarray]:
        """The axes of a grid. A list of rows has none."""
        return {}

    def _values(self) -> dict[str, Array]:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        return {name: np.asarray(getattr(self, name)) for name in names if name not in ("about", *self._hidden)}

    def _preview(self) -> tuple[str, dict[str, np.ndarray]]:
        columns = self.columns()
        rows = len(next(iter(columns.values())))
        note = f"{rows} rows" if rows <= _ROWS_SHOWN else f"the first {_ROWS_SHOWN} of {rows} rows"
        title = f"{type(self).__name__} of {dict(self.about)['system']}: {note}"
        return title, {name: column[:_ROWS_SHOWN] for name, column in columns.items()}

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__} of {dict(self.about)['system']}, traced"
        title, columns = self._preview()
        return f"{title}\n{table_text(columns, l=dict(self.about)['l'])}"

    def _repr_html_(self) -> str:
        title, columns = self._preview()
        head = "".join(f"<th>{html.escape(heading(name, dict(self.about)['l']))}</th>" for name in columns)
        cells = [
            [f"<td>{html.escape(format_cell(name, value))}</td>" for value in column]
            for name, column in columns.items()
        ]
        body = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*cells, strict=True))
        return f"<table><caption>{html.escape(title)}</caption><tr>{head}</tr>{body}</table>"
