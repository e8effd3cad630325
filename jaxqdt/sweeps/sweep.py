"""The cheapest way through known fields and energies: interpolants where they pay, and propagation elsewhere."""

from collections.abc import Callable

import numpy as np

from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, concatenate, namespace, overwrite
from jaxqdt.support.tracing import is_traced
from jaxqdt.sweeps.branch_points import exit_channels, lattice
from jaxqdt.sweeps.derivative_rule import rule_serves, with_derivatives
from jaxqdt.sweeps.interpolant import fill
from jaxqdt.sweeps.probabilities import Probabilities, evaluate, is_elastic, probabilities
from jaxqdt.sweeps.reading import read, read_in_slabs
from jaxqdt.sweeps.refinement import NODES, STRIP_WIDTH, TIGHT, Span, energy_scale, make_interpolant

_INTERPOLANT_OVERHEAD = 24  # what making and reading an interpolant costs besides its nodes, in points
_MANY_LEFT = 100  # so many points of one energy, if not served, get an interpolant of their own


def propagated(solver: Solver, field: AnyArray, energy: AnyArray, exits: np.ndarray) -> Probabilities:
    """At each pair of field and energy, with no interpolation."""
    if is_traced(solver.system, field, energy) and rule_serves(solver, len(field)):
        return with_derivatives(solver, field, energy, exits)
    with np.errstate(all="ignore"):
        return probabilities(evaluate(solver, field, energy, exits), is_elastic(solver, exits))


class Sweep:
    """Decisions are taken with `planner`, which holds plain numbers. Results come from `solver`.

    The two are one and the same, unless something is being differentiated. Each axis is then a pair, of the plain
    numbers and of those that carry the derivatives.
    """

    def __init__(
        self, planner: Solver, solver: Solver, fields: tuple[AnyArray, AnyArray], energies: tuple[AnyArray, AnyArray]
    ) -> None:
        self.planner, self.solver = planner, solver
        (self.known_field, self.field), (self.known_energy, self.energy) = fields, energies
        self.exits = exit_channels(planner, planner.domain.fields, planner.domain.energies[1])
        self.is_differentiated = solver is not planner

    def run(self) -> Probabilities:
        """Arrays shaped (field, energy)."""
        rows, columns = np.arange(len(self.known_field)), np.arange(len(self.known_energy))
        along_field, along_energy = self._nodes_needed()
        ways: list[tuple[float, Callable[[], Probabilities]]] = [
            (len(rows) * len(columns), lambda: self._direct(rows, columns)),
            (len(columns) * (along_field + _INTERPOLANT_OVERHEAD), lambda: self._each(rows, columns, axis=1)),
            (len(rows) * (along_energy + _INTERPOLANT_OVERHEAD), lambda: self._each(rows, columns, axis=0)),
            (along_field * along_energy + _INTERPOLANT_OVERHEAD, lambda: self._interpolated(rows, columns)),
        ]
        return min(ways if self.planner.settings.fast else ways[:1], key=lambda way: way[0])[1]()

    def _nodes_needed(self) -> tuple[float, float]:
        fields, energies = ((x.min(), x.max()) for x in (self.known_field, self.known_energy))
        extent = np.ptp(energy_scale(self.planner, energies).coordinate(np.array(energies)))
        return NODES[0] * (len(lattice(self.planner.hamiltonian, fields)) - 1), NODES[1] * max(
            1, np.ceil(extent / STRIP_WIDTH)
        )

    def _direct(self, rows: np.ndarray, columns: np.ndarray) -> Probabilities:
        found = self._at(np.repeat(rows, len(columns)), np.tile(columns, len(rows)))
        return found.shaped((len(rows), len(columns)))

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> Probabilities:
        return propagated(self.solver, self.field[rows], self.energy[columns], self.exits)

    def _each(self, rows: np.ndarray, columns: np.ndarray, axis: int) -> Probabilities:
        """One interpolant for each field (axis 0) or for each energy (axis 1)."""
        if axis == 0:
            return concatenate([self._interpolated(row[None], columns) for row in rows])
        found = [self._interpolated(rows, column[None]) for column in columns]
        return found[0] if len(found) == 1 else Probabilities(*map(namespace(found).hstack, zip(*found, strict=True)))

    def _interpolated(self, rows: np.ndarray, columns: np.ndarray) -> Probabilities:
        accuracy = self.planner.settings.accuracy
        field = Span.of(self.known_field[rows], self.field is not self.known_field)
        energy = Span.of(self.known_energy[columns], self.energy is not self.known_energy)
        interpolant, values = make_interpolant(
            self.planner, field, energy, TIGHT * accuracy if self.is_differentiated else None
        )
        if values is None:
            return self._direct(rows, columns)
        found = read_in_slabs(fill(self.planner, interpolant, values), field.points, energy.points, accuracy)
        is_left = None if found.ok.all() else ~found.ok
        if self.is_differentiated:
            found = read(fill(self.solver, interpolant), self.field[rows], self.energy[columns], accuracy, strict=False)
        return found if is_left is None else self._completed(found, is_left, rows, columns)

    def _completed(self, found: Probabilities, is_left: np.ndarray, rows: AnyArray, columns: AnyArray) -> Probabilities:
        """Fill in the points that an interpolant could not serve."""

        def put(index: tuple, parts: Probabilities) -> Probabilities:
            return Probabilities(*(overwrite(whole, index, part) for whole, part in zip(found, parts, strict=True)))

        if min(is_left.shape) > 1:
            for j in np.flatnonzero(is_left.sum(axis=0) > _MANY_LEFT):
                i = np.flatnonzero(is_left[:, j])
                found, is_left[:, j] = put((i, slice(j, j + 1)), self._interpolated(rows[i], columns[j, None])), False
        left = np.nonzero(is_left)
        return put(left, self._at(rows[left[0]], columns[left[1]])) if left[0].size else found
