"""Semiclassical estimates from the adiabatic curves, which set the scales and the default ranges of searches."""

import numpy as np
from jaxtyping import Float

from jaxqdt.solver.solver import Solver

_RADII = 400
_SAME_THRESHOLD = 1e-15  # in kappa^2
_FEW_LEVELS, _TOP_LEVELS = 10, 2


def local_k2(solver: Solver, field: float, energy: float, r: Float[np.ndarray, "r"]) -> Float[np.ndarray, "r curve"]:
    """2 mu (E - U) of each adiabatic curve U, lowest curve first. The last row is for infinite r."""
    hamiltonian, (rotation, kappa2) = solver.hamiltonian, solver.points(np.array([field]), np.array([energy]))
    radial = 2 * hamiltonian.mass * np.asarray(hamiltonian.radial(solver.system.params, r))
    q = rotation.swapaxes(1, 2) @ np.tensordot(radial, solver.channels.couplings, 1) @ rotation
    diagonal = kappa2 + solver.channels.l * (solver.channels.l + 1) / r[:, None] ** 2
    q = (q + diagonal[:, :, None] * np.eye(solver.size)).real
    return -np.vstack([np.linalg.eigvalsh(q), np.sort(kappa2.real)])


def adiabatic_phases(
    solver: Solver, field: float, energy: float, r: Float[np.ndarray, "r"]
) -> Float[np.ndarray, "curve"]:
    """The integral of the local wavenumber on each curve, less that of a free wave."""
    k = np.sqrt(np.maximum(local_k2(solver, field, energy, r), 0))
    return np.trapezoid(np.maximum(k[:-1] - k[-1], 0) * r[:, None], np.log(r), axis=0)


def kappa2_of_top_levels(solver: Solver, field: float) -> float:
    """A depth for the lowest curve that joins the entrance's threshold, or zero if it has no well.

    It is that of the outermost well if this holds only a few levels, and otherwise that of the last two.
    """
    r = np.geomspace(solver.radii.r_min, solver.radii.r_max, _RADII)
    curves = local_k2(solver, field, 0.0, r)
    k2 = curves[:-1, np.count_nonzero(curves[-1] > _SAME_THRESHOLD)]
    if not (k2 > 0).any():
        return 0.0
    outer_end = np.flatnonzero(k2 > 0)[-1]
    inner_end = np.flatnonzero(k2[:outer_end] <= 0).max(initial=-1) + 1
    r, k2 = r[inner_end : outer_end + 1], k2[inner_end : outer_end + 1]
    depths = k2.max() * np.geomspace(1e-12, 1, _RADII)
    lost = np.sqrt(k2) - np.sqrt(np.maximum(k2 - depths[:, None], 0))
    levels = np.trapezoid(lost * r, np.log(r)) / np.pi
    return float(depths[-1] if levels[-1] < _FEW_LEVELS else np.interp(_TOP_LEVELS, levels, depths))
