"""The interpolants from which thermal averages are taken at known fields."""

from collections.abc import Iterator

import numpy as np

from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.solver import Solver
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.sweeps.interpolant import AtNodes, Interpolant, fill
from jaxqdt.sweeps.probabilities import is_smooth_at_threshold
from jaxqdt.sweeps.refinement import Span, field_nodes, make_interpolant
from jaxqdt.systems.system import System

HIGHEST, LOWEST = 40.0, 1e-7  # of E / kT
THERMAL_ERROR = 1.0  # times the accuracy
COLDEST = 1e-5 * MICROKELVIN
_FAIR = 100.0  # times that error: a field that its shared interpolant serves worse gets an interpolant of its own


def thermal_energies(system: System, temperatures: Range) -> Range:
    """Down to threshold, where the response is smooth there."""
    lowest = 0.0 if is_smooth_at_threshold(system.hamiltonian) else LOWEST * max(temperatures[0], COLDEST)
    return lowest, HIGHEST * max(temperatures[1], COLDEST)


def thermal_interpolants(
    solver: Solver, field: np.ndarray, has_slope: bool
) -> Iterator[tuple[np.ndarray, Interpolant, AtNodes | None]]:
    """Interpolants with the values at their nodes, and the indices of the fields that each is for."""
    error, energy = THERMAL_ERROR * solver.settings.accuracy, Span(*solver.domain.energies)
    left = np.arange(len(field))
    if len(field) > field_nodes(solver, Span.of(field), energy) and np.ptp(field) > 0:
        interpolant, values = make_interpolant(solver, Span(field.min(), field.max()), energy, error)
        series = fill(solver, interpolant, values)
        is_served = (series.relative_error <= _FAIR * error).all(axis=1)[np.searchsorted(series.fields.high, field)]
        if is_served.any():
            yield left[is_served], interpolant, values
        left = left[~is_served]
    for index in left:
        yield (
            np.array([index]),
            *make_interpolant(solver, Span(field[index], field[index], None, has_slope), energy, error),
        )
