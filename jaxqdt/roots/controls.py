"""The variable that a search runs along, with everything else held.

A control turns values x of its variable into answers of a solver, and states the variable's natural scale. Every
tolerance of the search and of the follower is a multiple of that scale, so one code serves the field, kappa and any
parameter. A control may stand for several lines at once, such as kappa at each of many fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxqdt.errors import CalculationError
from jaxqdt.roots.conditions import Answer, WantedLength, answer_at, energy_below
from jaxqdt.roots.search import Root, Samples, Search, find_roots, stencils_for
from jaxqdt.roots.stencils import Function, Stencils
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for, widened
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import MOST_PROPAGATIONS, tabulated
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.limits import MAX_FIELD_G
from jaxqdt.support.tracing import untraced
from jaxqdt.support.units import MHZ
from jaxqdt.sweeps.branch_points import FAN_G, distinct, exit_channels, gaps, lattice, opening_fields
from jaxqdt.sweeps.reflection_solver import Purpose, kinks_between, with_reflection_table, without_interpolation
from jaxqdt.systems.system import System

# In units of a control's scale.
STENCIL = 0.02  # half the width of a narrow root's stencil
TOLERANCE = 1e-3  # of a root before it is polished
_SPARE = 20.0  # by which a table of the short range may be wider than the range of fields

_SPARE_SHARE = 0.05  # the same limit, as a share of that range
_STEEPEST_ATOMS = 6 * MHZ  # per gauss: two alkali atoms' thresholds part by at most four Bohr magnetons
_KAPPA_SCALE = 0.1  # over the range of the potential
_SAMPLED_FIELDS = 33
_SAME_THRESHOLD = 1e-17  # hartree

Lines = Int[np.ndarray, "point"]


@dataclass(frozen=True, eq=False)
class Control:
    """D changes by about a hundredth over `scale`, so that a few nodes that close fix it to rounding."""

    solver: Solver
    held: Any  # the field or the energy, or both: whichever is not the variable
    scale: float

    def answer(self, x: Float[AnyArray, "point"], lines: Lines) -> Answer:
        raise NotImplementedError

    @property
    def limits(self) -> Range:
        """The values that the solver serves."""
        raise NotImplementedError

    def of(self, lines: Lines) -> Self:
        """With these lines in this order, so that each root can have its own."""
        return self

    @property
    def system(self) -> System:
        return self.solver.system

    def moved(self, system: System, held: Any) -> Self:
        """On the same grids, for other parameters or held values. They may be traced."""
        return replace(self, solver=self.solver.with_system(system), held=held)

    def without_derivatives(self) -> Self:
        return replace(self, solver=self.solver.without_derivatives(), held=untraced(self.held))

    def place_and_width(self, pole: complex) -> str:
        """For a message about a pole that is only roughly known."""
        raise NotImplementedError

    def grid_fits(self, x: Float[AnyArray, "line"]) -> Bool[AnyArray, "#line"]:
        return self.solver.grid_fits

    def parts(self, x: Float[AnyArray, "point"], lines: Lines) -> Complex[AnyArray, "part point"]:
        """D and N of the scattering length N / D."""
        answer = self.answer(x, lines)
        return answer.cleaned(answer.response.denominator, self._numerator(answer))

    def condition(self, wanted: WantedLength | None) -> Function:
        """For stencils. Its first component vanishes at a root."""
        return self.parts if wanted is None else lambda *at: wanted.mismatch(*self.parts(*at))[None]

    def roots(self, searches: Sequence[Search], wanted: WantedLength | None = None) -> list[Root]:
        """Every pole, or every place of a wanted length, with one search for each line."""
        return find_roots(lambda lines, x: self.samples(x, lines, wanted), searches, TOLERANCE * self.scale)

    def stencils(self, roots: list[Root], limits: Range | None = None) -> tuple[Stencils, Complex[np.ndarray, "root"]]:
        return stencils_for(roots, STENCIL * self.scale, limits or self.limits)

    def samples(self, x: np.ndarray, lines: Lines, wanted: WantedLength | None) -> Samples:
        response, is_lossless, _ = answer = self.answer(x, lines)
        if not response.resolved.all():
            raise CalculationError("the grid is too coarse for this search. Ask for a finer accuracy.")
        if wanted is not None:
            return wanted.samples(response, self._numerator(answer))
        levels = response.levels_below if self._counts_levels else None
        return Samples(response.denominator, is_lossless, levels, response.exit_phase)

    @property
    def _counts_levels(self) -> bool:
        return self.solver.grid.sectors is None and not self.solver.hamiltonian.is_lossy

    def _numerator(self, answer: Answer) -> Complex[AnyArray, "point"]:
        hamiltonian = self.solver.hamiltonian
        return answer.numerator(hamiltonian.entrance, hamiltonian.l[hamiltonian.entrance])

    # What the search for resonances asks besides. Only the field has ways to be quicker, or to reach farther.

    def accelerated(self, purpose: Purpose, sharing: "Control | None" = None) -> Self:
        return self

    def may_be_kinked(
        self, low: Float[np.ndarray, "root"], high: Float[np.ndarray, "root"]
    ) -> Bool[np.ndarray, "root"]:
        """Whether the acceleration may have left a kink between these values."""
        return np.zeros(len(low), bool)

    def without_kinks(self) -> Self:
        return self

    def covering(self, limits: Range) -> Self:
        """On the same grid, with these limits if it can."""
        return self

    def allowed_beside(self, x: Float[np.ndarray, "root"], margin: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The least and the greatest value at which something that belongs to x may be sought."""
        return self.limits[0] + margin, self.limits[1] - margin

    def reaching(self, x: Float[np.ndarray, "root"], margin: AnyArray) -> list[tuple[Lines, Self]]:
        """Controls that between them serve all these values, each with the indices of its own."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class KappaControl(Control):
    """kappa = sqrt(-2 mu E), which is the smooth variable at threshold. Each line is held at one field."""

    @classmethod
    def on(cls, solver: Solver, fields: Float[AnyArray, "line"]) -> Self:
        return cls(solver, fields, _KAPPA_SCALE / solver.radii.length_scale)

    def answer(self, x: Float[AnyArray, "point"], lines: Lines) -> Answer:
        return answer_at(self.solver, self.held[lines], energy_below(self.solver, x))

    @property
    def limits(self) -> Range:
        return 0.0, np.sqrt(-2 * self.solver.hamiltonian.mass * self.solver.domain.energies[0])

    def of(self, lines: Lines) -> Self:
        return replace(self, held=self.held[lines])

    def parts(self, x: Float[AnyArray, "point"], lines: Lines) -> Complex[AnyArray, "1 point"]:
        """D alone, since nothing is scattered."""
        answer = self.answer(x, lines)
        return answer.cleaned(answer.response.denominator)

    def searches(self, depth: float) -> list[Search]:
        two_mu = 2 * self.solver.hamiltonian.mass
        below = (thresholds[thresholds < -_SAME_THRESHOLD] for thresholds in gaps(self.solver, self.held))
        # With an r^-3 tail D changes on every scale of kappa, and has logarithms at the threshold itself.
        own = [0.0] * self.solver.grid.has_strong_tail
        branches = (distinct(np.append(own, np.sqrt(-two_mu * each))) for each in below)
        return [Search(0.0, np.sqrt(two_mu * depth), branches=each) for each in branches]


@dataclass(frozen=True, eq=False)
class FieldControl(Control):
    """The field in gauss, at one energy. A negative energy gives the fields at which a level is bound by it."""

    @classmethod
    def on(cls, solver: Solver, energy: AnyArray) -> Self:
        return cls(solver, energy, field_scale(solver.system, solver.domain.fields))

    def answer(self, x: Float[AnyArray, "point"], lines: Lines) -> Answer:
        return answer_at(self.solver, x, self.held + np.zeros(len(x)))

    @property
    def limits(self) -> Range:
        return self.solver.domain.fields

    def place_and_width(self, pole: complex) -> str:
        digits = max(0, round(-np.log10(self.scale)))
        return f"{pole.real:.{digits}f} G with a decay width of about {2 * abs(pole.imag):.{digits}f} G"

    def search(self, fields: Range) -> Search:
        """Of a range within the limits."""
        return Search(*fields, branches=opening_fields(self.solver, fields, [self.held]))

    def accelerated(self, purpose: Purpose, sharing: Control | None = None) -> Self:
        return replace(self, solver=with_reflection_table(self.solver, purpose, sharing.solver if sharing else None))

    def may_be_kinked(
        self, low: Float[np.ndarray, "root"], high: Float[np.ndarray, "root"]
    ) -> Bool[np.ndarray, "root"]:
        return kinks_between(self.solver, low, high)

    def without_kinks(self) -> Self:
        return replace(self, solver=without_interpolation(self.solver))

    def covering(self, limits: Range) -> Self:
        return replace(self, solver=tabulated(widened(self.solver, limits), MOST_PROPAGATIONS))

    def allowed_beside(self, x: Float[np.ndarray, "root"], margin: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Any field on this side of zero, where other channels open."""
        farthest = MAX_FIELD_G / 10
        return np.where(x < 0, -farthest, margin), np.where(x < 0, -margin, farthest)

    def serves(self, x: Float[np.ndarray, "root"], margin: AnyArray) -> Bool[np.ndarray, "root"]:
        return self.solver.serves(x - margin, self.held) & self.solver.serves(x + margin, self.held)

    def extended(self, x: Float[np.ndarray, "root"], margin: float) -> Self:
        """On a new grid, for fields that may lie far outside the limits."""
        own, (low, high) = self.solver.domain, self.limits
        reach = min(x.min() - margin, low), max(x.max() + margin, high)
        return replace(self, solver=solver_for(self.system, own.settings, reach, own.energies, own.companions))

    def reaching(self, x: Float[np.ndarray, "root"], margin: AnyArray) -> list[tuple[Lines, Self]]:
        is_served = self.serves(x, margin)
        near, far = np.flatnonzero(is_served), np.flatnonzero(~is_served)
        groups = [(near, self)] if near.size else []
        return groups + ([(far, self.extended(x[far], self.scale).accelerated("search"))] if far.size else [])


def field_scale(system: System, fields: Range) -> float:
    """One gauss, or less for thresholds that move faster than those of atoms."""
    if not system.hamiltonian.has_moving_thresholds or fields[0] == fields[1]:
        return 1.0
    field = np.linspace(*fields, _SAMPLED_FIELDS)
    thresholds = np.asarray(system.hamiltonian.asymptote(system.params, field).thresholds)
    steepest = np.abs(np.diff(thresholds, axis=0)).max() / (field[1] - field[0])
    return float(_STEEPEST_ATOMS / max(steepest, _STEEPEST_ATOMS))


def along_field(
    system: System, settings: Settings, fields: Range, energy: float, *, whole_pieces: bool = True
) -> tuple[FieldControl, list[Search]]:
    """A control and its search. Whole pieces do not depend on the range, so that what is found does not either."""
    scale = field_scale(system, fields)
    low, high = fields[0] - STENCIL * scale, fields[1] + STENCIL * scale
    # The margin stays on the range's own side of zero field, where other channels open.
    if fields[0] >= 0:
        low = max(low, 0.0)
    elif fields[1] <= 0:
        high = min(high, 0.0)
    edges = [scale * edge for edge in lattice(system.hamiltonian, (low / scale, high / scale))]
    if system.hamiltonian.has_dipolar_tail:
        edges = sorted([*edges, *(edge for edge in (-FAN_G, FAN_G) if edges[0] < edge < edges[-1])])
        edges = edges[np.searchsorted(edges, low, "right") - 1 : np.searchsorted(edges, high) + 1]
    if not whole_pieces:
        edges = [low, *edges[1:-1], high]
    solver = solver_for(system, settings, (edges[0], edges[-1]), (energy, energy))
    branches = opening_fields(solver, solver.domain.fields, [energy])
    # The stencil of a decaying pole may reach past the range, and a second table would cost as much as the first.
    can_decay = exit_channels(solver, solver.domain.fields, energy).size > 0
    spare_G = min(_SPARE * scale, _SPARE_SHARE * (edges[-1] - edges[0])) * (can_decay and whole_pieces)
    control = FieldControl(tabulated(solver, MOST_PROPAGATIONS, spare_G=spare_G), energy, scale)
    return control, [Search(low, high, edges, branches)]
