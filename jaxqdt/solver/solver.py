"""A system on its domain, ready to answer at any field and energy in the domain's ranges."""

import copy
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt._runtime import devices
from jaxqdt._runtime.batching import Cost, map_points
from jaxqdt.solver.far_zone import EMPTY, boundaries
from jaxqdt.solver.grid.radial_grid import Domain
from jaxqdt.solver.grid.sampling import Sampled, sample, still_fits
from jaxqdt.solver.matching.coupled import coupled_channels
from jaxqdt.solver.matching.mqdt import (
    InnerSolution,
    Outside,
    WeakOutside,
    long_range,
    short_range,
    short_range_in_turn,
    weak_long_range,
)
from jaxqdt.solver.matching.rmatrix import Matched, Response
from jaxqdt.solver.matching.wavefunction import Wave, coupled_wave, numerov_wave
from jaxqdt.solver.propagation.equations import BLOCK, Channels, Point, Zone
from jaxqdt.solver.propagation.tail import SMALLEST_K, Boundary, Tail
from jaxqdt.solver.propagation.verlet import CoupledSectors
from jaxqdt.solver.propagation.wronskian import Edge
from jaxqdt.solver.short_range_table import ShortRangeTable, table_nodes
from jaxqdt.support.arrays import Array, concatenate, constant, namespace
from jaxqdt.systems.system import System

_ELEMENTS_AT_ONCE = 4_000_000  # of the points' matrices that are held in memory together
# By the number of channels: the points in a chunk inside and outside r_m, few enough to stay in a core's cache.
_CPU_WIDTHS = {5: (8, 32), 8: (8, 8), 16: (2, 8), 32: (1, 4), np.inf: (1, 1)}
_EXPANSION_FROM = 9  # channels; below this, products of matrices cost less
_IN_TURN_FROM = 25  # channels; below this, several blocks side by side fill a core better
_MATRICES_A_BLOCK = 24  # that a kernel holds at its peak
_BELOW_THRESHOLD = -1e-15  # kappa^2 of a channel that counts as open and not as rounding


def _response_of(kernel: Callable[..., Matched]) -> Callable[..., Response]:
    """Returning less lets the compiler leave out the rest."""
    return lambda *arguments, **options: kernel(*arguments, **options).response


_RESPONSES = {kernel: _response_of(kernel) for kernel in (long_range, weak_long_range, coupled_channels)}


class Solver:
    """Fields are in gauss, and energies in hartree from the entrance threshold."""

    def __init__(self, domain: Domain, system: System) -> None:
        self.domain, self.system = domain, system
        self.grid, self.settings, self.hamiltonian = domain.grid, domain.settings, system.hamiltonian
        self.nodes, self.radii, self.size = domain.grid.nodes, domain.grid.radii, domain.size
        self.is_mqdt = domain.settings.method == "mqdt"

        self._empty = self.size - len(self.hamiltonian.l)
        self.channels = Channels(
            np.pad(self.hamiltonian.couplings, ((0, 0), (0, self._empty), (0, self._empty))),
            np.pad(self.hamiltonian.l, (0, self._empty)),
            np.arange(self.size) == system.entrance,
        )
        self.sampled: Sampled = sample(self.grid, system.params)
        self.widths = next(pair for most, pair in _CPU_WIDTHS.items() if self.size <= most)
        self.slab = max(64, _ELEMENTS_AT_ONCE // self.size**2)  # points that are held in memory together
        self.expands_numerov_matrix = self.hamiltonian.has_diagonal_curves and self.size >= _EXPANSION_FROM
        self.steps_in_turn = self.expands_numerov_matrix and self.size >= _IN_TURN_FROM and not devices.is_accelerator()

    def with_system(self, system: System) -> "Solver":
        """The same domain for other values of the parameters."""
        return Solver(self.domain, system)

    def with_domain(self, **changes: Any) -> "Solver":
        """The same grid with other ranges, or another table of the short range."""
        return Solver(dataclasses.replace(self.domain, **changes), self.system)

    def without_derivatives(self) -> "Solver":
        """A copy that shares the numbers which have been worked out."""
        other = copy.copy(self)
        other.system, other.sampled = constant((self.system, self.sampled))
        other.table = self.table and self.table._replace(values=constant(self.table.values))
        return other

    @cached_property
    def table(self) -> ShortRangeTable | None:
        if not (axes := self.domain.table_axes):
            return None
        if not self.steps_in_turn:
            return ShortRangeTable(axes, self.propagate(*table_nodes(axes)))
        return ShortRangeTable(axes, self._from_wall(short_range_in_turn, *table_nodes(axes))).unwound()

    @cached_property
    def grid_fits(self) -> Bool[Array, ""]:
        """Whether the parameters are still near those that the grid was made for."""
        step2 = 1.0 if self.is_mqdt else (np.resize(np.diff(self.nodes.r), len(self.nodes.samples))[:, None] / 5) ** 2
        return still_fits(self.sampled.nodes, sample(self.grid, self.domain.values).nodes, step2)

    def points(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> Point:
        asymptote = self.hamiltonian.asymptote(self.system.params, field)
        rotation, kappa2 = asymptote.rotation, 2 * self.hamiltonian.mass * (asymptote.thresholds - energy[:, None])
        if extra := self._empty:
            xp, is_empty = namespace(rotation, kappa2), np.arange(self.size) >= self.size - extra
            rotation = xp.pad(rotation, ((0, 0), (0, extra), (0, extra))) + np.diag(is_empty)
            kappa2 = xp.pad(kappa2, ((0, 0), (0, extra)), constant_values=(2 * EMPTY / self.radii.r_max) ** 2)
        return Point(rotation, kappa2)

    def wavenumber(self, energy: Array) -> Array:
        xp = namespace(energy)
        return xp.sqrt(xp.maximum(2 * self.hamiltonian.mass * energy, SMALLEST_K**2))

    def is_lossless(self, field: Array, energy: Array) -> Bool[Array, "point"]:
        """Whether no flux can leave by any channel but the entrance."""
        return ((self.points(field, energy).kappa2 > _BELOW_THRESHOLD) | self.channels.entrance).all(axis=-1)

    def serves(self, field: Array, energy: Array) -> Bool[Array, "point"]:
        """Whether the domain was made for these points and parameters."""
        (low, high), (lowest, highest) = self.domain.fields, self.domain.energies
        return (field >= low) & (field <= high) & (energy >= lowest) & (energy <= highest) & self.grid_fits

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

    def propagate(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> InnerSolution:
        """From the wall to r_m."""
        return self._from_wall(short_range, field, energy, is_weak=self.expands_numerov_matrix)

    def inside(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> InnerSolution:
        return self.propagate(field, energy) if self.table is None else self.table(field, energy)

    def far(self, points: Point, *, coupled: bool) -> Boundary:
        return boundaries(self.tail, self.channels, points, self.domain.reaching, coupled=coupled)

    def waves(self, field: Float[Array, "point"], energy: Float[Array, "point"], *, is_level: bool) -> Wave:
        """At every node, which the grid must have been laid out for."""
        points = self.points(field, energy)
        each = (points, self.far(points, coupled=self.grid.is_coupled_outside))
        if self.is_mqdt:
            cost = self.cost(len(self.nodes.r) // BLOCK, min(self.widths[0], 2), "finding wavefunctions")
            shared = (self.whole_grid, self.nodes.spacing[:-2], self.tail, self.channels)
            return map_points(numerov_wave, shared, each, cost, is_level=is_level)
        cost = self.cost(len(self.nodes.r), 1, "finding wavefunctions")
        return map_points(
            coupled_wave, (self._coupled_sectors(), self.tail, self.channels), each, cost, is_level=is_level
        )

    def cost(self, blocks: int, cpu_width: int, doing: str) -> Cost:
        return Cost(cpu_width, 8 * _MATRICES_A_BLOCK * (blocks + 1) * self.size * (self.size + BLOCK), doing)

    def _from_wall(
        self, kernel: Callable[..., InnerSolution], field: Array, energy: Array, **options: bool
    ) -> InnerSolution:
        cost = self.cost(self.nodes.inner_blocks, self.widths[0], "propagating the short range")
        return map_points(kernel, (self.inner_zone, self.channels), (self.points(field, energy),), cost, **options)

    def _match(self, field: Array, energy: Array, kernels: dict[Any, Any]) -> Any:
        points, doing = self.points(field, energy), "matching"
        far = self.far(points, coupled=self.grid.green or not self.is_mqdt)
        if not self.is_mqdt:
            cost = self.cost(len(self.nodes.r), min(self.widths[0], 4), "propagating")
            shared: tuple = (self._coupled_sectors(), self.channels)
            return map_points(
                kernels[coupled_channels], shared, (points, far), cost, inner_sectors=self.nodes.inner_blocks
            )

        each = (points, far, self.inside(field, energy))
        if self.grid.sectors is not None:
            cost = self.cost(2 * len(self.grid.sectors.width), self.widths[1], doing)
            return map_points(kernels[weak_long_range], (self.weak_outside, self.channels), each, cost)
        cost = self.cost(len(self.nodes.r) // BLOCK - self.nodes.inner_blocks, self.widths[1], doing)
        shared = (self._outside(BLOCK * self.nodes.inner_blocks), self.channels)
        return map_points(kernels[long_range], shared, each, cost, green=self.grid.green)

    @property
    def inner_zone(self) -> Zone:
        return self._zone(slice(BLOCK * self.nodes.inner_blocks + 3))

    @property
    def whole_grid(self) -> Outside:
        """From the wall to r_max, on a grid that was laid out for waves."""
        return self._outside(0)

    @property
    def tail(self) -> Tail:
        fade_from = np.float64(np.inf) if self.grid.sectors is None else self.grid.sectors.fade_from
        return Tail(
            self.grid.tail_r,
            self.sampled.tail,
            np.arange(self.grid.highest_order + 1),
            self.grid.tail_weights,
            fade_from,
        )

    @property
    def weak_outside(self) -> WeakOutside:
        sectors = self.grid.sectors
        assert sectors is not None
        radial = self.sampled.sectors.reshape(sectors.radial.shape)
        return WeakOutside(self._outside(-5), sectors._replace(radial=radial), self.domain.dropping)

    def _zone(self, nodes: slice) -> Zone:
        spacing, r = self.nodes.spacing[nodes], self.nodes.r[nodes]
        return Zone(self.sampled.nodes[nodes], spacing**2, (spacing / r) ** 2, self.nodes.curvature[nodes])

    def _outside(self, first_node: int) -> Outside:
        return Outside(self._zone(slice(first_node, None)), Edge(self.nodes.spacing[-3], self.nodes.stretch[-3]))

    def _coupled_sectors(self) -> CoupledSectors:
        width = np.diff(self.nodes.r)
        r = self.nodes.samples.reshape(-1, len(width))
        return CoupledSectors(width, r, self.sampled.nodes.reshape(*r.shape, -1))
