"""From a measured binding energy to the field and the scattering length, which is how a field is calibrated."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxqdt.errors import InputError
from jaxqdt.observables.requests import describe, read_range, searchable
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.uncertainty import has_uncertainty, level_sigma, uncertainty
from jaxqdt.observables.volumes import has_dipolar_volume
from jaxqdt.potentials import notices
from jaxqdt.roots.controls import FieldControl, along_field
from jaxqdt.roots.found import DETUNING_OF_POLE, FoundLevels
from jaxqdt.roots.labels import domain_for_states, level_labels
from jaxqdt.roots.resonance_search import WIDEST_LOSS
from jaxqdt.roots.stencils import Stencils
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.limits import MAX_DEPTH_MHZ
from jaxqdt.support.progress import stage
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import System

_ENERGY_STEP = 1e-5  # of the binding energy, for the slope of a


class BindingFields(Result):
    """One entry for each field at which a level has the binding energy.

    Attributes:
        a_bohr: Re a at that field and at zero energy.
        sigma_G, a_sigma_bohr: The errors from the potential and from the measurement, in quadrature. NaN if the
            potential has no error bars. A halo's binding energy fixes a far better than it fixes the field.
        moment_MHz_per_G: The level's slope dE/dB.
    """

    field_G: AnyArray
    a_bohr: AnyArray
    sigma_G: AnyArray
    label: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()
    a_sigma_bohr: AnyArray = None
    moment_MHz_per_G: AnyArray = None


def fields_at_binding(
    system: System, binding_MHz: float, field_G: Range, *, sigma_MHz: float = 0.0, settings: Settings | None = None
) -> BindingFields:
    """Every field in the range at which a level lies binding_MHz +- sigma_MHz below the entrance threshold."""
    if not 0 < binding_MHz <= MAX_DEPTH_MHZ:
        raise InputError(f"the binding energy is {binding_MHz:g} MHz. Give a positive one below {MAX_DEPTH_MHZ:g} MHz.")
    notices.warn_of_depth(system.hamiltonian, binding_MHz)
    system, energy = searchable(system), -binding_MHz * MHZ
    searcher, stencils, position = _roots(system, settings or Settings(), read_range(field_G), energy)
    if stencils is None:
        empty = np.zeros(0)
        return BindingFields(empty, empty, empty, (), describe(searcher.solver), empty, empty)

    # One grid for the level and for the threshold, so that its small error in field cancels between them.
    own = searcher.solver.domain
    control = FieldControl.on(solver_for(system, own.settings, own.fields, (energy, 0.0), own.companions), energy)

    def field_and_length(system: System, energy: float = energy) -> Float[np.ndarray, "2 root"]:
        root = stencils.polish(control.moved(system, energy).parts, position)
        field = root.position.real
        return np.where(root.is_found, [field, _length(control.moved(system, 0.0), field)], np.nan)

    field, length = field_and_length(system)
    field = np.where(np.isnan(field), position.real, field)
    levels = _levels(control, stencils, field)
    slope = levels.states.zeeman.sum(axis=(1, 2)) / levels.states.norms.sum(axis=1)
    sigma_G, a_sigma = np.hypot(level_sigma(levels, field), sigma_MHz * MHZ) / abs(slope), np.full(len(field), np.nan)
    if has_uncertainty(system):
        with stage("error bars"):
            a_sigma = uncertainty(field_and_length, system).sigma[1]
            per_MHz = (length - field_and_length(system, energy * (1 - _ENERGY_STEP))[1]) / (_ENERGY_STEP * binding_MHz)
        a_sigma = np.hypot(a_sigma, per_MHz * sigma_MHz)
    return BindingFields(field, length, sigma_G, levels.labels, describe(control.solver), a_sigma, slope / MHZ)


def _roots(
    system: System, settings: Settings, fields: Range, energy: float
) -> tuple[FieldControl, Stencils | None, Complex[np.ndarray, "root"]]:
    """The search for resonances, at an energy below the threshold. A level that decays has a complex field."""
    control, searches = along_field(system, settings, fields, energy, whole_pieces=False)
    roots = control.accelerated("search").roots(searches)
    roots = [root for root in roots if 2 * abs(root.position.imag) <= WIDEST_LOSS * control.scale]
    if not roots:
        return control, None, np.zeros(0, complex)
    stencils, guess = control.stencils(sorted(roots, key=lambda root: root.position.real))
    position = stencils.polish(control.parts, guess).position
    inside = np.flatnonzero((position.real >= fields[0]) & (position.real <= fields[1]))
    return control, stencils.of(inside) if inside.size else None, position[inside]


def _length(at_threshold: FieldControl, field: Float[np.ndarray, "root"]) -> Float[np.ndarray, "root"]:
    hamiltonian = at_threshold.solver.hamiltonian
    if not hamiltonian.has_length(0.0) or has_dipolar_volume(hamiltonian, 0.0):
        return np.full(len(field), np.nan)
    denominator, numerator = at_threshold.parts(field, np.zeros(len(field), int))
    with np.errstate(invalid="ignore"):
        return (numerator / denominator).real


def _levels(control: FieldControl, stencils: Stencils, field: Float[np.ndarray, "root"]) -> FoundLevels:
    solver, energy = control.solver, np.full(len(field), control.held)
    state_domain = domain_for_states(solver, len(field), (field.min(), field.max()), (control.held, control.held))
    states = state_domain.states(solver, field + DETUNING_OF_POLE * control.scale, energy)
    kappa, labels = np.sqrt(-2 * solver.hamiltonian.mass * energy), level_labels(solver, field, energy, states.norms)
    return FoundLevels(solver, np.arange(len(field)), stencils, kappa, state_domain, states, labels)
