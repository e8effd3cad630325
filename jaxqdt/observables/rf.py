"""The radio-frequency spectrum of a dimer when one of its atoms is driven to another state."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxqdt.errors import InputError
from jaxqdt.observables.bound import bound_levels, default_depth_MHz
from jaxqdt.observables.level_table import Levels
from jaxqdt.observables.requests import describe, read_fields, searchable, solver_at, unplanned, warn_of_failures
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.wavefunctions import normalised_waves
from jaxqdt.roots.found import DETUNING
from jaxqdt.solver.quadrature import quadrature, uneven_weights
from jaxqdt.solver.resampling import resampled
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace, squared_modulus
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.limits import MAX_DEPTH_MHZ, check_points
from jaxqdt.support.progress import counted
from jaxqdt.support.tracing import is_traced, plain
from jaxqdt.support.units import MHZ
from jaxqdt.systems.rf_coupling import atomic_line, rf_coupling
from jaxqdt.systems.system import System

_ENERGIES = (1e-4, 30.0, 1e4)  # over the binding energy: the lowest by default, and the bounds on the highest
_POINTS_A_DECADE = 20
_E_FOLDS = 22.0  # of the dimer's tail, over which it is integrated
_GROWTH, _PHASE = 0.04, 0.35  # the longest step beyond r_max: over its radius, and in radians of the fastest wave
_MOST_RADII, _MOST_ENERGIES = 100_000, 100_000
_VALUES_AT_ONCE = 2_000_000


class RfLines(Result):
    """The bound-bound lines: one entry for each level of the final pair.

    Attributes:
        energy_MHz: Of the final level, from its threshold.
        strength: The line's share of the dimer's spectrum.
    """

    frequency_MHz: AnyArray
    offset_MHz: AnyArray
    energy_MHz: AnyArray
    strength: AnyArray
    label: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()

    def __len__(self) -> int:
        return len(self.label)


class RfSpectrum(Result):
    """The bound-free spectrum. Strengths are in units of that of the free atoms' line.

    Attributes:
        frequency_MHz: Of the rf. NaN for a `Model`.
        offset_MHz: The same less the frequency of the free atoms' line. It is negative if the driven atom goes down.
        energy_MHz: The kinetic energy with which the atoms part.
        density_per_MHz: The strength per unit of frequency.
        lines: The bound-bound lines.
        binding_MHz, label: The dimer's binding energy, which is positive, and its dominant channel.
        atomic_line_MHz: The frequency of the free atoms' line.
    """

    frequency_MHz: AnyArray
    offset_MHz: AnyArray
    energy_MHz: AnyArray
    density_per_MHz: AnyArray
    lines: RfLines
    binding_MHz: AnyArray
    atomic_line_MHz: AnyArray
    label: str = static()
    about: tuple[tuple[str, Any], ...] = static()
    _hidden = ("lines", "binding_MHz", "atomic_line_MHz", "label")

    @property
    def total_strength(self) -> AnyArray:
        """Of the lines and of the continuum at these energies. For a halo it is 1, but for its closed channels."""
        xp, energy = namespace(self), self.energy_MHz
        return self.lines.strength.sum() + abs(xp.trapezoid(self.density_per_MHz * energy, xp.log(energy)))


def rf_spectrum(
    initial: System,
    final: System,
    field_G: float = 0.0,
    energy_MHz: AnyArray = None,
    *,
    binding_MHz: float | None = None,
    settings: Settings | None = None,
) -> RfSpectrum:
    """The weak-field rf spectrum of a dimer of the `initial` pair, driven to the `final` pair.

    A strength is |<final| M |dimer>|^2, with both states from their coupled equations. M is the atoms' magnetic moment
    in every channel, over its value for the free atoms. It can be differentiated in the energies, and in
    the parameters of both pairs.

    Args:
        energy_MHz: Kinetic energies of the parting atoms. By default they span the spectrum.
        binding_MHz: Take the dimer whose binding energy is nearest to this, and not the least bound one.

    >>> initial, final = (qdt.Pair("Li6:1", state, potential="Li2") for state in ("Li6:2", "Li6:3"))
    >>> round(float(rf_spectrum(initial, final, 811.139).total_strength), 2)
    1.0
    """
    (initial, settings), (final, _) = unplanned(initial, settings), unplanned(final, settings)
    field = read_fields(field_G)
    if is_traced(field) or field.size != 1:
        raise InputError("field_G is an array, or is traced. Give one plain field for each spectrum.")
    field = field.reshape(1)
    coupling = rf_coupling(initial.hamiltonian, final.hamiltonian, field.item())
    depth = default_depth_MHz(searchable(initial), (field.item(),) * 2, settings)

    levels, chosen = _dimer(initial, field, binding_MHz, depth, settings)
    binding = -levels.energy_MHz[chosen]
    known_binding = float(plain(binding))
    energy = _energies(energy_MHz, binding, depth)
    highest = MHZ * float(plain(energy).max())
    depth = max(depth, 2 * known_binding)
    span = np.array([-MHZ * depth, highest])
    before, solver = (solver_at(system, field, span, settings, "waves") for system in (initial, final))
    r, weights = _radii(solver, MHZ * known_binding, highest)
    (dimer,) = _level_waves(before, field, -binding[None], r)
    driven = weights[:, None] * (dimer @ coupling.T)

    ends = bound_levels(final, field, depth_MHz=depth, settings=settings)
    strength = np.zeros(0)
    if len(ends):
        strength = (_level_waves(solver, ends.field_G, ends.energy_MHz, r) * driven).sum(axis=(1, 2)) ** 2

    line = atomic_line(initial.hamiltonian, final.hamiltonian, field.item()) / MHZ
    about = (*describe(solver), ("initial", repr(initial)), ("field_G", field.item()))

    def placed(energy: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        frequency = abs(line + energy + binding)
        return frequency, energy + binding if np.isnan(line) else frequency - abs(line), energy

    lines = RfLines(*placed(ends.energy_MHz), strength, ends.label, about)
    density = _continuum(solver, field, MHZ * energy, r, driven)
    return RfSpectrum(*placed(energy), density, lines, binding, np.float64(abs(line)), levels.label[chosen], about)


def _dimer(system: System, field: np.ndarray, binding_MHz: Any, depth: float, settings: Settings) -> tuple[Levels, int]:
    wanted = np.zeros(())
    if binding_MHz is not None:
        wanted = np.abs(as_known(as_real(binding_MHz, "binding_MHz", most=MAX_DEPTH_MHZ / 2), "binding_MHz"))
    if wanted.ndim:
        raise InputError("binding_MHz is an array. Give one binding energy.")
    depth = max(depth, 2 * float(wanted))
    levels = bound_levels(system, field, depth_MHz=depth, settings=settings)
    if not len(levels):
        raise InputError(f"there is no dimer within {depth:g} MHz of the threshold. Give a larger binding energy.")
    return levels, int(np.abs(plain(levels.energy_MHz) + wanted).argmin())


def _energies(energy_MHz: AnyArray, binding: AnyArray, depth: float) -> AnyArray:
    """By default they end where the wavelength has fallen to the range of the potential."""
    if energy_MHz is None:
        low = _ENERGIES[0] * binding
        high = namespace(binding).clip(depth, _ENERGIES[1] * binding, _ENERGIES[2] * binding)
        count = 1 + round(_POINTS_A_DECADE * np.log10(plain(high / low)))
        return low * (high / low) ** np.linspace(0, 1, count)
    energy = as_real(energy_MHz, "energy_MHz", most=MAX_DEPTH_MHZ).ravel()
    check_points(energy.size, _MOST_ENERGIES)
    if not energy.size or as_known(energy, "energy_MHz").min() <= 0:
        raise InputError("energy_MHz is the kinetic energy of the parting atoms. Give positive values.")
    return energy


def _radii(solver: Solver, binding: float, highest: float) -> tuple[np.ndarray, np.ndarray]:
    """The grid's own radii and weights, continued until the dimer has died away."""
    (r, weights), (kappa, k) = quadrature(solver), plain(solver.wavenumber(np.array([binding, highest])))
    if _E_FOLDS / kappa < r[-1]:
        return r, weights
    far = np.geomspace(r[-1], r[-1] + _E_FOLDS / kappa, 2000)
    position = np.log(far / r[-1]) / _GROWTH + (k + kappa) * (far - r[-1]) / _PHASE
    if position[-1] > _MOST_RADII:
        most = highest / MHZ * (_MOST_RADII / position[-1]) ** 2
        raise InputError(f"this dimer is too large for so high an energy. Keep the energy below {0.9 * most:.2g} MHz.")
    outer = np.interp(np.linspace(0, position[-1], int(position[-1]) + 2), position, far)
    added = uneven_weights(outer)
    return np.append(r, outer[1:]), np.concatenate([weights[:-1], weights[-1:] + added[0], added[1:]])


def _level_waves(
    solver: Solver, field: AnyArray, energy_MHz: AnyArray, r: np.ndarray
) -> Float[AnyArray, "level r channel"]:
    return normalised_waves(solver, field, MHZ * energy_MHz * (1 + 2 * DETUNING), r)[2]


def _continuum(
    solver: Solver, field: np.ndarray, energy: AnyArray, r: np.ndarray, driven: Float[AnyArray, "r channel"]
) -> Float[AnyArray, "energy"]:
    """The squared overlaps with scattering states that are normalised per MHz."""
    slab, overlaps = max(1, _VALUES_AT_ONCE // driven.size), []
    slabs = [energy[start : start + slab] for start in range(0, len(energy), slab)]
    for energies in counted(slabs, "part of the spectrum", len(slabs)):
        fields = field.repeat(len(energies))
        wave = solver.waves(fields, energies, is_level=False)
        values = resampled(solver, wave, solver.points(fields, energies).kappa2, r)
        overlaps.append(values.reshape(len(energies), -1) @ driven.ravel())
    xp = namespace(overlaps)
    density = squared_modulus(xp.concatenate(overlaps)) * 2 * solver.system.mass / np.pi * MHZ
    ok = solver.serves(field.repeat(len(energy)), energy) & xp.isfinite(density)
    warn_of_failures(ok)
    return blanked(density, ok)
