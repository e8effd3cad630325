"""Any parameter of a system as the variable of a search, at one field and energy.

One radial grid serves only potentials that are much alike, so the range is cut into segments, each with its own grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxqdt._runtime.batching import side_by_side
from jaxqdt.errors import CalculationError
from jaxqdt.roots.conditions import Answer, WantedLength, answer_at
from jaxqdt.roots.controls import STENCIL, Control, Lines
from jaxqdt.roots.search import Root, Search
from jaxqdt.roots.semiclassical import adiabatic_phases
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, concatenate, namespace
from jaxqdt.support.tracing import is_hidden, is_staging, is_traced, plain, untraced
from jaxqdt.sweeps.branch_points import distinct
from jaxqdt.systems.system import System

_PHASE_OF_SCALE = 0.01  # radians, which is about what one gauss does to alkali atoms
_LARGEST_SCALE = 0.01  # of the range's largest value, for a parameter that hardly changes any phase
_PHASE_RADII = 200
_LOOKS = 5  # values in a segment at which its grid and its thresholds are checked
_THRESHOLD_LOOKS = 33  # in the whole range, for channels that open
_THRESHOLD_ROOM = 1.3  # by which a threshold's distance from the energy may exceed that of the grid's plan
_LONG_GRID = 10_000  # steps times channels
_MOST_SEGMENTS = 200
_SAME_THRESHOLD = 1e-17  # hartree


@dataclass(frozen=True, eq=False)
class ParameterControl(Control):
    """`held` is the field and the energy. The solvers give only their grids: the parameters are those of `given`."""

    name: str
    given: System
    bounds: Range
    solvers: tuple[Solver, ...]  # one for each line

    @property
    def limits(self) -> Range:
        return self.bounds

    @property
    def system(self) -> System:
        return self.given

    def of(self, lines: Lines) -> Self:
        return replace(self, solvers=tuple(self.solvers[line] for line in lines))

    def moved(self, system: System, held: Any) -> Self:
        return replace(self, given=system, held=held)

    def without_derivatives(self) -> Self:
        return self.moved(*untraced((self.given, self.held)))

    def place_and_width(self, pole: complex) -> str:
        return f"{self.name} = {pole.real:.4g} with a decay width of about {2 * abs(pole.imag):.2g}"

    def grid_fits(self, x: Float[AnyArray, "line"]) -> Bool[AnyArray, "line"]:
        fits = [self._solver_at(solver, x[line]).grid_fits for line, solver in enumerate(self.solvers)]
        return namespace(fits).stack(fits)

    def answer(self, x: Float[AnyArray, "point"], lines: Lines) -> Answer:
        sharing: dict[Solver, list[int]] = {}
        for point, line in enumerate(lines):
            sharing.setdefault(self.solvers[line], []).append(point)
        answers = concatenate([self._on_grid(solver, x[np.array(points)]) for solver, points in sharing.items()])
        back = np.concatenate(list(sharing.values())).argsort()
        return jax.tree.map(lambda leaf: leaf[back], answers)

    def _on_grid(self, solver: Solver, x: Float[AnyArray, "point"]) -> Answer:
        """Each value is a Hamiltonian of its own. Outside jit they go through the kernels that `scatter` has."""
        field, energy = (held + np.zeros(1) for held in self.held)

        def one(value: AnyArray) -> Answer:
            own = self._solver_at(solver, value)
            if own.grid.steps * own.size > _LONG_GRID:
                own.widths = (1, 1)  # filling up a chunk would cost more than compiling a kernel for one point
            return answer_at(own, field, energy)

        if is_staging() or is_hidden(x, self.given, self.held):
            return jax.tree.map(lambda leaf: leaf[:, 0], jax.lax.map(one, x))
        return concatenate(list((map if is_traced(self.given, self.held) else side_by_side)(one, plain(x))))

    def _solver_at(self, solver: Solver, value: AnyArray) -> Solver:
        return solver.with_system(self.given.replace(**{self.name: value}))

    @property
    def _counts_levels(self) -> bool:
        return super()._counts_levels and all(solver.grid.sectors is None for solver in self.solvers)

    def roots(self, searches: Sequence[Search], wanted: WantedLength | None = None) -> list[Root]:
        """Neighbouring segments overlap, since their grids place a root differently. They part where no root is."""
        roots = super().roots(searches, wanted)
        positions, cuts = np.array([root.position.real for root in roots]), [-np.inf]
        for before, after in pairwise(searches):
            choices = np.linspace(after.low, before.high, _LOOKS + 2)[1:-1]
            cuts.append(choices[np.abs(choices[:, None] - positions).min(axis=1, initial=np.inf).argmax()])
        cuts.append(np.inf)
        return [root for root in roots if cuts[root.search] <= root.position.real < cuts[root.search + 1]]

    def reaching(self, x: Float[np.ndarray, "root"], margin: AnyArray) -> list[tuple[Lines, Self]]:
        return [(np.arange(len(x)), self.serving(x))]

    def serving(self, x: Float[np.ndarray, "root"]) -> Self:
        """With a line for each value, on one of the present grids if any fits."""

        def solver_of(value: float) -> Solver:
            fitting = (solver for solver in dict.fromkeys(self.solvers) if self._solver_at(solver, value).grid_fits)
            return next(fitting, None) or self._planned_at(value, *((held, held) for held in self.held))

        return replace(self, solvers=tuple(map(solver_of, x)))

    def centred_on(self, x: Float[np.ndarray, "root"], fields: Range, energies: Range) -> Self:
        """With a line for each value, on a grid that has room around it."""
        solvers: list[Solver] = []
        centre = np.nan
        for value in x:
            twice_as_far = np.clip(2 * value - centre, *self.bounds)
            if solvers and self._solver_at(solvers[-1], twice_as_far).grid_fits:
                solvers.append(solvers[-1])
            else:
                centre = value
                solvers.append(self._planned_at(value, fields, energies))
        return replace(self, solvers=tuple(solvers), bounds=(-np.inf, np.inf))

    def _planned_at(self, value: float, fields: Range, energies: Range) -> Solver:
        return solver_for(self.given.replace(**{self.name: value}), self.solver.settings, fields, energies)


def along_parameter(
    system: System, settings: Settings, name: str, bounds: Range, field: float, energy: float
) -> tuple[ParameterControl, list[Search]]:
    """A control with a line for each segment of the range, and their searches."""
    for end in bounds:  # this refuses an unknown name or a senseless value, and takes any larger basis that one needs
        system = system.replace(**{name: end})
    family = _Family(system, name, field, energy)
    branches = family.opening_values(bounds)
    edges, solvers = family.segments(bounds, branches, settings)
    rate = max(family.phase_rate(solver, ends) for solver, ends in zip(solvers, pairwise(edges), strict=True))
    largest = _LARGEST_SCALE * max(map(abs, bounds))
    scale = _PHASE_OF_SCALE / max(rate, _PHASE_OF_SCALE / largest)
    inner, overlap = np.array(edges[1:-1]), min(STENCIL * scale, np.diff(edges).min() / 4)
    overlaps = np.where(np.isin(inner, branches), 0.0, overlap)  # no grid serves a channel that it took to be closed
    lows, highs = [bounds[0], *(inner - overlaps)], [*(inner + overlaps), bounds[1]]
    searches = [Search(low, high, branches=branches) for low, high in zip(lows, highs, strict=True)]
    return ParameterControl(solvers[0], (field, energy), scale, name, system, bounds, tuple(solvers)), searches


@dataclass(frozen=True)
class _Family:
    """The systems along the range, in plain numbers."""

    system: System
    name: str
    field: float
    energy: float

    def at(self, value: float) -> System:
        return self.system.replace(**{self.name: value})

    def excess(self, value: float) -> Float[np.ndarray, "channel"]:
        """Each threshold above the collision energy."""
        asymptote = self.system.hamiltonian.asymptote(self.at(value).params, np.array([self.field]))
        return np.asarray(asymptote.thresholds)[0].real - self.energy

    def segments(self, bounds: Range, branches: np.ndarray, settings: Settings) -> tuple[list[float], list[Solver]]:
        """The edges of the segments and a solver for each. One that no grid serves is cut, if possible at a branch."""
        edges, solvers, ends = [bounds[0]], list[Solver](), [bounds[1]]
        while ends:
            low, high = edges[-1], ends[-1]
            if solver := self._serving(np.linspace(low, high, _LOOKS), settings):
                edges.append(ends.pop())
                solvers.append(solver)
            elif len(edges) + len(ends) > _MOST_SEGMENTS:
                raise CalculationError(
                    f"the potential changes too much near {self.name} = {low:g} for {_MOST_SEGMENTS} grids to "
                    "follow it. Narrow the range, or keep it away from that value."
                )
            else:
                inside = branches[(branches > low) & (branches < high)]
                ends.append(inside[len(inside) // 2] if inside.size else (low + high) / 2)
        return edges, solvers

    def _serving(self, values: Float[np.ndarray, "value"], settings: Settings) -> Solver | None:
        """It is made for the middle value, or else for one whose thresholds ask as much as those of all the others."""
        excess = np.array([self.excess(value) for value in values])
        demands = np.maximum([excess.max(axis=1), -excess.min(axis=1)], _SAME_THRESHOLD)
        suffices = (_THRESHOLD_ROOM * demands >= demands.max(axis=1, keepdims=True)).all(axis=0)
        if not suffices.any():
            return None
        planned = min(values[suffices], key=lambda value: abs(value - values.mean()))
        field, energy = np.array([self.field]), np.array([self.energy])
        solver = solver_for(self.at(planned), settings, (self.field, self.field), (self.energy, self.energy))
        sectors, others = solver.grid.sectors, (solver.with_system(self.at(value)) for value in values)

        def is_served(other: Solver) -> bool:
            point = jax.tree.map(lambda leaf: leaf[0], other.points(field, energy))
            return bool(other.grid_fits and (sectors is None or sectors.serve(other.channels, point)))

        return solver if all(map(is_served, others)) else None

    def phase_rate(self, solver: Solver, ends: Range) -> float:
        """The fastest change, per unit of the parameter, of the semiclassical phase of any adiabatic curve."""
        r = np.geomspace(solver.radii.r_min, solver.radii.r_max, _PHASE_RADII)
        low, high = (adiabatic_phases(solver.with_system(self.at(end)), self.field, self.energy, r) for end in ends)
        return float(np.abs(high - low).max() / (ends[1] - ends[0]))

    def opening_values(self, bounds: Range) -> np.ndarray:
        """Where a channel opens, which gives D a branch point."""
        if not self.system.hamiltonian.has_moving_thresholds:
            return np.zeros(0)
        from scipy.optimize import brentq

        values = np.linspace(*bounds, _THRESHOLD_LOOKS)
        excess = np.array([self.excess(value) for value in values])
        excess[:, np.ptp(excess, axis=0) < _SAME_THRESHOLD] = 1.0
        excess[np.abs(excess) < _SAME_THRESHOLD] = 0.0
        crossings = [
            brentq(lambda value, j=channel: self.excess(value)[j], *values[i : i + 2], xtol=1e-15 * np.ptp(values))
            for i, channel in np.argwhere(excess[:-1] * excess[1:] < 0)
        ]
        return distinct(np.append(crossings, values[(excess == 0).any(axis=1)]))
