"""What a user's potential and thresholds must satisfy."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxqdt.errors import InputError
from jaxqdt.systems.hamiltonian import Parameters
from jaxqdt.systems.terms import WholeMatrix, asymmetry
from jaxqdt.systems.thresholds import mixed_sets
from jaxqdt.systems.user_function import UserFunction

_ROUNDING = 1e-12  # relative

Fields = Float[np.ndarray, "field"]


def sets_of_thresholds(
    thresholds: UserFunction, params: Parameters, l: Int[np.ndarray, "channel"], fields: Fields
) -> tuple[tuple[int, ...], ...] | None:
    """The sets of basis functions that a matrix of thresholds mixes, or None if they are a plain list."""
    if len(thresholds.shape) < 2 or len(l) == 1:
        return None
    # An element that is zero now may not be so for other parameters.
    known = {**params, **thresholds.known}
    generic = {name: 1.01 * value + 0.01 * (i + 1) for i, (name, value) in enumerate(known.items())}
    matrices = thresholds.sample(fields, params)
    if place := asymmetry(matrices):
        _, i, j = place
        raise InputError(f"the thresholds are not symmetric: [{i},{j}] and [{j},{i}] differ. Make them equal.")
    is_coupled = (np.concatenate([matrices, thresholds.sample(fields, generic)]) != 0).any(axis=0)
    across_waves = l[:, None] != l
    if (leaks := np.argwhere(across_waves & (abs(matrices) > _ROUNDING * abs(matrices).max()).any(axis=0))).size:
        i, j = leaks[0]
        raise InputError(
            f"the thresholds couple l = {l[i]} to l = {l[j]} in element [{i},{j}], but far apart l is conserved. "
            "Move that coupling into W."
        )
    if not np.isfinite(matrices[0]).all():
        raise _not_finite()
    return mixed_sets(is_coupled & ~across_waves)


def check_values(hamiltonian: Any, fields: Fields) -> None:
    if isinstance(hamiltonian.terms, WholeMatrix):
        hamiltonian.terms.check_symmetry(_radii(hamiltonian, 2000))
    if not np.isfinite(hamiltonian.asymptote(hamiltonian.defaults, np.zeros(1)).thresholds).all():
        raise _not_finite()
    if hamiltonian.has_decay:
        check_decay(hamiltonian, hamiltonian.defaults, fields)


def check_decay(hamiltonian: Any, params: Parameters, fields: Fields) -> None:
    """Flux may be lost but not gained, and the entrance must last long enough to collide."""
    rates, r = hamiltonian.decay_rates(params, fields), _radii(hamiltonian, 100)
    if (rates < 0).any():
        raise InputError(
            f"the threshold of channel {rates.min(axis=0).argmin()} has a positive imaginary part, which is a gain. "
            "Write a decay as -i gamma / 2, with gamma positive."
        )
    if rates[:, hamiltonian.entrance].any():
        raise InputError("the entrance's threshold decays, so no collision starts from it. Choose a stable entrance.")
    with np.errstate(all="ignore"):
        imaginary = np.nan_to_num(hamiltonian.radial(params, r).imag, posinf=0, neginf=0)
    if imaginary.any():
        energies, vectors = hamiltonian.channels_at(params, fields[:1])
        at_infinity = ((vectors[0] * energies[0]) @ vectors[0].T).imag
        eigenvalues = np.linalg.eigvalsh(np.tensordot(imaginary, hamiltonian.matrices(params), 1) + at_infinity)
        if (gains := eigenvalues[:, -1] > _ROUNDING * abs(eigenvalues[:, 0])).any():
            raise InputError(
                f"W has a positive imaginary part at r = {r[gains][-1]:.4g} bohr, which is a gain. Write a decay as "
                "-i gamma / 2, with gamma positive."
            )


def _radii(hamiltonian: Any, count: int) -> Float[np.ndarray, "r"]:
    return np.geomspace(max(hamiltonian.r_start, 1e-2), 1e6, count)


def _not_finite() -> InputError:
    return InputError("the thresholds are not finite at zero field. Return finite numbers.")
