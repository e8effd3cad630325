"""The strength and background of a p-wave resonance when the spin-spin term is in the basis.

Its r^-3 tail adds a term in k to tan(delta), so that the scattering volume grows as 1 / k^2 at threshold. That term is
Born's and knows nothing of the resonance. The volume is taken at a small k, and Born's terms are taken off it.
"""

import dataclasses
from functools import lru_cache

import numpy as np

from jaxqdt.files.formats import Columns
from jaxqdt.observables.scattering import scatter
from jaxqdt.roots.controls import FieldControl
from jaxqdt.roots.following import ROAMING
from jaxqdt.roots.found import FoundResonances
from jaxqdt.roots.poles import Poles, differentiable, poles_near
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import tabulated
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tracing import at_once
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.systems.hamiltonian import Hamiltonian
from jaxqdt.systems.system import System

_WAVENUMBER = 0.02  # over the range of the potential. Any lower, and Born's term would bury the background.
_CURVE_WAVENUMBER = 0.004  # the same for a curve, whose poles it moves by about a milligauss
_FAR_BOHR = 1e7  # where nothing but the r^-3 term is left


def has_dipolar_volume(hamiltonian: Hamiltonian, energy: float) -> bool:
    """Whether nothing but an r^-3 term on top of an r^-6 tail keeps a p wave from having a volume."""
    if not (hamiltonian.has_dipolar_tail and hamiltonian.l[hamiltonian.entrance] == 1 and energy <= 0):
        return False
    return bool(at_once(hamiltonian.tail, hamiltonian.defaults).power == 6)


def volume_columns(system: System, field_G: np.ndarray, settings: Settings) -> Columns:
    """Those of a sweep near threshold, with Born's terms taken off the volume."""
    two_mu = 2 * system.hamiltonian.mass
    k = _CURVE_WAVENUMBER / (two_mu * system.hamiltonian.tail(system.params).coefficient) ** 0.25
    columns = scatter(system, field_G, k**2 / two_mu / MICROKELVIN, settings=settings).columns()
    return columns | {"a_re_bohr": columns["a_re_bohr"] - _born_volume(system, field_G, k)}


def dipolar_volumes(found: FoundResonances, system: System, position: AnyArray | None) -> tuple[Poles, Poles]:
    """The planned and the present expansions. `position` has the poles at threshold if they have been followed."""
    solver, planned = at_once(_planned, found)
    poles = planned if position is None else _expansion(found, solver.with_system(system), position)
    born = _born_volume(system, poles.position.real, solver.wavenumber(solver.domain.energies[0]))
    return planned, poles._replace(background=poles.background - born)


def _born_volume(system: System, field: AnyArray, k: AnyArray) -> AnyArray:
    """What the r^-3 and r^-6 tails add to the scattering volume in first order."""
    hamiltonian = system.hamiltonian
    entrance = hamiltonian.asymptote(system.params, field).rotation[..., hamiltonian.entrance]
    terms, params = hamiltonian.dipolar_terms, system.params
    c3 = hamiltonian.radial(params, np.array([_FAR_BOHR]))[0, terms].real * _FAR_BOHR**3
    own_c3 = c3 @ ((entrance @ hamiltonian.matrices(params)[terms]) * entrance).sum(axis=-1)
    return 2 * system.mass * (own_c3 / (4 * k**2) + np.pi / 35 * hamiltonian.tail(params).coefficient * k)


@lru_cache(maxsize=8)
def _planned(found: FoundResonances) -> tuple[Solver, Poles]:
    own, field = found.solver, found.poles.position.real
    reach = ROAMING * found.control.scale + found.stencils.half_width
    energy = (_WAVENUMBER / own.radii.length_scale) ** 2 / (2 * own.hamiltonian.mass)
    fields = float((field - reach).min()), float((field + reach).max())
    solver = solver_for(own.system, own.settings, fields, (energy, energy), own.domain.companions)
    solver = tabulated(solver, len(found.stencils.owner))
    return solver, _expansion(found, solver, found.poles.position)


def _expansion(found: FoundResonances, solver: Solver, position: AnyArray) -> Poles:
    """Each level reaches the solver's energy a little beyond the field at which it crosses the threshold."""
    energy, states = solver.domain.energies[0], found.states
    guess = position + energy * states.norms.sum(axis=1) / states.zeeman.sum(axis=(1, 2))
    control = FieldControl(solver, energy, found.control.scale)
    stencils = dataclasses.replace(found.stencils, limits=control.limits)
    poles = poles_near(control.without_derivatives(), stencils, guess)
    return differentiable(poles, control, stencils, guess, found.reach)
