"""Carrying roots that planning has found to other parameters, with derivatives.

A root is first moved by perturbation theory, then approached with a few stencils, and last polished.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.roots.conditions import along_field, along_kappa, energy_below
from jaxqdt.roots.found import (
    DETUNING,
    DETUNING_G,
    STENCIL_KAPPA,
    FoundLevels,
    FoundResonances,
    StateDomain,
    level_energy,
)
from jaxqdt.roots.level_guesses import kappa_guesses
from jaxqdt.roots.poles import Poles, expand, step_to_zero
from jaxqdt.roots.states import States, energy_shift
from jaxqdt.roots.stencils import Stencils
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import Array, constant, namespace, repeat
from jaxqdt.sweeps.interpolant import Series
from jaxqdt.systems.system import System

_STRAYED = 0.3  # of its predicted move, plus a few stencils: a root that ends farther off may be another one
_STRAYED_STENCILS = 5.0
_ZERO_STEPS = 3


class Followed(NamedTuple):
    poles: Poles
    zeros: Array
    states: States
    ok: Bool[Array, "root"]


class Followers(NamedTuple):
    """Solvers of plain numbers, whose layouts have room for the poles and for their zeros."""

    poles: Solver
    zeros: Solver
    has_moved: bool  # if not, the parameters have the values that were searched, and only their derivatives are new
    state_domain: StateDomain


def follow_resonances(found: FoundResonances, followers: Followers, system: System, energy: Array) -> Followed:
    solver, energy = followers.poles.with_system(system), energy + min(found.energy, 0.0)
    planned, stencils = found.poles.position, found.stencils
    if followers.has_moved:
        stencils = dataclasses.replace(stencils, limits=solver.domain.fields)
        predicted = planned + _predicted_move(found, constant(system), constant(energy))
        guess = stencils.approach(along_field(solver.without_derivatives(), constant(energy)), predicted)
        poles = expand(solver, stencils, guess, energy)
        ok = poles.is_found & solver.grid_fits & _stayed(stencils, planned, predicted, poles.position)
    else:
        poles, ok = expand(solver, stencils, planned, energy), np.ones(len(planned), bool)

    field = namespace(poles).where(ok, poles.position.real, planned.real)
    zero_solver = solver if followers.zeros is followers.poles else followers.zeros.with_system(system)
    zeros = _follow_zeros(found, zero_solver, constant(field), energy, followers.has_moved)
    energies = level_energy(solver, energy + np.zeros(len(field)))
    return Followed(poles, zeros, followers.state_domain.states(solver, field + DETUNING_G, energies), ok)


def _follow_zeros(found: FoundResonances, solver: Solver, poles: Array, energy: Array, has_moved: bool) -> Array:
    """Each starts at its old distance from its pole. One that planning did not find stays NaN."""
    index, planned, half_step = found.zeros
    if not len(index):
        return planned
    is_sought, pole = np.isfinite(planned), poles[index]
    zero = pole + np.where(is_sought, planned - found.poles.position.real[index], 10 * half_step)
    if has_moved:
        fixed, fixed_energy = solver.without_derivatives(), constant(energy)
        zero = repeat(lambda at: at + step_to_zero(fixed, at, pole, half_step, fixed_energy), zero, _ZERO_STEPS)
    step = step_to_zero(solver, zero, pole, half_step, energy)
    return namespace(step).where(is_sought & (abs(step) < 3 * half_step), zero + step, np.nan)


def _predicted_move(found: FoundResonances, system: System, energy: Array) -> Array:
    field, states = found.poles.position.real, found.states
    before = found.state_domain.solver(found.solver)
    shift = energy_shift(states, before, before.with_system(system), field, np.zeros(len(field)))
    closed_norm = states.norms @ ~before.channels.entrance
    return (closed_norm * (energy - found.energy) - shift) / states.zeeman.sum(axis=(1, 2))


def _stayed(stencils: Stencils, planned: Array, predicted: Array, position: Array) -> Bool[Array, "root"]:
    allowed = _STRAYED * abs(predicted - planned) + _STRAYED_STENCILS * stencils.half_width
    return abs(constant(position) - predicted) < allowed


def follow_levels(
    found: FoundLevels, follower: Solver, system: System, field: Float[Array, "level"], *, has_moved: bool
) -> tuple[Complex[Array, "level"], States, Bool[Array, "level"]]:
    """kappa of each level, its integrals, and whether it was found again. `follower` holds plain numbers."""
    solver, stencils, planned = follower.with_system(system), found.stencils, found.kappa
    if has_moved:
        deepest = np.sqrt(-2 * solver.hamiltonian.mass * solver.domain.energies[0])
        stencils = dataclasses.replace(stencils, limits=(0.0, deepest))
        predicted = _predicted_kappa(found, constant(system), constant(field))
        guess = stencils.approach(along_kappa(solver.without_derivatives(), constant(field)), predicted)
        local = stencils.polish(along_kappa(solver, field), guess)
        is_bound = local.position.real > 0
        ok = local.is_found & solver.grid_fits & is_bound & _stayed(stencils, planned, predicted, local.position)
    else:
        local, ok = stencils.polish(along_kappa(solver, field), planned), np.ones(len(planned), bool)

    kappa = namespace(local).where(ok, local.position, planned)
    state_domain = found.state_domain if follower is found.solver and not has_moved else found.state_domain.for_moved()
    return kappa, state_domain.states(solver, field, energy_below(solver, kappa * (1 + DETUNING)).real), ok


def _predicted_kappa(found: FoundLevels, system: System, field: Array) -> Complex[Array, "level"]:
    """Linear in kappa and not in energy, which stays right for a halo."""
    before = found.state_domain.solver(found.solver)
    shift = energy_shift(found.states, before, before.with_system(system), field, np.zeros(len(field)))
    return found.kappa - before.hamiltonian.mass * shift / found.states.norms.sum(axis=1) / found.kappa.real


def levels_from_interpolant(
    solver: Solver, series: Series, state_domain: StateDomain, field: Array, slots: int
) -> tuple[Array, Complex[Array, "level"], States, Bool[Array, "level"]]:
    """The same for fields that planning has not seen, with so many entries for each. Also returns their fields."""
    guess, is_complete = kappa_guesses(series, field, slots)
    xp, rows, scale = namespace(guess), np.repeat(np.arange(len(field)), slots), solver.radii.length_scale
    deepest = np.sqrt(-2 * solver.hamiltonian.mass * solver.domain.energies[0])
    ok = xp.isfinite(guess).ravel() & is_complete[rows]
    # An empty entry is worked out somewhere harmless, so that it puts no NaN into the derivatives of the others.
    guess, safe_field = xp.where(ok, guess.ravel(), deepest / 2), xp.where(ok, field[rows], solver.domain.fields[0])
    half_width = np.full(len(rows), min(STENCIL_KAPPA / scale, deepest / 4))
    local = Stencils(half_width, half_width < 0, rows, (0.0, deepest)).polish(along_kappa(solver, safe_field), guess)
    ok &= local.is_found & solver.grid_fits
    kappa = xp.where(ok, local.position, deepest / 2)
    states = state_domain.states(solver, safe_field, energy_below(solver, kappa * (1 + DETUNING)).real)
    return field[rows], kappa, states, ok
