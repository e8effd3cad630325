"""A solver for atoms in a trap, whose denominator is as smooth as the ladder of levels allows."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxqdt._runtime.batching import map_points
from jaxqdt.solver.grid.radial_grid import Domain
from jaxqdt.solver.matching import trap_normalisation
from jaxqdt.solver.matching.response import Response
from jaxqdt.solver.propagation.equations import BLOCK, Point
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.systems.system import System
from jaxqdt.systems.trap import KHZ

LOWEST_QUANTA = (
    -2.0
)  # below its threshold a channel has no trap levels, and from here down its normalisation is left constant
_ROUNDED_QUANTA = 6.0  # rounds off the semiclassical decay at the bottom of the trap


class TrapSolver(Solver):
    """Energies are counted from the trap's rim. `held` lists the channels that have trap levels in the range."""

    def __init__(self, domain: Domain, system: System, held: Int[np.ndarray, "held"]) -> None:
        super().__init__(domain, system)
        self.held = held

    def with_system(self, system: System) -> "TrapSolver":
        return TrapSolver(self.domain, system, self.held)

    def with_domain(self, **changes: Any) -> "TrapSolver":
        return TrapSolver(dataclasses.replace(self.domain, **changes), self.system, self.held)

    def respond(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> Response:
        response, trap = super().respond(field, energy), self.hamiltonian
        rotation, kappa2 = self.points(field, energy)
        xp, per_quantum = namespace(response), 2 * trap.mass * KHZ * trap.trap_kHz
        rim = trap.rim / (KHZ * trap.trap_kHz)
        most = np.where(np.isin(np.arange(self.size), self.held), per_quantum * (rim - LOWEST_QUANTA), np.inf)
        points = Point(rotation, xp.minimum(kappa2, most))

        below_rim = points.kappa2[:, self.held] / per_quantum
        log_normalisation = self._log_sizes(points) - _decay_to_rim(xp.maximum(below_rim, 1.0), rim)
        return response._replace(denominator=response.denominator * xp.exp(log_normalisation.sum(axis=1)))

    def _log_sizes(self, points: Point) -> Float[AnyArray, "point held"]:
        each = (points, self.far(points, coupled=self.grid.green or not self.is_mqdt))
        shared, blocks = (self.channels, self.held), self.nodes.inner_blocks
        cost = self.cost(self.grid.steps // BLOCK, self.widths[1], "adding the trap")
        if not self.is_mqdt:
            return map_points(
                trap_normalisation.on_coupled_sectors,
                (self._coupled_sectors(), *shared),
                each,
                cost,
                inner_sectors=blocks,
            )
        if self.grid.sectors is not None:
            return map_points(trap_normalisation.on_sectors, (self.outside_on_sectors, *shared), each, cost)
        return map_points(trap_normalisation.on_grid, (self._outside(BLOCK * blocks), *shared), each, cost)


def _decay_to_rim(below_rim: AnyArray, rim: float) -> AnyArray:
    """Roughly, the e-folds between a wave's turning point and the rim. Both energies are in quanta."""
    xp, quanta = namespace(below_rim), rim - below_rim
    x, decay = np.sqrt(2 * rim), xp.sqrt(2 * below_rim)
    return x * decay / 2 - quanta * xp.log((x + decay) / xp.sqrt(2 * (quanta + _ROUNDED_QUANTA)))
