"""Choosing the fields and energies at which the short range is propagated."""

import numpy as np

from jaxqdt.interpolation.adaptive import Cell, refine
from jaxqdt.interpolation.axis import Axis
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.matching.mqdt import InnerSolution
from jaxqdt.solver.solver import Solver
from jaxqdt.support.units import MHZ

MOST_PROPAGATIONS = 200  # for a table that is to serve any number of points
_SLOPE_MARGIN_G, _SLOPE_MARGIN = 1.0, 0.01  # added to the fields, and to the energies relatively, for a derivative
_MOST_NODES = 100
_NEAR_MISS, _WORST = 30.0, 0.05  # a miss by this factor is not worth a second round, up to this share of the accuracy
# Times the accuracy: the error aimed at, which a resonance magnifies. By the number of channels, since each
# node of a large basis is costly.
_TOLERANCES = {8: 3e-6, 16: 1e-4, np.inf: 2e-2}
# The short range has poles at about this imaginary energy, in units of the kinetic energy at r_m over sqrt(k r_m).
_NEAREST_POLE = 1.0
_NEARLY_TURNING, _CLOSER = 0.85, 0.7  # a threshold at this share of that energy brings them closer by this factor
_LEAST_PHASE = 4.0  # k r_m, below which that estimate no longer holds
_SLOWEST = 1e-3  # e-folds a node; it only keeps a hopeless guess finite
_BEND_SAVES = 2.5  # nodes that a bent axis must save, since it also brings the poles at its far end closer
_BEND_SIZE = 3e-3  # the share of the short range that feels the branch point of a threshold


def tabulated(
    solver: Solver, most_propagations: float, slopes: tuple[bool, bool] = (False, False), spare_G: float = 0.0
) -> Solver:
    """The solver with its short range interpolated, if that takes no more propagations than given.

    `slopes` says whether derivatives in field and in energy are wanted, for which the table needs some width.
    `spare_G` widens it at both ends of the fields.
    """
    domain = solver.domain
    if not (solver.is_mqdt and domain.settings.fast) or domain.table_axes:
        return solver
    margins = (_SLOPE_MARGIN_G * slopes[0] + spare_G, max(MHZ, _SLOPE_MARGIN * domain.energies[1]) * slopes[1])
    ranges = [(low - m, high + m) for (low, high), m in zip((domain.fields, domain.energies), margins, strict=True)]
    tolerance = domain.settings.accuracy * next(share for most, share in _TOLERANCES.items() if solver.size <= most)

    def affordable(cell: Cell) -> list[Cell]:
        sizes = [axis.size for axis in cell]
        return [cell] if np.prod(sizes) <= most_propagations and max(sizes) <= _MOST_NODES else []

    def improved(sampled: dict[Cell, InnerSolution]) -> list[Cell]:
        """No cell at all if it cannot converge."""
        ((cell, values),) = sampled.items()
        errors = solver.table_of((cell[0], cell[1]), values).errors
        if errors.max() <= min(_NEAR_MISS * tolerance, _WORST * domain.settings.accuracy):
            return [cell]
        more = [(error > tolerance) * max(1, axis.size // 3) for axis, error in zip(cell, errors, strict=True)]
        return affordable(tuple(map(Axis.grown, cell, map(int, more)))) if np.isfinite(errors).all() else []

    first = affordable(first_guess(solver, ranges, tolerance))
    sampled = refine(lambda nodes: solver.propagate_for_table(*nodes.coordinates.T), first, improved)
    for (fields, energies), values in sampled.items():
        solver = solver.with_domain(table_axes=(fields, energies))
        solver.table = solver.table_of((fields, energies), values)
    return solver


def first_guess(solver: Solver, ranges: list[Range], tolerance: float) -> tuple[Axis, Axis]:
    """The axes of field and energy. The field takes the coordinate that needs the fewest nodes."""
    kappa2, k = solver.points(np.array(ranges[0]), np.zeros(2)).kappa2, solver.grid.wavenumber_at_match
    pole_k2 = _NEAREST_POLE * k**2 / np.sqrt(max(k * solver.radii.r_match, _LEAST_PHASE))
    if kappa2.max() > _NEARLY_TURNING * k**2:
        pole_k2 *= _CLOSER

    def sized(axis: Axis, span_k2: float, bends: tuple[complex, ...] = ()) -> Axis:
        if axis.low == axis.high:
            return axis
        pole = complex((axis.low + axis.high) / 2, (axis.high - axis.low) * pole_k2 / max(span_k2, 1e-100))
        limits = [(pole, 1.0), *((bend, _BEND_SIZE) for bend in bends)]
        terms = max(np.log(size / tolerance) / max(axis.convergence(place), _SLOWEST) for place, size in limits)
        return axis._replace(size=1 + int(np.ceil(terms)))  # a spare node costs less than a second round

    bends, field_span = solver.hamiltonian.bends, np.abs(kappa2[1] - kappa2[0]).max()
    fields = [sized(Axis(*ranges[0], 1, bend), field_span, bends) for bend in (None, *bends)]
    energies = sized(Axis(*ranges[1], 1), 2 * solver.hamiltonian.mass * np.ptp(ranges[1]))
    return min(fields, key=lambda axis: axis.size + _BEND_SAVES * (axis.bend is not None)), energies
