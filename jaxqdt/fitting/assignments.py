"""One measurement as a root along a line."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxqdt.files.measurements import Measurement
from jaxqdt.roots.conditions import WantedLength
from jaxqdt.roots.controls import Control, FieldControl, KappaControl, field_scale
from jaxqdt.roots.newton_step import POLE, TANGENT, ZERO
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import System

# Newton's method ends with a step this short, in units of the field's scale or of kappa. Its error is the square of
# that step over some ten scales, or over kappa.
_FIELD_TOLERANCE = 5e-3
_TANGENT_TOLERANCE = 2e-4  # tan(delta) bends over the width of a resonance
_KAPPA_TOLERANCE = 2e-4
_LEASH, _KAPPA_LEASH = 0.5, 0.025
_DEEPEST = 1.4  # times the measured kappa, which is twice the energy
_ROUNDING_MHZ = 1e-9


@dataclasses.dataclass(frozen=True)
class Assignment:
    row: int
    goal: int
    in_kappa: bool
    measured: float  # along the line
    across: float  # the energy, or if in_kappa the field
    mass: float
    limits: Range
    tolerance: float
    leash: float  # how far a level that is not counted may lie from where it was expected
    is_counted: bool  # whether levels can be counted here, which needs that nothing decays
    position: complex = 0j
    level: float = np.nan  # how many lie below, or NaN if that is not known
    slope: float = 0.0  # dE/dB of a binding row's level
    jacobian: Any = None  # of the position, in the parameters that move

    @property
    def miss(self) -> float:
        return self.position.real - self.measured

    @property
    def wanted(self) -> WantedLength | None:
        return None if self.goal == POLE else WantedLength(0.0, self.goal == TANGENT)

    def control(self, solver: Solver) -> Control:
        return (
            KappaControl.on(solver, np.array([self.across])) if self.in_kappa else FieldControl.on(solver, self.across)
        )

    def on_root(self, position: complex, jacobian: np.ndarray, across: float, level: float) -> Self:
        if self.in_kappa:
            slope = -position.real / self.mass * across
        else:
            slope = 1 / across if self.across < 0 and across else 0.0
        return dataclasses.replace(
            self,
            position=complex(position.real if self.is_counted else position),
            level=float(level) if self.is_counted else np.nan,
            slope=float(slope),
            jacobian=jacobian,
        )

    def turned_to_kappa(self) -> Self:
        kappa = float(np.sqrt(-2 * self.mass * self.across))
        return dataclasses.replace(
            self,
            in_kappa=True,
            measured=kappa,
            across=self.measured,
            limits=(_KAPPA_TOLERANCE * kappa, _DEEPEST * kappa),
            tolerance=_KAPPA_TOLERANCE * kappa,
            leash=_KAPPA_LEASH * kappa,
        )


def first_assignment(number: int, row: Measurement, system: System, energy: float, fields: Range) -> Assignment:
    """A row's line before its root is known. It is in field, unless a level's row has no use for the field."""
    thresholds = np.asarray(system.thresholds_MHz(np.array([row.field_G, *fields])))
    others = np.delete(thresholds[0], system.entrance)
    is_lossy = bool((others < energy / MHZ - _ROUNDING_MHZ).any())
    goal = POLE if row.kind != "zero" else TANGENT if is_lossy else ZERO
    scale, mass = field_scale(system, fields), system.hamiltonian.mass
    tolerance = scale * (_TANGENT_TOLERANCE if goal == TANGENT else _FIELD_TOLERANCE)
    in_field = Assignment(
        number, goal, False, row.field_G, energy, mass, fields, tolerance, scale * _LEASH, not is_lossy
    )
    ignores_field = np.ptp(thresholds, axis=0).max() < _ROUNDING_MHZ
    return in_field.turned_to_kappa() if energy < 0 and ignores_field else in_field


def column(assignments: Sequence[Assignment], name: str) -> np.ndarray:
    return np.array([getattr(assignment, name) for assignment in assignments])


def line_points(assignments: Sequence[Assignment], x: AnyArray, aside: AnyArray = 0.0) -> tuple[AnyArray, AnyArray]:
    """Fields and energies at positions (..., row) along the lines, or on lines this far to the side."""
    xp, in_kappa, across = namespace(x), column(assignments, "in_kappa"), column(assignments, "across") + aside
    return xp.where(in_kappa, across, x), xp.where(in_kappa, -(x**2) / (2 * column(assignments, "mass")), across)
