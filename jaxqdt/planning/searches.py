"""Root searches in field and in energy."""

from typing import NamedTuple

import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.errors import CalculationError
from jaxqdt.matching.elimination import Response
from jaxqdt.planning.layout import Range
from jaxqdt.planning.roots import Root, Samples, find_roots
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, namespace, untraced
from jaxqdt.support.inputs import as_known

FIELD_TOLERANCE = 1e-6  # gauss, before polishing
WIDEST_LOSS_G = 20.0  # a resonance that decays more broadly than this is not listed


def search_solver(system: System, settings: Settings | None, fields: Range, energies: Range) -> Solver:
    """A solver with no derivatives attached and the short range tabulated."""
    for value in system.params.values():
        as_known(value, "a parameter")
    solver = Solver(untraced(system), settings or Settings(), fields, energies)
    solver.tabulate_short_range(200)
    return solver


def with_derivatives(solver: Solver, system: System, *inputs: Array) -> Solver:
    """The solver to polish roots with: the search's own, unless something is being differentiated."""
    if namespace(system, inputs) is np:
        return solver
    return Solver(system, solver.settings, solver.fields, solver.energies)


class Target(NamedTuple):
    """What vanishes: the response's denominator, or with a length, the mismatch of the scattering length to it."""

    length: Array | None = None
    lossy: bool = False

    def of(self, solver: Solver, response: Response, energy: Array) -> Array:
        if self.length is None:
            return response.denominator
        power = 2 * solver.structure.l[solver.structure.entrance] + 1
        amplitude = response.amplitudes[:, solver.structure.entrance] / solver.wavenumber(energy) ** power
        mismatch = amplitude + self.length * response.denominator
        return (mismatch * response.denominator.conj() if self.lossy else mismatch).real + 0j


def sample(solver: Solver, target: Target, field: np.ndarray, energy: np.ndarray) -> Samples:
    response = solver.respond(field, energy)
    if not response.resolved.all():
        raise CalculationError("the grid is too coarse for this search. Ask for a finer accuracy.")
    values = target.of(solver, response, energy)
    if target.length is None:
        return Samples(values, solver.is_lossless(field, energy), response.levels_below)
    return Samples(values, np.ones(len(field), bool), None)


def roots_in_field(solver: Solver, target: Target, ranges: Array, energies: Array) -> list[Root]:
    """One search for each range of fields (search, 2), at that search's energy."""
    ranges, energies = np.atleast_2d(ranges), np.atleast_1d(energies)
    return find_roots(lambda i, x: sample(solver, target, x, energies[i]), ranges, FIELD_TOLERANCE, WIDEST_LOSS_G / 2)


def roots_in_kappa(solver: Solver, fields: np.ndarray, depth: float) -> list[Root]:
    """One search for each field, in kappa = sqrt(-2 mu E), which is the smooth variable at threshold."""
    mass = solver.structure.mass
    ranges = np.tile([0, np.sqrt(2 * mass * depth)], (len(fields), 1))
    scale = solver.survey.length_scale
    return find_roots(
        lambda i, x: sample(solver, Target(), fields[i], -(x**2) / (2 * mass)), ranges, 1e-8 / scale, 0.1 / scale
    )
