"""Finding the resonances of a range, and deciding what can be said of each."""

import numpy as np

from jaxqdt.roots.found import DETUNING_G, FoundResonances, Zeros, level_energy
from jaxqdt.roots.labels import domain_for_states, level_labels
from jaxqdt.roots.poles import Poles, expand, nearby_zero, step_to_zero
from jaxqdt.roots.search import Root, stencils_for, without_repeats
from jaxqdt.roots.searches import MOST_PROPAGATIONS, STENCIL_G, Target, field_search, search_in_field
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for, widened
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import tabulated
from jaxqdt.support.arrays import concatenate, overwrite
from jaxqdt.support.limits import MAX_FIELD_G
from jaxqdt.sweeps.reflection_solver import ReflectionSolver, with_reflection_table
from jaxqdt.systems.system import System

WIDEST_LOSS_G = 20.0  # a resonance that decays more broadly than this is not listed
CONVERGED = 3e-3  # the relative error up to which a number is given
_SAME_POLE = 1e-4  # of its depth: two pieces that find a broad pole may place it this far apart
_NARROW_G = 1e-3  # below this width, the zero lies at B0 + width to all the digits that matter
_ZERO_SOUGHT = (0.02, 3.0)  # between these multiples of its expected distance from the pole
_ZERO_STEPS = 10
_DIFFERENCE = 1e-4  # of that distance, or of 10 G: the step of the difference in Newton's method


def find_resonances(
    system: System, settings: Settings, fields: Range, energy: float
) -> tuple[Solver, FoundResonances | None, list[complex]]:
    """The searcher, what it found if anything, and the poles that are too broad to be listed."""
    if not system.hamiltonian.has_length(energy):
        # The same levels cross just below threshold, where the waves of a high l cannot overflow.
        energy = -(SMALLEST_K**2) / (2 * system.hamiltonian.mass)
    searcher, search = field_search(system, settings, fields, energy)
    quick = with_reflection_table(searcher, "search")
    roots = search_in_field(quick, Target(), search._replace(deepest=WIDEST_LOSS_G / 2), energy)
    solver, roots, known, too_broad = _settled_roots(searcher, quick, roots, energy)
    too_broad = [pole for pole in too_broad if fields[0] <= pole.real <= fields[1]]
    if roots:
        poles = _expansions(with_reflection_table(solver, "poles", quick), roots, known, energy)
        inside = np.flatnonzero((poles.position.real >= fields[0]) & (poles.position.real <= fields[1]))
        roots, poles = [roots[i] for i in inside], Poles(*(part[inside] for part in poles))
    if not roots:
        return searcher, None, too_broad

    stencils, _ = stencils_for(roots, STENCIL_G, solver.domain.fields)
    field, energies = poles.position.real, np.full(len(roots), energy)
    state_domain = domain_for_states(solver, len(roots), (field.min(), field.max()), (energy, energy))
    states = state_domain.states(solver, field + DETUNING_G, level_energy(solver, energies))
    labels = level_labels(solver, field, energies, states.norms * ~solver.channels.entrance)
    zeros = _far_zeros(with_reflection_table(solver, "search", quick), poles, energy)
    return searcher, FoundResonances(solver, energy, stencils, poles, zeros, state_domain, states, labels), too_broad


def _settled_roots(
    searcher: Solver, quick: Solver, roots: list[Root], energy: float
) -> tuple[Solver, list[Root], dict[Root, Poles], list[complex]]:
    """A root far from the real axis was seen only dimly by the search. It is kept if its own stencil bears it out.

    Returns a solver that covers those stencils, the roots, the broad ones' expansions, and the poles left out.
    """
    too_broad = [root.position for root in roots if WIDEST_LOSS_G / 2 < abs(root.position.imag) < _deepest_named(root)]
    sharp = [root for root in roots if abs(root.position.imag) <= STENCIL_G]
    broad = [root for root in roots if STENCIL_G < abs(root.position.imag) <= WIDEST_LOSS_G / 2]
    if not broad:
        return searcher, sharp, {}, too_broad
    stencils, guess = stencils_for(broad, STENCIL_G, (-np.inf, np.inf))
    reach = 1.5 * stencils.half_width
    solver = widened(searcher, ((guess.real - reach).min(), (guess.real + reach).max()))
    solver = tabulated(solver, MOST_PROPAGATIONS)
    quick = with_reflection_table(solver, "search", quick)
    known, blurred = _borne_out(quick, broad, energy)
    # A narrower stencil magnifies noise more, but suffers less from a threshold or from many poles nearby.
    narrower = [root._replace(reach=min(root.reach, abs(root.position.imag))) for root in blurred]
    more, blurred = _borne_out(quick, narrower, energy) if narrower else ({}, [])
    known |= more
    return solver, without_repeats([*sharp, *known]), known, too_broad + [root.position for root in blurred]


def _deepest_named(root: Root) -> float:
    """A pole that lies farther from the real axis than from a threshold crossing leaves no trace in a scan."""
    return min(WIDEST_LOSS_G, abs(root.position.real - root.piece.branch) if root.piece else np.inf)


def _borne_out(solver: Solver, roots: list[Root], energy: float) -> tuple[dict[Root, Poles], list[Root]]:
    """The roots that their stencils place well, each with its expansion, and the others."""
    poles, known, blurred = _expanded(solver, roots, energy), {}, []
    for i, root in enumerate(roots):
        position, error = poles.position[i], poles.position_error[i]
        if poles.is_found[i] and error < CONVERGED * abs(position.imag):
            better = root._replace(position=position, error=error + _SAME_POLE * abs(position.imag), piece=None)
            known[better] = Poles(*(part[i : i + 1] for part in poles))
        else:
            blurred.append(root)
    return known, blurred


def _expansions(solver: Solver, roots: list[Root], known: dict[Root, Poles], energy: float) -> Poles:
    if missing := [root for root in roots if root not in known]:
        poles = _expanded(solver, missing, energy)
        known = known | {root: Poles(*(part[i : i + 1] for part in poles)) for i, root in enumerate(missing)}
    return concatenate([known[root] for root in roots])


def _expanded(solver: Solver, roots: list[Root], energy: float) -> Poles:
    """A pole that a kink in the reflection matrix's table may have blurred is worked out again without the table."""
    stencils, guess = stencils_for(roots, STENCIL_G, solver.domain.fields)
    poles = expand(solver, stencils, guess, energy)
    if not (isinstance(solver, ReflectionSolver) and solver.reflections):
        return poles
    is_sharp = poles.is_found & (poles.residue_error < CONVERGED * np.abs(poles.residue.real))
    is_sharp &= (poles.position_error < CONVERGED * np.abs(poles.position.imag)) | (poles.position.imag == 0)
    centre = stencils.centres(guess)
    again = np.flatnonzero(
        ~is_sharp & solver.reflections.spans_a_join(centre - stencils.half_width, centre + stencils.half_width)
    )
    if not again.size:
        return poles
    better = expand(ReflectionSolver(solver, solver.purpose, None), stencils.of(again), guess[again], energy)
    return Poles(*(overwrite(whole, again, part) for whole, part in zip(poles, better, strict=True)))


def _far_zeros(solver: Solver, poles: Poles, energy: float) -> Zeros:
    """The zero lies on the side that the width points to, not far past it, and on this side of zero field."""
    with np.errstate(invalid="ignore"):
        distance = nearby_zero(poles) - poles.position.real
        index = np.flatnonzero(np.abs(distance) > _NARROW_G)
    if not solver.hamiltonian.has_length(energy):
        index = index[:0]
    pole, distance = poles.position.real[index], distance[index]
    half_step = _DIFFERENCE * np.minimum(np.abs(distance), 10)
    ends = np.sort(pole + np.outer(_ZERO_SOUGHT, distance), axis=0)
    side = np.where(pole < 0, -1, 1)
    ends = side * np.clip(side * ends, 2 * half_step, MAX_FIELD_G / 10)

    field, found = np.clip(pole + distance, *ends), np.full(len(index), np.nan)
    active = np.arange(len(index))
    for _ in range(_ZERO_STEPS):
        change = np.zeros(len(active))
        is_covered = solver.serves(field[active] - half_step[active], energy) & solver.serves(
            field[active] + half_step[active], energy
        )
        for chosen in (is_covered, ~is_covered):
            if (these := active[chosen]).size:
                using = (
                    solver
                    if chosen is is_covered
                    else with_reflection_table(zero_solver(solver, field[these]), "search")
                )
                change[chosen] = step_to_zero(using, field[these], pole[these], half_step[these], energy)
        moved = np.clip(field[active] + change, *ends[:, active])
        converged = np.abs(change) < 3 * half_step[active]
        found[active[converged]] = moved[converged]
        going = ~converged & (moved != field[active]) & np.isfinite(moved)
        field[active], active = moved, active[going]
        if not active.size:
            break
    return Zeros(index, found, half_step)


def zero_solver(solver: Solver, fields: np.ndarray, margin: float = 1.0) -> Solver:
    """One that reaches zeros which may lie far outside the range that was searched."""
    own = solver.domain
    reach = (min(fields.min() - margin, own.fields[0]), max(fields.max() + margin, own.fields[1]))
    return solver_for(solver.system, own.settings, reach, own.energies, own.companions)
