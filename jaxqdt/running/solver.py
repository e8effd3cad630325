"""A system laid out on a grid, ready to answer at any field and energy in a stated range."""

import copy
from typing import Any

import jax
import numpy as np

from jaxqdt.channels.system import Structure, System
from jaxqdt.errors import InputError
from jaxqdt.matching.coupled import coupled_channels
from jaxqdt.matching.elimination import Matched, Response
from jaxqdt.matching.mqdt import Outside, ShortRange, long_range, short_range
from jaxqdt.matching.waves import Wave, numerov_wave, sector_wave
from jaxqdt.planning.layout import Range, envelope_of, highest_order, lay_out, sample
from jaxqdt.planning.short_range_table import ShortRangeTable, tabulate
from jaxqdt.propagation.equations import BLOCK, Channels, Point, Zone
from jaxqdt.propagation.free_waves import SMALLEST_K, Tail
from jaxqdt.propagation.reference import Edge
from jaxqdt.propagation.sectors import Sectors
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.batching import map_points
from jaxqdt.running.far_zone import EMPTY, boundaries
from jaxqdt.support.arrays import Array, concatenate, known_value, namespace, settle
from jaxqdt.support.units import MHZ

_POINTS_AT_ONCE = 4_000_000  # matrix elements of the points held in memory together
# By the number of channels: the points in a chunk inside and outside r_m, few enough to stay in a core's cache.
_WIDTHS = {5: (8, 32), 8: (8, 8), 16: (2, 8), 32: (1, 4), np.inf: (1, 1)}


def _long_range_response(*arguments: Any, **options: Any) -> Response:
    return long_range(*arguments, **options).response


def _coupled_response(*arguments: Any, **options: Any) -> Response:
    return coupled_channels(*arguments, **options).response


class Solver:
    """Fields are in gauss, and energies in hartree from the entrance threshold.

    Solvers that name each other's structures as `companions` get one envelope and, by empty closed channels, one size.
    They then share compiled kernels.
    """

    def __init__(
        self, system: System, settings: Settings, fields: Range, energies: Range, companions: tuple[Structure, ...] = ()
    ) -> None:
        if system._batch_shape():
            raise InputError("only `scatter` takes arrays of parameter values. Give one value for each parameter.")
        self.system, self.structure, self.settings = system, system._structure, settings
        self.fields, self.energies = fields, energies
        values = system._planning_values()
        with jax.ensure_compile_time_eval():
            envelope = envelope_of(companions or (self.structure,), values, fields, energies)
            self.layout = lay_out(self.structure, values, envelope, settings)
        self.survey, self.grid = self.layout.survey, self.layout.grid
        self.is_mqdt = settings.method == "mqdt"
        self.green = self.is_mqdt and (self.survey.coupled_outside if settings.green is None else settings.green)
        self.table: ShortRangeTable | None = None

        self.size = max(len(structure.l) for structure in (self.structure, *companions))
        self._empty = self.size - len(self.structure.l)
        couplings = np.pad(self.structure.couplings, ((0, 0), (0, self._empty), (0, self._empty)))
        self.channels = Channels(
            couplings, np.pad(self.structure.l, (0, self._empty)), np.arange(self.size) == system.entrance
        )
        self.radial, tail = settle(sample(self.structure, self.grid, self.survey.r_max, system.params))
        self.tail = Tail(self.layout.tail_r, tail, np.arange(highest_order(self.structure) + 1))
        self._width, self._outer_width = next(widths for most, widths in _WIDTHS.items() if self.size <= most)

        self.grid_fits: Array = True
        if self.is_mqdt and any(known_value(value) is None for value in system.params.values()):
            with jax.ensure_compile_time_eval():
                planned, _ = sample(self.structure, self.grid, self.survey.r_max, dict(values))
            self.grid_fits = (abs(self.radial - planned) < 0.012 + 0.3 * abs(planned)).all()

    def points(self, field: Array, energy: Array) -> Point:
        frame = self.structure.frame(self.system.params, field)
        rotation, kappa2 = frame.rotation, 2 * self.structure.mass * (frame.thresholds - energy[:, None])
        if extra := self._empty:
            xp = namespace(rotation, kappa2)
            rotation = xp.pad(rotation, ((0, 0), (0, extra), (0, extra))) + np.diag(
                np.arange(self.size) >= self.size - extra
            )
            kappa2 = xp.pad(kappa2, ((0, 0), (0, extra)), constant_values=(2 * EMPTY / self.survey.r_max) ** 2)
        return Point(rotation, kappa2)

    def wavenumber(self, energy: Array) -> Array:
        xp = namespace(energy)
        return xp.sqrt(xp.maximum(2 * self.structure.mass * energy, SMALLEST_K**2))

    def is_lossless(self, field: Array, energy: Array) -> Array:
        """Whether no flux can leave by any channel but the entrance."""
        return ((self.points(field, energy).kappa2 > -1e-15) | self.channels.entrance).all(axis=-1)

    def tabulate_short_range(self, most_propagations: float, *, for_slopes: bool = False) -> None:
        """From now on interpolate the short range, if that takes no more propagations than given.

        Derivatives in field or energy need a table that has some width along both.
        """
        if self.is_mqdt and self.settings.fast and self.table is None:
            fields = (self.fields[0] - for_slopes, self.fields[1] + for_slopes)
            energies = (self.energies[0] - for_slopes * MHZ, self.energies[1] + for_slopes * MHZ)
            thresholds = known_value(self.points(np.array(fields), np.zeros(2)).kappa2)
            assert thresholds is not None
            # The short range changes appreciably over the kinetic energy that it has at r_m.
            scale = np.interp(self.survey.r_match, self.survey.r, self.survey.wavenumber) ** 2
            spans = np.abs(np.diff(thresholds, axis=0)).max(), 2 * self.structure.mass * np.ptp(energies)
            ranges, tolerance = (fields, energies), 1e-4 * self.settings.accuracy
            self.table = tabulate(self._propagate, ranges, np.array(spans) / scale, tolerance, most_propagations)

    def narrowed(self, fields: Range, energies: Range) -> "Solver":
        """The same grid for a small part of the ranges, where a few propagations make a table."""
        part = copy.copy(self)
        part.fields, part.energies = fields, energies
        part.tabulate_short_range(60)
        return part

    def respond(self, field: Array, energy: Array) -> Response:
        """The response at each pair of field and energy."""
        slab = max(64, _POINTS_AT_ONCE // self.size**2)
        parts = [
            self._match(field[i : i + slab], energy[i : i + slab], _long_range_response, _coupled_response)
            for i in range(0, len(field), slab)
        ]
        response = concatenate(parts)
        return response if self.grid_fits is True else response._replace(resolved=response.resolved & self.grid_fits)

    def match(self, field: Array, energy: Array) -> Matched:
        return self._match(field, energy, long_range, coupled_channels)

    def waves(self, field: Array, energy: Array) -> Wave:
        points = self.points(field, energy)
        each = (points, boundaries(self.tail, self.channels, points, coupled=self.survey.coupled_outside))
        if self.is_mqdt:
            shared = (self._outside(0), self.grid.spacing[:-2], self.tail, self.channels)
            return map_points(numerov_wave, shared, each, min(self._width, 2))
        return map_points(sector_wave, (self._sectors(), self.tail, self.channels), each, 1)

    def _match(self, field: Array, energy: Array, mqdt_kernel: Any, coupled_kernel: Any) -> Any:
        points = self.points(field, energy)
        far = boundaries(self.tail, self.channels, points, coupled=self.green or not self.is_mqdt)
        if not self.is_mqdt:
            shared: tuple = (self._sectors(), self.channels)
            inner = self.grid.inner_blocks
            return map_points(coupled_kernel, shared, (points, far), min(self._width, 4), inner_sectors=inner)
        inside = self._propagate(field, energy) if self.table is None else self.table(field, energy)
        shared = (self._outside(BLOCK * self.grid.inner_blocks), self.channels)
        return map_points(mqdt_kernel, shared, (points, far, inside), self._outer_width, green=self.green)

    def _propagate(self, field: Array, energy: Array) -> ShortRange:
        shared = (self._zone(slice(BLOCK * self.grid.inner_blocks + 3)), self.channels)
        return map_points(short_range, shared, (self.points(field, energy),), self._width)

    def _zone(self, nodes: slice) -> Zone:
        spacing = self.grid.spacing[nodes]
        return Zone(self.radial[nodes], spacing**2, (spacing / self.grid.r[nodes]) ** 2, self.grid.curvature[nodes])

    def _outside(self, first_node: int) -> Outside:
        return Outside(self._zone(slice(first_node, None)), Edge(self.grid.spacing[-3], self.grid.stretch[-3]))

    def _sectors(self) -> Sectors:
        width = np.diff(self.grid.r)
        r = self.grid.samples.reshape(-1, len(width))
        return Sectors(width, r, self.radial.reshape(*r.shape, -1))
