"""Every resonance in a range of fields."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.errors import BroadResonanceWarning, InputError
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
from jaxqdt.observables.spread import resonance_sigmas
from jaxqdt.observables.volumes import dipolar_volumes, has_dipolar_volume
from jaxqdt.roots.followers import for_derivatives
from jaxqdt.roots.following import Followed, follow_resonances
from jaxqdt.roots.found import FoundResonances
from jaxqdt.roots.poles import nearby_zero
from jaxqdt.roots.resonance_search import CONVERGED, WIDEST_LOSS_G, find_resonances
from jaxqdt.roots.searches import Target, field_search, search_in_field
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import Array, namespace, overwrite, ratio
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, known_value
from jaxqdt.support.units import MEAN_LENGTH, MHZ
from jaxqdt.sweeps.reflection_solver import with_reflection_table
from jaxqdt.systems.system import System


class Resonances(Result):
    """One entry for each resonance. An entry that has no meaning, or that has not converged, is NaN.

    Near a pole a = a_bg - strength / (B - B0 + i gamma / 2), where a_bg is the constant term of the expansion about
    that pole. It so includes the wings of its neighbours, and width = strength / a_bg. For a p wave a is a volume,
    which with `lmax` leaves out the first-order effect of the spin-spin term's r^-3 tail.

    Attributes:
        zero_G: Where Re a really crosses zero. For a broad resonance this is not B0 + width.
        delta_mu_MHz_per_G: The slope of the closed-channel part of the level against the entrance threshold.
        s_res, r_star_bohr: The strength parameter abar / R*, and R* = 1 / (2 mu strength delta_mu).
        gamma_inel_G, a_res_bohr: With loss, the full width in field and the resonant length 2 |strength / gamma|.
        sigma_G, width_sigma_G: The uncertainties of the position and of the width that the potential leaves.
        label: The dominant closed channel, and the level counted down from its threshold.
        slope_MHz_per_G: The slope with which the whole level reaches threshold. For an s wave it is zero, and left out.
        ok: False for a plan's resonance that could not be followed to other parameters.
    """

    field_G: Array
    width_G: Array
    a_bg_bohr: Array
    strength_bohr_G: Array
    zero_G: Array
    delta_mu_MHz_per_G: Array
    s_res: Array
    r_star_bohr: Array
    gamma_inel_G: Array
    a_res_bohr: Array
    sigma_G: Array
    label: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()
    slope_MHz_per_G: Array = None
    width_sigma_G: Array = None
    ok: Array = None
    _hidden = ("ok",)

    def __len__(self) -> int:
        return len(self.label)


class _Request(NamedTuple):
    fields: Range
    energy: Array
    known_energy: float | None


def resonances(
    system: System, field_G: tuple[float, float], energy_uK: Array = 0.0, *, settings: Settings | None = None
) -> Resonances:
    """Find all resonances from field_G[0] to field_G[1], with no grid and no guess.

    At zero energy a resonance is where a level crosses the entrance threshold. At a higher energy it is where the
    phase shift passes pi/2, which is the peak of |T|^2. The results can be differentiated. For jit and vmap give a
    `plan`: its own resonances are then followed to the present parameters, so that their number is fixed.

    >>> resonances(qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2"), field_G=(100, 200)).field_G.round(2)
    array([155.21])
    """
    request = _read_request(system, field_G, energy_uK)
    if isinstance(system, Plan):
        system.check_settings(settings)
        return on_device(_of_plan(system, request))
    if request.known_energy is None:
        raise InputError("energy_uK decides the size of the result, so it cannot be traced. Use `jaxqdt.plan`.")
    arguments = searchable(system), settings or Settings(), request.fields, request.known_energy
    searcher, found, too_broad = at_once(find_resonances, *arguments)
    _warn_of_broad(too_broad)
    if found is None:
        return _none(describe(searcher))
    followed = None
    if is_traced(system, request.energy):
        followers = at_once(for_derivatives, found, is_traced(request.energy))
        followed = follow_resonances(found, followers, system, request.energy)
    return _table(system, found, followed)


def pole_fields(
    system: System, field_G: tuple[float, float], energy_uK: float, settings: Settings | None
) -> np.ndarray:
    """The positions alone, to a milligauss, for a plot."""
    fields, _, energy = _read_request(system, field_G, energy_uK)
    assert energy is not None
    searcher, search = field_search(*unplanned(system, settings), fields, energy, whole_pieces=False)
    roots = search_in_field(with_reflection_table(searcher, "search"), Target(), search, energy)
    poles = np.array([root.position for root in roots], complex)
    return poles.real[(poles.real >= fields[0]) & (poles.real <= fields[1]) & (2 * np.abs(poles.imag) <= WIDEST_LOSS_G)]


def _read_request(system: System, field_G: Any, energy_uK: Array) -> _Request:
    check_system(system)
    energy = as_real(energy_uK, "energy_uK")
    if energy.ndim:
        raise InputError("energy_uK is an array. Give one energy for each search.")
    energy = 0.0 * energy if known_value(energy) == 0 else read_energies(system, energy)
    return _Request(read_range(field_G), energy, None if is_hidden(energy) else float(known_value(energy)))  # type: ignore


def _of_plan(plan: Plan, request: _Request) -> Resonances:
    design, fields = plan.design, request.fields
    if fields[0] < design.fields[0] or fields[1] > design.fields[1]:
        raise InputError(f"the range {fields} G reaches outside the plan's {design.fields} G. Narrow it, or plan more.")
    energy = design.energies[0] if request.known_energy is None else request.known_energy
    if energy > design.energies[1] * (1 + 1e-12):
        raise InputError(f"the energy lies above the plan's {plan.energy_uK} uK. Lower it, or plan more.")
    if plan.batch_shape and is_traced(request.energy):
        return plan.over_sets(
            ("resonances", fields), lambda one, e: _of_plan(one, _Request(fields, e, None)), request.energy
        )
    if plan.batch_shape:
        return plan.over_sets(("resonances", fields, energy), lambda one: _of_plan(one, request))

    searcher, found, too_broad = design.resonances(fields, energy)
    _warn_of_broad(too_broad)
    if found is None:
        return _none(describe(searcher))
    if plan.is_as_planned and not is_traced(request.energy):
        return _table(design.system, found, None)
    followers = design.resonance_followers(fields, energy, is_traced(request.energy))
    return _table(plan.system, found, follow_resonances(found, followers, plan.system, request.energy))


def _none(about: tuple) -> Resonances:
    empty = np.zeros(0)
    return Resonances(*[empty] * 11, (), about, empty, empty, empty > 0)  # type: ignore[call-arg, arg-type]


def _warn_of_broad(poles: list[complex]) -> None:
    if places := sorted({(round(pole.real), round(2 * abs(pole.imag))) for pole in poles}):
        listed = ", ".join(f"near {field} G with a decay width of about {width} G" for field, width in places)
        message = f"left out as too broad to characterise: {listed}. A scan shows the shape of a(B) there."
        warnings.warn(message, BroadResonanceWarning, stacklevel=3)


def _table(system: System, found: FoundResonances, followed: Followed | None) -> Resonances:
    poles, zeros, states, ok = followed or (
        found.poles,
        found.zeros.field,
        found.states,
        np.ones(len(found.labels), bool),
    )
    hamiltonian, xp, nothing = system.hamiltonian, namespace(poles), np.full(len(found.labels), np.nan)
    l, has_length = hamiltonian.l[hamiltonian.entrance], hamiltonian.has_length(found.energy)

    # The plan's own numbers decide which cells are given, so that the same ones are for every parameter.
    planned = found.poles
    has_residue = has_length & (planned.residue_error < CONVERGED * np.abs(planned.residue))
    has_strength = has_length & (planned.residue_error < CONVERGED * np.abs(planned.residue.real))
    has_gamma = planned.position_error < CONVERGED * np.abs(planned.position.imag)
    strength = xp.where(has_strength, -poles.residue.real, np.nan)
    a_bg = poles.background.real if has_length else nothing
    gamma = xp.where(has_gamma, 2 * abs(xp.where(has_gamma, poles.position.imag, 1.0)), np.nan)

    is_closed = 1.0 - found.solver.channels.entrance
    delta_mu = ratio(states.zeeman @ is_closed @ is_closed, states.norms @ is_closed)
    slope = ratio(states.zeeman.sum(axis=(1, 2)), states.norms.sum(axis=1)) if l > 0 >= found.energy else nothing
    # Loss can turn the residue so far that a lossless resonance's parameters no longer describe it.
    r_star = ratio(1.0, 2 * hamiltonian.mass * strength * delta_mu) if l == 0 else nothing
    r_star = xp.where(r_star > 0, r_star, np.nan)
    mean_length = MEAN_LENGTH * (2 * hamiltonian.mass * system.params.get("C6", np.nan)) ** 0.25
    zero = overwrite(xp.where(has_strength, nearby_zero(poles), np.nan), found.zeros.pole, zeros)
    if has_dipolar_volume(hamiltonian, found.energy):
        strength, a_bg = dipolar_volumes(found, system, followed and poles.position)
    width = ratio(strength, a_bg)
    a_res = ratio(2 * abs(xp.where(has_residue, poles.residue, 1.0)), xp.where(has_residue, gamma, np.nan))
    sigma, width_sigma = at_once(resonance_sigmas, found)

    columns = (
        poles.position.real,
        width,
        a_bg,
        strength,
        zero,
        delta_mu / MHZ,
        ratio(mean_length, r_star),
        r_star,
        gamma,
        a_res,
        sigma,
    )
    added = (slope / MHZ, np.where(has_strength, width_sigma, np.nan))
    return Resonances(
        *(blanked(column, ok) for column in columns),
        found.labels,
        describe(found.solver),
        *(blanked(column, ok) for column in added),
        ok,  # type: ignore
    )
