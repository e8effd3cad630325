"""A solver for atoms in a trap, whose denominator is as smooth as the ladder of levels allows."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxqdt.channels.system import System
from jaxqdt.channels.trap import KHZ
from jaxqdt.matching import trap_gauge
from jaxqdt.matching.elimination import Response
from jaxqdt.propagation.equations import BLOCK, Point
from jaxqdt.running.batching import map_points
from jaxqdt.running.layout import Layout
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, namespace

LOWEST_QUANTA = -2.0  # below its threshold a channel has no trap levels, and from here down its gauge is left constant
_ROUNDED_QUANTA = 6.0  # rounds off the semiclassical decay at the bottom of the trap


class TrapSolver(Solver):
    """Energies are counted from the trap's rim. `held` lists the channels that have trap levels in the range."""

    def __init__(self, layout: Layout, system: System, held: Int[np.ndarray, "held"]) -> None:
        super().__init__(layout, system)
        self.held = held

    def with_system(self, system: System) -> "TrapSolver":
        return TrapSolver(self.layout, system, self.held)

    def with_layout(self, **changes: Any) -> "TrapSolver":
        return TrapSolver(dataclasses.replace(self.layout, **changes), self.system, self.held)

    def respond(self, field: Float[Array, "point"], energy: Float[Array, "point"]) -> Response:
        response, trap = super().respond(field, energy), self.structure
        rotation, kappa2 = self.points(field, energy)
        xp, per_quantum = namespace(response), 2 * trap.mass * KHZ * trap.trap_kHz
        rim = trap.rim / (KHZ * trap.trap_kHz)
        most = np.where(np.isin(np.arange(self.size), self.held), per_quantum * (rim - LOWEST_QUANTA), np.inf)
        points = Point(rotation, xp.minimum(kappa2, most))

        below_rim = points.kappa2[:, self.held] / per_quantum
        log_gauge = self._log_sizes(points) - _decay_to_rim(xp.maximum(below_rim, 1.0), rim)
        return response._replace(denominator=response.denominator * xp.exp(log_gauge.sum(axis=1)))

    def _log_sizes(self, points: Point) -> Float[Array, "point held"]:
        each = (points, self.far(points, coupled=self.mesh.green or not self.is_mqdt))
        shared, blocks = (self.channels, self.held), self.grid.inner_blocks
        cost = self.cost(self.mesh.steps // BLOCK, self.widths[1], "adding the trap")
        if not self.is_mqdt:
            return map_points(trap_gauge.on_sectors, (self._sectors(), *shared), each, cost, inner_sectors=blocks)
        if self.mesh.stretches is not None:
            return map_points(trap_gauge.on_stretches, (self.weak_outside, *shared), each, cost)
        return map_points(trap_gauge.on_grid, (self._outside(BLOCK * blocks), *shared), each, cost)


def _decay_to_rim(below_rim: Array, rim: float) -> Array:
    """Roughly, the e-folds between a wave's turning point and the rim. Both energies are in quanta."""
    xp, quanta = namespace(below_rim), rim - below_rim
    x, decay = np.sqrt(2 * rim), xp.sqrt(2 * below_rim)
    return x * decay / 2 - quanta * xp.log((x + decay) / xp.sqrt(2 * (quanta + _ROUNDED_QUANTA)))
