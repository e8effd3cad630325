"""A solver that answers many fields at one energy from tables on both sides of r_m."""

from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from jaxqdt.matching.elimination import Response
from jaxqdt.matching.reflection import Mirror
from jaxqdt.matching.round_trip import conserving_flux, round_trip
from jaxqdt.planning.mirror_table import MirrorTable
from jaxqdt.running.batching import side_by_side
from jaxqdt.running.mirrors import MirrorPiece, mirrors_at, ports_of
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import concatenate
from jaxqdt.support.progress import stage

# A sweep also wants the result without the Green's function, and a pole's decay width wants the flux conserved.
Purpose = Literal["sweep", "search", "poles"]
_FEWEST_CHANNELS = 17  # a smaller basis is matched in less time than it takes to start
_FINEST_ACCURACY = 1e-7  # a finer one would lie below the rounding errors near a threshold
_ELEMENTS_AT_ONCE = 100_000  # of the points' matrices, which then stay in the cache


def mirrored(solver: Solver, purpose: Purpose, sharing: Solver | None = None) -> Solver:
    """For plain numbers at the layout's one energy. Where a table cannot pay, this is the solver itself.

    `sharing` is an earlier answer for the same mesh and energy, whose table is then used.
    """
    layout, settings = solver.layout, solver.settings
    can_tabulate = layout.mesh.stretches is not None and layout.energies[0] == layout.energies[1]
    pays = settings.fast and solver.size >= _FEWEST_CHANNELS and settings.accuracy >= _FINEST_ACCURACY
    if not (can_tabulate and pays):
        return solver
    mirrors = sharing.mirrors if isinstance(sharing, MirroredSolver) else MirrorTable(solver)
    return MirroredSolver(solver, purpose, mirrors)


class MirroredSolver(Solver):
    """Its amplitudes and denominator share another smooth factor than those of a plain solver. It counts no levels."""

    def __init__(self, solver: Solver, purpose: Purpose, mirrors: MirrorTable | None) -> None:
        super().__init__(solver.layout, solver.system)
        self.table, self.purpose, self.mirrors = solver.table, purpose, mirrors

    def respond(self, field: Float[np.ndarray, "point"], energy: Float[np.ndarray, "point"]) -> Response:
        few = max(16, _ELEMENTS_AT_ONCE // self.size**2)
        served = self.mirrors.pieces_for(field) if self.mirrors else []
        jobs = [(piece, some) for piece, rows in served for some in _in_slabs(rows, few)]
        with stage("matching", len(jobs)) as advance:

            def interpolated(job: tuple[MirrorPiece, np.ndarray]) -> Response:
                piece, rows = job
                response = self._from(piece(field[rows]), piece.ports, field[rows], energy[rows])
                advance()
                return response

            parts, order = side_by_side(interpolated, jobs), [rows for _, rows in jobs]

        left, ports = np.setdiff1d(np.arange(len(field)), np.concatenate([[], *order])), ports_of(self)
        for rows in _in_slabs(left, self.slab):
            found, resolved = mirrors_at(self, field[rows], ports)
            parts.append(self._from(found, ports, field[rows], energy[rows])._replace(resolved=resolved))
            order.append(rows)
        back = np.concatenate(order).argsort()
        return self.as_served(Response(*(part[back] for part in concatenate(parts))), field, energy)

    def _from(self, mirror: Mirror, ports: Int[np.ndarray, "port"], field: np.ndarray, energy: np.ndarray) -> Response:
        inside, points, entrance = self.inside(field, energy), self.points(field, energy), self.structure.entrance
        if self.purpose == "poles" and not self.is_lossless(field, energy).all():
            mirror, inside = conserving_flux(mirror, inside, ports != entrance)
        return round_trip(mirror, inside, points, entrance, ports, with_bare=self.purpose == "sweep")


def _in_slabs(rows: Int[np.ndarray, "row"], most: int) -> list[np.ndarray]:
    return [rows[start : start + most] for start in range(0, len(rows), most)]
