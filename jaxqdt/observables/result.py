"""What all results share: they are pytrees that print as tables and convert to xarray and pandas."""

import dataclasses
import html
import sys
from typing import Any, ClassVar, dataclass_transform

import jax
import numpy as np

from jaxqdt import __version__
from jaxqdt.files.formats import table_cells, table_text, unit_of
from jaxqdt.files.narrow_tables import narrowing_to
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.terminal import line_width
from jaxqdt.support.tracing import is_traced

_ROWS_SHOWN = 24


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Result:
    """`about` lists the system and the settings that were used, as (name, value) pairs."""

    about: tuple[tuple[str, Any], ...]
    __dataclass_fields__: ClassVar[dict[str, Any]]
    _hidden: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls))

    def columns(self) -> dict[str, np.ndarray]:
        """The table that the command line prints: one flat array for each column."""
        axes, values = self._coordinates(), self._values()
        shape = tuple(len(axis) for axis in axes.values())
        grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        return {name: np.reshape(np.asarray(value), shape or -1).ravel() for name, value in (grids | values).items()}

    def __getattr__(self, name: str) -> AnyArray:
        """A printed column that is no field of its own, such as a_re_bohr, in the shape of the result's arrays."""
        is_own = name.startswith("_") or name in self.__dataclass_fields__ or hasattr(type(self), name)
        if not is_own and name in (derived := self._derived()):
            return derived[name]
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._derived()]

    def to_pandas(self) -> Any:
        """The columns as a DataFrame, with `about` in its attrs."""
        import pandas

        frame = pandas.DataFrame(self.columns())
        frame.attrs = {"jaxqdt_version": __version__, **dict(self.about)}
        return frame

    def to_xarray(self) -> Any:
        import xarray

        axes = self._coordinates()
        dimensions, shape = (tuple(axes), tuple(map(len, axes.values()))) if axes else (("row",), (-1,))
        values = {name: (dimensions, np.reshape(np.asarray(value), shape)) for name, value in self._values().items()}
        dataset = xarray.Dataset(values, axes, {"jaxqdt_version": __version__, **dict(self.about)})
        for name, variable in dataset.variables.items():
            if unit := unit_of(str(name), dict(self.about)["l"]):
                variable.attrs["units"] = unit
        return dataset

    def _coordinates(self) -> dict[str, np.ndarray]:
        """The axes of a grid. A list of rows has none."""
        return {}

    def _values(self) -> dict[str, AnyArray]:
        """A column that is None does not apply to this result."""
        names = [name for name in self.__dataclass_fields__ if name not in ("about", *self._hidden)]
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def _derived(self) -> dict[str, AnyArray]:
        """Every column that can be had without reading a traced array."""
        return self._values() if is_traced(self) else self._coordinates() | self._values()

    def _preview(self) -> tuple[str, dict[str, np.ndarray]]:
        columns = self.columns()
        rows = len(next(iter(columns.values())))
        note = f"{rows} rows" if rows <= _ROWS_SHOWN else f"the first {_ROWS_SHOWN} of {rows} rows"
        title = f"{type(self).__name__} of {dict(self.about)['system']}: {note}"
        return title, {name: column[:_ROWS_SHOWN] for name, column in columns.items()}

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__} of {dict(self.about)['system']}, traced"
        (title, columns), l = self._preview(), dict(self.about)["l"]
        narrowing = narrowing_to(line_width(sys.stdout), columns, l=l)
        note = f"\n(no room for {', '.join(narrowing.left_out)})" * bool(narrowing.left_out)
        return f"{title}\n{table_text(narrowing.applied(columns), l=l)}{note}"

    def _repr_html_(self) -> str:
        title, columns = self._preview()
        headings, *rows = zip(*table_cells(columns, dict(self.about)["l"]).values(), strict=True)
        head = "".join(f"<th>{html.escape(heading)}</th>" for heading in headings)
        body = "".join(f"<tr>{''.join(f'<td>{html.escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
        return f"<table><caption>{html.escape(title)}</caption><tr>{head}</tr>{body}</table>"
