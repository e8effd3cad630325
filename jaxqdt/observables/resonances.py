"""Every resonance in a range of fields."""

from collections.abc import Mapping
from typing import Any, NamedTuple, overload

import jax
import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.observables.line_shapes import as_found, line_shapes
from jaxqdt.observables.parameter_resonances import ParameterResonances, parameter_resonances, read_along
from jaxqdt.observables.plans import Plan
from jaxqdt.observables.requests import (
    check_system,
    describe,
    on_device,
    read_energies,
    read_range,
    searchable,
    unplanned,
)
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.uncertainty import resonance_sigmas
from jaxqdt.observables.volumes import dipolar_volumes, has_dipolar_volume
from jaxqdt.roots.controls import along_field
from jaxqdt.roots.following import Followed, follow_resonances, room_for_derivatives, room_for_other_parameters
from jaxqdt.roots.found import FoundResonances
from jaxqdt.roots.resonance_search import WIDEST_LOSS, find_resonances, has_converged_strength, warn_of_broad
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray, namespace, ratio
from jaxqdt.support.flagging import blanked, no_slope_at_zero
from jaxqdt.support.inputs import as_real
from jaxqdt.support.refusals import refuse_threshold_slope, without_derivative
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, known_value, plain
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import System


class Resonances(Result):
    """One entry for each resonance. An entry that has no meaning, or that has not converged, is NaN.

    Near a pole a = a_bg - strength / (B - B0 + i gamma / 2), where a_bg is the constant term of the expansion about
    that pole. It so includes the wings of its neighbours, and width = strength / a_bg. For a p wave a is a volume,
    which with `lmax` leaves out the first-order effect of the spin-spin term's r^-3 tail. At threshold, a tail
    of r^-n leaves a finite only in waves with 2 l + 3 < n, and the others have only a position.

    Attributes:
        zero_G: Where Re a really crosses zero. For a broad resonance this is not B0 + width.
        delta_mu_MHz_per_G: The slope of the closed-channel part of the level against the entrance threshold.
        s_res, r_star_bohr: The strength parameter abar / R*, and R* = 1 / (2 mu strength delta_mu).
            abar needs an r^-6 tail.
        gamma_inel_G, a_res_bohr: With loss, the full width in field and the resonant length 2 |strength / gamma|.
        sigma_G, width_sigma_G: The uncertainties of the position and of the width that the potential leaves.
        label: The dominant closed channel, and the level counted down from its threshold.
        slope_MHz_per_G: The slope with which the whole level reaches threshold. For an s wave it is zero, and left out.
        width_ok: False where width_G says nothing, because a_bg changes by more than itself over that width. This
            happens to a pole that lies near the zero of a broad neighbour.
        a_common_bohr, width_common_G: The background that overlapping resonances share, and the width on it, as tables
            give them: a = a_common (1 - sum of width_common / (B - B0)). Two resonances overlap if one lies within
            three widths of the other. Those outside the range count only where width_ok is false, up to 100 G away.
        ok: False for a plan's resonance that could not be followed to other parameters.
    """

    field_G: AnyArray
    width_G: AnyArray
    a_bg_bohr: AnyArray
    strength_bohr_G: AnyArray
    zero_G: AnyArray
    delta_mu_MHz_per_G: AnyArray
    s_res: AnyArray
    r_star_bohr: AnyArray
    gamma_inel_G: AnyArray
    a_res_bohr: AnyArray
    sigma_G: AnyArray
    label: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()
    slope_MHz_per_G: AnyArray = None
    width_sigma_G: AnyArray = None
    ok: AnyArray = None
    width_ok: AnyArray = None
    a_common_bohr: AnyArray = None
    width_common_G: AnyArray = None
    _hidden = ("ok",)

    def __len__(self) -> int:
        return len(self.label)


class _Request(NamedTuple):
    fields: Range
    energy: AnyArray
    known_energy: float | None


@overload
def resonances(
    system: System, field_G: tuple[float, float], energy_uK: AnyArray = 0.0, *, settings: Settings | None = None
) -> Resonances: ...


@overload
def resonances(
    system: System,
    field_G: AnyArray = None,
    energy_uK: AnyArray = 0.0,
    *,
    along: Mapping[str, tuple[float, float]],
    settings: Settings | None = None,
) -> ParameterResonances: ...


def resonances(
    system: System,
    field_G: Any = None,
    energy_uK: AnyArray = 0.0,
    *,
    along: Mapping[str, tuple[float, float]] | None = None,
    settings: Settings | None = None,
) -> Resonances | ParameterResonances:
    """Find all resonances from field_G[0] to field_G[1], with no grid and no guess.

    At zero energy a resonance is where a level crosses the entrance threshold. At a higher energy it is where the
    phase shift passes pi/2, which is the peak of |T|^2. The results can be differentiated. For jit and vmap give a
    `plan`: its own resonances are then followed to the present parameters, so that their number is fixed.

    Args:
        along: One parameter and its range, such as {"detuning_MHz": (0, 20)}, to search in place of the field.
            field_G is then a single field, by default zero, and the result's columns are named after the parameter.

    >>> resonances(qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2"), field_G=(100, 200)).field_G.round(2)
    array([155.21])
    """
    energy = _read_energy(system, energy_uK)
    if isinstance(system, Plan):
        system.check_settings(settings)
        if not is_hidden(energy) and plain(energy) > system.energies[1] * (1 + 1e-12):
            raise InputError(f"the energy lies above the plan's {system.energy_uK} uK. Lower it, or plan more.")
    variable = None if along is None else read_along(system, along)
    if variable and variable.name != "field_G":
        result: Any = parameter_resonances(system, variable, field_G, energy, settings)
    elif (variable is None) == (field_G is None):
        raise InputError("a search needs exactly one range. Give field_G=(low, high), or along={name: (low, high)}.")
    else:
        known_energy = None if is_hidden(energy) else float(plain(energy))
        request = _Request(read_range(variable.bounds if variable else field_G), energy, known_energy)
        result = _of_plan(system, request) if isinstance(system, Plan) else _of_system(system, request, settings)
    if is_hidden(energy):
        flag = no_slope_at_zero(energy)
        result = jax.tree.map(lambda column: column if column.dtype == bool else column + flag, result)
    return on_device(result) if isinstance(system, Plan) else result


def pole_fields(
    system: System, field_G: tuple[float, float], energy_uK: float, settings: Settings | None
) -> np.ndarray:
    """The positions alone, to a milligauss, for a plot. It is the same search, with nothing polished or labelled."""
    (low, high), energy = read_range(field_G), float(_read_energy(system, energy_uK))
    control, searches = along_field(*unplanned(system, settings), (low, high), energy, whole_pieces=False)
    poles = np.array([root.position for root in control.accelerated("search").roots(searches)], complex)
    return poles.real[(poles.real >= low) & (poles.real <= high) & (2 * abs(poles.imag) <= WIDEST_LOSS * control.scale)]


def _read_energy(system: System, energy_uK: AnyArray) -> AnyArray:
    check_system(system)
    energy = as_real(energy_uK, "energy_uK")
    if energy.ndim:
        raise InputError("energy_uK is an array. Give one energy for each search.")
    refuse_threshold_slope(energy)
    return 0.0 * energy if known_value(energy) == 0 else read_energies(system, energy)


def _of_system(system: System, request: _Request, settings: Settings | None) -> Resonances:
    if request.known_energy is None:
        raise InputError("energy_uK decides the size of the result, so it cannot be traced. Use `jaxqdt.plan`.")
    outcome = at_once(find_resonances, searchable(system), settings or Settings(), request.fields, request.known_energy)
    warn_of_broad(outcome)
    if not isinstance(found := outcome.found, FoundResonances):
        return _none(describe(outcome.control.solver))
    followed = None
    if is_traced(system, request.energy):
        room = at_once(room_for_derivatives, found, is_traced(request.energy))
        followed = follow_resonances(found, room, system, request.energy)
    return _table(system, request.energy, found, followed)


def _of_plan(plan: Plan, request: _Request) -> Resonances:
    fields = request.fields
    if fields[0] < plan.fields[0] or fields[1] > plan.fields[1]:
        raise InputError(f"the range {fields} G reaches outside the plan's {plan.fields} G. Narrow it, or plan more.")
    energy = plan.energies[0] if request.known_energy is None else request.known_energy
    key, has_energy_slope = ("resonances", fields, energy), is_traced(request.energy)
    if plan.batch_shape and has_energy_slope:
        return plan.over_sets(key[:2], lambda one, e: _of_plan(one, _Request(fields, e, None)), request.energy)
    if plan.batch_shape:
        return plan.over_sets(key, lambda one: _of_plan(one, request))

    outcome = plan.kept(key, lambda: at_once(find_resonances, plan.planned, plan.settings, fields, energy))
    warn_of_broad(outcome)
    if not isinstance(found := outcome.found, FoundResonances):
        return _none(describe(outcome.control.solver))
    if plan.is_as_planned and not has_energy_slope:
        return _table(plan.planned, energy, found, None)
    energies = (0.0, plan.energies[1]) if has_energy_slope else None
    room = plan.kept((*key, energies), lambda: at_once(room_for_other_parameters, found, energies))
    return _table(plan.system, request.energy, found, follow_resonances(found, room, plan.system, request.energy))


def _none(about: tuple) -> Resonances:
    empty = np.zeros(0)
    return Resonances(*[empty] * 11, (), about, empty, empty, empty > 0, empty > 0, empty, empty)  # type: ignore


def _table(system: System, energy: AnyArray, found: FoundResonances, followed: Followed | None) -> Resonances:
    hamiltonian, nothing = system.hamiltonian, np.full(len(found.labels), np.nan)
    volumes = None
    if has_dipolar_volume(hamiltonian, found.energy) and not found.solver.grid.has_strong_tail:
        volumes = dipolar_volumes(found, system, followed and followed.poles.position)
    followed = followed or as_found(found)
    shapes, states, l = (
        line_shapes(found, followed, volumes),
        followed.states or found.states,
        hamiltonian.l[system.entrance],
    )

    is_closed = 1.0 - found.solver.channels.entrance
    delta_mu = ratio(states.zeeman @ is_closed @ is_closed, states.norms @ is_closed)
    slope = ratio(states.zeeman.sum(axis=(1, 2)), states.norms.sum(axis=1)) if l > 0 >= found.energy else nothing
    # Loss can turn the residue so far that a lossless resonance's parameters no longer describe it.
    r_star = ratio(1.0, 2 * system.mass * shapes.strength * delta_mu) if l == 0 else nothing
    r_star = namespace(r_star).where(r_star > 0, r_star, np.nan)
    sigma, width_sigma = at_once(resonance_sigmas, found)

    columns = {
        "field_G": followed.poles.position.real,
        "width_G": shapes.width,
        "a_bg_bohr": shapes.a_bg,
        "strength_bohr_G": shapes.strength,
        "zero_G": shapes.zero,
        "delta_mu_MHz_per_G": delta_mu / MHZ,
        "s_res": ratio(hamiltonian.mean_length(system.params), r_star),
        "r_star_bohr": r_star,
        "gamma_inel_G": shapes.gamma,
        "a_res_bohr": shapes.a_res,
        "sigma_G": sigma,
        "slope_MHz_per_G": slope / MHZ,
        "width_sigma_G": np.where(has_converged_strength(found.poles), width_sigma, np.nan),
        "a_common_bohr": shapes.a_common,
        "width_common_G": shapes.width_common,
    }
    columns = {name: blanked(column, followed.ok) for name, column in columns.items()}
    columns |= {"ok": followed.ok, "width_ok": shapes.width_ok}
    if len(found.listed) < len(found.labels):
        columns = {name: column[found.listed] for name, column in columns.items()}
    for name in ("sigma_G", "width_sigma_G"):
        columns[name] = without_derivative(columns[name], name, system, energy)
    return Resonances(**columns, label=tuple(found.labels[i] for i in found.listed), about=describe(found.solver))
