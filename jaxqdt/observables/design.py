"""All the decisions behind a plan. Each part is worked out when it is first asked for, and then kept."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxqdt.roots.followers import for_other_parameters
from jaxqdt.roots.following import Followers
from jaxqdt.roots.found import FoundResonances, StateDomain
from jaxqdt.roots.labels import domain_for_states
from jaxqdt.roots.level_guesses import kappa_guesses
from jaxqdt.roots.level_search import INTERPOLANT_ERROR
from jaxqdt.roots.resonance_search import find_resonances
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import MOST_PROPAGATIONS, tabulated
from jaxqdt.support.tracing import at_once
from jaxqdt.sweeps.interpolant import Interpolant, Series, fill
from jaxqdt.sweeps.refinement import TIGHT, Span, make_interpolant
from jaxqdt.sweeps.reflection_solver import with_reflection_table
from jaxqdt.sweeps.thermal_range import THERMAL_ERROR, thermal_energies
from jaxqdt.systems.system import System

ROAMING = 1.5  # times the depth, to which a level is followed
_COUNTED_FIELDS = 400  # at which the levels are counted, to find the most that a field has
Method = TypeVar("Method", bound=Callable[..., Any])


def _kept(method: Method) -> Method:
    @wraps(method)
    def lookup(self: "Design", *arguments: Hashable) -> Any:
        return self.kept((method.__name__, *arguments), lambda: at_once(method, self, *arguments))

    return cast(Method, lookup)


@dataclass(frozen=True, eq=False)
class Interpolated:
    """An interpolant, and its series for the plan's own parameters."""

    solver: Solver
    interpolant: Interpolant
    series: Series  # on the device

    @property
    def nodes(self) -> int:
        return len(self.interpolant.cells) * int(np.prod(self.interpolant.nodes))

    def refilled(self, system: System) -> Series:
        return fill(self.solver.with_system(system), self.interpolant)


class Design:
    """Fields are in gauss and energies in hartree. The system holds plain numbers."""

    def __init__(self, system: System, settings: Settings, fields: Range, energies: Range) -> None:
        self.system, self.settings, self.fields, self.energies = system, settings, fields, energies
        self._parts: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        """A copy works its parts out anew, which also suits it to its own devices."""
        return Design, (self.system, self.settings, self.fields, self.energies)

    def kept(self, key: Hashable, work: Callable[[], Any]) -> Any:
        if key not in self._parts:
            found = work()
            with self._lock:
                self._parts.setdefault(key, found)
        return self._parts[key]

    @_kept
    def sweep(self, at_threshold: bool, field_slope: bool, energy_slope: bool) -> Interpolated:
        """An axis that is a single value gets some width if derivatives may be taken along it."""
        energies = (0.0, 0.0) if at_threshold else self.energies
        slopes = (field_slope and self.fields[0] == self.fields[1], energy_slope and energies[0] == energies[1])
        if slopes != (field_slope, energy_slope):
            return self.sweep(at_threshold, *slopes)
        solver = tabulated(solver_for(self.system, self.settings, self.fields, energies), MOST_PROPAGATIONS, slopes)
        if self.fields[0] < self.fields[1] and not slopes[1]:
            solver = with_reflection_table(solver, "sweep")
        return self._interpolated(solver, Span(*self.fields, None, slopes[0]), Span(*energies, None, slopes[1]), TIGHT)

    @_kept
    def direct(self) -> Solver:
        """For a few points with other parameters, which are cheaper than an interpolant."""
        return solver_for(self.system, self.settings, self.fields, (0.0, self.energies[1]))

    @_kept
    def thermal(self) -> Interpolated:
        """For temperatures whose k_B T lies among the plan's energies."""
        energies, slopes = thermal_energies(self.system, self.energies), (self.fields[0] == self.fields[1], False)
        solver = tabulated(solver_for(self.system, self.settings, self.fields, energies), MOST_PROPAGATIONS, slopes)
        return self._interpolated(solver, Span(*self.fields, None, True), Span(*energies), THERMAL_ERROR)

    def _interpolated(self, solver: Solver, field: Span, energy: Span, error: float) -> Interpolated:
        interpolant, values = make_interpolant(solver, field, energy, error * self.settings.accuracy)
        return Interpolated(solver, interpolant, jax.device_put(fill(solver, interpolant, values)))

    @_kept
    def resonances(self, fields: Range, energy: float) -> tuple[Solver, FoundResonances | None, list[complex]]:
        return find_resonances(self.system, self.settings, fields, energy)

    @_kept
    def resonance_followers(self, fields: Range, energy: float, energy_slope: bool) -> Followers:
        found = self.resonances(fields, energy)[1]
        assert found is not None
        return for_other_parameters(found, (0.0, self.energies[1]) if energy_slope else None)

    @_kept
    def level_interpolant(self, depth: float) -> tuple[Interpolated, StateDomain, int]:
        """For unknown fields: an interpolant, a domain for the levels' waves, and the most levels at one field."""
        slopes = (self.fields[0] == self.fields[1], False)
        solver = tabulated(
            solver_for(self.system, self.settings, self.fields, (-depth, 0.0)), MOST_PROPAGATIONS, slopes
        )
        interpolated = self._interpolated(solver, Span(*self.fields, None, True), Span(-depth, 0.0), INTERPOLANT_ERROR)
        most = len(interpolated.interpolant.pieces[1]) * interpolated.interpolant.nodes[1]
        guesses, _ = kappa_guesses(interpolated.series, np.linspace(*self.fields, _COUNTED_FIELDS), most)
        return (
            interpolated,
            domain_for_states(solver, 0, self.fields, (-depth, 0.0)),
            max(1, int(np.isfinite(guesses).sum(axis=1).max())),
        )

    @_kept
    def in_wave(self, l: int, ml: int) -> "Design | None":
        system = self.system.with_wave(l, ml)
        if system is None:
            return None
        if system.hamiltonian is self.system.hamiltonian:
            return self
        return Design(system, self.settings, self.fields, self.energies)
