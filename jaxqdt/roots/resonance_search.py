"""Finding the poles of the scattering length along any control, and deciding what can be said of each."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxqdt.errors import BroadResonanceWarning
from jaxqdt.roots.controls import STENCIL, Control, along_field
from jaxqdt.roots.found import DETUNING_OF_POLE, FoundPoles, FoundResonances, level_energy
from jaxqdt.roots.labels import domain_for_states, level_labels
from jaxqdt.roots.parameter_control import along_parameter
from jaxqdt.roots.poles import Poles, poles_near, width_of, wings
from jaxqdt.roots.search import Root, Search, without_repeats
from jaxqdt.roots.zeros import Zeros, find_zeros
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import concatenate, overwrite
from jaxqdt.systems.system import System

# In units of the control's scale.
WIDEST_LOSS = 20.0  # a resonance that decays more broadly than this is not listed
_NEIGHBOURHOOD = 100.0  # how far outside the range a pole is sought whose wing spoils a width inside it

CONVERGED = 3e-3  # the relative error up to which a number is given
_SAME_POLE = 1e-4  # of its depth: two pieces that find a broad pole may place it this far apart
_UNEXPLAINED = 0.2  # of a background's slope, which the known poles' wings may leave over


class Outcome(NamedTuple):
    control: Control  # that was searched
    found: FoundPoles | None
    too_broad: list[complex]  # the poles that are left out


def find_resonances(system: System, settings: Settings, fields: Range, energy: float) -> Outcome:
    """In field, with the level that causes each."""
    energy = _searched_energy(system, energy)
    control, found, too_broad = _find_poles(*along_field(system, settings, fields, energy), fields, energy)
    if found is None:
        return Outcome(control, None, too_broad)
    if system.hamiltonian.has_length(energy) and (wider := _with_neighbours(found, fields)) != fields:
        found = _find_poles(*along_field(system, settings, wider, energy), wider, energy).found or found

    solver, field, energies = found.solver, found.poles.position.real, np.full(len(found.poles.position), energy)
    state_domain = domain_for_states(solver, len(field), (field.min(), field.max()), (energy, energy))
    states = state_domain.states(solver, field + DETUNING_OF_POLE * control.scale, level_energy(solver, energies))
    labels = level_labels(solver, field, energies, states.norms * ~solver.channels.entrance)
    listed = np.flatnonzero(_is_within(field, fields))
    found = FoundResonances(
        found.control,
        energy,
        found.stencils,
        found.reach,
        found.poles,
        found.zeros,
        state_domain,
        states,
        labels,
        listed,
    )
    return Outcome(control, found, too_broad)


def find_parameter_poles(
    system: System, settings: Settings, name: str, bounds: Range, field: float, energy: float
) -> Outcome:
    energy = _searched_energy(system, energy)
    return _find_poles(*along_parameter(system, settings, name, bounds, field, energy), bounds, energy)


def warn_of_broad(outcome: Outcome) -> None:
    poles = sorted(outcome.too_broad, key=lambda pole: pole.real)
    if places := dict.fromkeys(f"near {outcome.control.place_and_width(pole)}" for pole in poles):
        message = f"left out as too broad to characterise: {', '.join(places)}. A scan shows the shape of a there."
        warnings.warn(message, BroadResonanceWarning, stacklevel=3)


def has_converged_strength(poles: Poles) -> Bool[np.ndarray, "pole"]:
    return poles.residue_error < CONVERGED * np.abs(poles.residue.real)


def has_steady_background(poles: Poles) -> Bool[np.ndarray, "pole"]:
    """Whether the background changes by less than itself over the width. If not, that width says nothing."""
    with np.errstate(invalid="ignore"):
        return abs(poles.background_slope.real * width_of(poles)) < abs(poles.background.real)


def _searched_energy(system: System, energy: float) -> float:
    """Where a has no limit, the same levels cross just below threshold, and there waves of high l cannot overflow."""
    return energy if system.hamiltonian.has_length(energy) else -(SMALLEST_K**2) / (2 * system.hamiltonian.mass)


def _is_within(x: np.ndarray | float, limits: Range) -> Bool[np.ndarray, "..."]:
    return np.logical_and(x >= limits[0], x <= limits[1])


def _with_neighbours(found: FoundPoles, fields: Range) -> Range:
    """The range, widened around each pole whose background is ruled by a wing that no listed pole has."""
    poles, reach = found.poles, _NEIGHBOURHOOD * found.control.scale
    left_over = poles.background_slope + wings(poles.position, poles.residue, has_converged_strength(poles), 2)
    is_unexplained = np.abs(left_over.real) > _UNEXPLAINED * np.abs(poles.background_slope.real)
    lonely = poles.position.real[~has_steady_background(poles) & is_unexplained & has_converged_strength(poles)]
    around = np.clip([lonely - reach, lonely + reach], *found.control.allowed_beside(lonely, 0.0))
    return float(around.min(initial=fields[0])), float(around.max(initial=fields[1]))


def _find_poles(searcher: Control, searches: Sequence[Search], limits: Range, energy: float) -> Outcome:
    quick = searcher.accelerated("search")
    roots = quick.roots([search._replace(deepest=WIDEST_LOSS * searcher.scale / 2) for search in searches])
    control, roots, known, too_broad = _settled_roots(searcher, quick, roots)
    too_broad = [pole for pole in too_broad if _is_within(pole.real, limits)]
    if roots:
        poles = _expansions(control.accelerated("poles", quick), roots, known)
        inside = np.flatnonzero(_is_within(poles.position.real, limits))
        roots, poles = [roots[i] for i in inside], poles.of(inside)
    if not roots:
        return Outcome(searcher, None, too_broad)

    stencils, _ = control.stencils(roots)
    has_length = control.solver.hamiltonian.has_length(energy)
    zeros = find_zeros(control.accelerated("search", quick), poles) if has_length else Zeros.none()
    reach = np.array([root.reach for root in roots])
    return Outcome(searcher, FoundPoles(control.of(stencils.line), energy, stencils, reach, poles, zeros), too_broad)


def _settled_roots(
    searcher: Control, quick: Control, roots: list[Root]
) -> tuple[Control, list[Root], dict[Root, Poles], list[complex]]:
    """A root far from the real axis was seen only dimly by the search. It is kept if its own stencil bears it out.

    Returns a control that covers those stencils, the roots, the broad ones' expansions, and the poles left out.
    """
    narrow, widest = STENCIL * searcher.scale, WIDEST_LOSS * searcher.scale
    too_broad = [root.position for root in roots if widest / 2 < abs(root.position.imag) < _deepest_named(root, widest)]
    sharp = [root for root in roots if abs(root.position.imag) <= narrow]
    broad = [root for root in roots if narrow < abs(root.position.imag) <= widest / 2]
    if not broad:
        return searcher, sharp, {}, too_broad
    stencils, guess = searcher.stencils(broad)
    reach = 1.5 * stencils.half_width
    control = searcher.covering(((guess.real - reach).min(), (guess.real + reach).max()))
    quick = control.accelerated("search", quick)
    known, blurred = _borne_out(quick, broad)
    # A narrower stencil magnifies noise more, but suffers less from a threshold or from many poles nearby.
    narrower = [root._replace(reach=min(root.reach, abs(root.position.imag))) for root in blurred]
    more, blurred = _borne_out(quick, narrower) if narrower else ({}, [])
    known |= more
    return control, without_repeats([*sharp, *known]), known, too_broad + [root.position for root in blurred]


def _deepest_named(root: Root, widest: float) -> float:
    """A pole that lies farther from the real axis than from a threshold crossing leaves no trace in a scan."""
    return min(widest, abs(root.position.real - root.piece.branch) if root.piece else np.inf)


def _borne_out(control: Control, roots: list[Root]) -> tuple[dict[Root, Poles], list[Root]]:
    """The roots that their stencils place well, each with its expansion, and the others."""
    poles, known, blurred = _expanded(control, roots), {}, []
    for i, root in enumerate(roots):
        position, error = poles.position[i], poles.position_error[i]
        if poles.is_found[i] and error < CONVERGED * abs(position.imag):
            better = root._replace(position=position, error=error + _SAME_POLE * abs(position.imag), piece=None)
            known[better] = poles.of(slice(i, i + 1))
        else:
            blurred.append(root)
    return known, blurred


def _expansions(control: Control, roots: list[Root], known: dict[Root, Poles]) -> Poles:
    if missing := [root for root in roots if root not in known]:
        poles = _expanded(control, missing)
        known = known | {root: poles.of(slice(i, i + 1)) for i, root in enumerate(missing)}
    return concatenate([known[root] for root in roots])


def _expanded(control: Control, roots: list[Root]) -> Poles:
    """A pole that a kink in the reflection matrix's table may have blurred is worked out again without the table."""
    stencils, guess = control.stencils(roots)
    control = control.of(stencils.line)
    poles = poles_near(control, stencils, guess)
    is_sharp = poles.is_found & has_converged_strength(poles)
    is_sharp &= (poles.position_error < CONVERGED * np.abs(poles.position.imag)) | (poles.position.imag == 0)
    centre = stencils.centres(guess)
    again = np.flatnonzero(
        ~is_sharp & control.may_be_kinked(centre - stencils.half_width, centre + stencils.half_width)
    )
    if not again.size:
        return poles
    better = poles_near(control.without_kinks().of(again), stencils.of(again), guess[again])
    return Poles(*(overwrite(whole, again, part) for whole, part in zip(poles, better, strict=True)))
