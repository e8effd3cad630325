"""Plans: the adaptive work done once, so that what follows is pure JAX."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxqdt._runtime import devices
from jaxqdt._runtime.inside_shard_map import on_each_device
from jaxqdt._runtime.placement import gathered, split_of, spread
from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.observables.requests import check_system, read_energies, read_range
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import MOST_PROPAGATIONS, tabulated
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_known
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, plain, settle
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.sweeps.interpolant import Interpolant, Series, fill
from jaxqdt.sweeps.refinement import TIGHT, Span, make_interpolant
from jaxqdt.sweeps.reflection_solver import with_reflection_table
from jaxqdt.systems.system import System

_NOTABLE_GAP = 1e-6  # of the range of fields
_SETS_AT_ONCE = 256  # of parameters on an accelerator, for one channel; a CPU gains nothing from more than one
Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class Interpolated:
    """An interpolant, and its series for the parameters that were planned for."""

    solver: Solver
    interpolant: Interpolant
    series: Series  # on the device

    @classmethod
    def of(cls, solver: Solver, field: Span, energy: Span, error: float) -> Self:
        """The error is in units of the accuracy."""
        interpolant, values = make_interpolant(solver, field, energy, error * solver.settings.accuracy)
        return cls(solver, interpolant, jax.device_put(fill(solver, interpolant, values)))

    @property
    def nodes(self) -> int:
        return len(self.interpolant.cells) * int(np.prod(self.interpolant.nodes))


class Plan(System):
    """A `Pair` or a `Model` with the adaptive work done for a range of fields and energies. Make one with `plan`.

    It is a pytree whose leaves are `params`, and it goes wherever the system goes. Each part of the work is done when
    it is first asked for, for the `planned` system, and is shared by every copy with other parameters.
    """

    def __init__(self, planned: System, settings: Settings, fields: Range, energies: Range) -> None:
        """Fields are in gauss and energies in hartree. The system holds plain numbers."""
        self.planned, self.settings, self.fields, self.energies = planned, settings, fields, energies
        self.params, self._hamiltonian = planned.params, planned.hamiltonian
        self._original: Self | None = None
        self._parts: dict[Hashable, Any] = {}

    def _flatten(self) -> tuple[tuple[Any], Any]:
        return (self.params,), self._original or self

    @classmethod
    def _unflatten(cls, original: Any, children: Any) -> Self:
        return original.with_params(*children)

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self), _original=self._original or self)
        return copied

    def __reduce__(self) -> tuple:
        """A stored plan works its parts out anew, which also suits it to its own devices."""
        return Plan, (self.planned, self.settings, self.fields, self.energies), {"params": self.params}

    @property
    def system(self) -> Any:
        """The `Pair` or `Model` with the plan's present parameters."""
        return self.planned.with_params(settle(self.params))

    @property
    def field_G(self) -> tuple[float, float]:
        return self.fields

    @property
    def energy_uK(self) -> tuple[float, float]:
        low, high = (float(f"{energy / MICROKELVIN:.15g}") for energy in self.energies)
        return low, high

    @property
    def a_singlet_bohr(self) -> AnyArray:
        return self.system.a_singlet_bohr

    @property
    def a_triplet_bohr(self) -> AnyArray:
        return self.system.a_triplet_bohr

    @property
    def is_as_planned(self) -> bool:
        """Whether the parameters are plainly those that were planned for, so that the parts' numbers still hold."""
        planned = self.planned.params
        return not is_traced(self) and all(np.array_equal(plain(self.params[name]), planned[name]) for name in planned)

    def replace(self, **values: AnyArray) -> Self:
        """The same plan with other parameter values. An array of values adds a leading axis to every result."""
        return self.with_params(self.system.replace(**values).params)

    def with_wave(self, l: int, ml: int) -> Self | None:
        if (wave := self.planned.with_wave(l, ml)) is None:
            return None
        if wave.hamiltonian is self.hamiltonian:
            return self
        other = self.kept(("wave", l, ml), lambda: type(self)(wave, self.settings, self.fields, self.energies))
        return other.with_params(self.params)

    def kept(self, key: Hashable, work: Callable[[], Part]) -> Part:
        """A part of the plan. It is worked out once, on plain numbers, even inside a caller's jit."""
        return self._parts[key] if key in self._parts else self._parts.setdefault(key, at_once(work))

    def solver(self, energies: Range, slopes: tuple[bool, bool], temperature: float = 0.0) -> Solver:
        """For the planned system at these energies, with room for derivatives in field and in energy."""
        solver = solver_for(self.planned, self.settings, self.fields, energies, temperature=temperature)
        return tabulated(solver, MOST_PROPAGATIONS, slopes)

    def sweep(self, at_threshold: bool = False, slopes: tuple[bool, bool] = (False, False)) -> Interpolated:
        """An axis that is a single value gets some width if derivatives may be taken along it."""
        energies, is_one_field = (0.0, 0.0) if at_threshold else self.energies, self.fields[0] == self.fields[1]
        slopes = (slopes[0] and is_one_field, slopes[1] and energies[0] == energies[1])

        def work() -> Interpolated:
            solver = self.solver(energies, slopes)
            if not (is_one_field or slopes[1]):
                solver = with_reflection_table(solver, "sweep")
            return Interpolated.of(solver, Span(*self.fields, None, slopes[0]), Span(*energies, None, slopes[1]), TIGHT)

        return self.kept(("sweep", energies, slopes), work)

    def series(self, interpolated: Interpolated) -> Series:
        """One of the plan's interpolants, filled in for the present parameters."""
        if self.is_as_planned:
            return interpolated.series
        return fill(interpolated.solver.with_system(self.system), interpolated.interpolant)

    def check_settings(self, settings: Settings | None) -> None:
        if settings not in (None, self.settings):
            raise InputError("these settings are not the plan's. Give them to `plan`, and leave them out here.")

    def over_sets(self, key: Hashable, job: Callable[..., Any], *arguments: AnyArray) -> Any:
        """job(plan, *arguments) for every set of an array of parameters, as one program that is kept under `key`."""
        shape, original = self.batch_shape, self._original or self
        swept = {name: namespace(value).broadcast_to(value, shape).ravel() for name, value in self.swept.items()}
        fixed = {name: value for name, value in self.params.items() if name not in swept}
        together = max(1, _SETS_AT_ONCE // len(self.channels) ** 2) if devices.is_accelerator() else 1

        def each_set(fixed: dict, arguments: tuple, swept: dict) -> Any:
            def one_set(one: dict) -> Any:
                return job(original.with_params(fixed | one), *arguments)

            with devices.budget_shared_by(together):
                return jax.lax.map(one_set, swept, batch_size=together if together > 1 else None)

        def program(split: Any, shared: tuple, swept: dict) -> Any:
            return spread(lambda shared, swept: on_each_device(each_set, *shared, swept), split, shared, swept)

        compiled = self.kept(("program", key), lambda: jax.jit(program, static_argnums=0))
        stacked = compiled(split_of(swept, fixed, arguments), gathered((fixed, arguments)), swept)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), stacked)

    def __repr__(self) -> str:
        return f"plan({self.planned!r}, field_G={self.field_G}, energy_uK={self.energy_uK})"


def plan(
    system: System,
    field_G: tuple[float, float],
    energy_uK: tuple[float, float] = (1e-3, 1e-3),
    *,
    settings: Settings | None = None,
) -> Plan:
    """Do the adaptive work for a range of fields and energies once.

    With the plan in place of the system, `scatter`, `resonances`, `bound_levels` and `thermal_rates` are pure JAX.
    They work under jit, vmap and grad, in the parameters too, and return device arrays of fixed shape. The plan serves
    its ranges, the threshold, temperatures among its energies, and parameters near the system's own. Whatever it
    cannot serve comes back as NaN with `ok` false.

    >>> made = plan(qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2"), field_G=(150, 170))
    >>> jax.jit(lambda field: qdt.scatter(made, field).ok)(np.array([160.0, 180.0])).tolist()
    [True, False]
    """
    check_system(system)
    if isinstance(system, Plan):
        system, settings = system.system, settings or system.settings
    if is_hidden(system) or system.batch_shape:
        raise InputError("a plan needs one plain value of each parameter. Plan first, then use the plan's `replace`.")
    energies = as_known(read_energies(system, energy_uK), "energy_uK")
    if energies.shape not in ((), (2,)) or energies.flat[0] > energies.flat[-1]:
        raise InputError(f"energy_uK is {energy_uK!r}. Give a range (low, high) with low <= high.")
    fields = read_range(field_G if np.ndim(field_G) else (field_G, field_G))
    made = Plan(plain(system), settings or Settings(), fields, (float(energies.min()), float(energies.max())))
    _warn_of_gaps(made.sweep(), made.settings)
    return made.with_params(dict(system.params))


def _warn_of_gaps(interpolated: Interpolated, settings: Settings) -> None:
    pieces, errors = interpolated.interpolant.pieces[0], np.asarray(interpolated.series.relative_error)
    gaps = [piece for piece, row in zip(pieces, errors, strict=False) if (row > settings.accuracy).any()]
    if gaps and sum(gap.high - gap.low for gap in gaps) >= _NOTABLE_GAP * (pieces[-1].high - pieces[0].low):
        warnings.warn(
            f"the plan cannot serve every point from {gaps[0].low:.4g} to {gaps[-1].high:.4g} G, most likely because "
            "a channel opens there. Those points will have ok = False. Plan for one energy, or use the system itself.",
            AccuracyWarning,
            stacklevel=3,
        )
