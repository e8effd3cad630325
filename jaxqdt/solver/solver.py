"""The paper's steps, run for many points: outward to r_m, inward to r_m, the match, and the elimination."""

import copy
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxqdt._runtime import devices
from jaxqdt._runtime.batching import Cost, map_points
from jaxqdt.interpolation.axis import Axis
from jaxqdt.solver.discretised import DiscretisedSystem
from jaxqdt.solver.far_zone import boundaries
from jaxqdt.solver.grid.radial_grid import Domain
from jaxqdt.solver.matching.coupled import coupled_channels
from jaxqdt.solver.matching.mqdt import (
    InnerSolution,
    long_range,
    long_range_on_sectors,
    short_range,
)
from jaxqdt.solver.matching.response import Matched, Response, Transitions, transitions
from jaxqdt.solver.matching.wavefunction import Wave, coupled_wave, numerov_wave
from jaxqdt.solver.propagation.equations import BLOCK, Point
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.short_range_table import ShortRangeTable, table_nodes
from jaxqdt.support.arrays import AnyArray, concatenate
from jaxqdt.support.tracing import known_value, untraced
from jaxqdt.systems.system import System

_ELEMENTS_AT_ONCE = 4_000_000  # of the points' matrices that are held in memory together
# By the number of channels: the points in a chunk inside and outside r_m, few enough to stay in a core's cache.
_CPU_WIDTHS = {5: (8, 32), 8: (8, 8), 16: (2, 8), 32: (1, 4), np.inf: (1, 1)}
_IN_TURN_FROM = 25  # channels; below this, several blocks side by side fill a core better
_MATRICES_A_BLOCK = 24  # that a kernel holds at its peak

Answer = TypeVar("Answer", Response, Transitions)


def _response_of(kernel: Callable[..., Matched]) -> Callable[..., Response]:
    """Returning less lets the compiler leave out the rest."""
    return lambda *arguments, **options: kernel(*arguments, **options).response


def _transitions_of(kernel: Callable[..., Matched]) -> Callable[..., Transitions]:
    return lambda *arguments, **options: transitions(kernel(*arguments, **options))


_KERNELS = (long_range, long_range_on_sectors, coupled_channels)
_RESPONSES = {kernel: _response_of(kernel) for kernel in _KERNELS}
_TRANSITIONS = {kernel: _transitions_of(kernel) for kernel in _KERNELS}


class Solver(DiscretisedSystem):
    """Fields are in gauss, and energies in hartree from the entrance threshold."""

    def __init__(self, domain: Domain, system: System) -> None:
        super().__init__(domain, system)
        self.widths = next(pair for most, pair in _CPU_WIDTHS.items() if self.size <= most)
        self.slab = max(64, _ELEMENTS_AT_ONCE // self.size**2)  # points that are held in memory together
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
        other.system, other.sampled = untraced((self.system, self.sampled))
        other.channels = self.channels._replace(
            couplings=untraced(self.channels.couplings), inner=untraced(self.channels.inner)
        )
        if "table" in vars(self):
            other.table = self.table and self.table._replace(values=untraced(self.table.values))
        return other

    @cached_property
    def table(self) -> ShortRangeTable | None:
        axes = self.domain.table_axes
        return self.table_of(axes, self.propagate_for_table(*table_nodes(axes))) if axes else None

    def propagate_for_table(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> InnerSolution:
        """As `propagate`, but the phase may slip by whole turns, which `table_of` takes out."""
        return self._outward(self.points(field, energy), in_turn=self.steps_in_turn)

    def table_of(self, axes: tuple[Axis, Axis], values: InnerSolution) -> ShortRangeTable:
        table = ShortRangeTable(axes, values)
        return table.unwound() if self.steps_in_turn else table

    def respond(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> Response:
        """The response at each pair of field and energy."""
        return self.as_served(self._in_slabs(_RESPONSES, field, energy, self._mutual), field, energy)

    def respond_to(self, points: Point, far: Boundary, inside: InnerSolution) -> Response:
        """The same for a caller that has both sides of the match at hand."""
        return self._matched(_RESPONSES, points, far, inside)

    def transitions(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> Transitions:
        """From every wave of the entrance's state, at each pair of field and energy."""
        return self.as_served(self._in_slabs(_TRANSITIONS, field, energy, self._other_waves), field, energy)

    def transitions_at(self, points: Point) -> Transitions:
        """The same for channels that the caller has worked out. No table is used."""
        return self._match(_TRANSITIONS, points, self._outward(points) if self.is_mqdt else None, self._other_waves)

    def as_served(self, response: Answer, field: AnyArray, energy: AnyArray) -> Answer:
        """Unresolved where the table of the short range falls short."""
        if self.table is None:
            return response
        return response._replace(resolved=response.resolved & self.table.serves(field, energy, self.settings.accuracy))

    def match(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> Matched:
        """With the tail's coupling between every two channels that are open at one of the points."""
        is_open = known_value(self.points(field, energy).is_open)
        can_open = self.domain.reaching if is_open is None else np.flatnonzero(is_open.any(axis=0))
        mutual = np.setdiff1d(can_open, self.hamiltonian.entrance)
        return self._in_slabs({kernel: kernel for kernel in _KERNELS}, field, energy, mutual)

    def propagate(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> InnerSolution:
        """From r_min to r_m."""
        return self._outward(self.points(field, energy))

    def inside(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> InnerSolution:
        return self.propagate(field, energy) if self.table is None else self.table(field, energy)

    def far(self, points: Point, *, coupled: bool) -> Boundary:
        return boundaries(self.tail, self.channels, points, self.domain.reaching, coupled=coupled, mutual=self._mutual)

    def waves(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"], *, is_level: bool) -> Wave:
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

    @property
    def _other_waves(self) -> Int[np.ndarray, "channel"]:
        """Of the entrance's state. The last is repeated up to the grid's own count, so that blocks share kernels."""
        own, widest = (each.entrance_waves for each in (self.hamiltonian, self.grid.hamiltonian))
        waves = [self.hamiltonian.entrance, *np.setdiff1d(own, self.hamiltonian.entrance)]
        return np.pad(waves, (0, max(len(widest) - len(own), 0)), "edge")[1:]

    @property
    def _mutual(self) -> Int[np.ndarray, "channel"] | None:
        """The channels whose coupling to one another beyond r_max the entrance feels."""
        return self._other_waves if self.grid.has_strong_tail else None

    def _outward(self, points: Point, *, in_turn: bool = False) -> InnerSolution:
        cost = self.cost(self.nodes.inner_blocks, self.widths[0], "propagating the short range")
        options = {"is_weak": self.expands_numerov_matrix, "in_turn": in_turn}
        return map_points(short_range, (self.inner_zone, self.channels), (points,), cost, **options)

    def _in_slabs(self, kernels: dict[Any, Any], field: AnyArray, energy: AnyArray, mutual: np.ndarray | None) -> Any:
        parts = []
        for start in range(0, len(field), self.slab):
            some = field[start : start + self.slab], energy[start : start + self.slab]
            parts.append(self._match(kernels, self.points(*some), self.inside(*some) if self.is_mqdt else None, mutual))
        return concatenate(parts)

    def _match(
        self, kernels: dict[Any, Any], points: Point, inside: InnerSolution | None, mutual: np.ndarray | None
    ) -> Any:
        coupled = self.grid.green or not self.is_mqdt
        far = boundaries(self.tail, self.channels, points, self.domain.reaching, coupled=coupled, mutual=mutual)
        return self._matched(kernels, points, far, inside)

    def _matched(self, kernels: dict[Any, Any], points: Point, far: Boundary, inside: InnerSolution | None) -> Any:
        if not self.is_mqdt:
            cost = self.cost(len(self.nodes.r), min(self.widths[0], 4), "propagating")
            shared: tuple = (self._coupled_sectors(), self.channels)
            return map_points(
                kernels[coupled_channels], shared, (points, far), cost, inner_sectors=self.nodes.inner_blocks
            )

        each = (points, far, inside)
        if self.grid.sectors is not None:
            cost = self.cost(2 * len(self.grid.sectors.width), self.widths[1], "matching")
            return map_points(kernels[long_range_on_sectors], (self.outside_on_sectors, self.channels), each, cost)
        cost = self.cost(len(self.nodes.r) // BLOCK - self.nodes.inner_blocks, self.widths[1], "matching")
        shared = (self._outside(BLOCK * self.nodes.inner_blocks), self.channels)
        return map_points(kernels[long_range], shared, each, cost, green=self.grid.green)
