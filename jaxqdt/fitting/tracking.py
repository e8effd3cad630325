"""Ties each measurement to one level, and follows that level as the parameters move.

A row is a root along one line: in field at a fixed energy, or for a level too flat for that, in kappa at a fixed field.
A binding energy is normally the field at which the level has that energy, which stays defined when a halo unbinds.
Newton's method does nearly all the work. Where it cannot vouch for its root, a search takes over.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.channels.system import System
from jaxqdt.errors import InputError
from jaxqdt.files.measurements import Measurement
from jaxqdt.fitting import searching
from jaxqdt.fitting.bases import Basis, Shifts, lay_out, potentials_at
from jaxqdt.fitting.rows import line_of, name_of, wave_of
from jaxqdt.fitting.ties import Tie, column, first_tie, line_points
from jaxqdt.matching.root_step import TANGENT, Step
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.root_steps import Potential, along, in_parameters, root_steps
from jaxqdt.support.arrays import Array, concatenate, namespace
from jaxqdt.support.units import MHZ

_ROAMING = 4  # how many times the search window a level may wander from its measurement
_MOST_ITERATIONS = 8
_OFF_ROOT = 1e-3  # of a tolerance: on the root itself, rounding would decide on which side the point lies
_DIFFERENCE = 0.2  # of a tolerance: the step for the slope of the channels
_ASIDE_G = 1e-3
_NEAR_G = 1.0  # a binding row that lies this close in field needs no look in energy
_NEAR_KAPPA, _KAPPA_WINDOW = 0.05, 0.3  # of kappa
_UNCOUNTED_REACH = 400  # tolerances, or 2 G: so far Newton's method is trusted where levels cannot be counted
_CLEARLY_NEARER = 0.9


class Update(NamedTuple):
    """One step of Newton's method for each tie."""

    position: Complex[Array, "tie"]
    jacobian: Float[Array, "tie moved"]
    across: Float[Array, "tie"]  # d position / d field if in kappa, and d position / d energy if in field
    count: Float[Array, "tie"]
    level: Float[Array, "tie"]
    is_settled: Bool[Array, "tie"]
    resolved: Bool[Array, "tie"]


class _Batch:
    """The ties of one basis at the positions x: what the kernel is asked, and what its answer means."""

    def __init__(self, basis: Basis, shifts: Shifts, potential: Potential, ties: list[Tie], x: Array) -> None:
        self.basis, self.shifts, self.potential, self.x = basis, shifts, potential, x
        self.tolerance = column(ties, "tolerance")
        ahead = _DIFFERENCE * self.tolerance
        aside = np.where(column(ties, "in_kappa"), _ASIDE_G, MHZ)  # the channels are linear in energy
        # Four points for each tie: at x, before it, after it, and beside it.
        field, energy = line_points(ties, x + np.outer([0, -1, 1, 0], ahead), np.outer([0, 0, 0, 1], aside))
        points = basis.points(shifts, field.ravel(), energy.ravel())
        here, before, after, beside = (_part(points, number, len(ties)) for number in range(4))
        self.field, self.crosswise = field[0], _slope(here, beside, aside)
        self.jobs = basis.padded.jobs(potential, here, _slope(before, after, 2 * ahead), column(ties, "goal"))

    def read(self, found: Step) -> Update:
        xp, jacobian = namespace(found), in_parameters(found, self.potential)
        if self.basis.given.structure.has_moving_thresholds:
            jacobian = jacobian + along(found, self.basis.threshold_slopes(self.shifts, self.field)).T
        # Where the gradient is that of tan(delta), the root's follows from the implicit-function theorem.
        scale = xp.where(self.jobs.goal == TANGENT, -1 / xp.where(found.slope == 0, 1.0, found.slope), 1.0)
        return Update(
            position=self.x + found.step,
            jacobian=jacobian * scale[:, None],
            across=along(found, self.crosswise) * scale,
            count=found.count,
            level=found.level,
            is_settled=abs(found.step.real) < self.tolerance,
            resolved=found.resolved,
        )


class Tracker:
    """All the rows of a fit."""

    def __init__(
        self,
        rows: Sequence[Measurement],
        systems: Sequence[System],
        moved: tuple[str, ...],
        shifts: np.ndarray,
        window: float,
        settings: Settings,
    ) -> None:
        self.window, self.settings = window, settings
        lines = [line_of(row, system, settings) for row, system in zip(rows, systems, strict=True)]
        systems, energies = [line.system for line in lines], [line.energy for line in lines]
        structures = list(dict.fromkeys(system.structure for system in systems))
        self.basis_of = [structures.index(system.structure) for system in systems]
        self.bases = []
        for number in range(len(structures)):
            own = [row for row, basis in enumerate(self.basis_of) if basis == number]
            fields, reach = [rows[row].field_G for row in own], _ROAMING * window + 1
            depths = [0.0, *(energies[row] for row in own)]
            ranges = (max(min(fields) - reach, -0.1), max(fields) + reach), (2 * min(depths), max(depths))
            self.bases.append(Basis(systems[own[0]], moved, *ranges, lines[own[0]].settings))
        lay_out(self.bases, shifts)

        self._untied = []
        for number, (row, system) in enumerate(zip(rows, systems, strict=True)):
            if row.kind == "zero" and wave_of(system) > 0:
                raise InputError(f"{name_of(row)}: a zero crossing needs l = 0. Correct its kind or its l.")
            self._untied.append(first_tie(number, row, system, energies[number], self.basis(number).fields))

    def basis(self, row: int) -> Basis:
        return self.bases[self.basis_of[row]]

    def update(
        self, shifts: Shifts, potentials: list[Potential], ties: Sequence[Tie], x: Float[Array, "tie"]
    ) -> Update:
        """From x. It works on NumPy arrays and under jit alike."""
        x = namespace(shifts, x).clip(x, *column(ties, "limits").T) + _OFF_ROOT * column(ties, "tolerance")
        entries: dict[int, list[int]] = {}
        for entry, tie in enumerate(ties):
            entries.setdefault(self.basis_of[tie.row], []).append(entry)
        batches = [
            _Batch(self.bases[basis], shifts, potentials[basis], [ties[entry] for entry in own], x[np.array(own)])
            for basis, own in entries.items()
        ]
        steps = root_steps([(batch.basis.padded, batch.jobs) for batch in batches])
        joined = concatenate([batch.read(step) for batch, step in zip(batches, steps, strict=True)])
        order = np.argsort(np.concatenate(list(entries.values())))
        return Update(*(part[order] for part in joined))

    def _converge(
        self, shifts: np.ndarray, ties: Sequence[Tie], guess: np.ndarray
    ) -> tuple[list[Tie | None], np.ndarray]:
        """Each tie on the root that Newton's method finds, or None. Also the count of levels at each guess."""
        potentials = potentials_at(self.bases, shifts)
        found: list[Tie | None] = [None] * len(ties)
        active, x, counts = np.arange(len(ties)), np.real(guess).astype(float), np.zeros(0)
        last_step = np.full(len(ties), np.inf)
        for iteration in range(_MOST_ITERATIONS):
            if not active.size:
                break
            update = self.update(shifts, potentials, [ties[entry] for entry in active.tolist()], x[active])
            counts = counts if iteration else update.count
            for i in np.flatnonzero(update.is_settled & update.resolved):
                tie = ties[int(active[i])]
                found[active[i]] = tie.on_root(
                    update.position[i], update.jacobian[i], update.across[i], update.level[i]
                )
            step = np.abs(update.position.real - x[active])
            is_closing_in = (step < last_step[active]) & update.resolved & ~update.is_settled
            x[active], last_step[active] = update.position.real, step
            active = active[is_closing_in]
        return found, counts

    def anchor(self, shifts: np.ndarray, only: Collection[int] | None = None, *, search: bool = True) -> list[Tie]:
        """Tie each row to the nearest root of its kind. A row with none inside the window gets no tie."""
        untied = [tie for tie in self._untied if only is None or tie.row in only]
        in_field = self._nearest(shifts, untied, [self.window] * len(untied))
        flat = [
            tie.turned_to_kappa()
            for tie in untied
            if tie.across < 0 and not (in_field[tie.row] and abs(in_field[tie.row].miss) < _NEAR_G)  # type: ignore[union-attr]
        ]
        in_kappa = self._nearest(shifts, flat, [_KAPPA_WINDOW * tie.measured for tie in flat])
        flat_by_row, ties = {tie.row: tie for tie in flat}, []
        for tie in untied:
            by_field, by_kappa = in_field[tie.row], in_kappa.get(tie.row)
            if not (by_kappa and abs(by_kappa.miss) < _NEAR_KAPPA * by_kappa.measured):
                if search and not by_field:
                    by_field = self._search(shifts, tie, tie.measured, self.window)
                if search and not (by_field or by_kappa) and tie.row in flat_by_row:
                    turned = flat_by_row[tie.row]
                    by_kappa = self._search(shifts, turned, turned.measured, _KAPPA_WINDOW * turned.measured)
                by_kappa = by_field or by_kappa
            ties += [by_kappa] if by_kappa else []
        return ties

    def _nearest(self, shifts: np.ndarray, ties: list[Tie], windows: list[float]) -> dict[int, Tie | None]:
        """By row, the root that Newton's method finds from the measurement, if no other can be nearer."""
        found, counts = self._converge(shifts, ties, column(ties, "measured"))
        nearest: dict[int, Tie | None] = {tie.row: None for tie in ties}
        doubtful = []
        for tie, count, window in zip(found, counts, windows, strict=True):
            if tie and abs(tie.miss) < tie.tolerance:
                nearest[tie.row] = tie
            elif tie and abs(tie.miss) < window:
                is_next = (
                    abs(count - tie.level) < 1 if tie.is_counted else abs(tie.miss) < _UNCOUNTED_REACH * tie.tolerance
                )
                doubtful += [(tie, count)] * bool(is_next)
        if not doubtful:
            return nearest

        # A nearer root on the other side would show at the same distance there.
        ties = [tie for tie, _ in doubtful]
        mirror = column(ties, "measured") - column(ties, "miss")
        opposite = self.update(shifts, potentials_at(self.bases, shifts), ties, mirror)
        for (tie, count), other, other_count in zip(doubtful, opposite.position.real, opposite.count, strict=True):
            has_rival = (
                other_count != count if tie.is_counted else abs(other - tie.measured) < _CLEARLY_NEARER * abs(tie.miss)
            )
            nearest[tie.row] = None if has_rival else tie
        return nearest

    def _search(self, shifts: np.ndarray, tie: Tie, centre: float, reach: float) -> Tie | None:
        """The nearest root that is the tie's own level, or any if it has none yet."""
        solver = self.basis(tie.row).solver(shifts)
        for roots in searching.roots_around(solver, tie, centre, reach):
            for found in self._converge(shifts, [tie] * len(roots), roots)[0]:
                if np.isnan(tie.level) or (found and abs(found.level - tie.level) < 0.25):
                    return found  # even None, since a farther root must not stand in for the nearest
        return None

    def follow(
        self, shifts: np.ndarray, ties: Sequence[Tie], guess: np.ndarray, *, search: bool = True
    ) -> list[Tie] | None:
        """The ties at other parameters, or None if a level is lost."""
        moved = []
        for tie, found, expected in zip(ties, self._converge(shifts, ties, guess)[0], guess.real, strict=True):
            if not (found and is_own_level([tie], found.position.real - expected, found.level)[0]):
                reach = tie.measured if tie.in_kappa else self.window * (_ROAMING if tie.is_counted else 1)
                found = self._search(shifts, tie, expected, reach) if search else None
            if found is None:
                return None
            moved.append(found)
        return moved

    def correction(self, shifts: np.ndarray, tie: Tie) -> float:
        """From the tie to the root that `resonances` would give, for a tie that `needs_correction`."""
        return searching.polished(self.basis(tie.row).solver(shifts), tie) - tie.position.real

    def needs_correction(self, tie: Tie) -> bool:
        """Newton's step stays on the real axis, and solves the whole coupled equations on Numerov's grid."""
        is_other_method = self.settings.method != "mqdt" or self.settings.green is False
        return is_other_method or abs(tie.position.imag) > searching.BROAD * tie.tolerance


def is_own_level(ties: Sequence[Tie], surprise: Array, level: Array) -> Bool[Array, "tie"]:
    """A level that cannot be counted is known only by not having strayed from where it was expected."""
    has_stayed = abs(surprise) < column(ties, "leash")
    is_same = abs(level - np.nan_to_num(column(ties, "level"))) < 0.25
    return namespace(surprise, level).where(column(ties, "is_counted"), is_same, has_stayed)


def _part(points: Array, number: int, length: int) -> Array:
    return jax.tree.map(lambda leaf: leaf[number * length : (number + 1) * length], points)


def _slope(before: Array, after: Array, step: np.ndarray) -> Array:
    return jax.tree.map(lambda low, high: ((high - low).T / step).T, before, after)
