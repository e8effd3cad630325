"""Radial wavefunctions, on the grid's radii and beyond, or on radii that the user gives."""

from typing import Any

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.observables.outer_radii import outer_radii
from jaxqdt.observables.requests import (
    describe,
    grid_points,
    read_energies_uK,
    read_fields,
    solver_at,
    warn_of_failures,
)
from jaxqdt.observables.result import Result, static
from jaxqdt.solver.propagation.equations import is_open
from jaxqdt.solver.quadrature import quadrature, uneven_weights
from jaxqdt.solver.resampling import resampled
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace, squared_modulus
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.limits import MAX_POINTS_IN_MEMORY, check_points
from jaxqdt.support.refusals import refuse_traced
from jaxqdt.support.tracing import is_hidden, plain
from jaxqdt.support.units import MHZ, MICROKELVIN
from jaxqdt.systems.system import System

_MOST_VALUES = 2 * MAX_POINTS_IN_MEMORY
_DIED_AWAY = 1e-9  # of its largest value, below which a level's tail is not returned


class Wavefunction(Result):
    """A scattering state: u_e(r) -> sqrt(2 mu / pi k) sin(kr - l pi/2 + delta), and outflow in other open channels.

    Attributes:
        components: Complex, shaped (*field, *energy, r, channel), in atomic units: normalised per hartree.
        weights_bohr: Of a quadrature over r_bohr.
        closed_per_MHz: The closed channels' norm per unit of energy. Its integral across a resonance is one.
        closed_fraction: The closed channels' share of the probability inside the range of the potential, which is
            (2 mu C6)^(1/4) for an r^-6 tail. A continuum state has no fraction over all space.
    """

    field_G: AnyArray
    energy_uK: AnyArray
    r_bohr: AnyArray
    weights_bohr: AnyArray
    components: AnyArray
    closed_per_MHz: AnyArray
    closed_fraction: AnyArray
    ok: AnyArray
    channels: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()

    def _coordinates(self) -> dict[str, np.ndarray]:
        return {"field_G": np.ravel(self.field_G), "energy_uK": np.ravel(self.energy_uK)}

    def _values(self) -> dict[str, AnyArray]:
        return {"closed_per_MHz": self.closed_per_MHz, "closed_fraction": self.closed_fraction, "ok": self.ok}


def read_radii(r_bohr: AnyArray) -> np.ndarray | None:
    if r_bohr is None:
        return None
    refuse_traced(r_bohr, "r_bohr", "Give plain radii.")
    radii = np.atleast_1d(as_known(as_real(r_bohr, "r_bohr", least=0, most=1e12), "r_bohr"))
    if radii.ndim > 1 or not radii.size or (np.diff(radii) <= 0).any():
        raise InputError("r_bohr is not one ascending row of radii. Sort them, and remove any repeats.")
    return radii


def _trapezoid_weights(r: np.ndarray) -> np.ndarray:
    return (np.diff(r, prepend=r[0]) + np.diff(r, append=r[-1])) / 2


def wavefunction(
    system: System,
    field_G: AnyArray = 0.0,
    energy_uK: AnyArray = 1e-3,
    *,
    r_bohr: AnyArray = None,
    settings: Settings | None = None,
) -> Wavefunction:
    """The scattering wavefunction at every combination of field and energy.

    By default the radii reach from the wall to 100,000 bohr or two of the longest wavelengths, whichever is farther, as
    long as a few thousand more of them can follow the shortest entrance wavelength. `r_bohr` gives radii of your own.
    """
    field, energy_uK, radii = read_fields(field_G), read_energies_uK(system, energy_uK), read_radii(r_bohr)
    energy = energy_uK * MICROKELVIN
    solver = solver_at(system, field, energy, settings, "waves")
    r, weights = quadrature(solver)
    count = field.size * energy.size
    check_points(count, _MOST_VALUES // (max(len(r), 0 if radii is None else len(radii)) * solver.size))
    fields, energies = grid_points(field, energy)
    wave, kappa2 = solver.waves(fields, energies, is_level=False), solver.points(fields, energies).kappa2
    xp, per_hartree = namespace(wave), (2 * solver.system.mass / np.pi) ** 0.5
    ok = solver.serves(fields, energies) & xp.isfinite(wave.values).all(axis=(1, 2))
    warn_of_failures(ok)

    density = squared_modulus(blanked(wave.values, ok)) * per_hartree**2
    norms = weights @ density + solver.grid.tail_weights[1:] @ squared_modulus(wave.beyond * per_hartree)
    inside = (weights * (r < solver.radii.length_scale)) @ density
    if radii is None:
        outer = outer_radii(solver, _MOST_VALUES // (count * solver.size))
        radii, added = np.append(r, outer[1:]), uneven_weights(outer)
        weights = np.append(weights, np.zeros(len(outer) - 1)) + np.append(np.zeros(len(r) - 1), added)
    else:
        weights = _trapezoid_weights(radii)
    values = blanked(resampled(solver, wave, kappa2, radii), ok) * per_hartree
    shape = field.shape + energy.shape
    return Wavefunction(
        field_G=field,
        energy_uK=energy_uK,
        r_bohr=radii,
        weights_bohr=weights,
        components=values.reshape(shape + values.shape[1:]),
        closed_per_MHz=((norms * ~is_open(kappa2)).sum(axis=1) * MHZ).reshape(shape),
        closed_fraction=((inside * ~is_open(kappa2)).sum(axis=1) / inside.sum(axis=1)).reshape(shape),
        ok=ok.reshape(shape),
        channels=system.channels,
        about=describe(solver),
    )


def normalised_waves(
    solver: Solver, field: AnyArray, energy: AnyArray, radii: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, AnyArray]:
    """Levels' radii, weights and real components (level, r, channel), positive at their largest.

    Open channels are left out.
    """
    r, weights = quadrature(solver)
    r, weights = np.append(r, solver.grid.tail_r[1:]), np.append(weights, solver.grid.tail_weights[1:])
    wave, kappa2 = solver.waves(field, energy, is_level=True), solver.points(field, energy).kappa2
    xp, is_closed = namespace(wave), ~is_open(kappa2)[:, None]
    values = xp.concatenate([wave.values, wave.beyond], axis=1).real * is_closed
    flat = values.reshape(len(values), -1)
    largest = xp.take_along_axis(flat, abs(flat).argmax(axis=1)[:, None], axis=1)[..., None]
    size = xp.sign(largest) * xp.sqrt((weights @ values**2).sum(axis=1))[:, None, None]
    if radii is not None:
        return radii, _trapezoid_weights(radii), resampled(solver, wave, kappa2, radii).real * is_closed / size
    keep = r > 0
    if not is_hidden(values):
        keep = (r <= solver.radii.r_max) | (np.abs(plain(values / largest)).max(axis=(0, 2)) > _DIED_AWAY)
    return r[keep], weights[keep], values[:, keep] / size
