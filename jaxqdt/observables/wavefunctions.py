"""Radial wavefunctions, and what they say about a state."""

from typing import Any, NamedTuple

import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.observables.requests import (
    blanked,
    describe,
    grid_points,
    is_served,
    read_energies,
    read_fields,
    solver_for,
    warn_of_failures,
)
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.scattering import squared_modulus
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, namespace, untraced
from jaxqdt.support.limits import MAX_POINTS_IN_MEMORY, check_points
from jaxqdt.support.units import MHZ

_FIELD_STEP = 1e-3
_SLAB = 16  # wavefunctions held at once when only their integrals are wanted


class Wavefunction(Result):
    """A scattering state: u_e(r) -> sqrt(2 mu / pi k) sin(kr - l pi/2 + delta), and outflow in other open channels.

    Attributes:
        components: Complex, shaped (*field, *energy, r, channel), in atomic units: normalised per hartree.
        weights_bohr: Of a quadrature over r_bohr.
        closed_per_MHz: The closed channels' norm per unit of energy. Its integral across a resonance is one.
        closed_fraction: The closed channels' share of the probability inside the range of the potential, which is
            (2 mu C6)^(1/4) for an r^-6 tail. A continuum state has no fraction over all space.
    """

    field_G: Array
    energy_uK: Array
    r_bohr: Array
    weights_bohr: Array
    components: Array
    closed_per_MHz: Array
    closed_fraction: Array
    ok: Array
    channels: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()

    def _coordinates(self) -> dict[str, np.ndarray]:
        return {"field_G": np.ravel(self.field_G), "energy_uK": np.ravel(self.energy_uK)}

    def _values(self) -> dict[str, Array]:
        return {"closed_per_MHz": self.closed_per_MHz, "closed_fraction": self.closed_fraction, "ok": self.ok}


class Composition(NamedTuple):
    """Integrals over the closed channels and the entrance, for each state."""

    norms: Array  # (state, channel)
    zeeman: Array  # (state, channel, channel): of dH/dB, less that of the entrance threshold


def quadrature(solver: Solver) -> tuple[np.ndarray, np.ndarray]:
    """The radii of a `Wave`'s values, and their weights."""
    if not solver.is_mqdt:
        widths = np.diff(solver.grid.r)
        return solver.grid.r, (np.append(widths, 0) + np.append(0, widths)) / 2
    weights = solver.grid.spacing[:-2].copy()
    weights[-3:] *= (23 / 24, 7 / 6, 3 / 8)  # Gregory's end correction
    return solver.grid.r[:-2], weights


def composition(solver: Solver, field: Array, energy: Array) -> Composition:
    weights = np.concatenate([quadrature(solver)[1], solver.layout.tail_weights[1:]])
    overlaps = []
    for start in range(0, len(field), _SLAB):
        wave = solver.waves(field[start : start + _SLAB], energy[start : start + _SLAB])
        values = namespace(wave).concatenate(wave, axis=1)
        overlaps.append((values.conj().swapaxes(1, 2) @ (values * weights[:, None])).real)
    xp = namespace(overlaps, field)
    here = solver.points(field, energy)
    counted = (here.kappa2 > 0) | solver.channels.entrance
    overlap = xp.concatenate(overlaps) * counted[:, None] * counted[:, :, None]

    def hamiltonian(shift: float) -> Array:
        rotation, thresholds = solver.structure.frame(solver.system.params, field + shift)
        turn = here.rotation.swapaxes(1, 2) @ rotation
        return (turn * thresholds[:, None]) @ turn.swapaxes(1, 2)

    slope = (hamiltonian(_FIELD_STEP) - hamiltonian(-_FIELD_STEP)) / (2 * _FIELD_STEP)
    return Composition(xp.diagonal(overlap, axis1=1, axis2=2), overlap * slope)


def level_labels(solver: Solver, field: np.ndarray, energy: np.ndarray, norms: np.ndarray) -> tuple[str, ...]:
    """The dominant channel of each state, and its vibrational level n = -1, -2... below that channel's threshold.

    n follows from the semiclassical phase between the level and the threshold. The offsets are those of an r^-6 tail.
    """
    structure, r = solver.structure, solver.survey.r[solver.survey.r >= solver.survey.r_min]
    radial = 2 * structure.mass * np.asarray(structure.radial(untraced(solver.system.params), r))
    labels = []
    for rotation, kappa2, weights in zip(*untraced(solver.points(field, energy)), norms, strict=True):
        channel = int(weights.argmax())
        k2 = -radial @ (structure.couplings @ rotation[:, channel] @ rotation[:, channel])
        lost = np.sqrt(np.maximum(k2, 0)) - np.sqrt(np.maximum(k2 - kappa2[channel], 0))
        level = max(1, int(np.ceil(np.trapezoid(lost * r, np.log(r)) / np.pi + structure.l[channel] / 4 - 1 / 8)))
        labels.append(f"{structure.labels[channel]} n=-{level}" if weights[channel] > 0 else "")
    return tuple(labels)


def wavefunction(
    system: System, field_G: Array = 0.0, energy_uK: Array = 1e-3, *, settings: Settings | None = None
) -> Wavefunction:
    """The scattering wavefunction from the wall to r_max, at every combination of field and energy."""
    field, energy = read_fields(field_G), read_energies(system, energy_uK)
    solver = solver_for(system, field, energy, settings)
    r, weights = quadrature(solver)
    check_points(field.size * energy.size, 2 * MAX_POINTS_IN_MEMORY // (len(r) * solver.size))
    fields, energies = grid_points(field, energy)
    values, beyond = (part * np.sqrt(2 * solver.structure.mass / np.pi) for part in solver.waves(fields, energies))
    ok = is_served(solver, fields, energies) & namespace(values).isfinite(values).all(axis=(1, 2))
    values = blanked(values, ok)
    warn_of_failures(ok)

    is_closed, density = solver.points(fields, energies).kappa2 > 0, squared_modulus(values)
    norms = weights @ density + solver.layout.tail_weights[1:] @ squared_modulus(beyond)
    inside = (weights * (r < solver.survey.length_scale)) @ density
    shape = field.shape + energy.shape
    return Wavefunction(
        field_G=field,
        energy_uK=namespace(energy_uK).asarray(energy_uK, float),
        r_bohr=r,
        weights_bohr=weights,
        components=values.reshape(shape + values.shape[1:]),
        closed_per_MHz=((norms * is_closed).sum(axis=1) * MHZ).reshape(shape),
        closed_fraction=((inside * is_closed).sum(axis=1) / inside.sum(axis=1)).reshape(shape),
        ok=ok.reshape(shape),
        channels=system.channels,
        about=describe(solver),
    )
