"""The charts from which thermal averages are taken at known fields."""

from collections.abc import Iterator

import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.planning.charts import Span, field_nodes, make_chart
from jaxqdt.running.charts import Chart, fill
from jaxqdt.running.layout import Range
from jaxqdt.running.parts import Parts
from jaxqdt.running.solver import Solver
from jaxqdt.support.units import MICROKELVIN

HIGHEST, LOWEST = 40.0, 1e-7  # of E / kT
THERMAL_DOUBT = 1.0  # times the accuracy
COLDEST = 1e-5 * MICROKELVIN
_FAIR = 100.0  # times that doubt: a field that its shared chart serves worse gets a chart of its own


def thermal_energies(system: System, temperatures: Range) -> Range:
    """An s wave is followed down to threshold."""
    is_s_wave = system.structure.l[system.entrance] == 0 and not system.structure.spin_spin
    return 0.0 if is_s_wave else LOWEST * max(temperatures[0], COLDEST), HIGHEST * max(temperatures[1], COLDEST)


def thermal_charts(
    solver: Solver, field: np.ndarray, has_slope: bool
) -> Iterator[tuple[np.ndarray, Chart, Parts | None]]:
    """Charts with the values at their nodes, and the indices of the fields that each is for."""
    doubt, energy = THERMAL_DOUBT * solver.settings.accuracy, Span(*solver.layout.energies)
    left = np.arange(len(field))
    if len(field) > field_nodes(solver, Span.of(field), energy) and np.ptp(field) > 0:
        chart, values = make_chart(solver, Span(field.min(), field.max()), energy, doubt)
        series = fill(solver, chart, values)
        is_served = (series.doubt <= _FAIR * doubt).all(axis=1)[np.searchsorted(series.fields.high, field)]
        if is_served.any():
            yield left[is_served], chart, values
        left = left[~is_served]
    for index in left:
        yield np.array([index]), *make_chart(solver, Span(field[index], field[index], None, has_slope), energy, doubt)
