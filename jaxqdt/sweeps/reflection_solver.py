"""A solver that answers many fields at one energy from tables on both sides of r_m."""

from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from jaxqdt._runtime.batching import side_by_side
from jaxqdt.solver.matching.rmatrix import Response
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import concatenate
from jaxqdt.support.progress import stage
from jaxqdt.sweeps.reflection import Reflection
from jaxqdt.sweeps.reflection_piece import ReflectionPiece, ports_of, reflections_at
from jaxqdt.sweeps.reflection_table import ReflectionTable
from jaxqdt.sweeps.round_trip import conserving_flux, round_trip

# A sweep also wants the result without the Green's function, and a pole's decay width wants the flux conserved.
Purpose = Literal["sweep", "search", "poles"]
_FEWEST_CHANNELS = 17  # a smaller basis is matched in less time than it takes to start
_FINEST_ACCURACY = 1e-7  # a finer one would lie below the rounding errors near a threshold
_ELEMENTS_AT_ONCE = 100_000  # of the points' matrices, which then stay in the cache


def with_reflection_table(solver: Solver, purpose: Purpose, sharing: Solver | None = None) -> Solver:
    """For plain numbers at the domain's one energy. Where a table cannot pay, this is the solver itself.

    `sharing` is an earlier answer for the same grid and energy, whose table is then used.
    """
    domain, settings = solver.domain, solver.settings
    can_tabulate = domain.grid.sectors is not None and domain.energies[0] == domain.energies[1]
    pays = settings.fast and solver.size >= _FEWEST_CHANNELS and settings.accuracy >= _FINEST_ACCURACY
    if not (can_tabulate and pays):
        return solver
    reflections = sharing.reflections if isinstance(sharing, ReflectionSolver) else ReflectionTable(solver)
    return ReflectionSolver(solver, purpose, reflections)


class ReflectionSolver(Solver):
    """Its amplitudes and denominator share another smooth factor than those of a plain solver. It counts no levels."""

    def __init__(self, solver: Solver, purpose: Purpose, reflections: ReflectionTable | None) -> None:
        super().__init__(solver.domain, solver.system)
        self.table, self.purpose, self.reflections = solver.table, purpose, reflections

    def respond(self, field: Float[np.ndarray, "point"], energy: Float[np.ndarray, "point"]) -> Response:
        few = max(16, _ELEMENTS_AT_ONCE // self.size**2)
        served = self.reflections.pieces_for(field) if self.reflections else []
        jobs = [(piece, some) for piece, rows in served for some in _in_slabs(rows, few)]
        with stage("matching", len(jobs)) as advance:

            def interpolated(job: tuple[ReflectionPiece, np.ndarray]) -> Response:
                piece, rows = job
                response = self._from(piece(field[rows]), piece.ports, field[rows], energy[rows])
                advance()
                return response

            parts, order = side_by_side(interpolated, jobs), [rows for _, rows in jobs]

        left, ports = np.setdiff1d(np.arange(len(field)), np.concatenate([[], *order])), ports_of(self)
        for rows in _in_slabs(left, self.slab):
            found, resolved = reflections_at(self, field[rows], ports)
            parts.append(self._from(found, ports, field[rows], energy[rows])._replace(resolved=resolved))
            order.append(rows)
        back = np.concatenate(order).argsort()
        return self.as_served(Response(*(part[back] for part in concatenate(parts))), field, energy)

    def _from(
        self, reflection: Reflection, ports: Int[np.ndarray, "port"], field: np.ndarray, energy: np.ndarray
    ) -> Response:
        inside, points, entrance = self.inside(field, energy), self.points(field, energy), self.hamiltonian.entrance
        if self.purpose == "poles" and not self.is_lossless(field, energy).all():
            reflection, inside = conserving_flux(reflection, inside, ports != entrance)
        return round_trip(reflection, inside, points, entrance, ports, with_bare=self.purpose == "sweep")


def _in_slabs(rows: Int[np.ndarray, "row"], most: int) -> list[np.ndarray]:
    return [rows[start : start + most] for start in range(0, len(rows), most)]
