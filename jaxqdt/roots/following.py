"""Carrying roots that have been found to other parameters, with derivatives.

Along every control a root is first predicted, then approached with a few stencils, and last polished. The polishing
alone carries derivatives, which are those of the implicit-function theorem.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.roots.conditions import energy_below
from jaxqdt.roots.controls import STENCIL, Control, FieldControl, KappaControl
from jaxqdt.roots.found import (
    DETUNING,
    DETUNING_OF_POLE,
    FoundLevels,
    FoundPoles,
    FoundResonances,
    StateDomain,
    level_energy,
)
from jaxqdt.roots.level_guesses import kappa_guesses
from jaxqdt.roots.parameter_control import ParameterControl
from jaxqdt.roots.poles import Poles, differentiable, expansion
from jaxqdt.roots.states import States, densities_suffice, energy_shift
from jaxqdt.roots.stencils import BROAD_NODES, Local, Stencils
from jaxqdt.roots.zeros import follow_zeros, starting_points
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import widened
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import tabulated
from jaxqdt.support.arrays import AnyArray, constant, namespace, repeat
from jaxqdt.sweeps.interpolant import Series
from jaxqdt.systems.system import System

ROAMING = 10.0  # scales: how far in field from its planned place a resonance is followed
_STRAYED = 0.3  # of its predicted move, plus a few stencils: a root that ends farther off may be another one
_STRAYED_STENCILS = 5.0
_STAGES, _STAGE_GROWTH = 4, 5.0  # of a continuation: each goes so many times as far from the plan as the last
_WIDER = 10.0  # the stencils of a continuation over those that polish


class Guess(NamedTuple):
    predicted: Complex[AnyArray, "root"]
    approached: Complex[AnyArray, "root"]


class Room(NamedTuple):
    """Controls of plain numbers, whose grids and ranges have room for the poles and for their zeros."""

    poles: Control
    zeros: Control
    has_moved: bool  # if not, the parameters have the values that were searched, and only their derivatives are new
    state_domain: StateDomain | None = None


class Followed(NamedTuple):
    poles: Poles
    zeros: Float[AnyArray, "zero"]
    ok: Bool[AnyArray, "pole"]
    states: States | None = None


def follow(
    control: Control, stencils: Stencils, planned: Complex[AnyArray, "root"], guess: Guess | None
) -> tuple[Local, Bool[AnyArray, "root"]]:
    """Each root of the control, and whether it is still the planned one. With no guess, they have not moved."""
    if guess is None:
        return stencils.polish(control.parts, planned), np.ones(len(planned), bool)
    local = stencils.polish(control.parts, guess.approached)
    position = constant(local.position)
    allowed = _STRAYED * abs(guess.predicted - planned) + _STRAYED_STENCILS * stencils.half_width
    is_own = local.is_found & (abs(position - guess.predicted) < allowed)
    return local, is_own & control.grid_fits(namespace(position).where(is_own, position.real, planned.real))


def _from_prediction(control: Control, stencils: Stencils, predicted: Complex[AnyArray, "root"]) -> Guess:
    return Guess(predicted, stencils.approach(control.without_derivatives().parts, predicted))


def _by_continuation(before: Control, after: Control, stencils: Stencils, planned: Complex[AnyArray, "root"]) -> Guess:
    """In stages on the straight way from the planned numbers to the present ones, each predicted from the last.

    It serves any parameter, but takes eight stencils and four tables of the short range. Perturbation theory, where the
    densities suffice for it, takes two and one.
    """
    old, new = (before.system.params, before.held), constant((before.system.params | after.system.params, after.held))
    stencils = stencils.widened(STENCIL * before.scale, _WIDER)

    def stage(state: tuple[AnyArray, Guess]) -> tuple[AnyArray, Guess]:
        share, predicted = _STAGE_GROWTH * state[0], planned + _STAGE_GROWTH * (state[1].approached - planned)
        params, held = jax.tree.map(lambda start, end: start + share * (end - start), old, new)
        return share, _from_prediction(before.moved(before.system.with_params(params), held), stencils, predicted)

    first_share = namespace(new).asarray(_STAGE_GROWTH**-_STAGES)
    return repeat(stage, (first_share, Guess(planned, planned)), _STAGES)[1]


def follow_poles(
    found: FoundPoles, room: Room, system: System, held: AnyArray, predicted: AnyArray | None = None
) -> Followed:
    """By continuation, unless the caller can predict them."""
    control, stencils, planned = room.poles.moved(system, held), found.stencils, found.poles.position
    guess = None
    if room.has_moved:
        stencils = replace(stencils, limits=control.limits, line=0 * stencils.line)
        if predicted is None:
            guess = _by_continuation(room.poles, control, stencils, planned)
        else:
            guess = _from_prediction(control, stencils, predicted)
    local, ok = follow(control.without_derivatives(), stencils, planned, guess)
    place, zeros = planned if guess is None else guess.approached, found.zeros.position
    poles = differentiable(expansion(local, control.scale), control, stencils, place, found.reach)
    if len(zeros):
        present = constant(namespace(poles).where(ok, poles.position.real, planned.real))
        reaching = control if room.zeros is room.poles else room.zeros.moved(system, held)
        start = starting_points(found.zeros, planned.real, present)
        zeros = follow_zeros(reaching, found.zeros, start, present, room.has_moved)
    return Followed(poles, zeros, ok)


def room_along_parameter(found: FoundPoles, ranges: tuple[Range, Range] | None) -> Room:
    """For derivatives, or with a plan's ranges of field and energy, for other values too."""
    control, position = found.control, found.poles.position.real
    assert isinstance(control, ParameterControl)
    zeros = starting_points(found.zeros, position, position)
    if ranges is None:
        return Room(control, control.serving(zeros), False)
    return Room(control.centred_on(position, *ranges), control.centred_on(zeros, *ranges), True)


def room_for_derivatives(found: FoundResonances, energy_slope: bool) -> Room:
    """The search's table is kept, unless it lacks the slope or has more nodes than the stencils."""
    solver = found.solver
    nodes = np.prod([axis.size for axis in solver.domain.table_axes or ()])
    if energy_slope or len(found.stencils.owner) < nodes:
        solver = solver.with_domain(table_axes=None)
    state_domain = found.state_domain.for_moved() if energy_slope else found.state_domain
    return Room(*_reaching_zeros(found, solver, 0.0), False, state_domain)


def room_for_other_parameters(found: FoundResonances, energies: Range | None) -> Room:
    """With `energies`, the energy may change within them too."""
    field, roaming = found.poles.position.real, ROAMING * found.control.scale
    reach = roaming + found.stencils.half_width
    solver = widened(found.solver, ((field - reach).min(), (field + reach).max()), energies)
    solver = tabulated(solver.with_domain(table_axes=None), BROAD_NODES * len(field), (False, energies is not None))
    return Room(*_reaching_zeros(found, solver, roaming), True, found.state_domain.for_moved())


def _reaching_zeros(found: FoundResonances, solver: Solver, roaming: float) -> tuple[Control, Control]:
    control, zeros = FieldControl(solver, found.energy, found.control.scale), found.zeros
    fields, margin = zeros.position[np.isfinite(zeros.position)], roaming + zeros.half_width.max(initial=0)
    is_served = control.serves(fields, margin).all()
    return control, control if is_served else control.extended(fields, margin + control.scale)


def follow_resonances(found: FoundResonances, room: Room, system: System, energy: AnyArray) -> Followed:
    """In field, with the level that causes each."""
    assert room.state_domain is not None
    energy, planned = energy + min(found.energy, 0.0), found.poles.position
    can_predict = room.has_moved and densities_suffice(system.hamiltonian)
    predicted = _predicted_field(found, constant(system), constant(energy)) if can_predict else None
    poles, zeros, ok, _ = follow_poles(found, room, system, energy, predicted)
    solver, field = room.poles.solver.with_system(system), namespace(poles).where(ok, poles.position.real, planned.real)
    energies = level_energy(solver, energy + np.zeros(len(field)))
    states = room.state_domain.states(solver, field + DETUNING_OF_POLE * room.poles.scale, energies)
    return Followed(poles, zeros, ok, states)


def _predicted_field(found: FoundResonances, system: System, energy: AnyArray) -> Complex[AnyArray, "pole"]:
    """By first-order perturbation theory."""
    field, states = found.poles.position.real, found.states
    before = found.state_domain.solver(found.solver)
    shift = energy_shift(states, before, before.with_system(system), field, np.zeros(len(field)))
    closed_norm = states.norms @ ~before.channels.entrance
    return found.poles.position + (closed_norm * (energy - found.energy) - shift) / states.zeeman.sum(axis=(1, 2))


def room_for_levels(found: FoundLevels, field_slope: bool) -> Solver:
    if not field_slope:
        return found.solver
    return tabulated(found.solver.with_domain(table_axes=None), len(found.stencils.owner) / 2, (True, False))


def follow_levels(
    found: FoundLevels, room: Solver, system: System, field: Float[AnyArray, "level"], *, has_moved: bool
) -> tuple[Complex[AnyArray, "level"], States, Bool[AnyArray, "level"]]:
    """kappa of each level, its integrals, and whether it was found again. `room` holds plain numbers."""
    control, stencils, planned, guess = (
        KappaControl.on(room.with_system(system), field),
        found.stencils,
        found.kappa,
        None,
    )
    if has_moved:
        stencils = replace(stencils, limits=control.limits)
        if densities_suffice(system.hamiltonian):
            guess = _from_prediction(control, stencils, _predicted_kappa(found, constant(system), constant(field)))
        else:
            guess = _by_continuation(KappaControl.on(room, constant(field)), control, stencils, planned)
    local, ok = follow(control, stencils, planned, guess)
    ok = ok & (local.position.real > 0) if has_moved else ok
    kappa = namespace(local).where(ok, local.position, planned)
    state_domain = found.state_domain if room is found.solver and not has_moved else found.state_domain.for_moved()
    return kappa, _states_of_levels(state_domain, control, kappa), ok


def _predicted_kappa(found: FoundLevels, system: System, field: AnyArray) -> Complex[AnyArray, "level"]:
    """By first-order perturbation theory. It is linear in kappa and not in energy, which stays right for a halo."""
    before = found.state_domain.solver(found.solver)
    shift = energy_shift(found.states, before, before.with_system(system), field, np.zeros(len(field)))
    return found.kappa - before.hamiltonian.mass * shift / found.states.norms.sum(axis=1) / found.kappa.real


def _states_of_levels(domain: StateDomain, control: Control, kappa: Complex[AnyArray, "level"]) -> States:
    return domain.states(control.solver, control.held, energy_below(control.solver, kappa * (1 + DETUNING)).real)


def levels_from_interpolant(
    solver: Solver, series: Series, state_domain: StateDomain, field: AnyArray, slots: int
) -> tuple[AnyArray, Complex[AnyArray, "level"], States, Bool[AnyArray, "level"]]:
    """The same for fields that planning has not seen, with so many entries for each. Also returns their fields."""
    guess, is_complete = kappa_guesses(series, field, slots)
    xp, rows = namespace(guess), np.repeat(np.arange(len(field)), slots)
    ok = xp.isfinite(guess).ravel() & is_complete[rows]
    # An empty entry is worked out somewhere harmless, so that it puts no NaN into the derivatives of the others.
    control = KappaControl.on(solver, xp.where(ok, field[rows], solver.domain.fields[0]))
    harmless = control.limits[1] / 2
    half_width = np.full(len(rows), min(STENCIL * control.scale, harmless / 2))
    stencils = Stencils(half_width, half_width < 0, rows, control.limits)
    local = stencils.polish(control.parts, xp.where(ok, guess.ravel(), harmless))
    ok &= local.is_found & solver.grid_fits
    kappa = xp.where(ok, local.position, harmless)
    return field[rows], kappa, _states_of_levels(state_domain, control, kappa), ok
