"""From a user's arguments in laboratory units to a solver."""

import warnings
from typing import Any

import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.planning.layout import Range
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, known_value, namespace
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.limits import MAX_ENERGY_UK, MAX_FIELD_G
from jaxqdt.support.units import MICROKELVIN

_LEAST_ENERGY_UK = 1e-7  # for l > 0; below this the waves reach past the end of the tail's quadrature


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise InputError(f"the first argument is {system!r}. Give a Pair or a Model.")


def read_fields(field_G: Array) -> Array:
    field = as_real(field_G, "field_G", least=-MAX_FIELD_G, most=MAX_FIELD_G)
    if field.size == 0:
        raise InputError("field_G is empty. Give at least one field.")
    return field


def read_energies(system: System, energy_uK: Array) -> Array:
    """Collision energies in hartree."""
    check_system(system)
    known = known_value(energy := as_real(energy_uK, "energy_uK", most=MAX_ENERGY_UK))
    if energy.size == 0:
        raise InputError("energy_uK is empty. Give at least one energy.")
    if known is not None and known.min() < 0:
        raise InputError(f"the energy {known.min():g} uK is below threshold. Give 0 or more, or ask for bound levels.")
    if known is not None and known.min() < _LEAST_ENERGY_UK and system._structure.l[system.entrance] > 0:
        raise InputError(f"the energy {known.min():g} uK is too low for l > 0. Give 0.1 pK (1e-7 uK) or more.")
    return energy * MICROKELVIN


def read_range(field_G: Any) -> Range:
    limits = as_known(read_fields(field_G), "field_G")
    if limits.shape != (2,) or limits[0] > limits[1]:
        raise InputError(f"field_G is {field_G!r}. Give a range (low, high) with low <= high.")
    return float(limits[0]), float(limits[1])


def extent(values: Array, unknown: Range) -> Range:
    known = known_value(values)
    return unknown if known is None else (float(known.min()), float(known.max()))


def solver_for(system: System, field: Array, energy: Array, settings: Settings | None) -> Solver:
    settings = settings or Settings()
    fields = extent(field, (-settings.max_field_G, settings.max_field_G))
    return Solver(system, settings, fields, extent(energy, (0.0, settings.max_energy_uK * MICROKELVIN)))


def describe(solver: Solver) -> tuple[tuple[str, Any], ...]:
    about = {
        "system": repr(solver.system),
        "l": int(solver.structure.l[solver.structure.entrance]),
        "method": solver.settings.method,
        "accuracy": solver.settings.accuracy,
        "steps": len(solver.grid.r) - (3 if solver.is_mqdt else 1),
        "r_min_bohr": float(solver.survey.r_min),
        "r_match_bohr": float(solver.survey.r_match),
        "r_max_bohr": float(solver.survey.r_max),
        "green": "on" if solver.green else "off",
    }
    return tuple(about.items())


def grid_points(field: Array, energy: Array) -> tuple[Array, Array]:
    """Every pair of field and energy, with energy varying fastest."""
    rows, columns = np.divmod(np.arange(field.size * energy.size), energy.size)
    return field.ravel()[rows], energy.ravel()[columns]


def is_served(solver: Solver, field: Array, energy: Array) -> Array:
    """Whether the grid was laid out for these points. Under jit and vmap it was laid out without seeing them."""
    in_fields = (field >= solver.fields[0]) & (field <= solver.fields[1])
    return in_fields & (energy >= 0) & (energy <= solver.energies[1]) & solver.grid_fits


def blanked(array: Array, ok: Array) -> Array:
    """NaN for the points, along the first axis, that are not ok."""
    if known_value(ok) is not None and ok.all():
        return array
    return array * namespace(ok).where(ok, 1.0, np.nan).reshape(ok.shape + (1,) * (array.ndim - ok.ndim))


def warn_of_failures(ok: Array) -> None:
    if (known := known_value(ok)) is not None and not known.all():
        message = f"{np.count_nonzero(~known)} of {known.size} points failed. They are NaN, with ok = False."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
