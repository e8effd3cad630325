"""Free-bound Franck-Condon factors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import make_interp_spline

from jaxqdt.errors import CalculationError, InputError
from jaxqdt.interpolation.axis import cardinal_polynomials
from jaxqdt.observables.requests import describe, grid_points, read_energies, read_fields, solver_at
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.wavefunctions import normalised_waves
from jaxqdt.roots.conditions import energy_below
from jaxqdt.roots.controls import KappaControl
from jaxqdt.roots.found import DETUNING
from jaxqdt.roots.search import Root, stencils_for
from jaxqdt.solver.grid import table_error
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.quadrature import quadrature
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace, squared_modulus
from jaxqdt.support.inputs import as_known, as_real, as_whole
from jaxqdt.support.refusals import refuse_traced
from jaxqdt.support.tracing import at_once
from jaxqdt.support.units import DALTON, MHZ
from jaxqdt.systems.model import Model
from jaxqdt.systems.system import System

_STENCIL = np.arange(-3, 5)
_SLAB = 32


class FranckCondon(Result):
    """The overlap of an excited level with the energy-normalised scattering state.

    Attributes:
        overlap: With each channel, shaped (*field, *energy, channel), per sqrt(MHz). Weight these with your
            transition dipoles if they differ between channels.
        factor_per_MHz: The sum of their squares.
        level_MHz: The excited level's energy, from its own dissociation limit.
    """

    field_G: AnyArray
    energy_uK: AnyArray
    overlap: AnyArray
    factor_per_MHz: AnyArray
    level_MHz: float = static()
    about: tuple[tuple[str, Any], ...] = static()

    def _coordinates(self) -> dict[str, np.ndarray]:
        return {"field_G": np.ravel(self.field_G), "energy_uK": np.ravel(self.energy_uK)}

    def _values(self) -> dict[str, AnyArray]:
        return {"factor_per_MHz": self.factor_per_MHz}


def franck_condon(
    system: System,
    excited: Callable[[AnyArray], AnyArray],
    field_G: AnyArray = 0.0,
    energy_uK: AnyArray = 1e-3,
    *,
    v: int | None = None,
    near_MHz: float | None = None,
    l_excited: int = 0,
    settings: Settings | None = None,
) -> FranckCondon:
    """Franck-Condon factors against one level of an excited curve, at every combination of field and energy.

    Args:
        excited: V(r) in hartree and bohr from its own dissociation limit: a JAX function, or a `tabulated_curve`.
        v, near_MHz: Give one: the level's number from the bottom, or a negative energy that it is the nearest to.
        l_excited: The level's rotation.
    """
    field, energy = read_fields(field_G), read_energies(system, energy_uK)
    curve = Model(lambda r, _: excited(r), reduced_mass_u=system.hamiltonian.mass / DALTON, l=l_excited)
    remedy = "Differentiate in the colliding pair's other parameters, the field or the energy."
    refuse_traced(curve, "a number in the excited curve", remedy)
    refuse_traced(system.mass, "reduced_mass_u", remedy)
    with table_error.deferred():
        level, r_level, wave_level = at_once(_excited_level, curve, v, near_MHz)
    table_error.check_level(curve.hamiltonian, level, r_level, wave_level, Settings().accuracy)
    solver = solver_at(system, field, energy, settings, "waves")
    if r_level[-1] > solver.radii.r_max:
        wider = dataclasses.replace(solver.settings, r_max_bohr=float(r_level[-1]))
        solver = solver_at(system, field, energy, wider, "waves")

    weights = _overlap_weights(quadrature(solver)[0], r_level, wave_level) * np.sqrt(
        2 * solver.hamiltonian.mass / np.pi * MHZ
    )
    fields, energies = grid_points(field, energy)
    slabs = [
        weights @ solver.waves(fields[i : i + _SLAB], energies[i : i + _SLAB], is_level=False).values
        for i in range(0, len(fields), _SLAB)
    ]
    overlap = namespace(slabs).concatenate(slabs).reshape(*field.shape, *energy.shape, -1)
    energy_uK = as_real(energy_uK, "energy_uK")
    return FranckCondon(field, energy_uK, overlap, squared_modulus(overlap).sum(axis=-1), level / MHZ, describe(solver))


def _excited_level(curve: Model, v: int | None, near_MHz: float | None) -> tuple[float, np.ndarray, np.ndarray]:
    """The level's energy, and its wavefunction where that is not negligible."""
    if (v is None) == (near_MHz is None):
        raise InputError("give either v or near_MHz to choose the excited level.")
    mass = curve.hamiltonian.mass
    shallow = solver_for(curve, Settings(), (0, 0), (0, 0))
    bottom = shallow.grid.fastest_wavenumber

    def count(solver: Solver, kappa: np.ndarray) -> np.ndarray:
        return solver.respond(0 * kappa, -(kappa**2) / (2 * mass)).levels_below.astype(int)

    def locate(number: int) -> tuple[float, Solver]:
        """Narrow a bracket by counting, on a grid that suits its depth."""
        low, high = 1e-9 * bottom, 1.01 * bottom
        while high - low > 1e-7 * high:
            solver = solver_for(curve, Settings(), (0, 0), (-(high**2) / (2 * mass), 0))
            kappa = np.geomspace(low, high, 32)
            above = int(np.clip(np.count_nonzero(count(solver, kappa) > number), 1, 31))
            low, high = kappa[above - 1] * (1 - 1e-8), kappa[above] * (1 + 1e-8)
        solver = solver_for(curve, Settings(), (0, 0), (-((1.01 * high) ** 2) / (2 * mass), 0))
        stencils, guess = stencils_for([Root(0, low, 1e-3 * low, 0.0)], 1e-4 * low, (0.0, 1.01 * high))
        kappa = stencils.polish(KappaControl.on(solver, np.zeros(1)).parts, guess).position[0].real
        return float(energy_below(solver, kappa)), solver

    total = int(count(shallow, np.array([1e-9 * bottom]))[0])
    if v is None:
        wanted = MHZ * float(as_known(as_real(near_MHz, "near_MHz", most=0), "near_MHz"))
        below = count(solver_for(curve, Settings(), (0, 0), (wanted, 0)), np.sqrt([-2 * mass * wanted]))[0]
        numbers = [number for number in (below - 1, below) if 0 <= number < total]
    else:
        wanted, numbers = 0.0, [v] * (0 <= as_whole(v, "v") < total)
    if not numbers:
        raise InputError(f"the excited curve has {total} levels, and v counts them from 0. Choose one of them.")
    energy, solver = min(map(locate, numbers), key=lambda found: abs(found[0] - wanted))
    r, _, wave = normalised_waves(solver, np.zeros(1), np.array([energy * (1 + DETUNING)]))
    if not np.isfinite(wave).all():
        raise CalculationError("the excited level's wavefunction did not converge. Check the curve.")
    last = np.flatnonzero(np.abs(wave[0, :, 0]) > 1e-7 * np.abs(wave).max())[-1]
    distinct = np.diff(r[: last + 1], prepend=0) > 1e-3 * np.diff(r[:2])
    return energy, r[: last + 1][distinct], wave[0, : last + 1, 0][distinct]


def _overlap_weights(r: np.ndarray, r_level: np.ndarray, wave_level: np.ndarray) -> np.ndarray:
    """Weights on the ground state's nodes that integrate it against a level, however fast that oscillates."""
    position = make_interp_spline(np.arange(len(r)), r, k=5)
    finest = np.diff(np.interp(r, r_level, np.arange(len(r_level)))).max()
    abscissae, gauss = leggauss(4 + int(finest / 4))
    x = np.arange(len(r) - 1)[:, None] + (abscissae + 1) / 2
    level = np.nan_to_num(make_interp_spline(r_level, wave_level, k=5)(position(x), extrapolate=False))
    first = np.clip(np.arange(len(r) - 1), -_STENCIL[0], len(r) - 1 - _STENCIL[-1])
    shares = np.einsum(
        "cp,cpn->cn", level * position(x, 1) * gauss / 2, cardinal_polynomials(_STENCIL, x - first[:, None])
    )
    return np.bincount((first[:, None] + _STENCIL).ravel(), shares.ravel(), len(r))
