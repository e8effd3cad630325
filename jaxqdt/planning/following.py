"""Carrying roots that planning has found to other parameters, with derivatives. Nothing is decided here.

A root is first moved by perturbation theory, then approached with a few stencils, and last polished.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from jaxqdt.channels.system import System
from jaxqdt.planning.characters import StateLayout
from jaxqdt.planning.levels import DETUNING, FoundLevels
from jaxqdt.planning.resonances import DETUNING_G, FoundResonances, level_energy, zero_solver
from jaxqdt.planning.searches import STENCIL_KAPPA
from jaxqdt.planning.tables import tabulated
from jaxqdt.running.charts import Series
from jaxqdt.running.conditions import along_field, along_kappa, energy_below
from jaxqdt.running.levels import kappa_guesses
from jaxqdt.running.poles import Poles, expand, step_to_zero
from jaxqdt.running.solver import Solver
from jaxqdt.running.states import States, energy_shift
from jaxqdt.running.stencils import Stencils
from jaxqdt.support.arrays import Array, constant, namespace, repeat

_STRAYED = 0.3  # of its predicted move, plus a few stencils: a root that ends farther off may be another one
_STRAYED_STENCILS = 5.0
_ZERO_STEPS = 3


class Followed(NamedTuple):
    poles: Poles
    zeros: Array
    states: States
    ok: Bool[Array, "root"]


def follow_resonances(
    found: FoundResonances,
    system: System,
    energy: Array,
    *,
    energy_slope: bool = False,
    followers: tuple[Solver, Solver] | None = None,
) -> Followed:
    """Without `followers` the parameters have the values that were searched, and only their derivatives are new."""
    guess, zeros, stencils = found.poles.position, found.zeros, found.stencils
    energy, is_sought = energy + min(found.energy, 0.0), np.isfinite(zeros.field)
    zero = np.where(is_sought, zeros.field, guess.real[zeros.pole] + 10 * zeros.half_step)
    if followers is None:
        near = found.solver
        near = (
            near.with_layout(table_axes=None)
            if energy_slope or len(stencils.owner) < np.prod([axis.size for axis in near.layout.table_axes or ()])
            else near
        )
        far = near if near.serves(zero, found.energy).all() else zero_solver(near, zero)
    else:
        near, far = followers
    solver = near.with_system(system)
    far = solver if far is near else far.with_system(system)

    predicted = guess
    if followers is not None:
        stencils = dataclasses.replace(stencils, limits=near.layout.fields)
        predicted = guess + _predicted_move(found, constant(system), constant(energy))
        guess = stencils.approach(along_field(solver.without_derivatives(), constant(energy)), predicted)
    poles = expand(solver, stencils, guess, energy)
    field = poles.position.real
    ok = poles.is_found & solver.mesh_fits & _stayed(stencils, found.poles.position, predicted, poles.position)
    field = namespace(ok).where(ok, field, found.poles.position.real)
    ok |= followers is None

    if len(zero):
        pole = constant(field)[zeros.pole]
        if followers is not None:
            fixed = far.without_derivatives()
            zero = zero + pole - found.poles.position.real[zeros.pole]
            zero = repeat(
                lambda at: at + step_to_zero(fixed, at, pole, zeros.half_step, constant(energy)), zero, _ZERO_STEPS
            )
        step = step_to_zero(far, zero, pole, zeros.half_step, energy)
        zero = namespace(step).where(is_sought & (abs(step) < 3 * zeros.half_step), zero + step, np.nan)

    state_layout = found.state_layout if followers is None and not energy_slope else found.state_layout.for_moved()
    states = state_layout.states(solver, field + DETUNING_G, level_energy(solver, energy + np.zeros(len(field))))
    return Followed(poles, zero, states, ok)


def _predicted_move(found: FoundResonances, system: System, energy: Array) -> Array:
    field, states = found.poles.position.real, found.states
    before = found.state_layout.solver(found.solver)
    shift = energy_shift(states, before, before.with_system(system), field, np.zeros(len(field)))
    closed_norm = states.norms @ ~before.channels.entrance
    return (closed_norm * (energy - found.energy) - shift) / states.zeeman.sum(axis=(1, 2))


def _stayed(stencils: Stencils, planned: Array, predicted: Array, position: Array) -> Bool[Array, "root"]:
    allowed = _STRAYED * abs(predicted - planned) + _STRAYED_STENCILS * stencils.half_width
    return abs(constant(position) - predicted) < allowed


def follow_levels(
    found: FoundLevels, system: System, field: Array, *, field_slope: bool, has_moved: bool
) -> tuple[Complex[Array, "level"], States, Bool[Array, "level"]]:
    """kappa of each level, its integrals, and whether it was found again. `field` has one entry for each level."""
    planner = found.solver
    if field_slope:
        planner = tabulated(planner.with_layout(table_axes=None), len(found.stencils.owner) / 2, (True, False))
    solver, stencils, guess = planner.with_system(system), found.stencils, found.kappa
    predicted = guess
    if has_moved:
        stencils = dataclasses.replace(
            stencils, limits=(0.0, np.sqrt(-2 * planner.structure.mass * planner.layout.energies[0]))
        )
        before = found.state_layout.solver(found.solver)
        shift = energy_shift(
            found.states, before, before.with_system(constant(system)), constant(field), np.zeros(len(guess))
        )
        predicted = guess - planner.structure.mass * shift / found.states.norms.sum(axis=1) / guess.real
        guess = stencils.approach(along_kappa(solver.without_derivatives(), constant(field)), predicted)
    local = stencils.polish(along_kappa(solver, field), guess)
    ok = (
        local.is_found
        & solver.mesh_fits
        & (local.position.real > 0)
        & _stayed(stencils, found.kappa, predicted, local.position)
    )
    ok |= not has_moved
    kappa = namespace(local).where(ok, local.position, found.kappa)
    state_layout = found.state_layout.for_moved() if has_moved or field_slope else found.state_layout
    return kappa, state_layout.states(solver, field, energy_below(solver, kappa * (1 + DETUNING)).real), ok


def levels_from_chart(
    solver: Solver, series: Series, state_layout: StateLayout, field: Array, slots: int
) -> tuple[Array, Complex[Array, "level"], States, Bool[Array, "level"]]:
    """The same for fields that planning has not seen, with so many entries for each. Also returns their fields."""
    guess, is_complete = kappa_guesses(series, field, slots)
    xp, rows, scale = namespace(guess), np.repeat(np.arange(len(field)), slots), solver.radii.length_scale
    deepest = np.sqrt(-2 * solver.structure.mass * solver.layout.energies[0])
    ok = xp.isfinite(guess).ravel() & is_complete[rows]
    # An empty entry is worked out somewhere harmless, so that it puts no NaN into the derivatives of the others.
    guess, safe_field = xp.where(ok, guess.ravel(), deepest / 2), xp.where(ok, field[rows], solver.layout.fields[0])
    half_width = np.full(len(rows), min(STENCIL_KAPPA / scale, deepest / 4))
    local = Stencils(half_width, half_width < 0, rows, (0.0, deepest)).polish(along_kappa(solver, safe_field), guess)
    ok &= local.is_found & solver.mesh_fits
    kappa = xp.where(ok, local.position, deepest / 2)
    states = state_layout.states(solver, safe_field, energy_below(solver, kappa * (1 + DETUNING)).real)
    return field[rows], kappa, states, ok
