"""A solver that answers many fields at one energy from a table of both sides of r_m.

It is a second route beside matching each point, since a sweep of 10,000 fields with 67 channels then takes a third of
the time.
"""

from typing import Literal

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqdt.solver.matching.response import Response
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, concatenate
from jaxqdt.support.tracing import is_staging
from jaxqdt.sweeps.reflection_piece import Sampled, both_sides_at, ports_of
from jaxqdt.sweeps.reflection_table import ReflectionTable
from jaxqdt.sweeps.round_trip import conserving_flux, round_trips
from jaxqdt.systems.system import System

# A sweep also wants the result without the Green's function, and a pole's decay width wants the flux conserved.
Purpose = Literal["sweep", "search", "poles"]
_FEWEST_CHANNELS = 17  # a smaller basis is matched in less time than it takes to start
_FINEST_ACCURACY = 1e-7  # a finer one would lie below the rounding errors near a threshold


def with_reflection_table(solver: Solver, purpose: Purpose, sharing: Solver | None = None) -> Solver:
    """For plain numbers at the domain's one energy. Where a table cannot pay, this is the solver itself.

    `sharing` is an earlier answer for the same grid and energy, whose table is then used.
    """
    domain, settings = solver.domain, solver.settings
    can_tabulate = domain.grid.sectors is not None and domain.energies[0] == domain.energies[1]
    pays = settings.fast and solver.size >= _FEWEST_CHANNELS and settings.accuracy >= _FINEST_ACCURACY
    if solver.hamiltonian.is_lossy or solver.grid.has_strong_tail or not (can_tabulate and pays):
        return solver
    if isinstance(sharing, ReflectionSolver):
        return ReflectionSolver(solver, purpose, sharing.reflections)
    return ReflectionSolver(solver, purpose, ReflectionTable(solver, is_for_rates=purpose == "sweep"))


def kinks_of(solver: Solver) -> Float[np.ndarray, "kink"]:
    """The fields at which a solver passes from one piece of its table to another."""
    return solver.reflections.joins if isinstance(solver, ReflectionSolver) and solver.reflections else np.zeros(0)


def kinks_between(
    solver: Solver, low: Float[np.ndarray, "range"], high: Float[np.ndarray, "range"]
) -> Bool[np.ndarray, "range"]:
    kinks = kinks_of(solver)
    return np.searchsorted(kinks, low, "right") < np.searchsorted(kinks, high)


def without_interpolation(solver: Solver) -> Solver:
    """One with the same normalisation that works out the reflection matrix at every point."""
    return ReflectionSolver(solver, solver.purpose, None) if isinstance(solver, ReflectionSolver) else solver


class ReflectionSolver(Solver):
    """Its amplitudes and denominator share another smooth factor than those of a plain solver. It counts no levels."""

    def __init__(self, solver: Solver, purpose: Purpose, reflections: ReflectionTable | None) -> None:
        super().__init__(solver.domain, solver.system)
        self.table, self.purpose, self.reflections = solver.table, purpose, reflections

    def with_system(self, system: System) -> "ReflectionSolver":
        solver = super().with_system(system)
        return ReflectionSolver(solver, self.purpose, self.reflections and self.reflections.refilled(solver))

    def respond(self, field: Float[np.ndarray, "point"], energy: Float[np.ndarray, "point"]) -> Response:
        if self.reflections:
            self.reflections.extend_to(field)
        slab = len(field) if is_staging() else self.slab  # in a caller's program each slab would be compiled anew
        return concatenate(
            [self._respond(field[i : i + slab], energy[i : i + slab]) for i in range(0, len(field), slab)]
        )

    def _respond(self, field: Float[np.ndarray, "point"], energy: Float[np.ndarray, "point"]) -> Response:
        parts, rows = [], np.zeros(0, int)
        if self.reflections and (served := self.reflections.at(field)):
            rows, sampled = served
            parts.append(self._round_trips(sampled, self.reflections.ports, field[rows], energy[rows]))
        if (left := np.setdiff1d(np.arange(len(field)), rows)).size:
            ports = ports_of(self)
            parts.append(self._round_trips(both_sides_at(self, field[left], ports), ports, field[left], energy[left]))
        back = np.append(rows, left).argsort()
        return jax.tree.map(lambda part: part[back], concatenate(parts))

    def _round_trips(
        self, sampled: Sampled, ports: Int[np.ndarray, "port"], field: AnyArray, energy: AnyArray
    ) -> Response:
        sides, resolved = sampled
        if self.purpose == "poles" and not self.is_lossless(field, energy).all():
            sides = conserving_flux(sides, ports != self.hamiltonian.entrance)
        return round_trips(self, sides, ports, field, self.purpose == "sweep")._replace(resolved=resolved)
