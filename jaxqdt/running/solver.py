"""A system on its layout, ready to answer at any field and energy in the layout's ranges."""

import copy
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.channels.system import System
from jaxqdt.matching.coupled import coupled_channels
from jaxqdt.matching.elimination import Matched, Response
from jaxqdt.matching.mqdt import (
    Outside,
    ShortRange,
    WeakOutside,
    long_range,
    short_range,
    short_range_in_turn,
    weak_long_range,
)
from jaxqdt.matching.waves import Wave, numerov_wave, sector_wave
from jaxqdt.propagation.equations import BLOCK, Channels, Point, Zone
from jaxqdt.propagation.free_waves import SMALLEST_K, Boundary, Tail
from jaxqdt.propagation.reference import Edge
from jaxqdt.propagation.sectors import Sectors
from jaxqdt.running.batching import Cost, map_points
from jaxqdt.running.far_zone import EMPTY, boundaries
from jaxqdt.running.layout import Layout
from jaxqdt.running.sampling import Sampled, sample, still_fits
from jaxqdt.running.short_range_table import ShortRangeTable, table_nodes
from jaxqdt.support import devices
from jaxqdt.support.arrays import Array, concatenate, constant, namespace

_ELEMENTS_AT_ONCE = 4_000_000  # of the points' matrices that are held in memory together
# By the number of channels: the points in a chunk inside and outside r_m, few enough to stay in a core's cache.
_CPU_WIDTHS = {5: (8, 32), 8: (8, 8), 16: (2, 8), 32: (1, 4), np.inf: (1, 1)}
_WEAK_KICK_FROM = 9  # channels; below this, products of matrices cost less
_IN_TURN_FROM = 25  # channels; below this, several blocks side by side fill a core better
_MATRICES_A_BLOCK = 24  # that a kernel holds at its peak
_BELOW_THRESHOLD = -1e-15  # kappa^2 of a channel that counts as open and not as rounding


def _response_of(kernel: Callable[..., Matched]) -> Callable[..., Response]:
    """Returning less lets the compiler leave out the rest."""
    return lambda *arguments, **options: kernel(*arguments, **options).response


_RESPONSES = {kernel: _response_of(kernel) for kernel in (long_range, weak_long_range, coupled_channels)}


class Solver:
    """Fields are in gauss, and energies in hartree from the entrance threshold."""

    def __init__(self, layout: Layout, system: System) -> None:
        self.layout, self.system = layout, system
        self.mesh, self.settings, self.structure = layout.mesh, layout.settings, system.structure
        self.grid, self.radii, self.size = layout.mesh.grid, layout.mesh.radii, layout.size
        self.is_mqdt = layout.settings.method == "mqdt"

        self._empty = self.size - len(self.structure.l)
        self.channels = Channels(
            np.pad(self.structure.couplings, ((0, 0), (0, self._empty), (0, self._empty))),
            np.pad(self.structure.l, (0, self._empty)),
            np.arange(self.size) == system.entrance,
        )
        self.sampled: Sampled = sample(self.mesh, system.params)
        self.widths = next(pair for most, pair in _CPU_WIDTHS.items() if self.size <= most)
        self.slab = max(64, _ELEMENTS_AT_ONCE // self.size**2)  # points that are held in memory together
        self.has_weak_kick = self.structure.has_diagonal_curves and self.size >= _WEAK_KICK_FROM
        self.steps_in_turn = self.has_weak_kick and self.size >= _IN_TURN_FROM and not devices.is_accelerator()

    def with_system(self, system: System) -> "Solver":
        """The same layout for other values of the parameters."""
        return Solver(self.layout, system)

    def with_layout(self, **changes: Any) -> "Solver":
        """The same mesh with other ranges, or another table of the short range."""
        return Solver(dataclasses.replace(self.layout, **changes), self.system)

    def without_derivatives(self) -> "Solver":
        """A copy that shares the numbers which have been worked out."""
        other = copy.copy(self)
        other.system, other.sampled = constant((self.system, self.sampled))
        other.table = self.table and self.table._replace(values=constant(self.table.values))
        return other

    @cached_property
    def table(self) -> ShortRangeTable | None:
        if not (axes := self.layout.table_axes):
            return None
        if not self.steps_in_turn:
            return ShortRangeTable(axes, self.propagate(*table_nodes(axes)))
        return ShortRangeTable(axes, self._from_wall(short_range_in_turn, *table_nodes(axes))).unwound()

    @cached_property
    def mesh_fits(self) -> Bool[Array, ""]:
        """Whether the parameters are still near those that the mesh was made for."""
        step2 = 1.0 if self.is_mqdt else (np.resize(np.diff(self.grid.r), len(self.grid.samples))[:, None] / 5) ** 2
        return still_fits(self.sampled.grid, sample(self.mesh, self.layout.values).grid, step2)

    def points(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> Point:
        frame = self.structure.frame(self.system.params, field)
        rotation, kappa2 = frame.rotation, 2 * self.structure.mass * (frame.thresholds - energy[:, None])
        if extra := self._empty:
            xp, is_empty = namespace(rotation, kappa2), np.arange(self.size) >= self.size - extra
            rotation = xp.pad(rotation, ((0, 0), (0, extra), (0, extra))) + np.diag(is_empty)
            kappa2 = xp.pad(kappa2, ((0, 0), (0, extra)), constant_values=(2 * EMPTY / self.radii.r_max) ** 2)
        return Point(rotation, kappa2)

    def wavenumber(self, energy: Array) -> Array:
        xp = namespace(energy)
        return xp.sqrt(xp.maximum(2 * self.structure.mass * energy, SMALLEST_K**2))

    def is_lossless(self, field: Array, energy: Array) -> Bool[Array, "point"]:
        """Whether no flux can leave by any channel but the entrance."""
        return ((self.points(field, energy).kappa2 > _BELOW_THRESHOLD) | self.channels.entrance).all(axis=-1)

    def serves(self, field: Array, energy: Array) -> Bool[Array, "point"]:
        """Whether the layout was made for these points and parameters."""
        (low, high), (lowest, highest) = self.layout.fields, self.layout.energies
        return (field >= low) & (field <= high) & (energy >= lowest) & (energy <= highest) & self.mesh_fits

    def respond(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> Response:
        """The response at each pair of field and energy."""
        slab = self.slab
        parts = [self._match(field[i : i + slab], energy[i : i + slab], _RESPONSES) for i in range(0, len(field), slab)]
        return self.as_served(concatenate(parts), field, energy)

    def as_served(self, response: Response, field: Array, energy: Array) -> Response:
        """Unresolved where the table of the short range falls short."""
        if self.table is None:
            return response
        return response._replace(resolved=response.resolved & self.table.serves(field, energy, self.settings.accuracy))

    def match(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> Matched:
        return self._match(field, energy, {kernel: kernel for kernel in _RESPONSES})

    def propagate(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> ShortRange:
        """From the wall to r_m."""
        return self._from_wall(short_range, field, energy, is_weak=self.has_weak_kick)

    def inside(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> ShortRange:
        return self.propagate(field, energy) if self.table is None else self.table(field, energy)

    def far(self, points: Point, *, coupled: bool) -> Boundary:
        return boundaries(self.tail, self.channels, points, self.layout.reaching, coupled=coupled)

    def waves(self, field: Float[Array, "point"], energy: Float[Array, "point"], *, is_level: bool) -> Wave:
        """At every node, which the mesh must have been laid out for."""
        points = self.points(field, energy)
        each = (points, self.far(points, coupled=self.mesh.is_coupled_outside))
        if self.is_mqdt:
            cost = self.cost(len(self.grid.r) // BLOCK, min(self.widths[0], 2), "finding wavefunctions")
            shared = (self.whole_grid, self.grid.spacing[:-2], self.tail, self.channels)
            return map_points(numerov_wave, shared, each, cost, is_level=is_level)
        cost = self.cost(len(self.grid.r), 1, "finding wavefunctions")
        return map_points(sector_wave, (self._sectors(), self.tail, self.channels), each, cost, is_level=is_level)

    def cost(self, blocks: int, cpu_width: int, doing: str) -> Cost:
        return Cost(cpu_width, 8 * _MATRICES_A_BLOCK * (blocks + 1) * self.size * (self.size + BLOCK), doing)

    def _from_wall(self, kernel: Callable[..., ShortRange], field: Array, energy: Array, **options: bool) -> ShortRange:
        cost = self.cost(self.grid.inner_blocks, self.widths[0], "propagating the short range")
        return map_points(kernel, (self.inner_zone, self.channels), (self.points(field, energy),), cost, **options)

    def _match(self, field: Array, energy: Array, kernels: dict[Any, Any]) -> Any:
        points, doing = self.points(field, energy), "matching"
        far = self.far(points, coupled=self.mesh.green or not self.is_mqdt)
        if not self.is_mqdt:
            cost = self.cost(len(self.grid.r), min(self.widths[0], 4), "propagating")
            shared: tuple = (self._sectors(), self.channels)
            return map_points(
                kernels[coupled_channels], shared, (points, far), cost, inner_sectors=self.grid.inner_blocks
            )

        each = (points, far, self.inside(field, energy))
        if self.mesh.stretches is not None:
            cost = self.cost(2 * len(self.mesh.stretches.width), self.widths[1], doing)
            return map_points(kernels[weak_long_range], (self.weak_outside, self.channels), each, cost)
        cost = self.cost(len(self.grid.r) // BLOCK - self.grid.inner_blocks, self.widths[1], doing)
        shared = (self._outside(BLOCK * self.grid.inner_blocks), self.channels)
        return map_points(kernels[long_range], shared, each, cost, green=self.mesh.green)

    @property
    def inner_zone(self) -> Zone:
        return self._zone(slice(BLOCK * self.grid.inner_blocks + 3))

    @property
    def whole_grid(self) -> Outside:
        """From the wall to r_max, on a mesh that was laid out for waves."""
        return self._outside(0)

    @property
    def tail(self) -> Tail:
        fade_from = np.float64(np.inf) if self.mesh.stretches is None else self.mesh.stretches.fade_from
        return Tail(
            self.mesh.tail_r,
            self.sampled.tail,
            np.arange(self.mesh.highest_order + 1),
            self.mesh.tail_weights,
            fade_from,
        )

    @property
    def weak_outside(self) -> WeakOutside:
        stretches = self.mesh.stretches
        assert stretches is not None
        radial = self.sampled.stretches.reshape(stretches.radial.shape)
        return WeakOutside(self._outside(-5), stretches._replace(radial=radial), self.layout.thinning)

    def _zone(self, nodes: slice) -> Zone:
        spacing, r = self.grid.spacing[nodes], self.grid.r[nodes]
        return Zone(self.sampled.grid[nodes], spacing**2, (spacing / r) ** 2, self.grid.curvature[nodes])

    def _outside(self, first_node: int) -> Outside:
        return Outside(self._zone(slice(first_node, None)), Edge(self.grid.spacing[-3], self.grid.stretch[-3]))

    def _sectors(self) -> Sectors:
        width = np.diff(self.grid.r)
        r = self.grid.samples.reshape(-1, len(width))
        return Sectors(width, r, self.sampled.grid.reshape(*r.shape, -1))
