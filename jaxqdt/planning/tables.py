"""Choosing the fields and energies at which the short range is propagated."""

import numpy as np

from jaxqdt.running.layout import Range
from jaxqdt.running.solver import Solver
from jaxqdt.support.interpolation import Axis
from jaxqdt.support.units import MHZ

_SLOPE_MARGIN_G, _SLOPE_MARGIN = 1.0, 0.01  # added to the fields, and to the energies relatively, for a derivative
_MOST_NODES = 100
_NEAR_MISS, _WORST = 30.0, 0.05  # a miss by this factor is not worth a second try, up to this share of the accuracy
# Times the accuracy: the error aimed at, which a resonance magnifies. By the number of channels, since each
# node of a large basis is costly.
_TOLERANCES = {8: 3e-6, 16: 1e-4, np.inf: 2e-2}
_NEAREST_POLE = 0.65  # of the short range, in units of the kinetic energy at r_m


def tabulated(solver: Solver, most_propagations: float, slopes: tuple[bool, bool] = (False, False)) -> Solver:
    """The solver with its short range interpolated, if that takes no more propagations than given.

    `slopes` says whether derivatives in field and in energy are wanted, for which the table needs some width.
    """
    layout = solver.layout
    if not (solver.is_mqdt and layout.settings.fast) or layout.table_axes:
        return solver
    margins = (_SLOPE_MARGIN_G * slopes[0], max(MHZ, _SLOPE_MARGIN * layout.energies[1]) * slopes[1])
    ranges = [(low - m, high + m) for (low, high), m in zip((layout.fields, layout.energies), margins, strict=True)]
    tolerance = layout.settings.accuracy * next(share for most, share in _TOLERANCES.items() if solver.size <= most)
    sizes = first_guess(solver, ranges, tolerance)
    while np.prod(sizes) <= most_propagations and max(sizes) <= _MOST_NODES:
        trial = solver.with_layout(table_axes=(Axis(*ranges[0], sizes[0]), Axis(*ranges[1], sizes[1])))
        assert trial.table is not None
        if (errors := trial.table.errors).max() <= min(_NEAR_MISS * tolerance, _WORST * layout.settings.accuracy):
            return trial
        sizes = [size if error <= tolerance else size + size // 2 for size, error in zip(sizes, errors, strict=True)]
        if not np.isfinite(errors).all():
            break
    return solver


def first_guess(solver: Solver, ranges: list[Range], tolerance: float) -> list[int]:
    """The short range changes appreciably over the kinetic energy that it has at r_m."""
    kappa2 = solver.points(np.array(ranges[0]), np.zeros(2)).kappa2
    spans = np.abs(kappa2[1] - kappa2[0]).max(), 2 * solver.structure.mass * np.ptp(ranges[1])
    sizes = []
    for span, (low, high) in zip(spans, ranges, strict=True):
        convergence = np.arcsinh(_NEAREST_POLE * solver.mesh.wavenumber_at_match**2 / max(span, 1e-100))
        # A spare node costs less than a second try.
        sizes.append(1 + int(np.ceil(-1.15 * np.log(tolerance) / max(convergence, 1e-3))) if low < high else 1)
    return sizes
