"""Assigns each measurement to one level, and follows that level as the parameters move.

A row is a root along one line: in field at a fixed energy, or for a level too flat for that, in kappa at a fixed field.
A binding energy is normally the field at which the level has that energy, which stays defined when a halo unbinds.

Newton's method does nearly all the work. It is a second route beside the stencils of `roots.following`, kept because
one propagation gives it the step and the whole Jacobian: it follows four poles of 87Rb in 12 ms, where the stencils
take 78 ms for the positions alone. Where it cannot vouch for its root, the search of `resonances` takes over, and its
stencils polish what Newton's step on the real axis cannot reach.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.errors import InputError
from jaxqdt.files.measurements import Measurement
from jaxqdt.fitting.assignments import Assignment, column, first_assignment, line_points
from jaxqdt.fitting.bases import Basis, Shifts, lay_out, potentials_at
from jaxqdt.fitting.rows import line_of, name_of, wave_of
from jaxqdt.roots.controls import FieldControl, KappaControl
from jaxqdt.roots.newton_batches import Potential, along, in_parameters, root_steps
from jaxqdt.roots.newton_step import TANGENT, Step
from jaxqdt.roots.stencils import Stencils
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import tabulated
from jaxqdt.support.arrays import AnyArray, concatenate, namespace
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import System

_ROAMING = 4  # how many times the search window a level may wander from its measurement
_MOST_ITERATIONS = 8
_OFF_ROOT = 1e-3  # of a tolerance: on the root itself, rounding would decide on which side the point lies
_DIFFERENCE = 0.2  # of a tolerance: the step for the slope of the channels
_ASIDE_G = 1e-3
_NEAR_G = 1.0  # a binding row that lies this close in field needs no look in energy
_NEAR_KAPPA, _KAPPA_WINDOW = 0.05, 0.3  # of kappa
_WIDE_WINDOW = 0.4  # of kappa, for a level that no field moves
_UNCOUNTED_REACH = 400  # tolerances, or 2 G: so far Newton's method is trusted where levels cannot be counted
_CLEARLY_NEARER = 0.9
_BROAD = 4  # tolerances: a root farther than this from the real axis is not reached in one step to 1e-5 G
_FIRST_REACH = 1 / 25  # of a search's whole reach, since the root is usually close
_MOST_PROPAGATIONS = 60  # for the short-range table of a search


class Update(NamedTuple):
    """One step of Newton's method for each row."""

    position: Complex[AnyArray, "row"]
    jacobian: Float[AnyArray, "row moved"]
    across: Float[AnyArray, "row"]  # d position / d field if in kappa, and d position / d energy if in field
    count: Float[AnyArray, "row"]
    level: Float[AnyArray, "row"]
    is_settled: Bool[AnyArray, "row"]
    resolved: Bool[AnyArray, "row"]


class _Batch:
    """The rows of one basis at the positions x: what the kernel is asked, and what its answer means."""

    def __init__(
        self, basis: Basis, shifts: Shifts, potential: Potential, assignments: list[Assignment], x: AnyArray
    ) -> None:
        self.basis, self.shifts, self.potential, self.x = basis, shifts, potential, x
        self.tolerance = column(assignments, "tolerance")
        ahead = _DIFFERENCE * self.tolerance
        aside = np.where(column(assignments, "in_kappa"), _ASIDE_G, MHZ)  # the channels are linear in energy
        # Four points for each row: at x, before it, after it, and beside it.
        field, energy = line_points(assignments, x + np.outer([0, -1, 1, 0], ahead), np.outer([0, 0, 0, 1], aside))
        points = basis.points(shifts, field.ravel(), energy.ravel())
        here, before, after, beside = (_part(points, number, len(assignments)) for number in range(4))
        self.field, self.crosswise = field[0], _slope(here, beside, aside)
        self.jobs = basis.padded.jobs(potential, here, _slope(before, after, 2 * ahead), column(assignments, "goal"))

    def read(self, found: Step) -> Update:
        xp, jacobian = namespace(found), in_parameters(found, self.potential)
        if self.basis.given.hamiltonian.has_moving_thresholds:
            jacobian = jacobian + along(found, self.basis.threshold_slopes(self.shifts, self.field)).T
        # Where the gradient is that of tan(delta), the root's follows from the implicit-function theorem.
        scale = xp.where(self.jobs.goal == TANGENT, -1 / xp.where(found.slope == 0, 1.0, found.slope), 1.0)
        return Update(
            position=self.x + found.step,
            jacobian=jacobian * scale[:, None],
            across=along(found, self.crosswise) * scale,
            count=found.levels_below,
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
        hamiltonians = list(dict.fromkeys(system.hamiltonian for system in systems))
        self.basis_of = [hamiltonians.index(system.hamiltonian) for system in systems]
        self.bases = []
        for number in range(len(hamiltonians)):
            own = [row for row, basis in enumerate(self.basis_of) if basis == number]
            fields, reach = [rows[row].field_G for row in own], _ROAMING * window + 1
            depths = [0.0, *(energies[row] for row in own)]
            ranges = (max(min(fields) - reach, -0.1), max(fields) + reach), (2 * min(depths), max(depths))
            self.bases.append(Basis(systems[own[0]], moved, *ranges, lines[own[0]].settings))
        lay_out(self.bases, shifts)

        self._unassigned = []
        for number, (row, system) in enumerate(zip(rows, systems, strict=True)):
            if row.kind == "zero" and wave_of(system) > 0:
                raise InputError(f"{name_of(row)}: a zero crossing needs l = 0. Correct its kind or its l.")
            self._unassigned.append(first_assignment(number, row, system, energies[number], self.basis(number).fields))

    def basis(self, row: int) -> Basis:
        return self.bases[self.basis_of[row]]

    def update(
        self, shifts: Shifts, potentials: list[Potential], assignments: Sequence[Assignment], x: Float[AnyArray, "row"]
    ) -> Update:
        """From x. It works on NumPy arrays and under jit alike."""
        x = namespace(shifts, x).clip(x, *column(assignments, "limits").T) + _OFF_ROOT * column(
            assignments, "tolerance"
        )
        entries: dict[int, list[int]] = {}
        for entry, assignment in enumerate(assignments):
            entries.setdefault(self.basis_of[assignment.row], []).append(entry)
        batches = [
            _Batch(
                self.bases[basis], shifts, potentials[basis], [assignments[entry] for entry in own], x[np.array(own)]
            )
            for basis, own in entries.items()
        ]
        steps = root_steps([(batch.basis.padded, batch.jobs) for batch in batches])
        joined = concatenate([batch.read(step) for batch, step in zip(batches, steps, strict=True)])
        order = np.argsort(np.concatenate(list(entries.values())))
        return Update(*(part[order] for part in joined))

    def _converge(
        self, shifts: np.ndarray, assignments: Sequence[Assignment], guess: np.ndarray
    ) -> tuple[list[Assignment | None], np.ndarray]:
        """Each row on the root that Newton's method finds, or None. Also the count of levels at each guess."""
        potentials = potentials_at(self.bases, shifts)
        found: list[Assignment | None] = [None] * len(assignments)
        active, x, counts = np.arange(len(assignments)), np.real(guess).astype(float), np.zeros(0)
        last_step = np.full(len(assignments), np.inf)
        for iteration in range(_MOST_ITERATIONS):
            if not active.size:
                break
            update = self.update(shifts, potentials, [assignments[entry] for entry in active.tolist()], x[active])
            counts = counts if iteration else update.count
            for i in np.flatnonzero(update.is_settled & update.resolved):
                assignment = assignments[int(active[i])]
                found[active[i]] = assignment.on_root(
                    update.position[i], update.jacobian[i], update.across[i], update.level[i]
                )
            step = np.abs(update.position.real - x[active])
            is_closing_in = (step < last_step[active]) & update.resolved & ~update.is_settled
            x[active], last_step[active] = update.position.real, step
            active = active[is_closing_in]
        return found, counts

    def anchor(
        self, shifts: np.ndarray, only: Collection[int] | None = None, *, search: bool = True
    ) -> list[Assignment]:
        """Assign each row to the nearest root of its kind. A row with none inside the window is left out."""
        unassigned = [assignment for assignment in self._unassigned if only is None or assignment.row in only]
        with_field = [assignment for assignment in unassigned if not assignment.in_kappa]
        in_field = self._nearest(shifts, with_field, [self.window] * len(with_field))
        near = {row for row, found in in_field.items() if found and abs(found.miss) < _NEAR_G}
        flat = {one.row: one.turned_to_kappa() for one in with_field if one.across < 0 and one.row not in near}
        flat |= {one.row: one for one in unassigned if one.in_kappa}
        windows = {
            row: (_KAPPA_WINDOW if row in in_field else _WIDE_WINDOW) * one.measured for row, one in flat.items()
        }
        in_kappa = self._nearest(shifts, list(flat.values()), list(windows.values()))

        def best(assignment: Assignment) -> Assignment | None:
            row, by_field, by_kappa = assignment.row, in_field.get(assignment.row), in_kappa.get(assignment.row)
            if by_kappa and abs(by_kappa.miss) < _NEAR_KAPPA * by_kappa.measured:
                return by_kappa
            if search and not by_field and row in in_field:
                by_field = self._search(shifts, assignment, assignment.measured, self.window)
            if search and not (by_field or by_kappa) and row in flat:
                by_kappa = self._search(shifts, flat[row], flat[row].measured, windows[row])
            return by_field or by_kappa

        return [found for found in map(best, unassigned) if found]

    def _nearest(
        self, shifts: np.ndarray, assignments: list[Assignment], windows: list[float]
    ) -> dict[int, Assignment | None]:
        """By row, the root that Newton's method finds from the measurement, if no other can be nearer."""
        found, counts = self._converge(shifts, assignments, column(assignments, "measured"))
        nearest: dict[int, Assignment | None] = {assignment.row: None for assignment in assignments}
        uncertain = []
        for assignment, count, window in zip(found, counts, windows, strict=True):
            if assignment and abs(assignment.miss) < assignment.tolerance:
                nearest[assignment.row] = assignment
            elif assignment and abs(assignment.miss) < window:
                is_next = (
                    abs(count - assignment.level) < 1
                    if assignment.is_counted
                    else abs(assignment.miss) < _UNCOUNTED_REACH * assignment.tolerance
                )
                uncertain += [(assignment, count)] * bool(is_next)
        if not uncertain:
            return nearest

        # A nearer root on the other side would show at the same distance there.
        assignments = [assignment for assignment, _ in uncertain]
        other_side = column(assignments, "measured") - column(assignments, "miss")
        opposite = self.update(shifts, potentials_at(self.bases, shifts), assignments, other_side)
        for (assignment, count), other, other_count in zip(
            uncertain, opposite.position.real, opposite.count, strict=True
        ):
            has_rival = (
                other_count != count
                if assignment.is_counted
                else abs(other - assignment.measured) < _CLEARLY_NEARER * abs(assignment.miss)
            )
            nearest[assignment.row] = None if has_rival else assignment
        return nearest

    def _search(self, shifts: np.ndarray, assignment: Assignment, centre: float, reach: float) -> Assignment | None:
        """The nearest root that is the row's own level, or any if it has none yet."""
        solver = self.basis(assignment.row).solver(shifts)
        for roots in _roots_around(solver, assignment, centre, reach):
            for found in self._converge(shifts, [assignment] * len(roots), roots)[0]:
                if np.isnan(assignment.level) or (found and abs(found.level - assignment.level) < 0.25):
                    return found  # even None, since a farther root must not stand in for the nearest
        return None

    def follow(
        self, shifts: np.ndarray, assignments: Sequence[Assignment], guess: np.ndarray, *, search: bool = True
    ) -> list[Assignment] | None:
        """The assignments at other parameters, or None if a level is lost."""
        moved = []
        for assignment, found, expected in zip(
            assignments, self._converge(shifts, assignments, guess)[0], guess.real, strict=True
        ):
            if not (found and is_own_level([assignment], found.position.real - expected, found.level)[0]):
                reach = (
                    assignment.measured
                    if assignment.in_kappa
                    else self.window * (_ROAMING if assignment.is_counted else 1)
                )
                found = self._search(shifts, assignment, expected, reach) if search else None
            if found is None:
                return None
            moved.append(found)
        return moved

    def correction(self, shifts: np.ndarray, assignment: Assignment) -> float:
        """From Newton's root to the one that `resonances` would give, for a row that `needs_correction`."""
        control, start = assignment.control(self.basis(assignment.row).solver(shifts)), np.array([assignment.position])
        half_width = np.maximum(_BROAD * assignment.tolerance, 2 * abs(start.imag))
        stencils = Stencils(half_width, half_width > 0, np.zeros(1, int), (-np.inf, np.inf))
        condition = control.condition(assignment.wanted)
        if not (local := stencils.polish(condition, start)).is_found:
            local = stencils.polish(condition, stencils.approach(condition, start))
        return float((local.position - start)[0].real)

    def needs_correction(self, assignment: Assignment) -> bool:
        """Newton's step stays on the real axis, and solves the whole coupled equations on Numerov's grid."""
        is_other_method = self.settings.method != "mqdt" or self.settings.green is False
        return is_other_method or abs(assignment.position.imag) > _BROAD * assignment.tolerance


def _roots_around(solver: Solver, assignment: Assignment, centre: float, reach: float) -> Iterator[np.ndarray]:
    """By the search of `resonances`: first those nearby, then those within the whole reach. The nearest leads."""
    held = (assignment.across,) * 2
    for distance in (reach,) if assignment.in_kappa else (_FIRST_REACH * reach, reach):
        if assignment.in_kappa:
            control = KappaControl.on(
                tabulated(solver.with_domain(fields=held), _MOST_PROPAGATIONS), np.array(held[:1])
            )
            roots = control.roots(control.searches(-solver.domain.energies[0]))
        else:
            low, high = np.clip([centre - distance, centre + distance], *assignment.limits).tolist()
            if not low < high:
                continue
            local = tabulated(solver.with_domain(fields=(low, high), energies=held), _MOST_PROPAGATIONS)
            in_field = FieldControl.on(local, assignment.across)
            roots = in_field.roots([in_field.search((low, high))], assignment.wanted)
        near = [root.position.real for root in roots if abs(root.position.real - centre) <= distance]
        yield np.array(sorted(near, key=lambda position: abs(position - centre)))


def is_own_level(assignments: Sequence[Assignment], surprise: AnyArray, level: AnyArray) -> Bool[AnyArray, "row"]:
    """A level that cannot be counted is known only by not having strayed from where it was expected."""
    has_stayed = abs(surprise) < column(assignments, "leash")
    is_same = abs(level - np.nan_to_num(column(assignments, "level"))) < 0.25
    return namespace(surprise, level).where(column(assignments, "is_counted"), is_same, has_stayed)


def _part(points: AnyArray, number: int, length: int) -> AnyArray:
    return jax.tree.map(lambda leaf: leaf[number * length : (number + 1) * length], points)


def _slope(before: AnyArray, after: AnyArray, step: np.ndarray) -> AnyArray:
    return jax.tree.map(lambda low, high: ((high - low).T / step).T, before, after)
