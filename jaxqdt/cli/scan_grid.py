"""The grid of `jaxqdt scan`: its axes, its chunks, and the calculation of one chunk."""

import json
import math
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.atoms.states import feels_field
from jaxqdt.cli import quantities
from jaxqdt.cli.options import pair_from, plot_labels, settings_from, typed_fields
from jaxqdt.errors import InputError
from jaxqdt.files.formats import Columns
from jaxqdt.solver.settings import Settings
from jaxqdt.support.limits import MAX_POINTS_STREAMED, check_points
from jaxqdt.support.progress import stage

Block = tuple[Any, ...]  # a slice or a list of indices for each axis

_MOST_PLOTTED = 4_000_000
_LARGEST_CHUNK = 1_000_000
_INTERPOLATED_CHUNK = 500_000
_PROPAGATED_CHUNK = 2000
_MOST_VALUES = 2000  # of a swept parameter in one chunk, since each has its own potential and propagations


class Blocks:
    """The chunks of a grid, in the order of its rows. There may be too many to list."""

    def __init__(self, lengths: list[int], steps: list[int]) -> None:
        self._starts = [range(0, length, step) for length, step in zip(lengths, steps, strict=True)]

    def __len__(self) -> int:
        return math.prod(map(len, self._starts))

    def __getitem__(self, number: int) -> Block:
        places = np.unravel_index(number, tuple(map(len, self._starts)))
        return tuple(slice(axis[at], axis[at] + axis.step) for axis, at in zip(self._starts, places, strict=True))

    def __iter__(self) -> Iterator[Block]:
        return map(self.__getitem__, range(len(self)))


class Scan:
    """A grid over an optional parameter, the field, and the energy or temperature."""

    def __init__(self, options: Namespace) -> None:
        self.options, self.settings = options, settings_from(options)
        self.states = options.state_a, options.state_b
        self.is_thermal = options.temperature is not None
        if not self.is_thermal and (options.sum_ml or options.sum_to_l is not None):
            raise InputError("--sum-ml and --sum-to-l sum thermal rates. Add --temperature.")
        if self.is_thermal and options.uncertainty:
            raise InputError("--uncertainty is that of the scattering length. Give --energy in place of --temperature.")
        self.axes = _read_axes(options)
        self.points = math.prod(map(len, self.axes.values()))
        check_points(self.points, MAX_POINTS_STREAMED)
        if options.plot:
            check_points(self.points, _MOST_PLOTTED, "Drop --plot, or plot a coarser scan.")
        if options.chunk is not None and not 0 < options.chunk <= _LARGEST_CHUNK:
            raise InputError(f"--chunk is {options.chunk}. Give 1 to {_LARGEST_CHUNK} points.")
        every_point = self.is_thermal or options.direct
        self.chunk_points = options.chunk or (_PROPAGATED_CHUNK if every_point else _INTERPOLATED_CHUNK)

        *_, fields, columns = map(len, self.axes.values())
        fitting = self.chunk_points // (fields * columns)
        self.values_per_chunk = 1 if self.is_thermal else min(max(1, fitting), _MOST_VALUES)

    def load(self, potential: str | None) -> None:
        """Build the pair and check every value, so that no chunk is refused halfway through."""
        self.pair = pair_from(Namespace(**vars(self.options) | {"potential": potential}))
        from jaxqdt.observables.requests import read_energies, read_fields
        from jaxqdt.observables.uncertainty import has_uncertainty

        read_fields(self.axes["field_G"])
        if not self.is_thermal:
            read_energies(self.pair, self.axes["energy_uK"])
        for name in list(self.axes)[:-2]:
            self.pair.replace(**{name: self.axes[name][0]})
        if self.options.uncertainty and not has_uncertainty(self.pair):
            raise InputError("--uncertainty: this potential has no error bars. Use a default or a fitted one.")

    def blocks(self) -> Blocks:
        *swept, _, columns = lengths = list(map(len, self.axes.values()))
        steps = [self.values_per_chunk] * len(swept) + [max(1, self.chunk_points // columns), self.chunk_points]
        return Blocks(lengths, steps)

    def axes_of(self, block: Block) -> dict[str, np.ndarray]:
        return {name: axis[part] for (name, axis), part in zip(self.axes.items(), block, strict=True)}

    def size_of(self, block: Block) -> int:
        return math.prod(map(len, self.axes_of(block).values()))

    def coordinates(self, block: Block) -> dict[str, np.ndarray]:
        """The first columns of a chunk's rows, which say where each lies."""
        axes = self.axes_of(block)
        grids = np.meshgrid(*axes.values(), indexing="ij", copy=False)
        return {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}

    def calculate(self, block: Block, settings: Settings | None = None) -> Columns:
        """The other columns. All the chunk's values of a swept parameter go into one call."""
        *swept, (_, field), (_, last) = self.axes_of(block).items()
        batch = {name: values if len(values) > 1 else values[0] for name, values in swept}
        pair, settings = self.pair.replace(**batch), settings or self.settings
        if self.is_thermal:
            sums = {"sum_ml": self.options.sum_ml, "sum_to_l": self.options.sum_to_l}
            result: Any = jaxqdt.thermal_rates(pair, field, last, **sums, settings=settings)
        else:
            result = jaxqdt.scatter(pair, field, last, settings=settings)
        coordinates = {*self.axes, *pair.params, "parameter_set"}
        columns = {name: column for name, column in result.columns().items() if name not in coordinates}

        if self.options.effective_range:
            changes = [{name: value} for name, values in swept for value in values] or [{}]
            columns["r_eff_bohr"] = self._effective_ranges(changes, field, settings).repeat(len(last))
        if self.options.uncertainty:
            from jaxqdt.observables.uncertainty import a_sigma_bohr

            with stage("error bars"):
                columns["a_sigma_bohr"] = np.ravel(a_sigma_bohr(pair, field, last, settings=settings))
        return columns

    def _effective_ranges(self, changes: list[dict[str, Any]], field: np.ndarray, settings: Settings) -> np.ndarray:
        ranges = []
        with stage("effective range", len(changes)) as advance:
            for change in changes:
                ranges.append(jaxqdt.effective_range(self.pair.replace(**change), field, settings=settings))
                advance()
        return np.ravel(ranges)

    def poles_G(self) -> np.ndarray:
        """For a plot. There are none to mark if they move along another axis."""
        from jaxqdt.observables.resonances import pole_fields

        field, energy = self.axes["field_G"], self.axes["energy_uK"]
        if self.options.sweep is not None or len(energy) > 1 or not feels_field(*self.states):
            return np.zeros(0)
        return pole_fields(self.pair, (field.min(), field.max()), energy[0], self.settings)

    def about(self) -> dict[str, Any]:
        """The attributes of a netCDF file."""
        settings = {name: str(value) for name, value in vars(self.settings).items() if value is not None}
        system = {"system": repr(self.pair), "l": plot_labels(self.pair)["l"], "lmax": str(self.options.lmax)}
        parameters = json.dumps({name: float(value) for name, value in self.pair.params.items()})
        sums = {"sum_ml": int(self.options.sum_ml), "sum_to_l": str(self.options.sum_to_l)} if self.is_thermal else {}
        return {"jaxqdt_version": jaxqdt.__version__, **system, **settings, **sums, "parameters": parameters}


def _read_axes(options: Namespace) -> dict[str, np.ndarray]:
    axes = {}
    if options.sweep is not None:
        name, _, spec = options.sweep.partition("=")
        if name.strip() in ("field_G", "energy_uK", "temperature_uK"):
            raise InputError(f"--sweep takes a parameter of the potential. Give {name} by its own option.")
        axes[name.strip()] = quantities.Quantity("--sweep NAME=SPEC", {}).values(spec)
    axes["field_G"] = quantities.field().values(typed_fields(options))
    if options.temperature is not None:
        axes["temperature_uK"] = quantities.energy("--temperature").values(options.temperature)
    else:
        axes["energy_uK"] = quantities.energy().values("1nK" if options.energy is None else options.energy)
    return axes
