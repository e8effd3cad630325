"""What planning hands over of the resonances and levels that it has found. These hold plain numbers only."""

from dataclasses import dataclass

import numpy as np

from jaxqdt.interpolation.axis import Axis
from jaxqdt.roots.conditions import energy_below
from jaxqdt.roots.controls import Control
from jaxqdt.roots.poles import Poles
from jaxqdt.roots.states import States, states_at
from jaxqdt.roots.stencils import Stencils
from jaxqdt.roots.zeros import Zeros
from jaxqdt.solver.grid.radial_grid import Domain
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray

# These keep the inverse iteration for a level's wave, and its derivative, off the singularity.
DETUNING_OF_POLE = 1e-7  # for a resonance, as a share of the control's scale
DETUNING = 1e-9  # for a bound level, as a share of its kappa


@dataclass(frozen=True, eq=False)
class StateDomain:
    domain: Domain
    inner_axes: tuple[Axis, Axis] | None

    def solver(self, matcher: Solver) -> Solver:
        """For the matcher's parameters. The two have one grid inside r_m, and so share its table."""
        solver = Solver(self.domain, matcher.system)
        if self.domain.grid.sectors is not None:
            solver.table = matcher.table
        return solver

    def for_moved(self) -> "StateDomain":
        """For levels that may have left the range of the interpolation, or whose slopes across it are wanted."""
        return StateDomain(self.domain, None)

    def states(self, matcher: Solver, field: AnyArray, energy: AnyArray) -> States:
        return states_at(self.solver(matcher), field, energy, self.inner_axes)


@dataclass(frozen=True, eq=False)
class FoundPoles:
    control: Control  # it has a line for each pole, and covers every stencil
    energy: float
    stencils: Stencils
    reach: np.ndarray  # to either side of each pole, over which N and D are smooth
    poles: Poles
    zeros: Zeros

    @property
    def solver(self) -> Solver:
        return self.control.solver


@dataclass(frozen=True, eq=False)
class FoundResonances(FoundPoles):
    """Poles in field, each with the level that causes it."""

    state_domain: StateDomain
    states: States
    labels: tuple[str, ...]
    listed: np.ndarray  # the poles inside the range that was asked for. The others only lend their wings.


@dataclass(frozen=True, eq=False)
class FoundLevels:
    """One entry for each level at each field, deepest first."""

    solver: Solver
    rows: np.ndarray  # the index of each level's field
    stencils: Stencils
    kappa: np.ndarray
    state_domain: StateDomain
    states: States
    labels: tuple[str, ...]


def level_energy(solver: Solver, energy: AnyArray) -> AnyArray:
    """At threshold, a level behind a centrifugal barrier has a norm in the entrance too. Just below, it is counted."""
    return energy + energy_below(solver, 0.0) * (solver.hamiltonian.l[solver.hamiltonian.entrance] > 0)
