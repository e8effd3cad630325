"""The systems of a fit, laid out once and then evaluated at any values of the parameters that move."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.roots.newton_batches import Padded, Potential, common_shapes, radial_program
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.grid.sampling import still_fits
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.propagation.equations import Point
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.systems.system import System

Shifts = Float[AnyArray, "moved"]  # of the parameters, from their values in the potential as it was given


@dataclasses.dataclass(eq=False)
class Basis:
    """One system, for a range of fields and energies. Every pair of isotopes is moved by the same shifts."""

    given: System
    moved: tuple[str, ...]
    fields: Range
    energies: Range
    settings: Settings
    padded: Padded = dataclasses.field(init=False)

    def values(self, shifts: Shifts) -> AnyArray:
        return np.array([self.given.params[name] for name in self.moved]) + shifts

    def system(self, shifts: Shifts) -> System:
        values = self.values(shifts)
        return self.given.replace(**{name: values[i] for i, name in enumerate(self.moved)})

    def solver(self, shifts: Shifts) -> Solver:
        return solver_for(self.system(shifts), self.settings, self.fields, self.energies)

    @cached_property
    def fixed(self) -> tuple[tuple[str, float], ...]:
        return tuple((name, np.float64(value)) for name, value in self.given.params.items() if name not in self.moved)

    def fits(self, potential: Potential) -> Bool[AnyArray, ""]:
        """Whether the grid still serves."""
        return still_fits(potential.nodes, self.padded.planned_potential, 1.0)

    def points(self, shifts: Shifts, field: AnyArray, energy: AnyArray) -> Point:
        solver = self.padded.solver
        if self.given.hamiltonian.has_moving_thresholds:
            solver = solver.with_system(self.system(shifts))
        return solver.points(field, energy)

    def threshold_slopes(self, shifts: Shifts, field: AnyArray) -> Point:
        """The derivatives (moved, point, ...) of a Model's channels in its parameters."""
        slopes = _threshold_slopes(self.given, self.moved, self.values(shifts), field)
        return jax.tree.map(np.asarray, slopes) if namespace(shifts, field) is np else slopes


def _asymptote_slopes(system: System, moved: tuple[str, ...], values: AnyArray, field: AnyArray) -> Point:
    def point(values: AnyArray) -> Point:
        params: Mapping[str, AnyArray] = system.params | {name: values[i] for i, name in enumerate(moved)}
        asymptote = system.hamiltonian.asymptote(params, field)
        return Point(asymptote.rotation, 2 * system.hamiltonian.mass * asymptote.thresholds)

    return jax.tree.map(lambda leaf: jax.numpy.moveaxis(leaf, -1, 0), jax.jacfwd(point)(values))


_threshold_slopes = jax.jit(_asymptote_slopes, static_argnums=1)


def lay_out(bases: Sequence[Basis], shifts: Shifts) -> None:
    """Make the grids for these shifts. They take Numerov's grid all the way, whatever the method."""
    leaves, systems = jax.tree.flatten([basis.system(shifts) for basis in bases])
    requests = tuple((_for_numerov(basis.settings), basis.fields, basis.energies) for basis in bases)
    for basis, padded in zip(bases, _padded(systems, tuple(map(np.float64, leaves)), requests), strict=True):
        basis.padded = padded


def _for_numerov(settings: Settings) -> Settings:
    return settings if settings.method == "mqdt" else dataclasses.replace(settings, method="mqdt", step=None)


@lru_cache(maxsize=16)
def _padded(systems: Any, leaves: tuple, requests: tuple[tuple[Settings, Range, Range], ...]) -> list[Padded]:
    pairs = zip(jax.tree.unflatten(systems, leaves), requests, strict=True)
    solvers = [solver_for(system, *own, purpose="waves") for system, own in pairs]
    return list(map(Padded, solvers, common_shapes(solvers)))


def potentials_of(bases: Sequence[Basis], shifts: Shifts) -> list[Potential]:
    """Bases that have the same curves share one program."""
    alike: dict[Any, list[Basis]] = {}
    for basis in bases:
        hamiltonian = basis.given.hamiltonian
        terms = (getattr(hamiltonian, "spin", None), len(hamiltonian.couplings))
        alike.setdefault((getattr(hamiltonian, "curves", hamiltonian), terms), []).append(basis)
    found = {}
    for group in alike.values():
        program = radial_program(tuple(basis.padded.solver.grid for basis in group), group[0].fixed, group[0].moved)
        for basis, radial in zip(group, program(group[0].values(shifts)), strict=True):
            found[basis] = basis.padded.potential(np.asarray(radial) if namespace(shifts) is np else radial)
    return [found[basis] for basis in bases]


def potentials_at(bases: Sequence[Basis], shifts: np.ndarray) -> list[Potential]:
    """The grids are kept for as long as they serve, so that the results stay smooth and nothing is compiled again."""
    potentials = potentials_of(bases, shifts)
    if all(basis.fits(potential) for basis, potential in zip(bases, potentials, strict=True)):
        return potentials
    lay_out(bases, shifts)
    return potentials_of(bases, shifts)
