"""The effective range, and the fields that give a wanted scattering length."""

import jax
import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.errors import InputError
from jaxqdt.observables.requests import (
    blanked,
    check_system,
    grid_points,
    is_served,
    read_energies,
    read_fields,
    read_range,
    solver_for,
)
from jaxqdt.observables.resonances import STENCIL_G
from jaxqdt.planning.roots import stencil_around
from jaxqdt.planning.searches import Target, roots_in_field, search_solver, with_derivatives
from jaxqdt.propagation.settings import Settings
from jaxqdt.support.arrays import Array, untraced
from jaxqdt.support.inputs import as_known, as_real

_WAVENUMBERS = 0.01 * np.arange(5)  # times the range of the potential


def effective_range(system: System, field_G: Array = 0.0, *, settings: Settings | None = None) -> Array:
    """r_eff in bohr, of k cot(delta) = -1/a + r_eff k^2 / 2, in the shape of field_G. With loss, its real part.

    It exists for s waves on a potential that falls faster than r^-5, so not with the spin-spin term.
    """
    check_system(system)
    field = read_fields(field_G)
    solver = solver_for(system, field, np.zeros(1), settings)
    structure, scale = solver.structure, solver.survey.length_scale
    with jax.ensure_compile_time_eval():
        far = np.abs(structure.radial(structure.defaults, solver.survey.r_max * np.array([1.0, 2.0]))).max(axis=1)
    if structure.l[system.entrance] > 0 or far[1] > far[0] / 2**5.5:
        raise InputError("there is no effective range for l > 0 or a tail as long as r^-5. Use l = 0 without lmax.")

    k = _WAVENUMBERS / scale
    fields, energies = grid_points(field, k**2 / (2 * structure.mass))
    response = solver.respond(fields, energies)
    # The two parts are fitted apart, since a narrow resonance gives their ratio a pole at a tiny energy.
    x = _WAVENUMBERS / _WAVENUMBERS[1]
    terms = np.linalg.inv(np.column_stack([x**0, x**2, x**3, x**4, x**4 * np.log(np.maximum(x, 1))]))[:2].T
    sine, sine_slope = (
        (response.amplitudes[:, system.entrance] / solver.wavenumber(energies)).reshape(-1, len(k)) @ terms
    ).T
    cosine, cosine_slope = (response.denominator.reshape(-1, len(k)) @ terms).T
    r_eff = (2 * (cosine_slope - cosine * sine_slope / sine) / sine / k[1] ** 2).real
    return blanked(r_eff, is_served(solver, field.ravel(), 0.0)).reshape(field.shape)


def fields_where(
    system: System,
    a_bohr: Array,
    field_G: tuple[float, float],
    energy_uK: float = 0.0,
    *,
    settings: Settings | None = None,
) -> Array:
    """Every field in the range at which Re a equals a_bohr. Each resonance, however narrow, gives one.

    >>> fields_where(qdt.Pair("K39:1,1", "K39:1,1"), 0.0, field_G=(300, 390)).round(1)
    array([350.6])
    """
    low, high = read_range(field_G)
    length, energy = as_real(a_bohr, "a_bohr"), as_known(read_energies(system, energy_uK), "energy_uK")
    if length.ndim or energy.ndim:
        raise InputError("a_bohr or energy_uK is an array. Give one value of each.")
    searcher = search_solver(system, settings, (low - STENCIL_G, high + STENCIL_G), (float(energy), float(energy)))
    lossy = not searcher.is_lossless(np.linspace(low, high, 500), np.full(500, energy)).all()
    roots = roots_in_field(searcher, Target(untraced(length), lossy), [low, high], energy)
    if not roots:
        return np.zeros(0)
    solver = with_derivatives(searcher, system, length)
    stencil, guess = stencil_around(roots, STENCIL_G, *searcher.fields)
    energies = np.full(stencil.nodes.size, energy)
    values = Target(length, lossy).of(solver, solver.respond(stencil.nodes.ravel(), energies), energies)
    return stencil.polish(values.reshape(len(roots), -1), guess).real
