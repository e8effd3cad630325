"""Semiclassical estimates from the adiabatic curves, which set the scales and the default ranges of searches."""

import numpy as np
from jaxtyping import Float

from jaxqdt.solver.solver import Solver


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
