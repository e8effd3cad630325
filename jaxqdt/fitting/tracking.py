"""Ties each measurement to one level, and follows that level as the parameters move.

A row is a root along one line: in field at a fixed energy, or for a level too flat for that, in kappa at a fixed field.
A binding energy is normally the field at which the level has that energy, which stays defined when a halo unbinds.
"""

import dataclasses
from collections.abc import Collection, Mapping

import numpy as np

from jaxqdt.channels.system import Structure, System
from jaxqdt.errors import InputError
from jaxqdt.files.measurements import Measurement
from jaxqdt.planning.roots import Root, Stencil
from jaxqdt.planning.searches import Target, roots_in_field, roots_in_kappa
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, iterate, namespace
from jaxqdt.support.tracing import untraced
from jaxqdt.support.units import MHZ

Companions = Mapping[Structure, Mapping[int, Measurement]]
_HALF_STEP_G = 2e-4
_BATCH = 8
_ROAMING = 4  # how many times the search window a level may wander from its measurement


@dataclasses.dataclass(frozen=True)
class Tie:
    """One measurement and its level."""

    row: int
    is_zero: bool
    in_kappa: bool
    measured: float  # along the line
    across: float  # the energy, or if in_kappa the field
    half_step: float
    position: complex
    level: float  # how many lie below, or NaN where levels cannot be counted
    slope: float  # dE/dB of a binding row's level


class Tracker:
    """The rows that share one system."""

    def __init__(
        self, system: System, rows: Mapping[int, Measurement], companions: Companions, window: float, settings: Settings
    ) -> None:
        self.system, self.rows, self.window, self.settings = system, rows, window, settings
        self.companions = tuple(companions)
        all_rows = [row for rows in companions.values() for row in rows.values()]
        fields = [row.field_G for row in all_rows]
        reach = _ROAMING * window + 1
        self.fields = (max(min(fields) - reach, -0.1) if min(fields) >= 0 else min(fields) - reach, max(fields) + reach)
        energies = [0.0, *(MHZ * (row.energy_MHz or 0.0) for row in all_rows)]
        self.energies = (2 * min(energies), max(energies))
        self.mass = system._structure.mass
        self.is_lossy = {n: bool((system.thresholds_MHz(row.field_G) < -1e-9).any()) for n, row in rows.items()}
        for row in rows.values():
            if row.kind == "zero" and system._structure.l[system.entrance] > 0:
                raise InputError(f"{row.origin}: a zero crossing needs l = 0. Correct its kind or its l.")

    def solver(self, shifts: Mapping[str, Array]) -> Solver:
        system = self.system.replace(**{name: self.system.params[name] + shift for name, shift in shifts.items()})
        return Solver(system, self.settings, self.fields, self.energies, self.companions)

    def anchor(self, shifts: Mapping[str, Array], only: Collection[int] | None = None) -> list[Tie]:
        """Tie each row to the nearest root of its kind. A row with none inside the window gets no tie."""
        rows = {number: row for number, row in self.rows.items() if only is None or number in only}
        if not rows:
            return []
        solver = self.solver(shifts)
        solver.tabulate_short_range(min(200, 8 * len(rows)))
        ties = []
        for number, row in rows.items():
            energy = (row.energy_MHz or 0.0) * MHZ
            tie = Tie(number, row.kind == "zero", False, row.field_G, energy, _HALF_STEP_G, 0j, np.nan, 0.0)
            found = self._nearest(solver, tie, row.field_G, self.window, any_level=True)
            if row.kind == "binding":
                found = self._binding_tie(solver, tie, found)
            ties += [found] if found else []
        return ties

    def _binding_tie(self, solver: Solver, tie: Tie, in_field: Tie | None) -> Tie | None:
        kappa = np.sqrt(-2 * self.mass * tie.across)
        flat = dataclasses.replace(tie, in_kappa=True, measured=kappa, across=tie.measured, half_step=1e-5 * kappa)
        if in_field and abs(in_field.position.real - tie.measured) < 1:
            return self._with_slope(solver, in_field)
        in_kappa = self._nearest(solver, flat, kappa, 0.3 * kappa, any_level=True)
        chosen = in_kappa if in_kappa and (not in_field or abs(in_kappa.position.real / kappa - 1) < 0.05) else in_field
        return self._with_slope(solver, chosen) if chosen else None

    def _with_slope(self, solver: Solver, tie: Tie) -> Tie:
        field, energy = self._point([tie], np.array([[tie.position.real]]))
        nudge = 1e-4 * energy
        fields, energies = field + _HALF_STEP_G * np.array([1, -1, 0, 0]), energy + nudge * np.array([0, 0, 1, -1])
        d = solver.respond(fields, energies).denominator
        return dataclasses.replace(tie, slope=float(-((d[0] - d[1]) / _HALF_STEP_G / ((d[2] - d[3]) / nudge[0])).real))

    def _nearest(self, solver: Solver, tie: Tie, centre: float, reach: float, *, any_level: bool) -> Tie | None:
        """Search ever farther from the centre for the tie's own level, or for any."""
        for distance in (reach / 25, reach):
            if tie.in_kappa:
                local = solver.narrowed((tie.across, tie.across), self.energies)
                roots = roots_in_kappa(local, np.array([tie.across]), -self.energies[0])
            else:
                low, high = np.clip([centre - distance, centre + distance], *self.fields)
                local = solver.narrowed((low, high), (tie.across, tie.across))
                roots = roots_in_field(local, self._target(tie), [low, high], tie.across)
            near = [root for root in roots if abs(root.position.real - centre) <= distance]
            for root in sorted(near, key=lambda root: abs(root.position.real - centre)):
                found = self._identified(local, tie, root)
                if any_level or not abs(found.level - tie.level) > 0.25:
                    return found
        return None

    def _identified(self, solver: Solver, tie: Tie, root: Root) -> Tie:
        if tie.is_zero or root.position.imag:
            return dataclasses.replace(tie, position=root.position, level=np.nan)
        levels = solver.respond(
            *self._point([tie], root.position.real + tie.half_step * np.array([[-1, 1]]))
        ).levels_below
        return dataclasses.replace(tie, position=root.position, level=levels.mean())

    def _target(self, tie: Tie) -> Target:
        return Target(0.0, self.is_lossy[tie.row]) if tie.is_zero else Target()

    def _point(self, ties: list[Tie], x: Array) -> tuple[Array, Array]:
        """Flat fields and energies, from positions (tie, node) along the lines."""
        xp = namespace(x)
        in_kappa, across = (np.array([[getattr(tie, name)] for tie in ties]) for name in ("in_kappa", "across"))
        return xp.where(in_kappa, across, x).ravel(), xp.where(in_kappa, -(x**2) / (2 * self.mass), across).ravel()

    def newton_step(self, solver: Solver, ties: list[Tie], position: Array) -> tuple[Array, Array]:
        """Better positions, differentiable in the solver's parameters, and the levels found there."""
        depth = np.array([abs(tie.position.imag) for tie in ties])
        half_step = np.array([tie.half_step for tie in ties])
        is_broad = (depth > 50 * half_step).any()
        stencil = Stencil(position.real, np.maximum(half_step, 2 * depth * is_broad), 10 if is_broad else 2)
        field, energy = self._point(ties, stencil.nodes)
        points = np.arange(len(field)).reshape(len(ties), -1)
        padded = np.minimum(np.arange(-(-len(field) // _BATCH) * _BATCH), len(field) - 1)
        response = solver.respond(field[padded], energy[padded])
        targets = [self._target(tie) for tie in ties]
        values = sum(
            target.of(solver, response, energy[padded])
            * np.repeat([target == own for own in targets], stencil.size)[padded]
            for target in dict.fromkeys(targets)
        )
        # The value and slope are linear in the stencil's values, so that one product carries all the derivatives.
        unit = np.eye(len(padded))[points].transpose(2, 0, 1)
        value, slope = (part.T for part in stencil.taylor(unit, position)[:2])
        change = (value / (slope @ untraced(values))[:, None]) @ values
        return position - change, untraced(response.levels_below)[points].mean(axis=1)

    def converge(self, solver: Solver, ties: list[Tie], guess: Array) -> tuple[Array, Array]:
        """Newton's method from a guess. Returns the positions, and which ended on their own level."""
        xp = namespace(guess, solver.radial)
        half_step, level = (np.array([getattr(tie, name) for tie in ties]) for name in ("half_step", "level"))
        low, high = np.array([(0, 1.4 * tie.measured) if tie.in_kappa else self.fields for tie in ties]).T

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            start = xp.clip(state[0].real, low, high) + 1j * state[0].imag
            position, found = self.newton_step(solver, ties, start)
            return position, abs(position - start) < 0.5 * half_step, found

        position, settled, found = iterate(step, (guess,), 8, lambda state: state[1].all())
        # An uncounted level is known only by not having strayed from where it was expected.
        stayed = abs(position - guess) < 2500 * half_step
        return position, settled & xp.where(np.isnan(level), stayed, abs(found - np.nan_to_num(level)) < 0.25)

    def follow(self, shifts: Mapping[str, Array], ties: list[Tie], guess: np.ndarray) -> list[Tie] | None:
        """The ties at other parameters, or None if a level is lost."""
        if not ties:
            return []
        solver = self.solver(shifts)
        positions, found = self.converge(solver, ties, guess)
        positions = np.where([tie.position.imag == 0 for tie in ties], positions.real, positions)
        moved = []
        for tie, position, is_found, expected in zip(ties, positions, found, guess, strict=True):
            if is_found:
                moved.append(dataclasses.replace(tie, position=position))
                continue
            reach = tie.measured if tie.in_kappa else self.window * (1 if np.isnan(tie.level) else _ROAMING)
            if (searched := self._nearest(solver, tie, expected.real, reach, any_level=False)) is None:
                return None
            moved.append(searched)
        return moved
