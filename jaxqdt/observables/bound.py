"""Levels below the entrance threshold, and levels in a trap."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.observables.level_table import Crossings, Levels, crossing_table, level_table, no_levels
from jaxqdt.observables.plans import Interpolated, Plan
from jaxqdt.observables.requests import check_system, extent, on_device, read_fields, searchable, unplanned
from jaxqdt.observables.uncertainty import level_sigma
from jaxqdt.observables.wavefunctions import normalised_waves, read_radii
from jaxqdt.potentials import notices
from jaxqdt.roots.crossings import find_crossings
from jaxqdt.roots.following import follow_levels, levels_from_interpolant, room_for_levels
from jaxqdt.roots.found import DETUNING, FoundLevels, StateDomain
from jaxqdt.roots.labels import domain_for_states
from jaxqdt.roots.level_guesses import kappa_guesses
from jaxqdt.roots.level_lines import FOR_LINES, LevelLines, can_count, level_names
from jaxqdt.roots.level_search import INTERPOLANT_ERROR, LevelSearch, level_solver
from jaxqdt.roots.semiclassical import kappa2_of_top_levels
from jaxqdt.roots.trap_levels import TrapSearch
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, constant, namespace
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.limits import MAX_DEPTH_MHZ, check_points
from jaxqdt.support.refusals import without_derivative
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, plain
from jaxqdt.support.units import MHZ
from jaxqdt.sweeps.refinement import Span
from jaxqdt.systems.system import System
from jaxqdt.systems.trap import Trapped

_ROAMING = 1.5  # times the depth, to which a plan follows a level
_COUNTED_FIELDS = 400  # at which the levels are counted, to find the most that a field has
_MOST_FIELDS = 20_000
_TRAP_KHZ = (1e-3, 1e9)
_FIRST_FIELDS = 17  # at least, from which refining starts
_GROWTH = 6  # by which refining typically multiplies the fields
# kappa times the range of the potential, within which an r^-6 tail always has a level: for l = 0, and more for each l.
_LAST_BIN = (13.5, 3.5)


class _Request(NamedTuple):
    depth: float
    trap_kHz: AnyArray  # or None


def bound_levels(
    system: System,
    field_G: AnyArray = 0.0,
    *,
    depth_MHz: float | None = None,
    trap_kHz: AnyArray = None,
    crossings: bool = False,
    refine: bool = False,
    wavefunctions: bool = False,
    r_bohr: AnyArray = None,
    settings: Settings | None = None,
) -> Levels:
    """Find every level from the entrance threshold down to depth_MHz, at each field.

    A level that decays or is absorbed is a complex pole, E - i width / 2. It is listed while its width is well below
    its binding energy.

    The results can be differentiated. For jit and vmap give a `plan`: its own levels are then followed to the present
    parameters. If the fields are hidden too, each field has as many entries as the plan has levels anywhere, and those
    left over are NaN.

    Args:
        depth_MHz: By default, deep enough to hold the last level of the entrance channel. For a long-range well
            outside a barrier, such as that of field-linked levels, it is the depth of that well.
        trap_kHz: omega / 2 pi of an isotropic harmonic trap, which both atoms feel alike. The levels are then those of
            the relative motion, zero-point energy included, and at least five above the threshold are listed too.
        crossings: Also find the avoided crossings from the lowest field to the highest. They carry no derivatives.
        refine: The same, and add rows at the fields that it takes to draw every level as a smooth line.
        wavefunctions: Also return each level's wavefunction, out to where it has died away.
        r_bohr: Return the wavefunctions on these radii instead.

    >>> pair = qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2")
    >>> bound_levels(pair, 160.0, depth_MHz=300).energy_MHz.round(1).tolist()
    [-225.1, -0.2]
    """
    check_system(system)
    field, radii = read_fields(field_G).ravel(), read_radii(r_bohr)
    check_points(field.size, _MOST_FIELDS)
    request = _Request(MHZ * _read_depth(system, field, depth_MHz, settings), _read_trap(trap_kHz))
    wants_waves, is_plan = wavefunctions or radii is not None, isinstance(system, Plan)

    if isinstance(system, Plan):
        system.check_settings(settings)
    if isinstance(system, Plan) and not (crossings or refine):
        if wants_waves and (system.batch_shape or is_hidden(field)):
            raise InputError("wavefunctions need known fields and one set of parameters. Ask for them separately.")
        levels, search = _of_plan(system, field, request)
        system = system.system
    else:
        system, settings = unplanned(system, settings)
        levels, search = _of_system(system, settings, field, request, crossings, refine)
    if wants_waves and len(levels):
        levels = _with_waves(levels, search, _as_searched(system, search, request), radii)
    levels = _refusing_derivatives(levels, system, field, request.trap_kHz)
    return on_device(levels) if is_plan else levels


def default_depth_MHz(system: System, fields: Range, settings: Settings) -> float:
    """To two digits."""
    hamiltonian, solver = system.hamiltonian, solver_for(system, settings, fields, (0.0, 0.0))
    kappa2 = ((_LAST_BIN[0] + _LAST_BIN[1] * hamiltonian.l[hamiltonian.entrance]) / solver.radii.length_scale) ** 2
    if solver.grid.has_strong_tail:
        kappa2 = at_once(kappa2_of_top_levels, solver, sum(fields) / 2) or kappa2
    return min(float(f"{kappa2 / (2 * hamiltonian.mass * MHZ):.1e}"), MAX_DEPTH_MHZ)


def _read_depth(system: System, field: AnyArray, depth_MHz: Any, settings: Settings | None) -> float:
    if depth_MHz is None and isinstance(system, Plan):
        depth_MHz = default_depth_MHz(system.planned, system.field_G, system.settings)
    elif depth_MHz is None:
        depth_MHz = default_depth_MHz(searchable(system), extent(field, (0, 0)), settings or Settings())
    given = as_known(as_real(depth_MHz, "depth_MHz", most=MAX_DEPTH_MHZ), "depth_MHz")
    if given.ndim or given <= 0:
        raise InputError(f"depth_MHz is {depth_MHz}. Give one positive depth below the threshold.")
    notices.warn_of_depth(system.hamiltonian, float(given))
    return float(given)


def _read_trap(trap_kHz: Any) -> AnyArray:
    if trap_kHz is None:
        return None
    frequency = as_real(trap_kHz, "trap_kHz", least=_TRAP_KHZ[0], most=_TRAP_KHZ[1])
    if as_known(frequency, "trap_kHz").ndim:
        raise InputError("trap_kHz is an array. Give one frequency: the trap is the same along every axis.")
    return frequency


def _search(
    system: System,
    settings: Settings,
    fields: np.ndarray,
    depth: float,
    trap_kHz: Any,
    room: float = 1.0,
    growth: int = 1,
) -> LevelSearch:
    """With `room` for levels to move down to so many times the depth, and for `growth` times as many fields."""
    if trap_kHz is not None:
        return TrapSearch(system, settings, fields, float(trap_kHz), depth, growth * len(fields))
    return LevelSearch.at(level_solver(system, settings, extent(fields, (0, 0)), room * depth), fields, depth)


def _as_searched(system: System, search: LevelSearch, request: _Request) -> System:
    """The system with its derivatives, in the search's trap if it has one."""
    if request.trap_kHz is None:
        return system
    frequency = {"trap_kHz": request.trap_kHz} if is_traced(request.trap_kHz) else {}
    return Trapped.of(search.solver.hamiltonian, system.params | frequency)


def _of_system(
    system: System, settings: Settings, field: AnyArray, request: _Request, crossings: bool, refine: bool
) -> tuple[Levels, LevelSearch]:
    if is_hidden(field):
        raise InputError("field_G decides the size of the result, so it cannot be traced. Use `jaxqdt.plan`.")
    if refine and is_traced(field):
        raise InputError("refine chooses fields of its own, so there is no derivative in field_G. Leave refine out.")
    known, arguments = plain(field), (request.depth, plain(request.trap_kHz))
    if not (crossings or refine):
        search = at_once(_search, searchable(system), settings, known, *arguments)
        return _followed(search, at_once(search.find, known), system, field, request), search

    first = np.unique(known)
    if len(first) < _FIRST_FIELDS:
        first = np.union1d(first, np.linspace(first[0], first[-1], _FIRST_FIELDS))
    search = at_once(_search, searchable(system), settings, first, *arguments, growth=_GROWTH)
    lines, found_crossings = at_once(_lines, search, first)
    if refine:
        field = known = lines.fields
    guesses = lines.guesses(known)
    found = guesses and at_once(search.find, known, guesses)
    levels = _followed(search, found, system, field, request, names=lines.names_at(known))
    return dataclasses.replace(levels, crossings=found_crossings), search  # type: ignore[type-var]


def _lines(search: LevelSearch, fields: np.ndarray) -> tuple[LevelLines, Crossings]:
    lines = LevelLines(search)
    lines.add(fields)
    lines.refine(FOR_LINES)
    return lines, crossing_table(search, find_crossings(lines))


def _of_plan(plan: Plan, field: AnyArray, request: _Request) -> tuple[Levels, Any]:
    depth, trap_kHz = request.depth, plain(request.trap_kHz)
    key = ("levels", depth, trap_kHz and float(trap_kHz))
    if plan.batch_shape and is_traced(request.trap_kHz):
        raise InputError("a derivative in trap_kHz needs one set of parameters. Ask for each set separately.")
    if plan.batch_shape and is_traced(field):
        return plan.over_sets(key, lambda one, field: _of_plan(one, field, request)[0], field), None
    if plan.batch_shape:
        return plan.over_sets((*key, field.tobytes()), lambda one: _of_plan(one, field, request)[0]), None
    if is_hidden(field):
        if trap_kHz is not None:
            raise InputError("the levels of a trap need known fields. Keep field_G outside jit and vmap.")
        return _at_hidden_fields(plan, field, depth), None

    known = plain(field)
    arguments = plan.planned, plan.settings, known, depth, trap_kHz, _ROAMING
    search = plan.kept((*key, known.tobytes()), lambda: at_once(_search, *arguments))
    found = plan.kept(search, lambda: at_once(search.find, known))
    is_planned = (known >= plan.fields[0]) & (known <= plan.fields[1])
    levels = _followed(search, found, plan.system, field, request, not plan.is_as_planned, is_planned=is_planned)
    return levels, search


def _level_interpolant(plan: Plan, depth: float) -> tuple[Interpolated, StateDomain, int]:
    """For unknown fields: an interpolant, a domain for the levels' waves, and the most levels at one field."""
    energies = -depth, 0.0
    solver = plan.solver(energies, (plan.fields[0] == plan.fields[1], False))
    interpolated = Interpolated.of(solver, Span(*plan.fields, None, True), Span(*energies), INTERPOLANT_ERROR)
    most = len(interpolated.interpolant.pieces[1]) * interpolated.interpolant.nodes[1]
    guesses, _ = kappa_guesses(interpolated.series, np.linspace(*plan.fields, _COUNTED_FIELDS), most)
    slots = max(1, int(np.isfinite(guesses).sum(axis=1).max()))
    return interpolated, domain_for_states(solver, 0, plan.fields, energies), slots


def _at_hidden_fields(plan: Plan, field: AnyArray, depth: float) -> Levels:
    interpolated, state_domain, slots = plan.kept(("level interpolant", depth), lambda: _level_interpolant(plan, depth))
    solver, search = interpolated.solver.with_system(plan.system), LevelSearch(interpolated.solver, depth)
    fields, kappa, states, ok = levels_from_interpolant(solver, plan.series(interpolated), state_domain, field, slots)
    xp, names = namespace(field), np.zeros(len(fields), int)
    if at_once(can_count, search):
        below = solver.without_derivatives().respond(constant(field), np.full(len(field), -depth)).levels_below
        names = xp.where(ok, xp.round(below[:, None] + 1 + np.arange(slots)).ravel(), 0).astype(int)
    labels, sigma = ("",) * len(fields), np.full(len(fields), np.nan)
    return level_table(search, plan.system, fields, kappa, states, ok, labels, sigma, names)


def _followed(
    search: LevelSearch,
    found: FoundLevels | None,
    system: System,
    field: AnyArray,
    request: _Request,
    has_moved: bool = False,
    *,
    is_planned: AnyArray = None,
    names: np.ndarray | None = None,
) -> Levels:
    if found is None:
        return no_levels(search)
    system, known = _as_searched(system, search, request), plain(field)
    kappa, states, ok = found.kappa, found.states, np.ones(len(found.rows), bool)
    if has_moved or is_traced(system, field):
        room = at_once(room_for_levels, found, is_traced(field))
        kappa, states, ok = follow_levels(found, room, system, field[found.rows], has_moved=has_moved)
    ok = ok if is_planned is None else ok & is_planned[found.rows]
    sigma = at_once(level_sigma, found, known[found.rows])
    names = at_once(level_names, search, found, tuple(known.tolist())) if names is None else names
    return level_table(search, system, field[found.rows], kappa, states, ok, found.labels, sigma, names)


def _refusing_derivatives(levels: Levels, *inputs: Any) -> Levels:
    """Error bars and crossings are worked out from plain numbers."""

    def refusing(result: Any, *names: str) -> Any:
        return dataclasses.replace(result, **{n: without_derivative(getattr(result, n), n, *inputs) for n in names})

    if levels.crossings is not None:
        crossings = refusing(levels.crossings, "field_G", "energy_MHz", "gap_MHz", "delta_mu_MHz_per_G")
        levels = dataclasses.replace(levels, crossings=crossings)  # type: ignore[type-var]
    return refusing(levels, "sigma_MHz")


def _with_waves(levels: Levels, search: LevelSearch, system: System, radii: np.ndarray | None) -> Levels:
    own = search.solver
    domain = solver_for(own.system, own.settings, *own.domain.grid_ranges, purpose="waves").domain
    energy = (levels.energy_MHz * MHZ - search.rim) * (1 + 2 * DETUNING)
    energy = namespace(levels).where(levels.ok, energy, own.domain.energies[0] / 2)
    r, weights, waves = normalised_waves(Solver(domain, system), levels.field_G, energy, radii)
    return dataclasses.replace(levels, r_bohr=r, weights_bohr=weights, wavefunctions=blanked(waves, levels.ok))  # type: ignore
