"""From a user's arguments in laboratory units to a solver."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxqdt._runtime.placement import gathered
from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import Purpose, solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.limits import MAX_ENERGY_UK, MAX_FIELD_G
from jaxqdt.support.refusals import refuse_threshold_slope
from jaxqdt.support.tracing import known_value, plain
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.systems.system import System

LEAST_ENERGY_UK = 1e-7  # for l > 0; below this the waves reach past the end of the tail's quadrature


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise InputError(f"the first argument is {system!r}. Give a Pair, a Model or a plan.")


def read_fields(field_G: AnyArray) -> AnyArray:
    field = as_real(gathered(field_G), "field_G", least=-MAX_FIELD_G, most=MAX_FIELD_G)
    if field.size == 0:
        raise InputError("field_G is empty. Give at least one field.")
    return field


def read_for_plan(value: AnyArray, name: str) -> AnyArray:
    """An array that is on the device stays there, unread: the plan flags whatever it cannot serve."""
    if not (isinstance(value, jax.Array) and value.dtype == np.float64):
        value = as_real(value, name)
    if value.size == 0:
        raise InputError(f"{name} is empty. Give at least one value.")
    return value


def read_energies_uK(system: System, energy_uK: AnyArray) -> AnyArray:
    check_system(system)
    known = known_value(energy := as_real(gathered(energy_uK), "energy_uK", most=MAX_ENERGY_UK))
    if energy.size == 0:
        raise InputError("energy_uK is empty. Give at least one energy.")
    if known is not None and known.min() < 0:
        raise InputError(f"the energy {known.min():g} uK is below threshold. Give 0 or more, or ask for bound levels.")
    if known is not None and known.min() < LEAST_ENERGY_UK and system.hamiltonian.l[system.entrance] > 0:
        raise InputError(f"the energy {known.min():g} uK is too low for l > 0. Give 0.1 pK (1e-7 uK) or more.")
    refuse_threshold_slope(energy)
    return energy


def read_energies(system: System, energy_uK: AnyArray) -> AnyArray:
    """Collision energies in hartree."""
    return read_energies_uK(system, energy_uK) * MICROKELVIN


def read_range(field_G: Any) -> Range:
    limits = as_known(read_fields(field_G), "field_G")
    if limits.shape != (2,) or limits[0] > limits[1]:
        raise InputError(f"field_G is {field_G!r}. Give a range (low, high) with low <= high.")
    return float(limits[0]), float(limits[1])


def searchable(system: System) -> System:
    """The system with no derivatives attached, for a search, whose number of results its values decide."""
    if any(known_value(value) is None for value in system.params.values()):
        raise InputError(
            "a parameter decides the size of the result, so it cannot be traced. Make a plan with `jaxqdt.plan` "
            "outside jit and vmap, and use its `replace`."
        )
    return plain(system)


def unplanned(system: Any, settings: Settings | None) -> tuple[System, Settings]:
    """For a function that makes no use of a plan's parts: the system itself, and its settings."""
    check_system(system)
    if not hasattr(system, "planned"):
        return system, settings or Settings()
    return system.system, settings or system.settings


def extent(values: AnyArray, unknown: Range) -> Range:
    known = known_value(values)
    return unknown if known is None else (float(known.min()), float(known.max()))


def solver_at(
    system: System, field: AnyArray, energy: AnyArray, settings: Settings | None, purpose: Purpose = "matching"
) -> Solver:
    """For these points or, where jit or vmap hides them, for the ranges of the plan or of the settings."""
    plan: Any = system if hasattr(system, "planned") else None
    system, settings = unplanned(system, settings)
    fields = plan.fields if plan else (-settings.max_field_G, settings.max_field_G)
    highest = plan.energies[1] if plan else settings.max_energy_uK * MICROKELVIN
    return solver_for(system, settings, extent(field, fields), extent(energy, (0.0, highest)), purpose=purpose)


def describe(solver: Solver) -> tuple[tuple[str, Any], ...]:
    about = {
        "system": repr(solver.system),
        **getattr(solver.hamiltonian, "about", {}),
        "l": int(solver.hamiltonian.l[solver.hamiltonian.entrance]),
        "method": solver.settings.method,
        "accuracy": solver.settings.accuracy,
        "steps": solver.grid.steps,
        "r_min_bohr": float(solver.radii.r_min),
        "r_match_bohr": float(solver.radii.r_match),
        "r_max_bohr": float(solver.radii.r_max),
        "green": "on" if solver.grid.green else "off",
    }
    return tuple(about.items())


def grid_points(field: AnyArray, energy: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Every pair of field and energy, with energy varying fastest."""
    rows, columns = np.divmod(np.arange(field.size * energy.size), energy.size)
    return field.ravel()[rows], energy.ravel()[columns]


def on_device(result: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if namespace(leaf) is not np else jax.device_put(leaf), result)


def warn_of_failures(ok: AnyArray) -> None:
    if (known := known_value(ok)) is not None and not known.all():
        message = f"{np.count_nonzero(~known)} of {known.size} points failed. They are NaN, with ok = False."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
