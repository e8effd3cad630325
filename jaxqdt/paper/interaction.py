"""The potential matrix of an s-wave collision in its asymptotic channels, and the paper's measure of its coupling."""

import numpy as np

from jaxqdt.systems.system import System


def potential_matrix(system: System, field_G: float, r_bohr: np.ndarray) -> np.ndarray:
    """W (r, channel, channel) in hartree, from the entrance threshold."""
    hamiltonian = system.hamiltonian
    rotation, thresholds = hamiltonian.asymptote(system.params, np.array(field_G))
    in_basis = np.tensordot(hamiltonian.radial(system.params, r_bohr), hamiltonian.couplings, 1)
    return np.asarray(rotation.T @ in_basis @ rotation + np.diag(thresholds))


def coupling_ratio(system: System, field_G: float, r_bohr: float) -> float:
    """|lambda| of the two lowest channels. `matrices` gives it too, but only after compiling a propagation."""
    (w,) = potential_matrix(system, field_G, np.array([r_bohr]))
    i, j = np.argsort(system.thresholds_MHz(field_G))[:2]
    return float(abs(2 * w[i, j] / (w[i, i] + w[j, j])))
