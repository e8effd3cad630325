"""Finding the levels below threshold at any fields of a range, from one interpolant or one table of the short range."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxqdt.roots.conditions import WantedLength, energy_below
from jaxqdt.roots.controls import STENCIL, KappaControl, Lines
from jaxqdt.roots.found import DETUNING, FoundLevels, StateDomain
from jaxqdt.roots.labels import domain_for_states, level_labels
from jaxqdt.roots.search import Root, Samples, Search, stencils_for
from jaxqdt.roots.stencils import Function, Stencils
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import MOST_PROPAGATIONS, tabulated
from jaxqdt.sweeps.branch_points import gaps, lattice
from jaxqdt.sweeps.interpolant import Series, fill
from jaxqdt.sweeps.reading import read_points
from jaxqdt.sweeps.refinement import NODES, Span, make_interpolant
from jaxqdt.systems.system import System

INTERPOLANT_ERROR = 10.0  # times the accuracy; kappa is then good to the accuracy, over the range of the potential
BROADEST = 1.0  # times the control's scale: the imaginary part of kappa up to which a root is a level
_BROADEST_SHARE = 0.1  # with absorption, the same as a share of kappa: a width of 0.4 times the binding energy
_SCALE_OF_KAPPA = 0.01  # the scale of a level that lies far inside the range of an r^-3 tail
# Fields times channels squared. Below this, counting the levels at each field is quick enough.
_INTERPOLANT_PAYS = 20_000


def level_solver(system: System, settings: Settings, fields: Range, depth: float) -> Solver:
    return tabulated(solver_for(system, settings, fields, (-depth, 0.0)), MOST_PROPAGATIONS)


class Guesses(NamedTuple):
    """Levels that are yet to be polished, deepest first at each field."""

    rows: np.ndarray  # the index of each level's field
    stencils: Stencils
    kappa: np.ndarray


@dataclass(frozen=True, eq=False)
class _InterpolatedKappa(KappaControl):
    """D is read from an interpolant over field and kappa, which all the fields share."""

    series: Series

    def parts(self, x: np.ndarray, lines: Lines) -> np.ndarray:
        coordinate = self.series.scale.coordinate(energy_below(self.solver, x))
        return read_points(self.series, self.held[lines], coordinate)[None, :, 1]

    def samples(self, x: np.ndarray, lines: Lines, wanted: WantedLength | None) -> Samples:
        is_lossless = self.solver.is_lossless(self.held, energy_below(self.solver, 0 * self.held))
        return Samples(self.parts(x, lines)[0], is_lossless[lines], None)


class LevelSearch:
    """Finds the levels at any fields within the range of those that it was made for."""

    rim = 0.0  # the solver's zero of energy, above the threshold of the free atoms
    stencil = STENCIL

    def __init__(self, solver: Solver, depth: float, series: Series | None = None) -> None:
        self.solver, self.depth, self.series = solver, depth, series

    @classmethod
    def at(cls, solver: Solver, fields: np.ndarray, depth: float) -> "LevelSearch":
        return cls(solver, depth, _interpolant_of(solver, fields, depth))

    @property
    def window(self) -> Range:
        """The energies that are searched, from the threshold of the free atoms."""
        return -self.depth, 0.0

    def control(self, fields: np.ndarray) -> KappaControl:
        exact = KappaControl.on(self.solver, fields)
        return exact if self.series is None else _InterpolatedKappa(self.solver, fields, exact.scale, self.series)

    def guesses(self, fields: np.ndarray) -> Guesses | None:
        control = self.control(fields)
        if self.series is None:
            searches = self.searches(control)
        else:
            top, bottom = self.kappa_at(np.array(self.window[::-1]))
            edges = self.series.scale.k_unit * np.sinh(np.unique(self.series.energies.low)[1:])
            searches = [Search(top, bottom, [top, *edges, bottom])] * len(fields)
        roots = self.levels_among(control.roots(searches), control.scale)
        return self._with_stencils(roots, fields, control.scale)

    def kappa_at(self, energy: np.ndarray | float) -> np.ndarray:
        return np.sqrt(2 * self.solver.hamiltonian.mass * (self.rim - energy))

    def searches(self, control: KappaControl) -> list[Search]:
        return control.searches(self.depth)

    def levels_among(self, roots: list[Root], scale: float) -> list[Root]:
        share = _BROADEST_SHARE * self.solver.hamiltonian.is_lossy
        return [root for root in roots if abs(root.position.imag) <= max(BROADEST * scale, share * root.position.real)]

    def _with_stencils(self, roots: list[Root], fields: np.ndarray, scale: float) -> Guesses | None:
        if not roots:
            return None
        roots = sorted(_without_echoes(self.solver, roots, fields), key=lambda root: (root.search, -root.position.real))
        deepest, kappa = float(self.kappa_at(-self.depth)), np.array([root.position.real for root in roots])
        half_width = self.stencil * np.maximum(scale, _SCALE_OF_KAPPA * kappa * self.solver.grid.has_strong_tail)
        return Guesses(np.array([root.search for root in roots]), *stencils_for(roots, half_width, (0.0, deepest)))

    def condition(self, fields: np.ndarray) -> Function:
        """The function of kappa that vanishes at a level, for roots that have these fields."""
        return self.control(fields).parts

    def interpolation_error(self, fields: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """What must be added to the condition at these points to make it exact."""
        if self.series is None:
            return np.zeros(len(fields))
        lines = np.arange(len(fields))
        return (KappaControl.on(self.solver, fields).parts(kappa, lines) - self.condition(fields)(kappa, lines))[0]

    def find(self, fields: np.ndarray, guesses: Guesses | None = None) -> FoundLevels | None:
        if (guesses := guesses or self.guesses(fields)) is None:
            return None
        solver, (rows, stencils, guess) = self.solver, guesses
        condition, error = self.condition(fields[rows]), self.interpolation_error(fields[rows], guess.real)
        kappa = stencils.polish(lambda kappa, owner: condition(kappa, owner) + error[owner], guess).position
        kappa = np.where(guess.imag == 0, kappa.real, kappa)

        field, energy = fields[rows], energy_below(solver, kappa * (1 + DETUNING)).real
        state_domain = self.state_domain(len(rows), (field.min(), field.max()), (energy.min(), energy.max()))
        states = state_domain.states(solver, field, energy)
        labels = self.labels(field, energy, states.norms)
        return FoundLevels(solver, rows, stencils, kappa, state_domain, states, labels)

    def state_domain(self, count: int, fields: Range, energies: Range) -> StateDomain:
        return domain_for_states(self.solver, count, fields, energies)

    def labels(self, field: np.ndarray, energy: np.ndarray, norms: np.ndarray) -> tuple[str, ...]:
        return level_labels(self.solver, field, energy, norms)


def _without_echoes(solver: Solver, roots: list[Root], fields: np.ndarray) -> list[Root]:
    """A level just under a lower channel's threshold is seen from above it too, as a complex root with no decay."""
    rows, kappa = np.array([root.search for root in roots]), np.array([root.position for root in roots])
    suspects = np.flatnonzero(kappa.imag != 0)
    if suspects.size:
        suspects = suspects[solver.is_lossless(fields[rows[suspects]], energy_below(solver, kappa[suspects].real))]
    is_real = kappa.imag == 0
    echoes = {i for i in suspects if (abs(kappa[is_real & (rows == rows[i])] - kappa[i]) < 10 * roots[i].reach).any()}
    return [root for i, root in enumerate(roots) if i not in echoes]


def _interpolant_of(solver: Solver, fields: np.ndarray, depth: float) -> Series | None:
    """Many fields of a large basis share one interpolant, if no channel lies below the entrance within the depth."""
    span, thresholds = Span.of(fields), gaps(solver, fields)
    pieces = len(lattice(solver.hamiltonian, span.range)) - 1
    pays = len(fields) * solver.size**2 > _INTERPOLANT_PAYS and len(fields) > max(NODES[0] * (pieces - 1), NODES[0] / 2)
    if not (pays and solver.settings.fast) or ((thresholds < -1e-17) & (thresholds > -depth)).any():
        return None
    error = INTERPOLANT_ERROR * solver.settings.accuracy
    series = fill(solver, *make_interpolant(solver, Span(*span.range), Span(-depth, 0.0), error))
    return series if (series.relative_error <= error).all() else None
