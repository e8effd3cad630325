"""The R, K and S matrices, and state-to-state cross sections."""

from typing import Any

import numpy as np

from jaxqdt._runtime.batching import Cost, map_points
from jaxqdt.observables.requests import (
    describe,
    grid_points,
    read_energies_uK,
    read_fields,
    solver_at,
    warn_of_failures,
)
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.scattering import cross_section, speed
from jaxqdt.solver.matching.response import Matched
from jaxqdt.solver.matching.rmatrix import k_matrix, r_matrix, t_matrix
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, namespace, squared_modulus
from jaxqdt.support.flagging import blanked
from jaxqdt.support.limits import MAX_POINTS_IN_MEMORY, check_points
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.systems.system import System


class Matrices(Result):
    """Arrays shaped (*field, *energy), followed by one or two channel axes.

    Attributes:
        R: The short-range matrix of F = (s + c R) A at r_m, over all channels. The coupled method matches at r_max.
        K, S, T: R_oo + R_oc (1 - R_cc)^-1 R_co, (1 - iK)^-1 (1 + iK) and 1 - S, with the Green's function where it
            is on. Rows and columns of closed channels are zero.
        coupling_ratio: The paper's lambda = 2 W_ij / (W_ii + W_jj) at r_m, for each pair of channels.
        sigma_cm2, rate_cm3_s: From the entrance to each channel.
    """

    field_G: AnyArray
    energy_uK: AnyArray
    R: AnyArray
    K: AnyArray
    S: AnyArray
    T: AnyArray
    is_open: AnyArray
    coupling_ratio: AnyArray
    sigma_cm2: AnyArray
    rate_cm3_s: AnyArray
    ok: AnyArray
    r_match_bohr: float = static()
    channels: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()

    def _coordinates(self) -> dict[str, np.ndarray]:
        return {
            "field_G": np.ravel(self.field_G),
            "energy_uK": np.ravel(self.energy_uK),
            "channel": np.array(self.channels),
        }

    def _values(self) -> dict[str, AnyArray]:
        return {name: getattr(self, name) for name in ("is_open", "sigma_cm2", "rate_cm3_s")}


def _eliminate(matched: Matched, is_open: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """R, K and T."""
    r, k = r_matrix(matched.bare), k_matrix(matched.full.match, is_open)
    t, _ = t_matrix(matched.full.match, is_open)
    return (r, k, t) if matched.full.traits.is_lossy else (r.real, k.real, t)


def coupling_ratio(solver: Solver, field: AnyArray) -> AnyArray:
    """lambda of Eq. (27)."""
    hamiltonian, r = solver.hamiltonian, solver.radii.r_match
    rotation, thresholds = hamiltonian.asymptote(solver.system.params, field)
    radial = hamiltonian.radial(solver.system.params, np.array([r]))[0]
    xp = namespace(rotation, thresholds, radial, solver.channels.couplings)
    w = rotation.swapaxes(1, 2) @ xp.tensordot(radial, hamiltonian.matrices(solver.system.params), 1) @ rotation
    diagonal = xp.diagonal(w, axis1=1, axis2=2) + thresholds + solver.channels.barrier / (2 * solver.system.mass * r**2)
    return 2 * w * (1 - np.eye(solver.size)) / (diagonal[:, None] + diagonal[:, :, None])


def matrices(
    system: System, field_G: AnyArray = 0.0, energy_uK: AnyArray = 1e-3, *, settings: Settings | None = None
) -> Matrices:
    """The full matrices at every combination of field and energy, each point propagated.

    >>> out = matrices(qdt.Pair("Rb87:1,1", "Rb87:1,1", potential="Rb2"), field_G=10.0)
    >>> out.R.shape, int(out.is_open.sum())
    ((5, 5), 1)
    """
    field, energy_uK = read_fields(field_G), read_energies_uK(system, energy_uK)
    energy = energy_uK * MICROKELVIN
    check_points(field.size * energy.size, MAX_POINTS_IN_MEMORY // 2 // len(system.channels) ** 2)
    solver = solver_at(system, field, energy, settings, "matrices")
    fields, energies = grid_points(field, energy)
    matched, is_open = solver.match(fields, energies), solver.points(fields, energies).is_open
    r, k, t = map_points(_eliminate, (), (matched, is_open), Cost(8, 500 * solver.size**2, "eliminating"))
    ok = matched.response.resolved & solver.serves(fields, energies) & namespace(t).isfinite(t).all(axis=(1, 2))
    r, k, t = (blanked(matrix, ok) for matrix in (r, k, t))
    warn_of_failures(ok)

    wavenumber = solver.wavenumber(energies)[:, None]
    sigma = cross_section(squared_modulus(t[:, :, system.entrance]), wavenumber, solver.hamiltonian.identical)
    s = is_open[:, None] * np.eye(solver.size) - t
    arrays = (
        r,
        k,
        s,
        t,
        is_open,
        coupling_ratio(solver, fields),
        sigma,
        sigma * speed(wavenumber, solver.system.mass),
        ok,
    )
    shaped = (array.reshape(field.shape + energy.shape + array.shape[1:]) for array in arrays)
    return Matrices(field, energy_uK, *shaped, solver.radii.r_match, system.channels, describe(solver))  # type: ignore
