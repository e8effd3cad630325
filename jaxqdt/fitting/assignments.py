"""One measurement as a root along a line."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxqdt.files.measurements import Measurement
from jaxqdt.roots.newton_step import POLE, TANGENT, ZERO
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import System

# Newton's method ends with a step this short. Its error is the square of that over some ten gauss, or over kappa.
_TOLERANCE_G = 5e-3
_TANGENT_TOLERANCE_G = 2e-4  # tan(delta) bends over the width of a resonance
_KAPPA_TOLERANCE = 2e-4
_LEASH_G, _KAPPA_LEASH = 0.5, 0.025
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
    """A row's line in field, before its root is known."""
    others = np.delete(np.asarray(system.thresholds_MHz(row.field_G)), system.entrance)
    is_lossy = bool((others < energy / MHZ - _ROUNDING_MHZ).any())
    goal = POLE if row.kind != "zero" else TANGENT if is_lossy else ZERO
    tolerance = _TANGENT_TOLERANCE_G if goal == TANGENT else _TOLERANCE_G
    return Assignment(
        number, goal, False, row.field_G, energy, system.hamiltonian.mass, fields, tolerance, _LEASH_G, not is_lossy
    )


def column(assignments: Sequence[Assignment], name: str) -> np.ndarray:
    return np.array([getattr(assignment, name) for assignment in assignments])


def line_points(assignments: Sequence[Assignment], x: Array, aside: Array = 0.0) -> tuple[Array, Array]:
    """Fields and energies at positions (..., tie) along the lines, or on lines this far to the side."""
    xp, in_kappa, across = namespace(x), column(assignments, "in_kappa"), column(assignments, "across") + aside
    return xp.where(in_kappa, across, x), xp.where(in_kappa, -(x**2) / (2 * column(assignments, "mass")), across)
