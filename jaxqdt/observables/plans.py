"""Plans: the adaptive work done once, so that what follows is pure JAX."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import numpy as np

from jaxqdt._runtime import devices
from jaxqdt._runtime.inside_shard_map import on_each_device
from jaxqdt._runtime.placement import gathered, split_of, spread
from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.observables.design import Design, Interpolated
from jaxqdt.observables.requests import check_system, read_energies, read_range
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.inputs import as_known
from jaxqdt.support.tracing import is_hidden, is_traced, known_value, plain, settle
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.sweeps.interpolant import Series
from jaxqdt.systems.system import System

_NOTABLE_GAP = 1e-6  # of the range of fields
_SETS_AT_ONCE = 256  # of parameters on an accelerator, for one channel; a CPU gains nothing from more than one


class Plan(System):
    """A `Pair` or a `Model` with a design for a range of fields and energies. Make one with `plan`.

    It is a pytree whose leaves are `params`, and it goes wherever the system goes.
    """

    def __init__(self, design: Design, params: dict[str, Array]) -> None:
        self.design, self.params, self._hamiltonian = design, params, design.system.hamiltonian

    def _flatten(self) -> tuple[tuple[Any], Any]:
        return (self.params,), self.design

    @classmethod
    def _unflatten(cls, design: Any, children: Any) -> Self:
        return cls(design, *children)

    @property
    def system(self) -> Any:
        """The `Pair` or `Model` with the plan's present parameters."""
        return self.design.system.with_params(settle(self.params))

    @property
    def field_G(self) -> tuple[float, float]:
        return self.design.fields

    @property
    def energy_uK(self) -> tuple[float, float]:
        low, high = (float(f"{energy / MICROKELVIN:.15g}") for energy in self.design.energies)
        return low, high

    @property
    def a_singlet_bohr(self) -> Array:
        return self.system.a_singlet_bohr

    @property
    def a_triplet_bohr(self) -> Array:
        return self.system.a_triplet_bohr

    @property
    def is_as_planned(self) -> bool:
        """Whether the parameters are plainly those that the design was made for, so that its numbers still hold."""
        planned = self.design.system.params
        return not is_traced(self) and all(np.array_equal(plain(self.params[name]), planned[name]) for name in planned)

    def replace(self, **values: Array) -> Self:
        """The same design with other parameter values. An array of values adds a leading axis to every result."""
        return type(self)(self.design, self.system.replace(**values).params)

    def with_wave(self, l: int, ml: int) -> Self | None:
        design = self.design.in_wave(l, ml)
        return None if design is None else type(self)(design, self.params)

    def series(self, interpolated: Interpolated) -> Series:
        """One of the design's interpolants, filled in for the present parameters."""
        return interpolated.series if self.is_as_planned else interpolated.refilled(self.system)

    def check_settings(self, settings: Settings | None) -> None:
        if settings not in (None, self.design.settings):
            raise InputError("these settings are not the plan's. Give them to `plan`, and leave them out here.")

    def over_sets(self, key: Hashable, job: Callable[..., Any], *arguments: Array) -> Any:
        """job(plan, *arguments) for every set of an array of parameters, as one program that is kept under `key`."""
        shape, fixed = self.batch_shape, {name: value for name, value in self.params.items() if not np.ndim(value)}
        swept = {name: _in_a_row(value, shape) for name, value in self.params.items() if np.ndim(value)}
        together = max(1, _SETS_AT_ONCE // len(self.channels) ** 2) if devices.is_accelerator() else 1

        def each_set(fixed: dict, arguments: tuple, swept: dict) -> Any:
            def one_set(one: dict) -> Any:
                return job(Plan(self.design, fixed | one), *arguments)

            with devices.budget_shared_by(together):
                return jax.lax.map(one_set, swept, batch_size=together if together > 1 else None)

        def program(split: Any, shared: tuple, swept: dict) -> Any:
            return spread(lambda shared, swept: on_each_device(each_set, *shared, swept), split, shared, swept)

        compiled = self.design.kept(("program", key), lambda: jax.jit(program, static_argnums=0))
        stacked = compiled(split_of(swept, fixed, arguments), gathered((fixed, arguments)), swept)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), stacked)

    def __repr__(self) -> str:
        return f"plan({self.design.system!r}, field_G={self.field_G}, energy_uK={self.energy_uK})"


def _in_a_row(value: Array, shape: tuple[int, ...]) -> Array:
    return namespace(value).broadcast_to(value, shape).ravel()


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
    >>> jax.jit(lambda field: qdt.scatter(made, field).ok)(jnp.array([160.0, 180.0])).tolist()
    [True, False]
    """
    check_system(system)
    if isinstance(system, Plan):
        system, settings = system.system, settings or system.design.settings
    if is_hidden(system) or system.batch_shape:
        raise InputError("a plan needs one plain value of each parameter. Plan first, then use the plan's `replace`.")
    energies = as_known(read_energies(system, energy_uK), "energy_uK")
    if energies.shape not in ((), (2,)) or energies.flat[0] > energies.flat[-1]:
        raise InputError(f"energy_uK is {energy_uK!r}. Give a range (low, high) with low <= high.")
    fields = read_range(field_G if np.ndim(field_G) else (field_G, field_G))
    design = Design(plain(system), settings or Settings(), fields, (float(energies.min()), float(energies.max())))
    _warn_of_gaps(design.sweep(False, False, False), design.settings)
    return Plan(design, dict(system.params))


def _warn_of_gaps(interpolated: Interpolated, settings: Settings) -> None:
    pieces = interpolated.interpolant.pieces[0]
    error = known_value(interpolated.series.relative_error)
    assert error is not None
    gaps = [piece for piece, row in zip(pieces, error, strict=False) if (row > settings.accuracy).any()]
    if gaps and sum(gap.high - gap.low for gap in gaps) >= _NOTABLE_GAP * (pieces[-1].high - pieces[0].low):
        warnings.warn(
            f"the plan cannot serve every point from {gaps[0].low:.4g} to {gaps[-1].high:.4g} G, most likely because "
            "a channel opens there. Those points will have ok = False. Plan for one energy, or use the system itself.",
            AccuracyWarning,
            stacklevel=3,
        )
