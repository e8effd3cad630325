"""The adiabatic curves: the eigenvalues of the whole potential at each radius."""

from math import factorial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxqdt.errors import InputError
from jaxqdt.observables.requests import read_fields, unplanned
from jaxqdt.observables.result import Result, static
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.limits import MAX_POINTS_IN_MEMORY, check_points
from jaxqdt.support.refusals import refuse_traced
from jaxqdt.support.units import MHZ
from jaxqdt.systems.dipolar import Dipoles
from jaxqdt.systems.system import System


class Adiabats(Result):
    """`energy_MHz` is shaped (*r, curve), in ascending order at each radius and from the entrance threshold."""

    r_bohr: AnyArray
    energy_MHz: AnyArray
    about: tuple[tuple[str, Any], ...] = static()
    _hidden = ("r_bohr",)

    def _coordinates(self) -> dict[str, np.ndarray]:
        return {"r_bohr": np.ravel(self.r_bohr), "curve": np.arange(self.energy_MHz.shape[-1])}


def adiabatic_curves(
    system: System, r_bohr: AnyArray, field_G: AnyArray = 0.0, *, theta_deg: float | None = None
) -> Adiabats:
    """The eigenvalues of W plus the thresholds and the centrifugal term, in the system's own channels.

    Decay is left out.

    Args:
        field_G: One field.
        theta_deg: For `aligned_dipoles` and `shielded_molecules`: hold the pair's axis at this angle from z, in the xz
            plane. There is then one curve for each internal state, and no centrifugal term.

    >>> pair = qdt.shielded_molecules("Na23Cs133", rabi_MHz=10, detuning_MHz=10)
    >>> adiabatic_curves(pair, [1000.0, 3000.0], theta_deg=90).energy_MHz[:, -1] > 0  # the shield, and its well
    array([ True, False])
    """
    system, _ = unplanned(system, None)
    refuse_traced(r_bohr, "r_bohr", "Give plain radii.")
    refuse_traced(theta_deg, "theta_deg", "Give a plain angle.")
    r, field = as_known(as_real(r_bohr, "r_bohr", least=1e-8), "r_bohr"), read_fields(field_G)
    if field.ndim or system.batch_shape:
        raise InputError("adiabatic curves are for one field and one value of each parameter. Use jax.vmap for more.")
    check_points(r.size * len(system.channels) ** 2, 10 * MAX_POINTS_IN_MEMORY, "Give fewer radii.")
    hamiltonian, params = system.hamiltonian, system.params
    if theta_deg is None:
        rotation, thresholds = hamiltonian.asymptote(params, field)
        matrices, barrier = hamiltonian.matrices(params), hamiltonian.l * (hamiltonian.l + 1) / (2 * system.mass)
    else:
        matrices, barrier = _at_angle(system, theta_deg), 0.0
        rotation, thresholds = system.partners.dressing(params)  # type: ignore[attr-defined]
    radial = hamiltonian.radial(params, r.ravel()).real
    diagonal = thresholds + barrier / r.reshape(-1, 1) ** 2
    xp = namespace(radial, matrices, diagonal)
    whole = xp.tensordot(radial, rotation.T @ matrices @ rotation, 1) + diagonal[..., None] * np.eye(len(thresholds))
    about = (("system", repr(system)), ("l", int(hamiltonian.l[system.entrance])))
    return Adiabats(r, xp.linalg.eigvalsh(whole.real).reshape(*r.shape, len(thresholds)) / MHZ, about)


def _at_angle(system: System, theta_deg: float) -> Float[np.ndarray, "t state state"]:
    from scipy.special import lpmv

    if not isinstance(system, Dipoles):
        raise InputError("theta_deg is for `aligned_dipoles` and `shielded_molecules`. Leave it out.")
    theta = np.radians(as_known(as_real(theta_deg, "theta_deg", least=0, most=180), "theta_deg"))
    if theta.ndim:
        raise InputError("theta_deg is an array. Give one angle.")

    def harmonic(q: int) -> float:
        return np.sqrt(factorial(2 - q) / factorial(2 + q)) * lpmv(q, 2, np.cos(theta))

    states = np.arange(len(system.partners.states))
    return np.stack([np.eye(len(states)), system.partners.dipolar_matrix(states, harmonic)])
