"""Where the grid of a `ShortRange` boundary starts: deep enough in the plunging W for the wave to be semiclassical."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss

from jaxqdt.errors import InputError
from jaxqdt.systems.hamiltonian import Hamiltonian

_LEAST_PHASE = 200.0  # k r at r_min, at the default accuracy; the boundary's error falls as its cube or square
_FLOOR_PHASE = 60.0  # at the coarsest
_SLOWEST_SHARE = 0.5  # of the ratio at the origin, that the slowest channel's k^2 must have to the fastest one's
_LEAST_RATIO = 1e-2  # at the origin itself
_NEIGHBOUR = 1e-4  # relative step for the slope of k
_POINTS = 24  # of the quadrature from the origin
_INMOST = 1e-6  # of r_min, where nothing but the leading power is left
_PROBE, _LEFT_OVER = 1e-4, 0.05  # at this share of r_min, the rest of W may have added at most this phase


class Core(NamedTuple):
    power: float  # of 1/r, with which W plunges
    around_r_min: Float[np.ndarray, "3"]
    r_inmost: float
    r: Float[np.ndarray, "point"]  # a quadrature from the origin to r_min
    weights: Float[np.ndarray, "point"]
    fault: str  # why the phase s has no meaning, if it has none


def inside_core(
    r: Float[np.ndarray, "r"],
    deepest: Float[np.ndarray, "r"],
    shallowest: Float[np.ndarray, "r"],
    closed: Float[np.ndarray, "r"],
    open_k2: float,
    accuracy: float,
) -> int:
    """The index of r_min.

    Args:
        deepest, shallowest: The extreme eigenvalues of -2 mu W.
        closed: The most that a threshold and the barrier take off k^2.
    """
    least_phase = max(_FLOOR_PHASE, _LEAST_PHASE * (1e-6 / accuracy) ** (1 / 3))
    with np.errstate(all="ignore"):
        ratio, slowest = shallowest[0] / deepest[0], shallowest - closed
        is_semiclassical = (slowest > _SLOWEST_SHARE * ratio * (deepest + open_k2)) & (slowest * r**2 > least_phase**2)
    if not (ratio > _LEAST_RATIO and deepest[0] > 0 and is_semiclassical[0]):
        raise _no_core()
    return int(np.logical_and.accumulate(is_semiclassical).sum() - 1)


def core_of(hamiltonian: Hamiltonian, params: dict[str, float], r_min: float) -> Core:
    radii = r_min * np.array([_INMOST, 2 * _INMOST, _PROBE])
    radial = 2 * hamiltonian.reduced_mass(params) * np.asarray(hamiltonian.radial(params, radii))
    inmost, beside, probe = -np.tensordot(radial, hamiltonian.matrices(params), 1)
    if not (np.isfinite(inmost).all() and inmost[0, 0].real > 0):
        raise _no_core()
    power = float(np.log2(inmost[0, 0].real / beside[0, 0].real).round(2))
    leading = inmost[0, 0].real * (_INMOST / _PROBE) ** power
    fault = ""
    if power not in (4, 6):
        fault = f"W plunges as r^-{power:g} towards the origin, while s is defined for r^-6 and r^-4"
    elif abs(probe - leading * np.eye(len(probe))).max() / np.sqrt(leading) * radii[2] > _LEFT_OVER:
        fault = f"W does not tend to one and the same -C{power:g} / r^{power:g} in all channels fast enough to define s"
    x, weights = leggauss(_POINTS)
    around = r_min * (1 + _NEIGHBOUR * np.array([-1.0, 0.0, 1.0]))
    return Core(power, around, radii[0], r_min * (1 + x) / 2, r_min * weights / 2, fault)


def _no_core() -> InputError:
    return InputError(
        "ShortRange takes the place of the inner wall, so W must keep plunging towards the origin in every channel, as "
        "-C6 / r^6 or -C4 / r^4 does. Leave the wall out of W."
    )
