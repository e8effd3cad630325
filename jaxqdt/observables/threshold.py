"""The effective range, and the fields that give a wanted scattering length."""

import dataclasses

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.observables.requests import (
    check_system,
    grid_points,
    read_energies,
    read_fields,
    read_range,
    searchable,
    solver_at,
    unplanned,
)
from jaxqdt.roots.conditions import WantedLength
from jaxqdt.roots.controls import along_field
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.refusals import refuse_threshold_slope
from jaxqdt.support.tracing import at_once, is_traced, plain
from jaxqdt.systems.system import System

_WAVENUMBERS = 0.01 * np.arange(5)  # over the range of the potential
_SLOWEST_TAIL = 5.5  # the power of 1/r
_WITH_DIPOLES = 2.0  # times those, so that a weak r^-3 tail's term in k is small beside that in k^2
_LOSS_SAMPLES = 100


def effective_range(system: System, field_G: AnyArray = 0.0, *, settings: Settings | None = None) -> AnyArray:
    """r_eff in bohr, of k cot(delta) = -1/a + r_eff k^2 / 2, in the shape of field_G. With loss, its real part.

    It exists for s waves on a potential that falls faster than r^-5, and the spin-spin term is allowed too. Its
    r^-3 tail has no first-order effect on an s wave. In second order it adds a term in k, which leaves r_eff
    undefined by some tenths of a percent.
    """
    check_system(system)
    field = read_fields(field_G)
    solver = solver_at(system, field, np.zeros(1), settings)
    hamiltonian, scale = solver.hamiltonian, solver.radii.length_scale
    others = np.delete(hamiltonian.tail_powers, hamiltonian.dipolar_terms)
    slowest = others.min(initial=at_once(hamiltonian.tail, hamiltonian.defaults).power)
    if hamiltonian.l[system.entrance] > 0 or slowest < _SLOWEST_TAIL or solver.grid.has_strong_tail:
        raise InputError("there is no effective range for l > 0 or a tail as long as r^-5. Use l = 0, or a(k) itself.")

    k = _WAVENUMBERS / scale * (_WITH_DIPOLES if hamiltonian.has_dipolar_tail else 1.0)
    fields, energies = grid_points(field, k**2 / (2 * hamiltonian.mass))
    response, wavenumber = solver.respond(fields, energies), solver.wavenumber(energies)
    # The two parts are fitted apart, since a narrow resonance gives their ratio a pole at a tiny energy.
    x = _WAVENUMBERS / _WAVENUMBERS[1]
    terms = np.linalg.inv(np.column_stack([x**0, x**2, x**3, x**4, x**4 * np.log(np.maximum(x, 1))]))[:2].T
    sine, sine_slope = ((response.amplitudes[:, system.entrance] / wavenumber).reshape(-1, len(k)) @ terms).T
    cosine, cosine_slope = (response.denominator.reshape(-1, len(k)) @ terms).T
    r_eff = (2 * (cosine_slope - cosine * sine_slope / sine) / sine / wavenumber[1] ** 2).real
    return blanked(r_eff, solver.serves(field.ravel(), 0.0)).reshape(field.shape)


def fields_where(
    system: System,
    a_bohr: AnyArray,
    field_G: tuple[float, float],
    energy_uK: float = 0.0,
    *,
    settings: Settings | None = None,
) -> AnyArray:
    """Every field in the range at which Re a equals a_bohr. Each resonance, however narrow, gives one.

    >>> fields_where(qdt.Pair("K39:1,1", "K39:1,1", potential="K2"), 0.0, field_G=(300, 390)).round(1)
    array([350.6])
    """
    system, settings = unplanned(system, settings)
    low, high = read_range(field_G)
    length, energy = as_real(a_bohr, "a_bohr"), read_energies(system, energy_uK)
    if length.ndim or energy.ndim:
        raise InputError("a_bohr or energy_uK is an array. Give one value of each.")
    refuse_threshold_slope(energy)
    known_energy = float(as_known(energy, "energy_uK"))
    control, searches = at_once(
        along_field, searchable(system), settings, (low, high), known_energy, whole_pieces=False
    )
    fields = np.linspace(*control.limits, _LOSS_SAMPLES)
    is_lossy = not at_once(control.solver.is_lossless, fields, np.full(len(fields), known_energy)).all()
    roots = at_once(control.roots, searches, WantedLength(as_known(length, "a_bohr"), is_lossy))
    if not roots:
        return np.zeros(0)
    if is_traced(energy):  # the table of the short range has no width in energy
        control = dataclasses.replace(control, solver=control.solver.with_domain(table_axes=None))
    if is_traced(system, energy):
        control = control.moved(system, energy)
    stencils, guess = control.stencils(roots)
    found = stencils.polish(control.condition(WantedLength(length, is_lossy)), guess).position.real
    return found[np.flatnonzero((plain(found) >= low) & (plain(found) <= high))]
