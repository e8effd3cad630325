"""Levels below the entrance threshold."""

import dataclasses
from typing import Any

import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.errors import InputError
from jaxqdt.observables.plans import Plan
from jaxqdt.observables.requests import check_system, describe, extent, on_device, read_fields, searchable
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.spread import level_sigma
from jaxqdt.observables.wavefunctions import normalised_waves, read_radii
from jaxqdt.planning.following import follow_levels, levels_from_chart
from jaxqdt.planning.layout import solver_for
from jaxqdt.planning.levels import DETUNING, FoundLevels, find_levels, level_solver
from jaxqdt.potentials import notices
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.conditions import energy_below
from jaxqdt.running.solver import Solver
from jaxqdt.running.states import States
from jaxqdt.support.arrays import Array, blanked, namespace
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.limits import MAX_DEPTH_MHZ, check_points
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, plain
from jaxqdt.support.units import MHZ

_MOST_FIELDS = 20_000


class Levels(Result):
    """One entry for each level at each field, deepest first.

    Attributes:
        energy_MHz: From the entrance threshold, so negative.
        closed_fraction: The probability outside the entrance channel.
        moment_MHz_per_G: dE/dB against the entrance threshold: the atoms' magnetic moment less the molecule's.
        width_MHz: The decay width, where a lower channel is open. Otherwise NaN.
        label: The dominant channel, and the level counted down from its threshold.
        r_bohr, weights_bohr, wavefunctions: If asked for: radii, their quadrature weights, and the normalised
            components (level, r, channel).
        sigma_MHz: The uncertainty of the energy that the potential leaves.
        ok: False for an entry of a plan that holds no level, or whose level could not be followed.
    """

    field_G: Array
    energy_MHz: Array
    closed_fraction: Array
    moment_MHz_per_G: Array
    width_MHz: Array
    label: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()
    r_bohr: Array = None
    weights_bohr: Array = None
    wavefunctions: Array = None
    sigma_MHz: Array = None
    ok: Array = None
    _hidden = ("r_bohr", "weights_bohr", "wavefunctions", "ok")

    def __len__(self) -> int:
        return len(self.label)


def bound_levels(
    system: System,
    field_G: Array = 0.0,
    *,
    depth_MHz: float,
    wavefunctions: bool = False,
    r_bohr: Array = None,
    settings: Settings | None = None,
) -> Levels:
    """Find every level from the entrance threshold down to depth_MHz, at each field.

    The results can be differentiated. For jit and vmap give a `plan`: its own levels are then followed to the present
    parameters. If the fields are hidden too, each field has as many entries as the plan has levels anywhere, and those
    left over are NaN.

    Args:
        wavefunctions: Also return each level's wavefunction, out to where it has died away.
        r_bohr: Return the wavefunctions on these radii instead.

    >>> pair = qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2")
    >>> bound_levels(pair, 160.0, depth_MHz=300).energy_MHz.round(1).tolist()
    [-225.1, -0.2]
    """
    check_system(system)
    field, radii = read_fields(field_G).ravel(), read_radii(r_bohr)
    check_points(field.size, _MOST_FIELDS)
    given = as_known(as_real(depth_MHz, "depth_MHz", most=MAX_DEPTH_MHZ), "depth_MHz")
    if given.ndim or given <= 0:
        raise InputError(f"depth_MHz is {depth_MHz}. Give one positive depth below the threshold.")
    notices.warn_of_depth(system.structure, float(given))
    depth = MHZ * float(given)

    if isinstance(system, Plan):
        system.check_settings(settings)
        if (wavefunctions or radii is not None) and (system.batch_shape or is_hidden(field)):
            raise InputError("wavefunctions need known fields and one set of parameters. Ask for them separately.")
        levels, solver = _of_plan(system, field, depth)
    else:
        if is_hidden(field):
            raise InputError("field_G decides the size of the result, so it cannot be traced. Use `jaxqdt.plan`.")
        solver = at_once(level_solver, searchable(system), settings or Settings(), extent(field, (0, 0)), depth)
        levels = _followed(solver, at_once(find_levels, solver, plain(field), depth), system, field, has_moved=False)
    if (wavefunctions or radii is not None) and len(levels):
        levels = _with_waves(levels, solver, system.system if isinstance(system, Plan) else system, radii)
    return on_device(levels) if isinstance(system, Plan) else levels


def _of_plan(plan: Plan, field: Array, depth: float) -> tuple[Levels, Any]:
    design = plan.design
    if plan.batch_shape and is_traced(field):
        return plan.over_sets(("levels", depth), lambda one, field: _of_plan(one, field, depth)[0], field), None
    if plan.batch_shape:
        return plan.over_sets(("levels", depth, field.tobytes()), lambda one: _of_plan(one, field, depth)[0]), None
    if is_hidden(field):
        charted, state_layout, slots = design.level_chart(depth)
        solver = charted.solver.with_system(plan.system)
        fields, kappa, states, ok = levels_from_chart(solver, plan.series(charted), state_layout, field, slots)
        return _table(
            charted.solver, fields, kappa, states, ok, ("",) * len(fields), np.full(len(fields), np.nan)
        ), None

    known = plain(field)
    is_planned = (known >= design.fields[0]) & (known <= design.fields[1])
    solver, found = design.levels(tuple(known.tolist()), depth)
    return _followed(solver, found, plan.system, field, has_moved=not plan.is_as_planned, is_planned=is_planned), solver


def _followed(
    solver: Solver,
    found: FoundLevels | None,
    system: System,
    field: Array,
    *,
    has_moved: bool,
    is_planned: Array = None,
) -> Levels:
    if found is None:
        empty = np.zeros(0)
        return Levels(*[empty] * 5, (), describe(solver), sigma_MHz=empty, ok=empty > 0)  # type: ignore
    kappa, states, ok = found.kappa, found.states, np.ones(len(found.rows), bool)
    if has_moved or is_traced(system, field):
        kappa, states, ok = follow_levels(
            found, system, field[found.rows], field_slope=is_traced(field), has_moved=has_moved
        )
    ok = ok if is_planned is None else ok & is_planned[found.rows]
    sigma = at_once(level_sigma, found, plain(field)[found.rows])
    return _table(solver, field[found.rows], kappa, states, ok, found.labels, sigma)


def _table(
    solver: Solver, field: Array, kappa: Array, states: States, ok: Array, labels: tuple[str, ...], sigma: Array
) -> Levels:
    energy, xp = energy_below(solver, kappa) / MHZ, namespace(kappa)
    total, decays = states.norms.sum(axis=1), kappa.imag != 0
    columns = (
        energy.real,
        (states.norms * ~solver.channels.entrance).sum(axis=1) / total,
        states.zeeman.sum(axis=(1, 2)) / total / MHZ,
        xp.where(decays, 2 * abs(xp.where(decays, energy.imag, 1.0)), np.nan),
    )
    return Levels(
        field,
        *(blanked(column, ok) for column in columns),
        labels,
        describe(solver),
        sigma_MHz=blanked(sigma / MHZ, ok),
        ok=ok,
    )  # type: ignore


def _with_waves(levels: Levels, searcher: Solver, system: System, radii: np.ndarray | None) -> Levels:
    layout = at_once(
        solver_for, searcher.system, searcher.settings, *searcher.layout.mesh_ranges, purpose="waves"
    ).layout
    energy = namespace(levels).where(
        levels.ok, levels.energy_MHz * MHZ * (1 + 2 * DETUNING), searcher.layout.energies[0] / 2
    )
    r, weights, waves = normalised_waves(Solver(layout, system), levels.field_G, energy, radii)
    return dataclasses.replace(levels, r_bohr=r, weights_bohr=weights, wavefunctions=blanked(waves, levels.ok))  # type: ignore
